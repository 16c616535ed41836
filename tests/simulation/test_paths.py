"""The paths that explore a network, and the envelopes that thinning rests on."""

from random import Random

import numpy as np
import pytest

from sbml_dcme.errors import collecting
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import TIME, apply, number
from sbml_dcme.network.operators import OPERATORS
from sbml_dcme.simulation.envelope import WINDOW, envelope
from sbml_dcme.simulation.paths import Status, explore


def network(text):
    with collecting():
        return network_of(text)


def test_thinned_visits_weigh_the_states_as_the_steady_state_does():
    paths = explore(network("=> X; 10; X => ; X; X = 10"), np.full((200, 1), 10), 4000, record=250)
    assert (paths.status == Status.FIRED).all() and (paths.firings == 4000).all()
    assert (paths.stride == 16).all() and len(paths.states) == 200 * 250
    counts = paths.states[:, 0]
    assert np.average(counts, weights=paths.held) == pytest.approx(10, abs=0.1)
    assert np.average(counts % 2, weights=paths.held) == pytest.approx(0.5, abs=0.02)


@pytest.mark.parametrize(
    ("text", "visited", "final", "status"),
    [
        ("X => ; 1; X = 3", [3, 2, 1, 0], 0, Status.ABSORBED),
        ("2 X => ; X^2; X = 3", [3, 1], 1, Status.ABSORBED),
        ("=> X; 2.5 - X; X = 0", [0, 1, 2], 3, Status.INVALID),
        ("=> X; 1/(2 - X); X = 0", [0, 1], 2, Status.INVALID),
        ("=> X; 1; X = 0; at X >= 3: X = 0", [0, 1, 2, 0, 1], 2, Status.FIRED),
        ("=> X; 1; X = 0; at X >= 2: X = X/4", [0, 1], 2, Status.INVALID),
        ("=> 9 X; 1; X = 1099511627770", [2**40 - 6], 2**40 + 3, Status.ESCAPED),
    ],
)
def test_a_path_ends_for_its_reason(text, visited, final, status):
    model = network(text)
    paths = explore(model, [model.initial] * 2, 5, record=8)
    assert paths.states[paths.path == 1, 0].tolist() == visited
    assert (paths.final == final).all() and (paths.status == status).all()


def test_visits_fill_the_time_to_the_horizon_also_under_thinning():
    model = network("=> X; 5*(1 + sin(3*time)); X = 0")
    paths = explore(model, np.zeros((3000, 1)), 100, horizon=2, record=100)
    np.testing.assert_allclose(np.bincount(paths.path, paths.held), 2)
    assert paths.final.mean() == pytest.approx(10 + 5 * (1 - np.cos(6)) / 3, abs=0.2)


def test_channels_are_chosen_by_their_rates_in_a_deep_tree():
    model = network("".join(f"=> X{i}; {i % 7}; X{i} = 0;" for i in range(70)))
    counts = explore(model, [model.initial], 210_000).final[0]
    expected = 1000 * (np.arange(70) % 7)
    assert (abs(counts - expected) <= 4 * np.sqrt(expected)).all()


def random_law(random, depth, op=None):
    if not depth:
        constant = number(random.choice([-2, -1, 0, 0.5, 1, 2, 3]))
        return TIME - constant if random.random() < 0.7 else constant
    op = op or random.choice(list(OPERATORS))
    parts = [random_law(random, random.randrange(depth)) for _ in range(OPERATORS[op].arity)]
    return apply(op, *parts)


@pytest.mark.parametrize("op", OPERATORS)
def test_an_envelope_is_never_below_the_law(op):
    random = Random(op)
    starts, widths = np.repeat(np.arange(0, 4, 0.25), 3), np.tile([0.1, 1, 5], 16)
    times = starts + widths * np.linspace(0, 1, 41)[:, None]
    window = {WINDOW[0].name: starts, WINDOW[1].name: starts + widths}
    for law in (random_law(random, 3, op) for _ in range(8)):
        for signed in (law, -law):
            bound, values = evaluate(envelope(signed), window), evaluate(signed, {}, times)
            with np.errstate(invalid="ignore"):
                above = values > bound + 1e-12 * (1 + abs(bound))
            # A single instant, such as that of 0/0, has no bearing on the firings.
            assert np.broadcast_to(above, times.shape).sum(axis=0).max() <= 1, signed


@pytest.mark.parametrize("op", OPERATORS)
def test_an_envelope_tends_to_the_law(op):
    first = TIME + 1 if op == "arccosh" else TIME
    law = apply(op, *[first, 1.7 * TIME, -TIME][: OPERATORS[op].arity])
    bound = evaluate(envelope(law), {WINDOW[0].name: 0.3, WINDOW[1].name: 0.3 + 1e-9})
    assert bound == pytest.approx(evaluate(law, {}, 0.3), abs=1e-7)
