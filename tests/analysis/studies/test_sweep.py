"""Sweeps against closed forms and separate calls, serially and on executors."""

import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme
from sbml_dcme.bounds.drift.search import Search, search_for
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.steady import solved
from sbml_dcme.studies.points import Job
from sbml_dcme.truncation import listing as lister
from tests.cases import case

GRID = {"ktx": np.linspace(20, 60, 9), "kon": [0.5, 2]}


@pytest.fixture(scope="module")
def serial():
    return dcme.sweep(case("telegraph"), GRID)


def separately(source, table, names):
    model = dcme.load(source)
    return [
        dcme.steady_state(dcme.load(model, parameters=row)) for _, row in table[names].iterrows()
    ]


def test_rows_follow_the_grid_and_meet_tol(serial):
    columns = ["ktx", "kon", "Off", "On", "M", "error_estimate", "error_bound", "states", "failure"]
    assert list(serial.columns) == columns
    assert serial[["ktx", "kon"]].to_numpy().tolist() == [
        [a, b] for a in GRID["ktx"] for b in (0.5, 2)
    ]
    exact = serial["ktx"] * serial["kon"] / (serial["kon"] + 1.5)
    np.testing.assert_allclose(serial["M"], exact, rtol=1e-8)
    assert (serial["error_bound"] <= 1e-9).all() and serial["failure"].isna().all()


def test_neighbours_share_one_state_space_and_plan(monkeypatch):
    listed, plans = [], []
    enumerate_states, stationary = lister.enumerate_states, solved.stationary

    def listing(*args, **options):
        listed.append(1)
        return enumerate_states(*args, **options)

    def solving(*args, **options):
        plans.append(options["plan"])
        return stationary(*args, **options)

    monkeypatch.setattr(lister, "enumerate_states", listing)
    monkeypatch.setattr(solved, "stationary", solving)
    dcme.sweep(case("telegraph"), {"kon": np.linspace(0.5, 1, 6)}, tol=1e-6)
    assert len(listed) == 1 and plans[0] is None and len(set(map(id, plans[1:]))) == 1


def test_sizes_follow_the_grid_up_and_down():
    table = dcme.sweep(case("birth_death"), {"ks": [1, 200, 500, 250, 0.1, 1, 300]})
    np.testing.assert_allclose(table["X"], 40 * table["ks"], rtol=1e-8)
    own = [result.info["states"] for result in separately(case("birth_death"), table, ["ks"])]
    assert (table["states"] <= 1.4 * np.array(own)).all()


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("A => B; A; B => A; 3*B; A = k; B = 0; k = 1", [4, 5, 6, 2]),
        (
            "A => B; k*A; B => A; B; B => C; B; C => B; C; A = 2; B = 0; C = 0; k = 1",
            [0, 1, 2, 0, 0],
        ),
        ("=> X; piecewise(5, X < k, 0); X => ; X; X = 0; k = 1", [9, 6, 3, 4, 8]),
        ("=> 2 X; 1; 2 X => ; X*(X - 1); X = k; k = 0", [0, 1, 2, 3]),
        ("=> n X; 1; X => ; X; X = 0; n = k; k = 1", [1, 2, 3, 4]),
        ("=> X; 9; X => ; X; X = 0; k = 5; at X >= k: X = 0", [4, 5, 6, 7]),
        ("=> X; 2 + k*X^4/(60^4 + X^4); X => ; X; X = 0; k = 1", [10, 80, 115, 140]),
    ],
)
@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_a_change_of_the_reachable_states_gives_what_a_separate_call_does(text, values):
    table = dcme.sweep(text, {"k": values})
    for (_, row), result in zip(table.iterrows(), separately(text, table, ["k"]), strict=True):
        means = result.moments["mean"]
        np.testing.assert_allclose(row[means.index].astype(float), means, rtol=1e-7, atol=1e-9)
        assert row["failure"] is None and row["error_estimate"] <= 1e-9


def test_observed_expressions_see_each_point_and_no_column_is_overwritten():
    text = "=> failure; states; failure => ; failure; failure = 0; states = 1"
    points = pd.DataFrame({"states": [3, 2]})
    assert list(dcme.sweep(text, points).columns[:3]) == ["states_", "failure_", "error_estimate"]
    table = dcme.sweep(text, points, observe={"states_": "states*failure", "none": "failure == 0"})
    exact = [[3, 9, np.exp(-3)], [2, 4, np.exp(-2)]]
    np.testing.assert_allclose(table[["states_", "states__", "none"]], exact, rtol=1e-8)


def test_a_failing_point_is_recorded_and_loses_no_other():
    table = dcme.sweep(case("birth_death"), {"kd": [1, 0, -1, 1e-4, 0.5]}, max_states=500)
    np.testing.assert_allclose(table["X"], [1, np.nan, np.nan, np.nan, 2], rtol=1e-8)
    assert table["failure"].isna().tolist() == [True, False, False, False, True]
    assert "no steady state" in table["failure"][1] and "out of reach" in table["failure"][3]


@pytest.mark.parametrize("pool", [None, ThreadPoolExecutor(2)])
def test_warnings_come_once_and_a_missed_tol_marks_its_row(pool):
    text = "=> X; k; X => ; 1 + X; X = 0; k = 1"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = dcme.sweep(text, {"k": [1, 2, 20, 25]}, sizes=[30], executor=pool)
    assert [one.category for one in caught] == [dcme.ModelWarning, dcme.AccuracyWarning]
    assert "2 of 4 points" in str(caught[1].message)
    assert table["failure"].notna().tolist() == [False, False, True, True]


def test_an_interruption_carries_the_finished_rows(monkeypatch):
    solve = Job.solve

    def interrupted(job, point, reuse):
        if point.row == 2:
            raise KeyboardInterrupt
        return solve(job, point, reuse)

    monkeypatch.setattr(Job, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        dcme.sweep(case("birth_death"), {"ks": [1, 2, 3, 4]})
    np.testing.assert_allclose(caught.value.rows["X"], [40, 80], rtol=1e-8)


def test_threads_give_exactly_the_serial_table(serial):
    with ThreadPoolExecutor(3) as pool:
        table = dcme.sweep(case("telegraph"), GRID, executor=pool)
    pd.testing.assert_frame_equal(table, serial, check_exact=True)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_point_that_kills_its_process_breaks_the_pool_but_loses_no_other(monkeypatch, serial):
    solve = Job.solve
    monkeypatch.setattr(
        Job,
        "solve",
        lambda job, point, reuse: os._exit(1) if point.row == 4 else solve(job, point, reuse),
    )
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        table = dcme.sweep(case("telegraph"), GRID, executor=pool)
    assert "lost this point twice" in table["failure"][4]
    pd.testing.assert_frame_equal(table.drop(4), serial.drop(4), check_exact=True)


def test_a_dask_cluster_gives_the_serial_table_also_when_a_worker_is_lost(serial, tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "lost"

    class DiesAtItsThirdPoint(distributed.WorkerPlugin):
        started = 0

        def transition(self, key, start, finish, **details):
            self.started += finish == "executing"
            if self.started == 3 and not marker.exists():
                marker.touch()
                os._exit(1)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, silence_logs=50, **options
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        client.register_plugin(DiesAtItsThirdPoint())
        table = dcme.sweep(case("telegraph"), GRID, executor=client)
    assert marker.exists()
    pd.testing.assert_frame_equal(table, serial, check_exact=True)


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "must map parameters"),
        ([1, 2], {}, "must map parameters"),
        ({"kS": [1]}, {}, "Did you mean 'ks'"),
        ({"ks": []}, {}, "no value for ks"),
        ({"ks": [1, np.nan]}, {}, "finite number"),
        ({"ks": "1,2"}, {}, "finite number"),
        ({"ks": range(2000), "kd": range(2000)}, {}, "4,000,000 points"),
        ({"ks": [1]}, {"observe": "Y"}, "Unknown name 'Y'"),
        ({"ks": [1]}, {"tol": 2}, "tol must be"),
        ({"ks": [1]}, {"executor": 4}, "executor must be"),
    ],
)
def test_bad_options_are_refused_before_any_point_is_solved(grid, options, message):
    with pytest.raises(dcme.ModelError, match=message):
        dcme.sweep(case("birth_death"), grid, **options)


def test_a_neighbours_drift_function_is_verified_and_not_fitted_again(monkeypatch):
    fits, fitted = [], Search._fitted
    monkeypatch.setattr(Search, "_fitted", lambda *args: fits.append(1) or fitted(*args))
    rates = np.linspace(30.1, 33.1, 9)
    table = dcme.sweep("=> X; k; X => ; X; k = 1; X = 0", {"k": rates})
    assert len(fits) == 2  # one at each end
    for rate, states, bound in zip(rates, table["states"], table["error_bound"], strict=True):
        assert poisson.sf(states - 1, rate) <= bound <= 1e-9


@pytest.mark.parametrize("law", ["X", "0.01*X", "0.4*X"])
def test_a_drift_function_is_adopted_only_where_it_holds(law):
    def search(removal):
        network = network_of(dcme.load(f"=> X; 7.25 + 0.5*X; X => ; {removal}; X = 0"))
        return search_for(network, find_groups(network))

    scales, neighbour = np.array([80.0]), search("1.01*X")
    neighbour.certificate(scales, 0)
    assert search(law).adopt(neighbour.precedent, scales) == (law == "X")
