"""Where a search may go, and where it starts.

Far from the cells their probabilities are costly to get right, or underflow. So a start whose means
are far off is first moved until they match the cells'.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import optimize

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import DcmeError, ModelError
from sbml_dcme.inference.experiment import Experiment
from sbml_dcme.inference.likelihood import Evaluation, Likelihood
from sbml_dcme.inference.optimiser import Limits
from sbml_dcme.network.expression import symbol
from sbml_dcme.options import check_whole, is_number, random_numbers

_WIDEST = math.log(1e100)
_FAR_OFF = 4.0
"""Means that differ by more than this factor, or by ten Poisson deviations, are matched first."""

_ROUGH, _TETHER, _MOST_STEPS = 1e-2, 0.02, 15
_FIRST_AIM = 0.1


def limits_of(experiment: Experiment, bounds: Any, given: bool) -> tuple[Limits, Floats]:
    """The limits, and the start within them. A start that was `given` must lie within them."""
    names = experiment.names
    ends = np.array([[-_WIDEST, _WIDEST]] * len(names))
    ends[[symbol(name) in experiment.captures for name in names], 1] = 0.0
    if bounds is not None and not isinstance(bounds, Mapping):
        raise ModelError('`bounds` must map parameters to two limits, as in {"koff": (0.01, 100)}.')
    for name, pair in (bounds or {}).items():
        name = names[experiment.place_of(name, "bounds")]
        low, high = pair if np.shape(pair) == (2,) else (math.nan, math.nan)
        low, high = 0 if low is None else low, math.inf if high is None else high
        row = ends[names.index(name)]
        if is_number(low) and is_number(high) and 0 <= low < high:
            row[:] = np.clip([math.log(low) if low else -math.inf, math.log(high)], *row)
        if not (is_number(low) and is_number(high) and 0 <= low < high and row[0] < row[1]):
            raise ModelError(
                f"`bounds` of {name} must be a lower and a higher number, neither negative, not "
                f"{repr(pair)[:60]}. To hold a parameter, do not fit it."
            )
        if given and not low <= experiment.start[name] <= high:
            raise ModelError(
                f"{name} starts at {experiment.start[name]:g}, outside its `bounds`. Start within."
            )
    limits = Limits(*ends.T.copy())
    return limits, limits.clip(np.log(list(experiment.start.values())))


def are_set(limits: Limits) -> Flags:
    """Whether each lower limit (first row) and each upper one is a true limit."""
    return np.abs(limits) < _WIDEST


def scattered(start: Floats, limits: Limits, starts: Any, seed: Any) -> list[Floats]:
    """The start, and a Latin hypercube between the limits, or within a factor of 10 of it."""
    random, others = random_numbers(seed), check_whole("starts", starts, most=1e6) - 1
    near = [limits.clip(start + side * math.log(10)) for side in (-1, 1)]
    low, high = np.where(are_set(limits).all(axis=0), limits, near)
    cells = random.permuted(np.tile(np.arange(others), (len(start), 1)), axis=1).T
    return [start, *(low + (high - low) * (cells + random.random(cells.shape)) / max(1, others))]


def first_evaluation(likelihood: Likelihood, limits: Limits, start: Floats) -> Evaluation:
    """The evaluation from which to climb. Raises if the cells are impossible there."""
    if likelihood.is_steady:  # where tiny probabilities cost nothing, try the start as it is
        found = likelihood.evaluate(start, _FIRST_AIM, gradient=True)
        if found.value > -50 * likelihood.size:
            return found
    for position in (_means_matched(likelihood, limits, start), start):
        found = likelihood.evaluate(position, _FIRST_AIM, gradient=True)
        if math.isfinite(found.value) or position is start:
            break
    if not math.isfinite(found.value):
        raise ModelError(likelihood.impossibility(found))
    return found


def _means_matched(likelihood: Likelihood, limits: Limits, start: Floats) -> Floats:
    """The start or, if its means are far off, the nearest position whose means fit the cells."""
    experiment = likelihood.experiment
    rough = Likelihood(experiment.without_counts(), likelihood.tol, likelihood.chains.apart())
    found = rough.evaluate(start, _ROUGH, check=False)
    rough.chains.limit_growth(found.states)
    groups = [group for solution in found.solutions for group in solution.groups]
    seen = [group.mean_of(np.hstack([group.counts, group.readings])) for group in groups]
    observed = np.abs(np.concatenate(seen))
    shares = np.concatenate(
        [[x.size / rough.size] * (len(x.labels) + len(x.intensities)) for x in groups]
    )

    def means(position: Floats) -> Floats:
        solutions = rough.evaluate(position, _ROUGH, check=False).solutions
        return np.abs(np.concatenate([means for one in solutions for means in one.means()]))

    def misfits(shift: Floats) -> Floats:
        try:
            ratios = (means(limits.clip(start + shift)) + 0.5) / (observed + 0.5)
        except DcmeError:
            ratios = np.full(len(observed), 1e30)
        return np.append(np.sqrt(shares) * np.log(ratios), _TETHER * shift)

    def slopes(shift: Floats) -> Floats:
        return optimize.approx_fprime(shift, misfits, 0.02)

    first = means(start)
    gaps = np.log((first + 0.5) / (observed + 0.5))
    if shares @ gaps**2 < math.log(_FAR_OFF) ** 2 and (gaps**2 * observed).max() < 100:
        return start
    options = {"ftol": 1e-2, "xtol": 1e-3, "max_nfev": _MOST_STEPS}
    shift = optimize.least_squares(misfits, np.zeros(len(start)), slopes, **options).x
    return limits.clip(start + shift)
