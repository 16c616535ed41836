"""One leap, once `control.py` has chosen its length and the flows to leap over.

The other channels fire first, one by one, and see each species that leaps on its forecast trend.
The flows that are leapt over then take an implicit step. It has their noise as a push, and the
average and the trend of their rates along the exact firings.

A flow's whole firings go into `counts`, and the rest waits in `fractions`. Once the flow is exact
again, that rest is rounded at random. So the counts differ from the start by whole firings.
"""

import math

import numpy as np

from sbml_dcme.compiling import inlined, subroutine
from sbml_dcme.simulation.leap.control import UNLIKELY, is_read
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.leap.implicit import factorise, integrate, solve
from sbml_dcme.simulation.leap.rates import (
    Workspace,
    burst_moments,
    formula,
    linearise,
    move,
    rate_of,
    uniform,
)
from sbml_dcme.simulation.random_numbers import burst_size

_MOST_REPAIRS = 10_000
_UNFORESEEN_FIRINGS = 200
"""A step ends early once its exact firings are so many more than twice the forecast."""
_UPSET = 0.2
"""An unlikely firing ends a step if it changes a leaping count or a leapt rate by this share."""
_OVERSHOOT = 0.25
"""Damping may take a count below 0 by this share of its size before, and so may noise that a step
cut short has no time to average. A lower count fails the step."""


@subroutine
def locate(flows: Flows, work: Workspace) -> None:
    """Set `state` from the counts and the fractions."""
    for species in range(flows.species):
        work.state[species] = work.counts[species]
    for flow in range(flows.flows):
        if work.fractions[flow] != 0.0:
            move(flows, flow, work.fractions[flow], work.state)


@subroutine
def round_off(flows: Flows, work: Workspace) -> bool:
    """Round the fractions of the flows that are not leapt over, and say whether that worked.

    One random number serves all, so that what enters a scarce species and what leaves it round
    alike. Where that still leaves a count negative, one of its flows makes up for it.
    """
    chance = uniform(work)
    for flow in range(flows.flows):
        if not work.leapt[flow] and work.fractions[flow] != 0.0:
            move(flows, flow, np.floor(work.fractions[flow] + chance), work.counts)
            work.fractions[flow] = 0.0
    for _ in range(_MOST_REPAIRS):
        lacking = -1
        for species in range(flows.species):
            if work.counts[species] < 0.0 and not work.leaping[species]:
                lacking = species
        if lacking < 0:
            return True
        _repair(flows, work, lacking)
    return False


@subroutine
def _repair(flows: Flows, work: Workspace, species: int) -> None:
    """Fire or take back a busy flow of the species, if possible one that leaves no other short."""
    chosen, extent, total = 0, 0.0, 0.0
    for flow in range(flows.flows):
        first, last = flows.move_start[flow], flows.move_start[flow + 1]
        for entry in range(first, last):
            if flows.moved[entry] == species:
                firings = np.ceil(-work.counts[species] / abs(flows.moves[entry]))
                firings = math.copysign(firings, flows.moves[entry])
                weight = work.activity[flow] + 1e-200
                for other in range(first, last):
                    after = work.counts[flows.moved[other]] + firings * flows.moves[other]
                    if after < 0.0 and not work.leaping[flows.moved[other]]:
                        weight *= 1e-3
                total += weight
                if uniform(work) * total < weight:
                    chosen, extent = flow, firings
    move(flows, chosen, extent, work.counts)


@subroutine
def trigger_turned(flows: Flows, work: Workspace) -> bool:
    """Whether some trigger has another value at the registers than in `holds`."""
    for event in range(flows.triggers):
        if (formula(flows, work, flows.first_trigger + event) != 0.0) != work.holds[event]:
            return True
    return False


@inlined
def _fire(flows: Flows, work: Workspace, flow: int, extent: float, elapsed: float) -> bool:
    """Fire exactly, renew the rates, and say whether one that is leapt over is upset.

    `shift`, `integrals` and `moments` sum each change times the time of it, or its square, from
    which the averages over any length of step follow.
    """
    move(flows, flow, extent, work.counts)
    upset = False
    first, last = flows.move_start[flow], flows.move_start[flow + 1]
    for entry in range(first, last):
        species = flows.moved[entry]
        if not work.leaping[species]:
            work.values[species] = work.counts[species]
            work.shift[species] += extent * flows.moves[entry] * elapsed
    for entry in range(first, last):
        species = flows.moved[entry]
        if not work.leaping[species]:
            for place in range(flows.reader_start[species], flows.reader_start[species + 1]):
                reader = flows.readers[place]
                rate = max(rate_of(flows, work, reader), 0.0)
                rise, work.current[reader] = rate - work.current[reader], rate
                work.integrals[reader] += rise * elapsed
                work.moments[reader] += rise * elapsed**2
                upset |= work.leapt[reader] != 0 and abs(rise) > _UPSET * rate
    return upset


@subroutine
def _upsets_counts(flows: Flows, work: Workspace) -> bool:
    """Whether what remains of the firing in `late` upsets a count that leaps."""
    solve(flows, work.matrix, work.late, work.second)
    for species in range(flows.species):
        matters = work.leaping[species] and is_read(flows, species)
        if matters and abs(work.second[species]) > _UPSET * work.mean[species]:
            return True
    return False


@subroutine
def _fire_exactly(flows: Flows, work: Workspace, time: float, step: float) -> tuple[float, int]:
    """Run the exact channels. Returns how long the step turns out, or NaN, and their firings.

    Each is proposed at its highest rate in the step, and thinned to its trend.
    """
    for species in range(flows.species):
        work.values[species] = work.mean[species] if work.leaping[species] else work.counts[species]
        work.shift[species] = work.late[species] = 0.0
    work.values[flows.species] = time + step / 2
    exact, most, headroom = 0, float(_UNFORESEEN_FIRINGS), work.spare
    for flow in range(flows.flows):
        for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
            work.averages[read] = work.averages[read] and work.leaping[flows.reads[read]]
        work.current[flow] = max(rate_of(flows, work, flow), 0.0)
        work.integrals[flow] = work.moments[flow] = 0.0
        if flow < flows.channels and not work.leapt[flow]:
            work.exact[exact], headroom[exact] = flow, 1.0 + abs(work.tilts[flow]) / 2
            exact, most = exact + 1, most + 2 * work.expected[flow]
    elapsed, firings = 0.0, 0
    while True:
        total = 0.0
        for place in range(exact):
            total += work.current[work.exact[place]] * headroom[place]
        if not total < math.inf:
            return math.nan, firings
        elapsed -= math.log(uniform(work)) / total
        if elapsed >= step:
            return step, firings
        share, chosen = uniform(work) * total, 0
        for place in range(exact):
            if work.current[work.exact[place]] > 0.0:
                chosen = place
                share -= work.current[work.exact[place]] * headroom[place]
                if share < 0.0:
                    break
        channel, size = work.exact[chosen], 0.0
        if uniform(work) * headroom[chosen] > 1.0 + work.tilts[channel] * (elapsed / step - 0.5):
            continue
        if flows.bursts[3 * channel]:
            row = flows.bursts[3 * channel + 2]
            first, second = formula(flows, work, row), formula(flows, work, row + 1)
            size = burst_size(flows.bursts[3 * channel], first, second, uniform(work))
            if math.isnan(size):
                return math.nan, firings
        flow, extent, upset = channel, 1.0, False
        for _ in range(2 if size else 1):
            upset |= _fire(flows, work, flow, extent, elapsed)
            flow, extent = flows.bursts[3 * channel + 1], size
        firings += 1
        ends = firings > most or (flows.triggers > 0 and trigger_turned(flows, work))
        if ends or work.expected[channel] <= UNLIKELY:
            move(flows, channel, 1.0, work.late)
            move(flows, flow, size, work.late)
            if ends or upset or _upsets_counts(flows, work):
                return elapsed, firings
            for species in range(flows.species):
                work.late[species] = 0.0


@subroutine
def _add_noise(flows: Flows, work: Workspace) -> None:
    """Turn the mean `extents` into draws with a Poisson law's first three moments."""
    normal, spare = 0.0, math.nan
    for flow in range(flows.flows):
        if not work.leapt[flow]:
            continue
        normal, spare = spare, math.nan
        while math.isnan(normal):  # Marsaglia's polar method, which gives two at a time.
            x, y = 2 * uniform(work) - 1, 2 * uniform(work) - 1
            square = x * x + y * y
            if square < 1.0:
                scale = math.sqrt(-2 * math.log(square) / square)
                normal, spare = x * scale, y * scale
        channel = flows.parent[flow]
        if flow == channel:
            mean = work.extents[flow]
            skew = min(1.0, mean) * (normal * normal - 1) / 6
            work.spare[flow] = math.sqrt(mean) * normal + skew
        else:
            size, variance = burst_moments(flows, work, flow)
            spread = math.sqrt(max(0.0, variance * work.extents[channel]))
            work.spare[flow] = size * work.spare[channel] + spread * normal
        work.extents[flow] += work.spare[flow]


@subroutine
def _leap_over(flows: Flows, work: Workspace, time: float, step: float, planned: float) -> bool:
    """Advance the flows that are leapt over, after the exact firings of a step."""
    for species in range(flows.species):
        work.first[species] = work.state[species]
    locate(flows, work)
    for species in range(flows.species):
        if work.leaping[species]:
            work.change[species] = work.state[species] - work.first[species] - work.late[species]
            work.state[species], work.point[species] = work.first[species], work.mean[species]
        else:
            average = max(0.0, work.counts[species] - work.shift[species] / step)
            work.change[species], work.state[species], work.point[species] = 0.0, average, average
    linearise(flows, work, time, step)
    for flow in range(flows.flows):
        if work.leapt[flow]:
            earlier = work.integrals[flow] / step
            cut_short = work.ramps[flow] * (planned / step - 1.0) / 2
            average = max(0.0, work.current[flow] - earlier - cut_short)
            trend = 6 * (earlier - work.moments[flow] / step**2)
            work.rises[flow] = work.ramps[flow] + max(-2 * average, min(trend, 2 * average))
            work.extents[flow] = step * average
    if not factorise(flows, work, step, math.inf):
        return False
    _add_noise(flows, work)
    integrate(flows, work, time, step)
    for species in range(flows.species):
        before, mean = work.state[species], work.mean[species]
        lowest = min(before, 0.0) - _OVERSHOOT * max(before, mean)
        lowest -= (1.0 - step / planned) * (1.0 + 4.0 * math.sqrt(mean))
        if work.leaping[species] and not lowest <= before + work.change[species] < math.inf:
            return False
    for flow in range(flows.flows):
        if work.leapt[flow]:
            extent = work.fractions[flow] + work.extents[flow]
            whole = np.floor(extent)
            work.fractions[flow] = extent - whole
            move(flows, flow, whole, work.counts)
    return True


@subroutine
def leap(flows: Flows, work: Workspace, time: float, step: float) -> tuple[float, int]:
    """Returns the time gained and the exact firings. A leap that fails gains 0, and is undone."""
    for species in range(flows.species):
        work.saved_counts[species] = work.counts[species]
    for flow in range(flows.flows):
        work.saved_fractions[flow] = work.fractions[flow]
    gained, firings = 0.0, 0
    if round_off(flows, work):
        gained, firings = _fire_exactly(flows, work, time, step)
    if not (gained > 0.0 and _leap_over(flows, work, time, gained, step)):
        gained = 0.0
        for species in range(flows.species):
            work.counts[species] = work.saved_counts[species]
        for flow in range(flows.flows):
            work.fractions[flow] = work.saved_fractions[flow]
    locate(flows, work)
    return gained, firings
