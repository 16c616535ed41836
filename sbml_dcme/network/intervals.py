"""The range of an expression over a box, by interval arithmetic.

A *box* gives each symbol a lowest and a highest value. These may be infinite, and may be arrays,
which broadcast: many boxes are then done at once. The result holds every value but NaN that the
expression takes in the box, up to the rounding of its arithmetic.

Plain interval arithmetic forgets that a symbol occurs twice, so `X/(K + X)` would have no upper
end. Each such quotient is also multiplied out and divided through, here to `1/(K/X + 1)`. This
makes the range exact for Michaelis-Menten and Hill laws.
"""

from collections.abc import Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbml_dcme.network.expression import TIME, Expr, walk
from sbml_dcme.network.interval_operators import Interval, apply_to_intervals, may_be_undefined
from sbml_dcme.network.operators import LOGICAL
from sbml_dcme.network.rational import Monomial, Quotient, plus, product, quotient

Box = Mapping[str, tuple[ArrayLike, ArrayLike]]

_MOST_PAIRS = 64
_ROUNDING = 1e-14


def enclose(root: Expr, box: Box, time: tuple[float, float] = (0.0, np.inf)) -> Interval:
    """The `low` and `high` end of the expression's values. Neither is ever NaN."""
    steps, has_conditions = _plan(root)
    ranges: dict[Expr, Interval] = {}
    undefined: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node, fraction in steps:
            args = [ranges[arg] for arg in node.args]
            if has_conditions:
                may_be_nan = [undefined[arg] for arg in node.args]
                own = may_be_undefined(node.op, args) | ~np.isfinite(node.value)
                undefined[node] = reduce(np.logical_or, may_be_nan, own)
                args = _widened_for_nan(node.op, args, may_be_nan)
            ranges[node] = apply_to_intervals(node.op, args) if args else _leaf(node, box, time)
            if fraction:
                ranges[node] = _tightened(ranges[node], fraction, ranges)
    return ranges[root]


def _leaf(node: Expr, box: Box, time: tuple[float, float]) -> Interval:
    if node.op == "number":
        return Interval(np.fmax(node.value, -np.inf), np.fmin(node.value, np.inf))
    low, high = time if node is TIME else box[node.name]
    return Interval(np.asarray(low, np.float64), np.asarray(high, np.float64))


def _widened_for_nan(op: str, args: list[Interval], may_be_nan: list[Any]) -> list[Interval]:
    """Widen what may be NaN to the whole line, where the operator can turn NaN into a number."""
    tested = len(args) if op in LOGICAL else 1 if op == "if" else 0
    return [
        Interval(np.where(is_nan, -np.inf, arg.low), np.where(is_nan, np.inf, arg.high))
        for arg, is_nan in zip(args[:tested], may_be_nan, strict=False)
    ] + args[tested:]


@lru_cache(maxsize=4096)
def _plan(root: Expr) -> tuple[list[tuple[Expr, Quotient | None]], bool]:
    """The nodes in order, each with its quotient where that can narrow the range."""
    nodes = list(walk(root))
    conditions = any(node.op in LOGICAL or node.op == "if" for node in nodes)
    names: dict[Expr, frozenset[Expr]] = {}
    divides: dict[Expr, bool] = {}
    repeats = set()
    for node in nodes:
        own = frozenset([node] if node.op in ("symbol", "time") else [])
        names[node] = own.union(*(names[arg] for arg in node.args))
        divides[node] = any(divides[arg] for arg in node.args) or (
            (node.op == "div" and bool(names[node.args[1]]))
            or (node.op == "pow" and node.args[1].value < 0)
        )
        if node.op in ("mul", "div") and divides[node]:
            repeats |= {node} if names[node.args[0]] & names[node.args[1]] else set()
    fractions: dict[Expr, Quotient] = {}
    for node in walk(*repeats):
        fractions[node] = quotient(node, [fractions[arg] for arg in node.args])
    useful = {node: fractions[node] for node in repeats if _is_useful(node, fractions[node])}
    return [(node, useful.get(node)) for node in nodes], conditions


def _is_useful(node: Expr, fraction: Quotient) -> bool:
    top, bottom = fraction
    is_atom = frozenset([(node, 1.0)]) in top
    return not is_atom and min(bottom.values()) > 0 and len(top) * len(bottom) <= _MOST_PAIRS


def _tightened(plain: Interval, fraction: Quotient, ranges: dict[Expr, Interval]) -> Interval:
    """Narrow a range by top/bottom = t + (top - t bottom)/bottom, for a few constants t."""
    top, bottom = fraction
    ratios = [top[monomial] / bottom[monomial] for monomial in top if monomial in bottom]
    atoms = {atom for monomial in (*top, *bottom) for atom, _ in monomial}
    applies = reduce(np.logical_and, [ranges[atom].low >= 0 for atom in atoms], np.True_)
    shares: dict[Monomial, Interval] = {}
    low, high = plain
    for shift in {0.0, min(ratios), max(ratios)} if len(top) > 1 and ratios else {0.0}:
        least = most = np.float64(shift)
        for monomial, coefficient in plus(top, bottom, -shift).items():
            if monomial not in shares:
                shares[monomial] = _share(monomial, fraction, ranges)
            ends = [coefficient * end for end in shares[monomial]]
            small, large = ends if coefficient > 0 else ends[::-1]
            least = least + small - _ROUNDING * (abs(small) + abs(shift))
            most = most + large + _ROUNDING * (abs(large) + abs(shift))
        low = np.where(applies, np.minimum(np.fmax(low, least), high), low)
        high = np.where(applies, np.maximum(np.fmin(high, most), low), high)
    return Interval(low, high)


def _share(monomial: Monomial, fraction: Quotient, ranges: dict[Expr, Interval]) -> Interval:
    """The range of a monomial divided by the quotient's bottom, where no atom is negative."""
    least = most = np.float64(0.0)
    for other, coefficient in fraction.bottom.items():
        small = large = np.float64(coefficient)
        for atom, power in product(other, monomial, -1.0):
            low, high = ranges[atom] if power > 0 else ranges[atom][::-1]
            small, large = small * np.abs(low) ** power, large * np.abs(high) ** power
        least, most = least + np.fmax(small, 0.0), most + np.fmin(large, np.inf)
    return Interval(1 / most, 1 / least)
