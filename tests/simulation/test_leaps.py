"""Leaps against exact laws, at a fixed fineness and so without the check of their own bias."""

import math

import numpy as np
import pytest
from scipy import stats

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.target import read_target
from sbml_dcme.simulation.runs import Simulator
from sbml_dcme.statespace.events import starting_states
from tests.cases import case

RUNS = 1500
CHANCE = math.sqrt(math.log(2 / 1e-3) / (2 * RUNS))
"""Right runs are farther than this from their law once in a thousand times."""


def leaps(source, times, runs=RUNS, target=None, fineness=0.5, **options):
    network = network_of(dcme.load(source, **options))
    simulator = Simulator(network, target and read_target(target, network))
    starts = starting_states(network, runs, np.random.default_rng(0))
    result = simulator.run(starts, np.array(times, float), 0, 10**8, fineness)
    assert result.leapt > 3 * result.firings
    if target:
        return result.arrivals
    assert result.counts.min() >= 0
    return dict(zip(network.species, np.moveaxis(result.counts, 2, 0), strict=True))


def distance(counts, cdf):
    values = np.unique([counts - 1, counts])
    shares = np.searchsorted(np.sort(counts), values, "right") / len(counts)
    return np.abs(shares - cdf(values)).max()


def test_a_fast_exchange_keeps_its_noise():
    counts = leaps(case("fast_exchange"), [20])
    first, second = counts["A"][0], counts["B"][0]
    assert distance(first, stats.poisson(5000).cdf) < CHANCE
    assert distance(second, stats.poisson(2500).cdf) < CHANCE
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.1


def test_one_case_dies_out_as_often_as_it_should_and_nobody_is_lost():
    counts = leaps(case("outbreak"), [8, 60])
    assert (counts["R"][1] < 1000).mean() == pytest.approx(1 / 3, abs=0.04)
    assert (counts["S"] + counts["I"] + counts["R"] == 10**6).all()


def test_a_scarce_and_fast_intermediate_has_its_whole_counts():
    counts = leaps("=> I; 1e6; I => P; 2e6*I; P => ; P; I = 0; P = 0", [1])
    assert distance(counts["I"][0], stats.poisson(0.5).cdf) < CHANCE
    assert distance(counts["P"][0], stats.poisson(-1e6 * math.expm1(-1)).cdf) < CHANCE


def test_a_curved_law_is_averaged_over_a_scarce_and_fast_species():
    """The average of M is 0.3, where the law itself is negative."""
    counts = leaps("=> M; 3e7; M => ; 1e8*M; => D; 1000*M*(M - 1); M = 0; D = 0", [1])
    assert counts["D"].mean() == pytest.approx(90, rel=0.08)


def test_two_enzymes_are_conserved_while_they_bind_quickly_and_decay():
    model = """
        E => C; 1e7*E;  C => E; 3e7*C;  E => Dead; E;  C => C + P; 1000*C
        E = 2; C = 0; Dead = 0; P = 0
    """
    counts = leaps(model, [1])
    assert (counts["E"] + counts["C"] + counts["Dead"] == 2).all()
    assert distance(counts["C"][0], stats.binom(2, math.exp(-0.75) / 4).cdf) < CHANCE
    assert counts["P"].mean() == pytest.approx(500 * -math.expm1(-0.75) / 0.75, rel=0.04)


def test_a_slow_gene_switches_an_abundant_protein():
    model = "Off => On; Off; On => Off; On; => P; 1e6*On; P => ; P; Off = 1; On = 0; P = 0"
    assert distance(leaps(model, [10])["P"][0], stats.uniform(0, 1e6).cdf) < CHANCE


def test_frequent_bursts_keep_their_variance():
    counts = leaps("make: => X; 2000; X => ; X; X = 0", [12], bursts={"make": 5})
    assert distance(counts["X"][0], stats.nbinom(2000, 1 / 6).cdf) < CHANCE


def test_a_law_in_time_is_followed_and_no_pulse_is_missed():
    model = """
        => X; 1e5*(1 + sin(time));  X => ; X;  => Y; 1e4*exp(-((time - 3)/0.01)^2)
        X = 0; Y = 0
    """
    counts = leaps(model, [5])
    mean = 1e5 * (1 + (math.sin(5) - math.cos(5) - math.exp(-5)) / 2)
    assert distance(counts["X"][0], stats.poisson(mean).cdf) < CHANCE
    assert distance(counts["Y"][0], stats.poisson(100 * math.sqrt(math.pi)).cdf) < CHANCE


def test_events_fire_at_their_count_and_draw():
    model = """
        => X; 1e5;  X = 0; Seen = 0;  species Seen
        at X >= 50000: Seen = X;  at time >= 1: X = binomial(X, 0.3)
    """
    counts = leaps(model, [1])
    assert (counts["Seen"] == 50000).all()
    assert distance(counts["X"][0], stats.poisson(3e4).cdf) < CHANCE


def test_a_target_is_met_by_an_exact_firing():
    arrivals = leaps("=> X; 1e6; X = 0", [2], target="X == 1000000")
    assert stats.kstest(arrivals, stats.gamma(10**6, scale=1e-6).cdf).statistic < CHANCE
