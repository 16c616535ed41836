"""Which cells to solve, and with what weights, for a mean over all cells.

A continuous draw is summed by the trapezoid rule in its score (see `network/variation.py`), and a
discrete one value by value. For a smooth dependence, halving the step squares the error and keeps
all earlier cells. A cell's *radius* is the score at which the normal density has fallen as far from
its peak as the cell's own has. Cells beyond some radius are left out.

Where that needs too many cells, they are *sampled*: in several independent *replicates*, each a
scrambled Sobol sequence.

The trapezoid rule's error is estimated from the same cells at twice and four times the step, and is
extrapolated only if no draw is rounded or compared. That of a sample comes from the spread of its
replicates. For a passage or a likelihood, in which rare cells can dominate, the radius grows until
they no longer change the sum.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import DcmeError
from sbml_dcme.network.draws import LAWS
from sbml_dcme.network.network import Network
from sbml_dcme.network.variation import FARTHEST_SCORE, Values, arguments, value_at

Distance = Callable[[Floats, Floats], Any]
"""How far apart two mixtures of the same cells are, given their weights: a number, or several."""

MOST_SUMMED = 2
"""More continuous draws than this are sampled."""

RARE_RADIUS = 3.0
"""A cell beyond it that cannot be solved is left out, with all that are as rare."""

_STEP = 1.5
_SHIFT = 0.125
"""No cell has the score 0, at which a draw's value is often 0 and has no logarithm."""
_COARSE_AIM = 1e-3
"""The first step sums the normal density itself to a third of this."""
_RING = 1.5
"""What lies beyond the radius is extrapolated from two rings of this width."""
_LARGEST_RADIUS = 20.0
_ROUNDING = 2e-14
"""Of the chance of a discrete value, for each unit of that value."""
_MOST_LISTED = 1_000_000
_REPLICATES, _FIRST_SAMPLES, _DEVIATIONS = 8, 4, 3.0


class TooManyCells(DcmeError):
    """A discrete draw has too many values to list."""


class Cells(NamedTuple):
    """Some cells, with what they have `drawn`, their `weights`, and the weight that is `left_out`.

    A cell's row of `points` has the score of each draw, or its value if that is summed value by
    value. Its `places` are those on each grid, or else the number of its replicate.
    """

    drawn: dict[str, Floats]
    points: Floats
    places: Integers
    weights: Floats
    radii: Floats
    left_out: float

    @property
    def keys(self) -> list[tuple[float, ...]]:
        """What tells each cell from the others, under any rule for the same draws."""
        return list(map(tuple, self.points.tolist()))

    @property
    def rounding(self) -> float:
        """What rounding can add to the error of all the weights of discrete draws."""
        return _ROUNDING * float(1 + self.points.max(axis=0).sum())

    def values(self, cell: int) -> dict[str, float]:
        """What one of them has drawn."""
        return {name: float(column[cell]) for name, column in self.drawn.items()}

    def shares(self, chosen: Flags | bool = True) -> Floats:
        """The weights of a mixture of the chosen ones. If there is none, all are 0."""
        weights = self.weights * chosen
        return np.asarray(weights / (weights.sum() or 1.0))


@dataclass(frozen=True)
class Rule:
    """The `halvings` of each draw's step, and the `radius`, which may grow up to the `farthest`.

    With `samples` in each replicate, the continuous draws are sampled, and so are the discrete ones
    unless it `lists_discrete`.
    """

    network: Network
    halvings: tuple[int, ...]
    radius: float
    farthest: float = _LARGEST_RADIUS
    samples: int = 0
    lists_discrete: bool = True

    @classmethod
    def first(cls, network: Network, aim: float) -> "Rule":
        """The coarsest rule that may meet an aim."""
        count, continuous = len(network.variation.draws), len(continuous_draws(network))
        rarest = np.clip(aim / (100 if count == 1 else 10), 1e-80, 1e-5)
        radius = math.sqrt(special.chdtri(min(count, 3), rarest))
        samples = _FIRST_SAMPLES * (continuous > MOST_SUMMED)
        return cls(network, (int(aim < _COARSE_AIM),) * count, radius, samples=samples)

    def sampled(self) -> "Rule":
        """The first rule that samples every draw."""
        return replace(self, samples=_FIRST_SAMPLES, lists_discrete=False)

    def cells(self) -> Cells:
        """The cells to solve, the likeliest first."""
        parameters = self.network.parameters
        draws, scores = self.network.variation.draws, self._sampled_scores()
        origins, left_out = np.arange(len(scores)), 0.0
        points, places = np.zeros((len(scores), 0)), np.zeros((len(scores), 0), np.int64)
        weights, squares = np.full(len(scores), 1 / len(scores)), np.zeros(len(scores))
        drawn: dict[str, Floats] = {}
        for axis, (name, draw) in enumerate(draws.items()):
            values, is_listed = {**parameters, **drawn}, draw.op in LAWS and self.lists_discrete
            if is_listed:
                point, weight = self._listed(name, values, len(weights))
                place = np.zeros(1, np.int64)
            elif self.samples:
                point, weight = scores[origins, axis, None], np.ones(1)
                place = origins[:, None] // self.samples
            else:
                step = _STEP / 2 ** self.halvings[axis]
                reach = math.ceil((self.radius + _RING) / step)
                place = np.arange(-reach, reach + 1)
                point = _SHIFT + step * place
                weight = step * np.exp(-(point**2) / 2) / math.sqrt(math.tau)
            point, place, weight, _ = np.broadcast_arrays(point, place, weight, weights[:, None])
            with np.errstate(divide="ignore", over="ignore"):
                farther = squares[:, None] + 2 * np.log(weight.max(axis=1, keepdims=True) / weight)
            weight, kept = weights[:, None] * weight, farther <= self.radius**2
            rows, left_out = np.nonzero(kept)[0], left_out + float(weight[~kept].sum())
            origins, weights, squares = origins[rows], weight[kept], farther[kept]
            points = np.column_stack([points[rows], point[kept]])
            places = np.column_stack([places[rows], place[kept]])
            drawn = {other: column[rows] for other, column in drawn.items()}
            values = {**parameters, **drawn}
            drawn[name] = point[kept] if is_listed else value_at(name, draw, values, point[kept])
        order = np.argsort(squares, kind="stable")
        drawn = {name: column[order] for name, column in drawn.items()}
        radii = np.sqrt(squares[order])
        return Cells(drawn, points[order], places[order], weights[order], radii, left_out)

    def moved(self, cells: Cells) -> tuple[dict[str, Floats], Floats]:
        """What another rule's cells draw in this network, and the discrete part of each weight."""
        drawn: dict[str, Floats] = {}
        chances, draws = np.ones(len(cells.weights)), self.network.variation.draws
        for (name, draw), point in zip(draws.items(), cells.points.T, strict=True):
            values = {**self.network.parameters, **drawn}
            if draw.op in LAWS and self.lists_discrete:
                chances = chances * LAWS[draw.op].chances(point, *arguments(name, draw, values))
                drawn[name] = point
            else:
                drawn[name] = value_at(name, draw, values, point)
        return drawn, chances

    def judged(self, cells: Cells, distance: Distance, is_bounded: bool) -> tuple[Any, "Rule"]:
        """The estimated error of the cells' mixture, and the rule to try next.

        If a distance `is_bounded` by 1, the cells left out add no more to it than their weight.
        """
        inner, finer = (
            self._sampling_error(cells, distance)
            if self.samples
            else self._step_error(cells, distance)
        )
        outer = 2 * cells.left_out  # the others are scaled up by as much
        if cells.left_out and not is_bounded:
            outer = np.maximum(outer, self.beyond(cells, distance))
        if np.max(outer) > np.max(inner):
            finer = replace(self, radius=min(self.farthest, self.radius + _RING / 2))
        return inner + outer, finer

    def beyond(self, cells: Cells, distance: Distance) -> Any:
        """What the cells left out would change, if each ring does so much less than the last."""
        whole, *inner = (cells.shares(cells.radii <= self.radius - n * _RING) for n in range(3))
        last, before = distance(whole, inner[0]), distance(*inner)
        ratio = last / np.maximum(before, last / 0.9 + 1e-300)
        return last * ratio / (1 - ratio)

    def _step_error(self, cells: Cells, distance: Distance) -> tuple[Any, "Rule"]:
        """From the same cells at twice and four times the step.

        All steps are doubled at once: where only the ratio of two draws matters, one is not enough.
        """
        axes, whole = continuous_draws(self.network), cells.shares()
        if not axes:
            return 0.0, self
        half, quarter = (cells.shares((cells.places % n == 0).all(axis=1)) for n in (2, 4))
        last, before = distance(whole, half), distance(half, quarter)
        if self.network.variation.is_smooth:
            error = 4 * last**2 / np.maximum(before, 4 * last + 1e-300)
        else:
            error = np.maximum(last, before / 2)
        gaps = {x: np.max(distance(whole, cells.shares(cells.places[:, x] % 2 == 0))) for x in axes}
        coarse = [axis for axis in axes if gaps[axis] >= np.max(last) / 4] or axes
        halvings = tuple(n + (axis in coarse) for axis, n in enumerate(self.halvings))
        return error, replace(self, halvings=halvings)

    def _sampling_error(self, cells: Cells, distance: Distance) -> tuple[Any, "Rule"]:
        whole, replicates = cells.shares(), cells.places.max(axis=1)
        gaps = [distance(whole, cells.shares(replicates == one)) for one in range(_REPLICATES)]
        error = _DEVIATIONS * np.sqrt(np.mean(np.square(gaps), axis=0) / (_REPLICATES - 1))
        return error, replace(self, samples=2 * self.samples)

    def _sampled_scores(self) -> Floats:
        """They are the same at each call, so that results repeat and sweeps are smooth."""
        count = len(self.halvings)
        if not self.samples:
            return np.zeros((1, count))
        from scipy.stats import qmc

        shares = [qmc.Sobol(count, seed=one).random(self.samples) for one in range(_REPLICATES)]
        return np.asarray(special.ndtri(np.vstack(shares).clip(1e-12)))

    def _listed(self, name: str, values: Values, rows: int) -> tuple[Floats, Floats]:
        """For each cell so far, a row of values that a discrete draw can have; their chances."""
        draw = self.network.variation.draws[name]
        low = value_at(name, draw, values, -FARTHEST_SCORE)
        width = (value_at(name, draw, values, self.radius + _RING) - low).max() + 1
        if width * rows > _MOST_LISTED:
            raise TooManyCells(f"{name} can take too many values to solve for each of them.")
        sizes, given = low[:, None] + np.arange(width), arguments(name, draw, values)
        return sizes, LAWS[draw.op].chances(sizes, *(one[:, None] for one in given))


class Solved(NamedTuple):
    """The `parts` that were taken from the results of some `cells`, and the rule's own `error`."""

    rule: Rule
    cells: Cells
    parts: list[Any]
    error: Any

    @property
    def weights(self) -> Floats:
        """They sum to 1."""
        return self.cells.shares()

    @property
    def is_exact(self) -> bool:
        """Whether each cell stands only for itself, so that a proved error stays one."""
        return not (self.rule.samples or continuous_draws(self.rule.network))


def settle(
    rule: Rule,
    solve: Callable[[Cells, int], Any],
    compare: Callable[[Sequence[Any]], Distance],
    aim: float,
    allows: Callable[[int], bool],
    is_bounded: bool,
) -> Solved:
    """Refine a rule until its error meets the aim, as long as the caller `allows` so many cells.

    `solve` gives a cell's part, or None to leave out all cells that are as rare. `compare` gives
    the distance between mixtures of some parts, and `is_bounded` is as for `Rule.judged`.
    """
    known: dict[tuple[float, ...], Any] = {}
    cells = rule.cells()
    while True:
        for cell, key in enumerate(cells.keys):
            if key not in known:
                known[key] = solve(cells, cell)
            if known[key] is None:
                radius = float(cells.radii[cell]) - 1e-6
                rule = replace(rule, radius=radius, farthest=radius)
                cells = rule.cells()
                break
        parts = [known[key] for key in cells.keys]
        error, finer = rule.judged(cells, compare(parts), is_bounded)
        if (
            not np.max(error) > aim
            or finer == rule
            or not allows(len((more := finer.cells()).weights))
        ):
            return Solved(rule, cells, parts, error)
        rule, cells = finer, more


def continuous_draws(network: Network) -> list[int]:
    """Their places among a network's draws."""
    draws = network.variation.draws.values()
    return [axis for axis, draw in enumerate(draws) if draw.op not in LAWS]
