"""The multilevel solver's steady state: one iteration for each closed class."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.solvers.classes import likeliest
from sbml_dcme.solvers.multilevel.aggregation import lattice_keys
from sbml_dcme.solvers.multilevel.graph import graph_of
from sbml_dcme.solvers.multilevel.iteration import FLOOR, TOTAL, Iteration
from sbml_dcme.solvers.multilevel.reversal import Times
from sbml_dcme.solvers.multilevel.system import MultilevelSystem
from sbml_dcme.solvers.multilevel.threads import Threads

_LOOSEST = 1e-9  # the relative error allowed in any probability, however large `tol` is
_SHARE_OF_TOL = 0.05
_BLUR = 1e-3


class MultilevelLandscape:
    """The `Backend` of `stationary` that iterates.

    `iteration_error` estimates the largest relative error of any probability.
    """

    method = "multilevel"
    plan = None

    def __init__(
        self,
        rates: csr_array,
        coordinates: np.ndarray,
        classes: np.ndarray,
        start: int,
        *,
        guess: np.ndarray | None = None,
        tol: float = 1e-9,
    ) -> None:
        self._rates, self._coordinates, self._classes = rates, coordinates, classes
        self.tol, self.iteration_error = tol, 0.0
        self._is_irreducible = not classes.any()
        with np.errstate(all="ignore"), Threads() as threads:
            if self._is_irreducible:
                self._x = self._settle(rates, coordinates, start, guess, threads)
            else:
                self._x = self._settle_each(guess, threads)
        self.within_classes = self._x / TOTAL
        self.references = likeliest(classes, self.within_classes)
        self.weights = self._weights(start)

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b, for the chain stopped at the references."""
        return self._system.occupation(b)

    def accumulated(self, b: np.ndarray, stops: np.ndarray | None = None) -> np.ndarray:
        """A proved upper bound on u with M u = b, or infinity where none is found.

        If no state is transient, entries far below the largest are worked out only with `stops`.
        """
        try:
            if stops is not None:
                return self._stopped_at(stops).accumulated_bound(b)
            return self._system.accumulated_bound(b, blur=_BLUR * self._is_irreducible)
        except ConvergenceError:
            unknown = np.full(np.shape(b), np.inf)
            unknown[self.references if stops is None else stops] = 0
            return unknown

    @cached_property
    def _system(self) -> MultilevelSystem:
        return self._stopped_at(self.references)

    def _stopped_at(self, stops: np.ndarray) -> MultilevelSystem:
        rates, size, times = self._rates, len(self._x), None
        if self._is_irreducible:
            # The steady state is the time spent between two visits to the stops.
            supply = rates[stops].T @ self._x[stops] + FLOOR * (rates @ np.ones(size))
            times = Times(*(np.delete(vector, stops) for vector in (self._x, supply)))
        return MultilevelSystem(rates, np.zeros(size), self._coordinates, stops=stops, times=times)

    def _settle(
        self,
        rates: csr_array,
        coordinates: np.ndarray,
        start: int,
        guess: np.ndarray | None,
        threads: Threads,
    ) -> Floats:
        """The steady state of an irreducible chain, with a sum of `TOTAL`."""
        if rates.shape[0] == 1:
            return np.full(1, TOTAL)
        iteration = Iteration(graph_of(rates.tocsc()), lattice_keys(coordinates), threads)
        level, x, allowed = iteration.level, iteration.x, _SHARE_OF_TOL * self.tol

        def leaves_room_for_the_proof() -> bool:
            """The proved bound adds the imbalance times the mean time to reach the reference."""
            outflow, reference = level.outflow * x, int(x.argmax())
            imbalance = np.abs(rates.T @ x - outflow).sum()
            rounding = 2 * np.finfo(float).eps * outflow.sum()
            return imbalance <= max(allowed / level.resistance(reference, x), rounding)

        iteration.begin(start, guess)
        iteration.settle(min(_LOOSEST, self.tol / 2), leaves_room_for_the_proof)
        iteration.check_floor()
        self.iteration_error = max(self.iteration_error, iteration.error)
        return x

    def _settle_each(self, guess: np.ndarray | None, threads: Threads) -> Floats:
        classes = self._classes
        sizes = np.bincount(classes + 1)
        x = np.where(classes >= 0, TOTAL, 0.0)
        states = np.flatnonzero((classes >= 0) & (sizes[classes + 1] > 1))
        states = states[np.argsort(classes[states], kind="stable")]
        rates = self._rates[states][:, states]
        for first, end in pairwise(np.cumsum([0, *sizes[1:][sizes[1:] > 1]])):
            members = states[first:end]
            own_guess = None if guess is None else guess[members]
            block = rates[first:end, first:end]
            x[members] = self._settle(block, self._coordinates[members], 0, own_guess, threads)
        return x

    def _weights(self, start: int) -> Floats:
        """The flow from the transient states into each class, over all time."""
        classes, count = self._classes, len(self.references)
        if count == 1 or classes[start] >= 0:
            return (np.arange(count) == max(classes[start], 0)).astype(float)
        closed = np.flatnonzero(classes >= 0)
        passing = MultilevelSystem(
            self._rates, np.zeros(len(classes)), self._coordinates, stops=closed
        )
        flows = self._rates.T @ passing.occupation((np.arange(len(classes)) == start).astype(float))
        self.iteration_error = max(self.iteration_error, abs(1 - flows[closed].sum()))
        return np.bincount(classes[closed], flows[closed], count) / flows[closed].sum()
