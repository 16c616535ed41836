"""The two methods. They differ only in the engine that makes their runs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar

from sbml_dcme.errors import DcmeError, Remedy, collecting
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem
from sbml_dcme.progress import showing
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.sample import Sample
from sbml_dcme.results.simulation import Simulation
from sbml_dcme.results.steady_state import SteadyState, resume

if TYPE_CHECKING:
    from sbml_dcme.methods.simulation.job import Job

_COMMON = ("runs", "seed", "effort", "max_firings")
_GLANCE = 1e9
"""The work that a forecast may take, which is about a second."""


class ExactRuns(Method):
    """Independent runs in which every firing is drawn."""

    description = "makes exact runs and needs no list of states"
    options: ClassVar = {
        "simulate": (*_COMMON, "initial_distribution"),
        "time_course": (*_COMMON, "initial_distribution"),
        "steady_state": _COMMON,
        "first_passage": (*_COMMON, "initial_distribution"),
    }
    default_tol = advised_tol = ROUGH
    draws_cells = True
    follows_delays = True
    leaps = False

    def simulate(self, problem: Problem) -> Simulation:
        """The counts of the runs at the times."""
        from sbml_dcme.methods.simulation.course import simulate_exactly, time_course

        with self._job(problem) as job:
            return time_course(job) if self.leaps else simulate_exactly(job)

    def time_course(self, problem: Problem) -> Simulation:
        """The same, from as many runs as the tolerance needs."""
        from sbml_dcme.methods.simulation.course import time_course

        with self._job(problem) as job:
            return time_course(job)

    def steady_state(self, problem: Problem) -> SteadyState:
        """The counts of long runs."""
        from sbml_dcme.methods.simulation.steady import steady_state

        with self._job(problem) as job:
            return steady_state(job)

    def first_passage(self, problem: Problem) -> FirstPassage:
        """The times at which runs arrive."""
        from sbml_dcme.methods.simulation.passage import first_passage

        with self._job(problem) as job:
            return first_passage(job)

    def cost(self, problem: Problem) -> float:
        """From a few short runs, with a seed of their own if the problem has none."""
        from sbml_dcme.methods.simulation.course import plan_course
        from sbml_dcme.methods.simulation.job import Unaffordable
        from sbml_dcme.methods.simulation.passage import passage_cost
        from sbml_dcme.methods.simulation.sampling import plan
        from sbml_dcme.methods.simulation.steady import steady_cost
        from sbml_dcme.work import WORK_PER_EFFORT

        problem = replace(problem, options={"seed": 0, **problem.options}, asked_tol=problem.tol)
        with collecting(), showing(False):
            try:
                job = self._new_job(problem)
                if problem.task == "steady_state":
                    return steady_cost(job, 3 * _GLANCE)
                if problem.task == "first_passage":
                    return passage_cost(job, _GLANCE)
                return plan_course(job, _GLANCE / 4).work / WORK_PER_EFFORT
            except Unaffordable as run:
                return plan(job, run.needs, len(job.network.species)).work / WORK_PER_EFFORT
            except DcmeError:
                return math.inf

    def reopen(self, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
        from sbml_dcme.methods.simulation.dynamics import Fluctuations

        assert isinstance(result.representation, Sample)
        resume(result, Fluctuations(result.representation, saved))

    def _new_job(self, problem: Problem) -> "Job":
        from sbml_dcme.methods.simulation.job import Job
        from sbml_dcme.methods.simulation.passage import passage_job

        return (passage_job if problem.task == "first_passage" else Job)(problem, self.leaps)

    @contextmanager
    def _job(self, problem: Problem) -> Iterator["Job"]:
        from sbml_dcme.methods.simulation.job import Unaffordable
        from sbml_dcme.simulation.runs import TooManyFirings

        job = self._new_job(problem)
        try:
            yield job
        except Unaffordable as run:
            raise job.refusal(run.needs) from None
        except TooManyFirings as error:
            if not self.leaps and Leaps("leap").cost(problem) < math.inf:
                text = f'Or try method="leap", which {Leaps.description}.'
                error.remedies.append(Remedy(text, {"method": "leap"}))
            raise


class Leaps(ExactRuns):
    """Runs that take many frequent firings in one step."""

    description = "makes runs that leap over frequent firings, and measures the error of that"
    follows_delays = False
    leaps = True
