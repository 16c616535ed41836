"""The chain's transitions as an undirected graph, and breadth-first levels in it."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.compiling import kernel, subroutine


class Graph(NamedTuple):
    """State i is joined to `neighbours[starts[i]:starts[i + 1]]`, once for each transition."""

    starts: np.ndarray
    neighbours: np.ndarray


def undirected(rates: csr_array) -> Graph:
    """The graph that joins two states if either leads to the other."""
    marks = np.ones(rates.nnz, dtype=np.bool_)
    pattern = csr_array((marks, rates.indices, rates.indptr), shape=rates.shape)
    both = pattern + pattern.T
    return Graph(both.indptr.astype(np.int64), both.indices.astype(np.int32, copy=False))


@subroutine
def spread(graph: Graph, levels: np.ndarray, queue: np.ndarray, head: int) -> int:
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


@kernel
def lowest_neighbours(graph: Graph, heights: np.ndarray, lowest: np.ndarray) -> None:
    """For each state, the least height among it and its neighbours."""
    starts, neighbours = graph
    for state in range(len(heights)):
        least = heights[state]
        for link in range(starts[state], starts[state + 1]):
            least = min(least, heights[neighbours[link]])
        lowest[state] = least
