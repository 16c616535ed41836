"""The steady state of a chain: its limit from a starting state.

Each closed class has a steady state of its own and a *weight*, the chance of ending in it. Q is the
generator, and M is -Q for the chain stopped at the classes' references.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.errors import AccuracyWarning, ConvergenceError, warn
from sbml_dcme.solvers.choice import choose, last_resort
from sbml_dcme.solvers.classes import closed_classes
from sbml_dcme.solvers.direct.landscape import DirectLandscape
from sbml_dcme.solvers.direct.skyline import by_skyline
from sbml_dcme.solvers.multilevel.landscape import MultilevelLandscape
from sbml_dcme.solvers.multilevel.system import SIGNED_ACCURACY

_RESPONSE_ACCURACY = 1e-6


class Backend(Protocol):
    """What a method of solution provides. It must survive pickling."""

    method: str
    iteration_error: float
    references: np.ndarray
    weights: np.ndarray
    within_classes: np.ndarray  # sums to 1 over each class, and is 0 on transient states

    @property
    def plan(self) -> object:
        """Whatever speeds up the next solve with the same sparsity pattern."""

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b, and 0 at the references."""

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b, and 0 at the references."""


class Stationary:
    """A steady state, and the solves that its error bound and its derivatives need."""

    def __init__(self, rates: csr_array, start: int, classes: np.ndarray, backend: Backend) -> None:
        self._rates, self._start, self._backend = rates, start, backend
        self.classes, self.weights, self.references = classes, backend.weights, backend.references
        self.method, self.plan = backend.method, backend.plan
        self.iteration_error = backend.iteration_error
        self.tol = backend.tol if isinstance(backend, MultilevelLandscape) else 0.0
        self.probabilities = backend.within_classes * backend.weights[classes]

    @cached_property
    def residual(self) -> float:
        """The sum of |p Q|, as a share of the total flow between states."""
        outflow = self.probabilities * self._rates.sum(axis=1)
        imbalance = np.abs(self._rates.T @ self.probabilities - outflow).sum()
        return float(imbalance / outflow.sum()) if imbalance else 0.0

    @cached_property
    def sojourn(self) -> np.ndarray:
        """The expected time in each transient state. All 0 where the weights cannot vary."""
        source = np.zeros(len(self.classes))
        if len(self.weights) == 1 or self.classes[self._start] >= 0:
            return source
        source[self._start] = 1
        return np.where(self.classes < 0, self._backend.occupation(source), 0.0)

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """From the distribution b, the expected time in each state until a reference is reached."""
        return self._backend.occupation(b)

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """From each state, the expected integral of b >= 0 until a reference is reached."""
        return self._backend.accumulated(b)

    def accumulated_until(self, stops: np.ndarray, b: np.ndarray) -> np.ndarray:
        """A proved upper bound on the same until one of `stops`, which lie in the one closed class.

        It serves to judge an iteration, and is infinite where there was none.
        """
        if isinstance(self._backend, MultilevelLandscape):
            return self._backend.accumulated(b, stops)
        return np.full(np.shape(b), np.inf)

    def response(self, b: np.ndarray, transient: np.ndarray | None = None) -> np.ndarray:
        """The derivative of the probabilities, given b = p dQ of shape (n,) or (n, k).

        With several classes their weights change too, which takes `transient` = sojourn dQ.
        """
        columns = np.reshape(b, (len(b), -1))
        moved = self._backend.occupation(columns)
        single = len(self.weights) == 1
        shifts = -(moved.sum(axis=0, keepdims=True) if single else self._membership @ moved)
        if self.sojourn.any():
            if transient is None:
                raise ValueError("With several closed classes, response needs `transient`.")
            shifts += self._weight_changes(np.reshape(transient, columns.shape))
        change = moved + self._backend.within_classes[:, None] * shifts[self.classes]
        self._check_cancellation(columns, change)
        return change.reshape(np.shape(b))

    @cached_property
    def _membership(self) -> csr_array:
        states = np.flatnonzero(self.classes >= 0)
        shape = (len(self.weights), len(self.classes))
        return csr_array((np.ones(len(states)), (self.classes[states], states)), shape=shape)

    def _weight_changes(self, flows: np.ndarray) -> np.ndarray:
        passing = (self.classes < 0)[:, None]
        times = np.where(passing, self._backend.occupation(flows * passing), 0.0)
        return self._membership @ (flows + self._rates.T @ times)

    def _check_cancellation(self, b: np.ndarray, change: np.ndarray) -> None:
        """Warn if b's rounding, which lasts until a reference is reached, swamps the result."""
        waits = np.where(self.probabilities > 0, self.accumulated(np.ones(len(b))), 0.0)
        with np.errstate(all="ignore"):
            accuracy = SIGNED_ACCURACY if self.method == "multilevel" else np.finfo(float).eps
            errors = accuracy * (waits @ np.abs(b))
            # A parameter that moves flows by a fraction f should move the landscape by about f.
            flow = self.probabilities @ self._rates.sum(axis=1)
            natural = np.abs(b).sum(axis=0) / flow if flow else 0.0
            sizes = np.fmax(np.abs(change).sum(axis=0), natural)
        if not (np.isfinite(sizes) & (errors <= _RESPONSE_ACCURACY * sizes)).all():
            warn(
                "The model switches between its modes so rarely, or its rates differ so widely, "
                "that rounding spoils the derivatives. "
                "Compare steady states at nearby parameter values instead.",
                AccuracyWarning,
            )


def stationary(
    rates: csr_array,
    coordinates: np.ndarray,
    start: int,
    *,
    method: str = "auto",
    guess: np.ndarray | None = None,
    plan: object = None,
    tol: float = 1e-9,
    hasty: bool = False,
) -> Stationary:
    """The limit of the chain with these rates (row = source, no diagonal) from state `start`.

    `guess` is a rough landscape, `plan` an earlier result's, and `tol` is for iterative methods.
    `hasty` says that few further solves will follow, which tells against factors.
    """
    classes = closed_classes(rates)
    if method != "multilevel" and (skyline := by_skyline(rates, coordinates, classes, guess)):
        return Stationary(rates, start, classes, skyline)
    chain = (rates, coordinates, classes, start)
    if method == "auto":
        plan = choose(rates, coordinates, plan, hasty and classes.max() == 0)
    if method == "multilevel" or (method == "auto" and plan is None):
        try:
            backend = MultilevelLandscape(*chain, guess=guess, tol=tol)
            return Stationary(rates, start, classes, backend)
        except ConvergenceError as failure:
            if method != "auto":
                raise
            plan = last_resort(rates, coordinates, failure)
    return Stationary(rates, start, classes, DirectLandscape(*chain, guess=guess, plan=plan))
