"""The linear system for one core, while all the others are held.

The unknown has the axes (index of the site, stage in time, basis behind, basis ahead). The
generator A is a sum of *pieces*, each with one matrix for the basis behind, the site and the basis
ahead; None is the identity. The system is (D - A) x = b, where D acts on the stages.

It is solved by GMRES. The preconditioner is the *mean field*: the generator under which the three
parts move independently, each at the mean rates that the other two give it. Its two small matrices
and D are diagonalised, which leaves a banded system in the site for each sum of their eigenvalues.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.tensor.train import rows_of

MOST_ITERATIONS = 40
_WORST_CONDITION = 1e6


class Piece(NamedTuple):
    """One Kronecker product."""

    behind: Floats | None
    site: sparse.csr_array | None
    ahead: Floats | None

    def __call__(self, x: Floats) -> Floats:
        if self.site is not None:
            x = (self.site @ x.reshape(len(x), -1)).reshape(x.shape)
        if self.behind is not None:
            x = self.behind @ x
        return x if self.ahead is None else _times_ahead(x, self.ahead)


class Stages(NamedTuple):
    """D, and the eigenvalues and vectors that stand for it in the preconditioner.

    Of each conjugate pair one is kept, and `back` counts it twice.
    """

    derivative: Floats
    values: NDArray[Any]
    forth: NDArray[Any]
    back: NDArray[Any]

    @classmethod
    def of(cls, derivative: Floats) -> "Stages":
        """The stages of a time step."""
        values, vectors = np.linalg.eig(derivative)
        kept = values.imag >= 0
        back = vectors[:, kept] * np.where(values[kept].imag > 0, 2, 1)
        return cls(derivative, values[kept], np.linalg.inv(vectors)[kept], back)

    @classmethod
    def stationary(cls, relaxation_time: float) -> "Stages":
        """D = 0. Corrections have no mass, so the null vector of A does not disturb GMRES."""
        return cls(np.zeros((1, 1)), np.array([1 / relaxation_time]), np.eye(1), np.eye(1))


def correction(
    pieces: Sequence[Piece],
    stages: Stages,
    ones: Floats,
    guess: Floats,
    right: Floats | float,
    accuracy: float,
) -> tuple[Floats, int]:
    """What to add to `guess`, to within `accuracy`, and how many iterations that took.

    `ones` is the all-ones vector of the site. In both bases it is the first vector.
    """

    def system(x: Floats) -> Floats:
        result = _times_stages(stages.derivative, x)
        for piece in pieces:
            result -= piece(x)
        return result

    solve = _mean_field_solver(pieces, stages, ones, guess.mean(axis=1))
    return _gmres(lambda x: solve(system(x)), solve(right - system(guess)), accuracy)


def _times_ahead(x: NDArray[Any], matrix: NDArray[Any]) -> NDArray[Any]:
    return (x.reshape(-1, x.shape[-1]) @ matrix.T).reshape(x.shape)


def _times_stages(matrix: NDArray[Any], x: NDArray[Any]) -> NDArray[Any]:
    return (matrix @ x.reshape(*x.shape[:2], -1)).reshape(len(x), len(matrix), *x.shape[2:])


def _mean_field_solver(
    pieces: Sequence[Piece], stages: Stages, ones: Floats, core: Floats
) -> Callable[[Floats], Floats]:
    summed, marginal = np.tensordot(ones, core, 1), np.abs(core[:, 0, 0])
    summed, marginal = summed / summed[0, 0], marginal / (ones @ marginal)
    behind, ahead = (np.zeros((rank, rank)) for rank in summed.shape)
    entries = []
    for piece in pieces:
        of_behind = 1.0 if piece.behind is None else piece.behind[0] @ summed[:, 0]
        of_site = 1.0 if piece.site is None else ones @ (piece.site @ marginal)
        of_ahead = 1.0 if piece.ahead is None else piece.ahead[0] @ summed[0]
        if piece.behind is not None:
            behind += of_site * of_ahead * piece.behind
        if piece.ahead is not None:
            ahead += of_site * of_behind * piece.ahead
        if piece.site is not None:
            values = of_behind * of_ahead * piece.site.data
            entries.append((rows_of(piece.site), piece.site.indices, values))
    rows, columns, values = map(np.concatenate, zip(*entries, strict=True))
    # Each part is shifted to conserve mass. The shifts add up to the mean of A, which is 0.
    behind -= behind[0] @ summed[:, 0] * np.eye(len(behind))
    ahead -= ahead[0] @ summed[0] * np.eye(len(ahead))
    site_shift = (ones[rows] * values) @ marginal[columns]
    (rates_behind, to_behind, from_behind), (rates_ahead, to_ahead, from_ahead) = (
        _diagonalised(behind),
        _diagonalised(ahead),
    )
    shifts = stages.values[:, None, None] - rates_behind[:, None] - rates_ahead + site_shift
    banded = _banded_solver(len(core), rows, columns, -values, shifts.ravel())

    def solve(x: Floats) -> Floats:
        y = _times_ahead(to_behind @ _times_stages(stages.forth, x), to_ahead)
        y = banded(y.reshape(len(y), -1)).reshape(y.shape)
        y = _times_stages(stages.back, _times_ahead(from_behind @ y, from_ahead))
        return np.ascontiguousarray(y.real)

    return solve


def _diagonalised(matrix: Floats) -> tuple[NDArray[Any], NDArray[Any], NDArray[Any]]:
    """Eigenvalues that do not grow, and the maps to and from the eigenvectors' coordinates."""
    values, vectors = np.linalg.eig(matrix)
    if np.linalg.svd(vectors, compute_uv=False)[-1] * _WORST_CONDITION < 1:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return values - 2 * np.maximum(values.real, 0), np.linalg.inv(vectors), vectors


def _banded_solver(
    size: int, rows: NDArray[Any], columns: NDArray[Any], values: Floats, shifts: NDArray[Any]
) -> Callable[[NDArray[Any]], NDArray[Any]]:
    """Solves, in place, with the matrix plus `shifts[j]` on its diagonal for each column j.

    A shifted generator is diagonally dominant but for a scaling, so nothing is pivoted.
    """
    below, above = (int(np.max(by, initial=0)) for by in (rows - columns, columns - rows))
    plain = np.zeros((size + above, above + 1 + below))
    np.add.at(plain, (columns, above + rows - columns), values)
    band = np.empty((*plain.shape, len(shifts)), shifts.dtype)
    band[:] = plain[:, :, None]
    band[:, above] += shifts
    for i, column in enumerate(band[:size]):
        column[above] = 1 / column[above]
        column[above + 1 :] *= column[above]
        for j in range(1, above + 1):
            later = band[i + j, above - j :]
            later[1 : 1 + below] -= column[above + 1 :] * later[0]
    band[:size, :above] *= band[:size, above, None]
    lower, pivots, upper = band[:size, above + 1 :], band[:size, above], band[:size, :above]

    def solve(x: NDArray[Any]) -> NDArray[Any]:
        y = np.zeros((above + size + below, x.shape[1]), band.dtype)
        inner = y[above : above + size]
        inner[:] = x
        for i in range(size if below else 0):
            y[above + i + 1 : above + i + 1 + below] -= lower[i] * inner[i]
        for i in range(size - 1 if above else 0, 0, -1):
            y[i : above + i] -= upper[i] * inner[i]
        return inner * pivots

    return solve


def _gmres(
    system: Callable[[Floats], Floats], right: Floats, accuracy: float
) -> tuple[Floats, int]:
    """One cycle from 0. SciPy's spends three more products on a solve that often needs two."""
    size = float(np.linalg.norm(right))
    if not accuracy * 1e-3 < size < np.inf:
        return np.zeros_like(right), 0
    basis = np.empty((MOST_ITERATIONS + 1, right.size))
    basis[0] = right.ravel() / size
    hessenberg = np.zeros((MOST_ITERATIONS + 1, MOST_ITERATIONS))
    left_null = np.ones(1)
    for count in range(1, MOST_ITERATIONS + 1):
        vector, column = (
            system(basis[count - 1].reshape(right.shape)).ravel(),
            hessenberg.T[count - 1],
        )
        for _ in range(2):
            overlaps = basis[:count] @ vector
            vector -= overlaps @ basis[:count]
            column[:count] += overlaps
        column[count] = np.linalg.norm(vector)
        if not column[count] > 1e-14 * np.abs(column).max():
            break
        basis[count] = vector / column[count]
        left_null = np.append(left_null, -(left_null @ column[:count]) / column[count])
        if size <= accuracy * np.linalg.norm(left_null):
            break
    weights = np.linalg.lstsq(hessenberg[: count + 1, :count], size * np.eye(count + 1)[0])[0]
    return (weights @ basis[:count]).reshape(right.shape), count
