"""Whether a law's computed value is right after all, by decimal arithmetic with many digits.

Following the rounding through a formula cannot tell `1 - 0.9^X` at 0, which is 0, from
`exp(1e-20*X) - 1` at 1, which only comes out as 0. A number of up to 12 digits is taken as written.
A longer one, such as a third or ln(30), is *rounded*, and a value within its effect of 0 is 0.
"""

import decimal
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import lru_cache

from sbml_dcme.network.expression import Expr, fold, walk
from sbml_dcme.network.operators import CANCELLATION, LOGICAL, OPERATORS

_CONTEXT = decimal.Context(prec=350, traps=[])
_NEGLIGIBLE = Decimal("1e-325")
"""Below the smallest double."""
_FUNCTIONS: dict[str, Callable[..., Decimal]] = {
    "add": _CONTEXT.add,
    "sub": _CONTEXT.subtract,
    "mul": _CONTEXT.multiply,
    "div": _CONTEXT.divide,
    "pow": lambda base, exponent: _CONTEXT.power(base, exponent) if exponent else Decimal(1),
    "min": _CONTEXT.min,
    "max": _CONTEXT.max,
    "neg": _CONTEXT.minus,
    "abs": _CONTEXT.abs,
    "exp": _CONTEXT.exp,
    "ln": _CONTEXT.ln,
    "log10": _CONTEXT.log10,
    "tanh": lambda x: 1 - 2 / (1 + (2 * x).exp()),
}


def is_right(law: Expr, counts: Mapping[str, int], value: float, rtol: float) -> bool:
    """Whether a law is shown to be within a relative `rtol` of `value` at some counts."""
    with decimal.localcontext(_CONTEXT):
        exact = _evaluate(law, counts)
        rounded = [
            node
            for node in walk(law)
            if node.op == "number" and float(f"{node.value:.12g}") != node.value
        ]
        blur = sum(abs(_evaluate(law, counts, node) - exact) for node in rounded)
        if not value:
            return abs(exact) <= blur + _NEGLIGIBLE
        return abs(exact - Decimal(value)) + blur <= Decimal(rtol * value)


def _evaluate(law: Expr, counts: Mapping[str, int], moved: Expr | None = None) -> Decimal:
    """The law's value, with one of its numbers moved by its rounding. NaN if it is not known."""

    def step(node: Expr, args: list[Decimal]) -> Decimal:
        if args:
            return _apply(node.op, *args)
        if node.name:
            return Decimal(counts[node.name])
        return Decimal(str(node.value)) * (1 + Decimal(CANCELLATION) * (node is moved))

    return fold(law, step)


@lru_cache(maxsize=4096)
def _apply(op: str, *args: Decimal) -> Decimal:
    if op == "if" and not args[0].is_nan():
        return args[1] if args[0] else args[2]
    if any(arg.is_nan() for arg in args):
        return Decimal("NaN")
    if op in _FUNCTIONS:
        return _FUNCTIONS[op](*args)
    if op in (*LOGICAL, "floor", "ceil", "trunc") or (op != "arccos" and not any(args)):
        return Decimal(float(OPERATORS[op].function(*map(float, args))))  # whole, and so exact
    return Decimal("NaN")
