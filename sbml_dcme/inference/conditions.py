"""What happens to the cells of one condition, as formulas in the parameters.

A *condition* is a set of values that the table gives to parameters. Its *schedule* has the laws at
rest before time 0, if the cells start from there, and the laws of each *epoch* between timed
events. What an event assigns to a parameter is written into the later laws, so every law is a
formula in the parameters' first values, and can be differentiated by them.

A parameter is *opaque* if it acts in another way too, such as through the time of an event. The
model is then read again for each of its values, and derivatives are central differences.
"""

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.errors import (
    ModelError,
    NoSteadyStateError,
    OneStateWarning,
    collecting,
    listing,
    warn,
)
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.importer.rest import resting
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.draws import parameters_of
from sbml_dcme.network.expression import (
    Expr,
    apply,
    depends_on_time,
    number,
    substitute,
    symbol,
    symbols,
)
from sbml_dcme.network.network import Network, TimedEvent, TimedPart
from sbml_dcme.statespace import timeline
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.firings import OR_MORE, SIZE

Values = Mapping[str, float]
Laws = tuple[Expr, ...]

_PHASE = "timed changes"
_PROBE = 1.0625


class Epoch(NamedTuple):
    """The laws from an event on. `assigned` has the parameters that events have set so far."""

    event: TimedEvent | None
    laws: Laws
    assigned: dict[str, Expr]

    @property
    def start(self) -> float:
        """The time at which it begins."""
        return max(self.event.time, 0.0) if self.event else 0.0


@dataclass(frozen=True, eq=False)
class Schedule:
    """The laws at `rest`, or None for cells that start from the initial state, and the epochs."""

    network: Network
    rest: Laws | None
    epochs: tuple[Epoch, ...]

    @cached_property
    def by_channel(self) -> list[Laws]:
        """Each channel's different laws."""
        stages = [*([self.rest] if self.rest else []), *(epoch.laws for epoch in self.epochs)]
        return [tuple(dict.fromkeys(laws)) for laws in zip(*stages, strict=True)]

    @cached_property
    def layout(self) -> tuple[Any, ...]:
        """What schedules must have in common to share their states and firings."""
        network = self.network
        reads = [(frozenset(symbols(*laws)), depends_on_time(*laws)) for laws in self.by_channel]
        events = [
            (network.bind(event.trigger), *(network.bind(new) for _, new in event.assignments))
            for event in network.state_events
        ]
        return (tuple(starting_state(network)), network.changes.tobytes(), *reads, *events)


class Condition:
    """A model with some `settings` of its parameters, and others that are `free`.

    `before` has the values in force before time 0, or is None if the cells do not start from rest.
    `end` is the time of the last cell, or None for cells at steady state.
    """

    def __init__(
        self,
        model: Model,
        settings: Values,
        free: Values,
        before: Mapping[str, Expr] | None,
        end: float | None,
    ) -> None:
        own = {name: value for name, value in settings.items() if name in model.parameters}
        self.settings, self.end = dict(settings), end
        with collecting() as caught:
            self.model, self._before = load(model, parameters=own), before
        for warning in caught:
            # That is no fault here: under a dose of 0, nothing need happen in the initial state.
            if not isinstance(warning, OneStateWarning):
                warn(str(warning), type(warning))
        self._schedule = self._read(free)
        self._fixed = {**self._schedule.network.parameters, **settings}
        self.opaque = [name for name in free if self._hides(free, [name])] if (
            self._hides(free, list(free))
        ) else []  # fmt: skip

    def at(self, free: Values) -> tuple[Schedule, dict[str, float]]:
        """The schedule, and the value of every parameter, for these values of the free ones."""
        if not self.opaque:
            return self._schedule, {**self._fixed, **free}
        schedule = self._read(free)
        return schedule, {**schedule.network.parameters, **self.settings, **free}

    def model_at(self, free: Values) -> Model:
        """The model at these values. It has given its warnings when it was first read."""
        known = self.model.parameters
        with collecting():
            return load(self.model, parameters={k: v for k, v in free.items() if k in known})

    def for_model(self, model: Model, initial: Values, free: Values) -> "Condition":
        """The same condition for another model, with these initial counts."""
        with collecting():
            return Condition(
                load(model, initial=initial), self.settings, free, self._before, self.end
            )

    @cached_property
    def acting(self) -> set[str]:
        """The names that the laws or the events read, and those that are opaque."""
        events = (epoch.event for epoch in self._schedule.epochs if epoch.event)
        formulas = [formula for event in events for _, formula in event.assignments]
        formulas += [law for laws in self._schedule.by_channel for law in laws]
        return {*symbols(*formulas), *self.opaque}

    def _hides(self, free: Values, names: Sequence[str]) -> bool:
        """Whether a change of these parameters changes more than their values in the laws."""

        def form(schedule: Schedule) -> tuple[Any, ...]:
            others = {k: v for k, v in schedule.network.parameters.items() if k not in free}
            return schedule.rest, schedule.epochs, others, schedule.layout[1:]

        moved = {name: free[name] * _PROBE for name in names}
        return bool(names) and form(self._read({**free, **moved})) != form(self._schedule)

    def _read(self, free: Values) -> Schedule:
        with collecting():
            model = self.model_at(free)
            network = network_of(model)
            if self.end is None:
                return Schedule(network, _steady_laws(network), ())
            rest = None if self._before is None else self._rest(model, self._before, free)
        return _timeline(network, rest, self.end)

    def _rest(self, model: Model, before: Mapping[str, Expr], free: Values) -> Laws:
        values = {**network_of(model).parameters, **self.settings, **free}
        network = resting(model, before, values)
        if both := _read_by_events(network) & before.keys():
            raise ModelError(
                f"`preequilibrate` sets {listing(sorted(both))}, which an event on the counts "
                "reads. A likelihood cannot follow that: give that event a parameter of its own."
            )
        # A parameter that is worked out once, as the model is read, has no formula to follow.
        fixed = {k: v for k, v in network.parameters.items() if values.get(k) != v}
        laws = (substitute(law, {**fixed, **before}) for law in _laws(network))
        return tuple(map(simplify, laws))


def _laws(network: Network) -> Laws:
    laws = [channel.law for channel in network.channels]
    for place, burst in enumerate(channel.burst for channel in network.channels):
        if burst is None:
            continue
        if burst.size.op != "geometric":
            network.refuse_bursts("Unless their sizes are geometric, a likelihood")
        (mean,) = parameters_of(burst.size)
        exactly = apply("if", symbol(OR_MORE), 1, 1 / (1 + mean))
        laws[place] *= (mean / (1 + mean)) ** symbol(SIZE) * exactly
    return tuple(laws)


def _steady_laws(network: Network) -> Laws:
    if network.depends_on_time:
        raise NoSteadyStateError(
            "The model depends on time, so it has no steady state to compare the cells with. "
            "Give the data a column `time`."
        )
    return tuple(substitute(law, {}, 0.0) for law in _laws(network))


def _read_by_events(network: Network) -> set[str]:
    """The parameters that the events on the counts read."""
    events = network.state_events
    formulas = [formula for event in events for _, formula in event.assignments]
    return symbols(*formulas, *(event.trigger for event in events)) - set(network.species)


def _parts(
    network: Network,
    event: TimedEvent,
    assigned: Mapping[str, Expr],
    new: Set[str],
    watched: set[str],
) -> tuple[TimedPart, ...]:
    """What coinciding events do to the counts, one by one, if others may come between them."""
    parts = []
    earlier = {name for part in event.parts[:-1] for name, _ in part.assignments}
    for part in event.parts if earlier & symbols(*network.triggers) else ():
        counts = [(name, to) for name, to in part.assignments if name in network.species]
        if new & (watched | symbols(*(to for _, to in counts))):
            raise ModelError(
                f"A likelihood cannot follow events {event.name}: they fire together, set off an "
                "event on the counts, and change a parameter that an event reads. Join them into "
                "one event."
            )
        bound = tuple((name, substitute(to, assigned)) for name, to in counts)
        parts.append(replace(part, assignments=bound))
    return tuple(parts)


def _timeline(network: Network, rest: Laws | None, end: float) -> Schedule:
    """The schedule up to `end`.

    A chain's firings lead to the same states at all times. So if timed events change what an event
    on the counts assigns, a further species counts those changes, and the assignments read it.
    """
    laws, watched = _laws(network), _read_by_events(network)
    epochs, phases = [Epoch(None, laws, {})], list[dict[str, Expr]]()
    for event in filter(None, (epoch.event for epoch in timeline.epochs(network, end))):
        assigned = epochs[-1].assigned
        new = {name: substitute(to, assigned, event.time) for name, to in event.assignments}
        counts = [(name, new.pop(name)) for name in network.species if name in new]
        parts = _parts(network, event, assigned, new.keys(), watched)
        assigned = assigned | new
        if watched & new.keys():
            phases.append(assigned)
            counts.append((_PHASE, number(len(phases))))
        changed = tuple(substitute(law, assigned) for law in laws)
        epochs.append(
            Epoch(replace(event, assignments=tuple(counts), parts=parts), changed, assigned)
        )

    def by_phase(formula: Expr) -> Expr:
        whole = formula
        for phase, assigned in enumerate(phases, 1):
            is_on = apply("eq", symbol(_PHASE), phase)
            whole = apply("if", is_on, substitute(formula, assigned), whole)
        return whole

    if phases:
        events = tuple(
            replace(event, assignments=tuple((k, by_phase(to)) for k, to in event.assignments))
            for event in network.state_events
        )
        species, initial = (*network.species, _PHASE), (*network.initial, 0)
        network = replace(network, species=species, initial=initial, state_events=events)
    return Schedule(network, rest, tuple(epochs))


def bound(formula: Expr, values: Values) -> Expr:
    """A formula with the parameters' values put in."""
    with np.errstate(all="ignore"):
        return simplify(substitute(formula, values))
