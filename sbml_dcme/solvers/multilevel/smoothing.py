"""Gauss-Seidel sweeps on several threads.

The nodes are cut into *blocks* of consecutive indices. Blocks of one *colour* share no edge, so
threads may sweep them at once. A sweep carries news along a block but hardly from block to block,
so there are only as many blocks as keep the threads busy. A thread goes through the two halves of a
block side by side, since each node must wait for the arithmetic of the one before it.
"""

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import inlined, kernel, lean_kernel
from sbml_dcme.solvers.multilevel.graph import Graph, Indices
from sbml_dcme.solvers.multilevel.threads import Threads

_PIECE_BITS = 9  # a block is a run of pieces, of which there are at most 2 to this power
_BUSY_ENOUGH = 0.8
_FEW = 5000
_ONE = np.uint64(1)

_Chain = tuple[Indices, Indices, Floats, Floats, Floats]


class Smoother:
    """Sweeps over the nodes of one graph, whose weights may change."""

    def __init__(self, graph: Graph, threads: Threads, *, in_order: bool = False) -> None:
        self._graph, self._threads = graph, threads
        self._schedule = _schedule(graph, 1 if in_order else threads.hands(graph.size // 2))
        self._in_halves = not in_order and graph.size > _FEW

    def sweep(
        self,
        x: Floats,
        outflow: Floats,
        source_term: Floats,
        *,
        backward: bool,
        limit: float = np.inf,
    ) -> None:
        """Give each node in turn the value that balances it, kept from `1 / limit` to `limit`."""
        chain = (*self._graph, outflow, source_term)
        for shares in reversed(self._schedule) if backward else self._schedule:
            self._threads.each(_sweep, shares, backward, self._in_halves, limit, chain, x)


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


@lean_kernel
def _sweep(
    blocks: np.ndarray, backward: bool, in_halves: bool, limit: float, chain: _Chain, x: Floats
) -> None:
    """Sweep the nodes from `blocks[k, 0]` up to `blocks[k, 1]`, for each `k`."""
    for block in range(len(blocks)):
        first, end = blocks[block, 0], blocks[block, 1]
        node, step = (end - 1, -1) if backward else (first, 1)
        pairs = (end - first) // 2 * in_halves
        for _ in range(pairs):
            _balance(np.uint64(node), limit, chain, x)
            _balance(np.uint64(node + step * pairs), limit, chain, x)
            node += step
        for place in range(pairs, end - first - pairs):
            _balance(np.uint64(node + step * place), limit, chain, x)


@inlined
def _balance(node: np.uint64, limit: float, chain: _Chain, x: Floats) -> None:
    starts, sources, weights, outflow, source_term = chain
    inflow = source_term[node]
    edge, last = np.uint64(starts[node]), np.uint64(starts[node + _ONE])
    while edge + _ONE < last:
        after = edge + _ONE
        inflow += weights[edge] * x[sources[edge]] + weights[after] * x[sources[after]]
        edge = after + _ONE
    if edge < last:
        inflow += weights[edge] * x[sources[edge]]
    x[node] = value = inflow * (1 / outflow[node])
    if not 1 / limit <= value <= limit:
        x[node] = limit if value > limit else 1 / limit
