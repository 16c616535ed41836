"""The rates of flows at counts that need not be whole, their slopes, and a leap's workspace.

A long step shows a species that relaxes quickly only by its average. The variance that is hidden in
this way, as a share of a Poisson law's, is the species' *hidden* noise. A law that is curved in the
species is averaged over that noise. So the law `A*(A - 1)` is 0.09 where A averages 0.3, and not
negative.

In compiled code the arrays of `Flows` and `Workspace` are pointers, so a flag is the number 0 or 1.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.compiling import inlined, subroutine
from sbml_dcme.machine import unshared
from sbml_dcme.pointers import Pointer
from sbml_dcme.simulation.gillespie import run_instructions
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.random_numbers import GOLDEN, uniform_at

FEW = 3.0
"""Below this count, a law may mean nothing between whole numbers, and is read only at those."""
_SLIGHT = 0.01
"""Where averaging changes a rate by less than this share, a step keeps that share as a factor."""


class Workspace(NamedTuple):
    """What one thread writes as it leaps."""

    stream: NDArray[np.uint64]
    leapt_firings: Floats
    """How many firings all leaps have stood for."""
    barrier: Floats
    """The relaxation time that steps must resolve, or 0; the steps since a barrier was last seen;
    and the first of these as it was then, with which each run starts."""
    values: Floats
    """The registers."""
    matrix: Floats
    holds: Integers
    """By trigger."""

    slopes: Floats
    """By read: the slope of the rate at `point`."""
    averages: Integers
    """By read: whether the rate is averaged over this species."""

    counts: Floats
    """By species: the counts after all whole firings."""
    saved_counts: Floats
    state: Floats
    """The counts plus what the `fractions` move."""
    leaping: Integers
    """Whether a flow that is leapt over moves the species."""
    hidden: Floats
    fano: Floats
    """The variance over the count that the sizes of its own jumps would give the species."""
    point: Floats
    mean: Floats
    """The average over the step, as forecast."""
    noise: Floats
    """The variance that the step adds, and of that what outlasts it."""
    lasting_noise: Floats
    probe: Floats
    """One sample of the part of that noise which does not last."""
    traffic: Floats
    """The molecules that enter and leave in the step, as forecast."""
    late: Floats
    """What the firing did that ended the step."""
    change: Floats
    shift: Floats
    error: Floats
    first: Floats
    second: Floats
    third: Floats

    fractions: Floats
    """By flow: the part of a firing that has happened beyond the whole ones."""
    saved_fractions: Floats
    leapt: Integers
    rates: Floats
    """At `point`, in the middle of the step."""
    factors: Floats
    """What `covariances` and averaging over slight curvatures do to the rate."""
    covariances: Floats
    """By what share the covariances between hidden noises raise the rate."""
    ramps: Floats
    """By how much time alone raises the rate from the start of the step to its end."""
    expected: Floats
    """The forecast firings in the step."""
    activity: Floats
    """Those of recent steps, for a time when the rate happens to be 0."""
    tilts: Floats
    """By what share of its average the forecast rate rises over the step."""
    extents: Floats
    rises: Floats
    """By how much time and the exact firings raise the rate."""
    current: Floats
    integrals: Floats
    moments: Floats
    spare: Floats
    exact: Integers
    """The channels that fire one by one."""


def workspace(flows: Flows) -> Workspace:
    """A workspace for one thread."""
    fields = Workspace._fields
    by_species, by_flow = fields.index("counts"), fields.index("fractions")
    lengths = dict.fromkeys(fields[by_species:by_flow], flows.species)
    lengths |= dict.fromkeys(fields[by_flow:], flows.flows)
    lengths |= dict.fromkeys(("slopes", "averages"), len(flows.reads))
    lengths |= {
        "stream": 1,
        "leapt_firings": 1,
        "barrier": 3,
        "matrix": flows.size,
        "holds": flows.triggers,
    }
    kinds: dict[str, type] = dict.fromkeys(("holds", "averages", "leaping", "leapt"), np.int64)
    kinds |= {"stream": np.uint64, "exact": np.int64}
    arrays: dict[str, Any] = {
        name: np.zeros(length, kinds.get(name, float)) for name, length in lengths.items()
    }
    return Workspace._make(map(unshared, Workspace(values=flows.presets, **arrays)))


@inlined
def uniform(work: Workspace) -> float:
    """The run's next random number."""
    work.stream[0] += GOLDEN
    return uniform_at(work.stream[0])


@inlined
def formula(flows: Flows, work: Workspace, row: int) -> float:
    """A formula's value at the registers."""
    first, last = flows.formulas[4 * row], flows.formulas[4 * row + 1]
    if first < last:
        run_instructions(flows.instructions[0], first, last, work.values)
    left, right = flows.formulas[4 * row + 2], flows.formulas[4 * row + 3]
    return float(flows.coefficients[row] * work.values[left] * work.values[right])


@inlined
def _formula_at(flows: Flows, work: Workspace, read: int, count: float) -> float:
    """The formula that has just been computed, at another count of the species of one read."""
    work.values[flows.trial] = count
    return formula(flows, work, flows.first_trial + read)


@subroutine
def _average(flows: Flows, work: Workspace, read: int) -> tuple[float, float]:
    """A rate averaged over one species' hidden noise, and the slope of that average.

    For few molecules this is a mixture of a Poisson law and of the two nearest counts. Otherwise it
    is the two-point Gauss rule of a scaled Poisson law.
    """
    count, hidden = work.values[flows.reads[read]], work.hidden[flows.reads[read]]
    low = np.floor(count)
    high = low + 1.0
    if hidden > (1.0 if count < FEW else 0.0):
        high = count + hidden / 2 + math.sqrt(hidden * (count + hidden / 4))
        low, hidden = count * count / high, 0.0
    at_low = _formula_at(flows, work, read, low)
    slope = (_formula_at(flows, work, read, high) - at_low) / (high - low)
    rate = (1.0 - hidden) * (at_low + slope * (count - low))
    slope *= 1.0 - hidden
    molecules, before, chance = 0.0, 0.0, hidden * math.exp(-count) if hidden else 0.0
    while chance + before > 1e-3 * hidden * min(1.0, count):
        value = _formula_at(flows, work, read, molecules)
        rate, slope = rate + chance * value, slope + (before - chance) * value
        molecules += 1.0
        before, chance = chance, chance * count / molecules
    return rate, slope


@inlined
def _combined(rate: float, plain: float, averaged: float) -> float:
    """A rate with one more species averaged. This is exact for a product of their functions."""
    return rate * averaged / plain if plain > 0.0 else rate + averaged - plain


@subroutine
def _averaged_rate(flows: Flows, work: Workspace, flow: int) -> float:
    rate = plain = formula(flows, work, flow)
    for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
        species = flows.reads[read]
        if work.averages[read] and (work.hidden[species] or work.values[species] % 1.0):
            rate = _combined(rate, plain, _average(flows, work, read)[0])
    return float(rate * work.factors[flow])


@inlined
def rate_of(flows: Flows, work: Workspace, flow: int) -> float:
    """The rate of a flow at the registers."""
    for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
        if work.averages[read]:
            return _averaged_rate(flows, work, flow)
    return float(formula(flows, work, flow) * work.factors[flow])


@inlined
def slope_of(flows: Flows, work: Workspace, read: int, value: float) -> float:
    """What one more molecule adds to the formula that has just given this value."""
    count = work.values[flows.reads[read]]
    step = max(1.0, 1e-7 * count)
    return (_formula_at(flows, work, read, count + step) - value) / step


@subroutine
def linearise(flows: Flows, work: Workspace, time: float, step: float) -> None:
    """Set `rates`, `slopes` and `ramps` of the flows that are `leapt`, at `point`."""
    clock = flows.species
    for species in range(flows.species):
        work.values[species] = work.point[species]
    work.values[clock] = time + step / 2
    for flow in range(flows.flows):
        if not work.leapt[flow]:
            continue
        rate = plain = formula(flows, work, flow)
        first, last = flows.read_start[flow], flows.read_start[flow + 1]
        factor = 1.0 + work.covariances[flow]
        for read in range(first, last):
            species = flows.reads[read]
            few = work.values[species] < FEW
            if flows.curved[read] and (few or work.hidden[species]):
                averaged, work.slopes[read] = _average(flows, work, read)
                work.averages[read] = few or not abs(averaged - plain) < _SLIGHT * plain
                if work.averages[read]:
                    rate = _combined(rate, plain, averaged)
                else:
                    factor *= averaged / plain
            else:
                work.averages[read] = False
                work.slopes[read] = slope_of(flows, work, read, plain)
        for read in range(first, last):
            count, slope = work.values[flows.reads[read]], work.slopes[read]
            if rate != plain and not work.averages[read] and count > 0.0:
                slope = slope * rate / plain if plain > 0.0 else rate / count
            work.slopes[read] = slope * factor
        work.rates[flow], work.factors[flow], work.ramps[flow] = rate * factor, factor, 0.0
        if flows.varying[flow]:
            work.values[clock] = time + step
            work.ramps[flow] = _averaged_rate(flows, work, flow)
            work.values[clock] = time
            work.ramps[flow] -= _averaged_rate(flows, work, flow)
            work.values[clock] = time + step / 2


@inlined
def response(flows: Flows, work: Workspace, flow: int, change: Pointer) -> float:
    """What a change of the counts adds to a flow's rate, to first order."""
    total = 0.0
    for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
        total += work.slopes[read] * change[flows.reads[read]]
    return total


@inlined
def move(flows: Flows, flow: int, extent: float, counts: Pointer) -> None:
    """Add what so many firings of a flow do to the counts."""
    for entry in range(flows.move_start[flow], flows.move_start[flow + 1]):
        counts[flows.moved[entry]] += extent * flows.moves[entry]


@inlined
def burst_moments(flows: Flows, work: Workspace, flow: int) -> tuple[float, float]:
    """The mean and the variance of the size of the burst whose molecules are this flow."""
    row = flows.bursts[3 * flows.parent[flow] + 2]
    return formula(flows, work, row + 2), formula(flows, work, row + 3)
