"""From a finished solve to the `SteadyState` that the user gets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from scipy import sparse

from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.truncation import Truncation
from sbml_dcme.analysis.steady.verdict import judge
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.version import __version__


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
