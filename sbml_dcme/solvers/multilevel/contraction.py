"""The chain of the flows between groups of nodes.

A *bundle* is the edges from one group into another; it becomes one edge of the coarse graph. Edges
inside a group are never summed, so a flow across a barrier is not lost among far larger ones.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.graph import Graph, Grouping, Indices
from sbml_dcme.solvers.multilevel.threads import Threads


class Contraction(NamedTuple):
    """Edge `e` of `coarse` bundles the fine edges `edges[starts[e]:starts[e + 1]]`."""

    coarse: Graph
    starts: Indices
    edges: Indices

    def refresh(self, fine: Graph, x: Floats, threads: Threads) -> None:
        """Set the coarse weights to the flows under `x`."""
        common = (self.starts, self.edges, fine.sources, fine.weights, x, self.coarse.weights)
        threads.over(_sum_bundles, len(self.coarse.weights), *common, rows=len(x))


def contract(
    fine: Graph, x: Floats, grouping: Grouping, threads: Threads, *, lasting: bool
) -> Contraction:
    """The flows between groups. Only a `lasting` contraction lists its bundles, to be refreshed."""
    degrees = np.zeros(grouping.size + 1, np.uint32)
    # There is room for every fine edge, but room that is never written takes no memory.
    sources, sizes, edges = (np.empty_like(fine.sources) for _ in range(3))
    weights = np.empty_like(fine.weights)

    def contract_share(first: int, end: int) -> tuple[slice, slice]:
        places = np.zeros(grouping.size, np.uint32)
        arguments = (*fine, x, *grouping, places, degrees, sources, weights, sizes, edges)
        base, filled, listed = _contract(first, end, lasting, *arguments)
        return slice(base, filled), slice(base, listed)

    used, bundled = zip(*threads.over(contract_share, grouping.size, rows=fine.size), strict=True)
    coarse = Graph(degrees.cumsum(dtype=np.uint32), _packed(sources, used), _packed(weights, used))
    sizes = np.concatenate([degrees[:1], *(sizes[part] for part in used if lasting)])
    return Contraction(coarse, sizes.cumsum(dtype=np.uint32), _packed(edges, bundled))


def _packed(array: np.ndarray, parts: Sequence[slice]) -> np.ndarray:
    """The array, cut down in place to these parts, of which the first is at its start."""
    filled = parts[0].stop
    for part in parts[1:]:
        array[filled : filled + part.stop - part.start] = array[part]
        filled += part.stop - part.start
    array.resize(filled, refcheck=False)
    return array


@kernel
def _contract(
    first: int,
    end: int,
    lasting: bool,
    starts: Indices,
    sources: Indices,
    weights: Floats,
    x: Floats,
    group: Indices,
    member_starts: Indices,
    members: Indices,
    places: Indices,
    degrees: Indices,
    new_sources: Indices,
    new_weights: Floats,
    sizes: Indices,
    edges: Indices,
) -> tuple[int, int, int]:
    """Contract the edges into groups `first` to `end`, writing where no other share can.

    `places[g]` is 1 + the index of the latest new edge from group `g`. Returns where the output
    begins, where the new edges end, and where the bundled edges end.
    """
    base = 0
    for member in range(member_starts[first]):
        base += np.int64(starts[members[member] + 1]) - starts[members[member]]
    filled = listed = base
    for target in range(first, end):
        row = filled
        for member in range(member_starts[target], member_starts[target + 1]):
            for edge in range(starts[members[member]], starts[members[member] + 1]):
                source = group[sources[edge]]
                if source == target:
                    continue
                if places[source] <= row:
                    new_sources[filled], new_weights[filled] = source, 0.0
                    if lasting:
                        sizes[filled] = 0
                    filled += 1
                    places[source] = filled
                new_weights[places[source] - 1] += weights[edge] * x[sources[edge]]
                if lasting:
                    sizes[places[source] - 1] += 1
        degrees[target + 1] = filled - row
        if not lasting:
            continue
        # While the bundles are listed, `places` holds where each one's next edge goes.
        for bundle in range(row, filled):
            places[new_sources[bundle]] = listed
            listed += sizes[bundle]
        for member in range(member_starts[target], member_starts[target + 1]):
            for edge in range(starts[members[member]], starts[members[member] + 1]):
                source = group[sources[edge]]
                if source != target:
                    edges[places[source]] = edge
                    places[source] += 1
        for bundle in range(row, filled):
            places[new_sources[bundle]] = 0
    return base, filled, listed


@kernel
def _sum_bundles(
    first: int,
    end: int,
    starts: Indices,
    edges: Indices,
    sources: Indices,
    weights: Floats,
    x: Floats,
    flows: Floats,
) -> None:
    for bundle in range(first, end):
        flow = 0.0
        place, last = np.uint64(starts[bundle]), np.uint64(starts[bundle + 1])
        while place < last:
            flow += weights[edges[place]] * x[sources[edges[place]]]
            place += np.uint64(1)
        flows[bundle] = flow
