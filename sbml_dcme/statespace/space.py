"""The state space: a finite set of states.

A *box* holds all the states that can be reached from its seeds without passing a size.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import null_space

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.progress import stage
from sbml_dcme.statespace.basis import coordinate_weights
from sbml_dcme.statespace.bursts import burst_destinations
from sbml_dcme.statespace.capacity import Capacity
from sbml_dcme.statespace.events import settle, starting_state
from sbml_dcme.statespace.packing import comparable, sort_keys
from sbml_dcme.statespace.rules import Rules, weighted_counts, without_time
from sbml_dcme.statespace.search import Search
from sbml_dcme.statespace.special import special_firings
from sbml_dcme.work import spend

NEGATIVE, OUTSIDE, UNLISTED = -1, -2, -3
_WORK_PER_STATE = 1000
_ROWS_AT_ONCE = 1 << 16


class StateSpace:
    """The states, sorted by their counts. `start` is the index of the first seed."""

    def __init__(
        self, rules: Rules, keys: Integers, seeds: Integers, transitions: int, is_box: bool = True
    ) -> None:
        self.rules, self.keys, self.expected_transitions = rules, keys, transitions
        self.network, self.groups, self.sizes = rules.network, rules.groups, rules.sizes
        self.states = rules.packing.unpack(keys)
        self.seeds, self.is_box = seeds, is_box
        self.start = int(self.locate(seeds[:1])[0])

    def __len__(self) -> int:
        return len(self.keys)

    @cached_property
    def coordinates(self) -> NDArray[Any]:
        """Each state as a lattice point: MEG levels and independent counts, each from 0 up.

        Like `states`, they have the smallest signed type that holds them.
        """
        moves = [self.rules.changes, self.seeds[1:] - self.seeds[0]]
        moves += [self.network.burst_unit(channel)[None] for channel in self.network.bursts]
        if self.network.state_events:
            moves = [np.eye(len(self.network.species), dtype=np.int64)]
        limits = self.rules.packing.limits
        weights = coordinate_weights(np.vstack(moves), self.groups.open_weights, limits)
        columns = [np.empty((len(self), 0), np.int8)]
        for row in weights:
            values = weighted_counts(self.states, row)
            values -= values.min()
            columns.append(values.astype(np.min_scalar_type(-values.max() - 1)))
        return np.column_stack(columns)

    def with_network(self, network: Network) -> "StateSpace":
        """The same states for a network that differs only in its laws and events."""
        space = copy(self)
        space.rules = copy(self.rules)
        space.network = space.rules.network = network
        return space

    def levels(self, meg: int) -> Integers:
        """The level of a MEG at each state."""
        return weighted_counts(self.states, self.groups.open_weights[meg])

    def evaluate(self, expression: Expr, time: float = 0.0) -> Floats:
        """An expression's value at each state."""
        bound = self.network.bind(expression)
        return evaluate_on_states(bound, self.network.species, self.states, time)

    def locate(self, counts: ArrayLike) -> NDArray[np.int32]:
        """The index of each row of counts, or -1 where it is not in the space."""
        counts = np.atleast_2d(counts)
        packing = self.rules.packing
        fits = ((counts >= 0) & (counts <= packing.limits)).all(axis=1)
        return np.where(fits, self.locate_keys(packing.pack(counts)), np.int32(-1))

    def locate_keys(self, keys: Integers) -> NDArray[np.int32]:
        """The index of each key, or -1."""
        wanted = comparable(keys)
        places = np.minimum(np.searchsorted(self._sorted, wanted), len(self) - 1)
        return np.where(self._sorted[places] == wanted, places, -1).astype(np.int32)

    def destinations(self, channel: int, sources: NDArray[np.intp]) -> Integers:
        """The counts at which a channel's firings from some states end, after any events."""
        before = self.states[sources]
        return settle(self.network, before, before + self.network.changes[channel])

    def targets(self, channel: int) -> NDArray[np.int32]:
        """Where a channel leads from each state, whatever its rate there.

        An entry is an index, `NEGATIVE` (it lacks molecules), `OUTSIDE` (it passes a size) or
        `UNLISTED` (it leads to a state within the sizes that is not in the space).
        """
        if channel in self.network.bursts:
            self.network.refuse_bursts("This analysis")
        targets = np.full(len(self), NEGATIVE, np.int32)
        for start in range(0, len(self), _ROWS_AT_ONCE):
            before = self.states[start : start + _ROWS_AT_ONCE]
            after = before + self.network.changes[channel]
            rows = np.flatnonzero((after >= 0).all(axis=1))
            after = settle(self.network, before[rows], after[rows])
            places = self.locate(after)
            missing = np.where(self.rules.passed(after).any(axis=1), OUTSIDE, UNLISTED)
            targets[start + rows] = np.where(places >= 0, places, missing)
        return targets

    @cached_property
    def _sorted(self) -> NDArray[Any]:
        return comparable(self.keys)


def space_of(
    network: Network, groups: Groups, states: NDArray[Any], sizes: Sequence[int | None]
) -> StateSpace:
    """The space of just these rows of counts, starting at the first. They may repeat.

    Where a size is None, it is the highest level among the states.
    """
    tops = [
        int(weighted_counts(states, weights).max()) if size is None else size
        for weights, size in zip(groups.open_weights, sizes, strict=True)
    ]
    seeds = spanning_states(network, states)
    rules = Rules(network, groups, tops, seeds)
    keys = sort_keys(rules.packing.pack(states))
    keys = keys[np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]]
    return StateSpace(rules, keys, seeds, len(keys) * min(len(rules.steps), 12), is_box=False)


def spanning_states(network: Network, states: NDArray[Any]) -> Integers:
    """The first row of counts, and one for each other set of conserved totals among the rows."""
    changes = np.vstack([network.averaged.changes, np.zeros(len(network.species))])
    conserved = null_space(changes.T @ changes)
    # One mixture of the totals, with weights that no whole numbers cancel, tells them apart.
    weights = conserved @ np.sqrt(np.pi + np.arange(conserved.shape[1]))
    totals = np.zeros(len(states))
    for column in np.flatnonzero(np.abs(weights) > 1e-12):
        totals += weights[column] * (states[:, column] - np.int64(states[0, column]))
    differing = np.flatnonzero(np.abs(totals) > 1e-9)
    others = differing[np.unique(totals[differing].round(9), return_index=True)[1]]
    return states[np.r_[0, others]].astype(np.int64)


def enumerate_states(
    network: Network,
    groups: Groups,
    sizes: Sequence[int],
    *,
    seeds: ArrayLike | None = None,
    max_states: int | None = None,
) -> StateSpace:
    """The states reachable from `seeds` (rows of counts; by default the initial state).

    A law that depends on time counts as able to fire wherever it may at some time.
    """
    origins = np.atleast_2d(
        np.asarray(starting_state(network) if seeds is None else seeds, np.int64)
    )
    rules = Rules(network, groups, sizes, origins)
    check_seeds(rules, origins)
    laws = [without_time(law) for law in network.laws]
    search = Search(rules, rules.program(network, laws))
    search.add(rules.packing.pack(origins))
    capacity = Capacity(rules, max_states)
    settled = 0
    followers = [burst_destinations] * bool(network.bursts)
    followers += [event_destinations] * bool(network.state_events)
    with stage("Listing states", unit="states") as listing:
        while search.head < search.count:
            head = search.head
            search.advance()
            # Events and bursts are followed outside the kernels, and so in large batches.
            is_due = search.head >= min(search.count, settled + _ROWS_AT_ONCE)
            if is_due and followers:
                for follow in followers:
                    search.add(follow(rules, laws, search.keys[settled : search.head]))
                settled = search.head
            capacity.check(search.count, search.followed / search.head)
            listing.advance(search.head - head)
            spend(_WORK_PER_STATE * (search.head - head))
    return StateSpace(rules, sort_keys(search.keys), origins, search.followed)


def check_seeds(rules: Rules, seeds: Integers) -> None:
    """Raise `ModelError` if a size is below the level at which its MEG starts."""
    levels = (seeds @ rules.groups.open_weights.T).max(axis=0)
    for moiety, size, level in zip(rules.groups.open, rules.sizes, levels, strict=True):
        if level > size:
            raise ModelError(
                f"The size {size} of MEG {moiety.name} is below its initial count, {level}.",
                remedies=[
                    Remedy("Give no `sizes`, so that they are chosen.", {"sizes": None}),
                    Remedy(f"Or give one of at least {level}, or start lower with `initial`."),
                ],
            )


def event_destinations(rules: Rules, laws: Sequence[Expr], keys: Integers) -> Integers:
    """The keys within the sizes at which firings from `keys` end after setting off an event."""
    counts = rules.packing.unpack(keys)
    firings, _ = special_firings(rules, rules.network, laws, counts, np.arange(len(keys)))
    return rules.packing.pack(firings.destination[~firings.passed.any(axis=1)])
