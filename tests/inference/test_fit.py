"""Fits to simulated cells."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize

import sbml_dcme as dcme
from tests.cases import case
from tests.inference.linear_networks import listing
from tests.inference.test_likelihood import poisson_beta

TOO_HIGH, TOO_LOW = (3, 1 / 3, 3), (1 / 3, 3, 1 / 3)
TRUTH = pd.Series({"kon": 0.5, "koff": 1.5, "ktx": 60.0})


@cache
def simulated_cells():
    """2,000 telegraph cells from libRoadRunner's Gillespie simulator, each run to steady state."""
    import tellurium

    runner = tellurium.loada(case("telegraph").read_text())
    runner.integrator = "gillespie"
    runner.integrator.seed = 7
    runner.integrator.variable_step_size = False
    return pd.DataFrame({"M": runner.simulate(0, 30_000, 2001, ["M"])[1:, 0]})


@cache
def telegraph_fit(factors):
    return dcme.fit(case("telegraph"), simulated_cells(), TRUTH * np.array(factors))


@cache
def poisson_cells(mean):
    return pd.DataFrame({"X": np.random.default_rng(1).poisson(mean, 400)})


@pytest.mark.parametrize("factors", [TOO_HIGH, TOO_LOW])
def test_the_telegraph_rates_are_recovered_from_a_start_three_times_off(factors):
    result = telegraph_fit(factors)
    estimate, error = result.parameters["estimate"], result.parameters["standard_error"]
    assert result.converged
    assert ((estimate - TRUTH).abs() < 3 * error).all() and (error < 0.15 * TRUTH).all()
    assert result.model.parameters[TRUTH.index].equals(estimate.rename("value"))


def test_the_maximum_and_its_errors_are_those_of_the_closed_form():
    result = telegraph_fit(TOO_LOW)
    estimate = result.parameters["estimate"].to_numpy()
    counts, cells = np.arange(200), np.bincount(simulated_cells()["M"].astype(int), minlength=200)
    logs = poisson_beta(counts, *estimate)
    slopes = optimize.approx_fprime(estimate, lambda at: poisson_beta(counts, *at), 1e-7)
    errors = np.sqrt(np.diag(np.linalg.inv(2000 * (slopes.T * np.exp(logs)) @ slopes)))
    assert result.log_likelihood == pytest.approx(cells @ logs, abs=1e-6)
    np.testing.assert_allclose(result.parameters["standard_error"], errors, rtol=1e-4)
    assert (np.abs(cells @ slopes * errors) < 0.01).all()


def test_freeing_the_decay_rate_too_names_what_cannot_be_told_apart():
    with pytest.warns(dcme.ModelWarning, match="cannot tell kon, koff, ktx, kd apart"):
        result = dcme.fit(case("telegraph"), simulated_cells(), ["kon", "koff", "ktx", "kd"])
    assert np.isinf(result.parameters["standard_error"]).all()
    assert result.log_likelihood == pytest.approx(telegraph_fit(TOO_LOW).log_likelihood, abs=1e-4)


@pytest.mark.parametrize("mean", [40, 4000])
def test_a_poisson_rate_is_the_sample_mean_even_from_a_start_that_underflows(mean):
    cells = poisson_cells(mean)
    result = dcme.fit(case("birth_death"), cells, {"ks": 0.025 * mean / 3})
    found, error = result.parameters.loc["ks"] / 0.025
    assert error == pytest.approx(np.sqrt(cells["X"].mean() / 400), rel=1e-5)
    assert found == pytest.approx(cells["X"].mean(), abs=1e-3 * error)


def test_a_parameter_without_effect_is_named_and_spoils_no_other():
    with pytest.warns(dcme.ModelWarning, match="say nothing of idle"):
        result = dcme.fit(
            case("birth_death").read_text() + "idle = 2", poisson_cells(40), ["idle", "ks"]
        )
    assert np.isinf(result.parameters["standard_error"]).tolist() == [True, False]


def test_a_parameter_with_a_formula_can_be_freed_and_initial_counts_are_held():
    text = "=> X; ks; X => ; X; X = 2*ks; ks = 2*half; half = 15"
    with pytest.warns(dcme.ModelWarning, match="holds the initial counts"):
        result = dcme.fit(text, poisson_cells(40), "ks")
    assert result.model.parameters["ks"] == pytest.approx(poisson_cells(40)["X"].mean(), rel=1e-5)


def test_snapshots_tell_apart_what_the_steady_state_cannot():
    times = np.repeat([10.0, 40, 150], 200)
    means = 40 * -np.expm1(-0.025 * times)
    cells = pd.DataFrame({"time": times, "X": np.random.default_rng(2).poisson(means)})
    result = dcme.fit(case("birth_death"), cells, {"ks": 3, "kd": 0.025 / 3})
    ks, kd = result.parameters["estimate"]
    means = ks / kd * -np.expm1(-kd * times)
    slopes = np.column_stack([means / ks, (ks * times * np.exp(-kd * times) - means) / kd])
    errors = np.sqrt(np.diag(np.linalg.inv((slopes.T / means) @ slopes)))
    np.testing.assert_allclose(result.parameters["standard_error"], errors, rtol=1e-4)
    assert (np.abs((cells["X"] / means - 1) @ slopes * errors) < 0.01).all()
    assert len(result.plot(ax=Figure().subplots()).lines) == 3


def test_a_fit_that_runs_into_the_states_allowed_says_that_it_did_not_converge():
    text = "=> H; k; H => ; H; => X; k/10; X => ; X; H = 0; X = 0; k = 30"
    refused = "did not converge.*A step was refused|off by"
    with listing(), pytest.warns(dcme.AccuracyWarning, match=refused):
        result = dcme.fit(text, poisson_cells(5), "k", max_states=900)
    assert not result.converged and "NOT converged" in repr(result)
    assert 30 <= result.parameters.loc["k", "estimate"] < 48


def test_the_plot_lays_the_model_over_the_histogram():
    ax = pickle.loads(pickle.dumps(telegraph_fit(TOO_LOW))).plot(ax=Figure().subplots())
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    assert np.abs(ax.lines[0].get_ydata() - heights) @ np.diff(edges) < 0.15
    with pytest.raises(dcme.ModelError, match="measured species 'On'"):
        telegraph_fit(TOO_LOW).plot("On")


@pytest.mark.parametrize(
    ("free", "cells", "message"),
    [
        ([], {"M": [1]}, "Name the parameters"),
        ("Kon", {"M": [1]}, "Did you mean 'kon'"),
        ({"koff": 0}, {"M": [1]}, "positive start"),
        ("kon", {"On": [0, 2]}, r"no probability.*row 1 \(On = 2\)"),
    ],
)
def test_what_cannot_be_fitted_is_refused(free, cells, message):
    with pytest.raises(dcme.ModelError, match=message):
        dcme.fit(case("telegraph"), cells, free)
