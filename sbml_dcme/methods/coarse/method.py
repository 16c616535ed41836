"""The method that lists states with abundant species in steps."""

from typing import Any, ClassVar

from sbml_dcme.methods.coarse.representation import Coarse
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.results.time_course import TimeCourse

__all__ = ["Coarse", "CoarseLattice"]


class CoarseLattice(Method):
    """The whole landscape of a few species of any abundance."""

    description = "counts abundant species in steps of many molecules, and estimates its error"
    options: ClassVar = {
        "steady_state": ("steps", "effort"),
        "time_course": ("steps", "effort", "initial_distribution"),
    }
    default_tol = advised_tol = 1e-3
    has_flux = True

    def steady_state(self, problem: Problem) -> SteadyState:
        from sbml_dcme.methods.coarse.solve import solve

        result: SteadyState = solve(problem)
        return result

    def time_course(self, problem: Problem) -> TimeCourse:
        from sbml_dcme.methods.coarse.solve import solve

        result: TimeCourse = solve(problem)
        return result

    def cost(self, problem: Problem) -> float:
        from sbml_dcme.methods.coarse.solve import cost

        return cost(problem)

    def reopen(self, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
        from sbml_dcme.methods.coarse.solve import reopen

        reopen(result, problem, saved)
