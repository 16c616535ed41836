import numpy as np
import pytest
from numpy.testing import assert_allclose

from sbml_dcme.solvers.absorbing import absorbing
from tests.solvers.lattices import birth_death, dense_inverse, random_lattice, switch


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("shape", [(), (2,), (9,)])
def test_both_solves_agree_with_a_dense_inverse(seed, shape):
    rates, coordinates = random_lattice(seed, most=200)
    random = np.random.default_rng(seed)
    exits = np.zeros(len(coordinates))
    exits[random.integers(len(exits), size=2)] = 1e-9
    inverse = dense_inverse(rates.toarray(), exits)
    chain = absorbing(rates, exits, coordinates, method="direct")
    b = random.random((len(exits), *shape))
    assert_allclose(chain.accumulated(b), inverse @ b, rtol=1e-12)
    assert_allclose(chain.occupation(b), inverse.T @ b, rtol=1e-12)


def test_a_passage_time_of_1e20_to_ten_digits():
    rates, coordinates = switch(220)
    kept = coordinates[:, 1] < 100
    exits = rates[kept][:, ~kept].sum(axis=1)
    chain = absorbing(rates[kept][:, kept], exits, coordinates[kept], method="direct")
    start = (coordinates[kept] == (100, 0)).all(axis=1)
    assert chain.accumulated(np.ones(kept.sum()))[start] == pytest.approx(6.736948279e20, rel=1e-10)
    assert chain.occupation(start).sum() == pytest.approx(6.736948279e20, rel=1e-10)


def test_a_time_beyond_a_double_is_infinite_and_the_exit_still_certain():
    rates, coordinates = birth_death(400, lambda x: 1.0, lambda x: 10.0)
    exits = (np.arange(401) == 400).astype(float)
    chain = absorbing(rates, exits, coordinates, method="direct")
    assert np.isposinf(chain.accumulated(np.ones(401))).all()
    assert_allclose(
        chain.accumulated(np.column_stack([exits, -exits])), [[1, -1]] * 401, rtol=1e-12
    )
