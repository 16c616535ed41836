"""Turns a chain with exits into one that has a steady state.

One more node, the *restart* node, takes in whatever exits and sends it back along a source b. The
steady state is then proportional to the time spent in each state, starting from b, until the exit.
"""

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.aggregation import FARTHEST_KEY, Keys
from sbml_dcme.solvers.multilevel.graph import Graph, Indices
from sbml_dcme.solvers.multilevel.iteration import Iteration
from sbml_dcme.solvers.multilevel.threads import Threads


def with_restart(
    graph: Graph, kept: Flags, scale: Floats, from_restart: Floats, into_restart: Floats
) -> Graph:
    """The kept nodes and then the restart node. The three vectors have an entry for each kept node.

    The weight of an edge from j into i is multiplied by `scale[i] / scale[j]`. Where `from_restart`
    is positive, its edge is the last into the node.
    """
    room = len(graph.sources) + np.count_nonzero(from_restart) + np.count_nonzero(into_restart)
    starts = np.zeros(len(scale) + 2, np.uint32)
    sources, weights = np.empty(room, np.uint32), np.empty(room)
    places = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))
    _copy_edges(*graph, places, scale, from_restart, into_restart, starts, sources, weights)
    return Graph(starts, sources[: starts[-1]], weights[: starts[-1]])


def iteration_with_restart(graph: Graph, keys: Keys, floor: float, threads: Threads) -> Iteration:
    """The iteration on a graph whose last node is the restart node, which has no floor."""
    iteration = Iteration(graph, np.append(keys, FARTHEST_KEY), threads, floor)
    iteration.level.source_term[-1] = 0
    return iteration


@kernel
def _copy_edges(
    starts: Indices,
    sources: Indices,
    weights: Floats,
    places: NDArray[np.int32],
    scale: Floats,
    from_restart: Floats,
    into_restart: Floats,
    new_starts: Indices,
    new_sources: Indices,
    new_weights: Floats,
) -> None:
    restart, filled = len(scale), 0
    for node in range(len(places)):
        target = places[node]
        if target < 0:
            continue
        for edge in range(starts[node], starts[node + 1]):
            source = places[sources[edge]]
            if source >= 0:
                new_sources[filled] = source
                new_weights[filled] = weights[edge] * scale[target] / scale[source]
                filled += 1
        if from_restart[target] > 0:
            new_sources[filled], new_weights[filled] = restart, from_restart[target]
            filled += 1
        new_starts[target + 1] = filled
    for source in range(restart):
        if into_restart[source] > 0:
            new_sources[filled], new_weights[filled] = source, into_restart[source]
            filled += 1
    new_starts[restart + 1] = filled
