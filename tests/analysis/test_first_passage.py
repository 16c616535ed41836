import math
import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import gamma, poisson

import sbml_dcme as dcme
from tests.cases import case

BIRTH_DEATH = "=> X; 1; X => ; 0.025*X; X = 40"


@pytest.mark.parametrize(
    ("model", "target", "time", "probability", "mean"),
    [
        (case("isomerization"), "B >= 30", 10, 1.19114841e-5, 570969.0668),
        (case("futile_cycle"), "S5 <= 25", 100, 1.738153122e-7, 12182.08722),
        (BIRTH_DEATH, "X >= 80", 100, 2.985960812e-7, 118500186.6),
    ],
)
def test_rare_events_have_their_known_values(model, target, time, probability, mean):
    result = dcme.first_passage(model, target, times=[time])
    assert result.probability == 1
    assert result.mean == pytest.approx(mean, rel=1e-9)
    assert result.cdf.loc[time, "probability"] == pytest.approx(probability, rel=1e-9, abs=0)
    assert result.cdf.loc[time, "error_bound"] <= 1e-9 * probability


def test_a_mean_of_1e20_is_right_to_ten_digits():
    result = dcme.first_passage(case("deep_toggle"), "B >= 100")
    assert result.mean == pytest.approx(6.736948279e20, rel=1e-10)


@pytest.mark.parametrize(("copies", "mean"), [(1, 66.18981055), (2, 57.53400)])
def test_the_cascade_has_its_published_times(copies, mean):
    model = dcme.load(case("mapk_cascade"), parameters={"N": copies})
    assert dcme.first_passage(model, "kpp == N").mean == pytest.approx(mean, rel=1e-6)


def test_a_counter_arrives_after_a_gamma_time():
    times = np.array([0, 0.01, 1, 10, 100])
    result = dcme.first_passage("=> X; 2; X = 0", "X >= 20", times=times)
    assert (result.mean, result.sd) == pytest.approx((10, math.sqrt(5)))
    assert list(result.cdf) == ["probability", "density", "error_bound"]
    np.testing.assert_allclose(result.cdf["probability"], gamma.cdf(times, 20, scale=0.5), 1e-9)
    np.testing.assert_allclose(result.cdf["density"], gamma.pdf(times, 20, scale=0.5), 1e-9)


def test_a_tiny_probability_after_very_many_jumps_keeps_its_digits():
    times = np.array([1e15, 1e30, 1e45])
    result = dcme.first_passage(BIRTH_DEATH, "X >= 160", times=times)
    expected = -np.expm1(-times / result.mean)
    assert expected[0] < 1e-25
    np.testing.assert_allclose(result.cdf["probability"], expected, rtol=1e-9)
    assert (result.cdf["error_bound"] <= 1e-9 * expected).all()


def test_sizes_grow_until_the_mean_is_right():
    levels = np.arange(11, 41)
    mean = (poisson.sf(levels - 1, 40) / poisson.pmf(levels, 40) / (0.025 * levels)).sum()
    assert dcme.first_passage(BIRTH_DEATH, "X <= 10").mean == pytest.approx(mean, rel=1e-9)
    with pytest.warns(dcme.AccuracyWarning, match="MEG X is too small"):
        dcme.first_passage(BIRTH_DEATH, "X <= 10", sizes=[60])


def test_a_rare_but_long_stay_beyond_the_sizes_counts():
    model = "=> X; piecewise(1, X < 80, 900); X => ; X; X = 1"
    counts = np.arange(1, 2000)
    logarithms = np.cumsum(np.log(np.where(counts <= 80, 1, 900) / counts))
    assert dcme.first_passage(model, "X == 0").mean == pytest.approx(np.exp(logarithms).sum(), 1e-9)


def test_species_that_cannot_affect_the_target_are_left_out():
    result = dcme.first_passage("=> X; 1; X => Sink; 0.025*X; X = 40; Sink = 0", "X >= 80")
    assert result.mean == pytest.approx(118500186.6, rel=1e-9)
    assert result.info["states"] == 81


def test_a_start_inside_the_target_takes_no_time():
    result = dcme.first_passage(BIRTH_DEATH, "X >= 10", times=[0, 1])
    assert (result.probability, result.mean, result.sd) == (1, 0, 0)
    assert result.cdf["probability"].tolist() == [1, 1]


def test_a_target_that_may_be_missed_has_an_infinite_mean():
    result = dcme.first_passage(case("epidemic"), "S == 0")
    assert (result.probability, result.mean, result.sd) == pytest.approx((0.5, math.inf, math.inf))
    assert 0.49 < result.cdf["probability"].iloc[-1] < 0.5


def test_a_trap_may_hold_endlessly_many_states():
    model = "G => ; G; G => G + P; G; => X; 50; X => ; X; G = 1; P = 0; X = 0"
    result = dcme.first_passage(model, "P >= 3 and X >= 0", times=[1e3])
    assert (result.probability, result.mean) == pytest.approx((1 / 8, math.inf))
    assert result.cdf.loc[1e3, "error_bound"] < 1e-10


def test_a_runaway_is_no_sure_arrival():
    result = dcme.first_passage("X => 2 X; 2*X; X => ; X; X = 1", "X == 0", times=[1, 3])
    assert (result.probability, result.mean) == pytest.approx((0.5, math.inf), rel=1e-9)
    growth = np.exp([1, 3])
    np.testing.assert_allclose(result.cdf["probability"], (growth - 1) / (2 * growth - 1), 1e-9)


def test_a_long_way_round_is_no_runaway():
    model = "S + I => 2 I; 3*S*I/N; I => ; I; N = 100; S = N - 1; I = 1"
    with pytest.raises(dcme.StateSpaceTooLargeError):
        dcme.first_passage(case("sir_epidemic"), "I == 0", max_states=100_000)
    assert dcme.first_passage(model, "I == 0").probability == 1


def test_a_runaway_on_one_route_does_not_hide_a_slow_arrival_on_another():
    model = """
        G => U; G; G => V; G; G => T; G; => X; U; U => T; U*(X < 0); => Y; V; V => T; V*(Y >= 800)
        G = 1; U = 0; V = 0; T = 0; X = 0; Y = 0"""
    assert dcme.first_passage(model, "T == 1").probability == pytest.approx(2 / 3, rel=1e-9)


def test_a_count_that_grows_for_ever_may_open_the_way_late():
    model = "G => T; G*(X == 0) + G*(X > 3000); => X; 1; G = 1; T = 0; X = 0"
    result = dcme.first_passage(model, "T == 1")
    assert (result.probability, result.mean) == pytest.approx((1, 1501))
    with pytest.warns(dcme.AccuracyWarning, match="lies between 0.5 and 1"):
        dcme.first_passage(model, "T == 1", max_states=1000)


def test_a_runaway_that_is_rare_still_makes_the_mean_infinite():
    result = dcme.first_passage("X => 2 X; X*X/100; X => ; X; X = 1", "X == 0")
    assert (result.probability, result.mean) == pytest.approx((1, math.inf))


def test_a_target_that_only_high_counts_lead_to_is_found():
    model = "=> X; 1; => Y; piecewise(1, X > 500, 0); X = 0; Y = 0"
    assert dcme.first_passage(model, "Y >= 1").mean == pytest.approx(502)


def test_a_branch_that_only_high_counts_lead_back_from_is_followed():
    model = """
        A => Y; A; A => B; A; B => B + X; B; B => Y; piecewise(B, X > 300, 0)
        A = 1; B = 0; X = 0; Y = 0"""
    result = dcme.first_passage(model, "Y == 1")
    assert (result.probability, result.mean) == pytest.approx((1, 0.5 + 302 / 2))


@pytest.mark.parametrize(
    ("model", "target"),
    [(case("isomerization"), "B > 1000"), (case("pairs"), "X == 7"), (BIRTH_DEATH, "X < 0")],
)
def test_a_target_that_can_never_be_reached_says_so(model, target):
    with pytest.warns(dcme.ModelWarning, match="can never be reached"):
        result = dcme.first_passage(model, target, times=[1])
    assert (result.probability, result.mean) == (0, math.inf)
    assert result.cdf.to_numpy().tolist() == [[0, 0, 0]]
    assert "never reached" in repr(result)


def test_a_target_beyond_a_given_size_is_not_called_unreachable():
    with pytest.warns(dcme.AccuracyWarning, match="cuts off paths"):
        result = dcme.first_passage(BIRTH_DEATH, "X >= 80", sizes=[60], times=[100])
    assert result.cdf.loc[100, "error_bound"] > 2.9e-7


def test_a_search_in_vain_is_not_called_a_proof():
    with pytest.warns(dcme.AccuracyWarning, match="not proved"):
        result = dcme.first_passage(BIRTH_DEATH, "X*X == 7", max_states=2000)
    assert "no path found" in repr(result)


def test_rates_and_events_in_time_give_the_probability_by_each_time():
    times = np.array([1.0, 2.0])
    cdf = dcme.first_passage("=> X; 2*time; X = 0", "X >= 20", times=times).cdf
    np.testing.assert_allclose(cdf["probability"], poisson.sf(19, times**2), rtol=1e-9)
    np.testing.assert_allclose(cdf["density"], 2 * times * poisson.pmf(19, times**2), rtol=1e-9)
    reset = "=> X; 1; X = 0; at time >= 1: X = 0"
    chance = dcme.first_passage(reset, "X >= 2", times=[2]).cdf.loc[2, "probability"]
    assert chance == pytest.approx(1 - (2 / math.e) ** 2)
    with pytest.raises(dcme.ModelError, match="depends on time"):
        dcme.first_passage(reset, "X >= 2")


@pytest.mark.parametrize(
    ("target", "times", "words"),
    [
        ("X >", None, "Cannot read"),
        ("Z > 3", None, "Z"),
        ("X + 1", None, "not a condition"),
        (80, None, "must be text"),
        ("X > time", None, "changes with time"),
        ("X > 50", [2, 1], "increasing order"),
        ("X > 50", [-1], "negative"),
        ("X > 50", [math.inf], "finite"),
    ],
)
def test_bad_targets_and_times_are_refused(target, times, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.first_passage(BIRTH_DEATH, target, times=times)


def test_views_and_picture():
    result = pickle.loads(pickle.dumps(dcme.first_passage(BIRTH_DEATH, "X < 30")))
    assert "X < 30: mean time" in repr(result)
    assert "X &lt; 30" in result._repr_html_()
    ax = result.plot(ax=Figure().subplots())
    assert 0.98 < ax.lines[0].get_ydata()[-1] <= 1


@pytest.mark.parametrize(
    "text",
    [
        "=> X; 5*g; X => ; X*g; g := (X - 77)^2/(1 + (X - 77)^2)",
        "=> X; 5*G; X => ; X*G; G => ; piecewise(G, X > 150, 0); G = 1",
    ],
)
def test_a_trap_that_is_hardly_ever_reached_makes_the_mean_infinite(text):
    passage = dcme.first_passage(text + "; X = 5", "X == 0")
    assert (passage.probability, passage.mean) == (pytest.approx(1), math.inf)


def test_a_trap_too_far_to_list_gives_a_warning():
    text = "=> X; 5*G; X => ; X*G; G => ; piecewise(G, X > 300000, 0); G = 1; X = 5"
    with pytest.warns(dcme.AccuracyWarning, match="far beyond the sizes"):
        dcme.first_passage(text, "X == 0", max_states=10_000)
