"""A *truncation*: a finite set of states with its exits, and what a solve on it must report.

A truncation is a box of MEG sizes or a *ragged* set. On a box the exits are blocked. On a ragged
set the chain would then stick in dead ends, so each exit is redirected to a *return state*: a
likely state of its own basin.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, dijkstra

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions, assemble
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.tails import Tail, measure_tails

USUAL = 1e-6
_EXITS_SAMPLED = 8
_STEP_COST, _UPSTREAM_COST = 0.01, 1e9


@dataclass(eq=False)
class Truncation:
    """`return_states` are rows of counts, and so are `bridges`, the paths that join them.

    An *interim* one is expected to be too small, and serves to shape the next.
    """

    space: StateSpace
    limits: Limits
    return_states: list[Integers] = field(default_factory=list)
    bridges: list[Integers] = field(default_factory=list)
    is_interim: bool = False

    @cached_property
    def transitions(self) -> Transitions:
        """The rates within the set, and its exits."""
        return assemble(self.space)

    @cached_property
    def closed(self) -> Transitions:
        """The chain that loses nothing: its exits are blocked, or redirected."""
        if self.space.is_box:
            return self.transitions
        return self.transitions.returning(self.homes, ~self.limits.free)

    def trapping_megs(self, classes: NDArray[np.int32]) -> list[int]:
        """The MEGs whose size ends the chain in a class that it climbs into and cannot leave."""
        space, exits, trapping = self.space, self.transitions.special, []
        for meg in range(len(space.sizes) if classes[space.start] < 0 else 0):
            leaking, levels = classes[exits.source[exits.passed[:, meg]]], space.levels(meg)
            lowest, highest = np.full((2, classes.max() + 2), [[levels.max()], [0]])
            np.minimum.at(lowest, classes, levels)
            np.maximum.at(highest, classes, levels)
            if (lowest == highest)[leaking[leaking >= 0]].any():
                trapping.append(meg)
        return trapping

    @cached_property
    def homes(self) -> NDArray[np.int32]:
        """Each state's return state: the one that it reaches with the least action.

        A state that reaches none belongs to the nearest one that leads to it, and to one downstream
        before one upstream. So no exit joins sets of states that the network keeps apart.
        """
        return_states = self.space.locate(np.array(self.return_states))
        if len(return_states) == 1:
            return np.full(len(self.space), return_states[0])
        rates = self.transitions.rates
        fastest = np.repeat(rates.max(axis=1).toarray().ravel(), np.diff(rates.indptr))
        costs = np.log(fastest) - np.log(rates.data) + _STEP_COST
        graph = sparse.csr_array((costs, rates.indices, rates.indptr), rates.shape)
        homes = dijkstra(graph.T, indices=return_states, min_only=True, return_predecessors=True)[2]
        if (homes < 0).any():
            distances = dijkstra(graph, indices=return_states)
            distances += (
                _UPSTREAM_COST * np.isfinite(distances[:, return_states]).sum(axis=1)[:, None]
            )
            homes = np.where(homes < 0, return_states[distances.argmin(axis=0)], homes)
        return homes.astype(np.int32)


class Solved:
    """What an analysis found on a truncation. It need only set `weights` and `estimate`.

    `weights` is the time spent in each state, on any scale: an exit adds to the error in proportion
    to its rate times its source's weight. `estimate` is the error that must meet `tol`.
    """

    truncation: Truncation
    weights: Floats
    estimate: float
    lasts = True
    """Whether the exits are taken again and again, so that none needs a drift to get far."""

    searches = True
    """Whether modes and growth are looked for; not where an earlier solve has done that."""

    def __len__(self) -> int:
        return len(self.truncation.space)

    @property
    def sizes(self) -> tuple[int, ...]:
        """The highest level that each MEG may have."""
        return self.truncation.space.sizes

    @property
    def is_box(self) -> bool:
        """Whether all the states within the sizes are listed."""
        return self.truncation.space.is_box

    def is_proved(self, tol: float) -> bool:
        """Whether the states left out are proved to cause no more than this error."""
        return False

    def estimate_reaches(self, error: float) -> bool:
        """Whether `estimate` is at least this, which may show without working it out."""
        return self.estimate >= error

    @property
    def stricter(self) -> float:
        """An error figure, such as a bound, that should meet `tol` too if that is affordable."""
        return self.estimate

    @property
    def origins(self) -> Integers:
        """Likely states, as counts, from which any mode that can be reached matters."""
        return self.truncation.space.states[[self.weights.argmax()]].astype(np.int64)

    @property
    def suspects(self) -> Integers:
        """Unlisted states, as counts, among which a mode may hide."""
        return np.zeros((0, 0), np.int64)

    @property
    def may_grow(self) -> Flags:
        """The species that the solve has not shown to come to rest at a high count."""
        return np.ones(len(self.truncation.space.network.species), bool)

    @cached_property
    def tails(self) -> list[Tail]:
        """Each MEG's tail, with the weights as probabilities."""
        space, exits = self.truncation.space, self.truncation.transitions.special
        return measure_tails(space, exits, self.occupancy)

    @cached_property
    def exit_flow(self) -> float:
        """The mean number of exits per time."""
        return float(self.occupancy @ self.truncation.transitions.leaving)

    @property
    def shares(self) -> Floats:
        """Each MEG's part of the error on a box, on any scale."""
        return np.array([tail.flow for tail in self.tails])

    @property
    def blocked_share(self) -> float:
        """The share of the error that is due to the sizes that the user gave."""
        transitions, walls = self.truncation.transitions, ~self.truncation.limits.free
        blocked = transitions.special.select(transitions.special.passed @ walls)
        if len(blocked) == len(transitions.special) and not transitions.missing.nnz:
            return 1.0
        return float(self.occupancy[blocked.source] @ blocked.rate) / (self.exit_flow or 1)

    def likely_exits(self) -> Integers:
        """The sources of the exits that cause most error, as counts."""
        leaving = self.truncation.transitions.leaving
        flows = np.where(leaving > 0, self.occupancy * leaving, -1.0)
        rank = min(_EXITS_SAMPLED, len(flows))
        least = max(0.0, flows.max() / 1000, np.partition(flows, -rank)[-rank])
        likeliest = np.flatnonzero(flows >= least)
        likeliest = likeliest[np.argsort(-flows[likeliest], kind="stable")[:_EXITS_SAMPLED]]
        return self.truncation.space.states[np.resize(likeliest, _EXITS_SAMPLED)].astype(np.int64)

    def look_up(self, origin: Integers, states: NDArray[Any]) -> tuple[Flags, Flags]:
        """Whether the chain gets from `origin` to each row of counts, and whether that is usual."""
        space = self.truncation.space
        if (first := int(space.locate(origin)[0])) not in self._reached:
            order = breadth_first_order(self.truncation.closed.rates, first, True, False)
            self._reached[first] = np.bincount(order, minlength=len(space) + 1) > 0
        places = space.locate(states)
        reached = self._reached[first][places]
        return reached, reached & self.usual[places]

    @cached_property
    def _reached(self) -> dict[int, Flags]:
        return {}

    @cached_property
    def usual(self) -> Flags:
        """The states at which a path has come back to what is known."""
        return self.occupancy >= USUAL * self.occupancy.max()

    @cached_property
    def occupancy(self) -> Floats:
        """The weights with a sum of 1. Those that overflowed count alike."""
        weights = np.nan_to_num(np.abs(self.weights), nan=1e300, posinf=1e300)
        weights = weights / weights.max() if weights.any() else weights + 1
        return weights / weights.sum()


def sink_rates(transitions: Transitions) -> sparse.csr_array:
    """The rate from each state past each MEG's size and, in a last column, of its other exits.

    A firing that passes several sizes is shared among them.
    """
    exits, missing = transitions.special, transitions.missing
    passed = np.column_stack([exits.passed, ~exits.passed.any(axis=1)])
    firings, sinks = np.nonzero(passed)
    rates = np.r_[(exits.rate / passed.sum(axis=1))[firings], missing.data]
    sources = np.r_[exits.source[firings], missing.row].astype(np.int32)
    sinks = np.r_[sinks, np.full(missing.nnz, passed.shape[1] - 1)].astype(np.int32)
    return sparse.csr_array((rates, (sources, sinks)), (len(transitions.space), passed.shape[1]))
