"""The unchecked mean and covariance against closed forms and listed states."""

import math

import numpy as np
import pytest

import sbml_dcme as dcme
from sbml_dcme.errors import UnsuitableError
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.lna.course import course_moments
from sbml_dcme.methods.lna.steady import steady_moments
from tests.cases import case

GENE = """
Off => On; Off; On => Off; 2*On; make: => M; 3*On; M => ; M
Off = 1; On = 0; M = 2
"""


def network(source, **options):
    return network_of(dcme.load(source, **options))


def assert_same(moments, listed):
    names = list(moments.network.species)
    assert moments.mean == pytest.approx(listed.moments["mean"][names].to_numpy(), 1e-6, 1e-7)
    expected = listed.covariance.loc[names, names].to_numpy()
    assert moments.covariance == pytest.approx(expected, 1e-6, 1e-6)


def test_a_linear_network_with_a_conserved_gene_and_bursts_is_exact():
    model = dcme.load(GENE, bursts={"make": 0.5})
    assert_same(steady_moments(network_of(model)), dcme.steady_state(model, tol=1e-11))


@pytest.mark.parametrize(
    "extra",
    [
        "at time >= 1: X = binomial(X, 0.3), Y = Y + poisson(0.5*X)",
        "at time > 1: X = binomial(binomial(X, 0.5) + Y, 0.5)",
        "at time >= 0.5: k = 0, Y = Y + 4",
        "=> Y; piecewise(30, time > 0.7 && time < 0.75, 0) + 1 + sin(3*time)",
    ],
)
def test_a_linear_course_is_exact(extra):
    text = f"=> X; k; X => Y; X; Y => ; Y/2; X = 5; Y = 0; k = 3; {extra}"
    times = np.array([0, 1, 2.0])
    listed = dcme.time_course(text, times=times, tol=1e-11)
    for time, moments in zip(times, course_moments(network(text), times), strict=True):
        assert_same(moments, listed.at(time))


def test_stiffness_costs_no_digits():
    stiff = network(case("fast_exchange"))
    assert steady_moments(stiff).covariance == pytest.approx(np.diag([5000, 2500]), abs=1e-4)
    (moments,) = course_moments(stiff, np.array([1.0]))
    assert moments.mean.sum() == pytest.approx(7500 * -math.expm1(-2 / 3), rel=1e-6)
    assert moments.covariance == pytest.approx(np.diag(moments.mean), abs=1e-3)


def test_feedback_gives_the_textbook_variance():
    moments = steady_moments(network("=> X; 2000/(1 + (X/1000)^2); X => ; X; X = 0"))
    assert (moments.mean[0], moments.covariance[0, 0]) == pytest.approx((1000, 500), rel=1e-10)


def test_a_law_is_read_as_written_and_stays_positive_below_one_molecule():
    pairs = "=> X; k; 2 X => ; X*(X - 1)/2; X = 0; k = 90"
    assert steady_moments(network(pairs)).mean[0] == pytest.approx(10, rel=1e-10)
    assert 0 < steady_moments(network(pairs, parameters={"k": 0.01})).mean[0] < 1


def test_molecules_that_end_in_either_of_two_products_are_binomial():
    moments = steady_moments(network("A => B; A; A => C; 3*A; A = 100; B = 0; C = 0"))
    assert moments.mean == pytest.approx([0, 25, 75], abs=1e-6)
    assert moments.covariance[1:, 1:] == pytest.approx(18.75 * np.array([[1, -1], [-1, 1]]))


def test_an_invader_that_is_absent_does_not_unsettle_the_rest():
    moments = steady_moments(network("=> X; 50; X => ; X; X + Y => 2 Y; X*Y; X = 0; Y = 0"))
    assert moments.covariance == pytest.approx(np.diag([50, 0]))


def test_halving_is_not_lost_in_its_rounding():
    text = "=> X; 1000; X = 0; at time >= 1: X = floor(X/2)"
    (moments,) = course_moments(network(text), np.array([1.0]))
    assert (moments.mean[0], moments.covariance[0, 0]) == pytest.approx((499.75, 250), abs=0.3)


def test_a_slowly_damped_oscillation_has_a_steady_state():
    text = "=> X; 10; X => 2 X; X; X + Y => 2 Y; X*Y/1e5; Y => ; Y; X = 2e5; Y = 5e4"
    assert steady_moments(network(text)).mean == pytest.approx([1e5, 100010])


@pytest.mark.parametrize(
    ("text", "error", "words"),
    [
        ("=> X; 1; X = 0", dcme.NoSteadyStateError, "X grows without end"),
        ("=> X; 5; X => ; 5; X = 100", UnsuitableError, "nothing holds X"),
        ("X => 2 X; X; X => ; 100; X = 100", UnsuitableError, "unstable"),
    ],
)
def test_what_has_no_stable_point_is_refused(text, error, words):
    with pytest.raises(error, match=words):
        steady_moments(network(text))


def test_an_explosion_is_refused_with_its_time():
    with pytest.raises(dcme.ConvergenceError, match=r"only to time 0\.(1|099)"):
        course_moments(network("X => 2 X; X^2; X = 10"), np.array([1.0]), effort=0.01)
