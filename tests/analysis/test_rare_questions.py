"""An answer is right to 1% of its own value or comes with a warning, and its bounds hold."""

import math
import pickle

import numpy as np
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme
from tests.cases import case

BIRTH_DEATH = "=> X; 40; X => ; X; X = 0"
PAIR = "=> A; 3; A => B; A; B => ; 0.5*B; A = 0; B = 0"
PROMOTER = "Off => On; Off; On => Off; On; => X; 5*On; X => ; X; Off = 1; On = 0; X = 0"


def close(value, rel=0.01):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize("count", [85, 95, 200, 450])
def test_a_tail_past_the_states_is_solved_for(count):
    result = dcme.steady_state(BIRTH_DEATH)
    states = len(result.landscape)
    assert result.probability(f"X >= {count}") == close(poisson.sf(count - 1, 40))
    assert len(result.landscape) == result.info["states"] == states


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("A >= 30 and B >= 40", poisson.sf(29, 3) * poisson.sf(39, 6)),
        ("A + B >= 80", poisson.sf(79, 9)),
        ("A == 0 and B > 60", poisson.pmf(0, 3) * poisson.sf(60, 6)),
        (
            "(A > 18 and B > 25) or B > 45",
            poisson.sf(45, 6) + poisson.sf(18, 3) * poisson.sf(25, 6),
        ),
        ("max(0, A - 40)", sum(poisson.sf(np.arange(40, 99), 3))),
        ("exp(2*A)", math.exp(3 * math.expm1(2))),
    ],
)
def test_joint_tails_and_means_that_live_in_them(question, expected):
    assert dcme.steady_state(PAIR).expectation(question) == close(expected)


def test_a_ragged_set_grows_towards_the_question():
    text = "; ".join(f"=> {x}; 30; {x} => ; {x}; {x} = 30" for x in "AB")
    result = dcme.steady_state(text, tol=1e-4, max_states=4000)
    assert not result.info["box"]
    with pytest.warns(dcme.AccuracyWarning, match="max_states"):
        result.probability("A > 300")
    result = dcme.steady_state(case("sir_with_arrivals"))
    whole = dcme.steady_state(case("sir_with_arrivals"), tol=1e-40)
    assert not result.info["box"]
    assert result.probability("S > 90") == close(
        whole.marginal("S").query("S > 90")["probability"].sum()
    )


@pytest.mark.parametrize(
    ("model", "condition"),
    [
        (BIRTH_DEATH, "X < 0"),
        (BIRTH_DEATH, "X == 2.5"),
        (BIRTH_DEATH, "X > 10 and X < 5"),
        (case("pairs"), "X == 7"),
        (PROMOTER, "On == 1 and Off == 1"),
        (PROMOTER, "On + Off != 1"),
        ("=> A + B; 2; A + B => ; A*B; A = 3; B = 0", "A - B != 3"),
        ("G => ; G; => X; 5; X => ; X; G = 1; X = 0", "G == 1"),
        ("=> G; 1 - G; G => ; G; => X; 5*G; X => ; X; G = 0; X = 0", "G > 1"),
    ],
)
def test_what_is_impossible_is_0_without_fuss(model, condition):
    result = dcme.steady_state(model)
    assert result.probability(condition) == 0
    assert result.bounds(condition) == (0, 0)


def test_given_sizes_keep_their_answer_and_warn_where_it_is_wrong():
    result = dcme.steady_state(BIRTH_DEATH, sizes=[100])
    assert result.probability("X == 0") == close(math.exp(-40), 1e-9)
    with pytest.warns(dcme.AccuracyWarning, match="within the given `sizes`"):
        assert result.probability("X >= 120") == 0


def test_a_rare_state_inside_the_box_needs_no_further_solve(monkeypatch):
    result = dcme.steady_state(PAIR)
    monkeypatch.delattr("sbml_dcme.methods.listed.steady.error_control.solve_further")
    assert result.probability("A == 0 and B == 25") == close(poisson.pmf(0, 3) * poisson.pmf(25, 6))


@pytest.mark.parametrize(
    ("question", "expected"),
    [("X >= 200", 1.736075327e-72), ("X >= 95", 1.100802002e-13), ("X^2", 1640), ("X < 40", None)],
)
def test_bounds_enclose_the_truth_closely(question, expected):
    expected = expected or poisson.cdf(39, 40)
    result = pickle.loads(pickle.dumps(dcme.steady_state(case("birth_death"))))
    low, high = result.bounds(question, rtol=1e-7)
    assert low * (1 - 1e-9) <= expected <= high * (1 + 1e-9)
    assert high - low <= 1e-7 * low


def test_without_a_proof_bounds_are_nan():
    result = dcme.steady_state("=> X; 5; Y => ; Y; X = 0; Y = 0; at (X >= 9): X = 0, Y = Y + 1")
    with pytest.warns(dcme.AccuracyWarning, match="Nothing is proved"):
        assert np.isnan(result.bounds("Y > 3")).all()


def test_a_tail_at_one_time():
    snapshot, mean = dcme.time_course(BIRTH_DEATH, times=[1]).at(1), -40 * math.expm1(-1)
    assert snapshot.probability("X >= 120") == close(poisson.sf(119, mean))
    assert snapshot.probability("X < 0") == 0
    low, high = snapshot.bounds("X >= 80")
    assert low <= poisson.sf(79, mean) <= high <= low * (1 + 1e-6)
    with pytest.warns(dcme.AccuracyWarning, match="finite range"):
        snapshot.bounds("X^2")


def test_a_tail_under_a_rate_that_depends_on_time():
    snapshot = dcme.time_course("=> X; 2*time; X = 0", times=[2]).at(2)
    assert snapshot.probability("X >= 40") == close(poisson.sf(39, 4))


def test_a_start_from_rest_is_solved_further_too():
    course = dcme.time_course(
        "=> X; k; X => ; X; X = 0; k = 20", times=[0, 1], preequilibrate={"k": 5}
    )
    mean = 20 - 15 / math.e
    assert course.mean["X"].tolist() == pytest.approx([5, mean])
    assert course.at(1).probability("X >= 70") == close(poisson.sf(69, mean))
    start = dcme.steady_state("=> X; 5; X => ; X; X = 0")
    course = dcme.time_course(BIRTH_DEATH, times=[0.01], initial_distribution=start)
    with pytest.warns(dcme.AccuracyWarning):
        course.at(0.01).probability("X >= 70")


def test_a_tail_of_a_quasi_stationary_distribution():
    result = dcme.quasi_stationary("X => 2 X; X; X => ; 2*X; X = 1")
    assert result.probability("X > 150") == close(0.5**150)
    assert result.probability("X == 0") == 0


def test_what_a_time_course_cuts_off_is_not_lost_beside_its_rounding():
    snapshot = dcme.time_course(PAIR, times=[0.01]).at(0.01)
    exact = poisson.pmf(70, -3 * math.expm1(-0.01) + 6 * math.expm1(-0.005) ** 2)
    low, high = snapshot.bounds("A + B == 70")
    assert low <= exact <= high
    assert snapshot.probability("A + B == 70") == close(exact)


def test_a_condition_that_holds_at_absorption_and_far_away_is_not_taken_for_impossible():
    result = dcme.quasi_stationary("X => 2 X; X; X => ; 2*X; X = 1")
    assert result.probability("abs(X - 100) >= 100") == close(0.5**199)


LOSSY = "sqrt(1 + 1e-15*X) - 1"


def test_a_time_course_counts_the_digits_that_a_law_loses():
    with pytest.warns(dcme.AccuracyWarning, match="subtracts nearly equal"):
        course = dcme.time_course(f"=> Y; 2e15*({LOSSY}); X => ; 0; X = 1; Y = 0", times=[1])
    assert course.at(1).error_bound > 0.05


def test_a_quasi_stationary_distribution_warns_of_lost_digits():
    with pytest.warns(dcme.AccuracyWarning, match="subtracts nearly equal"):
        dcme.quasi_stationary(f"X => 2 X; X; X => ; 4e15*({LOSSY}); X = 1")


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_digits_lost_between_the_times_of_a_course_count_too():
    text = f"=> Y; 2e15*({LOSSY}); X => ; 0; X = 0; Y = 0; at time > 1: X = 1; at time > 2: X = 0"
    with pytest.warns(dcme.AccuracyWarning, match="subtracts nearly equal"):
        assert dcme.time_course(text, times=[3]).at(3).error_bound > 0.5


def test_a_probability_at_the_edge_of_bursts_is_refined():
    result = dcme.steady_state(case("repressed_bursts"))
    assert result.probability("P >= 172") == pytest.approx(3.852146e-12, rel=0.005, abs=0)


@pytest.mark.parametrize("making", ["=> m P; 2; m := floor(exponential(0.2))", "=> 25 P; 0.4"])
def test_every_tail_is_right_where_counts_jump(making):
    source = f"{making}; P => ; P; P = 0"
    result, close = dcme.steady_state(source), dcme.steady_state(source, tol=1e-40).landscape
    size = int(result.errors["size"].iloc[0])
    for least in range(size - 45, size + 10, 6):
        true = close["probability"][close["P"] >= least].sum()
        assert result.probability(f"P >= {least}") == pytest.approx(true, rel=0.005, abs=0)


@pytest.mark.parametrize(
    ("name", "finite", "infinite"),
    [("heavy_tail_variance", "X", "X^2"), ("heavy_tail_third_moment", "X^2", "X^3")],
)
def test_a_moment_beyond_a_power_tail_is_no_plain_number(name, finite, infinite, recwarn):
    result = dcme.steady_state(case(name))
    assert 0 < result.expectation(finite) < 2
    assert not recwarn
    with pytest.warns(dcme.AccuracyWarning, match="may be infinite"):
        result.expectation(infinite)


def test_growth_in_a_rare_state_of_a_gene_may_make_the_variance_infinite():
    source = "=> X; 1; X => ; X; X => 2 X; 2*X*G; H => G; 1e-20*H; G => H; 1.5*G; G = 0; H = 1"
    result = dcme.steady_state(f"{source}; X = 0", max_states=2000)
    with pytest.warns(dcme.AccuracyWarning) as caught:
        assert result.moments["mean"]["X"] == pytest.approx(1)
    assert "'variance of X' comes to 1 on the listed states, but it may be" in str(
        caught[0].message
    )


def test_the_table_of_moments_has_a_tiny_mean_as_expectation_does():
    result = dcme.steady_state("=> X; 1; X => ; X; => Y; X >= 25; Y => ; Y; X = 0; Y = 0")
    assert result.moments["mean"]["Y"] == pytest.approx(poisson.sf(24, 1), rel=0.005, abs=0)


def test_the_means_of_a_course_have_what_only_rare_states_make():
    course = dcme.time_course("=> X; 1; => Y; X >= 30; X = 0; Y = 0", times=[0, 1, 2])
    made = [poisson.sf(np.arange(30, 80), time).sum() for time in (0, 1, 2)]
    assert course.mean["Y"].tolist() == pytest.approx(made, rel=0.005, abs=0)


@pytest.mark.parametrize(
    "source",
    [
        case("rare_founder"),
        "X => ; k*X; X => 2 X; g*X; k = 14; g = 0; X = 5; at time > 2: k = 0, g = 1",
    ],
)
def test_a_mean_that_rare_survivors_may_carry_gives_a_warning(source):
    course = dcme.time_course(source, 0, 30, 16)
    with pytest.warns(dcme.AccuracyWarning, match="mean or sd of X at time 30"):
        assert course.mean["X"][30] < 1
    with pytest.warns(dcme.AccuracyWarning, match="mean or sd of X"):
        assert dcme.time_course(source, times=[30]).at(30).moments["sd"]["X"] < 1


@pytest.mark.filterwarnings("error::sbml_dcme.AccuracyWarning")
def test_species_that_die_out_or_never_appear_give_no_warning():
    source = (
        "G => H; G*X/9; G => ; G; => X; 2; X => ; X; X => X + Y; 0*X; G = 1; H = 0; X = 1; Y = 0"
    )
    assert dcme.steady_state(source).moments["mean"][["G", "Y"]].tolist() == [0, 0]
    assert dcme.time_course(source, 0, 100, 6).mean["G"][100] < 1e-9
