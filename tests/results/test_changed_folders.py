"""A saved folder whose tables were sorted opens right, and one that was changed is refused."""

import shutil
import warnings

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import sbml_dcme as dcme
from tests.cases import ROOT

MODEL = "=> A; k; A => B; A; B => ; B; A = 0; B = 0; k = 2"
RELEASED = ROOT / "tests" / "released"
SOLVES = {
    "steady": lambda: dcme.steady_state(MODEL),
    "time": lambda: dcme.time_course(MODEL, 0, 0.9, 4),
    "simulation": lambda: dcme.simulate(MODEL, 0, 0.9, 4, runs=30, seed=1),
    "passage": lambda: dcme.first_passage(MODEL, "B >= 3", times=[1, 2, 3]),
}
FOLDERS = [*SOLVES, *(f"{v}/{x}" for v in ("0.1.0", "0a15540") for x in ("steady", "time"))]
FOLDERS += ["0a15540/simulation", "0a15540/passage"]


@pytest.fixture(params=FOLDERS)
def folder(request, tmp_path):
    if request.param in SOLVES:
        SOLVES[request.param]().save(tmp_path / "saved")
    else:
        shutil.copytree(RELEASED / request.param, tmp_path / "saved")
    return tmp_path / "saved"


def tables_of(result):
    if isinstance(result, dcme.FirstPassage):
        return [result.cdf]
    if isinstance(result, dcme.SteadyState):
        return [result.landscape, result.moments.sort_index(), result.errors.sort_index()]
    tables = [result.mean, result.sd, result.errors]
    if result.info:
        tables.append(result.at(result.mean.index[-1]).landscape)
    return tables + ([result.paths] if isinstance(result, dcme.Simulation) else [])


def test_tables_that_a_spreadsheet_sorted_and_rounded_open_right(folder):
    before = tables_of(dcme.read(folder))
    for file in folder.glob("*.csv"):
        table = pd.read_csv(file, float_precision="round_trip").sample(frac=1, random_state=1)
        table.to_csv(file, index=False, float_format="%.15g", lineterminator="\r\n")
    for old, new in zip(before, tables_of(dcme.read(folder)), strict=True):
        assert_frame_equal(new, old, rtol=1e-12, check_index_type=False, check_dtype=False)


def test_a_table_that_is_cut_by_a_few_bytes_is_refused(folder):
    for file in sorted(set(folder.glob("*.csv")) - set(folder.glob("marginal_*"))):
        whole = file.read_bytes()
        file.write_bytes(whole[:-3])
        with pytest.raises(dcme.ModelError, match=f"{file.name} ends in the middle"):
            dcme.read(folder)
        file.write_bytes(whole)


def test_a_changed_number_is_noticed(tmp_path):
    SOLVES["simulation"]().save(tmp_path)
    paths = pd.read_csv(tmp_path / "paths.csv")
    paths["A"] = paths["A"].sort_values().to_numpy()
    paths.to_csv(tmp_path / "paths.csv", index=False)
    with pytest.raises(dcme.ModelError, match=r"paths\.csv has been changed"):
        dcme.read(tmp_path)


def test_the_numbers_of_a_tensor_train_must_keep_their_order(tmp_path):
    dcme.steady_state(MODEL, method="tensor", tol=1e-4).save(tmp_path)
    pd.read_csv(tmp_path / "cores.csv")[::-1].to_csv(tmp_path / "cores.csv", index=False)
    with pytest.raises(dcme.ModelError, match=r"cores\.csv has been changed"):
        dcme.read(tmp_path)


def test_saving_over_other_results_says_what_is_replaced_and_what_is_left(tmp_path):
    steady = SOLVES["steady"]()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        steady.save(tmp_path)
        dcme.steady_state(MODEL, tol=1e-6).save(tmp_path)
    with pytest.warns(dcme.ModelWarning, match="landscape.csv, moments.csv, run.json have been"):
        dcme.steady_state(dcme.load(MODEL, parameters={"k": 3})).save(tmp_path)
    with pytest.warns(dcme.ModelWarning) as caught:
        SOLVES["time"]().save(tmp_path)
    assert "still holds moments.csv from an earlier run" in str(caught[1].message)
