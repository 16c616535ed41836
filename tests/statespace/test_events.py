"""Events that coincide or draw, from a model's text to exact answers, listed and simulated."""

import math

import pytest
from scipy import stats

import sbml_dcme as dcme
from tests.cases import case

AB = "species A = 0, B = 0, X = 0\n"
RUNS = 2000


def from_case(name):
    return case(name).read_text()


@pytest.mark.parametrize(
    ("text", "condition", "chance"),
    [
        (from_case("shared_uniform"), "A > B", 0),
        (from_case("shared_uniform"), "A < B", 0.3),
        (from_case("shared_partition"), "A + B == 10", 1 - math.exp(-2)),
        (from_case("mixed_priorities"), "Alarm == 1", 0),
        (from_case("mixed_priorities").replace("priority = 2", "priority = 0"), "Alarm == 1", 1),
        # One continuous draw, rounded and compared in several ways.
        (
            AB + "u := uniform(0, 1); at time >= 1: A = floor(10*u), B = u < 0.3",
            "A == 3 and B == 1",
            0,
        ),
        (AB + "u := uniform(0, 6); at time >= 1: A = floor(u/2), B = ceil(u/3)", "A == B", 0.5),
        (AB + "u := uniform(0, 1); at time >= 1: A = floor(3 - 3*u), B = u > 0.5", "A > B", 0.5),
        (
            AB + "e := exponential(2); at time >= 1: A = floor(e), B = e > 1.5",
            "A == 1 and B == 0",
            math.exp(-2) - math.exp(-3),
        ),
        (AB + "at time >= 1: A = floor(min(uniform(0.5, 4.5), 2))", "A == 2", 0.625),
        # A timed event and one that it sets off read the same draw, against a limit that has moved.
        (
            AB + "u := uniform(0, 4); at time >= 1: A = u < X + 1, X = 1; at X > 0: B = u < X + 1",
            "A != B",
            0.25,
        ),
        (AB + "m := poisson(3); at time >= 1: A = m, X = 1; at X > 0: B = m", "A == B", 1),
        # It is drawn anew at another moment, and once its parameters have been assigned.
        (AB + "m := bernoulli(0.5); at time >= 1: A = m; at time >= 1.5: B = m", "A == B", 0.5),
        (AB + "m := binomial(X, 0.5); X = 2; at time >= 1: X = m; at X < 2: A = m", "A > 0", 0.25),
        # A draw in a branch that is not taken need not be valid.
        (AB + "at time >= 1: A = piecewise(binomial(X - 1, 0.5), X > 0, 7)", "A == 7", 1),
        (AB + "p = 2; at time >= 1: A = piecewise(bernoulli(p), X > 0, 7)", "A == 7", 1),
        (AB + "at time >= 1: A = floor(piecewise(exponential(X), X > 0, 7))", "A == 7", 1),
        (AB + "at time >= 1: A = X > 0 && binomial(X - 1, 0.5) > 0", "A == 0", 1),
        # Events on the counts honour the values at their trigger, and can be cancelled.
        (AB + "at time >= 1: X = 5; at X > 1: X = 0; at X > 2: A = X", "A == 5", 1),
        (
            AB + "at time >= 1: X = 5; at X > 1, priority=2: X = 0\n"
            "at X > 2, priority=1, persistent=false: A = 1; at X > 3, priority=0: B = 1",
            "A == 0 and B == 1",
            1,
        ),
        # A count that passes a limit only between two timed events still sets an event off.
        (
            AB + "at time >= 1, priority=2: X = 5; at time >= 1, priority=1: X = 0\n"
            "at X > 1, priority=0: A = X",
            "A == 5",
            1,
        ),
        # An event on the counts reads the parameters as they are when it comes between two others.
        (
            AB + "k = 1; at time >= 1, priority=3: X = 5, k = 2; at time >= 1, priority=1: k = 3\n"
            "at X > 1, priority=2, fromTrigger=false: A = k",
            "A == 2",
            1,
        ),
    ],
)
def test_what_events_leave(text, condition, chance):
    model = dcme.load(text)
    listed = dcme.time_course(model, times=[2]).at(2)
    assert share(listed, condition) == pytest.approx(chance, rel=1e-8, abs=0)
    runs = dcme.simulate(model, times=[2], runs=RUNS, seed=1).at(2)
    assert stats.binomtest(round(RUNS * share(runs, condition)), RUNS, chance).pvalue > 1e-4


def share(result, condition):
    return result.landscape.query(condition)["probability"].sum()


@pytest.mark.parametrize("ask", [dcme.time_course, dcme.simulate])
def test_an_invalid_draw_is_refused_even_where_it_is_only_compared(ask):
    with pytest.raises(dcme.ModelError, match="cannot draw from binomial"):
        ask(AB + "at time >= 1: A = binomial(X - 1, 0.5) > 0", times=[2])


def test_values_from_the_trigger_time_can_break_a_conservation_law():
    text = """A => B; A; species C = 0; A = 1; B = 0
        at A < 1, priority=2: B = B - 1, C = C + 1
        at A < 1, priority=1: B = B"""
    assert dcme.steady_state(text).landscape.query("probability > 0").to_dict("list") == {
        "A": [0],
        "B": [1],
        "C": [1],
        "probability": [1],
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            from_case("cancelling_tie"),
            "first is not supported: it ties in priority with event second",
        ),
        (
            AB + "at rem(time, 2) >= 1, priority=1: X = 1; at time >= 201, priority=1: X = 2",
            "ties in priority .* at time 201",
        ),
        (AB + "e := exponential(1); at time >= 1: A = poisson(e), B = poisson(e)", "not rounded"),
        (AB + "at time >= 1: A = floor(uniform(0, 1) + uniform(0, 1))", "not rounded"),
        (AB + "at time >= 1: A = floor(uniform(0, 2)^2)", "not rounded"),
    ],
)
def test_what_cannot_be_followed_is_refused(text, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.time_course(text, times=[300])


@pytest.mark.parametrize(
    "events",
    [
        "at time >= 1, priority=2: X = 5; at time >= 1, priority=1: A = 1\n"
        "at X > 1, priority=1: A = 2",
        "at time >= 1, priority=1: X = 5; at time >= 1, priority=1: A = 1\n"
        "at X > 1, priority=2: B = A",
        "=> X; 1; at X > 1, priority=1, persistent=false: X = 0; at X > 1, priority=1: X = 0",
        "at time >= 0, t0=false, priority=2: A = 1; at X < 1, t0=false, priority=1: A = 2",
    ],
)
def test_an_order_that_priorities_do_not_set_warns(events):
    with pytest.warns(dcme.ModelWarning, match="priorities"):
        dcme.load(AB + events)


def test_the_rarest_outcome_of_a_division_decides_the_long_run():
    low, high = dcme.steady_state(case("division_at_size")).bounds("X == 0")
    assert (low, high) == pytest.approx((1, 1))


def test_an_outcome_too_rare_for_a_double_decides_it_too():
    text = "X => 2 X; X; X = 50; at X >= 200: X = binomial(X - 1, 0.99)"
    assert dcme.steady_state(text).probability("X == 0") == pytest.approx(1)
    with pytest.warns(dcme.AccuracyWarning, match="beyond 1e300"):
        assert dcme.first_passage(text, "X == 0").mean == math.inf


@pytest.mark.parametrize(
    ("assignment", "most"),
    [
        ("X = binomial(X, 0.5)", 9),
        ("X = floor(uniform(0, 12))", 11),
        ("X = 3*binomial(5, 0.5)", 15),
    ],
)
def test_a_count_beyond_the_range_of_a_draw_is_ruled_out(assignment, most):
    result = dcme.time_course(f"X => ; X; X = 9; at time >= 1: {assignment}", times=[2]).at(2)
    assert result.bounds(f"X > {most}") == (0, 0)
    assert result.bounds(f"X == {most}")[0] > 0
