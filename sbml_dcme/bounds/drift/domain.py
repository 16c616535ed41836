"""A set of states that the untruncated network can never leave.

A species is *confined* if a conservation law or a small cap limits it, and otherwise *free*. A
*configuration* is a row of counts of the confined species. The *domain* holds the configurations
that the channels can reach, each with all free counts that respect the caps and floors.

Where that would make too many configurations, the plentiful species of the conservation laws are
free as well, but for one of each law, whose count is *implied* by the others.
"""

import math
from collections.abc import Collection, Sequence
from functools import cached_property, reduce
from itertools import count
from operator import add, le
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.drift.bursts import has_known_moments, moment
from sbml_dcme.bounds.drift.terms import Expansion, Term
from sbml_dcme.meg.caps import law_caps, species_ceilings
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.evaluation import Table, evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, substitute, symbol, walk
from sbml_dcme.network.lattice import hermite_form, remainders
from sbml_dcme.network.network import Network

_LARGEST_CONFINING_CAP = 4
_MOST_CONFIGURATIONS = 6000
_MOST_FREE_SPECIES = 12
_MOST_CHANNELS = 1000
_MOST_COUNTS_TRIED = 8
_TOO_MANY_WAYS = (
    "The molecules of the conserved species can be shared out in too many ways to check."
)


class NoProofError(Exception):
    """No drift function can be proved. The message says why, in a sentence for the user."""


class Points(NamedTuple):
    """States, each as the number of its configuration and a row of free counts."""

    configurations: NDArray[np.intp]
    free: Floats

    def select(self, chosen: Any) -> "Points":
        """The chosen points."""
        return Points(self.configurations[chosen], self.free[chosen])


class Domain:
    """The domain of a network, and its laws as terms.

    `successors[channel, configuration]` is the configuration after a firing, or -1 where the
    channel never fires. `lowest` and `highest` limit each free count, and `caps` each MEG's level.
    By channel, `steps` is the change with a burst of size 0, and each unit of size adds
    the row of `units`; `mean_steps` is the mean change.
    """

    configurations: Integers
    successors: NDArray[np.intp]

    def __init__(self, network: Network, groups: Groups, confined: Collection[str] = ()) -> None:
        if network.state_events:
            raise NoProofError("The proof does not cover events.")
        if network.depends_on_time:
            raise NoProofError("The rates depend on time.")
        self.network, self.weights = network, groups.open_weights
        self.laws, self.changes = network.laws, network.changes
        self.caps = np.array([np.inf if cap is None else cap for cap in law_caps(network, groups)])
        with np.errstate(all="ignore"):
            limits = np.where(self.weights > 0, np.floor(self.caps[:, None] / self.weights), np.inf)
        highest = limits.min(axis=0, initial=np.inf)
        is_confined = groups.closed_weights.any(axis=0) | (highest <= _LARGEST_CONFINING_CAP)
        is_confined |= np.isin(network.species, list(confined))
        self.implied, self._formulas = np.zeros(0, np.intp), dict[str, Expr]()
        self.confined = np.flatnonzero(is_confined)
        if not self._list_configurations(highest[self.confined]):
            highest = np.minimum(highest, species_ceilings(network, groups))
            is_confined = (highest <= _LARGEST_CONFINING_CAP) | np.isin(
                network.species, list(confined)
            )
            is_confined |= ~self.changes.any(axis=0)
            self._imply(groups.closed_weights, is_confined)
            self.confined = np.flatnonzero(is_confined)
            if not self._list_configurations(highest[self.confined]):
                raise NoProofError(_TOO_MANY_WAYS)
        self.free = np.setdiff1d(np.flatnonzero(~is_confined), self.implied)
        if len(self.free) > _MOST_FREE_SPECIES or len(network.channels) > _MOST_CHANNELS:
            raise NoProofError(
                "The network has too many reactions or plentiful species for a proof."
            )
        self.highest = highest[self.free]
        self._measure_bursts()
        self.lowest = np.array([self._floor(species) for species in self.free.tolist()], np.float64)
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

    @cached_property
    def layout(self) -> tuple[bytes, ...]:
        """Equal for two domains on which a basis has the same meaning."""
        parts = (self.free, self.confined, self.configurations, self.steps, self.units)
        return tuple(part.tobytes() for part in parts)

    def reachable(self, start: int) -> NDArray[np.intp]:
        """The configurations that may follow one, itself first."""
        channels, sources = np.nonzero(self.successors >= 0)
        edges = (np.ones(len(sources)), (sources, self.successors[channels, sources]))
        graph = sparse.csr_array(edges, shape=(len(self.configurations),) * 2)
        return breadth_first_order(graph, start, return_predecessors=False)

    def contains(self, states: NDArray[Any]) -> Flags:
        """Whether each row of counts is in the domain."""
        points = self.locate(states)
        known = (self.configurations[points.configurations] == states[:, self.confined]).all(axis=1)
        fits = ((points.free >= self.lowest) & (points.free <= self.highest)).all(axis=1)
        return np.asarray(known & fits & self.respects_limits(points))

    def locate(self, states: NDArray[Any]) -> Points:
        """The point of each row of counts. It means nothing for a row outside the domain."""
        places = np.searchsorted(self._keys, states[:, self.confined] @ self._salt)
        free = states[:, self.free].astype(np.float64)
        return Points(self._by_key.take(places, mode="clip"), free)

    def states(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """Rows of all counts, from configurations and rows of free counts."""
        states = np.zeros((len(free), len(self.network.species)))
        states[:, self.confined], states[:, self.free] = self.configurations[configurations], free
        if len(self.implied):
            states[:, self.implied] = self._totals - states @ self._others.T
        return states

    def explicit(self, expression: Expr) -> Expr:
        """An expression without the implied species."""
        return substitute(expression, self._formulas) if self._formulas else expression

    def after(self, channel: int, points: Points) -> Points:
        """Where a firing leads from points at which the channel can fire."""
        free = points.free + self.changes[channel, self.free]
        return Points(self.successors[channel, points.configurations], free)

    def fires_into(self, channel: int, states: NDArray[Any]) -> Flags:
        """Whether a channel can fire into each row of counts from a state of the domain."""
        successors, (configurations, free) = self.successors[channel], self.locate(states)
        earlier = np.full(len(successors), -1)
        earlier[successors[successors >= 0]] = np.flatnonzero(successors >= 0)
        before = Points(earlier[configurations], free - self.changes[channel, self.free])
        fires = ((before.free >= self.lowest) & (before.free <= self.highest)).all(axis=1)
        fires &= (before.configurations >= 0) & self.respects_limits(before)
        rates = evaluate_on_states(self.laws[channel], self.network.species, self.states(*before))
        return np.asarray(fires & (rates != 0))

    def respects_limits(self, points: Points) -> Flags:
        """Whether no MEG is above its cap, and no implied count is negative."""
        capped = np.isfinite(self.caps)
        if not (capped.any() or len(self.implied)):
            return np.ones(len(points.free), bool)
        states = self.states(*points)
        fits = (states @ self.weights[capped].T <= self.caps[capped]).all(axis=1)
        return np.asarray(fits & (states[:, self.implied] >= 0).all(axis=1))

    def possible(self, states: NDArray[Any]) -> Integers:
        """The rows of counts to which some sum of the channels' changes leads from the start."""
        counts = states.astype(np.int64)
        moves = counts - self.network.initial
        largest = int(np.abs(moves).max(initial=0))
        reach = math.prod(1 + max(map(abs, row)) for row in self._lattice) * (largest + 1)
        lattice = self._lattice.astype(np.int64) if reach < 2**62 else self._lattice
        return counts[(remainders(moves, lattice) == 0).all(axis=1)]

    def expand(self, expression: Expr) -> list[Term]:
        """An expression as terms."""
        return self._expansion.terms(self.explicit(expression))

    @staticmethod
    def may_be_invalid(law: Expr) -> bool:
        """Whether a law has a part that can be negative or NaN at some counts."""
        plain = ("symbol", "number", "add", "mul", "pow", "div")
        return any(node.op not in plain or node.value < 0 for node in walk(law))

    @cached_property
    def _lattice(self) -> NDArray[Any]:
        """Rows with the same whole combinations as the changes, in echelon form."""
        fires = (self.successors >= 0).any(axis=1)
        return hermite_form(np.vstack([self.changes[fires], self.units[fires]])).astype(object)

    def room(self, sizes: Sequence[int]) -> Floats:
        """By configuration, the most that each free count can be within the sizes."""
        spare = sizes - self.configurations @ self.weights[:, self.confined].T
        weights = self.weights[:, self.free]
        most = np.where(weights > 0, spare[:, :, None] // np.maximum(weights, 1), np.inf)
        return np.minimum(most.min(axis=1, initial=np.inf), self.highest)

    def rates(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """The rate at which each channel (columns) fires in each state."""
        rates = self._laws(self.states(configurations, free))
        supplied = (free[:, None] + self.changes[:, self.free] >= 0).all(axis=2)
        return np.where(supplied & (self.successors.T[configurations] >= 0), rates, 0)

    @cached_property
    def needs(self) -> Floats:
        """By channel, the free counts below which it does not fire though its law may not be 0."""
        needs = np.maximum(-self.changes[:, self.free], 0)
        for channel, column in zip(*np.nonzero(needs), strict=True):
            if self._vanishes(channel, self.free[column], range(needs[channel, column])):
                needs[channel, column] = 0
        return needs.astype(float)

    def _measure_bursts(self) -> None:
        self.units, means = np.zeros_like(self.changes), np.zeros(len(self.changes))
        for channel, burst in self.network.bursts.items():
            unit = self.network.burst_unit(channel)
            is_plain = has_known_moments(burst.size) and not unit[self.confined].any()
            if not (is_plain and (self.changes[channel] >= unit)[unit > 0].all()):
                raise NoProofError(
                    "The proof covers only bursts whose size reads no count, and whose reactions "
                    "do not use up what they make."
                )
            self.units[channel], means[channel] = unit, moment(burst.size, 1)
        self.steps = self.changes - self.units
        self.mean_steps = self.steps + means[:, None] * self.units

    def _vanishes(self, channel: int, species: int, counts: range) -> bool:
        law, name = self.network.laws[channel], self.network.species[species]
        return len(counts) <= _MOST_COUNTS_TRIED and all(
            simplify(substitute(law, {name: value})) is ZERO for value in counts
        )

    def _floor(self, species: int) -> int:
        """A count that a species never falls below, as 1 under `2 X -> X; X*(X - 1)`."""
        used = -self.changes[:, species]
        for floor in range(min(self.network.initial[species], 2), 0, -1):
            if all(
                self._vanishes(channel, species, range(max(floor, amount), floor + amount))
                for channel, amount in enumerate(used)
            ):
                return floor
        return 0

    def _list_configurations(self, highest: Floats) -> bool:
        """List the configurations and their successors, and say whether they are few enough."""
        changes = self.changes[:, self.confined]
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
                return False
        self.configurations = np.array(listed, np.int64).reshape(len(listed), len(limits))
        by_step = np.array(successors, np.intp).reshape(len(listed), len(moves)).T
        self.successors = by_step[step_of_channel.ravel()]
        return True

    def _imply(self, moieties: Integers, is_confined: Flags) -> None:
        """Take from each conservation law a species that is in no other, and write it out."""
        network, moieties = self.network, moieties[moieties[:, ~is_confined].any(axis=1)]
        is_private = (np.count_nonzero(moieties, axis=0) == 1) & ~self.weights.any(axis=0)
        merits = (moieties == 1) * (is_private & ~is_confined) * (1.0 + np.array(network.initial))
        self.implied = merits.argmax(axis=1)
        used = np.argwhere(self.changes[:, self.implied] < 0)
        if not merits.any(axis=1).all() or not all(
            self._vanishes(channel, species, range(-self.changes[channel, species]))
            for channel, species in zip(used[:, 0], self.implied[used[:, 1]], strict=True)
        ):
            raise NoProofError(_TOO_MANY_WAYS)
        self._totals, self._others = moieties @ network.initial, moieties.copy()
        self._others[:, self.implied] = 0
        for species, total, row in zip(self.implied, self._totals, self._others, strict=True):
            parts = [
                float(row[other]) * symbol(network.species[other]) for other in row.nonzero()[0]
            ]
            self._formulas[network.species[species]] = simplify(
                float(total) - reduce(add, parts, ZERO)
            )
        self.laws = tuple(map(self.explicit, self.laws))

    def _expand_laws(self) -> None:
        names = np.array(self.network.species)
        fixed = dict(zip(names[self.confined], self.configurations.T.astype(float), strict=True))
        self._expansion = Expansion(names[self.free].tolist(), fixed, len(self.configurations))
        self.terms = [self.expand(law) for law in self.laws]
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
