"""The chain's transitions as an undirected graph, and breadth-first levels in it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.compiling import lean_kernel, subroutine
from sbml_dcme.pointers import Pointer, at, pointers

_HUB_FACTOR = 10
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


def find_hubs(graph: Graph) -> np.ndarray:
    """Whether each state is one of a few with very many neighbours, such as a reset's target."""
    degrees = np.diff(graph.starts)
    hubs = degrees > _HUB_FACTOR * max(degrees.mean(), 2)
    ranked = -np.sort(-degrees[hubs])
    few = ranked[_HUBS_PER_NEIGHBOUR * ranked >= np.searchsorted(-ranked, -ranked, side="right")]
    return hubs & (degrees >= few.min(initial=len(degrees)))


@subroutine
def spread(graph: Graph, levels: Pointer, queue: Pointer, head: int) -> int:
    """Search from `queue[head]` through the states of level -1, giving each its distance.

    The states are appended to the queue in the order found. Returns the queue's new end.
    """
    starts, neighbours = graph
    end = head + 1
    while head < end:
        state = queue[head]
        head += 1
        for link in range(starts[state], starts[state + 1]):
            other = neighbours[link]
            if levels[other] == -1:
                levels[other] = levels[state] + 1
                queue[end] = other
                end += 1
    return end


@lean_kernel
def lowest_neighbours(graph: Graph, heights: np.ndarray, lowest: np.ndarray) -> None:
    """For each state, the least height among it and its neighbours."""
    starts, neighbours = pointers(graph)
    height = at(heights, 0)
    for state in range(len(heights)):
        least = height[state]
        for link in range(starts[state], starts[state + 1]):
            other = height[neighbours[link]]
            least = other if other < least else least
        lowest[state] = least
