"""Gillespie's direct method, as one compiled loop that interprets any network's laws.

After a firing, only the laws that read a changed count are computed again. The rates are summed
in *groups* of about the square root of their number, and each sum that changes is made anew, so
rounding errors do not build up. Each path has its own stream of random numbers (SplitMix64).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import kernel, subroutine
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.statespace.kernels import ADD, DIV, GE, IF, MUL, SUB, _rare_operator
from sbml_dcme.statespace.propensities import Places, Propensities

RUNNING, FIRED, HORIZON, ABSORBED, INVALID, ESCAPED, TRIGGERED = range(7)
LARGEST_RATE = 1e300

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


class Ensemble(NamedTuple):
    """Paths under way, one per row. `pending` marks the state events that a path has set off."""

    counts: Integers
    time: Floats
    firings: Integers
    status: Integers
    streams: NDArray[np.uint64]
    pending: Flags


class Visits(NamedTuple):
    """One state at random from each run of `stride` consecutive visits of each path (row).

    When a row is full, one of each pair is dropped and its stride doubles. A slot whose `entered`
    is NaN is empty.
    """

    counts: Integers
    entered: Floats
    held: Floats
    stride: Integers


@subroutine
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@subroutine
def _uniform(stream: np.uint64) -> float:
    """A number strictly between 0 and 1."""
    return float((np.int64(_scramble(stream) >> np.uint64(12)) + 0.5) * 2.0**-52)


@subroutine
def _run(instructions: Places, first: int, last: int, values: Floats) -> None:
    for line in range(first, last):
        code = instructions[line, 0]
        x, y = values[instructions[line, 2]], values[instructions[line, 3]]
        if code == MUL:
            result = x * y
        elif code == ADD:
            result = x + y
        elif code == DIV:
            result = x / y
        elif code == SUB:
            result = 0.0 if abs(x - y) < CANCELLATION * abs(x) else x - y
        elif code == IF:
            result = y if x != 0.0 else values[instructions[line, 4]]
        elif code == GE:
            result = 1.0 if x >= y else 0.0
        else:
            result = _rare_operator(np.int64(code), x, y)
        values[instructions[line, 1]] = result


@subroutine
def _note(visits: Visits, path: int, visit: int, values: Floats, time: float, held: float) -> int:
    """Keep a path's visit if it is the chosen one of its run. Returns the next visit to offer."""
    counts, entered, holding, strides = visits
    slots = counts.shape[1]
    salt = np.uint64(path) * _GOLDEN
    if visit >= slots * strides[path]:
        for slot in range(slots):
            kept = 2 * slot + np.int64(_scramble(salt + np.uint64(visit + slot)) & np.uint64(1))
            if kept < slots:
                for species in range(counts.shape[2]):
                    counts[path, slot, species] = counts[path, kept, species]
                entered[path, slot], holding[path, slot] = entered[path, kept], holding[path, kept]
            else:
                entered[path, slot] = math.nan
        strides[path] *= 2
    stride = strides[path]
    first = visit & -stride
    chosen = first + (np.int64(_scramble(salt - np.uint64(first))) & (stride - 1))
    if visit == chosen:
        slot = visit // stride
        for species in range(counts.shape[2]):
            counts[path, slot, species] = values[species]
        entered[path, slot], holding[path, slot] = time, held
    return int(chosen if visit < chosen else first + stride)


@kernel
def advance(
    laws: Propensities,
    paths: Ensemble,
    visits: Visits,
    values: Floats,
    rates: Floats,
    sums: Floats,
    totals: Floats,
    holds: Flags,
    horizon: float,
    most_firings: int,
    largest_count: float,
    budget: int,
) -> None:
    """Carry on the paths that are `RUNNING`, until each has stopped or `budget` steps are spent.

    `sums` has the running sums of `rates` within each group, and `totals` those over the groups.
    """
    instructions, terms, coefficients = laws.instructions, laws.terms, laws.coefficients
    spans, moved, moves, readers, groups = (
        laws.spans, laws.moved, laws.moves, laws.readers, laws.groups
    )  # fmt: skip
    triggers, width = laws.triggers, laws.width
    counts, pending = paths.counts, paths.pending
    everything = len(terms)
    for path in range(len(counts)):
        if paths.status[path] != RUNNING or budget <= 0:
            continue
        for species in range(counts.shape[1]):
            values[species] = counts[path, species]
        time, firings, stream = paths.time[path], paths.firings[path], paths.streams[path]
        offer = firings if visits.counts.shape[1] else -1
        channel, status = everything, RUNNING
        while True:
            for event in range(len(triggers)):
                _run(instructions, triggers[event, 0], triggers[event, 1], values)
                now = values[triggers[event, 2]] != 0.0
                if now and not holds[event] and channel != everything:
                    pending[path, event], status = True, TRIGGERED
                holds[event] = now
            budget -= 1
            if status != RUNNING or budget < 0:
                break

            for place in range(spans[channel, 1], spans[channel + 1, 1]):
                law = readers[place]
                if terms[law, 4]:
                    _run(instructions, terms[law, 0], terms[law, 1], values)
                rate = coefficients[law] * values[terms[law, 2]] * values[terms[law, 3]]
                if not 0.0 <= rate < LARGEST_RATE:
                    status = INVALID
                if terms[law, 4] > 1:
                    for entry in range(spans[law, 0], spans[law + 1, 0]):
                        if values[moved[entry]] + moves[entry] < 0.0:
                            rate = 0.0
                rates[law] = rate
            if status != RUNNING:
                break
            for place in range(spans[channel, 2], spans[channel + 1, 2]):
                total = 0.0
                for law in range(groups[place] * width, (groups[place] + 1) * width):
                    total += rates[law]
                    sums[law] = total
            total = 0.0
            for group in range(len(totals) - 1):
                total += sums[group * width + width - 1]
                totals[group + 1] = total
            if firings >= most_firings:
                status = FIRED
                break

            stream += _GOLDEN
            wait = -math.log(_uniform(stream)) / total
            if firings == offer:
                offer = _note(visits, path, firings, values, time, min(wait, horizon - time))
            if total == 0.0:
                status = ABSORBED
                break
            if time + wait > horizon:
                time, status = horizon, HORIZON
                break
            time += wait

            stream += _GOLDEN
            share = _uniform(stream) * total
            group = 0
            for other in range(1, len(totals) - 1):
                group += totals[other] <= share
            share -= totals[group]
            channel = group * width
            for other in range(group * width, group * width + width - 1):
                channel += sums[other] <= share
            while rates[channel] == 0.0:  # Rounding carried the share past the group's last rate.
                channel -= 1
            for entry in range(spans[channel, 0], spans[channel + 1, 0]):
                values[moved[entry]] += moves[entry]
                if values[moved[entry]] > largest_count:
                    status = ESCAPED
            firings += 1
        for species in range(counts.shape[1]):
            counts[path, species] = values[species]
        paths.time[path], paths.firings[path], paths.streams[path] = time, firings, stream
        paths.status[path] = status
