"""The times at which a law changes branch.

A *choice* is a comparison, `min`, `max`, `abs`, `rem` or a whole part that depends on time, and a
*switch* is a time at which its outcome may change. Switches are found by bisection with enclosures,
so that none is missed, however short the pulse between two of them.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.complex_intervals import WHOLE_PARTS, Disc, enclosing_disc
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import (
    TIME,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    number,
    symbols,
    walk,
)
from sbml_dcme.network.operators import COMPARISONS
from sbml_dcme.network.text import to_text

_CHOICES = (*COMPARISONS, *WHOLE_PARTS, "min", "max", "abs", "rem")
_ROUNDING = 2.0**-51
_PARTS = 4
_MOST_INTERVALS = 2_000_000


def switch_times(
    laws: Sequence[Expr], start: float, end: float, counts: Mapping[str, NDArray[Any]]
) -> Floats:
    """`start`, the switches after it and `end`, for the choices whose species are all in `counts`.

    `counts` holds arrays of one length: the states at which the laws are used.
    """
    borders = np.array([start, end])
    for choice in choices_in(*laws):
        names = sorted(symbols(choice))
        if not names:
            borders = _with_switches(choice, tuple(borders))
        elif set(names) <= set(counts):
            rows = np.unique(np.array([counts[name] for name in names], float).T, axis=0)
            cases = dict(zip(names, rows.T, strict=True))
            borders = _merged(borders, _undecided(choice, borders, cases, max(1, len(rows))))
    return borders


@lru_cache(maxsize=256)
def _with_switches(choice: Expr, borders: tuple[float, ...]) -> Floats:
    """For a choice that reads only the time. A fit asks for the same ones again and again."""
    return _merged(np.array(borders), _undecided(choice, np.array(borders), {}, 1))


def between(law: Expr, start: float, end: float) -> Expr:
    """A law without the branches that a test such as `time < 5` rules out between two times."""

    def choose(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "if" and args[0].op == "lt" and args[0].args[0] is TIME:
            limit = args[0].args[1]
            if limit.op == "number" and not start < limit.value <= end:
                return args[1] if limit.value > end else args[2]
        return apply(node.op, *args) if args else node

    return fold(law, choose)


def branch_at(law: Expr, time: float) -> Expr:
    """A law with each choice that involves no species made as it is at this time."""

    def choose(node: Expr, args: list[Expr]) -> Expr:
        if not args:
            return node
        node = apply(node.op, *args)
        if node.op not in _CHOICES or symbols(node):
            return node
        value, first = (float(evaluate(part, {}, time)) for part in (node, args[0]))
        if node.op in ("min", "max"):
            return args[0] if value == first else args[1]
        if node.op == "abs":
            return args[0] if value == first else -args[0]
        if node.op == "rem":
            return args[0] - float(np.trunc(evaluate(args[0] / args[1], {}, time))) * args[1]
        return number(value)

    return simplify(fold(law, choose)) if depends_on_time(law) else law


@lru_cache(maxsize=256)
def choices_in(*laws: Expr) -> list[Expr]:
    """Inner ones first, so that each one's arguments are smooth between the switches before it."""
    return [node for node in walk(*laws) if node.op in _CHOICES and depends_on_time(node)]


def _undecided(choice: Expr, borders: Floats, cases: dict[str, Floats], count: int) -> Floats:
    """The intervals, as narrow as rounding allows, in which a choice may switch.

    Each column holds the two ends, then the time of the switch, or infinity if none is seen.
    """
    low, high = np.repeat(borders[:-1], count), np.repeat(borders[1:], count)
    case = np.tile(np.arange(count), len(borders) - 1)
    found = []
    while len(low):
        if len(low) > _MOST_INTERVALS:
            raise ModelError(
                f"The term {to_text(choice)[:80]} of a rate law switches too often before time "
                f"{borders[-1]:g} to be followed. Choose an earlier end, or average the rate."
            )
        counts = {name: values[case] for name, values in cases.items()}
        cuts = np.linspace(low, high, _PARTS + 1)
        may_switch, blurred, seen = _examine(choice, counts, cuts)
        narrow = high - low <= _ROUNDING * np.maximum(high, 1e-20 * borders[-1])
        done = may_switch & (narrow | blurred)
        found.append(np.array([low[done], high[done], seen[done]]))
        split = may_switch & ~done
        low, high = cuts[:-1, split].ravel(), cuts[1:, split].ravel()
        case = np.tile(case[split], _PARTS)
    return np.hstack(found)


def _examine(choice: Expr, counts: dict[str, Floats], cuts: Floats) -> tuple[Any, Any, Floats]:
    """For each column of `cuts`: whether a choice may switch between its first and last time.

    Also whether the choice moves only by rounding there, and the first cut with a new outcome.
    """
    low, high = cuts[0], cuts[-1]
    time = Disc((low + high) / 2, (high - low) / 2 + _ROUNDING * high)
    whole = choice.op in (*WHOLE_PARTS, "rem")
    sides = (choice.args[0] / choice.args[1],) if choice.op == "rem" else choice.args
    sides = (*sides, ZERO)[:2]
    left, right = (enclosing_disc(side, counts, time) for side in sides)
    with np.errstate(all="ignore"):
        values = [evaluate(side, counts, cuts) for side in sides]
        outcomes = np.floor(values[0]) if whole else np.sign(values[0] - values[1])
        changed = abs(outcomes - outcomes[0]) > 0
        gap = abs(left.centre - (np.rint(left.centre) if whole else right.centre))
        noise = np.nan_to_num(_ROUNDING * (abs(left.centre) + abs(right.centre)), posinf=0.0)
        radius = left.radius + right.radius + np.zeros(len(low))
        # Rounding in the arguments can move a switch out of the disc, but not out of the cuts.
        may_switch = ((radius > 0) & ~(gap > radius + noise)) | changed.any(axis=0)
    may_switch &= ~np.isnan(outcomes).all(axis=0)  # a branch that is not taken may be undefined
    seen = np.where(changed, cuts, np.inf).min(axis=0)
    return may_switch, (radius <= noise) & np.isinf(seen), seen


def _merged(borders: Floats, intervals: Floats) -> Floats:
    """The borders with one more in each run of touching intervals that holds none."""
    if not intervals.size:
        return borders
    lows, highs, seen = intervals[:, np.argsort(intervals[0])]
    highs = np.maximum.accumulate(highs)
    firsts = np.flatnonzero(np.append(True, lows[1:] > highs[:-1] * (1 + 4 * _ROUNDING)))
    lows, highs = lows[firsts], highs[np.append(firsts[1:] - 1, -1)]
    seen = np.minimum.reduceat(seen, firsts)
    new = np.searchsorted(borders, lows) == np.searchsorted(borders, highs, side="right")
    return np.union1d(borders, np.where(np.isinf(seen), (lows + highs) / 2, seen)[new])
