"""Sensitivities against closed forms and central differences."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from tests.cases import case

BIRTH_DEATH = "=> X; ks; X => ; kd*X; X = 0; ks = 2; kd = 0.25\n"


@cache
def solved(name):
    return dcme.steady_state(case(name))


def by_complex_step(formula, values):
    """The gradient of a closed form, exact to rounding."""
    return [formula(**{**values, k: v + 1e-30j}).imag / 1e-30 for k, v in values.items()]


def by_differences(source, name, measure, step=1e-5):
    model = dcme.load(source)
    value = model.parameters[name]
    above, below = (
        measure(dcme.steady_state(dcme.load(model, parameters={name: at}), tol=1e-12))
        for at in (value * (1 + step), value * (1 - step))
    )
    return (above - below) / (2 * step * value)


def telegraph_square(kon, koff, ktx, kd):
    on = kon / (kon + koff)
    return ktx / kd * on * (1 + ktx / kd * (kon + kd) / (kon + koff + kd))


@pytest.mark.parametrize(
    ("name", "expression", "formula"),
    [
        ("birth_death", "X", lambda ks, kd: ks / kd),
        ("birth_death", "X^2", lambda ks, kd: ks / kd + (ks / kd) ** 2),
        ("gene_expression", "mRNA", lambda ke, kt, km, kd: ke / km),
        ("gene_expression", "Protein", lambda ke, kt, km, kd: ke * kt / km / kd),
        ("telegraph", "On", lambda kon, koff, ktx, kd: kon / (kon + koff)),
        ("telegraph", "M", lambda kon, koff, ktx, kd: ktx / kd * kon / (kon + koff)),
        ("telegraph", "M*M", telegraph_square),
    ],
)
def test_they_equal_the_analytic_ones(name, expression, formula):
    table = solved(name).sensitivities(of=expression)
    values = dict(dcme.load(case(name)).parameters[table.columns])
    exact = np.array(by_complex_step(formula, values))
    found = table.loc[expression].to_numpy()
    np.testing.assert_allclose(found[exact != 0], exact[exact != 0], rtol=1e-8)
    scales = formula(**values) / np.array(list(values.values()))
    assert (np.abs(found) <= 1e-8 * scales)[exact == 0].all()


def test_they_agree_with_central_differences_on_the_toggle_switch():
    table = solved("toggle_switch").sensitivities("ksA", "kbB", "kuA")
    assert list(table.index) == list(solved("toggle_switch").moments.index)
    for name in table:
        exact = by_differences(case("toggle_switch"), name, lambda r: r.moments["mean"], 3e-4)
        np.testing.assert_allclose(table[name], exact, rtol=1e-6, atol=1e-8)


def test_the_landscape_has_the_derivative_of_each_probability():
    result = solved("birth_death")
    table = result.sensitivities("ks", "kd", landscape=True)
    assert list(table.columns) == ["X", "ks", "kd"]
    assert table["X"].equals(result.landscape["X"])
    exact = stats.poisson.pmf(table["X"], 40) * (table["X"] - 40)
    np.testing.assert_allclose(table["ks"], exact, rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(table["kd"], -40 * exact, rtol=1e-8, atol=4e-10)


def test_an_expression_may_read_the_parameter_itself():
    result = dcme.steady_state(BIRTH_DEATH + "flux := kd*X")
    table = result.sensitivities(["ks", "kd"], of={"loss": "kd*X", "rule": "flux", "k": "ks^2"})
    np.testing.assert_allclose(table, [[1, 0], [1, 0], [4, 0]], atol=1e-8)


def test_a_probability_has_a_derivative():
    found = solved("birth_death").sensitivities("ks", of="X > 50").iloc[0, 0]
    assert found == pytest.approx(40 * stats.poisson.pmf(50, 40), rel=1e-8)


@pytest.mark.parametrize("sign", ["=", ":="])
def test_a_parameter_with_a_formula_follows_it_unless_it_is_the_one_varied(sign):
    result = dcme.steady_state(f"=> X; ks; X => ; kd*X; X = 0; a = 3; kd = 2; ks {sign} a^2*kd")
    table = result.sensitivities("a", "ks", "kd", of=["X", "ks*X"])
    np.testing.assert_allclose(table, [[6, 0.5, 0], [216, 18, 81]], atol=1e-7)
    assert list(result.sensitivities().columns) == ["kd", "a"]


def test_a_local_parameter_is_named_by_its_reaction():
    text = dcme.importer.model.example_files()["birth_death"].read_text()
    local = '<listOfLocalParameters><localParameter id="ks" value="3"/></listOfLocalParameters>'
    result = dcme.steady_state(text.replace("</kineticLaw>", f"{local}</kineticLaw>", 1))
    np.testing.assert_allclose(result.sensitivities("R1.ks", "ks"), [[40, 0]], rtol=1e-8)


def test_the_weights_of_several_outcomes_change():
    text = "S => A; a*S; S => B; b*S; A => A + X; 5*A; X => ; X; S = 1; A = 0; B = 0; X = 0; a = 1"
    table = dcme.steady_state(f"{text}; b = 3").sensitivities("a", "b", of=["A", "X"])
    np.testing.assert_allclose(table, np.array([[3, -1], [15, -5]]) / 16, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "zero", "species", "exact"),
    [
        ("birth_death", "ks", "X", 40),
        ("telegraph", "kon", "M", 40),
        ("telegraph", "koff", "M", -120),
    ],
)
@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_a_rate_constant_of_zero_opens_states_that_were_not_listed(name, zero, species, exact):
    result = dcme.steady_state(dcme.load(case(name), parameters={zero: 0}))
    assert result.sensitivities(zero).loc[species, zero] == pytest.approx(exact, rel=1e-8)
    table = result.sensitivities(zero, landscape=True)
    assert table[species] @ table[zero] == pytest.approx(exact, rel=1e-6)


def test_a_rate_constant_of_zero_may_open_another_outcome():
    result = dcme.steady_state("S => A; 4*S; S => B; b*S; S = 1; A = 0; B = 0; b = 0")
    np.testing.assert_allclose(result.sensitivities("b")["b"], [0, -0.25, 0.25], atol=1e-12)


def test_a_leak_that_would_drain_the_steady_state_is_refused_or_left_out():
    result = dcme.steady_state(
        "A => B; k*A; B => A; B; B => C; leak*B; A = 1; B = 0; C = 0; k = 1; leak = 0"
    )
    with pytest.raises(dcme.ModelError, match=r"no derivative by leak.*another final set"):
        result.sensitivities("leak")
    with pytest.warns(dcme.ModelWarning, match="Left out.*leak"):
        table = result.sensitivities()
    np.testing.assert_allclose(table, [[-0.25], [0.25], [0]], atol=1e-12)


def test_a_parameter_that_sets_initial_counts_is_refused_or_named():
    result = dcme.steady_state(
        "A => B; k*A; B => A; B; A = 2*half; half = n/2; B = 0; k = 1; n = 6"
    )
    with pytest.raises(dcme.ModelError, match="only the initial count of A"):
        result.sensitivities("n")
    assert list(result.sensitivities().columns) == ["k"]
    result = dcme.steady_state(BIRTH_DEATH + "X = ks/kd")
    with pytest.warns(dcme.ModelWarning, match="ks also sets the initial count of X"):
        assert result.sensitivities("ks").loc["X", "ks"] == pytest.approx(4, rel=1e-8)


def test_a_threshold_has_a_derivative_only_between_counts():
    text = "=> X; piecewise(ks, X < top, 1); X => ; X; X = 0; ks = 5; top = 4"
    with pytest.raises(dcme.ModelError, match="jumps or bends at its value, at X = 4"):
        dcme.steady_state(text).sensitivities("top")
    table = dcme.steady_state(text + ".5").sensitivities("top", "ks")
    exact = by_differences(text + ".5", "ks", lambda result: result.expectation("X"))
    np.testing.assert_allclose(table, [[0, exact]], rtol=1e-7)


def test_firings_that_set_off_an_event_count_where_they_end():
    text = BIRTH_DEATH + "top = 6; reset: at X >= top: X = 1"
    result = dcme.steady_state(text)
    exact = by_differences(text, "ks", lambda result: result.expectation("X"))
    assert result.sensitivities("ks").loc["X", "ks"] == pytest.approx(exact, rel=1e-7)
    with pytest.raises(dcme.ModelError, match="event reset"):
        result.sensitivities("top")


def test_hill_constants_have_derivatives_also_where_the_count_is_zero():
    text = "=> X; 1 + 9*(X/K)^n/(1 + (X/K)^n); X => ; X; X = 0; K = 4; n = 2.5"
    table = dcme.steady_state(text).sensitivities("K", "n")
    exact = [by_differences(text, name, lambda result: result.expectation("X")) for name in table]
    np.testing.assert_allclose(table.loc["X"], exact, rtol=1e-7)


def test_a_parameter_that_acts_only_in_the_tail_gets_the_sizes_it_needs():
    text = BIRTH_DEATH + "X => ; piecewise(k*X, X == 35, 0); k = 1e-30"
    chances = stats.poisson.pmf(np.arange(35, 200), 8)
    exact = -4 * chances @ (np.arange(35, 200) - 8)
    assert dcme.steady_state(text).sensitivities("k").iloc[0, 0] == pytest.approx(exact, rel=1e-8)


@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_given_sizes_that_cut_off_a_derivative_are_named():
    result = dcme.steady_state(dcme.load(case("birth_death"), parameters={"ks": 0}), sizes=[0])
    with pytest.warns(dcme.AccuracyWarning, match="size 0 of MEG X"):
        result.sensitivities("ks")


def test_a_result_keeps_them_through_pickling():
    result = pickle.loads(pickle.dumps(solved("telegraph")))
    np.testing.assert_allclose(
        result.sensitivities(), solved("telegraph").sensitivities(), atol=1e-10
    )


@pytest.mark.parametrize(
    ("names", "options", "message"),
    [
        (["kS"], {}, "Did you mean 'ks'"),
        (["X"], {}, "is a species"),
        (["ks", "ks"], {}, "named twice"),
        ([3], {}, "by its name"),
        ([], {"of": "X*time"}, "no `time`"),
        ([], {"of": "X", "landscape": True}, "takes no `of`"),
    ],
)
def test_bad_questions_are_refused(names, options, message):
    with pytest.raises(dcme.ModelError, match=message):
        solved("birth_death").sensitivities(*names, **options)
