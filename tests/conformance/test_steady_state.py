"""Under a cap on states, each model that loads is solved, flagged, or refused with a reason."""

from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from tests.conformance.public import FILES, load_or_skip

MAX_STATES = 5000


def is_small_and_closed(model):
    """Whether conservation alone keeps the states few, so that a refusal would be a loss."""
    network, laws = network_of(model), dcme.moieties(model)
    if network.depends_on_time or "open" in laws.index.get_level_values("kind"):
        return False
    totals = laws.to_numpy() @ np.array(network.initial)
    ceilings = [min(totals[column > 0] // column[column > 0]) for column in laws.to_numpy().T]
    if np.prod(np.add(ceilings, 1.0)) > MAX_STATES or not ceilings:
        return False
    box = pd.DataFrame(product(*(range(top + 1) for top in ceilings)), columns=network.species)
    return bool((model.propensities(box).to_numpy() >= 0).all())


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_many_models_must_be_solved():
    small = 0
    for file in FILES[-80:]:
        with suppress(dcme.ModelError):
            small += is_small_and_closed(dcme.load(file, molecules_per_unit=1))
    assert small >= 10


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_model_is_solved_or_refused(file):
    model = load_or_skip(file)
    try:
        result = dcme.steady_state(model, max_states=MAX_STATES)
    except dcme.AccuracyWarning as flag:
        assert "`max_states`" in str(flag)
        return
    except (dcme.ModelError, dcme.NoSteadyStateError, dcme.StateSpaceTooLargeError) as refusal:
        assert 40 < len(str(refusal)) < 1200
        assert not is_small_and_closed(model), refusal
        return
    probabilities = result.landscape["probability"].to_numpy()
    assert len(probabilities) <= MAX_STATES
    assert probabilities.min() >= 0 and probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert result.error_estimate <= 1e-9
    generator = result.generator
    outflow = -generator.diagonal() * probabilities
    assert (np.abs(generator @ probabilities) <= 1e-9 * outflow + 1e-250).all()
    assert result.errors.index.tolist() == dcme.meg_sizes(model).index.tolist()
