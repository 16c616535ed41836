"""The one loop that seeds a truncation, grows it and decides when it is enough.

A box of MEG sizes is used while it is cheap and sound. Otherwise the states follow the probability:
simulated paths seed a ragged set, and each round drops the states that carry no flow and adds those
into which the most flows. A solve is accepted when its error is proved to meet `tol`, or when its
estimate does and a search finds no further mode.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.bounds.drift.search import provable_sizes
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.capacity import Capacity, most_states, wide_dimensions
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.paths import explore
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import enumerate_states, space_of
from sbml_dcme.truncation.expansion import expanded
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.modes import Mode, escaping_species, hidden_modes, states_needed
from sbml_dcme.truncation.states import Solved, Truncation

Found = TypeVar("Found", bound=Solved)

FEW_STATES = 250_000
_PRICE_OF_PROOF, _STATES_FOR_PROOF, _BOX_FOR_PROOF = 6, 1_000_000, 5_000_000
_SMALL_BOX, _SMALL_SET = 5000, 20_000
_COUNT_SLACK = 1e4
_PATIENCE = 1_000_000
"""So many states without any fall in the error show that it is hopeless."""

_PATHS, _FIRINGS, _SAMPLE = 8, 1 << 16, 2048
_MOST_ROUNDS, _MOST_SEARCHES, _MOST_HUBS = 80, 6, 12
_UNSETTLED = "However the states grew, more seemed to lie beyond them."
TOO_FAR = "The rates point to more probability far beyond the sizes."


@dataclass
class Outcome(Generic[Found]):
    """The last solve. If it is not enough, `escaping` or `shortage` says why.

    `doubt` is a reason to distrust its estimate.
    """

    solved: Found
    escaping: list[str] = field(default_factory=list)
    shortage: StateSpaceTooLargeError | None = None
    doubt: str = ""


class _EscapeError(Exception):
    """Its argument names the species that grow without end."""


class Refinement:
    """One search for enough states. With `proving`, sizes that have a drift function come first."""

    only_boxes = False
    cheap_boxes: tuple[float, ...] = (math.inf, math.inf, 1_000_000, 300_000)
    """The most states of a cheap box, by the number of counts that vary widely."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        tol: float,
        proving: bool = False,
        stops_at_growth: bool = True,
    ) -> None:
        self._stops_at_growth = stops_at_growth
        self.network, self.limits, self.tol, self._proving = network, limits, tol, proving
        self.seeds = starting_state(network)[None]
        self._boxes_only = limits.whole or self.only_boxes
        self._kept: list[NDArray[Any]] = []
        self._wanted_box: list[int] = []
        self._history: list[tuple[int, float]] = []
        self._stalls = self._searches = 0
        self._pursuing, self._doubt = False, ""

    def run(self, solve: Callable[[Any], Found], first: Truncation | Found) -> Outcome[Found]:
        """Solve on ever better truncations, from a first one or from a solve on one."""
        solved = first if isinstance(first, Solved) else solve(first)
        earlier = solved
        for _ in range(_MOST_ROUNDS):
            try:
                truncation = self._next(solved)
                if truncation is None:
                    return Outcome(solved, doubt=self._doubt)
                earlier, solved = solved, solve(truncation)
            except _EscapeError as escape:
                return Outcome(solved, escaping=escape.args[0])
            except StateSpaceTooLargeError as shortage:
                if not self._boxes_only and (box := self._box_for_proof(solved, math.inf)):
                    return self.run(solve, box)
                if len(earlier) == len(solved) and earlier.estimate < solved.estimate:
                    solved = earlier  # the last attempt to reshape the set made it worse
                if not self._doubt and solved.estimate < 1 and self.modes(solved, far=True):
                    self._doubt = TOO_FAR
                return Outcome(solved, shortage=shortage, doubt=self._doubt)
        return Outcome(solved, doubt=_UNSETTLED)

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
            levels = self._levels([bridge])
            higher = np.where(
                levels >= solved.sizes, levels + 4 * np.sqrt(levels) + 2, solved.sizes
            )
            if box := self._cheap_box(higher):
                return box
        return self._grown(solved, 0.0, 2 * len(solved) + len(bridge), (), [bridge])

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
                allowed = max(states, _PRICE_OF_PROOF * self.count(sizes))
                if self.count(larger) <= min(allowed, self.limits.max_states or math.inf):
                    return larger
        return sizes

    def _next(self, solved: Solved) -> Truncation | None:
        """The truncation to solve next, or None if this one will do or cannot be bettered."""
        if self.limits.whole or solved.is_proved(self.tol):
            return None
        error = self._excess(solved, solved.estimate)
        if error > 1 or (error := self._pursued(solved)) > 1:
            self._note(solved, error)
            if self._stalls and solved.searches and (larger := self._after_stall(solved)):
                return larger
            if not self._pursuing:
                return self._enlarged(solved, error)
            if self._stalls < 3 and self._is_worth_pursuing(solved, error):
                with suppress(StateSpaceTooLargeError):
                    return self._enlarged(solved, error)
        return self._box_for_proof(solved, _BOX_FOR_PROOF) or self._covering(solved, far=True)

    def _excess(self, solved: Solved, error: float) -> float:
        """The part of an error that more states can remove, over what `tol` leaves for it."""
        error = float(error) if error < 1e300 * self.tol else 1e300 * self.tol
        fixed = error * solved.blocked_share
        excess = (error - fixed) / (self.tol - fixed if fixed < self.tol else self.tol)
        if excess > 1 and self._pursuing and error == solved.estimate != solved.stricter:
            self._pursuing, self._history = False, []
        return min(excess, 1e300)

    def _pursued(self, solved: Solved) -> float:
        """The excess of the stricter figure, once the estimate is met."""
        if not self._pursuing:
            self._pursuing, self._history = True, []
        return self._excess(solved, solved.stricter)

    def _is_worth_pursuing(self, solved: Solved, excess: float) -> bool:
        if solved.stricter >= 1:
            return len(solved) < FEW_STATES / 2
        allowed = self.limits.max_states or _STATES_FOR_PROOF
        return solved.is_box or self._forecast(solved, excess) <= allowed

    def _note(self, solved: Solved, excess: float) -> None:
        stalled = bool(self._history) and excess > self._history[-1][1] / 2
        if solved.is_box and len(solved) > _SMALL_BOX:
            stalled |= any(tail.boundary_probability > 0.5 and tail.flow for tail in solved.tails)
        self._stalls = (self._stalls + 1) * stalled
        self._history.append((len(solved), excess))

    def _after_stall(self, solved: Solved) -> Truncation | None:
        """More states did not help: the mass escapes, lies far off, or sticks in a corner."""
        patient = self._stalls >= 3 and len(solved) >= min(
            FEW_STATES, self.capacity(solved.sizes) / 2
        )
        if species := escaping_species(self.network, solved, self.limits, patient):
            if self._stops_at_growth:
                raise _EscapeError(species)
            return None
        if self._pursuing:
            return None
        self._refuse_hopeless(solved, self._forecast(solved, self._history[-1][1]))
        if larger := self._covering(solved, far=False):
            return larger
        if solved.is_box and not self._boxes_only and len(solved) > _SMALL_BOX:
            tails, dimensions = solved.tails, wide_dimensions(self._rules(solved.sizes))
            ends = self._levels([explore(self.network, solved.likely_exits(), _FIRINGS).final])
            piled = [tail.boundary_probability > 1e-3 and tail.flow > 0 for tail in tails]
            if dimensions > 1 and (ends < solved.sizes)[piled].all():
                self._proving, self._history = False, []
                return self._seeded([], [])
        return None

    def modes(self, solved: Solved, far: bool) -> list[Mode]:
        """The modes in sight that more states could take in."""
        modes = (
            hidden_modes(self.network, solved, self.limits, self.tol, far)
            if solved.searches
            else []
        )
        return [mode for mode in modes if self.limits.allow(_states_of([mode])[0])]

    def _covering(self, solved: Solved, far: bool) -> Truncation | None:
        """A truncation with the modes that the solve has not seen; None if there are none."""
        if not far and self._searches >= _MOST_SEARCHES:
            return None
        modes = self.modes(solved, far)
        near = [mode for mode in modes if mode.bridge is not None]
        self._doubt = TOO_FAR if len(near) < len(modes) else ""
        if not near:
            return None
        self._searches += 1
        if self._searches > 2 * _MOST_SEARCHES:
            self._doubt = _UNSETTLED
            return None
        if far:
            self._pursuing, self._history = False, []
        hubs, bridges = [mode.hub for mode in near], _states_of(near)
        if solved.is_box:
            levels = self._levels(bridges)
            levels = np.where(
                levels >= solved.sizes, levels + 4 * np.sqrt(levels) + 2, solved.sizes
            )
            if tuple(levels) == solved.sizes:
                return None
            return self._cheap_box(levels) or self._seeded([*solved.origins, *hubs], bridges)
        states = len(solved) * 2 + sum(map(len, bridges))
        return self._grown(solved, 0.0, min(states, self.capacity(solved.sizes)), hubs, bridges)

    def _enlarged(self, solved: Solved, excess: float) -> Truncation:
        """A truncation on which the error should be smaller by the factor `excess`."""
        if solved.is_box and self._stalls > 3 and len(solved) > _PATIENCE / 2:
            raise StateSpaceTooLargeError(
                f"The error has stopped falling at {len(solved):,} states, as it does where a "
                "count tends neither up nor down."
            )
        if solved.is_box:
            box = self._cheap_box(self.larger_sizes(solved, excess))
            if box is None:
                self._history = []
                if excess * self.tol > 0.1:
                    return self._seeded([], [])
            return box or self._grown(solved, 0.1 / excess, 0)
        capacity, count = self.capacity(solved.sizes), len(solved)
        needed = self._forecast(solved, excess)
        self._refuse_hopeless(solved, needed)
        if count >= capacity and (self._stalls or count > FEW_STATES):
            raise self.shortage(solved.sizes)
        # A long last step would overshoot, and leave the set in a poor shape.
        wanted = needed / 2 if count > _SMALL_SET and needed > 3 * count else needed
        wanted = min(max(wanted, 1.2 * count), (4 if count > _SMALL_SET else 6) * count, capacity)
        return self._grown(solved, 0.1 / excess, wanted)

    def _refuse_hopeless(self, solved: Solved, needed: float) -> None:
        """Raise `StateSpaceTooLargeError` if far more states are forecast than fit.

        Forecasts from small sets are rough, and say little until the set holds the bulk; paths then
        tell how wide that is. In few dimensions the states may still be on their way to a far mode.
        """
        count, capacity = len(solved), self.capacity(solved.sizes)
        if solved.is_box or count <= _SMALL_SET:
            return
        if _dimensions(solved) < 4 or math.isinf(needed):
            margin = 2 if count >= (_PATIENCE if self._stalls else FEW_STATES) else math.inf
        else:
            margin = max(2, (2 * FEW_STATES / count) ** 2.5)
        if needed > margin * capacity:
            raise self.shortage(solved.sizes, needed)
        if _dimensions(solved) >= 4 and solved.estimate > 0.1 and not self.network.state_events:
            states, chances = solved.truncation.space.states, solved.occupancy
            needed = states_needed(self.network, states, chances, math.inf, self.tol)
            if needed > capacity:
                raise self.shortage(solved.sizes, needed)

    def larger_sizes(self, solved: Solved, excess: float) -> list[int]:
        """Sizes at which the error should be smaller by that factor, from the tails' decay."""
        tails, free = solved.tails, self.limits.free
        flows = solved.shares * free
        if not flows.any():
            flows = np.array([tail.jump > 0 for tail in tails]) * free * 1.0
        shares = excess * free.sum() * flows / (flows.sum() or 1.0)
        unresolved = excess * self.tol >= 0.1 or self._stalls > 0
        growing = shares > (shares.max(initial=0) / 100 if unresolved else 1)
        sizes, starts = list(solved.sizes), self._levels([self.seeds])
        for meg in np.flatnonzero(growing):
            tail, span = tails[meg], sizes[meg] - starts[meg] // 2
            most = span + 8 + tail.jump
            least = most / growing.sum() ** 0.5 / (1 + (len(solved) > _SMALL_SET)) * unresolved
            needed = tail.levels_to_fall(4 * max(1.0, shares[meg]), most)
            sizes[meg] += int(max(tail.jump, needed, least))
        return sizes

    def _forecast(self, solved: Solved, excess: float) -> float:
        """The states that `tol` takes, if the error falls with the radius as a normal tail does."""
        if len(self._history) < 2 or solved.is_box:
            return len(solved) * (1 + math.log(excess) / 6) ** 1.5
        (before, earlier), now = self._history[-2], len(solved)
        power = 2 / max(1, _dimensions(solved))
        if not (earlier > 1.05 * excess and now > before):
            return math.inf
        margin = 1.5 if now > FEW_STATES or self._pursuing else 5 if now > _SMALL_SET else 100
        pace = (now**power - before**power) / math.log(earlier / excess)
        return math.exp(min(690, math.log(now**power + pace * math.log(margin * excess)) / power))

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
                        wanted, _PRICE_OF_PROOF * most if wanted != tuple(sizes) else most
                    )
        return None

    def _box_for_proof(self, solved: Solved, most: float) -> Truncation | None:
        """A box that has a proof where this solve has none, if it is not too large."""
        if not self._proving or self._boxes_only:
            return None
        sizes = list(solved.sizes) if solved.is_box else np.maximum(self._wanted_box, solved.sizes)
        sizes = self.limits.with_given(sizes)
        # Conservation laws can make the count far too high, so then a listing has to tell.
        slack = _COUNT_SLACK if self.limits.groups.closed and most < math.inf else 1
        if self.count(sizes) > slack * min(most, self.capacity(solved.sizes)):
            return None
        larger = provable_sizes(
            self.network, self.limits.groups, sizes, (~self.limits.free).tolist()
        )
        if isinstance(larger, str) or (solved.is_box and larger == sizes):
            return None
        if self.count(larger) <= max(FEW_STATES, _PRICE_OF_PROOF * self.count(sizes)):
            with suppress(StateSpaceTooLargeError):
                box = self.box(larger, most)
                self._boxes_only, self._pursuing, self._history = True, False, []
                return box
        return None

    def _seeded(self, hubs: list[Integers], bridges: list[Integers]) -> Truncation:
        """A first ragged set, around the states that paths from the start visit."""
        most = self.capacity(self.limits.with_given(self._levels([self.seeds])))
        starts = np.resize(self.seeds, (_PATHS, len(self.network.species)))
        firings = int(min(_FIRINGS >> 4 * bool(self.network.state_events), 20 * most))
        paths = explore(self.network, starts, firings, record=int(min(_SAMPLE, most // 20 + 1)))
        inside = np.ones(len(paths.states), bool)
        for weights, size in zip(self.limits.groups.open_weights, self.limits.given, strict=True):
            inside &= True if size is None else paths.states @ weights <= size
        states = np.vstack([self.seeds[:1], paths.states[inside][: most // 2]])
        times = np.nan_to_num(np.r_[0.0, paths.held[inside]][: len(states)], posinf=0.0)
        hubs = hubs or [states[np.r_[True, paths.path[inside] == 0][: len(states)]][-1]]
        distinct = len(np.unique(states, axis=0)) + sum(map(len, bridges))
        wanted = min(max(2 * distinct, 2000), most)
        return self._listed(states, times, wanted, hubs, bridges)

    def _grown(
        self,
        solved: Solved,
        negligible: float,
        wanted: float,
        hubs: Sequence[Integers] = (),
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
            places = space.locate(np.array(old.hubs))
            moved += [
                hub for hub, at in zip(old.hubs, places, strict=True) if at != old.homes[likeliest]
            ]
        hubs = [*moved, *hubs][:_MOST_HUBS]
        return self._listed(
            space.states[kept], weights[kept], wanted, hubs, [*old.bridges, *bridges]
        )

    def _listed(
        self,
        states: NDArray[Any],
        weights: Floats,
        wanted: float,
        hubs: list[Integers],
        bridges: list[Integers],
    ) -> Truncation:
        """The ragged set that grows from weighted states. It holds the seeds, hubs and bridges."""
        hubs = list({hub.tobytes(): hub for hub in hubs}.values())
        parts = [states, self.seeds, np.array(hubs), *bridges, *self._kept]
        if self._kept:
            wanted = max(wanted, min(1.25 * len(self._kept[0]), self.limits.max_states or math.inf))
        rows = expanded(self.network, self.limits, parts, weights, int(wanted))
        first = self.seeds[:1].astype(rows.dtype)
        space = space_of(
            self.network, self.limits.groups, np.vstack([first, rows]), self.limits.given
        )
        Capacity(space.rules, self.limits.max_states).check(len(space), len(space.rules.steps) / 2)
        return Truncation(space, self.limits, hubs, bridges)

    def shortage(self, sizes: Sequence[int], needed: float = 0) -> StateSpaceTooLargeError:
        """The error that says how many states would be needed, and how many there may be."""
        capacity = Capacity(self._rules(sizes), self.limits.max_states)
        limit, which = capacity.limit(len(self.network.channels))
        about = f"about {needed:.0e} states, which is " if limit < needed < 1e100 else ""
        error = StateSpaceTooLargeError(f"It takes {about}more than {limit:,} states, {which}.")
        error.limit = limit
        return error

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

    def capacity(self, sizes: Sequence[int]) -> int:
        """The most states that are allowed and fit."""
        return Capacity(self._rules(sizes), self.limits.max_states).most(len(self.network.channels))

    def _rules(self, sizes: Sequence[int]) -> Rules:
        return Rules(self.network, self.limits.groups, sizes, self.seeds)

    def _levels(self, states: Sequence[NDArray[Any]]) -> Integers:
        """Each MEG's highest level among rows of counts."""
        return (np.vstack(states) @ self.limits.groups.open_weights.T).max(axis=0)


def _dimensions(solved: Solved) -> int:
    """How many counts vary widely over the states."""
    return int((np.ptp(solved.truncation.space.coordinates, axis=0) > 4).sum())


def _states_of(modes: list[Mode]) -> list[Integers]:
    """The rows of counts that must be listed to take in some modes."""
    return [
        np.vstack([mode.hub, *([] if mode.bridge is None else [mode.bridge])]) for mode in modes
    ]
