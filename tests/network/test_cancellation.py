"""Laws that subtract, against 200-digit arithmetic."""

import mpmath
import numpy as np
import pytest

from sbml_dcme.importer.model import network_of
from sbml_dcme.network.cancellation import bind_law
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import fold
from sbml_dcme.network.precision import may_lose_digits, rounding_of

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")

COUNTS = np.array([1, 2, 3, 17, 200, 5000])
EXACT = {
    "add": mpmath.fadd, "sub": mpmath.fsub, "mul": mpmath.fmul, "div": mpmath.fdiv,
    "pow": mpmath.power, "neg": mpmath.fneg, "exp": mpmath.exp, "tanh": mpmath.tanh,
    "ln": mpmath.log, "log10": mpmath.log10, "cos": mpmath.cos,
}  # fmt: skip


def read(text):
    network = network_of(f"=> X; {text}; X = 0; K = 2; n = 8; c = 1; tiny = 1e-20")
    return network.channels[0].law, network.parameters


def exactly(law, parameters):
    def at(count):
        values = {"X": int(count), **parameters}

        def step(node, args):
            written = str(values.get(node.name, node.value))
            return EXACT[node.op](*args) if args else mpmath.mpf(written)

        return fold(law, step)

    with mpmath.workdps(200):
        return np.array([float(at(count)) for count in COUNTS])


@pytest.mark.parametrize(
    "text",
    [
        "1 - X^8/(2^8 + X^8)",
        "3*(1 - c*X^n/(K^n + X^n))",
        "K - K*(X/K)^7.5/(1 + (X/K)^7.5)",
        "1 - 1/(1 + (K/X)^n)",
        "1 - 1/(1 + tiny*X)",
        "-1/(1 + tiny*X) + 1",
        "X*(1 - K/(K + tiny))",
        "1 - (X/(tiny + X))^3",
        "1 - X/(X + 5 + tiny) - 5/(X + 5 + tiny)",
        "1 - exp(-tiny*X)",
        "K - K*tanh(X/50)",
        "K*(1 + tanh(X/50 - 20))",
        "tanh(-X/50) + 1",
        "1 - 1/(1 + exp(-X/30))",
        "ln(1 + 1e-15*X)",
        "log10(exp(-X/30) + 1)",
        "X*(exp(1e-9*X) - 1)^2",
        "1 - (1 - tiny)^X",
        "(1 + 1e-15)^(n*X) - 1",
        "X*(1 - (1 - 1e-15)^1000)",
        "X*(1 - cos(tiny))",
        "X*ln(1 + tiny)",
        "X*(1 + tiny)^1e20",
        "X*(1 - 0.99999999999)",
        "X*(K - (K + 1000 + 1e-8 - sqrt((K + 1000 + 1e-8)^2 - 4000*K))/2)",
    ],
)
def test_a_rewritten_difference_keeps_its_digits(text):
    law, parameters = read(text)
    bound = bind_law(law, parameters)
    assert evaluate(bound, {"X": COUNTS}) == pytest.approx(exactly(law, parameters), 1e-13, 0)
    assert evaluate(bound, {"X": 0}) == pytest.approx(evaluate(law, {"X": 0, **parameters}))


@pytest.mark.parametrize("text", ["0.3 - 0.1*3", "2/3 - 0.666666666666667", "1e90*(1/7 - 3/21)"])
def test_constants_that_are_meant_to_cancel_give_zero(text):
    assert evaluate(bind_law(*read(f"X*({text})")), {"X": 1}) == 0


@pytest.mark.parametrize(
    "text",
    [
        "1 - (X/(1e-12 + X))^2.5",
        "-ln(1 - 1e-15*X)",
        "(1 + 1e-15*X)^1e12",
        "1 - 0.95^(X/1000)",
        "1 - X/5000.1",
        "sqrt(1 + tiny*X) - 1",
        "0.5 + 0.5*tanh(X/50 - 20)",
        "1 + (X - 1e7)/sqrt(1 + (X - 1e7)^2)",
    ],
)
def test_digits_that_are_still_lost_are_measured(text):
    law, parameters = read(text)
    bound = bind_law(law, parameters)
    values, errors = rounding_of(bound, {"X": COUNTS})
    true = np.abs(values - exactly(law, parameters))
    assert may_lose_digits(bound)
    assert (true <= errors).all()
    assert errors.max() < 1000 * true.max() + 1e-15


def test_a_tie_is_not_moved_by_rewriting():
    law = bind_law(*read("floor(log10(1 + 999/X)) + (1.01^X >= 1.01)"))
    assert evaluate(law, {"X": 1}) == 4


def test_whole_differences_and_intended_zeros_lose_nothing():
    assert not may_lose_digits(bind_law(*read("0.1*X*(X - 1)*(X - 2)/6")))
    values, errors = rounding_of(bind_law(*read("0.3 - 0.1*X")), {"X": np.array([3])})
    assert (values[0], errors[0]) == (0, 0)
