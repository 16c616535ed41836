"""Steady states over a grid of parameter values."""

import math
import re
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.errors import AccuracyWarning, ModelError, ModelWarning, warn
from sbml_dcme.executors import as_executor, gathered
from sbml_dcme.importer.model import load, network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.steady.reuse import Reuse
from sbml_dcme.network.network import Network
from sbml_dcme.network.observables import observables
from sbml_dcme.options import Sizes, check_max_states, check_method, check_tol
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.names import axis_label, distinct, ids_asked
from sbml_dcme.studies.grid import Grid, planned, read_grid
from sbml_dcme.studies.points import Job, Outcome, outcomes
from sbml_dcme.truncation.limits import given_sizes

_OUR_COLUMNS = ("error_estimate", "error_bound", "states", "failure")

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(e[-+]?\d+)?")


def sweep(
    source: Any,
    grid: Any,
    *,
    observe: Any = None,
    marginal: Any = None,
    executor: Any = None,
    tol: float = 1e-9,
    sizes: Sizes = None,
    method: str = "auto",
    max_states: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Steady-state means at each point of a grid of parameter values.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        grid: a mapping from parameters to their values, of which every combination is a point, or a
            DataFrame with a row per point.
        observe: a mapping from column names to expressions such as "A*B" or "A > B", or just the
            expressions. By default each species, or none beside a `marginal`.
        marginal: a species, or a list of them, whose marginal to give at each point.
        executor: a `concurrent.futures` executor or a `dask.distributed.Client` to solve on.
        tol, sizes, method, max_states, progress: as for `steady_state`.

    Returns:
        A row per point, in the grid's order: the parameters, the means, `error_estimate`,
        `error_bound`, `states` and `failure`. That is None, or says why the point has no answer or
        misses `tol`. The `KeyboardInterrupt` of Ctrl-C has the finished ones as its `rows`.
        With `marginal`, there is a row per point and count, with the counts and `probability`
        after the means. `plot_sweep` draws either table.
    """
    model = load(source)
    network = network_of(model)
    points, texts = read_grid(grid, model), observables(observe, network, "observe")
    species = [] if marginal is None else ids_asked([marginal], network)
    if species and observe is None:
        texts = {}
    observables(species, network, "marginal")
    options = {
        "tol": check_tol(tol),
        "sizes": None if sizes is None else given_sizes(sizes, network, find_groups(network)),
        "method": check_method(method),
        "max_states": check_max_states(max_states),
    }
    if method == "petsc":
        raise ModelError('A sweep cannot use the method "petsc". Share its points with `executor`.')
    job = Job(model, tuple(texts.values()), options, tuple(species))
    table = partial(_table, points, list(texts), species, network)
    with showing(progress):
        sweeping = stage("Sweeping", len(points.order), "points")
        finished = gathered(_solved(job, points, executor), sweeping, table)
    _warn_once([finished[row] for row in sorted(finished)])
    return table(finished)


def _solved(job: Job, grid: Grid, executor: Any) -> Generator[tuple[int, Outcome], None, None]:
    points = planned(grid, job.pose)
    if executor is not None:
        yield from outcomes(as_executor(executor), job, points)
        return
    reuse = Reuse()
    for point in points:
        with showing(False):
            outcome = job.solve(point, reuse)
        yield point.row, outcome


def _table(
    grid: Grid,
    labels: list[Any],
    species: list[str],
    network: Network,
    finished: dict[int, Outcome],
) -> pd.DataFrame:
    rows = sorted(finished)
    found = [finished[row] for row in rows]
    means = np.array([one.means or [math.nan] * len(labels) for one in found])
    ours = [*_OUR_COLUMNS, *["probability"] * bool(species)]
    parameters = distinct(grid.names, ours)
    counts = distinct(species, [*ours, *parameters])
    names = parameters + distinct(labels, [*ours, *parameters, *counts])
    numbers = np.hstack([grid.values[rows], means.reshape(len(rows), len(labels))])
    index = pd.RangeIndex(len(rows)) if len(rows) == len(grid.order) else pd.Index(rows, dtype=int)
    table = pd.DataFrame(numbers, index, names)
    for name, kind in zip(_OUR_COLUMNS, (float, float, np.int64, object), strict=True):
        table[name] = pd.Series([getattr(one, name) for one in found], index, dtype=kind)
    if species:
        table = _by_count(table, [one.marginal for one in found], [*counts, "probability"])
        table.attrs["marginal"] = counts
    shown = {name: network.label(name) for name in names if name in network.names}
    shown |= {column: axis_label(x, network) for column, x in zip(counts, species, strict=True)}
    table.attrs.update(parameters=parameters, labels=shown)
    return table


def _by_count(
    points: pd.DataFrame, marginals: list[pd.DataFrame | None], columns: list[str]
) -> pd.DataFrame:
    """Each point's row once for each row of its marginal. One that failed has a row of NaN."""
    unknown = pd.DataFrame(math.nan, [0], columns)
    parts = [unknown if one is None else one.set_axis(columns, axis=1) for one in marginals]
    table = points.iloc[np.repeat(np.arange(len(parts)), [len(part) for part in parts])]
    table, ours = table.reset_index(drop=True), len(_OUR_COLUMNS)
    rows = pd.concat(parts or [unknown[:0]], ignore_index=True)
    return pd.concat([table.iloc[:, :-ours], rows, table.iloc[:, -ours:]], axis=1)


def _warn_once(found: list[Outcome]) -> None:
    """Warnings that differ only in their numbers are of one kind, and the first stands for all."""
    kinds: dict[str, str] = {}
    for outcome in found:
        for message in outcome.warnings:
            kinds.setdefault(_NUMBER.sub("", message), message)
    for message in kinds.values():
        warn(message, ModelWarning)
    doubtful = [outcome.failure for outcome in found if outcome.failure and outcome.states]
    if doubtful:
        warn(
            f"{len(doubtful)} of {len(found)} points may miss tol; the column `failure` marks "
            f"them. The first: {doubtful[0]}",
            AccuracyWarning,
        )
