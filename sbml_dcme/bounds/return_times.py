"""Proved bounds on the untruncated network's mean time from any state to some *ends*.

A drift function V with margin d brings the network from x to its core in a mean time of at most
W(x), which is V(x)/d less a constant. From the core it makes attempts to reach an end within a
finite set of states: the listed ones where they serve, else a set of the proof's own. So the time
is at most W(x) + B, where B is the largest over the core of (an attempt's cost - W)/its chance.
With an integrand, read "integral of the integrand" for "time". docs/error-bound.md has the proof.
"""

from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.drift.bursts import moment
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.fitting import Region
from sbml_dcme.bounds.drift.search import (
    FEW_CONFIGURATIONS,
    FEW_STATES,
    InvalidLawError,
    TooTightError,
    search_for,
)
from sbml_dcme.bounds.drift.verification import Certificate, DriftCondition
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ZERO
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.attempts import Attempts, StoppedChain, best_attempts
from sbml_dcme.solvers.classes import reaching
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import StateSpace, enumerate_states, space_of
from sbml_dcme.statespace.special import Firings
from sbml_dcme.statespace.transitions import Transitions, assemble

_ALWAYS_AFFORDED = 600_000
"""The proof's own set may have this many states, or twice as many as are listed."""
_WORTH_IMPROVING = 500_000
"""Iterating on this many states costs more than a second drift function, which may spare some."""
_CROWDED = 1e-3
"""With this much probability at the exits, no drift function makes a bound that is of use."""
_FAIR_CHANCE = 0.2
_FAIR_RATIO = 10
_LAYERS = (3, 6, 12, 24, 48, 96, 192)
"""The layers of states added in turn where attempts fail too often."""
_BULK = 1e-5
_INNER_SAMPLES, _EXITS_SAMPLED = 500, 100_000
_ROUNDING = 1e-6


class Listed(NamedTuple):
    """The states of a solve, with their transitions, and `weights` that say which are likely."""

    space: StateSpace
    transitions: Transitions
    weights: Floats
    solution: Stationary | None = None


class ReturnTimes:
    """The bounds for the listed states numbered `ends`, and for any target of the condition.

    Raises `NoProofError`.
    """

    def __init__(
        self, network: Network, listed: Listed, ends: NDArray[Any], condition: DriftCondition
    ) -> None:
        self._network, self._listed, self._condition = network, listed, condition
        space = self._space = listed.space
        self._ends = space.states[ends].astype(np.int64)
        search = search_for(network, space.groups, condition)
        self.domain = search.domain
        # Listed states that the network cannot reach do no harm, unless the solve visits them.
        self._is_inside = self.domain.contains(space.states)
        visited = listed.weights > 0 if listed.solution is None else listed.solution.classes >= 0
        visited[space.start], anchors = True, space.states[[space.start, *ends]]
        if not self._is_inside[visited].all() or len(self.domain.possible(anchors)) < len(anchors):
            raise NoProofError("The states were listed for other parameter values or counts.")
        scales = space.states.max(axis=0)[self.domain.free].astype(np.float64)
        self._certificate = search.certificate(scales, len(space), self._inner_regions, self._cost)
        tol = listed.solution.tol if listed.solution else 0.0
        is_worthwhile = len(space) > _WORTH_IMPROVING and tol > 0 and not self._is_crowded()
        if is_worthwhile and tol < self._looseness(self._certificate):
            for region in self._inner_regions()[:1]:
                self._certificate = search.improved(self._certificate, region, self._looseness)
        self._core = np.vstack([self._ends, self._certificate.core])
        if self.domain.network is not network:
            self._check_laws()
        self._lowest = self._certificate.function.range_at(self._core)[0]
        self._base = self._lowest.min() if condition.target is ZERO else self._certificate.infimum
        self._places = space.locate(self._core)

    @property
    def missing(self) -> Integers:
        """The states of the core that are not listed."""
        return self._core[self._places < 0]

    def at(self, states: NDArray[Any]) -> Floats:
        """The bound at rows of counts that the network can reach. It may be infinite."""
        return self.to_core(states) + self.from_core

    def overshoots(self, space: StateSpace, exits: Firings) -> Floats:
        """What to add to the bound at each exit's destination for the larger bursts it stands for.

        Past a size their excess is stochastically at most a new burst. Within the sizes it is at
        most the largest size.
        """
        (function, margin), gains = self._certificate[:2], np.zeros(len(exits))
        for channel, burst in self._network.bursts.items():
            for passes, moments in (
                (True, partial(moment, burst.size)),
                (False, partial(pow, float(max(space.sizes)))),
            ):
                rows = (exits.channel == channel) & (exits.passed.any(axis=1) == passes)
                each = function.basis.largest_gains(exits.destination[rows], channel, moments)
                gains[rows] = np.abs(function.weights) @ each
        return gains * ((1 + _ROUNDING) / margin)

    @cached_property
    def from_core(self) -> float:
        """B."""
        solution, best = self._listed.solution, np.inf
        if not len(self._core):
            return 0.0
        if solution is not None and solution.method == "direct" and not len(self.missing):
            attempts = self._solved_attempts(solution)
            best = self._ratios(attempts, self._places).max()
            if attempts.chance[self._places].min() >= _FAIR_CHANCE:
                return float(best)
        return float(min(best, self._on_own_states()))

    def to_core(self, states: NDArray[Any]) -> Floats:
        """W at rows of counts."""
        function, margin = self._certificate[:2]
        return np.maximum(function.range_at(states)[1] - self._base, 0) * ((1 + 1e-12) / margin)

    def _ratios(self, attempts: Attempts, places: NDArray[Any]) -> Floats:
        """What each state of the core, at its place among the attempts, demands of B."""
        own = (self._lowest - self._base) / self._certificate.margin * (1 - 1e-12)
        ratios = np.maximum(attempts.cost[places] - own, 0) / attempts.chance[places]
        return np.where(np.isnan(ratios), np.inf, ratios)

    def _costs(self, space: StateSpace, transitions: Transitions) -> Floats:
        """Per unit of time in each state: the integrand, and the way back from each exit."""
        exits = transitions.exits
        ways = self.to_core(exits.destination) + self.overshoots(space, exits)
        backs = np.bincount(exits.source, exits.rate * ways, len(space))
        return (
            evaluate_on_states(self._condition.integrand, self._network.species, space.states)
            + backs
        )

    def _solved_attempts(self, solution: Stationary) -> Attempts:
        """The attempts on the listed states, from the chain that was solved."""
        space, transitions = self._space, self._listed.transitions
        exits = transitions.exits
        blocked = transitions.returns == exits.source
        rates = [exits.select(kind).total(len(space)) for kind in (blocked, ~blocked)]
        amounts = np.column_stack([self._costs(space, transitions), *rates])
        cost, blocks, returns = solution.accumulated(amounts).T * (1 + _ROUNDING)
        return Attempts(cost, np.fmax(np.exp(-blocks) - returns, 0.0))

    def _on_own_states(self) -> float:
        """B from the core, the listed states that matter, and the layers around them that help."""
        listed, most = self._listed, max(_ALWAYS_AFFORDED, 2 * len(self._space))
        likely = np.ones(len(self._space), bool)
        if len(likely) > FEW_STATES and self._condition.target is ZERO:
            least = listed.weights[self._places[self._places >= 0]].min(initial=np.inf)
            likely = listed.weights >= min(least, _BULK * listed.weights.max()) / 100
        if len(self.missing) > most:
            raise TooTightError("The counts may still tend to rise far beyond the listed states.")
        states, best = np.vstack([self._core, self._space.states[likely & self._is_inside]]), np.inf
        edge = self.missing
        for layers in _LAYERS:
            space = self._with_neighbours(states, edge, layers, most)
            found, edge = self._attempted(space)
            has_stalled = found > best / 2 and (layers > 2 * _LAYERS[0] or found < np.inf)
            states, best = space.states, min(best, found)
            if has_stalled or not len(edge) or len(space) >= most:
                break
        return best

    def _with_neighbours(
        self, states: NDArray[Any], edge: Integers, layers: int, most: int
    ) -> StateSpace:
        """The space of some states, and of those within some firings of `edge`."""
        network, groups = self._network, self._space.groups
        space = space_of(network, groups, states, [None] * len(groups.open))
        salt = np.random.default_rng(0).integers(2**62, size=len(network.species))
        added, seen, count = [space.states], [edge @ salt], len(space)
        while len(edge) and len(added) <= layers and count < most:
            fires = self.domain.rates(*self.domain.locate(edge)) > 0
            fires[self._in_target(edge)] = False
            sources, channels = np.nonzero(fires)
            edge = edge[sources] + network.changes[channels]
            keys, first = np.unique(edge @ salt, return_index=True)
            new = ~np.isin(keys, np.concatenate(seen[-3:])) & (space.locate(edge[first]) < 0)
            edge, count = edge[first[new]], count + new.sum()
            added.append(edge)
            seen.append(keys[new])
        if count == len(space):
            return space
        return space_of(network, groups, np.vstack(added), [None] * len(groups.open))

    def _attempted(self, space: StateSpace) -> tuple[float, Integers]:
        """B from attempts within a space, and the states whose exits spoil too many of them."""
        try:
            transitions = assemble(space)
        except ModelError as error:
            raise NoProofError(
                f"The proof needs the rates beyond the listed states. {error}"
            ) from None
        rates, leaving, places = transitions.rates, transitions.leaving, space.locate(self._core)
        ends = self._in_target(space.states)
        ends[places[: len(self._ends)]] = True
        trapped = ~reaching(rates, ends | (leaving > 0))
        matters = self._can_be_entered(space, rates) if len(self.missing) else np.ones_like(ends)
        if (trapped & matters).any():
            raise TooTightError(
                "The model may get stuck for good at counts beyond the listed states."
            )

        def merit(attempts: Attempts) -> float:
            return float(self._ratios(attempts, places)[matters[places]].max(initial=0))

        solution = self._listed.solution
        attempts = best_attempts(
            StoppedChain(rates, leaving, ends | trapped, lambda: space.coordinates),
            self._costs(space, transitions),
            self.to_core(space.states),
            merit,
            wide=solution is not None and solution.method != "direct",
        )
        found, ratios = merit(attempts), attempts.cost / attempts.chance
        weights = np.where(self._places >= 0, self._listed.weights[self._places], 0.0)
        order = np.argsort(ratios[places])
        middle = np.searchsorted(np.cumsum(weights[order]), 0.9 * weights.sum())
        typical = max(ratios[places[order[middle]]], found * 1e-30)
        if found <= _FAIR_RATIO * typical and attempts.chance[places].max(initial=1) > 0:
            return found, space.states[:0]
        spoils = (leaving > 0) & ~ends & matters & ~(ratios < np.sqrt(found * typical) / 10)
        return found, space.states[spoils].astype(np.int64)

    def _can_be_entered(self, space: StateSpace, rates: sparse.csr_array) -> Flags:
        """The states to which firings lead from listed ones or from outside the space."""
        entries = (self._space.locate(space.states) >= 0) | self.domain.units.any()
        for channel in range(len(self.domain.successors)):
            rows = np.flatnonzero(~entries)
            rows = rows[space.locate(space.states[rows] - self.domain.changes[channel]) < 0]
            entries[rows] = self.domain.fires_into(channel, space.states[rows])
        return reaching(rates.T.tocsr(), entries)

    def _in_target(self, states: NDArray[Any]) -> Flags:
        return evaluate_on_states(self._condition.target, self._network.species, states) != 0

    def _cost(self, certificate: Certificate) -> float:
        return float((self._space.locate(certificate.core) < 0).sum())

    def _is_crowded(self) -> bool:
        weights = self._listed.weights
        return bool(weights[self._listed.transitions.leaving > 0].sum() > _CROWDED * weights.sum())

    def _looseness(self, certificate: Certificate) -> float:
        """About the flow through the exits times W at their ends; infinite with a costly core."""
        (function, margin, core, _), exits = certificate, self._listed.transitions.exits
        if certificate is not self._certificate and self._cost(certificate) > len(self._space) / 10:
            return np.inf
        step = len(exits) // _EXITS_SAMPLED + 1
        some = exits.select(np.arange(len(exits)) % step == 0)
        base = function.range_at(np.vstack([self._ends, core]))[0].min()
        ways = np.maximum(function.range_at(some.destination)[1] - base, 0) / margin
        return float(self._listed.weights[some.source] * some.rate @ ways) * step

    def _inner_regions(self) -> list[Region]:
        """The bulk of a large landscape, and all its listed states, as places for the core."""
        (space, transitions, weights, solution), domain = self._listed, self.domain
        is_plain = len(domain.free) < 3 and len(domain.configurations) <= FEW_CONFIGURATIONS
        is_small = is_plain and len(space) <= FEW_STATES and not len(domain.implied)
        if is_small or not weights.any():
            return []
        rng, exits = np.random.default_rng(0), transitions.exits

        def some(rows: NDArray[Any]) -> NDArray[Any]:
            return rng.choice(rows, min(len(rows), _INNER_SAMPLES), replace=False)

        outside = exits.destination[some(np.flatnonzero(self._is_inside[exits.source]))]
        shares = weights / weights.max()
        rare = [
            np.flatnonzero((shares < _BULK) & (shares >= low) & self._is_inside)
            for low in (_BULK / 30, 0.0)
        ]
        beyond_bulk = np.vstack([outside, *(space.states[some(rows)] for rows in rare)])
        bulk = space.states[shares >= _BULK]
        is_direct = solution is not None and solution.method == "direct"
        parts = [(bulk, beyond_bulk), (space.states, outside)]
        if is_direct and space.is_box:  # the factors serve for any core that is listed
            costs = [0.11 * len(space), 0.1 * len(space)]
        else:
            costs = [(0.1 if is_direct else 1.0) * len(states) for states, _ in parts]
        return [
            Region(states.max(axis=0)[domain.free].clip(1) * 1.0, cost, domain.locate(others))
            for (states, others), cost in zip(parts, costs, strict=True)
        ]

    def _check_laws(self) -> None:
        """Refuse a law that is negative in the core or at an exit's end, if that is reached."""
        network, space = self._network, self._space
        ends = self._listed.transitions.exits.destination
        for states in (self._core, ends[~self._in_target(ends)]):
            for channel, law in enumerate(network.laws):
                wrong = states[evaluate_on_states(law, network.species, states) < 0]
                wrong = wrong[(wrong + network.changes[channel] >= 0).all(axis=1)]
                if not len(wrong):
                    continue
                state = wrong[wrong.sum(axis=1).argmin()]
                if states is self._core and self._condition.target is ZERO:
                    sizes = np.maximum(space.sizes, space.groups.open_weights @ state).tolist()
                    with suppress(StateSpaceTooLargeError):  # A `ModelError` if it can be reached.
                        most = _ALWAYS_AFFORDED
                        assemble(enumerate_states(network, space.groups, sizes, max_states=most))
                raise InvalidLawError(network, channel, state)


def longest_time(
    space: StateSpace, rates: sparse.csr_array, ends: Flags, integrands: Floats, among: Flags
) -> float:
    """A bound on the time to `ends` from `among`, states that a chain leaves only for an end."""

    def merit(attempts: Attempts) -> float:
        return float(np.fmin(attempts.cost / attempts.chance, np.inf)[among].max())

    chain, nothing = (
        StoppedChain(rates, 0.0 * integrands, ends, lambda: space.coordinates),
        0.0 * integrands,
    )
    return merit(best_attempts(chain, integrands, nothing, merit, wide=True))
