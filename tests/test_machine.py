import os
import time

import pytest

from sbml_dcme.machine import in_threads, sharing_cores, thread_count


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
