"""The methods that list states, on one machine."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.quasi_stationary import QuasiStationary
from sbml_dcme.results.representation import OnDemand
from sbml_dcme.results.steady_state import SteadyState, resume
from sbml_dcme.results.time_course import TimeCourse

_LIMITS = ("sizes", "max_states")


class WithSolver(Method):
    """The steady state on listed states, by the linear solver that has the method's name."""

    description = "lists the states and proves its error"
    options: ClassVar = {"steady_state": _LIMITS}
    has_flux = True

    def steady_state(self, problem: Problem) -> SteadyState:
        from sbml_dcme.methods.listed.forecast import unless_hopeless
        from sbml_dcme.methods.listed.steady.problem import pose
        from sbml_dcme.methods.listed.steady.sweeping import solve_from

        with unless_hopeless(problem):
            return solve_from(pose(problem, self.name), problem.hint)

    def hints(self, points: Sequence[Callable[[], Problem]]) -> Iterable[Any]:
        from sbml_dcme.methods.listed.steady.sweeping import shared_sizes

        return shared_sizes(points)

    def reopen(self, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
        from sbml_dcme.methods.listed.steady.result import Reopened

        law = result.representation
        assert isinstance(law, Listed)
        solve = Reopened(law, problem.model, problem.tol, saved)
        resume(result, solve, OnDemand(law, solve.control))


class Listing(WithSolver):
    """Every task on listed states, with the solver chosen to suit."""

    options: ClassVar = {
        "steady_state": (*_LIMITS, "period", "sampling"),
        "time_course": (*_LIMITS, "initial_distribution", "preequilibrate"),
        "first_passage": (*_LIMITS, "initial_distribution"),
        "quasi_stationary": _LIMITS,
    }

    def steady_state(self, problem: Problem) -> SteadyState:
        if not problem.options.keys() & {"period", "sampling"}:
            return super().steady_state(problem)
        from sbml_dcme.methods.listed.periodic.result import periodic_steady_state

        return periodic_steady_state(problem)

    def reopen(self, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
        if "phases" not in saved:
            return super().reopen(result, problem, saved)
        from sbml_dcme.methods.listed.periodic.result import Phases

        arrays = {name: np.array(saved["phases"][name]) for name in ("states", "probabilities")}
        return resume(result, Phases(**saved["phases"] | arrays))

    def time_course(self, problem: Problem) -> TimeCourse:
        from sbml_dcme.methods.listed.course.course import solve_course
        from sbml_dcme.methods.listed.forecast import unless_hopeless

        with unless_hopeless(problem):
            return solve_course(problem)

    def first_passage(self, problem: Problem) -> FirstPassage:
        from sbml_dcme.methods.listed.passage.result import solve_passage

        return solve_passage(problem)

    def quasi_stationary(self, problem: Problem) -> QuasiStationary:
        from sbml_dcme.methods.listed.quasi_stationary import solve_quasi_stationary

        return solve_quasi_stationary(problem)

    def cost(self, problem: Problem) -> float:
        from sbml_dcme.methods.listed.forecast import listing_cost

        return listing_cost(problem)
