"""Elimination of a chain whose states are numbered so that every jump is short.

A *firing* is a jump from a `source` to a `target` state, or out of the chain (target -1). Its rate
is entry `case` of a short vector, since many firings share a rate. M is diag(total rates + shift)
minus the rates between states. Row i of its *band* holds the rates from i to i - lower, ..., i +
upper. Each pivot is a sum of what is left of its row, so nothing is subtracted and tiny
probabilities keep their digits (Grassmann, Taksar and Heyman). For a narrow band this takes
microseconds, which is what a likelihood that is evaluated thousands of times needs.
"""

from typing import NamedTuple

import numpy as np
from numba import uint64 as index

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import kernel

_UNLIKELY = 1e-3
_MOST_REFERENCES = 4


class Firings(NamedTuple):
    """The firings of a chain of `states` states. Those of one `kind` have different sources."""

    source: Integers
    target: Integers
    case: Integers
    kind: Integers
    states: int

    def renumbered(self, place: Integers) -> "Firings":
        """The same firings, where state i has the number `place[i]`."""
        target = np.where(self.target < 0, -1, place[self.target])
        return self._replace(source=place[self.source], target=target)

    def select(self, chosen: Flags) -> "Firings":
        """The chosen firings."""
        columns = (self.source, self.target, self.case, self.kind)
        source, target, case, kind = (column[chosen] for column in columns)
        return Firings(source, target, case, kind, self.states)

    def bandwidths(self) -> tuple[int, int]:
        """The longest jumps down and up."""
        jumps = (self.target - self.source)[self.target >= 0]
        return -int(jumps.min(initial=0)), int(jumps.max(initial=0))


@kernel
def factor(
    firings: Firings, rates: Floats, shift: float, stop: int, lower: int, band: Floats
) -> bool:
    """Fill `band` with the factors of M. Returns whether every state can leave.

    If `stop` is a state, the chain ends there, and firings out of the chain do not happen.
    """
    states, width = band.shape
    flat, leaving = band.reshape(-1), np.full(states, shift)
    flat[:] = 0.0
    for firing in range(len(firings.source)):
        source, target = firings.source[firing], firings.target[firing]
        rate = rates[index(firings.case[firing])]
        if target == stop:
            leaving[index(source)] += rate
        elif target >= 0 and source != stop:
            flat[index(source * width + lower + target - source)] += rate
    if stop >= 0:
        leaving[stop] = 1.0
    upper = width - lower - 1
    for state in range(states):
        diagonal = state * width + lower
        pivot = leaving[state]
        for jump in range(1, upper + 1):
            pivot += flat[index(diagonal + jump)]
        if not pivot > 0:
            return False
        flat[index(diagonal)] = inverse = 1 / pivot
        for down in range(1, min(lower, states - 1 - state) + 1):
            entry = diagonal + down * (width - 1)
            if flat[index(entry)] != 0:
                flat[index(entry)] = share = flat[index(entry)] * inverse
                leaving[index(state + down)] += share * leaving[state]
                for jump in range(1, upper + 1):
                    flat[index(entry + jump)] += share * flat[index(diagonal + jump)]
    return True


@kernel
def solve_left(band: Floats, lower: int, x: Floats) -> None:
    """Replace b by the x with x M = b."""
    states, width = band.shape
    flat, upper = band.reshape(-1), width - lower - 1
    for state in range(states):
        diagonal, total = state * width + lower, x[state]
        for jump in range(min(upper, state), 0, -1):
            total += x[index(state - jump)] * flat[index(diagonal - jump * (width - 1))]
        x[state] = total * flat[index(diagonal)]
    for state in range(states - 1, -1, -1):
        diagonal, total = state * width + lower, x[index(state)]
        for jump in range(min(lower, states - 1 - state), 0, -1):
            total += x[index(state + jump)] * flat[index(diagonal + jump * (width - 1))]
        x[index(state)] = total


@kernel
def solve_left_in_logs(band: Floats, lower: int, x: Floats) -> None:
    """As `solve_left`, on the logarithms of b and x, which may lie beyond a float's range."""
    states, width = band.shape
    for state in range(states):
        for jump in range(1, min(width - lower - 1, state) + 1):
            rate = band[state - jump, lower + jump]
            x[state] = np.logaddexp(x[state], x[state - jump] + np.log(rate))
        x[state] += np.log(band[state, lower])
    for state in range(states - 1, -1, -1):
        for jump in range(1, min(lower, states - 1 - state) + 1):
            share = band[state + jump, lower - jump]
            x[state] = np.logaddexp(x[state], x[state + jump] + np.log(share))


@kernel
def solve_right(band: Floats, lower: int, u: Floats) -> None:
    """Replace b by the u with M u = b."""
    states, width = band.shape
    flat, upper = band.reshape(-1), width - lower - 1
    for state in range(states):
        diagonal, total = state * width + lower, u[state]
        for jump in range(min(lower, state), 0, -1):
            total += u[index(state - jump)] * flat[index(diagonal - jump)]
        u[state] = total
    for state in range(states - 1, -1, -1):
        diagonal, total = state * width + lower, u[index(state)]
        for jump in range(min(upper, states - 1 - state), 0, -1):
            total += u[index(state + jump)] * flat[index(diagonal + jump)]
        u[index(state)] = total * flat[index(diagonal)]


@kernel
def net_flow(firings: Firings, rates: Floats, weights: Floats) -> Floats:
    """`weights` times the generator with these rates, without the firings out of the chain."""
    flow = np.zeros(len(weights))
    for firing in range(len(firings.source)):
        source, target = firings.source[firing], firings.target[firing]
        if target >= 0 and weights[source] != 0:
            amount = weights[source] * rates[firings.case[firing]]
            flow[target] += amount
            flow[source] -= amount
    return flow


class BandedStationary:
    """The steady state of a chain in which every state leads to the `reference`.

    It has the methods of `solvers.stationary.Stationary` that likelihoods use.
    """

    iteration_error = 0.0

    def __init__(self, firings: Firings, widths: tuple[int, int], rates: Floats, reference: int):
        self._firings, self._rates, self.reference = firings, rates, reference
        self._lower, self._band = widths[0], np.empty((firings.states, sum(widths) + 1))
        self.is_valid = factor(firings, rates, 0.0, reference, self._lower, self._band)

    def solve(self) -> int:
        """Find the `probabilities` and return the reference, or return a far likelier state."""
        times = self._first_jumps()
        solve_left(self._band, self._lower, times)
        times[self.reference] = 1
        if not times.max() * _UNLIKELY <= 1:
            return int(self._log_times(self._band).argmax())
        self.probabilities = times / times.sum()
        return self.reference

    def logs(self, killing: bool) -> Floats:
        """The log-probabilities; with `killing`, without paths that have met a firing outwards."""
        band, firings = self._band, self._firings
        if killing:
            band, target = (
                np.empty_like(band),
                np.where(firings.target < 0, self.reference, firings.target),
            )
            factor(
                firings._replace(target=target), self._rates, 0.0, self.reference, self._lower, band
            )
        return self._log_times(band) + np.log(self.probabilities[self.reference])

    def _first_jumps(self) -> Floats:
        start = np.zeros(self._firings.states)
        start[self.reference] = 1
        flows = net_flow(self._firings, self._rates, start)
        flows[self.reference] = 0
        return flows

    def _log_times(self, band: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            logs = np.log(self._first_jumps())
        solve_left_in_logs(band, self._lower, logs)
        logs[self.reference] = 0
        return logs

    def accumulated(self, b: Floats) -> Floats:
        """From each state, the expected integral of b until the reference is reached."""
        u = b.copy()
        u[self.reference] = 0
        solve_right(self._band, self._lower, u)
        return u

    def response(self, b: Floats) -> Floats:
        """The derivatives of the probabilities, given a column p dQ for each."""
        rows = np.array(b.T, order="C")
        rows[:, self.reference] = 0
        for row in rows:
            solve_left(self._band, self._lower, row)
        return (rows - rows.sum(axis=1, keepdims=True) * self.probabilities).T


def banded_stationary(
    firings: Firings, widths: tuple[int, int], rates: Floats, reference: int
) -> BandedStationary | None:
    """The steady state from a guess of its likeliest state, or None if this method cannot tell."""
    for _ in range(_MOST_REFERENCES):
        solution = BandedStationary(firings, widths, rates, reference)
        if not solution.is_valid:
            break
        if (reference := solution.solve()) == solution.reference:
            return solution if hasattr(solution, "probabilities") else None
    return None
