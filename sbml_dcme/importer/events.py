"""From the file's events to the network's: those at a time and those on the state.

Two events *interfere* if the result depends on which applies first.
"""

import math
from collections import defaultdict
from collections.abc import Container, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Event, Remarks
from sbml_dcme.importer.distrib import check_parameters, discretized
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import (
    ZERO,
    Expr,
    apply,
    depends_on_time,
    substitute,
    symbol,
    symbols,
)
from sbml_dcme.network.network import ScheduledEvent, StateEvent, TimedEvent
from sbml_dcme.network.operators import COMPARISONS, OPERATORS
from sbml_dcme.network.schedule import Firing, Schedule
from sbml_dcme.network.triggers import is_piecewise_linear

_MOMENTS_PER_EVENT = 24
"""How far timed events are run while reading. Those that go on for longer stay scheduled."""


def build_events(
    scope: Scope, scale: Scale, remarks: Remarks
) -> tuple[tuple[StateEvent, ...], tuple[TimedEvent | ScheduledEvent, ...]]:
    """The events on the state, by priority, and those at a time. The former may set parameters."""
    if not scope.description.events:
        return (), ()
    events = [_resolved(event, scope, scale) for event in scope.description.events]
    events.sort(key=lambda event: -event.priority.value if event.priority else math.inf)
    random = _random_names(events, scope)
    on_state = [_without_fixed(e, scope, remarks) for e in events if symbols(e.trigger) & random]
    timed = [event for event in events if not symbols(event.trigger) & random]
    for event in on_state:
        _check_state_event(event, scope, random)
    for event in timed:
        _check_timed_event(event, scope, random)
    _check_state_order(on_state, scope, remarks)
    return (
        tuple(StateEvent(e.name, e.trigger, e.assignments, not e.initial_value) for e in on_state),
        _timed_events(timed, scope, random, remarks),
    )


def _refusal(event: Event, reason: str) -> ModelError:
    return ModelError(
        f"Event {event.name} is not supported: {reason}. An event may fire at set times, or at "
        "once when a condition on the counts turns true."
    )


def _random_names(events: list[Event], scope: Scope) -> set[str]:
    """The counts, and the parameters that events on the state switch."""
    random, size = set(scope.state), -1
    while len(random) > size:
        size = len(random)
        for event in events:
            if symbols(event.trigger) & random:
                random |= dict(event.assignments).keys() - scope.options.fixed
    return random


def _resolved(event: Event, scope: Scope, scale: Scale) -> Event:
    """An event in the network's symbols, with a number as its priority."""
    label = f"event {event.name}"
    priority = event.priority and scope.complete(event.priority, label)
    if priority and scope.varies(priority):
        raise _refusal(event, "its priority changes with time or the state")
    assignments = []
    for name, formula in event.assignments:
        if name not in scope.state and name not in scope.parameters:
            scope.check_start(symbol(name), label)
        value = scope.complete(scope.own_value(name, formula), label)
        if scope.description.has_draws:
            value = discretized(value, label)
            check_parameters(value, scope.constants, label)
        if name in scope.state and scale.rounds:
            value = apply("floor", value + 0.5)
        assignments.append((name, value))
        if name in scope.state:
            _check_count(event, name, simplify(substitute(value, scope.constants)))
    return replace(
        event,
        trigger=scope.complete(event.trigger, label),
        delay=event.delay and scope.complete(event.delay, label),
        assignments=tuple(assignments),
        priority=priority and simplify(substitute(priority, scope.parameters)),
    )


def _check_count(event: Event, name: str, count: Expr) -> None:
    if count.op == "number" and (whole(count.value) is None or count.value < 0):
        raise ModelError(
            f"Event {event.name} sets {name} to {count.value:.15g}, which is not a count of "
            "molecules. Change the event, or say what one unit is with `molecules_per_unit`."
        )


def _without_fixed(event: Event, scope: Scope, remarks: Remarks) -> Event:
    """An event on the state that leaves alone the species which the user holds constant."""
    held = [name for name, _ in event.assignments if name in scope.options.fixed]
    if held:
        remarks.note(f"Event {event.name} does not change {listing(held)}, which `fixed` holds.")
    return replace(event, assignments=tuple(x for x in event.assignments if x[0] not in held))


def _check_state_event(event: Event, scope: Scope, random: set[str]) -> None:
    if depends_on_time(event.trigger):
        raise _refusal(event, "its trigger mixes the time and the state")
    if (symbols(event.trigger) & scope.set_by_events) - random:
        raise _refusal(event, "its trigger reads counts and a parameter that a timed event changes")
    if _is_delayed(event, scope):
        raise _refusal(event, "the state triggers it, and its delay would need a memory")
    for name, value in event.assignments:
        if depends_on_time(value):
            raise _refusal(event, f"the state triggers it, and its value for {name} reads the time")
        _check_compartment(event, name, dict(event.assignments), scope)


def _check_timed_event(event: Event, scope: Scope, random: set[str]) -> None:
    if not is_piecewise_linear(simplify(substitute(event.trigger, scope.constants))):
        raise _refusal(
            event, "its trigger is not made of comparisons such as time >= 5 or rem(time, 24) < 12"
        )
    if event.delay and symbols(event.delay) & random:
        raise _refusal(event, "its delay reads the counts")
    if _is_delayed(event, scope) and event.uses_trigger_values and _reads(event) & random:
        raise ModelError(
            f"Event {event.name} would have to remember counts from its trigger until its delay "
            "ends, and a jump process has no memory. To read them when it fires, set "
            "useValuesFromTriggerTime to false (fromTrigger=false in Antimony)."
        )
    for name, value in event.assignments:
        if name not in random and (symbols(value) & random or draws_in(value)):
            raise _refusal(
                event,
                f"it sets the parameter {name} from the counts or a draw, which are random (if "
                f"{name} holds a whole number, declare it as a species)",
            )


def _is_delayed(event: Event, scope: Scope) -> bool:
    return simplify(substitute(event.delay or ZERO, scope.constants)) is not ZERO


def _timed_events(
    events: list[Event], scope: Scope, random: set[str], remarks: Remarks
) -> tuple[TimedEvent | ScheduledEvent, ...]:
    """Each firing if there are few, or else the events as a schedule."""
    scheduled = tuple(
        ScheduledEvent(
            event.name,
            event.trigger,
            event.assignments,
            event.delay or ZERO,
            not event.initial_value,
            event.persistent,
            event.uses_trigger_values,
        )
        for event in events
    )
    schedule = Schedule(scheduled, {n: v for n, v in scope.parameters.items() if n not in random})
    firings = list(schedule.firings(math.inf, _MOMENTS_PER_EVENT * len(events)))
    for firing in firings:
        _check_firing(firing, events, scope, remarks)
    if schedule.has_more():
        return scheduled
    fired = {place for firing in firings for place in firing.places}
    for event in (event for place, event in enumerate(events) if place not in fired):
        remarks.warn(
            f"Event {event.name} never fires: its trigger does not turn from false to true, or "
            "turns back within its delay. To fire at time 0, a trigger needs initialValue=false "
            "(t0=false in Antimony)."
        )
    return tuple(firing.event for firing in firings)


def _set_by(events: list[Event]) -> set[str]:
    return {name for event in events for name, _ in event.assignments}


def _interfere(first: Event, second: Event) -> bool:
    for writer, other in ((first, second), (second, first)):
        written = dict(writer.assignments)
        if any(written.get(name, value) is not value for name, value in other.assignments):
            return True
        if not other.uses_trigger_values and _reads(other) & written.keys():
            return True
    return False


def _reads(event: Event) -> set[str]:
    return symbols(*(value for _, value in event.assignments))


def _exclude_each_other(first: Event, second: Event, scope: Scope) -> bool:
    """Whether two triggers compare one quantity with limits, and cannot both hold."""
    triggers = [simplify(substitute(e.trigger, scope.constants)) for e in (first, second)]
    if not all(one.op in COMPARISONS and one.args[1].op == "number" for one in triggers):
        return False
    low, high = sorted(one.args[1].value for one in triggers)
    trials = np.array([-math.inf, low, (low + high) / 2, high, math.inf])
    holds = [OPERATORS[one.op].function(trials, one.args[1].value) for one in triggers]
    return triggers[0].args[0] is triggers[1].args[0] and not (holds[0] * holds[1]).any()


def _coupled_pairs(events: list[Event]) -> Iterator[tuple[Event, Event]]:
    """The pairs of events, in order, of which one sets a name that the other reads or sets."""
    uses = [_set_by([event]) | _reads(event) | symbols(event.trigger) for event in events]
    setters, users = defaultdict(list), defaultdict(list)
    for place, event in enumerate(events):
        for name, _ in event.assignments:
            setters[name].append(place)
        for name in uses[place]:
            users[name].append(place)
    for place, event in enumerate(events):
        others = {other for name, _ in event.assignments for other in users[name]}
        others.update(other for name in uses[place] for other in setters[name])
        yield from ((event, events[other]) for other in sorted(others) if other > place)


def _check_state_order(events: list[Event], scope: Scope, remarks: Remarks) -> None:
    """Warn of pairs of events on the state that SBML may treat otherwise if they coincide."""
    for first, second in _coupled_pairs(events):
        written = dict(first.assignments).keys()
        is_unordered = first.priority is second.priority or not second.priority
        reads_old = second.uses_trigger_values and _reads(second) & written
        is_cancelled = not second.persistent and symbols(second.trigger) & written
        is_in_doubt = (is_unordered and _interfere(first, second)) or reads_old or is_cancelled
        if is_in_doubt and not _exclude_each_other(first, second, scope):
            remarks.warn(
                f"If events {first.name} and {second.name} fire at the same moment, both apply, in "
                "that order, and the second reads the result of the first. Where that is not "
                "meant, join them into one event."
            )
            return


def _check_firing(firing: Firing, events: list[Event], scope: Scope, remarks: Remarks) -> None:
    together = [events[place] for place in sorted(set(firing.places))]
    for first, second in combinations(together, 2):
        if _interfere(first, second):
            _check_timed_order(first, second, remarks)
    assigned = _set_by(together)
    for event in together:
        for name, _ in event.assignments:
            _check_compartment(event, name, assigned, scope)


def _check_timed_order(first: Event, second: Event, remarks: Remarks) -> None:
    if first.priority and first.priority is second.priority:
        raise _refusal(
            first, f"it ties in priority with event {second.name}, so their order is random"
        )
    if not second.priority:
        remarks.warn(
            f"Events {first.name} and {second.name} fire at the same time and apply in that order, "
            "which matters. Give them priorities to set it."
        )


def _check_compartment(event: Event, name: str, assigned: Container[str], scope: Scope) -> None:
    if name in scope.description.species:
        size = scope.resolve(scope.size(name), name)
        if any(other in assigned for other in symbols(size)):
            raise _refusal(
                event, f"it sets the concentration of {name} just as its compartment changes size"
            )
