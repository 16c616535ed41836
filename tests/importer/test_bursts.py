import warnings

import pytest

import sbml_dcme as dcme
from sbml_dcme.importer.roles import Roles
from tests.importer.building import load, sbml

GENE = "J: G => G + {} P; G; P => ; P; G = 1; P = 0; b = 10; n = 2\n"


@pytest.mark.parametrize(
    ("size", "equation"),
    [
        ("floor(exponential(ln(1 + 1/b)))", "G -> G + geometric(b) P"),
        ("poisson(exponential(1/b))", "G -> G + geometric(b) P"),
        ("1 + n*poisson(b)", "G -> G + P + poisson(b) (2 P)"),
        ("bernoulli(1/b)", "G -> G + binomial(1, 1/b) P"),
    ],
)
def test_a_drawn_stoichiometry(size, equation):
    assert load(GENE.format("m") + f"m := {size}").reactions.loc["J", "equation"] == equation


def test_the_option_makes_only_net_products_burst():
    model = load(GENE.format(""), bursts={"J": "b/(1 + P)"})
    assert model.reactions.loc["J", "equation"] == "G -> G + geometric(b/(1 + P)) P"
    model = load(GENE.format(""), bursts={"J": "size"}, parameters={"size": 3})
    assert load(model, parameters={"size": 4}).parameters["size"] == 4


def test_only_the_parameters_that_shift_chances_are_smooth():
    roles = Roles(load(GENE.format("m") + "m := binomial(n, 1/c); c := 2*b"))
    assert roles.objection("n")
    assert not roles.objection("b")


@pytest.mark.parametrize(
    ("text", "bursts", "words"),
    [
        (GENE.format("m") + "m := exponential(1)", None, "not rounded"),
        (GENE.format("m") + "m := floor(exponential(1) + 0.5)", None, "not rounded"),
        (GENE.format("m") + "m := floor(normal(5, 1))", None, "normal.*not supported"),
        (GENE.format("m") + "m := poisson(3, 1, 5)", None, "3 argument"),
        (GENE.format("m") + "m := poisson(b)^2", None, "one draw"),
        (GENE.format("m") + "m := poisson(b) + poisson(b)", None, "one draw"),
        (GENE.format("m") + "m := poisson(b)/2", None, "Fractional"),
        (GENE.format("m") + "m := poisson(time)", None, "reads the time"),
        (GENE.format("m") + "m := floor(uniform(0.5, 2))", None, "Fractional|cannot be drawn"),
        (GENE.format("m") + "m := poisson(b); => G; m", None, "the law of reaction"),
        (GENE.format("m") + "m := poisson(b)", {"J": 2}, "already"),
        (GENE.format("m") + "m := poisson(b); P = m", None, "initial value of P"),
        ("J: m P => ; P; P = 1; m := poisson(2)", None, "reactant P"),
        (GENE.format(""), {"J": -1}, "not negative"),
        (GENE.format(""), {"J": "c"}, "Unknown name 'c'.*`parameters`"),
        (GENE.format(""), {"K": 2}, "Unknown reaction"),
        (GENE.format(""), ["J"], "must map"),
        (GENE.format("m") + "m := poisson(b); at P > 9: P = m", None, "reads the draw"),
        (sbml(), {"J": 2}, "makes no species"),
        ("J: -> P; 5 - 2*P; P = 0", {"J": 2}, "both ways"),
    ],
)
def test_other_draws_are_refused_by_name(text, bursts, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(text, bursts=bursts)


def test_the_advice_to_remove_a_reaction_from_bursts_works():
    text = GENE.format("m") + "m := poisson(b); K: => G; 1"
    with pytest.raises(dcme.ModelError) as refusal:
        dcme.load(text, bursts={"J": 2, "K": 3})
    model = dcme.load(text, **refusal.value.remedies[0].options)
    assert model.reactions.loc["K", "equation"] == "-> geometric(3) G"


def test_a_molecule_that_is_replaced_by_a_burst_is_not_stuck():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        dcme.load("X => m X; X; X = 1; m := poisson(0.5)")
