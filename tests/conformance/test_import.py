"""Other people's SBML files: each loads or is refused, and what loads agrees with libRoadRunner.

`pytest tests/conformance/test_import.py -s` also prints the tally by reason for refusal.
"""

import re
import warnings
from collections import Counter
from contextlib import suppress
from functools import cache

import antimony
import numpy as np
import pandas as pd
import pytest
import roadrunner
from scipy.stats import binom, poisson

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.schedule import events_until
from sbml_dcme.statespace.events import parameters_after
from tests.conformance.public import FILES, PUBLIC, SETS

UNSUPPORTED = {
    "rate rule": "^(A|The) rate rule",
    "algebraic rule": "^Algebraic rules",
    "delay": "^Delays|would have to remember",
    "other event": "^Event ",
    "fast reaction": "^Fast reactions",
    "fractional or varying stoichiometry": "stoichiometry is not supported",
    "missing law or value": "has no (kinetic law|value|initial amount)",
    "package": "^The SBML package|distrib",
}
REASONS = {**UNSUPPORTED, "negative or huge initial count": "a count must lie", "other": ""}

pytestmark = [
    pytest.mark.skipif(not FILES, reason=f"no models in {PUBLIC}"),
    pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning"),
]


@cache
def outcome(file):
    """The model, or the reason why it is refused."""
    try:
        return dcme.load(file, molecules_per_unit=1)
    except dcme.ModelError as error:
        return next(reason for reason, words in REASONS.items() if re.search(words, str(error)))


def kind(file):
    model = outcome(file)
    if isinstance(model, str):
        return f"refused: {model}"
    network = network_of(model)
    is_plain = not network.depends_on_time and not network.state_events
    return "loads: plain" if is_plain else "loads: with time or events"


def test_nearly_all_plain_networks_load():
    tally = {
        name: Counter(kind(file) for file in FILES if file.parent.name == name) for name in SETS
    }
    table = pd.DataFrame(tally).fillna(0).astype(int).sort_index()
    print("\n", table)
    missed = table.drop([f"refused: {reason}" for reason in UNSUPPORTED], errors="ignore")
    missed = missed[missed.index.str.startswith("refused")].sum()
    assert (missed <= 0.03 * (missed + table.loc["loads: plain"])).all()


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_rates_of_change_and_initial_amounts_are_roadrunners(file):
    model = outcome(file)
    if isinstance(model, str):
        pytest.skip(f"refused: {model}")
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(str(file))
    compiled, network = simulator.model, network_of(model)
    if not set(network.species) <= set(compiled.getFloatingSpeciesIds()):
        pytest.skip("counts switch a parameter, which is no species in RoadRunner")
    for event in events_until(network, 0):
        if event.inclusive and (after := parameters_after(network, event)).laws != network.laws:
            model = dcme.load(model, parameters=after.parameters)
            network = network_of(model)
    places = [compiled.getFloatingSpeciesIds().index(name) for name in network.species]
    if not events_until(network, 0):
        initial = compiled.getFloatingSpeciesAmounts()[places]
        np.testing.assert_allclose(network.initial, initial, rtol=1e-12, atol=0.5)

    random = np.random.default_rng(0)
    # Setting RoadRunner's time does not move its rate rules. test_ode_reading.py follows those.
    for time in (0.0, 0.0) if simulator.getRateRuleIds() else (0.0, 0.0, 0.7, 13.0):
        counts = random.integers(1, 30, len(places))
        compiled.setTime(time)
        if places:
            compiled.setFloatingSpeciesAmounts(np.array(places, np.int32), counts.astype(float))
        state = dict(zip(network.species, counts, strict=True))
        rates = model.propensities(pd.DataFrame([state]), time=time).to_numpy()[0]
        theirs = np.array([simulator[f"{name}'"] for name in network.species])
        with np.errstate(invalid="ignore"):
            terms = np.where(network.changes != 0, network.changes * rates[:, None], 0)
            ours, scale = terms.sum(axis=0), np.abs(terms).sum(axis=0)
            agree = (np.abs(ours - theirs) <= 1e-9 * scale) | ~(
                np.isfinite(ours) | np.isfinite(theirs)
            )
        assert agree.all(), (time, np.array(network.species)[~agree], ours[~agree], theirs[~agree])
        for name, formula in network.other_species.items():
            count = evaluate(network.bind(formula), state, time)
            assert count == pytest.approx(simulator[name], rel=1e-9, nan_ok=True), name


@pytest.mark.parametrize("moieties", [False, True])
@pytest.mark.parametrize(
    "file", sorted(PUBLIC.glob("semantic-suite/*.xml")), ids=lambda file: file.stem
)
def test_a_roadrunner_object_is_its_file_before_and_after_simulating(file, moieties):
    model = outcome(file)
    if isinstance(model, str):
        pytest.skip(f"refused: {model}")
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    simulator = roadrunner.RoadRunner(str(file))
    try:
        simulator.conservedMoietyAnalysis = moieties
    except RuntimeError:
        pytest.skip("RoadRunner cannot find this model's moieties")
    states = pd.DataFrame({name: [1 + i, 7] for i, name in enumerate(model.species.index)})
    for _ in range(2):
        read = dcme.load(simulator, molecules_per_unit=1)
        assert read.species.equals(model.species)
        assert read.stoichiometry.equals(model.stoichiometry)
        pd.testing.assert_series_equal(read.parameters, model.parameters, rtol=1e-12)
        pd.testing.assert_frame_equal(read.propensities(states), model.propensities(states))
        with suppress(RuntimeError):
            simulator.simulate(0, 5, 3)


@pytest.mark.parametrize(
    "file", sorted(PUBLIC.glob("stochastic-suite/*/*.xml")), ids=lambda file: file.stem
)
def test_the_stochastic_suite_loads_without_warnings(file):
    if file.parent.name == "00040":
        with pytest.raises(dcme.ModelError, match="normal"):
            dcme.load(file)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        # This case has laws in concentrations without a volume, on purpose.
        options = {"kinetics": "as_written"} if file.parent.name == "00011" else {}
        model = dcme.load(file, **options)
    means = pd.read_csv(file.parent / f"{file.parent.name}-results.csv").iloc[0]
    for name, count in model.species["initial"].items():
        assert count == means.get(f"{name}-mean", count)


@pytest.mark.parametrize("seed", range(25))
def test_random_schedules_set_parameters_as_in_roadrunner(seed):
    random = np.random.default_rng(seed)
    triggers = ["time >= {0}", "time >= n", "rem(time, {0} + 2) >= 1", "time > {0} && b < 4"]
    lines = ["=> X; 1; X = 0; a = 1; b = 2; n = 1.25"]
    for priority, trigger in enumerate(random.permutation(triggers)[:3]):
        delay = random.choice(["", "0.5 after ", "2 after "])
        # Only persistent ones: RoadRunner drops some others although their triggers still hold.
        flags = f"fromTrigger={random.choice(['true', 'false'])}, priority={priority}"
        effect = random.choice(["a = a + b", "b = b + 1", "a = b, b = a", "a = 2*a + time"])
        condition = trigger.format(random.integers(1, 5) + priority / 7 + 0.01)
        lines.append(f"at {delay}{condition}, {flags}: {effect}{', n = n + 3' * (' n' in trigger)}")
    antimony.loadAntimonyString("\n".join(lines))
    text = antimony.getSBMLString(antimony.getMainModuleName())
    simulator, network = roadrunner.RoadRunner(text), network_of(text)
    simulator.integrator.maximum_time_step = 0.05
    simulator.simulate(0, 11.93, 300)
    for event in events_until(network, 11.93):
        network = parameters_after(network, event)
    assert network.parameters == pytest.approx({name: simulator[name] for name in "abn"})


def test_the_molar_dimer_model_is_the_count_model():
    molar = dcme.load(PUBLIC / "smfsb" / "ch07-dimer-det.xml", kinetics="combinatorial")
    counted = dcme.load(PUBLIC / "smfsb" / "ch07-dimer-stoch.xml")
    assert list(molar.species["initial"]) == list(counted.species["initial"]) == [301, 0]
    states = pd.DataFrame({"P": [1, 2, 301], "P2": [150, 7, 0]})
    np.testing.assert_allclose(molar.propensities(states), counted.propensities(states), rtol=5e-4)


def cao_and_liang(number):
    return PUBLIC / "biomodels" / f"BIOMD0000000{number}.xml"


@pytest.mark.parametrize(
    ("number", "words"),
    [(483, "dummy pool"), (484, "dummy pool"), (485, "dummy pool")]
    + [(number, "only one state.*every count is 0") for number in (483, 484, 486, 487)],
)
def test_cao_and_liangs_files_say_what_they_lack(number, words):
    with pytest.warns(dcme.ModelWarning, match=words):
        dcme.load(cao_and_liang(number))


def assert_marginal(result, species, weights):
    """The marginal is the normalised `weights`, which start at a count of 0."""
    marginal = result.marginal(species)
    exact = (weights / weights.sum())[marginal[species]]
    assert np.abs(marginal["probability"] - exact).sum() + 1 - exact.sum() < 4e-9


def test_birth_and_death_as_published():
    assert len(dcme.steady_state(cao_and_liang(484)).landscape) == 1
    result = dcme.steady_state(dcme.load(cao_and_liang(484), fixed=["ES"]))
    assert_marginal(result, "S", poisson.pmf(np.arange(300), 40))


def test_the_schloegl_model_as_published():
    x = np.arange(600.0)
    births = 3 * x * (x - 1) / 25 + 0.25 * 2 * 25
    deaths = 0.6 * x * (x - 1) * (x - 2) / 25**2 + 2.95 * x
    weights = np.cumprod([1, *(births[:-1] / deaths[1:])])
    assert_marginal(dcme.steady_state(dcme.load(cao_and_liang(485), fixed=["ES"])), "X", weights)


def test_the_isomerization_as_published():
    result = dcme.steady_state(dcme.load(cao_and_liang(486), initial={"A": 100}))
    assert_marginal(result, "B", binom.pmf(np.arange(101), 100, 0.12 / 1.12))


@pytest.mark.parametrize(
    ("number", "options", "first", "second"),
    [
        (483, {"initial": {"Da": 1, "Db": 1}, "fixed": ["ESA", "ESB"]}, "Pa", "Pb"),
        (487, {"initial": {"S1": 1, "S2": 50, "S4": 1, "S5": 50}}, "S2", "S5"),
    ],
)
def test_the_symmetric_switches_as_published(number, options, first, second):
    result = dcme.steady_state(dcme.load(cao_and_liang(number), **options))
    ahead, behind = (result.probability(f"{first} {sign} {second}") for sign in "><")
    assert ahead == pytest.approx(behind, abs=2e-9)
    assert ahead > 0.45
