"""The whole distribution of what is seen in a group, for the information and the histograms.

The box grows until next to no probability lies beyond it. If it would get too large, all that lies
beyond counts as one outcome, which can only lower the information.

Cells of nearly the same size share one distribution. For a very wide one the standard errors are
right to about 1%, and a warning says when it is too wide even for that.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import AccuracyWarning, warn
from sbml_dcme.inference.detection import Tally
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.linear.batches import FINEST
from sbml_dcme.inference.linear.generating import SCALE, Box, GeneratingFunction, Scaling
from sbml_dcme.inference.linear.rates import Rates, Settings
from sbml_dcme.inference.linear.steps import FINER, Pace
from sbml_dcme.inference.readouts import alike_cells

_MOST_STATES = 2_000_000
"""Over all the sets of a group's cells. So many take some seconds and a few hundred megabytes."""

_FEWEST_SETS, _USUAL_SETS, _MOST_SETS, _SETS_PER_SD = 4, 16, 128, 3
"""Cells that share a distribution must differ in their means by much less than Poisson noise."""

_RAREST = 1e-13
"""The derivatives of a rarer outcome are mostly the error of the steps."""

_MANY_STATES = 30_000


class _Accuracy(NamedTuple):
    """The probability that may be `missed`, and the chi `distance` allowed between two meshes."""

    missed: float
    distance: float


_FULL, _USUAL, _WITH_MANY = _Accuracy(1e-11, 3e-6), _Accuracy(1e-8, 3e-6), _Accuracy(1e-6, 1e-3)
"""The first is as much as rounding allows. The second still tells which directions of the
information are flat, and the third gives standard errors to within about 1%."""

_NOTICED_REST, _LARGE_REST = 1e-5, 1e-3
_FLOOR, _NUDGE = Scaling(floor=1e-25), 1e-4


class _Spread(NamedTuple):
    """The `sets` of cells with their `settings`, and their rough `chances` in a `box`."""

    sets: list[Integers]
    settings: Settings
    box: Box
    pace: Pace
    chances: Floats
    accuracy: _Accuracy


def _spread(
    function: GeneratingFunction, rates: Rates, means: Floats, apart: Sequence[str], is_full: bool
) -> _Spread:
    """The first box that holds the distribution, or else the largest that is allowed."""
    group, promoter = function.group, rates.structure.promoter_states
    top = np.maximum(1.5 * group.counts.max(axis=0), means + 7 * np.sqrt(means)) + 6
    wanted = np.clip(_SETS_PER_SD * math.sqrt(top.max()), _USUAL_SETS, _MOST_SETS)
    accuracy, room = _FULL if is_full else _USUAL, _MOST_STATES / promoter
    while True:
        sets = list(_sets(group, apart, int(np.clip(room / top.prod(), _FEWEST_SETS, wanted))))
        if (excess := len(sets) * top.prod() / room) > 1:
            top = np.maximum(top / excess ** (1 / len(top)), 1)
        values = [group.mean_values(cells) for cells in sets]
        settings = {name: np.array([one[name] for one in values]) for name in group.values}
        box = Box(top.astype(np.int64)[None], function.shifts)
        pace = function.pace(rates, settings, box)
        chances = function.chances(rates, settings, pace.edges(1.0)[0], box, _FLOOR) / SCALE
        rest, highest = (1 - chances.sum(axis=1)).max(), np.abs(chances).max(axis=0)
        top = top if rest <= accuracy.missed else _grown(box, highest, accuracy.missed)
        if accuracy is _USUAL and len(sets) * promoter * top.prod() > _MANY_STATES:
            accuracy = _WITH_MANY
            top = _grown(box, highest, accuracy.missed)
        if excess > 1 or rest <= accuracy.missed:
            return _Spread(sets, settings, box, pace, chances, accuracy)


def tallies(
    function: GeneratingFunction,
    rates: Rates,
    names: Sequence[str],
    means: Floats,
    apart: Sequence[str],
    is_full: bool,
) -> list[Tally]:
    """A group's tallies, at full accuracy or at that which a fit needs.

    `means` are the group's mean counts. Cells that differ in a column of `apart` share no tally.
    """
    sets, settings, box, pace, rough, accuracy = _spread(function, rates, means, apart, is_full)
    fineness = 1.0
    while True:
        edges = pace.edges(fineness)[1]
        chances = function.chances(rates, settings, edges, box, _FLOOR) / SCALE
        squares = (chances - rough) ** 2 / (np.abs(chances) + _RAREST)
        distance = math.sqrt(squares.sum(axis=1).max())
        if distance <= accuracy.distance or fineness > FINEST:
            break
        rough, fineness = chances, FINER * fineness
    kept, rests = chances > _RAREST, 1 - chances.sum(axis=1)
    if distance > _LARGE_REST or rests.max() > _LARGE_REST:
        warn(
            "The model's counts spread too widely to list them all, so the standard errors, the "
            "histograms and `goodness` are rough. Estimates and `intervals` are not affected.",
            AccuracyWarning,
        )
    changes = np.empty((len(sets), len(box), len(names)))
    at_once = max(1, _MOST_STATES // (2 * chances.size))
    for first in range(0, len(names), at_once):
        some = slice(first, first + at_once)
        around = function.neighbours(rates, settings, edges, box, _FLOOR, names[some], _NUDGE)
        changes[..., some] = np.moveaxis(around[:, 1] - around[:, 0], 0, 2) / (2 * _NUDGE * SCALE)
    found = []
    for cells, own, shares, slopes, rest in zip(sets, kept, chances, changes, rests, strict=True):
        table = np.column_stack([box.counts, shares, slopes])[own]
        if rest > _NOTICED_REST:
            table = np.vstack([table, [*box.shape, rest, *-slopes.sum(axis=0)]])
        counts, shares, slopes = np.split(table, [len(means), len(means) + 1], axis=1)
        size = int(function.group.repeats[cells].sum())
        found.append(Tally(cells, counts, shares[:, 0], slopes, size))
    return found


def _sets(group: Group, apart: Sequence[str], most: int) -> Iterator[Integers]:
    """The places of the rows that share each tally."""
    columns = np.array([group.values[name] for name in apart]).reshape(
        len(apart), len(group.counts)
    )
    first, kinds = distinct_rows(columns.T[group.places])
    for rows in (np.flatnonzero(kinds == kind) for kind in range(len(first))):
        own = replace(group, rows=rows, places=group.places[rows], repeats=group.repeats[rows])
        yield from (rows[cells] for cells in alike_cells(own, max(1, most // len(first))))


def _grown(box: Box, chances: Floats, missed: float) -> Floats:
    """The corner beyond which less than `missed` should lie, if the tails go on as they do."""
    top, more = np.array(box.shape) - 1.0, np.zeros(len(box.shape))
    for axis, counts in enumerate(box.counts.T):
        before, last = np.bincount(counts, chances)[-2:] + 1e-300
        fall = max(math.log(before / last), 1e-9)
        more[axis] = 1.1 * math.log(10 * last / min(fall, 1) / missed) / fall
    more = np.minimum(more, 3 * top)
    return top + (np.where(more > 0, more + 2, 0) if more.max() > 0 else top)
