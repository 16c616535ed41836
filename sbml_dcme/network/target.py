"""The target of a passage, and the part of a network that bears on it."""

from dataclasses import replace
from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import (
    ZERO,
    Expr,
    apply,
    depends_on_time,
    symbols,
)
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import is_condition, parse


def read_target(text: Any, network: Network) -> Expr:
    """The condition that `text` states."""
    target = parse(text, network)
    if not is_condition(target):
        raise ModelError(
            f"The target {text[:80]!r} is a quantity, not a condition. Compare it with something, "
            "as in 'X >= 80'."
        )
    changed = {name for event in network.timed_events for name, _ in event.assignments}
    if depends_on_time(target) or symbols(target) & (changed - set(network.species)):
        raise ModelError(
            f"The target {text[:80]!r} changes with time. State it in counts and constants alone, "
            "and give `times` for the probability of arriving by a deadline."
        )
    return network.bind(target)


def stopped_at(network: Network, target: Expr) -> Network:
    """The network in which nothing happens once the target holds."""
    laws = [apply("if", target, ZERO, channel.law) for channel in network.channels]
    return replace(network.with_laws(laws), stopped=target)
