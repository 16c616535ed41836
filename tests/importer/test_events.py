import pytest

import sbml_dcme as dcme
from sbml_dcme.network import schedule
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.schedule import events_until
from tests.importer.building import initial, load, rates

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
        dcme.load(BASE + "A: at X > 3: X = 0; B: at X > 2, fromTrigger=false: Y = X")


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


def firings(events, end):
    network = load(BASE + events)._network
    return [(event.time, event.inclusive) for event in events_until(network, end)]


@pytest.mark.parametrize(
    ("events", "end", "moments"),
    [
        ("at rem(time, 24) >= 12: k = 0", 61, [(12, True), (36, True), (60, True)]),
        ("at rem(time, T) < 1: X = 0", 10, [(5, True), (10, True)]),
        ("at time % 0.1 == 0: X = 0", 0.3, [(0.1, True), (0.2, True), (0.3, True)]),
        ("at time - T*floor(time/T) > 2: X = 0", 9, [(2, False), (7, False)]),
        ("at abs(rem(time - 1, 4) - 2) < 1 && time < 9: X = 0", 99, [(2, False), (6, False)]),
        ("at rem(ceil(time), 2) == 0: X = 0", 4, [(1, False), (3, False)]),
        ("at time >= T: X = 0, T = T + 3", 12, [(5, True), (8, True), (11, True)]),
        ("at time > T: T = 2*time", 20, [(5, False), (10, False), (20, False)]),
        ("at T after true, t0=false: X = 0", 99, [(5, True)]),
        ("at 3 after rem(time, 2) >= 1: X = 0", 8, [(4, True), (6, True), (8, True)]),
        ("at 2 after time > 1 && time < 2, persistent=false: X = 0; at time > T: X = 1", 9, None),
        ("at time >= 1: k = 2; at 2 after k > 1: X = 0", 9, [(1, True), (3, True)]),
    ],
)
def test_periodic_and_delayed_events(events, end, moments):
    if moments is None:
        with pytest.warns(dcme.ModelWarning, match="never fires"):
            assert len(dcme.load(BASE + events)._network.timed_events) == 1
    else:
        assert firings(events, end) == moments


@pytest.mark.parametrize(("from_trigger", "count"), [("true", 1 + 1), ("false", 7 + 4)])
def test_a_delayed_event_reads_the_values_of_the_right_moment(from_trigger, count):
    text = f"at 3 after time >= 1, fromTrigger={from_trigger}: X = k + time; at time >= 2: k = 7"
    assert values(timed(text)[-1], k=7) == {"X": count}


def test_a_schedule_without_end_is_refused_in_time(monkeypatch):
    monkeypatch.setattr(schedule, "_MOST_MOMENTS", 100)
    with pytest.raises(dcme.ModelError, match="repeats too often"):
        firings("at rem(time, 2) >= 1: X = 0", 1e9)
    with pytest.raises(dcme.ModelError, match="again and again"):
        dcme.load(BASE + "at time > 1 && k > 0: k = 0; at k < 1: k = 1")


def test_a_count_switches_a_parameter():
    model = load(BASE + "at X > 9: k = 0; at X < 3: k = T", parameters={"k": 2})
    assert list(model.species.index) == ["X", "Y", "k_switch"]
    assert [rates(model, X=0, Y=0, k_switch=n)[0] for n in range(3)] == [2, 0, 5]
    assert [values(event) for event in model._network.state_events] == [
        {"k_switch": 1},
        {"k_switch": 2},
    ]


def test_a_tally_of_events_is_a_count():
    assert initial(load(BASE + "at X > 9: X = 0, n = n + 1; n = 2"))["n"] == 2


@pytest.mark.parametrize(
    "event",
    [
        "at time >= next: X = X + 1, next = next + 0.1",
        "at time >= next: X = X + 1, next = time + 0.1",
        "at time >= 0.1*n: X = X + 1, n = n + 1",
        "at time >= next + 0.1*(n - 1): X = X + 1, n = n + 1",
    ],
)
def test_decimal_periods_end_at_the_times_that_they_print_as(event):
    text = f"X => ; 0*X; X = 0; next = 0.1; n = 1; {event}"
    course = dcme.time_course(text, times=[n / 10 for n in range(1, 41)])
    assert list(course.mean["X"]) == pytest.approx(range(1, 41))
