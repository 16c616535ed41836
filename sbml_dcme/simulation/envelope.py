"""An upper bound on a law over a window of time, as an expression in the window's two ends.

This is interval arithmetic written out, so that compiled code can evaluate it at any state. The
bound holds up to rounding, and tends to the law as the window narrows, except across a jump or a
pole. An end that is NaN says nothing, and calls for a narrower window.
"""

import math
from collections.abc import Callable, Iterable
from functools import partial, reduce

from sbml_dcme.network.expression import ONE, TIME, ZERO, Expr, apply, fold, symbol

WINDOW = symbol("start of the window"), symbol("end of the window")

Range = tuple[Expr, Expr]

_RISING = (
    "floor", "ceil", "trunc", "exp", "ln", "log10",
    "arcsin", "arctan", "sinh", "tanh", "arcsinh", "arccosh", "arctanh",
)  # fmt: skip
_LEAST_FACTORIAL_AT = 0.46163214496836236


def envelope(law: Expr) -> Expr:
    """At least the law's value at every time from `WINDOW[0]` to `WINDOW[1]`."""

    def enclose(node: Expr, args: list[Range]) -> Range:
        if node is TIME:
            return WINDOW
        if all(low is high for low, high in args):
            return node, node
        return _RULES[node.op](*args)

    return fold(law, enclose)[1]


def _span(values: Iterable[Expr]) -> Range:
    distinct = list(dict.fromkeys(values))
    return reduce(partial(apply, "min"), distinct), reduce(partial(apply, "max"), distinct)


def _endwise(op: str, *args: Range) -> Range:
    return apply(op, *(low for low, _ in args)), apply(op, *(high for _, high in args))


def _falling(op: str, x: Range) -> Range:
    return _endwise(op, x[::-1])


def _unless(doubt: Expr, x: Range) -> Range:
    return apply("if", doubt, math.nan, x[0]), apply("if", doubt, math.nan, x[1])


def _nearest(value: float, x: Range) -> Expr:
    return apply("min", apply("max", x[0], value), x[1])


def _crosses_zero(x: Range) -> Expr:
    return apply("lt", x[0], 0) * apply("ge", x[1], 0)


def _multiply(x: Range, y: Range) -> Range:
    for factor, other in ((x, y), (y, x)):
        if factor[0].op == "number" and factor[0] is factor[1]:
            return _endwise("mul", factor, other if factor[0].value >= 0 else other[::-1])
    return _span(left * right for left in x for right in y)


def _divide(x: Range, y: Range) -> Range:
    if y[0] is y[1]:
        return _span(top / y[0] for top in x)
    # Adding 0 turns -0.0 into 0.0.
    return _unless(_crosses_zero(y), _span(top / (bottom + 0) for top in x for bottom in y))


def _power(base: Range, exponent: Range) -> Range:
    fixed = exponent[0] is exponent[1]
    corners = _span(end**power for end in (*base, _nearest(0, base)) for power in exponent)
    doubt = _crosses_zero(base) * apply("lt", exponent[0], 0)
    return _unless(
        doubt if fixed else doubt + apply("lt", base[0], 0) * apply("ne", *exponent), corners
    )


def _absolute(x: Range) -> Range:
    return apply("abs", _nearest(0, x)), apply("max", -x[0], x[1])


def _remainder(x: Range, y: Range) -> Range:
    low, high = _RULES["sub"](x, _multiply(_endwise("trunc", _divide(x, y)), y))
    reach = _absolute(y)[1]
    least, most = apply("lt", x[0], 0) * -reach, apply("gt", x[1], 0) * reach
    return apply("max", low, least), apply("min", high, most)


def _wave(op: str, x: Range) -> Range:
    """A sine or cosine has a slope of at most 1."""
    middle, reach = apply(op, (x[0] + x[1]) / 2), (x[1] - x[0]) / 2
    return apply("max", middle - reach, -1), apply("min", middle + reach, 1)


def _tangent(x: Range) -> Range:
    ends = _endwise("tan", x)
    return _unless(ONE - apply("lt", x[1] - x[0], 3) * apply("le", *ends), ends)


def _factorial(x: Range) -> Range:
    return _span(apply("factorial", end) for end in (*x, _nearest(_LEAST_FACTORIAL_AT, x)))


# A condition's range is whether it surely holds, and whether it possibly does.


def _less(op: str, opposite: str, x: Range, y: Range) -> Range:
    defined = apply("le", *x) * apply("le", *y)
    return defined * apply(op, x[1], y[0]), ONE - defined * apply(opposite, x[0], y[1])


def _equal(x: Range, y: Range) -> Range:
    return _endwise("mul", _RULES["le"](x, y), _RULES["le"](y, x))


def _negation(x: Range) -> Range:
    return _equal(x, (ZERO, ZERO))


def _truth(x: Range) -> Range:
    return _falling("not", _negation(x))


def _either(condition: Range, then: Range, otherwise: Range) -> Range:
    surely, possibly = _truth(condition)
    both = apply("min", then[0], otherwise[0]), apply("max", then[1], otherwise[1])
    unsure = _endwise("if", (possibly, possibly), both, otherwise)
    return _endwise("if", (surely, surely), then, unsure)


_RULES: dict[str, Callable[..., Range]] = {
    **{op: partial(_endwise, op) for op in (*_RISING, "add", "min", "max")},
    **{op: partial(_falling, op) for op in ("neg", "arccos")},
    **{op: partial(_wave, op) for op in ("sin", "cos")},
    "sub": lambda x, y: _endwise("sub", x, y[::-1]),
    "mul": _multiply,
    "div": _divide,
    "pow": _power,
    "rem": _remainder,
    "abs": _absolute,
    "cosh": lambda x: _endwise("cosh", _absolute(x)),
    "tan": _tangent,
    "factorial": _factorial,
    "lt": partial(_less, "lt", "ge"),
    "le": partial(_less, "le", "gt"),
    "gt": lambda x, y: _RULES["lt"](y, x),
    "ge": lambda x, y: _RULES["le"](y, x),
    "eq": _equal,
    "ne": lambda x, y: _falling("not", _equal(x, y)),
    "and": lambda x, y: _endwise("mul", _truth(x), _truth(y)),
    "or": lambda x, y: _endwise("or", _truth(x), _truth(y)),
    "xor": lambda x, y: _RULES["ne"](_truth(x), _truth(y)),
    "not": _negation,
    "if": _either,
}
