"""When the timed events of a network fire, and what they do then.

Scheduled events read only the time and parameters, and set parameters from these alone. So their
course is not random, and is worked out here ahead of any solve, by SBML's rules.
"""

import heapq
import math
from collections import ChainMap, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import count
from typing import NamedTuple

from sbml_dcme.errors import ModelError
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import Expr, substitute, symbols
from sbml_dcme.network.network import Network, ScheduledEvent, TimedEvent
from sbml_dcme.network.triggers import Moment, exact, in_decimals, truth_at

_MOST_MOMENTS = 200_000
_LONGEST_CASCADE = 1000


def events_until(network: Network, end: float) -> list[TimedEvent]:
    """Every firing of a timed event up to and at `end`, in the order in which they apply."""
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


class Firing(NamedTuple):
    """What happens at one moment, and the places of the events that do it, as they apply."""

    event: TimedEvent
    places: list[int]


class _Pending(NamedTuple):
    """A triggered event. `turn` counts how often its trigger had turned false by then."""

    moment: Moment
    place: int
    serial: int
    turn: int
    assignments: Mapping[str, Expr]
    has_values: bool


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
            self._done, due = {}, set()
            while self._checks and self._checks[0][0] == now:
                due.add(heapq.heappop(self._checks)[1])
            for place in sorted(due):
                self._check(place, now)
            if places := self._fire(now):
                name = " and ".join(self._events[place].name for place in places)
                assignments = tuple(self._done.items())
                yield Firing(
                    TimedEvent(name, float(now.time), assignments, not now.just_after), places
                )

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
        assignments = dict(event.assignments)
        if event.uses_trigger_values:
            read = symbols(*assignments.values()) & self._changing
            before = {n: self._values[n] for n in read} if delay else self._done
            assignments = {n: substitute(v, before, time) for n, v in assignments.items()}
        moment = Moment(now.time + exact(delay), False) if delay else now
        details = (next(self._serials), self._turns[place], assignments, event.uses_trigger_values)
        heapq.heappush(self._pending, _Pending(moment, place, *details))

    def _fire(self, now: Moment) -> list[int]:
        """Apply what is due, and what that sets off. `_done` gets their joint assignments."""
        places: list[int] = []
        earlier: dict[str, float] = {}
        start, time = ChainMap(earlier, self._values), float(now.time)
        while self._pending and self._pending[0].moment == now:
            _, place, _, turn, assignments, has_values = heapq.heappop(self._pending)
            event = self._events[place]
            if turn != self._turns[place] and not event.persistent:
                continue
            places.append(place)
            if len(places) > _LONGEST_CASCADE + len(self._events):
                raise ModelError(
                    f"Event {event.name} is set off again and again without time passing. "
                    "Change the events so that they do not trigger each other in a circle."
                )
            if not has_values:
                assignments = {n: substitute(v, self._done, time) for n, v in assignments.items()}
            self._done |= assignments
            changed = self._changing.intersection(assignments)
            for name in changed:
                earlier.setdefault(name, self._values[name])
                self._values[name] = in_decimals(substitute(assignments[name], start)).value
            for reader in sorted({one for name in changed for one in self._readers[name]}):
                self._triggers.pop(reader, None)
                self._check(reader, now)
        return places
