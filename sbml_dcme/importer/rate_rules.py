"""Rate rules: as reactions where they change a count, and else as functions of time.

An *input* is a value with a rate rule that no count feeds back on, so that its *course* is not
random. A rule `L' = a + b*L`, where a and b change only at events, is solved here in closed form.
In that formula the name L stands for the value at the latest such event, or at time 0. All other
inputs are integrated numerically, in `integration.py`.
"""

import math
import sys
from dataclasses import replace

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.importer.description import Description, Event, Reaction, Remarks
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import (
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    number,
    substitute,
    symbol,
    symbols,
)
from sbml_dcme.network.text import to_text


def with_rate_rules(description: Description, options: Options, remarks: Remarks) -> Description:
    """The description in which only inputs have rate rules, with the courses that are known."""
    if not description.rate_rules:
        return description
    rules = {n: f for n, f in description.rate_rules.items() if n not in options.fixed}
    for name in rules.keys() - description.values.keys():
        raise ModelError(f"{name} has a rate rule, but is not declared. Add it to the model.")
    for name in (name for name, rule in rules.items() if math.isnan(simplify(rule).value)):
        raise ModelError(
            f"The rate rule for {name} is not a number (NaN). Some tools write that for a rate of "
            "change that older SBML cannot express. Write the rate out, or remove the rule."
        )
    description = replace(description, rate_rules=rules)
    species = [name for name in rules if name in description.species]
    if species and "ode" in options.kinetics:
        description = _as_reactions(description, species, options)
    scope = Scope(description, options, dict.fromkeys(description.species, 1.0))
    _check_inputs(scope)
    courses = {name: course for name in description.rate_rules if (course := _solved(name, scope))}
    for name, course in courses.items():
        remarks.note(
            f"No count feeds back on {name}, so its rate rule is followed as a function of time: "
            f"{to_text(course)[:200]}, where {name} is its value at the start"
            + (" or after the latest event." if description.events else ".")
        )
    return _with_restarts(replace(description, courses=courses), scope)


def _as_reactions(description: Description, names: list[str], options: Options) -> Description:
    """Each of these species is made by one reaction, `X'`, at the rate of its rule."""

    def others(side: tuple[tuple[str, Expr], ...]) -> tuple[tuple[str, Expr], ...]:
        return tuple(pair for pair in side if pair[0] not in names)

    species, rules = dict(description.species), dict(description.rate_rules)
    reactions = {
        name: replace(one, reactants=others(one.reactants), products=others(one.products))
        for name, one in description.reactions.items()
    }
    for name in names:
        one, law = species[name], rules.pop(name)
        if one.compartment and not one.reads_amount and "counts" not in options.kinetics:
            law = law * symbol(one.compartment)
            if growth := _growth(one.compartment, name, description, options):
                law += symbol(name) * growth
        species[name] = replace(one, held=False, conversion_factor=None)
        reactions[f"{name}'"] = Reaction((), ((name, ONE),), law, False, is_rate_rule=True)
    return replace(description, species=species, reactions=reactions, rate_rules=rules)


def _growth(
    compartment: str, species: str, description: Description, options: Options
) -> Expr | None:
    """The rate at which a compartment grows, if it does."""
    if compartment in description.rules:
        scope = Scope(description, options, dict.fromkeys(description.species, 1.0))
        size = scope.resolve(symbol(compartment), compartment)
        if depends_on_time(size) or symbols(size) & {*scope.state, *description.rate_rules}:
            raise ModelError(
                f"The rate rule for {species} gives the change of a concentration, in the "
                f"compartment {compartment}, which an assignment rule keeps changing. Write a "
                f"rate rule for {compartment} too, or write the change of {species} as reactions."
            )
    return description.rate_rules.get(compartment)


def _check_inputs(scope: Scope) -> None:
    """Refuse a rate rule whose course is random, or that changes a count."""
    description = scope.description
    rules = description.rate_rules
    for name in rules.keys() & description.species.keys():
        is_diluted = scope.varies(scope.resolve(scope.size(name), name))
        if name in scope.state or not scope.state or is_diluted:
            raise _changes_a_species(
                [name for name in rules if name in description.species], scope.options
            )
    reads = {}
    for name, rule in rules.items():
        scope.check_start(symbol(name), f"the rate rule for {name}")
        resolved = scope.complete(rule, f"the rate rule for {name}")
        if draws_in(resolved):
            raise ModelError(f"The rate rule for {name} draws at random. Give it a value instead.")
        reads[name] = symbols(resolved)
    for event in description.events:
        trigger = symbols(scope.resolve(event.trigger, event.name))
        for name, value in event.assignments:
            reads[name] = reads.get(name, set()) | trigger | symbols(scope.resolve(value, name))
    causes = {name: name for name in scope.state}
    while new := {n: min(found) for n in reads.keys() - causes if (found := reads[n] & {*causes})}:
        causes |= {name: causes[read] for name, read in new.items()}
    if random := [name for name in rules if name in causes]:
        if species := [name for name in random if name in description.species]:
            raise _changes_a_species(species, scope.options)
        raise ModelError(
            f"The rate rule for {listing(random)} is not supported, because the count of "
            f"{causes[random[0]]} feeds back on it: it would be both continuous and random. If it "
            'stands for molecules, declare it as a species and load it with kinetics="ode".'
        )


def _changes_a_species(names: list[str], options: Options) -> ModelError:
    as_ode = (
        'Load it with kinetics="ode", which makes a reaction of its gains and one of its losses.'
    )
    return ModelError(
        f"A rate rule changes the species {listing(names)} continuously, which leaves the noise "
        "open.",
        remedies=[Remedy(as_ode, options.with_kinetics("ode"))],
    )


def _solved(name: str, scope: Scope) -> Expr | None:
    """The course of an input whose rate is a + b*L, where a and b are steady between events."""
    rules = scope.description.rate_rules
    rate, own = scope.written_out(rules[name]), symbol(name)

    def degree(node: Expr, degrees: list[int]) -> int:
        if not any(degrees) or node.op in ("add", "sub", "neg"):
            return max(degrees, default=int(node is own))
        return sum(degrees) if node.op == "mul" or (node.op == "div" and not degrees[1]) else 2

    if fold(rate, degree) > 1:
        return None
    supply, slope = simplify(substitute(rate, {name: 0})), derivative(rate, name)
    resolved = [scope.resolve(part, name) for part in (supply, slope)]
    if depends_on_time(*resolved) or symbols(*resolved) & rules.keys():
        return None
    if slope is ZERO:
        return simplify(own + supply * TIME)
    growth = apply("exp", slope * TIME)
    # This is (growth - 1) / slope, without the subtraction that would lose its digits.
    span = apply("tanh", slope * TIME / 2) * (growth + 1) / slope
    return simplify(own * growth + supply * apply("if", apply("eq", slope, 0), TIME, span))


def _with_restarts(description: Description, scope: Scope) -> Description:
    """Start a course anew just before each event that sets its input or changes its rule.

    The hidden parameter `L'.since` holds the time of the latest restart.
    """
    courses, values = dict(description.courses), dict(description.values)
    restarts: list[Event] = []
    for event in description.events:
        assigned, pairs = dict(event.assignments), []
        for name, course in description.courses.items():
            if assigned.keys().isdisjoint(symbols(scope.resolve(course, name))):
                continue
            if name not in assigned and name in symbols(scope.resolve(event.trigger, name)):
                raise ModelError(
                    f"Event {event.name} is not supported: {name} triggers it, and it changes the "
                    f"rate of {name}. Trigger it by the time."
                )
            since = f"{name}'.since"
            courses[name], values[since] = substitute(course, {}, TIME - symbol(since)), 0.0
            pairs += [(name, symbol(name)), (since, TIME)]
        if pairs:
            restarts.append(_restart(event, tuple(pairs), len(restarts)))
    return replace(
        description, courses=courses, values=values, events=(*restarts, *description.events)
    )


def _restart(event: Event, assignments: tuple[tuple[str, Expr], ...], serial: int) -> Event:
    """An event that fires with another one, ahead of all the model's own and never in a tie."""
    return replace(
        event,
        assignments=assignments,
        priority=number(sys.float_info.max / (1 + serial)),
        uses_trigger_values=False,
        is_restart=True,
    )
