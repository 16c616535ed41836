"""The generating function of what is seen in a group of cells, and its coefficients.

Each measured column must be a plain sum of molecules. A molecule that is caught by some of the
columns that count it *shifts* each of them by 1. So a capture only changes the chance of each
shift, which is the argument of the generating function. A *box* is all the counts that lie at or
below one of some corners.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, special

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.linear.fates import NODES, fill_fates
from sbml_dcme.inference.linear.kernels import coefficients
from sbml_dcme.inference.linear.rates import Rates, Settings, checked, variants_in
from sbml_dcme.inference.linear.steps import Pace, Steps, moved_with_switches
from sbml_dcme.inference.linear.structure import Structure, UnsuitedError
from sbml_dcme.inference.patience import foresee
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ONE, ZERO, Expr

_MOST_SHARED = 4
"""A molecule that is counted in so many columns has up to 15 shifts."""

_SMALL_BOX, _BYTES_PER_COUNT = 1_000_000, 200
_HIGH_COUNTS = "It follows every count up to those of the cells. Check the highest of them."
_FEW_COUNTS = 8
"""Up to this total, the steps that the fates ask for also serve the births."""

_NEXT_TO_NONE = 1e-30

SCALE = 2.0**800


class Scaling(NamedTuple):
    """Chances are multiplied by `scale`, and by `tilt` for each molecule, to keep them in range.

    The usual scale doubles the range of their logarithms. Counts that are rarer than `floor` are
    skipped.
    """

    floor: float = 0.0
    scale: float = SCALE
    tilt: float = 1.0


def summed_species(formula: Expr) -> frozenset[str] | None:
    """The names that a formula adds up, or None if it does anything else."""
    terms = linear_terms(formula)
    is_sum = all(term.op == "symbol" and factor == 1 for term, factor in terms.items())
    return frozenset(term.name for term in terms) if is_sum else None


class Box:
    """The `counts` at or below some corners, in the order of their totals."""

    def __init__(self, corners: Integers, shifts: Integers) -> None:
        self.shape = tuple((corners.max(axis=0) + 1).tolist())
        size = math.prod(self.shape)
        if size > _SMALL_BOX and size * _BYTES_PER_COUNT > usable_memory():
            raise StateSpaceTooLargeError(f"{size:,} different counts need too much memory.")
        inside = np.zeros(self.shape, bool)
        inside[tuple(corners.T)] = True
        for axis in range(inside.ndim):
            inside = np.flip(np.logical_or.accumulate(np.flip(inside, axis), axis), axis)
        counts = np.argwhere(inside)
        totals = counts.sum(axis=1)
        self.counts = counts[np.argsort(totals, kind="stable")]
        self._places = np.full(np.add(self.shape, 1), -1)  # a count of -1 finds the spare entry
        self._places[tuple(self.counts.T)] = np.arange(len(counts))
        self.below = np.column_stack([self.places_of(self.counts - shift) for shift in shifts])
        widths = np.bincount(totals)
        self.levels = np.concatenate([[0], widths.cumsum()])
        self.span = int(shifts.sum(axis=1).max())
        self.memory = 1 << int((self.span + 1) * widths.max()).bit_length()

    def __len__(self) -> int:
        return len(self.counts)

    def places_of(self, counts: Integers) -> Integers:
        """The place of each row of counts."""
        return self._places[tuple(counts.T)]


class GeneratingFunction:
    """That of a group, for any rates of one structure. It takes at most `max_states` states."""

    def __init__(self, group: Group, structure: Structure, max_states: int | None) -> None:
        self.group, self._max_states = group, max_states
        self._sightings, self.shifts = _sightings(
            structure.molecules, group.formulas, tuple(one is ONE for one in group.captures)
        )

    def pace(self, rates: Rates, settings: Settings, box: Box, last: Pace | None = None) -> Pace:
        """What sets the steps for these variants: the `last` one, if that still serves."""
        numbers = checked(rates.by_stage(settings))
        if last and last.serves(rates, numbers):
            return last
        pace = Pace(rates, self.group.time, numbers)
        if (largest := len(box.levels) - 2) > _FEW_COUNTS:
            middle = {name: column[len(column) // 2, None] for name, column in settings.items()}
            steps = Steps.between(pace.edges(1.0)[0], rates, self.group.time)
            pace.follow_births(steps, self._births(rates, middle, steps), largest)
        return pace

    def chances(
        self, rates: Rates, settings: Settings, edges: Floats, box: Box, scaling: Scaling
    ) -> Floats:
        """The scaled chance of each count (columns) in each variant."""
        steps = Steps.between(edges, rates, self.group.time)
        numbers, rows = steps.numbers(rates, settings, self.group.time)
        captures = self._by_variant(self.group.captures, rates, settings)
        if not (captures.min() > 0 and captures.max() <= 1 + 1e-12):
            raise ModelError("`capture` must stay above 0 and at most 1. Give `bounds` for it.")
        visible = self._visible(np.minimum(captures, 1))
        found = self._coefficients(rates, checked(numbers), rows, steps, visible, box, scaling)
        return self._with_backgrounds(found, rates, settings, box, is_nudged=False)

    def neighbours(
        self,
        rates: Rates,
        settings: Settings,
        edges: Floats,
        box: Box,
        scaling: Scaling,
        names: Sequence[str],
        nudge: float,
    ) -> Floats:
        """The chances by parameter and then for its logarithm less and more a `nudge`."""
        count, time = variants_in(settings), self.group.time
        found = np.empty((len(names), 2, count, len(box)))
        plain = [place for place, name in enumerate(names) if name not in rates.reshaping]
        factors = np.exp([-nudge, nudge])

        def solved(rates: Rates, settings: Settings, edges: Floats) -> Floats:
            # A nudge may cross the limit of a rate or a capture, beyond which the formulas go on.
            steps = Steps.between(edges, rates, time)
            visible = self._visible(self._by_variant(self.group.captures, rates, settings))
            numbers, rows = steps.numbers(rates, settings, time)
            chances = self._coefficients(rates, numbers, rows, steps, visible, box, scaling)
            return self._with_backgrounds(chances, rates, settings, box, is_nudged=True)

        if plain:
            variants = {name: np.tile(column, 2 * len(plain)) for name, column in settings.items()}
            for turn, name in enumerate(names[place] for place in plain):
                variants[name] = np.full(2 * len(plain) * count, rates.values[name])
                variants[name].reshape(len(plain), 2, count)[turn] *= factors[:, None]
            found[plain] = solved(rates, variants, edges).reshape(len(plain), 2, count, -1)
        for place in (place for place in range(len(names)) if place not in plain):
            for side, factor in enumerate(factors.tolist()):
                other = rates.nudged(names[place], factor)
                moved = moved_with_switches(edges, rates, other, time)
                found[place, side] = solved(other, settings, moved)
        return found

    def means(self, rates: Rates, settings: Settings) -> Floats:
        """The mean count in each column by variant, from the chance to see one molecule of few."""
        box, time = Box(self.shifts, self.shifts), self.group.time
        steps = Steps.between(self.pace(rates, settings, box).edges(1.0)[0], rates, time)
        numbers, rows = steps.numbers(rates, settings, time)
        visible = self._visible(self._by_variant(self.group.captures, rates, settings))
        visible[..., :-1] *= _NEXT_TO_NONE
        visible[..., -1] = 1.0
        found = self._coefficients(rates, checked(numbers), rows, steps, visible, box, Scaling())
        means = found[:, box.places_of(self.shifts)] @ self.shifts / (SCALE * _NEXT_TO_NONE)
        return means + self._by_variant(self.group.backgrounds, rates, settings)

    def _coefficients(
        self,
        rates: Rates,
        numbers: Floats,
        rows: Integers,
        steps: Steps,
        visible: Floats,
        box: Box,
        scaling: Scaling,
    ) -> Floats:
        structure, states = rates.structure, rates.structure.promoter_states
        if self._max_states is not None and len(box) * states > self._max_states:
            error = StateSpaceTooLargeError(f"They are {len(box) * states:,}.")
            error.limit = self._max_states
            raise error
        foresee(len(numbers) * len(rows) * _step_seconds(structure, len(box)), _HIGH_COUNTS)
        network = structure.sources, structure.makers, structure.moves, structure.initial, states
        counts = box.below, box.levels, box.span, box.memory
        scales = scaling.scale, scaling.tilt ** self.shifts.sum(axis=1), scaling.floor * SCALE
        return coefficients(*network, numbers, visible, rows, steps.lengths, *counts, *scales)

    def _by_variant(self, formulas: Sequence[Expr], rates: Rates, settings: Settings) -> Floats:
        table, known = (
            np.empty((variants_in(settings), len(formulas))),
            {**rates.values, **settings},
        )
        for column, one in enumerate(formulas):
            is_plain = one.op == "number"
            table[:, column] = one.value if is_plain else evaluate(one, known, self.group.time)  # type: ignore[arg-type]
        return table

    def _visible(self, captures: Floats) -> Floats:
        """By variant and fate, the chance of each shift and then of none."""
        outcomes = np.stack([1 - captures, captures, 0 * captures, 0 * captures + 1], axis=2)
        picked = outcomes[:, np.arange(captures.shape[1]), self._sightings]
        return np.ascontiguousarray(picked.prod(axis=3))

    def _births(self, rates: Rates, settings: Settings, steps: Steps) -> Floats:
        """At each node, the total rate of the sources' firings of which something is seen."""
        structure, kinds = rates.structure, len(rates.structure.molecules)
        numbers, rows = steps.numbers(rates, settings, self.group.time)
        numbers = checked(numbers)[0]
        fates = np.empty((rows.size + 1, kinds, kinds + 1))
        fill_fates(structure.moves, numbers, rows, steps.lengths, fates)
        visible = self._visible(self._by_variant(self.group.captures, rates, settings).clip(0, 1))
        making = np.flatnonzero(structure.sources[:, 2] >= 0)
        seen = fates[1:, structure.makers[:, 2]] @ visible[0, :, :-1].sum(axis=1)
        rate, burst = (numbers[rows.ravel()][:, making + at] for at in (0, len(structure.sources)))
        births = rate * (structure.makers[:, 3] + burst) * seen / (1 + burst * seen)
        return np.asarray(births.sum(axis=1).reshape(-1, NODES))

    def _with_backgrounds(
        self, chances: Floats, rates: Rates, settings: Settings, box: Box, is_nudged: bool
    ) -> Floats:
        """The chances after Poisson numbers of false counts are added."""
        if all(one is ZERO for one in self.group.backgrounds):
            return chances
        means = self._by_variant(self.group.backgrounds, rates, settings)
        where = tuple(box.counts.T)
        for row, own in zip(chances, np.abs(means) if is_nudged else checked(means), strict=True):
            table = np.zeros(box.shape)
            table[where] = row
            for axis in np.flatnonzero(own).tolist():
                table = _spread(table, axis, own[axis])
            row[:] = table[where]
        return chances


def _step_seconds(structure: Structure, counts: int) -> float:
    """Roughly what one step costs for a box of so many counts."""
    size = structure.promoter_states * NODES
    return 1e-9 * (counts * (0.05 * size**2 + 10 * len(structure.makers) + 10) + 0.3 * size**3)


def _spread(table: Floats, axis: int, mean: float) -> Floats:
    false = np.arange(table.shape[axis])
    chances = np.exp(special.xlogy(false, mean) - mean - special.gammaln(false + 1))
    if table.ndim == 1:
        return np.convolve(table, chances)[: len(table)]
    spread = np.tensordot(linalg.toeplitz(chances, 0 * chances), table, (1, axis))
    return np.moveaxis(spread, 0, axis)


@lru_cache(maxsize=64)
def _sightings(
    molecules: tuple[str, ...], formulas: tuple[Expr, ...], is_whole: tuple[bool, ...]
) -> tuple[Integers, Integers]:
    """By fate, shift and column: the factor of its chance, as `_visible` lists them; the shifts."""
    missed, caught, never, always = range(4)
    sums: list[Any] = [summed_species(formula) for formula in formulas]
    counted = np.array([[name in one for one in sums] for name in (*molecules, None)])
    if (counted & ~np.array(is_whole)).sum(axis=1).max() > _MOST_SHARED:
        raise UnsuitedError("A molecule is counted in too many columns.")
    choices = (
        [
            (0,) if not there else (1,) if whole else (0, 1)
            for there, whole in zip(row, is_whole, strict=True)
        ]
        for row in counted
    )
    found = {shift for own in choices for shift in product(*own)}
    shifts = np.array(sorted(found, reverse=True), np.int64)  # the last is no shift at all
    there = counted[:, None]
    factors = np.where(shifts, np.where(there, caught, never), np.where(there, missed, always))
    return factors, shifts[:-1]
