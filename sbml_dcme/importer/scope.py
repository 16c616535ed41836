"""What each name of a description means in the network.

The network's *symbols* are the counts of the state and the *independent* parameters: those with a
value of their own. A boundary species is one, with the amount or concentration that the file gives
it. Every other name is written out in these. A name's *start* is its meaning at time 0, where all
that changes later is a number; that is how an initial assignment reads it. A value with a rate rule
means its course, or stays a symbol that varies if it has to be integrated numerically.

A parameter that each cell draws is independent, and has its median. A start that follows from such
`draws` stays a formula in them.
"""

import math
from collections.abc import Iterable, Mapping

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.importer.cell_draws import owner_of
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.formulas import in_order, names_in
from sbml_dcme.importer.limits import Growth, check_terms
from sbml_dcme.importer.options import Options
from sbml_dcme.network.algebra import over, times
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    fold,
    number,
    substitute,
    symbol,
    symbols,
)
from sbml_dcme.network.functions import call
from sbml_dcme.network.operators import DRAWS
from sbml_dcme.network.precision import with_exact_constants
from sbml_dcme.network.variation import value_at


class Scope:
    """The names of a description under some options. `molecules` is per unit of each species."""

    def __init__(
        self, description: Description, options: Options, molecules: Mapping[str, float]
    ) -> None:
        self.description, self.options, self.molecules = description, options, molecules
        given = options.parameters.keys() | options.initial.keys()
        self.rules = {name: f for name, f in description.rules.items() if name not in given}
        self.state = dict.fromkeys(
            name
            for name, species in description.species.items()
            if not (species.held or name in options.fixed or name in self.rules)
        )
        self.set_by_events = {name for event in description.events for name, _ in event.assignments}
        self.integrated = [n for n in description.rate_rules if n not in description.courses]
        self._changing = self.set_by_events.union(self.integrated)
        self._sizes: dict[str, tuple[Expr, Expr]] = {}
        for name, one in description.species.items():
            size = symbol(one.compartment) if one.compartment else ONE
            self._sizes[name] = (
                ONE if one.reads_amount else size,
                ONE if one.starts_as_amount else size,
            )
        self.formulas = {**self.rules, **{n: r.law for n, r in description.reactions.items()}}
        self.formulas.update(self._rates_of_change())
        self.parameters: dict[str, float] = {}
        self._own_formulas = {
            name: formula
            for name, formula in description.initial_assignments.items()
            if name not in given
        }
        self.draws: dict[str, Expr] = {}
        self._given = given
        self._own: dict[str, Expr] = {}
        self._start: dict[str, Expr] = {}
        self._start_values: dict[str, float] = {}
        self._meaning: dict[str, Expr] = {}
        self._growth = Growth()
        self._resolved: dict[Expr, Expr] = {}
        self._whole = description.species.keys() | description.compartments
        self._written_out: dict[str, Expr] = {}
        self._missing: dict[Expr, str] = {}
        self._varies: dict[Expr, bool] = {}
        self._ratios: dict[tuple[Expr, Expr], tuple[Expr, float]] = {}
        for name in in_order(description.values, self._start_needs):
            self._begin(name)
        self._known = {*self.state, *self.parameters, ""}
        self.constants = {n: v for n, v in self.parameters.items() if n not in self._changing}

    @classmethod
    def of_file(cls, description: Description) -> "Scope":
        """The names with the file's own values and units."""
        return cls(description, Options(), dict.fromkeys(description.species, 1.0))

    def resolve(self, formula: Expr, label: str) -> Expr:
        """A formula of the file in the network's symbols. It may name values that are missing."""
        if unknown := symbols(formula).difference(self._meaning):
            for name in in_order(sorted(unknown), self._needs, self._meaning):
                self._meaning[name] = self._mean(name)
        result = substitute(formula, self._meaning, done=self._resolved)
        if result is not formula:
            check_terms(result, label)
        return result

    def complete(self, formula: Expr, label: str) -> Expr:
        """Like `resolve`, but refuses a formula that needs a missing value."""
        result = self.resolve(formula, label)
        self._growth.add(result.terms - formula.terms, label)
        if name := self.missing(result):
            raise self._no_value(name, label)
        return result

    def written_out(self, law: Expr) -> Expr:
        """A law of the file with the formulas put in of all names but species and compartments."""

        def needs(formula: Expr) -> list[str]:
            return [n for n in symbols(formula) if n in self.formulas and n not in self._whole]

        if not (direct := needs(law)):
            return law
        for name in in_order(sorted(direct), lambda n: needs(self.formulas[n]), self._written_out):
            self._written_out[name] = substitute(self.formulas[name], self._written_out)
        return substitute(law, self._written_out)

    def missing(self, resolved: Expr) -> str:
        """A name without a value that a resolved formula needs; empty if there is none."""
        if resolved.reads is not None and resolved.reads <= self._known:
            return ""
        return fold(resolved, self._first_missing, self._missing)

    def varies(self, resolved: Expr) -> bool:
        """Whether a resolved formula reads the time, the state, a draw or what an event sets."""
        return fold(resolved, self._is_varying, self._varies)

    def size(self, name: str) -> Expr:
        """What a species' amount is divided by to give the value of its name, as a formula."""
        return self._sizes[name][0]

    def count(self, name: str, value: Expr) -> Expr:
        """The formula for a species' count where its name has the value of a formula."""
        return times(times(value, self.size(name)), number(self.molecules[name]))

    def own_value(self, name: str, value: Expr) -> Expr:
        """The formula for the symbol of `name` where the name has the value of a formula."""
        if name in self.state:
            return self.count(name, value)
        if name not in self.description.species or self._keeps_own_value(name):
            return value
        amount = times(value, self.size(name))
        size = self._own_size(name)
        return amount if size is ONE else amount / self.start_value(size)

    def start_value(self, formula: Expr) -> float:
        """The value of a formula of the file at time 0. It is NaN where a value is missing."""
        if formula.name in self._start_values:
            return self._start_values[formula.name]
        for name in in_order(names_in(formula), self._start_needs, self._start):
            self._begin(name)
        return float(evaluate(formula, self._start_values))

    def at_start(self, formula: Expr) -> Expr:
        """A formula of the file at time 0, in the independent parameters."""
        return substitute(formula, self._start, time=0)

    def start_amount(self, name: str) -> float:
        """A species' amount at time 0, in the file's units."""
        size = self.size(name)
        return self._start_values[name] * (1 if size is ONE else self._start_values[size.name])

    def check_start(self, formula: Expr, label: str) -> None:
        """Refuse a formula of the file whose value at time 0 needs a missing value."""
        for name in in_order(names_in(formula), self._start_needs):
            if not self._start_needs(name) and math.isnan(self._start_values[name]):
                raise self._no_value(name, label)

    def _first_missing(self, node: Expr, missing: list[str]) -> str:
        return next(filter(None, missing), "") if node.name in self._known else node.name

    def _is_varying(self, node: Expr, varying: list[bool]) -> bool:
        changes = node.name in self.state or node.name in self._changing
        return changes or node is TIME or node.op == "chance" or any(varying)

    def _rates_of_change(self) -> dict[str, Expr]:
        """SBML's rateOf: a rate rule, the mean rate at which reactions change a species, or 0."""
        description = self.description
        wanted = [name for name in description.rates_used if name in description.values]
        terms: dict[str, list[Expr]] = {name: [] for name in wanted if name in self.state}
        for name, reaction in description.reactions.items() if terms else ():
            for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
                for moved, stoichiometry in side:
                    if moved in terms and description.has_draws and stoichiometry.op != "number":
                        raise ModelError(f"rateOf({moved}) cannot follow bursts. Write it out.")
                    terms.get(moved, []).append(sign * stoichiometry * symbol(name))
        rates = {}
        for name in wanted:
            species = description.species.get(name)
            is_diluted = species and self.size(name).name in description.rate_rules
            if name in self.rules or (species and species.compartment in self.rules) or is_diluted:
                raise ModelError(
                    f"rateOf({name}) is not supported, because a rule sets {name} or its "
                    "compartment. Write the rate out."
                )
            rate = description.rate_rules.get(name, ZERO)
            if species and name in terms:
                factor = symbol(species.conversion_factor) if species.conversion_factor else ONE
                rate = over(times(call("plus", terms[name]), factor), self.size(name))
            rates[f"rateOf({name})"] = rate
        return rates

    def _own_size(self, name: str) -> Expr:
        """What a species' own value is multiplied by to give its amount, as a formula."""
        return self._sizes[name][1]

    def _own_formula(self, name: str) -> Expr | None:
        """What gives a name its own value at time 0, unless that is a plain number."""
        if name in self.options.initial:
            amount = number(self.options.initial[name] / self.molecules[name])
            return over(amount, self._own_size(name))
        if name in self.description.drawn_counts and name not in self._given:
            amount = over(self.description.drawn_counts[name], number(self.molecules[name]))
            return over(amount, self._own_size(name))
        return self._own_formulas.get(name)

    def _start_needs(self, name: str) -> set[str]:
        if name in self.formulas:
            return symbols(self.formulas[name])
        formula = self._own_formula(name)
        needs = symbols(formula) if formula else set()
        size, own_size = self._sizes.get(name, (ONE, ONE))
        if size is not own_size:
            needs.add(size.name or own_size.name)
        return needs

    def _begin(self, name: str) -> None:
        """Work out a name's start, once those of the names that it needs are known."""
        if name in self.formulas:
            self._start[name] = substitute(self.formulas[name], self._start, time=0)
            is_drawn = self.description.has_draws and draws_in(self._start[name])
            self._start_values[name] = (
                math.nan if is_drawn else float(evaluate(self.formulas[name], self._start_values))
            )
            return
        formula = self._own_formula(name)
        if formula and formula.op in DRAWS:
            return self._draw(name, formula)
        if formula is None:
            value = self.options.parameters.get(name, self.description.values.get(name, math.nan))
        else:
            if name in self.set_by_events:  # Laws will read this number, and not its formula.
                exact = with_exact_constants(substitute(formula, self._start_values, time=0))
                value = float(evaluate(exact, {}))
            else:
                value = float(evaluate(formula, self._start_values))
        changes = name in self.state or name in self._changing
        if formula is None or changes or name in self.options.initial:
            self._own[name] = symbol(name)
            if name not in self.state and not math.isnan(value):
                self.parameters[name] = value
        else:
            self._own[name] = substitute(formula, self._start, time=0)
        start = number(value) if changes and not math.isnan(value) else self._own[name]
        if formula and self.draws and symbols(self.at_start(formula)) & self.draws.keys():
            start = self.at_start(formula)
        size, own_size = sizes = self._sizes.get(name, (ONE, ONE))
        if size is not own_size:
            if sizes not in self._ratios:
                ratio = over(own_size, size)
                self._ratios[sizes] = substitute(ratio, self._start), self.start_value(ratio)
            ratio, factor = self._ratios[sizes]
            start, value = start * ratio, value * factor
        self._start[name], self._start_values[name] = start, value

    def _draw(self, name: str, formula: Expr) -> None:
        """Begin a parameter that is drawn, unless its owner has been given a number."""
        self._own[name] = self._start[name] = symbol(name)
        self._start_values[name] = math.nan
        if owner_of(name) in self._given:
            return
        if any(math.isnan(self._start_values[read]) for read in symbols(formula)):
            return self.check_start(formula, f"the draw of {owner_of(name)}")
        self.draws[name] = self.at_start(formula)
        (median,) = value_at(owner_of(name), formula, self._start_values, 0.0).tolist()
        self.parameters[name] = self._start_values[name] = median

    def _needs(self, name: str) -> Iterable[str]:
        if name in self.formulas:
            return symbols(self.formulas[name])
        size = self.size(name) if name in self.description.species else ONE
        return symbols(size, self.description.courses.get(name, ONE)) - {name}

    def _mean(self, name: str) -> Expr:
        """A name's meaning at any time, once those of the names that it needs are known."""
        if name in self.formulas:
            return substitute(self.formulas[name], self._meaning)
        if course := self.description.courses.get(name):
            return substitute(course, {**self._meaning, name: self._from_own(name)})
        return self._from_own(name)

    def _from_own(self, name: str) -> Expr:
        """A name's value in terms of its own symbol."""
        own = self._own.get(name) or symbol(name)
        if name not in self.description.species:
            return own
        size = self._meaning.get(self.size(name).name, ONE)
        if name in self.state:
            return over(over(own, number(self.molecules[name])), size)
        if self._keeps_own_value(name):
            return own
        return over(times(own, substitute(self._own_size(name), self._start)), size)

    def _keeps_own_value(self, name: str) -> bool:
        """Whether a boundary species' name always has its own value, whatever the compartment."""
        size = self.size(name)
        is_steady = self.resolve(size, name) is substitute(size, self._start)
        return size is self._own_size(name) and is_steady

    def _no_value(self, name: str, label: str) -> ModelError:
        if name in self.description.species:
            advice = f'Give it one in the model, or with initial={{"{name}": 0}}.'
            remedy = Remedy(advice, {"initial": {**self.options.initial, name: 0}})
            return ModelError(f"Species {name} has no initial amount.", remedies=[remedy])
        if name not in self.description.values:
            return ModelError(f"{name} is not declared, but {label} needs it. Add it to the model.")
        hint = " The time is written `time`." if name.lower() in ("t", "time") else ""
        advice = f'Give it one in the model, or with parameters={{"{name}": 1}}.{hint}'
        remedy = Remedy(advice, {"parameters": {**self.options.parameters, name: 1}})
        return ModelError(
            f"Parameter {name} has no value, but {label} needs it.", remedies=[remedy]
        )
