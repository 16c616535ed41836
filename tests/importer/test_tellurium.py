import subprocess
import sys

import antimony
import pytest
import tellurium as te

import sbml_dcme as dcme
from tests.cases import ROOT
from tests.importer.building import initial, load, meaning, rates

TEXT = """compartment C = 2; species A in C, B in C, $S in C
J: A => B; k*A*S; B => A; j*B; A = 5; B = N; N = 3; k = 1; j = 2*m; m = 1; S = 4"""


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


def test_a_stoichiometry_changed_in_the_simulator_alone_is_refused(r):
    r.model.setStoichiometry(1, 0, 2.0)
    with pytest.raises(dcme.ModelError, match="stoichiometry of B in reaction J"):
        dcme.load(r)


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
