import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from sbml_dcme.errors import AccuracyWarning, ModelError
from sbml_dcme.solvers.stationary import stationary
from tests.solvers.lattices import (
    birth_death,
    dense_gth,
    dense_inverse,
    gene_expression,
    lattice,
    random_lattice,
    switch,
)


def solve(rates, coordinates, start=0, **options):
    return stationary(rates, coordinates, start, method="direct", **options)


def assert_landscape(found, expected):
    assert_allclose(found, expected, rtol=1e-9, atol=1e-289)


def balanced(rates):
    """The steady state of a birth-death chain, from detailed balance in logarithms."""
    ratios = rates.diagonal(1).astype(np.longdouble) / rates.diagonal(-1)
    logs = np.concatenate(([0], np.cumsum(np.log(ratios))))
    weights = np.exp(logs - logs.max())
    return (weights / weights.sum()).astype(float)


def generator(rates):
    return rates.toarray() - np.diag(rates.sum(axis=1))


@pytest.mark.parametrize("seed", range(25))
def test_random_lattices_agree_with_dense_elimination(seed):
    rates, coordinates = random_lattice(seed)
    solution = solve(rates, coordinates)
    assert_allclose(solution.probabilities, dense_gth(rates.toarray()), rtol=1e-12)
    assert solution.residual < 1e-13


@pytest.mark.parametrize("dimensions", [0, 1, 300])
def test_coordinates_that_say_nothing_do_not_change_the_answer(dimensions):
    rates, _ = random_lattice(3)
    coordinates = np.random.default_rng(0).integers(-(10**6), 10**6, (rates.shape[0], dimensions))
    found = solve(rates, coordinates).probabilities
    assert_allclose(found, dense_gth(rates.toarray()), rtol=1e-12)


def test_one_state():
    solution = solve(csr_array((1, 1)), np.zeros((1, 0), dtype=np.int32))
    assert_array_equal(solution.probabilities, [1])
    assert_array_equal(solution.accumulated(np.ones(1)), [0])
    assert_array_equal(solution.response(np.zeros(1)), [0])
    assert solution.residual == 0


def test_the_rarest_state_of_gene_expression():
    rates, coordinates = gene_expression(64, 2580)
    landscape = solve(rates, coordinates).probabilities.reshape(65, 2581)
    assert landscape[64, 0] == pytest.approx(1.319873737e-198, rel=1e-9, abs=0)
    assert landscape[:, -1].sum() == pytest.approx(1.152040938e-32, rel=1e-9, abs=0)


@pytest.mark.parametrize("guessed", [None, 0, 9000])
def test_a_range_beyond_a_double_from_any_guess(guessed):
    rates, coordinates = birth_death(9000, lambda x: 5000.0, lambda x: x)
    guess = None if guessed is None else (np.arange(9001) == guessed).astype(float)
    solution = solve(rates, coordinates, guess=guess)
    assert_landscape(solution.probabilities, balanced(rates))
    assert abs(solution.references[0] - 5000) < 300
    assert solution.accumulated(np.ones(9001)).max() < 100


@pytest.mark.parametrize("size", [130, 300])
def test_the_deep_toggle_is_symmetric(size):
    landscape = solve(*switch(size)).probabilities.reshape(size + 1, size + 1)
    assert_landscape(landscape, landscape.T)


@pytest.mark.parametrize("depth", [100, 280, 300, 308, 320, 2000])
@pytest.mark.parametrize("tilt", [0, 0.1])
def test_two_wells_behind_a_barrier_of_any_depth(depth, tilt):
    def pull(x):
        return 10 ** (depth / 500 * np.where((x // 500) % 2 == 0, 1, -1) + tilt / 2)

    rates, coordinates = birth_death(2000, pull, lambda x: 1.0)
    assert_landscape(solve(rates, coordinates).probabilities, balanced(rates))


def test_two_wells_in_two_dimensions_behind_a_barrier_of_1e_minus_400():
    def pull(x):
        return 10.0 ** np.where((x // 20) % 2 == 0, 20, -20)

    moves = [((1, 0), lambda x, y: pull(x)), ((-1, 0), lambda x, y: 1.0)]
    moves += [((0, 1), lambda x, y: 7.0), ((0, -1), lambda x, y: y)]
    across = balanced(birth_death(80, pull, lambda x: 1.0)[0])
    along = balanced(birth_death(59, lambda y: 7.0, lambda y: y)[0])
    found = solve(*lattice((81, 60), moves)).probabilities
    assert_landscape(found, np.outer(across, along).ravel())


@pytest.mark.parametrize("unit", [2.0**-1060, 1e-250, 1e250, 1e305])
def test_the_unit_of_time_does_not_matter(unit):
    rates, coordinates = birth_death(400, lambda x: 40.0, lambda x: x)
    assert_landscape(solve(rates * unit, coordinates).probabilities, balanced(rates))


def reducible(seed):
    """A random chain with transient states, absorbing states and larger closed classes."""
    random = np.random.default_rng(seed)
    table = random.random((60, 60)) * (random.random((60, 60)) < 0.1)
    table[np.arange(59), np.arange(1, 60)] += 0.1
    for start, stop in [(40, 41), (41, 42), (42, 50), (50, 60)]:
        table[start:stop] = 0
        table[start:stop, start:stop] = random.random((stop - start, stop - start))
        table[start - 40, start] = 0.05
    np.fill_diagonal(table, 0)
    return csr_array(table), np.arange(60)[:, None]


@pytest.mark.parametrize("start", [0, 17, 41, 55])
def test_several_classes_are_weighted_from_the_start(start):
    rates, coordinates = reducible(start)
    jumps = np.eye(60) + generator(rates) / 20
    for _ in range(30):
        jumps = jumps @ jumps
        jumps /= jumps.sum(axis=1, keepdims=True)
    solution = solve(rates, coordinates, start)
    assert_allclose(solution.probabilities, jumps[start], rtol=1e-10, atol=1e-200)
    assert_array_equal(solution.classes < 0, np.arange(60) < 40)
    assert_array_equal(solution.classes[solution.references], np.arange(4))


def test_very_many_absorbing_states():
    moves = [((1, 0), lambda x, y: 1 - y), ((0, 1), lambda x, y: 0.02)]
    solution = solve(*lattice((50_000, 2), moves))
    expected = 0.02 / 1.02 ** np.arange(1, 35_001)
    assert len(solution.weights) == 50_000
    assert_landscape(solution.probabilities[1:70_000:2], expected)


def test_the_way_out_of_a_transient_well_deeper_than_a_double():
    def birth(x):
        return np.where(x == 0, 0, np.where(x < 400, 10.0, 1.0))

    def death(x):
        return np.where(x == 800, 0, np.where(x > 400, 10.0, np.where(x == 400, 3.0, 1.0)))

    solution = solve(*birth_death(800, birth, death), start=400)
    assert_allclose(solution.probabilities[[0, 800]], [0.75, 0.25], rtol=1e-9)


@pytest.mark.parametrize("chain", [random_lattice(1), random_lattice(2), reducible(0)])
def test_accumulated_runs_until_a_reference(chain):
    solution = solve(*chain)
    table = chain[0].toarray()
    others = np.setdiff1d(np.arange(len(table)), solution.references)
    exits = table[np.ix_(others, solution.references)].sum(axis=1)
    b = np.random.default_rng(0).random((len(table), 2))
    expected = np.zeros_like(b)
    expected[others] = dense_inverse(table[np.ix_(others, others)], exits) @ b[others]
    assert_allclose(solution.accumulated(b), expected, rtol=1e-12)


def test_the_response_of_a_poisson_landscape():
    rates, coordinates = birth_death(150, lambda x: 40.0, lambda x: x)
    solution = solve(rates, coordinates)
    change = generator(birth_death(150, lambda x: 1.0, lambda x: 0.0)[0])
    expected = solution.probabilities * (np.arange(151) / 40 - 1)
    found = solution.response(solution.probabilities @ change)
    assert_allclose(found, expected, rtol=1e-9, atol=1e-14)


def test_the_response_with_several_classes():
    rates, coordinates = reducible(1)
    direction = rates.copy()
    direction.data *= np.random.default_rng(0).normal(size=rates.nnz)
    solution, change = solve(rates, coordinates), generator(direction)
    found = solution.response(solution.probabilities @ change, solution.sojourn @ change)
    above, below = (solve(rates + h * direction, coordinates).probabilities for h in (1e-5, -1e-5))
    assert_allclose(found, (above - below) / 2e-5, atol=1e-10)
    with pytest.raises(ValueError, match="transient"):
        solution.response(solution.probabilities @ change)


def test_a_response_that_rounding_spoils_is_warned_of():
    rates, coordinates = switch(130)
    solution = solve(rates, coordinates)
    births = lattice((131, 131), [((1, 0), lambda a, b: 1 / (1 + (b / 20) ** 4))])[0]
    p = solution.probabilities
    with pytest.warns(AccuracyWarning, match="rounding"):
        solution.response(births.T @ p - p * births.sum(axis=1))


def test_a_plan_is_reused_only_for_its_own_pattern():
    rates, coordinates = random_lattice(4)
    plan = solve(rates, coordinates).plan
    assert solve(rates * 2, coordinates, plan=plan).plan is plan
    reverse = csr_array(rates.T)
    found = solve(reverse, coordinates, plan=plan).probabilities
    assert_allclose(found, dense_gth(reverse.toarray()), rtol=1e-12)


def test_a_pickled_solution_leaves_its_factors_behind_and_still_solves():
    solution = solve(*switch(100))
    stored = pickle.dumps(solution)
    assert len(stored) < 8 * solution.plan.fronts.offsets[-1]
    ones = np.ones(101 * 101)
    assert_allclose(pickle.loads(stored).accumulated(ones), solution.accumulated(ones), rtol=1e-12)


def test_the_response_to_a_rate_that_opens_a_way_out_of_an_absorbing_state():
    solution = solve(*birth_death(5, lambda x: 0.0, lambda x: 2 * x), start=3)
    assert_allclose(solution.response(np.array([-1.0, 1, 0, 0, 0, 0])), [-0.5, 0.5, 0, 0, 0, 0])


def test_rates_whose_sum_overflows_are_refused():
    with pytest.raises(ModelError, match="infinity"):
        solve(*birth_death(5, lambda x: 1e308, lambda x: 1e308))


def test_an_unlikely_reference_is_replaced_by_the_mode():
    def pull(x):
        return np.where(x < 20, 0.1, np.where(x < 60, 10.0, 0.1))

    rates, coordinates = birth_death(80, pull, lambda x: 1.0)
    solution = solve(rates, coordinates)
    assert_array_equal(solution.references, [60])
    assert_landscape(solution.probabilities, balanced(rates))
    assert np.flatnonzero(solution.accumulated(np.ones(81)) == 0).tolist() == [60]
