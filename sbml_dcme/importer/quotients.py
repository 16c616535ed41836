"""Laws such as `b*S*I/(S + I)`, which are 0/0 where nobody is left to react."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ZERO, Expr, apply, substitute, symbol, symbols, walk
from sbml_dcme.network.network import Channel


def without_zero_over_zero(
    channel: Channel, channels: Sequence[Channel], scope: Scope, remarks: Remarks
) -> Channel:
    """The channel with a rate of 0 where a reactant is absent, if its law would be 0/0 there.

    A differential equation never meets a count of 0, and may name no reactants. So there an
    infinite law is treated alike, and any species that is a factor serves as a reactant.
    """
    law, is_ode = channel.law, "ode" in scope.options.kinetics
    for names in _divisors(law, frozenset(scope.state.keys() & symbols(law))):
        values = dict.fromkeys(symbols(law), 1.0) | dict.fromkeys(names, 0.0)
        values |= {name: scope.parameters[name] for name in values.keys() - scope.state.keys()}
        value = evaluate(law, values, 1.0)
        is_undefined = math.isnan(value) or (is_ode and math.isinf(value))
        if not (is_undefined and _may_run_out(names, channels, scope)):
            continue
        reactants = [name for name, _ in channel.reactants]
        absent = [name for name in reactants if name in names] or [
            name
            for name in sorted(names) * is_ode + reactants
            if math.isnan(value) and simplify(substitute(law, {name: 0})) is ZERO
        ]
        if absent:
            remarks.note(
                f"The law of {channel.name} divides by 0 without {absent[0]}. It is 0 there."
            )
            law = apply("if", apply("gt", symbol(absent[0]), 0), law, 0)
    return channel if law is channel.law else replace(channel, law=law)


@lru_cache(maxsize=4096)  # sweeps and fits build one model many times
def _divisors(law: Expr, counts: frozenset[str]) -> list[frozenset[str]]:
    """The species of each divisor that reads some."""
    divisors = (node.args[1] for node in walk(law) if node.op == "div")
    return list(dict.fromkeys(filter(None, (counts & symbols(part) for part in divisors))))


def _may_run_out(names: frozenset[str], channels: Sequence[Channel], scope: Scope) -> bool:
    """Whether the total of some species starts at 0 or can fall. If not, the law stays smooth."""

    def total(side: tuple[tuple[str, int], ...]) -> int:
        return sum(count for name, count in side if name in names)

    return (
        any(total(channel.products) < total(channel.reactants) for channel in channels)
        or not names.isdisjoint(scope.set_by_events)
        or not any(scope.start_amount(name) * scope.molecules[name] >= 0.5 for name in names)
    )
