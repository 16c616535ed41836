"""The search for the maximum likelihood, on the logarithms of the parameters and within limits.

Each step maximises a quadratic model inside a trust region. The model's curvature is that of the
cells' scores, as in Gauss and Newton's method. Where short steps show that it is off, the latest
changes of the gradient correct it (BFGS). A step that falls off a curved crest is followed by a
short one back onto it. SciPy has no method that takes limits, such a curvature and evaluations that
may be refused. An evaluation is only as accurate as the next step needs.

On a *ridge* the likelihood keeps rising, ever more slowly, as some parameters go to 0 or infinity.
The search stops when long steps gain next to nothing, and reports where they were heading.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import DcmeError
from sbml_dcme.inference.likelihood import Evaluation, Likelihood

CONVERGED = 1e-2
"""The distance from the maximum, in standard errors, within which a fit has converged."""

_POLISHED = 2e-4
_FLATTEST = 1e-4
"""Curvature added in every direction when a distance is measured: a standard error of 100."""

_FIRST_RADIUS, _LONGEST_STEP, _SHORTEST_STEP = 1.0, 3.0, 1e-9
_SHORT_STEP, _NEGLIGIBLE_GAIN, _LEVEL = 0.1, 1e-4, 1e-3
_MOST_REFUSALS = 8
_LOOSEST_AIM, _DAMPING = 1.0, 0.03

Penalty = Callable[[Floats], tuple[float, Floats, Floats]]
"""What is taken from the log-likelihood at a position, with its gradient and curvature."""


class Limits(NamedTuple):
    """The `lower` and `upper` ends of the positions."""

    lower: Floats
    upper: Floats

    def clip(self, position: Floats) -> Floats:
        """The nearest position within the limits."""
        return np.minimum(np.maximum(position, self.lower), self.upper)

    def blocking(self, position: Floats, direction: Floats) -> Flags:
        """Which parameters cannot follow a direction."""
        return np.where(direction > 0, position >= self.upper, position <= self.lower)


class Optimum(NamedTuple):
    """Where a search ended, and how many standard errors further the maximum seems to be.

    `ridge` is how far each parameter has gone along one, towards infinity or 0. `held` marks
    those at a limit, and `obstacle` says why the latest refused step was refused.
    """

    position: Floats
    value: float
    distance: float
    ridge: Floats
    held: Flags
    obstacle: str
    evaluations: int

    @property
    def converged(self) -> bool:
        """Whether the likelihood is at its highest nearby, or as good as that along a ridge."""
        return self.distance <= CONVERGED or bool(self.ridge.any())


class Search:
    """One climb from a start. `best` is the evaluation that it has reached.

    A ridge is measured from the `anchor`, by default the start.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        limits: Limits,
        start: Evaluation,
        penalty: Penalty | None = None,
        precision: float = _POLISHED,
        anchor: Floats | None = None,
    ) -> None:
        self._likelihood, self._limits, self._precision = likelihood, limits, precision
        self.best, self._penalty = start, penalty
        self._anchor = start.position if anchor is None else anchor
        self._secants: deque[tuple[Floats, Floats]] = deque(maxlen=len(start.position))
        self._correcting, self._scale = False, 1.0
        self._path = [(start.position, self._height(start))]
        self._radius, self._refusals, self._obstacle = _FIRST_RADIUS, 0, ""

    @property
    def curvature(self) -> Floats:
        """That of the log-likelihood at or near the `best` point, once the search has run."""
        return self._base

    def run(self, advance: Callable[[], object] = lambda: None, steps: int = 0) -> Optimum:
        """Climb until the maximum, a ridge or an obstacle, or for so many `steps`."""
        self._refresh()
        for _ in range(steps or 100 + 60 * len(self.best.position)):
            gradient, curvature = self._model(self.best, self._correcting)
            free = ~self._limits.blocking(self.best.position, gradient)
            distance = _distance(gradient[free], curvature[free][:, free])
            stuck = self._radius < _SHORTEST_STEP or self._refusals >= _MOST_REFUSALS
            arrived = distance <= self._precision or self._levels_off()
            if stuck or (arrived and not self._turn_back()):
                break
            if arrived:
                continue
            try:
                if not self._try(gradient, curvature, distance):
                    break
            except DcmeError as error:
                self._refusals, self._obstacle = self._refusals + 1, str(error)
            advance()
        ridge = self._drift() * free * (self._levels_off() or distance <= CONVERGED)
        ending = (distance, ridge, ~free, self._obstacle, self._likelihood.evaluations)
        return Optimum(self.best.position, self.best.value, *ending)

    def _height(self, found: Evaluation) -> float:
        return found.value - (self._penalty(found.position)[0] if self._penalty else 0.0)

    def _refresh(self) -> None:
        if self.best.curvature is None:
            self._likelihood.add_curvature(self.best)
        self._base = np.nan_to_num(self.best.curvature)  # type: ignore[arg-type]
        self._based_at = self.best.position

    def _model(self, found: Evaluation, correcting: bool) -> tuple[Floats, Floats]:
        gradient = found.gradient
        curvature = self._base if found.curvature is None else np.nan_to_num(found.curvature)
        curvature = curvature * self._scale
        for step, fall in self._secants if correcting else ():
            image = curvature @ step + 1e-8 * step
            expected, seen = step @ image, step @ fall
            if seen < 0.2 * expected:  # Powell's damping keeps the curvature positive
                fall = fall + (image - fall) * (0.2 * expected - seen) / (expected - seen)
            gained = fall[:, None] * fall / (step @ fall)
            curvature = curvature + gained - image[:, None] * image / expected
        if self._penalty:
            _, slope, bend = self._penalty(found.position)
            return gradient - slope, curvature + bend
        return gradient, curvature

    def _move(self, position: Floats, gradient: Floats, curvature: Floats, radius: float) -> Floats:
        """The best step within the limits. A parameter that meets its limit stops there."""
        step, free = np.zeros(len(position)), ~self._limits.blocking(position, gradient)
        while free.any():
            pull = (gradient - curvature @ (step * ~free))[free]
            step[free] = _step(pull, curvature[free][:, free], radius)
            reached = self._limits.clip(position + step)
            if not (beyond := free & (reached != position + step)).any():
                break
            shares = np.where(beyond, (reached - position) / np.where(beyond, step, 1), np.inf)
            first = shares.argmin()
            step[first], free[first] = (reached - position)[first] * (1 + 1e-12), False
        return self._limits.clip(position + step)

    def _try(self, gradient: Floats, curvature: Floats, distance: float) -> bool:
        """Take one step or shrink the region. Returns whether there is more to gain."""
        best, radius, likelihood = self.best, self._radius, self._likelihood
        # While much is to gain, do not drift along directions that gain nothing.
        damped = curvature + _DAMPING * max(0.0, min(distance, 30.0) - 2) ** 2 * np.eye(
            len(gradient)
        )
        step = self._move(best.position, gradient, damped, radius) - best.position
        length, promised = math.hypot(*step), float(step @ (gradient - curvature @ step / 2))
        aim = min(_LOOSEST_AIM, max(promised / 20, self._precision**2))
        if best.error > 4 * max(aim, likelihood.aim) and best.aim > aim:
            self.best = likelihood.evaluate(best.position, aim / 4, gradient=True)
            return True
        self._radius = min(length, radius) / 3
        if not promised > 0:
            return True
        trial = likelihood.evaluate(self._limits.clip(best.position + step), aim, gradient=True)
        if not math.isfinite(gain := self._gain(trial, promised)):
            return True
        # Far from the maximum, cells in the tails make the scores' curvature much too high.
        bent = float(step @ (best.gradient - trial.gradient) / (step @ self._base @ step + 1e-100))
        self._scale = max(bent, self._scale / 5) if bent < 0.3 and gain > 0.5 else 1.0
        if length < _SHORT_STEP and self._scale == 1:
            self._learn(step, trial, gain)
        else:
            self._secants.clear()
        if gain < promised / 2 and len(step) > 1 and not self._secants:
            slope, bend = self._model(trial, False)
            sideways = bend + np.outer(step, step) * (10 * np.trace(bend) / length**2)
            back = self._move(trial.position, slope, sideways, length / 2)
            second = likelihood.evaluate(back, aim, gradient=True)
            if (better := self._gain(second, promised)) > gain:
                trial, gain = second, better
        if gain > promised / 4:
            self._radius = min(_LONGEST_STEP, max(radius, 2 * length * (gain > 0.6 * promised)))
        if gain > 0:
            self.best = trial
            self._path.append((trial.position, self._path[-1][1] + gain))
            if (
                trial.curvature is not None
                or math.dist(trial.position, self._based_at) > _SHORT_STEP
            ):
                self._refresh()
        return gain > 0 or distance > CONVERGED or promised > self._noise(trial)

    def _noise(self, trial: Evaluation) -> float:
        return self.best.error + trial.error + 1e-13 * abs(trial.value)

    def _gain(self, trial: Evaluation, promised: float) -> float:
        best = self.best
        gain = self._height(trial) - self._height(best)
        if not (math.isfinite(gain) and np.isfinite(trial.gradient).all()):
            return -math.inf
        if max(promised, -gain) < self._noise(trial):  # only the gradients can tell
            slope = float((trial.position - best.position) @ (best.gradient + trial.gradient)) / 2
            gain += slope - (trial.value - best.value)
        return gain

    def _learn(self, step: Floats, trial: Evaluation, gain: float) -> None:
        """Go on with corrections if the curvature alone has clearly misjudged a step."""
        gradient, curvature = self._model(self.best, False)
        expected = step @ gradient - step @ curvature @ step / 2
        self._correcting = not abs(gain - expected) < 0.1 * abs(step @ gradient)
        self._secants.append((step, self.best.gradient - trial.gradient))

    def _turn_back(self) -> bool:
        """Whether the search has overshot a maximum onto a ridge. If so, it goes on from there."""
        drift, top = self._drift(), self.best
        far = np.abs(drift).max()
        for share in np.arange(_LONGEST_STEP / 2, far, _LONGEST_STEP / 2) / (far or 1):
            try:
                position = self._limits.clip(top.position - share * drift)
                trial = self._likelihood.evaluate(position, _NEGLIGIBLE_GAIN, gradient=True)
            except DcmeError:
                break
            gain = self._height(trial) - self._height(top)
            if gain > _NEGLIGIBLE_GAIN + self._noise(trial):
                self.best, self._path = trial, [(position, self._height(trial))]
                self._refresh()
                return True
            if not gain > -100 * _NEGLIGIBLE_GAIN:
                break
        return False

    def _levels_off(self) -> bool:
        """Whether the last steps were long, and gained less and less until next to nothing."""
        if len(self._path) < 3:
            return False
        (_, first), (before, second), (last, third) = self._path[-3:]
        slowing = third - second < min(_NEGLIGIBLE_GAIN, second - first)
        return slowing and math.dist(before, last) > _SHORT_STEP and bool(self._drift().any())

    def _drift(self) -> Floats:
        """The moves of the parameters that have gone far, in directions that are now level."""
        sizes, directions = np.linalg.eigh(self._base)
        level = directions[:, sizes < _LEVEL]
        moved = level @ ((self.best.position - self._anchor) @ level)
        return moved * (np.abs(moved) > max(2.0, np.abs(moved).max() / 4))


def _distance(gradient: Floats, curvature: Floats) -> float:
    sizes, directions = np.linalg.eigh(curvature)
    return math.sqrt(((gradient @ directions) ** 2 / (np.abs(sizes) + _FLATTEST)).sum())


def _step(gradient: Floats, curvature: Floats, radius: float) -> Floats:
    """The best step of about this length at most: Newton's, damped as by Moré and Sorensen."""
    sizes, directions = np.linalg.eigh(curvature)
    pulls = gradient @ directions
    sizes = np.abs(sizes) + 1e-12 * np.abs(sizes).max() + 1e-7
    for _ in range(30):
        parts = pulls / sizes
        if (length := math.hypot(*parts)) <= 1.02 * radius:
            break
        sizes += (length / radius - 1) * length**2 / (parts @ (parts / sizes))
    return directions @ parts
