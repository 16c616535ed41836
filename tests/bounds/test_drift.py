"""Drift functions, checked against their definition state by state."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from sbml_dcme.bounds.drift.ceiling import Boxes, Ceiling
from sbml_dcme.bounds.drift.domain import Domain
from sbml_dcme.bounds.drift.function import DriftFunction
from sbml_dcme.bounds.drift.polynomials import Monomials
from sbml_dcme.bounds.drift.proof import prove
from sbml_dcme.bounds.drift.search import certify, provable_sizes
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.evaluation import evaluate
from tests.cases import case
from tests.random_networks import random_network

pytestmark = pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")

USUAL = {
    "bursts": ("=> 5 X; 2; => 12 X; 0.5; X => ; X; X = 0", [30]),
    "Schloegl": (
        "2 X => 3 X; 0.015*X*(X - 1); 3 X => 2 X; X*(X - 1)*(X - 2)/60000;"
        "=> X; 200; X => ; 3.5*X; X = 250",
        [600],
    ),
    "logistic": ("X => 2 X; X; 2 X => X; 0.01*X*(X - 1); X = 5", [120]),
    "capped": ("=> X; 1 - X/1000; X => ; 0.01*X; X = 5", [120]),
    "zero order": ("=> X; 3; X => ; 5; X = 0", [10]),
    "piecewise": ("=> X; piecewise(20, X < 10, 5); X => ; max(0, X - 2); X = 0", [12]),
    "shared enzyme": (
        "=> A; 2; => B; 1; A => ; 5*A/(3 + A + B); B => ; 5*B/(3 + A + B); A = 0; B = 0",
        [20, 20],
    ),
    "saturated decay": (
        "=> M; 3; M => ; 9*M/(5 + M); M => M + P; 2*M; P => ; P; M = 0; P = 0",
        [40, 120],
    ),
    "sequestration": ("=> A; 20; => B; 15; A + B => ; 2*A*B; A => ; A/2; A = 0; B = 0", [90, 30]),
    "many enzymes": (
        "=> S; 30; S + E => C; 0.01*S*E; C => S + E; C; C => E; C; S = 0; E = 200; C = 0",
        [130],
    ),
    "kinase": (
        "=> A; 4; => E; 3; E => ; E; A + E => B + E; A*E; B + E => A + E; 2*B*E;"
        "A => ; A; B => ; B; A = 0; B = 0; E = 0",
        [20, 20],
    ),
    "fast dimer": (
        "=> P; 20; 2 P => D; 500*P*(P - 1); D => 2 P; 10000*D; P => ; P; P = 0; D = 0",
        [150],
    ),
    "toggle_switch": (case("toggle_switch"), [90, 50]),
    "phage_lambda": (case("phage_lambda"), [20, 24]),
    "enzymatic_decay": (case("enzymatic_decay"), [40]),
    "heterodimer": (case("heterodimer"), [38, 34]),
    "protected_dimer": (case("protected_dimer"), [110]),
    "repressilator": (case("repressilator"), [70, 70, 70]),
    "busy_gene": (case("busy_gene"), [175, 2900]),
    "triple_repressor": (case("triple_repressor"), [14] * 9),
}


def read(source):
    network = network_of(source)
    return network, find_groups(network)


def plain_drift(function, state):
    """QV at one state from its definition, with V in exact integers."""
    domain, network = function.domain, function.domain.network
    square, linear = (
        part.astype(int).astype(object) for part in (function.square, function.linear)
    )
    offsets = dict(zip(map(tuple, domain.configurations.tolist()), function.offsets, strict=True))

    def value(counts):
        return counts @ square @ counts + linear @ counts + int(offsets[*counts[domain.confined]])

    state = np.array([int(count) for count in state], object)
    total = 0.0
    for law, change in zip(network.laws, network.changes.astype(object), strict=True):
        rate = float(evaluate(law, dict(zip(network.species, state, strict=True))))
        if rate and min(state + change) >= 0:
            total += rate * (value(state + change) - value(state))
    return total


@pytest.mark.parametrize("name", USUAL)
def test_the_drift_is_below_the_proved_margin_near_and_far(name):
    source, sizes = USUAL[name]
    function, margin = certify(*read(source), sizes)
    domain, rng = function.domain, np.random.default_rng(0)
    numbers = rng.integers(len(domain.configurations), size=600)
    shape = (len(numbers), len(domain.free))
    spread = rng.choice([0, 0.03, 1, 1.5, 1.5, 1e3, 1e6], shape) * rng.random(shape)
    free = np.floor(spread * domain.room(sizes)[numbers]).clip(domain.lowest, domain.highest)
    states = domain.states(numbers, free)[domain.is_beyond(numbers, free, sizes)][:60]
    assert len(states) > 20
    assert max(plain_drift(function, state) for state in states) <= -margin < 0


@pytest.mark.parametrize("seed", range(25))
def test_a_ceiling_is_above_the_drift_of_any_function_on_any_box(seed):
    domain, rng = Domain(*read(random_network(seed))), np.random.default_rng(seed)
    species, free = len(domain.network.species), len(domain.free)
    function = DriftFunction(
        domain,
        rng.integers(-1, 4, (species, species)) * float(seed % 2),
        rng.integers(-5, 30, species).astype(float),
        rng.integers(-50, 50, len(domain.configurations)).astype(float),
    )
    low = rng.choice([0.0, 1, 2, 5, 40], (8, free)).clip(domain.lowest, domain.highest)
    high = np.minimum(low + rng.choice([0, 1, 7, np.inf], low.shape), domain.highest)
    boxes = Boxes(rng.integers(len(domain.configurations), size=len(low)), low, high)
    with np.errstate(all="ignore"):
        ceilings = Ceiling(function, [-1] * len(domain.caps)).on(boxes)
    for number, first, last, ceiling in zip(*boxes, ceilings, strict=True):
        for steps in itertools.product([0, 1, 3, 1000], repeat=free):
            state = domain.states([number], np.minimum(first + steps, last)[None])[0]
            drift = plain_drift(function, state)
            assert drift <= ceiling + 1e-13 * abs(drift)
            if (first == last).all():
                assert ceiling == pytest.approx(drift, rel=1e-8, abs=1e-6)


@pytest.mark.parametrize(
    ("terms", "widths", "supremum"),
    [
        ({(1, 0): 4, (2, 0): -1}, [np.inf, np.inf], 4),
        ({(2, 0): -1, (0, 2): -1, (1, 1): 1, (1, 0): 3}, [np.inf, np.inf], 3),
        ({(2, 0): -1, (0, 2): -1, (1, 1): 2.1}, [np.inf, np.inf], np.inf),
        ({(1, 1): 1, (0, 1): -3, (0, 0): -2}, [3, np.inf], -2),
        ({(1, 1): 1, (0, 1): -3}, [4, np.inf], np.inf),
        ({(2, 1): 1e-30, (2, 0): -1}, [np.inf, np.inf], np.inf),
        ({(0, 0): np.nan}, [0, 0], np.inf),
    ],
)
def test_suprema_of_polynomials(terms, widths, supremum):
    monomials = Monomials(2, terms)
    coefficients = np.zeros((1, len(monomials)))
    for exponents, coefficient in terms.items():
        coefficients[0, monomials.place[exponents]] = coefficient
    with np.errstate(all="ignore"):
        found = monomials.supremum(coefficients, np.array([widths]) * (1 - 1e-11))
    assert found[0] == pytest.approx(supremum)


def linear_function(source, *weights):
    domain = Domain(*read(source))
    return DriftFunction(domain, np.zeros((len(weights),) * 2), np.array(weights), np.zeros(1))


def test_the_margin_of_birth_and_death_is_exact():
    function = linear_function("=> X; 10; X => ; X; X = 0", 1.0)
    assert prove(function, [14], 1, 1e6).margin == pytest.approx(5)
    assert prove(function, [8], 0.1, 1e6).failures.low.min() == 9


@pytest.mark.parametrize(
    "law",
    [
        "10 + piecewise(1e9, X == 123457, 0)",
        "10 + 1e-25*X^2",
        "10 + 2*X*X^8/(1e80 + X^8)",
    ],
)
def test_a_rise_that_no_sample_would_hit_stops_the_proof(law):
    function = linear_function(f"=> X; {law}; X => ; X; X = 0", 1.0)
    assert prove(function, [50], 1, 1e7).margin == 0


def test_a_function_that_falls_with_the_counts_or_is_inexact_is_refused():
    assert prove(linear_function("=> X; 10; X = 0", -1.0), [5], 1, 1e6).margin == 0
    function = linear_function("=> X; 10; X => ; X; X = 0", 1.0)
    for weight in (1.5, 2.0**60):
        assert prove(replace(function, linear=np.array([weight])), [20], 1, 1e6).margin == 0


def test_sizes_grow_just_past_a_hidden_mode_unless_they_are_fixed():
    network, groups = read(case("hidden_mode"))
    assert 402 <= provable_sizes(network, groups, [22], [False])[0] <= 470
    assert provable_sizes(network, groups, [500], [False]) == [500]
    assert "sizes that were given" in provable_sizes(network, groups, [22], [True])


def test_only_the_size_that_is_short_grows():
    network, groups = read(case("gene_expression"))
    mrna, protein = provable_sizes(network, groups, [60, 500], [False, False])
    assert mrna == 60
    assert 1000 < protein < 1400


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (case("runaway"), "did not show"),
        ("=> X; 1; X => ; 1; X = 0", "did not show"),
        ("=> X; 1; X => ; X; X = 0; at (X > 30): X = 100", "events"),
        ("=> X; 1; X => ; X; A => B; A; B => A; B; X = 0; A = 100000; B = 0", "too many ways"),
        ("".join(f"=> X{i}; 1; X{i} => ; X{i}; X{i} = 0;" for i in range(20)), "too many"),
    ],
)
def test_reasons_for_no_proof(source, words):
    network, groups = read(source)
    count = len(groups.open)
    assert words in provable_sizes(network, groups, [20] * count, [False] * count)


def test_the_domain_leaves_out_what_no_firing_reaches():
    text = "A => B; A; B => C; 0*B; X => 2 X; X*B; 2 X => X; X*(X - 1); A = 1; B = 0; C = 0; X = 3"
    domain = Domain(*read(text))
    assert domain.configurations.tolist() == [[1, 0, 0], [0, 1, 0]]
    assert domain.lowest.tolist() == [1]
