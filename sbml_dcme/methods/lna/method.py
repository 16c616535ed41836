"""The method "lna"."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

from sbml_dcme.errors import DcmeError
from sbml_dcme.methods.approximate import ROUGH, effort_of
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.lna.representation import TwoMoments
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import walk
from sbml_dcme.network.operators import LOGICAL
from sbml_dcme.options import random_numbers
from sbml_dcme.results.steady_state import SteadyState, resume
from sbml_dcme.results.time_course import TimeCourse

_FEW_POINTS = 4
"""A sweep of no more points checks each one."""

_MOST_SPECIES = 2000


class LinearNoise(Method):
    """The linear-noise approximation. `tol` only says how closely it is to be checked."""

    description = "gives means and covariances at once, and checks them against runs"
    options: ClassVar = {
        "steady_state": ("effort", "seed"),
        "time_course": ("effort", "seed", "initial_distribution", "preequilibrate"),
    }
    default_tol = advised_tol = ROUGH

    def steady_state(self, problem: Problem) -> SteadyState:
        from sbml_dcme.methods.lna.solve import steady_state

        _check_options(problem)
        return steady_state(problem)

    def time_course(self, problem: Problem) -> TimeCourse:
        from sbml_dcme.methods.lna.solve import time_course

        _check_options(problem)
        return time_course(problem)

    def obstacles(self, problem: Problem) -> list[str]:
        network = problem.network
        causes = [f"event {one.name}, which waits for counts" for one in network.state_events]
        for event in network.timed_events:
            nodes = walk(*(formula for _, formula in event.assignments))
            tested = [
                node.args[0] if node.op == "if" else node
                for node in nodes
                if node.op in (*LOGICAL, "if")
            ]
            if draws_in(*tested):
                causes.append(f"event {event.name}, which chooses between outcomes at random")
        if len(network.species) > _MOST_SPECIES:
            causes.append(f"more than {_MOST_SPECIES:,} species")
        return causes if network.species else ["a model in which no species can change"]

    def cost(self, problem: Problem) -> float:
        from sbml_dcme.methods.lna.solve import forecast

        try:
            return forecast(problem)
        except DcmeError:
            return math.inf

    def hints(self, points: Sequence[Callable[[], Problem]]) -> Iterable[Any]:
        from sbml_dcme.methods.lna.sweeping import shared_verdicts

        return shared_verdicts(points) if len(points) > _FEW_POINTS else [None] * len(points)

    def reopen(self, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
        from sbml_dcme.methods.lna.dynamics import Fluctuations

        if isinstance(law := result.representation, TwoMoments):
            resume(result, Fluctuations(law))


def _check_options(problem: Problem) -> None:
    """They are wrong even where no run is needed."""
    effort_of(problem)
    random_numbers(problem.options.get("seed"))
