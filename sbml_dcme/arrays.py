"""Names for the kinds of array, and the grouping of equal rows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]


def distinct_rows(table: NDArray[Any]) -> tuple[Integers, Integers]:
    """The first of each kind of row, in sorted order, and the kind of each row."""
    kinds, count = np.zeros(len(table), np.int64), min(1, len(table))
    for column in table.T:
        ranks, different = _ranks(column)
        kinds, count = _ranks(kinds * different + ranks) if count > 1 else (ranks, different)
    first = np.full(count, len(table))
    np.minimum.at(first, kinds, np.arange(len(table)))
    return first, kinds


def _ranks(values: NDArray[Any]) -> tuple[Integers, int]:
    """The place of each value among the different ones, and how many those are."""
    if len(values) and values.min() >= 0 and values.max() < 8 * len(values):
        whole = values.astype(np.int64)
        if (whole == values).all():  # small counts need no sorting
            below = np.cumsum(np.bincount(whole) > 0)
            return below[whole] - 1, int(below[-1])
    different, ranks = np.unique(values, return_inverse=True)
    return ranks, len(different)
