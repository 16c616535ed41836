"""Draws that each cell makes once: in initial assignments, or as text in the options of `load`.

Each becomes the whole initial assignment of a constant parameter. Where it was only part of a
formula, or set something that changes, that parameter is a new one, named as in `X.drawn`. A model
is read with the median for each; one cell is the model read again with values.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import count
from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.distrib import distrib_call, rounded
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import Expr, apply, depends_on_time, fold, symbol, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import DRAWS
from sbml_dcme.network.parser import parse

LAW_NAMES = ("poisson", "binomial", "bernoulli", "gamma", "lognormal", "normal", "uniform",
          "exponential")  # fmt: skip
_CALL = re.compile(rf"\b({'|'.join(LAW_NAMES)})\s*\(", re.IGNORECASE)
_HIDDEN = re.compile(r"(.+)\.drawn\d*")


def is_drawn(value: Any) -> bool:
    """Whether the value of an option is text that draws."""
    return isinstance(value, str) and bool(_CALL.search(value))


def owner_of(name: str) -> str:
    """The name whose value a draw was written in."""
    return match[1] if (match := _HIDDEN.fullmatch(name)) else name


def with_separate_draws(description: Description) -> Description:
    """The description in which each draw of an initial value is a parameter of its own."""
    by_events = {name for event in description.events for name, _ in event.assignments}
    changing = {*description.species, *description.rate_rules, *by_events}
    values, assignments = dict(description.values), dict(description.initial_assignments)
    counts = dict(description.drawn_counts)

    def separate(owner: str, formula: Expr) -> Expr:
        def named(node: Expr, args: list[Expr]) -> Expr:
            made = apply(node.op, *args) if args else node
            if node.op not in DRAWS or (node is formula and owner not in changing):
                return made
            names = (f"{owner}.drawn{serial if serial > 1 else ''}" for serial in count(1))
            name = next(name for name in names if name not in values)
            values[name], assignments[name] = math.nan, made
            return symbol(name)

        formula = _discrete(formula)
        return fold(formula, named)

    for formulas in (assignments, counts):
        for name, formula in list(formulas.items()):
            formulas[name] = separate(name, formula) if draws_in(formula) else formula
    return replace(description, values=values, initial_assignments=assignments, drawn_counts=counts)


def with_given_draws(
    description: Description, parameters: Mapping[str, str], initial: Mapping[str, str]
) -> Description:
    """The description in which these texts replace all that gave those names their values."""
    given = parameters.keys() | initial.keys()
    if not given:
        return description
    values = {n: v for n, v in description.values.items() if n in given or owner_of(n) not in given}

    def others(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: one for name, one in formulas.items() if owner_of(name) not in given}

    def read(texts: Mapping[str, str]) -> dict[str, Expr]:
        return {name: _parsed(name, text, values, description) for name, text in texts.items()}

    return with_separate_draws(
        replace(
            description,
            values=values,
            rules=others(description.rules),
            initial_assignments=others(description.initial_assignments) | read(parameters),
            drawn_counts=others(description.drawn_counts) | read(initial),
        )
    )


def dependents(description: Description, names: Iterable[str], given: Iterable[str]) -> set[str]:
    """These names, and all whose values follow from them by assignments, rules and events.

    A draw follows from nothing here, and neither does a name that is `given` a number.
    """
    formulas = {**description.initial_assignments, **description.drawn_counts, **description.rules}
    formulas |= {name: reaction.law for name, reaction in description.reactions.items()}
    ignored = {*given, *(name for name, formula in formulas.items() if formula.op in DRAWS)}
    links = [({name}, symbols(one)) for name, one in formulas.items() if name not in ignored]
    links += [({name}, symbols(rule)) for name, rule in description.rate_rules.items()]
    links += [({x}, {one.compartment}) for x, one in description.species.items() if one.compartment]
    for event in description.events:
        timing = symbols(*filter(None, (event.trigger, event.delay, event.priority)))
        links += [({name}, timing | symbols(value)) for name, value in event.assignments]
    found, size = set(names), 0
    while len(found) > size:
        size = len(found)
        found.update(*(sets for sets, reads in links if not reads.isdisjoint(found)))
    return found


def _parsed(name: str, text: str, known: Iterable[str], description: Description) -> Expr:
    serials = count(1)

    def drawing(law: str, args: Sequence[Expr]) -> Expr | None:
        label = f"the value of {name}"
        return distrib_call(law, args, next(serials), label) if law in LAW_NAMES else None

    names = Network((), (), (), dict.fromkeys(known, 0.0), names=description.names)
    try:
        formula = parse(text, names, drawing)
    except ModelError as error:
        raise ModelError(
            f"In the draw for {name}: {error} A new parameter needs a value in `parameters`."
        ) from None
    if depends_on_time(formula):
        raise ModelError(f"{name} is drawn once, before time 0, so it cannot read the time.")
    return formula


def _discrete(formula: Expr) -> Expr:
    """A formula with a discrete law for a rounded draw that has one, as that sums exactly."""
    readers = Counter(arg for node in walk(formula) for arg in node.args)

    def exact(node: Expr, args: list[Expr]) -> Expr:
        inner = (
            [one for one in walk(node) if one is not node] if node.op in ("floor", "ceil") else []
        )
        if inner and all(readers[one] == 1 for one in inner if draws_in(one)):
            found = rounded(args[0], int(node.op == "ceil"))
            sizes = [x.args[0] for x in draws_in(found or node) if x.op == "discrete_uniform"]
            if found and all(size.op == "number" and size.value.is_integer() for size in sizes):
                return found
        return apply(node.op, *args) if args else node

    return fold(formula, exact)
