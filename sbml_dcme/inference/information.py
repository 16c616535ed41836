"""The Fisher information, and what it says of parameters on a logarithmic scale.

A direction in which the parameters can move without changing any probability is *flat*. A parameter
that takes part in one cannot be told from the others that do.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.importer.model import load, network_of
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.detection import Tally
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.states import Chains
from sbml_dcme.network.observables import observables
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing

_FLAT = 1e-6
"""A singular value below this share of the largest is the error of the derivatives."""

_PART = 1e-3
NEGLIGIBLE = 1e-15
"""An outcome below this probability adds nothing to the information but its rounding."""


def fisher_information(
    source: Any,
    parameters: Any,
    *,
    measured: Any,
    times: Any = None,
    capture: Any = None,
    preequilibrate: Any = None,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """What one cell tells of some parameters: the expected Fisher information.

    Arguments that are not listed here are as for `log_likelihood`.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        parameters: their names, or a mapping from names to the values at which to ask.
        measured: the species or expressions that are counted together in each cell.
        times: the times of snapshots. By default the cell is at steady state.

    Returns:
        A square table by parameter or, with `times`, one such block for each, indexed by `time` and
        `parameter`. Blocks times their numbers of cells add up to the inverse of the covariance.
    """
    model, tol, max_states = load(source), check_tol(tol), check_max_states(max_states)
    texts = observables(measured, network_of(model), "measured")
    if not texts:
        raise ModelError("`measured` must name at least one species.")
    moments = None if times is None else _checked_times(times)
    rows = 1 if moments is None else len(moments)
    cells = Cells(texts, np.zeros((rows, len(texts)), np.int64), moments, ["a cell"] * rows)
    experiment = Experiment(model, cells, Design(None, capture, preequilibrate), parameters)
    names, values = experiment.require_names(), np.array(list(experiment.start.values()))
    likelihood = Likelihood(experiment.without_counts(), tol, Chains(max_states))
    with showing(progress):
        found = likelihood.evaluate(np.log(values))
        roots = [
            _root(tallies, len(names)) / values for tallies in found.solutions[0].tallies(names)
        ]
    likelihood.issue_warnings(found)
    index = pd.Index(names, name="parameter")
    blocks = [pd.DataFrame(root.T @ root, index, names) for root in roots]
    return blocks[0] if moments is None else pd.concat(blocks, keys=moments, names=["time"])


def _checked_times(times: Any) -> Floats:
    try:
        moments = np.unique(np.array(times, float))
    except (TypeError, ValueError):
        moments = np.zeros(0)
    if not (len(moments) and moments[0] >= 0 and np.isfinite(moments).all()):
        raise ModelError(f"`times` must be numbers that are not negative, not {repr(times)[:60]}.")
    return moments


def _root(tallies: Iterable[Tally], count: int) -> Floats:
    """R with R'R the cells' information. Unlike that, it keeps its small directions."""
    parts: list[Any] = [np.zeros((count, count))]
    for _, _, chances, changes, size in tallies:
        kept = chances > NEGLIGIBLE
        parts.append(np.linalg.qr(changes[kept] * np.sqrt(size / chances[kept, None]), mode="r"))
    return np.asarray(np.linalg.qr(np.vstack(parts), mode="r"))


class Information:
    """The Fisher information of all the cells, about `count` logarithms of parameters."""

    def __init__(self, tallies: Iterable[Tally], count: int) -> None:
        _, self._sizes, self._directions = np.linalg.svd(_root(tallies, count))
        self._flat = self._sizes <= _FLAT * max(self._sizes[0], 1.0)

    @cached_property
    def undetermined(self) -> Flags:
        """Whether each parameter takes part in a flat direction."""
        return np.linalg.norm(self._directions[self._flat], axis=0) > _PART

    @cached_property
    def matrix(self) -> Floats:
        """The information itself."""
        return (self._directions.T * self._sizes**2) @ self._directions

    @cached_property
    def inverse(self) -> Floats:
        """Its inverse in the directions that are not flat."""
        spread = self._directions[~self._flat] / self._sizes[~self._flat, None]
        return spread.T @ spread
