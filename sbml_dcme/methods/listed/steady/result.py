"""From a finished search to the `SteadyState` that the user gets, or to its refusal."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sbml_dcme.errors import ModelError, collecting
from sbml_dcme.importer.model import Model
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.refusal import advising, refusal, ways_on
from sbml_dcme.methods.listed.steady.error_control import SteadyChecker
from sbml_dcme.methods.listed.steady.error_report import error_report
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import Assessed, search, solve_further
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.network.expression import Expr
from sbml_dcme.results.result import made_from
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.statespace.space import enumerate_states, space_of
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.first_sizes import estimated_sizes
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.states import Truncation
from sbml_dcme.version import __version__

_TENSOR_TOL = 1e-5


def solve(problem: SteadyProblem, least: Sequence[int] = ()) -> SteadyState:
    """The steady state on enough states, from sizes of at least `least`."""
    with advising(problem.network, _TENSOR_TOL):
        outcome = search(problem, least)
    solved = outcome.solved
    if outcome.shortage and (
        outcome.doubt or np.fmin(solved.likely_error, solved.cut_bound) > problem.tol
    ):
        with collecting():
            best = result_of(problem, solved, outcome.doubt)
        advice = _high_start(problem, solved) or ways_on(problem.network, _TENSOR_TOL)
        raise refusal(outcome, problem.tol, best, advice)
    return result_of(problem, solved, outcome.doubt)


def _high_start(problem: SteadyProblem, solved: Landscape) -> str:
    """Advice for a start so far from where the network settles that the way there is the cost."""
    starts = problem.groups.open_weights @ solved.space.states[solved.space.start]
    needs = estimated_sizes(problem.network, problem.groups, problem.tol)
    for name, start, need in zip(problem.groups.names, starts, needs, strict=True):
        if start > 2 * need:
            return f"MEG {name} starts far above where it settles: start lower with `initial`."
    return ""


def result_of(problem: SteadyProblem, solved: Landscape, doubt: str = "") -> SteadyState:
    """The result of a finished solve, after the warnings that it calls for."""
    space, solution = solved.space, solved.solution
    warn_of_starved_channels(space, solved.transitions)
    with problem.timing("error"):
        accuracy = error_report(problem, solved, doubt)
    info = {
        "states": len(space),
        "box": space.is_box,
        "transitions": int(solved.transitions.rates.nnz),
        "closed_classes": len(solution.weights),
        "method": solution.method,
        "residual": float(solution.residual),
        "iteration_error": float(solution.iteration_error),
        "solves": problem.solves,
        "seconds": problem.seconds,
        "version": __version__,
    }
    behind = _Solve(problem, solved)
    result = SteadyState(
        problem.network,
        space.states,
        solution.probabilities,
        accuracy,
        info,
        behind,
        checker=SteadyChecker(problem, solved),
    )
    return made_from(result, problem.model, problem.tol)


class _Solve:
    """The solve behind a result."""

    def __init__(self, problem: SteadyProblem, landscape: Landscape) -> None:
        self.problem, self.landscape = problem, landscape

    def saved(self) -> dict[str, Any]:
        limits, truncation = self.problem.limits, self.landscape.truncation
        return {
            "method": self.problem.method,
            "given": limits.given,
            "whole": limits.whole,
            "box": truncation.space.sizes if truncation.space.is_box else None,
            "seeds": truncation.space.seeds,
            "hubs": list(truncation.return_states),
        }

    def generator(self) -> sparse.csc_matrix:
        return self.landscape.generator()

    def dynamics(self) -> Any:
        return self._dynamics

    @cached_property
    def _dynamics(self) -> Any:
        from sbml_dcme.methods.listed.steady.dynamics import Dynamics

        return Dynamics(self.landscape, self._further, self.problem.method, self.problem.tol)

    def _further(
        self, error_of: Callable[[Any], float], aim: float, conditions: Sequence[Expr]
    ) -> Landscape:
        def assess(landscape: Landscape) -> Assessed:
            return Assessed(landscape, error_of(landscape))

        return solve_further(self.problem, self.landscape, assess, aim, conditions).landscape

    def sensitivities(self, parameters: Sequence[Any], of: Any, landscape: bool) -> pd.DataFrame:
        from sbml_dcme.methods.listed.sensitivity.table import sensitivities

        return sensitivities(self.problem, self.landscape, parameters, of, landscape)


class ReopenedSolve(_Solve):
    """The solve behind a saved result. It is repeated on the same states when first needed."""

    def __init__(
        self, result: SteadyState, model: Model, tol: float, saved: dict[str, Any]
    ) -> None:
        self._network, self._states = result._network, result._states
        self._model, self._tol, self._saved = model, tol, saved

    def saved(self) -> dict[str, Any]:
        return self._saved

    def checker(self) -> SteadyChecker:
        """What the result had before it was saved."""
        return SteadyChecker(self.problem, self.landscape)

    @cached_property
    def problem(self) -> SteadyProblem:  # type: ignore[override]
        saved, network = self._saved, self._network
        limits = Limits(find_groups(network), saved["given"], None, saved["whole"])
        return SteadyProblem(self._model, network, limits, self._tol, saved["method"])

    @cached_property
    def landscape(self) -> Landscape:  # type: ignore[override]
        problem, saved = self.problem, self._saved
        seeds, return_states = (np.array(saved[name], np.int64) for name in ("seeds", "hubs"))
        if saved["box"] is None:
            rows = np.vstack([seeds[:1], self._states])
            space = space_of(problem.network, problem.groups, rows, problem.given)
        else:
            space = enumerate_states(problem.network, problem.groups, saved["box"], seeds=seeds)
        if not np.array_equal(space.states, self._states):
            raise ModelError("The saved landscape has other states than its model. Solve it again.")
        return Landscape(problem, Truncation(space, problem.limits, list(return_states)))
