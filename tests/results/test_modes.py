import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import find_peaks

import sbml_dcme as dcme
from sbml_dcme.results.modes import Noise, find_modes
from tests.cases import case


def modes_of(grid, noise=Noise(1e-13)):  # noqa: B008
    counts = [axis.ravel() for axis in np.indices(grid.shape)]
    modes = find_modes(counts, grid.ravel() / grid.sum(), np.eye(grid.ndim, dtype=int), noise)
    return [tuple(int(axis[row]) for axis in counts) for row in modes.rows], modes


def test_schlogl():
    result = dcme.steady_state(case("schlogl"))
    modes = result.modes()
    assert modes.columns.tolist() == ["X", "probability", "weight", "barrier"]
    assert modes["X"].tolist() == [563, 82]
    assert modes["weight"].tolist() == pytest.approx([0.77974, 0.22026], abs=5e-6)
    assert modes["barrier"].tolist() == pytest.approx([9.882363, 9.710984], abs=5e-7)


@pytest.mark.parametrize(
    "model",
    [
        case("pairs"),
        case("birth_death"),
        case("ring"),
        case("wide_poisson"),
        case("heterodimer"),
        "=> 2 X; 50; 2 X => ; 0.5*X*(X - 1); Y => X; Y; X = 0; Y = 1",  # the even counts are left
        "A => B; A > 0; B => A; B > 0; A = 30; B = 0",  # uniform
        "2 A => D; A*(A - 1); D => 2 A; 30*D; A + D => T; A*D; T => A + D; 30*T; "
        "A = 90; D = 0; T = 0",
        "=> M; 10; M => ; M; => P; 3*M; P => ; P/4; M = 0; P = 0",  # a ridge that runs askew
    ],
)
def test_no_false_modes(model):
    modes = dcme.steady_state(model).modes()
    assert modes["weight"].tolist() == pytest.approx([1]) and modes["barrier"].tolist() == [
        math.inf
    ]


def test_a_comb_of_counts_made_in_pairs_is_one_mode():
    early = dcme.time_course("=> 2 X; 10; X => ; 0.01*X; X = 0", times=[1]).at(1)
    assert len(find_peaks(early.marginal("X")["probability"])[0]) > 5
    assert early.modes()["X"].tolist() in ([18], [20])


def test_a_symmetric_switch_has_equal_weights():
    switch = "=> A; 20/(1 + (B/7)^2); A => ; A; => B; 20/(1 + (A/7)^2); B => ; B; A = 0; B = 0"
    modes = dcme.steady_state(switch, sizes=[70, 70]).modes("A", "B")
    assert modes["A"].tolist() == modes["B"].tolist()[::-1]
    assert modes["weight"].tolist() == pytest.approx([0.5, 0.5], abs=1e-9)


def test_absorbing_ends_are_modes_without_a_pass():
    modes = dcme.steady_state("A => B; A*B; B => A; A*B; A = 3; B = 7").modes()
    assert modes["A"].tolist() == [0, 10] and modes["weight"].tolist() == pytest.approx([0.7, 0.3])
    assert np.isinf(modes["barrier"]).all()


def test_a_mode_far_below_the_error_counts_unless_the_edge_made_it():
    assert dcme.steady_state(case("hidden_mode"), sizes=[700]).modes()["weight"][1] < 1e-27
    heights = np.exp(-np.arange(40.0))
    heights[-1] *= 100
    assert modes_of(heights, Noise(1e-9, keeps_digits=True))[0] == [(0,)]


@given(st.lists(st.integers(1, 9), min_size=2, max_size=30), st.integers(0, 99))
def test_one_species_agrees_with_scipy_despite_rounding(heights, seed):
    padded = np.array([0, *heights, 0])
    rounding = 1 + 1e-8 * np.random.default_rng(seed).uniform(-5, 5, len(heights))
    found, modes = modes_of(heights * rounding)
    assert sorted(heights[x] for (x,) in found) == sorted(padded[find_peaks(padded)[0]])
    assert modes.weights.sum() == pytest.approx(1) and (modes.barriers > 0.1).all()


@pytest.mark.parametrize("axes", [2, 3, 6])
def test_humps_in_many_dimensions(axes):
    points = np.moveaxis(np.indices([6] * axes), 0, -1)
    grid = sum(w * np.exp(-np.square(points - at).sum(axis=-1)) for w, at in ((7, 1), (3, 4)))
    found, modes = modes_of(grid)
    assert found == [(1,) * axes, (4,) * axes]
    assert modes.weights == pytest.approx([0.7, 0.3], abs=0.01)


def test_the_noise_of_a_histogram_makes_no_modes():
    random = np.random.default_rng(1)
    histogram = np.bincount(random.poisson(random.choice([20, 150], 10_000))).astype(float)
    assert len(modes_of(histogram)[0]) > 10
    assert len(modes_of(histogram, Noise(0, runs=10_000))[0]) == 2
    few = np.bincount(random.poisson(random.choice([80, 560], 400))).astype(float)
    assert modes_of(few, Noise(0, runs=400))[1].weights == pytest.approx([0.5, 0.5], abs=0.1)
