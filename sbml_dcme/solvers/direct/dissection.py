"""Nested dissection: an elimination order that keeps the fill small.

A *region* is a run of the order. It is cut into a lower part, an upper part and a *separator*, so
that no transition joins the two parts; the separator goes last and the parts are cut in turn.

A cut follows a *direction*, which gives each state a whole height: the separator is the states at
or above some height that have a neighbour below it. The directions are the lattice's axes and
diagonals. Where they cut badly, the distance from a far state of the region is tried as well.
"""

from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from sbml_dcme.compiling import kernel, subroutine
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.progress import stage
from sbml_dcme.solvers.direct.graph import Graph, lowest_neighbours, spread

_LEAF = 16
_MOST_AXES = 16
_WIDE = 8
_DIAGONAL_DISCOUNT = 0.85
_POOR_SHARE = 0.25
_LEAST_TO_SEARCH = 100
_LARGEST_TASK = 1 << 18
_LEAST_TASK = 1 << 11
_LOWER, _UPPER, _SEPARATOR = 0, 1, 2


class Directions(NamedTuple):
    """Per direction and state, the height and the lowest neighbour's; a factor on each's cost."""

    heights: np.ndarray
    lowest: np.ndarray
    discounts: np.ndarray


class Dissection(NamedTuple):
    """The states in order. A separator or uncut region that begins at position p closes the region
    that begins at `opening[p]`; elsewhere `opening` is -1.
    """

    order: np.ndarray
    opening: np.ndarray


class _Work(NamedTuple):
    """Scratch arrays. Threads share them, as each touches only its own region's part."""

    sides: np.ndarray
    levels: np.ndarray
    below: np.ndarray
    queue: np.ndarray
    counts: np.ndarray


def dissect(graph: Graph, coordinates: np.ndarray) -> Dissection:
    """Order the states of a graph, given their places on a lattice."""
    size = len(coordinates)
    result = Dissection(np.arange(size, dtype=np.int32), np.full(size, -1, dtype=np.int32))
    directions = _directions(graph, coordinates)
    sides = np.full(size, _SEPARATOR, dtype=np.int8)
    levels, below, queue = np.zeros((3, size), dtype=np.int32)
    work = _Work(sides, levels, below, queue, np.empty((size, 2), dtype=np.int32))
    task = min(_LARGEST_TASK, max(_LEAST_TASK, size // thread_count() * 2 // 3))

    def cut(region: tuple[int, int]) -> list[tuple[int, int]]:
        start, stop = region
        whole = stop - start <= task
        middle, end = _dissect(graph, directions, work, result, start, stop, whole)
        return [] if whole else [(start, middle), (middle, end)]

    regions = [(0, size)]
    with stage("Ordering the states", size, "states") as progress:
        while regions:
            waiting, regions = regions, []
            for (start, stop), parts in zip(waiting, in_threads(cut, waiting), strict=True):
                regions += [part for part in parts if part[1] > part[0]]
                progress.advance(stop - start - sum(end - begin for begin, end in parts))
    return result


def _directions(graph: Graph, coordinates: np.ndarray) -> Directions:
    """The widest axes, and the diagonals among the three widest.

    Where steps go along the axes, a diagonal cut encloses more states for its size. It wins ties.
    """
    size = len(coordinates)
    spans = np.array([np.ptp(column) for column in coordinates.T], dtype=np.int64)
    widest = [axis for axis in np.argsort(-spans, kind="stable")[:_MOST_AXES] if spans[axis] > 0]
    wide = [axis for axis in widest if spans[axis] >= _WIDE]
    axes = [coordinates[:, axis].astype(np.int32) for axis in wide or widest]
    rows = list(axes)
    for count in (2, 3):
        for first, *others in combinations(axes[: min(3, len(wide))], count):
            for signs in product((1, -1), repeat=count - 1):
                rows.append(first + sum(s * axis for s, axis in zip(signs, others, strict=True)))
    heights = np.array(rows, dtype=np.int32).reshape(len(rows), size)
    lowest = np.empty_like(heights)
    list(in_threads(lambda k: lowest_neighbours(graph, heights[k], lowest[k]), range(len(rows))))
    discounts = np.where(np.arange(len(rows)) < len(axes), 1.0, _DIAGONAL_DISCOUNT)
    return Directions(heights, lowest, discounts)


@subroutine
def _best_cut(
    states: np.ndarray, heights: np.ndarray, lowest: np.ndarray, counts: np.ndarray
) -> tuple[float, int]:
    """The cost and height of a direction's best cut. The cost favours small, central separators."""
    size = len(states)
    least = most = heights[states[0]]
    for state in states:
        least, most = min(least, heights[state]), max(most, heights[state])
    shift = 0
    while (most - least) >> shift >= size:
        shift += 1
    bins = ((most - least) >> shift) + 1
    for index in range(bins):
        counts[index, 0] = counts[index, 1] = 0
    for state in states:
        counts[(heights[state] - least) >> shift, 0] += 1
        counts[max(lowest[state] - least, 0) >> shift, 1] += 1
    best, height, lower, touching = np.inf, 0, 0, 0
    for index in range(1, bins):
        lower += counts[index - 1, 0]
        touching += counts[index - 1, 1]
        if touching < size:
            cost = (touching - lower + 0.5) * size / (4.0 * lower * (size - touching))
            if cost < best:
                best, height = cost, least + (index << shift)
    return best, height


@subroutine
def _measure_distances(graph: Graph, work: _Work, states: np.ndarray, start: int) -> None:
    """Give a region's states their distances from a far one, leaving a gap between components.

    A region's neighbours are all in separators, whose levels are never -1.
    """
    levels, queue = work.levels, work.queue
    origin = states[0]
    for _ in range(2):
        for state in states:
            levels[state] = -1
        end, level = start, 0
        for index in range(-1, len(states)):
            seed = origin if index < 0 else states[index]
            if levels[seed] == -1:
                levels[seed], queue[end] = level, seed
                end = spread(graph, levels, queue, end)
                level = levels[queue[end - 1]] + 2
                if index < 0:
                    origin = queue[end - 1]
    for state in states:
        work.below[state] = levels[state] - 1


@subroutine
def _trim(graph: Graph, sides: np.ndarray, states: np.ndarray) -> None:
    """Move each separator state that touches only one part into that part."""
    starts, neighbours = graph
    for state in states:
        if sides[state] == _SEPARATOR:
            touched = 0
            for link in range(starts[state], starts[state + 1]):
                touched |= 1 << sides[neighbours[link]]
            if not touched & (1 << _UPPER):
                sides[state] = _LOWER
            elif not touched & (1 << _LOWER):
                sides[state] = _UPPER


@subroutine
def _partition(states: np.ndarray, sides: np.ndarray, spare: np.ndarray) -> tuple[int, int]:
    """Sort states by side, stably. Returns where the upper part and the separator begin."""
    lower = upper = 0
    for index in range(len(states)):
        spare[index] = states[index]
        lower += sides[states[index]] == _LOWER
        upper += sides[states[index]] == _UPPER
    to_lower, to_upper, to_separator = 0, lower, lower + upper
    for index in range(len(states)):
        state = spare[index]
        if sides[state] == _LOWER:
            states[to_lower] = state
            to_lower += 1
        elif sides[state] == _UPPER:
            states[to_upper] = state
            to_upper += 1
        else:
            states[to_separator] = state
            to_separator += 1
    return lower, lower + upper


@subroutine
def _cut(
    graph: Graph, directions: Directions, work: _Work, states: np.ndarray, start: int
) -> tuple[int, int]:
    """Cut a region. Returns where its upper part and separator begin: 0 and 0 if it stays whole."""
    counts = work.counts[start:]
    best, height, heights, lowest = np.inf, 0, work.levels, work.below
    for index in range(len(directions.discounts)):
        cost, found = _best_cut(states, directions.heights[index], directions.lowest[index], counts)
        if cost * directions.discounts[index] < best:
            best, height = cost * directions.discounts[index], found
            heights, lowest = directions.heights[index], directions.lowest[index]
    if best == np.inf or (best > _POOR_SHARE and len(states) >= _LEAST_TO_SEARCH):
        _measure_distances(graph, work, states, start)
        cost, found = _best_cut(states, work.levels, work.below, counts)
        if cost < best:
            best, height, heights, lowest = cost, found, work.levels, work.below
    if best == np.inf:
        return 0, 0
    sides = work.sides
    for state in states:
        sides[state] = (heights[state] >= height) * (_UPPER + (lowest[state] < height))
    _trim(graph, sides, states)
    return _partition(states, sides, work.queue[start:])


@kernel
def _dissect(
    graph: Graph,
    directions: Directions,
    work: _Work,
    result: Dissection,
    start: int,
    stop: int,
    whole: bool,
) -> tuple[int, int]:
    """Cut a region once, or if `whole` down to its leaves. Returns the last cut's two positions.

    The parts still to be cut lie side by side. Each holds its end in `opening` at its start, and
    the part that follows a separator is found by skipping the separator's states.
    """
    order, opening = result
    sides = work.sides
    last = stop
    while True:
        middle = end = start
        if stop - start > _LEAF:
            lower, both = _cut(graph, directions, work, order[start:stop], start)
            middle, end = start + lower, start + both
        if end < stop:
            opening[end] = start
        for position in range(end, stop):
            sides[order[position]] = _SEPARATOR
        if not whole:
            return middle, end
        if end > start:
            opening[middle] = end
            stop = middle
            continue
        start = stop
        while start < last and sides[order[start]] == _SEPARATOR:
            start += 1
        if start == last:
            return middle, end
        stop = opening[start]
        opening[start] = -1
