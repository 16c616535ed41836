"""What this machine offers: cores and memory."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_USABLE_SHARE = 0.8
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

_sharers: ContextVar[int] = ContextVar("sharers", default=1)


def thread_count() -> int:
    """The threads to use: `NUMBA_NUM_THREADS` where it is set, else our share of the cores."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else cores
    return max(1, min(allowed, cores // _sharers.get()))


@contextmanager
def sharing_cores(processes: int) -> Iterator[None]:
    """Work during which so many processes, this one included, run on the machine."""
    token = _sharers.set(processes)
    try:
        yield
    finally:
        _sharers.reset(token)


def in_threads(work: Callable[[Item], Outcome], items: Iterable[Item]) -> Iterator[Outcome]:
    """`map` on all cores. Ctrl-C or an error drops the items not yet begun, so keep each short."""
    items = list(items)
    threads = min(thread_count(), len(items))
    if threads <= 1:
        yield from map(work, items)
        return
    # Starting a thread takes as long as a small item, so this one takes items too while it waits.
    pool = ThreadPoolExecutor(threads - 1)
    try:
        futures = {place: pool.submit(work, item) for place, item in enumerate(items)}
        ours: dict[int, Outcome] = {}
        untried = iter(range(len(items)))
        for place in range(len(items)):
            while not futures[place].done() and (later := next(untried, None)) is not None:
                if later in futures and futures[later].cancel():
                    ours[later] = work(items[later])
            future = futures.pop(place)
            yield ours.pop(place) if future.cancelled() else future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def usable_memory() -> int:
    """The bytes that we may still take, within any container or `ulimit -v` limit."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available]
    for path in _CGROUP_LIMITS:
        try:
            free.append(int(Path(path).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free.append(limit - used.vms)
    return max(0, int(_USABLE_SHARE * min(free)))
