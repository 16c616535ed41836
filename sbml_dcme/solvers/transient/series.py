"""Polynomial series for exp(tA) v, in P = I + A / rate with a rate above every state's outflow.

*Uniformization* is the sum of Poisson(k; rate t) P^k v. Its terms are non-negative, so small
probabilities keep their digits, and its error is the Poisson tail. It takes about rate t terms.

The *Chebyshev* series is the sum of c_k T_k(P) v with c_k = 2 exp(-rate t) I_k(rate t), halved for
k = 0. It takes about 7 sqrt(rate t) terms. Cut after term m, its residual is
rate / 2 (c_(m+1) T_m v - c_m T_(m+1) v), and rate / 2 times the integral of c_m over time is
G_m = sum over j > m of (j - m) c_j. So the error is at most G_(m+1) |T_m v| + G_m |T_(m+1) v|,
whatever the spectrum. Where probability drifts, the terms grow and cancel, which limits the step.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.solvers.transient import kernels
from sbml_dcme.solvers.transient.chain import EPSILON, Inflows
from sbml_dcme.work import spend

WORK_PER_CALL = 30_000_000
_CALL_OVERHEAD = 15_000
_THREADED_WORK = 1_500_000
_SMALLEST_TAIL = 1e-280
_HOPELESS_GROWTH = 1e4


class Sum(NamedTuple):
    """A series' value at each time. `growth` is the total size of its terms over that of v."""

    vectors: Floats | None
    error: float = math.inf
    rounding: float = math.inf
    terms: int = 0
    work: float = 0.0
    growth: float = 1.0


def series_rate(inflows: Inflows) -> float:
    """The rate that defines P. Its margin keeps P's diagonal clear of cancellation."""
    return 1.02 * float(inflows.outflow.max()) or 1e-300


def mass_defect(vector: Floats, results: Floats) -> float:
    """Twice the mass that rounding made or lost, which measures its part that does not cancel."""
    return 2 * float(np.abs(results.sum(axis=1) - vector.sum()).max())


def uniformization(inflows: Inflows, vector: Floats, offsets: Floats, allowed: float) -> Sum:
    """The vectors after the sorted `offsets`, with an error of at most `allowed`."""
    means = series_rate(inflows) * offsets
    logarithm = -math.log(max(min(allowed, 1e-18), _SMALLEST_TAIL))
    count = _poisson_reach(means[-1], logarithm)
    weights = np.stack([_poisson_weights(mean, count) for mean in means], axis=1)
    series = _Series(inflows, vector, weights, chebyshev=False)
    while series.done < count:
        series.add(count - series.done)
    size = series.norms[0]
    rounding = EPSILON * (4 + 2 * math.sqrt(count)) * size + mass_defect(vector, series.sums)
    return Sum(series.sums, 2 * math.exp(-logarithm) * size, rounding, count, series.work)


def _poisson_reach(mean: float, logarithm: float) -> int:
    """A count that Poisson(mean) reaches with probability below exp(-logarithm), by Chernoff."""
    mean = max(mean, 1e-300)
    count = mean + logarithm + math.sqrt(2 * mean * logarithm)
    for _ in range(8):  # Newton's steps on a convex function stay on the safe side
        slope = math.log(count) - math.log(mean)
        count -= (count * slope - count + mean - logarithm) / slope
    return math.ceil(count) + 1


def _poisson_weights(mean: float, count: int) -> Floats:
    """The Poisson probabilities of 0 to `count` - 1, scaled to sum to 1."""
    mode = int(mean)
    above = np.cumprod(mean / np.arange(mode + 1, count))
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], above])
    weights[weights < _SMALLEST_TAIL] = 0.0
    return weights / weights.sum()


def _bessel_weights(mean: float, count: int) -> Floats:
    """The Chebyshev coefficients c_0 to c_(count - 1) of exp(mean (x - 1))."""
    ratios = np.empty(count + count // 4 + 20)
    kernels.fill_bessel_ratios(mean, ratios)
    ratios[0] = 1.0
    ratios[1] *= 2
    weights = np.cumprod(ratios[:count])
    weights[weights < 1e-80] = 0.0
    return weights / weights.sum()


def chebyshev(inflows: Inflows, vector: Floats, offsets: Floats, allowed: float) -> Sum:
    """The vectors after the sorted `offsets`, or None for them where the step is too long."""
    means = series_rate(inflows) * offsets
    count = int(17 * math.sqrt(means[-1])) + 60
    weights = np.stack([_bessel_weights(mean, count) for mean in means], axis=1)
    integrals = np.cumsum(np.cumsum(weights[:0:-1, -1]))[::-1]
    series = _Series(inflows, vector, weights, chebyshev=True)
    norms, block = series.norms, max(4, count // (50 if inflows.work > _CALL_OVERHEAD else 12))
    rounding = EPSILON * norms[0] * (4 + 2 * np.linalg.norm(integrals))
    while series.done + block < len(integrals):
        series.add(block)
        done = series.done
        growth = float(weights[:done, -1] @ norms[:done]) / norms[0]
        if not growth < _HOPELESS_GROWTH:
            break
        error = integrals[done] * norms[done - 1] + integrals[done - 1] * norms[done]
        if error <= max(allowed, EPSILON * norms[0]):
            grown = 2 * EPSILON * np.linalg.norm(integrals[:done] * norms[:done])
            if grown > max(allowed, 4 * rounding):
                break
            rounding = max(rounding, grown) + mass_defect(vector, series.sums)
            return Sum(series.sums, error, rounding, done, series.work, growth)
    return Sum(None)


class _Series:
    """The running sums. `done` terms are in them, and `norms[k]` is the 1-norm of term k."""

    def __init__(self, inflows: Inflows, vector: Floats, weights: Floats, chebyshev: bool) -> None:
        self.sums = np.zeros((weights.shape[1], len(vector)))
        self.norms = np.zeros(len(weights) + 1)
        self.norms[0] = np.abs(vector).sum()
        self.done, self.work = 0, 10.0 * (_CALL_OVERHEAD + weights.size)
        terms = np.stack([vector, vector])
        self._arguments = (*inflows, series_rate(inflows), chebyshev, terms, weights, self.sums)
        self._term_work = inflows.work
        parts = min(thread_count(), 1 + inflows.work // _THREADED_WORK)
        cuts = np.searchsorted(inflows.starts, np.arange(parts) * (len(inflows.rates) // parts))
        self._rows = list(pairwise([*cuts.tolist(), len(vector)]))

    def add(self, most: int) -> None:
        """Add up to `most` terms: as many as keep the call short, or one on several threads."""
        count = 1 if len(self._rows) > 1 else min(most, WORK_PER_CALL // self._term_work + 1)

        def add_rows(rows: tuple[int, int]) -> Floats:
            norms = np.empty(count)
            kernels.add_terms(*self._arguments, self.done, norms, *rows)
            return norms

        parts = in_threads(add_rows, self._rows) if self._rows[1:] else map(add_rows, self._rows)
        self.norms[self.done + 1 : self.done + 1 + count] = sum(parts)
        self.done += count
        self.work += count * self._term_work + _CALL_OVERHEAD
        spend(count * self._term_work + _CALL_OVERHEAD)
