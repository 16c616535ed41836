"""The operators on intervals: each result holds every value but NaN that its arguments can give.

Ends are arrays that broadcast, and may be infinite. Call these with NumPy's warnings off.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.network.operators import OPERATORS


class Interval(NamedTuple):
    """The closed range from `low` to `high`."""

    low: Any
    high: Any


_DOMAINS = {
    "ln": (0.0, np.inf), "log10": (0.0, np.inf), "arccosh": (1.0, np.inf),
    "arcsin": (-1.0, 1.0), "arccos": (-1.0, 1.0), "arctanh": (-1.0, 1.0),
}  # fmt: skip
_RISING = (
    "floor", "ceil", "trunc", "exp", "ln", "log10",
    "arcsin", "arctan", "sinh", "tanh", "arcsinh", "arccosh", "arctanh",
)  # fmt: skip


def apply_to_intervals(op: str, args: list[Interval]) -> Interval:
    """The range of an operator's result."""
    low, high = _RULES[op](*args)
    return Interval(np.fmax(low, -np.inf), np.fmin(high, np.inf))  # a NaN end says nothing


def may_be_undefined(op: str, args: list[Interval]) -> Any:
    """Where finite arguments may give NaN or a pole."""
    if op in ("div", "rem"):
        return _holds_zero(args[1])
    if op == "pow":
        base, exponent = args
        return ((base.low < 0) & ~_is_whole(exponent)) | (_holds_zero(base) & (exponent.low < 0))
    if op in _DOMAINS:
        low, high = _DOMAINS[op]
        return (args[0].low <= low) | ((args[0].high >= high) & (high < np.inf))
    return args[0].low < 0 if op == "factorial" else False


def _holds_zero(x: Interval) -> Any:
    return (x.low <= 0) & (x.high >= 0)


def _is_whole(x: Interval) -> Any:
    return (x.low == x.high) & (x.low == np.floor(x.low))


def _span(values: list[Any]) -> Interval:
    return Interval(reduce(np.fmin, values), reduce(np.fmax, values))


def _choose(where: Any, then: Interval, otherwise: Interval) -> Interval:
    return Interval(*(np.where(where, *ends) for ends in zip(then, otherwise, strict=True)))


_ANYTHING = Interval(-np.inf, np.inf)


def _multiply(x: Interval, y: Interval) -> Interval:
    corners = [left * right for left in x for right in y]
    return _span([np.where(corner == corner, corner, 0.0) for corner in corners])


def _divide(x: Interval, y: Interval) -> Interval:
    ends = (y.low + 0.0, np.where((y.high == 0) & (y.low < 0), -0.0, y.high + 0.0))
    result = _span([top / bottom for top in x for bottom in ends])
    return _choose((y.low < 0) & (y.high > 0), _ANYTHING, result)


def _absolute(x: Interval) -> Interval:
    return Interval(np.maximum(np.maximum(x.low, -x.high), 0.0) + 0.0, np.maximum(-x.low, x.high))


def _power(base: Interval, exponent: Interval) -> Interval:
    size = _span([np.power(end, power) for end in _absolute(base) for power in exponent])
    if not np.any(base.low < 0):
        return size
    odd = _is_whole(exponent) & (np.fmod(exponent.low, 2) != 0)
    signed = _span([np.power(end, exponent.low) for end in base])
    signed = _choose(_holds_zero(base) & (exponent.low < 0), _ANYTHING, signed)
    of_negative = _choose(
        exponent.low == exponent.high, _choose(odd, signed, size), Interval(-size.high, size.high)
    )
    return _choose(base.low < 0, of_negative, size)


def _monotone(op: str, x: Interval) -> Interval:
    ends = [np.clip(end, *_DOMAINS[op]) for end in x] if op in _DOMAINS else x
    low, high = map(OPERATORS[op].function, ends)
    return Interval(low, high) if op in _RISING else Interval(high, low)


def _at_points(op: str, otherwise: Interval, *args: Interval) -> Interval:
    """The exact value where each argument is a single number."""
    value = OPERATORS[op].function(*(arg.low for arg in args))
    single = reduce(np.logical_and, [arg.low == arg.high for arg in args])
    return _choose(single, Interval(value, value), otherwise)


def _wave(op: str, crest: float, x: Interval) -> Interval:
    """The range of sin or cos: that of the ends, and any crest or trough that may lie between."""
    ends = _span([OPERATORS[op].function(end) for end in x])
    slack = 1e-15 * (np.abs(x.low) + np.abs(x.high) + 8)
    trough, top = (
        ~(np.ceil((x.low - slack - at) / (2 * np.pi)) > (x.high + slack - at) / (2 * np.pi))
        for at in (crest + np.pi, crest)
    )
    whole = Interval(np.where(trough, -1.0, ends.low), np.where(top, 1.0, ends.high))
    return _at_points(op, whole, x)


def _remainder(x: Interval, y: Interval) -> Interval:
    reach = _absolute(y).high
    either = Interval(np.clip(x.low, -reach, 0.0), np.clip(x.high, 0.0, reach))
    return _at_points("rem", either, x, y)


def _factorial(x: Interval) -> Interval:
    low, high = (OPERATORS["factorial"].function(np.maximum(end, 1.0)) for end in x)
    return _at_points("factorial", Interval(np.where(x.low < 1, 0.885, low), high), x)


def _boolean(surely: Any, possibly: Any) -> Interval:
    return Interval(np.asarray(surely, np.float64), np.asarray(possibly, np.float64))


def _truth(x: Interval) -> Interval:
    return _boolean(~_holds_zero(x), (x.low != 0) | (x.high != 0))


def _negation(x: Interval) -> Interval:
    low, high = _truth(x)
    return Interval(1 - high, 1 - low)


def _equal(x: Interval, y: Interval) -> Interval:
    return _boolean((x.low == y.high) & (x.high == y.low), (x.low <= y.high) & (y.low <= x.high))


def _endwise(function: Callable[..., Any], x: Interval, y: Interval) -> Interval:
    return Interval(function(x.low, y.low), function(x.high, y.high))


def _either(condition: Interval, then: Interval, otherwise: Interval) -> Interval:
    surely, possibly = _truth(condition)
    both = _span([*then, *otherwise])
    return _choose(surely, then, _choose(possibly, both, otherwise))


_RULES: dict[str, Callable[..., Interval]] = {
    **{op: partial(_monotone, op) for op in (*_RISING, "arccos", "neg")},
    "add": partial(_endwise, np.add),
    "sub": lambda x, y: _endwise(OPERATORS["sub"].function, x, Interval(y.high, y.low)),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "min": partial(_endwise, np.minimum),
    "max": partial(_endwise, np.maximum),
    "rem": _remainder,
    "lt": lambda x, y: _boolean(x.high < y.low, x.low < y.high),
    "le": lambda x, y: _boolean(x.high <= y.low, x.low <= y.high),
    "gt": lambda x, y: _RULES["lt"](y, x),
    "ge": lambda x, y: _RULES["le"](y, x),
    "eq": _equal,
    "ne": lambda x, y: _negation(_equal(x, y)),
    "and": lambda x, y: _endwise(np.minimum, _truth(x), _truth(y)),
    "or": lambda x, y: _endwise(np.maximum, _truth(x), _truth(y)),
    "xor": lambda x, y: _RULES["ne"](_truth(x), _truth(y)),
    "not": _negation,
    "if": _either,
    "abs": _absolute,
    "factorial": _factorial,
    "cosh": lambda x: Interval(*map(np.cosh, _absolute(x))),
    "sin": partial(_wave, "sin", np.pi / 2),
    "cos": partial(_wave, "cos", 0.0),
    "tan": partial(_at_points, "tan", _ANYTHING),
}
