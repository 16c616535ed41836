"""Leaps on curated BioModels entries at about a thousand molecules, and across a barrier."""

import math

import numpy as np
import pytest

import sbml_dcme as dcme
from sbml_dcme.errors import collecting
from sbml_dcme.methods.simulation.sampling import distance, sampling_error
from tests.cases import case
from tests.conformance.public import PUBLIC

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")

AFFORDABLE = {12: (0.9, 300), 48: (2e13, 30), 300: (1e5, 0.01), 764: (1000, 3), 1060: (600, 30)}
"""The scale and the end of entries whose exact runs take about 1e5 firings."""


def entry(number, folder="biomodels", **options):
    file = PUBLIC / folder / f"BIOMD{number:010}.xml"
    if not file.exists():
        pytest.skip("needs the public models")
    return dcme.load(file, **options)


@pytest.mark.parametrize("number", AFFORDABLE)
def test_the_estimate_covers_the_distance_from_exact_runs(number):
    scale, end = AFFORDABLE[number]
    model, times = entry(number, molecules_per_unit=scale, kinetics="ode"), [end / 3, end]
    leaps = dcme.time_course(model, times=times, method="leap", tol=0.05, seed=1)
    exact = dcme.simulate(model, times=times, runs=500, seed=2)
    for time in times:
        ours, theirs = (one.at(time).representation.states for one in (leaps, exact))
        allowed = math.hypot(leaps.at(time).error_estimate, sampling_error(500, ours.shape[1]))
        assert distance(ours, theirs) < allowed


@pytest.mark.parametrize(("number", "species", "period"), [(12, "PX", 137), (35, "R", 24.5)])
def test_a_clock_shows_its_period(number, species, period):
    model = entry(number, "stochastic-biomodels", molecules_per_unit=1)
    result = dcme.steady_state(model, method="leap", tol=0.05, effort=0.2, seed=1)
    periods = period * np.linspace(0.6, 1.5, 19)
    with collecting():
        assert result.autocorrelation(species, periods).idxmax() == pytest.approx(period, rel=0.1)
        peak = result.spectrum(species, 2 * np.pi / periods).idxmax()
    assert result.info["mixed"] and 2 * np.pi / peak == pytest.approx(period, rel=0.1)


def test_noise_that_long_steps_would_hide_still_crosses_a_barrier():
    model = "=> X; 1000 + 4100*X^4/(2500^4 + X^4); X => ; X; X = 1200"
    end = dcme.first_passage(model, "X >= 2500", tol=1e-4).mean / 2
    runs = dcme.simulate(model, times=[end], method="leap", runs=200, seed=1)
    assert runs.at(end).probability("X > 2000") == pytest.approx(-math.expm1(-0.5), abs=0.1)


def test_a_switch_that_runs_cannot_follow_is_flagged():
    with pytest.warns(dcme.AccuracyWarning, match="have not mixed"):
        result = dcme.steady_state(case("broad_switch"), method="leap", effort=0.05, seed=1)
    assert abs(result.probability("X < 1300") - 0.3031296) < result.error_estimate
