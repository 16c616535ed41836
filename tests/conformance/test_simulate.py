"""Simulations of the SBML stochastic suite, and of BioModels entries published as stochastic."""

import ast
import math

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.conformance.public import PUBLIC
from tests.conformance.test_stochastic_suite import FILES, LARGE, LAST_DISCRETE_CASE, settings_of

CASES = {file.parent: file for file in FILES if int(file.parent.name) <= LAST_DISCRETE_CASE}
ENDS = {12: 1000, 35: 100, 91: 100, 188: 36_000, 305: 1, 405: 100, 573: 1000, 586: 100, 912: 100}
ENDS[1040] = 10
LISTABLE = (305, 573)


def points_out_of_range(file, seed, method):
    """By the suite's statistics Z and Y, at the runs it advises, or its least for large counts."""
    settings, runs = settings_of(file), 1000 if file in LARGE else 10_000
    times = np.linspace(0, float(settings["duration"]), int(settings["steps"]) + 1)
    asked = {"times": float(settings["start"]) + times, "method": method}
    result = dcme.simulate(file, **asked, runs=runs, seed=seed)
    published = pd.read_csv(file.parent / f"{file.parent.name}-results.csv", index_col=0)
    outside = set()
    for name in settings["variables"].replace(",", " ").split():
        mean, sd = (published[f"{name}-{moment}"].to_numpy() for moment in ("mean", "sd"))
        gap, spread = result.mean[name].to_numpy() - mean, result.sd[name].to_numpy()
        varies = sd > 0
        assert not gap[~varies].any() and not spread[~varies].any()
        statistics = {
            "meanRange": math.sqrt(runs) * gap[varies] / sd[varies],
            "sdRange": math.sqrt(runs / 2) * (spread[varies] ** 2 / sd[varies] ** 2 - 1),
        }
        for kind, values in statistics.items():
            low, high = ast.literal_eval(settings[kind])
            within = (low < values) & (values < high)
            outside |= {(kind, name, float(time)) for time in times[varies][~within]}
    return outside


@pytest.mark.parametrize("file", CASES.values(), ids=lambda file: file.parent.name)
@pytest.mark.parametrize("method", ["simulation", "leap"])
def test_the_suites_statistics_are_in_range(file, method):
    """A right simulator leaves the range at one point in 370, so such a point gets a new sample."""
    seed = int(file.parent.name)
    if outside := points_out_of_range(file, seed, method):
        print(f"{file.parent.name}: out of range at first: {sorted(outside)}")
        assert not outside & points_out_of_range(file, 1000 + seed, method)


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize("entry", ENDS)
def test_a_stochastic_biomodels_entry_runs(entry):
    file, end = PUBLIC / "stochastic-biomodels" / f"BIOMD{entry:010}.xml", ENDS[entry]
    if not file.exists():
        pytest.skip("needs the public models")
    model = dcme.load(file)
    result = dcme.simulate(model, 0, end, 3, runs=2000 if entry in LISTABLE else 2, seed=entry)
    species = model.species.index
    assert result.info["firings"] > 0 and result.standard_error[species].iloc[-1].any()
    if entry in LISTABLE:
        exact = dcme.time_course(model, 0, end, 3, tol=1e-6)
        allowed = 4 * exact.sd / math.sqrt(2000) + 1e-5
        assert (abs(result.mean - exact.mean) <= allowed)[species].all(axis=None)
