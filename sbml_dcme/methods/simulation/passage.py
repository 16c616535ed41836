"""First passage from runs, each of which stops when the target holds.

A run *arrives*, or is *absorbed* where nothing can fire, or is still *under way* at the *horizon*.
All three count: the mean of the arrivals alone would be too short.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, Remedy, collecting
from sbml_dcme.methods.approximate import ROUGH, warn_if_rough
from sbml_dcme.methods.problem import Problem, timed_part
from sbml_dcme.methods.simulation.cells import CellSimulator
from sbml_dcme.methods.simulation.job import Job, Unaffordable
from sbml_dcme.methods.simulation.sampling import (
    COMFORTABLE,
    USUAL,
    Plan,
    Sampled,
    plan,
    runs_for,
    sample,
)
from sbml_dcme.methods.simulation.time_scales import first_firing
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.parser import parse
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.network.target import read_target
from sbml_dcme.progress import showing
from sbml_dcme.results.confidence import estimated_mean, mean_and_sd
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.simulation.runs import Overflow, Simulator, TooManyFirings
from sbml_dcme.work import WORK_PER_EFFORT

_PILOT_RUNS = 16
_GROWTH = 4.0
_BEYOND_PILOT = 16.0
"""The horizon is so many times the latest time at which a run of the pilot ended."""
_LATEST = 1e200
_POINTS = 101


def passage_job(problem: Problem, leaps: bool) -> Job:
    """The runs of the species that bear on the target."""
    target = read_target(problem.target, problem.network)
    network = bearing_on(
        problem.network,
        symbols(parse(problem.target, problem.network) if problem.network.variation else target),
    )
    if network.depends_on_time and not len(problem.times):
        raise ModelError(
            f"A passage needs `times` here, because {timed_part(network)} depends on time.",
            remedies=[Remedy("Give the deadlines, as in times=[10, 20, 50].")],
        )
    if network.variation:
        return Job(problem, leaps, CellSimulator(problem.model, network, problem.target))
    return Job(problem, leaps, Simulator(network, target))


def passage_cost(job: Job, glance: float) -> float:
    """The efforts that it takes; infinite if the question needs arrivals that were not seen."""
    chosen, _, ended = _plan(job, glance / _PILOT_RUNS)
    return chosen.work / WORK_PER_EFFORT if ended or len(job.problem.times) else math.inf


def _plan(job: Job, allowance: float) -> tuple[Plan, float, bool]:
    """The plan, its horizon, and whether the pilot's runs all ended.

    The horizon grows until they do, or until they cost too much.
    """
    times, fineness = job.problem.times, USUAL if job.leaps else None
    runs = job.runs or runs_for(job.problem.asked_tol or ROUGH, 1)
    affordable = job.budget * (COMFORTABLE if len(times) else 0.5) / runs
    horizon = float(times[-1]) if len(times) else first_firing(job)
    trial, price, ended = horizon, 0.0, False
    while trial < _LATEST:
        try:
            with collecting(), showing(False):
                most = min(allowance, 20 * affordable) if price else allowance
                pilot = job.run(job.starts(_PILOT_RUNS), np.array([trial]), fineness, most)
        except (Unaffordable, Overflow, TooManyFirings):
            if not price:
                raise
            break
        if price and pilot.work / _PILOT_RUNS > affordable:
            break
        horizon, price = trial, pilot.work / _PILOT_RUNS
        if job.network.depends_on_time:
            break
        if ended := not np.isnan(pilot.arrivals).any():
            horizon *= _BEYOND_PILOT
            break
        trial = _GROWTH * max(trial, first_firing(job))
    return plan(job, price, 1, most=job.most_runs(1)), horizon, ended


def first_passage(job: Job) -> FirstPassage:
    """The distribution of the time of arrival."""
    problem, (chosen, horizon, _) = job.problem, _plan(job, job.allowance)

    def draw(number: int, fineness: float | None) -> Sampled:
        runs = job.run(job.starts(number), np.array([horizon]), fineness)
        values = np.where(np.isnan(runs.arrivals), math.inf, runs.arrivals)
        return Sampled(values[None, :, None], number, runs)

    checked = sample(job, chosen, draw, job.most_runs(1))
    outcomes, error, cause = checked.sampled.runs.arrivals, checked.error, checked.cause(job)
    arrivals, runs = np.sort(outcomes[np.isfinite(outcomes)]), len(outcomes)
    under_way = int(np.isnan(outcomes).sum())
    absorbed = runs - len(arrivals) - under_way
    info = job.info(checked.sampled.runs) | checked.info()
    info |= {"arrived": len(arrivals), "absorbed": absorbed, "under_way": under_way}
    info["horizon"], probability = horizon, len(arrivals) / runs
    mean = sd = math.inf if absorbed else math.nan
    note = f"Of {runs:,} runs with the seed {job.seed}, {len(arrivals):,} arrived."
    if absorbed:
        note += f" {absorbed:,} ended where no reaction can fire, so the mean time is infinite."
    if under_way:
        waiting = f"{under_way:,} runs had not arrived by time {horizon:.4g}, and may yet do so."
        note += f" {waiting}"
        if not len(problem.times):
            error = min(1.0, error + under_way / runs)
            cause = f"{waiting} Give `times` to ask for deadlines only, or raise `effort`."
        elif under_way / runs > error:
            probability = math.nan
    elif not absorbed:
        estimate = estimated_mean(arrivals)
        mean, sd = float(estimate), float(mean_and_sd(arrivals)[1])
        info["standard_error"] = estimate.standard_error
        note += f" The standard error of the mean time is {estimate.standard_error:.2g}."
    warn_if_rough(problem, error, cause)
    last = arrivals[int(0.999 * (len(arrivals) - 1))] if len(arrivals) else horizon
    times = problem.times if len(problem.times) else np.unique(np.linspace(0, last, _POINTS))
    cdf = partial(_cdf, arrivals, runs, times, checked.error)
    values = probability, mean, sd, error
    return FirstPassage(job.network.name, problem.target, values, note, cdf, info)


def _cdf(arrivals: Floats, runs: int, times: Floats, error: float) -> pd.DataFrame:
    """The density at a time is that of the arrivals that are nearest to it in rank."""
    arrived, later = np.searchsorted(arrivals, times, "right"), arrivals[arrivals > 0]
    density: Any = 0.0
    if len(later) > 1:
        rank, reach = np.searchsorted(later, times), math.ceil(len(later) ** 0.6)
        low, high = np.maximum(rank - reach, 0), np.minimum(rank + reach, len(later) - 1)
        density = (high - low) / runs / np.maximum(later[high] - later[low], 1e-300)
        density[(times < later[0]) | (times > later[-1])] = 0.0
    columns = {"probability": arrived / runs, "density": density}
    columns |= {"error_bound": math.nan, "error_estimate": error}
    return pd.DataFrame(columns, pd.Index(times, name="time"))
