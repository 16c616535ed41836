"""The points of a sweep.

A *stretch* is a run of points along which one parameter moves one way. A method may give the points
of a stretch hints that let them share work. Those rest on the grid alone, never on which points
came before, so a point gets the same answer wherever and in whatever order it is solved.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from sbml_dcme.errors import ModelError, collecting, warn
from sbml_dcme.importer.model import Model, load
from sbml_dcme.importer.parameters import parameter_names
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem

SCALE = "molecules_per_unit"
"""The option of `load` that a grid may vary beside the parameters."""

_MOST_POINTS = 1_000_000


class Point(NamedTuple):
    """A row of the grid, with the method's hint for it."""

    row: int
    values: dict[str, float]
    hint: Any = None


class Grid(NamedTuple):
    """A row of `values` per point, and the rows in the `order` in which to solve them."""

    names: list[str]
    values: np.ndarray
    order: list[int]


def model_to_sweep(source: Any, grid: Any) -> Model:
    """The source as a model. One whose scale is swept is read at the first, as it may need one."""
    if not (hasattr(grid, "keys") and SCALE in grid.keys()):  # noqa: SIM118
        return load(source)
    first = _axis(SCALE, grid[SCALE])[0]
    with collecting() as caught:
        model = load(source, molecules_per_unit=first if first > 0 else 1)
    if SCALE in model.parameters:
        return load(source)
    for warning in caught:
        warn(str(warning), type(warning))
    return model


def model_at(model: Model, values: dict[str, float]) -> Model:
    """The model at a point. A parameter of the model comes before the option of the same name."""
    if SCALE not in values or SCALE in model.parameters:
        return load(model, parameters=values)
    parameters = {name: value for name, value in values.items() if name != SCALE}
    return load(model, parameters=parameters, molecules_per_unit=values[SCALE])


def read_grid(grid: Any, model: Model) -> Grid:
    """All combinations of a mapping's values, the last fastest; or the rows of a DataFrame."""
    if not hasattr(grid, "items") or not len(grid.keys()):
        raise ModelError('The grid must map parameters to their values, as in {"k": [1, 2, 4]}.')
    keys = list(grid.keys())
    ids = iter(parameter_names(model, [key for key in keys if key != SCALE]))
    names = [key if key == SCALE else next(ids) for key in keys]
    if names.count(SCALE) > 1:
        raise ModelError(f"The grid names {SCALE} twice. Name it once.")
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


def planned(
    grid: Grid, method: Method, pose_at: Callable[[dict[str, float]], Problem]
) -> Iterator[Point]:
    """The points in their order, each as soon as it has its hint."""
    for rows in _stretches(grid):
        values = [dict(zip(grid.names, grid.values[row].tolist(), strict=True)) for row in rows]
        yield from map(Point, rows, values, method.hints([partial(pose_at, x) for x in values]))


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
