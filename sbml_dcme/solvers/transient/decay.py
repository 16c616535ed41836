"""The slowest mode of a chain that is absorbed in the end.

With M = diag(row sums + exits) - rates, the mode is x with x M = rate x for the smallest rate.
Inverse iteration finds it. To keep that fast where other modes decay nearly as slowly, M is shifted
towards the rate (Noda's iteration): for any positive u and a shift below the least entry of
(M u) / u, the matrix (M - shift) diag(u) is that of an absorbed chain again, so that the
subtraction-free elimination still applies.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.progress import stage
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.direct.system import DirectSystem, Scaled, times_power_of_two

_ITERATIONS_PER_SHIFT = 12
_MOST_SHIFTS = 60
_SHIFT_SHARE = 0.999
_SMALLEST_WATCHED = 1e-100
_ROUNDING = 1e-13


class Decay(NamedTuple):
    """The mode, which sums to 1, its rate, and an estimate of its entries' relative error."""

    probabilities: Floats
    rate: float
    error: float


def slowest_mode(
    rates: sparse.csr_array,
    exits: Floats,
    coordinates: NDArray[np.int32],
    start: Floats,
    tol: float,
) -> Decay:
    """The limit from the weights `start`, given that the chain has not yet left."""
    mode = start / start.sum()
    weights, shifted = np.ones(len(exits)), exits
    with stage("Finding the slowest mode", unit="iterations") as iterating:
        for _ in range(_MOST_SHIFTS):
            scaled = sparse.csr_array(rates.multiply(weights))
            solver, previous = absorbing(scaled, shifted, coordinates), np.inf
            for _ in range(_ITERATIONS_PER_SHIFT):
                if isinstance(solver, DirectSystem):
                    new = _normalized(solver.solve(mode * weights, left=True))
                else:
                    new = _normalized((solver.occupation(mode * weights), None))
                change = float((abs(new - mode) / np.maximum(new, _SMALLEST_WATCHED)).max())
                error = change / (1 - change / previous) if change < previous else np.inf
                mode, previous = new, change
                iterating.advance()
                if error <= tol or change <= _ROUNDING:
                    return Decay(mode, float(mode @ exits), min(error, max(change, tol)))
            times = np.ones(len(exits))
            for _ in range(_ITERATIONS_PER_SHIFT):
                sources = weights * times / (weights * times).max()
                times = solver.accumulated(sources)
            if not (np.isfinite(times).all() and (weights * times).min() > 0):
                continue
            scale = (weights * times).max()
            ratios = sources / (weights * times)
            weights = weights * times / scale
            shifted = (ratios - _SHIFT_SHARE * ratios.min()) * weights
    raise ConvergenceError(
        "The quasi-stationary distribution did not settle: several sets of states decay at nearly "
        "the same rate. Use time_course, and condition on survival."
    )


def _normalized(scaled: Scaled) -> Floats:
    values, exponents = scaled
    if exponents is not None:
        values = times_power_of_two(values, exponents - exponents[values > 0].max())
    values = values / values.max()
    return values / values.sum()
