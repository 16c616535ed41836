"""A candidate for a drift function, and its drift.

The *drift* of a function V of the state is QV(x): the sum over the channels of their rate at x
times the change that they make to V.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import Domain
from sbml_dcme.bounds.drift.polynomials import ROUNDING


@dataclass(frozen=True)
class DriftFunction:
    """V(x) = `x @ square @ x + linear @ x + offsets[configuration of x]`.

    All coefficients are whole numbers, small enough that V's changes are computed exactly. So where
    a fast reaction leaves V as it is, it adds exactly nothing to the drift.
    """

    domain: Domain
    square: Floats
    linear: Floats
    offsets: Floats

    def is_exact(self, sizes: Sequence[int]) -> bool:
        """Whether V and its changes are whole and fit a double, within and next to the sizes."""
        domain = self.domain
        states = domain.states(np.arange(len(self.offsets)), domain.room(sizes))
        reach = states.max(axis=0).clip(0) + np.abs(domain.network.changes).max(axis=0)
        largest = (reach @ np.abs(self.square) + np.abs(self.linear)) @ reach
        is_whole = not any((part % 1).any() for part in (self.square, self.linear, self.offsets))
        return is_whole and largest + np.abs(self.offsets).max() < 2.0**50

    def values(self, configurations: NDArray[Any], states: NDArray[Any]) -> Floats:
        """V at rows of counts."""
        counts = states.astype(np.float64)
        values = counts @ self.linear + self.offsets[configurations]
        if self.square.any():
            values += np.einsum("ij,ij->i", counts @ self.square, counts)
        return values

    @cached_property
    def gradients(self) -> Floats:
        """By channel and species, what each molecule adds to the change of V in a firing."""
        return self.domain.network.changes @ (self.square + self.square.T)

    @cached_property
    def steps(self) -> Floats:
        """By channel and configuration, the change of V in a firing with no free molecules."""
        domain, changes = self.domain, self.domain.network.changes
        own = ((changes @ self.square + self.linear) * changes).sum(axis=1)
        confined = self.gradients[:, domain.confined] @ domain.configurations.T
        return own[:, None] + confined + (self.offsets[domain.successors] - self.offsets)

    def drift(self, configurations: NDArray[np.intp], free: NDArray[Any]) -> Floats:
        """QV at states of the domain, rounded up."""
        changes = self.steps.T[configurations] + free @ self.gradients[:, self.domain.free].T
        with np.errstate(all="ignore"):
            parts = self.domain.rates(configurations, free) * changes
            return parts.sum(axis=1) + ROUNDING * np.abs(parts).sum(axis=1)
