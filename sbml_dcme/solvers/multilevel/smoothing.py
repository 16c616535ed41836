"""Gauss-Seidel sweeps on several threads.

The nodes are cut into *blocks* of consecutive indices. Blocks of one *colour* share no edge, so
threads may sweep them at once. A sweep carries news along a block but hardly from block to block,
so there are only as many blocks as keep the threads busy.
"""

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.graph import Graph, Indices
from sbml_dcme.solvers.multilevel.threads import Threads

_PIECE_BITS = 9  # a block is a run of pieces, of which there are at most 2 to this power
_BUSY_ENOUGH = 0.8
_ONE = np.uint64(1)


class Smoother:
    """Sweeps over the nodes of one graph, whose weights may change."""

    def __init__(self, graph: Graph, threads: Threads, *, threaded: bool = True) -> None:
        self._graph, self._threads = graph, threads
        self._schedule = _schedule(graph, threads.hands(graph.size // 2) if threaded else 1)

    def sweep(
        self, x: Floats, outflow: Floats, feed: Floats, *, backward: bool, limit: float = np.inf
    ) -> None:
        """Give each node in turn the value that balances it, kept from `1 / limit` to `limit`."""
        for shares in reversed(self._schedule) if backward else self._schedule:
            self._threads.each(_sweep, shares, backward, limit, *self._graph, outflow, feed, x)


def _schedule(graph: Graph, hands: int) -> list[list[tuple[np.ndarray]]]:
    """For each colour and thread, the first and end nodes of its blocks."""
    best, best_busy = [[(np.array([[0, graph.size]]),)]], 1 / hands
    if hands == 1:
        return best
    bits = max(0, graph.size.bit_length() - _PIECE_BITS)
    pieces = ((graph.size - 1) >> bits) + 1
    touching = np.zeros((pieces, pieces), np.bool_)
    _mark_touching(graph.starts, graph.sources, bits, touching)
    count = 2 * hands
    while count <= pieces and best_busy < _BUSY_ENOUGH:
        cuts = np.linspace(0, pieces, count + 1).round().astype(np.int64)
        colours = _colours(touching, cuts[:-1])
        busy = count / hands / np.ceil(np.bincount(colours) / hands).sum()
        if busy > best_busy:
            blocks = np.minimum(np.column_stack([cuts[:-1], cuts[1:]]) << bits, graph.size)
            alike = [blocks[colours == colour] for colour in range(colours.max() + 1)]
            best = [[(s,) for s in np.array_split(some, min(hands, len(some)))] for some in alike]
            best_busy = busy
        count *= 2
    return best


def _colours(touching: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    """A greedy colouring of the blocks that begin at the pieces `firsts`."""
    for axis in (0, 1):
        touching = np.logical_or.reduceat(touching, firsts, axis)
    touching |= touching.T
    colours = np.zeros(len(firsts), np.int64)
    for block in range(1, len(firsts)):
        taken = np.bincount(colours[:block][touching[block, :block]], minlength=len(firsts))
        colours[block] = taken.argmin()
    return colours


@kernel
def _mark_touching(starts: Indices, sources: Indices, bits: int, touching: np.ndarray) -> None:
    for node in range(len(starts) - 1):
        for edge in range(starts[node], starts[node + 1]):
            touching[node >> bits, sources[edge] >> bits] = True


@kernel
def _sweep(
    blocks: np.ndarray,
    backward: bool,
    limit: float,
    starts: Indices,
    sources: Indices,
    weights: Floats,
    outflow: Floats,
    feed: Floats,
    x: Floats,
) -> None:
    """Sweep the nodes from `blocks[k, 0]` up to `blocks[k, 1]`, for each `k`."""
    least = 1 / limit
    for block in range(len(blocks)):
        first, end = blocks[block, 0], blocks[block, 1]
        for step in range(end - first):
            node = np.uint32(end - 1 - step if backward else first + step)
            inflow = feed[node]
            edge, last = np.uint64(starts[node]), np.uint64(starts[node + 1])
            # Two sums halve the chain of additions that waits for the node just swept.
            other = 0.0
            while edge + _ONE < last:
                inflow += weights[edge] * x[sources[edge]]
                other += weights[edge + _ONE] * x[sources[edge + _ONE]]
                edge += _ONE + _ONE
            if edge < last:
                inflow += weights[edge] * x[sources[edge]]
            value = (inflow + other) * (1 / outflow[node])
            x[node] = value
            if not least <= value <= limit:
                x[node] = limit if value > limit else least
