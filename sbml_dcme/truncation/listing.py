"""Lists the truncations that a search asks for, within the user's limits.

A box of MEG sizes is listed while it is cheap. Otherwise the states follow the probability:
simulated paths seed a ragged set, and each new set drops the states that carry no flow and adds
those into which the most flows.

A box is used if every MEG has a given size, and else up to `cheap_boxes` states. It grows by the
decay of each MEG's tail, which also gives its estimated error. A ragged set takes over beyond that,
and where a box makes the chain stick in a corner. Its estimated error is the flow through its exits
times the time to forget one. It reports its highest levels as its sizes, and given sizes block its
firings too.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.bounds.drift.search import provable_sizes
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.paths import explore
from sbml_dcme.statespace.capacity import FEWER_SPECIES, Capacity, most_states, wide_dimensions
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import enumerate_states, space_of
from sbml_dcme.truncation.expansion import expanded
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.states import Solved, Truncation

FEW_STATES = 250_000
PRICE_OF_PROOF = 6
"""A proof is worth a box of this many times the states, or of any few."""

_PATHS, FIRINGS, _SAMPLE = 8, 1 << 16, 2048
_MOST_RETURN_STATES = 12


class Listing:
    """Every set holds the rows of counts `seeds`. With `proving`, boxes hold a proof's core."""

    only_boxes = False
    cheap_boxes: tuple[float, ...] = (math.inf, math.inf, 1_000_000, 300_000)
    """The most states of a cheap box, by the number of counts that vary widely."""

    def __init__(self, network: Network, limits: Limits, tol: float, proving: bool = False) -> None:
        self.network, self.limits, self.tol, self._proving = network, limits, tol, proving
        self.seeds = starting_state(network)[None]
        self._boxes_only = limits.whole or self.only_boxes
        self._kept: list[NDArray[Any]] = []
        self._wanted_box: list[int] = []

    def first(self, sizes: Sequence[int] = (), bridge: Integers | None = None) -> Truncation:
        """The box at these sizes, or a small one, if it is cheap; else a set that paths seed.

        It holds the rows of counts `bridge`.
        """
        bridges = [] if bridge is None else [bridge]
        tops = self._levels([self.seeds, *bridges])
        wanted = np.maximum(sizes, tops) if len(sizes) else self.roomy_sizes(tops)
        return self._cheap_box(wanted) or self._seeded([], bridges)

    def roomy_sizes(self, levels: Integers) -> Any:
        """The sizes of a small box with room above these levels."""
        room = np.clip(256 ** (1 / max(1, self.limits.free.sum())), 2, 64) + 3 * np.sqrt(levels)
        return levels + room.astype(np.int64)

    def keep_states(self, solved: Solved) -> None:
        """Let no later truncation drop a state of this solve."""
        self._kept = [solved.truncation.space.states]
        self._proving = self._proving and solved.is_box

    def including(self, solved: Solved, bridge: Integers) -> Truncation:
        """A truncation that holds a solve's states and the rows of counts `bridge`."""
        if solved.is_box:
            box = self._cheap_box(self._sizes_holding(solved, [bridge]))
            if box:
                return box
        return self._grown(solved, 0.0, 2 * len(solved) + len(bridge), (), [bridge])

    def _sizes_holding(self, solved: Solved, states: Sequence[Integers]) -> list[int]:
        """A box's sizes, with room above the rows of counts wherever those reach them."""
        levels = self._levels(states)
        roomy = (levels + 4 * np.sqrt(levels) + 2).astype(np.int64)
        return self.limits.with_given(np.where(levels >= solved.sizes, roomy, solved.sizes))

    def box(self, sizes: Sequence[int], most: float = math.inf) -> Any:
        """The box at these sizes. Raises `StateSpaceTooLargeError` beyond `most` states."""
        most = min(most, self.limits.max_states or math.inf)
        space = enumerate_states(
            self.network,
            self.limits.groups,
            sizes,
            seeds=self.seeds,
            max_states=None if math.isinf(most) else int(most),
        )
        return Truncation(space, self.limits)

    def count(self, sizes: Sequence[int]) -> float:
        """A quick count of the states of a box, which errs on the high side."""
        return most_states(self._rules(sizes))

    def is_cheap(self, sizes: Sequence[int]) -> bool:
        """Whether a box is sure to be preferred to a ragged set."""
        return self._boxes_only or self.count(sizes) <= self._most_in_cheap_box(sizes)

    def _most_in_cheap_box(self, sizes: Sequence[int]) -> float:
        return self.cheap_boxes[min(3, wide_dimensions(self._rules(sizes)))]

    def provable(self, sizes: Sequence[int], states: float = FEW_STATES) -> list[int]:
        """The sizes, raised to have a drift function if that is worth its price."""
        sizes = self.limits.with_given(sizes)
        if self._proving and not self.limits.whole:
            larger = provable_sizes(
                self.network, self.limits.groups, sizes, (~self.limits.free).tolist()
            )
            if not isinstance(larger, str):
                allowed = max(states, PRICE_OF_PROOF * self.count(sizes))
                if self.count(larger) <= min(allowed, self.limits.max_states or math.inf):
                    return larger
        return sizes

    def _cheap_box(self, sizes: Sequence[int] | Integers) -> Truncation | None:
        """The box at about these sizes, if it is cheap. Where only boxes will do, any that fits."""
        self._wanted_box = sizes = self.limits.with_given(sizes)
        if self._boxes_only:
            return self.box(self.provable(sizes))
        most = self._most_in_cheap_box(sizes)
        if self.count(sizes) <= most or self.limits.groups.closed:
            for wanted in dict.fromkeys((tuple(self.provable(sizes)), tuple(sizes))):
                with suppress(StateSpaceTooLargeError):
                    return self.box(
                        wanted, PRICE_OF_PROOF * most if wanted != tuple(sizes) else most
                    )
        return None

    def largest_box(self) -> Truncation | None:
        """The largest box that fits on the way to the last one wanted, if that is quickly found."""
        low, high = self._levels([self.seeds]), np.array(self._wanted_box)
        found = None
        for _ in range(
            12 if len(high) and (self.limits.max_states or math.inf) <= FEW_STATES else 0
        ):
            middle = (low + high + 1) // 2
            try:
                found, low = self.box(self.limits.with_given(middle)), middle
            except StateSpaceTooLargeError:
                high = np.maximum(low, middle - 1)
        return found

    def _seeded(self, return_states: list[Integers], bridges: list[Integers]) -> Truncation:
        """A first ragged set, around the states that paths from the start visit."""
        most = self.capacity(self.limits.with_given(self._levels([self.seeds])))
        starts = np.resize(self.seeds, (_PATHS, len(self.network.species)))
        firings = int(min(FIRINGS >> 4 * bool(self.network.state_events), 20 * most))
        paths = explore(self.network, starts, firings, record=int(min(_SAMPLE, most // 20 + 1)))
        inside = np.ones(len(paths.states), bool)
        for weights, size in zip(self.limits.groups.open_weights, self.limits.given, strict=True):
            inside &= True if size is None else paths.states @ weights <= size
        states = np.vstack([self.seeds[:1], paths.states[inside][: most // 2]])
        times = np.nan_to_num(np.r_[0.0, paths.held[inside]][: len(states)], posinf=0.0)
        return_states = return_states or [
            states[np.r_[True, paths.path[inside] == 0][: len(states)]][-1]
        ]
        distinct = len(np.unique(states, axis=0)) + sum(map(len, bridges))
        wanted = min(max(2 * distinct, 2000), most)
        return self._listed(states, times, wanted, return_states, bridges)

    def _grown(
        self,
        solved: Solved,
        negligible: float,
        wanted: float,
        return_states: Sequence[Integers] = (),
        bridges: Sequence[Integers] = (),
    ) -> Truncation:
        """A ragged set of `wanted` states, or of twice those that are kept.

        States are dropped while the flow through them is a `negligible` share of the exits' flow.
        """
        old, weights = solved.truncation, solved.occupancy
        space, leaving = old.space, old.transitions.leaving
        flows = weights * (old.transitions.rates.sum(axis=1) + leaving)
        order = np.argsort(np.where(flows > 0, flows, weights))
        dropped = np.searchsorted(
            np.cumsum(flows[order]), negligible * (weights @ leaving), "right"
        )
        capacity = self.capacity(solved.sizes)
        wanted = min(wanted or 2 * (len(space) - int(dropped)) + 100, capacity)
        kept = np.zeros(len(space), bool)
        kept[order[max(dropped, len(space) - int(0.8 * wanted)) :]] = True
        kept |= (flows == 0) & (weights > 0) & (len(space) < wanted)
        likeliest = int(weights.argmax())
        kept[likeliest] = True
        moved = [space.states[likeliest].astype(np.int64)]
        if not space.is_box:
            places = space.locate(np.array(old.return_states))
            moved += [
                return_state
                for return_state, at in zip(old.return_states, places, strict=True)
                if at != old.homes[likeliest]
            ]
        return_states = [*moved, *return_states][:_MOST_RETURN_STATES]
        return self._listed(
            space.states[kept], weights[kept], wanted, return_states, [*old.bridges, *bridges]
        )

    def _listed(
        self,
        states: NDArray[Any],
        weights: Floats,
        wanted: float,
        return_states: list[Integers],
        bridges: list[Integers],
    ) -> Truncation:
        """The ragged set that grows from weighted states. It holds all that must be kept."""
        return_states = list(
            {return_state.tobytes(): return_state for return_state in return_states}.values()
        )
        parts = [states, self.seeds, np.array(return_states), *bridges, *self._kept]
        if self._kept:
            wanted = max(wanted, min(1.25 * len(self._kept[0]), self.limits.max_states or math.inf))
        rows = expanded(self.network, self.limits, parts, weights, int(wanted))
        first = self.seeds[:1].astype(rows.dtype)
        space = space_of(
            self.network, self.limits.groups, np.vstack([first, rows]), self.limits.given
        )
        if len(space) > Capacity(space.rules, self.limits.max_states).most(
            len(space.rules.steps) / 2
        ):
            raise self.shortage(space.sizes)
        return Truncation(space, self.limits, return_states, bridges)

    def capacity(self, sizes: Sequence[int]) -> int:
        """The most states that are allowed and fit."""
        return Capacity(self._rules(sizes), self.limits.max_states).most(len(self.network.channels))

    def shortage(self, sizes: Sequence[int], is_forecast: bool = False) -> StateSpaceTooLargeError:
        """The error that says how many states there may be.

        A forecast can tell that far more are needed, but not how many.
        """
        capacity = Capacity(self._rules(sizes), self.limits.max_states)
        limit, which = capacity.limit(len(self.network.channels))
        takes = "It is forecast to take far" if is_forecast else "It takes"
        error = StateSpaceTooLargeError(
            f"{takes} more than {limit:,} states, {which}.", remedies=[FEWER_SPECIES]
        )
        error.limit = limit
        return error

    def _rules(self, sizes: Sequence[int]) -> Rules:
        return Rules(self.network, self.limits.groups, sizes, self.seeds)

    def _levels(self, states: Sequence[NDArray[Any]]) -> Integers:
        """Each MEG's highest level among rows of counts."""
        return (np.vstack(states) @ self.limits.groups.open_weights.T).max(axis=0)
