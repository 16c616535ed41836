"""Histograms, false counts and intensities, against sums written out by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, special, stats

import sbml_dcme as dcme

pytestmark = pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")

POISSON = "=> P; k; P => ; P; P = 0; k = 6"
CROWDED = "=> P; k; P => ; P^2/4; P = 0; k = 6"
"""Not linear, and its law is proportional to (4 k)^n / n!^2."""

COUNTS = np.arange(120)
GLOW = {"GFP": "normal(gain*P + offset, sd)"}


def crowded_law(k=6):
    weights = stats.poisson.pmf(COUNTS, np.sqrt(4 * k)) ** 2
    return weights / weights.sum()


def densities(seen, law, gain, offset, sd):
    return stats.norm.pdf(np.asarray(seen)[:, None], gain * COUNTS + offset, sd) @ law


@pytest.mark.parametrize("model", [POISSON, CROWDED])
def test_a_histogram_is_its_rows_repeated(model):
    table = pd.DataFrame({"P": [2, 5, 7, 900, 5], "cells": [3, 9, 4, 0, 2], "q": [1, 2, 1, 1, 1]})
    rows = table.loc[table.index.repeat(table["cells"]), ["P", "q"]]
    short = dcme.fit(model, table, "k", weights="cells", capture="q/2")
    long = dcme.fit(model, rows, "k", capture="q/2")
    assert short.info["cells"] == 18 and short.bic == pytest.approx(long.bic)
    pd.testing.assert_frame_equal(short.parameters, long.parameters, rtol=1e-4)
    pd.testing.assert_frame_equal(short.goodness(1), long.goodness(1), atol=2e-3)


def test_a_histogram_of_very_many_cells_is_never_spelt_out():
    table = {"P": COUNTS[:30], "n": np.round(1e10 * stats.poisson.pmf(COUNTS[:30], 3.1))}
    result = dcme.fit(POISSON, table, "k", weights="n")
    assert result.parameters.loc["k"].tolist() == pytest.approx([3.1, np.sqrt(3.1e-10)], rel=1e-4)
    assert result.goodness(1)["p_value"][0] > 0.5


def test_a_likelihood_is_not_taken_over_from_other_weights_or_noise():
    def found(cells, mean):
        table, noise = {"time": [1, 1], "P": [2, 5], "n": cells}, {"P": f"poisson({mean})"}
        return dcme.log_likelihood(POISSON, table, weights="n", noise=noise)

    for cells, mean in (([1, 1], 1), ([4, 1], 1), ([4, 1], 2)):
        exact = stats.poisson.logpmf([2, 5], mean - 6 * np.expm1(-1)) @ cells
        assert found(cells, mean) == pytest.approx(exact, abs=1e-5)


@pytest.mark.parametrize("capture", [None, 0.4, "q"])
def test_false_counts_are_added_after_capture(capture):
    cells = pd.DataFrame({"P": [0, 3, 9, 40], "q": [0.2, 0.9, 1, 0.5], "dust": [0.5, 0, 2, 3]})
    exact = 0
    for seen, own, dust in cells.itertuples(False):
        share = own if capture == "q" else capture or 1
        detected = stats.binom.pmf(COUNTS[:, None], COUNTS, share) @ crowded_law()
        exact += np.log(detected @ stats.poisson.pmf(seen - COUNTS, dust))
    found = dcme.log_likelihood(CROWDED, cells, capture=capture, noise={"P": "poisson(dust)"})
    assert found == pytest.approx(exact, abs=1e-7)


def test_a_background_and_a_capture_are_fitted_with_their_errors():
    # The mean of what is seen is 6 q (1 - exp(-time)) + background, and its law is Poisson.
    times, start = np.repeat([0.0, 50], 100), {"q": 0.8, "background": 0.3}
    seen = np.random.default_rng(1).poisson(np.where(times, 5, 2))
    options = {"capture": "q", "noise": {"P": "poisson(background)"}}
    result = dcme.fit(POISSON, {"time": times, "P": seen}, start, **options)
    early, late = seen[:100].mean(), seen[100:].mean()
    exact = [[(late - early) / 6, np.sqrt(late + early) / 60], [early, np.sqrt(early) / 10]]
    np.testing.assert_allclose(result.parameters, exact, rtol=2e-3)


@pytest.mark.parametrize("time", [None, 0.7])
def test_an_intensity_has_the_density_of_a_mixture(time):
    seen, means = np.array([-3.0, 41.5, 77.2, 300]), 6 * -np.expm1(-(time or np.inf))
    cells = {"GFP": [*seen, np.nan]} | ({"time": [time] * 5} if time else {})
    law = stats.poisson.pmf(COUNTS, means)
    found = dcme.log_likelihood(POISSON, cells, noise={"GFP": "normal(10*P + 2, sqrt(9 + P))"})
    exact = np.log(densities(seen, law, 10, 2, np.sqrt(9 + COUNTS))).sum()
    assert found == pytest.approx(exact, abs=1e-5)
    cells["GFP"][0] = seen[0] = 0.5
    found = dcme.log_likelihood(POISSON, cells, noise={"GFP": "lognormal(ln(10*P), 0.3)"})
    exact = stats.lognorm.pdf(seen[:, None], 0.3, scale=10 * COUNTS[1:]) @ law[1:]
    assert found == pytest.approx(np.log(exact).sum(), abs=1e-5)


def test_an_intensity_goes_with_counts_of_the_same_cell():
    cells = pd.DataFrame({"P": [2, 4, None], "GFP": [31.0, None, 55.0]})
    law, thinned = crowded_law(), stats.binom.pmf([[2], [4]], COUNTS, 0.5)
    exact = densities([31], law * thinned[0], 10, 0, 4) * densities([55], law, 10, 0, 4)
    found = dcme.log_likelihood(CROWDED, cells, capture=0.5, noise={"GFP": "normal(10*P, 4)"})
    assert found == pytest.approx(np.log(exact[0] * (thinned[1] @ law)), abs=1e-7)


def test_a_cell_too_rare_for_a_float_still_pulls_on_the_capture():
    seen, true = np.array([1] * 400 + [130]), np.arange(400)
    law = 2 * stats.poisson.logpmf(true, np.sqrt(24))

    def cost(share):
        logs = stats.binom.logpmf(seen[:, None], true, share) + law - special.logsumexp(law)
        return -special.logsumexp(logs, axis=1).sum()

    best = optimize.minimize_scalar(cost, bounds=(0.01, 1))
    with pytest.warns(dcme.ModelWarning, match="vary more"):
        result = dcme.fit(CROWDED, {"P": seen}, {"q": 0.5}, capture="q")
    assert result.parameters.loc["q", "estimate"] == pytest.approx(best.x, rel=1e-3)


def test_noise_goes_with_bursts_events_and_rest():
    bursty, law = dcme.load("J: => P; 2; P => ; P; P = 0", bursts={"J": 3}), stats.nbinom(2, 0.25)
    halved = POISSON + "; at time >= 1: P = binomial(P, 0.5)"
    timed = {"time": [1.5, 1.5]}, {"preequilibrate": True}, stats.poisson(6 - 3 * np.exp(-0.5))
    for model, times, options, true in ((bursty, {}, {}, law), (halved, *timed)):
        cells, chances = {"P": [1, 12], **times}, true.pmf(COUNTS)
        found = dcme.log_likelihood(model, cells, noise={"P": "normal(P, 2)"}, **options)
        assert found == pytest.approx(np.log(densities([1, 12], chances, 1, 0, 2)).sum(), abs=1e-5)
        found = dcme.log_likelihood(model, cells, noise={"P": "poisson(2)"}, **options)
        exact = stats.poisson.pmf([[1], [12]] - COUNTS, 2) @ chances
        assert found == pytest.approx(np.log(exact).sum(), abs=1e-5)


def test_the_law_of_an_intensity_is_fitted_with_its_errors(tmp_path):
    random = np.random.default_rng(2)
    seen = random.normal(20 * random.poisson(3, 300) + 50, 5)
    start = {"k": 2.5, "gain": 19, "offset": 52, "sd": 8}
    result = dcme.fit(POISSON, {"GFP": seen}, start, noise=GLOW)

    def logs(at, values=seen):
        return np.log(densities(values, stats.poisson.pmf(COUNTS, at[0]), *at[1:]))

    estimate, grid = result.parameters["estimate"].to_numpy(), np.arange(20.0, 450)
    slopes = optimize.approx_fprime(estimate, logs, 1e-6, grid)
    errors = np.sqrt(
        np.diag(np.linalg.inv(300 * (slopes.T * np.exp(logs(estimate, grid))) @ slopes))
    )
    assert result.log_likelihood == pytest.approx(logs(estimate).sum(), abs=1e-6)
    assert np.abs(optimize.approx_fprime(estimate, logs, 1e-6).sum(axis=0) * errors).max() < 0.02
    np.testing.assert_allclose(result.parameters["standard_error"], errors, rtol=5e-3)
    assert pickle.loads(pickle.dumps(result)).goodness(1)["p_value"][0] > 0.05
    result.save(tmp_path)
    ax = dcme.read(tmp_path).plot(figure=Figure())
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1) and "molecules" not in ax.get_xlabel()
    assert ax.lines[0].get_ydata() @ np.diff(edges) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": "poisson(1)"}, "must map columns"),
        ({"noise": {"P": "gamma(1, 2)"}}, "cannot be 'gamma"),
        ({"noise": {"P": "normal(P)"}}, "cannot be"),
        ({"noise": {"Q": "poisson(1)"}}, "measured column in `noise` 'Q'"),
        ({"noise": {"Q": "normal(P, 1)"}}, "`noise` names the column 'Q'"),
        ({"noise": {"P": "poisson(P/10)"}}, "reads a count"),
        ({"noise": {"P": "poisson(-1)"}}, "cannot be negative"),
        ({"noise": {"P": "poisson(dust)"}}, "Unknown name 'dust'"),
        ({"noise": {"P": "normal(0, 1)"}}, "reads no species"),
        ({"noise": {"P": "normal(P, 3 - P)"}}, "deviation -1 where P = 4"),
        ({"noise": {"P": "normal(P, P)"}}, "likelihood is infinite"),
        ({"noise": {"P": "lognormal(P, 1)"}}, "P is 0 in row 0"),
        ({"noise": {"P": "normal(P, 1)"}, "capture": 0.5}, "not to intensities"),
        ({"weights": "share"}, "no whole number of cells"),
        ({"weights": "n"}, "`weights` names the column 'n'"),
        ({"weights": [1, 2]}, "must name a column"),
        ({"time": "hours"}, "`time` names the column 'hours'"),
        ({"columns": ["P", "n"]}, "without a header"),
    ],
)
def test_an_option_that_cannot_be_used_is_refused(options, message):
    with pytest.raises(dcme.ModelError, match=message):
        dcme.log_likelihood(POISSON, {"P": [0, 3], "share": [0.4, 0.6]}, **options)


@pytest.mark.parametrize(
    "wrong",
    [
        {"capture": 0.5},
        {"capture": {"GFP": 0.5}},
        {"observe": {"GFP": "Q"}},
        {"preequilibrate": True},
    ],
)
def test_the_remedy_of_a_refusal_works(wrong):
    model, options = POISSON + "; => Q; 1; Q => ; Q; Q = 0", {"noise": {"GFP": "normal(P, 2)"}}
    with pytest.raises(dcme.ModelError) as refusal:
        dcme.log_likelihood(model, {"GFP": [4.5]}, **options, **wrong)
    options |= wrong | refusal.value.remedies[0].options
    exact = np.log(densities([4.5], stats.poisson.pmf(COUNTS, 6), 1, 0, 2))
    assert dcme.log_likelihood(model, {"GFP": [4.5]}, **options) == pytest.approx(exact[0])
