"""Profile likelihoods: the most that the log-likelihood can be at each value of one quantity.

A quantity is held by a stiff penalty, so a parameter and a formula of several are treated alike.
Wherever the penalised search ends is an exact point of the profile, and the gradient there gives
the profile's slope. The *depth* of a point is the square root of twice its fall from the maximum.
An interval ends where the depth is the normal quantile of its level.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, DcmeError, ModelError, listing, warn
from sbml_dcme.importer.model import network_of
from sbml_dcme.inference.chain import slope_of
from sbml_dcme.inference.conditions import bound
from sbml_dcme.inference.experiment import Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.optimiser import Limits, Search, Summit
from sbml_dcme.inference.start import are_set
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import symbol, symbols, walk
from sbml_dcme.options import is_number
from sbml_dcme.progress import stage

_POSITIVE = ("symbol", "number", "add", "mul", "div", "pow", "exp", "min", "max")
_STIFFNESS, _PRECISION, _AIM = 0.03, 0.02, 2e-3
_DEPTH_ERROR = 0.02
_LONGEST_STRIDE, _FARTHEST, _MOST_POINTS = 3.0, 25.0, 30
_SHOWN_DEPTH, _SHOWN_RANGE, _SHOWN_POINTS = 3.0, math.log(1000), 10
_BETTER = 0.05


class Quantity:
    """A formula in the free parameters. Its *level* is its logarithm, if it is always positive."""

    def __init__(self, experiment: Experiment, text: Any, option: str) -> None:
        self.names = names = experiment.names
        formula = symbol(text) if text in names else experiment.formula(text, option)
        if varying := symbols(formula) & experiment.cells.values.keys():
            raise ModelError(f"{text!r} reads {listing(varying)}, which differs between the cells.")
        fixed = {k: v for k, v in network_of(experiment.model).parameters.items() if k not in names}
        self._formula = formula = bound(formula, fixed)
        if not symbols(formula):
            raise ModelError(f"{text!r} reads none of the fitted parameters: {listing(names, 20)}.")
        self.is_positive = all(one.op in _POSITIVE and one.value >= 0 for one in walk(formula))
        self.parameter = names.index(formula.name) if formula.op == "symbol" else None
        self.is_chance = formula in experiment.captures

    def level(self, position: Floats) -> tuple[float, Floats]:
        """The level at a position, and its gradient."""
        if self.parameter is not None:
            return position[self.parameter], np.eye(len(position))[self.parameter]
        values = dict(zip(self.names, np.exp(position), strict=True))
        value = float(evaluate(self._formula, values))
        slopes = [evaluate(slope_of(self._formula, k), values) * v for k, v in values.items()]
        if self.is_positive:
            return math.log(value), np.array(slopes) / value
        return value, np.array(slopes)

    def value(self, level: float) -> float:
        """The quantity at a level."""
        value = math.exp(level) if self.is_positive else level
        return min(value, 1.0) if self.is_chance else value


class Point(NamedTuple):
    """A point of a profile. `slope` is that of the `fall`, by the level."""

    level: float
    fall: float
    slope: float
    position: Floats
    blocked: bool = False

    @property
    def depth(self) -> float:
        """How many standard errors a parabola would need to fall so far."""
        return math.sqrt(2 * max(self.fall, 0.0))


def _levels_off(points: list[Point], depth: float) -> bool:
    """Whether the last points show a fall that slows down far short of a depth."""
    if len(points) < 3:
        return False
    levels, falls = np.array([point[:2] for point in points[-3:]]).T
    earlier, later = np.diff(falls)
    slowing = later / abs(levels[2] - levels[1]) < earlier / abs(levels[1] - levels[0]) / 2
    return earlier > 5 * _AIM and slowing and 10 * later < depth**2 / 2 - falls[-1]


def quantities(experiment: Experiment, of: Any) -> dict[Any, Quantity]:
    """Labelled quantities from a mapping, several expressions or one; by default the parameters."""
    of = experiment.names if of is None else of
    if not isinstance(of, Mapping):
        of = {text: text for text in (of if isinstance(of, list | tuple | pd.Index) else [of])}
    return {label: Quantity(experiment, text, "of") for label, text in of.items()}


def quantile(level: Any) -> float:
    """The depth at which an interval of this level ends."""
    if not (is_number(level) and 0 < level < 1):
        raise ModelError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


class Profiler:
    """Walks away from a summit, where the likelihood has about this `curvature`."""

    def __init__(
        self, likelihood: Likelihood, limits: Limits, summit: Summit, curvature: Floats
    ) -> None:
        self._likelihood, self._limits, self._summit = likelihood, limits, summit
        self._spread = np.linalg.pinv(curvature + 0.01 * np.eye(len(curvature)), hermitian=True)
        self._lowest_fall = 0.0

    def intervals(self, asked: dict[Any, Quantity], level: float) -> pd.DataFrame:
        """The estimate and the two ends for each quantity."""
        depth, rows = quantile(level), []
        with stage("Profiling", len(asked), "quantities") as profiling:
            for label, one in asked.items():
                ends = [self._end(one, side, depth)[0] for side in (-1, 1)]
                if np.isnan(ends).any():
                    warn(
                        f"An end of the interval of {label} was not found, and is NaN: the model "
                        "could not be solved out there. Give `bounds`, or raise `max_states`.",
                        AccuracyWarning,
                    )
                rows.append([one.value(at) for at in (self._top(one).level, *ends)])
                profiling.advance()
        self._warn_of_better()
        index = pd.Index(list(asked), name="parameter")
        return pd.DataFrame(rows, index, ["estimate", "lower", "upper"], dtype=float)

    def profile(self, label: str, one: Quantity) -> pd.DataFrame:
        """Points on both sides, out to a depth of 3 or a factor of 1000."""
        top = self._top(one)
        points = [top]
        for side in (-1, 1):
            end, walked = self._end(one, side, _SHOWN_DEPTH)
            span = abs(end - top.level)
            if not math.isfinite(span):
                span = _SHOWN_RANGE * self._scales(one)[1]
            path = [top]
            for level in top.level + side * np.linspace(0, span, _SHOWN_POINTS + 1)[1:]:
                near = sorted([*path, *walked], key=lambda point: abs(point.level - level))
                found = self._point(one, level, near[:1], path[-2:-1])
                if found is None or side * (found.level - path[-1].level) < span / 1000:
                    break
                path.append(found)
            points += path[1:]
        points.sort(key=lambda point: point.level)
        self._warn_of_better()
        table = pd.DataFrame(np.exp([point.position for point in points]), columns=one.names)
        table = table.drop(columns=label, errors="ignore")
        table.insert(0, label, [one.value(point.level) for point in points])
        heights = [self._summit.value - point.fall for point in points]
        table.insert(1, "log_likelihood", heights, allow_duplicates=True)
        return table

    def depth_at(self, one: Quantity, factor: float, steps: int) -> float:
        """The depth at a multiple of the estimate, or more if so many steps do not reach it."""
        top = self._top(one)
        found = self._point(one, top.level + math.log(factor), [top], [], steps)
        return math.inf if found is None or found.blocked else found.depth

    def _top(self, one: Quantity) -> Point:
        return Point(one.level(self._summit.position)[0], 0.0, 0.0, self._summit.position)

    def _scales(self, one: Quantity) -> tuple[float, float]:
        """The level's standard error, and its change when the parameters move by a factor of e."""
        gradient = one.level(self._summit.position)[1]
        unit = 1.0 if one.is_positive else float(np.abs(gradient).max()) or 1.0
        return min(unit, math.sqrt(gradient @ self._spread @ gradient)) or unit, unit

    def _end(self, one: Quantity, side: int, depth: float) -> tuple[float, list[Point]]:
        """The level at which the profile has a depth, or infinity; and the points on the way."""
        top, (error, unit) = self._top(one), self._scales(one)
        if one.parameter is not None and self._summit.ridge[one.parameter] * side > 0:
            return side * math.inf, []
        within, beyond, reach = [top], list[Point](), min(depth * error, unit)
        for _ in range(_MOST_POINTS):
            inner = within[-1]
            gone = side * (inner.level - top.level)
            level = top.level + side * reach
            found = self._point(one, level, [inner], beyond[-1:] or within[-2:-1])
            if found is None:
                if reach - gone > error / 4:
                    reach = gone + (reach - gone) / 3
                    continue
                return (side * math.inf if inner.fall < 0.01 < gone else math.nan), within
            slope, went = side * found.slope, side * (found.level - top.level)
            newton = (depth - found.depth) * found.depth / slope if slope > 0 else math.inf
            if found.depth < depth and reach - went > max(0.5 * (reach - gone), 0.1 * error):
                # The quantity can go no further: it is at a limit, or at the end of its range.
                return (side * math.inf if found.blocked else found.level), within
            if abs(found.depth - depth) < _DEPTH_ERROR and abs(newton) < error:
                return found.level + side * newton, within
            (within if found.depth < depth else beyond).append(found)
            if beyond:
                low, high = (side * (one[-1].level - top.level) for one in (within, beyond))
                if high - low < 1e-3 * error:
                    return top.level + side * high, within
                reach = went + newton if low < went + newton < high else (low + high) / 2
                continue
            if went > _FARTHEST * unit or (went > 3 * unit and _levels_off(within, depth)):
                return side * math.inf, within
            stride = max(went, error) if found.depth < 0.1 else min(newton, 2 * went)
            if found.blocked or depth - found.depth > 0.3:
                stride = max(stride, error / 4)
            reach = went + min(stride, _LONGEST_STRIDE * unit)
        return math.nan, within

    def _point(
        self, one: Quantity, level: float, near: list[Point], other: list[Point], steps: int = 0
    ) -> Point | None:
        """The point at about a level, from a guess through a `near` point and perhaps another."""
        width, origin = _STIFFNESS * self._scales(one)[0], near[0]

        def penalty(position: Floats) -> tuple[float, Floats, Floats]:
            reached, gradient = one.level(position)
            gap = (reached - level) / width - origin.slope * width
            return gap**2 / 2, gap * gradient / width, np.outer(gradient, gradient) / width**2

        if other and abs(other[0].level - origin.level) > width:
            direction = (other[0].position - origin.position) / (other[0].level - origin.level)
        else:
            gradient = one.level(origin.position)[1]
            direction = self._spread @ gradient / (gradient @ self._spread @ gradient or 1.0)
        move = direction * (level - origin.level)
        move /= max(1.0, np.abs(move).max() / (2 * _LONGEST_STRIDE))
        for guess in (self._limits.clip(origin.position + move), origin.position):
            try:
                start = self._likelihood.evaluate(guess, _AIM, gradient=True)
            except DcmeError:
                continue
            if math.isfinite(start.value):
                break
        else:
            return None
        # Away from the summit, the best point may lie back off its ridge.
        anchor = self._summit.position - self._summit.ridge
        search = Search(self._likelihood, self._limits, start, penalty, _PRECISION, anchor)
        found = search.run(steps=steps)
        if found.obstacle and found.distance > 10 * _PRECISION:
            return None
        (reached, gradient), fall = one.level(found.position), self._summit.value - found.value
        self._lowest_fall = min(self._lowest_fall, fall)
        blocked = bool((found.held & are_set(self._limits).any(axis=0)).any())
        # Along the path, what the search has left of the gradient in other parameters cancels.
        path = (found.position - origin.position) * ~found.held
        slope = -float(search.best.gradient @ path) / float(gradient @ path or math.inf)
        return Point(reached, fall, slope, found.position, blocked)

    def _warn_of_better(self) -> None:
        if self._lowest_fall < -_BETTER:
            warn(
                f"A profile met a log-likelihood that is higher than the fit's by "
                f"{-self._lowest_fall:.2g}, so the fit is not the maximum. Fit again with more "
                "`starts`.",
                AccuracyWarning,
            )
