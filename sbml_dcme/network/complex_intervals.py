"""How far an expression can move while the time moves within a disc of the complex plane.

A *disc* is a real centre and a radius. A finite radius proves that the expression is analytic on
the disc of times and stays within that radius of its value at the centre. Every choice, such as a
comparison, `min` or `floor`, is made at the centre: the result speaks of the branch taken there.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.network.expression import TIME, Expr, fold
from sbml_dcme.network.operators import LOGICAL, OPERATORS

WHOLE_PARTS = ("floor", "ceil", "trunc")
_LARGEST_EXPONENT = 700.0


class Disc(NamedTuple):
    """Numbers or arrays that broadcast. An infinite radius says nothing."""

    centre: Any
    radius: Any


def enclosing_disc(root: Expr, counts: Mapping[str, Any], time: Disc) -> Disc:
    """The disc of an expression's values, where its symbols have the values `counts`."""

    def combine(node: Expr, args: list[Disc]) -> Disc:
        if not args:
            value = counts[node.name] if node.op == "symbol" else np.float64(node.value)
            return time if node is TIME else Disc(value, 0.0)
        if node.op == "exp":  # an overflow would hide that 1 / (1 + exp(x)) is all but 0
            args = [Disc(np.minimum(args[0].centre, _LARGEST_EXPONENT), args[0].radius)]
        centre = OPERATORS[node.op].function(*[arg.centre for arg in args])
        spread = sum(arg.radius for arg in args)
        if node.op in (*LOGICAL, *WHOLE_PARTS) or not np.any(spread):
            return Disc(centre, 0.0)
        radius = _RADII[node.op](*args)
        return Disc(centre, np.where(spread == 0, 0.0, np.where(radius >= 0, radius, np.inf)))

    with np.errstate(all="ignore"):
        return fold(root, combine)


def _over(numerator: Any, gap: Any) -> Any:
    """A quotient whose divisor is a distance from a singularity."""
    return np.where(gap > 0, numerator / gap, np.inf)


def _is_zero(x: Disc) -> Any:
    return (x.centre == 0) & (x.radius == 0)


def _product(x: Disc, y: Disc) -> Any:
    radius = abs(x.centre) * y.radius + (abs(y.centre) + y.radius) * x.radius
    return np.where(_is_zero(x) | _is_zero(y), 0.0, radius)


def _quotient(x: Disc, y: Disc) -> Any:
    radius = _over(x.radius + abs(x.centre / y.centre) * y.radius, abs(y.centre) - y.radius)
    return np.where(_is_zero(x), 0.0, radius)


def _exponential(x: Disc) -> Any:
    return np.exp(x.centre + x.radius) * -np.expm1(-x.radius)


def _logarithm(x: Disc) -> Any:
    return _over(x.radius, x.centre - x.radius)


def _power(x: Disc, y: Disc) -> Any:
    size, lower = abs(x.centre), y.centre - 1
    polynomial = (y.centre >= 0) & (y.centre == np.rint(y.centre))
    near = np.where(polynomial, 0.0, _over(1.0, size - x.radius) ** -lower)
    slope = abs(y.centre) * np.maximum((size + x.radius) ** lower, near)
    fixed = np.where(polynomial | (size > x.radius), slope * x.radius, np.inf)
    logarithm = Disc(np.log(x.centre), _logarithm(x))
    moving = _exponential(Disc(y.centre * logarithm.centre, _product(y, logarithm)))
    return np.where(y.radius == 0, fixed, np.where(_is_zero(x), 0.0, moving))


def _wave(value: Callable[..., Any], slope: Callable[..., Any]) -> Callable[[Disc], Any]:
    """The radius for a function whose second derivative is itself or its negative."""
    return lambda x: (
        abs(slope(x.centre)) * np.sinh(x.radius)
        + abs(value(x.centre)) * 2 * np.sinh(x.radius / 2) ** 2
    )


def _tangent(x: Disc) -> Any:
    cosine = abs(np.cos(x.centre)) - _wave(np.cos, np.sin)(x)
    return _over(x.radius, cosine * abs(cosine))


def _hyperbolic_tangent(x: Disc) -> Any:
    exponent = Disc(-2 * abs(x.centre), 2 * x.radius)
    return _quotient(Disc(2.0, 0.0), Disc(1 + np.exp(exponent.centre), _exponential(exponent)))


def _from_one(x: Disc) -> Any:
    """The least that |1 - z^2| can be on a disc."""
    return np.maximum(abs(x.centre - 1) - x.radius, 0) * np.maximum(abs(x.centre + 1) - x.radius, 0)


def _from_imaginary_unit(x: Disc) -> Any:
    return np.maximum(np.hypot(x.centre, 1) - x.radius, 0)


def _factorial(x: Disc) -> Any:
    """Schwarz's lemma on a wider disc, where the gamma function is largest on the real line."""
    wider = np.minimum(x.centre / 2, 1 + 2 * x.radius)
    factorial = OPERATORS["factorial"].function
    largest = np.maximum(factorial(x.centre - wider), factorial(x.centre + wider))
    return _over(2 * largest * x.radius, np.where(wider > x.radius, wider, 0))


_RADII: dict[str, Callable[..., Any]] = {
    "add": lambda x, y: x.radius + y.radius,
    "sub": lambda x, y: x.radius + y.radius,
    "mul": _product,
    "div": _quotient,
    "pow": _power,
    "min": lambda x, y: np.where(x.centre <= y.centre, x.radius, y.radius),
    "max": lambda x, y: np.where(x.centre >= y.centre, x.radius, y.radius),
    "rem": lambda x, y: x.radius + abs(np.trunc(x.centre / y.centre)) * y.radius,
    "if": lambda condition, x, y: np.where(condition.centre != 0, x.radius, y.radius),
    "neg": lambda x: x.radius,
    "abs": lambda x: x.radius,
    "factorial": _factorial,
    "exp": _exponential,
    "ln": _logarithm,
    "log10": lambda x: _logarithm(x) / math.log(10),
    "sin": _wave(np.sin, np.cos),
    "cos": _wave(np.cos, np.sin),
    "tan": _tangent,
    "sinh": _wave(np.sinh, np.cosh),
    "cosh": _wave(np.cosh, np.sinh),
    "tanh": _hyperbolic_tangent,
    "arcsin": lambda x: _over(x.radius, np.sqrt(_from_one(x))),
    "arccos": lambda x: _over(x.radius, np.sqrt(_from_one(x))),
    "arccosh": lambda x: _over(x.radius, np.sqrt(_from_one(x))),
    "arctanh": lambda x: _over(x.radius, _from_one(x)),
    "arctan": lambda x: _over(x.radius, _from_imaginary_unit(x) ** 2),
    "arcsinh": lambda x: _over(x.radius, _from_imaginary_unit(x)),
}
