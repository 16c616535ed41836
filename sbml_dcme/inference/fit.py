"""Maximum-likelihood estimates of parameters from counts per cell."""

from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.analysis.options import check_max_states, check_tol
from sbml_dcme.analysis.studies.parameters import made_independent, parameter_names
from sbml_dcme.errors import AccuracyWarning, ModelError, ModelWarning, listing, warn
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.importer.roles import Roles
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.likelihood import cells_for
from sbml_dcme.inference.optimiser import CONVERGED, Search
from sbml_dcme.network.expression import ZERO, symbols
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.fit import Fit, Layer

_VAGUE = 1.0
"""A standard error above this multiple of the estimate no longer describes its uncertainty."""


def fit(
    source: Any,
    data: Any,
    parameters: Any,
    *,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """The values of some parameters under which the cells are most likely.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        data: the cells, as for `log_likelihood`.
        parameters: the names of the parameters to free, which start from the model's values, or a
            mapping from names to starting values. They stay positive.
        tol, max_states, progress: as for `steady_state`.

    The search is local. Parameters that the data cannot tell apart give a `ModelWarning`, and a
    search that does not converge gives an `AccuracyWarning`.
    """
    model, tol, max_states = load(source), check_tol(tol), check_max_states(max_states)
    starts = parameters if hasattr(parameters, "items") else None
    names = parameter_names(model, parameters if starts is None else list(starts.keys()))
    cells = cells_for(model, data)
    model = _freed(made_independent(load(model, parameters=starts), names), names, cells)
    search = Search(model, cells, names, tol, max_states)
    with showing(progress), stage("Fitting", unit="solves") as fitting:
        best = search.run(fitting)
    for caught in best.warnings:
        warn(str(caught), type(caught))
    _warn_of_doubts(names, best.information, search.obstacle)
    estimates = best.model.parameters[names]
    errors = estimates * best.information.standard_errors
    return Fit(
        pd.DataFrame({"estimate": estimates, "standard_error": errors}),
        best.log_likelihood,
        best.model,
        converged=best.information.distance <= CONVERGED,
        info={"cells": len(cells.counts), "states": best.states, "evaluations": search.evaluations},
        panels=_panels(cells, best.marginals),
    )


def _freed(model: Model, names: list[str], cells: Cells) -> Model:
    """The model in which the parameters can take any positive value, or the reason why not."""
    if not names:
        raise ModelError(
            f"Name the parameters to fit, from: {listing(model.parameters.index, 20)}."
        )
    network, roles = network_of(model), Roles(model)
    assigned = [formula for event in network.timed_events for _, formula in event.assignments]
    measured = symbols(*(network.other_species.get(name, ZERO) for name in cells.species))
    held: dict[str, int] = {}
    for name in names:
        if objection := roles.objection(name, symbols(*assigned)):
            raise ModelError(
                f"{name} cannot be fitted: {objection}. Compare log_likelihood at several of its "
                "values instead."
            )
        if name in measured:
            raise ModelError(f"{name} cannot be fitted: it scales the measured counts themselves.")
        if not network.parameters[name] > 0:
            raise ModelError(
                f"{name} starts at {network.parameters[name]:g}, but a fit keeps parameters "
                f'positive. Give a positive start, as in parameters={{"{name}": 1}} (--set).'
            )
        if species := roles.held_species(name):
            held |= {one: network.initial[network.species.index(one)] for one in species}
            warn(
                f"{name} also sets the initial count of {listing(species)}. The fit holds the "
                "initial counts as they are.",
                ModelWarning,
            )
    return load(model, initial=held)


def _warn_of_doubts(names: list[str], information: Information, obstacle: str) -> None:
    labels, flat = np.array(names), information.undetermined
    if flat.sum() == 1:
        warn(
            f"The data say nothing of {labels[flat][0]}: the measured counts do not respond to it. "
            "Its estimate means nothing; do not free it.",
            ModelWarning,
        )
    elif flat.any():
        warn(
            f"The data cannot tell {listing(labels[flat], 50)} apart: they can change together "
            "without changing the likelihood, so their estimates mean nothing alone. Fix one of "
            "them at a known value, or add cells at other times or of other species.",
            ModelWarning,
        )
    if (vague := ~flat & (information.standard_errors > _VAGUE)).any():
        warn(
            f"The data barely determine {listing(labels[vague], 50)}: the standard error is larger "
            "than the estimate. Free fewer parameters, or add cells.",
            ModelWarning,
        )
    if information.distance > CONVERGED:
        warn(
            f"The fit did not converge: the maximum seems about {information.distance:.2g} "
            "standard errors away. Fit again from its `model` or from another start."
            + (f" A step was refused: {obstacle}" if obstacle else ""),
            AccuracyWarning,
        )


def _panels(cells: Cells, marginals: dict[float | None, dict[str, Any]]) -> dict[str, list[Layer]]:
    return {
        name: [
            Layer(time, counts if time is None else counts[cells.times == time], tables[name])
            for time, tables in marginals.items()
        ]
        for name, counts in zip(cells.species, cells.counts.T, strict=True)
    }
