"""Solves with M = diag(row sums + exits) - rates, for a chain in which every state can exit.

Entry (i, j) of the inverse of M is the expected time spent in state j, starting from state i.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.errors import ConvergenceError
from sbml_dcme.solvers.choice import choose, last_resort
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.multilevel.system import MultilevelSystem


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
    if method == "multilevel":
        return MultilevelSystem(rates, exits, coordinates)
    plan = None
    if method == "auto" and (plan := choose(rates, coordinates)) is None:
        return _MultilevelFirst(rates, exits, coordinates)
    return DirectSystem(rates, exits, coordinates, plan=plan)


class _MultilevelFirst:
    """An absorbing chain that turns to the direct solver if a multilevel solve fails."""

    def __init__(self, rates: csr_array, exits: np.ndarray, coordinates: np.ndarray) -> None:
        self._rates, self._exits, self._coordinates = rates, exits, coordinates
        self._system: DirectSystem | MultilevelSystem = MultilevelSystem(rates, exits, coordinates)
        self.method = self._system.method

    def occupation(self, b: np.ndarray) -> np.ndarray:
        return self._attempt(lambda: self._system.occupation(b))

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        return self._attempt(lambda: self._system.accumulated(b))

    def _attempt(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        try:
            return solve()
        except ConvergenceError as failure:
            plan = last_resort(self._rates, self._coordinates, failure)
        self._system = DirectSystem(self._rates, self._exits, self._coordinates, plan=plan)
        self.method = self._system.method
        return solve()
