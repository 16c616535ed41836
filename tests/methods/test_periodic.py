"""The periodic steady state, against laws that are Poisson at every phase."""

import math

import numpy as np
import pytest
from scipy import integrate, stats

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from tests.cases import case

CELL = (
    "=> P; k; P = 0; k = 5; T = 4; next = 4; at time >= next: P = binomial(P, f), next = next + T"
)
HALVED = f"{CELL}; f = 0.5"


def distance(result, mean, name="P"):
    table = result.marginal(name)
    return np.abs(table["probability"] - stats.poisson.pmf(table[name], mean)).sum() / 2


@pytest.fixture(scope="module")
def lineage():
    return dcme.steady_state(HALVED, period=4)


def test_a_dividing_cell_along_a_lineage(lineage):
    assert lineage.moments.loc["P", ["mean", "variance"]].tolist() == pytest.approx([30, 190 / 3])
    assert lineage.probability("P <= 15") == pytest.approx(0.02034581, abs=1e-8)
    assert lineage.error_estimate <= 1e-9 and math.isnan(lineage.error_bound)
    for phase, mean in ((0, 20), (1, 25), (3.5, 37.5), (4, 20), (9, 25)):
        assert distance(lineage.at(phase), mean) <= lineage.at(phase).error_estimate <= 1e-9


def test_a_growing_population_has_more_young_cells():
    result = dcme.steady_state(HALVED, period=4, sampling="population")
    assert result.expectation("P") == pytest.approx(28.85390, abs=1e-5)
    assert result.probability("P <= 15") == pytest.approx(0.02607340, abs=1e-8)


def test_it_is_saved_with_its_phases_and_the_command_solves_it(lineage, tmp_path, capsys):
    lineage.save(tmp_path / "saved")
    assert distance(dcme.read(tmp_path / "saved").at(2), 30) < 1e-9
    (tmp_path / "cell.ant").write_text(HALVED)
    assert main([str(tmp_path / "cell.ant"), "--period", "4", "--sampling", "population"]) == 0
    assert "28.8539" in capsys.readouterr().out


def test_a_memory_of_hundreds_of_periods_costs_some_tens():
    diluted = dcme.steady_state(f"{CELL}; f = 0.998; k = 0.05", period=4, tol=1e-6)
    assert distance(diluted.at(0), 0.2 * 0.998 / 0.002) <= diluted.error_estimate <= 1e-6
    wave = "=> P; 0.02*(1 + sin(pi*time/12)); P => ; P/1e4; P = 0"
    stable, w = dcme.steady_state(wave, period=24, tol=1e-6), math.pi / 12
    assert distance(stable.at(0), 200 - 0.02 * w / (1e-8 + w**2)) <= stable.error_estimate <= 1e-6
    assert max(diluted.info["periods"], stable.info["periods"]) < 40


def test_a_light_that_events_switch():
    result = dcme.steady_state(case("day_night"), period=24)
    late = dcme.time_course(case("day_night"), times=[24 * 20 + 5]).mean["Xp"].item()
    assert result.at(5).expectation("Xp") == pytest.approx(late, rel=1e-8)
    assert result.at(13).expectation("light") == 0
    with pytest.raises(dcme.ModelError, match="no one time"):
        result.expectation("light*X")


def test_bursts_in_a_dividing_cell_with_a_fast_transient():
    text = f"{HALVED}; => M; 30; M => ; 40*M; M = 0; at time >= next: M = 0"
    mean = integrate.quad(lambda age: 0.75 * -math.expm1(-40 * age) / 4, 0, 4, points=[0.2])[0]
    result = dcme.steady_state(text, period=4, keep=["M"])
    assert result.expectation("M") == pytest.approx(mean, rel=1e-8)
    bursty = dcme.load(f"make: {HALVED}", bursts={"make": 3}, parameters={"k": 1})
    newborn = dcme.steady_state(bursty, period=4, tol=1e-6).at(0).moments.loc["P"]
    # The variance v at birth solves v = (v + 4*21)/4 + 24/4.
    assert newborn[["mean", "variance"]].tolist() == pytest.approx([12, 36], rel=1e-4)


def test_several_ends_keep_their_weights():
    text = "A => B; A*(1 + cos(2*pi*time)); A => C; A; A = 1; B = 0; C = 0"
    late = dcme.time_course(text, times=[30]).mean["B"].item()
    assert dcme.steady_state(text, period=1).probability("B == 1") == pytest.approx(late, abs=1e-9)


@pytest.mark.parametrize(
    "text",
    [
        f"{HALVED}; at time >= 2000: k = 1",
        f"{HALVED}; at time >= 30: P = 0",
        HALVED.replace("next + T", "next + T, k = 1.001*k"),
        "=> P; 1 + exp(-time/1000); P => ; P; P = 0",
        "=> P; piecewise(9, time > 50.001 && time < 50.002, 1); P => ; P; P = 0",
        "=> P; piecewise(9, time > 5000, 1); P => ; P; P = 0",
    ],
)
def test_what_does_not_repeat_is_refused(text):
    with pytest.raises(dcme.ModelError, match="does not repeat itself every 4"):
        dcme.steady_state(text, period=4)


@pytest.mark.parametrize(
    ("text", "options"),
    [(HALVED, {}), (HALVED, {"period": 3}), ("=> P; 2 + sin(time); P => ; P; P = 0", {})],
)
def test_a_refusal_offers_the_period(text, options):
    with pytest.raises(dcme.DcmeError, match="period=") as refusal:
        dcme.steady_state(text, tol=1e-4, **options)
    result = dcme.steady_state(text, tol=1e-4, **refusal.value.remedies[0].options)
    assert result.expectation("P") == pytest.approx(30 if text == HALVED else 2, rel=1e-3)


def test_growth_that_division_does_not_check_has_no_cycle():
    with pytest.raises(dcme.NoSteadyStateError, match="grow without end"):
        dcme.steady_state(f"{HALVED}; P => 2 P; P/2", period=4)
