"""Conditions, observables, captures, missing counts and starts from rest, against closed forms."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.solution import Solution
from sbml_dcme.inference.states import Chains
from tests.cases import case

pytestmark = pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")

DOSED = "=> X; k*dose; X => ; g*X; X = 0; k = 3; dose = 1; g = 1; k0 = 2"
CONVERSION = "=> A; 6; A => B; 2*A; B => ; B; A = 0; B = 0"
TIMES, COUNTS = np.array([0.5, 1, 1, 2.5, 4]), np.array([2, 5, 3, 9, 4])


def estimates(*arguments, **options):
    return dcme.fit(*arguments, **options).parameters["estimate"].tolist()


def poisson(counts, means):
    return pytest.approx(stats.poisson.logpmf(counts, means).sum(), abs=1e-6, rel=0)


def test_a_column_that_a_rule_defines_is_measured():
    cells = {"nuc": [1, 1, 0, 2, 1], "total": [13, 14, 15, 16, 12]}
    assert estimates(case("total_column"), cells, "k") == pytest.approx([10.5], rel=1e-4)


@pytest.mark.parametrize("heading", ["dose", "Dose (mM)"])
def test_a_column_named_after_a_parameter_sets_it(heading):
    result = dcme.fit(DOSED, {"X": [9, 11, 39, 41], heading: [1, 1, 4, 4]}, "k")
    assert result.parameters.loc["k", "estimate"] == pytest.approx(10, rel=1e-4)
    assert result.info["conditions"] == ["dose"]


def test_conditions_may_change_the_initial_counts_and_close_a_reaction():
    text = "X => ; X; => X; k; X = n; n = 5; k = 0"
    cells = {"time": [1, 1, 2], "X": [2, 9, 3], "n": [5, 20, 0], "k": [0, 0, 4]}
    exact = stats.binom.logpmf([2, 9], [5, 20], np.exp(-1)).sum()
    exact += stats.poisson.logpmf(3, 4 * -np.expm1(-2))
    assert dcme.log_likelihood(text, cells) == pytest.approx(exact, abs=1e-6)


def test_missing_counts_are_summed_out():
    assert estimates("=> R; k; R => ; R; R = 0; k = 1", "id,R\n1,3\n2,\n3,5\n4,4\n", "k") == [
        pytest.approx(4, rel=1e-4)
    ]
    cells = {"A": [1, None, 4, None], "B": [7, 2, None, None]}
    assert dcme.log_likelihood(CONVERSION, cells) == poisson([1, 4, 7, 2], [3, 3, 6, 6])


def test_any_column_can_be_observed_as_an_expression():
    found = dcme.log_likelihood(CONVERSION, {"all spots": [4, 30]}, observe={"all spots": "A + B"})
    assert found == poisson([4, 30], 9)


@pytest.mark.parametrize(
    ("source", "rest"),
    [
        (DOSED, {"k": "k0"}),
        ("=> X; r; X => ; X; X = 0; k = 3; k0 = 2; r = k0; at time > 0: r = k", True),
        ("=> X; piecewise(k, time > 0, k0); X => ; X; X = 0; k = 3; k0 = 2", True),
    ],
)
def test_cells_start_from_rest(source, rest):
    cells = {"time": [0, 0, 0, 1, 1, 1], "X": [4, 5, 6, 14, 15, 16]}
    found = estimates(source, cells, ["k0", "k"], preequilibrate=rest)
    assert found == pytest.approx([5, 20.8198], rel=2e-4)


def test_a_dose_is_absent_at_rest():
    cells = pd.DataFrame({"time": TIMES, "X": COUNTS, "dose": [1, 1, 2, 2, 0.5]})
    means = 1.5 * np.exp(-TIMES) + 3 * cells["dose"] * -np.expm1(-TIMES)
    assert dcme.log_likelihood(DOSED, cells, preequilibrate={"dose": 0.5}) == poisson(COUNTS, means)


def test_captures_thin_each_cell_and_column():
    cells = pd.DataFrame({"A": [1, 0, 2], "B": [3, 1, 0], "q": [0.5, 0.1, 1]})
    both = cells[["A", "B"]]
    assert dcme.log_likelihood(CONVERSION, both, capture=0.4) == poisson(both, [1.2, 2.4])
    exact = poisson(both, np.outer(cells["q"], [3, 6]))
    assert dcme.log_likelihood(CONVERSION, cells, capture="q") == exact
    assert dcme.log_likelihood(CONVERSION, both, capture=cells["q"]) == exact
    found = dcme.log_likelihood(CONVERSION, cells, capture={"B": "q"})
    assert found == poisson(both, np.column_stack([[3] * 3, 6 * cells["q"]]))


def test_a_capture_can_be_fitted_with_its_error():
    counts = np.random.default_rng(1).poisson(6 * 0.3, 200)
    result = dcme.fit(CONVERSION, {"B": counts}, {"seen": 0.9}, capture="seen")
    exact = [counts.mean() / 6, np.sqrt(counts.mean() / 200) / 6]
    assert result.parameters.loc["seen"].tolist() == pytest.approx(exact, rel=1e-4)
    with pytest.warns(dcme.ModelWarning, match="seen lies at a limit"):
        result = dcme.fit(CONVERSION, {"B": [7, 9, 8]}, {"seen": 0.5}, capture="seen")
    assert result.intervals().loc["seen", "upper"] == 1


def test_bursts_give_the_negative_binomial():
    model = dcme.load("J: => X; k; X => ; X; X = 0; k = 2; b = 4", bursts={"J": "b"})
    exact = stats.nbinom.logpmf([0, 7, 90], 2, 1 / 5).sum()
    assert dcme.log_likelihood(model, {"X": [0, 7, 90]}) == pytest.approx(exact, abs=1e-7)
    counts = np.random.default_rng(1).negative_binomial(3, 1 / 3, 300)
    k, b = estimates(model, {"X": counts}, ["k", "b"])
    assert k * b == pytest.approx(counts.mean(), rel=1e-4)


def test_events_set_counts_and_rates():
    text = "=> X; k; X => ; X; X = 0; k = 3; at time >= 1: X = X + 40; at time > 2: k = 2*k"
    cells = {"time": [1, 3], "X": [42, 12]}
    later = 3 * (np.exp(-1) - np.exp(-3)) + 6 * -np.expm1(-1)
    left = np.arange(13)
    exact = np.log(stats.binom.pmf(left, 40, np.exp(-2)) @ stats.poisson.pmf(12 - left, later))
    exact += stats.poisson.logpmf(2, 3 * -np.expm1(-1))
    assert dcme.log_likelihood(text, cells) == pytest.approx(exact, abs=1e-6)


def test_division_halves_a_poisson_mean():
    cells = {"time": [25, 55], "X": [12, 31]}
    course = dcme.time_course(case("division"), times=cells["time"])
    assert dcme.log_likelihood(case("division"), cells) == poisson(cells["X"], course.mean["X"])


def test_a_short_pulse_is_not_stepped_over():
    text = "=> X; 500*exp(-((time - 7.3)/0.01)^2); X = 0"
    assert dcme.log_likelihood(text, {"time": [20], "X": [7]}) == poisson(7, 5 * np.sqrt(np.pi))


@pytest.mark.parametrize(
    ("rate", "made"),
    [
        ("1 + 5e4*exp(-((time - 7.3013)/1e-4)^2)", 20 + 5 * np.sqrt(np.pi)),
        ("5e7*exp(-((time - 7.3013)/1e-7)^2)", 5 * np.sqrt(np.pi)),
        ("1 - exp(-((time - 7.3013)/3e-4)^2)", 20 - 3e-4 * np.sqrt(np.pi)),
        ("1 + max(0, 5e4 - 5e8*abs(time - 7.3013))", 25),
        ("1 + 2e4*(tanh(1e6*(time - 7.3013)) - tanh(1e6*(time - 7.3014)))", 24),
        ("500*exp(-((time - 3)/0.01)^2) + 9*exp(-((time - 14)/0.02)^2)", 5.18 * np.sqrt(np.pi)),
    ],
)
def test_no_pulse_is_too_narrow_or_too_low(rate, made):
    found = dcme.log_likelihood(f"=> X; {rate}; X = 0", {"time": [20], "X": [12]})
    assert found == poisson(12, made)


@pytest.mark.parametrize(
    "shape", ["exp(-((time - on)/0.01)^2)*90", "(1 + tanh(200*(time - on)))/9"]
)
def test_earlier_calls_do_not_spoil_a_likelihood(shape):
    for on in (7.3, 7.7, 7.0):
        made = 0.9 * np.sqrt(np.pi) if "exp" in shape else 2 * (20 - on) / 9
        found = dcme.log_likelihood(f"=> X; {shape}; X = 0; on = {on}", {"time": [20], "X": [4]})
        assert found == poisson(4, made)


@pytest.mark.parametrize("rest", [None, True])
def test_a_timed_event_may_change_what_an_event_on_the_counts_assigns(rest):
    text = """=> X; k; X => ; X; X = 0; k = 10; r = 0
    at time > 1: r = 3; at time >= 1.7: r = r + 2, X = X + 1; at X > 7: X = r"""
    cells = {"time": [0.5, 1.5, 1.7, 2], "X": [7, 3, 5, 2]}
    course = dcme.time_course(text, times=cells["time"], preequilibrate=rest, tol=1e-12)
    chances = [course.at(t).probability(f"X == {x}") for t, x in zip(*cells.values(), strict=True)]
    found = dcme.log_likelihood(text, cells, preequilibrate=rest)
    assert found == pytest.approx(np.log(chances).sum(), abs=1e-6, rel=0)
    with warnings.catch_warnings(action="ignore"):  # four cells say little
        result = dcme.fit(text, cells, ["k"], preequilibrate=rest)
    assert result.log_likelihood >= found
    assert len(result.goodness(seed=1)) == 4
    with pytest.raises(dcme.ModelError, match="`preequilibrate` sets r"):
        dcme.log_likelihood(text, cells, preequilibrate={"r": 1})


def test_a_mode_far_from_the_start_is_found():
    model = dcme.load(case("hidden_mode"))
    table = dcme.steady_state(model).marginal("X").set_index("X")["probability"]
    assert dcme.log_likelihood(model, {"X": [3]}) == pytest.approx(np.log(table[3]), abs=1e-6)


@pytest.mark.parametrize("speed", [1, 1e5])
@pytest.mark.parametrize(
    "course",
    [
        "r := k*(1 + sin(w*time))",
        "r := piecewise(k, time > w, 1)",
        "r = 1; at time > w: r = k",
        "r := k*max(0.5, time - w)",
    ],
)
def test_the_adjoint_is_the_gradient(course, speed):
    text = f"""
        Off => On; {speed}*a*Off; On => Off; {speed}*On; => X; r*On; X => ; g*X
        Off = 1; On = 0; X = 0; a = 2; g = 0.7; k = 6; w = 0.8; q = 0.6; {course}
    """
    model, design = dcme.load(text), Design(capture="q", preequilibrate=True)
    cells = design.read({"time": TIMES, "X": COUNTS}, model)
    likelihood = Likelihood(Experiment(model, cells, design, list("agkwq")), 1e-9, Chains(None))
    position = np.log([2, 0.7, 6, 0.8, 0.6])
    found = likelihood.evaluate(position, gradient=True)
    assert found.solutions[0].course.plan.implicit == (speed > 1)
    direction = 1e-3 * np.array([1, -0.6, 0.8, 0.9, -0.7])
    above, below = (likelihood.evaluate(position + side * direction).value for side in (1, -1))
    assert found.gradient @ direction == pytest.approx((above - below) / 2, abs=3e-7)


@pytest.mark.parametrize("tol", [1e-5, 1e-9])
@pytest.mark.parametrize("speed", [1, 1e4])
def test_the_stated_error_holds(tol, speed):
    text = f"=> X; 4*time; X => ; X; A => B; {speed}*A; B => A; B; X = 0; A = 1; B = 0"
    found = dcme.log_likelihood(text, {"time": TIMES, "X": COUNTS}, tol=tol)
    exact = stats.poisson.logpmf(COUNTS, 4 * (TIMES + np.expm1(-TIMES))).sum()
    assert abs(found - exact) <= found.error <= 500 * tol


def test_a_second_call_with_other_parameters_is_as_right():
    for k in (3, 3.5, 30, 0.5):
        found = dcme.log_likelihood(
            dcme.load(DOSED, parameters={"k": k}), {"time": TIMES, "X": COUNTS}
        )
        assert found == poisson(COUNTS, k * -np.expm1(-TIMES))


@pytest.mark.parametrize(
    ("column", "values", "advice"),
    [
        ("IPTG_conc", [1, 2] * 20, "pooled"),
        ("plate", ["a"] * 20 + ["b"] * 20, "pooled"),
        ("efficiency", [0.5] * 40, "capture='efficiency'"),
        ("K", [1, 2] * 20, "If it holds k,"),
        ("signal", [1, 2] * 20, "works that out itself"),
        ("cell", range(40), "taken for labels"),
    ],
)
def test_no_column_that_could_mean_something_is_dropped_in_silence(column, values, advice):
    text = "compartment cell = 1; species X in cell; signal := time; " + DOSED
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        cells = {"X": [2, 3] * 10 + [6, 7] * 10, column: values, "area": np.arange(40.0)}
        dcme.log_likelihood(text, cells)
    assert any(advice in str(one.message) for one in caught)
    assert not any("area" in str(one.message) for one in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"parameters": "dose"}, "the table has a column"),
        ({"observe": {"spots": "X"}}, "names the column 'spots'"),
        ({"observe": "X"}, "must map columns"),
        ({"capture": 1.5}, "at most 1"),
        ({"capture": "dose"}, "is 4 in row 1"),
        ({"capture": "eff"}, "Unknown name 'eff'"),
        ({"capture": "X"}, "cannot depend on counts"),
        ({"capture": {"Y": 0.5}}, "measured column"),
        ({"capture": [0.5]}, "each of the 2 cells"),
        ({"capture": "eff", "parameters": ["eff"]}, "give it a start"),
        ({"preequilibrate": True}, "needs cells with a column `time`"),
        ({"preequilibrate": {"kk": 1}}, "Unknown parameter"),
        ({"bounds": {"g": (1, 2)}}, "fitted parameter in `bounds`"),
        ({"bounds": {"k": (2, 1)}}, "a lower and a higher"),
        ({"bounds": {"k": (1, 2)}, "parameters": {"k": 5}}, "outside its `bounds`"),
        ({"starts": 0}, "`starts`"),
        ({"seed": -1}, "`seed`"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(dcme.ModelError, match=message):
        dcme.fit(DOSED, {"X": [3, 9], "dose": [1, 4]}, **{"parameters": "k", **options})


def test_a_series_of_captures_goes_by_its_index():
    shares = pd.Series([0.1, 0.9, 0.4, 0.7, 1.0])
    cells, exact = pd.DataFrame({"X": COUNTS}), poisson(COUNTS, 3 * shares)
    assert dcme.log_likelihood(DOSED, cells.sort_values("X"), capture=shares) == exact
    assert dcme.log_likelihood(DOSED, cells, capture={"X": shares[::-1]}) == exact
    assert dcme.log_likelihood(DOSED, cells.set_axis([0, 1, 2, 0, 1]), capture=shares) == exact
    assert dcme.log_likelihood(DOSED, cells.to_csv(index=False), capture=shares) == exact
    with pytest.raises(dcme.ModelError, match="index of `capture`"):
        dcme.log_likelihood(DOSED, cells, capture=shares.set_axis(list("abcde")))


def test_a_dose_of_zero_gives_no_warning():
    cells = {"X": COUNTS, "time": TIMES, "dose": [0] * 5}
    value = dcme.log_likelihood(DOSED, cells, preequilibrate={"dose": 4})
    assert value == poisson(COUNTS, 12 * np.exp(-TIMES))


def test_a_constant_column_does_not_hinder_the_fit_of_its_parameter():
    with pytest.warns(dcme.ModelWarning, match="'k' is not used"):
        assert estimates(DOSED, {"X": [9, 11], "k": [7, 7]}, "k") == pytest.approx([10], rel=1e-3)


def test_a_call_with_nearby_parameters_needs_no_way_back(monkeypatch):
    text = "=> X; k/(1 + a*(1 - exp(-time/1.5))*exp(-time/8)); X => ; X; X = 0; k = 9; a = 50"
    cells, nearby = {"time": [8, 40], "X": [1, 7]}, dcme.load(text, parameters={"a": 51})
    exact = dcme.log_likelihood(nearby, cells, tol=1e-12)
    for _ in range(2):
        dcme.log_likelihood(text, cells)
    monkeypatch.delattr(Solution, "step_back")
    found = dcme.log_likelihood(nearby, cells)
    assert abs(found - exact) <= found.error < 2e-7
