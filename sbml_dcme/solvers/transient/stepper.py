"""Steps through time at constant rates, each by the method that costs least.

Uniformization is used wherever the whole run is cheap that way. Otherwise Chebyshev steps on
a window go on until implicit steps, which lengthen as the distribution settles, cost less per unit
of time. Work is counted, not timed, so that a run always gives the same result.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError, Remedy
from sbml_dcme.progress import stage
from sbml_dcme.solvers.transient.chain import Budget, ChainWithSinks, Step, stops
from sbml_dcme.solvers.transient.implicit import LONGEST, Elimination, Resolvent, laguerre
from sbml_dcme.solvers.transient.series import Sum, chebyshev, series_rate, uniformization
from sbml_dcme.solvers.transient.window import Window

CHEAP_WORK = 2e8
AFFORDABLE_WORK = 3e10
"""What uniformization may cost where `tol` is too small for the other methods."""

SMALLEST_SIGNED_TOL = 1e-13
_HOPELESS_WORK = 1e15

_SERIES_SHARE, _WINDOW_SHARE, _IMPLICIT_SHARE = 0.002, 0.2, 0.3
_MOST_JUMPS, _MOST_CHEBYSHEV_JUMPS = 20_000, 100_000
_SMALLEST_WINDOWED = 2_000


class Stepper:
    """Chooses each step from how the earlier ones went. The chain may grow between steps.

    The steps' errors add up to at most 0.3 of the budget, unless rounding sets a higher floor.
    """

    def __init__(self, start: float, budget: Budget) -> None:
        self._start, self._budget = start, budget
        self._length = 0.0
        self._depth = 8
        self._series_cost = 0.0
        self._scale_per_age, self._calm_after = 1 / 12, 0.0
        self._scale = 0.0
        self._resolvent: Resolvent | None = None
        self._elimination: Elimination | None = None

    def step(self, chain: ChainWithSinks, vector: Floats, now: float, times: Floats) -> Step:
        """One step from `now` towards the sorted later `times`."""
        limit = CHEAP_WORK if self._budget.tol >= SMALLEST_SIGNED_TOL else AFFORDABLE_WORK
        if uniformization_work(chain, self._budget.duration) <= limit:
            return self._uniformized(chain, vector, now, times)
        while self._implicit_is_cheaper(chain, now, times[-1]):
            if step := self._implicit(vector, now, times):
                return step
        self._scale, self._resolvent = 0.0, None
        return self._series(chain, vector, now, times)

    def retract(self) -> None:
        """Learn that the last step was thrown away, so that the next is not longer."""
        self._length /= 2
        self._scale = self._resolvent.scale if self._resolvent else 0.0

    def _uniformized(
        self, chain: ChainWithSinks, vector: Floats, now: float, times: Floats
    ) -> Step:
        jump = 1 / series_rate(chain.inflows)
        ends = stops(now, min(max(200 * jump, now - self._start), _MOST_JUMPS * jump), times)
        allowed = min(1e-30, _SERIES_SHARE * self._budget.share(ends[-1] - now))
        return _step(
            ends, uniformization(chain.inflows, vector, ends - now, allowed), "uniformization"
        )

    def _series(self, chain: ChainWithSinks, vector: Floats, now: float, times: Floats) -> Step:
        self._length = self._length or 100 / chain.fastest
        window = None
        while True:
            ends = stops(now, self._length, times)
            length, share = ends[-1] - now, self._budget.share(ends[-1] - now)
            depth = self._depth if chain.states >= _SMALLEST_WINDOWED else chain.states
            window = window or Window(chain, vector, _WINDOW_SHARE * share / 2, depth)
            jumps = series_rate(window.inflows) * length
            method = chebyshev if jumps > 20 else uniformization
            result = method(window.inflows, window.vector, ends - now, _SERIES_SHARE * share)
            if result.vectors is None:
                self._length = length / 3
                continue
            escaped = window.escaped(result.vectors)
            if escaped <= _WINDOW_SHARE * share / 2 + result.error:
                break
            self._length, self._depth, window = 0.6 * length, self._depth * 3 // 2 + 1, None
        self._length = min(self._length, 2 * length)
        self._adapt(result, jumps, None if window.whole else escaped / share)
        # A step whose rounding takes much of its share is worth avoiding at a price.
        self._series_cost = result.work / length * max(1.0, min(30 * result.rounding / share, 30.0))
        error = result.error + window.dropped + escaped
        step = _step(ends, result, method.__name__)
        return replace(step, vectors=window.expand(result.vectors), error=error)

    def _adapt(self, result: Sum, jumps: float, escaped: float | None) -> None:
        """Set the next step's length and depth. `escaped` is the share that left the window."""
        factor = _lengthening(result, jumps)
        if escaped is not None and escaped > 1e-3:
            factor, self._depth = min(factor, 1.0), self._depth + 1 + self._depth // 8
        elif escaped is not None and escaped > 1e-7:
            factor = min(factor, 1.25)
        elif factor < 2 or not escaped or escaped < 1e-12:
            self._depth = max(4, self._depth - 1 - self._depth // 16)
        self._length *= factor

    def _implicit_is_cheaper(self, chain: ChainWithSinks, now: float, end: float) -> bool:
        if self._elimination is None or self._elimination.chain is not chain:
            self._resolvent, self._elimination = None, Elimination(chain)
        if not self._series_cost:
            return False
        scale = self._scale or self._scale_per_age * (now - self._start)
        length = min(LONGEST * scale, end - now)
        factorizations = 0.0 if self._resolvent else max(0.25, length / (end - now))
        # Chebyshev steps, too, get cheaper as they lengthen.
        if not self._elimination.is_cheaper(factorizations, 24, 0.7 * self._series_cost * length):
            return False
        if not self._elimination.fits():
            _check_reach(chain, self._series_cost * (end - now))
        return self._elimination.fits()

    def _implicit(self, vector: Floats, now: float, times: Floats) -> Step | None:
        age = now - self._start
        self._scale = self._scale or self._scale_per_age * age
        if self._resolvent is None or self._resolvent.scale != self._scale:
            self._resolvent = None  # frees the old factors before the new ones are made
            assert self._elimination is not None
            self._resolvent = Resolvent(self._elimination, self._scale)
        ends = stops(now, LONGEST * self._scale, times)
        allowed = _IMPLICIT_SHARE * self._budget.share(ends[-1] - now)
        result = laguerre(self._resolvent, vector, ends - now, allowed)
        if result.vectors is None:
            self._scale /= 4
            self._scale_per_age = min(self._scale_per_age, self._scale / age)
            self._resolvent, self._calm_after = None, now + 100 * self._scale
            return None
        ahead = (times[-1] - ends[-1]) / self._scale
        if result.terms <= 14 and ahead > 3 * LONGEST and now >= self._calm_after:
            self._scale *= min(64 if result.terms <= 2 else 4, ahead / LONGEST)
        return _step(ends, result, "implicit")


def uniformization_work(chain: ChainWithSinks, duration: float) -> float:
    """The work that uniformization needs for a duration."""
    return chain.fastest * duration * (chain.flows.nnz + 3 * chain.length + 20)


def _lengthening(result: Sum, jumps: float) -> float:
    """By how much to lengthen series steps. It pays while their terms go as the root of it."""
    if result.growth > 10 or jumps > _MOST_CHEBYSHEV_JUMPS:
        return 0.8
    if result.terms < 11 * math.sqrt(jumps) + 40 and result.growth < 2:
        return 2.0
    return 1.2 if result.terms < 14 * math.sqrt(jumps) + 40 else 1.0


def _step(ends: Floats, result: Sum, method: str) -> Step:
    assert result.vectors is not None
    return Step(float(ends[-1]), result.vectors, result.error, result.rounding, method)


def _check_reach(chain: ChainWithSinks, work: float) -> None:
    """Refuse a run that would take weeks."""
    if work > _HOPELESS_WORK:
        raise ConvergenceError(
            f"The time span is too long for {chain.states:,} states. Following its fastest "
            "reactions would take weeks, and the method that takes long steps does not fit in "
            "memory.",
            remedies=[Remedy("Choose an earlier end, or use steady_state for the long run.")],
        )


class Run(NamedTuple):
    """A row of `values` for each time, with the errors of `Step` summed up to it."""

    values: Floats
    error: Floats
    rounding: Floats
    subtraction_free: bool


def propagate(
    chain: ChainWithSinks, vector: Floats, times: Floats, tol: float, readings: Floats | None = None
) -> Run:
    """The vector at each of the sorted positive `times`, or its product with `readings`."""
    budget = Budget(tol, float(times[-1]))
    stepper = Stepper(0.0, budget)
    rows: list[Floats] = []
    errors: list[Floats] = []
    now, error, subtraction_free = 0.0, np.zeros(2), True
    with stage("Stepping through time", float(times[-1]), "time") as stepping:
        while len(rows) < len(times):
            step = stepper.step(chain, vector, now, times[len(rows) :])
            stepping.advance(step.end - now)
            now, vector = step.end, step.vectors[-1]
            error = error + np.array([step.error, step.rounding])
            subtraction_free &= step.method == "uniformization"
            passed = step.vectors[: int(np.searchsorted(times, now, side="right")) - len(rows)]
            rows.extend(passed if readings is None else passed @ readings)
            errors.extend([error] * len(passed))
            budget.steps += 1
    bounds, roundings = np.transpose(errors)
    return Run(np.array(rows), bounds, roundings, subtraction_free)
