import numpy as np
import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.importer.building import load, rates

VALUES = "; A=5; B=3; C=2; kf=7; kr=11; K=13; V=17"


@pytest.mark.parametrize(
    ("reaction", "forward", "backward"),
    [
        ("A -> B; kf*A - kr*B", 35, 33),
        ("A -> B; -kr*B + kf*A", 35, 33),
        ("A -> B; kf*A + -1*kr*B", 35, 33),
        ("A -> B; -kf*(B - A)", 35, 21),
        ("A -> B; 5*(A - B)/(1 + A + B)", 25 / 9, 15 / 9),
        ("A -> B; V*(kf*A - kr*B)*(K - C)", 17 * 35 * 11, 17 * 33 * 11),
        ("A -> B; kf*A*(1 - B/(A*K))", 35, 21 / 13),
        ("A -> B; (kf*A - kr*B)/K + V*(A - B)", 35 / 13 + 85, 33 / 13 + 51),
        ("A -> B; piecewise(kf*A - kr*B, C > 1, 0)", 35, 33),
        ("A -> B; v; v := kf*A - kr*B", 35, 33),
        ("A -> B; kf*A - kr*H; species H; H := B/2", 35, 16.5),
        ("A -> B; f(A, B, kf)", 35, 21),
        ("2 A -> B; kf*A*(A - 1)/2 - kr*B", 70, 33),
        ("A + B -> 2 A; kf*A*B - kr*A*(A - 1)", 105, 220),
        ("A -> 2 A; A*(kf - kr*A)", 35, 275),
        ("-> A; kf - kr*A", 7, 55),
        ("-> A; 6 - 2*A", 6, 10),
        ("A -> ; kf*A - kr", 35, 11),
        ("$C -> A; kf*(C - A)", 14, 35),
    ],
)
def test_a_net_rate_is_split(reaction, forward, backward):
    model = load(f"function f(x, y, k)\n k*(x - y)\nend\nJ: {reaction}{VALUES}")
    assert rates(model, A=5, B=3, C=2)[:2] == pytest.approx([forward, backward], rel=1e-14)
    assert list(model.reactions["reaction"][:2]) == ["J", "J"]
    assert (model.stoichiometry["J.forward"] == -model.stoichiometry["J.backward"]).all()
    assert any("split" in note for note in model.notes)


@pytest.mark.parametrize(
    "reaction",
    [
        "-> B; 2*(4 - B)",
        "-> B; kf*(K - B - 2*C)",
        "-> B; kf*(K - B - 2*C); species C",
        "-> B; K - B",
        "-> B; kf*(1 - B/(K + B))",
        "-> B; kf*(1 - A/(K + A))",
        "-> B; kf*free; free := K - B",
        "B -> 2 B; kf*B*(1 - B/K)",
        "A -> B; kf*A*(K - B)",
        "A -> B; (1 - 1/K)*kf*A",
        "2 A -> B; kf*A*(A - 1)/2",
        "2 A -> B; kf*A^2 - kf*A",
        "2 A -> ; kf*(A - 1)*A",
        "A -> ; kf*A*(A + B - 1)",
        "2 A -> A; kf*A*(A - 1/V)",
        "2 A -> 3 A; kf*(A^2 - A)",
        "3 A -> 2 A; kf*A*(A - 1)*(A - 2)/6",
        "3 A -> 2 A; kf*(A - 2)*(A - 1)*A",
    ],
)
def test_a_pool_or_falling_factorial_is_not_split(reaction):
    model = load(f"J: {reaction}; B -> ; B{VALUES}")
    assert len(model.reactions) == 2


def test_splitting_cancels_a_reactant_that_would_give_zero_over_zero():
    model = load(f"A -> B; kf*A*(1 - B/(A*K)){VALUES}")
    assert rates(model, A=0, B=13) == [0, 7]


def test_splitting_never_depends_on_a_value():
    model = load("-> X; k1 - k2*X; k1=6; k2=2; X=0")
    for value in (0, 1, -1):
        assert len(load(model, parameters={"k2": value}).reactions) == 2


def test_an_irreversible_net_rate_warns_and_split_overrides():
    text = f"J: A => B; kf*A - kr*B{VALUES}"
    with pytest.warns(dcme.ModelWarning, match="split"):
        assert rates(dcme.load(text), A=5, B=3) == [2]
    assert rates(load(text, split={"J": True}), A=5, B=3) == [35, 33]
    assert rates(load(text, split={"J": False}), A=5, B=3) == [2]
    assert rates(load(text.replace("=>", "->"), split=False), A=5, B=3) == [2]


def test_doubtful_readings_warn():
    with pytest.warns(dcme.ModelWarning, match="pool.*split"):
        pool = dcme.load("J: -> X; 2*(10 - X); X=0")
    assert rates(load(pool, split={"J": True}), X=3) == [20, 6]
    with pytest.warns(dcme.ModelWarning, match='"J": False'):
        dcme.load("J: -> G; 2 - 2*G; G -> ; 6*G; G=0")
    with pytest.warns(dcme.ModelWarning, match='"J": False'):
        dcme.load("J: X -> ; 2*(X - 1); -> X; 6; X=1")


def test_a_law_without_a_difference_cannot_be_split():
    with pytest.raises(dcme.ModelError, match="J cannot be split"):
        dcme.load("J: A -> ; A; A=1", split={"J": True})


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_the_directions_of_any_law_add_up_to_it():
    random = np.random.default_rng(1)

    def formula(depth):
        if not depth:
            return random.choice(["A", "B", "C", "kf", "kr", "1", "2", "-3"])
        left, right = formula(depth - 1), formula(random.integers(depth))
        return f"({left} {random.choice(list('+--**'))} {right})"

    text = "\n".join(f"J{n}: A -> B; {formula(3)}/(1 + C)" for n in range(80)) + VALUES
    split = dcme.load(f"species C; {text}")
    states = pd.DataFrame(random.integers(0, 9, (5, 3)), columns=list("ABC"))
    net = (split.propensities(states) * split.stoichiometry.loc["B"]).T
    net = net.groupby(split.reactions["reaction"], sort=False).sum().T
    assert len(split.reactions) >= 88
    np.testing.assert_allclose(net, dcme.load(split, split=False).propensities(states), atol=1e-9)


@pytest.mark.parametrize(
    ("reaction", "expected"),
    [
        ("2 A => ; kf*A^2", [140]),
        ("A + A + B => ; A*kf*B*A", [420]),
        ("3 A => ; A^2*A/6", [10]),
        ("2 A => ; kf*A*(A - 1)", [140]),
        ("2 A -> B; V*(kf*A^2 - kr*B)", [17 * 140, 17 * 33]),
        ("A -> 2 B; kf*A - kr*B^2", [35, 66]),
        ("2 A => ; (kf*A^2 + A)/K", [145 / 13]),
        ("A => ; A^2/(K + A^2)", [25 / 38]),
        ("A => ; A*B^2; species B", [45]),
        ("compartment W = 10; species A in W; 2 A => ; W*kf*A^2", [14]),
    ],
)
def test_combinatorial_kinetics(reaction, expected):
    model = load(reaction + VALUES, kinetics="combinatorial")
    assert rates(model, A=5, B=3) == pytest.approx(expected, rel=1e-14)


def test_a_law_is_taken_as_written_by_default():
    assert rates(load("2 A => ; 3*A^2; A=4"), A=1) == [3]


def test_combinatorial_kinetics_warns_where_it_finds_no_power():
    with pytest.warns(dcme.ModelWarning, match="no whole power.* J"):
        dcme.load("J: 2 A => ; A^n; A=4; n=2", kinetics="combinatorial")
