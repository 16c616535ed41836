"""The methods that answer from runs: their errors, their checks and their refusals."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.errors import collecting
from sbml_dcme.methods.simulation import sampling
from sbml_dcme.results.simulation import Simulation
from tests.cases import case

BIRTH_DEATH = "=> X; 20; X => ; X; X = 0"
LEAP = {"method": "leap", "seed": 1, "tol": 0.05}
EXACT = {**LEAP, "method": "simulation"}


def distance(result, species, law):
    table = result.marginal(species)
    return np.abs(table["probability"].cumsum() - law.cdf(table[species])).max()


def test_a_stiff_steady_state_is_within_its_estimate():
    result = dcme.steady_state(case("fast_exchange"), **LEAP)
    assert result.info["mixed"] and math.isnan(result.error_bound)
    assert distance(result, "B", stats.poisson(2500)) < result.error_estimate <= 0.05


def test_the_bias_of_long_steps_is_measured_and_then_removed(monkeypatch):
    """Steps this long shift the count by more than a standard deviation."""
    for name in ("FINE", "USUAL"):
        monkeypatch.setattr(sampling, name, 1.4)
    model, law = "X => ; X; X = 1e8", stats.binom(10**8, math.exp(-5))
    course = dcme.time_course(model, times=[5], **LEAP)
    assert course.info["fineness"] < 1.4
    assert distance(course.at(5), "X", law) < course.at(5).error_estimate <= 0.05
    monkeypatch.setattr(sampling, "_FINEST", 1.0)
    with pytest.warns(dcme.AccuracyWarning, match="length of the leaps"):
        rough = dcme.time_course(model, times=[5], **LEAP)
    assert 0.05 < distance(rough.at(5), "X", law) < rough.at(5).error_estimate


def test_a_seed_gives_the_same_leaps_on_any_number_of_threads(monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        results.append(dcme.simulate(case("outbreak"), 0, 20, 3, runs=150, method="leap", seed=1))
    assert results[0].paths.equals(results[1].paths)
    assert results[0].info["firings"] > 100 * results[0].info["exact_firings"]


@pytest.mark.parametrize(
    "model",
    [
        "=> X; 10 + 190*X^6/(80^6 + X^6); X => ; X; X = 0",
        "A => B; 1e-9*A; B => A; 1e-9*B; => X; 5 + 30*B; X => ; X; A = 1; B = 0; X = 0",
    ],
    ids=["two modes", "a switch that no run meets"],
)
def test_runs_that_stay_in_one_mode_are_flagged(model):
    with pytest.warns(dcme.AccuracyWarning, match="have not mixed"):
        result = dcme.steady_state(model, effort=0.005, **EXACT)
    assert result.error_estimate > 0.9 and not result.info["mixed"]


def test_each_way_of_ending_has_its_weight():
    model = "A => B; 3*A; A => C; A; => X; 20*B; X => ; X; A = 1; B = 0; C = 0; X = 0"
    result = dcme.steady_state(model, **EXACT)
    assert abs(result.probability("B == 1") - 0.75) < result.error_estimate <= 0.05


def test_growth_without_end_is_refused():
    with pytest.raises(dcme.NoSteadyStateError):
        dcme.steady_state("=> X; 3; X = 0", **LEAP)
    with pytest.raises(dcme.ConvergenceError, match="still drifting"):
        dcme.steady_state("=> X; 3; X = 0", effort=0.002, **EXACT)


def test_autocorrelation_and_spectrum_also_after_saving(tmp_path):
    result = dcme.steady_state(BIRTH_DEATH, effort=0.02, **EXACT)
    lags, frequencies = np.array([0, 0.1, 1, 2]), np.array([0, 1, 10])
    correlation, spectrum = result.autocorrelation("X", lags), result.spectrum("X", frequencies)
    assert np.abs(correlation - np.exp(-lags)).max() < correlation.attrs["error_estimate"]
    exact = 40 / (1 + frequencies**2)
    assert np.abs(spectrum - exact).max() < 40 * spectrum.attrs["error_estimate"] < 6
    result.save(tmp_path)
    assert dcme.read(tmp_path).autocorrelation("X", lags).equals(correlation)


def test_runs_that_die_out_never_arrive():
    passage = dcme.first_passage(case("outbreak"), "R >= 1000", **LEAP)
    assert abs(passage.probability - 2 / 3) < passage.error_estimate and passage.mean == math.inf


def test_runs_that_have_not_arrived_are_not_left_out():
    model, options = f"{BIRTH_DEATH}; species X", {**EXACT, "effort": 0.002, "tol": 0.1}
    exact = dcme.first_passage(model, "X >= 42", times=[5, 20])
    passage = dcme.first_passage(model, "X >= 42", times=[5, 20], **options)
    assert np.abs(passage.cdf - exact.cdf)["probability"].max() < passage.error_estimate
    assert passage.info["under_way"] > 0 and math.isnan(passage.mean)
    with pytest.warns(dcme.AccuracyWarning, match="had not arrived"):
        assert math.isnan(dcme.first_passage(model, "X >= 42", **options).mean)


def test_a_passage_has_its_moments_and_density():
    passage, law = (
        dcme.first_passage("=> X; 10; X = 0", "X >= 10", **EXACT),
        stats.gamma(10, 0, 0.1),
    )
    assert abs(passage.mean - 1) < 4 * passage.info["standard_error"]
    assert passage.sd == pytest.approx(law.std(), rel=0.1)
    assert np.abs(passage.cdf["density"] - law.pdf(passage.cdf.index)).max() < 0.4


def test_a_timed_event_can_bring_a_run_to_its_target():
    model = "X => ; X; X = 1; at time >= 2: X = 9"
    passage = dcme.first_passage(model, "X > 5", times=[1, 2, 3], **EXACT)
    assert passage.cdf["probability"].tolist() == [0, 1, 1]


def test_too_little_effort_gives_fewer_runs_and_says_so():
    with pytest.warns(dcme.AccuracyWarning, match="Raise `effort`"):
        course = dcme.time_course(BIRTH_DEATH, 0, 100, 3, effort=5e-4, **EXACT)
    assert 30 <= course.info["runs"] < 1000 and course.errors["error_estimate"].iloc[0] == 0


def test_runs_that_would_take_days_are_refused_with_advice_that_works():
    model, options = "=> X; 1e6; X => ; X; X = 0", {"times": [400], "runs": 10**5, "seed": 1}
    with pytest.raises(dcme.ConvergenceError, match="would take about") as refusal:
        dcme.simulate(model, **options)
    remedy = refusal.value.remedies[0].options
    runs = dcme.simulate(model, **options | remedy | {"runs": 100})
    assert remedy == {"method": "leap"} and runs.sd["X"].item() == pytest.approx(1000, rel=0.3)


def test_the_moments_of_many_times_take_little_memory():
    one = dcme.simulate(BIRTH_DEATH, times=[1], runs=1, seed=1)
    network, counts = one.at(1).representation.network, np.ones((2000, 5000, 1), np.int32)
    runs = Simulation(network, [network] * 2000, np.arange(2000.0), counts, one.info)
    tracemalloc.start()
    spread = runs.sd
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert not spread["X"].any() and peak < counts.nbytes / 1.5


def test_single_paths_are_drawn():
    with collecting():
        course = dcme.time_course(BIRTH_DEATH, 0, 5, runs=5, **EXACT)
    lines = course.plot(paths=3).lines
    third = course.paths.query("run == 2")["X"]
    assert len(lines) == 3 and lines[2].get_ydata().tolist() == third.tolist()
    with pytest.raises(dcme.ModelError, match="from 1 to 5"):
        course.plot(paths=6)
