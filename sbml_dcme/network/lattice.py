"""The lattice of a matrix's rows: all their sums with whole coefficients.

From a given state, reactions can lead only to that state plus a point of the lattice of their
changes. The *Hermite normal form* is the one basis of a lattice that is in echelon form, with each
row's first entry positive and the entries above it reduced modulo it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_LARGEST_FACTOR = 2**31
"""The product of two entries below this fits in 64 bits. Larger ones become Python's integers."""


def hermite_form(rows: NDArray[Any]) -> NDArray[Any]:
    """The Hermite normal form of a matrix of whole numbers, without its rows of zeros."""
    rows, rank = rows[rows.any(axis=1)].astype(np.int64), 0
    for column in range(rows.shape[1]):
        # Euclid's algorithm, on the rows that have no pivot yet.
        while len(users := rank + np.flatnonzero(rows[rank:, column])):
            changed = np.flatnonzero(rows[:, column])
            if rows.dtype != object and np.abs(rows[changed]).max() >= _LARGEST_FACTOR:
                rows = rows.astype(object)
            least = users[np.abs(rows[users, column]).argmin()]
            pivot = rows[least] * (1 if rows[least, column] > 0 else -1)
            rows[changed] -= np.outer(rows[changed, column] // pivot[column], pivot)
            rows[least] = rows[rank]
            rows[rank] = pivot
            if len(users) == 1:
                rank += 1
                break
    return rows[:rank]


def remainders(points: NDArray[Any], form: NDArray[Any]) -> NDArray[Any]:
    """Rows modulo a lattice in Hermite normal form: equal where they differ by a point of it."""
    left = points.astype(np.result_type(points, form, np.int64))
    for row in form:
        used = np.flatnonzero(row)
        left[:, used] -= np.outer(left[:, used[0]] // row[used[0]], row[used])
    return left
