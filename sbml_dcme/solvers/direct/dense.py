"""Dense operations on non-negative blocks. None of them subtracts.

A *block* is a pair: a pointer to its first entry, and the distance from one row to the next.
"""

from sbml_dcme.compiling import subroutine
from sbml_dcme.pointers import Pointer, at
from sbml_dcme.solvers.direct.arithmetic import (
    add_four_multiples,
    holds_doubles,
    plus,
    reciprocal,
    times,
    zero,
)
from sbml_dcme.solvers.direct.native import dgemm

Block = tuple[Pointer, int]

PANEL = 32
"""The most pivots that are inverted together."""

AS_IS, TRANSPOSED = ord("N"), ord("T")
_LEAST_FOR_BLAS = 200


@subroutine
def clear(target: Pointer, count: int) -> None:
    """Set `count` entries to 0."""
    for index in range(count):
        target[index] = zero(target)


@subroutine
def add_multiple(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    """target += factor * source."""
    # Rows are mostly too short for the loops that the compiler would unroll.
    rest = count & 3 if holds_doubles(target) else count
    for four in range((count - rest) >> 2):
        add_four_multiples(at(target, 4 * four), factor, at(source, 4 * four))
    target, source = at(target, count - rest), at(source, count - rest)
    for index in range(rest):
        target[index] = plus(target[index], times(factor, source[index]))


@subroutine
def add_product(blas: int, c: Block, a: Block, b: Block, rows: int, inner: int, width: int) -> None:
    """C += A B, where C has `rows` rows and `width` columns."""
    if holds_doubles(c[0]) and rows * inner * width >= _LEAST_FOR_BLAS:
        dgemm(blas, (AS_IS, AS_IS), (width, rows, inner), b, a, c)
        return
    for row in range(rows):
        for step in range(inner):
            factor = a[0][row * a[1] + step]
            if factor.real != 0:
                add_multiple(at(c[0], row * c[1]), factor, at(b[0], step * b[1]), width)


@subroutine
def _invert(rates: Block, leaving: Pointer, size: int) -> None:
    """Replace the rates among `size` states by the time spent in each before leaving them all.

    This is Gauss-Jordan elimination with the pivots of Grassmann, Taksar and Heyman: each is the
    sum of its row's remaining rates and its rate of `leaving`. The diagonal is never read.
    """
    first, stride = rates
    for pivot in range(size):
        source = at(first, pivot * stride)
        total = leaving[pivot]
        for column in range(pivot + 1, size):
            total = plus(total, source[column])
        stay = reciprocal(total)
        for column in range(size):
            source[column] = times(source[column], stay)
        source[pivot] = stay
        chance = times(leaving[pivot], stay)
        for row in range(size):
            target = at(first, row * stride)
            factor = target[pivot]
            if row != pivot and factor.real != 0:
                add_multiple(target, factor, source, size)
                target[pivot] = times(factor, stay)
                leaving[row] = plus(leaving[row], times(factor, chance))


@subroutine
def eliminate(blas: int, upper: Block, lower: Block, border: int, spare: Pointer) -> None:
    """Eliminate a front's pivots, a panel at a time, from its pivot rows and pivot columns.

    Afterwards a panel's diagonal block holds its inverse, the rows right of it the chances of where
    the chain goes on leaving the panel, and the columns below it the rates into the panel.
    """
    top, width = upper
    side, pivots = lower
    for start in range(0, pivots, PANEL):
        stop = start + PANEL if start + PANEL < pivots else pivots
        size, rest, later = stop - start, width - stop, pivots - stop
        inverse = (at(top, start * width + start), width)
        onward = (at(top, start * width + stop), width)
        moved = at(spare, PANEL)
        for row in range(size):
            source, target = at(onward[0], row * width), at(moved, row * rest)
            total = zero(top)
            for column in range(rest):
                target[column] = source[column]
                total = plus(total, source[column])
            clear(source, rest)
            spare[row] = total
        _invert(inverse, spare, size)
        add_product(blas, onward, inverse, (moved, rest), size, size, rest)
        if later > 0:
            below = at(top, stop * width)
            inward = (at(below, start), width)
            add_product(blas, (at(below, stop), width), inward, onward, later, size, rest)
            inward = (at(side, start), pivots)
            add_product(blas, (at(side, stop), pivots), inward, onward, border, size, later)
