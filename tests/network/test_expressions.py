import math
import pickle
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sbml_dcme import DcmeError, ModelError
from sbml_dcme.importer.model import network_of
from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.evaluation import Table, evaluate, evaluate_on_states
from sbml_dcme.network.expression import TIME, _registry, apply, number, substitute, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import OPERATORS
from sbml_dcme.network.parser import parse
from sbml_dcme.network.text import to_text
from tests.cases import case

NETWORK = Network(("A", "B", "lambda"), (0, 0, 0), (), {"J.k": 0.5})
VALUES = {"A": 3, "B": 2, "lambda": 7, "J.k": 0.5}

expressions = st.recursive(
    st.sampled_from([symbol("A"), symbol("B"), *map(number, (0, 1, -2, 0.25))]),
    lambda parts: st.sampled_from(list(OPERATORS)).flatmap(
        lambda op: st.tuples(*[parts] * OPERATORS[op].arity).map(lambda args: apply(op, *args))
    ),
    max_leaves=8,
)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("A + B*2 - 1", 6),
        ("-A^2", -9),
        ("B^-1*4", 2),
        ("B**A**B", 512),
        ("B^A^B", 64),
        ("A > B > 1", 1),
        ("1 < A < B", 0),
        ("not A > B or B == 2", 1),
        ("A > 5 and B > 5 or lambda == 7", 1),
        ("lambda == 7 or A > 5 and B > 5", 1),
        ("!(A > B) && true", 0),
        ("lambda % A + J.k", 1.5),
        ("log(1000) + log(2, 8) + ln(exponentiale)", 7),
        ("piecewise(1, A < B, 2, A > B, 3)", 2),
        ("max(A, B, lambda) + root(3, 8)", 9),
    ],
)
def test_the_meaning_of_an_expression(text, value):
    assert evaluate(parse(text, NETWORK), VALUES) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("A = 3", "=="),
        ("A > 0,5", "point, not a comma"),
        ("a > 3", "Did you mean 'A'"),
        ("(A > 3", "ends too early"),
        ("", "ends too early"),
        ("A > 1 || B > 1 && A > 2", "ambiguous"),
        ("__import__('os')", "Unknown name"),
        ("(" * 5000 + "A" + ")" * 5000, "nested"),
        ("exp(A, B)", "cannot take 2"),
    ],
    ids=lambda text: text[:20],
)
def test_a_malformed_expression_names_the_cause(text, cause):
    with pytest.raises(ModelError, match=cause):
        parse(text, NETWORK)


@settings(max_examples=300)
@given(st.integers(0, 45), st.integers(0, 4), st.text("AB()<>=!&|^*,.e1 -'\\\0\u00b2", max_size=4))
def test_a_mutated_condition_is_read_or_refused(place, removed, inserted):
    text = "not (A >= 2e0*B and piecewise(1, B < 3, 0) == 1)"
    with suppress(DcmeError):
        parsed = parse(text[:place] + inserted + text[place + removed :], NETWORK)
        assert evaluate(parsed, VALUES).shape == ()


@given(expressions)
def test_text_and_simplification_keep_the_value(expression):
    value = float(evaluate(expression, VALUES))
    if math.isfinite(value):
        assert evaluate(parse(to_text(expression), NETWORK), VALUES) == value
        assert evaluate(simplify(expression), VALUES) == value


@pytest.mark.parametrize("op", sorted(set(OPERATORS) - {"factorial"}))
def test_derivatives_match_central_differences(op):
    x = symbol("A")
    inner = [x * x + (op == "arccosh"), 0.1 + x / 3, x][: OPERATORS[op].arity]
    formula = apply(op, *inner)
    below, above = evaluate(formula, {"A": [0.7 - 1e-6, 0.7 + 1e-6]})
    slope = evaluate(derivative(formula, "A"), {"A": 0.7})
    assert slope == pytest.approx((above - below) / 2e-6, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("name", ["K", "n"])
def test_a_hill_term_has_a_finite_derivative_at_zero(name):
    hill = 1 / (1 + (symbol("X") / symbol("K")) ** symbol("n"))
    assert evaluate(derivative(hill, name), {"X": 0, "K": 2, "n": 0.5}) == 0


def test_depth_is_no_limit():
    deep = symbol("A")
    for _ in range(5000):
        deep = deep + 1
    assert pickle.loads(pickle.dumps(deep)) is deep
    assert evaluate(deep, VALUES) == 5003
    assert evaluate(substitute(deep * TIME, {"A": 0}, time=2), {}) == 10_000


def test_a_repeated_part_counts_each_time_but_is_visited_once():
    doubled, replaced = symbol("A"), symbol("B")
    for level in range(200):
        assert doubled.terms == min(2 ** (level + 1) - 1, 10**9)
        doubled, replaced = doubled + doubled, replaced + replaced
    assert substitute(doubled, {"A": symbol("B")}) is replaced


def test_unused_nodes_are_forgotten_and_others_stay_unique():
    kept = symbol("A") + 0.123
    for step in range(2 * (room := _registry._room + 10_000)):
        assert (symbol("A") * (step + 0.5)).args[1].value == step + 0.5
    assert symbol("A") + 0.123 is kept
    assert len(_registry.nodes) < 3 * room


def test_a_table_agrees_with_one_law_at_a_time():
    network = network_of(case("repressilator"))
    laws = [*network.laws, number(3), network.laws[0]]
    states = np.random.default_rng(0).integers(0, 50, (7, 3)).astype(float)
    expected = [evaluate_on_states(law, network.species, states) for law in laws]
    np.testing.assert_allclose(Table(laws, network.species)(states).T, expected, rtol=1e-14)
