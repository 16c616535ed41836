"""What the driver needs of mixtures."""

import math
from typing import Any

from sbml_dcme.errors import ModelWarning, warn
from sbml_dcme.importer.model import network_of
from sbml_dcme.importer.rest import values_before
from sbml_dcme.importer.variation import only_for_one_cell
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.mixture import distributions, passage
from sbml_dcme.methods.mixture.population import Population
from sbml_dcme.methods.mixture.starts import StartMatters
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.result import made_from
from sbml_dcme.results.steady_state import SteadyState, resume

_TASKS = {
    "steady_state": distributions.steady_state,
    "time_course": distributions.time_course,
    "first_passage": passage.first_passage,
}


def for_all_cells(method: Method, problem: Problem) -> Any:
    """A method's result. If the cells differ, it is the mixture of its results for some of them."""
    if problem.network.variation:
        values_before(
            problem.model, problem.options.get("preequilibrate"), network_of(problem.model)
        )
        _warn_of_lost_draws(problem)
    if method.draws_cells or not problem.network.variation:
        return made_from(getattr(method, problem.task)(problem), problem.model, problem.tol)
    if problem.task not in _TASKS:
        raise only_for_one_cell(problem.network, f"The task {problem.task}")
    try:
        result = _TASKS[problem.task](population := Population(method, problem))
    except StartMatters:
        result = _TASKS[problem.task](population := Population(method, problem, apart=True))
    return made_from(result, problem.model, population.tol)


def cost_for_all_cells(method: Method, problem: Problem) -> float:
    """`Method.cost`, for all the cells that would be solved."""
    if method.draws_cells or not problem.network.variation:
        return method.cost(problem)
    if problem.task not in _TASKS:
        return math.inf
    return Population(method, problem).cost()


def reopen(method: Method, result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
    """Let a periodic steady state that was read solve its cells again, for their phases."""
    asked = saved["asked_tol"]
    network = bearing_on(network_of(problem.model), problem.network.species)
    problem = Problem(
        problem.task, problem.model, network, saved["options"], asked, asked or method.default_tol
    )
    resume(result, distributions.Phases(Population(method, problem)))


def _warn_of_lost_draws(problem: Problem) -> None:
    start = problem.options.get("initial_distribution")
    if isinstance(start, Distribution) and start.representation.network.variation:
        warn(
            "`initial_distribution` does not say which counts go with which draws, so each cell "
            "draws anew. For cells that keep their draws from before time 0, use `preequilibrate`.",
            ModelWarning,
        )
