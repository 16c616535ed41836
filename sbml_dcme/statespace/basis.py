"""A choice of coordinates that tells the states apart with none to spare."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Integers

_PRIME = 2**31 - 1


def independent_columns(matrix: NDArray[Any]) -> list[int]:
    """The columns of an integer matrix that do not depend on earlier ones.

    The elimination runs modulo a large prime, so it neither rounds nor overflows.
    """
    rows = matrix.astype(np.int64) % _PRIME
    chosen = []
    for column in range(rows.shape[1]):
        users = np.flatnonzero(rows[:, column])
        if len(users):
            chosen.append(column)
            pivot = rows[users[0]] * pow(int(rows[users[0], column]), -1, _PRIME) % _PRIME
            rows[users] = (rows[users] - np.outer(rows[users, column], pivot)) % _PRIME
    return chosen


def coordinate_weights(moves: Integers, meg_weights: Integers, limits: Integers) -> Integers:
    """Rows of weights on the species whose values determine any sum of `moves`.

    MEG levels are preferred, because few reactions change them, which gives solvers thin cuts; then
    the species with the lowest limits. The rows come in the order of their first species.
    """
    species = np.eye(len(limits), dtype=np.int64)[np.argsort(limits, kind="stable")]
    candidates = np.vstack([meg_weights, species])
    weights = candidates[independent_columns(moves @ candidates.T)]
    return weights[sorted(range(len(weights)), key=lambda row: weights[row].nonzero()[0][0])]
