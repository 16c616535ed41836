"""Elimination for chains that leap up and step down, as a count made in bursts does.

Such a chain's undirected graph is complete, so nested dissection gains nothing. But eliminating the
highest state joins those that lead to it with only the few that it leads down to, which takes time
in proportion to the transitions. As in `factorization.py`, nothing is subtracted.

States are ordered by height, with the reference first. Column j of the *skyline* holds the rates
into state j from the states 0 to `reach[j]`, the highest that leads to it, or j if that is higher.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.compiling import kernel
from sbml_dcme.machine import usable_memory

_LEAST_RATES_PER_STATE = 40
_MOST_WORK_PER_RATE = 300
_LEAST_PROBABILITY = 1e-280
_GOOD_REFERENCE = 0.1


class _Skyline(NamedTuple):
    """`totals` has each state's rate to the lower states at the time of its elimination."""

    starts: np.ndarray
    reach: np.ndarray
    values: np.ndarray
    totals: np.ndarray


class SkylineLandscape:
    """The steady state of a chain with one closed class; see `stationary.Backend`."""

    method, iteration_error, plan = "direct", 0.0, None

    def __init__(self, order: np.ndarray, skyline: _Skyline) -> None:
        self._order, self._skyline = order, skyline
        self.references, self.weights = order[:1], np.ones(1)
        chances = np.zeros(len(order))
        chances[0] = 1
        _fill_upward(skyline, chances, True)
        self.within_classes = np.empty(len(order))
        with np.errstate(all="ignore"):
            self.within_classes[order] = chances / chances.sum()

    def occupation(self, b: np.ndarray) -> np.ndarray:
        """x with x M = b, and 0 at the reference."""
        return self._solve(b, True)

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        """u with M u = b, and 0 at the reference."""
        return self._solve(b, False)

    def _solve(self, b: np.ndarray, forward: bool) -> np.ndarray:
        columns = np.array(np.reshape(b, (len(b), -1))[self._order].T, np.float64, order="C")
        for column in columns:
            _pass_downward(self._skyline, column, forward)
            column[0] = 0
            _fill_upward(self._skyline, column, forward)
        result = np.empty(columns.shape[::-1])
        result[self._order] = columns.T
        return result.reshape(np.shape(b))


def by_skyline(
    rates: csr_array, coordinates: np.ndarray, classes: np.ndarray, guess: np.ndarray | None
) -> SkylineLandscape | None:
    """The steady state, or None if the chain is of another kind or needs more than doubles."""
    if rates.nnz < _LEAST_RATES_PER_STATE * len(classes) or classes.max() > 0:
        return None
    by_height = np.lexsort(coordinates.T[np.argsort(coordinates.max(axis=0))])
    lasting = classes >= 0
    reference = int(np.argmax(lasting if guess is None else lasting * (1 + guess)))
    for _ in range(2):
        order = np.r_[reference, by_height[by_height != reference]]
        if (skyline := _eliminated(rates, order)) is None:
            return None
        solution = SkylineLandscape(order, skyline)
        chances = solution.within_classes
        if not chances[lasting].min() > _LEAST_PROBABILITY:
            return None
        if chances[reference] >= _GOOD_REFERENCE * chances.max():
            break
        reference = int(chances.argmax())
    return solution


def _eliminated(rates: csr_array, order: np.ndarray) -> _Skyline | None:
    positions = np.argsort(order)
    reach = np.arange(len(order))
    _find_reach(rates.indptr, rates.indices, positions, reach)
    starts = np.r_[0, np.cumsum(reach + 1)]
    work = ((reach**2 - np.arange(len(order)) ** 2) / 2).sum() + starts[-1]
    if work > _MOST_WORK_PER_RATE * rates.nnz or 8 * starts[-1] > usable_memory():
        return None
    skyline = _Skyline(starts, reach, np.zeros(starts[-1]), np.ones(len(order)))
    _eliminate(rates.indptr, rates.indices, rates.data, positions, skyline)
    return skyline


@kernel
def _find_reach(
    starts: np.ndarray, targets: np.ndarray, positions: np.ndarray, reach: np.ndarray
) -> None:
    for state in range(len(positions)):
        for entry in range(starts[state], starts[state + 1]):
            target = positions[targets[entry]]
            reach[target] = max(reach[target], positions[state])


@kernel
def _eliminate(
    rows: np.ndarray, targets: np.ndarray, rates: np.ndarray, positions: np.ndarray, line: _Skyline
) -> None:
    """Enter the rates, then reroute those into each state, from the highest down."""
    starts, reach, values, totals = line
    for state in range(len(positions)):
        for entry in range(rows[state], rows[state + 1]):
            values[starts[positions[targets[entry]]] + positions[state]] += rates[entry]
    lower = np.empty(len(positions), np.int64)
    for state in range(len(positions) - 1, 0, -1):
        count, total = 0, 0.0
        for target in range(state):
            if reach[target] >= state:
                lower[count] = target
                count += 1
                total += values[starts[target] + state]
        totals[state] = total
        inward = values[starts[state] : starts[state] + state]
        for index in range(count):
            column = values[starts[lower[index]] : starts[lower[index]] + state + 1]
            share = column[state] / total
            if share > 0:
                for source in range(state):
                    column[source] += share * inward[source]


@kernel
def _pass_downward(line: _Skyline, vector: np.ndarray, forward: bool) -> None:
    """Hand each state's entry on to the lower states that it leads to, or else that lead to it."""
    starts, reach, values, totals = line
    for state in range(len(vector) - 1, 0, -1):
        share = vector[state] / totals[state]
        for other in range(state):
            if not forward:
                vector[other] += share * values[starts[state] + other]
            elif reach[other] >= state:
                vector[other] += share * values[starts[other] + state]


@kernel
def _fill_upward(line: _Skyline, vector: np.ndarray, forward: bool) -> None:
    """Solve for each state in turn, from the lower states that lead to it, or that it leads to."""
    starts, reach, values, totals = line
    for state in range(1, len(vector)):
        total = vector[state]
        for other in range(state):
            if forward:
                total += vector[other] * values[starts[state] + other]
            elif reach[other] >= state:
                total += vector[other] * values[starts[other] + state]
        vector[state] = total / totals[state]
