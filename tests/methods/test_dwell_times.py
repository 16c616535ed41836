"""Dwell times at steady state, and passages from a distribution."""

import math

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import sbml_dcme as dcme
from tests.cases import case

DECAY = "X => ; X; X = 0; => X; 0"
POISSON = "=> X; 5; X => ; X; X = 0"


def test_the_openings_of_a_channel(tmp_path):
    steady = dcme.steady_state(case("channel"))
    opening = steady.dwell_time("O1 + O2 == 1", times=[1])
    assert (opening.probability, opening.mean) == pytest.approx((1, 1.7))
    assert opening.sd == pytest.approx(3.534119, abs=1e-6)
    assert opening.cdf.loc[1.0, "probability"] == pytest.approx(0.7270903, abs=1e-7)
    steady.dwell_time("C == 1").save(tmp_path)
    ax = dcme.read(tmp_path).plot(ax=Figure().subplots())
    times, density = ax.lines[0].get_data()
    assert ax.get_xscale() == "log" and times[0] < 0.1 and times[-1] > 20
    np.testing.assert_allclose(density, stats.expon.pdf(times, scale=2), rtol=1e-7)


@pytest.mark.parametrize("count", [8, 45])
def test_the_mean_stay_is_the_probability_over_the_flow_in_even_far_in_the_tail(count):
    stay = dcme.steady_state(POISSON).dwell_time(f"X >= {count}", times=[0.1])
    flow = 5 * stats.poisson.pmf(count - 1, 5)
    assert stay.mean == pytest.approx(stats.poisson.sf(count - 1, 5) / flow, rel=1e-6)


def test_bursts_enter_a_condition_at_many_counts():
    model = dcme.load("make: => X; 2; X => ; X; X = 0", bursts={"make": 3})
    law, stay = stats.nbinom(2, 1 / 4), dcme.steady_state(model).dwell_time("X >= 10", times=[1])
    assert stay.mean == pytest.approx(law.sf(9) / (10 * law.pmf(10)), rel=1e-6)


def test_a_condition_that_never_changes_has_no_stay():
    with pytest.raises(dcme.ModelError, match="always holds or never does"):
        dcme.steady_state(case("channel")).dwell_time("C + O1 + O2 == 1")


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_a_passage_from_a_table_with_some_cells_already_there():
    start = pd.DataFrame({"X": [0, 1, 2], "probability": [0.2, 0.5, 0.3]})
    passage = dcme.first_passage(DECAY, "X == 0", times=[0, 1], initial_distribution=start)
    second, gone = 0.5 * 2 + 0.3 * (1.25 + 1.5**2), 1 - math.exp(-1)
    assert (passage.probability, passage.mean) == pytest.approx((1, 0.95))
    assert passage.sd == pytest.approx(math.sqrt(second - 0.95**2))
    expected = [0.2, 0.2 + 0.5 * gone + 0.3 * gone**2]
    assert passage.cdf["probability"].tolist() == pytest.approx(expected)
    assert passage.error_bound < 1e-9


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize(("law", "spent"), [("X", 2), ("X*time", 2)])
def test_extinction_from_a_steady_state(law, spent):
    start, model = dcme.steady_state(POISSON), f"X => ; {law}; X = 0"
    passage = dcme.first_passage(model, "X == 0", times=[2], initial_distribution=start)
    row = passage.cdf.iloc[0]
    assert abs(row["probability"] - math.exp(-5 * math.exp(-spent))) <= row["error_bound"] < 1e-8
    assert math.isnan(passage.error_bound)


def test_a_rough_start_gives_a_warning():
    start = dcme.steady_state(POISSON, tol=0.1, sizes=[11])
    with pytest.warns(dcme.AccuracyWarning, match="initial_distribution"):
        dcme.first_passage(POISSON, "X >= 14", initial_distribution=start)
