"""The loop that takes runs through time by leaps, and by exact firings where a leap would not pay.

An implicit step keeps the noise of whatever is slower than itself, but shows a faster species only
by its average. So the steps shrink geometrically towards each reported time, and end in exact
firings. Each time scale in turn gets back its noise, at a cost that is the logarithm of the
stiffness, and every reported state is one that `gillespie.py` has reached.
"""

import math

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import inlined, lean_kernel, subroutine
from sbml_dcme.pointers import pointers
from sbml_dcme.simulation import gillespie
from sbml_dcme.simulation.gillespie import (
    ABSORBED,
    ESCAPED,
    HORIZON,
    INVALID,
    RUNNING,
    TRIGGERED,
    Ensemble,
    Visits,
)
from sbml_dcme.simulation.leap.control import EXACT_FIRING_COST, forecast
from sbml_dcme.simulation.leap.escape import shortest_escape
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.leap.rates import Workspace, formula, uniform
from sbml_dcme.simulation.leap.step import leap, locate, round_off, trigger_turned
from sbml_dcme.simulation.propensities import Propensities

_WAITING = -1
"""The status of the other runs while one has its turn, which keeps the exact loop off them."""

_LEFT_BEFORE_REPORT = 0.08
"""The share of the time to the next report that a step must leave, to the power of the fineness."""
_TIME_RESOLUTION = 1e-13
_WORTHWHILE = 2
"""A leap is tried if it spans so many times the firings that it costs."""
_LONGEST_EXACT = 64
"""While no leap works, the exact firings between tries double, up to so many times their least."""
_LARGEST_EXCESS, _SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 1.5, 0.9, 3.0, 0.2
_RETEST_EVERY, _FORGET_AFTER = 24, 240
"""Near a barrier: the steps between tests, and those without a sign of it before steps double."""
_TESTED_RELAXATIONS = 8.0
_TESTED_NEAR_REPORTS = 0.2
"""The share of the steps that shrink towards a report which are tested for barriers."""


@subroutine
def _total_rate(flows: Flows, work: Workspace, time: float) -> float:
    for species in range(flows.species):
        work.values[species] = max(0.0, work.state[species])
    work.values[flows.species] = time
    total = 0.0
    for channel in range(flows.channels):
        total += abs(formula(flows, work, channel))
    return total


@inlined
def _take_up(flows: Flows, work: Workspace, paths: Ensemble, path: int) -> None:
    """Load a run whose counts are whole."""
    for species in range(flows.species):
        count = paths.counts[path, species]
        work.counts[species] = work.state[species] = work.values[species] = count
    for event in range(flows.triggers):
        work.holds[event] = formula(flows, work, flows.first_trigger + event) != 0.0
    work.stream[0] = paths.streams[path]


@inlined
def _put_down(flows: Flows, work: Workspace, paths: Ensemble, path: int, largest: float) -> int:
    """Store a run with whole counts, and return its status."""
    for flow in range(flows.flows):
        work.leapt[flow] = False
    for species in range(flows.species):
        work.leaping[species] = False
    status = RUNNING if round_off(flows, work) else INVALID
    locate(flows, work)
    for species in range(flows.species):
        work.values[species] = work.counts[species]
        paths.counts[path, species] = max(0.0, min(work.counts[species], 2 * largest))
        status = ESCAPED if work.counts[species] > largest else status
    for event in range(flows.triggers):
        holds = formula(flows, work, flows.first_trigger + event) != 0.0
        if holds and not work.holds[event] and status in (RUNNING, TRIGGERED):
            paths.pending[path, event], status = True, TRIGGERED
        work.holds[event] = holds
    paths.streams[path] = work.stream[0]
    return status


@subroutine
def _look_for_barrier(flows: Flows, work: Workspace, step: float, horizon: float) -> bool:
    """After a forecast, whether there is one. If so, `barrier` has its relaxation time."""
    found = shortest_escape(flows, work, step, horizon)
    if found < math.inf:
        work.barrier[0] = work.barrier[2] = math.sqrt(found * (work.barrier[2] or found))
        work.barrier[1] = 0.0
    return found < math.inf


@subroutine
def _longest_step(
    flows: Flows, work: Workspace, time: float, horizon: float, fineness: float
) -> float:
    """What a barrier allows. Now and then a longer forecast looks whether it is still there."""
    if not work.barrier[0]:
        return math.inf
    work.barrier[1] += 1.0
    if work.barrier[1] % _RETEST_EVERY == 0.0:
        step = _TESTED_RELAXATIONS * work.barrier[0]
        if forecast(flows, work, time, step, fineness, False) < math.inf:
            _look_for_barrier(flows, work, step, horizon)
    if work.barrier[1] >= _FORGET_AFTER:
        work.barrier[0], work.barrier[1] = 2 * work.barrier[0], 0.0
    return float(fineness * work.barrier[0])


@subroutine
def _leap_on(
    flows: Flows,
    work: Workspace,
    time: float,
    due: float,
    horizon: float,
    step: float,
    fineness: float,
    largest: float,
    budget: int,
) -> tuple[float, float, int, int]:
    """Leap towards the time `due` while that pays, starting with this step.

    Returns the time reached, the step to try next, the work done and the exact firings.
    """
    spent, firings, gained = 0, 0, 0.0
    share = 1.0 - _LEFT_BEFORE_REPORT**fineness
    total = _total_rate(flows, work, time)
    while spent < budget:
        if due - time <= _TIME_RESOLUTION * due:
            return due, step, spent, firings
        step = min(step, _longest_step(flows, work, time, horizon, fineness))
        tried = min(step, share * (due - time))
        if not (tried * total >= _WORTHWHILE * flows.cost and time + tried > time):
            break
        excess, gained = forecast(flows, work, time, tried, fineness, gained > 0.0), 0.0
        spent += flows.cost // 2
        if excess <= _LARGEST_EXCESS:
            leapt = total = 0.0
            for channel in range(flows.channels):
                total += work.expected[channel] / tried
                leapt += work.expected[channel] if work.leapt[channel] else 0.0
            if leapt < flows.cost or 2 * leapt < total * tried:
                return time, _MOST_GROWTH * tried, spent, firings
            tested = tried == step or uniform(work) < _TESTED_NEAR_REPORTS
            if tested and not flows.is_linear:
                spent += flows.cost // 6
                seen = _look_for_barrier(flows, work, tried, horizon)
                if seen and tried > 2 * fineness * work.barrier[0]:
                    continue
            gained, fired = leap(flows, work, time, tried)
            spent += flows.cost // 2 + EXACT_FIRING_COST * fired
            work.leapt_firings[0] += leapt * gained / tried
            excess = excess if gained else 2 * _SAFETY
            time, firings = time + gained, firings + (fired if gained else 0)
        if not gained or tried == step or excess > _SAFETY:
            factor = _SAFETY / excess if excess >= 0.0 else 0.0
            step = tried * min(_MOST_GROWTH, max(_MOST_SHRINKING, factor))
        if gained:
            escaped = False
            for species in range(flows.species):
                work.values[species] = max(0.0, work.state[species])
                escaped |= work.state[species] > largest
            if escaped or (flows.triggers and trigger_turned(flows, work)):
                break
    return time, step, spent, firings


@lean_kernel
def advance(
    tables: Flows,
    arrays: Workspace,
    fineness: float,
    laws: Propensities,
    exact_work: gillespie.Workspace,
    paths: Ensemble,
    visits: Visits,
    times: Floats,
    horizon: float,
    most_firings: int,
    largest_count: float,
    budget: int,
) -> None:
    """As `gillespie.advance`, with leaps. A run's `steps` count each leap by its cost, and its
    `firings` only the exact ones.
    """
    flows, work = pointers(tables), pointers(arrays)
    for path in range(len(paths.time)):
        if paths.status[path] == RUNNING:
            paths.status[path] = _WAITING
    for path in range(len(paths.time)):
        if paths.status[path] != _WAITING or budget <= 0:
            continue
        shortest, work.barrier[0] = _WORTHWHILE * flows.cost, work.barrier[2]
        status, stretch, step = RUNNING, shortest, 0.0
        while status == RUNNING and budget > 0:
            _take_up(flows, work, paths, path)
            began, steps, reported = paths.time[path], paths.steps[path], paths.reported[path]
            due = times[reported] if reported < len(times) else horizon
            time, step, spent, firings = _leap_on(
                flows, work, began, due, horizon, step, fineness, largest_count, budget
            )
            status = _put_down(flows, work, paths, path, largest_count)
            paths.time[path] = time
            paths.steps[path] += spent
            paths.firings[path] += firings
            if time > began:
                stretch = shortest
            elif spent:
                stretch = min(2 * stretch, _LONGEST_EXACT * shortest)
            if status == RUNNING:
                # If the steps have shrunk for a report, the exact firings go just as far as that.
                arriving = time > began and due - time < step
                end, most = (due, 4 * shortest) if arriving else (horizon, stretch)
                paths.status[path] = RUNNING
                limits = end, most_firings, largest_count, most
                gillespie.advance(None, laws, exact_work, paths, visits, times, *limits)
                status = paths.status[path]
                if end < horizon and status in (HORIZON, ABSORBED):
                    status, paths.time[path] = RUNNING, end
                step = max(step, _MOST_GROWTH * (paths.time[path] - time))
            budget -= paths.steps[path] - steps
        paths.status[path] = _WAITING if status == RUNNING else status
    for path in range(len(paths.time)):
        if paths.status[path] == _WAITING:
            paths.status[path] = RUNNING
