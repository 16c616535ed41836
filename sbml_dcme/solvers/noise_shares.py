"""How much of a steady state's variance each kind of jump causes.

Let u(t) be the expected value of a signal after a time t, as a function of the state now. The
variance is the integral over t of the sum, over all jumps, of their steady flow times the square of
what they add to u(t). The jumps of one kind give its part.

u is sought in the span of the signal and of what resolvents make of it, orthonormal under the
steady state. There the generator is a small stable matrix, so the integral is a Lyapunov equation.
Each round adds the resolvent at one more shift, until the shares settle.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov
from scipy.sparse import coo_array

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.hitting import EDGE_FACTOR, SolvedChain

_ROUNDS, _STEPS = 8, 6
_SETTLED = 1e-7
_NOTHING_NEW = 1e-10
_JUMPS_AT_ONCE = 1 << 16
_DECADE = 10.0


def noise_shares(
    chain: SolvedChain, values: Floats, kinds: Sequence[coo_array]
) -> tuple[Floats, float, float]:
    """The share of each of the `kinds`, whose rates add up to the chain's, in a signal's variance.

    The chain must settle in one closed class. Also returns the absolute errors from the edge and
    from the iteration.
    """
    weights, basis = chain.solution.probabilities, np.empty((len(values), 0))
    basis = _extended(basis, np.where(weights > 0, values - values[weights.argmax()], 0.0), weights)
    shares, rates, leaning = _within(basis, weights, kinds)
    shifts, change = [float(rates[0])], 0.0
    for _ in range(_ROUNDS):
        system = chain.system(chain.rates, np.full(len(values), shifts[-1]), weights < 0)
        known = basis.shape[1]
        for _ in range(_STEPS):
            basis = _extended(basis, system.accumulated(basis[:, -1].copy()), weights)
        if basis.shape[1] == known:
            change = 0.0
            break
        earlier = shares
        shares, rates, leaning = _within(basis, weights, kinds)
        if (change := float(np.abs(shares - earlier).max())) < _SETTLED:
            break
        # The next shift lies among the rates, as far as it can from those that were used.
        candidates = np.geomspace(rates.min() / _DECADE, rates.max(), 50)
        distances = np.abs(np.log(candidates[:, None] / shifts)).min(axis=1)
        shifts.append(float(candidates[distances.argmax()]))
    edge = chain.edge
    lost = (weights * chain.leaving)[edge] @ (basis[edge] @ leaning * basis[edge]).sum(axis=1)
    return shares, EDGE_FACTOR * abs(float(lost)), change


def _extended(basis: Floats, vector: Floats, weights: Floats) -> Floats:
    """The basis with what is new in a vector, less its mean."""
    vector = np.where(weights > 0, vector, 0.0)
    before = np.sqrt(weights @ vector**2)
    for _ in range(2):
        vector = vector - weights @ vector - basis @ ((weights * vector) @ basis)
    length = np.sqrt(weights @ vector**2)
    return np.column_stack([basis, vector / length]) if length > _NOTHING_NEW * before else basis


def _within(
    basis: Floats, weights: Floats, kinds: Sequence[coo_array]
) -> tuple[Floats, Floats, Floats]:
    """The shares by a basis, the sizes of its rates of decay, and the integral of u u' in it."""
    size = basis.shape[1]
    squares, generator = np.zeros((len(kinds), size, size)), np.zeros((size, size))
    for square, jumps in zip(squares, kinds, strict=True):
        for first in range(0, jumps.nnz, _JUMPS_AT_ONCE):
            part = slice(first, first + _JUMPS_AT_ONCE)
            before, flows = basis[jumps.row[part]], weights[jumps.row[part]] * jumps.data[part]
            moves = basis[jumps.col[part]] - before
            square += moves.T * flows @ moves
            generator += before.T * flows @ moves
    # Its symmetric part is known as a sum of squares, in which nothing cancels.
    generator = (generator - generator.T - squares.sum(axis=0)) / 2
    start = np.eye(size)[0]
    leaning = solve_continuous_lyapunov(generator, -np.outer(start, start))
    parts = np.maximum((squares * leaning).sum(axis=(1, 2)), 0.0)
    return parts / parts.sum(), np.abs(np.linalg.eigvals(generator)), leaning
