import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

from sbml_dcme.solvers.direct.system import DirectSystem
from tests.solvers.lattices import diffusion, lattice, switch

THREADED = ("dissection", "plan", "factorization", "substitution")


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_fronts_shared_among_any_number_of_threads(threads, monkeypatch):
    for module in ("machine", *(f"solvers.direct.{name}" for name in THREADED)):
        monkeypatch.setattr(f"sbml_dcme.{module}.thread_count", lambda: threads)
    rates, coordinates = diffusion((28, 28, 28))
    random = np.random.default_rng(0)
    rates.data *= random.uniform(0.5, 2, rates.nnz)
    exits, b = random.random(28**3) / 100, random.random((28**3, 9))
    system = DirectSystem(rates, exits, coordinates)
    totals = (rates.sum(axis=1) + exits)[:, None]
    u, x = system.accumulated(b), system.occupation(b)
    assert len(system.plan.levels) > 2
    assert_allclose(totals * u, b + rates @ u, rtol=1e-13)
    assert_allclose(totals * x, b + rates.T @ x, rtol=1e-13)


def test_probabilities_that_merely_underflow_need_no_extended_numbers():
    rates, coordinates = switch(300)
    system = DirectSystem(rates, np.zeros(301**2), coordinates, stops=np.array([100]))
    assert (system.occupation(rates[[100]].toarray()[0]) == 0).sum() > 1000
    assert not system.extended


def test_extended_numbers_in_large_fronts():
    moves = [((1, 0), lambda x, y: 1e-4), ((-1, 0), lambda x, y: 1.0)]
    moves += [((0, 1), lambda x, y: 1.0), ((0, -1), lambda x, y: 1.0)]
    rates, coordinates = lattice((100, 70), moves)
    exits = 1.0 * (coordinates[:, 0] == 99)
    system = DirectSystem(rates, exits, coordinates)
    assert_allclose(system.accumulated(exits), 1, rtol=1e-12)
    assert system.extended
    assert system.plan.widest > 64


def test_the_process_gets_its_settings_back():
    rates, coordinates = switch(30)
    with threadpool_limits(2, user_api="blas"):
        before = threadpool_info()
        DirectSystem(rates, np.ones(31**2), coordinates).accumulated(np.ones(31**2))
        assert threadpool_info() == before
    assert np.float64(1e-300) * np.float64(1e-15) > 0
