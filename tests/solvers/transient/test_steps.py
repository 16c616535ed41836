"""Each kind of step against a dense exponential, at errors large enough to be seen."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.linalg import expm

from sbml_dcme.solvers.transient import series
from sbml_dcme.solvers.transient.chain import Budget, ChainWithSinks
from sbml_dcme.solvers.transient.implicit import Elimination, Resolvent, laguerre
from sbml_dcme.solvers.transient.stepper import propagate
from sbml_dcme.solvers.transient.window import Window

SEEDS = st.integers(0, 10**6)
ORACLE_ERROR = 1e-12


def random_chain(seed, count=25):
    random = np.random.default_rng(seed)
    rates = 10 ** random.uniform(-2, 2, (count, count)) * (random.random((count, count)) < 0.12)
    np.fill_diagonal(rates, 0)
    exits = random.random((count, 2)) * (random.random((count, 2)) < 0.1)
    chain = ChainWithSinks(rates, exits, np.arange(count, dtype=np.int32)[:, None])
    return chain, chain.vector(random.dirichlet(np.full(count, 0.2)))


def queue(count, rise, fall):
    rates = sparse.diags_array(
        [fall * np.arange(1, count), np.full(count - 1, rise)], offsets=[-1, 1]
    )
    exits = rise * (np.arange(count) == count - 1)[:, None]
    chain = ChainWithSinks(rates, exits, np.arange(count, dtype=np.int32)[:, None])
    return chain, chain.vector(np.eye(1, count)[0])


def exact(chain, vector, times):
    flows = np.vstack(
        [chain.flows.toarray(), np.zeros((chain.length - chain.states, chain.length))]
    )
    generator = flows - np.diag(flows.sum(axis=1))
    return np.array([vector @ expm(generator * time) for time in times])


def distance(first, second):
    return np.abs(first - second).sum(axis=-1).max()


@given(SEEDS)
def test_uniformization_is_exact_and_never_negative(seed):
    chain, vector = random_chain(seed)
    times = np.array([1e-9, 0.3, 2.0])
    result = series.uniformization(chain.inflows, vector, times, 1e-20)
    assert distance(result.vectors, exact(chain, vector, times)) < ORACLE_ERROR
    assert result.vectors.min() >= 0


@given(SEEDS, st.sampled_from([1e-2, 1e-5, 1e-9]))
def test_chebyshev_bound_holds(seed, allowed):
    chain, vector = random_chain(seed)
    times = np.array([20, 60, 150]) / chain.fastest
    result = series.chebyshev(chain.inflows, vector, times, allowed)
    if result.vectors is not None:
        error = distance(result.vectors, exact(chain, vector, times))
        assert error <= result.error + ORACLE_ERROR <= allowed + ORACLE_ERROR


def test_chebyshev_takes_about_the_root_of_the_terms():
    rates = sparse.diags_array([np.ones(199), np.ones(199)], offsets=[-1, 1])
    chain = ChainWithSinks(rates, np.zeros((200, 0)), np.arange(200, dtype=np.int32)[:, None])
    vector, times = np.eye(1, 200)[0], np.array([5000.0])
    result = series.chebyshev(chain.inflows, vector, times, 1e-10)
    assert result.terms < 900
    assert distance(result.vectors, exact(chain, vector, times)) < 1e-10


def test_chebyshev_gives_up_where_drift_makes_it_cancel():
    chain, vector = queue(400, 1.0, 0.0)
    assert series.chebyshev(chain.inflows, vector, np.array([300.0]), 1e-10).vectors is None


@given(SEEDS, st.sampled_from([1e-1, 1e-4, 1e-9]))
def test_implicit_bound_holds(seed, allowed):
    chain, vector = random_chain(seed)
    vector, times = exact(chain, vector, [3.0])[0], np.array([0.01, 0.5, 1.6])
    result = laguerre(Resolvent(Elimination(chain), 0.2), vector, times, allowed)
    error = distance(result.vectors, exact(chain, vector, times))
    assert error <= result.error + ORACLE_ERROR <= allowed + ORACLE_ERROR


def test_a_window_accounts_for_all_that_it_leaves_out():
    chain, vector = queue(200, 20.0, 1.0)
    vector, times = exact(chain, vector, [0.5])[0], np.array([0.3])
    window = Window(chain, vector, 1e-4, 2)
    result = series.uniformization(window.inflows, window.vector, times, 1e-20)
    error = distance(window.expand(result.vectors), exact(chain, vector, times))
    assert len(window.vector) < 30
    assert error == pytest.approx(window.dropped + window.escaped(result.vectors), rel=1e-6)


def test_threads_give_the_same_sums(monkeypatch):
    chain, vector = queue(300, 20.0, 1.0)
    alone = series.uniformization(chain.inflows, vector, np.array([0.1]), 1e-20)
    monkeypatch.setattr(series, "_THREADED_WORK", 100)
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    shared = series.uniformization(chain.inflows, vector, np.array([0.1]), 1e-20)
    np.testing.assert_array_equal(alone.vectors, shared.vectors)


def test_a_stiff_metastable_chain_is_right_on_every_scale():
    fast, slow = 1e6, 1e-12
    rates = np.array([[0, fast, 0, 0], [fast, 0, slow, 0], [0, slow, 0, fast], [0, 0, fast, 0]])
    chain = ChainWithSinks(rates, np.zeros((4, 0)), np.arange(4, dtype=np.int32)[:, None])
    times = np.geomspace(1, 1e15, 6)
    run = propagate(chain, np.eye(4)[0], times, 1e-9)
    crossed = -np.expm1(-slow * times) / 2
    expected = np.column_stack([1 - crossed, 1 - crossed, crossed, crossed]) / 2
    assert (np.abs(run.values - expected).sum(axis=1) <= run.error + run.rounding).all()
    assert run.error[-1] <= 1e-9


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=500))
def test_the_shares_never_add_up_to_more_than_tol(lengths):
    shares = [Budget(1.0, sum(lengths), steps).share(part) for steps, part in enumerate(lengths)]
    assert sum(shares) <= 1
