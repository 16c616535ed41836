import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.sparse import block_diag, csr_array

import sbml_dcme
from sbml_dcme.errors import AccuracyWarning, ConvergenceError
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.multilevel import graph, iteration
from sbml_dcme.solvers.stationary import stationary
from sbml_dcme.statespace.space import enumerate_states
from sbml_dcme.statespace.transitions import assemble
from tests.cases import case
from tests.random_networks import random_network
from tests.solvers.lattices import birth_death, gene_expression, lattice, random_lattice, switch


def chain_of(source, sizes, **options):
    network = network_of(sbml_dcme.load(source, **options))
    groups = find_groups(network)
    space = enumerate_states(network, groups, sizes[: len(groups.open)])
    return assemble(space).rates, space.coordinates, space.start


def both(rates, coordinates, start=0, **options):
    found = stationary(rates, coordinates, start, method="multilevel", **options)
    exact = stationary(rates, coordinates, start, method="direct", guess=found.probabilities)
    assert (found.method, exact.method) == ("multilevel", "direct")
    assert_allclose(found.probabilities, exact.probabilities, rtol=1e-7, atol=1e-280)
    assert found.iteration_error < 1e-9
    return found, exact


def two_wells(depth, tilt=0.0):
    def pull(x):
        return 10 ** (depth / 100 * np.where((x // 100) % 2 == 0, 1, -1) + tilt)

    return birth_death(400, pull, lambda x: 1.0)


def rugged(seed):
    """Many wells, a time scale for each axis, and a circulation that breaks detailed balance."""
    random = np.random.default_rng(seed)
    shape = (50, 50) if seed % 2 else (13, 13, 13)
    waves, phases = random.normal(0, 8 / shape[0], (len(shape), 6)), random.uniform(0, 6, 6)
    depth, speeds = 10 ** random.uniform(0, 1.3), 10 ** random.uniform(-2, 2, len(shape))

    def move(axis, sign):
        step = sign * np.eye(len(shape), dtype=int)[axis]

        def law(*counts):
            here = np.column_stack(counts)
            drop = (np.cos(here @ waves + phases) - np.cos((here + step) @ waves + phases)).sum(1)
            return speeds[axis] * np.exp(depth * drop / 2 + sign * np.sin(counts[axis - 1] / 5) / 3)

        return step, law

    return lattice(shape, [move(axis, sign) for axis in range(len(shape)) for sign in (1, -1)])


@pytest.mark.parametrize(
    ("name", "sizes", "options"),
    [
        ("deep_toggle", [170, 170], {}),
        ("phage_lambda", [30, 20], {}),
        ("mapk_cascade", [], {"parameters": {"N": 2}}),
        ("triple_repressor", [1, 1, 1, 1, 1, 1, 1, 2, 2], {}),
        ("wide_poisson", [5700], {}),
        ("hidden_mode", [600], {}),
        ("goutsias", [22, 22, 22], {}),
    ],
)
def test_models_agree_with_the_direct_solver(name, sizes, options):
    both(*chain_of(case(name), sizes, **options))


@pytest.mark.parametrize("seed", range(20))
def test_random_networks_agree_with_the_direct_solver(seed):
    both(*chain_of(random_network(seed), [45, 45, 45]))


@pytest.mark.parametrize("seed", range(8))
def test_rates_over_twelve_decades(seed):
    both(*random_lattice(seed, most=2000))


@pytest.mark.parametrize("seed", range(8))
def test_rugged_landscapes(seed):
    both(*rugged(seed))


@pytest.mark.parametrize("depth", [5, 30, 290])
@pytest.mark.parametrize("tilt", [0, 0.02])
def test_no_group_straddles_a_barrier(depth, tilt):
    both(*two_wells(depth, tilt))


@pytest.mark.parametrize("tilt", [0, 0.02])
def test_a_barrier_below_the_floor_is_refused(tilt):
    with pytest.raises(ConvergenceError, match='method="direct"'):
        stationary(*two_wells(500, tilt), 0, method="multilevel")


@pytest.mark.parametrize("unit", [1e-250, 1e-110, 1e-60, 1e60, 1e110, 1e250])
def test_an_extreme_unit_of_time_is_right_or_refused(unit):
    rates, coordinates = birth_death(400, lambda x: 40.0, lambda x: x)
    try:
        both(rates * unit, coordinates)
    except ConvergenceError:
        assert not 1e-100 < unit < 1e100


def test_an_unfinished_iteration_is_refused(monkeypatch):
    monkeypatch.setattr(iteration, "_MOST_CYCLES", 8)
    with pytest.raises(ConvergenceError, match="does not converge"):
        stationary(*switch(60, 30.0, 8.0), 0, method="multilevel")


def test_threads_change_nothing_beyond_the_accuracy(monkeypatch):
    chain = chain_of(
        case("three_way_switch"), [42] * 3, parameters={"v": 20, "K": 4}, initial={"A": 0}
    )
    landscapes = []
    for threads in ("1", "3"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        landscapes.append(stationary(*chain, method="multilevel").probabilities.reshape(43, 43, 43))
    assert_allclose(*landscapes, rtol=1e-8, atol=1e-280)
    assert_allclose(landscapes[1], landscapes[1].transpose(1, 2, 0), rtol=1e-8, atol=1e-280)


@pytest.mark.parametrize("kept", [0, 1, 2000, None])
def test_any_guess_leads_to_the_same_landscape(kept):
    rates, coordinates = switch(70, 40.0, 8.0)
    guess = stationary(rates, coordinates, 0, method="direct").probabilities * coordinates[:, 0]
    guess[kept:] = 0 if kept is not None else guess
    both(rates, coordinates, guess=guess)


def test_states_that_the_first_sweeps_do_not_reach(monkeypatch):
    monkeypatch.setattr(iteration, "_FIRST_SWEEPS", (0, 0))
    rates, coordinates = gene_expression(20, 150)
    order = np.random.default_rng(0).permutation(len(coordinates))
    both(rates[order][:, order].sorted_indices(), coordinates[order])


def test_transient_states_and_several_classes():
    inner, places = gene_expression(12, 30)
    size = len(places)
    rates = block_diag([inner, 2 * inner, inner.T, csr_array((1, 1))], format="lil")
    rates[5, size + 7], rates[size - 1, 2 * size], rates[200, 3 * size] = 0.3, 40.0, 0.01
    chain = csr_array(rates), np.vstack([places, places, places, [[0, 0]]])
    found, exact = both(*chain)
    assert_allclose(found.weights, exact.weights, rtol=1e-8)
    assert_allclose(found.sojourn, exact.sojourn, rtol=1e-8)
    b = np.column_stack([np.ones(3 * size + 1), np.arange(3 * size + 1) == size - 2])
    bound, solution = bound_and_solution(found, *chain, b)
    assert (bound <= 1.5 * solution + 1e-100).all()


def bound_and_solution(found, rates, coordinates, b):
    exact = DirectSystem(rates, np.zeros(len(b)), coordinates, stops=found.references)
    bound, solution = found.accumulated(b), exact.accumulated(b)
    assert (solution <= bound).all()
    return bound, solution


@pytest.mark.parametrize(
    "chain",
    [
        gene_expression(30, 150),
        switch(50, 16.0, 7.0),
        birth_death(2500, lambda x: 900.0, lambda x: x),
    ],
)
def test_accumulated_is_a_close_upper_bound(chain):
    found = pickle.loads(pickle.dumps(stationary(*chain, 0, method="multilevel")))
    edge = (chain[1] == chain[1].max(axis=0)).any(axis=1)
    b = np.column_stack([edge, 3 + 0 * edge, 0 * edge]).astype(float)
    bound, solution = bound_and_solution(found, *chain, b)
    assert (bound <= 1.5 * solution + 2e-3 * solution.max(axis=0)).all()


def test_a_bound_that_rounding_hides_is_infinite():
    found = stationary(*two_wells(30), 0, method="multilevel")
    bound = found.accumulated(np.ones(401))
    assert bound[found.references] == 0
    assert np.isinf(np.delete(bound, found.references)).all()


def birth_derivative(chances):
    """p dQ of a birth-death chain, for a rise of 1 in every birth rate."""
    return -np.diff(chances[:-1], prepend=0, append=0)


def test_the_response_of_a_poisson_landscape():
    found = stationary(*birth_death(300, lambda x: 90.0, lambda x: x), 0, method="multilevel")
    change = found.response(birth_derivative(found.probabilities))
    assert_allclose(change, found.probabilities * (np.arange(301) / 90 - 1), atol=1e-11)


def test_a_response_that_the_iteration_spoils_is_warned_of():
    found = stationary(*two_wells(9), 0, method="multilevel")
    with pytest.warns(AccuracyWarning, match="derivatives"):
        found.response(birth_derivative(found.probabilities))


@pytest.mark.parametrize("seed", range(4))
def test_absorbing_solves_agree_with_the_direct_solver(seed):
    rates, coordinates = rugged(seed)
    random = np.random.default_rng(seed)
    exits = 1.0 * (random.random(len(coordinates)) < 0.003)
    b = np.column_stack([np.arange(len(exits)) == 17, random.random(len(exits))])
    found, exact = (
        absorbing(rates, exits, coordinates, method=m) for m in ("multilevel", "direct")
    )
    assert_allclose(found.occupation(b), exact.occupation(b), rtol=1e-8)
    assert_allclose(found.accumulated(b), exact.accumulated(b), rtol=1e-8)


def test_a_passage_time_of_1e20():
    rates, coordinates = switch(180)
    kept = coordinates[:, 1] < 100
    exits = rates[kept][:, ~kept].sum(axis=1)
    chain = absorbing(rates[kept][:, kept], exits, coordinates[kept], method="multilevel")
    means = chain.accumulated(np.ones(len(exits)))
    assert means[100 * 100] == pytest.approx(6.736948279e20, rel=1e-8)


def test_states_that_the_source_never_reaches_get_no_time():
    rates, coordinates = lattice((40, 40), [((1, 0), lambda x, y: 2.0)])
    chain = absorbing(rates, 2.0 * (coordinates[:, 0] == 39), coordinates, method="multilevel")
    times = chain.occupation(1.0 * (coordinates == (10, 3)).all(axis=1))
    assert_allclose(times, 0.5 * (coordinates[:, 0] >= 10) * (coordinates[:, 1] == 3), rtol=1e-9)
    assert_allclose(chain.accumulated(np.ones(1600)), (40 - coordinates[:, 0]) / 2, rtol=1e-9)


def test_the_error_bound_meets_tol():
    model = "=> M; 10; M => M + P; 2*M; M => ; M; P => ; 0.4*P; M = 0; P = 0"
    result = sbml_dcme.steady_state(model, method="multilevel")
    assert result.info["method"] == "multilevel"
    assert result.error_bound <= 1e-9
    assert result.moments.loc["P", "mean"] == pytest.approx(50, rel=1e-8)


def test_a_large_matrix_is_whole_again_after_its_solve(monkeypatch):
    monkeypatch.setattr(graph, "_MANY_EDGES", 0)
    source = "=> A; 9; A => ; A; => B; A; B => ; B; A = 0; B = 0"
    direct, iterated = (
        sbml_dcme.steady_state(source, method=how) for how in ("direct", "multilevel")
    )
    assert (iterated.generator != direct.generator).nnz == 0
    assert iterated.moments.loc["B", "variance"] == pytest.approx(13.5, rel=1e-8)
