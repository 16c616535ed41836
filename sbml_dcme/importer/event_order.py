"""Warnings about events that may coincide, where the model does not settle their order.

SBML leaves the order open if an event has no priority, and picks at random between equal ones.
Here timed events go first in both cases, and then the order of the file counts.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import substitute, symbols
from sbml_dcme.network.network import ScheduledEvent, StateEvent, TimedEvent
from sbml_dcme.network.operators import COMPARISONS, OPERATORS
from sbml_dcme.network.schedule import interfere

AnyEvent = StateEvent | ScheduledEvent


class _Footprint(NamedTuple):
    """The names that some events set, and those that they set, read or watch."""

    sets: set[str]
    uses: set[str]

    def meets(self, other: "_Footprint") -> bool:
        return bool(self.sets & other.uses or other.sets & self.uses)


def _footprint(*events: AnyEvent) -> _Footprint:
    sets = {name for event in events for name, _ in event.assignments}
    values = (value for event in events for _, value in event.assignments)
    return _Footprint(sets, sets | symbols(*values, *(event.trigger for event in events)))


class Order:
    """Checks the events on the state, which are sorted by priority, and then each timed firing."""

    def __init__(self, state_events: Sequence[StateEvent], scope: Scope, remarks: Remarks) -> None:
        self.state_events, self._scope, self._remarks = state_events, scope, remarks
        self._watchers: dict[str, list[AnyEvent]] = defaultdict(list)
        for event in state_events:
            for name in symbols(event.trigger):
                self._watchers[name].append(event)
        self._has_warned = False
        for first, second in self._doubtful_pairs(state_events):
            if not self._exclude_each_other(first, second):
                self._warn(first, second)
                break

    def check_firing(self, joint: TimedEvent, timed: Sequence[ScheduledEvent]) -> None:
        """Check the timed events of one moment, in order, and those that may come between them."""
        places = {id(event): place for place, event in enumerate(timed)}
        distinct = [timed[place] for place in places.values()]
        for first, second in self._doubtful_pairs([*distinct, *self._set_off_by(timed[:-1])]):
            earlier = timed[: places.get(id(first), 0)]
            if id(second) in places or second in self._set_off_by(earlier):
                self._warn(first, second)
                break
        if joint.time == 0 and joint.inclusive:
            self._check_start(joint, _footprint(*timed, *self._set_off_by(timed)))

    def _check_start(self, joint: TimedEvent, footprint: _Footprint) -> None:
        triggers = {event.name: event.trigger for event in self._scope.description.events}
        for event in self.state_events:
            is_due = event.fires_at_start and self._scope.start_value(triggers[event.name]) != 0
            if is_due and footprint.meets(_footprint(event, *self._set_off_by([event]))):
                self._remarks.warn(
                    f"Event {event.name} fires at the start, and so before the timed event "
                    f"{joint.name} at time 0, whatever their priorities. If that is not meant, "
                    "join them into one event."
                )

    def _warn(self, first: AnyEvent, second: AnyEvent) -> None:
        if not self._has_warned:
            self._remarks.warn(
                f"If events {first.name} and {second.name} fire at the same moment, they apply in "
                "that order, which may matter. Give them different priorities to set it."
            )
        self._has_warned = True

    def _set_off_by(self, events: Sequence[AnyEvent]) -> list[AnyEvent]:
        """The other events on the state that these may set off, directly or not."""
        found, seen = list(events), set[str]()
        known = {id(event) for event in events}
        for event in found:
            names = [name for name, _ in event.assignments if name not in seen]
            seen.update(names)
            for watcher in (watcher for name in names for watcher in self._watchers.get(name, ())):
                if id(watcher) not in known:
                    known.add(id(watcher))
                    found.append(watcher)
        return found[len(events) :]

    def _doubtful_pairs(self, events: Sequence[AnyEvent]) -> Iterator[tuple[AnyEvent, AnyEvent]]:
        """The pairs, in order, whose order is not set and may matter.

        Any order is right for events without a priority, so only a direct clash is reported.
        """
        later = [self._set_off_by([e]) if e.priority > -math.inf else [] for e in events]
        prints = [_footprint(event, *more) for event, more in zip(events, later, strict=True)]
        for one, other in _coupled(prints):
            first, second = events[one], events[other]
            is_tied = first.priority == second.priority > -math.inf
            is_open = is_tied or min(first.priority, second.priority) == -math.inf
            if is_open and interfere(first, second):
                yield first, second
            elif is_tied:
                ones, others = (
                    [event for event in later[place] if event is not first and event is not second]
                    for place in (one, other)
                )
                sides = ((ones, [second, *others]), ([first], others))
                if any(_footprint(*left).meets(_footprint(*right)) for left, right in sides):
                    yield first, second

    def _exclude_each_other(self, *events: AnyEvent) -> bool:
        """Whether two triggers compare one quantity with limits, and cannot both hold."""
        triggers = [simplify(substitute(e.trigger, self._scope.constants)) for e in events]
        if not all(one.op in COMPARISONS and one.args[1].op == "number" for one in triggers):
            return False
        low, high = sorted(one.args[1].value for one in triggers)
        trials = np.array([-math.inf, low, (low + high) / 2, high, math.inf])
        holds = [OPERATORS[one.op].function(trials, one.args[1].value) for one in triggers]
        return triggers[0].args[0] is triggers[1].args[0] and not (holds[0] * holds[1]).any()


def _coupled(footprints: Sequence[_Footprint]) -> Iterator[tuple[int, int]]:
    """The pairs of places, in order, whose footprints meet."""
    setters, users = defaultdict(list), defaultdict(list)
    for place, (sets, uses) in enumerate(footprints):
        for name in sets:
            setters[name].append(place)
        for name in uses:
            users[name].append(place)
    for place, (sets, uses) in enumerate(footprints):
        others = {other for name in sets for other in users[name]}
        others.update(other for name in uses for other in setters[name])
        yield from ((place, other) for other in sorted(others) if other > place)
