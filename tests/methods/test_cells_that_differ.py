"""Draws made once per cell, against laws that are known in closed form."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from tests.cases import ROOT

VARYING, RANDOM_START = (ROOT / f"tests/models/{x}.ant" for x in ("varying_rate", "random_start"))
GENE = "=> X; k; X => ; g*X; X = 0; k = 20; g = 1"
TWO_TYPES = {"k": "2 + 4*bernoulli(0.25)"}
NEGATIVE_BINOMIAL = stats.nbinom(4, 1 / 6)


def distance(result, law):
    table = result.marginal("X")
    exact = law(table["X"])
    return (np.abs(table["probability"] - exact).sum() + 1 - exact.sum()) / 2


def two_types(counts, share=1.0):
    return 0.75 * stats.poisson.pmf(counts, 2 * share) + 0.25 * stats.poisson.pmf(counts, 6 * share)


def test_a_gamma_rate_gives_a_negative_binomial(tmp_path):
    result = dcme.steady_state(VARYING)
    assert distance(result, NEGATIVE_BINOMIAL.pmf) <= result.error_estimate <= 1e-9
    assert math.isnan(result.error_bound)
    assert result.info["cells_solved"] < 100
    result.save(tmp_path / "saved")
    for one in (result, dcme.read(tmp_path / "saved"), pickle.loads(pickle.dumps(result))):
        assert one.variance_parts("X").tolist() == pytest.approx([20, 100], rel=1e-7)
        assert one.probability("X == 0") == pytest.approx(1 / 1296, rel=1e-7)
        for ask in (lambda x: x.expectation("k*X"), lambda x: x.sensitivities()):
            with pytest.raises(dcme.ModelError, match=r"\bk\b"):
                ask(one)
    with pytest.raises(dcme.ModelError, match="same draws"):
        result.given("X > 3").variance_parts("X")


def test_a_discrete_draw_keeps_the_proof():
    result = dcme.time_course(RANDOM_START, times=[0, 1])
    kept = math.exp(-0.5)
    assert distance(result.at(1), stats.poisson(12 * kept).pmf) <= result.at(1).error_bound <= 1e-9
    parts = result.variance_parts("X").loc[1].tolist()
    assert parts == pytest.approx([12 * kept * (1 - kept), 12 * kept**2])


def test_drawn_counts_beside_other_draws_add_no_solves_unless_they_must():
    model = dcme.load(GENE, parameters=TWO_TYPES, initial={"X": "poisson(3)"})
    steady, course = dcme.steady_state(model), dcme.time_course(model, times=[math.log(2)])
    assert steady.info["cells_solved"] == course.info["cells_solved"] == 2
    assert distance(steady, two_types) <= steady.error_bound <= 1e-9
    half, law = course.at(math.log(2)), stats.poisson.pmf
    assert distance(half, lambda x: 0.75 * law(x, 2.5) + 0.25 * law(x, 4.5)) <= half.error_bound
    with pytest.raises(dcme.ModelError, match="same draws"):
        course.variance_parts("X")
    closed = "Y => X; k*Y; X => Y; 2*X; X = 0; Y = 1 + bernoulli(0.5); k = 2 + 4*bernoulli(0.25)"
    assert dcme.steady_state(closed).moments["mean"]["X"] == pytest.approx(1.5 * 0.5625)


def test_each_cell_keeps_its_draw_from_before_time_0():
    model = dcme.load(GENE + "; at time > 0: k = 0", parameters=TWO_TYPES)
    result = dcme.time_course(model, times=[1], preequilibrate=True).at(1)
    assert distance(result, lambda x: two_types(x, math.exp(-1))) < 1e-8
    with pytest.warns(dcme.ModelWarning, match="draws anew"):
        dcme.time_course(model, times=[1], initial_distribution=result)


def test_the_slow_cells_count_in_a_passage():
    passage = dcme.first_passage(VARYING, "X >= 1", times=[0.1], tol=1e-5)
    assert (passage.mean, passage.sd) == pytest.approx((1 / 15, math.sqrt(2) / 15), rel=1e-5)
    assert passage.cdf["probability"].item() == pytest.approx(1 - 1.5**-4, rel=1e-5)


def test_a_cycle_is_mixed_at_each_phase(tmp_path):
    text = "=> X; k; X = 0; k = 1; T = 1; at time >= T: X = binomial(X, 0.5), T = T + 1"
    cycle = dcme.steady_state(dcme.load(text, parameters=TWO_TYPES), period=1, tol=1e-6)
    assert cycle.moments["mean"]["X"] == pytest.approx(4.5, rel=1e-5)
    cycle.save(tmp_path / "saved")
    assert distance(dcme.read(tmp_path / "saved").at(0.5), lambda x: two_types(x, 1.5)) < 1e-6


def test_a_sweep_moves_the_argument_of_a_draw():
    model = dcme.load(GENE, parameters={"k": "2 + 4*bernoulli(p)", "p": 0.5})
    assert dcme.sweep(model, {"p": [0, 0.25, 1]})["X"].tolist() == pytest.approx([2, 3, 6])


def test_linear_noise_is_mixed_and_saved(tmp_path):
    model = dcme.load(GENE, parameters={"k": "1e4*(1 + bernoulli(0.5))"})
    dcme.steady_state(model, method="lna", seed=1).save(tmp_path / "saved")
    result = dcme.read(tmp_path / "saved")
    assert result.variance_parts("X").tolist() == pytest.approx([1.5e4, 2.5e7])
    assert result.probability("X < 15000") == pytest.approx(0.5)


@pytest.mark.parametrize(
    ("text", "runs", "mean", "variance"),
    [
        ("=> X; k; X = 0; k = gamma(4, 5)", 4000, 20, 120),
        ("=> X; k; X = poisson(k); k = uniform(0, 12)", 4000, 12, 60),
        # The time of an event is no count, so the model is read again for each run.
        ("=> X; k; X = 0; k = 40; T = uniform(0, 1); at time > T: k = 0", 200, 20, 20 + 400 / 3),
    ],
)
def test_each_run_is_a_new_cell(text, runs, mean, variance):
    result = dcme.simulate(text, times=[1], runs=runs, seed=1)
    assert list(result.paths) == ["run", "time", "X"]
    assert abs(result.mean["X"][1] - mean) < 4 * math.sqrt(variance / runs)
    assert result.sd["X"][1] ** 2 == pytest.approx(variance, rel=7 / math.sqrt(runs))


def test_the_spread_of_a_draw_is_fitted():
    counts = NEGATIVE_BINOMIAL.rvs(500, random_state=1)
    found = dcme.fit(VARYING, pd.DataFrame({"X": counts}), {"shape": 2, "level": 10})
    shape, level = found.parameters["estimate"]

    def exact(shape):
        return stats.nbinom.logpmf(counts, shape, shape / (shape + level)).sum()

    assert level == pytest.approx(counts.mean(), rel=1e-4)
    assert found.log_likelihood == pytest.approx(exact(shape), abs=1e-5)
    assert exact(shape) > max(exact(shape * 0.999), exact(shape * 1.001))
    error = math.sqrt((level + level**2 / shape) / 500)
    assert found.parameters["standard_error"]["level"] == pytest.approx(error, rel=1e-3)


def test_the_share_of_a_type_is_fitted_with_capture():
    model = dcme.load(GENE, parameters={"k": "2 + 58*bernoulli(p)", "p": 0.5})
    cells = pd.DataFrame({"X": [0, 1, 2] * 10 + [29, 31] * 5})
    found = dcme.fit(model, cells, ["p"], capture=0.5)
    assert found.parameters.loc["p"].tolist() == pytest.approx([0.25, 0.0685], abs=1e-4)


def test_the_command_takes_draws(tmp_path, capsys):
    (tmp_path / "gene.ant").write_text(GENE)
    options = ["--set", "k=2+binomial(2, p),p=0.5", "--output", str(tmp_path / "saved")]
    assert not main([str(tmp_path / "gene.ant"), *options])
    assert dcme.read(tmp_path / "saved").variance_parts("X").tolist() == pytest.approx([3, 0.5])


def test_a_number_removes_a_draw_and_a_draw_a_number():
    alike = dcme.load(RANDOM_START, initial={"X": 3})
    assert dcme.time_course(alike, times=[0]).sd["X"][0] == 0
    again = dcme.load(alike, initial={"X": "binomial(4, 0.5)"})
    assert dcme.time_course(again, times=[0]).sd["X"][0] == pytest.approx(1)


def test_tellurium_s_one_cell_is_not_taken_for_all():
    roadrunner = pytest.importorskip("roadrunner")
    antimony = pytest.importorskip("antimony")
    antimony.loadAntimonyString("=> X; k; X => ; X; X = 0; k = 2*u; u = uniform(1, 3)")
    model = dcme.load(roadrunner.RoadRunner(antimony.getSBMLString()))
    assert model.parameters["k"] == 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"k": "normal(20, 5)"}}, "draw of k .* negative"),
        ({"parameters": {"g": "uniform(-1, 3)"}}, "draw of g .* negative"),
        ({"parameters": {"k": "gamma(-4, 5)"}}, "k cannot be drawn .* shape above 0"),
        ({"parameters": {"k": "gamma(4)"}}, "1 argument"),
        ({"parameters": {"k": "gamma(a, 5)"}}, "Unknown name 'a'"),
        ({"parameters": {"k": "beta(1, 2)"}}, "can draw from"),
        ({"initial": {"X": "normal(100, 10)"}}, "X starts at .* whole"),
        ({"initial": {"X": "5 - poisson(2)"}}, "X starts at -"),
    ],
)
def test_a_draw_that_cannot_be_right_is_refused_by_name(options, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(GENE, **options)


@pytest.mark.parametrize(
    "ask",
    [
        dcme.meg_sizes,
        dcme.quasi_stationary,
        lambda model: dcme.fit(model, pd.DataFrame({"X": [1]}), ["k"]),
        lambda model: dcme.log_likelihood(model, pd.DataFrame({"X": [1]}), capture="1/k"),
    ],
)
def test_nothing_takes_the_median_cell_for_all(ask):
    with pytest.raises(dcme.ModelError, match=r"\bk\b"):
        ask(dcme.load(GENE, parameters=TWO_TYPES))
