"""The Hermite normal form, which depends on a lattice and not on the rows that give it."""

import numpy as np
import pytest

from sbml_dcme.network.lattice import hermite_form


def test_a_known_form():
    rows = np.array([[2, 3, 6, 2], [5, 6, 1, 6], [0, 0, 0, 0], [8, 3, 1, 1]])
    assert hermite_form(rows).tolist() == [[1, 0, 50, -11], [0, 3, 28, -2], [0, 0, 61, -13]]


@pytest.mark.parametrize("largest", [3, 10**7])
def test_other_rows_of_the_same_lattice_give_the_same_form(largest):
    rng = np.random.default_rng(largest)
    rows = rng.integers(-largest, largest, (4, 5))
    mixing = np.tril(rng.integers(-3, 4, (6, 4)), -1) + np.eye(6, 4, dtype=int)
    assert hermite_form((mixing @ rows)[::-1]).tolist() == hermite_form(rows).tolist()
