"""Where the rate equations put a network's probability, and how far its tails reach.

A *mode* is a stable fixed point, or the top of a cycle. Each MEG's level there is taken as negative
binomial, with the mean of the rate equations and the variance of their linear noise. That law has
the skew of bursts. All of this is an estimate.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers

_LARGEST_SIZE = 2**53


class Mode(NamedTuple):
    """Each MEG's mean level, and its variance over that mean."""

    levels: Floats
    fano: Floats


def covering_sizes(modes: list[Mode], tol: float) -> Integers:
    """For each MEG, the level that no mode passes with a probability above `tol`."""
    distinct = {id(mode): mode for mode in modes}.values()
    return np.max(
        [[quantile(*pair, tol) for pair in zip(*mode, strict=True)] for mode in distinct], 0
    )


def quantile(mean: float, fano: float, tol: float) -> int:
    """The least count that a negative binomial law passes with probability about `tol` at most."""
    if not 1e-12 < mean < _LARGEST_SIZE:
        return _LARGEST_SIZE if mean > 1 else 0
    fano = min(fano, 1e9) if fano > 1.0001 else 1.0001
    shape, chance = mean / (fano - 1), 1 - 1 / fano
    if shape > 1e11:  # lgamma has too few digits, and the law is normal
        return min(math.ceil(mean + math.sqrt(-2 * math.log(tol) * mean * fano)), _LARGEST_SIZE)

    def is_passed(count: int) -> bool:
        ratio = chance * max((count + 1 + shape) / (count + 2), 1.0)
        choose = math.lgamma(count + 1 + shape) - math.lgamma(shape) - math.lgamma(count + 2)
        above = choose + (count + 1) * math.log(chance) - shape * math.log(fano)
        return ratio >= 1 or above - math.log1p(-ratio) > math.log(tol)

    low, high = int(mean) - 1, int(mean) + 1
    while high < _LARGEST_SIZE and is_passed(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if is_passed(middle) else (low, middle)
    return min(high, _LARGEST_SIZE)
