"""What the molecules of a linear network have become when the cell is measured: their *fates*.

A table of fates has a row for each kind of molecule, a column for each kind that it may end as, and
a last column for its loss. Tables are needed at the *nodes* of each step in time, which are those
of the Radau IIA method. They are matrix exponentials, exact to rounding in their small entries too.
"""

import numpy as np
from numpy.polynomial import legendre

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.compiling import inlined, kernel

NODES = 8


FOREVER = 1e100
"""The length of a first step that brings the promoter to rest."""

_GONE = 1e-18
_TERMS, _SHORT = 13, 0.25
"""So many terms of an exponential's series are exact to rounding, up to this norm."""

PLACES = np.append((np.sort(legendre.legroots([*[0] * (NODES - 1), -1, 1]).real)[:-1] + 1) / 2, 1.0)
"""The nodes within a step of length 1."""

_GAPS = np.diff(PLACES, prepend=0.0)


@inlined
def _multiply(left: Floats, right: Floats, product: Floats) -> None:
    """The product of two tables of fates. A chance near 1 is taken as 1 less the small ones."""
    kinds = len(left)
    for row in range(kinds):
        others = 0.0
        for column in range(kinds + 1):
            total = left[row, kinds] if column == kinds else 0.0
            for middle in range(kinds):
                total += left[row, middle] * right[middle, column]
            product[row, column] = total
            others += total if column != row else 0.0
        if others < 0.5:
            product[row, row] = 1 - others


@inlined
def _copy(source: Floats, target: Floats) -> None:
    for row in range(len(source)):
        for column in range(source.shape[1]):
            target[row, column] = source[row, column]


@inlined
def _fill_series(moves: Integers, rates: Floats, series: Floats) -> float:
    """The terms of the exponential of the moves' generator over its norm, which is returned."""
    kinds, norm = series.shape[1], 1e-300
    for rate in rates:
        norm += rate
    series[:] = 0.0
    for kind in range(kinds):
        series[0, kind, kind] = 1.0
    for term in range(1, len(series)):
        for move in range(len(moves)):
            for row in range(kinds):
                flow = series[term - 1, row, moves[move, 0]] * (rates[move] / norm) / term
                series[term, row, moves[move, 0]] -= flow
                series[term, row, moves[move, 1]] += flow
    return norm


@inlined
def _exponential(series: Floats, span: float, fates: Floats, scratch: Floats) -> None:
    """The fates after a time of `span` over the norm."""
    squarings = 0
    while span > _SHORT:
        span, squarings = span / 2, squarings + 1
    _copy(series[len(series) - 1], fates)
    for term in range(len(series) - 2, -1, -1):
        for row in range(len(fates)):
            for column in range(len(fates) + 1):
                fates[row, column] = fates[row, column] * span + series[term, row, column]
    for _ in range(squarings):
        _multiply(fates, fates, scratch)
        _copy(scratch, fates)


@kernel
def longest_life(moves: Integers, rates: Floats, kinds: int) -> float:
    """An age that next to no molecule reaches under any row of `rates`. It may be infinite."""
    series = np.empty((_TERMS + kinds, kinds, kinds + 1))
    fates, scratch, longest = np.empty((kinds, kinds + 1)), np.empty((kinds, kinds + 1)), 0.0
    for row in range(len(rates)):
        age, alive = 1 / _fill_series(moves, rates[row], series), 1.0
        _exponential(series, 1.0, fates, scratch)
        while alive > _GONE:
            if age > FOREVER**0.5:
                return np.inf
            _multiply(fates, fates, scratch)
            _copy(scratch, fates)
            age, alive = 2 * age, 0.0
            for kind in range(kinds):
                for other in range(kinds):
                    alive += fates[kind, other]
        longest = max(longest, age)
    return longest


@kernel
def fill_fates(
    moves: Integers, numbers: Floats, rows: Integers, lengths: Floats, fates: Floats
) -> None:
    """The fates (last axis) of each kind of molecule, by the time at which it is there.

    Those times are the start, and then each node of each step. `rows` has each node's row of
    `numbers`, whose last columns are the rates of the moves.
    """
    kinds, first = fates.shape[1], numbers.shape[1] - len(moves)
    series = np.empty((_TERMS + kinds, kinds, kinds + 1))
    gap, scratch = np.empty((kinds, kinds + 1)), np.empty((kinds, kinds + 1))
    fates[:] = 0.0
    for kind in range(kinds):
        fates[len(fates) - 1, kind, kind] = 1.0
    norm, known = 0.0, -1
    for step in range(len(lengths) - 1, -1, -1):
        if rows[step, 0] != known:
            known = rows[step, 0]
            norm = _fill_series(moves, numbers[known, first:], series)
        if lengths[step] == FOREVER:
            fates[: NODES + 1] = 0.0
            fates[: NODES + 1, :, kinds] = 1.0
            break
        for node in range(NODES - 1, -1, -1):
            _exponential(series, norm * lengths[step] * _GAPS[node], gap, scratch)
            _multiply(gap, fates[step * NODES + node + 1], fates[step * NODES + node])
