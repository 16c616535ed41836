"""Intervals for probabilities, means and passages, against exact answers."""

import math

import mpmath
import numpy as np
import pytest
from scipy import stats

from sbml_dcme import first_passage, load, steady_state
from sbml_dcme.bounds.passage import passage_bound
from sbml_dcme.bounds.questions import interval
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.expression import ZERO, apply, symbol
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.classes import among, reaching
from sbml_dcme.statespace.space import enumerate_states
from sbml_dcme.statespace.transitions import assemble
from tests.bounds.test_steady_state import solve
from tests.cases import case

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")

X, P = symbol("X"), symbol("P")
GENE = "=> M; 2; M => ; M; M => M + P; 3*M; P => ; P/2; M = 0; P = 0"


@pytest.mark.parametrize("method", ["direct", "multilevel"])
def test_a_probability_of_1e_72_has_proved_digits(method):
    found = interval(*solve(case("birth_death"), [230], method), apply("ge", X, 200))
    assert found.low <= float(mpmath.gammainc(200, 0, 40, regularized=True)) <= found.high
    assert found.high / found.low < 1 + 1e-5


def test_an_event_beyond_the_states_is_not_called_impossible():
    found = interval(*solve(case("birth_death"), [91]), apply("ge", X, 95))
    assert found.low == 0
    assert stats.poisson.sf(94, 40) <= found.high < 1e-9


def test_an_impossible_event_is_exactly_zero():
    assert interval(*solve(case("birth_death"), [60]), apply("lt", X, 0))[:2] == (0, 0)


@pytest.mark.parametrize(
    ("expression", "exact"),
    [(X, 3), (X * X, 12), ((X - 3) ** 2, 3), (-(X**3), -57), (X**6, 12351), (X / (1 + X), None)],
)
def test_means_are_enclosed_at_every_size_and_closely_at_last(expression, exact):
    exact = exact or 1 - (1 - math.exp(-3)) / 3
    model = load("=> X; 3; X => ; X; X = 0")
    for size in (2, 5, 9, 14, 40):
        found = interval(*solve(model, [size]), expression)
        assert found.low <= exact <= found.high
    assert found.high - found.low < 1e-10 * abs(exact)


@pytest.mark.parametrize("method", ["direct", "multilevel"])
def test_the_second_moment_of_a_protein(method):
    for sizes in ([6, 25], [9, 45], [22, 110]):
        found = interval(*solve(GENE, sizes, method), P * P)
        assert found.low <= 12**2 + 36 <= found.high
    assert found.high - found.low < 1e-4


def test_the_second_moment_of_what_two_species_make_together():
    # Var C = E C + 0.09 times the integral of exp(-t) Cov(AB(0), AB(t)), for independent A and B.
    exact = 0.075**2 + 0.075 + 0.09 * (0.25 / 2 + 0.25 / 3)
    found = interval(*solve(case("and_gate"), [14, 14, 16]), symbol("C") ** 2)
    assert found.low <= exact <= found.high < found.low + 1e-6


def test_a_mean_that_is_infinite_has_no_proof():
    source = "=> X; 1; X => 2 X; X/2; X => ; X; X = 0"
    found = interval(*solve(source, [80]), apply("exp", X))
    assert math.isnan(found.low)
    assert found.reason


def passage(source, target, sizes, method="direct"):
    network = network_of(source)
    stopped = network.with_laws(apply("if", target, ZERO, c.law) for c in network.channels)
    space = enumerate_states(stopped, find_groups(network), sizes)
    transitions, inside = assemble(space), space.evaluate(target) != 0
    hopeful = reaching(transitions.rates, inside) & ~inside
    ends = (transitions.rates @ (1.0 - hopeful) + transitions.leaving)[hopeful]
    chain = among(transitions.rates, hopeful), ends, space.coordinates[hopeful]
    times = np.zeros(len(space))
    start = 1.0 * (np.arange(len(space)) == space.start)
    times[hopeful] = absorbing(*chain, method=method).occupation(start[hopeful])
    return passage_bound(network, space, transitions, target, times, is_exact=method == "direct")


@pytest.mark.parametrize("method", ["direct", "multilevel"])
def test_the_time_to_empty_is_enclosed_at_every_size(method):
    for size in (1, 3, 6, 10, 30):
        found = passage("=> X; 3; X => ; X; X = 1", apply("eq", X, 0), [size], method)
        assert found.probability == (1, 1)
        assert found.mean[0] * (1 - 1e-14) <= math.expm1(3) / 3 <= found.mean[1] * (1 + 1e-14)
    assert found.error(1.0, math.expm1(3) / 3) < 1e-8


def test_a_passage_in_a_network_that_has_no_steady_state():
    source = "=> X; Y; => Y; 2; Y => ; Y; X = 0; Y = 0"
    rough, fine = (passage(source, apply("ge", X, 5), [5, size]) for size in (4, 25))
    assert rough.mean[0] < fine.mean[0] <= fine.mean[1] < rough.mean[1] < 20
    assert fine.error(1.0, fine.mean[0]) < 1e-12


def test_a_passage_that_may_never_happen_has_an_interval_for_its_probability():
    found = passage("X => 2 X; 2*X; X => ; X; X = 1", apply("eq", X, 0), [30])
    assert found.probability[0] <= 0.5 <= found.probability[1]
    assert math.isnan(found.error(0.5, math.inf))
    found = passage("X => 2 X; 2*X; X => ; X; X = 1", apply("ge", X, 3), [3])
    assert found.mean == (math.inf, math.inf)
    assert found.error(4 / 7, math.inf) < 1e-14


def test_a_trap_beyond_the_states_leaves_the_mean_unproved():
    source = "=> X; 3*G; X => ; X*G; G => H; piecewise(G, X > 25, 0); X = 1; G = 1; H = 0"
    found = passage(source, apply("eq", X, 0), [20])
    assert math.isnan(found.mean[1])
    assert found.probability[0] < 1


def test_an_outcome_that_only_an_exit_leads_to_is_not_ruled_out():
    source = "X => 2 X; 0.5*X*G; X => ; X; G => H; G*X*(X >= 60); X = 1; G = 1; H = 0"
    result, chance = steady_state(source), first_passage(source, "H == 1").probability
    low, high = result.bounds("H == 1")
    assert 0 < low <= chance <= high
    assert result.probability("H == 1") == pytest.approx(chance, rel=0.01, abs=0)


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("X + 1e40*(X == 45)", 3 + 1e40 * stats.poisson.pmf(45, 3)),
        ("1 + 1e90*(X >= 80)", 1 + 1e90 * stats.poisson.sf(79, 3)),
    ],
)
def test_a_mean_feels_a_jump_beyond_the_states(question, expected):
    result = steady_state("=> X; 3; X => ; X; X = 0")
    assert result.expectation(question) == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "species", "mean"),
    [
        ("log_production", "B", 1.714106),
        ("sqrt_production", "B", 2.171154),
        ("bursts_stable_dimer", "D", 0.3490927),
    ],
)
def test_sublinear_laws_and_bursts_with_a_dimer_are_proved(name, species, mean):
    result = steady_state(case(name))
    assert result.error_bound < 1e-9
    assert result.bounds(species) == pytest.approx((mean, mean), rel=1e-6)


@pytest.mark.parametrize("power", [2, 3])
def test_higher_moments_of_bursts_are_enclosed_at_every_size(power):
    source = "=> m X; 2; X => ; X; m := floor(exponential(ln(1 + 1/5))); X = 0"
    exact = stats.nbinom(2, 1 / 6).moment(power)
    for size in (40, 80, 120, 220):
        found = interval(*solve(source, [size]), X**power)
        assert found.low <= exact <= found.high
    assert found.high - found.low < 1e-6 * exact
