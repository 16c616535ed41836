"""The moments at which a condition on the time turns true."""

import math
from typing import NamedTuple

from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import (
    Expr,
    apply,
    depends_on_time,
    fold,
    substitute,
    symbol,
    walk,
)
from sbml_dcme.network.operators import COMPARISONS

_LINEAR = ("add", "sub", "mul", "div", "neg", "number", "time")


class Moment(NamedTuple):
    """A time, or the instant after it: `time > 5` turns true just after 5."""

    time: float
    just_after: bool


def firing_moments(trigger: Expr, true_before: bool) -> list[Moment] | None:
    """When a trigger in the time and numbers turns true, from time 0 on.

    None unless the time occurs only in comparisons that are linear in it. Each comparison is
    replaced by one of the time with its root, so rounding cannot miss a moment.
    """
    roots = {0.0}

    def with_root(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        if node.op in COMPARISONS and (line := _line(*args)):
            slope, root = line
            roots.add(root)
            return apply(node.op, *(symbol("now"), root)[:: 1 if slope > 0 else -1])
        return apply(node.op, *args)

    exact = fold(simplify(trigger), with_root)
    if depends_on_time(exact):
        return None
    moments, was_true = [], true_before
    for root in sorted(root for root in roots if 0 <= root < math.inf):
        for just_after, now in ((False, root), (True, math.nextafter(root, math.inf))):
            is_true = bool(evaluate(exact, {"now": now}))
            if is_true and not was_true:
                moments.append(Moment(root, just_after))
            was_true = is_true
    return moments


def _line(left: Expr, right: Expr) -> tuple[float, float] | None:
    """The slope and root of a difference that is linear in the time."""
    if not all(node.op in _LINEAR for node in walk(left, right)):
        return None
    difference = substitute(left - right, {}, time=symbol("now"))
    slope = derivative(difference, "now")
    if slope.op != "number" or slope.value == 0 or not math.isfinite(slope.value):
        return None
    return slope.value, -float(evaluate(difference, {"now": 0.0})) / slope.value + 0.0
