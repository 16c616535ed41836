import pytest

from sbml_dcme.analysis.studies import executors
from sbml_dcme.analysis.studies.executors import as_executor, completed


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
