import numpy as np

from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import number
from sbml_dcme.network.table import Table
from tests.cases import case


def test_a_table_agrees_with_one_law_at_a_time():
    network = network_of(case("repressilator"))
    laws = [*network.laws, number(3), network.laws[0]]
    states = np.random.default_rng(0).integers(0, 50, (7, 3)).astype(float)
    expected = [evaluate_on_states(law, network.species, states) for law in laws]
    np.testing.assert_allclose(Table(laws, network.species)(states).T, expected, rtol=1e-14)
