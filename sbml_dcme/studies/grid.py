"""The points of a sweep, and the sizes that neighbouring points share.

A *stretch* is a run of points along which one parameter moves one way. Where the sizes that a
separate call would start from are alike at both its ends, all its points start from the larger, so
they can share one state space. The choice rests on the grid alone, never on which points came
before, so a point gets the same answer wherever and in whatever order it is solved.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from sbml_dcme.bounds.drift.search import provable_sizes
from sbml_dcme.errors import ModelError, collecting
from sbml_dcme.importer.model import Model
from sbml_dcme.importer.parameters import parameter_names
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import SteadyRefinement

_MOST_POINTS = 1_000_000
_LONGEST_STRETCH = 16
_MOST_EXTRA_STATES = 1.4
_FEW_STATES = 5000
"""Up to this many states cost less to solve than their sizes do to choose."""


class Point(NamedTuple):
    """A row of the grid. `sizes` are shared ones; `provable` says that they likely have a bound."""

    row: int
    values: dict[str, float]
    sizes: tuple[int, ...] = ()
    provable: bool = False


class Grid(NamedTuple):
    """A row of `values` per point, and the rows in the `order` in which to solve them."""

    names: list[str]
    values: np.ndarray
    order: list[int]


def read_grid(grid: Any, model: Model) -> Grid:
    """All combinations of a mapping's values, the last fastest; or the rows of a DataFrame."""
    if not hasattr(grid, "items") or not len(grid.keys()):
        raise ModelError('The grid must map parameters to their values, as in {"k": [1, 2, 4]}.')
    names = parameter_names(model, list(grid.keys()))
    axes = [_axis(name, values) for name, values in grid.items()]
    if isinstance(grid, pd.DataFrame):
        return Grid(names, np.column_stack(axes), list(range(len(grid))))
    shape = [len(axis) for axis in axes]
    if math.prod(shape) > _MOST_POINTS:
        raise ModelError(
            f"The grid has {math.prod(shape):,} points, more than {_MOST_POINTS:,}. Give fewer "
            "values, or a DataFrame with just the points that you want."
        )
    rows = np.arange(math.prod(shape)).reshape(shape)
    longest = max(range(len(shape)), key=lambda axis: (shape[axis], axis))
    order = np.moveaxis(rows, longest, -1).ravel().tolist()
    return Grid(names, np.array(list(product(*axes))), order)


def _axis(name: str, given: Any) -> list[float]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    if isinstance(given, np.ndarray) and not given.ndim:
        given, several = given.item(), False
    values = list(given) if several else [given]
    if not values:
        raise ModelError(f"The grid has no value for {name}. Give at least one.")
    for value in values:
        if not isinstance(value, Real) or not -1e308 < cast(float, value) < 1e308:
            raise ModelError(f"A value of {name} must be a finite number, not {repr(value)[:60]}.")
    return [float(value) for value in values]


class _End(NamedTuple):
    """What a separate call would start from, at one end of a stretch."""

    problem: SteadyProblem
    sizes: tuple[int, ...]
    provable: bool


def planned(grid: Grid, pose_at: Callable[[dict[str, float]], SteadyProblem]) -> Iterator[Point]:
    """The points in their order, each as soon as its sizes are chosen."""
    for rows in _stretches(grid):
        values = [dict(zip(grid.names, grid.values[row].tolist(), strict=True)) for row in rows]
        yield from _along(list(map(Point, rows, values)), pose_at)


def _stretches(grid: Grid) -> Iterator[list[int]]:
    rows, heading = grid.order[:1], None
    for row in grid.order[1:]:
        step = np.sign(grid.values[row] - grid.values[rows[-1]])
        if np.count_nonzero(step) > 1 or (heading is not None and (step != heading).any()):
            yield rows
            rows, heading = [row], None
        else:
            rows.append(row)
            heading = step
    yield rows


def _along(
    points: list[Point], pose_at: Callable[[dict[str, float]], SteadyProblem]
) -> Iterator[Point]:
    """Halve a stretch until the ends of each part are alike."""

    @cache
    def end(place: int) -> _End | None:
        return _end(pose_at, points[place].values)

    def part(low: int, high: int) -> Iterator[Point]:
        inside = points[low : high + (high == len(points) - 1)]
        if high - low <= _LONGEST_STRETCH:
            first = end(low)
            last = end(high) if first else None
            if first and last and (sizes := _shared(first, last)) is not None:
                provable = first.provable and last.provable
                yield from (point._replace(sizes=sizes, provable=provable) for point in inside)
                return
            # Choosing sizes here is done one point at a time, so it must not become the main work.
            if high - low < 4 or not (first and last and first.provable and last.provable):
                yield from inside
                return
        yield from part(low, (low + high) // 2)
        yield from part((low + high) // 2, high)

    return part(0, len(points) - 1) if len(points) > 2 else iter(points)


def _end(
    pose_at: Callable[[dict[str, float]], SteadyProblem], values: dict[str, float]
) -> _End | None:
    try:
        with collecting():
            problem = pose_at(values)
            refinement = SteadyRefinement(problem)
            sizes = refinement.starting_sizes()
            if not refinement.is_cheap(sizes):
                return None
            sizes, fixed = refinement.provable(sizes), (~problem.limits.free).tolist()
            provable = provable_sizes(problem.network, problem.groups, sizes, fixed) == sizes
    except Exception:  # the point itself meets the same error, and records it
        return None
    return _End(problem, tuple(sizes), provable)


def _shared(first: _End, last: _End) -> tuple[int, ...] | None:
    """The larger of each size, unless that gives either end far more states than it needs."""
    if first.problem.groups != last.problem.groups:
        return None
    sizes = tuple(map(max, first.sizes, last.sizes))
    for problem, own, _ in (first, last):
        count = SteadyRefinement(problem).count
        if sizes != own and count(sizes) > max(_FEW_STATES, _MOST_EXTRA_STATES * count(own)):
            return None
    return sizes
