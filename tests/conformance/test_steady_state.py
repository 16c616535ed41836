"""Under a cap on states, each model that loads is solved, flagged, or refused with a reason."""

import numpy as np
import pytest

import sbml_dcme as dcme
from tests.conformance.public import FILES, load_or_skip

MAX_STATES = 5000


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
        assert 40 < len(str(refusal)) < 900
        return
    probabilities = result.landscape["probability"].to_numpy()
    assert len(probabilities) <= MAX_STATES
    assert probabilities.min() >= 0 and probabilities.sum() == pytest.approx(1, abs=1e-12)
    assert result.error_estimate <= 1e-9
    generator = result.generator
    outflow = -generator.diagonal() * probabilities
    assert (np.abs(generator @ probabilities) <= 1e-9 * outflow + 1e-250).all()
    assert result.errors.index.tolist() == dcme.meg_sizes(model).index.tolist()
