"""Steps through time at rates that depend on it.

Over each step the rates are polynomials with a known error. The solution times exp(rate t) then has
a power series whose terms follow from the earlier ones; at constant rates it is uniformization. The
terms left over when the series is cut are its residual, which bounds the error. Stiff chains take
implicit steps instead, and rates that have stopped changing take the steps of a constant chain.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.solvers.transient import kernels
from sbml_dcme.solvers.transient.chain import EPSILON, Budget, ChainWithSinks, Step, stops
from sbml_dcme.solvers.transient.collocation import STAGES, collocate
from sbml_dcme.solvers.transient.implicit import Elimination
from sbml_dcme.solvers.transient.polynomial_rates import Polynomials, VaryingRates
from sbml_dcme.solvers.transient.series import WORK_PER_CALL, Sum, mass_defect
from sbml_dcme.solvers.transient.stepper import CHEAP_WORK, Stepper
from sbml_dcme.work import spend

_HIGHEST_DEGREE = 14
_MOST_JUMPS = 400
_STEP_OVERHEAD = 1e6
_RATE_SHARE, _SERIES_SHARE, _IMPLICIT_SHARE = 0.005, 1e-6, 0.3


class VaryingStepper:
    """Chooses each step from how the earlier ones went, like `Stepper`."""

    def __init__(self, start: float, budget: Budget) -> None:
        self._start, self._budget = start, budget
        self._length = math.inf
        self._series_cost = 0.0
        self._implicit_per_age = 0.25
        self._pattern: tuple[ChainWithSinks, Elimination] | None = None
        self._settled: tuple[VaryingRates, float, ChainWithSinks, float, Stepper] | None = None

    def step(
        self, chain: ChainWithSinks, rates: VaryingRates, vector: Floats, now: float, times: Floats
    ) -> Step:
        """One step from `now` towards the sorted later `times`."""
        limit = min(rates.next_switch(now), times[-1])
        times = np.append(times[: np.searchsorted(times, limit)], limit)
        if step := self._constant(chain, rates, vector, now, times):
            return step
        while self._implicit_is_cheaper(chain, rates.targets, now, times):
            if step := self._implicit(chain, rates, vector, now, times[:1]):
                return step
        return self._series(chain, rates, vector, now, times[:1])

    def retract(self) -> None:
        """Learn that the last step was thrown away, so that the next is not longer."""
        self._length /= 2
        if self._settled:
            self._settled[-1].retract()

    def _allowed_rate_error(self, length: float) -> float:
        return _RATE_SHARE * self._budget.share(length) / length

    def _constant(
        self, chain: ChainWithSinks, rates: VaryingRates, vector: Floats, now: float, times: Floats
    ) -> Step | None:
        """A step of the constant chain, if the rates stay close enough to it until the end."""
        end = float(times[-1])
        if not self._settled or self._settled[:2] != (rates, end):
            allowed = _RATE_SHARE * self._budget.tol / self._budget.duration
            constants = rates.polynomials(now, end - now, allowed, 0)
            if constants is None:
                return None
            frozen = _frozen(chain, rates.targets, constants.coefficients[:, 0])
            self._settled = (rates, end, frozen, constants.error, Stepper(now, self._budget))
        *_, frozen, rate_error, stepper = self._settled
        step = stepper.step(frozen, vector, now, times)
        return replace(step, error=step.error + _effect(rate_error, step.end - now, vector))

    def _series(
        self, chain: ChainWithSinks, rates: VaryingRates, vector: Floats, now: float, times: Floats
    ) -> Step:
        while True:
            end = float(stops(now, self._length, times)[-1])
            length, share = end - now, self._budget.share(end - now)
            allowed = self._allowed_rate_error(length)
            fitted = rates.polynomials(now, length, allowed, _HIGHEST_DEGREE)
            polynomials, unproved = (fitted, 0.0) if fitted else self._instant(rates, now, end)
            if polynomials is None:
                self._length = length / 2
                continue
            rate = 1.02 * float((chain.outflow + polynomials.highest).max())
            if rate * length > 1.1 * _MOST_JUMPS:
                self._length = max(_MOST_JUMPS / rate, min(length / 8, 1e6 / rate))
                continue
            result = _power_series(chain, rates.targets, polynomials, vector, rate, length, share)
            if result.vectors is not None:
                break
            self._length = length / 2
        easy = result.growth < 3 and polynomials.coefficients.shape[1] < _HIGHEST_DEGREE
        self._length = min(length * (2.0 if easy else 1.0), _MOST_JUMPS / max(rate, 1e-300))
        self._series_cost = result.work / length
        error = result.error + _effect(polynomials.error, length, vector)
        rounding = result.rounding + unproved
        return Step(end, result.vectors, error, rounding, "power series")

    def _instant(
        self, rates: VaryingRates, now: float, end: float
    ) -> tuple[Polynomials | None, float]:
        """Sampled rates for a step at a singularity that is as short as the rounding of the time.

        Also returns an allowance for their error: all that they move.
        """
        length = end - now
        if length > 16 * EPSILON * max(end, 1e-6 * self._budget.duration):
            return None, 0.0
        sampled = rates.sampled(now, length)
        moved = 4 * length * float(sampled.highest.max())
        if moved <= _RATE_SHARE * self._budget.share(length):
            return sampled, moved
        if length <= max(16 * EPSILON * end, 1e-280):
            if moved > 1e-6:
                raise ConvergenceError(
                    f"A rate grows without limit at time {now:g}, so the solution cannot pass "
                    "that time. Keep the rate finite, for example with min(...)."
                )
            return sampled, moved
        return None, 0.0

    def _implicit_is_cheaper(
        self, chain: ChainWithSinks, targets: NDArray[np.int32], now: float, times: Floats
    ) -> bool:
        if self._series_cost * (times[-1] - now) < CHEAP_WORK:
            return False
        if self._pattern is None or self._pattern[0] is not chain:
            self._pattern = chain, Elimination(_frozen(chain, targets, np.ones(targets.shape)))
        elimination = self._pattern[1]
        length = min(self._implicit_per_age * (now - self._start), times[0] - now)
        work = self._series_cost * length
        return elimination.is_cheaper(2 * STAGES, 5 * STAGES, work) and elimination.fits(2 * STAGES)

    def _implicit(
        self, chain: ChainWithSinks, rates: VaryingRates, vector: Floats, now: float, times: Floats
    ) -> Step | None:
        age = now - self._start
        end = float(stops(now, self._implicit_per_age * age, times)[-1])
        length = end - now
        allowed = _IMPLICIT_SHARE * self._budget.share(length)
        rate_error = self._allowed_rate_error(length)
        polynomials = rates.polynomials(now, length, rate_error, _HIGHEST_DEGREE)
        assert self._pattern is not None
        order = self._pattern[1].plan.fronts.order
        result = polynomials and collocate(chain, rates.targets, polynomials, vector, length, order)
        if not polynomials or not result or not result.error <= max(allowed, 8 * result.floor):
            self._implicit_per_age = 0.5 * length / age
            return None
        easy = result.error <= max(allowed / 100, 3 * result.floor)
        factor = 1.2 if easy else age / (age + length)
        self._implicit_per_age = min(1.0, factor * self._implicit_per_age)
        error = result.error + _effect(polynomials.error, length, vector)
        return Step(end, result.vector[None], error, 4 * EPSILON, "collocation")


def _effect(rate_error: float, length: float, vector: Floats) -> float:
    """A bound on the error that rates so far off cause in a step."""
    return math.expm1(min(2 * rate_error * length, 1.0)) * float(np.abs(vector).sum())


def _frozen(chain: ChainWithSinks, targets: NDArray[np.int32], rates: Floats) -> ChainWithSinks:
    """The chain with the varying channels added at these constant rates."""
    sources = np.broadcast_to(np.arange(chain.states, dtype=np.int32), targets.shape)
    moves = (rates > 0) & (targets != sources)
    added = sparse.csr_array((rates[moves], (sources[moves], targets[moves])), chain.flows.shape)
    flows = chain.flows + added
    return ChainWithSinks(flows[:, : chain.states], flows[:, chain.states :], chain.coordinates)


def _power_series(
    chain: ChainWithSinks,
    targets: NDArray[np.int32],
    polynomials: Polynomials,
    vector: Floats,
    rate: float,
    length: float,
    share: float,
) -> Sum:
    """The vector after one step, or None for it where the terms cancel or do not fall."""
    coefficients, jumps = polynomials.coefficients, rate * length
    orders = coefficients.shape[1]
    terms, total = np.zeros((orders + 1, len(vector))), vector.copy()
    terms[0] = vector
    norms = np.zeros(int(3 * jumps) + 40 * orders + 200)
    norms[0] = size = np.abs(vector).sum()
    strength = 3 * jumps + 2 * length * np.abs(coefficients).max(axis=2).sum()
    work = chain.inflows.work + coefficients.size / 2 + 2 * targets.size
    arguments = (*chain.inflows, rate, length, targets, coefficients, terms, total)
    done, decay, flux = 0, math.exp(-jumps), np.zeros(chain.states)
    while done + 1 < len(norms):
        count = min(max(int(jumps) + 1 - done, 16), int(WORK_PER_CALL / work) + 1)
        new = norms[done + 1 : done + 1 + count]
        kernels.add_varying_terms(*arguments, flux, done, new)
        done += len(new)
        spend(len(new) * work)
        growth = decay * norms[: done + 1].sum() / size
        if not growth < 30:
            break
        error = decay * strength * norms[max(0, done + 1 - orders) : done + 1].sum()
        if done >= jumps and error <= _SERIES_SHARE * share:
            rounding = EPSILON * (4 + 2 * math.sqrt(done)) * growth * size
            result = decay * total[None]
            rounding += mass_defect(vector, result)
            return Sum(result, error, rounding, done, done * work + _STEP_OVERHEAD, growth)
    return Sum(None)
