"""Solves with M = diag(row sums + exits) - rates, for a chain in which every state can exit.

Entry (i, j) of the inverse of M is the expected time spent in state j, starting from state i.
"""

from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.errors import unknown_name
from sbml_dcme.solvers.choice import METHODS, system


class Absorbing(Protocol):
    """A chain ready for any number of solves. Each b has shape (n,) or (n, k)."""

    method: str

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b: the expected time in each state, starting from the distribution b."""

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b: from each state, the expected integral of b until the exit."""


def absorbing(
    rates: csr_array, exits: np.ndarray, coordinates: np.ndarray, *, method: str = "auto"
) -> Absorbing:
    """Prepare the chain with these rates (row = source, no diagonal) and rates of exit."""
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    return system(rates, exits, coordinates, method)
