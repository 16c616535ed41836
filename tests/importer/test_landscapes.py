"""Each way of reading a law, judged by the steady state that it gives."""

import numpy as np
import pytest
from scipy.stats import binom, poisson

import sbml_dcme as dcme
from tests.importer.building import load


def assert_marginal(model, species, distribution):
    marginal = dcme.steady_state(model).marginal(species)
    assert np.abs(marginal["probability"] - distribution.pmf(marginal[species])).sum() < 2e-9


@pytest.mark.parametrize(
    ("text", "species", "distribution"),
    [
        ("A -> B; kf*A - kr*B; A=20; B=0; kf=1; kr=1", "B", binom(20, 0.5)),
        ("-> X; k1 - k2*X; k1=6; k2=2; X=0", "X", poisson(3)),
        ("-> G; 2*(1 - G); G -> ; 6*G; G=0", "G", binom(1, 0.25)),
    ],
)
def test_known_distributions(text, species, distribution):
    assert_marginal(load(text), species, distribution)


def test_a_net_rate_over_a_common_denominator():
    moments = dcme.steady_state(load("A -> B; 5*(A - B)/(1 + A + B); A=10; B=0")).moments
    assert moments.loc["B", "variance"] == pytest.approx(2.5, rel=1e-12)


def test_a_species_on_both_sides():
    model = load("A + B => 2 A; 0.1*A*B; 2 A => A + B; 0.1*A*(A - 1); A=1; B=29")
    mean = dcme.steady_state(model).moments.loc["A", "mean"]
    assert mean == pytest.approx(15 / (1 - 2**-30), rel=1e-12)


def test_a_falling_factorial_stops_by_itself():
    model = load("2 X -> Y; k*X*(X - 1)/2; X=9; Y=0; k=1")
    assert dcme.steady_state(model).probability("X == 1 and Y == 4") == 1


@pytest.mark.parametrize(
    ("text", "end"),
    [("J: 2 X => Y; X*X; X=9; Y=0", "X == 1 and Y == 4"), ("J: X => ; 1; X=3", "X == 0")],
)
def test_a_reaction_that_lacks_reactants_is_blocked_with_a_warning(text, end):
    with pytest.warns(dcme.ModelWarning, match=r"\bJ\b"):
        assert dcme.steady_state(load(text)).probability(end) == 1


def test_a_fixed_dummy_pool_is_a_source_and_a_sink():
    model = load("ES => S; 1; S => ES; 0.025*S; S = 0; ES = 0", fixed=["ES"])
    assert_marginal(model, "S", poisson(40))
