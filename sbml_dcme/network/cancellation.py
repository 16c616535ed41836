"""Differences that cancel: rewritten where they can be. `precision` measures the rest.

`1 - a/(a + b)` loses every digit when b is small. Over a common denominator, with exact fractions
as coefficients, it is `b/(a + b)`, which loses none. An *atom* is a part that is not multiplied
out: a symbol, a function, or a power other than a small whole one of a sum or quotient.
"""

from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache, reduce
from math import isfinite, log
from operator import add
from typing import NamedTuple

import numpy as np

from sbml_dcme.network.algebra import over, simplify, times
from sbml_dcme.network.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    number,
    substitute,
    symbols,
    walk,
)
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.network.precision import NEAR_ZERO, parts_of_steps, with_exact_constants

Sum = dict[tuple[int, ...], Fraction]
"""Coefficients by monomial, which is the sorted numbers of its atoms."""

_UNIT: Sum = {(): Fraction(1)}
_MOST_TERMS = 40
_MOST_NODES = 200
_HIGHEST_POWER = 8
_LOGARITHMS = {"ln": 1.0, "log10": 1 / log(10)}


def bind_law(law: Expr, parameters: Mapping[str, float]) -> Expr:
    """A law with the parameters' values put in, and with no difference that need not cancel.

    It is rewritten before too, since a difference of parameters alone is then computed for good.
    """
    return _rewritten(bind(_rewritten(law, False), parameters), True)


def bind(expression: Expr, parameters: Mapping[str, float]) -> Expr:
    """An expression with the parameters' values put in, simplified without losing their digits."""
    return simplify(with_exact_constants(substitute(expression, parameters)))


@lru_cache(maxsize=4096)
def _rewritten(root: Expr, is_bound: bool) -> Expr:
    if not any(_is_difference(node) or node.op in _LOGARITHMS for node in walk(root)):
        return root
    compared = parts_of_steps(root)

    def rewrite(node: Expr, args: list[Expr]) -> Expr:
        is_smooth, node = node not in compared, apply(node.op, *args) if args else node
        if is_bound and is_smooth and (rewritten := _near_one(node)):
            return rewritten
        if not _is_difference(node) or depends_on_time(node):
            return node
        return (is_bound and _by_identity(node)) or _over_common_denominator(node) or node

    result = fold(root, rewrite)
    return simplify(result) if is_bound else result


def _is_difference(node: Expr) -> bool:
    return node.op == "sub" or (node.op == "add" and any(map(_has_minus, node.args)))


def _has_minus(node: Expr) -> bool:
    while node.op in ("mul", "div"):
        node = node.args[0]
    return node.op in ("neg", "tanh") or node.value < 0


def _near_one(node: Expr) -> Expr | None:
    """`ln(1 + x)`, `exp(x) - 1` and `1 - exp(-x)` without the 1, where x >= 0 can be small."""
    if node.op in _LOGARITHMS and node.args[0].op == "add" and ONE in node.args[0].args:
        x = node.args[0].args[node.args[0].args[0] is ONE]
        if _can_be_small(x):
            return _LOGARITHMS[node.op] * apply("arcsinh", x * (0.5 + 0.5 / (1 + x)))
    elif node.op == "sub" and ONE in node.args:
        left, right = node.args
        if left.op == "exp" and _can_be_small(x := left.args[0]):
            return 2 * apply("sinh", x / 2) * apply("exp", x / 2)
        if right.op == "exp" and _can_be_small(-right.args[0]):
            return _by_identity(node)
    return None


def _can_be_small(x: Expr) -> bool:
    """Whether x is never negative, and may be near 0 though the counts and the time are not."""
    anywhere, positive = (
        enclose(x, dict.fromkeys(symbols(x), (least, np.inf)), (least, np.inf)) for least in (0, 1)
    )
    return bool(anywhere.low >= 0 and positive.low < NEAR_ZERO)


def _by_identity(node: Expr) -> Expr | None:
    """`c - c*exp(-x)` for x >= 0, `c - c*tanh(x)` and `1 + tanh(x)`, without subtraction."""
    if node.op == "add" and (steps := [part for part in node.args if part.op == "tanh"]):
        node = apply("sub", node.args[node.args[0] is steps[0]], apply("tanh", -steps[0].args[0]))
    if node.op != "sub":
        return None
    scale, rest = node.args
    if rest.op == "mul" and scale in rest.args:
        rest = rest.args[rest.args[0] is scale]
    elif scale is not ONE:
        return None
    if rest.op == "tanh":
        return 2 * scale / (1 + apply("exp", 2 * rest.args[0]))
    counts = dict.fromkeys(symbols(rest), (0.0, np.inf))
    if rest.op == "exp" and enclose(rest.args[0], counts).high <= 0:
        half = apply("tanh", -0.5 * rest.args[0])
        return 2 * scale * (half / (1 + half))
    return None


class _Quotient(NamedTuple):
    top: Sum
    bottom: Sum


def _over_common_denominator(node: Expr) -> Expr | None:
    """The difference as a quotient of sums that each have one sign, if it is one."""
    nodes = list(walk(node))
    if len(nodes) > _MOST_NODES or not any(part.op in ("div", "pow") for part in nodes):
        return None
    atoms: list[Expr] = []
    top, bottom = fold(node, lambda part, args: _quotient(part, args, atoms))
    coefficients = [abs(value) for value in (*top.values(), *bottom.values())]
    if len(bottom) < 2 or not all(1e-150 < value < 1e150 for value in coefficients):
        return None
    if any(len({value > 0 for value in terms.values()}) > 1 for terms in (top, bottom)):
        return None
    used = {atom for monomial in (*top, *bottom) for atom in monomial}
    if not any(_may_be_infinite(atoms[atom]) for atom in used):
        return over(_written(top, atoms), _written(bottom, atoms))
    if len(used) > 1 or not top:
        return None
    # With (K/X)^n at X = 0, a/(1 + a) would be NaN where 1/(1/a + 1) is 1.
    atom, shares = atoms[used.pop()], []
    for own, value in top.items():
        below = [float(c) * atom ** (len(other) - len(own)) for other, c in bottom.items()]
        shares.append(float(value) / reduce(add, below))
    return reduce(add, shares)


def _may_be_infinite(atom: Expr) -> bool:
    counts = dict.fromkeys(symbols(atom), (0.0, 1e9))
    return not np.isfinite(enclose(atom, counts)).all()


def _quotient(node: Expr, args: list[_Quotient], atoms: list[Expr]) -> _Quotient:
    result = None
    match node.op, args:
        case "number", _ if isfinite(node.value):
            result = _Quotient(_plus({}, {(): Fraction(node.value)}), _UNIT)
        case "neg", [(top, bottom)]:
            result = _Quotient(_plus({}, top, -1), bottom)
        case (("add" | "sub"), [left, right]):
            sign = 1 if node.op == "add" else -1
            if left.bottom == right.bottom:
                result = _Quotient(_plus(left.top, right.top, sign), left.bottom)
            else:
                top = _plus(_times(left.top, right.bottom), _times(right.top, left.bottom), sign)
                result = _Quotient(top, _times(left.bottom, right.bottom))
        case "mul", [left, right]:
            result = _Quotient(_times(left.top, right.top), _times(left.bottom, right.bottom))
        case "div", [left, right]:
            result = _Quotient(_times(left.top, right.bottom), _times(left.bottom, right.top))
        case "pow", [base, _] if 2 < len(base.top) + len(base.bottom) <= 6:
            exponent = node.args[1].value
            if abs(exponent) in range(1, _HIGHEST_POWER + 1):
                powers = [reduce(_times, [terms] * int(abs(exponent))) for terms in base]
                result = _Quotient(*(powers if exponent > 0 else powers[::-1]))
    if result and result.bottom and max(map(len, result)) <= _MOST_TERMS:
        return result
    atoms.append(node)
    return _Quotient({(len(atoms) - 1,): Fraction(1)}, _UNIT)


def _plus(first: Sum, second: Sum, sign: int = 1) -> Sum:
    total = dict(first)
    for monomial, value in second.items():
        total[monomial] = total.get(monomial, Fraction(0)) + sign * value
        if abs(total[monomial]) <= Fraction(CANCELLATION) * abs(value):
            del total[monomial]
    return total


def _times(first: Sum, second: Sum) -> Sum:
    total: Sum = {}
    for left, factor in first.items():
        total = _plus(
            total, {tuple(sorted(left + right)): factor * c for right, c in second.items()}
        )
    return total


def _written(terms: Sum, atoms: list[Expr]) -> Expr:
    products = [
        reduce(times, [atoms[atom] for atom in monomial], number(float(value)))
        for monomial, value in terms.items()
    ]
    return reduce(add, products) if products else ZERO
