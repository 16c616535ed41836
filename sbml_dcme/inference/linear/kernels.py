"""The coefficients of a linear network's generating function, one power after another.

When the cell is measured, a molecule has met its fate (see `fates.py`). It is then *seen* as one of
a few *shifts* of the counts, or not at all. Counting each molecule at its birth if it is
going to be seen gives a process that only grows. The chance of some counts therefore follows from
those of lower counts alone, and nothing beyond the cells' own counts is needed or cut off.

Time is crossed by the Radau IIA method. All counts share one matrix in each step, with a row for
each node of the step in each state of the promoter. A *level* is the counts of one total.
"""

import numpy as np
from numba import uint64 as index

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import inlined, kernel, subroutine
from sbml_dcme.inference.linear.fates import FOREVER, NODES, PLACES, fill_fates

_LEFT_OVER = 1e-80
"""Below this chance, a state is one that the promoter has left for good in that step."""

_FEWEST_FOR_BLAS = 6


def _slopes() -> Floats:
    """At each node, the slope of the polynomial that is 1 at one node and 0 at the step's start."""
    points = np.append(0.0, PLACES)
    gaps = points[:, None] - points + np.eye(NODES + 1)
    slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    return np.ascontiguousarray(slopes[1:, 1:])


_SLOPES = _slopes()
_ENTRY = _SLOPES.sum(axis=1)


@inlined
def _chance_of(fates: Floats, visible: Floats, shift: int) -> float:
    """The chance that a molecule with these fates is seen as a shift. The last is not at all."""
    total = 0.0
    for fate in range(len(fates)):
        total += fates[fate] * visible[fate, shift]
    return total


@inlined
def _fill_step(
    sources: Integers,
    numbers: Floats,
    rows: Integers,
    length: float,
    fates: Floats,
    visible: Floats,
    tilts: Floats,
    matrix: Floats,
    factors: Floats,
) -> None:
    """The step's matrix, whose diagonal blocks are left to `_invert`, and the sums of its blocks.

    What a source adds to the counts has the generating function `quiet + gain x / (1 - again x)`,
    where x sums each shift times its chance. `factors` gets those chances, the gain times the
    source's rate, and `again`, for each source that makes molecules.
    """
    size, shifts, maker = matrix.shape[1], visible.shape[1] - 1, 0
    matrix[:] = 0.0
    for node in range(NODES):
        for column in range(size):
            matrix[size + node, column] = _SLOPES[node, column % NODES] / length
    for source in range(len(sources)):
        before, after = sources[source, 0] * NODES, sources[source, 1] * NODES
        kind, certain = sources[source, 2], sources[source, 3]
        for node in range(NODES):
            rate, quiet = numbers[rows[node], source], 1.0
            if kind >= 0:
                burst, seen = numbers[rows[node], len(sources) + source], 0.0
                for shift in range(shifts):
                    chance = _chance_of(fates[node, kind], visible, shift)
                    factors[maker, shift, node], seen = chance * tilts[shift], seen + chance
                none = 1 / (1 + burst * seen)
                quiet = none * _chance_of(fates[node, kind], visible, shifts) if certain else none
                factors[maker, shifts, node] = rate * (certain + burst) * none * none
                factors[maker, shifts + 1, node] = burst * none
                matrix[size + node, before + node] += rate * (certain + burst) * seen * none
            if after != before:
                matrix[after + node, before + node] -= rate * quiet
        maker += kind >= 0


@inlined
def _invert(matrix: Floats) -> None:
    """Gauss-Jordan elimination in place, which keeps its digits however fast the promoter is.

    As in the method of Grassmann, Taksar and Heyman, each diagonal block is found from the other
    blocks of its column and their known sum, which the last rows carry along.
    """
    size = matrix.shape[1]
    for pivot in range(size):
        if pivot % NODES == 0:
            for node in range(NODES):
                for column in range(pivot, pivot + NODES):
                    total = matrix[size + node, column]
                    for row in range(pivot + NODES + node, size, NODES):
                        total -= matrix[row, column]
                    matrix[pivot + node, column] = total
        reciprocal = 1 / matrix[pivot, pivot]
        matrix[pivot, pivot] = 1.0
        for column in range(size):
            matrix[pivot, index(column)] *= reciprocal
        for row in range(size + NODES if pivot < size - NODES else size):
            factor = matrix[row, pivot]
            if row != pivot and factor != 0:
                matrix[row, pivot] = 0.0
                for block in range(0, size, NODES):
                    for node in range(NODES):
                        at = index(block + node)
                        matrix[index(row), at] -= factor * matrix[index(pivot), at]


@inlined
def _choose(first: int, end: int, below: Integers, matters: Flags, chosen: Integers) -> int:
    """List the counts of a level that matter, or lie just above some that do. Returns how many."""
    count = 0
    for state in range(first, end):
        is_needed = matters[index(state)]
        for shift in range(below.shape[1]):
            is_needed |= matters[below[index(state), index(shift)]]
        chosen[index(count)] = state
        count += is_needed
    return count


@inlined
def _gather(
    state: int,
    below: Integers,
    matters: Flags,
    makers: Integers,
    factors: Floats,
    entry: Floats,
    chances: Floats,
    offers: Floats,
    inflows: Floats,
) -> None:
    """What comes into some counts: their chance before the step, and what lower counts offer."""
    mask, shifts = len(offers) - 1, below.shape[1]
    here = index(state & mask)
    for promoter in range(chances.shape[1]):
        chance = chances[index(state), index(promoter)]
        for node in range(NODES):
            inflows[index(promoter * NODES + node)] = entry[node] * chance
    for each in range(len(makers)):
        maker = index(each)
        for node in range(NODES):
            offers[here, maker, node] = 0.0
        for shift in range(shifts):
            lower = below[index(state), index(shift)]
            if matters[lower]:
                for node in range(NODES):
                    offered = offers[index(lower & mask), maker, node]
                    offers[here, maker, node] += factors[maker, index(shift), node] * offered
        after = makers[maker, 1] * NODES
        for node in range(NODES):
            inflows[index(after + node)] += offers[here, maker, node]


@inlined
def _offer(
    state: int,
    makers: Integers,
    factors: Floats,
    values: Floats,
    chances: Floats,
    offers: Floats,
) -> float:
    """Store the chances after the step and the offers to higher counts. Returns their size."""
    here, size = index(state & (len(offers) - 1)), 0.0
    gain, again = index(factors.shape[1] - 2), index(factors.shape[1] - 1)
    for promoter in range(chances.shape[1]):
        chance = values[index(promoter * NODES + NODES - 1)]
        chances[index(state), index(promoter)] = chance
        size += abs(chance)
    for each in range(len(makers)):
        maker = index(each)
        before = makers[maker, 0] * NODES
        for node in range(NODES):
            begun = factors[maker, gain, node] * values[index(before + node)]
            going_on = factors[maker, again, node] * offers[here, maker, node]
            offers[here, maker, node] = begun + going_on
    return size


@inlined
def _apply(matrix: Floats, inflows: Floats, values: Floats, count: int) -> None:
    """The first `count` rows of `inflows` times the transpose, where BLAS would not pay."""
    size = matrix.shape[1]
    for place in range(count):
        for row in range(size):
            total = 0.0
            for block in range(0, size, NODES):
                part = 0.0
                for node in range(NODES):
                    at = index(block + node)
                    part += matrix[index(row), at] * inflows[index(place), at]
                total += part
            values[index(place), index(row)] = total


@inlined
def _add_initial(
    initial: Integers,
    fates: Floats,
    visible: Floats,
    tilts: Floats,
    below: Integers,
    chances: Floats,
) -> None:
    """Multiply by the generating function of each molecule that is there at the start."""
    shifts = below.shape[1]
    for kind in range(len(initial)):
        for _ in range(initial[kind]):
            for state in range(len(below) - 1, -1, -1):
                chances[state, 0] *= _chance_of(fates[kind], visible, shifts)
                for shift in range(shifts):
                    if below[state, shift] >= 0:
                        lower = chances[below[state, shift], 0] * tilts[shift]
                        chances[state, 0] += _chance_of(fates[kind], visible, shift) * lower


@subroutine
def _same_moves(numbers: Floats, variant: int, moves: int) -> bool:
    """Whether a variant has the same rates of the moves as the one before."""
    for row in range(numbers.shape[1]):
        for column in range(numbers.shape[2] - moves, numbers.shape[2]):
            if numbers[variant, row, column] != numbers[variant - 1, row, column]:
                return False
    return True


@kernel
def coefficients(
    sources: Integers,
    makers: Integers,
    moves: Integers,
    initial: Integers,
    promoter_states: int,
    numbers: Floats,
    visible: Floats,
    rows: Integers,
    lengths: Floats,
    below: Integers,
    levels: Integers,
    span: int,
    memory: int,
    scale: float,
    tilts: Floats,
    floor: float,
) -> Floats:
    """The chance of each of some counts (columns) in each variant of the rates, times `scale`.

    A variant has its `numbers`, the values of a stage's formulas, and the chance that each fate is
    `visible` as each shift. `makers` are the sources that make molecules. The counts of a level
    lie between two `levels`, and `below` has the place of each less each shift, or -1. A shift
    crosses `span` levels at most, and fewer places than `memory`, a power of 2. Each shift
    also multiplies a chance by its entry of `tilts`. What is below `floor` is not passed on.
    """
    kinds, size, shifts = len(initial), promoter_states * NODES, below.shape[1]
    found = np.zeros((len(numbers), len(below)))
    fates = np.empty((len(lengths) * NODES + 1, kinds, kinds + 1))
    matrix, entry = np.empty((size + NODES, size)), np.empty(NODES)
    factors = np.empty((len(makers), shifts + 2, NODES))
    chances, offers = (
        np.empty((len(below), promoter_states)),
        np.empty((memory, len(makers), NODES)),
    )
    inflows, values = np.empty((memory, size)), np.empty((memory, size))
    matters = np.zeros(len(below) + 1, np.bool_)  # the last stands for the place -1
    chosen = np.empty(memory, np.int64)
    for variant in range(len(numbers)):
        own, seen = numbers[variant], visible[variant]
        if variant == 0 or not _same_moves(numbers, variant, len(moves)):
            fill_fates(moves, own, rows, lengths, fates)
        chances[:] = 0.0
        chances[0, 0] = scale
        _add_initial(initial, fates[0], seen, tilts, below, chances)
        reached = 0
        for kind in range(kinds):
            reached += span * initial[kind]
        for state in range(len(below)):
            matters[state] = chances[state, 0] > 0
        for step in range(len(lengths)):
            ahead = fates[step * NODES + 1 :]
            _fill_step(sources, own, rows[step], lengths[step], ahead, seen, tilts, matrix, factors)
            _invert(matrix)
            for node in range(NODES):
                entry[node] = _ENTRY[node] / lengths[step]
            for level in range(len(levels) - 1):
                if level > reached + span:
                    break
                count = _choose(levels[level], levels[level + 1], below, matters, chosen)
                for at in range(count):
                    state, row = chosen[at], inflows[at]
                    _gather(state, below, matters, makers, factors, entry, chances, offers, row)
                if count < _FEWEST_FOR_BLAS:
                    _apply(matrix, inflows, values, count)
                else:
                    np.dot(inflows[:count], matrix[:size].T, values[:count])
                for at in range(count):
                    state = chosen[at]
                    total = _offer(state, makers, factors, values[at], chances, offers)
                    matters[state] = total > floor
                    if total > floor:
                        reached = max(reached, level)
            if lengths[step] == FOREVER:
                for promoter in range(promoter_states):
                    chances[0, promoter] *= chances[0, promoter] > _LEFT_OVER * scale
        for state in range(len(below)):
            for promoter in range(promoter_states):
                found[variant, state] += chances[state, promoter]
    return found
