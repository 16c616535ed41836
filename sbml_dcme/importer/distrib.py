"""The draws of SBML's distrib package: where they may stand, and which discrete law each is.

distrib has few discrete laws, so modellers round continuous ones. In a burst, the floor of an
exponential draw is geometric, and that of a uniform draw is a discrete uniform one. An event keeps
its continuous draws, since it may round or compare one of them in several ways.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.formulas import in_order
from sbml_dcme.network.algebra import derivative, over, simplify
from sbml_dcme.network.draws import LAWS, demands_of, draw, draws_in, line_of, parameters_of
from sbml_dcme.network.expression import ONE, Expr, apply, fold, substitute, symbol, symbols, walk
from sbml_dcme.network.operators import DRAWS
from sbml_dcme.network.text import to_text

_CHOICES = (
    "Draw from binomial(n, p), poisson(mean), bernoulli(p), floor(exponential(rate)) or "
    "floor(uniform(low, high))"
)
_DRAWN = symbol("#drawn")
_ONCE = ("gamma", "lognormal", "normal")


def distrib_call(law: str, args: Sequence[Expr], serial: int, label: str) -> Expr:
    """One call of a function of distrib."""
    if law == "bernoulli" and len(args) == 1:
        return draw("binomial", [ONE, *args], serial)
    if DRAWS.get(law) != len(args):
        raise ModelError(
            f"In {label}, distrib's {law} with {len(args)} argument(s) is not supported. "
            f"{_CHOICES}, or write a value. A parameter's initial value may also be drawn from "
            "gamma(shape, scale), lognormal(mean, sd) or normal(mean, sd)."
        )
    return draw(law, args, serial)


def check_draws(description: Description) -> None:
    """Refuse a draw that is not in an initial value, a product's stoichiometry or an event."""
    rules = description.rules
    random: set[str] = set()

    def is_random(formula: Expr) -> bool:
        return bool(draws_in(formula) or symbols(formula) & random)

    for name in in_order(rules, lambda name: symbols(rules[name]) & rules.keys()):
        if is_random(rules[name]):
            random.add(name)
    starts = description.initial_assignments
    for name, formula in starts.items():
        if read := sorted(symbols(formula) & random):
            raise ModelError(
                f"The initial value of {name} reads {read[0]}, which a rule draws anew whenever it "
                "is read. Write the draw in an initial assignment, to make it once per cell."
            )
    for node in draws_in(*(one for one in description.formulas() if one not in starts.values())):
        if node.op in _ONCE:
            raise ModelError(
                f"distrib's {node.op} is not supported outside an initial assignment, which draws "
                f"once per cell. {_CHOICES}, or write a value."
            )
    places = []
    for name, species in description.species.items():
        for used in filter(None, (name, species.compartment)):
            places.append((f"the rule for {used}", symbol(used)))
    for name, reaction in description.reactions.items():
        places.append((f"the law of reaction {name}", reaction.law))
        places += [(f"the reactant {s} of reaction {name}", f) for s, f in reaction.reactants]
    for event in description.events:
        timing = filter(None, (event.trigger, event.delay, event.priority))
        places += [(f"the timing of event {event.name}", formula) for formula in timing]
    for place, formula in places:
        if is_random(formula):
            raise ModelError(
                "Only an initial value, a product's stoichiometry or a count that an event sets "
                f"can be drawn at random (SBML's distrib), but {place} is. Replace the draw with a "
                "parameter whose initial assignment draws it once per cell."
            )


def drawn_size(formula: Expr, label: str) -> Expr:
    """A stoichiometry with discrete draws in place of its continuous ones. Refuses others."""

    def discrete(node: Expr, args: list[Expr]) -> Expr:
        found = rounded(args[0], int(node.op == "ceil")) if node.op in ("floor", "ceil") else None
        return found or (apply(node.op, *args) if args else node)

    result = fold(with_mixtures([formula])[formula], discrete)
    draws = draws_in(result)
    uses = Counter(node.args[-1] for node in draws)
    for node in draws:
        if node.op not in LAWS or uses[node.args[-1]] > 1:
            raise ModelError(
                f"In {label}, the draw {to_text(node)[:80]} (SBML's distrib) is not rounded to a "
                f"whole number in a way that is supported. {_CHOICES}."
            )
    return result


def with_mixtures(formulas: Sequence[Expr]) -> dict[Expr, Expr]:
    """Each formula with poisson(exponential(rate)) as the geometric draw that it is.

    That holds only where nothing else in the formulas reads the exponential draw.
    """
    readers = Counter(arg for node in walk(*formulas) for arg in node.args)

    def mixed(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "poisson" and args[0].op == "exponential" and readers[node.args[0]] == 1:
            return apply("geometric", _reciprocal(args[0].args[0]), args[1])
        return apply(node.op, *args) if args else node

    done: dict[Expr, Expr] = {}
    return {formula: fold(formula, mixed, done) for formula in formulas}


def check_parameters(formula: Expr, constants: Mapping[str, float], label: str) -> None:
    """Refuse a draw that is always made, and whose parameters are constant and not valid."""

    def invalid(node: Expr, found: list[Expr | None]) -> Expr | None:
        if node.op in DRAWS and all(one.op == "number" for one in parameters_of(node)):
            if node.op in LAWS:
                values = (np.float64(one.value) for one in parameters_of(node))
                return None if LAWS[node.op].is_valid(*values) else node
            return None if 0 <= simplify(line_of(node).slope).value < np.inf else node
        return next(filter(None, found[:1] if node.op in ("if", "and", "or") else found), None)

    if node := fold(simplify(substitute(formula, constants)), invalid):
        raise ModelError(
            f"In {label}, {to_text(node)} cannot be drawn. Give it {demands_of(node.op)}."
        )


def rounded(value: Expr, up: int) -> Expr | None:
    """`up` more than the floor of a formula that is linear in one continuous draw."""
    draws = draws_in(value)
    if len(draws) != 1 or draws[0].op in (*LAWS, *_ONCE):
        return None
    (node,) = draws
    line = fold(value, lambda n, args: _DRAWN if n is node else apply(n.op, *args) if args else n)
    scale, shift = derivative(line, _DRAWN.name), simplify(substitute(line, {_DRAWN.name: 0}))
    if not _is_linear(line):
        return None
    if node.op == "uniform":
        low, high = (simplify(limit * scale + shift) for limit in parameters_of(node))
        count = apply("if", apply("eq", apply("floor", low), low), high - low, np.nan)
        return simplify(low + up + apply("discrete_uniform", count, node.args[-1]))
    if shift.op != "number" or not shift.value.is_integer():
        return None
    rate = over(node.args[0], scale)
    growth = rate.args[0] if rate.op == "ln" else apply("exp", rate)
    if growth.op == "add" and ONE in growth.args:
        odds = growth.args[growth.args[0] is ONE]
    else:
        odds = growth - 1
    return simplify(shift + up + apply("geometric", _reciprocal(odds), node.args[-1]))


def _is_linear(line: Expr) -> bool:
    def degree(node: Expr, degrees: list[int]) -> int:
        if not any(degrees) or node.op in ("add", "sub", "neg"):
            return max(degrees, default=int(node is _DRAWN))
        return sum(degrees) if node.op == "mul" or (node.op == "div" and not degrees[1]) else 2

    return fold(line, degree) == 1


def _reciprocal(value: Expr) -> Expr:
    return over(value.args[1], value.args[0]) if value.op == "div" else 1 / value
