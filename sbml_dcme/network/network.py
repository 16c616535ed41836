"""A reaction network as a jump process.

The *state* is the vector of the species' counts. A *channel* is a one-way reaction: it fires at the
rate of its *law* and adds its *change* to the state, unless that would make a count negative.

Every expression here uses only the counts of `Network.species`, the names of `Network.parameters`
and the time. Functions, rules, compartments and units are already written out.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import Expr, depends_on_time, substitute
from sbml_dcme.network.text import weighted_sum


@dataclass(frozen=True)
class Channel:
    """A one-way reaction. Its reactants and products are species of the state, with counts."""

    name: str
    reaction: str
    reactants: tuple[tuple[str, int], ...]
    products: tuple[tuple[str, int], ...]
    law: Expr

    @property
    def equation(self) -> str:
        """The channel as in `2 A + B -> C`."""
        return f"{weighted_sum(self.reactants)} -> {weighted_sum(self.products)}".strip()


@dataclass(frozen=True)
class StateEvent:
    """Sets counts at the moment its trigger, a condition on the state, turns true.

    All assignments read the state before the event. `fires_at_start` says whether a trigger that
    holds in the initial state counts as having turned true.
    """

    name: str
    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    fires_at_start: bool = False


@dataclass(frozen=True)
class TimedEvent:
    """Sets counts or parameters at one time. A parameter's new value depends on no count.

    All assignments read the values before the event. `inclusive` says whether the state at exactly
    `time` already shows it: true for the trigger `time >= 5`, false for `time > 5`.
    """

    name: str
    time: float
    assignments: tuple[tuple[str, Expr], ...]
    inclusive: bool = True


@dataclass(frozen=True, eq=False)
class Network:
    """The species, channels and events of a model.

    `other_species` gives the count of each species that is not state: boundary, constant and
    rule-defined ones. `definitions` gives every other named value that is not in `parameters`, such
    as a parameter set by a rule. Events are listed in the order in which they apply when they
    coincide.
    """

    species: tuple[str, ...]
    initial: tuple[int, ...]
    channels: tuple[Channel, ...]
    parameters: Mapping[str, float] = field(default_factory=dict)
    other_species: Mapping[str, Expr] = field(default_factory=dict)
    definitions: Mapping[str, Expr] = field(default_factory=dict)
    state_events: tuple[StateEvent, ...] = ()
    timed_events: tuple[TimedEvent, ...] = ()
    name: str = "model"

    @cached_property
    def changes(self) -> Integers:
        """The net change of each species (columns) by each channel (rows)."""
        column = {name: index for index, name in enumerate(self.species)}
        changes = np.zeros((len(self.channels), len(self.species)), np.int64)
        for row, channel in zip(changes, self.channels, strict=True):
            for name, count in channel.reactants:
                row[column[name]] -= count
            for name, count in channel.products:
                row[column[name]] += count
        changes.flags.writeable = False
        return changes

    @cached_property
    def laws(self) -> tuple[Expr, ...]:
        """Each channel's law with the parameters' values put in."""
        return tuple(self.bind(channel.law) for channel in self.channels)

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether a law changes with time or an event waits for one."""
        return bool(self.timed_events) or depends_on_time(*self.laws)

    def bind(self, expression: Expr) -> Expr:
        """An expression with the parameters' values put in, simplified."""
        return simplify(substitute(expression, self.parameters))

    def with_laws(self, laws: Iterable[Expr]) -> Network:
        """A copy with another law for each channel."""
        pairs = zip(self.channels, laws, strict=True)
        return replace(self, channels=tuple(replace(channel, law=law) for channel, law in pairs))

    def describe_state(self, counts: Iterable[int]) -> str:
        """A state for a message, as in `A = 3, B = 0`. With many species, zeros are left out."""
        pairs = list(zip(self.species, counts, strict=True))
        shown = pairs if len(pairs) <= 8 else [pair for pair in pairs if pair[1]][:12]
        text = ", ".join(f"{name} = {count}" for name, count in shown)
        return text if len(shown) == len(pairs) else f"{text}, ...".lstrip(", ")
