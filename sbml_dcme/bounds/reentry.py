"""The drift at states that lie within the sizes but are not in the state space.

The space holds only what is reachable without passing a size. The untruncated network may pass one
and come back at an *unlisted* state, where neither the solver nor the drift proof has looked.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.bounds.drift.domain import Domain, NoProofError
from sbml_dcme.bounds.drift.search import Certificate
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.statespace.space import StateSpace

Indices = NDArray[np.intp]

BLOCK = 1 << 16
_DRIFTS_AT_ONCE = 1 << 13
_MOST_CELLS_PER_STATE = 50
_CELLS_ALWAYS_AFFORDED = 4_000_000


def margin_with_unlisted(
    space: StateSpace, certificate: Certificate, configurations: NDArray[Any]
) -> float:
    """The least of -QV beyond the sizes and at the unlisted states that can be entered from there.

    `configurations` has an entry for each state of the space.
    """
    function, margin = certificate
    grid = _Grid(function.domain, space)
    unlisted = grid.unlisted(configurations)
    if not len(unlisted):
        return margin
    blocks = np.array_split(unlisted, len(unlisted) // _DRIFTS_AT_ONCE + 1)
    falls = -np.concatenate([function.drift(*grid.unpack(block)) for block in blocks])
    if (falls >= margin).all():
        return margin
    return float(falls[grid.enterable(unlisted)].min(initial=margin))


class _Grid:
    """Numbers the *cells*: each configuration with each row of free counts that might fit."""

    def __init__(self, domain: Domain, space: StateSpace) -> None:
        self._domain, self._space = domain, space
        lengths = domain.room(space.sizes).max(axis=0).astype(np.int64) + 1
        self._shape = (len(domain.configurations), *lengths.tolist())

    def pack(self, configurations: NDArray[Any], free: NDArray[Any]) -> Indices:
        """The cells of states."""
        return np.ravel_multi_index((configurations, *free.T), self._shape)

    def unpack(self, cells: Indices) -> tuple[Indices, Indices]:
        """The configurations and free counts of cells."""
        indices = np.stack(np.unravel_index(cells, self._shape), axis=1)
        return indices[:, 0], indices[:, 1:]

    def unlisted(self, configurations: NDArray[Any]) -> Indices:
        """The cells of the unlisted states that some sum of the channels' changes leads to."""
        domain, space, cells = self._domain, self._space, math.prod(self._shape)
        found = [np.zeros(0, np.intp)]
        if cells == len(space):
            return found[0]
        if cells > _CELLS_ALWAYS_AFFORDED + _MOST_CELLS_PER_STATE * len(space):
            raise NoProofError("There are too many states within the sizes that were not reached.")
        missing = np.ones(cells, bool)
        for start in range(0, len(space), BLOCK):
            rows = slice(start, start + BLOCK)
            missing[self.pack(configurations[rows], space.states[rows, domain.free])] = False
        basis = _echelon(domain.network.changes[(domain.successors >= 0).any(axis=1)])
        limits = np.minimum(space.sizes, domain.caps)
        for start in range(0, cells, 4 * BLOCK):
            block = start + np.flatnonzero(missing[start : start + 4 * BLOCK])
            numbers, free = self.unpack(block)
            fits = (domain.levels(numbers, free) <= limits).all(axis=1)
            fits &= (free >= domain.lowest).all(axis=1)
            moves = domain.states(numbers[fits], free[fits]) - domain.network.initial
            found.append(block[fits][_in_lattice(moves.astype(np.int64), basis)])
        return np.concatenate(found)

    def enterable(self, unlisted: Indices) -> Indices:
        """The places in `unlisted` of the states to which firings lead from beyond the sizes."""
        domain, outside = self._domain, len(unlisted)
        sources, targets = [], []
        for channel in range(len(domain.successors)):
            places, numbers, free = self._predecessors(channel, unlisted)
            beyond = domain.is_beyond(numbers, free, self._space.sizes)
            within = (domain.levels(numbers, free) <= self._space.sizes).all(axis=1)
            cells = self.pack(numbers[within], free[within])
            origins = np.searchsorted(unlisted, cells).clip(max=outside - 1)
            known = unlisted[origins] == cells
            sources += [np.full(beyond.sum(), outside), origins[known]]
            targets += [places[beyond], places[within][known]]
        edges = np.concatenate(sources), np.concatenate(targets)
        graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(outside + 1,) * 2)
        return breadth_first_order(graph, outside, return_predecessors=False)[1:]

    def _predecessors(self, channel: int, cells: Indices) -> tuple[Indices, Indices, Indices]:
        """The places of the cells that a channel can fire into, and the states it fires from."""
        domain, network = self._domain, self._domain.network
        successors = domain.successors[channel]
        earlier = np.full(len(successors), -1)
        earlier[successors[successors >= 0]] = np.flatnonzero(successors >= 0)
        numbers, free = self.unpack(cells)
        numbers, free = earlier[numbers], free - network.changes[channel, domain.free]
        fires = (numbers >= 0) & ((free >= domain.lowest) & (free <= domain.highest)).all(axis=1)
        states = domain.states(numbers, free)
        fires &= evaluate_on_states(network.laws[channel], network.species, states) != 0
        return np.flatnonzero(fires), numbers[fires], free[fires]


def _echelon(changes: Integers) -> list[NDArray[Any]]:
    """Rows with the same whole combinations as `changes`, each starting later than the last."""
    rows, basis = list(np.unique(changes, axis=0).astype(object)), []
    for column in range(changes.shape[1]):
        users = [row for row in rows if row[column]]
        rows = [row for row in rows if not row[column]]
        while len(users) > 1:
            pivot, *others = sorted(users, key=lambda row: abs(row[column]))
            others = [row - row[column] // pivot[column] * pivot for row in others]
            rows += [row for row in others if not row[column]]
            users = [pivot, *(row for row in others if row[column])]
        basis += users
    return basis


def _in_lattice(moves: Integers, basis: list[NDArray[Any]]) -> Flags:
    """Whether each row is a whole combination of an echelon basis."""
    largest = int(np.abs(moves).max(initial=0))
    reach = math.prod(1 + max(map(abs, row)) for row in basis) * (largest + 1)
    left: NDArray[Any] = moves if reach < 2**62 else moves.astype(object)
    for row in basis:
        lead = np.flatnonzero(row)[0]
        left = left - np.outer(left[:, lead] // row[lead], row.astype(left.dtype))
    return (left == 0).all(axis=1)
