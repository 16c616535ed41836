"""The command under mpiexec: one report, one table in parts, and one message for any failure."""

import json

import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.cases import case

MODEL = case("telegraph")
FAULTS = {
    "reading": (1, "sbml_dcme.cli.main._load", FileNotFoundError("no such model")),
    "listing": (2, "sbml_dcme.methods.cluster.listing.sort_keys", MemoryError()),
    "assembling": (1, "sbml_dcme.methods.cluster.share.ordinary_rates", ZeroDivisionError("odd")),
    "solving": (2, "sbml_dcme.solvers.petsc.stationary._imbalance", KeyboardInterrupt()),
    "summing": (1, "sbml_dcme.methods.cluster.shards.tally", RuntimeError("odd")),
    "writing a part": (2, "pyarrow.parquet.ParquetWriter.write_table", OSError("disk full")),
    "writing a table": (0, "sbml_dcme.results.records.write_table", OSError("disk full")),
    "drawing": (1, "sbml_dcme.results.landscape_plots.plot_marginal", ValueError("odd")),
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name, file in [("again", "part-00007.parquet"), ("occupied", "notes.txt")]:
        (folder / name / "landscape.parquet").mkdir(parents=True)
        (folder / name / "landscape.parquet" / file).write_text("older")
    (folder / "failures").mkdir()
    return folder


@pytest.fixture(scope="module")
def ranks(call, folder):
    def words(name):
        return [
            MODEL,
            "--marginal",
            "M",
            "--output",
            folder / name,
            "--plot",
            folder / name / "p.png",
        ]

    cases = {name: (words(f"failures/{name}"), fault) for name, fault in FAULTS.items()}
    cases |= {name: (words(name),) for name in ("again", "occupied")}
    cases["usage"] = ([MODEL, "--nonesuch"],)
    cases["warning"] = ([MODEL, "--meg-sizes", "20"],)
    return call(3, "run_all", cases)


def test_the_real_command_writes_one_table_and_prints_one_report(launch, tmp_path):
    words = ["-m", "sbml_dcme", MODEL, "--method", "petsc", "--meg-sizes", "130"]
    done = launch(2, *words, "--output", tmp_path, PETSC_OPTIONS="-ksp_converged_reason")
    assert done.returncode == 0, done.stderr
    assert "Linear solve converged" in done.stdout
    report = " ".join(done.stdout.split())
    assert report.count("Steady state of") == 1
    assert "on 2 MPI ranks" in report
    assert "accurate in total, not in each tiny probability: a probability below" in report
    names = {path.name for path in tmp_path.iterdir()}
    assert names == {"landscape.parquet", "errors.csv", "moments.csv", "run.json"}
    assert len(list((tmp_path / "landscape.parquet").iterdir())) == 2
    expected = dcme.steady_state(MODEL, sizes=[130]).landscape
    written = pd.read_parquet(tmp_path / "landscape.parquet")
    pd.testing.assert_frame_equal(written, expected, rtol=0, atol=1e-11)
    assert json.loads((tmp_path / "run.json").read_text())["info"]["ranks"] == 2


def test_only_the_first_rank_prints(ranks):
    assert "warning: The estimated error" in ranks[0]["warning"].messages
    assert "--nonesuch" in ranks[0]["usage"].messages
    assert [rank["usage"].status for rank in ranks] == [2, 2, 2]
    assert {run.output + run.messages for rank in ranks[1:] for run in rank.values()} == {""}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_on_one_rank_ends_all_with_one_message_and_no_output(ranks, folder, name):
    error = FAULTS[name][2]
    status = 130 if isinstance(error, KeyboardInterrupt) else 1
    assert [rank[name].status for rank in ranks] == [status] * 3
    messages = [line for line in ranks[0][name].messages.splitlines() if "compiling" not in line]
    assert len(messages) == 1
    assert str(error) in messages[0]
    assert not ranks[0][name].output
    assert not list((folder / "failures").iterdir())


def test_older_parts_are_replaced_but_other_files_are_not(ranks, folder):
    assert (ranks[0]["again"].status, ranks[0]["occupied"].status) == (0, 1)
    parts = sorted(path.name for path in (folder / "again" / "landscape.parquet").iterdir())
    assert parts == [f"part-0000{rank}.parquet" for rank in range(3)]
    assert (folder / "again" / "p.png").exists()
    assert (folder / "occupied" / "landscape.parquet" / "notes.txt").read_text() == "older"


def test_a_rank_that_fails_alone_inside_petsc_ends_the_job(launch, tmp_path):
    words = [str(MODEL), "--output", str(tmp_path / "out")]
    fault = "(1, 'sbml_dcme.solvers.petsc.system.System._solver_of_type', MemoryError())"
    done = launch(2, "-c", f"from tests.mpi.on_ranks import run; run({words}, {fault})")
    assert done.returncode == 1
    assert done.stderr.count("sbml-dcme: error: Rank 1 ends the job after MemoryError") == 1
    assert not list(tmp_path.iterdir())
