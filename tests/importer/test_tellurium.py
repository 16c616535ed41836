import subprocess
import sys

import antimony
import pytest
import tellurium as te

import sbml_dcme as dcme
from tests.cases import ROOT
from tests.importer.building import initial, load, meaning, rates

TEXT = """compartment C = 2; species A in C, B in C, $S in C
J: A => B; C*k*A*S; B => A; C*j*B; A = 5; B = N; N = 3; k = 1; j = 2*m; m = 1; S = 4"""


@pytest.fixture
def r():
    return te.loada(TEXT)


def test_an_untouched_model_is_its_text(r):
    assert meaning(load(r)) == meaning(load(TEXT))


@pytest.mark.parametrize("moieties", [False, True])
def test_current_parameters_with_initial_amounts(r, moieties):
    r.conservedMoietyAnalysis = moieties
    r["init(A)"] = 3
    r.k, r.j, r.S = 20, 7, 0.1 + 0.2
    r.simulate(0, 1, 3)
    before = r.getCurrentSBML()
    model = load(r)
    assert initial(model) == {"A": 3, "B": 6}
    assert model.parameters.to_dict() == {"C": 2, "S": 0.1 + 0.2, "k": 20, "j": 7, "N": 3, "m": 1}
    assert r.getCurrentSBML() == before


def test_a_changed_compartment_keeps_the_amounts(r):
    r.C = 4
    model = load(r)
    assert initial(model) == {"A": 10, "B": 6}
    assert rates(model, A=10, B=6) == pytest.approx(list(r.getReactionRates()))


def test_the_default_compartment_can_be_changed():
    r = te.loada("X => ; X; X = 4")
    r.default_compartment = 2
    assert rates(load(r), X=4) == [2]


def test_an_initial_assignment_is_kept_where_it_holds(r):
    r.N = 9
    assert initial(load(r))["B"] == 18
    assert initial(load(load(r), parameters={"N": 1}))["B"] == 2


def test_a_value_that_roadrunner_has_left_stale_warns(r):
    r.m = 5
    with pytest.warns(dcme.ModelWarning, match="not worked out j"):
        assert dcme.load(r).parameters["j"] == r.j


def test_a_changed_current_amount_warns(r):
    r.A = 1
    with pytest.warns(dcme.ModelWarning, match=r"init\(A\)"):
        assert initial(dcme.load(r))["A"] == 10


def test_what_events_did_in_a_simulation_is_undone():
    r = te.loada("=> X; k; X = 0; k = 1; at time > 1: k = 5")
    r.simulate(0, 2, 3)
    assert (r.k, load(r).parameters["k"]) == (5, 1)


BIRTHS = "=> X; k; X => ; X; X = 0; k = 5\n"


def test_an_event_at_time_0_is_applied_once():
    r = te.loada(BIRTHS + "at time >= 0, t0=false: k = 2*k")
    assert (r.k, load(r).parameters["k"]) == (10, 5)
    r.reset()
    with pytest.warns(dcme.ModelWarning, match="already changed k"):
        assert (r.k, dcme.load(r).parameters["k"]) == (20, 5)


@pytest.mark.parametrize("event", ["time >= 100: k = 0", "X > 90: k = 0"])
def test_a_value_that_no_event_has_touched_is_the_users(event):
    r = te.loada(f"{BIRTHS}at {event}")
    r.k = 20
    r.simulate(0, 30, 3)
    assert load(r).parameters["k"] == 20


def test_a_value_that_earlier_runs_could_have_left_is_used_with_a_warning():
    r = te.loada(f"{BIRTHS}at time >= 100: k = 2*k")
    r.k = 20
    r.simulate(0, 30, 3)
    with pytest.warns(dcme.ModelWarning, match="may have kept"):
        assert dcme.load(r).parameters["k"] == 20


@pytest.mark.parametrize("event", ["time >= 10: k = 0", "time >= 10: k = 2*k", "X > 3: k = 0"])
def test_an_events_value_that_survives_a_reset_is_undone(event):
    r = te.loada(f"{BIRTHS}at {event}")
    r.simulate(0, 30, 3)
    r.reset()
    with pytest.warns(dcme.ModelWarning, match="k seems to have kept an event's value"):
        assert dcme.load(r).parameters["k"] == 5
    r.resetAll()
    assert load(r).parameters["k"] == 5


@pytest.mark.parametrize("start", ["k", "j; j = k", "Z; species Z = k", "5*k/j; j = 5"])
@pytest.mark.parametrize("trigger", ["time >= 0, t0=false", "time >= 3"])
def test_an_event_does_not_reach_back_into_an_initial_assignment(start, trigger):
    r = te.loada(f"{BIRTHS}Y => ; Y; Y = {start}; at {trigger}: k = 2*k")
    for _ in range(2):
        assert initial(load(r))["Y"] == 5
        r.simulate(0, 5, 3)


def test_an_initial_assignment_reads_a_parameter_that_has_one_and_that_an_event_sets():
    r = te.loada(f"{BIRTHS}Y => ; Y; Y = j; j = k; at time >= 3: j = 2*j")
    r.simulate(0, 5, 3)
    assert initial(load(r))["Y"] == 5


def test_a_value_that_counts_may_have_changed_is_not_dropped_in_silence():
    r = te.loada(f"{BIRTHS}at X > 90: k = k + 1")
    r.k = 20
    r.simulate(0, 1, 3)
    with pytest.warns(dcme.ModelWarning, match="may have given k"):
        assert initial(dcme.load(r))["k"] == 5


def test_a_current_amount_warns_though_an_event_names_the_species():
    r = te.loada(f"{BIRTHS}at time >= 10: X = 0")
    r.X = 20
    with pytest.warns(dcme.ModelWarning, match="initial amount of X is used"):
        dcme.load(r)


def test_the_clock_of_a_periodic_event_is_not_taken_on_trust():
    r = te.loada(BIRTHS + "at time >= next: X = 0, next = next + 2; next = 2")
    r.simulate(0, 31, 3)
    assert load(r).parameters["next"] == 2
    r.reset()
    with pytest.warns(dcme.ModelWarning, match="next.*resetAll"):
        dcme.load(r)


def test_moiety_mode_with_a_rule_defined_species():
    r = te.loada("species A, B, T; T := A + B; A => B; A; B => A; 2*B; A = 10; B = 2")
    r.conservedMoietyAnalysis = True
    assert initial(load(r)) == {"A": 10, "B": 2}


def test_a_stoichiometry_changed_in_the_simulator_alone_is_refused(r):
    r.model.setStoichiometry(1, 0, 2.0)
    with pytest.raises(dcme.ModelError, match="stoichiometry of B in reaction J"):
        dcme.load(r)


def test_a_named_stoichiometry_takes_its_current_value():
    r = te.loada((ROOT / "tests" / "models" / "named_stoichiometry.ant").read_text())
    r.n = 5
    assert load(r).stoichiometry.loc["X", "make"] == 5


def test_what_rate_rules_change_starts_anew_after_a_simulation():
    text = "compartment V = 1; V' = V; species X in V; L' = -L; => X; V*L; L = 4; X = 2"
    r = te.loada(text)
    r.simulate(0, 1, 3)
    assert meaning(load(r)) == meaning(load(text))
    r.reset()
    r.L = 8
    assert load(r).parameters["L"] == 8


def test_antimonys_own_state_is_left_alone():
    antimony.loadAntimonyString("model mine\n k = 1\nend")
    before = antimony.getNumFiles()
    load("=> X; 54321; X = 0")
    assert (antimony.getMainModuleName(), antimony.getNumFiles()) == ("mine", before)


@pytest.mark.parametrize("order", ["libsbml, tellurium", "tellurium, libsbml"])
def test_both_import_orders(order):
    code = f"""import {order}, sbml_dcme as dcme
r = tellurium.loada("X => ; 2*X^3; X = 1")
document = libsbml.readSBMLFromString(r.getSBML())
for source in (r, document, document.getModel(), r.getAntimony()):
    print(dcme.load(source).reactions["propensity"].iloc[0])"""
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert result.stdout.split() == ["2*X^3"] * 4, result.stderr


def test_a_second_simulation_does_not_hide_what_events_left():
    r = te.loada(BIRTHS + "at time >= next: X = 0, next = next + 2; next = 2")
    r.simulate(0, 7, 3)
    r.reset()
    r.simulate(0, 1, 3)
    with pytest.warns(dcme.ModelWarning, match="next.*resetAll"):
        dcme.load(r)
    r.resetAll()
    assert load(r).parameters["next"] == 2
