"""The steady-state landscape of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import sparse

from sbml_dcme.analysis.options import Sizes, check_max_states, check_method, check_tol, given_sizes
from sbml_dcme.analysis.steady.sizing import choose_and_solve
from sbml_dcme.analysis.steady.truncation import Problem, Truncation
from sbml_dcme.analysis.steady.verdict import judge
from sbml_dcme.errors import NoSteadyStateError
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.expression import depends_on_time
from sbml_dcme.progress import showing
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.version import __version__


def steady_state(
    source: Any,
    *,
    tol: float = 1e-9,
    sizes: Sizes = None,
    method: str = "auto",
    max_states: int | None = None,
    progress: bool | None = None,
) -> SteadyState:
    """The long-run probability of every state of a model, with a report of its error.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        tol: the total variation distance allowed from the untruncated answer.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones are chosen.
        method: "auto", "direct", "multilevel" or, called on every rank under `mpiexec`, "petsc".
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    Where the network can end in several closed classes of states, the result is the limit from the
    initial state. Given sizes that miss `tol` give an `AccuracyWarning`.
    """
    with showing(progress):
        if check_method(method) == "petsc":
            from sbml_dcme.analysis.cluster.steady_state import distributed_steady_state

            return distributed_steady_state(
                lambda: pose(load(source), tol, sizes, method, max_states)
            )
        problem = pose(load(source), tol, sizes, method, max_states)
        return result_of(problem, choose_and_solve(problem))


def pose(model: Model, tol: Any, sizes: Any, method: Any, max_states: Any) -> Problem:
    """The problem, once the options are checked and the network does not depend on time."""
    tol, method, max_states = check_tol(tol), check_method(method), check_max_states(max_states)
    network = network_of(model)
    if network.depends_on_time:
        pairs = zip(network.channels, network.laws, strict=True)
        causes = [f"the rate of reaction {c.reaction}" for c, law in pairs if depends_on_time(law)]
        causes += [f"event {event.name}" for event in network.timed_events]
        raise NoSteadyStateError(
            f"There is no steady state to solve for: {causes[0]} depends on time. "
            "Use time_course (--time), or make it constant."
        )
    groups = find_groups(network)
    return Problem(model, groups, given_sizes(sizes, network, groups), tol, method, max_states)


def result_of(problem: Problem, truncation: Truncation) -> SteadyState:
    """The result of a finished solve, after the warnings that it calls for."""
    space, solution = truncation.space, truncation.solution
    warn_of_starved_channels(space, truncation.transitions)
    with problem.timing("error"):
        accuracy = judge(problem, truncation)
    info = {
        "states": len(space),
        "transitions": int(truncation.transitions.rates.nnz),
        "closed_classes": len(solution.weights),
        "method": solution.method,
        "residual": float(solution.residual),
        "iteration_error": float(solution.iteration_error),
        "solves": problem.solves,
        "seconds": problem.seconds,
        "version": __version__,
    }
    solve = _Solve(problem, truncation)
    return SteadyState(problem.network, space.states, solution.probabilities, accuracy, info, solve)


@dataclass
class _Solve:
    """The solve behind a result."""

    problem: Problem
    truncation: Truncation

    def generator(self) -> sparse.csc_matrix:
        return self.truncation.generator()

    def sensitivities(self, parameters: Sequence[Any], of: Any, landscape: bool) -> pd.DataFrame:
        from sbml_dcme.analysis.studies.sensitivities import sensitivities

        return sensitivities(self.problem, self.truncation, parameters, of, landscape)
