"""Anderson mixing of the logarithms, which speeds up the cycles and keeps every entry positive.

A cycle's *change* is the logarithm of its output over its input. The next input is the combination
of the latest outputs whose changes cancel best. Only differences of logarithms are stored, so
single precision loses nothing.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.threads import Threads

Singles = NDArray[np.float32]

_DEPTH = 4
_NONLINEAR = 3.0  # larger changes say nothing about the next ones
_LARGEST_LEAP = 3.0
_SMALL = 0.1


class Mixer:
    """Remembers the latest cycles on a vector of one size."""

    def __init__(self, size: int, threads: Threads) -> None:
        self._threads = threads
        self._change, self._step = np.zeros(size, np.float32), np.zeros(size, np.float32)
        self._changes, self._outputs = (np.zeros((_DEPTH, size), np.float32) for _ in range(2))
        self._products = np.zeros((_DEPTH, _DEPTH))
        self._known = -1  # the differences between cycles taken so far

    def record(self, before: Floats, after: Floats, scale: float) -> float:
        """Multiply a cycle's output by `scale`, take note of it, and return its largest change."""
        row = max(self._known, 0) % _DEPTH
        history = (self._change, self._step, self._changes[row], self._outputs[row])

        def record_share(first: int, end: int) -> float:
            change, step, changes, outputs = (vector[first:end] for vector in history)
            np.negative(change, out=changes)
            _logarithms(before[first:end], after[first:end], scale, change)
            changes += change
            np.add(changes, step, out=outputs)
            return _largest(change)

        largest = float(np.max(self._threads.over(record_share, len(after))))
        self._known = self._known + 1 if largest < _NONLINEAR else -1
        return largest

    def mix(self, after: Floats, following: Floats) -> float:
        """Put the next input in `following`, and return the longest step from the last input."""
        weights = self._weights() if self._known > 0 else np.zeros(0)

        def mix_share(first: int, end: int) -> float:
            step = self._step[first:end]
            step[:] = 0
            for weight, outputs in zip(weights, self._outputs, strict=False):
                _add_multiple(-weight, outputs[first:end], step)
            _leap(after[first:end], step, following[first:end])
            step += self._change[first:end]
            return _largest(step)

        return max(self._threads.over(mix_share, len(after)))

    def _weights(self) -> Floats:
        count, row = min(self._known, _DEPTH), (self._known - 1) % _DEPTH

        def products(first: int, end: int) -> Floats:
            sums = np.zeros((2, count))
            _multiply_out(first, end, self._changes, row, self._change, sums)
            return sums

        newest, wanted = np.sum(self._threads.over(products, len(self._change)), axis=0)
        self._products[row, :count] = self._products[:count, row] = newest
        norms = np.sqrt(np.diag(self._products)[:count]) + 1e-100
        system = self._products[:count, :count] / norms / norms[:, None]
        return np.linalg.lstsq(system, wanted / norms, rcond=1e-10)[0] / norms


def _largest(values: Singles) -> float:
    """The largest magnitude, or NaN if any value is."""
    return float(max(values.max(), -values.min()))


@kernel
def _logarithms(before: Floats, after: Floats, scale: float, change: Singles) -> None:
    """Small changes, which soon are all of them, take a series that the compiler vectorizes."""
    for node in range(len(after)):
        after[node] *= scale
        half = (after[node] - before[node]) / (after[node] + before[node])
        change[node] = 2 * half * (1 + half * half * (1 / 3))
    for node in range(len(after)):
        if abs(change[node]) > _SMALL:
            change[node] = math.log(min(max(after[node] / before[node], 1e-300), 1e300))


@kernel
def _add_multiple(weight: float, values: Singles, totals: Singles) -> None:
    for node in range(len(totals)):
        totals[node] += weight * values[node]


@kernel
def _leap(after: Floats, leaps: Singles, following: Floats) -> None:
    """Multiply by the exponentials of the leaps, cutting the longest ones short."""
    for node in range(len(after)):
        leap = np.float64(leaps[node])
        following[node] = after[node] * (1 + leap * (1 + leap * (1 / 2 + leap * (1 / 6))))
    for node in range(len(after)):
        if abs(leaps[node]) > _SMALL:
            leaps[node] = min(max(leaps[node], -_LARGEST_LEAP), _LARGEST_LEAP)
            following[node] = after[node] * math.exp(leaps[node])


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
