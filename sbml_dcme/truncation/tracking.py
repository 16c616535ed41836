"""Truncations that move with a distribution over time.

Boxes grow while they are cheap. After that, each new set drops the states behind the probability
and adds those into which it will flow next. What is dropped counts as error, like what leaves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.network.expression import ZERO, apply, depends_on_time, substitute
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.capacity import Capacity
from sbml_dcme.statespace.space import StateSpace, space_of
from sbml_dcme.truncation.expansion import expanded
from sbml_dcme.truncation.first_sizes import Flow, rough_numerics
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.listing import FEW_STATES, Listing
from sbml_dcme.truncation.modes import states_needed

_SMALL, _HIGH_COUNT = 20_000, 500
_HORIZONS = 8.0
"""The flow is discounted by e to this power over the time that a set should last."""

_LEAST_ROOM, _USUAL_ROOM, _WORTH_SHRINKING = 1.4, 1.8, 0.75
_STILL_ROOM = 1.15
_CAUTION = 3
_MANY_MOVES = 30
_SHORT_LOOK, _LONG_LOOK = 5000, 40_000


class Tracking(Listing):
    """The sets for one run. `network` is that of the present stretch of time."""

    cheap_boxes: tuple[float, ...] = (math.inf, 2_000_000, 200_000, 200_000)

    def __init__(self, network: Network, limits: Limits, tol: float) -> None:
        super().__init__(network, limits, tol)
        self._is_ragged, self._moves, self._samples, self._needed = False, 0, 0, 0.0
        self._room = _USUAL_ROOM

    def around(
        self, network: Network, states: NDArray[Any], chances: Floats, known: Sequence[int]
    ) -> StateSpace:
        """A first set for a stretch from these states, within the `known` sizes if it can."""
        self.network, self.seeds = network, states.astype(np.int64)
        tops = self._levels([states])
        sizes = self.roomy_sizes(tops)
        if len(known):
            sizes = np.where(tops <= known, known, sizes)
        if box := self._box_if_cheap(sizes):
            return box
        wanted = max(2 * len(states), 2000)
        return self._ahead(network, states, chances, wanted, 0.0)

    def after(
        self,
        space: StateSpace,
        chances: Floats,
        leaks: Floats,
        spare: float,
        interval: tuple[float, float],
        retry: int,
    ) -> StateSpace:
        """The next set, where the probabilities `chances` are about to leak into the MEGs' sinks.

        It should last for the time `interval`, and may drop states that hold `spare` in all. If the
        last one did not last a step, `retry` is 2, or 1 where the next step will be shorter.
        """
        if space.is_box:
            sizes, growing = np.array(space.sizes), leaks[:-1] > leaks.max() / 100
            spans = sizes - (self.seeds @ self.limits.groups.open_weights.T).min(axis=0)
            share = (
                1 if len(space) * 2 ** int(growing.sum()) < _SMALL else 0.5 / growing.sum() ** 0.5
            )
            jumps = (self.network.changes @ self.limits.groups.open_weights.T).max(
                axis=0, initial=1
            )
            if box := self._box_if_cheap(sizes + growing * np.maximum(share * spans, 2 * jumps)):
                return box
        order = np.argsort(chances)
        dropped = np.searchsorted(np.cumsum(chances[order]), spare, side="right")
        kept = np.sort(order[min(dropped, len(order) - 1) :])
        usual = _USUAL_ROOM if len(kept) < FEW_STATES else _LEAST_ROOM
        self._room = max(usual, 0.9 * self._room) if not retry else (1 + retry / 5) * self._room
        if not retry and leaks.sum() < spare / 1e6:  # the probability is hardly spreading
            self._room = max(_STILL_ROOM, self._room / 1.3)
        wanted = max(self._room * len(kept), 2000)
        if retry == 2 and not space.is_box:
            if len(space) >= self.capacity(space.sizes):
                raise self.shortage(space.sizes)
            wanted = max(wanted, 1.2 * len(space))
        network, duration = _averaged_over(self.network, *interval), interval[1] - interval[0]
        return self._ahead(network, space.states[kept], chances[kept], wanted, _HORIZONS / duration)

    def has_passed(self, space: StateSpace, chances: Floats, spare: float) -> bool:
        """Whether the probability has left so many states behind that new ones would pay."""
        if space.is_box or len(space) < _SMALL / 4:
            return False
        occupied = np.count_nonzero(np.abs(chances) > spare / len(space))
        return bool(occupied * self._room < _WORTH_SHRINKING * len(space))

    def _box_if_cheap(self, sizes: Any) -> StateSpace | None:
        box = None if self._is_ragged else self._cheap_box(sizes)
        self._is_ragged = box is None
        return box.space if box else None

    def _ahead(
        self,
        network: Network,
        states: NDArray[Any],
        chances: Floats,
        wanted: float,
        discount: float,
    ) -> StateSpace:
        sizes = self.limits.with_given(self._levels([states]))
        capacity = self.capacity(sizes)
        if len(states) > capacity:
            raise self.shortage(sizes)
        if network.depends_on_time:
            network = _averaged_over(network, 0.0, 1.0)
        rows = expanded(
            network, self.limits, [states], chances, int(min(wanted, capacity)), discount
        )
        return space_of(self.network, self.limits.groups, rows, self.limits.given)

    def refuse_hopeless(self, space: StateSpace, chances: Floats, left: float) -> None:
        """Raise `StateSpaceTooLargeError` if the time `left` clearly takes more states than fit."""
        network, limits = self.network, self.limits
        if network.depends_on_time or network.state_events or not limits.free.all():
            return
        if max(space.sizes, default=0) > _HIGH_COUNT:
            self._refuse_rise(space, chances, left)
        self._moves += 1
        is_creeping = len(space) > _SMALL and self._moves > _MANY_MOVES
        if (alarms := is_creeping + (len(space) > FEW_STATES)) > self._samples:
            self._samples = alarms
            firings = _LONG_LOOK if is_creeping else _SHORT_LOOK
            self._needed = states_needed(network, space.states, chances, left, self.tol, firings)
        if self._needed and self._needed > self.capacity(space.sizes):
            raise self.shortage(space.sizes, is_forecast=True)

    def _refuse_rise(self, space: StateSpace, chances: Floats, left: float) -> None:
        """The rate equations are good at the high counts where this is asked."""
        network, groups = self.network.averaged, self.limits.groups
        heights = np.where(chances > self.tol * chances.max(), space.states.max(axis=1), -1)
        origin = space.states[heights.argmax()].astype(np.float64)
        with rough_numerics(network):
            paths = Flow(network, groups, origin).follow(origin[None])
        times, states = paths.path(0)
        levels = np.array([np.interp(left, times, states @ meg) for meg in groups.open_weights])
        strides = np.abs(network.changes @ groups.open_weights.T).max(axis=0, initial=1)
        steps = (levels - groups.open_weights @ origin) / strides
        most = Capacity(space.rules, None).most(len(network.channels))
        if steps.max() > _CAUTION * most:
            meg = int(steps.argmax())
            fate = "rises far" if paths.at_rest[0] else "grows without end"
            raise StateSpaceTooLargeError(
                f"MEG {groups.names[meg]} {fate}, and may pass {levels[meg]:.0e} molecules in the "
                f"time asked for. That takes more than the {most:,} states that fit in memory.",
                remedies=[Remedy("Choose an earlier end, or give `sizes` and accept the error.")],
            )


def _averaged_over(network: Network, start: float, end: float) -> Network:
    """The network with each law that depends on time replaced by its mean at a few times."""
    laws = []
    for law in network.laws:
        if depends_on_time(law):
            times = start + (end - start) * np.array([0.02, 0.3, 0.7, 0.98])
            rates = [apply("max", substitute(law, {}, time), ZERO) for time in times]
            law = (rates[0] + rates[1] + rates[2] + rates[3]) / 4
        laws.append(law)
    return network.with_laws(laws)
