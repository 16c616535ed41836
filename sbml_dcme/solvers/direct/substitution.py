"""Solves with the factors: a forward pass up the tree of fronts and a backward pass down it.

A panel holds its inverse N, the chances W of where the chain goes next, and the rates A into it.
With 1 for the panel's part of a vector and 2 for the rest of the front's:

    M u = b    forward  v1 = N v1, v2 += A v1      backward  v1 += W v2
    x M = b    forward  v2 += v1 W                 backward  v1 = (v1 + v2 A) N
"""

from functools import partial
from itertools import pairwise

import numpy as np

from sbml_dcme.compiling import lean_kernel, subroutine
from sbml_dcme.machine import in_threads, thread_count
from sbml_dcme.pointers import Pointer, at, pointers
from sbml_dcme.solvers.direct.arithmetic import holds_doubles, plus, times, zero
from sbml_dcme.solvers.direct.dense import AS_IS, PANEL, TRANSPOSED, Block, add_multiple
from sbml_dcme.solvers.direct.factorization import blocks_of
from sbml_dcme.solvers.direct.fronts import Fronts
from sbml_dcme.solvers.direct.native import dgemm, flush_denormals, restore_denormals, serial_blas
from sbml_dcme.solvers.direct.plan import Plan

_LEAST_FOR_BLAS = 4
_LEAST_TO_SHARE = 1e6
_PRODUCTS_PER_CALL = 2e8

# What every product of one pass shares: BLAS, whether vectors are on the left, and their number.
Mode = tuple[int, bool, int]


def substitute(plan: Plan, factors: np.ndarray, vectors: np.ndarray, left: bool) -> None:
    """Solve in place for each row of `vectors`, whose entries are in the order of elimination."""
    shares = min(thread_count(), len(vectors)) if len(factors) > _LEAST_TO_SHARE else 1
    groups = np.array_split(vectors, shares)
    calls = np.arange(0, len(factors), _PRODUCTS_PER_CALL // len(groups[0]) + 1)
    edges = [*np.unique(np.searchsorted(plan.fronts.offsets, calls)).tolist(), len(plan.work)]
    runs = list(pairwise(edges))
    passes = [(*run, True) for run in runs] + [(*run, False) for run in reversed(runs)]

    def advance(blas: int, step: tuple[int, ...], group: np.ndarray) -> None:
        start, stop, forward = step
        local = np.empty((len(group), plan.widest + PANEL), dtype=factors.dtype)
        _pass(blas, plan.fronts, factors, group, local, left, start, stop, bool(forward))

    with serial_blas() as blas:
        for step in passes:
            list(in_threads(partial(advance, blas, step), groups))


@subroutine
def _apply(
    mode: Mode, matrix: Block, rows: int, width: int, by_row: Block, by_column: Pointer
) -> None:
    """by_column += by_row @ matrix on the left; by_row += matrix @ by_column on the right."""
    blas, left, count = mode
    stride = by_row[1]
    if holds_doubles(by_column) and count >= _LEAST_FOR_BLAS and rows > 0 and width > 0:
        if left:
            dgemm(blas, (AS_IS, AS_IS), (width, count, rows), matrix, by_row, (by_column, stride))
        else:
            flags = (TRANSPOSED, AS_IS)
            dgemm(blas, flags, (rows, count, width), matrix, (by_column, stride), by_row)
        return
    for row in range(rows):
        entries = at(matrix[0], row * matrix[1])
        for vector in range(count):
            single, run = at(by_row[0], vector * stride + row), at(by_column, vector * stride)
            if not left:
                total = zero(run)
                for column in range(width):
                    total = plus(total, times(entries[column], run[column]))
                single[0] = plus(single[0], total)
            elif single[0].real != 0:
                add_multiple(run, single[0], entries, width)


@subroutine
def _panel(mode: Mode, upper: Block, lower: Block, local: Block, start: int, forward: bool) -> None:
    """One panel's step of a pass. The last `PANEL` entries of each local vector are spare."""
    _, left, count = mode
    top, width = upper
    side, pivots = lower
    values, stride = local
    stop = start + PANEL if start + PANEL < pivots else pivots
    size, own = stop - start, at(values, start)
    if left == forward:
        onward = (at(top, start * width + stop), width)
        _apply(mode, onward, size, width - 1 - stop, (own, stride), at(values, stop))
        return
    for step in range(2):
        if (step == 0) == left:
            below = (at(top, stop * width + start), width)
            _apply(mode, below, pivots - stop, size, (at(values, stop), stride), own)
            inward = (at(side, start), pivots)
            _apply(mode, inward, width - 1 - pivots, size, (at(values, pivots), stride), own)
            continue
        spare = at(values, stride - PANEL)
        for vector in range(count):
            for index in range(vector * stride, vector * stride + size):
                spare[index], own[index] = own[index], zero(own)
        by_row, by_column = (spare, own) if left else (own, spare)
        inverse = (at(top, start * width + start), width)
        _apply(mode, inverse, size, size, (by_row, stride), by_column)


@lean_kernel
def _pass(
    blas: int,
    tree: Fronts,
    factors: np.ndarray,
    vectors: np.ndarray,
    local: np.ndarray,
    left: bool,
    start: int,
    stop: int,
    forward: bool,
) -> None:
    """Take the vectors through a run of fronts, by way of a `local` copy of each front's part."""
    former = flush_denormals()
    fronts = pointers(tree)
    count, stride = local.shape
    for step in range(stop - start):
        front = start + step if forward else stop - 1 - step
        upper, lower, border = blocks_of(fronts, at(factors, 0), front)
        first, pivots = fronts.first[front], lower[1]
        places = at(fronts.borders, fronts.border_starts[front])
        for vector in range(count):
            whole, part = at(vectors, vector * vectors.shape[1]), at(local, vector * stride)
            for index in range(pivots):
                part[index] = whole[first + index]
            for index in range(border):
                part[pivots + index] = whole[places[index]]
        panels = (pivots + PANEL - 1) // PANEL
        for index in range(panels):
            panel = PANEL * (index if forward else panels - 1 - index)
            _panel((blas, left, count), upper, lower, (at(local, 0), stride), panel, forward)
        for vector in range(count):
            whole, part = at(vectors, vector * vectors.shape[1]), at(local, vector * stride)
            for index in range(pivots):
                whole[first + index] = part[index]
            for index in range(border if forward else 0):
                whole[places[index]] = part[pivots + index]
    restore_denormals(former)
