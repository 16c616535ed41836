"""Steady states of models with delays, whose runs are too long for the quick tests."""

import math

import pytest

import sbml_dcme as dcme
from tests.simulation.test_delays import CYCLE, MODELS, assert_mean


def test_a_slow_transcript_comes_late_and_settles_as_without_a_delay():
    model = dcme.load(MODELS / "slow_transcript.ant", delays={"start": 2})
    course = dcme.time_course(model, times=[2, 3], method="simulation", runs=4000, seed=1)
    assert course.at(2).probability("M == 0") == pytest.approx(1)
    assert_mean(course.at(3), "M", 18.53863)
    steady = dcme.steady_state(model, method="simulation", seed=1, effort=0.2)
    assert_mean(steady, "M", 10)
    assert_mean(steady, "(M - 10)^2", 176.6667)


def test_a_steady_state_outwaits_a_delay_far_longer_than_all_else():
    model = dcme.load("J: => X; 0.5; X => ; X; X = 0", delays={"J": 100})
    assert_mean(dcme.steady_state(model, method="simulation", seed=1, effort=0.2), "X", 0.5)


def test_a_new_parameter_can_be_the_delay_and_be_swept():
    model = dcme.load(CYCLE, delays={"J": "wait"}, parameters={"wait": 1})
    table = dcme.sweep(model, {"wait": [0, 4.5]}, method="simulation", seed=1, effort=0.2)
    assert table["A"].tolist() == pytest.approx([8, 2], abs=0.15)


def test_an_autocorrelation_starts_with_molecules_under_way():
    model = dcme.load(CYCLE, delays={"J": 2.5})
    steady = dcme.steady_state(model, method="simulation", seed=1, effort=0.2)
    # Until it can return, a molecule of A just decays.
    exact = (math.exp(-1) - 1 / 4) / (3 / 4)
    assert steady.autocorrelation("A", [1]).to_numpy().ravel()[0] == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize("delay", ["2*share", "tau"])
def test_a_steady_state_of_cells_that_draw_their_delay(delay):
    text = f"{CYCLE}; share = 1" + "; tau = 2*share" * (delay == "tau")
    model = dcme.load(text, delays={"J": delay}, parameters={"share": "uniform(0, 1)"})
    steady = dcme.steady_state(model, method="simulation", seed=1, effort=0.5)
    assert_mean(steady, "A", 6 * math.log(3.5 / 1.5))
