"""Laws on the counts 0, 1, 2, ... that have a given mean and variance.

The *Fano factor* is the variance over the mean. At 1 the law is Poisson's, and above 1 it is
negative binomial. Below 1 it is binomial, or a mixture of the two binomial laws whose numbers of
trials lie either side of the one needed. A variance that whole numbers cannot have gives the two
counts next to the mean. All these laws become normal for an abundant species.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, gammaincc, ndtr

from sbml_dcme.arrays import Floats

_POISSON = 1e-7
"""A Fano factor this close to 1 counts as 1."""

_WIDE, _SLIGHT_SKEW = 1e6, 2e-3
"""With more variance and less skew, a skewed normal law is right to 1e-7, and far quicker."""


class _Binomial(NamedTuple):
    shift: Floats
    trials: Floats
    mean: Floats

    @property
    def variance(self) -> Floats:
        return self.mean * (self.trials - self.mean) / self.trials

    def at_most(self, counts: Floats) -> Floats:
        hits, trials, mean = np.broadcast_arrays(counts - self.shift, self.trials, self.mean)
        inside, rare = np.clip(hits, 0, trials - 1), mean < trials / 2
        first, second = np.where(rare, [inside + 1, trials - inside], [trials - inside, inside + 1])
        part = betainc(first, second, np.minimum(mean, trials - mean) / trials)
        return np.where(hits >= trials, 1.0, np.where(rare, 1 - part, part))


class CountLaw:
    """One law for each entry of `mean`, all with the same Fano factor."""

    def __init__(self, mean: Any, fano: float) -> None:
        self.mean, self.fano = np.maximum(mean, 0.0), fano

    @classmethod
    def of(cls, mean: float, variance: float) -> "CountLaw":
        """The law with these moments."""
        return cls(mean, variance / mean if mean > 1e-100 else 0.0)

    @property
    def reach(self) -> tuple[float, float]:
        """How far below and above its mean a count can be, but for a chance of about 1e-15."""
        mean, fano = float(self.mean.max()), self.fano
        spread = 8.3 * math.sqrt(mean * fano) + 1 + 12 * min(1.0, 1e6 * mean * fano)
        return min(spread, mean), spread + 35 * max(fano - 1, 0.0) * (mean > 1e-15)

    def at_most(self, counts: Floats) -> Floats:
        """P(X <= x) at whole counts, which broadcast with the means."""
        mean, fano, whole = self.mean, self.fano, np.maximum(counts, 0.0)
        least = float(mean.min()) * fano
        if least > _WIDE and abs(2 * fano - 1) < _SLIGHT_SKEW * math.sqrt(least):
            deviation = np.sqrt(mean * fano)
            z = np.clip((whole + 0.5 - mean) / deviation, -40, 40)
            chances = ndtr(z - (2 * fano - 1) / deviation * (z * z - 1) / 6)
        elif fano > 1 + _POISSON:
            chances = 1 - betainc(whole + 1, np.maximum(mean / (fano - 1), 1e-300), 1 - 1 / fano)
        elif fano > 1 - _POISSON:
            chances = gammaincc(whole + 1, mean)
        else:
            fewer, more, share = self._binomials()
            chances = (1 - share) * fewer.at_most(whole) * (whole >= fewer.shift)
            chances = chances + (share * more.at_most(whole) if share.any() else 0.0)
        return np.where(counts < 0, 0.0, chances)

    def sample(self, random: np.random.Generator) -> Floats:
        """A draw for each mean."""
        mean, fano = self.mean, self.fano
        if mean.max() * max(fano, 1.0) > 1e15:  # beyond NumPy's generators of whole numbers
            return np.maximum(np.rint(random.normal(mean, np.sqrt(mean * fano))), 0.0)
        if fano > 1 - _POISSON:
            rates = random.gamma(mean / (fano - 1), fano - 1) if fano > 1 + _POISSON else mean
            return np.asarray(random.poisson(rates), float)
        fewer, more, share = self._binomials()
        shift, trials, mean = np.where(random.random(len(mean)) < share, more, fewer)
        trials = np.minimum(trials, 2.0**62)
        return np.asarray(shift + random.binomial(trials.astype(np.int64), mean / trials))

    def _binomials(self) -> tuple[_Binomial, _Binomial, Floats]:
        """The two laws, and the share of the second."""
        mean, zero = self.mean, np.zeros(self.mean.shape)
        misses = mean * self.fano / (1 - self.fano)
        trials = mean + misses
        is_whole = np.abs(trials - np.rint(trials)) < 1e-6 * misses
        low = np.where(is_whole, np.rint(trials), np.floor(trials))
        too_few, floor = low < np.maximum(mean, 1.0), np.floor(mean)
        fewer = _Binomial(*np.where(too_few, [floor, zero + 1, mean - floor], [zero, low, mean]))
        more = _Binomial(zero, low + 1, mean)
        gap = np.maximum(more.variance - fewer.variance, 1e-300)
        share = np.clip(mean * self.fano - fewer.variance, 0.0, gap) / gap
        return fewer, more, np.where(is_whole, 0.0, share)
