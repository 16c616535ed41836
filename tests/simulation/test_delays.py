"""Reactions that take time. Most answers are Poisson laws, whose means are simple integrals."""

import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import sbml_dcme as dcme
from sbml_dcme.cli.main import main
from sbml_dcme.errors import UnsuitableError
from sbml_dcme.methods.registry import methods_for

MODELS = Path(__file__).parents[1] / "models"
ANNOTATED = (MODELS / "delay_in_annotation.xml").read_text()
STORED = "type=fixed reactants= products=M delay=tau"
MADE = "J: => X; 10; X = 0; tau = 2"
MADE_AND_LOST = f"{MADE}; X => ; X"
CYCLE = "J: A => B; A; B => A; 2*B; A = 12; B = 0"


def assert_mean(result, expression, exact):
    found = result.expectation(expression)
    assert abs(found - exact) <= 4.5 * found.standard_error + 1e-12


def at(model, time, runs=3000, **options):
    return dcme.simulate(model, times=[time], runs=runs, seed=1, **options).at(time)


def annotated(text):
    return dcme.load(ANNOTATED.replace(STORED, text), kinetics="counts")


@pytest.mark.parametrize(
    ("delay", "law"),
    [
        ("tau/2", stats.uniform(1, 1e-9)),
        ("gamma(4, 0.4)", stats.gamma(4, scale=0.4)),
        ("gamma(0.3, tau)", stats.gamma(0.3, scale=2)),
        ("0.5 + exponential(tau)", stats.expon(0.5, 0.5)),
        ("uniform(1, 3)", stats.uniform(1, 2)),
        ("lognormal(0.2, 0.8)", stats.lognorm(0.8, scale=math.exp(0.2))),
        ("max(0, normal(1, 2))", stats.norm(1, 2)),
        ("exponential(1) + exponential(1)", stats.gamma(2)),
        ("exponential(gamma(3, 0.5))", stats.lomax(3, scale=2)),
        ("poisson(1)", stats.poisson(1)),
    ],
)
def test_each_firing_draws_its_own_delay(delay, law):
    mean = 10 * integrate.quad(law.cdf, 0, 2, points=[1])[0]
    found = at(dcme.load(MADE, delays={"J": delay}), 2)
    assert_mean(found, "X", mean)
    assert_mean(found, f"(X - {mean})^2", mean)


def test_reactants_leave_at_once_and_a_catalyst_stays():
    model = dcme.load("J: E + A => E + B; E*A; E = 1; A = 50; B = 0", delays={"J": 1})
    found = at(model, 1.5)
    assert found.probability("E == 1") == pytest.approx(1)
    assert_mean(found, "A", 50 * math.exp(-1.5))
    assert_mean(found, "B", 50 * (1 - math.exp(-0.5)))


def test_a_delay_reads_counts_and_parameters_as_the_firing_begins():
    model = dcme.load(f"{MADE}; at time >= 1: tau = 0.5", delays={"J": "tau"})
    assert_mean(at(model, 2.5), "X", 10 * (0.5 + 1))
    model = dcme.load("J: A => B; 1000*A; A = 3; B = 0", delays={"J": "A"})
    assert [at(model, time, 20).expectation("B") for time in (0.9, 1.5, 2.5)] == [0, 1, 2]


def test_a_burst_comes_whole_under_a_rate_that_changes():
    model = dcme.load("J: => X; time; X = 0", bursts={"J": 3}, delays={"J": 1})
    found = at(model, 3)
    assert_mean(found, "X", 6)
    assert_mean(found, "X == 0", math.exp(-2 * 0.75))


def test_a_division_shares_out_the_molecules_under_way():
    text = f"{MADE}; at time >= 3: X = binomial(X, 0.25)"
    assert_mean(at(dcme.load(text, delays={"J": 2}), 5.5), "X", 30 / 4 + 5)
    assert_mean(at(dcme.load(text, delays={"J": 2}, bursts={"J": 2}), 4), "X", 40 / 4)
    text = "compartment c = 3; species X in c = 0; J: => X; 10"
    text += "; at time >= 1: X = binomial(X*c, 0.5)/c"
    assert_mean(at(dcme.load(text, delays={"J": 1.5}), 2.5), "X", 5)


@pytest.mark.parametrize("event", ["time > 3: X = floor(X/2)", "X > 9: X = binomial(X, 0.5)"])
def test_other_divisions_are_refused(event):
    with pytest.raises(dcme.ModelError, match="under way"):
        dcme.load(f"{MADE}; at {event}", delays={"J": 2})


def test_a_reset_warns_that_it_spares_the_molecules_under_way():
    with pytest.warns(dcme.ModelWarning, match="still end after it"):
        model = dcme.load(f"{MADE}; at time >= 3: X = 0", delays={"J": 2})
    assert_mean(at(model, 4), "X", 10)


def test_no_trigger_sees_half_of_a_firing_without_a_wait():
    text = f"{CYCLE}; species Seen = 0; tau = 0; at A + B < 12: Seen = 1"
    model = dcme.load(text, delays={"J": "tau"})
    assert at(model, 2, 50).expectation("Seen") == 0
    assert at(dcme.load(model, parameters={"tau": 1e-6}), 2, 50).expectation("Seen") > 0.99


def test_long_runs_lose_no_molecule_between_their_pieces():
    steady = dcme.steady_state(
        dcme.load(CYCLE, delays={"J": 2.5}), method="simulation", seed=1, effort=0.2
    )
    assert steady.info["mixed"]
    assert_mean(steady, "A", 12 / 4)
    assert_mean(steady, "B", 12 / 8)


def test_a_passage_waits_for_what_is_under_way():
    model = dcme.load("J: A => B; A; A = 1; B = 0", delays={"J": 30})
    found = dcme.first_passage(model, "B == 1", method="simulation", runs=2000, seed=1)
    assert found.probability == 1 and found.mean == pytest.approx(31, abs=0.1)
    never = dcme.first_passage(model, "B == 2", method="simulation", runs=2000, seed=1)
    assert never.info["absorbed"] == 2000


def test_each_cell_can_draw_the_delay_of_all_its_firings():
    found = at(dcme.load(MADE, delays={"J": "tau"}, parameters={"tau": "uniform(0, 2)"}), 2)
    assert_mean(found, "X", 10)
    assert_mean(found, "(X - 10)^2", 10 + 400 / 12)


def test_keep_drops_a_delay_that_cannot_matter():
    model = dcme.load(MODELS / "slow_transcript.ant", delays={"start": 2})
    assert dcme.steady_state(model, keep=["On"]).expectation("On") == pytest.approx(0.25)
    model = dcme.load(f"{MADE}; X => X + Y; X; Y = 0", delays={"J": 2})
    assert_mean(at(model, 3, keep=["X"]), "X", 10)


def test_runs_start_from_counts_but_not_from_a_result_that_had_more_under_way():
    model = dcme.load(MADE_AND_LOST, delays={"J": 2})
    start = dcme.steady_state(MADE_AND_LOST)
    assert_mean(at(model, 1, initial_distribution=start), "X", 10 / math.e)
    earlier = at(model, 5, 100)
    with pytest.raises(dcme.ModelError, match="under way"):
        at(model, 1, initial_distribution=earlier)
    assert at(model, 1, initial_distribution=earlier.landscape).expectation("X") > 0


@pytest.mark.parametrize(
    ("task", "given"),
    [
        ("steady_state", {}),
        ("time_course", {"times": [1]}),
        ("simulate", {"times": [1]}),
        ("first_passage", {"target": "X > 3"}),
        ("quasi_stationary", {}),
    ],
)
def test_every_other_method_refuses_and_offers_exact_runs(task, given):
    model, call = dcme.load(MADE_AND_LOST, delays={"J": 2}), getattr(dcme, task)
    for method in methods_for(task):
        if method.follows_delays or method.needs_ranks:
            continue
        named = {} if task == "quasi_stationary" else {"method": method.name}
        with pytest.raises(UnsuitableError, match="delay of reaction J") as caught:
            call(model, **given, **named)
        assert 'method="simulation"' in str(caught.value)
    if task != "quasi_stationary":
        advice = caught.value.remedies[0].options
        assert call(model, **given, **advice, seed=1).info["method"] == "simulation"


def test_the_best_method_is_exact_runs():
    model = dcme.load(MADE, delays={"J": 2})
    course = dcme.time_course(model, times=[3], method="best", seed=1, effort=0.1)
    assert course.info["method"] == "simulation"
    assert_mean(course.at(3), "X", 10)


def test_sweeps_sizes_and_likelihoods_refuse():
    model = dcme.load("J: => X; k; X => ; X; X = 0; k = 5", delays={"J": 2})
    cells = pd.DataFrame({"X": [3, 5, 6]})
    for call in (
        lambda: dcme.sweep(model, {"k": [1, 2]}),
        lambda: dcme.meg_sizes(model),
        lambda: dcme.log_likelihood(model, cells),
        lambda: dcme.fit(model, cells, ["k"]),
        lambda: dcme.fit_each(model, cells, "X", ["k"]),
        lambda: dcme.fisher_information(model, ["k"], measured=["X"]),
    ):
        with pytest.raises(UnsuitableError, match="delay of reaction J"):
            call()
    assert dcme.steady_state(dcme.load(model, delays={"J": 0})).expectation("X") == pytest.approx(5)


@pytest.mark.parametrize(
    ("delays", "words"),
    [
        ({"K": 1}, "Unknown reaction"),
        ({"J": -1}, "is negative"),
        ({"J": math.inf}, "finite"),
        ({"J": "normal(2, 1)"}, "can be negative"),
        ({"J": "gamma(-1, 1)"}, "shape above 0"),
        ({"J": "wait"}, "new parameter"),
        ({"J": "time"}, "reads the time"),
        ({"loss": 1}, "makes no species"),
        ({"both": 1}, "both ways"),
        (2, "must map"),
    ],
)
def test_bad_delays_are_refused(delays, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(f"{MADE}; loss: X => ; X; both: X -> Y; X - Y; Y = 0", delays=delays)


def test_a_delay_that_turns_negative_stops_the_runs():
    with pytest.raises(dcme.ModelError, match="delay of reaction J, 1 - X, was negative"):
        at(dcme.load(MADE, delays={"J": "1 - X"}), 5)


def test_the_delays_of_bioscrape_are_read():
    model = annotated(STORED)
    assert_mean(at(model, 5), "M", 9.322438)
    assert_mean(at(dcme.load(model, delays={"r0": 4}), 5), "M", 12 * (1 - math.exp(-0.5)))
    for text, law, each in [
        ("type=gamma reactants= products=M,M k=tau theta=g", stats.gamma(2, scale=0.5), 2),
        ("type=gaussian reactants= products=M mean=g std=tau", stats.norm(0.5, 2), 1),
    ]:
        found = at(dcme.load(annotated(text), parameters={"k": 5}), 3)
        rate = lambda time, law=law: 5 * law.cdf(time) * math.exp((time - 3) / 2)  # noqa: E731
        assert_mean(found, "M", each * integrate.quad(rate, 0, 3)[0])


def test_roadrunner_passes_the_annotation_on():
    roadrunner = pytest.importorskip("roadrunner")
    model = dcme.load(roadrunner.RoadRunner(ANNOTATED), kinetics="counts")
    assert model.reactions.loc["r0", "equation"] == "G -> G + M, delayed by tau"


def test_a_late_reactant_of_bioscrape_must_still_be_there():
    model = annotated("type=fixed reactants=G products=M delay=tau")
    assert at(model, 2, 50).expectation("G") == 1
    with pytest.raises(dcme.ModelError, match="use up G at the end"):
        at(model, 5, 50)


@pytest.mark.parametrize(
    "text",
    [
        "type=weibull reactants= products=M delay=tau",
        "type=fixed reactants= products=M delay=missing",
        "type=fixed reactants= products=M,Other delay=tau",
    ],
)
def test_an_annotation_that_cannot_be_followed_gives_a_warning(text):
    with pytest.warns(dcme.ModelWarning, match="bioscrape stored for reaction r0"):
        model = annotated(text)
    assert model.stoichiometry.loc["M", "r0"] == 1


def test_delays_outlast_saving_and_pickling(tmp_path):
    model = dcme.load(annotated(STORED), delays={"r0": "gamma(2, tau)"})
    runs = dcme.simulate(model, times=[5], runs=50, seed=1)
    again = dcme.simulate(pickle.loads(pickle.dumps(model)), times=[5], runs=50, seed=1)
    assert np.array_equal(runs.at(5).landscape, again.at(5).landscape)
    runs.save(tmp_path / "runs")
    with pytest.raises(dcme.ModelError, match="under way"):
        at(model, 1, initial_distribution=dcme.read(tmp_path / "runs").at(5))


def test_the_command_takes_and_shows_delays(capsys):
    given = [str(MODELS / "slow_transcript.ant"), "--delays", "start=gamma(4, 0.5)"]
    assert not main([*given, "--describe"])
    assert "-> M, delayed by gamma(4, 0.5)" in capsys.readouterr().out
    assert main(given)
    assert "--method simulation" in capsys.readouterr().err
