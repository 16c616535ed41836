"""The statistical error of what is estimated from independent runs, at 99% confidence."""

import math
from typing import Any

import numpy as np
from scipy.special import bdtr, bdtrc, betaincinv, stdtrit

from sbml_dcme.arrays import Floats, Integers

RISK = 0.01


class Estimate(float):
    """A number with its `standard_error`, and a 99% confidence interval from `lower` to `upper`."""

    standard_error: float
    lower: float
    upper: float

    def __new__(cls, value: float, *errors: float) -> "Estimate":
        """From the value, and then the three figures."""
        estimate = super().__new__(cls, value)
        estimate.standard_error, estimate.lower, estimate.upper = map(float, errors)
        return estimate

    @property
    def errors(self) -> tuple[float, float, float]:
        """The three figures."""
        return self.standard_error, self.lower, self.upper

    def __reduce__(self) -> tuple[Any, ...]:
        return Estimate, (float(self), *self.errors)

    def __repr__(self) -> str:
        digits = 6
        if 0 < self.upper - self.lower < abs(self) < math.inf:
            digits = max(digits, 2 + int(math.log10(abs(self) / (self.upper - self.lower))))
        value, lower, upper = (f"{x:.{digits}g}" for x in (self, self.lower, self.upper))
        return f"{value} ({lower} to {upper} with 99% confidence)"


def estimated_probability(share: float, runs: int, bias: float = 0.0) -> Estimate:
    """With Clopper and Pearson's interval, which holds however few the hits are.

    It is widened by the `bias` of the runs' probabilities.
    """
    hits = round(share * runs, 6)
    lower = betaincinv(hits, runs - hits + 1, RISK / 2) if hits else 0.0
    upper = betaincinv(hits + 1, runs - hits, 1 - RISK / 2) if hits < runs else 1.0
    error = math.sqrt(share * (1 - share) / runs)
    return Estimate(share, error, max(0.0, lower - bias), min(1.0, upper + bias))


def estimated_mean(values: Floats, runs: int | None = None, bias: float = 0.0) -> Estimate:
    """With Student's interval, which needs enough runs to have seen the tails.

    The values are worth so many independent `runs`. The interval is widened by the shift that
    would change a normal law's probabilities by `bias`.
    """
    (mean, sd), runs = mean_and_sd(values), runs or len(values)
    error = sd / math.sqrt(runs) if runs > 1 else math.nan
    reach = error * stdtrit(runs - 1, 1 - RISK / 2) + bias * sd * math.sqrt(2 * math.pi)
    return Estimate(mean, error, mean - reach, mean + reach)


def mean_and_sd(values: Any) -> tuple[Any, Any]:
    """Along the last axis, with the unbiased variance. Both are exact for a constant."""
    with np.errstate(all="ignore"):
        origin = np.nan_to_num(values[..., :1].astype(np.float64), posinf=0, neginf=0)
        gaps = values - origin
        return origin[..., 0] + gaps.mean(axis=-1), gaps.std(axis=-1, ddof=gaps.shape[-1] > 1)


def two_digits(error: float) -> float:
    """A standard error as it is shown."""
    return float(f"{error:.2g}")


def band(hits: Integers, runs: int) -> tuple[Floats, Floats]:
    """Limits that hold for all the cells of a histogram at once, the empty ones included.

    A cell of true probability p is given the risk `RISK` p, half on each side of an exact binomial
    test. These risks add up to `RISK` however many cells there are. The limits are the least and
    the greatest p that pass.
    """
    distinct, places = np.unique(hits, return_inverse=True)
    limits = []
    for side, outside in (("lower", 0.0), ("upper", 1.0)):
        passes, fails = distinct / runs, np.full(len(distinct), outside)
        for _ in range(64):
            middle = (passes + fails) / 2
            if side == "lower":
                tail = bdtrc(distinct - 1, runs, middle)
            else:
                tail = bdtr(distinct, runs, middle)
            passed = tail >= RISK / 2 * middle
            passes, fails = np.where(passed, middle, passes), np.where(passed, fails, middle)
        limits.append(fails[places])
    return limits[0], limits[1]
