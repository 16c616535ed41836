"""The modes of a landscape, by topological persistence.

A *peak* is a point that is higher than its neighbours, and its *basin* holds the points from which
the steepest ascent ends there. A *pass* between two basins is the lower end of an edge that joins
them. The passes are taken from the highest down, and at each the lower peak either *persists* as a
mode or, if it stands no higher than errors could have raised it, gives its basin to the other
(Chazal, Guibas, Oudot and Skraba's ToMATo).

Neighbours are found on the lattice that the counts really fill, so counts that skip values or obey
a conservation law leave no holes.
"""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.results.tally import distinct_points

_SMALLEST = 1e-280
_LEVEL = 1e-7
"""Logarithms closer than this are level."""

_LOWEST_BARRIER = 1e-6
_RIDGE_BARRIER = 0.5
"""Two normal curves that cross so near their tops add up to a single hump."""

_STANDARD_ERRORS = 5
_BINS = (64, 32, 16, 8)
_MOST_AXES_AT_ONCE = 4
_FEW_VALUES = 4
_WIDEST_GAP = 10
_MOST_PERIODIC_PEAKS = 2000


class Noise(NamedTuple):
    """The error of a landscape: in `total`, and from being a histogram of so many `runs`.

    One that `keeps_digits` is right even where it is smaller than that total, except at its edge.
    """

    total: float
    keeps_digits: bool = False
    runs: int | None = None


class Modes(NamedTuple):
    """By mode, heaviest first: its row, its basin's weight, and ln(peak / highest pass)."""

    rows: Integers
    weights: Floats
    barriers: Floats


def find_modes(
    columns: Sequence[NDArray[Any]], probabilities: Floats, jumps: Integers, noise: Noise
) -> Modes:
    """The modes of distinct rows of counts. `jumps` are what single reactions add to them.

    A histogram of few runs shows wide modes only in wider bins, so the bins that show most count.
    """
    found = [_modes(columns, probabilities, jumps, noise)]
    for bins in _BINS if noise.runs and all(np.isfinite(x).all() for x in columns) else ():
        cells, places = distinct_points([_binned(column, bins) for column in columns])
        modes = _modes(
            list(cells.T), np.bincount(places, probabilities).astype(float), jumps[:0], noise
        )
        rows = [np.argmax(probabilities * (places == cell)) for cell in modes.rows]
        found.append(modes._replace(rows=np.array(rows)))
    return max(found, key=lambda modes: len(modes.rows))


def _binned(values: NDArray[Any], bins: int) -> Integers:
    """Each value's bin. All bins hold equally many of the whole numbers that can occur."""
    offsets, span = values - values.min(), np.ptp(values) or 1
    if values.dtype.kind != "i":
        return (offsets * (bins / span)).astype(np.int64)
    spacing = np.gcd.reduce(offsets) or 1
    return offsets // (spacing * -(-span // (spacing * bins)))


def _modes(
    columns: Sequence[NDArray[Any]], probabilities: Floats, jumps: Integers, noise: Noise
) -> Modes:
    possible = probabilities > _SMALLEST
    lattice = _Lattice(np.column_stack([_positions(x, possible) for x in columns]), possible)
    chances = probabilities[lattice.rows]
    heights = np.rint(np.log(chances) / _LEVEL).astype(np.int64)
    tops = lattice.tops(heights)
    if lattice.join_periodic_peaks(np.unique(tops[0]), heights, columns, jumps):
        tops = lattice.tops(heights)
    peaks, basins = np.unique(tops[0], return_inverse=True)
    # Level ground is shared: half goes by each way of breaking ties.
    masses = np.add(*(np.bincount(x, chances, len(peaks)) for x in (basins, basins[tops[1]]))) / 2
    pairs, passes = lattice.passes(basins, chances)
    owners = _merged(lattice, peaks, masses, pairs, passes, chances, noise)
    modes, owners = np.unique(owners, return_inverse=True)
    weights, highest = np.bincount(owners, masses).astype(float), np.zeros(len(modes))
    between = owners[pairs[:, 0]] != owners[pairs[:, 1]]
    np.maximum.at(highest, owners[pairs[between]], passes[between, None])
    rows = lattice.rows[peaks[modes]]
    with np.errstate(divide="ignore"):
        barriers = np.log(probabilities[rows]) - np.log(highest)
    order = np.lexsort((rows, -np.rint(np.log(weights) / _LOWEST_BARRIER)))
    return Modes(rows[order], weights[order], barriers[order])


def _positions(values: NDArray[Any], possible: Flags) -> Integers:
    """Whole numbers that rise by 1 from each value to the next, and by more across a real gap."""
    distinct, ranks = np.unique(values, return_inverse=True)
    gaps = np.diff(distinct).astype(float)
    beside = np.fmax(np.append(np.nan, gaps)[:-1], np.append(gaps, np.nan)[1:])
    steps = np.where(gaps > 2.5 * beside, _WIDEST_GAP + 1, 1)
    positions = np.append(0, np.cumsum(steps))
    filled = positions[np.flatnonzero(np.bincount(ranks[possible]))]
    spacing = np.gcd.reduce(np.diff(filled)) if len(filled) >= _FEW_VALUES else 1
    return (positions[ranks] - filled[0]) // spacing


def _independent(points: Integers) -> list[int]:
    """Axes that fix all the others. The shortest are preferred, as they leave no holes."""
    chosen: list[int] = []
    basis: list[Floats] = []
    for axis in np.argsort(np.ptp(points, axis=0), kind="stable"):
        rest = points[:, axis] - points[:, axis].mean()
        for vector in basis:
            rest -= (rest @ vector) * vector
        if (length := np.linalg.norm(rest)) > 1e-3:
            chosen.append(int(axis))
            basis.append(rest / length)
    return sorted(chosen)


def _stencil(axes: int) -> Integers:
    """The steps to the neighbours, one of each opposite pair. With many axes, two move at most."""
    steps = []
    for moving in range(1, 1 + (axes if axes <= _MOST_AXES_AT_ONCE else 2)):
        for where in combinations(range(axes), moving):
            for signs in product((1, -1), repeat=moving - 1):
                steps.append(np.zeros(axes, np.int64))
                steps[-1][list(where)] = (1, *signs)
    return np.array(steps, np.int64).reshape(len(steps), axes)


class _Lattice:
    """The points of positive probability, sorted by a key that is linear in their positions.

    `rows` are their places in the input. Keys wrap round where the box has over 2^64 points.
    """

    def __init__(self, positions: Integers, possible: Flags) -> None:
        points = positions[possible]
        points = points[:, _independent(points)]
        self.spans = np.ptp(points, axis=0) + 1
        widths = (self.spans + 2 * _WIDEST_GAP) | 1
        self._strides = np.cumprod(np.append(1, widths[:0:-1]))[::-1][: len(widths)]
        keys = points @ self._strides
        order = np.argsort(keys, kind="stable")
        self.rows, self.points = np.flatnonzero(possible)[order], points[order]
        self._keys, self.steps = keys[order], _stencil(len(widths))

    def around(self, point: int, steps: Integers) -> Integers:
        """The points that these steps lead to, where there is one."""
        return self._found(self._keys[point] + steps @ self._strides)[1]

    def tops(self, heights: Integers) -> list[Integers]:
        """Where the steepest ascent from each point ends, for two opposite ways to break ties."""
        count = len(heights)
        ends = []
        ranks = [heights * count + tie for tie in (np.arange(count), np.arange(count)[::-1])]
        bests = [rank.copy() for rank in ranks]
        for step in self.steps:
            here, there = self._edges(step)
            for rank, best in zip(ranks, bests, strict=True):
                best[here] = np.maximum(best[here], rank[there])
                best[there] = np.maximum(best[there], rank[here])
        for ahead in (bests[0] % count, count - 1 - bests[1] % count):
            while not np.array_equal(further := ahead[ahead], ahead):
                ahead = further
            ends.append(ahead)
        return ends

    def join_periodic_peaks(
        self, peaks: Integers, heights: Integers, columns: Sequence[NDArray[Any]], jumps: Integers
    ) -> bool:
        """Make neighbours of peaks that repeat at the step of one reaction, such as even counts."""
        peaks = peaks[np.argsort(-heights[peaks])[:_MOST_PERIODIC_PEAKS]]
        counts = np.column_stack([column[self.rows[peaks]] for column in columns])
        by_counts = dict(zip(map(tuple, counts.tolist()), peaks, strict=True))
        steps: Counter[tuple[int, ...]] = Counter()
        short = jumps[np.abs(jumps).max(axis=1, initial=0) <= _WIDEST_GAP]
        for jump in {max(tuple(jump), tuple(-jump)) for jump in short if jump.any()}:
            for peak, end in zip(peaks, map(tuple, (counts + jump).tolist()), strict=True):
                if end in by_counts:
                    steps[tuple(self.points[by_counts[end]] - self.points[peak])] += 1
        periods = [step for step, pairs in steps.items() if pairs > 1]
        self.steps = np.vstack([self.steps, *periods])
        return bool(periods)

    def passes(self, basins: Integers, chances: Floats) -> tuple[Integers, Floats]:
        """Each pair of basins that touch and its highest pass, from the highest down."""
        count = int(basins.max()) + 1
        names, levels = [np.zeros(0, np.int64)], [np.zeros(0)]
        for step in self.steps if count > 1 else ():
            ends = np.array(self._edges(step))
            ends = ends[:, basins[ends[0]] != basins[ends[1]]]
            names.append(basins[ends].min(axis=0) * count + basins[ends].max(axis=0))
            levels.append(chances[ends].min(axis=0))
        name, level = np.concatenate(names), np.concatenate(levels)
        order = np.argsort(-level, kind="stable")
        order = order[np.sort(np.unique(name[order], return_index=True)[1])]
        return np.column_stack(np.divmod(name[order], count)), level[order]

    def _edges(self, step: Integers) -> tuple[Integers, Integers]:
        return self._found(self._keys + step @ self._strides)

    def _found(self, keys: Integers) -> tuple[Integers, Integers]:
        """Which of the keys are points, and which points they are."""
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        found = np.flatnonzero(self._keys[places] == keys)
        return found, places[found]


def _merged(
    lattice: _Lattice,
    peaks: Integers,
    masses: Floats,
    pairs: Integers,
    passes: Floats,
    chances: Floats,
    noise: Noise,
) -> Integers:
    """For each basin, the basin of the mode that it belongs to."""
    owners, held, tops = list(range(len(peaks))), masses.tolist(), chances[peaks].tolist()
    modes: set[int] = set()

    def owner(basin: int) -> int:
        while owners[basin] != basin:
            owners[basin] = owners[owners[basin]]
            basin = owners[basin]
        return basin

    def persists(basin: int, level: float) -> bool:
        if basin in modes or _persists(lattice, peaks[basin], held[basin], level, chances, noise):
            modes.add(basin)
        return basin in modes

    for (one, other), level in zip(pairs.tolist(), passes.tolist(), strict=True):
        lower, higher = sorted((owner(one), owner(other)), key=tops.__getitem__)
        if lower != higher and not persists(lower, level):
            owners[lower] = higher
            held[higher] += held[lower]
    roots = np.array([owner(basin) for basin in range(len(peaks))])
    modes.add(int(roots[np.argmax(tops)]))
    strays = [root for root in np.unique(roots).tolist() if not persists(root, 0.0)]
    kept, homes = np.array(sorted(modes)), np.arange(len(peaks))
    for stray in strays:
        offsets = lattice.points[peaks[kept]] - lattice.points[peaks[stray]]
        homes[stray] = kept[np.square(offsets).sum(axis=1).argmin()]
    return homes[roots]


def _persists(
    lattice: _Lattice, peak: int, mass: float, level: float, chances: Floats, noise: Noise
) -> bool:
    """Whether a peak, with this mass around it, truly stands above a pass at `level`."""
    top = chances[peak]
    if level >= top * (1 - _LOWEST_BARRIER):
        return False
    if noise.runs and top - level < _STANDARD_ERRORS * math.sqrt((top + level) / noise.runs):
        return False
    if mass * (1 - level / top) <= noise.total:
        upwards = np.eye(len(lattice.spans), dtype=np.int64)[lattice.spans >= _FEW_VALUES]
        if not noise.keeps_digits or len(lattice.around(peak, upwards)) < len(upwards):
            return False
    return level < top * math.exp(-_RIDGE_BARRIER) or not _ridge_rises(lattice, peak, chances)


def _ridge_rises(lattice: _Lattice, peak: int, chances: Floats) -> bool:
    """Whether the next slice of the lattice rises above a peak.

    A narrow ridge that runs askew has a peak in every slice, only because the counts are whole.
    """
    steps = np.vstack([lattice.steps, -lattice.steps])
    for axis, across in enumerate(np.eye(steps.shape[1], dtype=np.int64)):
        along = steps[steps[:, axis] == 0]
        for point in lattice.around(peak, np.array([across, -across])):
            while (
                len(near := lattice.around(point, along)) and chances[near].max() > chances[point]
            ):
                point = near[chances[near].argmax()]
            if chances[point] > chances[peak]:
                return True
    return False
