"""From a problem to its result: the moments, their check, and the warning."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, collecting
from sbml_dcme.importer.model import network_of
from sbml_dcme.importer.rest import network_at_rest
from sbml_dcme.methods.approximate import effort_of, warn_if_rough
from sbml_dcme.methods.lna.check import SAMPLES_PER_TOL, Draw, checked, engine, known_error
from sbml_dcme.methods.lna.course import course_moments
from sbml_dcme.methods.lna.dynamics import Fluctuations
from sbml_dcme.methods.lna.equations import Moments
from sbml_dcme.methods.lna.representation import TwoMoments
from sbml_dcme.methods.lna.rivals import FAR_OFF, Verdict, rival, scattered_starts
from sbml_dcme.methods.lna.steady import LongRun, equations_of, long_run, settling_time
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.simulation.job import Job, Unaffordable
from sbml_dcme.methods.start import Start, start_of
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.results.time_course import TimeCourse
from sbml_dcme.simulation.runs import Runs, Simulator
from sbml_dcme.statespace.timeline import epochs
from sbml_dcme.truncation.first_sizes import rough_numerics
from sbml_dcme.work import WORK_PER_EFFORT

_BURN_IN, _SAMPLES = 4, 24
"""A run settles for so many relaxation times, and is then sampled once in each of so many."""

_STARTING_CELLS = 1 << 16


def steady_state(problem: Problem) -> SteadyState:
    """The checked steady state. In a sweep the verdict comes as the hint."""
    found, verdict = settled(problem.network), problem.hint
    if verdict is None:
        verdict = without_runs(found)
        verdict = with_runs(problem, found, verdict) if needs_runs(verdict) else verdict
    _warn(problem, verdict)
    law = TwoMoments(*found.moments, Accuracy(verdict.estimate, note=_note(verdict)))
    info = {"linear": found.point.equations.is_linear, "checking_runs": verdict.runs}
    return SteadyState(law, info, Fluctuations(law))


def settled(network: Network) -> LongRun:
    """The unchecked steady state."""
    with rough_numerics(network):
        return long_run(equations_of(network))


def can_have_rivals(found: LongRun) -> bool:
    """A linear network has none. In a continuum of fixed points, the runs show where cells end."""
    return found.point.is_stable and not found.point.equations.is_linear


def without_runs(found: LongRun, starts: Floats | None = None) -> Verdict:
    """What is known of the error at once, or what a search from some starts finds."""
    network = found.moments.network
    if not can_have_rivals(found):
        error = known_error([network], found.moments)
        return Verdict(error) if error < math.inf else Verdict()
    with rough_numerics(network):
        starts = scattered_starts(network, found.moments.mean) if starts is None else starts
        return rival(found, starts)


def needs_runs(verdict: Verdict) -> bool:
    """Whether the verdict `without_runs` leaves something open."""
    is_known = verdict.estimate > 0 and not verdict.cause
    return not is_known and verdict.estimate < FAR_OFF


def with_runs(problem: Problem, found: LongRun, before: Verdict, sharpens: bool = True) -> Verdict:
    """The worse of an earlier verdict and that of runs from the initial counts."""
    job = _job(problem)
    (verdict,) = checked(job, _steady_draw(job, found), [found.moments], _SAMPLES, sharpens)
    return before._replace(runs=verdict.runs) if before.estimate > verdict.estimate else verdict


def _job(problem: Problem) -> Job:
    """The moments are not random, so by default neither is their estimate."""
    return Job(replace(problem, options={"seed": 0, **problem.options}), leaps=True)


def _steady_draw(job: Job, found: LongRun) -> Draw:
    times = _settled_by(found) + (found.point.relaxation_time or 1.0) * np.arange(_SAMPLES)
    return lambda runs, fineness, allowance: job.run(job.starts(runs), times, fineness, allowance)


def _settled_by(found: LongRun) -> float:
    variances = found.moments.covariance.diagonal()[found.point.equations.present]
    arrival = settling_time(found.path, 0.3 * np.sqrt(variances) + 0.03)
    return arrival + _BURN_IN * found.point.relaxation_time or 1.0


def time_course(problem: Problem) -> TimeCourse:
    """The checked course."""
    course = _Course(problem)
    expected = course_moments(problem.network, problem.times, course.start, effort_of(problem))
    verdicts = course.known(expected) or checked(course.job, course.draw, expected)
    inherited = course.inherited
    estimates = np.minimum([one.estimate + inherited.estimate for one in verdicts], 1.0)
    place = int(estimates.argmax())
    worst = verdicts[place]
    if not inherited.estimate <= worst.estimate and inherited.cause:
        worst = inherited
    elif worst.runs:
        worst = worst._replace(cause=f"That is at time {problem.times[place]:g}. {worst.cause}")
    _warn(problem, worst._replace(estimate=estimates[place]))
    snapshots = [
        Distribution(TwoMoments(*moments, Accuracy(float(estimate)), float(time)))
        for moments, estimate, time in zip(expected, estimates, problem.times, strict=True)
    ]
    return TimeCourse(problem.network, snapshots, {"checking_runs": verdicts[0].runs})


class _Course:
    """Where a course starts, with the error `inherited` from there, and the runs to check it."""

    def __init__(self, problem: Problem) -> None:
        network, options, whole = problem.network, problem.options, network_of(problem.model)
        self.start: Moments | None = None
        self.inherited, self._rest = Verdict(), None
        given = options.get("initial_distribution")
        if rest := network_at_rest(problem.model, options.get("preequilibrate")):
            if given is not None:
                raise ModelError("Give `preequilibrate` or `initial_distribution`, not both.")
            found = settled(bearing_on(rest, network.species))
            self.start, self.inherited = _part(found.moments, network), without_runs(found)
            self._rest = Simulator(found.moments.network), np.array([_settled_by(found)])
        elif given is not None:
            self.start, given = _given_start(network, whole, given)
            cause = "It comes with `initial_distribution`."
            self.inherited = Verdict(given.bound + given.estimate, cause)
            whole_rows = np.zeros((len(given.states), len(whole.species)), np.int64)
            whole_rows[:, list(map(whole.species.index, network.species))] = given.states
            options = {**options, "initial_distribution": Start(whole_rows, given.probabilities)}
        self.job = _job(replace(problem, options=options))

    def draw(self, runs: int, fineness: float | None, allowance: float) -> Runs:
        """The runs. Those that start at rest settle there by themselves."""
        job, starts = self.job, self.job.starts(runs)
        if self._rest:
            simulator, times = self._rest
            starts = np.tile(np.array(simulator.network.initial, np.int64), (runs, 1))
            starts = job.run(starts, times, fineness, allowance, simulator).counts[0]
            starts = starts[:, list(map(simulator.network.species.index, job.network.species))]
        return job.run(
            np.ascontiguousarray(starts, np.int64), job.problem.times, fineness, allowance
        )

    def known(self, expected: Sequence[Moments]) -> list[Verdict] | None:
        """The verdicts, if they need no runs."""
        network, times = self.job.network, self.job.problem.times
        if self.start is not None or any(network.initial):
            return None
        parts = list(epochs(network, float(times[-1])))
        assigned = {name for part in parts if part.event for name, _ in part.event.assignments}
        networks = list({part.network.laws: part.network for part in parts}.values())
        error = max(
            known_error(networks, expected[-1]), math.inf if assigned & {*network.species} else 0
        )
        return [Verdict(error)] * len(expected) if error < math.inf else None


def _part(moments: Moments, network: Network) -> Moments:
    """Those of the species of a network."""
    for name in set(network.species) - set(moments.network.species):
        raise ModelError(f"initial_distribution has no counts of {name}.")
    columns = list(map(moments.network.species.index, network.species))
    return Moments(network, moments.mean[columns], moments.covariance[np.ix_(columns, columns)])


def _given_start(network: Network, whole: Network, given: Any) -> tuple[Moments, Start]:
    """The moments of `initial_distribution`, and states for the runs to start from."""
    if isinstance(given, Distribution) and isinstance(law := given.representation, TwoMoments):
        moments = _part(Moments(law.network, law.means, law.covariances), network)
        states = TwoMoments(*moments, law.accuracy).sample(
            _STARTING_CELLS, np.random.default_rng(0)
        )
        shares = np.full(len(states), 1 / len(states))
        return moments, Start(states, shares, estimate=law.accuracy.estimate)
    start = start_of(network, given, whole)
    mean = start.probabilities @ start.states
    gaps = start.states - mean
    return Moments(network, mean, gaps.T * start.probabilities @ gaps), start


def forecast(problem: Problem) -> float:
    """The effort to show that the error is within `tol`, should it be so."""
    problem = replace(problem, options={**problem.options, "effort": 0.5})
    if problem.task == "steady_state":
        found = settled(problem.network)
        if not needs_runs(verdict := without_runs(found)) or verdict.estimate > problem.tol:
            return 0.0 if verdict.estimate <= problem.tol else math.inf
        job, samples, worth = _job(problem), _SAMPLES, _SAMPLES / 2
        draw = _steady_draw(job, found)
    else:
        course = _Course(problem)
        job, draw, samples, worth = course.job, course.draw, 1, 1.0
    try:
        with collecting():
            price = engine(job, draw, samples)[1]
    except Unaffordable:
        return math.inf
    return SAMPLES_PER_TOL / problem.tol**2 / worth * price / WORK_PER_EFFORT


def _warn(problem: Problem, verdict: Verdict) -> None:
    cause = verdict.cause or "Linear noise has no more digits than that."
    warn_if_rough(problem, verdict.estimate, cause)


def _note(verdict: Verdict) -> str:
    if verdict.runs:
        return f"Linear noise was compared with {verdict.runs:,} runs, whose own error is included."
    return verdict.cause or "The molecules are independent, so each count is Poisson's."
