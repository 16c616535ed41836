"""Where a fit starts. A *position* is the logarithm of each parameter over its given value.

Far from the cells their probabilities underflow and the information misleads, so a model whose
means are far off is first moved until they match the cells'.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from sbml_dcme.analysis.steady_state import steady_state
from sbml_dcme.analysis.time_course import time_course
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import DcmeError, collecting
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.inference.cells import Cells
from sbml_dcme.progress import Stage
from sbml_dcme.results.distribution import Distribution

_FEW_STATES, _MOST_GROWTH = 200_000, 20
_FAR_OFF = 2.0
"""Means that are further apart than this many standard deviations are matched first."""

_ROUGH_TOL = 1e-6
_TETHER = 0.01
_MOST_STEPS = 15


class Family(NamedTuple):
    """A model with some of its parameters free."""

    model: Model
    names: list[str]

    def at(self, position: Floats) -> Model:
        """The model at a position."""
        given = network_of(self.model).parameters
        factors = zip(self.names, np.exp(position), strict=True)
        return load(self.model, parameters={name: given[name] * by for name, by in factors})


def states_allowed(states: int) -> int:
    """The default limit on the states of a search that starts with so many."""
    return max(_FEW_STATES, _MOST_GROWTH * states)


def means_matched(family: Family, cells: Cells, max_states: int | None, progress: Stage) -> Floats:
    """The position 0 or, if its means are far off, the nearest one whose means fit the cells."""
    origin = np.zeros(len(family.names))
    times = np.zeros(len(cells.counts)) if cells.times is None else cells.times
    groups = [cells.counts[times == time] for time in np.unique(times)]
    observed = np.array([group.mean(axis=0) for group in groups])
    weights = np.sqrt([[len(group) / len(times)] for group in groups])
    means, sds, states = _moments(family, origin, cells, max_states)
    if (np.linalg.norm(weights * (observed - means) / (sds + 0.5), axis=0) <= _FAR_OFF).all():
        return origin

    def misfits(position: Floats) -> Floats:
        progress.advance()
        try:
            means = _moments(family, position, cells, max_states or states_allowed(states))[0]
        except DcmeError:
            means = 1e30 * (observed + 0.5)
        ratios = (np.abs(means) + 0.5) / (observed + 0.5)
        return np.append(weights * np.log(ratios), _TETHER * position)

    def slopes(position: Floats) -> Floats:
        return optimize.approx_fprime(position, misfits, 1e-3)

    options = {"ftol": 1e-2, "xtol": 1e-2, "max_nfev": _MOST_STEPS}
    return optimize.least_squares(misfits, origin, slopes, **options).x


def _moments(
    family: Family, position: Floats, cells: Cells, max_states: int | None
) -> tuple[Floats, Floats, int]:
    """Rough means and standard deviations by time (rows) and measured species; the states."""
    options: dict[str, Any] = {"tol": _ROUGH_TOL, "max_states": max_states, "progress": False}
    with collecting():
        model = family.at(position)
        if cells.times is None:
            steady = steady_state(model, **options)
            parts: list[Distribution] = [steady]
            states = steady.info["states"]
        else:
            times = np.unique(cells.times)
            course = time_course(model, times=times, **options)
            parts, states = [course.at(time) for time in times], course.info["states"]
    table = np.array([part.moments.loc[list(cells.species), ["mean", "sd"]] for part in parts])
    return table[..., 0], table[..., 1], states
