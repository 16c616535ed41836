import numpy as np
import pytest

import sbml_dcme as dcme


def logistic(capacity):
    return f"X => 2 X; 2*X; X => ; X + X*X/{capacity}; X = 5"


def test_the_logistic_model_matches_a_dense_eigenvector():
    counts = np.arange(1, 101)
    births, deaths = 2.0 * counts * (counts < 100), counts + counts**2 / 10
    generator = np.diag(births[:-1], -1) + np.diag(deaths[1:], 1) - np.diag(births + deaths)
    values, vectors = np.linalg.eig(generator)
    slowest = vectors[:, values.real.argmax()].real
    result = dcme.quasi_stationary(logistic(10))
    ours = result.landscape.set_index("X")["probability"].reindex(counts, fill_value=0)
    assert isinstance(result, dcme.Distribution) and "decay rate" in repr(result)
    np.testing.assert_allclose(ours, slowest / slowest.sum(), atol=1e-11)
    assert result.decay_rate == pytest.approx(-values.real.max(), rel=1e-9)


def test_a_tiny_decay_rate_is_the_inverse_of_the_mean_time_to_extinction():
    model = dcme.load(logistic(400), initial={"X": 400})
    mean = dcme.first_passage(model, "X == 0").mean
    assert mean > 1e50
    assert dcme.quasi_stationary(model).decay_rate * mean == pytest.approx(1, rel=1e-9)


def test_a_dying_population_has_a_geometric_limit():
    result = dcme.quasi_stationary("X => 2 X; X; X => ; 1.1*X; X = 5")
    assert (result.expectation("X"), result.decay_rate) == pytest.approx((11, 0.1), rel=1e-9)


@pytest.mark.parametrize("second", [1, 1.001])
def test_modes_that_decay_alike_are_told_apart(second):
    result = dcme.quasi_stationary(f"A => B; A; B => ; {second}*B; A = 1; B = 0")
    assert result.probability("A == 1") == pytest.approx(1 - 1 / second, abs=1e-9)
    assert result.decay_rate == pytest.approx(1)


def test_absorption_may_leave_other_species_going():
    result = dcme.quasi_stationary("G => ; 0.5*G; => X; 3; X => ; X; G = 1; X = 0")
    assert (result.decay_rate, result.expectation("X")) == pytest.approx((0.5, 3), rel=1e-9)


def test_a_size_that_is_too_small_warns():
    with pytest.warns(dcme.AccuracyWarning, match="MEG X is too small"):
        dcme.quasi_stationary(logistic(10), sizes=[15])


@pytest.mark.parametrize(
    ("model", "error", "words"),
    [
        ("=> X; 1; X => ; X; X = 0", dcme.ModelError, "never absorbed"),
        ("X => ; X*(X - 1); X = 1", dcme.ModelError, "absorbing already"),
        ("X => 2 X; 2*X; X => ; X; X = 5", dcme.NoSteadyStateError, "X grows"),
        ("=> X; 1; X = 0", dcme.NoSteadyStateError, "X grows"),
        ("X => ; time*X; X = 5", dcme.NoSteadyStateError, "depends on time"),
    ],
)
@pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")
def test_models_without_such_a_limit_are_refused(model, error, words):
    with pytest.raises(error, match=words):
        dcme.quasi_stationary(model)


def test_two_survivors_that_last_equally_long_are_not_told_apart_in_silence():
    rivals = """X => 2 X; 2*X; X => ; X + X*(X + Y/2)/10; X = 5
        Y => 2 Y; 2*Y; Y => ; Y + Y*(Y + X/2)/10; Y = 5"""
    with dcme.errors.collecting() as caught:
        means = dcme.quasi_stationary(rivals).moments["mean"]
    assert means["X"] == pytest.approx(means["Y"]) or "equally long" in str(caught[-1])
    alone = dcme.quasi_stationary(dcme.load(rivals, initial={"Y": 0}))
    assert alone.expectation("X") == pytest.approx(means.sum())


def test_a_switch_that_counts_as_absorption_is_pointed_out():
    model = "=> X; 5*k; X => ; X; X = 5; k = 2; at X > 12: k = 1; at X < 3: k = 2"
    with pytest.warns(dcme.ModelWarning, match="as soon as an event changes k_switch"):
        dcme.quasi_stationary(model)


def test_sets_that_last_equally_long_are_weighed_by_enough_states():
    # X climbs until G turns into A or B, more often B when X is high. Both then decay alike.
    model = (
        "=> X; 30*G; G => A; G*(1 + piecewise(0, X > 25, 0.5)); G => B; G*X/40;"
        "A => ; 0.1*A; B => ; 0.1*B; X => ; 50*X*(1 - G); G = 1; X = 0; A = 0; B = 0"
    )
    late = dcme.time_course(model, times=[30]).mean.loc[30]
    with dcme.errors.collecting():
        found = dcme.quasi_stationary(model).probability("B == 1")
    assert found == pytest.approx(late["B"] / (late["A"] + late["B"]), rel=1e-6)
