"""Implicit steps at rates that depend on time, for stiff chains.

The solution over a step is the polynomial in time through the stages of the Radau IIA method. With
polynomial rates its residual is a polynomial too. Gauss's rule integrates the square of each entry
exactly, and by Cauchy and Schwarz that bounds the integral of the 1-norm. With the polynomial's
distance from the vector at the start, this bounds the error however well the stages were solved.

Rounding leaves a residual of the fastest rate times the precision, so the polynomial and its
residual are computed in double-double arithmetic.
"""

from decimal import Context, Decimal, localcontext
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.direct.native import serial_blas
from sbml_dcme.solvers.transient.chain import EPSILON, ChainWithSinks
from sbml_dcme.solvers.transient.double_double import Pairs, as_pairs, fill_residual, plus
from sbml_dcme.solvers.transient.polynomial_rates import Polynomials

STAGES = 10
_MOST_SWEEPS = 30
_PRECISION = 2.0**-64
"""How closely the stages are solved for."""


class Collocated(NamedTuple):
    """The vector at the end, and its error bound. Rounding keeps the bound above about `floor`."""

    vector: Floats
    error: float
    floor: float


class _Basis(NamedTuple):
    """At some points (columns): the polynomials of the stages, their slopes, and powers of s."""

    values: Pairs
    slopes: Pairs
    powers: Pairs


class _Generator:
    """The length of the step times A, at any share s of the step."""

    def __init__(
        self, chain: ChainWithSinks, targets: NDArray[np.int32], rates: Polynomials, length: float
    ) -> None:
        self._flows, self._targets = length * chain.flows, targets
        inflows = self._flows.T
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

    def residual(self, vector: Floats, changes: Pairs, basis: _Basis) -> Floats:
        """The slope less the matrix times the polynomial, at each of the basis's points."""
        flows, points = self._flows, basis.values.shape[1]
        rates = flows.indptr, flows.indices, flows.data, self._targets, self._coefficients
        residual, scratch = np.zeros((len(vector), points), complex), np.empty((2, points), complex)
        fill_residual(*rates, vector, changes, *basis, residual, scratch)
        return residual.real

    def at(self, point: float) -> Any:
        """The matrix itself."""
        powers = point ** np.arange(self._coefficients.shape[1])
        pairs = zip(self._moves, self._coefficients, strict=True)
        varying = sum(move @ sparse.diags_array(powers @ rates) for move, rates in pairs)
        return self._constant + varying @ self._states_of


def collocate(
    chain: ChainWithSinks,
    targets: NDArray[np.int32],
    rates: Polynomials,
    vector: Floats,
    length: float,
    order: NDArray[Any],
) -> Collocated:
    """One step of this length. The states are eliminated in the given `order`."""
    generator = _Generator(chain, targets, rates, length)
    orders = rates.coefficients.shape[1]
    changes = _solve(generator, vector, _collocation_basis(orders), order)
    basis, weights, at_start = _quadrature(orders)
    with np.errstate(all="ignore"):
        residual = generator.residual(vector, changes, basis)
        error = np.sqrt(residual**2 @ weights).sum() + np.abs(changes.real @ at_start).sum()
    jumps = length * (chain.outflow + rates.highest)
    floor = float((_PRECISION * jumps + EPSILON) @ np.abs(vector[: chain.states]))
    return Collocated(vector + changes[:, -1].real + changes[:, -1].imag, float(error), floor)


def _solve(generator: _Generator, vector: Floats, stages: _Basis, order: NDArray[Any]) -> Pairs:
    """The change of the vector up to each Radau point, by corrections with the middle's matrix."""
    from scipy.sparse.linalg import splu

    shifts, basis = np.linalg.eig(stages.slopes.real)
    upper = shifts.imag > 0
    inverse = np.linalg.inv(basis)[upper]
    order = np.r_[order, len(order) : len(vector)]
    middle, identity = generator.at(0.5).tocsr()[order][:, order], sparse.eye_array(len(vector))
    with serial_blas():  # its threads only get in each other's way on SuperLU's small blocks
        factors = [
            splu(sparse.csc_array(shift * identity - middle), "NATURAL") for shift in shifts[upper]
        ]
    places = np.argsort(order)
    changes, previous = np.zeros((len(vector), STAGES), complex), np.inf
    for sweep in range(_MOST_SWEEPS):
        defect = -generator.residual(vector, changes, stages)
        parts = zip(factors, (defect @ basis[:, upper]).T, strict=True)
        correction = (
            2 * (np.stack([lu.solve(part[order])[places] for lu, part in parts], 1) @ inverse).real
        )
        changes = plus(changes, correction)
        size = np.abs(correction).sum()
        if size < _PRECISION or (sweep > 2 and not size < previous):
            break
        previous = size
    return changes


@cache
def _radau_points() -> Floats:
    roots = legendre.legroots([*[0] * (STAGES - 1), -1, 1]).real
    return np.append((np.sort(roots)[:-1] + 1) / 2, 1.0)


@cache
def _collocation_basis(orders: int) -> _Basis:
    """At the Radau points, for polynomials that are 0 at the start."""
    basis = _basis(np.append(0, _radau_points()), _radau_points(), orders)
    return _Basis(basis.values[1:], basis.slopes[1:], basis.powers)


@cache
def _quadrature(orders: int) -> tuple[_Basis, Floats, Floats]:
    """The basis at Gauss's points, their weights, and the basis's values at the start."""
    nodes, weights = legendre.leggauss(STAGES + orders)
    at_start = _basis(_radau_points(), np.zeros(1), 0).values[:, 0].real
    return _basis(_radau_points(), (nodes + 1) / 2, orders), weights / 2, at_start


def _basis(nodes: Floats, points: Floats, orders: int) -> _Basis:
    with localcontext(Context(prec=50)):
        at, where = (np.array([Decimal(x) for x in part]) for part in (nodes, points))
        powers = np.array([where**order for order in range(orders)], object)
        return _Basis(*map(as_pairs, (*_lagrange(at, where), powers)))


def _lagrange(nodes: NDArray[Any], points: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Values and slopes at `points` (columns) of the polynomials that are 1 at one node each."""
    values = np.full((len(nodes), len(points)), Decimal(1))
    slopes = np.zeros_like(values)
    for node in nodes:
        others = nodes != node
        gaps = (nodes[others] - node)[:, None]
        slopes[others] = (slopes[others] * (points - node) + values[others]) / gaps
        values[others] *= (points - node) / gaps
    return values, slopes
