"""Profile likelihoods: the most that the log-likelihood can be at each value of one quantity.

A quantity is held by a stiff penalty, so a parameter and a formula of several are treated alike.
Wherever the penalised search ends is an exact point of the profile, and the gradient there gives
the profile's slope. The *depth* of a point is its likelihood root: the square root of twice its
fall from the maximum. An interval ends where the depth is the normal quantile of its level.

A search that fails can only make a point seem too deep. So any point within that depth shows that
the interval reaches it, whichever quantity was held, but only a search that has converged shows
that the interval ends.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import AccuracyWarning, DcmeError, ModelError, ModelWarning, listing, warn
from sbml_dcme.importer.model import network_of
from sbml_dcme.inference.conditions import bound
from sbml_dcme.inference.experiment import Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.optimiser import Limits, Optimum, Search
from sbml_dcme.inference.start import are_set
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import symbol, symbols, walk
from sbml_dcme.options import is_number
from sbml_dcme.progress import stage
from sbml_dcme.results.fit import LIMITED, labelled
from sbml_dcme.statespace.firings import slope_of

_POSITIVE = ("symbol", "number", "add", "mul", "div", "pow", "exp", "min", "max")
_STIFFNESS, _PRECISION, _AIM = 0.03, 0.02, 2e-3
_DEPTH_ERROR = 0.02
_LONGEST_STRIDE, _FARTHEST, _MOST_POINTS = 3.0, 25.0, 30
_SHOWN_DEPTH, _SHOWN_RANGE, _SHOWN_POINTS = 3.0, math.log(1000), 10
_ROUGH_PRECISION, _ROUGH_STEPS = 0.3, 6
_BETTER = 0.05
"""A gain in log-likelihood that would move the end of a 95% interval by 1% of its reach."""

_FLAT, _VAGUE = 0.01, 1.0
"""With less curvature, a direction is as good as free, or is uncertain by a factor of e or more."""


class HigherPoint(Exception):
    """A profile has met a `position` at which the likelihood is higher than at its optimum."""

    def __init__(self, position: Floats) -> None:
        self.position = position


class Quantity:
    """A formula in the free parameters. Its *level* is its logarithm, if it is always positive."""

    def __init__(self, experiment: Experiment, text: Any, option: str) -> None:
        self.names = names = experiment.names
        formula = symbol(text) if text in names else experiment.formula(text, option)
        varying = symbols(formula) & network_of(experiment.model).variation.differing
        if varying := varying | symbols(formula) & experiment.cells.values.keys():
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
    """A point of a profile. `slope` is that of the `fall`, by the level.

    `held` marks the parameters that one of their limits holds back.
    """

    level: float
    fall: float
    slope: float
    position: Floats
    curvature: Floats
    held: Flags
    converged: bool = True

    @property
    def depth(self) -> float:
        """How many standard errors a parabola would need to fall so far."""
        return math.sqrt(2 * max(self.fall, 0.0))


class _End(NamedTuple):
    """The `level` at which an interval ends, the `points` within it, and the last one tried."""

    level: float
    points: list[Point]
    last: Point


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
    texts = labelled(of, experiment.names)
    return {label: Quantity(experiment, text, "of") for label, text in texts.items()}


def quantile(level: Any) -> float:
    """The depth at which an interval of this level ends."""
    if not (is_number(level) and 0 < level < 1):
        raise ModelError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri((1 + level) / 2))


class Profiler:
    """Walks away from an optimum, where the likelihood has about this `curvature`.

    With `stop_if_higher` it raises `HigherPoint` on meeting one, and else it warns.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        limits: Limits,
        optimum: Optimum,
        curvature: Floats,
        stop_if_higher: bool,
    ) -> None:
        self._likelihood, self._limits, self._optimum = likelihood, limits, optimum
        self._curvature, self._spread = curvature, _spread(curvature)
        self._stop_if_higher = stop_if_higher
        self._met: list[Point] = []

    def intervals(self, asked: dict[Any, Quantity], level: float) -> pd.DataFrame:
        """The estimate and the two ends for each quantity."""
        depth, ends = quantile(level), {}
        with stage("Profiling", len(asked), "quantities") as profiling:
            for label, one in asked.items():
                ends[label] = [self._end(one, side, depth) for side in (-1, 1)]
                for side, end in zip((-1, 1), ends[label], strict=True):
                    self._try_afresh(one, side, end)
                profiling.advance()
            for label, one in asked.items():
                pairs = zip((-1, 1), ends[label], strict=True)
                ends[label] = [self._extended(one, side, depth, end) for side, end in pairs]
        rows = [
            [one.value(at) for at in (self._top(one).level, *(end.level for end in ends[label]))]
            for label, one in asked.items()
        ]
        index = pd.Index(list(asked), name="parameter")
        table = pd.DataFrame(rows, index, ["estimate", "lower", "upper"], dtype=float)
        marks = [self._marks(label, *ends[label]) for label in asked]
        self._warn_of_better()
        return table.assign(**{LIMITED: np.array(marks, object)}) if any(marks) else table

    def _try_afresh(self, one: Quantity, side: int, end: _End) -> None:
        """Search just beyond an end from the fit's own start, if the likelihood may have branches.

        Where the data leave a direction open, the model often explains them in several ways, such
        as by very slow or by very fast switching. A walk from the optimum follows only one.
        """
        is_open = len(one.names) > 1 and np.linalg.eigvalsh(self._curvature)[0] < _VAGUE
        if is_open and math.isfinite(end.level):
            start = self._limits.clip(np.log(list(self._likelihood.experiment.start.values())))
            origin = self._top(one)._replace(level=one.level(start)[0], position=start)
            origin = origin._replace(curvature=np.zeros_like(self._curvature))
            self._point(one, end.level + side * self._scales(one)[0] / 2, [origin], [])

    def _extended(self, one: Quantity, side: int, depth: float, end: _End) -> _End:
        """The end again, from any point of another profile that shows it to lie further out."""
        inside = [point for point in self._met if point.depth < depth - 5 * _DEPTH_ERROR]
        levels = [side * one.level(point.position)[0] for point in inside]
        if not max(levels, default=-math.inf) > side * end.level:
            return end
        farthest = inside[int(np.argmax(levels))]
        return self._end(one, side, depth, farthest._replace(level=side * max(levels), slope=0.0))

    def _marks(self, label: Any, lower: _End, upper: _End) -> str | None:
        """Which ends depend on the `bounds` of which parameters. Warns of those, and of NaN."""
        names, marks = np.array(self._likelihood.names), []
        captures = self._likelihood.experiment.captures
        is_chance = np.array([symbol(name) in captures for name in self._likelihood.names])
        for word, end in (("lower", lower), ("upper", upper)):
            # No chance is above 1, whatever the bounds.
            held = end.last.held & ~(is_chance & (end.last.position >= 0))
            if math.isnan(end.level):
                warn(
                    f"The {word} end of the interval of {label} was not found, and is NaN: the "
                    "model could not be fitted out there. Give `bounds`, or raise `max_states`.",
                    AccuracyWarning,
                )
            elif held.any():
                marks.append(f"{word}: {listing(names[held], 50)}")
                fault = "The data set no limit within them, but may do so beyond."
                if math.isfinite(end.level):
                    fault = "The data alone would allow a wider interval."
                warn(
                    f"The {word} end of the interval of {label} is only a limit of the search: the "
                    f"profile met the `bounds` of {listing(names[held], 50)}. {fault}",
                    ModelWarning,
                )
        return "; ".join(marks) or None

    def profile(self, label: str, one: Quantity) -> pd.DataFrame:
        """Points on both sides, out to a depth of 3 or a factor of 1000."""
        top = self._top(one)
        points = [top]
        for side in (-1, 1):
            end, walked, _ = self._end(one, side, _SHOWN_DEPTH)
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
        heights = [self._optimum.value - point.fall for point in points]
        table.insert(1, "log_likelihood", heights, allow_duplicates=True)
        return table

    def depth_at(self, one: Quantity, factor: float) -> float:
        """The depth at a multiple of the estimate, or more if a few steps do not reach it."""
        top = self._top(one)
        found = self._point(one, top.level + math.log(factor), [top], [], roughly=True)
        return math.inf if found is None or found.held.any() else found.depth

    def _top(self, one: Quantity) -> Point:
        position, held = (
            self._optimum.position,
            self._optimum.held & are_set(self._limits).any(axis=0),
        )
        return Point(one.level(position)[0], 0.0, 0.0, position, self._curvature, held)

    def _scales(self, one: Quantity) -> tuple[float, float]:
        """The level's standard error, and its change when the parameters move by a factor of e."""
        gradient = one.level(self._optimum.position)[1]
        unit = 1.0 if one.is_positive else float(np.abs(gradient).max()) or 1.0
        return min(unit, math.sqrt(gradient @ self._spread @ gradient)) or unit, unit

    def _end(self, one: Quantity, side: int, depth: float, first: Point | None = None) -> _End:
        """Walk to where the profile has a depth, from the optimum or from a `first` point."""
        top, (error, unit) = self._top(one), self._scales(one)
        within, beyond = [first or top], list[Point]()
        if one.parameter is not None and self._optimum.ridge[one.parameter] * side > 0:
            return _End(side * math.inf, within, top._replace(held=top.held & False))
        reach = side * (within[0].level - top.level) + min(depth * error, unit)
        for _ in range(_MOST_POINTS):
            inner = within[-1]
            gone = side * (inner.level - top.level)
            found = self._point(
                one, top.level + side * reach, [inner], beyond[-1:] or within[-2:-1]
            )
            went = side * (found.level - top.level) if found else gone
            is_short = reach - went > max(0.5 * (reach - gone), 0.1 * error)
            is_final = found and (is_short or found.depth > depth - _DEPTH_ERROR)
            if found is None or (is_final and not found.converged):
                is_flat = inner.fall < _FLAT < gone
                if reach - gone > error / 4 and not (is_flat and gone > _LONGEST_STRIDE * unit):
                    reach = gone + (reach - gone) / 3
                    continue
                return _End(side * math.inf if is_flat else math.nan, within, inner)
            slope, is_held = side * found.slope, found.held.any()
            newton = (depth - found.depth) * found.depth / slope if slope > 0 else math.inf
            if found.depth < depth and is_short:
                # The quantity can go no further: it is at a limit, or at the end of its range.
                return _End(side * math.inf if is_held else found.level, within, found)
            if abs(found.depth - depth) < _DEPTH_ERROR and abs(newton) < error:
                return _End(found.level + side * newton, within, found)
            (within if found.depth < depth else beyond).append(found)
            if beyond:
                low, high = (side * (one[-1].level - top.level) for one in (within, beyond))
                if high - low < 1e-3 * error:
                    return _End(top.level + side * high, within, beyond[-1])
                reach = went + newton if low < went + newton < high else (low + high) / 2
                continue
            if went > _FARTHEST * unit or (went > 3 * unit and _levels_off(within, depth)):
                return _End(side * math.inf, within, found._replace(held=found.held & False))
            stride = max(went, error) if found.depth < 0.1 else min(newton, 2 * went)
            if is_held or depth - found.depth > 0.3:
                stride = max(stride, error / 4)
            reach = went + min(stride, _LONGEST_STRIDE * unit)
        return _End(math.nan, within, within[-1])

    def _point(
        self,
        one: Quantity,
        level: float,
        near: list[Point],
        other: list[Point],
        roughly: bool = False,
    ) -> Point | None:
        """The point at about a level, from a guess through a `near` point and perhaps another."""
        width, origin = _STIFFNESS * self._scales(one)[0], near[0]

        def penalty(position: Floats) -> tuple[float, Floats, Floats]:
            reached, gradient = one.level(position)
            gap = (reached - level) / width - origin.slope * width
            return gap**2 / 2, gap * gradient / width, np.outer(gradient, gradient) / width**2

        behind = other[0] if other and abs(other[0].level - origin.level) > width else None
        move = _direction(one, origin, behind) * (level - origin.level)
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
        # Away from the optimum, the best point may lie back off its ridge.
        anchor = self._optimum.position - self._optimum.ridge
        precision, steps = (_ROUGH_PRECISION, _ROUGH_STEPS) if roughly else (_PRECISION, 0)
        search = Search(self._likelihood, self._limits, start, penalty, precision, anchor)
        found = search.run(steps=steps)
        (reached, gradient), fall = one.level(found.position), self._optimum.value - found.value
        if fall < -_BETTER and self._stop_if_higher:
            raise HigherPoint(found.position)
        converged = found.distance <= 10 * precision or bool(found.ridge.any())
        if found.obstacle and not converged:
            return None
        held = found.held & are_set(self._limits).any(axis=0)
        # Along the path, what the search has left of the gradient in other parameters cancels.
        path = (found.position - origin.position) * ~found.held
        slope = -float(search.best.gradient @ path) / float(gradient @ path or math.inf)
        self._met.append(
            Point(reached, fall, slope, found.position, search.curvature, held, converged)
        )
        return self._met[-1]

    def _warn_of_better(self) -> None:
        if (gain := -min((point.fall for point in self._met), default=0.0)) > _BETTER:
            warn(
                f"A profile met a log-likelihood that is higher than the fit's by {gain:.2g}, but "
                "the search could not settle there. The estimates are not the maximum, and their "
                "intervals do not hold. Free fewer parameters, or narrow their `bounds`.",
                AccuracyWarning,
            )


def _spread(curvature: Floats) -> Floats:
    return np.asarray(np.linalg.pinv(curvature + _FLAT * np.eye(len(curvature)), hermitian=True))


def _direction(one: Quantity, origin: Point, behind: Point | None) -> Floats:
    """How the position should change with the level, going on as it came from a point `behind`.

    What it drifted in free directions is not repeated, since that would grow from point to point
    until the rates were too far apart to be solved.
    """
    spread, gradient = _spread(origin.curvature), one.level(origin.position)[1]
    kept = np.zeros(len(gradient))
    if behind:
        secant = (behind.position - origin.position) / (behind.level - origin.level)
        kept = secant - _FLAT * spread @ secant
    missing = float((1 - gradient @ kept) / (gradient @ spread @ gradient or 1.0))
    return kept + missing * spread @ gradient
