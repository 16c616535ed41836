"""Implicit steps at rates that depend on time, for stiff chains.

The solution over a step is the polynomial in time through the stages of the Radau IIA method. With
polynomial rates its residual is a polynomial too. Gauss's rule integrates the square of each entry
exactly, and by Cauchy and Schwarz that bounds the integral of the 1-norm. With the polynomial's
distance from the vector at the start, this bounds the error however well the stages were solved.

Rounding leaves a residual of the fastest rate times the precision, so the polynomial and its
residual are computed in long doubles.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.transient.chain import EPSILON, Chain
from sbml_dcme.solvers.transient.polynomial_rates import Polynomials

_Extended = NDArray[Any]  # in long doubles, which NumPy's annotations do not carry through

STAGES = 10
_MOST_SWEEPS = 30
_PRECISION = float(np.finfo(np.longdouble).eps)


class Collocated(NamedTuple):
    """The vector at the end, and its error bound. Rounding keeps the bound above about `floor`."""

    vector: Floats
    error: float
    floor: float


class _Generator:
    """The length of the step times A, at any share s of the step."""

    def __init__(
        self, chain: Chain, targets: NDArray[np.int32], rates: Polynomials, length: float
    ) -> None:
        inflows = (length * chain.flows.T).astype(np.longdouble)
        leave = sparse.eye_array(chain.length, chain.states)
        outflows = leave @ sparse.diags_array(inflows.sum(axis=0))
        self._constant = ((inflows - outflows) @ leave.T).tocsr()
        self._coefficients = length * rates.coefficients
        states, ones = np.arange(chain.states), np.ones(chain.states)
        self._moves = [
            (sparse.csr_array((ones, (row, states)), leave.shape) - leave).tocsr()
            for row in targets
        ]
        self._states_of = leave.T

    def times(self, points: _Extended, columns: _Extended) -> _Extended:
        """Each column's product with the matrix at its point."""
        powers = points ** np.arange(self._coefficients.shape[1])[:, None]
        product = self._constant @ columns
        for move, coefficients in zip(self._moves, self._coefficients, strict=True):
            product += move @ ((coefficients.T @ powers) * columns[: move.shape[1]])
        return product

    def at(self, point: float) -> Any:
        """The matrix itself."""
        powers = point ** np.arange(self._coefficients.shape[1])
        pairs = zip(self._moves, self._coefficients, strict=True)
        varying = sum(move @ sparse.diags_array(powers @ rates) for move, rates in pairs)
        return (self._constant + varying @ self._states_of).astype(np.float64)


def collocate(
    chain: Chain, targets: NDArray[np.int32], rates: Polynomials, vector: Floats, length: float
) -> Collocated:
    """One step of this length."""
    generator = _Generator(chain, targets, rates, length)
    changes = _solve(generator, vector)
    nodes, weights = legendre.leggauss(STAGES + rates.coefficients.shape[1])
    points = (nodes.astype(np.longdouble) + 1) / 2
    values, slopes = _lagrange(_radau_points(), np.append(points, 0))
    with np.errstate(all="ignore"):
        inside = vector[:, None] + changes @ values[:, :-1]
        residual = changes @ slopes[:, :-1] - generator.times(points, inside)
        error = np.sqrt(residual**2 @ (weights / 2)).sum() + np.abs(changes @ values[:, -1]).sum()
    jumps = length * (chain.outflow + rates.highest)
    floor = float((_PRECISION * jumps + EPSILON) @ np.abs(vector[: chain.states]))
    return Collocated((vector + changes[:, -1]).astype(np.float64), float(error), floor)


def _solve(generator: _Generator, vector: Floats) -> _Extended:
    """The change of the vector up to each Radau point, by corrections with the middle's matrix."""
    from scipy.sparse.linalg import splu

    points = _radau_points()
    slopes = _lagrange(np.append(0, points), points)[1][1:]
    shifts, basis = np.linalg.eig(slopes.astype(np.float64))
    upper = shifts.imag > 0
    inverse = np.linalg.inv(basis)[upper]
    middle, identity = generator.at(0.5), sparse.eye_array(len(vector))
    factors = [
        splu(sparse.csc_array(shift * identity - middle), "MMD_AT_PLUS_A")
        for shift in shifts[upper]
    ]
    changes, previous = np.zeros((len(vector), STAGES), np.longdouble), np.inf
    for sweep in range(_MOST_SWEEPS):
        defect = generator.times(points, vector[:, None] + changes) - changes @ slopes
        parts = zip(factors, (defect.astype(np.float64) @ basis[:, upper]).T, strict=True)
        correction = 2 * (np.stack([lu.solve(part) for lu, part in parts], 1) @ inverse).real
        changes += correction
        size = np.abs(correction).sum()
        if size < _PRECISION or (sweep > 2 and not size < previous):
            break
        previous = size
    return changes


@cache
def _radau_points() -> _Extended:
    roots = legendre.legroots([*[0] * (STAGES - 1), -1, 1]).real
    return np.append((np.sort(roots)[:-1] + 1) / 2, 1.0).astype(np.longdouble)


def _lagrange(nodes: _Extended, points: _Extended) -> tuple[_Extended, _Extended]:
    """Values and slopes at `points` (columns) of the polynomials that are 1 at one node each."""
    values = np.ones((len(nodes), len(points)), np.longdouble)
    slopes = np.zeros_like(values)
    for node in nodes:
        others = nodes != node
        gaps = (nodes[others] - node)[:, None]
        slopes[others] = (slopes[others] * (points - node) + values[others]) / gaps
        values[others] *= (points - node) / gaps
    return values, slopes
