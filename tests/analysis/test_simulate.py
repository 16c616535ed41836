"""Simulations against closed forms and against the solved master equation."""

import math
import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.errors import collecting
from sbml_dcme.results.confidence import band
from sbml_dcme.simulation import gillespie
from tests.cases import case, networks

BIRTH_DEATH = "=> X; k; X => ; X; X = 0; k = 10"


def assert_follows(histogram, law, species="X"):
    """Dvoretzky, Kiefer and Wolfowitz's test of the cumulative distribution, at a risk of 1e-4."""
    table = histogram.marginal(species)
    counts, below = table[species].to_numpy(), table["probability"].cumsum().to_numpy()
    gaps = [below - law.cdf(counts), below - table["probability"] - law.cdf(counts - 1)]
    assert np.abs(gaps).max() < math.sqrt(math.log(2e4) / (2 * histogram.runs))


def test_means_errors_and_paths_agree_with_each_other_and_with_poissons_law():
    runs = dcme.simulate(BIRTH_DEATH + "; twice := 2*X", 0, 2, 3, seed=1)
    assert_follows(runs.at(1), stats.poisson(10 * (1 - math.exp(-1))))
    assert list(runs.paths) == ["run", "time", "X", "twice"] and len(runs.paths) == 30_000
    by_time = runs.paths.drop(columns="run").groupby("time")
    pd.testing.assert_frame_equal(runs.mean, by_time.mean())
    pd.testing.assert_frame_equal(runs.sd, by_time.std())
    pd.testing.assert_frame_equal(runs.standard_error, by_time.sem())
    last, mean = runs.at(2), runs.at(2).expectation("X")
    assert last.moments["standard_error"]["X"] == pytest.approx(runs.standard_error["X"][2])
    assert last.covariance["X"]["twice"] == pytest.approx(2 * runs.sd["X"][2] ** 2)
    assert mean.lower < 10 * (1 - math.exp(-2)) < mean.upper < mean.lower + 0.2
    assert last.landscape["probability"].tolist() == last.marginal("X")["probability"].tolist()
    assert len(last.modes()) == 1 and last.given("X > 8").runs == round(
        1e4 * last.probability("X > 8")
    )


@pytest.mark.parametrize(
    ("law", "end", "integral"),
    [
        ("4*time", 2, 8),
        ("3*(1 + sin(40*time))", 2, 6 + 3 * (1 - math.cos(80)) / 40),
        ("piecewise(5e9, time > 1 && time < 1 + 1e-9, 0)", 1000, 5),
        ("piecewise(4, rem(time, 1) < 0.25, 0)", 6, 6),
        ("4*exp(-1e6*(time - 7)^2)*1000", 50, 4 * math.sqrt(math.pi)),
        ("time^-0.5", 9, 6),
        ("piecewise(3*sqrt(time - 1), time > 1, 0)", 2, 2),
        ("6*time^2/(1 + time^2)", 3, 6 * (3 - math.atan(3))),
    ],
)
def test_rates_are_not_frozen_between_firings(law, end, integral):
    runs = dcme.simulate(f"=> X; {law}; X = 0", times=[end], runs=4000, seed=2)
    assert_follows(runs.at(end), stats.poisson(integral))


def test_a_law_may_mix_counts_and_time():
    runs = dcme.simulate("X => ; X/(1 + time); X = 30", times=[1, 4], seed=3)
    assert_follows(runs.at(4), stats.binom(30, 1 / 5))


@pytest.mark.parametrize(
    ("size", "law"),
    [
        ("floor(exponential(ln(1 + 1/(5*G))))", stats.geom(1 / 6, loc=-1)),
        ("poisson(0.3*G)", stats.poisson(0.3)),
        ("poisson(2500.5*G)", stats.poisson(2500.5)),
        ("binomial(7*G, 0.9)", stats.binom(7, 0.9)),
        ("binomial(4000*G, 0.3)", stats.binom(4000, 0.3)),
        ("binomial(3*G, 1)", stats.binom(3, 1)),
        ("floor(uniform(0, 6))", stats.randint(0, 6)),
    ],
)
def test_a_burst_has_its_law(size, law):
    runs = dcme.simulate(f"G => m X; G; m := {size}; G = 1; X = 0", times=[50], seed=4)
    assert_follows(runs.at(50), law)


def test_bursts_division_and_periodic_events_have_their_known_answers():
    bursts = dcme.simulate(case("random_burst"), times=[15], seed=5)
    assert_follows(bursts.at(15), stats.nbinom(2, 1 / 11), "P")
    assert_follows(
        dcme.simulate(case("division"), times=[55], seed=5).at(55), stats.poisson(29.375)
    )
    mean = dcme.simulate(case("day_night"), times=[30], runs=2000, seed=5).at(30).expectation("Xp")
    assert mean.lower < 78.540887 < mean.upper


def test_a_state_event_may_draw():
    model = "=> X; 50*(1 - D); at X >= 20: X = binomial(X, 0.3), D = 1; X = 0; species D = 0"
    with collecting():
        assert_follows(dcme.simulate(model, times=[9], seed=6).at(9), stats.binom(20, 0.3))


@pytest.mark.parametrize(
    "model",
    [
        BIRTH_DEATH + "; at time >= 1: X = 2*X, k = 1; at time > 2: X = 0",
        BIRTH_DEATH + "; at time >= 0, t0=false: X = 7; at X >= 9: X = 2",
        "X -> Y; 2*X - Y; X = 9; Y = 0",
        "=> X; 2; 2 X => ; 0.3*X^2; X => ; 1; X = 1",
        "=> X; 8/(1 + X^2) + X*(1 + cos(3*time*X))/4; X => ; X; X = 0",
    ],
)
def test_runs_follow_the_network_that_the_solvers_see(model):
    assert_within_band(model, 20_000)


@settings(max_examples=8)
@given(networks())
def test_runs_of_random_closed_networks_follow_their_master_equation(text):
    lines = [line for line in text.splitlines() if "=>" in line]
    sides = [[len(side.split()) for side in line.split(";")[0].split("=>")] for line in lines]
    growing = [line for line, (left, right) in zip(lines, sides, strict=True) if right > left]
    kept = [line for line in text.splitlines() if line not in growing]
    assert_within_band("\n".join([*kept, "A => C; A", "C => B; 2*C", "B => A; B"]), 3000)


def assert_within_band(model, runs):
    with collecting() as ours:
        simulated = dcme.simulate(model, times=[0, 1, 2], runs=runs, seed=7)
    with collecting() as theirs:
        solved = dcme.time_course(model, times=[0, 1, 2], tol=1e-6)
    assert bool(ours) == bool(theirs)
    for time in (0, 1, 2):
        species = list(solved.mean)
        table, exact = simulated.at(time).marginal(*species), solved.at(time).marginal(*species)
        both = table.merge(exact, "outer", species, suffixes=("_seen", ""))
        both = both.fillna({"lower": 0, "upper": table.attrs["unseen_upper"], "probability": 0})
        assert both["probability"].between(both["lower"], both["upper"]).all()


def test_the_band_holds_at_all_counts_at_once():
    chances = stats.poisson(300).pmf(np.arange(600))
    hits = np.random.default_rng(0).multinomial(1000, chances / chances.sum(), 3000)
    lower, upper = (limit.reshape(hits.shape) for limit in band(hits.ravel(), 1000))
    missed = ((chances < lower) | (chances > upper)).any(axis=1).mean()
    assert 0.001 < missed < 0.01


def test_a_probability_that_no_run_met_comes_with_its_upper_limit():
    histogram = dcme.simulate(BIRTH_DEATH, times=[1], runs=1000, seed=8).at(1)
    with pytest.warns(dcme.AccuracyWarning, match="upper limit is 5.3e-03"):
        never = histogram.probability("X > 40")
    assert (never, never.lower, never.upper) == (0, 0, pytest.approx(1 - 0.005**0.001))
    assert repr(pickle.loads(pickle.dumps(never))) == "0 (0 to 0.00528431 with 99% confidence)"


@pytest.mark.parametrize("name", ["division", "random_burst", "toggle_switch"])
def test_a_seed_gives_the_same_runs_on_any_number_of_threads(monkeypatch, name):
    model = dcme.load(case(name))
    first = dcme.simulate(model, 0, 21, 4, runs=150)
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        again = dcme.simulate(model, 0, 21, 4, runs=150, seed=first.info["seed"])
        pd.testing.assert_frame_equal(again.paths, first.paths)
    assert not dcme.simulate(model, 0, 21, 4, runs=150).paths.equals(first.paths)


def test_memory_does_not_grow_with_the_firings():
    model, peaks = dcme.load(BIRTH_DEATH), []
    for end in (1, 1, 100_000):
        tracemalloc.start()
        runs = dcme.simulate(model, 0, end, runs=2, seed=9)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert runs.info["firings"] > 3e6 and peaks[2] < peaks[1] + 100_000


def test_ctrl_c_stops_every_thread_within_a_run(monkeypatch):
    advance, calls = gillespie.advance, []

    def interrupted(*arguments):
        calls.append(threading.current_thread())
        if calls.count(threading.main_thread()) == 2:
            raise KeyboardInterrupt
        advance(*arguments)

    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    monkeypatch.setattr(gillespie, "advance", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dcme.simulate(BIRTH_DEATH, 0, 1e7, runs=8)
    assert len(calls) < 50


def test_runs_start_from_a_given_distribution():
    start = dcme.steady_state(BIRTH_DEATH)
    runs = dcme.simulate(BIRTH_DEATH, times=[0.1], initial_distribution=start, seed=10)
    assert_follows(runs.at(0.1), stats.poisson(10))


def test_keep_leaves_out_what_does_not_bear_on_a_species():
    runs = dcme.simulate(BIRTH_DEATH + "; => Y; 1e12*X; Y = 0", times=[9], keep="X", seed=10)
    assert list(runs.mean) == ["X"]
    assert_follows(runs.at(9), stats.poisson(10))


def test_a_simulation_is_saved_opened_drawn_and_reported(tmp_path):
    model = (
        "=> run; k; run => lower; run; run = 0; lower = 0; k = 5; z := k*run; at time > 1: k = 1"
    )
    runs = dcme.simulate(model, 0, 2, 3, runs=200, seed=11)
    runs.save(tmp_path / "all")
    runs.at(2).save(tmp_path / "last")
    opened, last = dcme.read(tmp_path / "all"), dcme.read(tmp_path / "last")
    pd.testing.assert_frame_equal(opened.paths, runs.paths)
    pd.testing.assert_frame_equal(last.marginal("z"), runs.at(2).marginal("z"))
    assert list(opened.paths) == ["run", "time", "run_", "lower", "z"] and opened.info == runs.info
    assert list(runs.marginal("lower")) == ["time", "lower_", "probability", "lower", "upper"]
    assert len(runs.plot().lines) == 2 and last.plot("run").collections
    opened.report(tmp_path / "page.html")
    assert "200 runs with the seed 11" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (BIRTH_DEATH, {"end": None}, r"simulate\(model, 0, 50\)"),
        (BIRTH_DEATH, {"runs": 0}, "`runs` must be a whole number"),
        (BIRTH_DEATH, {"runs": 2.5}, "`runs` must be a whole number"),
        (BIRTH_DEATH, {"runs": 1e13}, "more than is free"),
        (BIRTH_DEATH, {"seed": -1}, "`seed` must be"),
        ("J: => X; 1/(3 - X); X = 0", {}, "reaction J is infinite at the reachable state X = 3"),
        ("J: => X; 5*cos(time); X = 0", {}, "stopped at time .* reaction J is negative"),
        ("J: => X; 1/(1 - time); X = 0", {}, "stopped at time 1. The rate of reaction J"),
        ("J: => m X; 9; m := binomial(2, X + 0.5); X = 0", {}, "J cannot draw the size"),
        ("=> X; 9; E: at time > 1: X = binomial(X, X); X = 0", {}, "E cannot draw from binomial"),
        ("=> X; 9; E: at X > 1: X = X/4; X = 0", {}, "Event E sets X to 0.5"),
        ("X => 2 X; X^2; X = 1", {"max_firings": 10**7}, "more than max_firings=10,000,000"),
    ],
)
def test_faults_are_named(model, options, message):
    with pytest.raises(dcme.DcmeError, match=message), collecting():
        dcme.simulate(model, **{"end": 100, "runs": 20, "seed": 0, **options})


def test_the_advice_to_allow_more_firings_works():
    options = {"end": 100, "runs": 20, "seed": 0, "max_firings": 100}
    with pytest.raises(dcme.ModelError) as refusal:
        dcme.simulate("=> X; 9; X = 0", **options)
    runs = dcme.simulate("=> X; 9; X = 0", **options | refusal.value.remedies[-1].options)
    assert runs.mean["X"].iloc[-1] == pytest.approx(900, abs=30)
