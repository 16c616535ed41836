import queue
import sys
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from sbml_dcme import executors
from sbml_dcme.executors import as_executor, completed


def test_workers_that_pause_for_lack_of_memory_fail_their_items_and_do_not_hang(
    tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0.6)
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    options["protocol"] = "tcp"
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=1, processes=False, memory_limit="20MB", silence_logs=50, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.sync(cluster.workers[0].memory_manager.memory_monitor, cluster.workers[0])
        results = dict(completed(as_executor(client), abs, [-1, -2, -3]))
    assert len(results) == 3
    assert all("larger memory_limit" in str(error) for error in results.values())


def test_a_stall_is_noticed_among_more_workers_than_dask_lists_by_default(monkeypatch):
    paused = {"status": "paused", "metrics": {"task_counts": {}}}

    def scheduler_info(n_workers=5):
        return {"workers": dict.fromkeys(range(8 if n_workers < 0 else n_workers), paused)}

    client = SimpleNamespace(scheduler_info=scheduler_info, nthreads=lambda: [1] * 8)
    cluster = SimpleNamespace(_client=client, submit=lambda *_: Future())
    monkeypatch.setattr(executors, "_PATIENCE_SECONDS", 0.0)
    monkeypatch.setattr(executors, "WAKE_SECONDS", 0.01)
    assert "has paused" in str(dict(completed(cluster, abs, [-1]))[0])


def test_no_wait_is_endless_since_ctrl_c_would_not_end_it_on_windows(monkeypatch):
    wait, tried, endless = threading.Condition.wait, set(), []

    def watched(condition, timeout=None):
        caller = sys._getframe(2).f_globals["__name__"]
        if timeout is None and caller != "threading" and threading.current_thread() is main:
            endless.append(caller)
        return wait(condition, timeout)

    def lost_at_first(item):
        time.sleep(0.02)
        if item not in tried:
            tried.add(item)
            raise OSError
        return -item

    main = threading.current_thread()
    monkeypatch.setattr(threading.Condition, "wait", watched)
    monkeypatch.setattr(executors, "SimpleQueue", queue.Queue)
    with ThreadPoolExecutor(2) as pool:
        assert dict(completed(pool, lost_at_first, [1, 2])) == {0: -1, 1: -2}
    assert not endless
