"""The digits that a formula loses to rounding, and its value in arithmetic with many digits.

Following the rounding through a formula cannot tell `1 - 0.9^X` at 0, which is 0, from
`sqrt(1 + 1e-20*X) - 1` at 1, which only comes out as 0. With 350 digits both are right. Numbers are
taken as they are written in decimals. One of more than 12 digits, such as a third, has probably
been rounded, so a value that its last digit could turn into 0 is meant to be 0.
"""

import math
from collections.abc import Mapping
from functools import cache, lru_cache, reduce
from typing import Any

import numpy as np

from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import TIME, Expr, apply, fold, number, symbols, walk
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.operators import CANCELLATION, LOGICAL, OPERATORS

ORDINARY = 2.0**-45
"""A relative error up to this is the rounding that any law has."""
NEAR_ZERO = 2.0**-6
"""What is added to 1 loses six of its bits, or more, if it is smaller than this."""

_EPSILON = 2.0**-53
_DIGITS = 350
"""Enough for a difference of numbers near 1 that is the smallest double."""
_STEPS = (*LOGICAL, "floor", "ceil", "trunc")
_ZERO_AT_ONE = ("ln", "log10", "arccos", "arccosh")
_HARMLESS_POWER = 64
"""A power multiplies its base's relative error by the exponent."""
_MPMATH_NAMES = {
    "add": "fadd", "sub": "fsub", "mul": "fmul", "div": "fdiv", "neg": "fneg", "abs": "fabs",
    "pow": "power",
}  # fmt: skip


@lru_cache(maxsize=4096)
def may_lose_digits(formula: Expr) -> bool:
    """Whether a formula subtracts anything that was rounded, or magnifies its rounding."""
    is_whole: dict[Expr, bool] = {}
    for node in walk(formula):
        exact = all(is_whole[arg] for arg in node.args)
        if not exact and _magnifies(node):
            return True
        keeps = node.op in ("symbol", "add", "sub", "mul", "neg", "min", "max", "abs", "if")
        is_whole[node] = (
            (exact and keeps) or node.op in LOGICAL or (node.op == "number" and node.value % 1 == 0)
        )
    return False


def _magnifies(node: Expr) -> bool:
    if node.op == "pow":  # as in (1 + r/n)^n
        base, power = node.args
        is_small = power.op == "number" and abs(power.value) < _HARMLESS_POWER
        return base.op == "add" and not is_small
    if node.op == "add":  # as in 1 + cos(X)
        counts = dict.fromkeys(symbols(node), (0.0, np.inf))
        return not all(enclose(term, counts).low >= 0 for term in node.args)
    return node.op == "sub" or node.op in _ZERO_AT_ONE


def rounding_of(law: Expr, counts: Mapping[str, Any], time: Any = 0.0) -> tuple[Any, Any]:
    """A law's computed value at counts and times, which broadcast, and how far it may be off.

    Each operation adds its own rounding to what its arguments' errors do to its result. A
    difference of polynomials that comes out as 0, like `0.3 - 0.1*X` at 3, is meant to be 0.
    """

    def step(node: Expr, args: list[tuple[Any, Any]]) -> tuple[Any, Any]:
        if node.op == "number":
            return np.float64(node.value), _EPSILON * abs(node.value) * (node.value * 2**10 % 1 > 0)
        if not args:
            return np.asarray(time if node is TIME else counts[node.name], np.float64), 0.0
        function, values = OPERATORS[node.op].function, [value for value, _ in args]
        value = function(*values)
        if node.op in _STEPS:
            return value, 0.0
        if node.op == "if":
            return value, np.where(values[0] != 0, args[1][1], args[2][1])
        is_exact = node.op in ("add", "sub", "mul", "neg", "abs", "min", "max")
        is_exact &= reduce(np.logical_and, [part % 1 == 0 for part in values], abs(value) < 2**53)
        error = np.where(is_exact, 0, (1 if node.op in ("add", "sub", "mul", "div") else 2))
        error = error * _EPSILON * abs(value)
        if node.op in ("add", "sub"):
            error = error + args[0][1] + args[1][1]
            if node.op == "sub":
                error = error + abs(values[0] - values[1] - value)
            return value, np.where((value == 0) & _is_polynomial(node), 0.0, error)
        for place, (own, slack) in enumerate(args):
            if np.any(slack):
                # A step of a few units in the last place is lost in rounding, so go further.
                stretch = np.fmax(1.0, np.where(slack > 0, 2.0**-44 * abs(own) / slack, 1.0))
                moved = [
                    abs(function(*values[:place], own + shift, *values[place + 1 :]) - value)
                    for shift in (stretch * slack, -stretch * slack)
                ]
                error = error + np.fmax(np.fmax(*moved), 0.0) / stretch
        return value, np.where(np.isfinite(value), error, 0.0)

    with np.errstate(all="ignore"):
        value, error = np.broadcast_arrays(*fold(law, step))
    return value, error


def _is_polynomial(root: Expr) -> bool:
    return all(
        node.op in ("number", "symbol", "add", "sub", "mul", "neg")
        or (node.op == "div" and node.args[1].op == "number")
        or (node.op == "pow" and node.args[1].op == "number" and node.args[1].value % 1 == 0)
        for node in walk(root)
    )


def with_exact_constants(root: Expr) -> Expr:
    """An expression in which each constant part that would lose digits is its true value.

    A constant near 1 keeps its digits in a power too: `(1 - u)^X` becomes `exp(X*ln(1 - u))`.
    """
    constant, compared = set[Expr](), parts_of_steps(root)

    def step(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "number" or (node.op in OPERATORS and constant.issuperset(node.args)):
            constant.add(node)
            return node
        is_exponential = node.op == "pow" and node.args[0] in constant and node not in compared
        if is_exponential and _is_near_one(node.args[0]):
            return apply("exp", args[1] * _true_constant(apply("ln", node.args[0])))
        parts = tuple(_true_constant(part) if part in constant else part for part in args)
        return node if parts == node.args else apply(node.op, *parts)

    result = fold(root, step)
    return _true_constant(result) if result in constant else result


def parts_of_steps(root: Expr) -> set[Expr]:
    """What is compared or rounded to a whole number, where the last digit may decide a tie."""
    return set(walk(*(node for node in walk(root) if node.op in _STEPS)))


def _is_near_one(constant: Expr) -> bool:
    return bool(abs(evaluate(constant, {}) - 1) < NEAR_ZERO)


def _true_constant(constant: Expr) -> Expr:
    """A constant as it is, if plain arithmetic gets it right, and otherwise its value."""
    if not (constant.args and may_lose_digits(constant)):
        return constant
    plain, true = float(evaluate(constant, {})), float(_precise(constant, {}))
    if not abs(true - plain) > ORDINARY * abs(plain) or (not plain and is_right(constant, {}, 0.0)):
        return constant
    return number(true)


def is_right(law: Expr, counts: Mapping[str, int], value: float) -> bool:
    """Whether a law's computed value at some counts is shown to have only ordinary rounding."""
    true = _precise(law, counts)
    rounded = [
        node
        for node in walk(law)
        if node.op == "number" and float(f"{node.value:.12g}") != node.value
    ]
    doubt = sum(abs(_precise(law, counts, node) - true) for node in rounded)
    if not value:
        return bool(abs(true) <= doubt or not float(true))
    return bool(abs(true - value) + doubt <= ORDINARY * abs(value))


@cache
def _arithmetic() -> Any:
    import mpmath

    context = mpmath.MPContext()
    context.dps = _DIGITS
    return context


def _precise(law: Expr, counts: Mapping[str, int], moved: Expr | None = None) -> Any:
    """The law's value with many digits. The number `moved` is changed by its rounding."""
    real = _arithmetic().mpf

    def step(node: Expr, args: list[Any]) -> Any:
        if args:
            return _apply(node.op, *args)
        if node.name:
            return real(counts[node.name])
        return real(str(node.value)) * (1 + CANCELLATION * (node is moved))

    with np.errstate(all="ignore"):
        return fold(law, step)


@lru_cache(maxsize=4096)
def _apply(op: str, *args: Any) -> Any:
    context, doubles = _arithmetic(), [np.float64(float(arg)) for arg in args]
    if op == "if":
        return args[1] if doubles[0] != 0 else args[2]
    plain = float(OPERATORS[op].function(*doubles))
    if op in _STEPS or not all(map(math.isfinite, [plain, *doubles])):
        return context.mpf(plain)
    if op in ("min", "max"):
        return min(args) if op == "min" else max(args)
    if op == "rem":
        return context.sign(args[0]) * (abs(args[0]) % abs(args[1]))
    value = getattr(context, _MPMATH_NAMES.get(op, op.replace("arc", "a")))(*args)
    if op in ("add", "sub") and abs(value) < 2**20 * context.eps * abs(args[0]):
        return context.zero  # Even these digits are rounded.
    return value if isinstance(value, context.mpf) else context.nan
