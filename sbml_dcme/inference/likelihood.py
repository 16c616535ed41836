"""The log-likelihood of counts per cell, with the species that were not measured summed out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sbml_dcme.analysis.options import check_max_states, check_tol
from sbml_dcme.analysis.steady.problem import pose
from sbml_dcme.errors import ModelWarning, NoSteadyStateError, warn
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.inference.cells import Cells, read_cells
from sbml_dcme.inference.steady_likelihood import SteadyLikelihood
from sbml_dcme.inference.time_likelihood import TimeLikelihood
from sbml_dcme.progress import showing

Likelihood = SteadyLikelihood | TimeLikelihood


def log_likelihood(
    source: Any,
    data: Any,
    *,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> float:
    """The sum, over independent cells, of the natural logarithm of each one's probability.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        data: a DataFrame or CSV file with a row per cell and a column per measured species. With a
            `time` column the cells are snapshots of a time course, and else of the steady state.
        tol, max_states, progress: as for `steady_state`.

    A cell that the model cannot produce gives minus infinity, and a warning that names its row.
    """
    model, tol, max_states = load(source), check_tol(tol), check_max_states(max_states)
    cells = cells_for(model, data)
    with showing(progress):
        logs = likelihood_of(model, cells, tol, max_states).logs
    if np.isneginf(logs).any():
        warn(f"The log-likelihood is -inf. {impossibility(cells, np.isneginf(logs))}", ModelWarning)
    return float(logs.sum())


def cells_for(model: Model, data: Any) -> Cells:
    """The cells in the data, if the model can be compared with them."""
    cells = read_cells(data, network_of(model))
    if cells.times is None and network_of(model).depends_on_time:
        raise NoSteadyStateError(
            "The model depends on time, so it has no steady state to compare the cells with. "
            "Give the data a column `time`."
        )
    return cells


def likelihood_of(
    model: Model, cells: Cells, tol: float, max_states: int | None, known: Sequence[int] = ()
) -> Likelihood:
    """The likelihood of the kind that the cells call for. `known` is for `SteadyLikelihood`."""
    if cells.times is not None:
        return TimeLikelihood(model, cells, cells.times, tol, max_states)
    return SteadyLikelihood(pose(model, tol, None, "auto", max_states), cells, known)


def impossibility(cells: Cells, impossible: np.ndarray) -> str:
    """Sentences that name the first of the cells that have no probability."""
    others = f", nor for {impossible.sum() - 1:,} more" if impossible.sum() > 1 else ""
    return (
        f"The model gives no probability, or next to none, for the cell in "
        f"{cells.describe(int(impossible.argmax()))}{others}. Check the cell, and the model's "
        "initial counts and rates."
    )
