"""What this process may use of the machine, cores and memory, and work on several threads.

Limits come from the process's control groups (a container or a Slurm job), from `ulimit -v`, and
from the Dask worker that runs the call.
"""

import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from threading import Event
from typing import Any, TypeVar

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

WAKE_SECONDS = 0.2
"""How long to wait at a time. On Windows, Ctrl-C does not end a wait."""

_CACHE_LINE = 128
_USABLE_SHARE = 0.8
_PAUSED_AT, _KILLED_AT = 0.8, 0.95
"""What Dask does to a worker at these shares of its limit."""
_PROCESS = Path("/proc/self")

_sharers: ContextVar[int] = ContextVar("sharers", default=1)


def thread_count() -> int:
    """The threads to use: `NUMBA_NUM_THREADS` where it is set, else our share of the cores."""
    setting = os.environ.get("NUMBA_NUM_THREADS", "")
    if setting.isdecimal() and int(setting) > 0:
        return int(setting)
    cores = os.cpu_count() or 1
    shares = [min(cores, _cgroup_cores(_PROCESS)) // _sharers.get()]
    if hasattr(os, "sched_getaffinity"):
        shares.append(len(os.sched_getaffinity(0)))
    if worker := _dask_worker():
        shares.append(worker.state.nthreads // max(1, worker.state.executing_count))
    return max(1, min(shares))


def usable_memory() -> int:
    """The bytes that we may still take."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    common = min([psutil.virtual_memory().available, *_cgroup_room(_PROCESS, used.rss)])
    free = [common / _sharers.get()]
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            free.append(limit - used.vms)
    if (worker := _dask_worker()) and (limit := worker.memory_manager.memory_limit):
        room = max(_PAUSED_AT * limit - used.rss, (_KILLED_AT * limit - used.rss) / 4)
        free.append(room / max(1, worker.state.executing_count))
    return max(0, int(_USABLE_SHARE * min(free)))


@contextmanager
def sharing_cores(processes: int) -> Iterator[None]:
    """Work during which so many processes, this one included, share the cores and the memory."""
    token = _sharers.set(processes)
    try:
        yield
    finally:
        _sharers.reset(token)


def in_threads(
    work: Callable[[Item], Outcome], items: Iterable[Item], stop: Event | None = None
) -> Iterator[Outcome]:
    """`map` on all cores.

    Ctrl-C or an error drops the items not yet begun, sets `stop` and waits for the others. So each
    must be short, or watch `stop`.
    """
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
            yield ours.pop(place) if future.cancelled() else awaited(future)
    finally:
        if stop is not None:
            stop.set()
        pool.shutdown(cancel_futures=True)


def unshared(array: Any) -> Any:
    """A copy of a small array that shares no cache line, so that threads do not wait for it."""
    import numpy as np

    margin = _CACHE_LINE // array.itemsize
    room = np.empty(array.size + 2 * margin, array.dtype)
    room[margin:-margin] = array.ravel()
    return room[margin:-margin].reshape(array.shape)


def awaited(future: Future[Outcome]) -> Outcome:
    """A future's result, after a wait that Ctrl-C can end."""
    while not future.done():
        wait([future], WAKE_SECONDS)
    return future.result()


def _dask_worker() -> Any:
    """The worker whose task this is, if any."""
    with suppress(KeyError, AttributeError, ValueError):
        return sys.modules["distributed"].get_worker()
    return None


@cache
def _cgroups(process: Path) -> list[Path]:
    """The folders of a process's control groups and of their ancestors, in version 1 or 2."""
    rows = [line.split(":", 2) for line in _text(process / "cgroup").splitlines()]
    groups = {kind: row[2] for row in rows if len(row) == 3 for kind in row[1].split(",")}
    folders = []
    for line in _text(process / "mountinfo").splitlines():
        if mount := re.match(r"(?:\S+ ){3}(\S+) (\S+) .*- cgroup(2?) \S+ (\S+)", line):
            root, top, unified, kinds = mount.groups()
            for kind in {""} if unified else {"memory", "cpu", "cpuset"} & set(kinds.split(",")):
                group = Path(groups.get(kind, root))
                below = group.relative_to(root) if group.is_relative_to(root) else Path()
                folders += [top / part for part in (below, *below.parents)]
    return folders


@cache
def _cgroup_cores(process: Path) -> int:
    """The fewest cores that any group's quota or set of cores allows."""
    limits = [sys.maxsize]
    for folder in _cgroups(process):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        quota = " ".join(_text(folder / name) for name in names).split()
        if len(quota) == 2 and all(word.isdecimal() for word in quota):
            limits.append(math.ceil(int(quota[0]) / int(quota[1])))
        runs = re.findall(r"(\d+)(?:-(\d+))?", _text(folder / "cpuset.cpus"))
        if runs and folder.parent in _cgroups(process):  # The topmost set is the whole machine.
            limits.append(sum(int(last or first) - int(first) + 1 for first, last in runs))
    return min(limits)


def _cgroup_room(process: Path, resident: int) -> Iterator[int]:
    """Each group's memory limits, less what its processes hold. Cached files give way.

    Above `memory.high` a process all but stops. `hierarchical_memory_limit` has the limit of the
    ancestors that a container cannot see.
    """
    for folder in _cgroups(process):
        stat = dict(re.findall(r"(?m)^(\w+) (\d+)", _text(folder / "memory.stat")))
        kinds = ("total_rss", "total_shmem") if "total_rss" in stat else ("anon", "shmem")
        held = max(resident, sum(int(stat.get(kind, 0)) for kind in kinds))
        limits = [_text(folder / f"memory.{name}") for name in ("max", "high", "limit_in_bytes")]
        for limit in (*limits, stat.get("hierarchical_memory_limit", "")):
            if limit.isdecimal() and int(limit) < 2**62:
                yield int(limit) - held


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace").strip()
    except OSError:
        return ""
