"""The counts of runs at given times."""

import math

import numpy as np

from sbml_dcme.errors import AccuracyWarning, DcmeError, warn
from sbml_dcme.methods.approximate import ROUGH, warn_if_rough
from sbml_dcme.methods.simulation.job import Job, Unaffordable
from sbml_dcme.methods.simulation.sampling import (
    COARSE,
    USUAL,
    Plan,
    Sampled,
    plan,
    sample,
    varying,
)
from sbml_dcme.results.simulation import Simulation

_GLANCE = 1e8
"""The work for which a run is followed to see its pace."""


def plan_course(job: Job, allowance: float) -> Plan:
    """From a pilot in which no run takes more than the allowance."""
    times = job.problem.times
    most = job.most_runs(len(times))
    pilot = job.pilot(times, USUAL if job.leaps else None, allowance)
    cells = len(job.network.species)
    chosen = plan(job, pilot.work / len(pilot.arrivals), cells, most=most)
    if chosen.fineness != COARSE:
        return chosen
    # Much depends on the price now, so it is measured at the fineness that will be used.
    coarse = job.pilot(times, COARSE, allowance)
    return chosen._replace(work=chosen.work * (coarse.work * COARSE) / (pilot.work * USUAL))


def time_course(job: Job) -> Simulation:
    """Runs with the error of P(X <= x) at each time."""
    times = job.problem.times

    def draw(number: int, fineness: float | None) -> Sampled:
        runs = job.visible(job.run(job.starts(number), times, fineness))
        return Sampled(runs.counts, number, runs)

    chosen = plan_course(job, job.allowance) if job.leaps or not job.runs else _counted_out(job)
    checked = sample(job, chosen, draw, job.most_runs(len(times)))
    runs = checked.sampled.runs
    if times[0] == 0 and not varying(runs.counts[:1]).any():
        checked.sampling[0] = 0.0
    if job.problem.task == "time_course":
        warn_if_rough(job.problem, checked.error, checked.cause(job))
    elif checked.bias.max() > ROUGH / 2:
        warn(
            f"The length of the leaps shifts probabilities by about {checked.bias.max():.2g}, "
            'which the standard errors leave out. Raise `effort`, or use method="simulation".',
            AccuracyWarning,
        )
    errors = np.column_stack([checked.sampling + checked.bias, checked.bias])
    info = job.info(runs) | checked.info()
    return Simulation(job.problem.network, runs.networks, times, runs.counts, info, errors)


def simulate_exactly(job: Job) -> Simulation:
    """The number of exact runs that the user asked for."""
    times, chosen = job.problem.times, _counted_out(job)
    if chosen.work > job.most_work:
        raise job.refusal(chosen.work / chosen.runs)
    starts = job.starts(chosen.runs)
    runs = job.visible(job.simulator.run(starts, times, job.seed, job.max_firings))
    return Simulation(job.problem.network, runs.networks, times, runs.counts, job.info(runs))


def _counted_out(job: Job) -> Plan:
    """Exact runs whose number is given. Their work is forecast only if it may be too much."""
    assert job.runs is not None
    times, per_firing = job.problem.times, job.simulator.work_per_firing
    job.most_runs(len(times))
    price, probe = 0.0, Job(job.problem, False, job.simulator)
    probe.runs = 1
    if job.runs * job.max_firings * per_firing > job.most_work:
        try:
            price = probe.pilot(times, None, _GLANCE).work
        except Unaffordable as glance:
            price = glance.needs
    if price > _GLANCE and job.runs * price > job.most_work:
        # The pace may slacken later, and leaps count the firings up to the end.
        try:
            leaps = probe.pilot(times, USUAL, 10 * _GLANCE)
            price = (leaps.firings + leaps.leapt) * per_firing
        except (Unaffordable, DcmeError):
            pass
    # A run that passes `max_firings` stops them all, with an error of its own.
    ends_early = price > job.max_firings * per_firing or math.isnan(price)
    return Plan(job.runs, 0, None, 0.0 if ends_early else job.runs * price)
