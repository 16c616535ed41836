"""Gillespie's direct method, as one compiled loop that interprets any network's laws.

After a firing, only the laws that read a changed count are computed again. The rates are the
leaves of a tree of sums, and each sum that changes is made anew, so rounding errors do not build
up. Each path has its own stream of random numbers.

Laws that depend on time are followed by *thinning* (Lewis and Shedler): within a *window* of time
such a channel is proposed at the rate of its envelope, and fires with the chance law / envelope.
The window doubles after one without a rejection, and halves at the second rejection.

If a delayed firing is due to end before the next firing, it ends instead. The wait for a firing has
no memory, so it is then simply drawn again.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.compiling import inlined, lean_kernel, subroutine
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.simulation.propensities import BLOCKED, FAN, Places, Propensities
from sbml_dcme.simulation.queues import Queues, begin_firing, end_firing, next_end
from sbml_dcme.simulation.random_numbers import GOLDEN, burst_size, drawn, scramble, uniform_at
from sbml_dcme.statespace.kernels import ADD, DIV, GE, IF, MUL, SUB, rare_operator

RUNNING, FIRED, HORIZON, ABSORBED, INVALID, ESCAPED, TRIGGERED, BAD_DELAY = range(8)

_LARGEST_RATE = 1e300
_LATEST = 1e250
_NARROWEST = 2.0**-50
_EARLIEST = 1e-30
"""A window is at least `_NARROWEST` times the time, or times this."""


class Ensemble(NamedTuple):
    """Paths under way, one per row.

    A path `entered` its state at its last firing. Its `steps` are its firings, rejections and
    windows. `pending` marks the state events that it has set off. `reports` gets its counts at
    given times, of which `reported` are done.
    """

    counts: Integers
    time: Floats
    entered: Floats
    window: Floats
    firings: Integers
    steps: Integers
    status: Integers
    streams: NDArray[np.uint64]
    pending: Flags
    reported: Integers
    reports: Integers


class Visits(NamedTuple):
    """One state at random from each run of `stride` consecutive visits of each path (row).

    When a row is full, one of each pair is dropped and its stride doubles. A slot whose `entered`
    is NaN is empty.
    """

    counts: Integers
    entered: Floats
    held: Floats
    stride: Integers


class Workspace(NamedTuple):
    """What one thread writes as it goes.

    `rates` has the total of each node of the tree.
    `holds` has the triggers' values. `starved` gets a state at which each channel was blocked.
    """

    values: Floats
    rates: Floats
    holds: Flags
    starved: Integers


@subroutine
def run_instructions(instructions: Places, first: int, last: int, values: Floats) -> None:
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
            result = rare_operator(int(code), x, y)
        values[instructions[line, 1]] = result


@subroutine
def _note(visits: Visits, path: int, visit: int, values: Floats, time: float, held: float) -> int:
    """Keep a path's visit if it is the chosen one of its run. Returns the next visit to offer."""
    counts, entered, holding, strides = visits
    slots = counts.shape[1]
    salt = np.uint64(path) * GOLDEN
    if visit >= slots * strides[path]:
        for slot in range(slots):
            kept = 2 * slot + np.int64(scramble(salt + np.uint64(visit + slot)) & np.uint64(1))
            if kept < slots:
                for species in range(counts.shape[2]):
                    counts[path, slot, species] = counts[path, kept, species]
                entered[path, slot], holding[path, slot] = entered[path, kept], holding[path, kept]
            else:
                entered[path, slot] = math.nan
        strides[path] *= 2
    stride = strides[path]
    first = visit & -stride
    chosen = first + (np.int64(scramble(salt - np.uint64(first))) & (stride - 1))
    if visit == chosen:
        slot = visit // stride
        for species in range(counts.shape[2]):
            counts[path, slot, species] = values[species]
        entered[path, slot], holding[path, slot] = time, held
    return int(chosen if visit < chosen else first + stride)


@inlined
def _general_rate(laws: Propensities, work: Workspace, law: int) -> float:
    """The rate of a channel that is not mass action: 0 if it is blocked, NaN if it is invalid."""
    terms, values = laws.terms, work.values
    run_instructions(laws.instructions, terms[law, 0], terms[law, 1], values)
    rate: float = laws.coefficients[law] * values[terms[law, 2]] * values[terms[law, 3]]
    if not 0.0 <= rate < _LARGEST_RATE:
        return math.nan
    if terms[law, 4] == BLOCKED and rate > 0.0:
        for entry in range(laws.spans[law, 0], laws.spans[law + 1, 0]):
            if values[laws.moved[entry]] + laws.moves[entry, 0] < 0.0:
                if work.starved[law, 0] < 0:
                    for species in range(laws.clock):
                        work.starved[law, species] = values[species]
                return 0.0
    return rate


@inlined
def _law_at(laws: Propensities, values: Floats, law: int, time: float) -> float:
    """The value of a law that depends on time: NaN if it is invalid."""
    values[laws.clock] = time
    run_instructions(laws.instructions, laws.varying[law, 0], laws.varying[law, 1], values)
    rate: float = values[laws.varying[law, 2]]
    return rate if 0.0 <= rate < _LARGEST_RATE else math.nan


@inlined
def _watch(laws: Propensities, work: Workspace, pending: Flags, path: int, fired: bool) -> bool:
    """Evaluate the triggers, and say whether a firing has turned one of them true."""
    turned = False
    for event in range(len(laws.triggers)):
        run_instructions(
            laws.instructions, laws.triggers[event, 0], laws.triggers[event, 1], work.values
        )
        holds = work.values[laws.triggers[event, 2]] != 0.0
        if fired and holds and not work.holds[event]:
            pending[path, event] = turned = True
        work.holds[event] = holds
    return turned


@inlined
def _add_up(laws: Propensities, rates: Floats, cause: int) -> float:
    """Renew the nodes above the rates that `cause` has changed, and return the total rate."""
    for place in range(laws.spans[cause, 2], laws.spans[cause + 1, 2]):
        first = FAN * laws.nodes[place]
        left = (rates[first] + rates[first + 1]) + (rates[first + 2] + rates[first + 3])
        right = (rates[first + 4] + rates[first + 5]) + (rates[first + 6] + rates[first + 7])
        rates[laws.nodes[place]] = left + right
    return float(rates[1])


@inlined
def _choose(rates: Floats, leaves: int, share: float) -> int:
    """The channel in whose part of the total rate `share` lies."""
    node = 1
    while node < leaves:
        node *= FAN
        for _ in range(FAN - 1):
            if share < rates[node]:
                break
            share -= rates[node]
            node += 1
        while rates[node] == 0.0:  # Rounding carried the share past the last rate.
            node -= 1
    return node - leaves


@inlined
def _report(paths: Ensemble, path: int, values: Floats, times: Floats, until: float) -> float:
    """Write the counts for the times up to `until`, and return the next time."""
    done = paths.reported[path]
    while done < len(times) and times[done] <= until:
        for species in range(paths.reports.shape[2]):
            paths.reports[path, done, species] = values[species]
        done += 1
    paths.reported[path] = done
    return times[done] if done < len(times) else math.inf


@inlined
def _wait(
    queues: Queues, channel: int, counts: Floats, stream: np.uint64
) -> tuple[float, np.uint64]:
    """The delay of a firing at these counts, and the stream after its draws."""
    steps, values = queues.steps, queues.values
    for register in range(len(queues.read)):
        values[register] = counts[queues.read[register]]
    for step in range(queues.spans[channel], queues.spans[channel + 1]):
        run_instructions(queues.instructions, steps[step, 0], steps[step, 1], values)
        value = values[steps[step, 2]]
        if steps[step, 4]:
            value, stream = drawn(steps[step, 4], value, values[steps[step, 3]], stream)
            values[steps[step, 5]] = value
    return value, stream


@lean_kernel
def advance(
    queues: Queues | None,
    laws: Propensities,
    work: Workspace,
    paths: Ensemble,
    visits: Visits,
    times: Floats,
    horizon: float,
    most_firings: int,
    largest_count: float,
    budget: int,
) -> None:
    """Carry on the paths that are `RUNNING`, until each has stopped or `budget` steps are spent.

    `cause` is the channel that fired last, or one of the three that stand for a new start, a new
    window and a rejection. At the top of the loop, only the rates of its readers are out of date.

    Without delays, `queues` is None, and all that reads it is left out of the compiled code. A path
    whose queue is full stops, and stays `RUNNING`.
    """
    terms, spans, values, rates = laws.terms, laws.spans, work.values, work.rates[laws.leaves :]
    start, new_window, rejection = len(terms), len(terms) + 1, len(terms) + 2
    varies = spans[new_window, 1] < spans[new_window + 1, 1]
    for path in range(len(paths.time)):
        if paths.status[path] != RUNNING or budget <= 0:
            continue
        for species in range(paths.counts.shape[1]):
            values[species] = paths.counts[path, species]
        time, entered, window = paths.time[path], paths.entered[path], paths.window[path]
        firings, stream = paths.firings[path], paths.streams[path]
        offer = firings if visits.counts.shape[1] else -1
        cause, status, rejections, end, due = start, RUNNING, 0, horizon, 0.0
        paths.steps[path] += budget
        while status == RUNNING and budget > 0:
            budget -= 1
            narrowest = _NARROWEST * max(time, _EARLIEST)
            if varies and start <= cause <= new_window:
                window = max(min(window, horizon - time), narrowest)
                end, rejections = min(time + window, horizon), 0
                values[laws.clock + 1], values[laws.clock + 2] = time, end
                run_instructions(laws.instructions, 0, laws.window_instructions, values)
            if cause == start:
                _watch(laws, work, paths.pending, path, False)

            for place in range(spans[cause, 1], spans[cause + 1, 1]):
                law = laws.readers[place]
                if terms[law, 4]:
                    rates[law] = _general_rate(laws, work, law)
                    if math.isnan(rates[law]) and laws.varying[law, 2] and window <= narrowest:
                        rates[law] = _law_at(laws, values, law, end)
                else:
                    product = values[terms[law, 2]] * values[terms[law, 3]]
                    rates[law] = laws.coefficients[law] * product
            total = _add_up(laws, work.rates, cause)
            if not total < math.inf:
                if varies and window > narrowest:
                    window, cause = window / 2, new_window
                else:
                    time, status = end if varies else time, INVALID
                continue
            if firings >= most_firings:
                status = FIRED
                break

            stream += GOLDEN
            later = time - math.log(uniform_at(stream)) / total
            is_ending = False
            if queues is not None:
                is_ending = next_end(queues, path) < later
                later = min(later, next_end(queues, path))
            if later >= due:
                due = _report(paths, path, values, times, min(later, end))
            if later >= end:
                if varies and end < min(horizon, _LATEST):
                    time, window, cause = end, window if rejections else 2 * window, new_window
                    continue
                status = ABSORBED if total == 0.0 and not (varies or is_ending) else HORIZON
                time = time if status == ABSORBED else horizon
                if firings == offer:
                    _note(visits, path, firings, values, entered, horizon - entered)
                break
            time = later
            if queues is not None and is_ending:
                cause, least, most = end_firing(queues, path, values)
                status = BAD_DELAY if least < 0.0 else ESCAPED if most > largest_count else RUNNING
                if status == RUNNING and _watch(laws, work, paths.pending, path, True):
                    status = TRIGGERED
                continue

            stream += GOLDEN
            cause = _choose(work.rates, laws.leaves, uniform_at(stream) * total)
            if varies and laws.varying[cause, 2]:
                stream += GOLDEN
                rate = _law_at(laws, values, cause, time)
                if not uniform_at(stream) * rates[cause] < rate:
                    rejections += 1
                    window, cause = (
                        (window / 2, new_window) if rejections > 1 else (window, rejection)
                    )
                    status = INVALID if math.isnan(rate) else RUNNING
                    continue
            size = 0.0
            if laws.bursts[cause, 4]:
                stream += GOLDEN
                values[laws.clock] = time
                run_instructions(
                    laws.instructions, laws.bursts[cause, 0], laws.bursts[cause, 1], values
                )
                first, second = values[laws.bursts[cause, 2]], values[laws.bursts[cause, 3]]
                size = burst_size(laws.bursts[cause, 4], first, second, uniform_at(stream))
                if math.isnan(size):
                    status = INVALID
                    break
            wait = math.nan
            if queues is not None and queues.spans[cause] < queues.spans[cause + 1]:
                wait, stream = _wait(queues, cause, values, stream)
                if not 0.0 <= wait < math.inf:
                    status, queues.failed[path] = BAD_DELAY, cause
                    break
                begin_firing(queues, path, cause, time + wait, size)
            if firings == offer:
                offer = _note(visits, path, firings, values, entered, time - entered)
            for entry in range(spans[cause, 0], spans[cause + 1, 0]):
                values[laws.moved[entry]] += laws.moves[entry, 0] + size * laws.moves[entry, 1]
                if values[laws.moved[entry]] > largest_count:
                    status = ESCAPED
            firings, entered = firings + 1, time
            # Without a wait the firing ends at once, before any trigger sees it half done.
            if queues is not None and wait == 0.0 and end_firing(queues, path, values)[1] < 0.0:
                status = BAD_DELAY
                break
            if len(laws.triggers) and _watch(laws, work, paths.pending, path, True):
                status = TRIGGERED
            if queues is not None and queues.lengths[path] == queues.entries.shape[1]:
                break
        for species in range(paths.counts.shape[1]):
            paths.counts[path, species] = values[species]
        paths.time[path], paths.entered[path], paths.window[path] = time, entered, window
        paths.firings[path], paths.streams[path], paths.status[path] = firings, stream, status
        paths.steps[path] -= budget
