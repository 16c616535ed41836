"""Curated BioModels entries read as differential equations, beside libRoadRunner."""

import re
from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest
import roadrunner

import sbml_dcme as dcme
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.schedule import events_until
from sbml_dcme.statespace.events import parameters_after
from tests.conformance.public import PUBLIC
from tests.conformance.test_import import REASONS

FILES = sorted(PUBLIC.glob("biomodels/*.xml"))
SCALES = (100, 1e-3)
"""Molecules per unit. The second is for the models whose amounts are too large for the first."""

pytestmark = [
    pytest.mark.skipif(not FILES, reason=f"no models in {PUBLIC}"),
    pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning"),
]


@cache
def outcome(file):
    """The model and its scale, or the reason why it is refused."""
    for scale in SCALES:
        try:
            return dcme.load(file, molecules_per_unit=scale, kinetics="ode"), scale
        except dcme.ModelError as error:
            reason = next(name for name, words in REASONS.items() if re.search(words, str(error)))
            if "starts at -" in str(error):
                break
    return reason


def loaded(file):
    if isinstance(outcome(file), str):
        pytest.skip(f"refused: {outcome(file)}")
    roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
    return *outcome(file), roadrunner.RoadRunner(str(file))


def rate_of(name, simulator):
    if name not in simulator.getRateRuleIds():
        return simulator[f"{name}'"]
    rates = simulator.getRatesOfChange()
    return rates[[simulator.model.getStateVectorId(i) for i in range(len(rates))].index(name)]


def kind(file):
    if isinstance(outcome(file), str):
        return f"refused: {outcome(file)}"
    return "loads" if len(outcome(file)[0].species) else "loads, with no species"


def test_at_least_230_entries_load():
    tally = Counter(map(kind, FILES))
    print("\n", pd.Series(tally).sort_index())
    assert tally["loads"] >= 230


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_mean_rates_of_change_are_roadrunners_and_no_rate_is_negative(file):
    model, scale, simulator = loaded(file)
    network = network_of(model)
    # A parameter that counts switch is in our state, but is no species. It keeps its first value.
    names = [name for name in network.species if name in network.units]
    for event in events_until(network, 0):
        network = parameters_after(network, event) if event.inclusive else network
    random = np.random.default_rng(0)
    for spread in (0.1, 1, 3):
        counts = np.ceil(
            (np.array(network.initial) + 1) * np.exp(random.normal(0, spread, len(network.species)))
        )
        state = dict(zip(network.species, counts, strict=True))
        state |= dict(list(zip(network.species, network.initial, strict=True))[len(names) :])
        for name in names:
            simulator[name] = state[name] / scale
        rates = np.array([float(evaluate(law, state)) for law in network.laws])
        assert not (rates < 0).any(), model.reactions[rates < 0]
        theirs = scale * np.array([rate_of(name, simulator) for name in names])
        with np.errstate(invalid="ignore"):
            terms = np.where(network.changes != 0, network.changes * rates[:, None], 0)
            terms = terms[:, : len(names)]
            ours, size = terms.sum(axis=0), np.abs(terms).sum(axis=0)
            agree = (np.abs(ours - theirs) <= 1e-9 * size) | ~(
                np.isfinite(ours) | np.isfinite(theirs)
            )
        assert agree.all(), (np.array(names)[~agree], ours[~agree], theirs[~agree])


@pytest.mark.parametrize(
    "file", [file for file in FILES if b"rateRule" in file.read_bytes()], ids=lambda file: file.stem
)
def test_inputs_follow_roadrunners_solution(file):
    model, _, simulator = loaded(file)
    network = network_of(model)
    names = sorted(network.definitions.keys() & network.parameters.keys())
    if not names:
        pytest.skip("only species have rate rules")
    simulator.integrator.relative_tolerance = 1e-12
    simulator.integrator.absolute_tolerance = 1e-14
    simulator.integrator.maximum_num_steps = 10**6
    end = min(network.last_time, 300)
    times, *theirs = simulator.simulate(0, end, 13, ["time", *names]).T
    for place, time in enumerate(times):
        now = network
        for event in events_until(network, min(time, end)):
            now = parameters_after(now, event)
        for name, values in zip(names, theirs, strict=True):
            ours = evaluate(now.definitions[name], now.parameters, min(time, end))
            assert abs(ours - values[place]) <= 1e-6 * np.abs(values).max() + 1e-12, (name, time)
