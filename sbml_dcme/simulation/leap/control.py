"""Whether a step is short enough, and which flows it leaps over.

Both are decided from a *forecast*, a step of the rate equations of all flows, before any of the
step's own noise is drawn. So the choice does not favour some outcomes over others.

The forecast leaves out *rare* channels, which will probably not fire. If one does and it matters,
the step ends there.

The *excess* of a step is how many times too long it is, by the strictest of several conditions.
`fineness` scales them all, so that half the fineness gives steps of about half the length.
"""

import math

from sbml_dcme.compiling import inlined, subroutine
from sbml_dcme.simulation.leap.escape import deviations
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.leap.implicit import GAMMA, factorise, integrate, solve
from sbml_dcme.simulation.leap.rates import (
    FEW,
    Workspace,
    burst_moments,
    formula,
    linearise,
    move,
    response,
    slope_of,
    uniform,
)

# These hold at a fineness of 1, which is the coarsest that is used.
_TOLERANCE = 1.0
"""The error of a step, in standard deviations. Its estimate is of a lower order than the step."""
_DRIFT = 0.4
"""By what share a count that laws read may end a step away from its average over the step."""
_LASTING_NOISE, _PASSING_NOISE = 0.28, 0.42
"""By what share noise may move such a count: for good, and in its average over the step."""
_SCARCE = 25.0
"""A species is scarce if it has fewer molecules than so many of its jumps move."""
_FEWEST = 6.0
"""The firings in a step from which a flow may be leapt over."""
_LEAST_TRAFFIC = 64.0
"""The firings in a step from which a scarce species may leap. They keep its average over the step
within `_PASSING_NOISE`."""
_CORRELATED = 100.0
"""Two hidden noises change a rate that reads both by at most one over the larger count. That is
left out where it is larger than this."""
_LARGEST_COVARIANCE = 0.2
"""The largest share by which that may change a rate."""
_DOUBT = 0.25
"""The hidden noise is understated by this share, so that comparing two finenesses also shows how
much the result depends on its assumed size."""
_RARE_FIRINGS = 0.02
"""A law may vary freely in time where it gives no more than so many firings in a step."""

UNLIKELY = 1.0
"""A channel is rare if it is forecast to fire less than half as often, and stays so up to this."""
_MOST_NEGATIVE = -3.0
"""A forecast extent may be this low, since it takes back what rounding has done."""
EXACT_FIRING_COST = 2
"""An exact firing within a leap takes as long as so many in the exact loop."""
_LEAST_HIDDEN = 0.02


@subroutine
def forecast(
    flows: Flows, work: Workspace, time: float, step: float, fineness: float, averaged: bool
) -> float:
    """Set `expected`, `tilts`, `mean`, `leapt`, `leaping` and `hidden`, and return the excess.

    Unless a leap has just `averaged` them, scarce species are far from their averages, and the last
    forecast is a better point to linearise at.
    """
    for species in range(flows.species):
        work.point[species] = max(0.0, work.state[species])
        if not averaged and work.leaping[species] and _is_scarce(work, species, fineness):
            work.point[species] = work.mean[species]
        work.leaping[species] = False
    for flow in range(flows.flows):
        work.leapt[flow] = True
    linearise(flows, work, time, step)
    if not _follow_rate_equations(flows, work, time, step):
        return math.inf
    for species in range(flows.species):
        work.values[species] = max(0.0, work.state[species] + work.shift[species])
        work.mean[species] = work.values[species]
    _measure_traffic(flows, work)
    for species in range(flows.species):
        busy = work.traffic[species] * fineness >= _LEAST_TRAFFIC * work.fano[species]
        work.leaping[species] = busy or not _is_scarce(work, species, fineness)
    _partition(flows, work, fineness)
    if not factorise(flows, work, step, UNLIKELY):
        return math.inf
    _probe_noise(flows, work)
    excess = _excess_of_counts(flows, work, fineness)
    for species in range(flows.species):
        rise = 2 * (work.change[species] - work.shift[species])
        work.first[species] = rise if work.leaping[species] else 0.0
    for channel in range(flows.channels):
        rise = step * (response(flows, work, channel, work.first) + work.ramps[channel])
        work.tilts[channel] = max(-1.0, min(rise / (work.expected[channel] + 1e-300), 1.0))
    excess = max(excess, _hide(flows, work, step, fineness))
    excess = max(excess, _excess_in_time(flows, work, time, step, fineness))
    return max(excess, _excess_at_triggers(flows, work, time, step))


@subroutine
def _follow_rate_equations(flows: Flows, work: Workspace, time: float, step: float) -> bool:
    """Take a step of all flows but the rare ones, and say whether its extents make sense."""
    for flow in range(flows.flows):
        channel = flows.parent[flow]
        work.leapt[flow] = max(work.expected[channel], step * work.rates[channel]) > UNLIKELY / 2
    again = True
    while again:
        if not factorise(flows, work, step, math.inf):
            return False
        for species in range(flows.species):
            work.change[species] = 0.0
        for flow in range(flows.flows):
            work.extents[flow], work.rises[flow] = step * work.rates[flow], work.ramps[flow]
        integrate(flows, work, time, step)
        for species in range(flows.species):
            work.first[species] = work.state[species] + work.shift[species] - work.point[species]
        again = False
        for flow in range(flows.flows):
            if not work.leapt[flow]:
                work.extents[flow] += step * response(flows, work, flow, work.first)
                if work.extents[flows.parent[flow]] > UNLIKELY:
                    work.leapt[flow] = again = True
    for flow in range(flows.flows):
        if not _MOST_NEGATIVE < work.extents[flow] < math.inf:
            return False
        work.expected[flow] = max(0.0, work.extents[flow])
        work.activity[flow] = 0.9 * work.activity[flow] + work.expected[flow]
    return True


@subroutine
def _probe_noise(flows: Flows, work: Workspace) -> None:
    """Estimate `noise` by pushing each flow one standard deviation up or down.

    The second of two such probes reverses the pushes of the flows that lower their first species.
    So a reaction and its reverse cancel in only one.
    """
    pushes, moved = work.spare, work.first
    for species in range(flows.species):
        work.noise[species] = work.lasting_noise[species] = work.probe[species] = 0.0
    for probe in range(2):
        weight = math.copysign(math.sqrt(0.5), uniform(work) - 0.5)
        for species in range(flows.species):
            moved[species] = 0.0
        for flow in range(flows.flows):
            if work.expected[flows.parent[flow]] <= UNLIKELY:
                continue
            sign = pushes[flow] if probe else uniform(work) - 0.5
            if probe and flows.move_start[flow] < flows.move_start[flow + 1]:
                sign *= flows.moves[flows.move_start[flow]]
            pushes[flow] = math.copysign(math.sqrt(work.expected[flow]), sign)
            if flow >= flows.channels:
                size, variance = burst_moments(flows, work, flow)
                push = pushes[flows.parent[flow]]
                pushes[flow] = size * push + math.copysign(math.sqrt(variance) * push, sign)
            move(flows, flow, pushes[flow], moved)
        solve(flows, work.matrix, moved, moved)
        for species in range(flows.species):
            work.noise[species] += moved[species] ** 2 / 2
            work.probe[species] += weight * moved[species]
        solve(flows, work.matrix, moved, moved)
        for species in range(flows.species):
            work.lasting_noise[species] += moved[species] ** 2 / 2
            work.probe[species] -= weight * moved[species]


@subroutine
def _measure_traffic(flows: Flows, work: Workspace) -> None:
    """Set `traffic` and `fano`."""
    squares = work.first
    for species in range(flows.species):
        work.traffic[species] = squares[species] = 1e-300
    for flow in range(flows.flows):
        size = 1.0
        if flow >= flows.channels and work.expected[flow] > 0.0:
            size, variance = burst_moments(flows, work, flow)
            size += variance / max(size, 1e-300)
        for entry in range(flows.move_start[flow], flows.move_start[flow + 1]):
            molecules = work.expected[flow] * abs(flows.moves[entry])
            work.traffic[flows.moved[entry]] += molecules
            squares[flows.moved[entry]] += molecules * abs(flows.moves[entry]) * size
    for species in range(flows.species):
        work.fano[species] = squares[species] / work.traffic[species]


@inlined
def is_read(flows: Flows, species: int) -> bool:
    """Whether some rate reads the species."""
    return bool(flows.reader_start[species] < flows.reader_start[species + 1])


@inlined
def _is_scarce(work: Workspace, species: int, fineness: float) -> bool:
    return bool(work.mean[species] * fineness < _SCARCE * work.fano[species])


@inlined
def _excess_if_leaping(flows: Flows, work: Workspace, species: int, fineness: float) -> float:
    """By how far the species strays from its average, which is all that exact channels see."""
    mean = work.mean[species]
    if not is_read(flows, species):
        return 0.0
    if mean <= 0.0:
        return math.inf
    drift = abs(work.change[species] - work.shift[species]) / (_DRIFT * mean)
    lasting = work.lasting_noise[species] / _LASTING_NOISE**2
    passing = work.noise[species] * (GAMMA / _PASSING_NOISE) ** 2
    return float(max(drift, max(lasting, passing) / mean**2) / fineness)


@subroutine
def _partition(flows: Flows, work: Workspace, fineness: float) -> None:
    """Leap over the frequent flows that move only species marked as `leaping`, and mark anew.

    A burst's molecules are leapt over if and only if its channel is.
    """
    for flow in range(flows.flows):
        channel = flows.parent[flow]
        if flow == channel:
            work.leapt[channel] = work.expected[channel] * fineness >= _FEWEST
        for entry in range(flows.move_start[flow], flows.move_start[flow + 1]):
            work.leapt[channel] &= work.leaping[flows.moved[entry]]
    for species in range(flows.species):
        work.leaping[species] = False
    for flow in range(flows.flows):
        work.leapt[flow] = work.leapt[flows.parent[flow]]
        if work.leapt[flow]:
            for entry in range(flows.move_start[flow], flows.move_start[flow + 1]):
                work.leaping[flows.moved[entry]] = True


@subroutine
def _excess_of_counts(flows: Flows, work: Workspace, fineness: float) -> float:
    """A species that strays too far is made exact where that costs less than shorter steps."""
    excesses, error, changed = work.first, 0.0, False
    for species in range(flows.species):
        variance = 1.0 + work.mean[species] + work.noise[species]
        error = max(error, work.error[species] ** 2 / variance)
        if work.leaping[species]:
            excesses[species] = _excess_if_leaping(flows, work, species, fineness)
            cost = EXACT_FIRING_COST * work.traffic[species] / work.fano[species]
            if excesses[species] > 1.0 and cost * fineness < 4 * flows.cost:
                work.leaping[species], changed = False, True
    if changed:
        _partition(flows, work, fineness)
    excess = (error / _TOLERANCE**2) ** (1 / 6) / fineness
    for species in range(flows.species):
        if work.leaping[species]:
            excess = max(excess, excesses[species])
    return float(excess)


@inlined
def _relaxation(flows: Flows, work: Workspace, species: int, step: float) -> float:
    """How often a species relaxes by itself within the step, times `GAMMA`.

    Up to 1, that is at least the share of its noise that the step hides.
    """
    rate = 0.0
    for place in range(flows.reader_start[species], flows.reader_start[species + 1]):
        flow = flows.readers[place]
        for entry in range(flows.move_start[flow], flows.move_start[flow + 1]):
            if flows.moved[entry] == species:
                for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
                    if flows.reads[read] == species:
                        rate -= work.slopes[read] * flows.moves[entry]
    return max(0.0, GAMMA * step * rate)


@inlined
def _may_covary(work: Workspace, species: int, fineness: float) -> bool:
    return bool(work.leaping[species] and 0.0 < work.mean[species] * fineness < _CORRELATED)


@subroutine
def _hide(flows: Flows, work: Workspace, step: float, fineness: float) -> float:
    """Set `hidden` and `covariances`, and return the excess of the latter.

    Of one added molecule, the step leaves a column of the inverse of W. Near equilibrium, what it
    takes away, times the count, is the covariance that it hides.
    """
    largest, left, belief = 0.0, work.first, 1.0 - _DOUBT * fineness**2
    for flow in range(flows.flows):
        work.factors[flow] /= 1.0 + work.covariances[flow]
        work.covariances[flow] = 0.0
    for species in range(flows.species):
        work.hidden[species] = 0.0
        if not work.leaping[species]:
            continue
        matters, covaries = False, _may_covary(work, species, fineness)
        for place in range(flows.reader_start[species], flows.reader_start[species + 1]):
            flow = flows.readers[place]
            for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
                if flows.reads[read] == species:
                    matters |= flows.curved[read] != 0
                elif covaries and flows.reads[read] > species:
                    matters |= _may_covary(work, flows.reads[read], fineness)
        if not matters or _relaxation(flows, work, species, step) < _LEAST_HIDDEN:
            continue
        for other in range(flows.species):
            left[other] = 1.0 if other == species else 0.0
        solve(flows, work.matrix, left, left)
        share, mean = max(0.0, min(1.0 - left[species], 1.0)), work.mean[species]
        if 0.0 < mean < FEW:  # Whole counts with this mean have some of that variance in any case.
            least = (mean % 1.0) * (1.0 - mean % 1.0) / mean
            share = max(0.0, share - least) / max(1.0 - least, 1e-12)
        work.hidden[species] = share * work.fano[species] * belief
        if covaries:
            largest = max(largest, _covary(flows, work, species, fineness))
    for flow in range(flows.flows):
        work.covariances[flow] = max(-0.5, belief * work.covariances[flow])
        work.factors[flow] *= 1.0 + work.covariances[flow]
    # This hardly grows with the step, so it should hold a step back only near its limit.
    return (largest / (_LARGEST_COVARIANCE * fineness)) ** 3


@inlined
def _covary(flows: Flows, work: Workspace, species: int, fineness: float) -> float:
    """Add a species' covariances to the rates that are separable, and return the largest share."""
    largest = 0.0
    for place in range(flows.reader_start[species], flows.reader_start[species + 1]):
        flow, own = flows.readers[place], 0.0
        for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
            other, elasticity = flows.reads[read], 1.0
            if flows.curved[read] or not flows.separable[flow]:
                slope = work.slopes[read] * work.point[other]
                elasticity = slope / work.rates[flow] if work.rates[flow] > 0.0 else 0.0
            if other == species:
                own = elasticity
            elif other > species and _may_covary(work, other, fineness):
                share = -own * elasticity * work.first[other] / work.mean[other]
                work.covariances[flow] += share if flows.separable[flow] else 0.0
                largest = max(largest, abs(share) * min(1.0, work.expected[flow] / _RARE_FIRINGS))
    return largest


@subroutine
def _excess_in_time(
    flows: Flows, work: Workspace, time: float, step: float, fineness: float
) -> float:
    """By the range of each law over the whole step, so that no pulse is missed."""
    excess = 0.0
    work.values[flows.species + 1], work.values[flows.species + 2] = time, time + step
    for flow in range(flows.flows):
        if flows.varying[flow]:
            most = formula(flows, work, flows.varying[flow])
            spread = most + formula(flows, work, flows.varying[flow] + 1)
            if not spread < math.inf:
                return math.inf
            allowed = 2 * _DRIFT * fineness * (abs(most) + _RARE_FIRINGS / step)
            excess = max(excess, spread / allowed)
    return excess


@subroutine
def _excess_at_triggers(flows: Flows, work: Workspace, time: float, step: float) -> float:
    """Steps shrink as a trigger comes within reach, so that an exact firing sets it off."""
    excess = 0.0
    if flows.triggers:
        for species in range(flows.species):
            work.values[species] = work.point[species]
    for row in range(flows.flows, flows.first_trigger):
        margin, reach = formula(flows, work, row), 0.0
        for read in range(flows.read_start[row], flows.read_start[row + 1]):
            species = flows.reads[read]
            if work.leaping[species]:
                relaxation = _relaxation(flows, work, species, step)
                hidden = min(1.0, relaxation) * work.fano[species]
                far = deviations((1.0 + relaxation / GAMMA) * (1.0 + time / step))
                # Noise that it takes from other species is averaged too, and is as much larger.
                averaging = math.sqrt(work.noise[species] / (work.lasting_noise[species] + 1e-300))
                variance = work.noise[species] * min(averaging, 1.0 + relaxation)
                deviation = math.sqrt(variance + hidden * work.mean[species])
                distance = 1.0 + abs(work.change[species]) + far * deviation + hidden * far**2 / 3
                reach += distance * abs(slope_of(flows, work, read, margin))
        if reach > 0.0:
            excess = max(excess, 2 * (reach / margin) ** 2)
    return excess
