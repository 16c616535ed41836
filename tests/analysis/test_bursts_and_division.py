"""Bursts, division and repeating events, from a model's text to exact answers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.truncation.tracking import Tracking
from tests.cases import ROOT

MODELS = ROOT / "tests" / "models"


def distance(result, species, law):
    marginal = result.marginal(species)
    exact = law.pmf(marginal[species])
    return (np.abs(marginal["probability"] - exact).sum() + 1 - exact.sum()) / 2


def negative_binomial(bursts, mean):
    return stats.nbinom(bursts, 1 / (1 + mean))


@pytest.mark.parametrize("sizes", [None, [80], [200]])
@pytest.mark.filterwarnings("ignore::sbml_dcme.AccuracyWarning")
def test_geometric_bursts_give_a_negative_binomial_law_within_the_bound(sizes):
    result = dcme.steady_state(MODELS / "random_burst.ant", sizes=sizes)
    error = distance(result, "P", negative_binomial(2, 10))
    assert error <= result.error_bound + 1e-14
    assert result.error_bound < max(1e-9, 1e4 * error)


def test_bursts_over_time():
    course = dcme.time_course(dcme.example("bursty_gene"), times=[1.0])
    decay = np.exp(-1)
    assert course.mean["P"].iloc[0] == pytest.approx(20 * (1 - decay), rel=1e-7)
    assert course.at(1).probability("P == 0") == pytest.approx(((1 + 10 * decay) / 11) ** 2)


def test_a_sweep_over_the_size_of_bursts():
    table = dcme.sweep(dcme.example("bursty_gene"), {"b": [3, 3.01, 6]}, observe=["P"])
    assert list(table["P"]) == pytest.approx([6, 6.02, 12], rel=1e-7)


@pytest.mark.filterwarnings("error::sbml_dcme.AccuracyWarning")
def test_sensitivities_to_the_rate_and_the_size_of_bursts():
    result = dcme.steady_state(dcme.example("bursty_gene"), max_states=800)
    table = result.sensitivities(of=["P", "P == 0"])
    assert table.loc["P"].to_dict() == pytest.approx({"a": 10, "b": 2, "d": -20}, rel=1e-6)
    by_rate = -np.log(11) / 121
    exact = {"a": by_rate, "b": -2 / 11**3, "d": -2 * by_rate}
    assert table.loc["P == 0"].to_dict() == pytest.approx(exact, rel=1e-6)
    still = dcme.steady_state(dcme.load(dcme.example("bursty_gene"), parameters={"b": 0}))
    with pytest.raises(dcme.ModelError, match=r"no derivative by b.*set in"):
        still.sensitivities("b")


def test_a_burst_overshoots_the_count_at_which_its_law_ends():
    model = dcme.load("J: => P; piecewise(1, P < 1, 0); P => ; P; P = 0", bursts={"J": 2})
    counts = np.arange(1, 200)
    weights = (2 / 3) ** counts / counts
    result = dcme.steady_state(model)
    assert result.expectation("P") == pytest.approx(counts @ weights / (1 + weights.sum()))


def test_a_dividing_cell_stays_poisson():
    course = dcme.time_course(dcme.example("dividing_cell"), times=[10, 55])
    for time, mean in ((10, 10), (55, 29.375)):
        now = course.at(time)
        assert distance(now, "P", stats.poisson(mean)) <= now.error_bound + 1e-14 < 1e-9


def test_division_that_a_count_triggers():
    text = "=> X; 1 - N; X = 0; species N = 0; at X >= 4 && N < 1: X = binomial(X, 0.25), N = 1"
    assert distance(dcme.time_course(text, times=[60]).at(60), "X", stats.binom(4, 0.25)) < 1e-9
    assert distance(dcme.steady_state(text), "X", stats.binom(4, 0.25)) < 1e-9


@pytest.mark.parametrize(
    ("name", "species", "time", "mean"),
    [("day_night", "Xp", 30, 78.540887), ("timed_by_delay", "A", 6, 22.130613)],
)
def test_periodic_and_delayed_events(name, species, time, mean):
    course = dcme.time_course(MODELS / f"{name}.ant", times=[time])
    assert course.mean[species].iloc[0] == pytest.approx(mean, abs=1e-6)


def test_a_parameter_that_a_count_switches():
    """In a cycle, X takes a mean time of 3 to climb to 2, and 1.5 to fall to 0."""
    text = "=> X; k; X => ; X; X = 0; k = 1; at X >= 2: k = 0; at X <= 0: k = 1"
    result = dcme.steady_state(text)
    assert result.expectation("k") == pytest.approx(3 / 4.5)


def test_a_burst_is_not_ruled_out_where_its_law_has_ended():
    model = dcme.load(MODELS / "bursts_below_threshold.ant")
    passage = dcme.first_passage(model, "P >= 100")
    assert (passage.probability, passage.mean) == pytest.approx((1, 7.793028e7))
    low, high = dcme.steady_state(model).bounds("P >= 200")
    assert low <= 4.537969e-17 * (1 + 1e-6) and 4.537969e-17 * (1 - 1e-6) <= high < 5e-17


def test_a_species_that_an_empty_burst_uses_up_is_kept():
    model = dcme.load(MODELS / "offspring_counter.ant")
    assert dcme.first_passage(model, "Div >= 2").probability == pytest.approx(0.51)
    course = dcme.time_course(model, times=[5], keep=["Div"])
    assert course.at(5).probability("Div >= 2") == pytest.approx(0.4893819, abs=1e-7)
    assert dcme.steady_state(model).expectation("Div") == pytest.approx(1 / (1 - 0.6))


def test_a_conversion_factor_scales_the_whole_burst():
    with pytest.warns(dcme.ModelWarning, match="scales the rate"):
        model = dcme.load(MODELS / "burst_conversion_factor.xml")
    assert dcme.time_course(model, times=[2]).mean["P"].iloc[0] == pytest.approx(5)


@pytest.mark.parametrize(
    ("size", "mean"),
    [
        ("piecewise(1 + poisson(2), G > 0, 0)", 3 * (1 - np.exp(-1))),
        ("piecewise(binomial(G - 1, 0.5), G > 0, 2)", 2 * np.exp(-1)),
        ("floor(piecewise(exponential(ln(2)), G > 0, uniform(0, 3)))", 1),
    ],
)
def test_a_burst_under_a_guard(size, mean):
    model = dcme.load(f"G => ; G; G = 1; => m P; 1; P = 0; m := {size}")
    assert dcme.time_course(model, times=[1]).mean["P"].iloc[0] == pytest.approx(mean)
    runs = dcme.simulate(model, times=[1], runs=4000, seed=1)
    assert runs.mean["P"].iloc[0] == pytest.approx(mean, abs=0.2)


@pytest.mark.parametrize("most", [0, 3])
def test_what_a_division_cuts_off_counts_in_the_bounds(most):
    low, high = (
        dcme.time_course(MODELS / "single_division.ant", times=[2]).at(2).bounds(f"X <= {most}")
    )
    assert low <= stats.binom(100, 0.5).cdf(most) <= high < low * 1.01


def test_bursts_set_off_an_event_from_where_they_land():
    """Up to 9, each count is landed on with the chance 1/3; beyond, the cell starts again."""
    model = dcme.load("J: => P; 1; P = 0; at P >= 10: P = 0", bursts={"J": 2})
    visits = np.array([1] + [1 / 3] * 9)
    result = dcme.steady_state(model)
    assert list(result.marginal("P")["probability"]) == pytest.approx(visits / visits.sum())
    assert result.error_estimate < 1e-9
    with pytest.raises(dcme.ModelError, match="Beside an event"):
        dcme.log_likelihood(model, pd.DataFrame({"P": [1, 2]}))


def test_a_bursty_gene_in_a_dividing_cell_under_a_rhythm():
    """The mean is that of all the bursts, with those before the division halved."""
    text = "J: => P; 1 + sin(time); P = 0; at time >= 2: P = binomial(P, 0.5)"
    course = dcme.time_course(dcme.load(text, bursts={"J": 3}), times=[3])
    exact = 3 * ((3 - np.cos(2)) / 2 + 1 + np.cos(2) - np.cos(3))
    assert course.mean["P"].iloc[0] == pytest.approx(exact, rel=1e-7)
    assert course.at(3).error_bound < 1e-9


def test_a_likelihood_follows_one_order_of_priority():
    text = (MODELS / "mixed_priorities.ant").read_text() + "=> Alarm; k; k = 2"
    cells = pd.DataFrame({"time": [2.0], "Alarm": [0]})
    assert dcme.log_likelihood(text, cells) == pytest.approx(-2, rel=1e-5)


def test_the_density_of_a_passage_sees_bursts_from_the_start():
    model = dcme.load("J: => P; 1 + time; P = 0", bursts={"J": 1})
    density = dcme.first_passage(model, "P >= 3", times=[0, 1]).cdf["density"]
    assert density.iloc[0] == pytest.approx(1 / 8)


def test_a_ragged_set_reaches_where_bursts_overshoot(monkeypatch):
    monkeypatch.setattr(Tracking, "cheap_boxes", (1,) * 4)
    model = dcme.load("J: => P; piecewise(1, P < 1, 0); P = 0", bursts={"J": 2})
    course = dcme.time_course(model, times=[1])
    assert course.mean["P"].iloc[0] == pytest.approx(3 * (1 - np.exp(-2 / 3)))
