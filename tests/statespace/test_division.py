from collections import Counter

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.statespace.division import after_event
from sbml_dcme.work import metered

BASE = "=> X; 1; => Y; 1; X = 6; Y = 3\n"
HALF = stats.binom(6, 0.5).pmf


def outcomes(events):
    network = network_of(BASE + events)
    after = after_event(network, network.timed_events[0], np.array([network.initial]), np.ones(1))
    found = Counter()
    for counts, weight in zip(after.counts.tolist(), after.weights, strict=True):
        found[tuple(counts)] += weight
    return found


@pytest.mark.parametrize(
    ("events", "chance"),
    [
        (
            "at time > 1: X = binomial(X, 0.5), Y = binomial(Y, 0.2)",
            lambda x, y: HALF(x) * stats.binom(3, 0.2).pmf(y),
        ),
        (
            "function half(n)\n binomial(n, 0.5)\nend\nat time > 1: X = half(X), Y = half(X)",
            lambda x, y: HALF(x) * HALF(y),
        ),
        (
            "h := binomial(X, 0.5); at time > 1: X = h, Y = Y + X - h",
            lambda x, y: HALF(x) * (x + y == 9),
        ),
        (
            "at time > 1: X = binomial(poisson(Y), 0.5)",
            lambda x, y: stats.poisson(1.5).pmf(x) * (y == 3),
        ),
        (
            "at time > 1: X = piecewise(0, uniform(0, 2) < 0.5, X), Y = Y + bernoulli(1)",
            lambda x, y: (0.25 * (x == 0) + 0.75 * (x == 6)) * (y == 4),
        ),
        (
            "at time > 1: X = binomial(X, 0.5); at X < 2: Y = floor(uniform(0, 2))",
            lambda x, y: HALF(x) * ((y < 2) / 2 if x < 2 else y == 3),
        ),
    ],
)
def test_the_outcomes_of_an_event(events, chance):
    found = outcomes(events)
    assert sum(found.values()) == pytest.approx(1, abs=1e-14)
    assert found == pytest.approx({counts: chance(*counts) for counts in found}, rel=1e-12)


@pytest.mark.parametrize(
    ("value", "words"),
    [("binomial(X/4, 0.5)", "whole number of trials"), ("X - poisson(Y)", "sets X to -")],
)
def test_a_draw_that_makes_no_count_is_refused(value, words):
    with pytest.raises(dcme.ModelError, match=words):
        outcomes(f"at time > 1: X = {value}")


def test_a_draw_with_many_outcomes_is_ended_by_a_limit_on_work():
    limit = metered(1e5, lambda: dcme.StateSpaceTooLargeError("The effort is spent."))
    with pytest.raises(dcme.StateSpaceTooLargeError, match="effort"), limit:
        outcomes("at time >= 1: X = binomial(1e6*X, 0.5)")
