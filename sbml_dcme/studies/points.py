"""One point of a sweep, solved where it was sent: here, on a thread, or in another process."""

import math
import threading
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from sbml_dcme.errors import AccuracyWarning, DcmeError, collecting
from sbml_dcme.executors import completed
from sbml_dcme.importer.model import Model, load
from sbml_dcme.methods.listed.steady.problem import SteadyProblem, pose
from sbml_dcme.methods.listed.steady.result import result_of, solve
from sbml_dcme.methods.listed.steady.reuse import Reuse
from sbml_dcme.methods.listed.steady.sizing import proved_at
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.studies.grid import Point

_this_thread = threading.local()


class Outcome(NamedTuple):
    """A point's means, error and states, with its `failure` and its other `warnings` in words."""

    means: tuple[float, ...] = ()
    error_estimate: float = math.nan
    error_bound: float = math.nan
    states: int = 0
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    marginal: pd.DataFrame | None = None


def failed(error: BaseException) -> Outcome:
    """The outcome of a point that raised."""
    ours = isinstance(error, DcmeError)
    return Outcome(failure=str(error) if ours else f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Job:
    """What all the points of a sweep have in common."""

    model: Model
    expressions: tuple[str, ...]
    options: dict[str, Any]
    species: tuple[str, ...] = ()

    def pose(self, values: dict[str, float]) -> SteadyProblem:
        """The problem at some values of the parameters."""
        return pose(load(self.model, parameters=values), **self.options)

    def solve(self, point: Point, reuse: Reuse) -> Outcome:
        """The outcome of a point. Only an interruption is raised."""
        try:
            with collecting() as caught:
                problem = replace(self.pose(point.values), reuse=reuse)
                result = _solve(problem, point)
                means = tuple(map(result.expectation, self.expressions))
                marginal = result.marginal(*self.species) if self.species else None
        except Exception as error:
            return failed(error)
        doubts = [str(one) for one in caught if isinstance(one, AccuracyWarning)]
        others = tuple(str(one) for one in caught if not isinstance(one, AccuracyWarning))
        errors = (result.error_estimate, result.error_bound)
        failure = " ".join(doubts) or None
        return Outcome(means, *errors, result.info["states"], failure, others, marginal)


def solve_point(job: Job, point: Point) -> Outcome:
    """What an executor runs. Each of its threads keeps its latest space for the next point."""
    if not hasattr(_this_thread, "reuse"):
        _this_thread.reuse = Reuse()
    return job.solve(point, _this_thread.reuse)


def _solve(problem: SteadyProblem, point: Point) -> SteadyState:
    """Shared sizes stand alone only with a proof. Else the point's own search starts from them."""
    if point.sizes and len(point.sizes) == len(problem.given):
        with suppress(DcmeError):  # they may be too large, or reach counts where a law is invalid
            proved = proved_at(problem, point.sizes) if point.provable else None
            return result_of(problem, proved) if proved else solve(problem, point.sizes)
    return solve(problem)


def outcomes(
    executor: Executor, job: Job, points: Iterable[Point]
) -> Iterator[tuple[int, Outcome]]:
    """The row and outcome of each point of a sweep, as they finish."""
    rows = []

    def noted() -> Iterator[Point]:
        for point in points:
            rows.append(point.row)
            yield point

    with closing(completed(executor, partial(solve_point, job), noted())) as results:
        for place, outcome in results:
            if isinstance(outcome, Exception):
                cause = failed(outcome).failure
                outcome = Outcome(failure=f"The executor lost this point twice. {cause}")
            yield rows[place], outcome
