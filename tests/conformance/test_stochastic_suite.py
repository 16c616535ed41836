"""The discrete stochastic cases of the SBML test suite, against their exact moments."""

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.conformance.public import PUBLIC

FILES = sorted((PUBLIC / "stochastic-suite").glob("*/*-sbml-*.xml"))
LAST_DISCRETE_CASE = 39
CLOSED_FORMS = {
    "00005": lambda t: (1e4 * np.exp(-t / 100), -21e4 * np.exp(-t / 100) * np.expm1(-t / 100)),
    "00023": lambda t: (-1e4 * np.expm1(-t / 10),) * 2,
}
LARGE = [file for file in FILES if file.parent.name in CLOSED_FORMS]


def cases(discrete):
    chosen = [file for file in FILES if (int(file.parent.name) <= LAST_DISCRETE_CASE) == discrete]
    return pytest.mark.parametrize("file", chosen, ids=lambda file: file.stem)


def settings_of(file):
    lines = (file.parent / f"{file.parent.name}-settings.txt").read_text().splitlines()
    return {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}


def allowed(values):
    """2e-5, but the published values above 100 are right to only seven significant digits."""
    return np.maximum(2e-5, 10.0 ** (np.floor(np.log10(values.clip(lower=1))) - 6))


@cases(discrete=True)
def test_means_and_standard_deviations_are_the_published_ones(file):
    settings = settings_of(file)
    start, points = float(settings["start"]), int(settings["steps"]) + 1
    course = dcme.time_course(file, start, start + float(settings["duration"]), points)
    published = pd.read_csv(file.parent / f"{file.parent.name}-results.csv", index_col=0)
    np.testing.assert_allclose(course.mean.index, published.index)
    for column in settings["output"].replace(",", " ").split():
        species, moment = column.rsplit("-", 1)
        ours = getattr(course, moment)[species]
        excess = abs(ours.to_numpy() - published[column]) - allowed(published[column])
        assert (excess <= 0).all(), f"{column} at time {excess.idxmax()}"
    assert course.errors["error_bound"].max() <= 1e-9


@pytest.mark.parametrize("file", LARGE, ids=lambda file: file.stem)
def test_large_counts_match_their_closed_forms(file):
    course = dcme.time_course(file, 0, 50)
    mean, variance = CLOSED_FORMS[file.parent.name](course.mean.index.to_numpy())
    np.testing.assert_allclose(course.mean["X"], mean, rtol=0, atol=2e-5)
    np.testing.assert_allclose(course.sd["X"], np.sqrt(variance), rtol=0, atol=2e-5)


@cases(discrete=False)
def test_cases_that_draw_from_distributions_are_refused(file):
    with pytest.raises(dcme.ModelError):
        dcme.time_course(file, 0, 1)
