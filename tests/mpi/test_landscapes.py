"""The distributed landscape against the serial one, on 1, 2 and 4 ranks."""

import math
from functools import cache
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.cases import case, distance

QUESTIONS = [
    ("marginal", "B"),
    ("marginal", "B", "GeneA"),
    ("probability", "A > B"),
    ("expectation", "A*B"),
    ("landscape",),
    ("generator",),
    ("sensitivities",),
    ("marginal", "Z"),
]
RESET = "=> X; 3; X => ; 0.1*X; => Y; X; Y => ; 5*Y; X = 0; Y = 0; at X > 20: X = 2, Y = 0"
CHAIN = "; ".join(f"S{i} => S{(i + 1) % 40}; {1 + i % 3}*S{i}; S{i} = 0" for i in range(40))
CASES = {
    "toggle_switch": (case("toggle_switch"), {"sizes": [120, 80], "ask": QUESTIONS}),
    "repressilator": (case("repressilator"), {"sizes": [32, 32, 32]}),
    "mapk_cascade": (dcme.load(case("mapk_cascade"), parameters={"N": 3}), {}),
    "event": (RESET, {"sizes": [25, 25]}),
    "keys of two words": (dcme.load(CHAIN, initial={"S0": 2}), {}),
    "transient start": ("G => H; G; => X; 5*H; X => ; X; G = 1; H = 0; X = 3", {"sizes": [40]}),
    "extinction": ("X => ; X; X = 30", {}),
    "one state": ("X => Y; X; X = 0; Y = 0", {"ask": [("marginal", "X")]}),
    "tiny rates": ("=> X; 1e-20; X => ; 1e-21*X; X = 0", {"sizes": [60]}),
}


@cache
def serial(name):
    model, options = CASES[name]
    with dcme.errors.collecting():
        return dcme.steady_state(model, sizes=options.get("sizes"), method="direct")


@pytest.fixture(scope="module", params=[1, 2, 4])
def ranks(request, call):
    return call(request.param, "solve_all", CASES)


@pytest.mark.parametrize("name", CASES)
def test_the_parts_make_up_the_serial_landscape(ranks, name):
    expected, result = serial(name), ranks[0][name]
    assert not isinstance(result, Exception), result
    whole = pd.concat([rank[name].local_landscape for rank in ranks], ignore_index=True)
    assert result.info["states"] == expected.info["states"]
    assert result.info["transitions"] == expected.info["transitions"]
    pd.testing.assert_frame_equal(whole.iloc[:, :-1], expected.landscape.iloc[:, :-1])
    assert whole["probability"].min() >= 0
    gap = distance(SimpleNamespace(landscape=whole), expected)
    assert gap <= result.info["iteration_bound"] <= 1e-9


@pytest.mark.parametrize("name", CASES)
def test_every_rank_has_the_serial_moments_and_errors(ranks, name):
    columns = ["size", "boundary_probability", "a_priori_upper"]
    for rank in ranks:
        for ours, theirs in [
            (rank[name].moments[["mean", "variance"]], serial(name).moments[["mean", "variance"]]),
            (rank[name].errors[columns], serial(name).errors[columns]),
        ]:
            pd.testing.assert_frame_equal(ours, theirs, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", ["toggle_switch", "repressilator", "mapk_cascade"])
def test_the_ranks_hold_equal_shares(ranks, name):
    lengths = [len(rank[name].local_landscape) for rank in ranks]
    assert max(lengths) <= 1.02 * np.mean(lengths)


def test_questions_are_answered_by_reduction(ranks):
    expected = serial("toggle_switch")
    for rank in ranks:
        one, two, probability, expectation = rank["toggle_switch"].answers[:4]
        pd.testing.assert_frame_equal(one, expected.marginal("B"), rtol=0, atol=1e-11)
        pd.testing.assert_frame_equal(two, expected.marginal("B", "GeneA"), rtol=0, atol=1e-11)
        assert probability == pytest.approx(expected.probability("A > B"), abs=1e-11)
        assert expectation == pytest.approx(expected.expectation("A*B"), rel=1e-9)
        assert rank["one state"].answers[0].to_dict("list") == {"X": [0], "probability": [1.0]}


def test_what_needs_the_whole_landscape_is_refused(ranks):
    landscape, generator, sensitivities, unknown = ranks[-1]["toggle_switch"].answers[4:]
    for error, words in [
        (landscape, "local_landscape"),
        (generator, "no generator"),
        (sensitivities, "no sensitivities"),
        (unknown, "Unknown species"),
    ]:
        assert isinstance(error, dcme.ModelError)
        assert words in str(error)


def test_only_what_is_proved_is_a_bound(ranks):
    cut, closed = ranks[0]["toggle_switch"], ranks[0]["mapk_cascade"]
    assert math.isnan(cut.error_bound)
    assert cut.error_estimate < 1e-9
    assert not cut.warnings
    assert "accurate in total" in cut.error_note
    assert closed.error_bound == closed.info["iteration_bound"]
    assert closed.moments.loc["kpp", "mean"] == pytest.approx(1.207866606, abs=1e-8)


def test_sizes_that_miss_tol_give_a_warning_and_the_serial_tails(ranks):
    result = ranks[0]["repressilator"]
    assert [type(warning) for warning in result.warnings] == [dcme.AccuracyWarning]
    expected = serial("repressilator").errors["tail_estimate"]
    pd.testing.assert_series_equal(result.errors["tail_estimate"], expected, rtol=1e-6)
