"""Input that could be misread, and questions that the truncation cannot answer."""

import math
import warnings

import numpy as np
import pytest
from scipy.stats import poisson

import sbml_dcme as dcme

MODEL = "=> M; k; M => ; M; k = 10; M = 0"


@pytest.mark.parametrize(
    "heading", ["time_hours", "Time in min", "timepoint_h", "day", "num_cells"]
)
def test_an_unused_column_that_would_change_the_reading_warns(heading):
    with pytest.warns(dcme.ModelWarning, match="is not used"):
        dcme.log_likelihood(MODEL, {heading: [1, 2, 3], "M": [1, 2, 3]})


def test_a_letter_that_matches_a_species_by_chance_warns():
    with pytest.warns(dcme.ModelWarning, match="counts of the species T"):
        dcme.log_likelihood(MODEL + "; => T; 1; T => ; T; T = 0", {"t": [1, 2], "M": [1, 2]})


@pytest.mark.parametrize("title", ["Counts of M per cell\n2024-05-01\n", "Gene,M\nReplicate,2\n\n"])
def test_a_title_with_numbers_is_no_header(title):
    found = dcme.log_likelihood(MODEL, title + "cell,M\n1,3\n2,4\n")
    assert found == pytest.approx(poisson.logpmf([3, 4], 10).sum())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ('time,M\n"1,000",6\n"2,000",8\n', "could mean 1 or 1000"),
        ("~$counts.csv", "cannot be read"),
        ({"M": np.array([10**400], object)}, "not a number"),
    ],
)
def test_bad_data_names_the_cause(data, cause):
    with pytest.raises(dcme.ModelError, match=cause):
        dcme.log_likelihood(MODEL, data)


def test_a_grid_value_beyond_a_float_is_refused():
    with pytest.raises(dcme.ModelError, match="finite"):
        dcme.sweep(MODEL, {"k": [10**400]})


def test_an_expression_that_rests_on_the_tail_is_right_and_its_derivative_warns():
    result, exact = dcme.steady_state(MODEL), math.exp(10 * (math.e - 1))
    assert result.expectation("exp(M)") == pytest.approx(exact, 0.01)
    with pytest.warns(dcme.AccuracyWarning, match="smaller tol"):
        result.sensitivities(np.array("k"), of=["exp(M)"])
    assert dcme.steady_state(MODEL, tol=1e-40).expectation("exp(M)") == pytest.approx(exact, 1e-9)


def test_an_expression_without_a_mean_has_no_derivative():
    with pytest.raises(dcme.ModelError, match="not finite at M = 0"):
        dcme.steady_state(MODEL).sensitivities(of=["1/M"])


def test_a_short_row_warns_unless_it_lacks_only_a_remark():
    with pytest.warns(dcme.ModelWarning, match="row 3: too few values"):
        dcme.log_likelihood(MODEL, "cell,M,area\n1,3,50\n2,60\n")
    with warnings.catch_warnings(action="error"):
        found = dcme.log_likelihood(MODEL, "cell,M,note\n1,3,dim\n2,4\n")
    assert found == pytest.approx(poisson.logpmf([3, 4], 10).sum())
