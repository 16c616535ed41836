"""Parameter values at which an expression jumps or bends, and so has no derivative."""

import numpy as np

from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.expression import Expr, apply, fold, substitute, symbols, walk
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import COMPARISONS
from sbml_dcme.statespace.space import StateSpace

_SWITCHES = (*COMPARISONS, "min", "max", "abs", "floor", "ceil", "trunc", "rem")
_NUDGE = 1e-12
_SMOOTH = 1e-6


def has_switch(expression: Expr) -> bool:
    """Whether an expression has a part that can jump or bend."""
    return any(node.op in _SWITCHES for node in walk(expression))


def kink(expression: Expr, name: str, network: Network, space: StateSpace) -> str | None:
    """A state at which the value or the slope differs on the two sides of the parameter's value.

    Only the switches, such as comparisons and `max`, are taken from either side. The rest is
    evaluated at the value itself, so a smooth expression never differs.
    """
    if not any(node.op in _SWITCHES and name in symbols(node) for node in walk(expression)):
        return None
    value = network.parameters[name]
    step = _NUDGE * (abs(value) or 1.0)
    # No rate constant is negative, so at 0 the derivative is the one towards positive values.
    sides = [
        _switched_at(expression, name, at) for at in (value + step, value - step * bool(value))
    ]
    slopes = [derivative(side, name) for side in sides]
    for pair in (sides, slopes):
        above, below = (space.evaluate(network.bind(side)) for side in pair)
        differs = ~np.isclose(above, below, rtol=_SMOOTH, atol=0, equal_nan=True)
        if differs.any():
            return network.describe_state(space.states[differs.argmax()])
    return None


def _switched_at(expression: Expr, name: str, value: float) -> Expr:
    """The expression with each switch set as it is where the parameter has `value`."""

    def there(node: Expr) -> Expr:
        return substitute(node, {name: value})

    def switch(node: Expr, args: list[Expr]) -> Expr:
        if node.op not in _SWITCHES:
            return apply(node.op, *args) if args else node
        if node.op in ("min", "max"):
            return apply("if", there(apply("le" if node.op == "min" else "ge", *node.args)), *args)
        if node.op == "abs":
            return apply("if", there(apply("ge", node.args[0], 0)), args[0], -args[0])
        if node.op == "rem":
            return args[0] - there(apply("trunc", node.args[0] / node.args[1])) * args[1]
        return there(node)

    return fold(expression, switch)
