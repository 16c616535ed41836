"""Bounds on factors that grow without limit but are no polynomials, such as ln(1 + A) or sqrt(A).

On a box with an infinite side the range of such a factor is infinite, and says nothing. Let s be 1
plus the sum of the free counts that the factor reads, and r the ratio of s to its value at the
box's lowest state. Then r >= 1 on the box, and the factor's absolute value is at most `size` times
r to the power `degree`. Both follow from the formula, one operation at a time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.network.expression import Expr, fold
from sbml_dcme.network.intervals import Interval


class Growth(NamedTuple):
    """|f| <= size * r^degree on each box. The size is infinite where no such bound is known."""

    size: Any
    degree: Any


_UNKNOWN = Growth(np.inf, 0.0)


def growth_of(factor: Expr, lowest_sum: Any, range_of: Callable[[Expr], Interval]) -> Growth:
    """A factor's growth, from s at each box's lowest state and the ranges of the factor's parts."""
    ranges: dict[Expr, Interval] = {}

    def step(node: Expr, args: list[Growth]) -> Growth:
        ranges[node] = range_of(node)
        largest = np.maximum(-ranges[node].low, ranges[node].high)
        if node.op == "symbol":
            size, degree = lowest_sum, 1.0
        else:
            size, degree = _combined(node, args, [ranges[arg] for arg in node.args])
        is_bounded = largest < np.inf
        size = np.where(is_bounded, largest, np.fmin(size, np.inf))
        return Growth(size, np.where(is_bounded, 0.0, degree))

    with np.errstate(all="ignore"):
        return fold(factor, step)


def _combined(node: Expr, args: list[Growth], ranges: list[Interval]) -> Growth:
    """The growth of an operation's result, from its arguments' growths and ranges."""
    match node.op, args:
        case (("neg" | "abs"), [inner]):
            return inner
        case (("floor" | "ceil" | "trunc"), [inner]):
            return Growth(inner.size + 1, inner.degree)
        case (("add" | "sub"), [left, right]):
            return Growth(left.size + right.size, np.maximum(left.degree, right.degree))
        case (("min" | "max" | "if"), [*_, left, right]):
            return Growth(*map(np.maximum, left, right))
        case "mul", [left, right]:
            return Growth(left.size * right.size, left.degree + right.degree)
        case "div", [top, _]:
            nearest_zero = np.maximum(np.maximum(ranges[1].low, -ranges[1].high), 0.0)
            return Growth(top.size / np.abs(nearest_zero), top.degree)
        case "pow", [base, _] if node.args[1].op == "number" and node.args[1].value > 0:
            return Growth(base.size ** node.args[1].value, base.degree * node.args[1].value)
        case "arcsinh", [inner]:  # It is at most ln(1 + 2 |x|).
            return _logarithm(Growth(1 + 2 * inner.size, inner.degree), 1.0)
        case (("ln" | "log10"), [inner]):
            size, degree = _logarithm(inner, ranges[0].low)
            return Growth(size if node.op == "ln" else size / np.log(10), degree)
    return _UNKNOWN


def _logarithm(inner: Growth, least: Any) -> Growth:
    """For any L >= ln M that is positive, ln(M r^d) <= L + d ln r <= L r^(d/L)."""
    size = np.maximum(np.maximum(np.log(inner.size), -np.log(least)), 1.0)
    return Growth(size, inner.degree / size)
