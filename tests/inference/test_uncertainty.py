"""Searches that end on ridges and limits; intervals, posteriors, goodness and information."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import sbml_dcme as dcme
from sbml_dcme.inference import posterior
from tests.cases import case

pytestmark = pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")

POISSON = "=> X; k; X => ; g*X; X = 0; k = 1; g = 1"
PAIR = "=> A; a; A => ; A; => B; b; B => ; B; A = 0; B = 0; a = 1; b = 1"
START = {"kon": 1, "koff": 1, "ktx": 10}
HALF = stats.chi2.ppf(0.95, 1) / 2


@cache
def rate_fit():
    return dcme.fit(POISSON, {"X": [3, 5, 4, 8]}, "k")


@cache
def induction_fit():
    cells = pd.DataFrame({"time": np.repeat([0.5, 3], 160), "g": np.tile([1, 2], 160)})
    means = 8 / cells["g"] * -np.expm1(-cells["g"] * cells["time"])
    return dcme.fit(POISSON, cells.assign(X=np.random.default_rng(1).poisson(means)), "k")


def ends(fall, estimate):
    return [optimize.brentq(lambda x: fall(x) - HALF, estimate, estimate * by) for by in (0.01, 30)]


def test_the_interval_and_profile_of_a_rate_are_exact():
    def fall(k):
        return 4 * (k - 5) - 20 * np.log(k / 5)

    result = pickle.loads(pickle.dumps(rate_fit()))
    assert result.intervals().loc["k"].tolist() == pytest.approx([5, *ends(fall, 5)], rel=1e-3)
    profile = result.profile("k")
    found = result.log_likelihood - profile["log_likelihood"]
    np.testing.assert_allclose(found, fall(profile["k"]), atol=2e-3)
    assert profile["k"].is_monotonic_increasing and found.iloc[[0, -1]].min() > HALF
    assert (result.aic, result.bic) == pytest.approx(
        np.array([2, np.log(4)]) - 2 * result.log_likelihood
    )
    assert result.covariance.loc["k", "k"] == pytest.approx(5 / 4, rel=1e-3)


def test_intervals_of_derived_quantities_are_those_of_the_binomial():
    def fall(share):
        return stats.binom.logpmf(20, 50, 0.4) - stats.binom.logpmf(20, 50, min(share, 0.999))

    result = dcme.fit(PAIR, {"A": [9, 11], "B": [14, 16]}, ["a", "b"])
    table = result.intervals(of={"share": "a/(a + b)", "ratio": "a/b", "gap": "a/(a + b) - 0.5"})
    shares = np.array([0.4, *ends(fall, 0.4)])
    exact = [shares, shares / (1 - shares), shares - 0.5]
    np.testing.assert_allclose(table, exact, atol=1e-3)


def test_a_ridge_is_named_and_its_ratio_has_limits():
    counts = np.append(np.random.default_rng(1).negative_binomial(2, 2 / 29, 300), 611)
    with pytest.warns(dcme.ModelWarning, match="ridge.*koff, ktx -> infinity|vary more"):
        result = dcme.fit(case("telegraph"), {"M": counts}, START)
    assert result.converged and result.info["ridge"] == "koff, ktx -> infinity"
    best = optimize.minimize(
        lambda x: -stats.nbinom.logpmf(counts, x[0], 1 / (1 + x[1])).sum(),
        [2, 10],
        method="Nelder-Mead",
    )
    assert result.log_likelihood == pytest.approx(-best.fun, abs=2e-3)
    assert result.info["evaluations"] < 80
    table = result.intervals(of=["koff", "ktx/koff"])
    assert 1 < table.loc["koff", "lower"] < 1e3 and table.loc["koff", "upper"] == np.inf
    assert table.iloc[1, 1] < best.x[1] < table.iloc[1, 2] < 2 * best.x[1]


def test_a_profile_leaves_the_ridge_where_that_is_better():
    random = np.random.default_rng(3)
    cells = {"M": random.poisson(84 * random.beta(4.3, 37, 500))}
    with pytest.warns(dcme.ModelWarning):
        result = dcme.fit(case("telegraph"), cells, START)
        lower = result.intervals(of="kon").loc["kon", "lower"]
        model = dcme.load(case("telegraph"), parameters={"kon": lower})
        held = dcme.fit(model, cells, ["koff", "ktx"])
    assert result.info["ridge"] and not held.info["ridge"]
    assert result.log_likelihood - held.log_likelihood == pytest.approx(HALF, abs=0.02)


def test_cells_with_no_molecule_set_only_an_upper_limit():
    with pytest.warns(dcme.ModelWarning, match="k -> 0"):
        table = dcme.fit(POISSON, {"X": [0] * 10}, "k").intervals()
    assert table.loc["k", ["lower", "upper"]].tolist() == pytest.approx([0, HALF / 10], rel=1e-3)


def test_a_bound_holds_the_search_and_is_named():
    with pytest.warns(dcme.ModelWarning, match="a lies at a limit"):
        result = dcme.fit(PAIR, {"A": [9, 11], "B": [4, 6]}, ["a", "b"], bounds={"a": (0, 7)})
    assert result.converged
    assert result.parameters["estimate"].tolist() == pytest.approx([7, 5], rel=1e-3)


def test_several_starts_find_the_higher_of_two_maxima():
    text = "=> X; 4 + 3*exp(-(ln(k) - 1)^2) + 9*exp(-(ln(k) + 3)^2); X => ; X; X = 0; k = 2"
    options = {"bounds": {"k": (0.01, 10)}, "starts": 5, "seed": 1}
    with pytest.warns(dcme.ModelWarning), ThreadPoolExecutor(2) as pool:
        one, best, shared = (
            dcme.fit(text, {"X": [14, 16] * 5}, "k", **more)
            for more in ({}, options, {**options, "executor": pool})
        )
    assert best.log_likelihood > one.log_likelihood + 10 and len(best.info["starts"]) == 5
    assert best.info["starts"][0]["log_likelihood"] == pytest.approx(one.log_likelihood, abs=1e-3)
    assert shared.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-5)


def test_standard_errors_that_mislead_are_named():
    random = np.random.default_rng(3)
    with pytest.warns(dcme.ModelWarning, match="vary more than the model allows"):
        result = dcme.fit(POISSON, {"X": random.negative_binomial(2, 0.1, 400)}, "k")
    assert result.goodness(seed=1)["p_value"].tolist() == [0.001]
    with pytest.warns(dcme.ModelWarning, match="standard errors understate"):
        dcme.fit(case("telegraph"), {"M": random.poisson(30 * random.beta(1, 4, 400))}, START)


def test_goodness_has_a_row_for_each_time_and_condition():
    table = induction_fit().goodness(seed=1)
    assert table[["g", "time", "cells"]].to_numpy().tolist() == [
        [g, time, 80] for g in (1, 2) for time in (0.5, 3)
    ]
    assert (table["p_value"] > 0.01).all() and table.equals(induction_fit().goodness(seed=1))


def test_p_values_allow_for_the_fit():
    counts = np.random.default_rng(4).poisson(4, (400, 100))

    def distance(sample):
        grid = np.arange(30)
        return np.abs(
            (sample[:, None] <= grid).mean(0) - stats.poisson.cdf(grid, sample.mean())
        ).max()

    table = dcme.fit(POISSON, {"X": counts[0]}, "k").goodness(seed=1)
    distances = np.array(list(map(distance, counts)))
    assert table["distance"][0] == pytest.approx(distances[0], abs=1e-4)
    assert table["p_value"][0] == pytest.approx((distances >= distances[0]).mean(), abs=0.08)


def test_the_posterior_of_a_rate_is_the_conjugate_gamma():
    draws = rate_fit().posterior(400, priors={"k": stats.gamma(10, scale=0.2)}, seed=1)
    assert draws.shape == (400, 1)
    assert stats.kstest(draws["k"], stats.gamma(30, scale=1 / 9).cdf).statistic < 0.1
    assert rate_fit().plot_posterior(figure=Figure(layout="constrained")).shape == (1, 1)


def test_the_information_by_time_is_poissons():
    table = dcme.fisher_information(
        POISSON, {"k": 6, "g": 0.5}, measured="X", times=[1, 4], capture=0.5
    )
    for time in (1, 4):
        mean = 6 * -np.expm1(-0.5 * time)
        slopes = np.array([mean / 6, 6 * time * np.exp(-0.5 * time) - 2 * mean])
        np.testing.assert_allclose(table.loc[time], np.outer(slopes, slopes) / mean, rtol=1e-5)
    steady = dcme.fisher_information(PAIR, ["a", "b"], measured=["A + B"])
    np.testing.assert_allclose(steady, 0.5, rtol=1e-7)


def test_pictures_have_a_panel_for_each_time_and_condition():
    axes = induction_fit().plot(figure=Figure())
    assert [ax.get_title() for ax in axes[::3]] == [
        "g 1, time 0.5: 80 cells",
        "g 2, time 3: 80 cells",
    ]
    assert axes[0].get_ylabel() == "share of cells per count"
    assert rate_fit().plot_profiles(figure=Figure()).get_xlabel() == "k"


def test_a_saved_fit_opens_with_its_tables_and_picture(tmp_path):
    induction_fit().save(tmp_path / "fit")
    result = dcme.read(tmp_path / "fit")
    pd.testing.assert_frame_equal(result.covariance, induction_fit().covariance)
    assert result.aic == induction_fit().aic and len(result.plot(figure=Figure())) == 4
    with pytest.raises(dcme.ModelError, match="Fit again"):
        result.intervals()


def test_a_saved_fit_gives_back_what_was_asked_of_it(tmp_path):
    live = dcme.fit(PAIR, {"A": [9, 11], "B": [14, 16]}, ["a", "b"])
    questions = [
        lambda result: result.intervals(),
        lambda result: result.intervals(0.5, of={"=ratio": "a/b", "first": "a"}),
        lambda result: result.profile("b"),
        lambda result: result.profile("a/b"),
        lambda result: result.goodness(seed=1),
    ]
    answers = [ask(live) for ask in questions]
    live.save(tmp_path / "once")
    dcme.read(tmp_path / "once").save(tmp_path / "twice")
    result = dcme.read(tmp_path / "twice")
    for ask, answer in zip(questions, answers, strict=True):
        pd.testing.assert_frame_equal(ask(result), answer)
    assert len(result.plot_profiles(figure=Figure())) == 2
    for ask in (lambda: result.intervals(0.9), lambda: result.goodness(2), result.posterior):
        with pytest.raises(dcme.ModelError, match="was saved without"):
            ask()


def test_a_second_maximum_that_is_as_good_is_named():
    model, cells = "=> X; 5 + 20*ln(k)^2; X => ; X; X = 0; k = 2", {"X": [22, 28, 24, 26]}
    options = {"starts": 5, "seed": 1, "bounds": {"k": (0.1, 10)}}
    with pytest.warns(dcme.ModelWarning, match=r"separate maximum.*k = (2\.7|0\.36)"):
        dcme.fit(model, cells, "k", **options)
    assert "separate maximum" in dcme.fit_each(model, cells, "X", "k", **options)["failure"]["X"]
    options["bounds"] = {"k": (1, 10)}
    assert dcme.fit_each(model, cells, "X", "k", **options)["failure"]["X"] is None


def test_chains_that_are_too_short_say_so(monkeypatch):
    monkeypatch.setattr(posterior, "_FEWEST_STEPS", 100)
    with pytest.warns(dcme.AccuracyWarning, match=r"of k have not mixed.*ask for \d+ draws"):
        rate_fit().posterior(10, seed=1)


def test_panels_may_fill_a_subfigure():
    left = Figure().subfigures(1, 2)[0]
    assert list(induction_fit().plot(figure=left)) == left.axes


def test_a_perfect_fit_is_not_rejected():
    counts = np.append(np.zeros(50, int), np.random.default_rng(1).poisson(5, 50))
    model = "=> M; leak + k*dose; M => ; M; M = 0; leak = 1; k = 1; dose = 1"
    with pytest.warns(dcme.ModelWarning, match="leak -> 0"):
        result = dcme.fit(model, {"M": counts, "dose": np.repeat([0, 1], 50)}, ["leak", "k"])
    assert result.goodness(seed=1)["p_value"][0] == 1
    switch = dcme.fit("=> G; k*(1 - G); G => ; G; G = 0; k = 1", {"G": [0] * 70 + [1] * 30}, "k")
    assert switch.goodness(seed=1)["p_value"][0] == 1


@pytest.mark.parametrize(("law", "capture"), [("k*V", None), ("2*k", "V/2")])
def test_a_misfit_along_a_continuous_column_is_seen(law, capture):
    model, sizes = f"=> M; {law}; M => ; M; M = 0; k = 30; V = 1", np.linspace(0.8, 1.2, 60)
    counts = np.random.default_rng(1).poisson(30 * sizes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dcme.ModelWarning)
        right, wrong = (
            dcme.fit(model, {"M": column, "V": sizes}, "k", capture=capture).goodness(seed=1)
            for column in (counts, counts[::-1])
        )
    assert right["p_value"].min() > 0.05 and wrong["p_value"].tolist() == [0.001]


def test_an_interval_is_infinite_where_fast_switching_is_as_good():
    with pytest.warns(dcme.ModelWarning, match="ridge"):
        result = dcme.fit(case("telegraph"), {"M": np.random.default_rng(3).poisson(6, 200)}, START)
    assert result.intervals(of="ktx").loc["ktx"].tolist() == pytest.approx(
        [5.995, 5.662, np.inf], rel=1e-3
    )


def test_an_interval_covers_both_slow_and_fast_switching():
    with pytest.warns(dcme.ModelWarning):
        result = dcme.fit(case("telegraph"), {"M": np.random.default_rng(6).poisson(6, 200)}, START)
        assert result.intervals().loc["ktx", "upper"] == np.inf
    assert result.parameters.loc["koff", "estimate"] < 1e-2


def test_an_end_that_depends_on_the_bounds_is_marked(tmp_path):
    model = "=> A; a; A => ; A; => B; a*b; B => ; B; A = 0; B = 0; a = 1; b = 1.5"
    result = dcme.fit(model, {"A": [9, 11], "B": [14, 16]}, ["a", "b"], bounds={"b": (0, 1.7)})
    with pytest.warns(dcme.ModelWarning, match="only a limit of the search.*`bounds` of b"):
        table = result.intervals()
    assert table["limited_by"].tolist() == ["lower: b", "upper: b"]
    assert table.loc["b", "upper"] == np.inf
    result.save(tmp_path)
    pd.testing.assert_frame_equal(dcme.read(tmp_path).intervals(), table)


def test_a_fit_moves_to_the_higher_maximum_that_a_profile_meets():
    model = "=> X; 9 + exp(-(ln(k) - 1)^2) + 3*exp(-(ln(k) + 2)^2/2); X => ; X; X = 0; k = 2.7"
    cells, best = {"X": [11, 13]}, stats.poisson.logpmf([11, 13], 12).sum()
    with pytest.warns(dcme.ModelWarning) as caught:
        result = dcme.fit(model, cells, "k")
        before, table = result.log_likelihood, result.intervals()
    assert before < best - 0.3 and result.log_likelihood == pytest.approx(best, abs=1e-3)
    assert sum("the fit has moved there" in str(one.message) for one in caught) == 1
    assert table["estimate"]["k"] == pytest.approx(result.model.parameters["k"])
    assert dcme.log_likelihood(result.model, cells) == pytest.approx(best, abs=1e-3)
    row = dcme.fit_each(model, cells, "X", "k", intervals=True).loc["X"]
    assert row["log_likelihood"] == pytest.approx(best, abs=1e-3)


def test_the_page_of_a_fit_has_its_intervals_and_no_backticks(tmp_path):
    with pytest.warns(dcme.ModelWarning, match="`intervals`"):
        result = dcme.fit(POISSON, {"X": [0] * 10}, "k")
    result.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "95% intervals" in page and f">{HALF / 10:.3f}" in page
    assert "`" not in page + result._repr_html_() and "<code>intervals</code>" in page
    assert page.index("95% intervals") < page.index("<img")
