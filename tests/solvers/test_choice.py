import numpy as np
import pytest
from numpy.testing import assert_allclose

from sbml_dcme.errors import ConvergenceError
from sbml_dcme.solvers import choice
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.stationary import stationary
from tests.solvers.lattices import birth_death, lattice, switch


def cube(side, dimensions):
    units = np.eye(dimensions, dtype=int)
    return lattice((side,) * dimensions, [(step, lambda *x: 1.0) for step in [*units, *-units]])


def deep_well():
    """Leaving it takes 1e500 jumps, which only the direct solver can follow."""
    return birth_death(400, lambda x: np.where((x // 100) % 2 == 0, 1e5, 1e-5), lambda x: 1.0)


@pytest.fixture
def direct_looks_slow(monkeypatch):
    monkeypatch.setattr(choice, "_PER_FLOP", 1e9)


def test_a_flat_lattice_goes_to_the_direct_solver():
    rates, coordinates = switch(200)
    plan = choice.choose(rates, coordinates)
    assert plan.fits(rates)
    assert choice.choose(rates, coordinates, plan) is plan


def test_many_dimensions_go_to_the_multilevel_solver_without_a_plan(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.delattr(choice, "make_plan")
    assert choice.choose(*cube(5, 7)) is None


def test_a_factorization_that_does_not_fit_is_not_begun(monkeypatch):
    monkeypatch.setattr(choice, "_LITTLE_MEMORY", 0)
    monkeypatch.setattr(choice, "usable_memory", lambda: 1000)
    solution = stationary(*cube(10, 3), 0)
    assert solution.method == "multilevel"
    assert_allclose(solution.probabilities, 1e-3, rtol=1e-8)
    with pytest.raises(ConvergenceError):
        stationary(*deep_well(), 0)


def test_the_direct_solver_takes_over_a_steady_state(direct_looks_slow):
    solution = stationary(*deep_well(), 0)
    assert solution.method == "direct"
    assert solution.probabilities[100] == pytest.approx(solution.probabilities[300], rel=1e-9)


def test_the_direct_solver_takes_over_an_absorbing_chain(direct_looks_slow):
    rates, coordinates = deep_well()
    exits = 1.0 * (coordinates[:, 0] == 400)
    chain = absorbing(rates, exits, coordinates)
    assert chain.method == "multilevel"
    assert_allclose(chain.accumulated(exits), 1, rtol=1e-9)
    assert chain.method == "direct"
