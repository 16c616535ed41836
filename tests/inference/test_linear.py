"""Linear networks by their generating function, against closed forms and against listing."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special, stats

import sbml_dcme as dcme
from tests.cases import case
from tests.inference.linear_networks import (
    check_against_listing,
    generating,
    random_case,
)

GENERATING = "generating function"
CHAIN = "=> U; k; U => S; 2*U; S => ; S; U = 0; S = 0; k = 40"
TELEGRAPH = """
    Off => On; kon*Off; On => Off; koff*On; => M; ks*size*On; M => ; M
    Off = 1; On = 0; M = 0; kon = 0.5; koff = 1.5; ks = 30; size = 1
"""


def log_likelihood(source, cells, **options):
    found = dcme.log_likelihood(source, cells, **options)
    assert found.info["method"] == GENERATING
    return found


def beta_poisson(counts, kon, koff, ks):
    n, k, ks = np.asarray(counts)[:, None], np.arange(600), np.reshape(ks, (-1, 1))
    terms = special.betaln(kon + n, koff + k) - special.betaln(kon, koff)
    terms += stats.poisson.logpmf(n, ks) + k * np.log(ks) - special.gammaln(k + 1)
    return special.logsumexp(terms, axis=1).sum()


@pytest.mark.parametrize("seed", [2, 3, 6, 9, 11, 12, 14, 18, 20, 22])
def test_random_networks_agree_with_the_listed_states(seed):
    check_against_listing(random_case(seed))


@pytest.mark.parametrize(("u", "s", "chance"), [(0, 0, 0.01081921852), (10, 20, 8.358546157e-4)])
def test_two_layers_of_a_bursty_gene(u, s, chance):
    found = log_likelihood(case("splicing"), {"U": [u], "S": [s]})
    assert np.exp(found) == pytest.approx(chance, rel=1e-9)


@pytest.mark.parametrize(("u", "s"), [(0, 0), (150, 0), (3, 400), (0, 900), (70, 90)])
def test_a_cell_far_in_the_tail_keeps_its_digits(u, s):
    exact = stats.poisson.logpmf([u, s], [10, 20]).sum()
    found = log_likelihood(CHAIN, {"U": [u], "S": [s]}, capture=0.5)
    assert abs(found - exact) <= found.error <= 2e-9


def test_a_burst_beyond_the_range_of_a_float_keeps_its_digits():
    found = log_likelihood(case("burst_by_area"), {"R": [2, 9000]}, capture=0.1)
    exact = stats.nbinom.logpmf([2, 9000], 1, 1 / 1.5).sum()
    assert exact < -9000 and found == pytest.approx(exact, abs=1e-8, rel=0)


def test_a_count_too_far_below_the_mean_is_left_to_the_listed_states():
    with generating():
        found = dcme.log_likelihood("=> X; 2000; X => ; X; X = 0", {"X": [3]})
    assert found == pytest.approx(stats.poisson.logpmf(3, 2000), abs=1e-8, rel=0)


def test_a_promoter_that_switches_very_fast_gives_poisson_counts():
    model = dcme.load(TELEGRAPH, parameters={"kon": 1e13, "koff": 2e13})
    with generating():
        found = log_likelihood(model, {"M": [0, 9, 40]})
    assert found == pytest.approx(stats.poisson.logpmf([0, 9, 40], 10).sum(), abs=1e-8, rel=0)


def test_molecules_that_are_there_at_the_start_are_multinomial():
    text = "A => B; A; B => ; B; A = 300; B = 0"
    shares = np.exp(-2) * np.array([1, 2])
    exact = stats.multinomial.logpmf([5, 200, 95], 300, [*shares, 1 - shares.sum()])
    assert log_likelihood(text, {"time": [2], "A": [5], "B": [200]}) == pytest.approx(exact)


@pytest.mark.parametrize("spread", [0.05, 1.0])
def test_a_size_for_each_cell_is_exact(spread):
    random = np.random.default_rng(1)
    sizes = random.lognormal(0, spread, 300).clip(max=8)
    counts = random.poisson(30 * sizes * random.beta(0.5, 1.5, 300))
    found = log_likelihood(TELEGRAPH, {"M": counts, "size": sizes})
    assert abs(found - beta_poisson(counts, 0.5, 1.5, 30 * sizes)) <= found.error <= 3e-7


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("=> M; 9*x; M => ; M; M = 0", lambda x: 9 * x * -np.expm1(-2)),
        ("=> M; 9; M => ; x*M; M = 0", lambda x: 9 / x * -np.expm1(-2 * x)),
        ("=> M; piecewise(9, x > 1.01, 3); M = 0", lambda x: np.where(x > 1.01, 18, 6)),
        ("=> M; piecewise(9, time > x, 3); M = 0", lambda x: 18 - 6 * x),
        ("=> M; k; M = 0; k = 3; at time > x: k = 9", lambda x: 18 - 6 * x),
        ("=> M; k; M = 0; k = 4*x", lambda x: 8 * x),
        ("=> M; 4*(x - 0.5); M = 0", lambda x: 8 * x - 4),
        ("=> M; 4*(x - 0.5)*time + 1; M = 0", lambda x: 8 * x - 2),
    ],
)
def test_a_column_of_many_values_may_act_in_any_way(text, mean):
    x, counts = np.linspace(0.5, 1.5, 16), np.arange(16)
    found = dcme.log_likelihood(f"{text}; x = 1", {"M": counts, "x": x, "time": 2.0 + 0 * x})
    assert found == pytest.approx(stats.poisson.logpmf(counts, mean(x)).sum(), abs=1e-5, rel=0)


def test_a_column_that_sets_an_initial_count_is_not_pooled():
    cells = pd.DataFrame({"M": np.arange(16), "n": np.arange(16) + 4, "time": 1})
    found = dcme.log_likelihood("M => ; M; M = n; n = 3", cells)
    assert found == pytest.approx(stats.binom.logpmf(cells["M"], cells["n"], np.exp(-1)).sum())


@pytest.mark.parametrize(
    "text",
    [
        "=> U; 4; U => S; U + floor(U/5); S => ; S",
        "=> U; 4; U => S; U*(U > 1); S => ; S",
        "=> U; 4/(1 + S); U => S; U; S => ; S",
        "=> U; 4; U => ; U; => S; U; S => ; S",
        "=> U + S; 4; U => ; U; S => ; S",
        "=> U; 4; U => 2 S; U; S => ; S",
        "=> U; 4; U => S; U; S => ; S; at S > 5: S = 0",
        "=> U; 4; U => S; U*(1 + sin(time)); S => ; S",
        "=> U; 4; U => S; U; S => ; S; at time > 0.5: U = 0",
    ],
)
def test_molecules_that_do_not_act_independently_are_listed(text):
    with generating():
        found = dcme.log_likelihood(f"{text}; U = 0; S = 0", {"U": [1], "S": [2], "time": [1]})
    assert found.info["method"] == "listed" and np.isfinite(found)


def test_what_lies_downstream_of_the_measured_species_is_left_out():
    text = f"{CHAIN}; => P; 500*S; 2 P => ; P*(P - 1)/1000; P = 0"
    assert log_likelihood(text, {"S": [33]}) == pytest.approx(stats.poisson.logpmf(33, 40))


def test_the_listed_states_explain_what_the_generating_function_cannot_solve():
    cells = {"U": [1], "S": [2]}
    with pytest.raises(dcme.ModelError, match="negative"):
        dcme.log_likelihood(CHAIN.replace("U; k", "U; k*cos(time)"), cells | {"time": [3]})
    silenced = "On => Off; On; => U; 9*On; U => S; U; S => ; S; On = 1; Off = 0; U = 0; S = 0"
    for text in (silenced, "=> U; 4; U => S; U; U = 0; S = 0"):
        with pytest.warns(dcme.ModelWarning, match="row 0 "):
            assert dcme.log_likelihood(text, cells) == -np.inf


def test_counts_that_are_too_many_are_refused_at_once():
    with pytest.raises(dcme.StateSpaceTooLargeError, match="U = 900000"):
        dcme.log_likelihood(case("splicing"), {"U": [900_000], "S": [800_000]})
    with pytest.raises(dcme.StateSpaceTooLargeError, match="max_states"):
        dcme.log_likelihood(case("splicing"), {"U": [90], "S": [80]}, max_states=1000)


def test_the_information_of_two_poisson_layers():
    table = dcme.fisher_information(CHAIN, ["k"], measured=["U", "S"], capture=0.1)
    assert table.loc["k", "k"] == pytest.approx(0.15 / 40, rel=1e-7)


def test_a_fit_with_sizes_and_times_is_that_of_poisson_counts():
    arguments = case("cell_size_and_time"), case("cell_size_and_time").with_suffix(".csv")
    result = dcme.fit(*arguments, ["k", "g"])
    assert result.info["method"] == GENERATING and result.info["conditions"] == ["size"]
    assert result.parameters["estimate"].tolist() == pytest.approx([29.61847, 0.6611542], rel=1e-5)
    (k, g), cells = result.parameters["estimate"], pd.read_csv(arguments[1], comment="#")
    time, size = cells["time"].to_numpy(), cells["size"].to_numpy()
    means = k * size / g * -np.expm1(-g * time)
    slopes = np.array([means / k, (k * size * time * np.exp(-g * time) - means) / g])
    covariance = np.linalg.inv(slopes / means @ slopes.T)
    assert result.covariance.to_numpy() == pytest.approx(covariance, rel=1e-4)


def test_each_of_many_doses_with_enough_cells_stays_a_sample_of_its_own():
    doses = np.repeat(np.arange(30.0), 20)
    cells = pd.DataFrame({"M": np.random.default_rng(3).poisson(1 + doses / 5), "dose": doses})
    result = dcme.fit("=> M; 1 + k*dose; M => ; M; M = 0; k = 1; dose = 1", cells, "k")
    assert result.info["method"] == GENERATING
    assert result.goodness(seed=1)["dose"].tolist() == list(range(30))


def test_a_narrow_pulse_is_not_missed():
    text = "=> U; 1 + 2e4*exp(-((time - 2.3)/1e-4)^2); U => S; U; U = 0; S = 0; T := U + S"
    found = log_likelihood(text, {"T": [9], "time": [3]})
    assert found == pytest.approx(stats.poisson.logpmf(9, 3 + 2 * np.sqrt(np.pi)), abs=1e-7, rel=0)


def test_a_distribution_too_wide_to_list_gives_a_warning_and_less_information(monkeypatch):
    whole = dcme.fisher_information(case("burst_by_area"), ["b"], measured="R").iloc[0, 0]
    assert whole == pytest.approx(1 / (5 * 6), rel=1e-7)
    monkeypatch.setattr("sbml_dcme.inference.linear.tallies._MOST_STATES", 20)
    with pytest.warns(dcme.AccuracyWarning, match="too widely"):
        part = dcme.fisher_information(case("burst_by_area"), ["b"], measured="R").iloc[0, 0]
    assert 0.9 * whole < part < whole


def test_a_fit_of_two_layers_answers_every_question(tmp_path):
    random = np.random.default_rng(2)
    captures = random.uniform(0.05, 0.15, 200)
    cells = pd.DataFrame({"U": random.poisson(30 * captures), "S": random.poisson(60 * captures)})
    result = dcme.fit(CHAIN, cells, "k", capture=captures)
    molecules, exposure = cells.to_numpy().sum(), 1.5 * captures.sum()
    estimate, error = result.parameters.loc["k"]
    assert estimate == pytest.approx(molecules / exposure, rel=1e-5)
    assert error == pytest.approx(np.sqrt(molecules) / exposure, rel=1e-4)
    ends = result.intervals().loc["k", ["lower", "upper"]].to_numpy(float)
    drops = molecules * np.log(ends / estimate) - exposure * (ends - estimate)
    assert drops == pytest.approx(-stats.chi2.ppf(0.95, 1) / 2, abs=0.01)
    assert result.goodness(seed=1)["p_value"].min() > 0.01
    assert len(result.plot(figure=Figure())) == 2
    result.save(tmp_path / "fit")
    assert dcme.read(tmp_path / "fit").info["method"] == GENERATING
