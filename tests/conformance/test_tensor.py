"""Tensor trains of the wide cases, and of more random networks than the quick suite has."""

import pytest
from scipy import stats

import sbml_dcme as dcme
from tests.cases import case
from tests.tensor_networks import marginal_distance, random_wide_network

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")


def test_the_steady_state_of_twenty_proteins():
    result = dcme.steady_state(case("cascade20"), method="tensor", tol=1e-5)
    assert marginal_distance(dcme.steady_state(case("cascade20"), keep=["S3"]), result) <= 1e-5
    assert result.moments.loc["S20", "mean"] == pytest.approx(8.845, abs=2e-4)


def test_fifteen_linear_steps():
    result = dcme.steady_state(case("linear_cascade15"), method="tensor", tol=1e-8)
    for i in range(1, 16):
        table, mean = result.marginal(f"X{i}"), 10 * (5 / 6) ** (i - 1) / (6 if i < 15 else 1)
        exact = stats.poisson.pmf(table[f"X{i}"], mean)
        assert (abs(table["probability"] - exact).sum() + 1 - exact.sum()) / 2 <= 1e-8


@pytest.mark.parametrize("seed", range(10, 26))
def test_random_steady_states(seed):
    model, tol = random_wide_network(seed, "ABCD"[: 3 + seed % 2]), 10.0 ** -(3 + seed % 3)
    result = dcme.steady_state(model, method="tensor", tol=tol)
    assert marginal_distance(result, dcme.steady_state(model, tol=tol / 100)) <= tol


@pytest.mark.parametrize("seed", range(10, 16))
def test_random_time_courses(seed):
    model, times = random_wide_network(seed), [0.3, 1, 2.5, 8]
    result = dcme.time_course(model, times=times, method="tensor", tol=1e-4)
    listed = dcme.time_course(model, times=times, tol=1e-6)
    assert max(marginal_distance(result.at(time), listed.at(time)) for time in times) <= 1e-4
