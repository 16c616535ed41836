"""The values that one axis of a lattice takes.

They are its *nodes*, numbered from 0 by their *index*. A node's *hat* is the weight that is 1 at
the node and falls in a straight line to 0 at its neighbours. Probability is put on nodes, and
spread back over whole numbers, in proportion to the hats.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.network.expression import Expr, apply, number


@dataclass(frozen=True)
class Scale:
    """From each of the `starts`, which begin with 0, nodes follow at the `spacings`."""

    starts: tuple[int, ...]
    spacings: tuple[int, ...]

    @classmethod
    def even(cls, step: int) -> "Scale":
        """The multiples of a step."""
        return cls((0,), (step,))

    @classmethod
    def graded(cls, step: int, widest: int, usual: float, ceiling: float) -> "Scale":
        """Nodes a `step` apart at the `usual` values, and closer towards 0 and the `ceiling`.

        The spacing falls as the root of the distance from either end, as counting noise does, and
        at last as the distance itself. `step` is a power of two up to `widest`, and doubling it
        leaves a part of the nodes.
        """
        rising, falling = [(0, 1)], []
        for spacing in (2**power for power in range(1, step.bit_length())):
            share = spacing / step
            distance = max(min(usual, ceiling / 2) / 2 * share**2, 2 * widest * share)
            low = math.ceil(distance / spacing) * spacing
            if low + spacing > ceiling - distance:
                break
            rising.append((low, spacing))
            if ceiling < math.inf:
                falling.append((int(ceiling - distance) // spacing * spacing, spacing // 2))
        starts, spacings = zip(*dict(rising + falling[::-1]).items(), strict=True)
        return cls(starts, spacings)

    @property
    def is_even(self) -> bool:
        """Whether all nodes are equally far apart."""
        return len(self.starts) == 1

    @cached_property
    def _firsts(self) -> Integers:
        return np.cumsum([0, *(np.diff(self.starts) // self.spacings[:-1])]).astype(np.int64)

    def values(self, indices: Any) -> Integers:
        """The values of nodes. Index -1 has the value -1, which ends the first hat at 0."""
        run = np.maximum(np.searchsorted(self._firsts, indices, "right") - 1, 0)
        beyond = (indices - self._firsts[run]) * np.take(self.spacings, run)
        return np.asarray(np.maximum(np.take(self.starts, run) + beyond, -1), np.int64)

    def indices(self, values: Any) -> Floats:
        """Where values lie among the nodes. Between two, the index has a fraction."""
        run = np.maximum(np.searchsorted(self.starts, values, "right") - 1, 0)
        beyond = (values - np.take(self.starts, run)) / np.take(self.spacings, run)
        return np.asarray(self._firsts[run] + beyond)

    def widths(self, indices: Any) -> Floats:
        """The sum of each node's hat over the whole numbers."""
        return (self.values(indices + 1) - self.values(indices - 1)) / 2

    def moments(self, indices: Integers) -> tuple[Floats, Floats]:
        """The mean and the variance of each node's hat."""
        below, at, above = (self.values(indices + shift).astype(float) for shift in (-1, 0, 1))
        left, right = at - below, above - at
        return at + (right - left) / 3, (left**2 + left * right + right**2 - 3) / 18

    def quantiles(self, indices: Integers, chances: Floats) -> Integers:
        """The value up to which each node's hat has a given share of its weight."""
        below, at, above = (self.values(indices + shift) for shift in (-1, 0, 1))
        is_left = chances * (above - below) <= at - below + 1
        side = np.where(is_left, at - below, above - at)
        area = np.where(is_left, chances, 1 - chances) * (above - below) * side
        inwards = np.ceil((np.sqrt(1 + 4 * area) - 1) / 2).clip(1, side).astype(np.int64)
        return np.where(is_left, below + inwards, above - inwards)

    def value_formula(self, index: Expr) -> Expr:
        """`values` as an expression."""
        return _broken_line(index, self._firsts.tolist(), list(self.spacings))

    def index_formula(self, value: Expr) -> Expr:
        """`indices` as an expression."""
        return _broken_line(value, list(self.starts), [1 / one for one in self.spacings])

    def distance(self, index: Expr, nodes: int) -> Expr:
        """How far it is from an index to the node so many further up, or down if negative."""
        if self.is_even:
            return number(abs(nodes) * self.spacings[0])
        return apply("abs", self.value_formula(index + nodes) - self.value_formula(index))

    def spreading(self, indices: Integers, finer: "Scale") -> sparse.csr_array:
        """Each node's share (rows) in the nodes of a finer scale (columns), which include it."""
        around = [self.values(indices + shift) for shift in (-1, 0, 1)]
        first, last = (finer.indices(end) for end in (around[0], around[2]))
        rows, columns = _ranges(np.floor(first).astype(np.int64) + 1, last.astype(np.int64))
        (below, at, above), values = (x[rows] for x in around), finer.values(columns)
        hats = np.minimum((values - below) / (at - below), (above - values) / (above - at))
        shares = hats * finer.widths(columns)
        return sparse.csr_array((shares / np.bincount(rows, shares)[rows], (rows, columns)))

    def binning(self, indices: Integers, width: int) -> sparse.csr_array:
        """Each node's share (rows) in bins of an odd `width` (columns) around its multiples."""
        around, half = [self.values(indices + shift) for shift in (-1, 0, 1)], width // 2
        first, last = (around[0] + 1 + half) // width, (around[2] - 1 + half) // width
        rows, columns = _ranges(first, last + 1)
        below, at, above = (x[rows].astype(float) for x in around)

        def up_to(value: Integers) -> Floats:
            left, right = (value - below).clip(0, at - below), (value - at).clip(0, above - at)
            rise, fall = left * (left + 1) / (at - below), right * (right + 1) / (above - at)
            return np.asarray((rise + 2 * right - fall) / (above - below))

        shares = up_to(columns * width + half) - up_to(columns * width - half - 1)
        return sparse.csr_array((shares, (rows, columns)))


def _ranges(firsts: Integers, ends: Integers) -> tuple[Integers, Integers]:
    """All the numbers of some ranges, after the range that each belongs to."""
    rows = np.repeat(np.arange(len(firsts)), ends - firsts)
    return rows, np.arange(len(rows)) - (np.cumsum(ends - firsts) - ends)[rows]


def _broken_line(argument: Expr, corners: list[int], slopes: list[Any]) -> Expr:
    line = slopes[0] * argument
    for corner, (before, after) in zip(corners[1:], pairwise(slopes), strict=True):
        line = line + (after - before) * apply("max", argument - corner, 0.0)
    return line  # type: ignore[no-any-return]
