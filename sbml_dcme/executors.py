"""Hands independent items of work to an executor, and deals with workers that die.

A worker that dies takes other items with it: those queued behind it, or a whole process pool. So
each *lost* item gets a second try by itself, and only one that is lost again counts as failed.
Dask workers that have all paused for lack of memory would never finish, so their items fail too.
"""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from contextlib import AbstractContextManager, ExitStack, closing
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

import pandas as pd

from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.machine import WAKE_SECONDS

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WAITING = 1024
_PATIENCE_SECONDS = 15.0
_this_thread = threading.local()


def thread_memory(purpose: str) -> dict[Any, Any]:
    """What this thread keeps from one item of work to the next."""
    memory: dict[Any, Any] = vars(_this_thread).setdefault(purpose, {})
    return memory


class TableInterrupt(KeyboardInterrupt):
    """Ctrl-C while a table is filled. `rows` is the table of the items that were finished."""

    rows: pd.DataFrame


def gathered(
    results: Generator[tuple[int, Result], None, None],
    progress: AbstractContextManager[Any],
    table: Callable[[dict[int, Result]], pd.DataFrame],
) -> dict[int, Result]:
    """The results by their places. Ctrl-C raises with the `table` of those that are finished."""
    finished: dict[int, Result] = {}
    try:
        with progress as bar, closing(results):
            for place, result in results:
                finished[place] = result
                bar.advance()
    except KeyboardInterrupt:
        interrupt = TableInterrupt()
        interrupt.rows = table(finished)
        raise interrupt from None
    return finished


def as_executor(given: Any) -> Executor:
    """A `concurrent.futures` executor, from one or from a Dask client."""
    if isinstance(given, type) or not hasattr(given, "submit"):
        raise ModelError(
            "executor must be a running concurrent.futures executor or dask.distributed.Client, "
            f"not {repr(given)[:60]}."
        )
    return given.get_executor(pure=False) if hasattr(given, "get_executor") else given


class _Watch:
    """Notices when all the workers of a Dask cluster stay paused, with nothing running."""

    def __init__(self, executor: Executor) -> None:
        self._client = getattr(executor, "_client", None)
        self._looked, self._strikes = time.monotonic(), 0

    def has_stalled(self) -> bool:
        """To be asked while waiting. Once true, it stays so."""
        due = time.monotonic() > self._looked + _PATIENCE_SECONDS / 3
        if self._client is not None and due and self._strikes < 3:
            self._looked = time.monotonic()
            self._strikes = self._strikes + 1 if self._all_paused() else 0
        return self._strikes >= 3

    def _all_paused(self) -> bool:
        try:
            cluster: Any = self._client
            # Some releases list only five workers unless asked for all.
            workers = cluster.scheduler_info(n_workers=-1)["workers"].values()
            idle = [
                one["status"] == "paused" and not one["metrics"]["task_counts"].get("executing")
                for one in workers
            ]
            return bool(idle) and all(idle) and len(idle) == len(cluster.nthreads())
        except (AttributeError, KeyError, OSError):
            return False


def _stalled() -> StateSpaceTooLargeError:
    return StateSpaceTooLargeError(
        "Every Dask worker has paused for lack of memory. Start them with a larger memory_limit."
    )


def completed(
    executor: Executor, work: Callable[[Item], Result], items: Iterable[Item]
) -> Generator[tuple[int, Result | Exception], None, None]:
    """The place and result of each item, as they finish; the error for one that is lost twice.

    Items are drawn as there is room for them. Closing the generator cancels those that wait.
    """
    waiting: dict[Future[Result], tuple[int, Item]] = {}
    done: SimpleQueue[Future[Result]] = SimpleQueue()
    lost: dict[int, Item] = {}
    watch = _Watch(executor)

    def collect() -> Iterator[tuple[int, Result]]:
        try:
            future = done.get(timeout=WAKE_SECONDS)
        except Empty:
            for unfinished in list(waiting) if watch.has_stalled() else ():
                unfinished.cancel()
            return
        place, item = waiting.pop(future)
        if future.cancelled() or future.exception():
            lost[place] = item
        else:
            yield place, future.result()

    try:
        for place, item in enumerate(items):
            try:
                future = executor.submit(work, item)
            except Exception as error:
                if not place:
                    raise ModelError(
                        f"The executor takes no work ({error}). Start a new one."
                    ) from None
                lost[place] = item
                continue
            waiting[future] = place, item
            future.add_done_callback(done.put)
            while not done.empty() or len(waiting) >= _MOST_WAITING:
                yield from collect()
        while waiting:
            yield from collect()
    finally:
        for future in waiting:
            future.cancel()
    yield from _second_tries(executor, work, lost, watch)


def _second_tries(
    executor: Executor, work: Callable[[Item], Result], lost: dict[int, Item], watch: _Watch
) -> Iterator[tuple[int, Result | Exception]]:
    """One at a time. A broken pool gives way to a process of our own, never to the caller's."""
    context = getattr(executor, "_mp_context", None)
    with ExitStack() as cleanup:
        for place in sorted(lost):
            result: Result | Exception
            try:
                try:
                    future = executor.submit(work, lost[place])
                except BrokenExecutor:
                    executor = ProcessPoolExecutor(1, context)
                    cleanup.callback(executor.shutdown, wait=False, cancel_futures=True)
                    future = executor.submit(work, lost[place])
                cleanup.callback(future.cancel)
                while not future.done() and not watch.has_stalled():
                    wait([future], WAKE_SECONDS)
                result = future.result() if future.done() else _stalled()
            except Exception as error:
                result = error
            yield place, result
