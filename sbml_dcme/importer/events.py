"""From the file's events to the network's: those at a time and those on the state."""

import math
from collections import Counter
from collections.abc import Container
from dataclasses import replace

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.counting import Scale, whole
from sbml_dcme.importer.description import Event, Remarks
from sbml_dcme.importer.distrib import check_parameters, with_mixtures
from sbml_dcme.importer.event_order import Order
from sbml_dcme.importer.formulas import factors, has_minus
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.draws import draws_in, steps_in
from sbml_dcme.network.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    substitute,
    symbol,
    symbols,
)
from sbml_dcme.network.network import ScheduledEvent, StateEvent, TimedEvent
from sbml_dcme.network.schedule import Schedule
from sbml_dcme.network.triggers import is_piecewise_linear

_MOMENTS_PER_EVENT = 24
"""How far timed events are run while reading. Those that go on for longer stay scheduled."""


def build_events(
    scope: Scope, scale: Scale, remarks: Remarks
) -> tuple[tuple[StateEvent, ...], tuple[TimedEvent | ScheduledEvent, ...]]:
    """The events on the state, by priority, and those at a time. The former may set parameters."""
    if not scope.description.events:
        return (), ()
    events = [_resolved(event, scope, scale, remarks) for event in scope.description.events]
    if scope.description.has_draws:
        events = _with_checked_draws(events, scope)
    events.sort(key=lambda event: -_priority(event))
    random = _random_names(events, scope)
    on_state = [_without_fixed(e, scope, remarks) for e in events if symbols(e.trigger) & random]
    timed = [event for event in events if not symbols(event.trigger) & random]
    for event in on_state:
        _check_state_event(event, scope, random)
    for event in timed:
        _check_timed_event(event, scope, random)
    state_events = tuple(
        StateEvent(event.name, event.trigger, event.assignments, *_flags(event))
        for event in on_state
    )
    order = Order(state_events, scope, remarks)
    return state_events, _timed_events(timed, order, scope, random, remarks)


def _priority(event: Event) -> float:
    return event.priority.value if event.priority else -math.inf


def _flags(event: Event) -> tuple[bool, bool, bool, float]:
    return not event.initial_value, event.persistent, event.uses_trigger_values, _priority(event)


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


def _resolved(event: Event, scope: Scope, scale: Scale, remarks: Remarks) -> Event:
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
        if name in scope.state and "ode" in scope.options.kinetics:
            value = _drawing_molecules(value, scope, label, remarks)
        if name in scope.state and scale.rounds and value.op != "binomial":
            value = apply("floor", value + 0.5)
            # Noise can make a difference negative that the equations keep positive.
            is_open = has_minus(value) and symbols(value) & scope.state.keys()
            if "ode" in scope.options.kinetics and is_open and not draws_in(value):
                value = apply("max", value, 0)
                remarks.choose(f"Where {label} would make {name} negative, it sets it to 0.")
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


def _drawing_molecules(count: Expr, scope: Scope, label: str, remarks: Remarks) -> Expr:
    """A new count in which a binomial share of a concentration is drawn molecule by molecule.

    The mean is the same, and a concentration is no whole number of trials.
    """

    def unit_of(species: str) -> Expr:
        return scope.resolve(scope.count(species, ONE), label)

    def in_molecules(node: Expr, args: list[Expr]) -> Expr:
        read = sorted(symbols(args[0]) & scope.state.keys()) if node.op == "binomial" else []
        if not read or (unit := unit_of(read[0])) is ONE:
            return apply(node.op, *args) if args else node
        remarks.note(f"In {label}, a binomial draw chooses among molecules, not the model's units.")
        is_species = args[0] is scope.resolve(symbol(read[0]), label)
        trials = symbol(read[0]) if is_species else apply("floor", args[0] * unit + 0.5)
        return apply("binomial", trials, *args[1:]) / unit

    if not scope.description.has_draws or (found := fold(count, in_molecules)) is count:
        return count
    # Where the units cancel, the methods can see a plain division of the molecules.
    sign, above, below = factors(found)
    left, cancelled = Counter(above), Counter(below)
    rest = list((left - cancelled).elements())
    return rest[0] if sign > 0 and cancelled <= left and len(rest) == 1 else found


def _with_checked_draws(events: list[Event], scope: Scope) -> list[Event]:
    values = with_mixtures([value for event in events for _, value in event.assignments])
    events = [
        replace(event, assignments=tuple((name, values[to]) for name, to in event.assignments))
        for event in events
    ]
    for event in events:
        for _, value in event.assignments:
            check_parameters(value, scope.constants, f"event {event.name}")
            try:
                steps_in(value)
            except ModelError as error:
                raise ModelError(f"In event {event.name}, {error}") from None
    return events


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
    events: list[Event], order: Order, scope: Scope, random: set[str], remarks: Remarks
) -> tuple[TimedEvent | ScheduledEvent, ...]:
    """Each firing, or the events as a schedule if they fire often or others may come between."""
    scheduled = tuple(
        ScheduledEvent(e.name, e.trigger, e.assignments, e.delay or ZERO, *_flags(e))
        for e in events
    )
    schedule = Schedule(scheduled, {n: v for n, v in scope.parameters.items() if n not in random})
    firings = list(schedule.firings(math.inf, _MOMENTS_PER_EVENT * len(events)))
    for firing in firings:
        own = [place for place in firing.places if not events[place].is_restart]
        order.check_firing(firing.event, [scheduled[place] for place in own])
        _check_compartments([events[place] for place in own], scope)
    if schedule.has_more():
        return scheduled
    fired = {place for firing in firings for place in firing.places}
    for event in (event for place, event in enumerate(events) if place not in fired):
        remarks.warn(
            f"Event {event.name} never fires: its trigger does not turn from false to true, or "
            "turns back within its delay. To fire at time 0, a trigger needs initialValue=false "
            "(t0=false in Antimony)."
        )
    if order.state_events and any(firing.event.parts for firing in firings):
        return scheduled
    return tuple(replace(firing.event, parts=()) for firing in firings)


def _reads(event: Event) -> set[str]:
    return symbols(*(value for _, value in event.assignments))


def _check_compartments(together: list[Event], scope: Scope) -> None:
    assigned = {name for event in together for name, _ in event.assignments}
    for event in together:
        for name, _ in event.assignments:
            _check_compartment(event, name, assigned, scope)


def _check_compartment(event: Event, name: str, assigned: Container[str], scope: Scope) -> None:
    if name in scope.description.species:
        size = scope.resolve(scope.size(name), name)
        if any(other in assigned for other in symbols(size)):
            raise _refusal(
                event, f"it sets the concentration of {name} just as its compartment changes size"
            )
