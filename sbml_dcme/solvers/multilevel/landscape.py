"""The multilevel solver's steady state: one iteration for each closed class."""

from contextlib import suppress
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array, csr_array

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.solvers.classes import likeliest
from sbml_dcme.solvers.multilevel.aggregation import Keys, lattice_keys
from sbml_dcme.solvers.multilevel.graph import by_target, graph_of
from sbml_dcme.solvers.multilevel.iteration import FLOOR, TOTAL, Iteration
from sbml_dcme.solvers.multilevel.reversal import Times
from sbml_dcme.solvers.multilevel.system import MultilevelSystem
from sbml_dcme.solvers.multilevel.threads import Threads

_LOOSEST = 1e-9  # the relative error allowed in any probability, however large `tol` is
_SHARE_OF_TOL = 0.05
_BLUR = 1e-3
_ROUNDED_UP = 1 + 1e-12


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
        return self._whole.occupation(b)

    def accumulated(self, b: np.ndarray, stops: np.ndarray | None = None) -> np.ndarray:
        """A proved upper bound on u with M u = b, or infinity where none is found.

        If no state is transient, entries far below the largest are worked out only with `stops`.
        """
        system = self._lasting if stops is None else self._stopped_at(stops)
        try:
            u = system.accumulated_bound(b, _BLUR * (self._is_irreducible and stops is None))
        except ConvergenceError:
            u = np.full(np.shape(b), np.inf)
            u[self.references if stops is None else stops] = 0
        if (passing := self._classes < 0).any():
            u[passing] = 0
            onward = (b + self._rates @ u) * _ROUNDED_UP
            u[passing] = np.inf
            if np.isfinite(onward[passing]).all():
                with suppress(ConvergenceError):
                    u[passing] = self._passing.accumulated_bound(onward)[passing]
        return u

    @cached_property
    def _whole(self) -> MultilevelSystem:
        return self._system(self.references)

    @cached_property
    def _lasting(self) -> MultilevelSystem:
        return self._stopped_at(self.references)

    @cached_property
    def _passing(self) -> MultilevelSystem:
        """The transient states."""
        return self._system(np.flatnonzero(self._classes >= 0))

    def _stopped_at(self, stops: np.ndarray) -> MultilevelSystem:
        """The closed classes. Their steady state is the time between two visits to the stops."""
        rates, x = self._rates, self._x
        supply = rates[stops].T @ x[stops] + FLOOR * (rates @ np.ones(len(x)))
        stops = np.r_[stops, np.flatnonzero(self._classes < 0)]
        return self._system(stops, Times(np.delete(x, stops), np.delete(supply, stops)))

    def _system(self, stops: np.ndarray, times: Times | None = None) -> MultilevelSystem:
        exits = np.zeros(len(self._classes))
        return MultilevelSystem(self._rates, exits, self._coordinates, stops=stops, times=times)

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
        keys = lattice_keys(coordinates)
        with by_target(rates) as columns:
            return self._iterate(columns, keys, start, guess, threads)

    def _iterate(
        self, rates: csc_array, keys: Keys, start: int, guess: Floats | None, threads: Threads
    ) -> Floats:
        iteration = Iteration(graph_of(rates), keys, threads)
        level, x, allowed = iteration.level, iteration.x, _SHARE_OF_TOL * self.tol

        def leaves_room_for_the_proof() -> bool:
            """The proved bound adds the imbalance times the mean time to reach the reference."""
            net, reference = rates.T @ x, int(x.argmax())
            net -= level.outflow * x
            imbalance = np.abs(net, out=net).sum()
            rounding = 2 * np.finfo(float).eps * (level.outflow @ x)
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
            block = rates if end - first == len(states) else rates[first:end, first:end]
            x[members] = self._settle(block, self._coordinates[members], 0, own_guess, threads)
        return x

    def _weights(self, start: int) -> Floats:
        """The flow from the transient states into each class, over all time."""
        classes, count = self._classes, len(self.references)
        if count == 1 or classes[start] >= 0:
            return (np.arange(count) == max(classes[start], 0)).astype(float)
        closed = np.flatnonzero(classes >= 0)
        source = (np.arange(len(classes)) == start).astype(float)
        flows = self._rates.T @ self._passing.occupation(source)
        self.iteration_error = max(self.iteration_error, abs(1 - flows[closed].sum()))
        return np.bincount(classes[closed], flows[closed], count) / flows[closed].sum()
