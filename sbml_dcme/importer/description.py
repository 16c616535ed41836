"""What a model's file says, as plain data. Options add only parameters and draws to it.

Formulas here use the file's own names and units: a species' name stands for its *amount*, or for
its *concentration*, the amount over the size of its compartment. Function definitions are written
out, and a local parameter is named `reaction.parameter`. A value that the file leaves out is NaN.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sbml_dcme.errors import ModelWarning
from sbml_dcme.network.expression import Expr, symbols


@dataclass(frozen=True)
class Species:
    """A species. `compartment` is None where amount and concentration are the same number.

    `reads_amount` says what its name means in a formula, and `starts_as_amount` what its value or
    initial assignment means. `declared_molecules` is the number of molecules in its declared unit:
    1 for items, and None where no unit is declared.
    """

    compartment: str | None
    reads_amount: bool
    starts_as_amount: bool
    held: bool
    conversion_factor: str | None
    declared_molecules: float | None


@dataclass(frozen=True)
class Reaction:
    """A reaction. Each side lists species with the formulas of their stoichiometries.

    One that `is_rate_rule` makes a species at the rate that the species' rule gives.
    """

    reactants: tuple[tuple[str, Expr], ...]
    products: tuple[tuple[str, Expr], ...]
    law: Expr
    reversible: bool
    is_rate_rule: bool = False


@dataclass(frozen=True)
class StoredDelay:
    """A reaction's delay in the file: its `duration` as text, and the `changes` that wait."""

    duration: str
    changes: tuple[tuple[str, int], ...]


@dataclass(frozen=True)
class Event:
    """An event, with SBML's attributes. One that `is_restart` is ours; see `rate_rules.py`."""

    name: str
    trigger: Expr
    assignments: tuple[tuple[str, Expr], ...]
    delay: Expr | None
    priority: Expr | None
    initial_value: bool
    persistent: bool
    uses_trigger_values: bool
    is_restart: bool = False


@dataclass(frozen=True)
class Description:
    """A whole model.

    `values` has every species, compartment, parameter and named stoichiometry. `extent_molecules`
    is the number of events in the declared unit of the laws. `moles_by_default` is true for SBML
    Levels 1 and 2, where an undeclared amount is in moles. `names` has the display names by id,
    and `has_draws` is true if some formula draws at random. `litres` has the declared unit of each
    compartment's size, which is NaN if that is no volume. `courses` has the solved `rate_rules`.
    `drawn_counts` are initial values in molecules, which the user gave as draws.
    """

    name: str
    species: Mapping[str, Species]
    values: Mapping[str, float]
    initial_assignments: Mapping[str, Expr]
    rules: Mapping[str, Expr]
    reactions: Mapping[str, Reaction]
    events: tuple[Event, ...]
    extent_molecules: float | None
    moles_by_default: bool
    names: Mapping[str, str]
    has_draws: bool
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    litres: Mapping[str, float] = field(default_factory=dict)
    rate_rules: Mapping[str, Expr] = field(default_factory=dict)
    courses: Mapping[str, Expr] = field(default_factory=dict)
    drawn_counts: Mapping[str, Expr] = field(default_factory=dict)
    delays: Mapping[str, StoredDelay] = field(default_factory=dict)

    @cached_property
    def counted(self) -> list[str]:
        """The species that reactions can change."""
        return [n for n, one in self.species.items() if not (one.held or n in self.rules)]

    @cached_property
    def assigned(self) -> set[str]:
        """The names that a rule, an initial assignment or an event sets."""
        by_events = (name for event in self.events for name, _ in event.assignments)
        return {*self.rules, *self.rate_rules, *self.initial_assignments, *by_events}

    @cached_property
    def compartments(self) -> set[str]:
        """The compartments that hold a species."""
        return {one.compartment for one in self.species.values() if one.compartment}

    @cached_property
    def rates_used(self) -> list[str]:
        """The names whose rate of change a formula reads, as the symbol `rateOf(name)`."""
        names = sorted(symbols(*self.formulas()))
        return [name[len("rateOf(") : -1] for name in names if name.startswith("rateOf(")]

    def remarks(self) -> "Remarks":
        """A copy of the notes and warnings, to add to."""
        return Remarks(list(self.notes), list(self.warnings))

    def with_remarks(self, remarks: "Remarks") -> "Description":
        """A copy with these notes and warnings instead."""
        return replace(self, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))

    def formulas(self) -> Iterator[Expr]:
        """Every formula of the model."""
        yield from self.initial_assignments.values()
        yield from self.drawn_counts.values()
        yield from self.rules.values()
        yield from self.rate_rules.values()
        for reaction in self.reactions.values():
            yield reaction.law
            yield from (formula for _, formula in reaction.reactants + reaction.products)
        for event in self.events:
            yield from filter(None, (event.trigger, event.delay, event.priority))
            yield from (formula for _, formula in event.assignments)


@dataclass
class Remarks:
    """Sentences for the user. `warnings` are the `notes` that the author may not have meant."""

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    noise_choices: int = 0
    categories: dict[str, type[Warning]] = field(default_factory=dict)

    def note(self, sentence: str) -> None:
        """Record a choice that is clear."""
        self.notes.append(sentence)

    def choose(self, sentence: str) -> None:
        """Record a choice of the noise that a differential equation leaves open."""
        self.notes.append(sentence)
        self.noise_choices += 1

    def warn(self, sentence: str, category: type[Warning] = ModelWarning) -> None:
        """Record a choice that is in doubt."""
        self.notes.append(sentence)
        self.warnings.append(sentence)
        self.categories[sentence] = category
