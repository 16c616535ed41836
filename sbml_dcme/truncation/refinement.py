"""The one loop that grows a truncation and decides when it is enough.

A solve is accepted when its error is proved to meet `tol`, or when its estimate does and a search
finds no further mode. Once the estimate is met, a stricter figure such as a bound is *pursued*
while that is affordable. A round *stalls* if it does not halve the error: the mass then escapes,
lies in a far mode, or sticks in a corner of a box.

A bound is pursued up to `max_states`, or else `_STATES_FOR_PROOF`, and after that the estimate
decides. If a ragged set has no proof and a box of up to `_BOX_FOR_PROOF` states has, the box is
solved.

The search is refused at `max_states`, or as soon as more states are forecast than fit in memory.
The forecast comes from the fall of the error, or from how seldom simulated paths meet.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.bounds.drift.search import provable_sizes
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.caps import law_caps
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.paths import explore
from sbml_dcme.statespace.capacity import wide_dimensions
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.listing import FEW_STATES, FIRINGS, PRICE_OF_PROOF, Listing
from sbml_dcme.truncation.modes import Mode, escaping_species, hidden_modes, states_needed
from sbml_dcme.truncation.states import Solved, Truncation

Found = TypeVar("Found", bound=Solved)

_STATES_FOR_PROOF, _BOX_FOR_PROOF = 1_000_000, 5_000_000
_SMALL_BOX, _SMALL_SET = 5000, 20_000
_COUNT_SLACK = 1e4
_PATIENCE = 1_000_000
"""So many states without any fall in the error show that it is hopeless."""

_MOST_ROUNDS, _MOST_SEARCHES = 80, 6
_UNSETTLED = "Each time that states were added, more seemed to lie beyond them."
TOO_FAR = "The rates suggest another mode, at counts far beyond the sizes that were solved."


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


class Refinement(Listing):
    """One search for enough states. It ends at growth without end if it `stops_at_growth`."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        tol: float,
        proving: bool = False,
        stops_at_growth: bool = True,
    ) -> None:
        super().__init__(network, limits, tol, proving)
        self._stops_at_growth = stops_at_growth
        self.history: list[tuple[int, float]] = []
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
        is_bound = solved.is_box and error == solved.stricter
        if excess > 1 and self._pursuing and error == solved.estimate and not is_bound:
            self._pursuing, self.history = False, []
        return min(excess, 1e300)

    def _pursued(self, solved: Solved) -> float:
        """The excess of the stricter figure, once the estimate is met."""
        if not self._pursuing:
            self._pursuing, self.history = True, []
        return self._excess(solved, solved.stricter)

    def _is_worth_pursuing(self, solved: Solved, excess: float) -> bool:
        if solved.stricter >= 1:
            return len(solved) < min(FEW_STATES / 2, self.capacity(solved.sizes))
        allowed = self.limits.max_states or _STATES_FOR_PROOF
        return solved.is_box or self.forecast(solved, excess) <= allowed

    def _note(self, solved: Solved, excess: float) -> None:
        stalled = bool(self.history) and excess > self.history[-1][1] / 2
        if solved.is_box and len(solved) > _SMALL_BOX:
            stalled |= any(tail.boundary_probability > 0.5 and tail.flow for tail in solved.tails)
        self._stalls = (self._stalls + 1) * stalled
        self.history.append((len(solved), excess))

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
        self._refuse_hopeless(solved, self.forecast(solved, self.history[-1][1]))
        if larger := self._covering(solved, far=False):
            return larger
        if solved.is_box and not self._boxes_only and len(solved) > _SMALL_BOX:
            tails, dimensions = solved.tails, wide_dimensions(self._rules(solved.sizes))
            ends = self._levels([explore(self.network, solved.likely_exits(), FIRINGS).final])
            piled = [tail.boundary_probability > 1e-3 and tail.flow > 0 for tail in tails]
            if dimensions > 1 and (ends < solved.sizes)[piled].all():
                self._proving, self.history = False, []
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
            self._pursuing, self.history = False, []
        return_states, bridges = [mode.centre for mode in near], _states_of(near)
        if solved.is_box:
            levels = self._sizes_holding(solved, bridges)
            if tuple(levels) == solved.sizes:
                return None
            return self._cheap_box(levels) or self._seeded(
                [*solved.origins, *return_states], bridges
            )
        states = len(solved) * 2 + sum(map(len, bridges))
        return self._grown(
            solved, 0.0, min(states, self.capacity(solved.sizes)), return_states, bridges
        )

    def _enlarged(self, solved: Solved, excess: float) -> Truncation:
        """A truncation on which the error should be smaller by the factor `excess`."""
        if solved.is_box and self._stalls > 3 and len(solved) > _PATIENCE / 2:
            raise StateSpaceTooLargeError(
                f"The error has stopped falling at {len(solved):,} states, as happens when a "
                "species is made about as fast as it is removed at every count."
            )
        if solved.is_box:
            box = self._cheap_box(self.larger_sizes(solved, excess))
            if box is None:
                self.history = []
                if excess * self.tol > 0.1:
                    return self._seeded([], [])
            return box or self._grown(solved, 0.1 / excess, 0)
        capacity, count = self.capacity(solved.sizes), len(solved)
        needed = self.forecast(solved, excess)
        self._refuse_hopeless(solved, needed)
        if count >= capacity and (self._stalls or count > FEW_STATES):
            raise self.shortage(solved.sizes)
        # A long last step would overshoot, and leave the set in a poor shape.
        longest = 2.5 if count > FEW_STATES else 3 if count > _SMALL_SET else math.inf
        wanted = needed / 2 if needed > longest * count else needed
        wanted = min(max(wanted, 1.2 * count), (4 if count > _SMALL_SET else 6) * count, capacity)
        truncation = self._grown(solved, 0.1 / excess, wanted)
        truncation.is_interim = wanted < min(needed, capacity)
        return truncation

    def _refuse_hopeless(self, solved: Solved, needed: float) -> None:
        """Raise `StateSpaceTooLargeError` if far more states are forecast than fit.

        Forecasts from small sets are rough, and say little until the set holds the bulk; paths then
        tell how wide that is. In few dimensions the states may still be on their way to a far mode.
        """
        count, capacity = len(solved), self.capacity(solved.sizes)
        if solved.is_box or count <= _SMALL_SET:
            return
        caps = law_caps(self.network, self.limits.groups)
        if None not in caps and self.count([cap or 0 for cap in caps]) <= capacity:
            return  # All the states that there are would fit.
        if _dimensions(solved) < 4 or math.isinf(needed):
            margin = 2 if count >= (_PATIENCE if self._stalls else FEW_STATES) else math.inf
        else:
            margin = max(2, (2 * FEW_STATES / count) ** 2.5)
        if needed > margin * capacity:
            raise self.shortage(solved.sizes, is_forecast=True)
        if _dimensions(solved) >= 4 and solved.estimate > 0.1 and not self.network.state_events:
            states, chances = solved.truncation.space.states, solved.occupancy
            needed = states_needed(self.network, states, chances, math.inf, self.tol)
            if needed > capacity:
                raise self.shortage(solved.sizes, is_forecast=True)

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

    def forecast(self, solved: Solved, excess: float) -> float:
        """The states that `tol` takes, if the error falls with the radius as a normal tail does."""
        if len(self.history) < 2 or solved.is_box:
            return len(solved) * (1 + math.log(excess) / 6) ** 1.5
        (before, earlier), now = self.history[-2], len(solved)
        power = 2 / max(1, _dimensions(solved))
        if not (earlier > 1.05 * excess and now > before):
            return math.inf
        margin = 1.5 if now > FEW_STATES or self._pursuing else 5 if now > _SMALL_SET else 100
        pace = (now**power - before**power) / math.log(earlier / excess)
        return math.exp(min(690, math.log(now**power + pace * math.log(margin * excess)) / power))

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
        if self.count(larger) <= max(FEW_STATES, PRICE_OF_PROOF * self.count(sizes)):
            with suppress(StateSpaceTooLargeError):
                box = self.box(larger, most)
                self._boxes_only, self._pursuing, self.history = True, False, []
                return box
        return None


def _dimensions(solved: Solved) -> int:
    """How many counts vary widely over the states."""
    return int((np.ptp(solved.truncation.space.coordinates, axis=0) > 4).sum())


def _states_of(modes: list[Mode]) -> list[Integers]:
    """The rows of counts that must be listed to take in some modes."""
    return [
        np.vstack([mode.centre, *([] if mode.bridge is None else [mode.bridge])]) for mode in modes
    ]
