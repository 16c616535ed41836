import json

import pytest

import sbml_dcme as dcme
from sbml_dcme.cli.main import main

RUNS = ["--example", "birth_death", "--simulate", "--time", "0", "20", "3", "--runs", "500"]


def test_the_command_simulates_and_gives_the_limit_of_what_no_run_met(capsys, tmp_path):
    asked = ["--seed", "1", "--probability", "X > 99", "--marginal", "X", "--json"]
    assert main([*RUNS, *asked, "--output", str(tmp_path)]) == 0
    report = json.loads(capsys.readouterr().out)
    runs = dcme.simulate(dcme.example("birth_death"), 0, 20, 3, runs=500, seed=1)
    assert [row["X"] for row in report["standard_error"]] == runs.standard_error["X"].tolist()
    assert report["probabilities"][-1]["upper"] == pytest.approx(1 - 0.005 ** (1 / 500))
    assert report["tol"] is None and dcme.read(tmp_path).paths.equals(runs.paths)


def test_the_command_leaps_and_draws_single_paths(capsys, tmp_path):
    picture, page = tmp_path / "paths.png", tmp_path / "page.html"
    asked = ["--method", "leap", "--paths", "3", "--plot", str(picture), "--report", str(page)]
    assert main([*RUNS, "--seed", "1", *asked]) == 0
    last = [row for row in capsys.readouterr().out.splitlines() if row.split()[:1] == ["20"]]
    assert len(last[0].split()[2].lstrip("0.")) <= 2  # the digits of the standard error
    assert picture.exists() and "<h1>Simulation of birth_death" in page.read_text("utf-8")


@pytest.mark.parametrize("words", [RUNS[:3], [*RUNS, "--tol", "1e-3"], [*RUNS[:2], *RUNS[3:]]])
def test_options_that_would_be_ignored_are_refused(words):
    with pytest.raises(SystemExit, match="2"):
        main(words)
