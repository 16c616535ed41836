"""Chains on which a small residual or a small boundary probability would hide a wrong answer."""

from types import SimpleNamespace

import pandas as pd
import pytest

import sbml_dcme as dcme
from tests.cases import case, distance

BIRTH_DEATH = "=> X; 10; X => ; X; X = 0"
SLOW_GENE = "G => H; {0}*G; H => G; 3*{0}*H; => X; 2*G + 20*H; X => ; X; G = 1; H = 0; X = 0"
DORMANT = "=> X; 10*G; X => ; X; G => H; piecewise(G, X > 60, 0); X = 0; G = 1; H = 0"
FORK = (
    "=> X; 20*G; X => ; X; G => H; G; G => L; piecewise(100*G, X > 15, 0);"
    "X = 0; G = 1; H = 0; L = 0"
)
RARE_PATH = """=> X; 5; X => ; X; X = 0; Off = 1; On = 0
    Off => On; Off*(1e-40 + (X/40)^200/(1 + (X/40)^200)); On => Off; 1e-26*On"""
COUNTER = "=> X; 1; X => ; X; => N; piecewise(1, X == 0, 0); X = 0; N = 0"
PIT = "=> X; 5; X => ; X*((X - 77)^2/(1 + (X - 77)^2) + {}); X = 0"
DEPTHS = (1e-3, 1e-5, 1e-7, 1e-9, 1e-12, 1e-20)
METASTABLE = {
    "deep_toggle": (case("deep_toggle"), {"sizes": [150, 150]}),
    "three_way_switch": (
        dcme.load(case("three_way_switch"), parameters={"v": 14, "K": 2}, initial={"A": 14}),
        {"sizes": [24, 24, 24]},
    ),
    "hidden_mode": (case("hidden_mode"), {}),
    "pit in a MEG": ("=> X; 5; X => Y; X; Y => ; piecewise(0, Y == 60, Y); X = 0; Y = 0", {}),
    "pit": (PIT.format(1e-90), {}),
    **{f"gene at {rate}": (SLOW_GENE.format(rate), {"sizes": [70]}) for rate in DEPTHS},
}
CASES = METASTABLE | {
    "epidemic": (case("epidemic"), {}),
    "runaway": (case("runaway"), {}),
    "runaway at a size": (case("runaway"), {"sizes": [50]}),
    "hidden_mode at 22": (case("hidden_mode"), {"sizes": [22]}),
    "rare path": (RARE_PATH, {"max_states": 56}),
    "rare path at a size": (RARE_PATH, {"sizes": [26]}),
    "underflow": ("=> X; 2*exp(-X); X => ; X*exp(-X); X = 0", {}),
    "underflow at a size": ("=> X; 2*exp(-X); X => ; X*exp(-X); X = 0", {"sizes": [800]}),
    "counter": (COUNTER, {}),
    "counter at a size": (COUNTER, {"sizes": [20, 50]}),
    "flat tail": ("=> X; 5; X => ; piecewise(X, X <= 30, 5.000001); X = 0", {"sizes": [30]}),
    "pit at a size": (PIT.format(1e-90), {"sizes": [40]}),
    "pairs": (case("pairs"), {"sizes": [15]}),
    "trap": ("=> X; 1; 5 X => ; X*(X - 1)*(X - 2)*(X - 3)*(X - 4); X = 0", {"sizes": [4]}),
    "dormant": (DORMANT, {"sizes": [50]}),
    "fork": (FORK, {"sizes": [12]}),
    "chosen": (case("enzymatic_decay"), {}),
    "partly chosen": (case("heterodimer"), {"sizes": {"A": 45}}),
    "shielded": ("=> A + B; 5; A => ; A/(1 + (B/10)^4); B => ; B; A = 0; B = 0", {}),
    "resets": ("=> X; 5; Y => ; Y; X = 0; Y = 0; at (X >= 20): X = 0, Y = Y + 1", {}),
    "overflow": ("=> X; 5; X => ; X*exp(X - 5)/(1 + exp(X - 5)); X = 0", {}),
    "stiff": ("=> A; 3; A => B; 1e4*A; B => A; 2e4*B; B => ; 0.3*B; A = 0; B = 0", {}),
    "bursts": ("=> 30 X; 0.1; X => ; X; X = 0", {}),
    "just fitting": (BIRTH_DEATH, {"max_states": 39}),
    "too many": (case("repressilator"), {"sizes": [30] * 3, "max_states": 1000}),
    "tol below rounding": (BIRTH_DEATH, {"tol": 1e-30}),
    "tol below the proof": (SLOW_GENE.format(1e-5), {"sizes": [70], "tol": 3e-10}),
    "starved": (dcme.load("=> X; 1; 2 X => ; X^2; X = 0", kinetics="as_written"), {"sizes": [30]}),
    "negative": ("=> X; 1; X => ; X*(37.5 - X); X = 0", {"sizes": [40]}),
    "two models": ([BIRTH_DEATH, BIRTH_DEATH.replace("10", "11")], {}),
    "default solver": (case("telegraph"), {"sizes": [130]}),
    "jacobi": (
        case("telegraph"),
        {"sizes": [130], "petsc": {"ksp_type": "lgmres", "pc_type": "jacobi"}},
    ),
    "no iterations": (case("telegraph"), {"petsc": {"ksp_max_it": 1, "pc_type": "none"}}),
    "unknown solver": (BIRTH_DEATH, {"petsc": {"pc_type": "nonesuch"}}),
}


@pytest.fixture(scope="module")
def ranks(call):
    return call(2, "solve_all", CASES)


def gap(ranks, name, **options):
    """The distance from the direct solver's landscape."""
    assert not isinstance(ranks[0][name], Exception), ranks[0][name]
    whole = pd.concat([rank[name].local_landscape for rank in ranks])
    with dcme.errors.collecting():
        expected = dcme.steady_state(CASES[name][0], method="direct", **options)
    return distance(SimpleNamespace(landscape=whole), expected)


@pytest.mark.parametrize("name", METASTABLE)
def test_a_metastable_chain_is_right_or_refused(ranks, name):
    result = ranks[0][name]
    if isinstance(result, dcme.ConvergenceError):
        assert "seldom switches between its modes" in str(result)
    else:
        assert gap(ranks, name, sizes=CASES[name][1].get("sizes")) <= 1e-9


def test_slow_switching_is_solved_while_rounding_allows(ranks):
    assert gap(ranks, "gene at 0.001", sizes=[70]) <= 1e-9
    info = ranks[0]["tol below the proof"].info
    assert gap(ranks, "tol below the proof", sizes=[70]) <= info["iteration_error"] <= 3e-10
    assert info["iteration_bound"] > 3e-10


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("epidemic", dcme.ConvergenceError, "several possible outcomes"),
        ("runaway", dcme.NoSteadyStateError, "grow without end"),
        ("runaway at a size", dcme.NoSteadyStateError, "grow without end"),
        ("counter", dcme.NoSteadyStateError, "N can grow without end"),
        ("counter at a size", dcme.NoSteadyStateError, "N can grow without end"),
        ("rare path", dcme.ConvergenceError, "metastable"),
        ("rare path at a size", dcme.ConvergenceError, "metastable"),
        ("underflow", dcme.ConvergenceError, "metastable"),
        ("underflow at a size", dcme.ConvergenceError, "metastable"),
        ("trap", dcme.ModelError, "traps the network"),
        ("too many", dcme.StateSpaceTooLargeError, "more than 1,000 states"),
        ("tol below rounding", dcme.ConvergenceError, "Allow tol="),
        ("negative", dcme.ModelError, "is negative"),
        ("two models", dcme.ModelError, "Rank 1 has another model"),
        ("no iterations", dcme.ConvergenceError, "PETSC_OPTIONS"),
        ("unknown solver", dcme.ConvergenceError, "nonesuch"),
    ],
)
def test_all_ranks_raise_the_same_error(ranks, name, kind, words):
    first, second = (rank[name] for rank in ranks)
    assert isinstance(first, kind)
    assert words in str(first)
    assert (type(second), str(second)) == (type(first), str(first))


@pytest.mark.parametrize(
    ("name", "kind", "words"),
    [
        ("hidden_mode at 22", dcme.AccuracyWarning, "far beyond the sizes"),
        ("dormant", dcme.AccuracyWarning, "far beyond the sizes"),
        ("pit at a size", dcme.AccuracyWarning, "far beyond the sizes"),
        ("flat tail", dcme.AccuracyWarning, "far beyond the sizes"),
        ("fork", dcme.AccuracyWarning, "before it settles"),
        ("just fitting", dcme.AccuracyWarning, "too close to call"),
        ("pairs", dcme.AccuracyWarning, "MEG X, at size 15"),
        ("starved", dcme.ModelWarning, "X = 1"),
    ],
)
def test_what_a_size_hides_is_warned_of(ranks, name, kind, words):
    (warning,) = ranks[0][name].warnings
    assert isinstance(warning, kind)
    assert words in str(warning)


@pytest.mark.parametrize(
    "name", ["chosen", "partly chosen", "bursts", "shielded", "resets", "overflow", "stiff"]
)
def test_chosen_sizes_meet_tol(ranks, name):
    assert gap(ranks, name, tol=1e-13) <= 1e-9
    assert not ranks[0][name].warnings


def test_tighter_sizes_are_tried_where_the_first_do_not_fit(ranks):
    assert gap(ranks, "just fitting", tol=1e-13) <= 1e-9
    assert ranks[0]["just fitting"].info["states"] <= 39


def test_the_options_of_petsc_choose_the_solver(ranks):
    assert gap(ranks, "jacobi", sizes=[130]) <= 1e-9
    weak, default = (ranks[0][name].info["iterations"] for name in ("jacobi", "default solver"))
    assert weak > 3 * default
