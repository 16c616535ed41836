"""Nested dissection: an elimination order that keeps the fill small.

A *region* is a run of the order. It is cut into a lower part, an upper part and a *separator*, so
that no transition joins the two parts; the separator goes last and the parts are cut in turn. Each
cut is the best along any of the lattice's directions. Where they all cut badly, the distance from
a far state of the region is tried as a direction too. *Dense* nodes, which have very many
neighbours, would join any two parts, so they are set aside first, as the last separator.
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.compiling import lean_kernel, subroutine
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.pointers import Pointer, at, pointers
from sbml_dcme.progress import stage
from sbml_dcme.solvers.direct.cost import require_memory
from sbml_dcme.solvers.direct.graph import MOST_DIRECTIONS, Graph, dense_nodes, lattice_directions

_LEAF = 16
_POOR_SHARE = 0.25
_LEAST_TO_SEARCH = 100
_LEAST_TASK, _LARGEST_TASK = 1 << 11, 1 << 18
_LOWER, _UPPER, _SEPARATOR = 0, 1, 2
_NO_CUT = 1e30


class Dissection(NamedTuple):
    """The states in order. A separator or uncut region that begins at position p closes the region
    that begins at `opening[p]`; elsewhere `opening` is -1.
    """

    order: np.ndarray
    opening: np.ndarray


class _Work(NamedTuple):
    """The kernels' arrays. Threads share them, as each touches only its own region's part."""

    order: np.ndarray
    opening: np.ndarray
    heights: np.ndarray
    discounts: np.ndarray
    sides: np.ndarray
    levels: np.ndarray
    queue: np.ndarray


def dissect(graph: Graph, coordinates: np.ndarray) -> Dissection:
    """Order the states of a graph. Stops as soon as the separators alone outgrow the memory."""
    size = len(coordinates)
    require_memory(16 * size * min(MOST_DIRECTIONS, 2 + coordinates.shape[1] ** 2), size)
    is_dense = dense_nodes(graph)
    ordinary = size - int(is_dense.sum())
    order = np.argsort(is_dense, kind="stable").astype(np.int32)
    result = Dissection(order, np.full(size, -1, dtype=np.int32))
    result.opening[ordinary : ordinary + 1] = 0
    sides = np.full(size, _SEPARATOR, dtype=np.int8)
    levels, queue = np.zeros((2, size), dtype=np.int32)
    work = _Work(*result, *lattice_directions(graph, coordinates, is_dense), sides, levels, queue)
    task = min(_LARGEST_TASK, max(_LEAST_TASK, size // thread_count() * 2 // 3))

    def cut(region: tuple[int, int]) -> list[tuple[int, int]]:
        start, stop = region
        whole = stop - start <= task
        counts = np.zeros(4 * size + 4, dtype=np.int32)
        middle, end = _dissect(graph, work, counts, start, stop, whole)
        return [] if whole else [(start, middle), (middle, end)]

    regions, separators = [(0, ordinary)], 0
    with stage("Ordering the states", ordinary, "states") as progress:
        while regions:
            waiting, regions = regions, []
            for (start, stop), parts in zip(waiting, in_threads(cut, waiting), strict=True):
                regions += [part for part in parts if part[1] > part[0]]
                ordered = stop - start - sum(end - begin for begin, end in parts)
                progress.advance(ordered)
                separators += ordered**2 if parts else 0
            # A separator is dense in the factors, and again in what is passed up to it.
            require_memory(16 * separators, size)
    return result


@subroutine
def _best_cut(states: Pointer, size: int, heights: Pointer, counts: Pointer) -> tuple[float, int]:
    """The cost and height of a direction's best cut. The counts are all 0 before and after.

    The cost of a cut through the middle is its share of the states; it rises towards the ends.
    """
    least = most = heights[2 * states[0]]
    for index in range(size):
        height, lowest = heights[2 * states[index]], heights[2 * states[index] + 1]
        counts[2 * height] += 1
        counts[2 * lowest + 1] += 1
        least = lowest if lowest < least else least
        most = height if height > most else most
    best, chosen, lower, touching = _NO_CUT, 0, 0, 0
    if most - least > 64 * size + 4096:
        for index in range(size):
            counts[2 * heights[2 * states[index]]] = 0
            counts[2 * heights[2 * states[index] + 1] + 1] = 0
        return best, chosen
    for height in range(least, most + 1):
        weight, balance = (touching - lower + 0.5) * size, 4.0 * lower * (size - touching)
        if weight < best * balance:
            best, chosen = weight / balance, height
        lower += counts[2 * height]
        touching += counts[2 * height + 1]
        counts[2 * height] = counts[2 * height + 1] = 0
    return best, chosen


@subroutine
def _breadth_first(graph: Graph, levels: Pointer, queue: Pointer, head: int) -> int:
    """Search from `queue[head]` through the states of level -1, giving each its distance.

    The states are appended to the queue in the order found. Returns the queue's new end.
    """
    starts, neighbours = graph
    end = head + 1
    while head < end:
        state = queue[head]
        head += 1
        for link in range(starts[state], starts[state + 1]):
            other = neighbours[link]
            if levels[other] == -1:
                levels[other] = levels[state] + 1
                queue[end] = other
                end += 1
    return end


@subroutine
def _measure_distances(graph: Graph, work: _Work, start: int, size: int, heights: Pointer) -> None:
    """Give a region's states their distances from a far one, leaving a gap between components.

    A region's neighbours are all in separators, whose levels are never -1.
    """
    states, levels, queue = at(work.order, start), work.levels, work.queue
    origin = states[0]
    for _ in range(2):
        for index in range(size):
            levels[states[index]] = -1
        end, level = start, 1
        for index in range(-1, size):
            seed = origin if index < 0 else states[index]
            if levels[seed] == -1:
                levels[seed], queue[end] = level, seed
                end = _breadth_first(graph, levels, queue, end)
                level = levels[queue[end - 1]] + 2
                if index < 0:
                    origin = queue[end - 1]
    for index in range(size):
        state = states[index]
        heights[2 * state], heights[2 * state + 1] = levels[state], levels[state] - 1


@subroutine
def _split(
    graph: Graph, work: _Work, start: int, stop: int, heights: Pointer, height: int
) -> tuple[int, int]:
    """Cut a region at a height. Returns where its upper part and its separator begin.

    A state of the separator that touches only one part joins that part.
    """
    order, sides, queue = work.order, work.sides, work.queue
    for position in range(start, stop):
        state = queue[position] = order[position]
        above, touching = heights[2 * state] >= height, heights[2 * state + 1] < height
        sides[state] = above * (_UPPER + touching)
    middle = end = start
    for position in range(start, stop):
        state = order[position]
        if sides[state] == _SEPARATOR:
            touched = 0
            for link in range(graph.starts[state], graph.starts[state + 1]):
                touched |= 1 << sides[graph.neighbours[link]]
            if not touched & (1 << _UPPER):
                sides[state] = _LOWER
            elif not touched & (1 << _LOWER):
                sides[state] = _UPPER
        middle += sides[state] == _LOWER
        end += sides[state] != _SEPARATOR
    lower, upper, separator = start, middle, end
    for position in range(start, stop):
        side = sides[queue[position]]
        place = lower if side == _LOWER else upper if side == _UPPER else separator
        order[place] = queue[position]
        lower += side == _LOWER
        upper += side == _UPPER
        separator += side == _SEPARATOR
    return middle, end


@lean_kernel
def _dissect(
    links: Graph, arrays: _Work, counts: np.ndarray, start: int, stop: int, whole: bool
) -> tuple[int, int]:
    """Cut a region once, or if `whole` down to its leaves. Returns the last cut's two positions.

    The regions still to be cut follow the present one, with only finished separators in between.
    Each holds its end in `opening` at its start.
    """
    graph, work = pointers(links), pointers(arrays)
    order, opening, sides = work.order, work.opening, work.sides
    last, searched = stop, len(arrays.discounts) - 1
    while True:
        size, best, height, chosen = stop - start, _NO_CUT, stop, work.heights
        for direction in range(searched + 1 if size > _LEAF else 0):
            heights = at(work.heights, 2 * direction * len(arrays.order))
            if direction == searched:
                if best < _POOR_SHARE or (best < _NO_CUT and size < _LEAST_TO_SEARCH):
                    break
                _measure_distances(graph, work, start, size, heights)
            cost, found = _best_cut(at(order, start), size, heights, at(counts, 0))
            if cost < _NO_CUT and cost * work.discounts[direction] < best:
                best, height, chosen = cost * work.discounts[direction], found, heights
        middle = end = start
        if best < _NO_CUT:
            middle, end = _split(graph, work, start, stop, chosen, height)
        if end < stop:
            opening[end] = start
        for position in range(end, stop):
            sides[order[position]] = _SEPARATOR
        if not whole:
            return middle, end
        if end > start:
            opening[middle], stop = end, middle
            continue
        start = stop
        while start < last and sides[order[start]] == _SEPARATOR:
            start += 1
        if start == last:
            return middle, end
        stop, opening[start] = opening[start], -1
