"""One point of a sweep, solved where it was sent: here, on a thread, or in another process."""

import math
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from sbml_dcme.errors import AccuracyWarning, DcmeError, collecting
from sbml_dcme.executors import completed, thread_memory
from sbml_dcme.importer.model import Model
from sbml_dcme.methods.driver import answer, as_asked
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.studies.grid import Point, model_at


class Outcome(NamedTuple):
    """A point's means, error and states, with its `failure` and its other `warnings` in words."""

    means: tuple[float, ...] = ()
    error_estimate: float = math.nan
    error_bound: float = math.nan
    states: int = 0
    failure: str | None = None
    warnings: tuple[str, ...] = ()
    marginal: pd.DataFrame | None = None
    is_solved: bool = False


def failed(error: BaseException) -> Outcome:
    """The outcome of a point that raised."""
    ours = isinstance(error, DcmeError)
    return Outcome(failure=str(error) if ours else f"{type(error).__name__}: {error}")


@dataclass(frozen=True)
class Job:
    """What all the points of a sweep have in common."""

    model: Model
    expressions: tuple[str, ...]
    method: str
    tol: float | None
    options: dict[str, Any]
    species: tuple[str, ...] = ()

    def pose(self, values: dict[str, float]) -> Problem:
        """The problem at some values of the parameters."""
        model = model_at(self.model, values)
        problem = Problem.of("steady_state", model, self.tol, None, self.options)
        return as_asked(method_named(self.method), problem)

    def solve(self, point: Point, memory: dict[Any, Any]) -> Outcome:
        """The outcome of a point. Only an interruption is raised."""
        try:
            with collecting() as caught:
                problem = replace(self.pose(point.values), hint=point.hint, memory=memory)
                result = answer(method_named(self.method), problem)
                means = tuple(map(result.expectation, self.expressions))
                marginal = None
                if self.species:
                    marginal = result.marginal(*self.species).iloc[:, : len(self.species) + 1]
        except Exception as error:
            return failed(error)
        doubts = [str(one) for one in caught if isinstance(one, AccuracyWarning)]
        others = tuple(str(one) for one in caught if not isinstance(one, AccuracyWarning))
        errors = (result.error_estimate, result.error_bound)
        failure = " ".join(doubts) or None
        return Outcome(
            means, *errors, result.info.get("states", 0), failure, others, marginal, True
        )


def solve_point(job: Job, point: Point) -> Outcome:
    """What an executor runs. Each of its threads keeps a memory from point to point."""
    return job.solve(point, thread_memory("sweep"))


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
