"""The moments at which a condition on the time may change.

The condition must be piecewise linear in the time, as `time >= 5` and `rem(time, 24) < 12` are.
Numbers are taken as the decimals that they print as, and the arithmetic is exact, so rounding
cannot miss a moment and three periods of 0.1 end at 0.3.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.network.expression import TIME, Expr, apply, fold, number
from sbml_dcme.network.operators import COMPARISONS, LOGICAL, OPERATORS

_STEPS = ("floor", "ceil", "trunc")
_PIECEWISE_LINEAR = ("add", "sub", "neg", "abs", "min", "max", "if")


class Moment(NamedTuple):
    """A time, or the instant after it: `time > 5` turns true just after 5."""

    time: Fraction
    just_after: bool


class _Line(NamedTuple):
    """A value, and its slope just after the moment. Compared as tuples, lines compare as values."""

    value: Any
    slope: Any = 0


def exact(value: float) -> Any:
    """A finite number as the fraction that it prints as."""
    return Fraction(repr(float(value))) if math.isfinite(value) else float(value)


def in_decimals(formula: Expr) -> Expr:
    """A formula whose constant parts are worked out before they are rounded: 0.2 + 0.1 is 0.3."""
    lines = _Linearization(Moment(Fraction(0), False))

    def written(part: Expr | _Line) -> Expr:
        return number(_rounded(part.value)) if isinstance(part, _Line) else part

    def worked_out(node: Expr, args: list[Any]) -> Expr | _Line:
        if node.op == "number" or (args and all(isinstance(arg, _Line) for arg in args)):
            value = lines.line(node, args).value
            is_long = isinstance(value, Fraction) and max(map(abs, value.as_integer_ratio())) >> 256
            return _Line(exact(_rounded(value)) if is_long else value)
        return apply(node.op, *map(written, args)) if args else node

    return written(fold(formula, worked_out))


def _rounded(value: Any) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def is_piecewise_linear(trigger: Expr) -> bool:
    """Whether `truth_at` can follow a trigger. All its symbols count as constants."""

    def degree(node: Expr, degrees: list[int]) -> int:
        """0 for what changes only in steps, 1 for what is piecewise linear, else 2."""
        highest = max(degrees, default=int(node is TIME))
        if highest != 1 or node is TIME or node.op in _PIECEWISE_LINEAR:
            return highest
        if node.op in (*LOGICAL, *_STEPS):
            return 0
        is_linear = sum(degrees) == 1 if node.op == "mul" else degrees[-1] == 0
        return 1 if node.op in ("mul", "div", "rem") and is_linear else 2

    return fold(trigger, degree) < 2


def truth_at(trigger: Expr, moment: Moment) -> tuple[bool, Moment | None]:
    """Whether a trigger in the time and numbers holds, and the next moment at which it may not."""
    lines = _Linearization(moment)
    holds = bool(lines.truth(fold(trigger, lines.line)))
    if not moment.just_after:
        return holds, Moment(moment.time, True)
    return holds, Moment(moment.time + min(lines.waits), False) if lines.waits else None


class _Linearization:
    """The lines that a trigger's parts follow from a moment on, and the `waits` until they end."""

    def __init__(self, moment: Moment) -> None:
        self._now = _Line(moment.time, int(moment.just_after))
        self.waits: list[Fraction] = []

    def line(self, node: Expr, args: list[_Line]) -> _Line:
        if not args:
            return self._now if node is TIME else _Line(exact(node.value))
        left, right = args[0], args[-1]
        if node.op == "if":
            return args[1] if self.truth(left) else right
        if all(isinstance(arg.value, Fraction) for arg in args):
            if (line := self._linear(node.op, left, right)) is not None:
                return line
        elif node.op in ("min", "max") and math.isinf(left.value + right.value):
            return min(args) if node.op == "min" else max(args)
        values = [self.truth(arg) if node.op in LOGICAL[6:] else arg.value for arg in args]
        with np.errstate(all="ignore"):
            return _Line(exact(OPERATORS[node.op].function(*map(np.float64, values))))

    def truth(self, line: _Line) -> int:
        return abs(self._sign(line))

    def _linear(self, op: str, left: _Line, right: _Line) -> _Line | None:
        gap = _Line(left.value - right.value, left.slope - right.slope)
        if op in COMPARISONS:
            return _Line(exact(OPERATORS[op].function(self._sign(gap), 0)))
        if op in _STEPS:
            return self._step(op, left)
        match op:
            case "add":
                return _Line(left.value + right.value, left.slope + right.slope)
            case "sub":
                return gap
            case "neg" | "abs":
                return _scaled(left, -1 if op == "neg" else self._sign(left))
            case "min" | "max":
                return left if (self._sign(gap) < 0) == (op == "min") else right
            case "mul":
                return _scaled(left, right.value) if left.slope else _scaled(right, left.value)
            case "div" if right.value:
                return _scaled(left, 1 / right.value)
            case "rem" if right.value:
                periods = self._step("trunc", _scaled(left, 1 / right.value)).value
                return _Line(left.value - periods * right.value, left.slope)
        return None

    def _sign(self, line: _Line) -> int:
        if line.value * line.slope < 0:
            self.waits.append(-line.value / line.slope)
        return 0 if line == (0, 0) else -1 if line < (0, 0) else 1

    def _step(self, op: str, line: _Line) -> _Line:
        if op == "ceil" or (op == "trunc" and self._sign(line) < 0):
            return _scaled(self._step("floor", _scaled(line, -1)), -1)
        whole = math.ceil(line.value) - 1 if line.slope < 0 else math.floor(line.value)
        if line.slope:
            self.waits.append((whole + (line.slope > 0) - line.value) / line.slope)
        return _Line(Fraction(whole))


def _scaled(line: _Line, factor: Any) -> _Line:
    return _Line(line.value * factor, line.slope * factor)
