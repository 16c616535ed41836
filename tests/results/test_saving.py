import json
import os
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import sbml_dcme as dcme
from sbml_dcme.results import records
from sbml_dcme.results.encoding import decoded, encoded
from sbml_dcme.results.tables import layout_of, read_table, write_table
from tests.cases import case

GENE = """
    Off => On; Off; On => Off; 2*On; On => On + NA; k*On; NA => ; NA
    Off = 1; On = 0; NA = 0; k = 12; glow := NA/k; species T; T := NA + On
"""


@pytest.fixture(scope="module")
def steady():
    return dcme.steady_state(GENE)


def reopened(result, folder):
    result.save(folder)
    again = dcme.read(folder)
    assert type(again) is type(result) and repr(again) == repr(result)
    return again


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    ("most_rows", "file"), [(10**5, "landscape.csv"), (9, "landscape.parquet")]
)
def test_a_steady_state_comes_back_to_the_last_digit(
    steady, tmp_path, monkeypatch, most_rows, file
):
    steady.save(tmp_path)
    monkeypatch.setattr(records, "MOST_CSV_ROWS", most_rows)
    again = reopened(steady, tmp_path)
    assert {x.name for x in tmp_path.iterdir()} == {file, "errors.csv", "moments.csv", "run.json"}
    for name in ("landscape", "moments", "errors", "covariance"):
        assert_frame_equal(getattr(again, name), getattr(steady, name), check_exact=True)
    assert_frame_equal(again.marginal("glow", "T"), steady.marginal("glow", "T"))
    assert_frame_equal(again.error_curves(), steady.error_curves())
    assert again.expectation("k*glow") == steady.expectation("k*glow")
    for name in ("error_bound", "error_estimate", "error_note", "info"):
        assert getattr(again, name) == getattr(steady, name)
    courses = [dcme.time_course(GENE, times=[1], initial_distribution=x) for x in (again, steady)]
    assert_frame_equal(*(course.errors.join(course.mean) for course in courses))


def test_a_time_course_keeps_each_landscape_and_what_events_changed(tmp_path):
    course = dcme.time_course(GENE + "at time >= 1: k = 3", 0, 2, 3)
    again = reopened(course, tmp_path / "all")
    assert_frame_equal(again.marginal("glow"), course.marginal("glow"), check_exact=True)
    assert_frame_equal(again.sd.join(again.errors), course.sd.join(course.errors))
    assert again.at(2).expectation("k*time") == pytest.approx(6)
    assert reopened(again.at(2), tmp_path / "one").time == 2


def test_the_other_kinds_of_result(steady, tmp_path):
    conditional = steady.given("On == 1")
    assert reopened(conditional, tmp_path).error_bound == conditional.error_bound
    lasting = dcme.quasi_stationary("X => 2 X; X; X => ; 0.1*X^2; X = 5")
    assert reopened(lasting, tmp_path).decay_rate == lasting.decay_rate
    passage = dcme.first_passage(case("epidemic"), "S == 0")
    again = reopened(passage, tmp_path)
    assert again.mean == np.inf and again.probability == passage.probability
    assert_frame_equal(again.cdf, passage.cdf, check_exact=True)


@pytest.mark.parametrize("failing", range(1, 9))
def test_a_save_that_fails_at_any_move_leaves_the_old_folder(
    steady, tmp_path, monkeypatch, failing
):
    dcme.steady_state(case("birth_death")).save(tmp_path)
    before, moves, replace = contents(tmp_path), [], Path.replace

    def unreliable(path, target):
        moves.append(path)
        if len(moves) == failing:
            raise KeyboardInterrupt
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", unreliable)
    with pytest.raises(KeyboardInterrupt):
        steady.save(tmp_path)
    assert contents(tmp_path) == before


def test_drafts_are_not_made_in_a_private_folder(steady, tmp_path, monkeypatch):
    modes = []
    monkeypatch.setattr(
        records, "write_table", lambda _, path, layout: modes.append(path.parent.stat())
    )
    steady.save(tmp_path)
    os.mkdir(tmp_path / "usual")
    assert {stat.S_IMODE(x.st_mode) for x in modes} == {
        stat.S_IMODE((tmp_path / "usual").stat().st_mode)
    }


def cut_short(folder):
    lines = (folder / "landscape.csv").read_text().splitlines()
    (folder / "landscape.csv").write_text("\n".join(lines[:-1]) + "\n")


def editing(old, new):
    return lambda x: (x / "run.json").write_text((x / "run.json").read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (cut_short, "rows"),
        (lambda folder: (folder / "errors.csv").unlink(), "errors.csv"),
        (lambda folder: (folder / "run.json").unlink(), "no run.json"),
        (lambda folder: (folder / "run.json").write_text("[1"), "damaged"),
        (editing('"format": 1', '"format": 2'), "Upgrade"),
        (editing('"Network"', '"Popen"'), "Popen"),
        (editing('"errors.csv"', '"../errors.csv"'), "outside"),
    ],
)
def test_a_damaged_folder_names_the_cause(steady, tmp_path, damage, cause):
    steady.save(tmp_path)
    damage(tmp_path)
    with pytest.raises(dcme.ModelError, match=cause):
        dcme.read(tmp_path)


def test_bad_places(steady, tmp_path):
    (tmp_path / "file").touch()
    for place, cause in ((tmp_path / "file", "not a folder"), (None, "name or path")):
        for action in (steady.save, dcme.read):
            with pytest.raises(dcme.ModelError, match=cause):
                action(place)


@pytest.mark.parametrize("name", ["phage_lambda", "stl1", "random_burst", "division", "day_night"])
def test_a_model_is_encoded_without_loss(name):
    model = dcme.load(case(name))
    again, network = decoded(json.loads(json.dumps(encoded([model, model._network]))))
    for field in model._network.__dataclass_fields__:
        assert (
            getattr(network, field)
            == getattr(again._network, field)
            == getattr(model._network, field)
        )


@settings(max_examples=25)
@given(st.lists(st.text("=+-@'\",\n >1a", min_size=1), min_size=1, max_size=4))
def test_text_stays_text_in_csv(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("table") / "table.csv"
    table = pd.DataFrame({texts[0]: texts, "n": -1.5}, index=pd.Index(texts, name="key"))
    write_table(table, path, layout := layout_of(table))
    assert_frame_equal(read_table(path, layout), table)
    raw = pd.read_csv(path, header=None, dtype=str, keep_default_na=False).iloc[:, :2].stack()
    assert not raw.str.match(r"\s*([=+@]|-(?!>))").any()


@pytest.mark.parametrize("name", ["ring", "telegraph", "and_gate"])
def test_a_reopened_steady_state_still_has_its_dynamics(name, tmp_path):
    result = dcme.steady_state(case(name), tol=1e-7)
    again = reopened(reopened(result, tmp_path), tmp_path)
    assert (again.generator != result.generator).nnz == 0
    assert_frame_equal(again.flux(), result.flux(), atol=1e-12)
    assert_frame_equal(again.sensitivities(), result.sensitivities(), atol=1e-9)


def test_a_rare_question_to_a_reopened_result_is_right_or_warns(tmp_path):
    again = reopened(dcme.steady_state(case("birth_death")), tmp_path)
    assert again.probability("X >= 200") == pytest.approx(1.736075327e-72, rel=0.01, abs=0)
    low, high = again.bounds("X >= 95")
    assert low <= 1.1008020025e-13 and 1.1008020015e-13 <= high < low * (1 + 1e-6)
    late = reopened(dcme.time_course(GENE, times=[1]), tmp_path).at(1)
    assert late.probability("On > 1") == 0
    with pytest.warns(dcme.AccuracyWarning, match="cannot be solved further"):
        late.probability("NA > 500")


def test_nothing_is_called_proved_after_a_start_that_is_only_estimated(tmp_path):
    model = "=> X; 10; X => ; X; X = 0"
    runs = dcme.simulate(model, times=[5], runs=200, seed=1).at(5)
    with pytest.warns(dcme.AccuracyWarning, match="initial_distribution"):
        course = dcme.time_course(model, times=[0.1], initial_distribution=runs)
    course.save(tmp_path)
    snapshot = dcme.read(tmp_path).at(0.1)
    assert "not proved" in repr(course) and "not proved" in repr(snapshot)
    with pytest.warns(dcme.AccuracyWarning, match="may be off"):
        snapshot.probability("X > 15")
    with pytest.warns(dcme.AccuracyWarning, match="Nothing is proved"):
        assert np.isnan(snapshot.bounds("X > 15")).all()
    with pytest.warns(dcme.AccuracyWarning, match="may be off"):
        assert np.isnan(snapshot.given("X > 5").error_bound)
