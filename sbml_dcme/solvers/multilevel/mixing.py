"""Anderson mixing of the logarithms, which speeds up the cycles and keeps every entry positive.

A cycle's *change* is the logarithm of its output over its input. The next input is the combination
of the latest outputs whose changes cancel best. Only differences of logarithms are stored, so
single precision loses nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.graph import Floats
from sbml_dcme.solvers.multilevel.team import Team

Singles = NDArray[np.float32]

DEPTH = 4
NONLINEAR = 3.0  # larger changes say nothing about the next ones
_LARGEST_LEAP = 3.0


class Mixer:
    """Remembers the latest cycles on a vector of one size."""

    def __init__(self, size: int, team: Team) -> None:
        self._team = team
        self._change, self._step = np.zeros(size, np.float32), np.zeros(size, np.float32)
        self._changes, self._outputs = (np.zeros((DEPTH, size), np.float32) for _ in range(2))
        self._products = np.zeros((DEPTH, DEPTH))
        self._known = -1  # the differences between cycles taken so far

    def record(self, before: Floats, after: Floats, scale: float) -> float:
        """Multiply a cycle's output by `scale`, take note of it, and return its largest change."""
        row = max(self._known, 0) % DEPTH
        history = (self._change, self._step, self._changes[row], self._outputs[row])
        largest = float(
            np.max(self._team.over(_record, len(after), before, after, scale, *history))
        )
        self._known = self._known + 1 if largest < NONLINEAR else -1
        return largest

    def mix(self, after: Floats, following: Floats) -> float:
        """Put the next input in `following`, and return the longest step from the last input."""
        weights = self._weights() if self._known > 0 else np.zeros(0)
        common = (weights, self._outputs, self._change, self._step, after, following)
        return max(self._team.over(_mix, len(after), *common))

    def _weights(self) -> Floats:
        count, row = min(self._known, DEPTH), (self._known - 1) % DEPTH

        def products(first: int, end: int) -> Floats:
            sums = np.zeros((2, count))
            _multiply_out(first, end, self._changes, row, self._change, sums)
            return sums

        newest, wanted = np.sum(self._team.over(products, len(self._change)), axis=0)
        self._products[row, :count] = self._products[:count, row] = newest
        norms = np.sqrt(np.diag(self._products)[:count]) + 1e-100
        system = self._products[:count, :count] / norms / norms[:, None]
        return np.linalg.lstsq(system, wanted / norms, rcond=1e-10)[0] / norms


@kernel
def _record(
    first: int,
    end: int,
    before: Floats,
    after: Floats,
    scale: float,
    change: Singles,
    step: Singles,
    change_difference: Singles,
    output_difference: Singles,
) -> float:
    """Returns the largest change, or NaN if any is."""
    largest = check = 0.0
    for signed in range(first, end):
        node = np.uint64(signed)
        after[node] *= scale
        half = (after[node] - before[node]) / (after[node] + before[node])
        check += half
        if abs(half) < 0.02:
            value = 2 * half * (1 + half * half / 3)
        else:
            value = math.log(min(max(after[node] / before[node], 1e-300), 1e300))
        change_difference[node] = value - change[node]
        output_difference[node] = value - change[node] + step[node]
        change[node] = value
        largest = max(largest, abs(value))
    return largest + 0 * check


@kernel
def _multiply_out(
    first: int, end: int, rows: Singles, newest: int, change: Singles, sums: Floats
) -> None:
    """Each row's inner products with the newest row and with the change."""
    for row in range(sums.shape[1]):
        with_newest = with_change = 0.0
        for signed in range(first, end):
            node = np.uint64(signed)
            value = np.float64(rows[row, node])
            with_newest += value * rows[newest, node]
            with_change += value * change[node]
        sums[0, row], sums[1, row] = with_newest, with_change


@kernel
def _mix(
    first: int,
    end: int,
    weights: Floats,
    outputs: Singles,
    change: Singles,
    step: Singles,
    after: Floats,
    following: Floats,
) -> float:
    longest = 0.0
    for signed in range(first, end):
        node = np.uint64(signed)
        leap = 0.0
        for row in range(len(weights)):
            leap -= weights[row] * outputs[row, node]
        if abs(leap) < 0.02:
            factor = 1 + leap * (1 + leap * (1 / 2 + leap * (1 / 6)))
        else:
            leap = min(max(leap, -_LARGEST_LEAP), _LARGEST_LEAP)
            factor = math.exp(leap)
        following[node] = after[node] * factor
        step[node] = change[node] + leap
        longest = max(longest, abs(change[node] + leap))
    return longest
