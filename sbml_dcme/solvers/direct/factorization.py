"""The multifrontal elimination of a chain from which every state can reach the exit.

Eliminating a state reroutes the jumps into it to where they would go next. That only adds and
multiplies non-negative numbers, so every stored number keeps a small relative error.
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.compiling import lean_kernel, subroutine
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.pointers import Pointer, at, at_address, pointers
from sbml_dcme.progress import Stage, stage
from sbml_dcme.solvers.direct.arithmetic import plus
from sbml_dcme.solvers.direct.dense import PANEL, Block, add_product, clear, eliminate
from sbml_dcme.solvers.direct.fronts import Fronts
from sbml_dcme.solvers.direct.native import flush_denormals, restore_denormals, serial_blas
from sbml_dcme.solvers.direct.plan import Plan
from sbml_dcme.work import spend

_LARGEST_PRODUCT = 2e9
_LEAST_PRODUCT = 2e7
"""Flops that repay starting a thread. A small model thus never compiles `_update_strip`."""
_LEAST_ROWS = 128


class Jumps(NamedTuple):
    """The chances of each state's next jump, by source and by target, and of its exit."""

    out_starts: np.ndarray
    targets: np.ndarray
    outward: np.ndarray
    in_starts: np.ndarray
    sources: np.ndarray
    inward: np.ndarray
    exits: np.ndarray


def factorize(plan: Plan, jumps: Jumps) -> np.ndarray:
    """The factors of all fronts, in the number type of the jumps."""
    spend(plan.work.sum() / 15)
    with serial_blas() as blas, stage("Eliminating states", plan.work.sum(), "flops") as progress:
        elimination = _Elimination(plan, jumps, blas, progress)
        for work in in_threads(elimination.do_task, plan.tasks):
            progress.advance(work)
        for level in plan.levels:
            elimination.do_level(level)
    return elimination.factors


class _Elimination:
    """One factorization under way. It owns the memory whose addresses the kernels are given."""

    def __init__(self, plan: Plan, jumps: Jumps, blas: int, progress: Stage) -> None:
        self._plan, self._jumps, self._blas, self._progress = plan, jumps, blas, progress
        self.factors = np.empty(plan.fronts.offsets[-1], dtype=jumps.exits.dtype)
        self._borders = np.diff(plan.fronts.border_starts)
        self._sizes = self._borders * (self._borders + 1)
        self._addresses = np.zeros(len(self._sizes), dtype=np.int64)
        self._updates: dict[int, np.ndarray] = {}
        # Tasks hand their stacks on, as fresh memory costs a small task a tenth of its time.
        self._stacks: list[np.ndarray] = []

    def do_task(self, task: range) -> float:
        """Factor whole subtrees. Only their roots' updates outlive the call."""
        run = slice(task.start, task.stop)
        try:
            stack = self._stacks.pop()
        except IndexError:
            stack = np.empty(self._plan.stack_size, dtype=self.factors.dtype)
        self._addresses[run] = stack.ctypes.data + self._plan.stacked[run] * stack.itemsize
        for root in self._roots(task.start, task.stop):
            self._keep_update(root)
        self._factor(task.start, task.stop, True)
        self._stacks.append(stack)
        return float(self._plan.work[run].sum())

    def do_level(self, level: list[int]) -> None:
        """Factor large fronts, sharing the rows of their updates among the threads."""
        self._stacks.clear()
        for front in level:
            self._keep_update(front)
        shared = {front: own for front in level if len(own := self._strips(front)) > 1}
        list(in_threads(lambda front: self._factor(front, front + 1, front not in shared), level))
        for front in level:
            for child in self._roots(self._plan.fronts.oldest[front], front):
                del self._updates[child]
            self._progress.advance(0 if front in shared else self._plan.work[front])
        strips = [strip for own in shared.values() for strip in own]
        for _ in in_threads(self._update, strips):
            self._progress.advance(self._plan.work[list(shared)].sum() / len(strips))

    def _roots(self, start: int, stop: int) -> list[int]:
        roots = []
        while stop > start:
            roots.append(stop - 1)
            stop = int(self._plan.fronts.oldest[stop - 1])
        return roots

    def _keep_update(self, front: int) -> None:
        self._updates[front] = np.empty(self._sizes[front], dtype=self.factors.dtype)
        self._addresses[front] = self._updates[front].ctypes.data

    def _factor(self, start: int, stop: int, finish: bool) -> None:
        plan = self._plan
        columns = np.empty(len(plan.fronts.order) + plan.widest, dtype=np.int32)
        spare = np.empty(PANEL * (plan.widest + 1), dtype=self.factors.dtype)
        arrays = (self.factors, self._addresses, columns, spare)
        _factor(self._blas, plan.fronts, self._jumps, arrays, start, stop, finish)

    def _strips(self, front: int) -> list[tuple[int, int, int]]:
        rows, work = int(self._borders[front]), self._plan.work[front]
        shared = min(thread_count(), rows // _LEAST_ROWS, int(work / _LEAST_PRODUCT))
        count = max(1, shared, int(work / _LARGEST_PRODUCT))
        return [(front, rows * k // count, rows * (k + 1) // count) for k in range(count)]

    def _update(self, strip: tuple[int, int, int]) -> None:
        _update_strip(self._blas, self._plan.fronts, self.factors, self._addresses, *strip)


@subroutine
def blocks_of(fronts: Fronts, factors: Pointer, front: int) -> tuple[Block, Block, int]:
    """A front's pivot rows, the border's part of its pivot columns, and the size of its border."""
    pivots = fronts.first[front + 1] - fronts.first[front]
    border = fronts.border_starts[front + 1] - fronts.border_starts[front]
    top, width = at(factors, fronts.offsets[front]), pivots + border + 1
    return (top, width), (at(top, pivots * width), pivots), border


@subroutine
def _add_jumps(
    fronts: Fronts, jumps: Jumps, first: int, upper: Block, lower: Block, columns: Pointer
) -> None:
    """Enter the jumps between a front's pivots and the states not yet eliminated."""
    top, width = upper
    side, pivots = lower
    for pivot in range(pivots):
        state = fronts.order[first + pivot]
        row = at(top, pivot * width)
        row[width - 1] = jumps.exits[state]
        for jump in range(jumps.out_starts[state], jumps.out_starts[state + 1]):
            position = fronts.positions[jumps.targets[jump]]
            if position >= first:
                row[columns[position]] = jumps.outward[jump]
        for jump in range(jumps.in_starts[state], jumps.in_starts[state + 1]):
            position = fronts.positions[jumps.sources[jump]]
            if position >= first + pivots:
                side[(columns[position] - pivots) * pivots + pivot] = jumps.inward[jump]


@subroutine
def _add_update(
    source: Pointer, size: int, places: Pointer, upper: Block, lower: Block, update: Pointer
) -> None:
    """Add a child's update, whose rows and columns have these rising `places` in the front."""
    top, width = upper
    side, pivots = lower
    split = 0
    while places[split] < pivots:
        split += 1
    for index in range(size):
        row, values = places[index], at(source, index * (size + 1))
        left = right = at(top, row * width)
        if row >= pivots:
            left = at(side, (row - pivots) * pivots)
            right = at(update, (row - pivots) * (width - pivots) - pivots)
        for column in range(split):
            left[places[column]] = plus(left[places[column]], values[column])
        for column in range(split, size + 1):
            right[places[column]] = plus(right[places[column]], values[column])


@lean_kernel
def _update_strip(
    blas: int,
    fronts: Fronts,
    factors: np.ndarray,
    addresses: np.ndarray,
    front: int,
    start: int,
    stop: int,
) -> None:
    """Add the rates by way of a front's pivots to some rows of its update."""
    mode = flush_denormals()
    (top, width), (side, pivots), border = blocks_of(pointers(fronts), at(factors, 0), front)
    update = (at(at_address(addresses[front], factors), start * (border + 1)), border + 1)
    inward, onward = (at(side, start * pivots), pivots), (at(top, pivots), width)
    add_product(blas, update, inward, onward, stop - start, pivots, border + 1)
    restore_denormals(mode)


@lean_kernel
def _factor(
    blas: int,
    tree: Fronts,
    chain: Jumps,
    arrays: tuple[np.ndarray, ...],
    start: int,
    stop: int,
    finish: bool,
) -> None:
    """Assemble and eliminate a run of fronts. Unless `finish`, `_update_strip` is still to come."""
    mode = flush_denormals()
    fronts, jumps = pointers(tree), pointers(chain)
    factors, addresses, columns, spare = pointers(arrays)
    places = at(columns, len(tree.order))
    for front in range(start, stop):
        upper, lower, border = blocks_of(fronts, factors, front)
        first, pivots = fronts.first[front], lower[1]
        update = at_address(addresses[front], factors)
        clear(upper[0], pivots * (upper[1] + border))
        clear(update, border * (border + 1))
        for index in range(pivots):
            columns[first + index] = index
        for index in range(border):
            columns[fronts.borders[fronts.border_starts[front] + index]] = pivots + index
        _add_jumps(fronts, jumps, first, upper, lower, columns)
        child = front - 1
        while child >= fronts.oldest[front]:
            size = fronts.border_starts[child + 1] - fronts.border_starts[child]
            for index in range(size):
                places[index] = columns[fronts.borders[fronts.border_starts[child] + index]]
            places[size] = pivots + border
            _add_update(at_address(addresses[child], factors), size, places, upper, lower, update)
            child = fronts.oldest[child] - 1
        eliminate(blas, upper, lower, border, spare)
        if finish:
            onward = (at(upper[0], pivots), upper[1])
            add_product(blas, (update, border + 1), lower, onward, border, pivots, border + 1)
    restore_denormals(mode)
