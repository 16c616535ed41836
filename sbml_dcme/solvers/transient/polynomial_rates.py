"""Rates that depend on time, as the solvers see them: polynomials over one step."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats


class Polynomials(NamedTuple):
    """Channel c leaves state i at the rate sum_j `coefficients[c, j, i]` s^j, for s from 0 to 1.

    `highest` is about the largest total rate of each state. `error` bounds, at any state and time,
    the sum over the channels of the distance from the true rate.
    """

    coefficients: Floats
    highest: Floats
    error: float


class VaryingRates(Protocol):
    """Channels beside a chain's constant flows. Channel c leads from i to `targets[c, i]`."""

    targets: NDArray[np.int32]

    def next_switch(self, now: float) -> float:
        """The next time at which a rate or its slope may jump. No step may pass it."""

    def polynomials(
        self, start: float, length: float, allowed: float, degree: int
    ) -> Polynomials | None:
        """The rates within `allowed`, or None if that takes more than this degree."""

    def sampled(self, start: float, length: float) -> Polynomials:
        """The rates at the middle of a step, taken as constant with no proof."""
