"""Each kind of refusal says what helps, and its first remedy leads to an answer."""

import pickle

import pytest

import sbml_dcme as dcme
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.solvers.multilevel.levels import USE_DIRECT
from tests.cases import case

PLAIN = "=> X; 20; X => ; X; X = 0"
CHAIN = "=> A; 6; A => B; A; B => C; B; C => ; C; A = 0; B = 0; C = 0"
ROW = "=> X0; 1; " + "".join(f"X{i} => X{i + 1}; X{i}; X{i} = 0; " for i in range(9))
ROW += "X9 => ; X9; X9 = 0"
DYING = "X => 2 X; 3*X; X => ; X + X^2/10; X = 20"

REFUSALS = {
    "a tol out of reach": (dcme.steady_state, PLAIN, {"max_states": 45}),
    "too many species": (dcme.steady_state, ROW, {"max_states": 2000}),
    "too many states over time": (dcme.time_course, ROW, {"times": [3], "max_states": 500}),
    "a passage out of reach": (
        dcme.first_passage,
        CHAIN,
        {"target": "C >= 12", "max_states": 4000, "tol": 1e-13},
    ),
    "before extinction, out of reach": (dcme.quasi_stationary, DYING, {"max_states": 55}),
    "a size below the start": (dcme.steady_state, DYING, {"sizes": [5]}),
    "a size below the start, over time": (dcme.time_course, DYING, {"times": [1], "sizes": [5]}),
    "a size that traps": (
        dcme.steady_state,
        "=> X; 1; 3 X => ; X*(X - 1)*(X - 2); X = 0",
        {"sizes": [2]},
    ),
    "a passage without times": (
        dcme.first_passage,
        "=> X; exp(-time); X = 0",
        {"target": "X > 1"},
    ),
    "an obstacle": (dcme.steady_state, f"{PLAIN}; at X > 30: X = 0", {"method": "tensor"}),
    "counts too high for a method": (
        dcme.steady_state,
        "A => B; A; B => C; B; C => A; C; A = 300; B = 0; C = 0",
        {"method": "tensor"},
    ),
    "an option of another method": (dcme.steady_state, PLAIN, {"method": "tensor", "sizes": [90]}),
    "a start that a method lacks": (
        dcme.time_course,
        PLAIN,
        {"times": [1], "method": "tensor", "preequilibrate": True},
    ),
    "a method for other tasks": (dcme.time_course, PLAIN, {"times": [1], "method": "direct"}),
}


@pytest.mark.parametrize("kind", REFUSALS)
def test_the_first_remedy_gives_an_answer(kind):
    function, model, options = REFUSALS[kind]
    with pytest.raises(dcme.DcmeError) as caught:
        function(model, **options)
    error = caught.value
    assert str(error).startswith(error.reason)
    assert all(remedy.text in str(error) for remedy in error.remedies)
    assert pickle.loads(pickle.dumps(error)).remedies == error.remedies
    assert repr(function(model, **options | error.remedies[0].options))


def test_what_no_keyword_mends_has_remedies_without_options():
    with pytest.raises(dcme.NoSteadyStateError) as caught:
        dcme.steady_state(case("runaway"))
    assert caught.value.remedies and not any(one.options for one in caught.value.remedies)
    assert dcme.ModelError("Nothing helps.").remedies == []


def test_tensor_trains_are_not_advised_for_a_ring_of_abundant_species():
    genes = "".join(
        f"=> M{i}; 30/(1 + (P{(i + 2) % 3}/40)^2); M{i} => ; M{i}/3; => P{i}; 7*M{i}; "
        f"P{i} => ; P{i}/14; M{i} = 0; P{i} = 0; "
        for i in range(3)
    )
    problem = Problem.of("steady_state", genes, None, None, {}, tol=1e-4)
    assert method_named("tensor").cost(problem) == float("inf")


def test_a_solver_advises_no_method_that_the_analysis_lacks(monkeypatch):
    def fail(*arguments):
        raise dcme.ConvergenceError("It does not converge.", remedies=[USE_DIRECT])

    monkeypatch.setattr("sbml_dcme.methods.listed.passage.absorption.absorbing", fail)
    with pytest.raises(dcme.ConvergenceError) as refusal:
        dcme.first_passage("=> X; 1; X = 0", "X > 3")
    assert "direct" not in str(refusal.value)
