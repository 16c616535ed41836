"""A law as a sum of terms, each a polynomial times a factor that can be bounded on a box.

The polynomial is in the *free* counts, with a coefficient for each configuration (see `domain`).
The *factor* is the rest, such as a Hill function: X^2/(K + X) is X times the factor X/(K + X).
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.network.algebra import over, times
from sbml_dcme.network.expression import ONE, Expr, apply, symbol, walk
from sbml_dcme.network.operators import OPERATORS

Powers = tuple[float, ...]
Sum = dict[tuple[Powers, Expr, Expr], Floats]
"""Coefficients by (powers of the free counts, denominator, remaining factor)."""

_MOST_SUMMANDS = 100
_HIGHEST_POWER = 8


class Term(NamedTuple):
    """A polynomial, as coefficients by exponents, times a factor."""

    polynomial: Mapping[tuple[int, ...], Floats]
    factor: Expr


class Expansion:
    """Expands laws, given the names of the free species and the others' count by configuration."""

    def __init__(self, free: Sequence[str], fixed: Mapping[str, Floats], count: int) -> None:
        self._free, self._ones = list(free), np.ones(count)
        self._no_powers: Powers = (0.0,) * len(free)
        self._fixed = fixed
        self._constants: dict[Expr, Floats] = {}
        self._sums: dict[Expr, Sum] = {}

    def terms(self, law: Expr) -> list[Term]:
        """The terms that add up to a law."""
        polynomials: dict[Expr, dict[tuple[int, ...], Floats]] = defaultdict(dict)
        with np.errstate(all="ignore"):
            for (powers, denominator, rest), coefficient in self._expand(law).items():
                exponents, quotient = self._split(powers, denominator)
                polynomial = polynomials[times(quotient, rest)]
                polynomial[exponents] = polynomial.get(exponents, 0) + coefficient
        return [Term(polynomial, factor) for factor, polynomial in polynomials.items()]

    def _split(self, powers: Powers, denominator: Expr) -> tuple[tuple[int, ...], Expr]:
        """The whole powers by which a quotient grows, and the quotient without them.

        A root by which it grows stays in front of the rest, which is then bounded.
        """
        below = zip(*(key[0] for key in self._expand(denominator)), strict=True)
        exponents, numerator, roots = [], ONE, ONE
        for name, power, others in zip(self._free, powers, below, strict=True):
            balanced = min(power, max(0, *others))
            exponents.append(int(min(power - balanced, _HIGHEST_POWER)))
            if balanced:
                numerator = times(numerator, symbol(name) ** balanced)
            if left := power - balanced - exponents[-1]:
                roots = times(roots, symbol(name) ** left)
        return tuple(exponents), times(roots, over(numerator, denominator))

    def _expand(self, root: Expr) -> Sum:
        if root not in self._sums:
            for node in walk(root):
                if node in self._sums:
                    continue
                constant = self._constant(node)
                if constant is None:
                    self._sums[node] = self._varying(node)
                else:
                    self._constants[node] = constant
                    self._sums[node] = {(self._no_powers, ONE, ONE): constant}
        return self._sums[root]

    def _constant(self, node: Expr) -> Floats | None:
        """The value by configuration of a node that no free count enters."""
        if node.op == "number":
            return node.value * self._ones
        if not node.args:
            return self._fixed.get(node.name)
        if all(arg in self._constants for arg in node.args):
            return OPERATORS[node.op].function(*[self._constants[arg] for arg in node.args])
        return None

    def _varying(self, node: Expr) -> Sum:
        args = [self._sums[arg] for arg in node.args]
        result: Sum | None = None
        match node.op:
            case "symbol":
                powers = tuple(float(name == node.name) for name in self._free)
                result = {(powers, ONE, ONE): self._ones}
            case "add":
                result = _add(*args)
            case "sub":
                result = _add(args[0], _negative(args[1]))
            case "neg":
                result = _negative(args[0])
            case "mul":
                result = _multiply(*args)
            case "div":
                result = _multiply(args[0], self._reciprocal(node.args[1]))
            case "pow" if node.args[1].op == "number" and abs(node.args[1].value) < np.inf:
                result = self._power(node.args[0], node.args[1].value)
            case "if":
                holds = self._whole(apply("ne", node.args[0], 0))
                fails = self._whole(apply("eq", node.args[0], 0))
                result = _add(_multiply(holds, args[1]), _multiply(fails, args[2]))
        return self._whole(node) if result is None or len(result) > _MOST_SUMMANDS else result

    def _whole(self, node: Expr) -> Sum:
        return {(self._no_powers, ONE, node): self._ones}

    def _reciprocal(self, node: Expr) -> Sum:
        summands = self._sums[node]
        if _is_positive_power(summands):
            return _raised(summands, -1.0)
        return {(self._no_powers, node, ONE): self._ones}

    def _power(self, base: Expr, exponent: float) -> Sum | None:
        summands = self._sums[base]
        if _is_positive_power(summands):
            return _raised(summands, exponent)
        if exponent.is_integer() and 0 < abs(exponent) * len(summands) <= 16:
            factor = summands if exponent > 0 else self._reciprocal(base)
            return reduce(_multiply, [factor] * int(abs(exponent)))
        return None


def _is_positive_power(summands: Sum) -> bool:
    return len(summands) == 1 and all(
        denominator is ONE and rest is ONE and (coefficient > 0).all()
        for (_, denominator, rest), coefficient in summands.items()
    )


def _raised(single: Sum, exponent: float) -> Sum:
    return {
        (tuple(power * exponent for power in powers), ONE, ONE): coefficient**exponent
        for (powers, _, _), coefficient in single.items()
    }


def _negative(summands: Sum) -> Sum:
    return {key: -coefficient for key, coefficient in summands.items()}


def _add(left: Sum, right: Sum) -> Sum:
    return left | {key: left.get(key, 0.0) + coefficient for key, coefficient in right.items()}


def _multiply(left: Sum, right: Sum) -> Sum:
    product: Sum = {}
    for (powers, denominator, rest), coefficient in left.items():
        for (more_powers, other_denominator, other_rest), other in right.items():
            key = (
                tuple(first + second for first, second in zip(powers, more_powers, strict=True)),
                times(denominator, other_denominator),
                times(rest, other_rest),
            )
            product[key] = product.get(key, 0.0) + coefficient * other
    return product
