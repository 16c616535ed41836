"""Where the steps end, on the way from the start to the time of some cells.

An *age* is a time before the cells are measured. The fates of molecules change quickly at small
ages and slowly at large ones, and a promoter settles quickly after a switch and slowly later. So
the steps grow in proportion to their distance from both. They also follow the swings of the rates,
and the births, of which a number N smooths the chances over about sqrt(N) further ones.
Cells at rest are followed from an age that next to no molecule reaches.

The *fineness* multiplies the number of steps. Each result is checked on a coarser mesh, so these
rules decide the speed but not the accuracy.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.inference.linear.fates import FOREVER, NODES, PLACES, longest_life
from sbml_dcme.inference.linear.rates import Rates, Settings
from sbml_dcme.inference.linear.structure import UnsuitedError

FINER = 1.4
"""So many times the steps leave about a hundredth of the error, since the order is 15."""

_STEPS_PER_SWING = 2.0
_STEPS_FROM_START, _STEPS_FROM_END = 0.35, 0.6
"""For each unit of sqrt(N), where N counts the births before an age, or those after it."""

_THINNEST = 1e-10
"""The shortest step after a switch, as a share of its age: rounding spoils a shorter one."""

_NEAR = 0.2
"""If the rates are so much slower, still fewer than 1e-14 of the molecules reach the oldest age."""

_GRADES_PER_DOUBLING, _OFF_BORDER = 5, 1e-14
_ROOT_OF_TWO = math.sqrt(2)


class Steps(NamedTuple):
    """The `lengths` and `stages` of the steps, oldest first, and the `ages` at which they end."""

    lengths: Floats
    stages: Integers
    ages: Floats

    @classmethod
    def between(cls, edges: Floats, rates: Rates, time: float) -> "Steps":
        """The steps between some ascending ages, after one that brings the promoter to rest."""
        ages, lengths, rests = edges[::-1], np.diff(edges)[::-1], rates.structure.rests
        if rests:
            lengths = np.concatenate([[FOREVER], lengths])
        else:
            ages = ages[1:]
        begun = np.searchsorted(rates.starts - time, -(ages + lengths / 2))
        return cls(lengths.copy(), begun - 1 + rests, ages)

    def numbers(self, rates: Rates, settings: Settings, time: float) -> tuple[Floats, Integers]:
        """The values of the formulas by variant and row, and the row of each node of each step."""
        stages = np.repeat(self.stages, NODES)
        if not rates.structure.varying:
            return rates.by_stage(settings), stages.reshape(-1, NODES)
        # At a switch itself, a law could take the branch of the next step.
        before = np.maximum(self.lengths[:, None] * (1 - PLACES), _OFF_BORDER * time)
        times = np.maximum(time - self.ages[:, None] - before, 0.0).ravel()
        return rates.by_time(settings, stages, times), np.arange(len(times)).reshape(-1, NODES)


class Pace:
    """What sets the steps to a `time`. `numbers` has the formulas' values by variant and stage."""

    def __init__(self, rates: Rates, time: float, numbers: Floats) -> None:
        structure, sources = rates.structure, rates.structure.sources
        self._rates, self._time, self._numbers, oldest = rates, time, numbers, time
        self._meshes: dict[int, tuple[Floats, Floats]] = {}
        moves = numbers[..., 2 * len(sources) :]
        if structure.rests:
            kinds, resting = len(structure.molecules), np.ascontiguousarray(moves[:, 0])
            oldest += longest_life(structure.moves, resting, kinds)
            if oldest == math.inf:
                raise UnsuitedError("Some molecules never decay, so they reach no steady state.")
        self._fastest_move = float(moves.sum(axis=2).max())
        self._borders, self._young, self._old = np.array([0.0, oldest]), np.zeros(1), np.zeros(0)
        self._demands: list[tuple[Floats, Floats]] = []
        if not time:
            return
        switching = numbers[..., : len(sources)][..., sources[:, 0] != sources[:, 1]]
        self._fastest_switch = float(switching.sum(axis=2).max())
        if self._fastest_switch or structure.varying:
            self._old = _ages_of(rates.switches, time)
        changes = (moves[:, 1:] != moves[:, :-1]).any(axis=(0, 2))
        self._young = np.union1d(0.0, _ages_of(rates.starts[1 - structure.rests :][changes], time))
        times = np.concatenate([rates.switches, *(one.turns for one in rates.surveys)])
        self._borders = np.union1d(self._borders, _ages_of(times, time))
        for one in rates.surveys:
            swings = np.concatenate([[0.0], np.cumsum(one.swings[::-1])])
            self._demands.append((time - one.times[::-1], _STEPS_PER_SWING * swings))

    def serves(self, rates: Rates, numbers: Floats) -> bool:
        """Whether other rates are so near that the same steps will do."""
        if rates.structure.varying or rates.schedule is not self._rates.schedule:
            return False
        return bool((np.abs(numbers - self._numbers) <= _NEAR * self._numbers).all())

    def follow_births(self, steps: Steps, births: Floats, largest: int) -> None:
        """Allow for `births`, the rate at each node of those that are seen, up to some count."""
        made = (births * np.diff(PLACES, prepend=0) * steps.lengths[:, None]).ravel().cumsum()
        if len(made) and made[-1] > 0:
            ages = (steps.ages[:, None] + steps.lengths[:, None] * (1 - PLACES)).ravel()
            shares, scale = made[::-1] / made[-1], math.sqrt(min(largest, 4 * made[-1]))
            self._meshes.clear()
            self._demands.append((ages[::-1], -_STEPS_FROM_START * scale * np.sqrt(shares)))
            self._demands.append((ages[::-1], _STEPS_FROM_END * scale * np.sqrt(1 - shares)))

    def edges(self, fineness: float) -> tuple[Floats, Floats]:
        """The ages at which the steps end, for a coarse mesh and for a fine one."""
        grade = math.ceil(_GRADES_PER_DOUBLING * math.log2(fineness))
        if grade not in self._meshes:
            self._meshes[grade] = self._cut(2 ** (grade / _GRADES_PER_DOUBLING))
        return self._meshes[grade]

    def _cut(self, fineness: float) -> tuple[Floats, Floats]:
        borders = self._borders
        if not borders[-1]:
            return borders[:1], borders[:1]
        grid, counts = self._counts(fineness)
        marks = np.interp(borders, grid, counts)
        coarse = np.maximum(np.ceil(fineness * np.diff(marks)), 1)
        meshes = []
        for numbers in (coarse, np.ceil(FINER * coarse)):
            places = np.concatenate([[0], numbers.cumsum()]).astype(np.int64)
            edges = np.interp(np.interp(np.arange(places[-1] + 1), places, marks), counts, grid)
            edges[places] = borders
            meshes.append(np.unique(edges))
        return meshes[0], meshes[1]

    def _counts(self, fineness: float) -> tuple[Floats, Floats]:
        """Some ages, and the running count of the steps that a fineness of 1 takes up to each."""
        oldest = self._borders[-1]
        young = 1 / (self._fastest_move * fineness + 1 / oldest)
        ages = [self._borders, (self._young[:, None] + _offsets(young, oldest)).ravel()]
        if len(self._old):
            # A rate may start like a power of the time, for which the first step must shrink fast.
            old = 1 / (self._fastest_switch + 2 / self._time) / max(1.0, fineness) ** 4
            old = max(old, _THINNEST * self._time)
            ages.append((self._old[:, None] - _offsets(old, self._time)).ravel())
        grid = np.concatenate([*ages, *(knots for knots, _ in self._demands)])
        grid = np.unique(grid.clip(0, oldest))
        middles, widths = (grid[1:] + grid[:-1]) / 2, np.diff(grid)
        nearest = self._young[np.searchsorted(self._young, middles, "right") - 1]
        amounts = widths / (middles - nearest + young)
        if len(self._old):
            nearest = np.append(self._old, np.inf)[np.searchsorted(self._old, middles)]
            amounts = np.maximum(amounts, widths / (nearest - middles + old))
        for demand in self._demands:
            amounts = np.maximum(amounts, np.diff(np.interp(grid, *demand)))
        if self._rates.surveys:  # the steps grow as gradually beside a pulse as after a switch
            lengths = widths / amounts
            from_below = np.minimum.accumulate(lengths - middles) + middles
            from_above = np.minimum.accumulate((lengths + middles)[::-1])[::-1] - middles
            amounts = widths / np.minimum(from_below, from_above).clip(_OFF_BORDER * oldest)
        return grid, np.concatenate([[0.0], amounts.cumsum()])


def moved_with_switches(edges: Floats, rates: Rates, nudged: Rates, time: float) -> Floats:
    """The edges for rates whose switches have moved a little, so that the error changes little."""
    before, after = (_ages_of(one.switches, time) for one in (rates, nudged))
    if len(before) == len(after) > 0:
        moved = np.interp(edges, np.append(0, before), np.append(0, after))
        edges = np.where(edges < time, moved, edges)
    return np.union1d(edges, after)


def _ages_of(times: Floats, time: float) -> Floats:
    return np.unique(time - times[times < time])


def _offsets(first: float, last: float) -> Floats:
    """Distances that grow by a factor, from about `first` to beyond `last`."""
    return first * (_ROOT_OF_TWO ** np.arange(2 * math.log2(1 + last / first) + 1) - 1)
