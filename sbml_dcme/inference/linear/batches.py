"""The probabilities of some cells of a group, on one box and one mesh: a *batch*.

Cells with columns of their own, such as a size or a capture, each need a variant of the rates.
Where many differ in one column only, on which the rates depend smoothly, the logarithms of their
probabilities are interpolated from a few variants, at Chebyshev's points in the column's logarithm.
The last terms of the series give the error, and a batch in which it matters is cut in two.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.inference.linear.generating import SCALE, Box, GeneratingFunction, Scaling
from sbml_dcme.inference.linear.rates import Rates
from sbml_dcme.inference.linear.steps import Pace
from sbml_dcme.inference.linear.structure import UnsuitedError
from sbml_dcme.network.expression import ZERO

POINTS = 12
_WIDEST = 3.5
"""Over this factor in a size, the series of a negative binomial law is exact to about 1e-10."""

_POINTS = np.cos(np.pi * np.arange(POINTS) / (POINTS - 1))
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, POINTS - 1))
_MOST_VARIANTS = 32

_COARSEST, FINEST = 0.57, 100.0
_ORDER = 15
_USUAL_FLOOR, _MARGIN = 1e-28, 1e16
"""Counts below this chance are skipped, unless some cell is within this factor of it."""

_LEAST = 1e-270
_LEAST_WITH_BACKGROUND = 1e-280 * SCALE
"""Scaled chances that underflow may have spoilt. Those of false counts are not scaled."""

_ROUNDING = 1e-13
_NUDGE = 1e-5


class Solved(NamedTuple):
    """The `logs` of a batch's cells, their error, and the coarser mesh and scaling that gave it."""

    batch: "Batch"
    logs: Floats
    error: float
    edges: Floats
    scaling: Scaling


class Batch:
    """Some distinct `cells` of a group. With a `column`, they are interpolated in that one."""

    def __init__(self, function: GeneratingFunction, cells: Integers, column: str = "") -> None:
        group = function.group
        assert group.weights is not None
        self._function, self.cells, self._column = function, cells, column
        self.weights, self.box = group.weights[cells], Box(group.counts[cells], function.shifts)
        self._places, self._fineness = self.box.places_of(group.counts[cells]), 1.0
        self._scaling = Scaling(_USUAL_FLOOR)
        self._pace: Pace | None = None
        values = {name: own[cells] for name, own in group.values.items()}
        if column:
            logs, own = np.log(values[column]), values[column]
            middle, half = (logs.max() + logs.min()) / 2, np.ptp(logs) / 2
            self._settings = {name: np.full(POINTS, one[0]) for name, one in values.items()}
            self._settings[column] = np.exp(middle + half * _POINTS).clip(own.min(), own.max())
            self._blend = (chebyshev.chebvander((logs - middle) / half, POINTS - 1) @ _TO_SERIES).T
            self._variants = np.arange(POINTS)[:, None]
        else:
            first, kinds = _kinds(values, len(cells))
            self._settings = {name: own[first] for name, own in values.items()}
            self._blend, self._variants = np.ones((1, len(cells))), kinds[None]

    def solve(self, rates: Rates, aim: float, check: bool) -> Iterator[Solved]:
        """The solution of this batch or of its parts, with at most the error `aim` if that can be.

        Without `check`, the fineness that last served is trusted.
        """
        pace = self._pace = self._function.pace(rates, self._settings, self.box, self._pace)
        fineness = self._fineness
        while True:
            coarse, fine = pace.edges(fineness)
            logs = self._logs(rates, fine)
            if not check and np.isfinite(logs).all():
                yield Solved(self, self._blended(logs), 0.0, coarse, self._scaling)
                return
            rough = self._logs(rates, coarse)
            gaps = np.abs((np.where(logs == rough, 0.0, logs - rough) * self._blend).sum(axis=0))
            known = np.where(np.isfinite(logs), logs, 0.0)
            error = float(np.nan_to_num(self.weights @ gaps, nan=math.inf, posinf=math.inf))
            rounding = _ROUNDING * float(self.weights @ (10 + np.abs(known).max(axis=0)))
            target = max(aim / 2, rounding)
            change = (3 * error / target) ** (1 / _ORDER)
            if error <= target:
                break
            if fineness >= FINEST:
                raise UnsuitedError("The steps that the rarest cells need are too many.")
            fineness *= min(max(change, 1.3), 2.0)
        self._fineness = max(_COARSEST, fineness * min(max(change, 0.7), 1.1))
        if self._column:
            between = float(np.abs(_TO_SERIES[-2:] @ known).max(axis=0) @ self.weights)
            if between > target:  # as it is where a cell is impossible at only some of the points
                for part in self._halves():
                    yield from part.solve(
                        rates, aim * part.weights.sum() / self.weights.sum(), check
                    )
                return
            error += between
        yield Solved(self, self._blended(logs), error + rounding, coarse, self._scaling)

    def scores(self, rates: Rates, solved: Solved, names: Sequence[str]) -> Floats:
        """The derivatives of the cells' logs (rows) by those of parameters."""
        around = self._function.neighbours(
            rates, self._settings, solved.edges, self.box, solved.scaling, names, _NUDGE
        )
        with np.errstate(divide="ignore", invalid="ignore"):  # the box may hold impossible counts
            slopes = np.log(around[:, 1] / around[:, 0]) / (2 * _NUDGE)
        return (slopes[:, self._variants, self._places] * self._blend).sum(axis=1).T

    def _logs(self, rates: Rates, edges: Floats) -> Floats:
        """The logs of the cells (columns) in their variants. A negative chance gives NaN."""
        function, cells = self._function, (self._variants, self._places)
        is_plain = all(one is ZERO for one in function.group.backgrounds)
        least = _LEAST if is_plain else _LEAST_WITH_BACKGROUND

        def solved(scaling: Scaling) -> tuple[Floats, bool]:
            chances = function.chances(rates, self._settings, edges, self.box, scaling)
            sizes = np.abs(chances[cells])
            return chances, bool(least < sizes.min() and sizes.max() < math.inf)

        chances, is_in_range = solved(self._scaling)
        if (floor := np.abs(chances[cells]).min() / SCALE / _MARGIN) < self._scaling.floor or (
            self._scaling.tilt > 1 and not is_in_range
        ):
            self._scaling = Scaling(floor / _MARGIN if is_in_range else 0.0)
            return self._logs(rates, edges)
        if not is_in_range and is_plain and (tilted := _tilted(chances, self.box)):
            others, is_in_range = solved(tilted)
            if is_in_range:
                chances, self._scaling = others, tilted
        chances, (_, scale, tilt) = chances[cells], self._scaling
        chances[np.abs(chances) <= least] = 0.0
        totals = self.box.counts[self._places].sum(axis=1)
        with np.errstate(divide="ignore"):
            return np.log(chances) - math.log(scale) - math.log(tilt) * totals

    def _blended(self, logs: Floats) -> Floats:
        return np.where(np.isfinite(logs).all(axis=0), (logs * self._blend).sum(axis=0), -np.inf)

    def _halves(self) -> Iterator["Batch"]:
        column = self._function.group.values[self._column][self.cells]
        is_low = column <= math.sqrt(column.min()) * math.sqrt(column.max())
        for half in (is_low, ~is_low):
            for part in batches(self._function, {self._column}, self.cells[half]):
                part._fineness = self._fineness
                yield part


def batches(function: GeneratingFunction, smooth: set[str], cells: Integers) -> Iterator[Batch]:
    """Batches for some distinct cells. The rates depend smoothly on the columns in `smooth`."""
    group = function.group
    values = {name: column[cells] for name, column in group.values.items()}
    first, kinds = _kinds(values, len(cells))
    if len(first) <= POINTS:
        yield Batch(function, cells)
        return
    levels = {name: len(np.unique(column)) for name, column in values.items() if np.ptp(column)}
    name = min(levels, key=levels.__getitem__)
    column = values[name]
    if len(levels) == 1 and name in smooth and column.min() > 0:
        logs = np.log(column / column.min())
        count = math.ceil(logs.max() / math.log(_WIDEST))
        if count <= 1:
            yield Batch(function, cells, name)
            return
        kinds = np.minimum(logs / logs.max() * count, count - 1).astype(np.int64)
    elif len(levels) == 1 and name in smooth and column.min() <= 0 < column.max():
        kinds = (column > 0).astype(np.int64)
    elif levels[name] * POINTS < len(first):
        kinds = np.unique(column, return_inverse=True)[1]
    else:  # each variant on its own, beside others whose cells need about the same box
        ranks = np.argsort(np.argsort(group.counts[cells[first]].sum(axis=1)))
        parts = ranks[kinds] // _MOST_VARIANTS
        yield from (Batch(function, cells[parts == part]) for part in range(parts.max() + 1))
        return
    for kind in np.unique(kinds):
        yield from batches(function, smooth, cells[kinds == kind])


def _tilted(chances: Floats, box: Box) -> Scaling | None:
    """The scaling that is level where the chances underflow, if they do so at high counts."""
    heights = np.maximum.reduceat(np.abs(chances), box.levels[:-1], axis=1).min(axis=0)
    last = int(np.flatnonzero(heights > _LEAST).max(initial=0))
    if not (0 < last < len(heights) - 1 and heights[last] < heights[last - 1]):
        return None
    tilt = heights[last - 1] / heights[last]
    peak = math.log(heights[last]) - math.log(SCALE) + last * math.log(tilt)
    return Scaling(0.0, math.exp(math.log(SCALE) - max(0.0, peak)), tilt)


def _kinds(values: dict[str, Floats], count: int) -> tuple[Integers, Integers]:
    return distinct_rows(np.array(list(values.values())).reshape(len(values), count).T)
