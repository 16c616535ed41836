import gc
import pickle
import subprocess
import sys

import libsbml
import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from sbml_dcme.importer.model import example_files
from tests.cases import ROOT, case
from tests.importer.building import initial, load, meaning, rates, sbml

DIMER = "J: 2 A => B; k*A^2; B => 2 A; j*B; A = 10; B = 0; k = 1; j = 2"
EXAMPLES = [
    "birth_death",
    "bursty_gene",
    "dividing_cell",
    "gene_expression",
    "phage_lambda",
    "toggle_switch",
]


def test_the_tables():
    model = load(DIMER)
    assert model.reactions.loc["J"].to_dict() == {
        "reaction": "J",
        "equation": "2 A -> B",
        "propensity": "k*A^2",
    }
    assert model.stoichiometry.to_numpy().tolist() == [[-2, 2], [1, -1]]
    assert model.parameters.to_dict() == {"k": 1, "j": 2}
    states = pd.DataFrame({"B": [1, 0], "A": [1, 4], "probability": 0.5}, index=["u", "v"])
    assert model.propensities(states).T.to_dict("list") == {"u": [1, 2], "v": [16, 0]}
    with pytest.raises(dcme.ModelError, match="no column for B"):
        model.propensities(states[["A"]])


def test_a_model_cannot_be_changed():
    model = load(DIMER)
    with pytest.raises(AttributeError, match="load"):
        model.parameters = {}
    table = model.stoichiometry
    table.iloc[0, 0] = 99
    model.notes.append("mine")
    assert (model.stoichiometry.iloc[0, 0], model.notes) == (-2, [])


def test_a_pickled_model_can_be_loaded_again():
    model = load(DIMER, kinetics="combinatorial")
    copy = pickle.loads(pickle.dumps(model))
    assert meaning(copy) == meaning(model)
    assert rates(load(copy, parameters={"k": 3}), A=2, B=0) == [6, 0]


def test_options_accumulate():
    first = load(DIMER, parameters={"k": 3}, kinetics="combinatorial", initial={"A": 4})
    second = load(first, parameters=pd.Series({"j": np.float32(5)}))
    assert (rates(second, A=2, B=1), initial(second)["A"]) == ([6, 5], 4)
    assert rates(first, A=2, B=1) == [6, 2]
    assert rates(load(second, kinetics="as_written"), A=2, B=1) == [12, 5]


def test_initial_assignments_are_worked_out_again():
    model = load(load(case("mapk_cascade")), parameters={"N": 2})
    assert [initial(model)[name] for name in ("k", "kk", "kkk", "e1")] == [2, 2, 2, 1]


def test_a_warning_is_given_once_and_points_at_the_caller():
    with pytest.warns(dcme.ModelWarning) as caught:
        model = dcme.load("A => B; k*A - B; A = 1; B = 0; k = 1")
    assert [warning.filename for warning in caught] == [__file__]
    assert load(model, parameters={"k": 2}).notes == [str(caught[0].message)]


def test_a_dummy_pool_and_a_stuck_state_warn():
    with pytest.warns(dcme.ModelWarning) as caught:
        model = dcme.load("ES => S; 1; S => ES; 0.025*S; S = 0; ES = 0")
    pool, stuck = (str(warning.message) for warning in caught)
    assert "fixed=['ES']" in pool
    assert "only one state" in stuck
    assert load(model, fixed="ES").notes == []


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"parameters": {"K": 1}}, "Did you mean 'k'"),
        ({"parameters": {"A": 1}}, "with `initial`"),
        ({"parameters": {"k": "0,5"}}, "decimal comma"),
        ({"parameters": {"k": np.nan}}, "finite number"),
        ({"parameters": {"k": [1, 2]}}, "finite number"),
        ({"parameters": {"k": None}}, "finite number"),
        ({"parameters": [1]}, "must map"),
        ({"initial": {"k": 1}}, "with `parameters`"),
        ({"initial": {"a": 1}}, "Unknown species 'a'"),
        ({"initial": {"A": -1}}, "negative"),
        ({"initial": {"A": 1.5}, "molecules_per_unit": 2}, "whole number"),
        ({"fixed": ["Z"]}, "Unknown species"),
        ({"fixed": {"A": 3}}, "must list"),
        ({"fixed": ["A"], "initial": {"A": 1}, "parameters": {"A": 1}}, "in both"),
        ({"molecules_per_unit": 0}, "positive"),
        ({"kinetics": "combinatoric"}, "Did you mean 'combinatorial'"),
        ({"split": {"j": True}}, "Unknown reaction"),
        ({"split": {"J": "no"}}, "True or False"),
    ],
)
def test_a_bad_option_names_its_cause(options, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(DIMER, **options)


def test_the_views_are_short_and_escaped():
    model = load(sbml().replace('id="m"', 'name="&lt;script&gt;"'))
    assert repr(model) == "<Model <script>: 1 species, 1 channel>"
    assert "<script>" not in model._repr_html_()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_is_valid_sbml_that_agrees_with_its_antimony_source(name):
    document = libsbml.readSBMLFromFile(str(example_files()[name]))
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    document.setConsistencyChecks(libsbml.LIBSBML_CAT_MODELING_PRACTICE, False)
    assert document.checkConsistency() + document.getNumErrors() == 0
    assert meaning(dcme.example(name)) == meaning(load(example_files()[name].with_suffix(".ant")))


def test_an_unknown_example_lists_the_others():
    with pytest.raises(dcme.ModelError, match=", ".join(EXAMPLES)):
        dcme.example("../setup")


def test_loading_imports_no_heavy_library():
    code = (
        "import sys, sbml_dcme as dcme; dcme.example('toggle_switch')\n"
        "dcme.load('=> X; 1; X = 0')\n"
        "print({'antimony', 'libsbml', 'numba', 'pandas', 'scipy'} & set(sys.modules))"
    )
    command = [sys.executable, "-W", "error", "-c", code]
    result = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (result.stdout, result.stderr) == ("set()\n", "")


@pytest.mark.parametrize("was_running", [True, False])
def test_loading_leaves_the_garbage_collector_as_it_was(was_running):
    (gc.enable if was_running else gc.disable)()
    try:
        dcme.example("birth_death")
        with pytest.raises(dcme.ModelError):
            dcme.load("<sbml")
        assert gc.isenabled() == was_running
    finally:
        gc.enable()
