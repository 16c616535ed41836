import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from sbml_dcme import machine
from sbml_dcme.linear_programs import minimum, new_solver
from sbml_dcme.machine import in_threads, sharing_cores, thread_count, usable_memory


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_each_item_is_done_once_and_comes_in_order(monkeypatch, threads):
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(threads))
    begun = []

    def square(item):
        begun.append(item)
        time.sleep(item % 3 / 2000)
        return item * item

    assert list(in_threads(square, range(100))) == [item * item for item in range(100)]
    assert sorted(begun) == list(range(100))


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_an_error_on_any_thread_is_raised(monkeypatch, error):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")

    def fail_at_seven(item):
        if item == 7:
            raise error
        return item

    with pytest.raises(error):
        list(in_threads(fail_at_seven, range(20)))


def test_processes_share_the_cores(monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(32), raising=False)
    with sharing_cores(16):
        assert thread_count() == 4
    assert thread_count() == 32


def fake_process(tmp_path, monkeypatch, groups, mounts, files):
    """Stand a folder in for /proc/self, and another for /sys/fs/cgroup."""
    lines = [
        f"30 20 0:30 {root} {tmp_path}/{top} rw shared:4 - {kind}" for root, top, kind in mounts
    ]
    for name, text in {"cgroup": groups, "mountinfo": "\n".join(lines), **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**12))


SLURM = {
    "version 2": (
        "0::/slurm/job_7/step_0/task_0",
        [("/", "fs", "cgroup2 cgroup2 rw")],
        {
            "fs/slurm/job_7/memory.max": 30 * 10**9,
            "fs/slurm/job_7/memory.stat": f"anon {20 * 10**9}\nfile {9 * 10**9}\nanon_thp 5",
            "fs/slurm/job_7/cpu.max": "550000 100000",
            "fs/slurm/job_7/step_0/task_0/memory.max": "max",
            "fs/slurm/job_7/step_0/task_0/cpu.max": "max 100000",
        },
    ),
    "version 1": (
        "4:memory:/slurm/job_7/step_0\n3:cpuset:/slurm/job_7\n2:cpu,cpuacct:/",
        [("/", kind, f"cgroup cgroup rw,{kind}") for kind in ("memory", "cpuset", "cpu,cpuacct")],
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": 30 * 10**9,
            "memory/slurm/job_7/memory.stat": f"rss 0\ntotal_rss {20 * 10**9}\ntotal_cache 77",
            "cpuset/slurm/job_7/cpuset.cpus": "0-3,8,12",
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
        },
    ),
    "version 2 with a limit that only throttles": (
        "0::/job",
        [("/", "fs", "cgroup2 cgroup2 rw")],
        {
            "fs/job/memory.max": 90 * 10**9,
            "fs/job/memory.high": 30 * 10**9,
            "fs/job/memory.stat": f"anon {20 * 10**9}",
            "fs/job/cpu.max": "600000 100000",
        },
    ),
    "a container whose limit is on a group that it cannot see": (
        "4:memory:/task/abc\n2:cpuset:/task/abc",
        [("/task/abc", "memory", "cgroup cgroup rw,memory"), ("/", "set", "cgroup cgroup cpuset")],
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/memory.stat": f"hierarchical_memory_limit {3 * 10**10}\ntotal_rss {2 * 10**10}",
            "set/task/abc/cpuset.cpus": "0-5",
        },
    ),
    "a container that sees only its own group": (
        "4:memory:/docker/abc\n2:cpu:/docker/abc",
        [("/docker/abc", kind, f"cgroup cgroup rw,{kind}") for kind in ("memory", "cpu")],
        {
            "memory/memory.limit_in_bytes": 30 * 10**9,
            "memory/memory.stat": f"total_rss {20 * 10**9}",
            "cpu/cpu.cfs_quota_us": 600000,
            "cpu/cpu.cfs_period_us": 100000,
        },
    ),
}


@pytest.mark.parametrize("layout", SLURM)
def test_the_limits_of_a_jobs_own_cgroup_are_shared_among_its_ranks(tmp_path, monkeypatch, layout):
    fake_process(tmp_path, monkeypatch, *SLURM[layout])
    assert (thread_count(), usable_memory()) == (6, 8 * 10**9)
    with sharing_cores(2):
        assert (thread_count(), usable_memory()) == (3, 4 * 10**9)


def test_a_system_without_cgroups_or_affinity_offers_the_whole_machine(tmp_path, monkeypatch):
    fake_process(tmp_path, monkeypatch, "", [], {})
    monkeypatch.setattr(machine, "_PROCESS", tmp_path / "missing")
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.delattr(psutil, "RLIMIT_AS", raising=False)
    assert (thread_count(), usable_memory()) == (64, 8 * 10**11)


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="needs ulimit")
def test_each_rank_has_the_whole_of_ulimit(tmp_path, monkeypatch):
    fake_process(tmp_path, monkeypatch, "", [], {})
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (5 * 10**10, -1))
    alone = usable_memory()
    with sharing_cores(4):
        assert usable_memory() == pytest.approx(alone, rel=0.01) and alone < 4 * 10**10


def test_highs_starts_no_threads_and_works_beside_the_users_own():
    def solve(users_threads):
        if users_threads:
            new_solver(threads=users_threads)
        answer = minimum(np.ones(2), np.array([[1.0, 2.0]]), [3.0], [3.0])
        return list(answer.point), new_solver().getOptions().threads

    for users, ours in [(0, 1), (3, 0)]:
        with ThreadPoolExecutor(1) as fresh:  # HiGHS keeps its threads for each calling thread
            assert fresh.submit(solve, users).result() == ([0, 1.5], ours)


def test_a_task_gets_its_share_of_a_dask_worker(tmp_path, monkeypatch):
    fake_process(tmp_path, monkeypatch, "", [], {})
    worker = SimpleNamespace(
        state=SimpleNamespace(nthreads=6, executing_count=2),
        memory_manager=SimpleNamespace(memory_limit=10**11),
    )
    monkeypatch.setitem(sys.modules, "distributed", SimpleNamespace(get_worker=lambda: worker))
    assert thread_count() == 3
    assert 3e10 < usable_memory() < 3.2e10
