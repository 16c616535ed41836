"""Other people's SBML files: whatever loads has valid moieties and sizes."""

import numpy as np
import pytest

import sbml_dcme as dcme
from tests.conformance.public import FILES, load_or_skip

TOL = 1e-9


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_moieties_and_sizes(file):
    model = load_or_skip(file)
    weights, table = dcme.moieties(model), dcme.meg_sizes(model, tol=TOL)

    is_open = weights.index.get_level_values("kind") == "open"
    matrix = weights.to_numpy()
    assert (matrix >= 0).all()
    assert matrix.any(axis=0).all()
    assert not (matrix[~is_open] @ model.stoichiometry.to_numpy()).any()
    assert weights.index.get_level_values("name").is_unique

    assert list(table.index) == list(weights.index.get_level_values("name")[is_open])
    assert (table["size"] >= matrix[is_open] @ model.species["initial"].to_numpy()).all()
    assert not (table["a_priori_lower"] > table["a_priori_upper"] * (1 + 1e-6)).any()
    proved = table["basis"] == "proved"
    assert np.array_equal(table["tail_bound"].notna(), proved)
    assert table["tail_bound"].sum() <= TOL
