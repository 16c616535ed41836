"""The networks of Cao, Terebus and Liang (2016) at the paper's sizes."""

from functools import cache

import numpy as np
import pytest
import roadrunner
from scipy.stats import poisson

import sbml_dcme as dcme
from tests.cases import case, distance

SIZES = {
    "birth_death": {"X": 200},
    "gene_expression": {"mRNA": 64, "Protein": 2580},
    "toggle_switch": {"A": 120, "B": 80},
    "phage_lambda": {"CI2": 80, "Cro2": 38},
}


@cache
def solved(name):
    return dcme.steady_state(dcme.example(name), sizes=SIZES[name])


def close(value, rel=1e-9):
    return pytest.approx(value, rel=rel, abs=0)


@pytest.mark.parametrize(
    ("name", "states", "boundary", "upper", "means"),
    [
        ("birth_death", 201, [1.391010312e-72], [1.391010312e-72], {"X": 40}),
        (
            "gene_expression",
            167_765,
            [3.577983089e-30, 1.152040938e-32],
            [3.577983089e-30, 0.5969804377],
            {"mRNA": 10, "Protein": 1000},
        ),
        (
            "toggle_switch",
            38_400,
            [1.153004874e-24, 3.703263786e-24],
            [1.001461045e-23, 5.500971305e-23],
            {"A": 39.72520947, "B": 19.84289862},
        ),
        (
            "phage_lambda",
            82_071,
            [6.152724643e-80, 4.562647675e-32],
            [8.93323476e-16, 0.1567505721],
            {"CI2": 0.449411108, "Cro2": 2.063526468},
        ),
    ],
)
def test_at_the_papers_sizes_and_with_default_options(name, states, boundary, upper, means):
    result = solved(name)
    assert result.info["states"] == len(result.landscape) == states
    assert result.errors["size"].to_dict() == SIZES[name]
    assert result.errors["boundary_probability"].tolist() == close(boundary)
    assert result.errors["a_priori_upper"].tolist() == close(upper)
    assert (result.errors["a_priori_lower"] <= np.array(boundary) * (1 + 1e-9)).all()
    assert result.moments["mean"][list(means)].to_dict() == close(means)
    default = dcme.steady_state(dcme.example(name))
    assert default.error_bound <= 1e-9
    assert distance(default, result) <= default.error_bound + 1e-14  # the bound leaves out rounding
    assert default.info["states"] <= 110_000


def test_birth_death_is_poisson_in_every_state():
    expected = poisson.pmf(np.arange(201), 40)
    assert solved("birth_death").landscape["probability"].tolist() == close(expected, 1e-11)


def test_the_rarest_state_and_the_variance_of_gene_expression():
    result = solved("gene_expression")
    with pytest.warns(dcme.AccuracyWarning, match="1.3e-198 with the states beyond"):
        assert result.probability("mRNA == 64 and Protein == 0") == close(1.319873737e-198)
    assert result.moments.loc["Protein", "variance"] == close(10090.90909)


@pytest.mark.parametrize(("sizes", "true"), [((35, 1800), 1.244e-9), ((64, 1400), 1.570e-4)])
def test_small_sizes_warn_and_report_their_error(sizes, true):
    with pytest.warns(dcme.AccuracyWarning, match="enlarge"):
        result = dcme.steady_state(dcme.example("gene_expression"), sizes=sizes)
    assert distance(result, solved("gene_expression")) == close(true, 1e-3)
    assert 0.99 * true < result.error_estimate < 10 * true
    assert not result.error_bound < true
    if sizes == (35, 1800):
        assert result.error_bound < 2000 * true


def test_error_curves_of_birth_death_are_poissons():
    curves = solved("birth_death").error_curves().set_index("size").loc[:150]
    sizes = curves.index.to_numpy()
    assert curves["true_error"].tolist() == close(poisson.sf(sizes, 40))
    assert curves["boundary_probability"].tolist() == close(poisson.pmf(sizes, 40))
    for column in ("a_priori_lower", "a_priori_upper"):
        assert curves[column].tolist() == close(poisson.pmf(sizes, 40) / poisson.cdf(sizes, 40))


def test_a_closed_network_has_no_error():
    result = dcme.steady_state(case("two_groups"))
    assert result.error_bound == result.error_estimate == 0
    assert result.errors.empty and result.error_curves().empty
    assert result.probability("A + B + 2*C + 3*D == 6 and X == 1 and Z == 2") == close(1)


def test_the_toggle_switch_agrees_with_a_long_gillespie_run():
    runner = roadrunner.RoadRunner(str(case("toggle_switch").with_suffix(".xml")))
    runner.setIntegrator("gillespie")
    runner.integrator.seed = 2016
    runner.integrator.variable_step_size = False
    samples = np.array(runner.simulate(0, 40_000, 8001, ["A", "B"]))[1:]  # 5 lifetimes apart
    for column, name in zip(samples.T, "AB", strict=True):
        marginal = solved("toggle_switch").marginal(name)
        observed = (column[:, None] <= marginal[name].to_numpy()).mean(axis=0)
        gap = np.abs(observed - marginal["probability"].cumsum()).max()
        assert gap < 1.95 / np.sqrt(len(samples))  # Kolmogorov-Smirnov at the 0.1% level
