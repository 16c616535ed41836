import numpy as np
import pytest

from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import TIME, apply, number, symbol
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.operators import OPERATORS

X, Y = symbol("X"), symbol("Y")
EVERYWHERE = {"X": (0, np.inf), "Y": (0, np.inf)}


@pytest.mark.parametrize(
    ("law", "low", "high"),
    [
        (3 * X / (5 + X), 0, 3),
        (4 + 400 * X**4 / (110**4 + X**4), 4, 404),
        (7 * (X / 3) ** 2.5 / (1 + (X / 3) ** 2.5), 0, 7),
        (X * (2 / (5 + X)), 0, 2),
        (X * (5 + X) ** -1, 0, 1),
        (X**2 / (1 + X) ** 2, 0, 1),
        (X * Y / (1 + X) / (2 + Y), 0, 1),
        (6 * X / (2 * (1 + Y / 4) + X), 0, 6),
        ((2 + 30 * X**2) / (1 + X**2 + Y**2), 0, 30),
        ((2 + 30 * X**2) / (1 + X**2), 2, 30),
        (1 / (1 + (3 / X) ** 2), 0, 1),
        (apply("exp", X) / (1 + apply("exp", X)), 0.5, 1),
        (2 + apply("sin", TIME), 1, 3),
        (apply("if", apply("gt", X, 5), 9, 2), 2, 9),
        (apply("if", apply("ge", X, 0), 9, 2), 9, 9),
    ],
)
def test_saturating_laws_have_their_exact_range(law, low, high):
    assert enclose(law, EVERYWHERE) == pytest.approx((low, high), rel=1e-12, abs=1e-12)


def test_boxes_broadcast_and_a_zero_factor_beats_an_infinite_one():
    low, high = enclose((10 + Y) * (1 - X), {"X": ([0, 1, 2], [0, 1, np.inf]), "Y": (0, np.inf)})
    assert low.tolist() == [10, 0, -np.inf]
    assert high.tolist() == [np.inf, 0, -10]


def random_expression(random, operators, depth):
    if depth == 0 or random.random() < 0.15:
        return [X, Y, X, number(random.choice([-2, -1, 0.5, 1, 2, 3]))][random.integers(4)]
    op = random.choice(operators)
    args = [random_expression(random, operators, depth - 1) for _ in range(OPERATORS[op].arity)]
    return apply(op, *args)


@pytest.mark.parametrize(
    "operators", [list(OPERATORS), ["add", "add", "sub", "mul", "div", "div", "pow"]]
)
def test_every_value_lies_in_the_range(operators):
    random = np.random.default_rng(0)
    for _ in range(600):
        law = random_expression(random, operators, 3)
        box, points = {}, {}
        for name in "XY":
            low = random.choice([-3, -0.5, 0, 0, 1, 4], 12)
            high = low + random.choice([0, 1, 5, np.inf], 12)
            box[name] = low, high
            points[name] = np.minimum(low + random.choice([0, 0.5, 1, 2, 3, 5], (30, 12)), high)
        low, high = enclose(law, box)
        values = evaluate(law, points)
        values = np.where(np.isfinite(values), values, np.nan)
        slack = 1e-12 * (1 + np.abs(values))
        assert not np.any((values < low - slack) | (values > high + slack)), law
        assert np.all(low <= high), law
