"""Expressions multiplied out into a quotient of two sums of monomials.

An *atom* is a symbol, or any part that is not multiplied out. A *monomial* is a product of powers
of atoms, with any real exponents. The quotient equals the expression wherever no atom is negative.
"""

import math
from typing import NamedTuple

from sbml_dcme.network.expression import Expr

Monomial = frozenset[tuple[Expr, float]]
Polynomial = dict[Monomial, float]

_UNIT: Monomial = frozenset()
_MOST_TERMS = 16


class Quotient(NamedTuple):
    """Each sum maps its monomials to their coefficients."""

    top: Polynomial
    bottom: Polynomial


def quotient(node: Expr, args: list[Quotient]) -> Quotient:
    """A node's quotient from those of its arguments, for `fold`. A long one stays an atom."""
    try:
        result = _multiplied_out(node, args)
    except OverflowError:
        result = None
    if result and result.bottom and all(map(_is_plain, result)):
        return result
    return Quotient({frozenset([(node, 1.0)]): 1.0}, {_UNIT: 1.0})


def product(first: Monomial, second: Monomial, exponent: float = 1.0) -> Monomial:
    """The first monomial times a power of the second."""
    powers = dict(first)
    for atom, power in second:
        powers[atom] = powers.get(atom, 0.0) + exponent * power
    return frozenset(pair for pair in powers.items() if pair[1])


def plus(first: Polynomial, second: Polynomial, factor: float = 1.0) -> Polynomial:
    """The first sum plus a multiple of the second."""
    total = dict(first)
    for monomial, coefficient in second.items():
        total[monomial] = total.get(monomial, 0.0) + factor * coefficient
    return {monomial: coefficient for monomial, coefficient in total.items() if coefficient}


def _is_plain(terms: Polynomial) -> bool:
    return len(terms) <= _MOST_TERMS and all(1e-150 < abs(c) < 1e150 for c in terms.values())


def _times(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for left, factor in first.items():
        total = plus(total, {product(left, right): c for right, c in second.items()}, factor)
    return total


def _multiplied_out(node: Expr, args: list[Quotient]) -> Quotient | None:
    match node.op, args:
        case "number", _:
            return Quotient(plus({}, {_UNIT: node.value}), {_UNIT: 1.0})
        case "neg", [(top, bottom)]:
            return Quotient(plus({}, top, -1.0), bottom)
        case (("add" | "sub"), [left, right]):
            sign = 1.0 if node.op == "add" else -1.0
            if left.bottom == right.bottom:
                return Quotient(plus(left.top, right.top, sign), left.bottom)
            top = plus(_times(left.top, right.bottom), _times(right.top, left.bottom), sign)
            return Quotient(top, _times(left.bottom, right.bottom))
        case "mul", [left, right]:
            return Quotient(_times(left.top, right.top), _times(left.bottom, right.bottom))
        case "div", [left, right]:
            return Quotient(_times(left.top, right.bottom), _times(left.bottom, right.top))
        case "pow", [base, _] if node.args[1].op == "number" and math.isfinite(node.args[1].value):
            exponent = node.args[1].value
            upper, lower = (_power(terms, abs(exponent)) for terms in base)
            if upper and lower:
                return Quotient(upper, lower) if exponent > 0 else Quotient(lower, upper)
    return None


def _power(terms: Polynomial, exponent: float) -> Polynomial | None:
    if len(terms) == 1 and min(terms.values()) > 0:
        result = {product(_UNIT, monomial, exponent): c**exponent for monomial, c in terms.items()}
        return result if _is_plain(result) else None
    if exponent not in range(1, 7):
        return None
    result = terms
    for _ in range(int(exponent) - 1):
        result = _times(result, terms)
        if not _is_plain(result):
            return None
    return result
