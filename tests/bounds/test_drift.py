"""Drift functions, checked against their definition state by state."""

import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from sbml_dcme.bounds.drift.domain import Domain, Points
from sbml_dcme.bounds.drift.function import Basis, DriftFunction, Indicator, bases
from sbml_dcme.bounds.drift.polynomials import Monomials
from sbml_dcme.bounds.drift.search import provable_sizes, search_for
from sbml_dcme.bounds.drift.upper_bounds import Boxes, drift_bound
from sbml_dcme.bounds.drift.verification import Certificate, DriftCondition, verify
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.draws import LAWS, parameters_of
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
    "brusselator": (case("brusselator"), [300]),
    "sir_with_arrivals": (case("sir_with_arrivals"), [60]),
    "and_gate": (case("and_gate"), [10, 10, 12]),
    "antithetic_control": (case("antithetic_control"), [40] * 4),
    "tetramer": (
        "=> M; 10; M => ; M; 4 M => T; M*(M - 1)*(M - 2)*(M - 3)/1000; T => 4 M; T; M = 0; T = 0",
        [150],
    ),
    "production of order three": (
        "=> X; 2; X => ; X; 3 X => 3 X + Y; X*(X - 1)*(X - 2)/9; Y => ; Y; X = 0; Y = 0",
        [20, 60],
    ),
    "logarithm": (case("log_production"), [25, 20]),
    "square root": (case("sqrt_production"), [25, 20]),
    "geometric mean": (
        "=> A; 3; => B; 2; => C; sqrt(A*B); A => ; A; B => ; B; C => ; C; A = 0; B = 0; C = 0",
        [20, 20, 20],
    ),
    "roots and logarithms": (
        "=> A; 2 + sqrt(B)*ln(2 + B)/3; => B; ln(1 + A^2 + B); A => ; A; B => ; B; A = 0; B = 0",
        [30, 30],
    ),
    "root of a quotient": (
        "=> A; 2; A => ; A; => B; A^1.5/(1 + A); B => ; B; A = 0; B = 0",
        [20, 20],
    ),
    "Gompertz": ("=> X; 1 + 3*X; X => ; X*ln(1 + X); X = 3", [60]),
    "bursts_stable_dimer": (case("bursts_stable_dimer"), [70]),
    "removal by a scarce catalyst": (
        "=> X; 1; X => 2 X; X/20; X + E => E; X*E; => E; 1; E => ; E; X = 0; E = 0",
        [60, 15],
    ),
}


def read(source):
    network = network_of(source)
    return network, find_groups(network)


def burst_sizes(network, channel):
    """What each size of burst adds to a channel's change, with its chance."""
    if channel not in network.bursts:
        return [(0, 1.0)]
    size, unit = network.bursts[channel].size, network.burst_unit(channel).astype(object)
    chances = LAWS[size.op].chances(np.arange(150), *(part.value for part in parameters_of(size)))
    return [((m - 1) * unit, chance) for m, chance in enumerate(chances) if chance > 1e-27]


def plain_drift(function, state):
    """QV at one state from its definition, with V in exact fractions."""
    domain, network = function.basis.domain, function.basis.domain.network
    numbers = {tuple(row): number for number, row in enumerate(domain.configurations.tolist())}

    def value(counts):
        total = Fraction(0)
        for (forms, indicator), weight in zip(
            function.basis.functions, function.weights, strict=True
        ):
            if indicator.is_harmonic:
                count = counts[domain.free[indicator.species]]  # only differences matter
                near = range(max(state[domain.free[indicator.species]] - 9, 0) + 1, count + 1)
                total += Fraction(weight) * sum(Fraction(1, term) for term in near)
            elif indicator.configuration in (-1, numbers[*counts[domain.confined]]) and (
                indicator.species < 0 or counts[domain.free[indicator.species]] <= indicator.limit
            ):
                total += Fraction(weight) * math.prod(counts @ np.array(f, object) for f in forms)
        return total

    state = np.array([int(count) for count in state], object)
    total = 0
    for channel, law in enumerate(network.laws):
        change = network.changes[channel].astype(object)
        rate = float(evaluate(law, dict(zip(network.species, state, strict=True))))
        if rate and min(state + change) >= 0:
            for extra, chance in burst_sizes(network, channel):
                total += Fraction(rate * chance) * (value(state + change + extra) - value(state))
    return float(total)


@pytest.mark.parametrize("name", USUAL)
def test_the_drift_is_below_the_proved_margin_outside_the_core(name):
    source, sizes = USUAL[name]
    search, rng = search_for(*read(source)), np.random.default_rng(0)
    domain = search.domain
    function, margin, core, _ = search.certificate(domain.room(sizes).max(axis=0), 0)
    numbers = rng.integers(len(domain.configurations), size=300)
    shape = (len(numbers), len(domain.free))
    spread = rng.choice([0, 0.03, 0.3, 1, 1.5, 1e3, 1e6], shape) * rng.random(shape)
    free = np.floor(spread * domain.room(sizes)[numbers]).clip(domain.lowest, domain.highest)
    states = domain.possible(
        domain.states(numbers, free)[domain.respects_limits(Points(numbers, free))]
    )
    outside = [state for state in states[:70] if not (core == state).all(axis=1).any()]
    assert len(outside) > 15
    assert max(plain_drift(function, state) for state in outside) <= -margin < 0


UNUSUAL_LAWS = [
    "sqrt(A*B) + ln(1 + A + B)", "A*sqrt(1 + B)", "max(0, A - 3)^1.5/(1 + B)",
    "floor(log10(2 + B))", "abs(ln(30/(1 + A)))", "min(A, B)*arcsinh(B)",
]  # fmt: skip
BURSTS = ["poisson(2)", "binomial(5, 0.3)", "floor(uniform(0, 4))", "floor(exponential(2))"]
ANY = [random_network(seed) for seed in range(25)]
ANY += [f"=> A; {law}; B => ; B*({law}); A => B; A; A = 0; B = 0" for law in UNUSUAL_LAWS]
ANY += [f"B => m A; B; m := {size}; A => ; A; => B; 1; A = 0; B = 0" for size in BURSTS]


@pytest.mark.parametrize("seed", range(len(ANY)))
def test_an_upper_bound_is_above_the_drift_of_any_function_on_any_box(seed):
    domain, rng = Domain(*read(ANY[seed])), np.random.default_rng(seed)
    choices = list(bases(domain, 0))
    functions = choices[seed % len(choices)].functions
    chosen = [functions[index] for index in rng.permutation(len(functions))[:8]]
    basis, weights = Basis(domain, chosen), rng.normal(1, 1, len(chosen))
    weights[[*basis.harmonic]] = 2.0
    function = DriftFunction(basis, weights)
    upper = drift_bound(function, [], 0.0)
    pieces = upper.pieces.boxes.select(rng.permutation(len(upper.pieces.boxes.low))[:6])
    pieces = Boxes(*(np.concatenate([part, part[:1]]) for part in pieces))
    pieces.low[-1], pieces.high[-1] = upper.pieces.boxes.low[-1], np.inf
    low = np.minimum(pieces.low + rng.choice([0, 1, 5, 40], pieces.low.shape), pieces.high)
    high = np.minimum(low + rng.choice([0, 1, 7, np.inf], low.shape), pieces.high)
    boxes = Boxes(pieces.configurations, low, np.minimum(high, domain.highest))
    boxes = boxes.select(((low >= domain.lowest) & (low <= boxes.high)).all(axis=1))
    with np.errstate(all="ignore"):
        bounds, corners = upper.on(boxes), upper.at(Points(*boxes[:2]))
    for number, first, last, bound, corner in zip(*boxes, bounds, corners, strict=True):
        for steps in itertools.product([0, 1, 3, 1000], repeat=len(first)):
            state = domain.states([number], np.minimum(first + steps, last)[None])[0]
            drift = plain_drift(function, state)
            assert drift <= bound + 1e-13 * abs(drift)
            assert any(steps) or drift <= corner + 1e-13 * abs(drift)
            if not (any(steps) or basis.harmonic):
                assert corner == pytest.approx(drift, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_supremum_is_above_any_polynomial_everywhere(seed):
    rng, variables, degree = np.random.default_rng(seed), 2 + seed % 2, 2 + seed // 2 * 2
    exponents = itertools.product(range(degree + 1), repeat=variables)
    monomials = Monomials(variables, [key for key in exponents if sum(key) <= degree])
    coefficients = rng.normal(size=(len(monomials), 300)) * 10 ** rng.normal(size=(1, 300))
    tops = monomials.exponents.max(axis=1) == degree
    coefficients[tops] = -2 * np.abs(coefficients[tops])
    with np.errstate(all="ignore"):
        found = monomials.supremum(coefficients, np.full((300, variables), np.inf))
    points = 10 ** rng.uniform(-2, 3, (4000, variables)) * (rng.random((4000, variables)) < 0.8)
    assert np.isfinite(found).mean() > 0.2
    assert ((coefficients.T @ monomials.values(points)).max(axis=1) <= found).all()


@pytest.mark.parametrize(
    ("terms", "widths", "supremum"),
    [
        ({(1, 0): 4, (2, 0): -1}, [np.inf, np.inf], 4),
        ({(2, 0): -1, (0, 2): -1, (1, 1): 1, (1, 0): 3}, [np.inf, np.inf], 3),
        ({(2, 0): -1, (0, 2): -1, (1, 1): 2.1}, [np.inf, np.inf], np.inf),
        ({(1, 1): 1, (0, 1): -3, (0, 0): -2}, [3, np.inf], -2),
        ({(1, 1): 1, (0, 1): -3}, [4, np.inf], np.inf),
        ({(2, 1): 1e-30, (2, 0): -1}, [np.inf, np.inf], np.inf),
        ({(1, 1): 1, (3, 0): -2, (0, 3): -2}, [np.inf, np.inf], 1 / 27),
        ({(0, 0): np.nan}, [0, 0], np.inf),
    ],
)
def test_suprema_of_polynomials(terms, widths, supremum):
    monomials = Monomials(2, terms)
    coefficients = np.zeros((len(monomials), 1))
    for exponents, coefficient in terms.items():
        coefficients[monomials.place[exponents]] = coefficient
    with np.errstate(all="ignore"):
        found = monomials.supremum(coefficients, np.array([widths]) * (1 - 1e-11))
    assert found[0] == pytest.approx(supremum)


def verified(source, weight, margin):
    function = DriftFunction(
        Basis(Domain(*read(source)), [(((1,),), Indicator())]), np.array([weight])
    )
    with np.errstate(all="ignore"):
        return verify(function, DriftCondition(), margin, np.array([50.0]), 1e6, 1e7)


def test_the_core_and_margin_of_birth_and_death_are_exact():
    found = verified("=> X; 10; X => ; X; X = 0", 1.0, 4.5)
    assert found.margin == pytest.approx(5)
    assert sorted(found.core.ravel()) == list(range(15))


@pytest.mark.parametrize(
    "law",
    [
        "10 + piecewise(1e9, X == 123457, 0)",
        "10 + 1e-25*X^2",
        "10 + 2*X*X^8/(1e80 + X^8)",
    ],
)
def test_a_rise_that_no_sample_would_hit_stops_the_proof(law):
    found = verified(f"=> X; {law}; X => ; X; X = 0", 1.0, 1.0)
    assert not isinstance(found, Certificate) or found.core.max() == 123457


def test_a_function_that_falls_with_the_counts_is_refused():
    assert verified("=> X; 10; X = 0", -1.0, 1.0) is None


def test_sizes_grow_just_past_a_hidden_mode_unless_they_are_fixed():
    network, groups = read(case("hidden_mode"))
    assert 402 <= provable_sizes(network, groups, [22], [False])[0] <= 650
    assert provable_sizes(network, groups, [500], [False]) == [500]
    assert "sizes that were given" in provable_sizes(network, groups, [22], [True])


def test_only_the_size_that_is_short_grows():
    network, groups = read(case("gene_expression"))
    mrna, protein = provable_sizes(network, groups, [60, 500], [False, False])
    assert mrna < 2 * 60
    assert 1000 < protein < 1700


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (case("runaway"), "did not show"),
        ("=> X; 1; X => ; 1; X = 0", "did not show"),
        ("=> X; 1; X => ; X; X = 0; at (X > 30): X = 100", "events"),
        ("=> X; 1; X => ; X; A => B; 5; B => A; 5; X = 0; A = 100000; B = 0", "too many ways"),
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
