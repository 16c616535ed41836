"""The command's --sweep and --fit."""

import json
import signal

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from sbml_dcme.studies.points import Job
from tests.cases import case


def command(capsys, *words):
    try:
        status = main([*map(str, words), str(case("birth_death"))])
    except SystemExit as stop:
        status = stop.code
    return status, *capsys.readouterr()


def test_a_sweep_writes_its_table_and_picture(capsys, tmp_path):
    questions = ["--observe", "X,low=min(X, 1)", "--probability", "X == 0"]
    files = ["--output", tmp_path, "--plot", tmp_path / "sweep.png"]
    status, out, _ = command(capsys, *questions, *files, "--sweep", "ks=1:4:3:log", "kd=1,-1")
    table = pd.read_csv(tmp_path / "sweep.csv")
    assert status == 0 and "3 of 6 points failed" in out and "At ks = 1, kd = -1" in out
    exact = [[k, k, 1 - np.exp(-k), np.exp(-k)] for k in (1, 2, 4)]
    np.testing.assert_allclose(table.loc[::2, ["ks", "X", "low", "P(X == 0)"]], exact, rtol=1e-8)
    assert (tmp_path / "sweep.png").stat().st_size > 1000


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_sweep_keeps_the_rows_it_finished(capsys, tmp_path, monkeypatch, stop):
    solve = Job.solve

    def interrupted(job, point, reuse):
        if point.row == 2:
            signal.raise_signal(stop)
        return solve(job, point, reuse)

    monkeypatch.setattr(Job, "solve", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    status, out, _ = command(capsys, "--sweep", "ks=1:4:4", "--output", tmp_path, "--json")
    signal.signal(signal.SIGINT, before)
    assert status == 130 and json.loads(out)["interrupted"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "sweep.csv")["X"], [40, 80], rtol=1e-8)


def test_a_fit_reports_its_estimates(capsys, tmp_path):
    (tmp_path / "cells.csv").write_text("cell;x\n1;30,0\n2;41\n3;37\n")
    options = ["--fit", tmp_path / "cells.csv", "--free", "ks", "--plot", tmp_path / "fit.png"]
    status, out, _ = command(capsys, *options, "--json")
    report = json.loads(out)
    assert status == 0 and report["converged"] and (tmp_path / "fit.png").exists()
    assert report["parameters"][0]["estimate"] == pytest.approx(36 * 0.025, rel=1e-4)


def test_a_fit_takes_the_experiment_and_adds_what_is_asked(capsys, tmp_path):
    (tmp_path / "cells.csv").write_text("time,all spots\n0,4\n0,6\n9999,19\n9999,21\n")
    words = "--free ks,k0=0.2 --capture 0.5 --preequilibrate ks=k0 --bounds ks=0.1:10 --starts 2"
    words += " --seed 1 --intervals --of fold=ks/k0 --goodness --profile ks --json"
    files = ["--output", tmp_path / "fit", "--plot", tmp_path / "fit.png"]
    data = ["--fit", tmp_path / "cells.csv", "--observe", "all spots=X"]
    status, out, _ = command(capsys, *data, *files, *words.split())
    rows = json.loads(out)["intervals"]
    assert status == 0 and [row["parameter"] for row in rows] == ["ks", "k0", "fold"]
    assert [row["estimate"] for row in rows] == pytest.approx([1, 0.25, 4], rel=1e-3)
    assert {"goodness", "profiles"} < {path.stem for path in (tmp_path / "fit").iterdir()}


def test_genes_likelihoods_and_information_have_tasks(capsys, tmp_path):
    (tmp_path / "genes.csv").write_text("cell,X,=Sox2,odd\na,30,2,1\nb,50,6,0.5\n")
    words = ["--fit-each", tmp_path / "genes.csv", "--species", "X", "--free", "ks"]
    status, out, _ = command(capsys, *words, "--output", tmp_path / "out")
    assert status == 0 and "1 of 3 genes failed" in out
    table = dcme.read(tmp_path / "out")
    assert table.loc[["X", "=Sox2"], "ks"].tolist() == pytest.approx([1, 0.1], rel=1e-3)
    assert "\n=Sox2" not in (tmp_path / "out" / "fit_each.csv").read_text()
    out = command(capsys, "--log-likelihood", tmp_path / "genes.csv", "--json")[1]
    assert json.loads(out)["log_likelihood"] == pytest.approx(poisson.logpmf([30, 50], 40).sum())
    out = command(capsys, *["--fisher-information", "--measured", "X", "--free", "ks", "--json"])[1]
    assert json.loads(out)["fisher_information"][0]["ks"] == pytest.approx(40)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("--sweep ks=1:2", 2, "START:END:POINTS"),
        ("--sweep ks=0:2:3:log", 2, "must be positive"),
        ("--sweep ks=1 --time 5", 2, "cannot be combined"),
        ("--observe X", 2, "needs --sweep"),
        ("--fit cells.csv", 2, "go together"),
        ("--capture 0.5", 2, "--capture needs --fit"),
        ("--fit-each genes.csv --free ks", 2, "needs --species"),
        ("--fit cells.csv --free ks --bounds ks=1", 2, "LOW:HIGH"),
        ("--fit cells.csv --free ks --posterior 9 --priors ks=test()", 1, "no continuous"),
        ("--sweep ks=1 --sweep ks=2", 1, "names ks twice"),
        ("--sweep kd=-1", 1, "No point could be solved"),
        ("--fit absent.csv --free ks", 1, "absent.csv cannot be read"),
    ],
)
def test_wrong_usage_and_errors_are_short_messages(capsys, words, status, message):
    found, _, error = command(capsys, *words.split())
    assert found == status and message in error and "Traceback" not in error


def test_the_flags_say_how_cells_were_measured(capsys, tmp_path):
    (tmp_path / "cells.txt").write_text("21 3 39\n25 1 47\n")
    table = ["--columns", "Time,cells,X", "--weights", "cells", "--noise", "X=poisson(1)", "--json"]
    words = [tmp_path / "cells.txt", *table, "--time", "none"]
    found = json.loads(command(capsys, "--log-likelihood", *words)[1])["log_likelihood"]
    assert found == pytest.approx(poisson.logpmf([39, 47], 41) @ [3, 1])
    asked = ["--free", "ks", "--of", "mean=ks/kd", "--goodness"]
    (row,) = json.loads(command(capsys, "--fit-each", *words, "--species", "X=X", *asked)[1])[
        "fit_each"
    ]
    assert row["mean"] == pytest.approx(40, rel=1e-3) and row["p_value"] > 0.05
    files = ["--output", tmp_path / "fit", "--report", tmp_path / "fit.html", "--profile", "ks"]
    command(capsys, "--fit", *words, *asked, *files)
    result = dcme.read(tmp_path / "fit")
    assert result.intervals(of="ks/kd")["estimate"].item() == pytest.approx(40, rel=1e-3)
    assert result.intervals().shape == (1, 3) and len(result.profile("ks")) > 10
    assert result.goodness()["cells"].item() == 4


def test_advice_on_a_column_of_times_can_be_typed(capsys, tmp_path):
    (tmp_path / "cells.csv").write_text("hours,X\n9999,40\n")
    words = ["--log-likelihood", tmp_path / "cells.csv"]
    advice = command(capsys, *words)[2]
    assert "--time hours." in advice and "--time none." in advice
    assert command(capsys, *words, "--time=hours")[::2] == (0, "")
