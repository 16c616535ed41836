"""Alternating sweeps, after Dolgov and Savostyanov's AMEn.

One core is *active*; the others are orthonormal bases for the sites *behind* it and *ahead* of it.
The active core is solved for, with the equations projected on those bases. Its leading singular
vectors then join the basis behind, *enriched* by what the operator makes of them, and the next core
becomes active. The active core has an axis for time, so one set of bases serves a whole time step.

Three choices make this work for probabilities. The first test function of every basis is 1, so each
projection conserves mass. The unknown is the probability over a *scale*, a product of low powers of
the marginals, so that the norm sees the tails. And the norm *damps* each site's departure from its
marginal, so that a correlation counts less the more sites it involves. Without damping, a long
train's norm is ruled by rare states in which all sites are extreme, and the sweeps diverge.
"""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.tensor.local import MOST_ITERATIONS, Piece, Stages, correction
from sbml_dcme.solvers.tensor.train import Operator, Train, rows_of
from sbml_dcme.work import spend

_POWER = 0.2
_SMALLEST_MARGINAL = 1e-16
_STEEPEST = 3.0
_DAMPING = 0.4
_ENRICHMENT = 2
_MARGINAL_WEIGHT = 10.0
_GRAM_RESOLVES = 3e-7
_MOST_RANK = 96
_MOST_NUMBERS = 1 << 21
"""In the active core. GMRES holds 41 such vectors."""


class RanksExhausted(Exception):
    """The accuracy asked for needs more rank or more work than is allowed."""


class Unstable(Exception):
    """A projection has growing modes, and the sweep diverges."""


class Budget:
    """The work that is left, in floating-point operations, so that a refusal is reproducible."""

    def __init__(self, operations: float) -> None:
        self.left = operations

    def spend(self, operations: float) -> None:
        """Raises once nothing is left."""
        self.left -= operations
        spend(operations / 10)
        if self.left < 0:
            raise RanksExhausted


class _Side(NamedTuple):
    """Projections on the basis of the sites to one side of a bond.

    `whole` is the sum of the terms that lie wholly there, `cut` has that side's part of each
    coupling that crosses the bond, and `start` that of the train at the start of the step.
    """

    whole: Floats
    cut: dict[int, Floats]
    start: Floats


_END = _Side(np.zeros((1, 1)), {}, np.ones((1, 1)))


class Sweeper:
    """A train on its way to a solution. Between sweeps, the active core is at one end.

    `marginals[k]` has a column per slice of time, as they were when site k was last active.
    """

    def __init__(self, operator: Operator, train: Train, budget: Budget) -> None:
        self._operator, self._budget = operator, budget
        self._touching: list[list[int]] = [[] for _ in train.cores]
        for index, term in enumerate(operator.couplings):
            for k in term:
                self._touching[k].append(index)
        self.marginals = [marginal[:, None] for marginal in train.marginals]
        self._scales = list(map(_scale, self.marginals, operator.bandwidths))
        self._sides = [_END] * (len(train.cores) + 1)
        self._bases = list(train.cores)
        self._origin: list[Floats] | None = None
        self._site, self._direction = 0, 1
        carried = np.ones((1, 1))
        for k, core in enumerate(train.cores):
            self._active = (carried @ core / self._scales[k][:, None, None])[:, None]
            if k + 1 < len(train.cores):
                metric = self._metric()
                x = metric.forth(self._active)
                basis = _leading(x, self._scales[k], 0.0)
                carried = np.tensordot(basis, x[:, 0], ((0, 1), (0, 1)))
                self._leave(basis, metric)
        self._turn()

    def copy(self) -> Sweeper:
        """A sweeper that later sweeps of this one leave alone."""
        other = copy.copy(self)
        other._scales, other._sides = list(self._scales), list(self._sides)
        other._bases, other.marginals = list(self._bases), list(self.marginals)
        return other

    def train(self, weights: Floats) -> Train:
        """A combination of the slices of time. Such trains share all cores but one."""
        cores = list(self._bases)
        core = np.tensordot(self._active, weights, (1, 0)) * self._scales[self._site][:, None, None]
        cores[self._site] = core.transpose(0, 2, 1)
        return Train(cores if self._direction < 0 else [core.transpose(0, 2, 1) for core in cores])

    def begin_step(self, slices: int) -> None:
        """Make the last slice of time the start of a step, and the guess for all its slices."""
        last = self._active[:, -1:]
        self._origin = self.train(np.eye(self._active.shape[1])[-1]).cores
        self._sides = [side._replace(start=np.eye(len(side.whole))) for side in self._sides]
        self._active = np.repeat(last, slices, axis=1)

    def sweep(self, stages: Stages, threshold: float, inflow: Floats | None = None) -> float:
        """Solve for each core in turn. Returns the largest relative change of one.

        Singular values up to `threshold` of the norm are dropped. In a time step, slice 0 is the
        start, and `inflow` is its factor on the right side of each stage.
        """
        change = 0.0
        for remaining in range(len(self._bases) - 1, -1, -1):
            change = max(change, self._solve(stages, threshold, inflow))
            if remaining:
                self._advance(threshold)
        self._turn()
        return change

    @property
    def _around(self) -> tuple[_Side, _Side]:
        """The sides behind and ahead of the active core."""
        left, right = self._sides[self._site : self._site + 2]
        return (left, right) if self._direction > 0 else (right, left)

    def _turn(self) -> None:
        self._direction = -self._direction
        self._active = np.ascontiguousarray(self._active.transpose(0, 1, 3, 2))

    def _scaled(self, matrix: sparse.csr_array | None) -> sparse.csr_array | None:
        if matrix is None:
            return None
        scale, scaled = self._scales[self._site], copy.copy(matrix)
        scaled.data = matrix.data * scale[matrix.indices] / scale[rows_of(matrix)]
        return scaled

    def _pieces(self) -> tuple[list[Piece], dict[int, Piece]]:
        """The terms up to the active site, without their parts ahead: those that end, the rest."""
        behind, k = self._around[0], self._site
        ending = [
            Piece(behind.whole, None, None),
            Piece(None, self._scaled(self._operator.own[k]), None),
        ]
        going_on = {}
        for index in sorted({*behind.cut, *self._touching[k]}):
            term = self._operator.couplings[index]
            piece = Piece(behind.cut.get(index), self._scaled(term.get(k)), None)
            if k == (max(term) if self._direction > 0 else min(term)):
                ending.append(piece)
            else:
                going_on[index] = piece
        return ending, going_on

    def _origin_core(self) -> Floats:
        """The active site's core of the start, scaled, in the basis behind."""
        assert self._origin is not None
        core = self._origin[self._site] / self._scales[self._site][:, None, None]
        return self._around[0].start @ (core if self._direction > 0 else core.transpose(0, 2, 1))

    def _solve(self, stages: Stages, threshold: float, inflow: Floats | None) -> float:
        ahead, k = self._around[1], self._site
        x, scale = self._active.copy(), self._scales[k]
        band = 2 * self._operator.bandwidths[k] + 1
        if max(x.shape[2:]) > _MOST_RANK or x.size * max(1, band / 20) > _MOST_NUMBERS:
            raise RanksExhausted
        pieces, going_on = self._pieces()
        pieces.append(Piece(None, None, ahead.whole))
        pieces += [piece._replace(ahead=ahead.cut[index]) for index, piece in going_on.items()]
        unknown = x if inflow is None else x[:, 1:]
        right: Floats | float = 0.0
        if inflow is not None:
            x[:, 0] = self._origin_core() @ ahead.start.T
            right = x[:, :1] * inflow[:, None, None]
        size = float(np.linalg.norm(unknown))
        accuracy = (0.1 if inflow is None else 0.3) * threshold * size
        guess = np.ascontiguousarray(unknown)
        step, iterations = correction(pieces, stages, scale, guess, right, accuracy)
        per_number = (len(pieces) + 8) * (sum(x.shape[2:]) + 30) + 10 * band
        self._budget.spend((iterations + 4) * (x.size * per_number + 1e5 * (len(x) + len(pieces))))
        unknown += step
        masses = scale @ x[:, :, 0, 0]
        if not np.all(np.abs(masses - 1) < 0.5) or (
            inflow is not None and iterations == MOST_ITERATIONS
        ):
            raise Unstable
        x /= masses[:, None, None]
        self.marginals[k] = scale[:, None] * x[:, :, 0, 0]
        self._scales[k] = _scale(self.marginals[k], self._operator.bandwidths[k])
        self._active = x * (scale / self._scales[k])[:, None, None, None]
        return float(np.linalg.norm(step)) / size

    def _advance(self, threshold: float) -> None:
        metric = self._metric()
        x = metric.forth(self._active)
        basis = _leading(x, self._scales[self._site], threshold)
        ending, going_on = self._pieces()
        last = np.ascontiguousarray(self._active[:, -1])
        images = [sum(piece(last) for piece in ending)]
        ahead = self._around[1]
        images += [piece(last) * _size(ahead.cut[index]) for index, piece in going_on.items()]
        basis = _enriched(basis, metric.forth(np.concatenate(images, axis=2)))
        carried = np.tensordot(basis, x, ((0, 1), (0, 2))).transpose(1, 0, 2)
        self._leave(basis, metric)
        following = self._bases[self._site] / self._scales[self._site][:, None, None]
        self._active = np.ascontiguousarray(
            np.tensordot(carried, following, (2, 2)).transpose(2, 0, 1, 3)
        )

    def _metric(self) -> _Metric:
        scale = self._scales[self._site]
        centre = self.marginals[self._site].mean(axis=1) / scale
        return _Metric(scale, centre / (scale @ centre), _DAMPING / float(np.linalg.norm(centre)))

    def _leave(self, basis: Floats, metric: _Metric) -> None:
        """Fix the active site's basis, project on it, and step to the next site."""
        ending, going_on = self._pieces()
        flat, trial = basis.reshape(-1, basis.shape[2]).T, metric.back(basis)

        def projected(core: Floats) -> Floats:
            return flat @ metric.forth(core).reshape(-1, core.shape[2])

        self._sides[self._site + (self._direction > 0)] = _Side(
            projected(np.sum([piece(trial) for piece in ending], axis=0)),
            {index: projected(piece(trial)) for index, piece in going_on.items()},
            _END.start if self._origin is None else projected(self._origin_core()),
        )
        self._bases[self._site] = trial * self._scales[self._site][:, None, None]
        self._site += self._direction


class _Metric(NamedTuple):
    """Coordinates for a scaled site: the mass along `ones`, and the rest, damped, across it.

    The rest is what a vector has beyond its mass times the `centre`.
    """

    ones: Floats
    centre: Floats
    damping: float

    def forth(self, x: Floats) -> Floats:
        return self._mapped(x, self.damping, self.ones - self.damping * self.centre)

    def back(self, x: Floats) -> Floats:
        return self._mapped(x, 1 / self.damping, self.centre - self.ones / self.damping)

    def _mapped(self, x: Floats, factor: float, per_mass: Floats) -> Floats:
        flat = x.reshape(len(x), -1)
        return (factor * flat + per_mass[:, None] * (self.ones @ flat)).reshape(x.shape)


def _scale(marginals: Floats, bandwidth: int) -> Floats:
    """The scale of a site, from its marginals over a step. It has norm 1.

    A scale that fell steeply along a transition would make that transition's scaled rate huge.
    """
    logs = np.log(np.abs(marginals).mean(axis=1) + _SMALLEST_MARGINAL)
    slope = np.log(_STEEPEST) * np.arange(len(logs)) / max(bandwidth, 1)
    for _ in range(2):
        logs = (np.maximum.accumulate(logs + slope) - slope)[::-1]
    scale = np.exp(_POWER * logs)
    return scale / np.linalg.norm(scale)


def _size(matrix: Floats) -> float:
    return float(np.linalg.norm(matrix)) / len(matrix) ** 0.5


def _leading(x: Floats, ones: Floats, threshold: float) -> Floats:
    """The all-ones vector, then the leading singular vectors of what else there is."""
    size, _, behind, _ = x.shape
    first = np.zeros((size, behind))
    first[:, 0] = ones
    weighted = x.transpose(0, 2, 1, 3).copy()
    allowed = (threshold * float(np.linalg.norm(x))) ** 2
    weighted[..., 0] *= _MARGINAL_WEIGHT
    matrix, first = weighted.reshape(size * behind, -1), first.reshape(-1, 1)
    matrix -= first @ (first.T @ matrix)
    if threshold > _GRAM_RESOLVES and matrix.shape[0] > matrix.shape[1]:
        squares, vectors = np.linalg.eigh(matrix.T @ matrix)
        kept = matrix @ vectors[:, np.cumsum(squares) > allowed][:, ::-1]
    else:
        vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
        kept = vectors[:, np.cumsum(values[::-1] ** 2)[::-1] > allowed]
    return _extended(first, kept).reshape(size, behind, -1)


def _enriched(basis: Floats, images: Floats) -> Floats:
    """The basis with the main directions in which the images leave it."""
    flat, outside = basis.reshape(-1, basis.shape[2]), images.reshape(-1, images.shape[2])
    outside = outside - flat @ (flat.T @ outside)
    count = _ENRICHMENT + flat.shape[1] // 10
    probes = np.random.default_rng(0).standard_normal((outside.shape[1], 2 * count))
    span = np.linalg.qr(outside @ (outside.T @ (outside @ probes)))[0]
    vectors, values, _ = np.linalg.svd(span.T @ outside, full_matrices=False)
    new = span @ vectors[:, values > 1e-14 * np.linalg.norm(images)][:, :count]
    return _extended(flat, new).reshape(*basis.shape[:2], -1)


def _extended(basis: Floats, vectors: Floats) -> Floats:
    """Orthonormal columns that begin with `basis` and span `vectors` too."""
    whole = np.linalg.qr(np.hstack([basis, vectors]))[0]
    whole[:, : basis.shape[1]] = basis
    return whole
