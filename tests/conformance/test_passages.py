"""Passages that take a million states."""

import pytest

import sbml_dcme as dcme
from tests.cases import case


def test_an_epidemic_in_a_large_population_ends():
    result = dcme.first_passage(case("sir_epidemic"), "I == 0")
    assert (result.probability, result.mean) == pytest.approx((1, 8.695251), rel=1e-7)
