"""Steady states over a grid of parameter values."""

from typing import Any

import pandas as pd

from sbml_dcme.errors import Remedy
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.driver import check_options
from sbml_dcme.methods.registry import method_named
from sbml_dcme.network.observables import observables
from sbml_dcme.options import Sizes, check_tol
from sbml_dcme.progress import showing
from sbml_dcme.results.names import ids_asked
from sbml_dcme.studies.grid import model_to_sweep, read_grid
from sbml_dcme.studies.points import Job
from sbml_dcme.studies.table import sweep_table
from sbml_dcme.truncation.limits import limits_of


def sweep(
    source: Any,
    grid: Any,
    *,
    observe: Any = None,
    marginal: Any = None,
    executor: Any = None,
    tol: float | None = None,
    sizes: Sizes = None,
    method: str = "auto",
    max_states: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Steady-state means at each point of a grid of parameter values.

    Arguments that are not listed here are as for `steady_state`.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        grid: a mapping from parameters to their values, of which every combination is a point, or a
            DataFrame with a row per point. It may also vary "molecules_per_unit", the size of the
            system.
        observe: a mapping from column names to expressions such as "A*B" or "A > B", or just the
            expressions. By default each species, or none beside a `marginal`.
        marginal: a species, or a list of them, whose marginal to give at each point.
        executor: a `concurrent.futures` executor or a `dask.distributed.Client` to solve on.

    Returns:
        A row per point, in the grid's order: the parameters, the means, `error_estimate`,
        `error_bound`, `states` and `failure`. That is None, or says why the point has no answer or
        misses `tol`. The `KeyboardInterrupt` of Ctrl-C has the finished ones as its `rows`.
        With `marginal`, there is a row per point and count, with the counts and `probability`
        after the means. `plot_sweep` draws either table.
    """
    model = model_to_sweep(source, grid)
    network = network_of(model)
    points, texts = read_grid(grid, model), observables(observe, network, "observe")
    species = [] if marginal is None else ids_asked([marginal], network)
    if species and observe is None:
        texts = {}
    observables(species, network, "marginal")
    # A fault in the options is raised here, and not put down to each point.
    options |= {"sizes": sizes, "max_states": max_states}
    options = {name: value for name, value in options.items() if value is not None}
    check_options(method_named(method, "sweep"), "steady_state", options)
    if not method_named(method).follows_delays:
        text = 'Try method="simulation", which makes exact runs.'
        network.refuse_delays(f'method="{method}"', Remedy(text, {"method": "simulation"}))
    limits, tol = limits_of(network, options), None if tol is None else check_tol(tol)
    if sizes is not None:
        options["sizes"] = limits.given
    job = Job(model, tuple(texts.values()), method, tol, options, tuple(species))
    with showing(progress):
        return sweep_table(job, points, list(texts), executor)
