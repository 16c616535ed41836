import json
import math
import os
import re
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme
from sbml_dcme.cli import files
from sbml_dcme.cli.flags import with_flags
from sbml_dcme.cli.main import main
from sbml_dcme.results import records
from tests.cases import ROOT, case

BIRTH_DEATH, TOGGLE = str(case("birth_death")), str(case("toggle_switch"))


@pytest.fixture
def run(capsys):
    def run(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


def test_the_report(run):
    status, out, _ = run("--example", "toggle_switch", "--probability", "A > B", "--marginal", "B")
    assert status == 0
    for expected in ("A + 2 bGeneB", "39.7252", "proved", "P(A > B) = 0.98", "Marginal of B"):
        assert expected in out


@pytest.mark.parametrize("sizes", [["A=100,B=70"], ["100,70"], ["100", "70"], ["B=70", "A=100"]])
def test_sizes_in_each_form_before_the_file(run, sizes):
    report = json.loads(run("--meg-sizes", *sizes, TOGGLE, "--json")[1])
    assert {row["meg"]: row["size"] for row in report["errors"]} == {"A": 100, "B": 70}


def test_a_priori_sizes_before_the_file(run):
    report = json.loads(run("--json", "--meg-sizes", BIRTH_DEATH)[1])
    assert report["meg_sizes"][0]["size"] == 83


def test_options_of_load(run):
    words = ("--set", "ks=2,kd=0.5", "--initial", "X=3", "--probability", "X == 0", "--json")
    report = json.loads(run(BIRTH_DEATH, *words)[1])
    assert report["probabilities"]["X == 0"] == pytest.approx(poisson.pmf(0, 4))


def test_describe_shows_what_the_flags_did(run, tmp_path):
    model = tmp_path / "model.ant"
    model.write_text("J: A + 2 P => B; A*P^2 - 3*B; A = 0.5; P = 1; B = 0")
    words = (
        "--split",
        "J",
        "--fixed",
        "A",
        "--molecules-per-unit",
        10,
        "--kinetics",
        "combinatorial",
    )
    report = json.loads(run(model, "--describe", "--json", *words)[1])
    assert report["species"] == [{"species": "P", "initial": 10}, {"species": "B", "initial": 0}]
    assert [row["equation"] for row in report["channels"]] == ["2 P -> B", "B -> 2 P"]
    assert "P + 2 B" in run(model, "--describe", *words)[1]


def test_describe_shows_events(run):
    assert "A*NA*cell < 6  A = 20/(NA*cell)" in run(case("threshold_in_particles"), "--describe")[1]


def test_the_refusal_of_a_concentration_gives_flags_that_work(run):
    status, _, err = run(case("nanomolar_gene"))
    assert status == 1 and "--volume '1 fL' and --concentration nM" in err
    out = run(case("nanomolar_gene"), "--volume", "1 fL", "--concentration", "nM", "--json")[1]
    assert json.loads(out)["moments"][0]["mean"] == pytest.approx(60.2214076)
    assert run(case("written_as_odes"), "--kinetics", "ode", "--describe")[0] == 0
    out = run(case("nanomolar_gene"), "--sweep", "molecules_per_unit=0.2,0.4", "--json")[1]
    assert [row["X"] for row in json.loads(out)["sweep"]] == pytest.approx([20, 40])


def test_a_warning_goes_to_standard_error_and_into_the_json(run):
    status, out, err = run(BIRTH_DEATH, "--meg-sizes", 50, "--json")
    assert status == 0
    assert f"warning: {json.loads(out)['warnings'][0]}" in err


def test_output_and_plot(run, tmp_path):
    folder = tmp_path / "new" / "out"
    assert run(BIRTH_DEATH, "--output", folder, "--plot", folder / "x.png", "--tol", 1e-12)[0] == 0
    names = ["errors.csv", "landscape.csv", "moments.csv", "run.json", "x.png"]
    assert sorted(path.name for path in tmp_path.rglob("*.*")) == names
    table = pd.read_csv(folder / "landscape.csv")
    assert table["probability"].tolist() == pytest.approx(poisson.pmf(table["X"], 40), rel=1e-11)
    assert json.loads((folder / "run.json").read_text())["options"]["tol"] == 1e-12
    assert (folder / "x.png").read_bytes().startswith(b"\x89PNG")


def test_a_failure_while_writing_leaves_the_old_output(run, tmp_path, monkeypatch):
    run(BIRTH_DEATH, "--output", tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(draw, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(files, "_write_picture", full_disk)
    status, _, err = run(
        BIRTH_DEATH, "--set", "ks=2", "--output", tmp_path, "--plot", tmp_path / "x.png"
    )
    assert status == 1 and "No space left" in err
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("words", "expected", "cause"),
    [
        (["missing.xml"], 1, "missing.xml"),
        ([ROOT / "LICENSE"], 1, "Antimony"),
        (["--example", "toggle"], 1, "toggle_switch"),
        ([BIRTH_DEATH, "--set", "kx=1"], 1, "'kx'"),
        ([BIRTH_DEATH, "--marginal", "Y"], 1, "Unknown species 'Y'"),
        ([BIRTH_DEATH, "--probability", "Y > 1"], 1, "Unknown name 'Y'"),
        ([BIRTH_DEATH, "--meg-sizes", "-5"], 1, "negative"),
        ([BIRTH_DEATH, "--meg-sizes", "X=-5"], 1, "negative"),
        ([BIRTH_DEATH, "--output", BIRTH_DEATH], 1, "not a folder"),
        ([BIRTH_DEATH, "--plot", "picture.doc"], 1, ".png"),
        ([case("runaway")], 1, "without end"),
        ([BIRTH_DEATH, "--set", "ks=0,5"], 2, "decimal comma"),
        ([BIRTH_DEATH, "--tol", "1,5e-9"], 2, "decimal comma"),
        ([BIRTH_DEATH, "--set", "ks"], 2, "NAME=VALUE"),
        ([BIRTH_DEATH, "--describe", "--meg-sizes"], 2, "cannot be combined"),
        ([BIRTH_DEATH, "--time", "0", "1", "2", "--given", "X > 1"], 2, "divide by that"),
        ([], 2, "give one model"),
    ],
)
def test_bad_input_gives_one_short_message(run, words, expected, cause):
    status, out, err = run(*words)
    assert (status, out) == (expected, "")
    assert cause in err.splitlines()[-1] and len(err) < 600


def modules_after(*words, **environment):
    script = (
        "import sys; from sbml_dcme.cli.main import main\ntry: main()\nfinally: print(*sys.modules)"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, *words],
        cwd=ROOT,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        check=True,
    )
    return set(done.stdout.splitlines()[-1].split())


def test_each_task_imports_only_what_it_needs():
    assert not {"numba", "pandas"} & modules_after("--help")
    assert "numba" not in modules_after(TOGGLE, "--meg-sizes")
    assert not {"matplotlib", "tellurium", "scipy.optimize"} & modules_after(TOGGLE)


def test_an_earlier_marginal_in_the_folder_is_kept_and_named(tmp_path, capsys):
    words = ["--example", "birth_death", "--output", str(tmp_path)]
    assert main([*words, "--marginal", "X"]) == 0
    assert "earlier run" not in capsys.readouterr().err
    assert main(words) == 0
    assert "still holds marginal_X.csv from an earlier run" in capsys.readouterr().err
    assert (tmp_path / "marginal_X.csv").exists()


def test_no_two_marginals_share_a_file(run, tmp_path):
    words = [word for names in ("A_B", "A,B", "a", "A") for word in ("--marginal", names)]
    assert run(case("marginal_names"), *words, "--output", tmp_path)[0] == 0
    files = list(tmp_path.glob("marginal_*"))
    assert len({path.name.lower() for path in files}) == 4
    assert {",".join(pd.read_csv(path).columns[:-1]) for path in files} == {"A_B", "A,B", "a", "A"}


def test_output_is_what_save_writes(run, tmp_path):
    run(BIRTH_DEATH, "--output", tmp_path / "command")
    dcme.steady_state(BIRTH_DEATH).save(tmp_path / "saved")
    command, saved = (
        {x.name: x.read_text() for x in (tmp_path / name).iterdir()}
        for name in ("command", "saved")
    )
    runs = [json.loads(files.pop("run.json")).keys() for files in (command, saved)]
    assert command == saved and runs[1] <= runs[0]


def test_a_large_landscape_is_parquet_and_still_csv(run, tmp_path, monkeypatch):
    monkeypatch.setattr(records, "MOST_CSV_ROWS", 9)
    assert "earlier" not in run(BIRTH_DEATH, "--output", tmp_path)[2]
    table = pd.read_csv(tmp_path / "landscape.csv", float_precision="round_trip")
    assert table.equals(pd.read_parquet(tmp_path / "landscape.parquet"))


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Try tol=1e-06, or raise tol.", "Try --tol 1e-06, or raise --tol."),
        (
            "Raise `max_states` to max_states=1,000,000.",
            "Raise --max-states to --max-states 1000000.",
        ),
        ('Use split={\'J0\': True} or fixed=["A", "B"].', "Use --split J0=true or --fixed A,B."),
        (
            'Load with kinetics="counts"; set `parameters`.',
            "Load with --kinetics counts; set --set.",
        ),
        ("Use time_course (--time), as in times=[10, 100].", "Use --time, as in --time 10 100 2."),
        ("The model's sizes of 'tol=3' in tol.xml, at k=2.",) * 2,
    ],
)
def test_messages_name_flags(message, expected):
    assert with_flags(message) == expected


@pytest.mark.parametrize(
    ("model", "words", "flag"),
    [
        ("J: A => B; 2*A - 1.5*B; A = 3; B = 0", [], "--split"),
        (case("homodimer").read_text(), [], "--kinetics"),
        (case("telegraph").read_text(), ["--probability", "M > 20 | On == 1"], "--given"),
    ],
)
def test_advice_works_as_flags(run, tmp_path, model, words, flag):
    (tmp_path / "model.ant").write_text(model)
    err = run(tmp_path / "model.ant", *words)[2]
    advice = re.search(rf"{flag} ('[^']*' --probability '[^']*'|[\w=]+)", err)[0]
    status, _, err = run(tmp_path / "model.ant", *shlex.split(advice))
    assert status == 0 and flag not in err


def test_display_names_with_spaces(run, tmp_path):
    (tmp_path / "m.ant").write_text(
        '=> s1; k1; s1 => ; s1; s1 = 0; k1 = 1; s1 is "Total GFP"; k1 is "on rate"'
    )
    words = ("--set", "on rate=2", "--initial", "Total GFP=1", "--marginal", "Total GFP", "--json")
    table = json.loads(run(tmp_path / "m.ant", *words)[1])["marginals"]["Total GFP"]
    assert table[0] == {"s1": 0, "probability": pytest.approx(poisson.pmf(0, 2))}
    assert "Total GFP" in run(tmp_path / "m.ant", "--describe")[1]


def test_a_sweep_of_a_marginal_is_written_drawn_and_read(run, tmp_path):
    words = ("--sweep", "ks=0.1,0.2", "--marginal", "X", "--plot", tmp_path / "x.png")
    assert run(BIRTH_DEATH, *words, "--output", tmp_path)[0] == 0
    table, own = dcme.read(tmp_path), dcme.sweep(BIRTH_DEATH, {"ks": [0.1, 0.2]}, marginal="X")
    assert table.equals(own) and table.attrs == own.attrs


def test_keep_solves_only_what_bears_on_a_species(run):
    report = json.loads(run(case("cascade20"), "--keep", "S2", "--json")[1])
    assert [row["species"] for row in report["moments"]] == ["S1", "S2"]
    assert "'S3'" in run(case("cascade20"), "--keep", "S2", "--marginal", "S3", "--time", 1)[2]


def test_a_refusal_keeps_its_best_result_and_its_advice_works(run, tmp_path):
    status, out, err = run(BIRTH_DEATH, "--max-states", 75, "--output", tmp_path)
    assert (status, out) == (1, "") and str(tmp_path / "best") in err and "`" not in err
    assert 1e-9 < dcme.read(tmp_path / "best").error_estimate < 1e-4
    advice = re.search(r"try (--tol) (\S+)\. ", err).groups()
    assert run(BIRTH_DEATH, "--max-states", 75, *advice)[::2] == (0, "")


@pytest.mark.parametrize("method", ["auto", "tensor"])
def test_probabilities_over_time_are_called_proved_only_if_they_are(run, method):
    out = run(BIRTH_DEATH, "--time", 0, 1, 2, "--probability", "X > 0", "--method", method)[1]
    assert ("proved" in out, "no proof" in out) == (method == "auto", method == "tensor")
    expected = poisson.sf(0, -40 * math.expm1(-1 / 40))
    assert float(out.splitlines()[-1].split()[4]) == pytest.approx(expected)


def test_bounds_stand_beside_each_probability(run):
    out = run(BIRTH_DEATH, "--probability", "X >= 95")[1]
    low, high = map(float, re.search(r"proved to lie in \[(.*), (.*)\]", out).groups())
    assert low <= poisson.sf(94, 40) <= high <= low * (1 + 2e-6)
    words = ("--time", 0, 1, 2, "--preequilibrate", "--probability", "X > 50", "--json")
    for row in json.loads(run(BIRTH_DEATH, *words)[1])["bounds"]:
        assert row["low"] <= poisson.sf(50, 40) <= row["high"] <= row["low"] * 1.01
