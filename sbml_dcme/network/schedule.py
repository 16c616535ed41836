"""When the timed events of a network fire, and what they do then.

Scheduled events read only the time and parameters, and set parameters from these alone. So their
course is not random, and is worked out here ahead of any solve, by SBML's rules.
"""

import heapq
import math
from collections import ChainMap, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import count
from typing import NamedTuple

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import Expr, substitute, symbols
from sbml_dcme.network.network import Network, ScheduledEvent, StateEvent, TimedEvent, TimedPart
from sbml_dcme.network.triggers import Moment, exact, in_decimals, truth_at

_MOST_MOMENTS = 200_000
LONGEST_CASCADE = 1000
"""The most events that may set each other off in one moment."""


def events_until(network: Network, end: float) -> list[TimedEvent]:
    """Every firing of a timed event up to and at `end`, in the order in which they apply."""
    if end > network.last_time:
        raise ModelError(
            f"The rate rules for {listing(network.integrated)} could be followed only to time "
            f"{network.last_time:.6g}, as they keep changing. Choose an earlier end, or write them "
            "as assignment rules in the time."
        )
    once = [event for event in network.timed_events if isinstance(event, TimedEvent)]
    scheduled = [event for event in network.timed_events if isinstance(event, ScheduledEvent)]
    run = Schedule(scheduled, network.parameters)
    events = [event for event in once if event.time <= end]
    events += [firing.event for firing in run.firings(end, _MOST_MOMENTS)]
    if run.has_more(end):
        raise ModelError(
            f"Event {run.latest} repeats too often to follow it to time {end:g}. "
            "Choose an earlier end, or a longer period."
        )
    return sorted(events, key=lambda event: (event.time, not event.inclusive))


def interfere(first: ScheduledEvent | StateEvent, second: ScheduledEvent | StateEvent) -> bool:
    """Whether the result may depend on the order of two events that are both due."""
    for writer, other in ((first, second), (second, first)):
        written = dict(writer.assignments)
        if any(written.get(name, value) is not value for name, value in other.assignments):
            return True
        late = [] if other.uses_trigger_values else [value for _, value in other.assignments]
        if symbols(*late, *([] if other.persistent else [other.trigger])) & written.keys():
            return True
    return False


class Firing(NamedTuple):
    """What happens at one moment, and the places of the events that do it, as they apply."""

    event: TimedEvent
    places: list[int]


class _Pending(NamedTuple):
    """A triggered event. `turn` counts how often its trigger had turned false by then.

    `joint` has its assignments in terms of the values before its moment, if it has read them.
    """

    moment: Moment
    place: int
    serial: int
    turn: int
    part: TimedPart
    joint: Mapping[str, Expr] | None


class Schedule:
    """One run of events, listed by priority, from time 0. `latest` names the last one checked."""

    def __init__(self, events: Sequence[ScheduledEvent], parameters: Mapping[str, float]) -> None:
        self._events, self._values, self.latest = events, dict(parameters), ""
        self._changing = {name for e in events for name, _ in e.assignments if name in parameters}
        self._readers: dict[str, list[int]] = defaultdict(list)
        for place, event in enumerate(events):
            for name in symbols(event.trigger):
                self._readers[name].append(place)
        self._triggers: dict[int, Expr] = {}
        self._holds = [not event.fires_at_start for event in events]
        self._turns = [0] * len(events)
        self._checks = [(Moment(Fraction(0), False), place) for place in range(len(events))]
        self._pending: list[_Pending] = []
        self._serials = count()
        self._done: dict[str, Expr] = {}
        self._parts: list[TimedPart] = []

    def has_more(self, end: float = math.inf) -> bool:
        """Whether something may still happen up to `end`."""
        return any(
            float(queue[0][0].time) <= end for queue in (self._checks, self._pending) if queue
        )

    def firings(self, end: float, most_moments: int) -> Iterator[Firing]:
        """The firings up to `end`, as far as that many moments reach."""
        for _ in range(most_moments):
            if not self.has_more(end):
                return
            now = min(queue[0][0] for queue in (self._checks, self._pending) if queue)
            self._done, self._parts, due = {}, [], set()
            while self._checks and self._checks[0][0] == now:
                due.add(heapq.heappop(self._checks)[1])
            for place in sorted(due):
                self._check(place, now)
            if places := self._fire(now):
                name = " and ".join(part.name for part in self._parts)
                joint, parts = tuple(self._done.items()), tuple(self._parts) * (len(places) > 1)
                event = TimedEvent(name, float(now.time), joint, not now.just_after, parts)
                yield Firing(event, places)

    def _check(self, place: int, now: Moment) -> None:
        event = self._events[place]
        self.latest = event.name
        if place not in self._triggers:
            self._triggers[place] = simplify(in_decimals(substitute(event.trigger, self._values)))
        holds, later = truth_at(self._triggers[place], now)
        if later:
            heapq.heappush(self._checks, (later, place))
        if holds and not self._holds[place]:
            self._set_off(place, now)
        self._turns[place] += not holds
        self._holds[place] = holds

    def _set_off(self, place: int, now: Moment) -> None:
        event, time = self._events[place], float(now.time)
        delay = in_decimals(substitute(event.delay, self._values, time)).value
        if not delay >= 0:
            raise ModelError(
                f"The delay of event {event.name} is {delay:g} at time {time:g}. Make it 0 or more."
            )
        if delay == math.inf:
            return
        own, joint, reads_after = event.assignments, None, None
        if event.uses_trigger_values and delay:
            read = symbols(*(value for _, value in own)) & self._changing
            own = tuple(_read_in(own, {name: self._values[name] for name in read}, time).items())
        elif event.uses_trigger_values:
            joint, reads_after = _read_in(own, self._done, time), len(self._parts)
        moment = Moment(now.time + exact(delay), False) if delay else now
        part = TimedPart(event.name, own, event.priority, reads_after)
        pending = _Pending(moment, place, next(self._serials), self._turns[place], part, joint)
        heapq.heappush(self._pending, pending)

    def _is_cancelled(self, pending: _Pending) -> bool:
        has_turned = pending.turn != self._turns[pending.place]
        return has_turned and not self._events[pending.place].persistent

    def _refuse_tie(self, first: _Pending) -> None:
        """SBML picks at random among events of equal priority, which a schedule cannot follow."""
        event = self._events[first.place]
        for other in self._pending if event.priority > -math.inf else ():
            rival = self._events[other.place]
            is_tied = other.moment == first.moment and rival.priority == event.priority
            is_tied &= rival is not event and not self._is_cancelled(other)
            if is_tied and interfere(event, rival):
                raise ModelError(
                    f"Event {event.name} is not supported: it ties in priority with event "
                    f"{rival.name} at time {float(first.moment.time):g}, so their order is random, "
                    "and it matters. Give them different priorities, or join them into one event "
                    "that chooses with a draw, such as bernoulli(0.5)."
                )

    def _fire(self, now: Moment) -> list[int]:
        """Apply what is due, and what that sets off. `_done` gets their joint assignments."""
        places: list[int] = []
        earlier: dict[str, float] = {}
        start, time = ChainMap(earlier, self._values), float(now.time)
        while self._pending and self._pending[0].moment == now:
            pending = heapq.heappop(self._pending)
            if self._is_cancelled(pending):
                continue
            self._refuse_tie(pending)
            places.append(pending.place)
            self._parts.append(pending.part)
            if len(places) > LONGEST_CASCADE + len(self._events):
                raise endless_cascade(pending.part.name)
            assignments = pending.joint or _read_in(pending.part.assignments, self._done, time)
            self._done |= assignments
            changed = self._changing.intersection(assignments)
            for name in changed:
                earlier.setdefault(name, self._values[name])
                self._values[name] = in_decimals(substitute(assignments[name], start)).value
            for reader in sorted({one for name in changed for one in self._readers[name]}):
                self._triggers.pop(reader, None)
                self._check(reader, now)
        return places


def _read_in(
    assignments: Iterable[tuple[str, Expr]], values: Mapping[str, Expr | float], time: float
) -> dict[str, Expr]:
    return {name: substitute(formula, values, time) for name, formula in assignments}


def endless_cascade(name: str) -> ModelError:
    """The error for an event that is still due after the longest cascade."""
    return ModelError(
        f"Event {name} is set off again and again without time passing. "
        "Change the events so that they do not trigger each other in a circle."
    )
