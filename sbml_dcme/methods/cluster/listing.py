"""The search for the reachable states, spread over the ranks.

While the search runs, each *tile* (a small box of counts) belongs to a rank chosen by a hash, so
most jumps stay on their rank and all ranks have work. Afterwards the states are dealt out again as
*ranges*: runs of consecutive keys, about equally long and in the order of the ranks.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Integers
from sbml_dcme.progress import stage
from sbml_dcme.solvers.petsc.team import Team
from sbml_dcme.statespace.packing import Packing, comparable, sort_keys
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.search import Search
from sbml_dcme.statespace.space import event_destinations

Keys = Integers

_MOST_TILE_BITS = 4
_STATES_PER_ROUND = 1 << 16
_SAMPLES_PER_RANK = 500
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@dataclass(frozen=True)
class Ranges:
    """Which rank holds which keys. `splitters` has the first key of every rank but the root."""

    splitters: Keys

    def owners(self, keys: Keys) -> NDArray[np.intp]:
        """The rank that holds each key."""
        return np.searchsorted(comparable(self.splitters), comparable(keys), side="right")

    def deal(self, team: Team, keys: Keys) -> Keys:
        """This rank's range, sorted, of the keys that all ranks bring."""
        return sort_keys(team.route(keys, self.owners(keys)))


def balanced_ranges(team: Team, keys: Keys) -> Ranges:
    """Ranges of about equal length, from evenly spaced samples of each rank's sorted keys."""
    stride = max(1, team.sum(len(keys)) // (_SAMPLES_PER_RANK * team.size))
    samples = sort_keys(np.concatenate(team.gather(keys[stride // 2 :: stride])))
    return Ranges(samples[np.arange(1, team.size) * len(samples) // team.size])


class SharedSearch:
    """A breadth-first search from the key `seed`. Its figures are totals over the ranks."""

    def __init__(self, team: Team, rules: Rules, seed: Keys) -> None:
        self._team, self._rules = team, rules
        self._search = Search(rules, rules.program(rules.network, rules.network.laws))
        self._owners = partial(_tile_owners, _tile_mask(rules.packing), team.size)
        self._search.add(seed[self._owners(seed) == team.rank])
        self.count, self.jumps_per_state = 1, 0.0

    def rounds(self) -> Iterator[Keys]:
        """Search to the end. After each round, gives the keys that it listed on this rank."""
        search, listed, done = self._search, 0, 0
        with stage("Listing states", unit="states") as listing:
            while done < self.count:
                self._advance()
                totals = self._team.sum([search.count, search.head, search.followed])
                self.count, head, followed = totals.tolist()
                self.jumps_per_state = followed / head
                listing.advance(head - done)
                yield search.keys[listed:]
                listed, done = search.count, head

    def keys(self) -> Keys:
        """The sorted keys in this rank's tiles."""
        return sort_keys(self._search.keys)

    def _advance(self) -> None:
        search, team = self._search, self._team
        stop, outbox = search.head + _STATES_PER_ROUND, [search.keys[:0]]
        for found in _successors(self._rules, search):
            ours = self._owners(found) == team.rank
            search.add(found[ours])
            outbox.append(found[~ours])
            if search.head >= stop:
                break
        theirs = np.concatenate(outbox)
        search.add(team.route(theirs, self._owners(theirs)))


def neighbours(rules: Rules, keys: Keys) -> Keys:
    """The sorted keys of the other states that `keys` lead to."""
    search = Search(rules, rules.program(rules.network, rules.network.laws))
    search.add(keys)
    search.add(np.concatenate([keys[:0], *_successors(rules, search)]))
    return sort_keys(search.keys[len(keys) :])


def _successors(rules: Rules, search: Search) -> Iterator[Keys]:
    """Follow the waiting keys, some at a time, and give where they lead without listing it."""
    while search.head < search.count:
        head = search.head
        found = search.successors()
        if rules.network.state_events:
            sources = search.keys[head : search.head]
            found = np.concatenate([found, event_destinations(rules, rules.network.laws, sources)])
        yield found


def _tile_mask(packing: Packing) -> Keys:
    """The bits of a key that say which tile it is in."""
    bits = [min(_MOST_TILE_BITS, int(limit).bit_length() // 2) for limit in packing.limits]
    return ~packing.pack((1 << np.array([bits], np.int64)) - 1)


def _tile_owners(mask: Keys, ranks: int, keys: Keys) -> NDArray[np.intp]:
    mixed = np.zeros(len(keys), np.uint64)
    for word in (keys & mask).view(np.uint64).T:
        mixed = (mixed ^ word) * _MIXER
        mixed = (mixed ^ (mixed >> np.uint64(32))) * _MIXER
    return ((mixed >> np.uint64(32)) % np.uint64(ranks)).astype(np.intp)
