"""Likelihoods against closed forms, also far in the tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import sbml_dcme as dcme
from tests.cases import case

CONVERSION = "=> A; 6; A => B; 2*A; B => ; B; A = 0; B = 0; species total := A + B"


def poisson_beta(counts, kon=0.5, koff=1.5, ktx=60):
    """The telegraph model's log-probabilities, as a series of positive terms."""
    n, k = np.asarray(counts)[:, None], np.arange(600)
    terms = special.betaln(kon + n, koff + k) - special.betaln(kon, koff)
    terms += stats.poisson.logpmf(n, ktx) + k * np.log(ktx) - special.gammaln(k + 1)
    return special.logsumexp(terms, axis=1)


@pytest.mark.parametrize("counts", [range(80), [0], [3, 150], [400], [20, 900]])
def test_the_telegraph_likelihood_is_poisson_beta(counts):
    found = dcme.log_likelihood(case("telegraph"), pd.DataFrame({"M": counts}))
    assert found == pytest.approx(poisson_beta(counts).sum(), abs=1e-8, rel=0)


@pytest.mark.parametrize("count", [0, 40, 92, 300, 3000])
def test_one_cell_keeps_its_digits_however_rare(count):
    found = dcme.log_likelihood(case("birth_death"), {"X": [count]})
    assert found == pytest.approx(stats.poisson.logpmf(count, 40), abs=1e-8, rel=0)


@pytest.mark.parametrize("counts", [[3], [3, 2000]])
def test_a_count_far_below_the_bulk_does_not_underflow(counts):
    found = dcme.log_likelihood("=> X; 2000; X => ; X; X = 0", {"X": counts})
    assert found == pytest.approx(stats.poisson.logpmf(counts, 2000).sum(), abs=1e-8, rel=0)


def test_a_rare_count_enlarges_the_hidden_species_that_causes_it():
    text = "=> M; 1; M => ; M; M => M + P; 20*M; P => ; 20*P; M = 0; P = 0"
    wide = dcme.steady_state(text, sizes={"M": 120, "P": 160}).marginal("P")["probability"]
    assert dcme.log_likelihood(text, {"P": [70]}) == pytest.approx(np.log(wide[70]), abs=1e-8)


def test_several_species_and_those_of_rules_can_be_measured():
    joint = stats.poisson.logpmf([1, 30], 3).sum() + stats.poisson.logpmf([7, 2], 6).sum()
    assert dcme.log_likelihood(CONVERSION, {"B": [7, 2], "A": [1, 30]}) == pytest.approx(joint)
    total = stats.poisson.logpmf([4, 70], 9).sum()
    assert dcme.log_likelihood(CONVERSION, {"total": [4, 70]}) == pytest.approx(total, abs=1e-8)


@pytest.mark.parametrize("rare", [8, 70, 160])
def test_snapshots_follow_the_time_course(rare):
    cells = pd.DataFrame({"time": [40, 0, 10, 40, 10], "X": [25, 0, 9, 31, rare]})
    exact = stats.poisson.logpmf(cells["X"], 40 * -np.expm1(-0.025 * cells["time"])).sum()
    assert dcme.log_likelihood(case("birth_death"), cells) == pytest.approx(exact, abs=1e-6, rel=0)


def test_snapshots_of_rates_that_change_with_time():
    text, cells = "=> X; 2*time; X = 0", {"time": [1, 3, 3], "X": [0, 9, 20]}
    exact = stats.poisson.logpmf(cells["X"], np.square(cells["time"])).sum()
    assert dcme.log_likelihood(text, cells) == pytest.approx(exact, abs=1e-6)
    with pytest.raises(dcme.NoSteadyStateError, match="column `time`"):
        dcme.log_likelihood(text, {"X": [1]})


@pytest.mark.parametrize(
    ("source", "cells"),
    [
        (case("telegraph"), {"On": [1, 2]}),
        ("=> 2 X; 3; 2 X => ; X*(X - 1); X = 0", {"X": [2, 3]}),
        ("X => ; X; X = 5", {"X": [0, 1]}),
        ("=> X; 5 - X; X => ; X; X = 0", {"X": [5, 6]}),
        (case("birth_death"), {"X": [0, 1], "time": [0, 0]}),
        ("=> 2 X; 3; X = 0", {"X": [2, 3], "time": [1, 1]}),
    ],
)
def test_an_impossible_cell_gives_minus_infinity_and_is_named(source, cells):
    with pytest.warns(dcme.ModelWarning, match="row 1 "):
        assert dcme.log_likelihood(dcme.load(source, split=False), cells) == -np.inf


def test_data_beyond_the_states_allowed_are_refused():
    with pytest.raises(dcme.StateSpaceTooLargeError, match=r"row 1 \(X = 5000\)"):
        dcme.log_likelihood(case("birth_death"), {"X": [40, 5000]}, max_states=1000)


@pytest.mark.filterwarnings("error::sbml_dcme.errors.ModelWarning")
@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"X": [30], "Y": [30], "time": [40_000]}, "many steps"),
        ({"X": 30, "k": np.linspace(20, 40, 7000)}, "7,000 different rows"),
    ],
)
def test_a_likelihood_that_will_take_long_says_so_before_it_starts(cells, cause):
    text = "=> X; k/(1 + Y/90); X => Y; X; Y => ; Y; X = 0; Y = 0; k = 30"
    text = text.replace("Y; X;", "Y; X*(2 + sin(time));") if "time" in cells else text
    with pytest.raises(dcme.ModelWarning, match=f"will take minutes.*{cause}"):
        dcme.log_likelihood(text, pd.DataFrame(cells))


def test_bursts_whose_firings_do_not_fit_are_refused_before_they_are_listed(monkeypatch):
    monkeypatch.setattr("sbml_dcme.inference.chain.usable_memory", lambda: 10**8)
    text = case("splicing").read_text().replace("U; f\n", "U; f/(1 + S/1000)\n")
    with pytest.raises(dcme.StateSpaceTooLargeError, match=r"bursts.* GB"):
        dcme.log_likelihood(text, {"U": [24], "S": [13]}, capture=0.1)
