"""Symbolic analysis: the tree of dense fronts that an elimination order gives.

A state's *position* is its place in the order. A *front* eliminates a run of positions, its
*pivots*. Its *border* is the later positions that the pivots are joined to by then. Its rows are
the pivots and then the border; its columns are the same and one more, for the exit. What it passes
to its parent is its *update*: the rates among the border, and to the exit, by way of the pivots.
Fronts are numbered children first, so a subtree is a run of numbers.
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.compiling import lean_kernel
from sbml_dcme.pointers import pointers
from sbml_dcme.solvers.direct.dissection import Dissection
from sbml_dcme.solvers.direct.graph import Graph

_MOST_PIVOTS = 256
_POSITIONS_PER_CALL = 1 << 17


class Fronts(NamedTuple):
    """The tree. `first`, `border_starts` and `offsets` end with one entry past the last front."""

    order: np.ndarray  # the state at each position
    positions: np.ndarray  # the position of each state
    first: np.ndarray  # each front's first pivot
    oldest: np.ndarray  # the first front of each front's subtree
    border_starts: np.ndarray
    borders: np.ndarray  # positions, rising within each front
    offsets: np.ndarray  # where each front's factors are stored


class Outline:
    """The tree and the sizes of its fronts, which are known before the borders are listed."""

    def __init__(self, graph: Graph, dissection: Dissection) -> None:
        self._graph, self._order = graph, dissection.order
        size = len(self._order)
        self._positions = np.empty(size, dtype=np.int32)
        self._positions[self._order] = np.arange(size, dtype=np.int32)
        self._first, self.oldest = _runs_of_pivots(dissection.opening)
        self.pivots = np.diff(self._first)
        count = len(self.pivots)
        self.parents = _parents(self.oldest)
        self._owners = np.repeat(np.arange(count, dtype=np.int32), self.pivots)[self._positions]
        self.border_sizes = np.zeros(count, dtype=np.int64)
        self._trace(self.border_sizes, np.empty(0, dtype=np.int32))

    @property
    def entries(self) -> np.ndarray:
        """The numbers that each front stores: its pivot rows and pivot columns."""
        return self.pivots * (self.pivots + 2 * self.border_sizes + 1)

    @property
    def flops(self) -> np.ndarray:
        """The multiplications and additions that each front takes."""
        pivots, border = self.pivots.astype(float), self.border_sizes + 1.0
        return 2 * pivots * (pivots * pivots / 3 + pivots * border + border * border)

    def fronts(self) -> Fronts:
        """The tree with its borders listed."""
        starts = np.concatenate(([0], np.cumsum(self.border_sizes)))
        borders = np.empty(starts[-1], dtype=np.int32)
        self._trace(starts[:-1].copy(), borders)
        offsets = np.concatenate(([0], np.cumsum(self.entries)))
        order, positions = self._order, self._positions
        return Fronts(order, positions, self._first, self.oldest, starts, borders, offsets)

    def _trace(self, ends: np.ndarray, borders: np.ndarray) -> None:
        seen = np.full(len(ends), -1, dtype=np.int32)
        for start in range(0, len(self._order), _POSITIONS_PER_CALL):
            states = self._order[start : start + _POSITIONS_PER_CALL]
            tree = (self._owners, self.parents, seen, ends)
            _trace(self._graph, states, start, tree, borders)


def _runs_of_pivots(opening: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each front's first pivot and oldest descendant. A long separator is a chain of fronts."""
    starts = np.flatnonzero(opening >= 0)
    lengths = np.diff(starts, append=len(opening))
    pieces = -(-lengths // _MOST_PIVOTS)
    earlier = np.cumsum(pieces) - pieces
    run = np.repeat(np.arange(len(starts)), pieces)
    first = starts[run] + (np.arange(len(run)) - earlier[run]) * lengths[run] // pieces[run]
    return np.append(first, len(opening)), np.searchsorted(first, opening[starts[run]])


def _parents(oldest: np.ndarray) -> np.ndarray:
    """Each front's parent, or -1: the next front that has one ancestor fewer."""
    count = len(oldest)
    depths = np.cumsum(np.bincount(oldest, minlength=count) - 1)
    keys = depths * count + np.arange(count)
    ranked = np.sort(keys)
    return np.where(depths > 0, ranked[np.searchsorted(ranked, keys - count)] % count, -1)


@lean_kernel
def _trace(
    graph: Graph, states: np.ndarray, start: int, tree: tuple[np.ndarray, ...], borders: np.ndarray
) -> None:
    """Append the positions from `start` on to the borders they are in; with no `borders`, count.

    A state borders every front on the way up from an earlier neighbour's front to its own.
    """
    starts, neighbours = pointers(graph)
    owners, parents, seen, ends = pointers(tree)
    for index in range(len(states)):
        state, position = states[index], start + index
        own = owners[state]
        for link in range(starts[state], starts[state + 1]):
            front = owners[neighbours[link]]
            while front < own and seen[front] != position:
                seen[front] = position
                if len(borders) > 0:
                    borders[ends[front]] = position
                ends[front] += 1
                front = parents[front]
