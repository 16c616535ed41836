"""The chain's transitions as an undirected graph, and the directions along which it may be cut.

A *direction* gives each state a whole, non-negative *height*. Cutting it at some height takes out
the states at or above that height that have a neighbour below it, whatever the jumps' lengths.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.compiling import lean_kernel
from sbml_dcme.machine import in_threads
from sbml_dcme.pointers import at, pointers

MOST_DIRECTIONS = 24

_MOST_AXES = 16
_WIDE = 8
_DIAGONAL_DISCOUNT = 0.85
_LONG_JUMP = 4
_LEAST_TO_SHARE = 100_000
_DENSE_FACTOR = 10
_HUBS_PER_NEIGHBOUR = 4


class Graph(NamedTuple):
    """State i is joined to `neighbours[starts[i]:starts[i + 1]]`, in rising order."""

    starts: np.ndarray
    neighbours: np.ndarray


def undirected(rates: csr_array) -> Graph:
    """The graph that joins two states if either leads to the other."""
    marks = np.ones(rates.nnz, dtype=np.bool_)
    pattern = csr_array((marks, rates.indices, rates.indptr), shape=rates.shape)
    both = pattern + pattern.T
    return Graph(both.indptr.astype(np.int64), both.indices.astype(np.int32, copy=False))


def dense_nodes(graph: Graph) -> np.ndarray:
    """Whether each state is one of a few with very many neighbours, such as a reset's target."""
    degrees = np.diff(graph.starts)
    is_dense = degrees > _DENSE_FACTOR * max(degrees.mean(), 2)
    ranked = -np.sort(-degrees[is_dense])
    few = ranked[_HUBS_PER_NEIGHBOUR * ranked >= np.searchsorted(-ranked, -ranked, side="right")]
    return is_dense & (degrees >= few.min(initial=len(degrees)))


class Directions(NamedTuple):
    """The directions. The last has no discount, and is left for the dissection to fill in."""

    heights: np.ndarray  # per direction and state: its height, and its lowest neighbour's
    discounts: np.ndarray  # per direction: a factor on the cost of its cuts


def lattice_directions(graph: Graph, coordinates: np.ndarray, is_dense: np.ndarray) -> Directions:
    """The widest axes, and the diagonals among the three widest.

    Where steps go along the axes, a diagonal cut encloses more states for its size, so it wins
    ties. An axis with long jumps is also taken backwards: their ends may be few on one side only.
    """
    size = len(coordinates)
    spans = np.array([np.ptp(column) for column in coordinates.T], dtype=np.int64)
    widest = [axis for axis in np.argsort(-spans, kind="stable")[:_MOST_AXES] if spans[axis] > 0]
    wide = [axis for axis in widest if spans[axis] >= _WIDE]
    axes = [_heights(coordinates[:, axis]) for axis in wide or widest]
    diagonals = _diagonals(axes[: min(3, len(wide))])
    each = in_threads if size >= _LEAST_TO_SHARE else map
    rows = list(each(lambda heights: _with_lowest(graph, heights, is_dense), axes + diagonals))
    rows += [
        _with_lowest(graph, _heights(-axis), is_dense)
        for axis, row in zip(axes, rows, strict=False)
        if (row[0] - row[1]).max() >= _LONG_JUMP
    ]
    del rows[MOST_DIRECTIONS - 1 :]
    heights = np.zeros((len(rows) + 1, size, 2), dtype=np.int32)
    for index, row in enumerate(rows):
        heights[index, :, 0], heights[index, :, 1] = row
    discounts = np.ones(len(heights))
    discounts[:-1][len(axes) : len(axes) + len(diagonals)] = _DIAGONAL_DISCOUNT
    return Directions(heights, discounts)


def _heights(values: np.ndarray) -> np.ndarray:
    """Heights in the order of the values, below the number of states."""
    if np.ptp(values) >= len(values):
        values = np.unique(values, return_inverse=True)[1]
    return (values - values.min()).astype(np.int32, copy=False)


def _diagonals(axes: list[np.ndarray]) -> list[np.ndarray]:
    return [
        _heights(first + sum(sign * axis for sign, axis in zip(signs, others, strict=True)))
        for count in (2, 3)
        for first, *others in combinations(axes, count)
        for signs in product((1, -1), repeat=count - 1)
    ]


def _with_lowest(
    graph: Graph, heights: np.ndarray, is_dense: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The heights and the lowest neighbours'. Dense nodes, being set aside, lower nothing."""
    heights = np.where(is_dense, heights.max(), heights)
    lowest = np.empty_like(heights)
    _lowest_neighbours(graph, heights, lowest)
    lowest[is_dense] = heights[is_dense]
    return heights, lowest


@lean_kernel
def _lowest_neighbours(graph: Graph, heights: np.ndarray, lowest: np.ndarray) -> None:
    """For each state, the least height among it and its neighbours."""
    starts, neighbours = pointers(graph)
    height = at(heights, 0)
    for state in range(len(heights)):
        least = height[state]
        for link in range(starts[state], starts[state + 1]):
            other = height[neighbours[link]]
            least = other if other < least else least
        lowest[state] = least
