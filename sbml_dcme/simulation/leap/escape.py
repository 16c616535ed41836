"""Whether noise that a long step would hide could carry a run over a barrier.

A step much longer than a species takes to relax shows only its average, which never leaves a stable
state. The true count makes a large excursion now and then, and where there is positive feedback it
may not come back. So the counts are displaced along their noise, about as far as they will ever
stray, and the rate equations are followed from there. If those do not return as their linearisation
does, steps must stay short enough to show that noise.

A test sees the noise that relaxes from about once to thirty times in a step. Steps pass through
that range as they grow, and again before each report.
"""

import math

from sbml_dcme.compiling import inlined, subroutine
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.leap.implicit import GAMMA, solve
from sbml_dcme.simulation.leap.rates import Workspace, move, rate_of, response, uniform

_RISK = 1e-3
"""The chance of the largest excursion that is reckoned with."""
_REACH = 2.7
"""The hidden part of a probe of the noise is about 0.6 standard deviations, and a barrier lies 1.7
times as far as a Gaussian excursion of the same chance reaches."""
_NEAREST, _FARTHEST = 0.45, 1.5
"""Each test goes a random share of that way, so that a near basin is not overshot."""
_ROUNDS = 12
_STAYS, _STAYS_PER_ROUND = 0.5, 0.1
"""A displacement has not returned while this share more of it stays than would linearly."""


@inlined
def deviations(chances: float) -> float:
    """How many standard deviations a Gaussian may stray, given so many independent chances."""
    return math.sqrt(2 * math.log((1.0 + chances) / _RISK))


@subroutine
def shortest_escape(flows: Flows, work: Workspace, step: float, duration: float) -> float:
    """The relaxation time of a species that may escape within the duration; else infinity.

    A forecast must have just been made.
    """
    reach = _REACH * deviations(duration / step)
    reach *= _NEAREST * (_FARTHEST / _NEAREST) ** uniform(work)
    relaxation = _follow(flows, work, step, reach)
    return min(relaxation, _follow(flows, work, step, -reach))


@subroutine
def _follow(flows: Flows, work: Workspace, step: float, reach: float) -> float:
    """Take implicit Euler steps from the displaced counts, both linearly and in full."""
    start, full, linear, times = work.first, work.second, work.third, work.error
    for species in range(flows.species):
        start[species], times[species] = 0.0, math.inf
        if work.leaping[species]:
            start[species], point = reach * work.probe[species], work.point[species]
            if start[species] ** 2 > 4 * (1.0 + point):
                times[species] = 0.0
            if start[species] > 0.0:  # Noise grows with the count.
                start[species] *= min(2.0, 1.0 + start[species] / (4 * point + 1.0))
        full[species] = linear[species] = start[species]
    for turn in range(1, _ROUNDS + 1):
        for species in range(flows.species):
            work.values[species] = max(0.0, work.point[species] + full[species])
            work.late[species] = work.values[species] - work.point[species]
        for flow in range(flows.flows):
            if work.leapt[flow]:
                missed = rate_of(flows, work, flow) - work.rates[flow]
                missed -= response(flows, work, flow, work.late)
                move(flows, flow, GAMMA * step * missed, full)
        solve(flows, work.matrix, full, full)
        solve(flows, work.matrix, linear, linear)
        shortest = math.inf
        for species in range(flows.species):
            if times[species] < math.inf:
                left = linear[species] / start[species]
                if turn == 1:
                    times[species] = GAMMA * step * left / (1.0 - left)
                stays = full[species] / start[species] - left > min(_STAYS, _STAYS_PER_ROUND * turn)
                stays &= turn < _ROUNDS or abs(left) < _STAYS_PER_ROUND
                if not (stays and step / 100 < times[species] < step):
                    times[species] = math.inf
                shortest = min(shortest, times[species])
        if shortest == math.inf:
            break
    return shortest
