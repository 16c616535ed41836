"""Discs and switches: what the steps are told about laws that depend on time."""

import numpy as np
import pytest
from scipy.special import gamma

from sbml_dcme import ModelError
from sbml_dcme.network.complex_intervals import Disc, enclosing_disc
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import TIME, apply
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse
from sbml_dcme.network.switches import branch_at, switch_times

NETWORK = Network(("X",), (0,), ())
NAMES = "exp log10 sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
ANALYTIC = {
    **{name: (apply(name, TIME), getattr(np, name)) for name in NAMES.split()},
    "ln": (apply("ln", TIME), np.log),
    "factorial": (apply("factorial", TIME), lambda z: gamma(z + 1)),
    "cube": (TIME**3, lambda z: z**3),
    "root": (TIME**0.5, np.sqrt),
    "inverse": (TIME**-2, lambda z: z**-2),
    "tower": (TIME**TIME, lambda z: z**z),
    "hill": (TIME * TIME / (2 + TIME * TIME) - TIME, lambda z: z * z / (2 + z * z) - z),
}


@pytest.mark.parametrize("name", ANALYTIC)
def test_a_disc_holds_every_value_on_its_circle(name):
    expression, function = ANALYTIC[name]
    random = np.random.default_rng(1)
    centres, radii = random.uniform(-3, 4, 400), 10 ** random.uniform(-3, 0.5, 400)
    disc = enclosing_disc(expression, {}, Disc(centres, radii))
    known = np.isfinite(disc.radius) & np.isfinite(disc.centre)
    circle = centres[known] + radii[known] * np.exp(1j * np.linspace(0, 6.28, 60))[:, None]
    assert known.sum() > 50
    assert (abs(function(circle) - disc.centre[known]) <= disc.radius[known] * (1 + 1e-9)).all()


@pytest.mark.parametrize(
    ("law", "end", "switches"),
    [
        ("piecewise(1, time > 3 && time < 3.000000001, 0)", 1e6, [3, 3.000000001]),
        ("piecewise(1, sin(pi*time) > 0, 0)", 100, range(1, 100)),
        ("piecewise(1, sin(pi*(time + 1000.5)) > 0, 0)", 3, [0.5, 1.5, 2.5]),
        ("piecewise(1, time - 2*floor(time/2) < 0.5, 0)", 5, [0.5, 2, 2.5, 4, 4.5]),
        ("rem(time, 4)", 10, [4, 8]),
        ("max(0, 4 - time^2) + abs(time - 7)", 10, [2, 7]),
        ("piecewise(0, time < 5, min(1, sqrt(time - 5)))", 10, [5, 6]),
        ("piecewise(1, exp(-time) > 2, 0)", 1e9, []),
        ("piecewise(1, X < time, 0)", 2.5, [1, 2]),
    ],
)
def test_every_switch_is_found(law, end, switches):
    found = switch_times([parse(law, NETWORK)], 0.0, end, {"X": np.arange(9)})
    np.testing.assert_allclose(found, [0, *switches, end], rtol=1e-12)


def test_a_branch_has_the_values_of_the_law_and_no_choice():
    law = parse(
        "rem(time, 4) + abs(1 - time) + max(time, 2)*X + piecewise(1, time > 9, 0)", NETWORK
    )
    branch, times = branch_at(law, 5.0), np.array([4.1, 7.9])
    np.testing.assert_allclose(evaluate(branch, {"X": 3}, times), evaluate(law, {"X": 3}, times))
    assert len(switch_times([branch], 0.0, 100.0, {"X": np.arange(3)})) == 2


def test_endless_switching_is_refused(monkeypatch):
    monkeypatch.setattr("sbml_dcme.network.switches._MOST_INTERVALS", 10_000)
    with pytest.raises(ModelError, match="switches too often"):
        switch_times([parse("floor(time)", NETWORK)], 0.0, 1e9, {})
