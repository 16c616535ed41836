"""Chains stored by target, and partitions of their nodes.

A `Graph` lists for each node the edges that enter it. With a vector `x`, edge `e` from node `j`
carries the *flow* `weights[e] * x[j]`. Indices are unsigned, which spares Numba a sign test.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array, csr_array

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel

Indices = NDArray[np.uint32]

_MANY_EDGES = 20_000_000


class Graph(NamedTuple):
    """Edges `starts[i]` up to `starts[i + 1]` enter node `i`, from `sources`."""

    starts: Indices
    sources: Indices
    weights: Floats

    @property
    def size(self) -> int:
        """The number of nodes."""
        return len(self.starts) - 1

    def outflow(self) -> Floats:
        """The total weight that leaves each node."""
        return _totals(self.sources, self.weights, self.size)


def graph_of(matrix: csr_array | csc_array) -> Graph:
    """The graph whose edges into node `i` are the stored row (or column) `i`, without a copy."""
    starts, sources = (
        indices.astype(np.int32, copy=False).view(np.uint32)
        for indices in (matrix.indptr, matrix.indices)
    )
    return Graph(starts, sources, matrix.data.astype(float, copy=False))


@contextmanager
def by_target(rates: csr_array) -> Iterator[csc_array]:
    """The rates, stored by column. A large matrix gives up its own arrays until the block ends."""
    columns = rates.tocsc()
    if rates.nnz < _MANY_EDGES or not rates.has_sorted_indices:
        yield columns
        return
    del rates.data, rates.indices
    try:
        yield columns
    finally:
        rows = columns.tocsr()
        rates.data, rates.indices = rows.data, rows.indices


class Grouping(NamedTuple):
    """A partition: `group` of each node, and `members[starts[g]:starts[g + 1]]` of each group."""

    group: Indices
    starts: Indices
    members: Indices

    @property
    def size(self) -> int:
        """The number of groups."""
        return len(self.starts) - 1

    def first(self, values: np.ndarray) -> np.ndarray:
        """The value of each group's first member."""
        return values.take(self.members.take(self.starts[:-1]))

    def total(self, values: Floats) -> Floats:
        """The sum of `values` over each group."""
        return _totals(self.group, values, self.size)


def grouping_of(group: Indices, count: int) -> Grouping:
    """The partition in which node `i` belongs to `group[i]`."""
    grouping = Grouping(group, np.zeros(count + 1, np.uint32), np.empty_like(group))
    _list_members(*grouping)
    return grouping


def _totals(places: Indices, values: Floats, count: int) -> Floats:
    totals = np.zeros(count)
    _add_up(places, values, totals)
    return totals


@kernel
def _add_up(places: Indices, values: Floats, totals: Floats) -> None:
    for item in range(len(places)):
        totals[places[item]] += values[item]


@kernel
def _list_members(group: Indices, starts: Indices, members: Indices) -> None:
    """A counting sort, which leaves the members of each group in ascending order."""
    for node in range(len(group)):
        starts[group[node]] += 1
    for index in range(1, len(starts)):
        starts[index] += starts[index - 1]
    for node in range(len(group) - 1, -1, -1):
        starts[group[node]] -= 1
        members[starts[group[node]]] = node
