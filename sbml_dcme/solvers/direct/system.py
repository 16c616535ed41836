"""Solves with M = diag(row sums + exits) - rates, to a small relative error in every entry.

The rows are scaled to the chances of the next jump, and the chain is factored in doubles. A chance
that underflows there is lost, which matters only if the chain makes so many jumps that it would
have been taken. So each solve is checked against the expected numbers of jumps, and where underflow
could have changed it, the chain is factored again in extended numbers.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.errors import ModelError
from sbml_dcme.solvers.direct.arithmetic import UNDERFLOW, from_extended, to_extended
from sbml_dcme.solvers.direct.cost import require_memory
from sbml_dcme.solvers.direct.factorization import Jumps, factorize
from sbml_dcme.solvers.direct.plan import Plan, make_plan
from sbml_dcme.solvers.direct.substitution import substitute
from sbml_dcme.work import spend

_ACCURACY = 1e-10
_NEGLIGIBLE = 1e-280

Scaled = tuple[np.ndarray, np.ndarray | None]
"""Values, and the powers of 2 to multiply them by if a double may not hold the product."""


class DirectSystem:
    """A chain that ends at an exit or on reaching one of the `stops`, where all results are 0."""

    method = "direct"

    def __init__(
        self,
        rates: csr_array,
        exits: np.ndarray,
        coordinates: np.ndarray,
        *,
        stops: np.ndarray | None = None,
        plan: object = None,
    ) -> None:
        if not (isinstance(plan, Plan) and plan.fits(rates)):
            plan = make_plan(rates, coordinates)
        self.plan = plan
        self._rates, self._exits, self._coordinates = rates, exits, coordinates
        self._totals = rates @ np.ones(len(exits)) + exits
        if not np.isfinite(self._totals).all():
            raise ModelError("The rates out of a state add up to infinity. Check the rate laws.")
        self.stop_at(np.empty(0, dtype=np.intp) if stops is None else stops)

    def stop_at(self, stops: np.ndarray) -> None:
        """Change the stops. The chain is factored when it is next solved."""
        self._stops = stops
        self._factors: np.ndarray | None = None
        self._jump_counts: dict[bool, np.ndarray] = {}
        self.extended, self._plan_in_use = False, self.plan

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_factors": None}

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b, for b of shape (n,) or (n, k)."""
        return _unscaled(self.solve(b, left=True))

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b, for b of shape (n,) or (n, k). What a double cannot hold is inf."""
        return _unscaled(self.solve(b, left=False))

    def solve(self, b: np.ndarray, *, left: bool, scale: float | None = None) -> Scaled:
        """Solve on either side. Entries below 1e-280 of `scale`, or of the largest, may be lost."""
        vectors = np.array(np.asarray(b).T, dtype=float, order="C", ndmin=2)
        vectors[:, self._stops] = 0
        if not vectors.any():
            return np.zeros(np.shape(b)), None
        spend(len(vectors) * (80 * vectors.shape[1] + self.plan.fronts.offsets[-1]))
        with np.errstate(all="ignore"):
            values = None if self.extended else self._in_doubles(vectors, left, scale)
            if values is not None:
                return values.T.reshape(np.shape(b)), None
            values, exponents = self._in_extended(vectors, left)
        return values.T.reshape(np.shape(b)), exponents.T.reshape(np.shape(b))

    def _divisors(self) -> np.ndarray:
        divisors = self._totals.copy()
        divisors[self._stops] = 1
        return divisors

    def _in_doubles(self, b: np.ndarray, left: bool, scale: float | None) -> np.ndarray | None:
        """The solutions, or None if underflow or overflow may have spoilt them."""
        divisors = self._divisors()
        vectors = b if left else b / divisors
        norms = np.abs(vectors).max(axis=1, keepdims=True)
        vectors = vectors / np.where(norms > 0, norms, 1)
        if left in self._jump_counts:
            vectors = self._substitute(vectors, left)
        else:
            vectors = self._substitute(np.vstack([vectors, np.ones(len(divisors))]), left)
            vectors, self._jump_counts[left] = vectors[:-1], vectors[-1].copy()
        for vector, norm, given in zip(vectors, norms[:, 0], b, strict=True):
            total = np.abs(vector).sum()
            errors = self._jump_counts[left] * (total * self.plan.widest * UNDERFLOW / _ACCURACY)
            if left:
                vector /= divisors
                errors /= divisors
            sizes = np.abs(vector)
            floor = _NEGLIGIBLE * (sizes.max() if scale is None else scale / norm)
            sound = np.isfinite(sizes.max()) and (errors <= np.maximum(sizes, floor)).all()
            if not sound and np.isfinite(given).all() and given.any():
                return None
            vector *= norm
        return vectors

    def _in_extended(self, b: np.ndarray, left: bool) -> tuple[np.ndarray, np.ndarray]:
        if not self.extended:
            self._factors, self.extended = None, True
            self._plan_in_use = make_plan(self._rates, self._coordinates, extended=True)
        divisors, signed = self._divisors(), bool((b < 0).any())
        parts = np.vstack([np.maximum(b, 0), np.maximum(-b, 0)]) if signed else b
        solved = self._substitute(to_extended(parts, 1.0 if left else divisors), left)
        values, exponents = from_extended(solved)
        if left:
            fractions, powers = np.frexp(divisors)
            values, exponents = values / fractions, exponents - powers
        if signed:
            pairs = np.where(values > 0, exponents, exponents.min()).reshape(2, *b.shape)
            exponents = pairs.max(axis=0)
            values = np.subtract(
                *times_power_of_two(values.reshape(pairs.shape), pairs - exponents)
            )
        return values, exponents

    def _substitute(self, vectors: np.ndarray, left: bool) -> np.ndarray:
        plan = self._plan_in_use
        if self._factors is None:
            require_memory(plan.bytes, len(self._exits))
            self._factors = factorize(plan, self._jumps())
        ordered = vectors.take(plan.fronts.order, axis=1)
        substitute(plan, self._factors, ordered, left)
        return ordered.take(plan.fronts.positions, axis=1)

    def _jumps(self) -> Jumps:
        """The chances of the jumps, with those into a stop counted as exits."""
        rates, exits, divisors = self._rates, self._exits, self._divisors()
        stopped = np.zeros(len(exits), dtype=np.bool_)
        stopped[self._stops] = True
        exits = np.where(stopped, 1.0, exits + rates @ stopped)
        chances = np.repeat(np.where(stopped, np.inf, divisors), np.diff(rates.indptr))
        if self.extended:
            chances, exits = to_extended(rates.data, chances), to_extended(exits, divisors)
        else:
            chances, exits = np.divide(rates.data, chances, out=chances), exits / divisors
        chances[stopped[rates.indices]] = 0
        inward = csr_array((chances, rates.indices, rates.indptr), shape=rates.shape).tocsc()
        return Jumps(
            rates.indptr.astype(np.int64),
            rates.indices.astype(np.int32, copy=False),
            chances,
            inward.indptr.astype(np.int64),
            inward.indices.astype(np.int32, copy=False),
            inward.data,
            exits,
        )


def times_power_of_two(values: np.ndarray, exponents: np.ndarray) -> np.ndarray:
    """values * 2**exponents, which is 0 or inf beyond a double's range."""
    with np.errstate(over="ignore", under="ignore"):
        return np.ldexp(values, np.clip(exponents, -4000, 4000).astype(np.int32))


def _unscaled(scaled: Scaled) -> np.ndarray:
    values, exponents = scaled
    return values if exponents is None else times_power_of_two(values, exponents)
