"""Expressions simplified, differentiated, and written as sums with constant coefficients."""

import math
from collections.abc import Callable

import numpy as np

from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, fold, number
from sbml_dcme.network.operators import LOGICAL, OPERATORS

Terms = dict[Expr, float]
"""A coefficient per term. The constant's term is `ONE`."""


def times(value: Expr, factor: Expr) -> Expr:
    """A product that leaves out a factor of 1."""
    return value if factor is ONE else factor if value is ONE else value * factor


def over(value: Expr, divisor: Expr) -> Expr:
    """A quotient that leaves out a divisor of 1."""
    return value if divisor is ONE else value / divisor


def simplify(root: Expr) -> Expr:
    """Compute the constant parts and drop sums with 0 and products with 1 or 0."""
    with np.errstate(all="ignore"):
        return fold(root, lambda node, args: _reduced(node.op, args) if args else node)


def _reduced(op: str, args: list[Expr]) -> Expr:
    first, last = args[0], args[-1]
    if all(arg.op == "number" for arg in args):
        return number(OPERATORS[op].function(*[np.float64(arg.value) for arg in args]))
    if op == "if" and (first.op == "number" or args[1] is last):
        return last if first is ZERO else args[1]
    if (op in ("mul", "and") and ZERO in args) or (op == "div" and first is ZERO):
        return ZERO
    if (op in ("add", "sub") and last is ZERO) or (op in ("mul", "div", "pow") and last is ONE):
        return first
    if (op == "add" and first is ZERO) or (op == "mul" and first is ONE):
        return last
    if op == "pow" and last is ZERO:
        return ONE
    return apply(op, *args)


_SLOPES: dict[str, Callable[[Expr, Expr], Expr]] = {
    "neg": lambda x, y: number(-1),
    "abs": lambda x, y: apply("gt", x, 0) - apply("lt", x, 0),
    "exp": lambda x, y: y,
    "ln": lambda x, y: 1 / x,
    "log10": lambda x, y: 1 / (math.log(10) * x),
    "sin": lambda x, y: apply("cos", x),
    "cos": lambda x, y: -apply("sin", x),
    "tan": lambda x, y: 1 + y * y,
    "arcsin": lambda x, y: (1 - x * x) ** -0.5,
    "arccos": lambda x, y: -((1 - x * x) ** -0.5),
    "arctan": lambda x, y: 1 / (1 + x * x),
    "sinh": lambda x, y: apply("cosh", x),
    "cosh": lambda x, y: apply("sinh", x),
    "tanh": lambda x, y: apply("cosh", x) ** -2,
    "arcsinh": lambda x, y: (x * x + 1) ** -0.5,
    "arccosh": lambda x, y: (x * x - 1) ** -0.5,
    "arctanh": lambda x, y: 1 / (1 - x * x),
    "factorial": lambda x, y: number(math.nan),
}
"""The derivative of y = f(x), for each function of one argument."""

_STEPS = (*LOGICAL, "floor", "ceil", "trunc")


def derivative(root: Expr, name: str) -> Expr:
    """The simplified derivative by a symbol.

    A step function has derivative 0, also at its steps. That of `factorial` is NaN.
    """

    def slope(node: Expr, slopes: list[Expr]) -> Expr:
        if not node.args:
            return ONE if node.op == "symbol" and node.name == name else ZERO
        if node.op in _STEPS or all(part is ZERO for part in slopes):
            return ZERO
        if node.op in _SLOPES:
            return _SLOPES[node.op](node.args[0], node) * slopes[0]
        if node.op == "if":
            return apply("if", node.args[0], slopes[1], slopes[2])
        return _binary_slope(node, *slopes)

    return simplify(fold(root, slope))


def _binary_slope(node: Expr, left_slope: Expr, right_slope: Expr) -> Expr:
    left, right = node.args
    match node.op:
        case "add" | "sub":
            return apply(node.op, left_slope, right_slope)
        case "mul":
            return left_slope * right + left * right_slope
        case "div":
            return (left_slope - node * right_slope) / right
        case "rem":
            return left_slope - apply("trunc", left / right) * right_slope
        case "min" | "max":
            left_wins = apply("le" if node.op == "min" else "ge", left, right)
            return apply("if", left_wins, left_slope, right_slope)
    # A Hill term (X/K)^n at X = 0 does not change with K or n, though the formulas give 0 * inf.
    by_base = apply("if", left_slope, right * left ** (right - 1) * left_slope, 0)
    by_exponent = apply("if", node, node * apply("ln", left), 0) * right_slope
    return by_base + by_exponent


def linear_terms(root: Expr) -> Terms:
    """Multiply out constants and collect sums. Every other part is one term, left as it is."""
    return fold(root, _collect)


def _collect(node: Expr, args: list[Terms]) -> Terms:
    if node.op == "number":
        return {ONE: node.value}
    if node.op == "neg":
        return _scaled(args[0], -1)
    if node.op in ("add", "sub"):
        total = dict(args[0])
        for term, coefficient in _scaled(args[1], 1 if node.op == "add" else -1).items():
            total[term] = total.get(term, 0.0) + coefficient
        return total
    if node.op == "mul":
        for constant, other in (args, args[::-1]):
            if constant.keys() == {ONE}:
                return _scaled(other, constant[ONE])
    if node.op == "div" and args[1].keys() == {ONE} and args[1][ONE]:
        return _scaled(args[0], 1 / args[1][ONE])
    return {node: 1.0}


def _scaled(terms: Terms, factor: float) -> Terms:
    return {term: factor * coefficient for term, coefficient in terms.items()}
