"""Hands the points of a sweep to an executor, and deals with workers that die.

A worker that dies takes other points with it: those queued behind it, or a whole process pool. So
each *lost* point gets a second try by itself, and only one that is lost again counts as failed.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
)
from contextlib import ExitStack
from queue import SimpleQueue
from typing import Any

from sbml_dcme.analysis.studies.grid import Point
from sbml_dcme.analysis.studies.points import Job, Outcome, failed, solve_point
from sbml_dcme.errors import ModelError


def as_executor(given: Any) -> Executor:
    """A `concurrent.futures` executor, from one or from a Dask client."""
    if isinstance(given, type) or not hasattr(given, "submit"):
        raise ModelError(
            "executor must be a running concurrent.futures executor or dask.distributed.Client, "
            f"not {repr(given)[:60]}."
        )
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given


def outcomes(
    executor: Executor, job: Job, points: Iterable[Point]
) -> Iterator[tuple[int, Outcome]]:
    """The row and outcome of each point, as they finish. Closing it cancels the others."""
    waiting: dict[Future[Outcome], Point] = {}
    done: SimpleQueue[Future[Outcome]] = SimpleQueue()
    lost: list[Point] = []

    def collect() -> Iterator[tuple[int, Outcome]]:
        future = done.get()
        point = waiting.pop(future)
        if future.cancelled() or future.exception():
            lost.append(point)
        else:
            yield point.row, future.result()

    try:
        for place, point in enumerate(points):
            try:
                future = executor.submit(solve_point, job, point)
            except Exception as error:
                if not place:
                    raise ModelError(
                        f"The executor takes no work ({error}). Start a new one."
                    ) from None
                lost.append(point)
                continue
            waiting[future] = point
            future.add_done_callback(done.put)
            while not done.empty():
                yield from collect()
        while waiting:
            yield from collect()
    finally:
        for future in waiting:
            future.cancel()
    yield from _second_tries(executor, job, lost)


def _second_tries(executor: Executor, job: Job, lost: list[Point]) -> Iterator[tuple[int, Outcome]]:
    """One at a time. A broken pool gives way to a process of our own, never to the caller's."""
    context = getattr(executor, "_mp_context", None)
    with ExitStack() as pools:
        for point in sorted(lost, key=lambda point: point.row):
            try:
                try:
                    future = executor.submit(solve_point, job, point)
                except BrokenExecutor:
                    executor = ProcessPoolExecutor(1, context)
                    pools.callback(executor.shutdown, wait=False, cancel_futures=True)
                    future = executor.submit(solve_point, job, point)
                outcome = future.result()
            except Exception as error:
                cause = failed(error).failure
                outcome = Outcome(failure=f"The executor lost this point twice. {cause}")
            yield point.row, outcome
