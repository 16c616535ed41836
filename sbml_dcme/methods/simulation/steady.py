"""The steady state as the counts of many runs at many times, once they have forgotten their start.

All runs begin at the initial state, so where the model can end in several ways, each has its due
weight. Samples are taken by the clock, which weights a state by the time spent in it. Those of one
run are correlated, so their worth in independent samples is taken from the spread between runs.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.errors import ConvergenceError, NoSteadyStateError, Remedy, collecting
from sbml_dcme.methods.approximate import warn_if_rough
from sbml_dcme.methods.simulation.dynamics import Fluctuations
from sbml_dcme.methods.simulation.job import FEWEST_RUNS, Job
from sbml_dcme.methods.simulation.sampling import Plan, Sampled, discrepancy, plan, sample
from sbml_dcme.methods.simulation.time_scales import (
    TimeScale,
    find_time_scale,
    uneven_times,
    work_of_test,
)
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.sample import Sample
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.simulation.runs import Overflow
from sbml_dcme.simulation.waiting import nothing_under_way
from sbml_dcme.work import WORK_PER_EFFORT

_APPROACH, _SAMPLES = 16, 32
"""The spacings that a run is given to forget its start, on average, and its samples after that."""
_MOST_SAMPLES = 4096
_GROUPS = 8
"""Runs start their samples at so many different times, which mixes the phases of a clock."""
_WORTH = 0.4
"""About what a sample is worth in independent ones."""
_TESTING = 0.6
"""The share of the effort that may go into finding out how long the runs must be."""
_AGAINST_DRIFT = (
    "If some species grows without end, name the others in `keep`. Else raise `effort`."
)
_LEVELS = np.array([0.02, 0.1, 0.25, 0.4, 0.5, 0.6, 0.75, 0.9, 0.98])


def steady_cost(job: Job, glance: float) -> float:
    """The efforts that it takes, if the runs turn out to mix."""
    scale = find_time_scale(job, glance, test=False)
    if scale.still_moving:
        return math.inf
    return (work_of_test(scale.work) + _plan(job, scale)[0].work) / WORK_PER_EFFORT


def steady_state(job: Job) -> SteadyState:
    """The samples, and an error that is no less than any disagreement between runs."""
    try:
        with stage("Testing how soon the runs mix"), showing(False), collecting():
            scale = find_time_scale(job, _TESTING * job.budget)
        if scale.still_moving:
            raise ConvergenceError(
                f"The counts were still drifting after a time of {_SAMPLES * scale.spacing:.2g}.",
                remedies=[Remedy(_AGAINST_DRIFT)],
            )
        if scale.disagreement:  # The result will be flagged, and shorter runs serve as well.
            share = min(1.0, job.left / (4 * FEWEST_RUNS * (_APPROACH + _SAMPLES) * scale.work))
            scale = scale._replace(spacing=share * scale.spacing, work=share * scale.work)
        (chosen, samples), spacing = _plan(job, scale), scale.spacing

        def draw(number: int, fineness: float | None) -> Sampled:
            states, before = job.starts(number), []
            queues = nothing_under_way(number)
            for place, rows in enumerate(np.array_split(np.arange(number), min(number, _GROUPS))):
                approach = (
                    spacing * _APPROACH * (0.75 + (place + job.random.random()) / _GROUPS / 2)
                )
                end = np.array([approach])
                before.append(job.run(states[rows], end, fineness, under_way=queues[rows]))
                states[rows], queues[rows] = before[-1].counts[0], before[-1].under_way
            times = uneven_times(job.random, spacing, samples)
            runs = job.visible(job.run(states, times, fineness, under_way=queues))
            parts = [(one.firings, one.leapt, one.work) for one in (*before, runs)]
            firings, leapt, work = np.sum(parts, axis=0).tolist()
            whole = runs._replace(firings=int(firings), leapt=leapt, work=work)
            return Sampled(_pooled(runs.counts), _independent(runs.counts), whole)

        checked = sample(job, chosen, draw, job.most_runs(4 * samples))
    except Overflow as error:
        raise NoSteadyStateError(
            "The model never settles: in a long run its counts grew without end.",
            remedies=[Remedy("Use time_course, or name only the species that settle in `keep`.")],
        ) from error
    runs, independent = checked.sampled.runs, checked.sampled.independent
    halves = [Sampled(_pooled(x), _independent(x), runs) for x in np.split(runs.counts, 2)]
    drift = float(discrepancy(*halves)[0])
    estimate, cause = min(1.0, checked.error + 2 * drift), checked.cause(job)
    mixed, note = not (scale.disagreement or drift), ""
    if not mixed:
        unknown = math.isnan(scale.disagreement)
        estimate = math.nan if unknown else max(estimate, scale.disagreement)
        note = cause = _not_mixed(scale, spacing * (_APPROACH + samples))
    warn_if_rough(job.problem, estimate, cause)
    accuracy, bias = Accuracy(estimate, note=note), float(checked.bias[0])
    network = job.problem.network
    law = Sample(network, checked.sampled.values[0], None, accuracy, bias, int(independent))
    info = job.info(runs) | checked.info() | {"mixed": mixed, "spacing": spacing}
    if network.variation:  # the samples no longer have their draws, so no run can go on from them
        return SteadyState(law, info)
    settings: dict[str, Any] = {"method": "leap" if job.leaps else "simulation", "seed": job.seed}
    settings |= {"spacing": spacing, "fineness": checked.fineness, "work": scale.work}
    return SteadyState(law, info, Fluctuations(law, settings | {"budget": job.budget}))


def _plan(job: Job, scale: TimeScale) -> tuple[Plan, int]:
    """The plan, and the samples of each run. If the user asks for few runs, they are longer."""
    samples, cells = _SAMPLES, len(job.network.species)
    if job.runs:
        asked, job.runs = job.runs, None
        needed = plan(job, scale.work * samples, cells, _WORTH * samples)
        job.runs, affordable = asked, needed.runs * min(1.0, job.left / needed.work)
        samples *= max(1, min(_MOST_SAMPLES // samples, math.ceil(affordable / asked)))
    price = scale.work * (_APPROACH + samples)
    return plan(job, price, cells, _WORTH * samples, job.most_runs(4 * samples)), samples


def _pooled(counts: NDArray[Any]) -> NDArray[Any]:
    """All samples as those of one time, run by run."""
    return counts.swapaxes(0, 1).reshape(1, -1, counts.shape[2])


def _independent(counts: NDArray[Any]) -> float:
    """How many independent samples would give some P(X <= x) the error that these have.

    A single run is cut into batches, which stand in for runs.
    """
    samples, runs, species = counts.shape
    batches = _pooled(counts)[0].reshape(runs * (1 if runs >= _GROUPS else _GROUPS), -1, species)
    largest = 0.25 / (samples * runs)
    for values in np.moveaxis(batches, 2, 0):
        for level in np.unique(np.quantile(values, _LEVELS, method="lower")):
            largest = max(largest, (values <= level).mean(axis=1).var(ddof=1) / len(batches))
    return max(1.0, 0.25 / largest)


def _not_mixed(scale: TimeScale, length: float) -> str:
    if not scale.disagreement:
        return f"The counts were still drifting after a time of {length:.2g}. {_AGAINST_DRIFT}"
    if math.isnan(scale.disagreement):
        return "The runs were too costly to test whether they mix. Raise `effort`."
    return (
        "The runs have not mixed: long runs from different states disagree, so the model may have "
        "modes that it rarely leaves, and their weights are not known. Raise `effort`, or use a "
        "method that lists states."
    )
