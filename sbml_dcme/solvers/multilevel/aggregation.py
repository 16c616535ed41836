"""Which nodes to merge into groups.

A node's *throughput* is the flow that leaves it, and a group's is the sum over its members. The
*strength* of the connection of two groups is the flow from one to the other as a share of the
first's throughput, plus the same as a share of the second's. Sweeps even out the error across a
strong connection, so one correction serves both. Fast reactions make strong connections. The two
sides of a barrier have a weak one, as the flow across it is small beside the throughput of either,
and so they are never merged.

Among strong connections the nearest on the lattice wins, which keeps groups compact and the coarse
graph sparse. The distance is the exclusive or of two *keys*: coordinates with their bits
interleaved.
"""

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.contraction import contract
from sbml_dcme.solvers.multilevel.graph import Graph, Grouping, Indices, grouping_of
from sbml_dcme.solvers.multilevel.threads import Threads

Keys = Integers

FARTHEST_KEY = 1 << 62
_WEAKEST_CONNECTION = 0.05
_SHARE_OF_BEST = 0.1
_MOST_ROUNDS = 4
_FLAT_DEGREE = 4.5  # up to here, as in two dimensions, smaller groups converge sooner
_FLAT_SHRINKAGE, _SHRINKAGE = 3.3, 6.0
_FREE = 2**32 - 1


def lattice_keys(coordinates: np.ndarray) -> Keys:
    """The key of each state, from as many of its coordinates' low bits as fit."""
    lows = [column.min() for column in coordinates.T]
    widths = [
        min(int(column.max() - low).bit_length(), 16)
        for column, low in zip(coordinates.T, lows, strict=True)
    ]
    bits = sorted((bit, -axis) for axis, width in enumerate(widths) for bit in range(width))[:62]
    keys = np.zeros(len(coordinates), np.int64)
    for axis, width in enumerate(widths):
        values = np.arange(1 << width)
        spread = np.zeros_like(values)
        for place, (bit, owner) in enumerate(bits):
            if owner == -axis:
                spread |= (values >> bit & 1) << place
        keys |= spread.take(coordinates[:, axis] - lows[axis], mode="wrap")
    return keys


def aggregate(
    graph: Graph, x: Floats, throughput: Floats, keys: Keys, threads: Threads
) -> Grouping:
    """Pair the nodes, then the pairs, and so on, until few enough groups are left."""
    size = graph.size
    flat = len(graph.sources) <= _FLAT_DEGREE * size
    wanted = size / (_FLAT_SHRINKAGE if flat else _SHRINKAGE)
    group = np.arange(size, dtype=np.uint32)
    for done in range(1, _MOST_ROUNDS + 1):
        pairs = np.full(graph.size, _FREE, np.uint32)
        totals, joined = np.empty(graph.size), np.zeros(graph.size, np.bool_)
        strengths = np.empty(np.diff(graph.starts).max())
        # A single node's strongest connection always serves, however many share its flow.
        weakest = _WEAKEST_CONNECTION if done > 1 else 0.0
        count = _pair(*graph, x, throughput, keys, weakest, pairs, totals, joined, strengths)
        group = pairs.take(group)
        if count <= wanted or done == _MOST_ROUNDS:
            break
        pairing = grouping_of(pairs, count)
        graph = contract(graph, x, pairing, threads, lasting=False).coarse
        x, throughput, keys = np.ones(count), totals[:count], pairing.first(keys)
    return grouping_of(group, count)


@kernel
def _pair(
    starts: Indices,
    sources: Indices,
    weights: Floats,
    x: Floats,
    throughput: Floats,
    keys: Keys,
    weakest: float,
    group: Indices,
    totals: Floats,
    joined: Flags,
    strengths: Floats,
) -> int:
    """Give each node a free partner, else let it join a pair, else leave it alone.

    Nobody joins by way of a node that itself joined, so no group can creep over a barrier. Nodes
    that nothing enters are exact after one sweep, and all share a group. Returns the group count.
    """
    count, unentered = 0, -1
    for node in range(len(group)):
        if group[node] != _FREE:
            continue
        first, degree = starts[node], np.int64(starts[node + 1]) - starts[node]
        enough = weakest
        for place in range(degree):
            other = sources[first + place]
            flow = weights[first + place] * x[other]
            total = throughput[other] if group[other] == _FREE else totals[group[other]]
            strengths[place] = flow / throughput[node] + flow / total
            enough = max(enough, _SHARE_OF_BEST * strengths[place])
        partner, nearest = node, np.inf
        for place in range(degree):
            other = sources[first + place]
            distance = (keys[node] ^ keys[other]) + 1.0
            if group[other] != _FREE:
                distance *= 2.0 * FARTHEST_KEY
            if strengths[place] >= enough and distance < nearest and not joined[other]:
                partner, nearest = other, distance
        if degree == 0:
            partner = unentered = node if unentered < 0 else unentered
        if group[partner] == _FREE:
            group[partner] = count
            totals[count] = throughput[partner] if partner != node else 0.0
            count += 1
        else:
            joined[node] = True
        group[node] = group[partner]
        totals[group[node]] += throughput[node]
    return count
