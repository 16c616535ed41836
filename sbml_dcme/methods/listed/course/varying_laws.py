"""The laws that depend on time, over a state space, as polynomials with a proved error.

A law is interpolated at Chebyshev points. If it moves by at most M on a disc that holds the
Bernstein ellipse of parameter rho around the step, the interpolant of degree d is within
4 M rho^-d / (rho - 1) of it.
"""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.bounds.rounding import RateErrors, rate_errors_in_time
from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.complex_intervals import Disc, enclosing_disc
from sbml_dcme.network.expression import ZERO, apply, depends_on_time, symbols
from sbml_dcme.network.precision import may_lose_digits
from sbml_dcme.network.switches import switch_times
from sbml_dcme.solvers.transient.chain import EPSILON
from sbml_dcme.solvers.transient.polynomial_rates import Polynomials
from sbml_dcme.statespace.firings import ChannelCases
from sbml_dcme.statespace.rules import without_time
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import assemble

_WIDTHS = np.array([1.0, 2, 4, 8, 16, 64, 512, 1e4, 1e6, 1e9, 1e18])
"""The radii of the discs that are tried, in half lengths of the step."""

_ROUNDING = 1e-14
_CHECKED = np.linspace(0, 1, 17)
_BYTES_PER_OUTCOME = 400
"""A polynomial of the highest degree, with the copies that a step makes."""


class VaryingLaws:
    """The channels of a space's network whose laws depend on time, from `start` to `end`.

    A firing that passes a size leads to that MEG's sink, if `sinks` says that it has one. Any
    other exit leads to the last sink. `rate_errors` has the most that the laws lost to rounding in
    any of the polynomials. A burst, or an event that draws, gives a firing many *outcomes*, and the
    solver sees each as a channel.
    """

    def __init__(self, space: StateSpace, start: float, end: float, sinks: Flags) -> None:
        self._space = space
        channels = [index for index, law in enumerate(space.network.laws) if depends_on_time(law)]
        targets, chances = zip(*(_outcomes(space, one, sinks) for one in channels), strict=True)
        self.targets, self._chances = np.vstack(targets), np.vstack(chances)
        self._outcomes_per_law, self._laws = list(map(len, chances)), []
        for channel, own in zip(channels, chances, strict=True):
            law, sources = space.network.laws[channel], np.flatnonzero(own.any(axis=0))
            self._laws.append((law, ChannelCases(space, channel, symbols(law), sources)))
        times = [switch_times([law], start, end, own.counts) for law, own in self._laws]
        self._switches = np.append(np.unique(np.concatenate(times)), math.inf)
        self.rate_errors, inside = RateErrors(), start + (end - start) * _CHECKED[1:-1]
        self._lossy = [
            (channel, space.states[own.states], np.fmax.reduce(own.rates(law, {}, inside)))
            for channel, (law, own) in zip(channels, self._laws, strict=True)
            if may_lose_digits(law)
        ]

    def next_switch(self, now: float) -> float:
        """The next time at which a law changes branch at some state."""
        return float(self._switches[np.searchsorted(self._switches, now, side="right")])

    def polynomials(
        self, start: float, length: float, allowed: float, degree: int
    ) -> Polynomials | None:
        """The rates within `allowed`, or None if that takes more than this degree.

        Unless constants are asked for, the error need not be far below the rates' rounding.
        """
        widths = _WIDTHS if degree else _WIDTHS[:1]
        time = Disc(np.float64(start + length / 2), widths[:, None] * length / 2)
        moves, size = np.zeros(len(widths)), 0.0
        for law, own in self._laws:
            disc = enclosing_disc(law, own.counts, time)
            own.check(np.broadcast_to(disc.centre, (1, len(own.states))), [time.centre], _ROUNDING)
            radii = np.broadcast_to(disc.radius, (len(widths), len(own.states)))
            moves += radii.max(axis=1, initial=0.0)
            size += float(np.max(disc.centre, initial=0.0))
        ellipses = widths[1:] + np.sqrt(widths[1:] ** 2 - 1)
        with np.errstate(over="ignore"):
            bounds, error = 4 * moves[1:] / (ellipses - 1), moves[0]
        for order in range(degree + 1):
            if error <= max(allowed, EPSILON * size / 1000 if degree else 0.0):
                return self._interpolated(start, length, order, float(error))
            bounds /= ellipses
            error = bounds.min(initial=math.inf)
        return None

    def sampled(self, start: float, length: float) -> Polynomials:
        """The rates at the middle of a step, taken as constant with no proof."""
        return self._interpolated(start, length, 0, 0.0)

    def _interpolated(self, start: float, length: float, degree: int, error: float) -> Polynomials:
        points, to_chebyshev, to_powers, to_checked = _interpolation(degree)
        times = start + length * points
        coefficients = np.zeros((len(self._laws), degree + 1, len(self._space)))
        highest = np.zeros(len(self._space))
        for (law, own), row in zip(self._laws, coefficients, strict=True):
            values = own.rates(law, {}, times)
            own.check(values, times, _ROUNDING)
            series = to_chebyshev @ values
            checked = to_checked @ series
            slack = 2 * error + 1e-9 * checked.max(initial=0.0) + _ROUNDING
            own.check(checked, start + length * _CHECKED, slack)
            row[:, own.sources] = (to_powers @ series)[:, own.cases]
            highest[own.sources] += checked.max(axis=0)[own.cases]
        lost = RateErrors()
        for channel, states, peaks in self._lossy:
            lost = lost.plus(
                rate_errors_in_time(self._space.network, channel, states, times, peaks)
            )
        self.rate_errors = self.rate_errors.or_worse(lost)
        coefficients = np.repeat(coefficients, self._outcomes_per_law, axis=0)
        coefficients *= self._chances[:, None]
        return Polynomials(coefficients, highest, error)


def _outcomes(space: StateSpace, channel: int, sinks: Flags) -> tuple[NDArray[np.int32], Floats]:
    """Where each outcome (rows) of a channel leads from each state, and with what chance.

    That is a state, a sink, or nowhere (the state itself).
    """
    network, count = space.network, len(space)
    laws = [ZERO] * len(network.channels)
    laws[channel] = apply("ne", without_time(network.laws[channel]), ZERO)
    once = assemble(space, network.with_laws(laws))
    passed = np.column_stack([once.exits.passed, np.ones(len(once.exits), bool)]).argmax(axis=1)
    exits = once.exits.rate * sinks[passed], (once.exits.source, passed)
    jumps = sparse.hstack([once.rates, sparse.csr_array(exits, (count, len(sinks)))], "csr")
    jumps.eliminate_zeros()
    sources = np.repeat(np.arange(count), np.diff(jumps.indptr))
    places = np.arange(jumps.nnz) - jumps.indptr[sources]
    most = int(places.max(initial=0)) + 1
    if most > 1 and most * count * _BYTES_PER_OUTCOME > max(1e8, usable_memory()):
        raise StateSpaceTooLargeError(
            f"Reaction {network.channels[channel].reaction} changes smoothly with time and has "
            f"{most:,} random outcomes at each of {count:,} states, more than fit in memory.",
            remedies=[Remedy("Let its rate change in steps, with `piecewise`, or use `simulate`.")],
        )
    targets, chances = np.tile(np.arange(count, dtype=np.int32), (most, 1)), np.zeros((most, count))
    targets[places, sources], chances[places, sources] = jumps.indices, jumps.data
    return targets, chances


@cache
def _interpolation(degree: int) -> tuple[NDArray[Any], ...]:
    """The points in [0, 1], and the matrices that lead from values there to a Chebyshev series.

    The other two lead from the series to powers of s and to values at the `_CHECKED` points.
    """
    nodes = chebyshev.chebpts1(degree + 1)
    to_powers = np.zeros((degree + 1, degree + 1))
    for order in range(degree + 1):
        basis = Chebyshev.basis(order, domain=[0, 1])
        to_powers[: order + 1, order] = basis.convert(kind=Polynomial).coef
    return (
        (nodes + 1) / 2,
        np.linalg.inv(chebyshev.chebvander(nodes, degree)),
        to_powers,
        chebyshev.chebvander(2 * _CHECKED - 1, degree),
    )
