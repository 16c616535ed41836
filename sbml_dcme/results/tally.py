"""Sums of probabilities by the values of a few columns."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers, distinct_rows

_LARGEST_GRID = 1 << 24


def tally(columns: Sequence[NDArray[Any]], weights: Floats) -> tuple[list[NDArray[Any]], Floats]:
    """The distinct rows of `columns`, sorted, and the total weight of each."""
    if all(column.dtype.kind == "i" for column in columns):
        lows = [int(column.min()) for column in columns]
        spans = [int(column.max()) - low + 1 for column, low in zip(columns, lows, strict=True)]
        if math.prod(spans) <= _LARGEST_GRID:
            return _tally_on_grid(columns, weights, lows, spans)
    columns = [x.astype(np.int64) if x.dtype.kind == "i" else _snapped(x) for x in columns]
    order = np.lexsort(columns[::-1])
    differs = np.zeros(len(order), bool)
    differs[0] = True
    for column in columns:
        ordered = column[order]
        differs[1:] |= ordered[1:] != ordered[:-1]
    firsts = np.flatnonzero(differs)
    return [column[order[firsts]] for column in columns], np.add.reduceat(weights[order], firsts)


def distinct_points(columns: Sequence[NDArray[Any]]) -> tuple[Integers, Integers]:
    """The distinct rows of whole numbers, sorted, and the place of each row among them."""
    table = np.array(columns, np.int64).T
    firsts, places = distinct_rows(table)
    return table[firsts], places


def _snapped(values: Floats) -> Floats:
    """The values, with those that differ only by rounding made equal."""
    distinct, places = np.unique(values, return_inverse=True)
    with np.errstate(invalid="ignore"):
        close = np.diff(distinct) < 1e-14 * np.minimum(abs(distinct[1:]), abs(distinct[:-1]))
    firsts = np.append(True, ~close)
    return distinct[firsts][np.cumsum(firsts)[places] - 1]


def _tally_on_grid(
    columns: Sequence[NDArray[Any]], weights: Floats, lows: list[int], spans: list[int]
) -> tuple[list[NDArray[Any]], Floats]:
    cells = np.zeros(len(weights), np.int64)
    for column, low, span in zip(columns, lows, spans, strict=True):
        cells *= span
        cells += column
        cells -= low
    present = np.flatnonzero(np.bincount(cells))
    values = [axis + low for axis, low in zip(np.unravel_index(present, spans), lows, strict=True)]
    return values, np.bincount(cells, weights)[present].astype(np.float64, copy=False)
