"""The error that an iterative solver leaves in a steady state.

The *residual* is the net flow into each state. It adds to the error of a mean the sum of the
residual times g, where g solves Poisson's equation. Multiplying by the time to the reference would
ruin the bound of a chain that rarely switches between modes. So the states are split into *basins*,
each around a *peak* of the probability. Within a basin the residual counts for the time to its
peak; only the net flow across a basin's border, which is as small as the switching is rare, counts
for the switching time.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.stationary import Stationary

Indices = NDArray[np.intp]

_EPSILON = float(np.finfo(float).eps)
_BARRIER = 1e3
"""A peak has its own basin if this much more flows through it than towards a higher one."""
_LIKELY_JUMP = 0.01


class Residual:
    """The residual of a solved chain with one closed class."""

    def __init__(self, rates: sparse.csr_array, solution: Stationary) -> None:
        self._rates, self._solution, chances = rates, solution, solution.probabilities
        inflow = rates.T @ chances
        self._outflow = rates @ np.ones(len(chances)) * chances
        self._net = inflow - self._outflow
        terms = np.bincount(rates.indices, minlength=len(chances)), np.diff(rates.indptr)
        self._rounding = _EPSILON / 2 * ((terms[0] + 3) * inflow + (terms[1] + 3) * self._outflow)

    def weighed(self, waits: Floats) -> float:
        """The error, if g lies between -c and 1 - c times `waits` for some c."""
        waits = np.where(self._rounding > 0, waits, 0.0)
        parts = self._net.clip(min=0) @ waits, -self._net.clip(max=0) @ waits
        return _or_infinite(max(parts) + self._rounding @ waits)

    def accumulated(self, slopes: Floats, peaks: Indices | None = None) -> float:
        """The error, if g is 0 at the peaks and its drift in this chain is within `slopes`."""
        stops = self._solution.references if peaks is None else peaks
        waits = np.where(self._rounding > 0, self._solution.accumulated_until(stops, slopes), 0.0)
        return _or_infinite((np.abs(self._net) + self._rounding) @ waits)

    def by_basins(self, slopes: Floats, longest: Callable[[Indices], float]) -> float | None:
        """The error, if g varies by at most `longest(peaks)` among them. None with one basin."""
        chances, rates = self._solution.probabilities, self._rates
        basins = self._basins()
        peaks = np.unique(basins)
        if len(peaks) == 1:
            return None
        spread = longest(peaks)
        sources = np.repeat(np.arange(len(chances), dtype=np.int32), np.diff(rates.indptr))
        across = np.flatnonzero(basins[sources] != basins[rates.indices])
        sources, targets, crossing = sources[across], rates.indices[across], rates.data[across]
        flows, borders = chances[sources] * crossing, 0.0
        for peak in peaks:
            # NumPy sums in pairs, so the rounding grows only as the logarithm of their number.
            into, out = (flows[basins[ends] == peak].sum() for ends in (targets, sources))
            borders += abs(into - out) + 40 * _EPSILON * (into + out)
        if not spread * borders < 1:
            return np.inf
        slopes = slopes + spread * np.bincount(sources, crossing, len(chances))
        return self.accumulated(slopes, peaks) + spread * borders / 2

    def _basins(self) -> Indices:
        """Each state's peak. Any choice is sound; this one climbs and then merges shallow peaks."""
        rates, chances = self._rates, self._solution.probabilities
        tops = _climb(rates.indptr, rates.indices, rates.data, chances, np.arange(len(chances)))
        peaks, labels = np.unique(tops, return_inverse=True)
        sources = np.repeat(np.arange(len(chances), dtype=np.int32), np.diff(rates.indptr))
        across = np.flatnonzero(labels[sources] != labels[rates.indices])
        edges = labels[sources[across]], labels[rates.indices[across]]
        flows = chances[sources[across]] * rates.data[across] + 1e-300
        links = sparse.csr_array((flows, edges), shape=(len(peaks),) * 2)
        links.data = 1 / links.data
        tree = minimum_spanning_tree(links).tocoo()
        leaders, owners = np.arange(len(peaks)), np.arange(len(peaks))

        def find(parents: Indices, peak: int) -> int:
            while parents[peak] != peak:
                parents[peak] = parents[parents[peak]]
                peak = parents[peak]
            return peak

        for edge in np.argsort(tree.data):
            ends = int(tree.row[edge]), int(tree.col[edge])
            (low, _), (high, other) = sorted(
                ((find(leaders, end), end) for end in ends),
                key=lambda pair: chances[peaks[pair[0]]],
            )
            leaders[low] = high
            if self._outflow[peaks[low]] * tree.data[edge] < _BARRIER:
                owners[low] = find(owners, other)
        return peaks[[find(owners, peak) for peak in range(len(peaks))]][labels]


def _or_infinite(error: float) -> float:
    return float(error) if error >= 0 else np.inf


@kernel
def _climb(
    starts: Indices, targets: Indices, rates: Floats, chances: Floats, tops: Indices
) -> Indices:
    """The peak that each state reaches by likely jumps to ever likelier states."""
    for state in range(len(tops)):
        fastest = 0.0
        for jump in range(starts[state], starts[state + 1]):
            fastest = max(fastest, rates[jump])
        for jump in range(starts[state], starts[state + 1]):
            is_likely = rates[jump] >= _LIKELY_JUMP * fastest
            if is_likely and chances[targets[jump]] > chances[tops[state]]:
                tops[state] = targets[jump]
    for state in range(len(tops)):
        while tops[tops[state]] != tops[state]:
            tops[state] = tops[tops[state]]
    return tops
