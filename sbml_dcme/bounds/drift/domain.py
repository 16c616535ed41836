"""A set of states that the untruncated network can never leave.

A species is *confined* if a conservation law or a small cap limits it, and otherwise *free*. A
*configuration* is a row of counts of the confined species. The *domain* holds the configurations
that the channels can reach, each with all free counts that respect the caps and floors.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import count
from operator import add, le
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.drift.terms import Expansion
from sbml_dcme.meg.caps import law_caps
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import ZERO, substitute
from sbml_dcme.network.network import Network
from sbml_dcme.network.table import Table

_LARGEST_CONFINING_CAP = 4
_MOST_CONFIGURATIONS = 6000
_MOST_FREE_SPECIES = 12
_MOST_CHANNELS = 1000
_MOST_COUNTS_TRIED = 8


class NoProofError(Exception):
    """No drift function can be proved. The message says why, in a sentence for the user."""


class Domain:
    """The domain of a network, and its laws as terms.

    `successors[channel, configuration]` is the configuration after a firing, or -1 where the
    channel never fires. `lowest` and `highest` limit each free count, and `caps` each MEG's level.
    """

    configurations: Integers
    successors: NDArray[np.intp]

    def __init__(self, network: Network, groups: Groups) -> None:
        self.network, self.weights = network, groups.open_weights
        self.caps = np.array([np.inf if cap is None else cap for cap in law_caps(network, groups)])
        with np.errstate(all="ignore"):
            limits = np.where(self.weights > 0, np.floor(self.caps[:, None] / self.weights), np.inf)
        highest = limits.min(axis=0, initial=np.inf)
        is_confined = groups.closed_weights.any(axis=0) | (highest <= _LARGEST_CONFINING_CAP)
        self.confined, self.free = np.flatnonzero(is_confined), np.flatnonzero(~is_confined)
        if len(self.free) > _MOST_FREE_SPECIES or len(network.channels) > _MOST_CHANNELS:
            raise NoProofError("The network has too many reactions or unlimited species.")
        self.highest = highest[self.free]
        self.lowest = np.array([self._floor(species) for species in self.free.tolist()], np.float64)
        self._list_configurations(highest[self.confined])
        self._expand_laws()
        reached = self.reachable(0)
        if len(reached) < len(self.configurations):
            renumbered = np.full(len(self.configurations) + 1, -1)
            renumbered[reached] = np.arange(len(reached))
            self.configurations = self.configurations[reached]
            self.successors = renumbered[self.successors[:, reached]]
            self._expand_laws()
        self._index_configurations()
        self._laws = Table(network.laws, network.species)

    def reachable(self, start: int) -> NDArray[np.intp]:
        """The configurations that may follow one, itself first."""
        channels, sources = np.nonzero(self.successors >= 0)
        edges = (np.ones(len(sources)), (sources, self.successors[channels, sources]))
        graph = sparse.csr_array(edges, shape=(len(self.configurations),) * 2)
        return breadth_first_order(graph, start, return_predecessors=False)

    def locate(self, states: NDArray[Any]) -> NDArray[np.intp]:
        """The configuration of each row of counts. One outside the domain stops the proof."""
        confined = states[:, self.confined]
        places = np.searchsorted(self._keys, confined @ self._salt)
        found = self._by_key.take(places, mode="clip")
        capped = np.isfinite(self.caps)
        if not (
            (self.configurations.take(found, axis=0) == confined).all()
            and (states[:, self.free[self.lowest > 0]] >= self.lowest[self.lowest > 0]).all()
            and (states @ self.weights[capped].T <= self.caps[capped]).all()
        ):
            raise NoProofError("The states were listed for other parameter values.")
        return found

    def states(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """Rows of all counts, from configurations and rows of free counts."""
        states = np.empty((len(free), len(self.network.species)))
        states[:, self.confined], states[:, self.free] = self.configurations[configurations], free
        return states

    def levels(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """Each MEG's level. An infinite count stands for a very large one."""
        return self.states(configurations, np.minimum(free, 1e100)) @ self.weights.T

    def is_beyond(
        self, configurations: NDArray[np.intp], free: NDArray[Any], sizes: Sequence[int]
    ) -> Flags:
        """Whether each state respects the caps and passes a size."""
        levels = self.levels(configurations, free)
        return np.asarray((levels <= self.caps).all(axis=1) & (levels > sizes).any(axis=1))

    def room(self, sizes: Sequence[int]) -> Floats:
        """By configuration, the most that each free count can be within the sizes."""
        spare = sizes - self.configurations @ self.weights[:, self.confined].T
        weights = self.weights[:, self.free]
        most = np.where(weights > 0, spare[:, :, None] // np.maximum(weights, 1), np.inf)
        return np.minimum(most.min(axis=1), self.highest)

    def rates(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """The rate at which each channel (columns) fires in each state."""
        rates = self._laws(self.states(configurations, free))
        supplied = (free[:, None] + self.network.changes[:, self.free] >= 0).all(axis=2)
        return np.where(supplied & (self.successors.T[configurations] >= 0), rates, 0)

    @cached_property
    def needs(self) -> Floats:
        """By channel, the free counts below which it does not fire though its law may not be 0."""
        needs = np.maximum(-self.network.changes[:, self.free], 0)
        for channel, column in zip(*np.nonzero(needs), strict=True):
            if self._vanishes(channel, self.free[column], range(needs[channel, column])):
                needs[channel, column] = 0
        return needs.astype(float)

    def _vanishes(self, channel: int, species: int, counts: range) -> bool:
        law, name = self.network.laws[channel], self.network.species[species]
        return len(counts) <= _MOST_COUNTS_TRIED and all(
            simplify(substitute(law, {name: value})) is ZERO for value in counts
        )

    def _floor(self, species: int) -> int:
        """A count that a species never falls below, as 1 under `2 X -> X; X*(X - 1)`."""
        used = -self.network.changes[:, species]
        for floor in range(min(self.network.initial[species], 2), 0, -1):
            if all(
                self._vanishes(channel, species, range(max(floor, amount), floor + amount))
                for channel, amount in enumerate(used)
            ):
                return floor
        return 0

    def _list_configurations(self, highest: Floats) -> None:
        changes = self.network.changes[:, self.confined]
        steps, step_of_channel = np.unique(changes, axis=0, return_inverse=True)
        moves, limits = steps.tolist(), highest.tolist()
        listed = [tuple(self.network.initial[species] for species in self.confined.tolist())]
        place, successors = {listed[0]: 0}, []
        for counts in listed:
            for move in moves:
                end = tuple(map(add, counts, move))
                if end not in place and min(end) >= 0 and all(map(le, end, limits)):
                    place[end] = len(listed)
                    listed.append(end)
                successors.append(place.get(end, -1))
            if len(listed) > _MOST_CONFIGURATIONS:
                raise NoProofError("The conserved species can be arranged in too many ways.")
        self.configurations = np.array(listed, np.int64).reshape(len(listed), len(limits))
        by_step = np.array(successors, np.intp).reshape(len(listed), len(moves)).T
        self.successors = by_step[step_of_channel.ravel()]

    def _expand_laws(self) -> None:
        names = np.array(self.network.species)
        fixed = dict(zip(names[self.confined], self.configurations.T.astype(float), strict=True))
        expansion = Expansion(names[self.free].tolist(), fixed, len(self.configurations))
        self.terms = [expansion.terms(law) for law in self.network.laws]
        for successors, terms in zip(self.successors, self.terms, strict=True):
            coefficients = [row for term in terms for row in term.polynomial.values()]
            successors[~np.any(coefficients, axis=0)] = -1

    def _index_configurations(self) -> None:
        """Find weights under which the configurations' sums, modulo 2^64, all differ."""
        for seed in count():
            self._salt = np.random.default_rng(seed).integers(2**62, size=len(self.confined))
            sums = self.configurations @ self._salt
            self._keys, self._by_key = np.unique(sums, return_index=True)
            if len(self._keys) == len(sums):
                return
