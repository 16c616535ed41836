"""States that follow the probability, in every analysis."""

import math
import warnings

import numpy as np
import pytest
from scipy.stats import multinomial, poisson

import sbml_dcme as dcme
from sbml_dcme.truncation.refinement import Refinement
from sbml_dcme.truncation.tracking import Tracking
from tests.cases import case, distance
from tests.truncation.oracle import judged, plain_passage, random_network

RING = "A => B; A; B => C; 2*B; C => D; 3*C; D => A; 6*D; A = 60; B = 0; C = 0; D = 0"
CHAIN = "=> A; 6; A => B; A; B => ; 2*B; => C; B; C => ; C; A = 0; B = 0; C = 0"


@pytest.fixture
def ragged(monkeypatch):
    """No box counts as cheap, nor is fallen back on."""
    for kind in (Refinement, Tracking):
        monkeypatch.setattr(kind, "cheap_boxes", (1, 1, 1, 1))
    monkeypatch.setattr(Refinement, "_box_for_proof", lambda *_: None)


@pytest.mark.parametrize(
    ("name", "means", "most"),
    [
        ("brusselator", {"X": 20, "Y": 54.796348}, 100_000),
        ("sir_with_arrivals", {"S": 2.06339638, "I": 3}, 10_000),
        ("and_gate", {"C": 0.075}, 5000),
        ("noise_driven_mode", {"X": 2004.583}, 300_000),
    ],
)
def test_models_that_a_guessed_box_gets_wrong(name, means, most):
    result = dcme.steady_state(case(name))
    assert result.moments["mean"][list(means)].to_dict() == pytest.approx(means, rel=1e-7)
    assert result.error_bound <= 1e-9
    assert result.info["states"] <= most
    assert len(result.errors) and len(result.error_curves())
    assert np.abs(result.generator @ result.landscape["probability"].to_numpy()).max() < 1e-9


def test_a_mode_that_only_noise_makes_is_found_without_a_proof():
    """An event that does nothing keeps the proof, and the rate equations, out of it."""
    text = """=> X; 5; X => ; X; => A; 100*X^4/(30^4 + X^4); A => ; 100*A
        2 A => 2 A + X; 300*A*(A - 1); X = 0; A = 0"""
    proved = dcme.steady_state(text)
    searched = dcme.steady_state(text + "; at (A > 1e9): A = 0")
    assert proved.expectation("X") > 250 and math.isnan(searched.error_bound)
    assert distance(proved, searched) < 1e-9


@pytest.mark.parametrize(
    ("name", "target", "shape"),
    [
        ("brusselator", "X >= 110", (111, 330)),
        ("sir_with_arrivals", "I >= 14", (120, 15)),
        ("and_gate", "C >= 4", (16, 16, 5)),
    ],
)
def test_mean_passage_times_in_such_models(name, target, shape):
    expected = plain_passage(dcme.load(case(name)), target, shape)
    assert dcme.first_passage(case(name), target).mean == pytest.approx(expected, rel=1e-7)


def test_a_closed_network_is_cut_too(ragged):
    result = dcme.steady_state(RING, tol=1e-7)
    table, shares = result.landscape, np.array([6, 3, 2, 1]) / 12
    exact = multinomial.pmf(table[["A", "B", "C", "D"]].to_numpy(), 60, shares)
    error = np.maximum(table["probability"] - exact, 0).sum()
    assert error <= result.error_estimate <= 1e-7
    assert len(table) < math.comb(63, 3)
    assert dcme.steady_state(RING, sizes={}).info["states"] == math.comb(63, 3)


@pytest.mark.parametrize(
    "source",
    [
        case("hidden_mode"),
        case("deep_toggle"),
        case("epidemic"),
        "X => 2 X; 2*X; X => ; X + X*X/30; => Y; X; Y => ; Y; X = 30; Y = 30",
        "G => H; G; G => L; 1e-5*G; => X; 5*H + 60*L; X => ; X; G = 1; H = 0; L = 0; X = 0",
        "=> X; 5; Y => ; Y; X = 0; Y = 0; at (X >= 20): X = 0, Y = Y + 1",
        "=> X; 5; X => ; X; X = 0; Off = 1; On = 0; On => Off; 1e-26*On\n"
        "Off => On; Off*(1e-40 + (X/40)^200/(1 + (X/40)^200))",
    ],
)
def test_a_ragged_set_finds_what_the_box_finds(source, request):
    whole = dcme.steady_state(source, tol=1e-12)
    request.getfixturevalue("ragged")
    result = dcme.steady_state(source)
    assert not result.info["box"]
    assert distance(result, whole) <= 1e-9


def test_every_analysis_agrees_with_its_box(request):
    logistic = "X => 2 X; 2*X; X => ; X + X*X/10; => Y; X; Y => ; Y; X = 5; Y = 0"

    def answers():
        passage = dcme.first_passage(CHAIN, "C >= 12", times=[5])
        lasting = dcme.quasi_stationary(logistic)
        dying = dcme.quasi_stationary("G => ; 0.5*G; => X; 3 + G; X => ; X; G = 1; X = 0")
        slope = dcme.steady_state(CHAIN.replace("; 6", "; k") + "; k = 6").sensitivities("k")
        return [
            *(passage.mean, passage.sd, passage.cdf.loc[5, "probability"]),
            *(lasting.decay_rate, lasting.expectation("Y"), dying.expectation("X")),
            *slope["k"],
        ]

    expected = answers()
    request.getfixturevalue("ragged")
    assert answers() == pytest.approx(expected, rel=1e-7)


def test_a_time_course_drops_the_states_behind_it_and_keeps_its_bound(ragged):
    text = "=> X; 3000; => Y; 0.3; Y => ; Y; X = 0; Y = 0"
    course = dcme.time_course(text, 0, 3, 4)
    assert course.info["states"] < 9000 * 10 / 2
    for time, bound in course.errors["error_bound"].iloc[1:].items():
        table = course.at(time).landscape
        exact = poisson.pmf(table["X"], 3000 * time) * poisson.pmf(
            table["Y"], -0.3 * math.expm1(-time)
        )
        assert np.maximum(table["probability"] - exact, 0).sum() <= bound + 1e-11
        assert bound <= 1e-9


def test_events_and_rates_in_time_on_moving_states(request):
    text = CHAIN.replace("; 6", "; 6*(1 + sin(3*time))") + "; at time >= 1: A = A + 20"
    text += "; at (C >= 6): C = 0, B = B + 1"
    whole = dcme.time_course(text, times=[0.5, 2]).at(2)
    request.getfixturevalue("ragged")
    moving = dcme.time_course(text, times=[0.5, 2], tol=1e-6).at(2)
    assert 0 < distance(moving, whole) <= moving.error_bound + whole.error_bound <= 1e-6


def test_keep_solves_only_what_bears_on_the_named_species():
    kept = dcme.steady_state(case("cascade20"), keep=["S2"])
    assert list(kept.landscape) == ["S1", "S2", "probability"]
    assert kept.expectation("S1") == pytest.approx(10)
    whole = dcme.time_course(CHAIN, times=[1]).at(1)
    part = dcme.time_course(CHAIN, times=[1], keep="B", initial_distribution=whole).at(1)
    assert list(part.landscape) == ["A", "B", "probability"]
    assert part.expectation("B") == pytest.approx(dcme.time_course(CHAIN, times=[2]).mean["B"][2])
    slopes = dcme.steady_state(CHAIN.replace("; 6", "; k") + "; k = 6", keep="B").sensitivities()
    assert slopes["k"].tolist() == pytest.approx([1, 0.5])
    for keep, words in (([], "at least one"), (["b"], "Did you mean 'B'"), (5, "at least one")):
        with pytest.raises(dcme.ModelError, match=words):
            dcme.steady_state(CHAIN, keep=keep)


@pytest.mark.parametrize("most", [800, 2000, 4000])
@pytest.mark.parametrize("analysis", ["steady", "passage"])
def test_the_tol_that_a_refusal_advises_works(analysis, most):
    def solve(**options):
        if analysis == "steady":
            return dcme.steady_state(CHAIN, **options)
        return dcme.first_passage(CHAIN, "C >= 12", **options)

    with pytest.raises(dcme.StateSpaceTooLargeError) as refusal:
        solve(max_states=most, tol=1e-13)
    best, truth = refusal.value.best, solve(tol=1e-12)
    assert best.info["states"] <= most == refusal.value.limit
    if "tol" in (advice := refusal.value.remedies[0].options):
        assert solve(max_states=most, **advice).error_estimate <= advice["tol"]
    else:
        assert best.error_estimate > 1e-3
    error = distance(best, truth) if analysis == "steady" else abs(best.mean / truth.mean - 1)
    assert error <= best.error_estimate


def test_a_time_course_that_outgrows_its_limit_keeps_the_times_that_fit():
    with pytest.raises(dcme.StateSpaceTooLargeError, match="times up to") as refusal:
        dcme.time_course("=> X; 10; => Y; 10; X = 0; Y = 0", 0, 10, 11, max_states=3000)
    best = refusal.value.best
    assert best.mean["X"].tolist() == pytest.approx(10 * best.mean.index)
    dcme.time_course("=> X; 10; => Y; 10; X = 0; Y = 0", 0, best.mean.index[-1], max_states=3000)


@pytest.mark.parametrize("seeds", [range(0, 24, 3), range(1, 24, 3), range(2, 24, 3)])
def test_random_networks_are_right_and_never_falsely_refused(seeds, request):
    if seeds[0] == 0:
        request.getfixturevalue("ragged")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dcme.ModelWarning)
        outcomes = [judged(random_network(seed)) for seed in seeds]
    assert set(outcomes) <= {"right", "no oracle"}
    assert outcomes.count("right") >= len(seeds) / 2  # the oracle cannot hold the others
