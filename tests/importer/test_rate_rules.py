"""Rate rules that no count feeds back on, followed as functions of time."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.special import erf

import sbml_dcme as dcme
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.schedule import events_until
from sbml_dcme.statespace.events import parameters_after
from tests.cases import case
from tests.importer.building import load

DRIVEN = "=> X; L; X => ; X; X = 0; "
LOGISTIC = DRIVEN + "L' = r*L*(1 - L/10); L = 0.1; r = 2"


def logistic(time):
    return 10 / (1 + 99 * np.exp(-2 * time))


def driven_mean(course, end):
    return quad(lambda time: course(time) * np.exp(time - end), 0, end, epsabs=1e-12)[0]


def input_at(model, time):
    network = now = model._network
    for event in events_until(network, time):
        now = parameters_after(now, event)
    return float(evaluate(now.laws[0], {}, time))


def test_a_decaying_inducer_needs_no_option(tmp_path):
    course = dcme.time_course(load(case("input_by_rate_rule")), times=[2])
    course.save(tmp_path / "saved")
    for result in (course, dcme.read(tmp_path / "saved")):
        assert result.at(2).moments.loc["X", "sd"] == pytest.approx(3.049880, rel=1e-6)
        assert result.at(2).expectation("L") == pytest.approx(4 / np.e)


@pytest.mark.parametrize(
    ("rules", "exact"),
    [
        ("L' = 3; L = 1", lambda t: 1 + 3 * t),
        ("L' = (5 - L)/2; L = 1", lambda t: 5 - 4 * np.exp(-t / 2)),
        ("L' = 3 - d*L; L = 1; d = 0", lambda t: 1 + 3 * t),
        ("L' = 3 - d*L; L = 1; d = 1e-20", lambda t: 1 + 3 * t),
        ("L' = -L; L = 2*a; a = 3", lambda t: 6 * np.exp(-t)),
        ("species $L; L' = -L; L = 2", lambda t: 2 * np.exp(-t)),
        ("L := rateOf(M); M' = 2*M; M = 1e-200", lambda t: 2e-200 * np.exp(2 * t)),
        ("L' = d; L = 0; d = 1; at time > 2: d = 3", lambda t: max(t, 3 * t - 4)),
        ("L' = ln(2)*L; L = 1; at rem(time, 1) < 0.5: L = L/2", lambda t: 2 ** (t % 1)),
        ("L' = 1; L = 0; at L >= 2: L = 0", lambda t: t % 2),
        (
            "L' = d; L = 0; d = 1; at time > 2: L = 7; at 1 after time > 1: d = 2",
            lambda t: t if t < 2 else 3 + 2 * t,
        ),
        ("L' = 2*L*(1 - L/10); L = 0.1", logistic),
        ("L' = cos(time); L = 1", lambda t: 1 + np.sin(t)),
        ("L' = M - L; M' = -M; L = 0; M = 1", lambda t: t * np.exp(-t)),
        ("L' = 1e7*(M - L); M' = -M/9; L = 0; M = 1", lambda t: np.exp(-t / 9) / (1 - 1 / 9e7)),
        ("L' = piecewise(1, time > 100 && time < 100.01, 0); L = 0", lambda t: (t > 100) / 100),
        ("L' = exp(-(time - 100)^2); L = 0", lambda t: np.pi**0.5 / 2 * (1 + erf(t - 100))),
        ("L' = piecewise(1, L < 2, 0.5); L = 0", lambda t: min(t, 1 + t / 2)),
        ("L' = -L^2; L = 1; at time > 3: L = L + 0.75", lambda t: 1 / (t + 1 if t < 3 else t - 2)),
    ],
)
def test_an_input_follows_its_rule(rules, exact):
    model = load(DRIVEN + rules)
    for time in (0.3, 1.7, 2.6, 9.25, 130.4):
        assert input_at(model, time) == pytest.approx(exact(time), rel=1e-8, abs=1e-13)


def test_a_numerical_input_drives_courses_and_runs_but_proves_nothing():
    model, mean = load(LOGISTIC), driven_mean(logistic, 4)
    assert model.reactions["propensity"].iloc[0] == "L"
    course = dcme.time_course(model, times=[4])
    assert course.at(4).expectation("X") == pytest.approx(mean, rel=1e-8)
    assert "not proved" in repr(course.at(4))
    assert dcme.first_passage(model, "X > 3", times=[4]).cdf["error_bound"].isna().all()
    runs = dcme.simulate(model, times=[4], runs=2000, seed=1)
    assert runs.mean["X"].iloc[-1] == pytest.approx(mean, abs=4 * np.sqrt(mean / 2000))


def test_a_growing_compartment_dilutes():
    text = "compartment V = 1; V' = V; species A in V; A => ; V*A^2; A = 1"
    alive = dcme.time_course(load(text), times=[2]).at(2).expectation("A")
    assert alive == pytest.approx(np.exp(np.exp(-2) - 1))


def test_an_endless_oscillation_is_followed_to_a_stated_time():
    model = load(DRIVEN + "L' = L*(M - 1); M' = M*(1 - L); L = 2; M = 1")
    rule = lambda _, y: [y[0] * (y[1] - 1), y[1] * (1 - y[0])]  # noqa: E731
    exact = solve_ivp(rule, (0, 20), [2, 1], "DOP853", rtol=1e-12, atol=1e-12).y[0, -1]
    assert input_at(model, 20) == pytest.approx(exact, rel=1e-8)
    with pytest.raises(dcme.ModelError, match="followed only to time"):
        dcme.simulate(model, times=[1e5], runs=1)


def test_parameters_set_the_start_and_fixed_holds_a_species():
    assert input_at(load(LOGISTIC, parameters={"L": 10}), 3) == pytest.approx(10)
    assert input_at(load(DRIVEN + "species L; L' = -L; L = 2", fixed=["L"]), 3) == 2


def test_only_a_closed_form_can_be_fitted():
    counts = np.random.default_rng(0).poisson(driven_mean(lambda t: 20 * np.exp(-t / 2), 2), 400)
    cells = pd.DataFrame({"time": 2.0, "X": counts})
    fitted = dcme.fit(case("input_by_rate_rule"), cells, ["d"]).parameters.loc["d", "estimate"]
    assert driven_mean(lambda t: 20 * np.exp(-fitted * t), 2) == pytest.approx(counts.mean(), 1e-4)
    with pytest.raises(dcme.ModelError, match="course of L"):
        dcme.fit(LOGISTIC, cells, ["r"])


@pytest.mark.parametrize(
    ("rules", "words"),
    [
        ("L' = X - L; L = 1", "rate rule for L .* count of X feeds back"),
        ("L' = M; M' = X; L = 1; M = 0", "count of X feeds back"),
        ("L' = -L; L = 1; at X > 3: L = 1", "count of X feeds back"),
        ("L' = -d*L; L = 1; d = 1; at X > 3: d = 2", "count of X feeds back"),
        ("species L; L' = -L; L = 1", 'species L .* kinetics="ode"'),
        ("L' = -L^2; L = 1; at L < 0.5: X = 0", "reads L"),
        ("L' = d; L = 0; d = 3; at L > 1: d = 1", "changes the rate of L"),
        ("L' = 1/L^2; L = 0", "no finite solution"),
        ("L' = abs(notanumber); L = 0", "not a number"),
        ("L' = -L", "L has no value"),
    ],
)
def test_what_cannot_be_followed_is_refused_by_name(rules, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(DRIVEN + rules)
