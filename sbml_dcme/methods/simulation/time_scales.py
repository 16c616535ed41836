"""How long runs must be to show a steady state, and whether they have mixed.

The *spacing* is a time after which counts have lost most of their correlation. It is lengthened
until a few runs show that, and then tested on long runs. It is no shorter than the delays, since
counts that look at rest say nothing of what is under way.

Runs from one start can agree happily while they stay in one of several modes. So each long run is
paired with a *displaced* one, which starts from the same state but first spends a while under rates
that are multiplied at random. Those rates are positive exactly where the model's are, so the model
itself could have taken it there. The runs have *mixed* if each displaced run then behaves as its
partner does, and each half of a long run as the other half.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, collecting
from sbml_dcme.methods.simulation.job import Job, Unaffordable
from sbml_dcme.methods.simulation.sampling import USUAL, distance
from sbml_dcme.network.delays import usual_memory
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.runs import Runs, Simulator, TooManyFirings
from sbml_dcme.simulation.waiting import UnderWay, nothing_under_way

PAIRS = 12
_SHORT, _LONG = 24, 160
"""The samples of a run in the search for the spacing, and in the test of mixing."""
_SEARCH_RUNS = 6
_GROWTH = 3.0
_CORRELATED = 0.4
_UNLIKE = 0.45
"""Samples of half a long run that are independent are this far apart once in a million times."""
_DISTORTION = 10.0
"""The rates of a displaced run are multiplied or divided by up to this."""
_FARTHEST = 30
"""A displaced run stops before a count is so many times the largest that the long runs had."""
_LATEST = 1e200


class TimeScale(NamedTuple):
    """The `spacing`, the `work` of a run for each one, and what is left of any `disagreement`.

    That is 0 if the runs have mixed. If not even the search has ended, it is `still_moving`.
    """

    spacing: float
    work: float
    disagreement: float
    still_moving: bool = False


def first_firing(job: Job) -> float:
    """The mean time to the first firing; 1 if nothing can fire."""
    with collecting():
        total = _mean_rates(job.network, job.starts(1)).sum()
    return 1 / float(total) if 0 < total < math.inf else 1.0


def uneven_times(random: np.random.Generator, spacing: float, number: int) -> Floats:
    """Times at about this spacing, which no period can stay in step with."""
    return spacing * (
        np.arange(number) + random.uniform(0.5, 1.0, number) + random.uniform(0, 0.5, number)
    )


def find_time_scale(job: Job, limit: float, test: bool = True) -> TimeScale:
    """Lengthen the spacing until the runs have mixed, or the job's work would pass the limit."""
    fineness, states = USUAL if job.leaps else None, job.starts(_SEARCH_RUNS)
    spacing, found = _GROWTH * first_firing(job), None
    queues = nothing_under_way(_SEARCH_RUNS)
    try:
        while spacing < _LATEST:
            allowance = (limit - job.work) / _SEARCH_RUNS
            spacing = max(spacing, usual_memory(job.network, states))
            times = uneven_times(job.random, spacing, _SHORT)
            runs = job.run(states, times, fineness, allowance, under_way=queues)
            queues = runs.under_way
            states, work = runs.counts[-1].astype(np.int64), runs.work / (_SEARCH_RUNS * _SHORT)
            if _correlation(runs.counts) > _CORRELATED:
                if found is None or found.still_moving:
                    found = TimeScale(spacing, work, 1.0, still_moving=True)
            elif not test:
                return TimeScale(spacing, work, 0.0)
            elif found and not found.still_moving and work_of_test(work) > limit - job.work:
                break
            else:
                found = TimeScale(spacing, work, math.nan)
                found = TimeScale(spacing, work, _disagreement(job, states, queues, spacing, limit))
                if not found.disagreement:
                    break
            if _GROWTH * runs.work > limit - job.work:
                break
            spacing *= _GROWTH
    except (Unaffordable, TooManyFirings):
        if found is None:
            raise
    assert found is not None
    return found


def work_of_test(work: float) -> float:
    """The work of a test of mixing, where a run takes so much for each spacing."""
    return 2 * PAIRS * (_LONG + _SHORT) * work


def _correlation(counts: NDArray[Any]) -> float:
    """The largest size of a species' correlation from one sample to the next, within runs."""
    gaps = counts - counts[0]  # The mean of a huge count that stays the same would be rounded.
    gaps = gaps - gaps.mean(axis=0)
    squares, products = (gaps**2).sum(axis=(0, 1)), (gaps[1:] * gaps[:-1]).sum(axis=(0, 1))
    return float(np.abs(products[squares > 0] / squares[squares > 0]).max(initial=0))


def _disagreement(
    job: Job, states: Integers, queues: UnderWay, spacing: float, limit: float
) -> float:
    fineness, times = USUAL if job.leaps else None, uneven_times(job.random, spacing, _LONG)
    rows, allowance = np.arange(PAIRS) % len(states), (limit - job.work) / PAIRS
    long = job.run(states[rows], times, fineness, allowance, under_way=queues[rows])
    counts, allowance = long.counts, long.work / PAIRS
    halves = [distance(*np.split(counts[:, run], 2)) for run in range(PAIRS)]
    if max(halves) > _UNLIKE:
        return max(halves)
    displaced, queues = _displace(job, long, _SHORT * spacing, allowance)
    allowance = max(2 * allowance, (limit - job.work) / 4)  # Only some will be in a busier mode.
    times = times + _SHORT * spacing
    others = job.run(displaced, times, fineness, allowance, under_way=queues).counts
    largest = max(distance(counts[:, run], others[:, run]) for run in range(PAIRS))
    return largest if largest > _UNLIKE else 0.0


def _displace(job: Job, long: Runs, duration: float, allowance: float) -> tuple[Integers, UnderWay]:
    """Where each run's last counts go under distorted rates. Half of the runs get the opposite.

    A channel too slow to turn its species over in that time is first sped up until it does.
    """
    counts, queues = long.counts, long.under_way.copy()
    network, states = job.network, counts.reshape(-1, counts.shape[2])
    rates, moved = _mean_rates(network, states), network.changes != 0
    turnover = 3 + np.where(moved, states.mean(axis=0), 0).max(axis=1, initial=0)
    boosts = np.maximum(1.0, turnover / np.where(rates > 0, rates * duration, math.inf))
    farthest, ends = _FARTHEST * (10 + int(states.max(initial=0))), counts[-1].astype(np.int64)
    powers = job.random.uniform(-1, 1, (PAIRS // 2, len(rates)))
    for run, power in enumerate(np.concatenate([powers, -powers])):
        factors = (boosts * _DISTORTION**power).tolist()
        laws = [one.law * factor for one, factor in zip(network.channels, factors, strict=True)]
        simulator = Simulator(network.with_laws(laws))
        for length in duration * np.array([1, 1e-1, 1e-2, 1e-3]):
            # Counts may explode under these rates, and then a shorter time is tried.
            with suppress(Unaffordable, ModelError), collecting():
                times, fineness = length * np.array([0.1, 0.3, 1.0]), 1.0 if job.leaps else None
                times = times[-1:] if network.delays else times  # Queues are known only at the end.
                own = slice(run, run + 1)
                moved_on = job.run(ends[own], times, fineness, allowance, simulator, queues[own])
                path = moved_on.counts
                if (near := np.flatnonzero(path.max(axis=(1, 2), initial=0) <= farthest)).size:
                    ends[run], queues[own] = path[near[-1], 0], moved_on.under_way
                    break
    return ends, queues


def _mean_rates(network: Network, states: NDArray[Any]) -> Floats:
    with np.errstate(all="ignore"):
        rates = [evaluate_on_states(law, network.species, states, 0.0) for law in network.laws]
    return np.nan_to_num(np.reshape(rates, (-1, len(states))).mean(axis=1))
