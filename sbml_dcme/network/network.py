"""A reaction network as a jump process.

The *state* is the vector of the species' counts. A *channel* is a one-way reaction: it fires at the
rate of its *law* and adds its *change* to the state, unless that would make a count negative.

A channel with a *burst* also makes a random number of molecules at each firing. One with a *delay*
puts off a part of its change, and a firing is *under way* until then. The formulas of bursts, of
delays and of events' assignments to counts may hold draws (see `draws.py`); no others do.

Every expression here uses only the counts of `Network.species`, the names of `Network.parameters`
and the time. Functions, rules, compartments and units are already written out.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.errors import ModelError, Remedy, UnsuitableError
from sbml_dcme.network.cancellation import bind, bind_law
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.expression import ZERO, Expr, depends_on_time
from sbml_dcme.network.names import id_of, label
from sbml_dcme.network.text import to_text, weighted_sum


@dataclass(frozen=True)
class Burst:
    """Each firing makes the `products` times a `size`, a draw whose parameters may read counts."""

    products: tuple[tuple[str, int], ...]
    size: Expr

    @property
    def mean(self) -> Expr:
        """The mean size."""
        mean: Expr = LAWS[self.size.op].moments(*parameters_of(self.size))[0]
        return mean


@dataclass(frozen=True)
class Delay:
    """The `changes`, and all of a burst, come a `duration` after each firing, which draws it."""

    changes: tuple[tuple[str, int], ...]
    duration: Expr


@dataclass(frozen=True)
class Channel:
    """A one-way reaction. Its reactants and products are species of the state, with counts.

    The products of a `burst` come on top of the others. The changes of a `delay` are among them.
    """

    name: str
    reaction: str
    reactants: tuple[tuple[str, int], ...]
    products: tuple[tuple[str, int], ...]
    law: Expr
    burst: Burst | None = None
    delay: Delay | None = None

    @property
    def formulas(self) -> tuple[Expr, ...]:
        """All that decides what the channel does: its law, the size of its burst, and its delay."""
        further = (self.burst.size,) if self.burst else ()
        return (self.law, *further, self.delay.duration) if self.delay else (self.law, *further)

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Channel:
        """The channel with each of its `formulas` rewritten."""
        burst = self.burst and replace(self.burst, size=rewrite(self.burst.size))
        delay = self.delay and replace(self.delay, duration=rewrite(self.delay.duration))
        return replace(self, law=rewrite(self.law), burst=burst, delay=delay)

    @property
    def late_species(self) -> list[str]:
        """The species that change only at the end of its delay."""
        burst = self.burst.products if self.burst else ()
        return list(dict(self.delay.changes + burst)) if self.delay else []

    @property
    def equation(self) -> str:
        """The channel as in `2 A + B -> C`."""
        made = [weighted_sum(self.products)]
        if self.burst:
            each = weighted_sum(self.burst.products)
            made.append(f"{to_text(self.burst.size)} {f'({each})' if ' ' in each else each}")
        text = f"{weighted_sum(self.reactants)} -> {' + '.join(filter(None, made))}".strip()
        return f"{text}, delayed by {to_text(self.delay.duration)}" if self.delay else text


@dataclass(frozen=True)
class StateEvent:
    """Sets counts at the moment its trigger, a condition on the state, turns true.

    `fires_at_start` says whether a trigger that holds in the initial state counts as having turned
    true. The other flags are SBML's, and matter where events coincide. The highest `priority`
    applies first, and an event without one last.
    """

    name: str
    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    fires_at_start: bool = False
    persistent: bool = True
    uses_trigger_values: bool = True
    priority: float = -math.inf


@dataclass(frozen=True)
class TimedPart:
    """One of several timed events that fire at the same moment.

    Its assignments read the values after `reads_after` of those, or if that is None, as it fires.
    """

    name: str
    assignments: tuple[tuple[str, Expr], ...]
    priority: float = -math.inf
    reads_after: int | None = None


@dataclass(frozen=True)
class TimedEvent:
    """Sets counts or parameters at one time. A parameter's new value depends on no count.

    All assignments read the values before the event. `inclusive` says whether the state at exactly
    `time` already shows it: true for the trigger `time >= 5`, false for `time > 5`.

    Where events coincide, `assignments` is their joint effect if no event on the state comes
    between them, and `schedule.events_until` also lists them in order, as `parts`.
    """

    name: str
    time: float
    assignments: tuple[tuple[str, Expr], ...]
    inclusive: bool = True
    parts: tuple[TimedPart, ...] = ()


@dataclass(frozen=True)
class ScheduledEvent:
    """A timed event that may fire again and again; `schedule.events_until` lists its firings.

    Its trigger and delay read only the time and parameters. The flags are SBML's.
    """

    name: str
    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    delay: Expr = ZERO
    fires_at_start: bool = False
    persistent: bool = True
    uses_trigger_values: bool = True
    priority: float = -math.inf


@dataclass(frozen=True)
class Variation:
    """How cells differ. Each makes the `draws` once, and each of those gives a parameter its value.

    A draw may read those before it. `counts` has the initial counts that follow from them, and
    `differing` names every parameter that does, at once or through an event. It `is_smooth` if no
    continuous draw is rounded or compared with anything.
    """

    draws: Mapping[str, Expr] = field(default_factory=dict)
    counts: Mapping[str, Expr] = field(default_factory=dict)
    differing: frozenset[str] = frozenset()
    is_smooth: bool = True

    def __bool__(self) -> bool:
        return bool(self.draws)


@dataclass(frozen=True, eq=False)
class Network:
    """The species, channels and events of a model.

    `other_species` gives the count of each species that is not state: boundary, constant and
    rule-defined ones. `definitions` gives every other named value that is not in `parameters`, such
    as a parameter set by a rule. Events are listed in the order in which they apply when they
    coincide. Where one timed event is a `ScheduledEvent`, all are. `names` has the display names
    that the file gives, by id. Timed events leave alone the states at which `stopped` holds.

    `integrated` has the formulas in the time that stand for rate rules which were integrated
    numerically. They are no exact solutions, and end at `last_time`. `units` has each species'
    molecules per unit of amount, and the compartment, if any, in which it is a concentration.

    If there is a `variation`, all the rest describes only the cell whose draws are their medians.
    """

    species: tuple[str, ...]
    initial: tuple[int, ...]
    channels: tuple[Channel, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    other_species: Mapping[str, Expr] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    state_events: tuple[StateEvent, ...] = ()
    timed_events: tuple[TimedEvent | ScheduledEvent, ...] = ()
    name: str = "model"
    names: Mapping[str, str] = field(default_factory=dict)
    stopped: Expr = ZERO
    integrated: Mapping[str, Expr] = field(default_factory=dict)
    last_time: float = np.inf
    units: Mapping[str, tuple[float, str]] = field(default_factory=dict)
    variation: Variation = Variation()

    @cached_property
    def changes(self) -> Integers:
        """The net change of each species (columns) by each channel (rows), in a burst of size 1."""
        column = {name: index for index, name in enumerate(self.species)}
        changes = np.zeros((len(self.channels), len(self.species)), np.int64)
        for row, channel in zip(changes, self.channels, strict=True):
            for name, count in channel.reactants:
                row[column[name]] -= count
            for name, count in channel.products + (channel.burst.products if channel.burst else ()):
                row[column[name]] += count
        changes.flags.writeable = False
        return changes

    @cached_property
    def bursts(self) -> dict[int, Burst]:
        """The bursts by their channels' indices, with the parameters' values put in."""
        found = ((index, channel.burst) for index, channel in enumerate(self.channels))
        return {index: replace(one, size=self.bind(one.size)) for index, one in found if one}

    def burst_unit(self, channel: int) -> Integers:
        """What each further unit of a burst's size adds to the counts."""
        made = dict(self.bursts[channel].products)
        return np.array([made.get(name, 0) for name in self.species], np.int64)

    @cached_property
    def least_changes(self) -> Integers:
        """The `changes` in a burst of size 0. A channel needs the molecules that these take."""
        changes = self.changes.copy()
        for channel in self.bursts:
            changes[channel] -= self.burst_unit(channel)
        changes.flags.writeable = False
        return changes

    @cached_property
    def delays(self) -> dict[int, Delay]:
        """The delays by their channels' indices, with the parameters' values put in."""
        found = ((index, channel.delay) for index, channel in enumerate(self.channels))
        return {at: replace(one, duration=self.bind(one.duration)) for at, one in found if one}

    @cached_property
    def late_changes(self) -> Integers:
        """The part of the `least_changes` that comes at the end of a delay."""
        changes = np.zeros_like(self.changes)
        for channel, delay in self.delays.items():
            for name, change in delay.changes:
                changes[channel, self.species.index(name)] = change
        changes.flags.writeable = False
        return changes

    def refuse_delays(self, task: str, *instead: Remedy) -> None:
        """Raise if there is a delay. `task` names what cannot follow one; `instead` is advice."""
        if names := [self.channels[index].reaction for index in self.delays]:
            otherwise = (
                "Or write the delay as a chain of stages, or load the model with "
                f"delays={dict.fromkeys(names, 0)} to leave it out."
            )
            raise UnsuitableError(
                f"{task} cannot follow the delay of reaction {names[0]}.",
                remedies=[*instead, Remedy(otherwise)],
            )

    @cached_property
    def averaged(self) -> Network:
        """A network without bursts that has the same mean rates of change and conservation laws.

        Each channel keeps its index and loses its burst, whose molecules come singly from a further
        channel. It serves for rough guesses only, and proves nothing about where counts can go:
        its noise is too low, it lacks the overshoot of a burst, and it makes a burst's molecules
        even where the reactants have run out.
        """
        if not self.bursts:
            return self
        singly = [
            Channel(f"{one.name}.burst", one.reaction, (), burst.products, one.law * burst.mean)
            for one in self.channels
            if (burst := one.burst)
        ]
        plain = [replace(channel, burst=None) for channel in self.channels]
        return replace(self, channels=(*plain, *singly))

    def refuse_bursts(self, task: str) -> None:
        """Raise `ModelError` if there is a burst. `task` names what cannot deal with one."""
        for index in self.bursts:
            raise ModelError(
                f"{task} does not work with random bursts, and reaction "
                f"{self.channels[index].reaction} has them. Make them with a short-lived mRNA."
            )

    @cached_property
    def laws(self) -> tuple[Expr, ...]:
        """Each channel's law with the parameters' values put in."""
        return tuple(bind_law(channel.law, self.parameters) for channel in self.channels)

    @cached_property
    def triggers(self) -> tuple[Expr, ...]:
        """The trigger of each event on the state, likewise."""
        return tuple(self.bind(event.trigger) for event in self.state_events)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether a law changes with time or an event waits for one."""
        return bool(self.timed_events) or depends_on_time(*self.laws)

    def bind(self, expression: Expr) -> Expr:
        """An expression with the parameters' values put in, simplified."""
        return bind(expression, self.parameters)

    def with_laws(self, laws: Iterable[Expr]) -> Network:
        """A copy with another law for each channel."""
        pairs = zip(self.channels, laws, strict=True)
        return replace(self, channels=tuple(replace(channel, law=law) for channel, law in pairs))

    def id_of(self, name: object, ids: Collection[str], kind: str) -> str:
        """The one of `ids` that a user means by an id or display name; else `ModelError`."""
        return id_of(name, ids, self.names, kind)

    def label(self, name: str) -> str:
        """What to show for an id: its display name if the id is generated. It may be any text."""
        return label(name, self.names)

    def describe_state(self, counts: Iterable[int]) -> str:
        """A state for a message, as in `A = 3, B = 0`. With many species, zeros are left out."""
        pairs = list(zip(map(self.label, self.species), counts, strict=True))
        shown = pairs if len(pairs) <= 8 else [pair for pair in pairs if pair[1]][:12]
        text = ", ".join(f"{name} = {count}" for name, count in shown)
        return text if len(shown) == len(pairs) else f"{text}, ...".lstrip(", ")
