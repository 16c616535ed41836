import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.solvers.direct.skyline import SkylineLandscape
from sbml_dcme.solvers.stationary import stationary
from sbml_dcme.statespace.bursts import Bursts
from sbml_dcme.statespace.space import enumerate_states, space_of
from sbml_dcme.statespace.transitions import assemble

GENE = """On => Off; 2*On; Off => On; Off; On = 1; Off = 0; P => ; P; Q => ; Q; P = 0; Q = 0
J: On => Off + m P + n Q; (3 + P)*On; m := {}; n := 2*m + 1; b = 1.5"""
SIZES = {
    "floor(exponential(ln(1 + 1/b)))": lambda p, b: stats.geom(1 / (1 + b), loc=-1),
    "ceil(b*exponential(1))": lambda p, b: stats.geom(1 - np.exp(-1 / b)),
    "poisson(b/(1 + P))": lambda p, b: stats.poisson(b / (1 + p)),
    "1 + binomial(4, b/5)": lambda p, b: stats.binom(4, b / 5, loc=1),
    "floor(uniform(2, 6))": lambda p, b: stats.randint(2, 6),
}


def spaces(network):
    groups = find_groups(network)
    box = enumerate_states(network, groups, [7, 12])
    kept = np.random.default_rng(0).random(len(box)) < 0.6
    return box, space_of(network, groups, box.states[kept], [None, None])


def by_hand(space, size, b):
    """The rates among the states, and the rate of exit, of the bursts alone."""
    names = space.network.species
    rows = [dict(zip(names, row, strict=True)) for row in space.states.tolist()]
    places = {(row["On"], row["P"], row["Q"]): place for place, row in enumerate(rows)}
    rates, exits = np.zeros((len(rows), len(rows))), np.zeros(len(rows))
    sizes = np.arange(200)
    chances = [SIZES[size](p, b).pmf(sizes) for p in range(8)]
    for (on, p, q), source in places.items():
        for m, chance in zip(sizes.tolist(), chances[p] * on * (3 + p), strict=True):
            if (end := (0, p + m, q + 2 * m + 1)) in places:
                rates[source, places[end]] += chance
            else:
                exits[source] += chance
    return rates, exits


@pytest.mark.parametrize("size", SIZES)
def test_the_rates_and_exits_are_those_of_each_size(size):
    network = network_of(GENE.format(size))
    for space in spaces(network):
        alone = network.with_laws(c.law * float(bool(c.burst)) for c in network.channels)
        transitions = assemble(space, alone)
        rates, exits = by_hand(space, size, 1.5)
        assert transitions.complete
        np.testing.assert_allclose(transitions.rates.toarray(), rates, rtol=1e-12)
        np.testing.assert_allclose(transitions.leaving, exits, rtol=1e-12)
        assert (space.locate(transitions.exits.destination) < 0).all()


@pytest.mark.parametrize(("size", "scale"), [(0, 1), (3, 1 / 5)])
def test_slopes_are_the_derivatives_of_the_rates(size, scale):
    size = list(SIZES)[size]
    network = network_of(GENE.format(size))
    space, (channel,) = spaces(network)[1], network.bursts
    law = space.evaluate(network.laws[channel])
    bursts = Bursts(space.rules, network, channel, space.states, law > 0)
    inside, exits = bursts.firings(law * scale, slopes=True)
    high, low = by_hand(space, size, 1.5 + 1e-5), by_hand(space, size, 1.5 - 1e-5)
    np.testing.assert_allclose(inside.toarray(), (high[0] - low[0]) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(exits.total(len(space)), (high[1] - low[1]) / 2e-5, atol=1e-8)


def test_the_skyline_solves_as_dense_algebra_does():
    text = "On => Off; On; Off => On; Off; J: => P; 9*On; P => ; P; On = 1; Off = 0; P = 0"
    network = network_of(dcme.load(text, bursts={"J": 4}))
    space = enumerate_states(network, find_groups(network), [200])
    rates = assemble(space).rates
    solution = stationary(rates, space.coordinates, space.start)
    assert isinstance(solution._backend, SkylineLandscape)
    generator = rates.toarray() - np.diag(rates.sum(axis=1))
    flows = solution.probabilities @ generator
    assert (np.abs(flows) < 1e-13 * solution.probabilities * rates.sum(axis=1)).all()
    others = np.arange(len(space)) != solution.references[0]
    stopped, b = -generator[others][:, others], np.random.default_rng(0).random((len(space), 2))
    for ours, matrix in ((solution.accumulated(b), stopped), (solution.occupation(b), stopped.T)):
        np.testing.assert_allclose(ours[others], np.linalg.solve(matrix, b[others]), rtol=1e-9)
        assert not ours[~others].any()
