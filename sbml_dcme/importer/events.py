"""From the file's events to the network's: those at a time and those on the state.

Two events *interfere* if the result depends on which applies first.
"""

import math
from collections import defaultdict
from dataclasses import replace
from itertools import combinations

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Event
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.triggers import Moment, firing_moments
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import Expr, apply, depends_on_time, substitute, symbol, symbols
from sbml_dcme.network.network import StateEvent, TimedEvent


def build_events(
    scope: Scope, scale: Scale, remarks: Remarks
) -> tuple[tuple[StateEvent, ...], tuple[TimedEvent, ...]]:
    """The events on the state, by priority, and the events at a time, by time."""
    events = [_resolved(event, scope, scale) for event in scope.description.events]
    events.sort(key=lambda event: -event.priority.value if event.priority else math.inf)
    on_state: list[Event] = []
    at_moment: dict[Moment, list[Event]] = defaultdict(list)
    for event in events:
        if any(name in scope.set_by_events for name in _parameters(event.trigger, scope)):
            raise _refusal(event, "its trigger reads a parameter that an event changes")
        if _counts(event.trigger, scope):
            event = _without_fixed(event, scope, remarks)
            _check_state_event(event, scope)
            on_state.append(event)
        else:
            for moment in _moments(event, scope, remarks):
                at_moment[moment].append(event)
    _check_state_order(on_state, remarks)
    return (
        tuple(StateEvent(e.name, e.trigger, e.assignments, not e.initial_value) for e in on_state),
        tuple(_merged(at_moment[moment], moment, scope, remarks) for moment in sorted(at_moment)),
    )


def _refusal(event: Event, reason: str) -> ModelError:
    return ModelError(
        f"Event {event.name} is not supported: {reason}. An event may set counts or parameters at "
        "a set time, or set counts when a condition on the counts turns true."
    )


def _counts(formula: Expr, scope: Scope) -> list[str]:
    return [name for name in symbols(formula) if name in scope.state]


def _parameters(formula: Expr, scope: Scope) -> list[str]:
    return [name for name in symbols(formula) if name not in scope.state]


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
        if name in scope.state and scale.rounds:
            value = apply("floor", value + 0.5)
        assignments.append((name, value))
        if name in scope.state:
            _check_count(event, name, simplify(substitute(value, scope.constants)))
    return replace(
        event,
        trigger=scope.complete(event.trigger, label),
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


def _check_state_event(event: Event, scope: Scope) -> None:
    if depends_on_time(event.trigger):
        raise _refusal(event, "its trigger mixes the time and the state")
    for name, value in event.assignments:
        if name not in scope.state:
            raise _refusal(
                event,
                f"the state triggers it, and it changes the parameter {name} (if {name} holds a "
                "whole number, declare it as a species)",
            )
        if depends_on_time(value):
            raise _refusal(event, f"the state triggers it, and its value for {name} reads the time")


def _moments(event: Event, scope: Scope, remarks: Remarks) -> list[Moment]:
    moments = firing_moments(substitute(event.trigger, scope.parameters), event.initial_value)
    if moments is None:
        raise _refusal(event, "its trigger is not made of comparisons such as time >= 5")
    if not moments:
        remarks.warn(
            f"Event {event.name} never fires: its trigger does not turn from false to true. To "
            "fire at time 0, a trigger needs initialValue=false (t0=false in Antimony)."
        )
    return moments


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


def _check_state_order(events: list[Event], remarks: Remarks) -> None:
    """Warn of pairs of events on the state that SBML may treat otherwise if they coincide."""
    for first, second in combinations(events, 2):
        written = dict(first.assignments).keys()
        is_unordered = first.priority is second.priority or not second.priority
        reads_old = second.uses_trigger_values and _reads(second) & written
        is_cancelled = not second.persistent and symbols(second.trigger) & written
        if (is_unordered and _interfere(first, second)) or reads_old or is_cancelled:
            remarks.warn(
                f"If events {first.name} and {second.name} fire at the same moment, both apply, in "
                "that order, and the second reads the result of the first. Where that is not "
                "meant, join them into one event."
            )
            return


def _merged(events: list[Event], moment: Moment, scope: Scope, remarks: Remarks) -> TimedEvent:
    """The one event that does what several at the same moment do, by priority."""
    for first, second in combinations(events, 2):
        if _interfere(first, second):
            _check_timed_order(first, second, remarks)
    done: dict[str, Expr] = {}
    for event in events:
        before = {} if event.uses_trigger_values else dict(done)
        done.update({n: substitute(v, before, time=moment.time) for n, v in event.assignments})
    for event in events:
        for name, _ in event.assignments:
            _check_timed_target(event, name, done, scope)
    name = " and ".join(event.name for event in events)
    return TimedEvent(name, moment.time, tuple(done.items()), not moment.just_after)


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


def _check_timed_target(event: Event, name: str, done: dict[str, Expr], scope: Scope) -> None:
    if name not in scope.state and _counts(done[name], scope):
        raise _refusal(event, f"it sets the parameter {name} from the counts, which are random")
    if name in scope.description.species:
        size = scope.resolve(scope.size(name), name)
        if any(other in done for other in symbols(size)):
            raise _refusal(
                event, f"it sets the concentration of {name} just as its compartment changes size"
            )
