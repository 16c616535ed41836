"""Solves with M = diag(row sums + exits) - rates by the multilevel iteration."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.multilevel.aggregation import lattice_keys
from sbml_dcme.solvers.multilevel.graph import graph_of
from sbml_dcme.solvers.multilevel.iteration import FLOOR, SMALLEST, TOTAL
from sbml_dcme.solvers.multilevel.restart import iteration_with_restart, with_restart
from sbml_dcme.solvers.multilevel.reversal import Reversed, Times
from sbml_dcme.solvers.multilevel.threads import Threads

_ACCURACY = 1e-10
SIGNED_ACCURACY = 1e-13
"""For each of the two parts of a b with both signs, whose solutions may nearly cancel."""


class MultilevelSystem:
    """A chain that ends at an exit or on reaching one of the `stops`, where all results are 0.

    Each b has shape (n,) or (n, k). `times` spares the solves for u a first solve for x.
    """

    method = "multilevel"

    def __init__(
        self,
        rates: csr_array,
        exits: Floats,
        coordinates: np.ndarray,
        *,
        stops: np.ndarray | None = None,
        times: Times | None = None,
    ) -> None:
        self._rates, self._times = rates, times
        self._kept = kept = np.ones(len(exits), np.bool_)
        if stops is not None:
            kept[stops] = False
        self._leaks = (exits + rates @ (1.0 - kept))[kept]
        self._totals = (exits + rates @ np.ones(len(exits)))[kept]
        self._keys = lattice_keys(coordinates)[kept]
        self._mean_time_bound: Floats | None = None

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b. Entries below 1e-300 of the largest may be lost."""

        def solve(part: Floats, accuracy: float) -> Floats:
            x, supply = self._forward(part, accuracy)
            return np.where(x > SMALLEST, x * (part.sum() / supply.sum()), 0.0)

        return self._by_column(b, solve)

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b."""
        with Threads() as threads:
            reverse = self._reverser(threads)
            return self._by_column(b, lambda part, accuracy: reverse().solve(part, accuracy))

    def accumulated_bound(self, b: np.ndarray, blur: float = 0.0) -> np.ndarray:
        """For b >= 0, a proved upper bound on u, usually within a third of it; else infinity.

        It may be higher still by `blur` times the largest entry of u, which saves time.
        """

        def bound(part: Floats) -> Floats:
            return reverse().bound(part, lambda u: self._shortfall(u, part))

        def mean_times() -> Floats:
            if self._mean_time_bound is None:
                self._mean_time_bound = bound(np.ones(len(self._keys)))
            return self._mean_time_bound

        def solve(part: Floats, _: float) -> Floats:
            if part.min() == 1:
                return mean_times()
            if blur:
                part = np.maximum(part, blur * (part / self._totals).max() / mean_times().max())
            return bound(part)

        with Threads() as threads:
            reverse = self._reverser(threads)
            return self._by_column(b, solve)

    def _by_column(self, b: np.ndarray, solve: Callable[[Floats, float], Floats]) -> np.ndarray:
        """Solve for the positive and the negative part of each column, scaled to a top of 1."""
        columns = np.reshape(b, (len(b), -1))
        solutions = np.zeros(columns.shape)
        for index, column in enumerate(columns.T):
            signs = [sign for sign in (1, -1) if (sign * column[self._kept] > 0).any()]
            for sign in signs:
                part = np.maximum(sign * column[self._kept], 0.0)
                top = part.max()
                with np.errstate(all="ignore"):
                    part /= top
                    solved = solve(part, _ACCURACY if len(signs) == 1 else SIGNED_ACCURACY)
                    solutions[self._kept, index] += sign * top * solved
        return solutions.reshape(np.shape(b))

    def _forward(self, b: Floats, accuracy: float) -> Times:
        """x for the source b, on the iteration's own scale."""
        from_restart, unscaled = b * (TOTAL / b.sum()), np.ones(len(b))
        graph = with_restart(
            graph_of(self._rates.tocsc()), self._kept, unscaled, from_restart, self._leaks
        )
        with Threads() as threads:
            iteration = iteration_with_restart(graph, self._keys, FLOOR, threads)
            iteration.begin(-1)
            iteration.settle(accuracy)
            iteration.check_floor(also=-1)
        return Times(iteration.x[:-1], from_restart * iteration.x[-1] + FLOOR * self._totals)

    def _reverser(self, threads: Threads) -> Callable[[], Reversed]:
        """Builds the reversed chain when it is first needed."""

        @cache
        def reverse() -> Reversed:
            if self._times is None:
                self._times = self._forward(np.ones(len(self._keys)), SIGNED_ACCURACY)
            return Reversed(self._rates, self._kept, self._totals, self._keys, self._times, threads)

        return reverse

    def _shortfall(self, u: Floats, b: Floats) -> float:
        """A factor that makes M u >= b despite all rounding, or infinity if there is none."""
        everywhere = np.zeros(len(self._kept))
        everywhere[self._kept] = u
        rounding = (np.diff(self._rates.indptr).max() + 4) * np.finfo(float).eps
        surplus = self._totals * (1 - rounding) * u
        surplus -= (self._rates @ everywhere)[self._kept] * (1 + rounding)
        if not (surplus > 0).all():
            return np.inf
        return float((b / surplus).max() * (1 + rounding))
