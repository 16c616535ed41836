"""Backward differentiation formulas of order 1 to 5 for the mean and the covariance.

A library's stiff solver would factor a matrix with a row for each covariance. Here Newton's method
finds the mean alone. The covariance is linear given the mean, so it takes one Lyapunov equation.

A *point* has the mean as its first row and the covariance below. The past points are kept as
Newton's divided differences, latest first, which give the forecast, the errors and the output.
"""

import math

import numpy as np
from scipy.linalg import lapack

from sbml_dcme.arrays import Floats
from sbml_dcme.methods.lna.equations import Equations, Linearised, Lyapunov

_HIGHEST_ORDER = 5
_FEW = 1e-3
"""A mean or a variance below this needs no more than the same absolute accuracy."""

_ITERATIONS, _CONVERGED = 4, 0.03
_FORECAST_SHARE = 0.02
"""No step is longer than this share of a piece whose laws depend on time, lest it miss a pulse."""


class Stepper:
    """Follows the equations from `start` to `end`, with a relative error of `rtol` a step.

    `elapsed` counts from the start, so that fast changes after an event keep their digits. `work`
    is in about nanoseconds.
    """

    def __init__(
        self, equations: Equations, point: Floats, start: float, end: float, rtol: float
    ) -> None:
        self._equations, self._start, self._span, self._rtol = equations, start, end - start, rtol
        self.elapsed = self.work = 0.0
        here = equations.at(point[0], start)
        slope = np.vstack([here.drift, self._spreading(here, point[1:])])
        self._times, self._differences = np.zeros(2), np.array([point, slope])
        self._order, self._held, self._jacobian = 1, 0, np.zeros(0)
        self._longest = self._span * (_FORECAST_SHARE if equations.network.depends_on_time else 1)
        self._length = min(1e-6 * self._span, 100 / (np.abs(slope) / self._scales(point)).max())

    @property
    def is_stuck(self) -> bool:
        """Whether the steps have become too short to move the time."""
        return not self._length > max(1e-15 * self.elapsed, 1e-40 * self._span)

    def at(self, elapsed: float) -> Floats:
        """The point at a time within the last step."""
        return self._polynomial(elapsed)[0]

    def step(self) -> None:
        """Try one step, and choose the length and the order of the next."""
        count, order = self._differences.shape[2], self._order
        self.work += 2e5 + 500 * count**2 + 5 * count**3
        time = min(self.elapsed + min(self._length, self._longest), self._span)
        gaps = time - self._times
        paces = np.cumsum(1 / gaps)
        forecast, slope = self._polynomial(time)
        scales = self._scales(forecast)
        point = self._corrected(forecast, slope, self._start + time, paces[order - 1], scales[0])
        differences = [point]
        for earlier, gap in zip(self._differences[: order + 2], gaps, strict=False):
            differences.append((differences[-1] - earlier) / gap)

        def growth(order: int) -> float:
            if not 1 <= order <= min(_HIGHEST_ORDER, len(differences) - 2):
                return 0.0
            error = np.abs(differences[order + 1] / scales).max() * gaps[:order].prod()
            return float((error / paces[order - 1]) ** (-1 / (order + 1))) if error >= 0 else 0.0

        if (allowed := growth(order)) < 1:
            self._order -= growth(order - 1) > allowed or (order > 1 and not self._held)
            self._length, self._held = gaps[0] * max(0.2, 0.8 * allowed), 0
            return
        self._differences, self._times = np.array(differences), np.append(time, self._times[:6])
        self.elapsed, self._held = time, self._held + 1
        if self._held > order:  # the formulas are stable only if they change seldom
            allowed, self._order = max((growth(one), one) for one in (order - 1, order, order + 1))
            self._length, self._held = gaps[0] * min(0.8 * allowed, 10.0), 0

    def _polynomial(self, time: float) -> tuple[Floats, Floats]:
        """The value and the slope of the polynomial through the last points."""
        values, slopes = [1.0], [0.0]
        for gap in (time - self._times[: self._order]).tolist():
            slopes.append(slopes[-1] * gap + values[-1])
            values.append(values[-1] * gap)
        known = self._differences[: len(values)]
        both = np.array([values, slopes]) @ known.reshape(len(values), -1)
        return both[0].reshape(known.shape[1:]), both[1].reshape(known.shape[1:])

    def _scales(self, point: Floats) -> Floats:
        """The error allowed in each entry. A mean must also stay well within its own noise."""
        counts = np.abs(point[0]) + _FEW
        spreads = np.sqrt(np.abs(point[1:].diagonal()) + _FEW + 1e-6 * counts)
        of_mean = np.minimum(self._rtol, np.maximum(1e-4 / np.sqrt(counts), 1e-4 * self._rtol))
        return np.vstack([of_mean * counts, 10 * self._rtol * spreads * spreads[:, None]])

    def _corrected(
        self, forecast: Floats, slope: Floats, time: float, pace: float, scales: Floats
    ) -> Floats:
        """The point whose own slope is `slope` plus `pace` times its distance from the forecast."""
        point, identity = forecast.copy(), np.eye(len(scales))
        mean = point[0]
        for _ in range(_ITERATIONS):
            here = self._equations.at(mean, time)
            residual = here.drift - slope[0] - pace * (mean - forecast[0])
            mean += (change := lapack.dgesv(pace * identity - here.jacobian, residual)[2])
            if np.abs(change / scales).max() < _CONVERGED:
                break
        else:
            return point * math.nan
        if not np.array_equal(here.jacobian, self._jacobian):
            self._jacobian, self._lyapunov = here.jacobian, Lyapunov(here.jacobian)
        point[1:] += self._lyapunov(self._spreading(here, forecast[1:]) - slope[1:], pace / 2)
        return point

    def _spreading(self, here: Linearised, covariance: Floats) -> Floats:
        carried = here.jacobian @ covariance
        return carried + carried.T + self._equations.diffusion(here)
