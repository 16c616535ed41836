import math
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import binom, geom, poisson

import sbml_dcme as dcme
from tests.cases import case

BIRTH_DEATH = "=> X; 1; X => ; 0.025*X; X = 0"
ORACLE_ERROR = 1e-13


def birth_death_mean(time):
    return -40 * np.expm1(-time / 40)


def assert_within_bounds(course, law, tol=1e-9):
    """`law(time)` is the exact distribution of X."""
    for time, bound in course.errors["error_bound"].items():
        ours = course.at(time).marginal("X")
        error = (ours["probability"] - law(time).pmf(ours["X"])).clip(lower=0).sum()
        assert error <= bound + ORACLE_ERROR
        assert bound <= tol


def test_tables_have_the_documented_form():
    course = dcme.time_course(
        "$S => X; S; X => ; X; S = 3; X = 0; species Y; Y := 2*X + time", 0, 2, 5
    )
    assert course.mean.index.tolist() == [0, 0.5, 1, 1.5, 2]
    assert course.mean.index.name == course.errors.index.name == "time"
    assert list(course.errors) == ["error_bound"]
    mean = 3 * -np.expm1(-course.mean.index.to_numpy())
    np.testing.assert_allclose(course.mean["Y"], 2 * mean + course.mean.index)
    np.testing.assert_allclose(course.sd["Y"], 2 * np.sqrt(mean))
    assert (course.mean["S"] == 3).all() and (course.sd["S"] == 0).all()
    marginal = course.marginal("X")
    assert list(marginal) == ["time", "X", "probability"]
    np.testing.assert_allclose(marginal.groupby("time")["probability"].sum(), 1)
    assert isinstance(course.at(0.5), dcme.Distribution)
    assert pickle.loads(pickle.dumps(course)).mean.equals(course.mean)


def test_the_model_starts_at_zero_whatever_is_reported_first():
    assert_within_bounds(
        dcme.time_course(BIRTH_DEATH, 30, 60, 3), lambda t: poisson(birth_death_mean(t))
    )


def test_time_zero_alone_gives_the_initial_state():
    course = dcme.time_course(BIRTH_DEATH, times=[0])
    assert course.at(0).landscape.to_numpy().tolist() == [[0, 1]]
    assert course.info["states"] == 1


def test_small_probabilities_keep_their_digits():
    landscape = dcme.time_course(BIRTH_DEATH, times=[100], tol=1e-60).at(100).landscape
    tail = landscape[landscape["X"] <= 140]
    exact = poisson.pmf(tail["X"], birth_death_mean(100))
    np.testing.assert_allclose(tail["probability"], exact, rtol=1e-9)


def test_a_long_horizon_agrees_with_the_steady_state():
    course = dcme.time_course(BIRTH_DEATH, times=[1, 1e3, 1e9, 1e30])
    assert_within_bounds(course, lambda time: poisson(birth_death_mean(time)))
    assert sum(course.info["steps"].values()) < 100
    late = dcme.time_course(case("telegraph"), 0, 1e9).at(1e9)
    assert late.moments.loc["M", ["mean", "variance"]].tolist() == pytest.approx([15, 240])
    assert late.probability("M == 0") == pytest.approx(0.1450622771, abs=1e-9)


def test_growth_and_counters_work_over_a_finite_time():
    growth = dcme.time_course("X => 2 X; X; X = 1", times=[1, 4])
    assert_within_bounds(growth, lambda time: geom(math.exp(-time)))
    assert_within_bounds(dcme.time_course("=> X; 30; X = 0", 0, 10, 6), lambda t: poisson(30 * t))


def test_only_the_meg_that_leaks_grows():
    info = dcme.time_course("=> X; 100; => Y; 0.001; X = 0; Y = 0", 0, 3).info
    assert info["sizes"]["X"] > 400 and info["sizes"]["Y"] <= 16


@pytest.mark.parametrize(
    ("model", "end"), [(case("runaway"), 1000), ("=> X; 1; X = 0", 1e12), ("=> X; X^2; X = 2", 5)]
)
def test_growth_beyond_all_memory_is_refused_early(model, end):
    with pytest.raises(dcme.StateSpaceTooLargeError, match="X grows without end"):
        dcme.time_course(model, 0, end)


def test_max_states_is_kept_and_used():
    assert dcme.time_course(BIRTH_DEATH, 0, 100, max_states=90).info["states"] <= 90
    with pytest.raises(dcme.StateSpaceTooLargeError, match="max_states"):
        dcme.time_course(BIRTH_DEATH, 0, 100, max_states=60)


def test_given_sizes_that_are_too_small_warn_and_reflect():
    with pytest.warns(dcme.AccuracyWarning, match="MEG X is too small"):
        course = dcme.time_course(BIRTH_DEATH, times=[40, 1e9], sizes={"X": 45})
    assert_within_bounds(course, lambda time: poisson(birth_death_mean(time)), tol=1)
    reflected = poisson.pmf(np.arange(46), 40) / poisson.cdf(45, 40)
    np.testing.assert_allclose(course.at(1e9).landscape["probability"], reflected, atol=1e-10)


def test_memory_does_not_grow_with_the_steps():
    def peak(end):
        tracemalloc.start()
        course = dcme.time_course(
            "=> X; 2 + sin(time); X => ; X; => Y; 1; Y => ; Y; X = 0; Y = 0",
            times=[end],
            sizes=[20, 20],
        )
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, sum(course.info["steps"].values())

    peak(0.1)
    # A table of the whole process may happen to grow during one call.
    (short, few), (long, many) = peak(4), min(peak(32), peak(32))
    assert many > 3 * few and long < 1.3 * short


def test_the_toggle_switch_has_its_known_means():
    means = dcme.time_course(case("toggle_switch"), times=[1]).mean.loc[1]
    assert [means["A"], means["B"]] == pytest.approx([25.27439935, 12.63598344], rel=1e-9)


@pytest.mark.parametrize(("copies", "mean"), [(1, 0.04028929), (2, 0.3855066)])
def test_the_stiff_cascade_has_its_published_means(copies, mean):
    model = dcme.load(case("mapk_cascade"), parameters={"N": copies})
    course = dcme.time_course(model, times=[30])
    assert course.mean.loc[30, "kpp"] == pytest.approx(mean, rel=1e-6)
    assert course.errors.loc[30, "error_bound"] <= 1e-9


@pytest.mark.parametrize(
    ("law", "integral"),
    [
        ("a; a := 2*time", lambda t: t * t),
        ("1 + sin(time)", lambda t: t + 1 - math.cos(t)),
        ("sqrt(time)", lambda t: t**1.5 / 1.5),
        ("1/sqrt(time)", lambda t: 2 * t**0.5),
        ("1/(1 + 2/time)", lambda t: t - 2 * math.log1p(t / 2)),
        ("max(0, 3 - time)", lambda t: 4.5 - max(0, 3 - t) ** 2 / 2),
        ("piecewise(2^30, time > 3 && time < 3 + 2^-30, 0)", lambda t: 1.0 * (t > 3)),
        ("50*exp(-((time - 3)/0.001)^2)", lambda t: 0.05 * math.sqrt(math.pi) * (t > 3)),
        ("piecewise(1, sin(pi*time) > 0, 0)", lambda t: t / 2),
    ],
)
def test_a_rate_that_depends_on_time_gives_poisson_of_its_integral(law, integral):
    course = dcme.time_course(f"=> X; {law}; X = 0", 0, 10, 6)
    assert_within_bounds(course, lambda time: poisson(integral(time)))


def test_an_input_that_fades_allows_a_long_horizon():
    course = dcme.time_course("=> X; 5 + exp(-time); X => ; X; X = 0", times=[1, 1e9])
    assert_within_bounds(course, lambda t: poisson(5 - 5 * math.exp(-t) + t * math.exp(-t)))


def test_stiff_rates_that_depend_on_time_take_implicit_steps():
    course = dcme.time_course(
        "=> X; 1e6*(2 + sin(time)); X => ; 1e6*X; X = 0", times=[0.5], sizes=[30]
    )
    assert course.info["steps"]["collocation"] > 0
    mean = 2 + 1e6 * (1e6 * math.sin(0.5) - math.cos(0.5)) / (1e12 + 1)
    assert_within_bounds(course, lambda time: poisson(mean))


def test_laws_may_mix_counts_and_time():
    def slope(time, p):
        counts = np.arange(len(p))
        up, down = 2 * (counts < time) * p, counts / (1 + time + counts) * p
        return np.roll(up, 1) + np.roll(down, -1) - up - down

    exact = np.eye(8)[0]
    for start in range(4):
        span = (start + 1e-13, start + 1)
        exact = solve_ivp(slope, span, exact, "DOP853", rtol=1e-12, atol=1e-14).y[:, -1]
    model = "=> X; piecewise(2, X < time, 0); X => ; X/(1 + time + X); X = 0"
    ours = dcme.time_course(model, times=[4]).at(4).landscape["probability"]
    np.testing.assert_allclose(ours[:8], exact, atol=1e-10)


@pytest.mark.parametrize(("law", "words"), [("1 - time", "negative"), ("sqrt(1 - time)", "finite")])
def test_a_rate_that_turns_invalid_is_refused(law, words):
    with pytest.raises(dcme.ModelError, match=f"reaction make is .*{words}"):
        dcme.time_course(f"make: => X; {law}; X = 0", times=[1.01])


def test_a_rate_with_no_finite_integral_is_refused():
    with pytest.raises(dcme.ConvergenceError, match="without limit at time 0"):
        dcme.time_course("=> X; 1/time; X = 0", times=[1])


@pytest.mark.parametrize(("trigger", "at_the_time"), [("time >= 5", 50), ("time > 5", 5)])
def test_an_event_shows_at_its_time_only_if_its_trigger_does(trigger, at_the_time):
    model = f"=> X; 1; X = 0; at {trigger}: X = 50"
    assert dcme.time_course(model, times=[4, 5, 6]).mean["X"].tolist() == pytest.approx(
        [4, at_the_time, 51]
    )
    assert dcme.time_course(model, times=[5]).mean["X"].tolist() == pytest.approx([at_the_time])


def test_events_change_parameters_and_conserved_totals():
    model = "X => Y; k*X; X = 5; Y = 0; k = 0; at time >= 1: k = 2; at time >= 0.5: X = 2*X"
    course = dcme.time_course(model, times=[1, 1.5, 3])
    assert_within_bounds(course, lambda time: binom(10, math.exp(-2 * (time - 1))))
    assert course.at(3).expectation("k") == pytest.approx(2)


def test_an_event_on_the_state_resets_the_count():
    course = dcme.time_course("=> X; 1; X = 0; at X >= 3: X = 0", times=[4])
    cycle = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
    np.testing.assert_allclose(course.at(4).landscape["probability"], expm(4 * cycle)[0])


def test_a_timed_event_can_set_off_one_on_the_state():
    model = "X => ; 0*X; X = 1; at time >= 1: X = 10; at X > 5: X = 3"
    assert dcme.time_course(model, times=[0.5, 2]).mean["X"].tolist() == pytest.approx([1, 3])


def test_a_start_from_another_steady_state_carries_its_error():
    before = dcme.steady_state("=> X; 0.25; X => ; 0.025*X; X = 0", tol=1e-4)
    course = dcme.time_course(BIRTH_DEATH, 0, 80, 5, initial_distribution=before, tol=1e-3)
    assert_within_bounds(course, lambda t: poisson(40 - 30 * math.exp(-t / 40)), tol=1e-3)
    with pytest.warns(dcme.AccuracyWarning, match="comes with initial_distribution"):
        dcme.time_course(BIRTH_DEATH, 0, 80, 5, initial_distribution=before)


def test_an_error_that_is_only_estimated_has_its_own_column():
    model = "X => 2 X; X; X => ; 2*X; X = 1"
    start = dcme.quasi_stationary(model)
    course = dcme.time_course(model, times=[2], initial_distribution=start)
    assert list(course.errors) == ["error_bound", "error_estimate"]
    assert course.at(2).probability("X > 0") == pytest.approx(math.exp(-2 * start.decay_rate))


def test_a_start_from_a_table_may_mix_conserved_totals():
    table = pd.DataFrame({"Y": [0, 0, 0], "X": [2, 7, 2], "probability": [0.25, 0.5, 0.25]})
    course = dcme.time_course("X => Y; X; X = 1; Y = 0", times=[0, 1], initial_distribution=table)
    assert course.mean["X"].tolist() == pytest.approx([4.5, 4.5 / math.e])
    assert course.at(1).probability("X + Y == 7") == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"X": 1}, "must be a result"),
        (pd.DataFrame({"X": [1]}), "column for probability"),
        (pd.DataFrame({"x": [1], "probability": [1]}), "Did you mean 'X'"),
        (pd.DataFrame({"X": [1.5], "probability": [1]}), "whole number"),
        (pd.DataFrame({"X": ["a"], "probability": [1]}), "only numbers"),
        (pd.DataFrame({"X": [1, 2], "probability": [2, -1]}), "negative"),
        (pd.DataFrame({"X": [1], "probability": [0.5]}), "sum to 0.5"),
    ],
)
def test_a_bad_start_is_refused(start, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.time_course(BIRTH_DEATH, 0, 1, initial_distribution=start)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "end time is missing"),
        ({"times": [2, 1]}, "increasing order"),
        ({"times": [1, 1]}, "increasing order"),
        ({"times": [-1, 1]}, "negative"),
        ({"times": [1, math.nan]}, "finite"),
        ({"times": [1, math.inf]}, "finite.*steady_state"),
        ({"times": []}, "list of"),
        ({"times": "12"}, "list of"),
        ({"times": [[1, 2]]}, "list of"),
        ({"times": [1], "end": 2}, "not both"),
        ({"start": 2, "end": 1}, "before the start"),
        ({"start": -1, "end": 1}, "negative"),
        ({"end": math.inf}, "finite"),
        ({"end": 1, "points": 1}, "points"),
        ({"end": 1, "points": 2.5}, "points"),
        ({"end": 1, "tol": 0}, "tol"),
    ],
)
def test_bad_times_and_options_are_refused(options, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.time_course(BIRTH_DEATH, **options)


def test_a_time_that_was_not_asked_for_is_refused():
    course = dcme.time_course(BIRTH_DEATH, 0, 1, 11)
    assert course.at(0.3).time == pytest.approx(0.3)
    with pytest.raises(dcme.ModelError, match=r"nearest is at 0\.3"):
        course.at(0.31)


@pytest.mark.parametrize("seed", range(24))
def test_the_bound_is_never_below_the_true_error(seed):
    """X stays Poisson in a linear network, whatever its stiffness, input and truncation."""
    random = np.random.default_rng(seed)
    decay, level = 10 ** random.uniform(-2, 3), 10 ** random.uniform(0, 2)
    swing, speed = random.choice([0, 0.8]), decay * 10 ** random.uniform(-1, 0.5)
    end = 10 ** random.uniform(-1, 1.3 if swing else 7) / decay
    size = None if seed % 3 else int(level + 3 * level**0.5)
    tol = 10 ** random.uniform(-10, -1)

    def law(t):
        wave = decay * math.sin(speed * t) - speed * (math.cos(speed * t) - math.exp(-decay * t))
        return poisson(
            level * (swing * decay * wave / (decay**2 + speed**2) - math.expm1(-decay * t))
        )

    model = f"=> X; {level * decay}*(1 + {swing}*sin({speed}*time)); X => ; {decay}*X; X = 0"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if size else "error", dcme.AccuracyWarning)
        course = dcme.time_course(model, 0, end, 6, tol=tol, sizes=[size])
    assert_within_bounds(course, law, tol=1 if size else tol)


def test_views_and_picture():
    course = dcme.time_course("=> _X; 1; _X => Y; _X; _X = 0; Y = 0", 0, 2)
    assert "51 times from 0 to 2" in repr(course) and "\n" not in repr(course)
    assert "<table" in course._repr_html_()
    ax = course.plot(ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_X", "Y"]
    np.testing.assert_array_equal(ax.lines[1].get_ydata(), course.mean["Y"])
    with pytest.raises(dcme.ModelError, match="Unknown species"):
        course.plot("Z", ax=ax)
