import tracemalloc

import numpy as np
import pytest
from scipy.sparse import csr_array

from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.solvers.direct import cost
from sbml_dcme.solvers.direct.cost import least_cost
from sbml_dcme.solvers.direct.plan import make_plan
from sbml_dcme.solvers.direct.system import DirectSystem
from tests.solvers.lattices import birth_death, diffusion, random_lattice, switch


def with_jumps(rates, targets):
    sources = np.flatnonzero(targets != np.arange(len(targets)))
    return rates + csr_array((np.ones(len(sources)), (sources, targets[sources])), rates.shape)


@pytest.mark.parametrize("seed", range(10))
def test_the_fronts_hold_all_the_fill_of_a_plain_elimination(seed):
    rates, coordinates = random_lattice(seed)
    fronts = make_plan(rates, coordinates).fronts
    assert sorted(fronts.order) == list(range(len(coordinates)))
    joined = (rates + rates.T).toarray()[np.ix_(fronts.order, fronts.order)] > 0
    for front, (first, stop) in enumerate(zip(fronts.first, fronts.first[1:], strict=False)):
        border = fronts.borders[fronts.border_starts[front] : fronts.border_starts[front + 1]]
        for pivot in range(first, stop):
            later = pivot + 1 + np.flatnonzero(joined[pivot, pivot + 1 :])
            joined[np.ix_(later, later)] = True
            assert set(later[later >= stop]) <= set(border)


def test_a_square_lattice_costs_no_more_than_the_classical_nested_dissection():
    assert make_plan(*switch(127)).flops < 829 / 42 * 128**3


def test_without_coordinates_distances_order_a_lattice_nearly_as_well():
    rates, coordinates = switch(127)
    assert make_plan(rates, coordinates[:, :0]).flops < 2 * make_plan(rates, coordinates).flops


def test_resets_to_both_ends_keep_the_fronts_of_a_line_small():
    rates, coordinates = birth_death(9999, lambda x: 1.0, lambda x: x)
    rates = with_jumps(with_jumps(rates, np.full(10_000, 0)), np.full(10_000, 9999))
    assert make_plan(rates, coordinates).widest < 25


def test_the_predicted_memory_is_near_the_peak():
    rates, coordinates = diffusion((24, 24, 24))
    system = DirectSystem(rates, np.ones(24**3), coordinates)
    DirectSystem(rates[:9, :9], np.ones(9), coordinates[:9]).accumulated(np.ones(9))
    tracemalloc.start()
    system.accumulated(np.ones(24**3))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0.7 * system.plan.bytes < peak < 1.05 * system.plan.bytes


def test_the_quick_estimate_is_low_but_of_the_right_order():
    rates, coordinates = diffusion((24, 24, 24))
    plan, (flops, size) = make_plan(rates, coordinates), least_cost(rates)
    assert plan.flops / 5 < flops < plan.flops
    assert plan.bytes / 5 < size < plan.bytes


def test_factors_that_do_not_fit_are_refused(monkeypatch):
    rates, coordinates = diffusion((30, 30, 30))
    system = DirectSystem(rates, np.ones(30**3), coordinates)
    monkeypatch.setattr(cost, "usable_memory", lambda: system.plan.bytes - 1)
    with pytest.raises(StateSpaceTooLargeError, match=r"27,000 states.*multilevel"):
        system.accumulated(np.ones(30**3))


def test_the_analysis_stops_at_separators_that_do_not_fit(monkeypatch):
    monkeypatch.setattr(cost, "usable_memory", lambda: 4e7)
    with pytest.raises(StateSpaceTooLargeError):
        make_plan(*diffusion((16, 16, 16, 16)))
