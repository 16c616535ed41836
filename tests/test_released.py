"""What the releases promised: their names, arguments, columns and flags, and their folders.

The samples come from the command on MODEL.
"""

import inspect
import json
import math
from pathlib import Path

import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import poisson

import sbml_dcme as dcme
from sbml_dcme.cli.arguments import build_parser
from sbml_dcme.cli.main import main
from sbml_dcme.methods.registry import method_named
from tests.cases import ROOT

RELEASED = ROOT / "tests" / "released" / "0.1.0"
LATEST = RELEASED.with_name("0a15540")
EARLIER, INTERFACE = (json.loads((x / "interface.json").read_text()) for x in (RELEASED, LATEST))
MODEL = "=> X; k; X => ; X; X = 0; k = 5"
COMMANDS = {
    "steady": ["--marginal", "X", "--probability", "X > 3"],
    "describe": ["--describe"],
    "meg_sizes": ["--meg-sizes"],
    "time": ["--time", "0", "2", "3"],
    "passage": ["--first-passage", "X >= 9", "--time", "0", "2", "3"],
    "sweep": ["--sweep", "k=1,2"],
    "fit": ["--fit", "cells.csv", "--free", "k"],
    "fit_intervals": ["--fit", "cells.csv", "--free", "k", "--intervals", "--goodness"],
    "fit_each": ["--fit-each", "cells.csv", "--free", "k", "--species", "X"],
    "simulation": ["--simulate", "--time", "0", "2", "3", "--runs", "20", "--seed", "1"],
    "tensor": ["--method", "tensor", "--tol", "1e-6"],
    "tensor_time": ["--method", "tensor", "--tol", "1e-4", "--time", "0", "2", "3"],
}


@pytest.fixture(scope="module")
def objects():
    model = dcme.load(MODEL)
    steady = dcme.steady_state(model)
    cells = pd.DataFrame({"X": [4, 5, 6]})
    fit = dcme.fit(model, cells, ["k"])
    return {
        "Model": model,
        "SteadyState": steady,
        "TimeCourse": dcme.time_course(model, 0, 2, 3),
        "FirstPassage": dcme.first_passage(model, "X >= 9", times=[1]),
        "QuasiStationary": dcme.quasi_stationary("X => 2 X; X; X => ; 0.1*X^2; X = 5"),
        "Fit": fit,
        "Simulation": dcme.simulate(model, 0, 2, 3, runs=20, seed=1),
        "modes()": steady.modes(),
        "flux()": steady.flux(),
        "relaxation_times()": steady.relaxation_times(),
        "intervals()": fit.intervals(),
        "goodness()": fit.goodness(seed=1),
        "fit_each()": dcme.fit_each(model, cells, "X", ["k"], intervals=True),
        "moieties()": dcme.moieties(model),
        "meg_sizes()": dcme.meg_sizes(model),
        "sweep()": dcme.sweep(model, {"k": [1]}),
        "error_curves()": steady.error_curves(),
        "marginal()": steady.marginal("X"),
        "sensitivities()": steady.sensitivities(),
    }


def assert_takes(function, arguments):
    parameters = inspect.signature(function).parameters
    for argument in arguments:
        head, _, default = argument.partition(" = ")
        name, _, place = head.partition(" at ")
        assert not place or list(parameters)[int(place)] == name
        if (name, parameters[name].default) == ("tol", None):  # that is the method's own default
            assert repr(method_named("auto").default_tol) == default
        else:
            assert not default or repr(parameters[name].default) == default
    required = [x for x in parameters.values() if x.default is x.empty and x.kind != x.VAR_KEYWORD]
    assert {x.name for x in required} <= {x.split()[0] for x in arguments if " = " not in x}


def test_names_and_flags():
    assert all(set(EARLIER[key]) <= set(INTERFACE[key]) for key in ("names", "flags"))
    assert all(hasattr(dcme, name) for name in {*INTERFACE["names"], *dcme.__all__})
    assert set(INTERFACE["names"]) <= set(dcme.__all__)
    assert all(flag in build_parser().format_help() for flag in INTERFACE["flags"])


@pytest.mark.parametrize(
    "key", [k for k in INTERFACE if k not in ("names", "flags") and " " not in k]
)
def test_arguments_attributes_and_columns(objects, key):
    owner, _, name = key.partition(".")
    value = objects[owner] if owner in objects else getattr(dcme, owner)
    value = getattr(value, name) if name else value
    if callable(value):
        assert_takes(value, INTERFACE[key])
    elif isinstance(value, pd.DataFrame | dict):
        assert set(INTERFACE[key]) <= set(value)
    else:
        assert set(INTERFACE[key]) <= set(dir(value))


@pytest.mark.parametrize("task", COMMANDS)
def test_the_commands_keys_and_files(task, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.ant").write_text(MODEL)
    (tmp_path / "cells.csv").write_text("X\n4\n5\n6\n")
    assert main(["model.ant", *COMMANDS[task], "--json", "--output", "out"]) == 0
    assert set(INTERFACE[f"json {task}"]) <= json.loads(capsys.readouterr().out).keys()
    for entry in INTERFACE.get(f"files {task}", ()):
        file, column = entry.split(": ")
        assert column in pd.read_csv(tmp_path / "out" / file)
    for folder in filter(Path.exists, (RELEASED / task, LATEST / task)):
        old, new = (json.loads((x / "run.json").read_text()) for x in (folder, tmp_path / "out"))
        assert old.keys() <= new.keys()
        assert isinstance(dcme.read(folder), type(dcme.read("out")))


@pytest.mark.parametrize("name", sorted(x.name for x in LATEST.iterdir() if x.is_dir()))
def test_a_folder_of_format_1_opens_whole_and_is_saved_again(name, tmp_path):
    old = dcme.read(LATEST / name)
    if isinstance(old, pd.DataFrame):
        assert len(old) == len(pd.read_csv(LATEST / name / f"{name}.csv"))
        return
    old.save(tmp_path)
    for result in (old, dcme.read(tmp_path)):
        assert repr(result) == repr(old)
        if isinstance(result, dcme.Distribution):
            saved = pd.read_csv(LATEST / name / "moments.csv")["mean"][0]
            assert result.expectation("X") == pytest.approx(saved, rel=1e-9)
        elif isinstance(result, dcme.TimeCourse):
            saved = pd.read_csv(LATEST / name / "mean.csv")["X"].iloc[-1]
            assert result.at(2).expectation("X") == pytest.approx(saved, rel=1e-9)
        elif isinstance(result, dcme.FirstPassage):
            assert len(result.cdf) == len(pd.read_csv(LATEST / name / "cdf.csv"))
        else:
            assert result.parameters.loc["k", "estimate"] == pytest.approx(5)


def test_a_released_steady_state_answers_and_starts_a_time_course(tmp_path):
    old = dcme.read(RELEASED / "steady")
    old.save(tmp_path)
    for result in (old, dcme.read(tmp_path)):
        assert result.probability("X > 3") == pytest.approx(0.734974084702375, rel=1e-14)
        assert result.error_bound == 9.646083280560792e-11 and result.info["states"] == 28
        assert result.errors.loc["X", "size"] == 27 and "proved" in repr(result)
        assert result.modes()["X"].tolist() in ([4], [5])
        with pytest.raises(dcme.ModelError, match="without its model"):
            result.error_curves()
    with pytest.warns(dcme.AccuracyWarning, match="cannot be solved further"):
        old.probability("X > 40")
    assert old.probability("X < 0") == 0
    course = dcme.time_course(MODEL.replace("5", "1"), times=[1], initial_distribution=old)
    assert course.at(1).probability("X == 0") == pytest.approx(poisson.pmf(0, 1 + 4 / math.e))


def test_the_other_released_folders_open(tmp_path):
    course = dcme.read(RELEASED / "time")
    course.save(tmp_path)
    assert dcme.read(tmp_path).mean.equals(course.mean)
    assert course.mean.loc[1.0, "X"] == 3.160602794142788 and "3 times" in repr(course)
    assert course.sd.loc[2.0, "X"] == 2.079260345367299
    assert len(course.plot(ax=Figure().subplots()).lines) == 1
    with pytest.raises(dcme.ModelError, match="without its landscapes"):
        course.marginal("X")
    passage = dcme.read(RELEASED / "passage")
    assert (passage.target, passage.mean) == ("X >= 9", 7.87494144)
    assert passage.cdf.loc[2.0, "probability"] == 0.09256377064580693
    table = dcme.read(RELEASED / "sweep")
    assert table["X"].tolist() == pytest.approx([1, 2]) and table["failure"].tolist() == [None] * 2
    for result in (course, passage, dcme.read(RELEASED / "steady")):
        result.report(tmp_path / "page.html")
        assert "<img" in (tmp_path / "page.html").read_text("utf-8")


def test_a_released_fit_opens():
    fit = dcme.read(RELEASED / "fit")
    assert fit.parameters.loc["k", "estimate"] == 5 and fit.converged
    assert fit.log_likelihood == -6.432847515806765 and "3 cells" in repr(fit)
