"""method="best": which method it takes, and that it says so."""

import math

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.methods.listed import forecast
from sbml_dcme.methods.problem import Problem
from sbml_dcme.work import metered, spend

SMALL = "=> X; 20; X => ; X; X = 0"
WIDE = "; ".join(f"=> {x}; 2000; {x} => ; {x}; {x} = 2000" for x in "ABCDEF")
STIFF = "=> A; 2500; A => B; 1e7*A; B => A; 2e7*B; B => ; B; A = 5000; B = 2500"


def distance(law, name, exact):
    table = law.marginal(name)
    return np.abs(table["probability"].cumsum() - exact.cdf(table[name])).max()


def test_a_proof_is_preferred():
    result = dcme.steady_state(SMALL, method="best")
    assert result.info["method"] == "direct" and result.error_bound <= 1e-9
    assert {"coarse", "simulation", "leap", "lna"} <= set(result.info["considered"])
    assert "auto" not in result.info["considered"]


def test_many_abundant_species_are_answered_and_a_seed_repeats_that(tmp_path):
    first, second = (
        dcme.time_course(WIDE, times=[0.05], method="best", seed=3, effort=0.2) for _ in range(2)
    )
    assert first.mean.equals(second.mean)
    assert distance(first.at(0.05), "A", stats.norm(2000, 13.97)) <= 0.02 + 0.05
    assert first.at(0.05).error_estimate <= 0.05
    assert "forecast" in first.info["considered"]["auto"]
    first.save(tmp_path / "saved")
    assert dcme.read(tmp_path / "saved").info["considered"] == first.info["considered"]


def test_a_stiff_model_is_not_given_to_exact_runs():
    law = dcme.time_course(STIFF, times=[30], method="best", seed=1, effort=0.3).at(30)
    assert distance(law, "A", stats.poisson(5000)) <= law.error_estimate <= 0.05


def test_a_tol_out_of_reach_gives_the_closest_result_with_a_warning():
    with pytest.warns(dcme.AccuracyWarning):
        course = dcme.time_course(WIDE, times=[0.01], method="best", tol=1e-6, effort=0.01, seed=1)
    assert 1e-6 < course.at(0.01).error_estimate < 0.2


def test_a_listing_that_outruns_its_forecast_is_ended(monkeypatch):
    monkeypatch.setattr(forecast, "listing_cost", lambda problem: 0.0)
    course = dcme.time_course(WIDE, times=[0.05], method="best", seed=1, effort=0.05)
    assert "took more than" in course.info["considered"]["auto"]


def test_growth_without_end_is_not_sampled():
    with pytest.raises(dcme.NoSteadyStateError):
        dcme.steady_state("=> X; 1; X = 0", method="best")


def test_the_question_is_kept_whole():
    rhythm = "=> X; 10*(1 + sin(time*2*pi)); X => ; X; X = 0"
    result = dcme.steady_state(rhythm, method="best", period=1)
    assert result.moments.loc["X", "mean"] == pytest.approx(10, rel=1e-4)
    assert "`period`" in result.info["considered"]["leap"]


def test_the_default_refuses_a_hopeless_model_soon_and_offers_best(monkeypatch):
    monkeypatch.setattr(forecast, "_PATIENCE", 1e7)
    with pytest.raises(StateSpaceTooLargeError, match="Runs of the model spread") as refusal:
        dcme.time_course(WIDE, times=[0.5])
    assert refusal.value.remedies[0].options == {"method": "best"}


def test_far_modes_are_not_taken_for_a_wide_spread():
    random = np.random.default_rng(0)
    counts = random.poisson(3000 * np.eye(3)[random.integers(3, size=200)] + 0.1)
    assert (
        forecast._volume(forecast._core(counts), 1e-9) < 1e5 < 1e8 < forecast._volume(counts, 1e-9)
    )


def test_work_that_was_interrupted_cannot_end_well():
    error = StateSpaceTooLargeError("Too much.")
    with pytest.raises(StateSpaceTooLargeError), metered(10, lambda: error) as meter:
        spend(10)
        with pytest.raises(StateSpaceTooLargeError):
            spend(1)
    assert meter.spent == 11 and meter.limit < math.inf


def test_an_abundant_protein_is_not_forecast_to_be_cheap_to_list():
    gene = "=> M; 25; M => ; M/4; => P; 30*M; P => ; P/40; M = 100; P = 120000"
    problem = Problem.of("steady_state", gene, None, None, {}, tol=1e-3)
    assert forecast.listing_cost(problem) > 1
