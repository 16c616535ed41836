"""A rank's *share* of a truncated chain: its range of the states, and the rates out of them.

A *ghost* is a state of another rank to which a state of this one leads.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.methods.cluster.capacity import TeamCapacity
from sbml_dcme.methods.cluster.listing import (
    Keys,
    Ranges,
    SharedSearch,
    balanced_ranges,
    neighbours,
)
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.solvers.petsc.team import Team
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.packing import comparable
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import check_seeds
from sbml_dcme.statespace.special import Firings, special_firings
from sbml_dcme.statespace.transitions import ordinary_rates


@dataclass
class Share:
    """This rank's sorted `keys`: of all `total` states, those from the index `first` on.

    `origin` is the key of the initial state, on every rank.
    """

    team: Team
    rules: Rules
    ranges: Ranges
    keys: Keys
    first: int
    total: int
    origin: Keys
    jumps_per_state: float

    @cached_property
    def states(self) -> NDArray[Any]:
        """A row of counts per key."""
        return self.rules.packing.unpack(self.keys)

    def indices(self, keys: Keys) -> Integers:
        """The index among all states of each of some sorted keys, from the ranks that hold them."""
        owners = self.ranges.owners(keys)
        asked = self.team.route(np.column_stack([keys, np.full(len(keys), self.team.rank)]), owners)
        return self.team.route(self.first + _places(self.keys, asked[:, :-1]), asked[:, -1])

    def reachable_from(self, index: int) -> Flags:
        """Whether each of this rank's states can be reached from the state with an index."""
        ours = self.keys[max(0, index - self.first) : max(0, index - self.first + 1)]
        seed = np.concatenate(self.team.gather(ours))
        search = SharedSearch(self.team, self.rules, seed)
        for listed in search.rounds():
            if self.team.sum(int((listed == self.origin).all(axis=1).any())):
                return np.ones(len(self.keys), bool)  # the initial state reaches all the others
        reached = np.zeros(len(self.keys), bool)
        reached[_places(self.keys, self.ranges.deal(self.team, search.keys()))] = True
        return reached

    def ghosts(self) -> Keys:
        """The sorted keys of this rank's ghosts."""
        rules, keys = self.rules, self.keys
        if len(keys) and not rules.network.state_events:
            # A jump adds a constant to a key, so only the two ends of a range can lead out of it.
            words, steps = keys[:, 0], rules.steps[:, 0]
            low, high = words - words[0], words[-1] - words
            keys = keys[(low <= -steps.min(initial=0)) | (high <= steps.max(initial=0))]
        found = neighbours(rules, keys)
        return found[self.ranges.owners(found) != self.team.rank]


def list_share(team: Team, problem: SteadyProblem, sizes: Sequence[int]) -> Share:
    """This rank's share of the reachable states."""
    origin = np.atleast_2d(np.asarray(starting_state(problem.network), np.int64))
    rules = Rules(problem.network, problem.groups, sizes, origin)
    check_seeds(rules, origin)
    seed = rules.packing.pack(origin)
    keys, jumps_per_state = _reachable(team, rules, seed, problem.limits.max_states)
    ranges = balanced_ranges(team, keys)
    keys = ranges.deal(team, keys)
    lengths = team.gather(len(keys))
    first = sum(lengths[: team.rank])
    return Share(team, rules, ranges, keys, first, sum(lengths), seed, jumps_per_state)


def _reachable(team: Team, rules: Rules, seed: Keys, max_states: int | None) -> tuple[Keys, float]:
    capacity, search = TeamCapacity(team, rules, max_states), SharedSearch(team, rules, seed)
    for _ in search.rounds():
        capacity.check(search.count, search.jumps_per_state)
    return search.keys(), search.jumps_per_state


def assemble_share(share: Share) -> tuple[sparse.csr_array, Firings, dict[int, int]]:
    """The rates from this rank's states to all states, with its exits and starved channels.

    They are as in `Transitions`, with sources numbered within the share and targets among all.
    """
    rules, network = share.rules, share.rules.network
    ghosts = share.ghosts()
    indices = share.indices(ghosts)
    below = int(np.searchsorted(indices, share.first))
    known = np.concatenate([ghosts[:below], share.keys, ghosts[below:]])
    program = rules.program(network, network.laws)
    # Room that is never written takes no memory.
    expected = int(len(share.keys) * min(len(rules.steps), 1.5 * share.jumps_per_state))
    rates, special, _ = ordinary_rates(rules, program, share.keys, known, expected)
    firings, starved = special_firings(rules, network, network.laws, share.states[special], special)
    leaves = np.asarray(firings.passed.any(axis=1))
    if not leaves.all():
        events = firings.select(~leaves)
        ends = _places(known, rules.packing.pack(events.destination))
        moves = ends != events.source + below
        entries = (events.rate[moves], (events.source[moves], ends[moves]))
        rates = rates + sparse.csr_array(entries, shape=rates.shape)
    ours = np.arange(share.first, share.first + len(share.keys))
    index_type = np.int32 if share.total < 2**31 else np.int64
    columns = np.concatenate([indices[:below], ours, indices[below:]], dtype=index_type)
    rows = (rates.data, columns[rates.indices], rates.indptr)
    return sparse.csr_array(rows, (len(ours), share.total)), firings.select(leaves), starved


def _places(keys: Keys, wanted: Keys) -> NDArray[np.intp]:
    """Where in the sorted `keys` each of `wanted` is. All of them must be there."""
    return np.searchsorted(comparable(keys), comparable(wanted))
