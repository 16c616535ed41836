import pytest

import sbml_dcme as dcme
from sbml_dcme.network.evaluation import evaluate
from tests.importer.building import load

BASE = "=> X; k; X => Y; X; X = 0; Y = 0; k = 1; T = 5\n"


def timed(events, **options):
    return load(BASE + events, **options)._network.timed_events


def values(event, **state):
    return {name: float(evaluate(formula, state)) for name, formula in event.assignments}


@pytest.mark.parametrize(
    ("trigger", "moments"),
    [
        ("time >= T", [(5, True)]),
        ("T < time", [(5, False)]),
        ("time - T >= 0", [(5, True)]),
        ("!(time <= 2*T)", [(10, False)]),
        ("time/60 >= 0.1", [(6, True)]),
        ("3 - 2*time < 0", [(1.5, False)]),
        ("time == 0.3", [(0.3, True)]),
        ("time > 0", [(0, False)]),
        ("time > 1 && time < 2", [(1, False)]),
        ("(time >= 1 && time < 2) || time > T", [(1, True), (5, False)]),
        ("time < 1 || time >= 3", [(3, True)]),
        ("time >= 2 && T > 1", [(2, True)]),
        ("time >= 0, t0=false", [(0, True)]),
        ("T > 1, t0=false", [(0, True)]),
    ],
)
def test_the_moments_of_a_trigger(trigger, moments):
    events = timed(f"at {trigger}: X = 9")
    assert [(event.time, event.inclusive) for event in events] == moments


def test_an_event_that_never_fires_warns():
    with pytest.warns(dcme.ModelWarning, match="E never fires"):
        assert not dcme.load(BASE + "E: at time >= 0: X = 9")._network.timed_events


def test_the_time_of_an_event_follows_its_parameter():
    (event,) = timed("at time >= T: X = time", parameters={"T": 7})
    assert (event.time, values(event)) == (7, {"X": 7})


def test_assignments_are_in_counts():
    text = "compartment C = 10; species X in C, $B in C; B = 1; at time > 1: X = X + 2, B = 3"
    (event,) = timed(text)
    assert values(event, X=7, C=10) == {"X": 27, "B": 3}
    (event,) = timed("at time > 1: X = 0.333", molecules_per_unit=100)
    assert values(event) == {"X": 33}


def test_a_parameter_that_an_event_sets_is_independent():
    network = load(BASE + "k = 2*T; j = k; => X; j; at time > 1: k = 2*k")._network
    assert network.parameters["k"] == 10
    assert network.definitions["j"].value == 10


def test_events_at_one_moment_apply_by_priority():
    text = "at time > 1, priority=1, fromTrigger={}: Y = X; at time > 1, priority=2: X = 9, Y = 1"
    assert values(*timed(text.format("true")), X=4) == {"X": 9, "Y": 4}
    assert values(*timed(text.format("false")), X=4) == {"X": 9, "Y": 9}
    with pytest.warns(dcme.ModelWarning, match="priorities"):
        dcme.load(BASE + "at time > 1: X = 1; at time > 1: X = 2")


def test_events_on_the_state():
    text = "A: at X > 3, priority=1: X = 0; B: at Y > T, priority=2, t0=false: Y = 1"
    events = load(BASE + text)._network.state_events
    assert [(event.name, event.fires_at_start) for event in events] == [("B", True), ("A", False)]
    assert evaluate(events[0].trigger, {"Y": 6, "T": 5}) == 1


def test_events_on_the_state_that_could_interfere_warn():
    with pytest.warns(dcme.ModelWarning, match="A and B fire at the same moment"):
        dcme.load(BASE + "A: at X > 3: X = 0; B: at X > 2: Y = X")


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ("at 2 after X > 1: X = 1", "E is not.*memory"),
        ("at 2 after time > 1: X = X + 1", "E would have to remember.*fromTrigger=false"),
        ("at X after time > 1: X = 1", "E is not.*delay reads the counts"),
        ("at -1 after time > 1: X = 1", "delay of event E is -1"),
        ("at time > 1 && X > 3: X = 1", "E is not.*mixes"),
        ("at X > 3: k = k/2; k = 0.5", "change the parameter k"),
        ("at time > 1: k = poisson(2)", "E is not.*a draw"),
        ("at time > 1: X = binomial(4, 2)", "event E, binomial.4, 2. cannot be drawn"),
        ("at X > 3: Y = floor(time)", "E is not.*reads the time"),
        ("at time > 1: k = X", "E is not.*from the counts"),
        ("at sin(time) > 0: X = 1", "E is not.*comparisons"),
        ("at time*time > 4: X = 1", "E is not.*comparisons"),
        ("at X > T: X = 0; at time > 1: T = 2", "E is not.*parameter that a timed event changes"),
        ("at time > 1, priority=X: X = 1", "E is not.*priority"),
        ("at time > 1, priority=1: X = 1; at time > 1, priority=1: X = 2", "E is not.*random"),
        ("at time > 1: X = 1, C = 2; compartment C = 1; X in C", "E is not.*compartment"),
        ("at time > 1: X = 0.5", "E sets X to 0.5"),
        ("at time > 1: X = uniform(0, 5)", "distrib"),
    ],
)
def test_other_events_are_refused_by_name(event, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(f"{BASE}E: {event}")
