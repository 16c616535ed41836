"""Turns a chain with exits into one that has a steady state.

One more node, the *hub*, takes in whatever exits and sends it back along a source b. The steady
state is then proportional to the time spent in each state, starting from b, until the exit.
"""

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.aggregation import FARTHEST_KEY, Keys
from sbml_dcme.solvers.multilevel.graph import Graph, Indices
from sbml_dcme.solvers.multilevel.iteration import Iteration
from sbml_dcme.solvers.multilevel.threads import Threads


def with_hub(graph: Graph, kept: Flags, scale: Floats, from_hub: Floats, into_hub: Floats) -> Graph:
    """The kept nodes and then the hub. The three vectors have an entry for each kept node.

    The weight of an edge from j into i is multiplied by `scale[i] / scale[j]`. Where `from_hub` is
    positive, the hub's edge is the last into the node.
    """
    room = len(graph.sources) + np.count_nonzero(from_hub) + np.count_nonzero(into_hub)
    starts = np.zeros(len(scale) + 2, np.uint32)
    sources, weights = np.empty(room, np.uint32), np.empty(room)
    places = np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, np.int32(-1))
    _copy_edges(*graph, places, scale, from_hub, into_hub, starts, sources, weights)
    return Graph(starts, sources[: starts[-1]], weights[: starts[-1]])


def iteration_with_hub(graph: Graph, keys: Keys, floor: float, threads: Threads) -> Iteration:
    """The iteration on a graph whose last node is the hub, which has no floor."""
    iteration = Iteration(graph, np.append(keys, FARTHEST_KEY), threads, floor)
    iteration.level.feed[-1] = 0
    return iteration


@kernel
def _copy_edges(
    starts: Indices,
    sources: Indices,
    weights: Floats,
    places: NDArray[np.int32],
    scale: Floats,
    from_hub: Floats,
    into_hub: Floats,
    new_starts: Indices,
    new_sources: Indices,
    new_weights: Floats,
) -> None:
    hub, filled = len(scale), 0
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
        if from_hub[target] > 0:
            new_sources[filled], new_weights[filled] = hub, from_hub[target]
            filled += 1
        new_starts[target + 1] = filled
    for source in range(hub):
        if into_hub[source] > 0:
            new_sources[filled], new_weights[filled] = source, into_hub[source]
            filled += 1
    new_starts[hub + 1] = filled
