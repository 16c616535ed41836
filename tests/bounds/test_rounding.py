"""Laws that lose digits in a subtraction, and laws that only seem to."""

import math

import pytest

from sbml_dcme import AccuracyWarning, first_passage, steady_state, time_course
from tests.cases import case

pytestmark = [
    pytest.mark.filterwarnings("error::sbml_dcme.errors.AccuracyWarning"),
    pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning"),
]

LOSSY = [("sqrt(1 + 6e-15*G) - 1", 3e-15), ("-ln(1 - 3e-16*G)", 3e-16), ("1 - cos(1e-10*G)", 5e-21)]


def switch(on, off):
    return f"G => H; G*({on}); H => G; {off}*H; G = 1; H = 0"


@pytest.mark.parametrize(
    "source",
    [
        "S => I; S*(1 - 0.95^I); I => ; I; S = 30; I = 2",
        "=> X; exp(X/(5 + X)) - 1; X => ; 0.1*X; X = 3",
        "=> X; X*ln(30/X); X => ; 0.5*(X - 1); X = 3",
        "=> X; X*(ln(30) - ln(X)); X => ; 0.5*(X - 1); X = 3",
        "=> X; max(0, 1/3 - X/(20 + X)); X => ; 0.01*X; X = 0",
        "=> X; 3*(sqrt(20) - sqrt(X)); X => ; 0.1*X; X = 0",
        "S => ; S; => P; S + 5.3 - sqrt((S + 5.3)^2 - 20*S); P => ; P; S = 10; P = 0",
    ],
)
def test_a_difference_that_is_truly_zero_keeps_the_proof(source):
    assert steady_state(source).error_bound < 1e-9


@pytest.mark.parametrize(
    ("name", "mean"),
    [
        ("log_rate", 1 - 5e-11),
        ("log_rate_in_time", 1 - 5e-14),
        ("tight_binding_constants", 1e10 * 10 * 1e-8 / (990 + 1e-8 * 1000 / 990)),
    ],
)
def test_digits_near_one_and_among_constants_are_kept(name, mean):
    low, high = time_course(case(name), times=[1]).at(1).bounds("Y == 0")
    assert low <= math.exp(-mean) <= high < low * (1 + 1e-6)


def test_a_rare_mutation_keeps_its_rate():
    low, high = steady_state(case("rare_mutation")).bounds("M == 0")
    assert low <= math.exp(-1 + 999e-15 / 2) <= high < low * (1 + 1e-6)


def test_a_passage_through_a_true_zero_is_proved():
    source = "S => I; S*(1 - 0.95^I); I => ; I; S = 30; I = 2"
    assert first_passage(source, "S <= 10").error_bound < 1e-9


@pytest.mark.parametrize(("law", "rate"), LOSSY)
def test_lost_digits_give_a_warning_and_no_false_proof(law, rate):
    with pytest.warns(AccuracyWarning, match="subtracts"):
        result = steady_state(switch(law, rate))
    with pytest.warns(AccuracyWarning):
        low, high = result.bounds("H == 1")
    share = result.landscape.query("H == 1")["probability"].sum()
    assert not result.error_bound < abs(share - 0.5)
    assert not (low > 0.5 or high < 0.5)


@pytest.mark.parametrize(("law", "rate"), LOSSY)
def test_a_passage_warns_of_lost_digits(law, rate):
    with pytest.warns(AccuracyWarning, match="subtracts"):
        passage = first_passage(switch(law, 1), "H == 1")
    assert not passage.error_bound < abs(passage.mean * rate - 1)


def test_digits_lost_where_a_passage_hardly_goes_give_no_warning():
    source = "=> X; 1; X => ; X; G => H; G*(1 + ln(cosh(exp(-X)))); => X; ln(cosh(exp(-X)))"
    assert first_passage(f"{source}; X = 0; G = 1; H = 0", "H == 1").probability == 1


def test_a_rare_probability_warns_of_digits_that_the_landscape_can_spare():
    result = steady_state(switch("-ln(1 - 3e-16*G)", 1))
    assert result.error_bound < 1e-14
    with pytest.warns(AccuracyWarning, match="subtracts"):
        result.probability("H == 1")


def test_a_lost_firing_that_soon_comes_back_costs_only_its_source():
    source = (
        "=> X; 30; X => ; X; => Y; (1 - cos(1e-10*X + 1e-10))*(X == 0); Y => ; Y; X = 30; Y = 0"
    )
    assert math.exp(-30) <= steady_state(source).error_bound < 1e-9


def test_a_lost_firing_that_never_comes_back_leaves_no_proof():
    source = (
        "=> X; 30; X => ; X; G => H; G*(1 - cos(1e-10*X + 1e-10))*(X == 0); X = 30; G = 1; H = 0"
    )
    assert math.isnan(steady_state(source).error_bound)


@pytest.mark.parametrize(("small", "rise"), [(1e-10, "1"), (1e-13, "2*time")])
def test_digits_lost_over_time_count_in_the_bounds(small, rise):
    law = f"{1 / small:g}*(sqrt(1 + {2 * small:g}*X) - 1)*{rise}"
    with pytest.warns(AccuracyWarning, match="subtracts"):
        snapshot = time_course(f"=> Y; {law}; X => ; 0; X = 1; Y = 0", times=[1]).at(1)
    with pytest.warns(AccuracyWarning, match="apart"):
        low, high = snapshot.bounds("Y == 0")
    assert low <= math.exp(-1 + small / 2) <= high


def test_a_rhythm_that_touches_zero_loses_no_digits_that_matter():
    course = time_course("=> X; 100*(1 - cos(0.26*time)); X => ; 5*X; X = 0", times=[100])
    assert course.at(100).error_bound < 1e-9


def test_a_parameter_that_an_event_will_change_starts_with_all_its_digits():
    source = "=> M; q; q = 1e12*(1 - (1 - u)^1000); u = 1e-15; M = 0; at time > 1: q = 0"
    assert time_course(source, times=[2]).mean["M"][2] == pytest.approx(1, rel=1e-8)
