"""Non-negative integer solutions of linear equations, in exact arithmetic.

The weights w >= 0 with `rows @ w = 0` form a cone. A *ray* is a solution whose *support*, the set
of its non-zero places, contains that of no other. Rays are found by imposing one row after another
(Farkas's method). They can be exponentially many; then only some are kept.
"""

from fractions import Fraction
from math import lcm

import numpy as np

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.linear_programs import minimum

_MOST_PAIRS = 600
_SPARE_RAYS = 200
_HEAVIEST = 2**31


class _Cone:
    """The rays for the rows imposed so far, and the value of every other row on each ray."""

    def __init__(self, rows: Integers, heaviest: int) -> None:
        self.width = rows.shape[1]
        self.heaviest = heaviest
        self.table = np.hstack([np.eye(self.width, dtype=np.int64), rows.T])
        self.complete = True

    @property
    def rays(self) -> Integers:
        return self.table[:, : self.width]

    def impose(self, ranks: Integers, needed: Flags) -> None:
        """Impose the rows, but skip each that would leave a needed place in no support."""
        while True:
            values = self.table[:, self.width :]
            above, below = (values > 0).sum(axis=0), (values < 0).sum(axis=0)
            if not (above + below).any():
                return
            pending = np.flatnonzero(above + below)
            order = np.lexsort(((above * below - above - below)[pending], ranks[pending]))
            done = 0
            for row in pending[order]:
                done += 1
                table = self._cut(self.width + row)
                if support(table[:, : self.width])[needed].all():
                    self.table = table
                    break
            rest = np.sort(pending[order[done:]])
            self.table = self.table[:, np.r_[: self.width, self.width + rest]]
            ranks = ranks[rest]

    def _cut(self, column: int) -> Integers:
        values = self.table[:, column]
        upper, lower = self._neighbours(np.flatnonzero(values > 0), np.flatnonzero(values < 0))
        table = np.vstack([self.table[values == 0], self._combined(upper, lower, values)])
        if len(table) <= self.width + _SPARE_RAYS:
            return table
        self.complete = False
        supports = table[:, : self.width] > 0
        keep = np.argsort(supports.sum(axis=1), kind="stable")[: self.width + _SPARE_RAYS // 2]
        return table[sorted({*keep.tolist(), *cover(supports, support(table[:, : self.width]))})]

    def _neighbours(self, above: Integers, below: Integers) -> tuple[Integers, Integers]:
        """The pairs of rays, one on each side, whose joint support contains no third ray's."""
        supports = (self.rays > 0).astype(np.float32)
        chosen = np.ones((len(above), len(below)), bool)
        if chosen.size > _MOST_PAIRS:
            self.complete = False
            absent = (1 - supports[above]) @ (1 - supports[below]).T
            chosen[:] = False
            chosen[np.arange(len(above)), absent.argmax(axis=1)] = True
            chosen[absent.argmax(axis=0), np.arange(len(below))] = True
        first, second = np.nonzero(chosen)
        upper, lower = above[first], below[second]
        outside = (1 - supports[upper]) * (1 - supports[lower])
        adjacent = (outside @ supports.T == 0).sum(axis=1) == 2
        return upper[adjacent], lower[adjacent]

    def _combined(self, upper: Integers, lower: Integers, values: Integers) -> Integers:
        common = np.gcd(values[upper], values[lower])
        parts = [
            ((-values[lower] // common)[:, None], self.table[upper]),
            ((values[upper] // common)[:, None], self.table[lower]),
        ]
        reach = sum(factor * np.abs(rays, dtype=float) for factor, rays in parts)
        rays = (parts[0][0] * parts[0][1] + parts[1][0] * parts[1][1])[
            np.max(reach, axis=1) < 2.0**62
        ]
        rays //= np.gcd.reduce(rays[:, : self.width], axis=1)[:, None]
        rays = rays[rays[:, : self.width].max(axis=1) <= self.heaviest]
        self.complete &= len(rays) == len(upper)
        return rays


def exact_rays(rows: Integers) -> Integers:
    """Rays that satisfy every row: all, or else enough to reach each place that any does."""
    cone = _Cone(rows, _HEAVIEST)
    cone.impose(np.zeros(len(rows), np.int64), np.zeros(cone.width, bool))
    return cone.rays if cone.complete else _completed(rows, cone.rays)


def covering_rays(rows: Integers, ranks: Integers, needed: Flags, heaviest: int) -> Integers:
    """Few rays that reach every needed place. They satisfy what rows they can, by rising rank."""
    cone = _Cone(rows, heaviest)
    cone.impose(ranks, needed)
    return cone.rays[cover(cone.rays > 0, needed)]


def support(rays: Integers) -> Flags:
    """The places that some ray reaches."""
    return np.count_nonzero(rays, axis=0) > 0


def cover(supports: Flags, needed: Flags) -> list[int]:
    """Which supports to take so that each needed place is in one, with none to spare."""
    chosen = []
    missing = needed.copy()
    gains = (supports & missing).sum(axis=1)
    tie_break = supports.sum(axis=1) / (supports.shape[1] + 1)
    while gains.any():
        chosen.append(int(np.argmax(gains - tie_break)))
        reached = supports[chosen[-1]] & missing
        gains -= supports[:, reached].sum(axis=1)
        missing &= ~reached
    counts = supports[chosen].sum(axis=0)
    for index in chosen[::-1]:
        if (counts[supports[index] & needed] > 1).all():
            counts -= supports[index]
            chosen.remove(index)
    return chosen


def _completed(rows: Integers, rays: Integers) -> Integers:
    """Add rays for the places that `rays` miss. A linear program proposes each for checking."""
    totals = np.r_[np.zeros(len(rows)), 1.0]
    missing = ~support(rays)
    while missing.any():
        equations = np.vstack([rows, missing])
        weights = minimum(np.ones(len(missing)), equations, totals, totals, solver="simplex").point
        if weights is None:
            break
        unit = weights[weights > 1e-9 * weights.max()].min()
        ratios = [Fraction(weight / unit).limit_denominator(1000) for weight in weights]
        scale = lcm(*(ratio.denominator for ratio in ratios))
        ray = np.array([int(ratio * scale) for ratio in ratios], object)
        places = np.flatnonzero(ray)
        if ray.max() <= _HEAVIEST and not (rows[:, places].astype(object) @ ray[places]).any():
            rays = np.vstack([rays, ray.astype(np.int64)])
        if not missing[places].any():
            break
        missing[places] = False
    return rays
