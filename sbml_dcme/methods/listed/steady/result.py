"""From a finished search to the `SteadyState` that the user gets, or to its refusal."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, Remedy, collecting
from sbml_dcme.importer.model import Model
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.refusal import refusal
from sbml_dcme.methods.listed.steady.dynamics import Dynamics
from sbml_dcme.methods.listed.steady.error_control import SteadyControl
from sbml_dcme.methods.listed.steady.error_report import error_report
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import search
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.result import made_from
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.statespace.space import enumerate_states, space_of
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.first_sizes import estimated_sizes
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.states import Truncation
from sbml_dcme.version import __version__


def solve(problem: SteadyProblem, least: Sequence[int] = ()) -> SteadyState:
    """The steady state on enough states, from sizes of at least `least`."""
    outcome = search(problem, least)
    solved = outcome.solved
    if outcome.shortage and (
        outcome.doubt or np.fmin(solved.likely_error, solved.cut_bound) > problem.tol
    ):
        with collecting():
            best = result_of(problem, solved, outcome.doubt)
        outcome.shortage.remedies[:0] = _lower_starts(problem, solved)
        raise refusal(outcome, problem.tol, best)
    return result_of(problem, solved, outcome.doubt)


def _lower_starts(problem: SteadyProblem, solved: Landscape) -> list[Remedy]:
    """Advice for a start so far from where the network settles that the way there is the cost."""
    starts = problem.groups.open_weights @ solved.space.states[solved.space.start]
    needs = estimated_sizes(problem.network, problem.groups, problem.tol)
    return [
        Remedy(f"MEG {name} starts far above where it settles: start lower with `initial`.")
        for name, start, need in zip(problem.groups.names, starts, needs, strict=True)
        if start > 2 * need
    ][:1]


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
    law = Listed(problem.network, space.states, solution.probabilities, accuracy, keeps_digits=True)
    control = SteadyControl(law, problem, solved)
    result = SteadyState(law, info, Dynamics(problem, solved), control)
    return made_from(result, problem.model, problem.tol)


class Reopened(Dynamics):
    """The solve behind a saved result. It is repeated on the same states when first needed."""

    def __init__(self, law: Listed, model: Model, tol: float, saved: dict[str, Any]) -> None:
        self._law, self._model, self._tol, self._saved = law, model, tol, saved

    def saved(self) -> dict[str, Any]:
        return self._saved

    def control(self) -> SteadyControl:
        """What the result had before it was saved."""
        return SteadyControl(self._law, self.problem, self.landscape)

    @cached_property
    def problem(self) -> SteadyProblem:  # type: ignore[override]
        saved, network = self._saved, self._law.network
        limits = Limits(find_groups(network), saved["given"], None, saved["whole"])
        return SteadyProblem(self._model, network, limits, self._tol, saved["method"])

    @cached_property
    def landscape(self) -> Landscape:  # type: ignore[override]
        problem, saved = self.problem, self._saved
        seeds, return_states = (np.array(saved[name], np.int64) for name in ("seeds", "hubs"))
        if saved["box"] is None:
            rows = np.vstack([seeds[:1], self._law.states])
            space = space_of(problem.network, problem.groups, rows, problem.given)
        else:
            space = enumerate_states(problem.network, problem.groups, saved["box"], seeds=seeds)
        if not np.array_equal(space.states, self._law.states):
            raise ModelError("The saved landscape has other states than its model. Solve it again.")
        return Landscape(problem, Truncation(space, problem.limits, list(return_states)))
