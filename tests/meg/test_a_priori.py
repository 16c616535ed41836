import numpy as np
import pytest
from scipy.stats import nbinom, poisson

from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.a_priori import a_priori
from sbml_dcme.meg.moieties import find_groups
from tests.cases import case
from tests.meg.oracle import steady_levels


def bounds(source, sizes):
    network = network_of(source)
    return a_priori(network, find_groups(network), sizes)


def close(value):
    return pytest.approx(value, rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("name", "sizes", "lower", "upper", "bases"),
    [
        ("birth_death", [200], [1.391010312e-72], [1.391010312e-72], "proved"),
        (
            "gene_expression",
            [64, 2580],
            [3.577983089e-30, 0],
            [3.577983089e-30, 0.5969804377],
            "proved conditional",
        ),
        ("toggle_switch", [120, 80], [0, 0], [1.001461045e-23, 5.500971305e-23], "proved proved"),
        ("phage_lambda", [80, 38], [0, 0], [8.93323476e-16, 0.1567505721], "proved proved"),
    ],
)
def test_the_papers_models(name, sizes, lower, upper, bases):
    found = bounds(case(name), sizes)
    assert [bound.lower[-1] for bound in found] == close(lower)
    assert [bound.upper[-1] for bound in found] == close(upper)
    assert [bound.basis for bound in found] == bases.split()
    assert [len(bound.upper) - 1 for bound in found] == sizes
    assert [np.isnan(bound.tail_bound) for bound in found] == [b != "proved" for b in bases.split()]


@pytest.mark.parametrize(
    ("source", "size", "tail"),
    [
        (case("birth_death"), 83, poisson.sf(83, 40)),
        (case("wide_poisson"), 5500, poisson.sf(5500, 5000)),
        (case("hidden_mode"), 22, 1.0),
        ("=> X; 1; X => 2 X; 0.5*X; X => ; X; X = 0", 40, nbinom.sf(40, 2, 0.5)),
        ("=> X; 1; X => ; 2; X = 0", 30, 0.5**31),
        ("=> A; 5; A => B; 9*A; A => ; A; B => ; B; A = 0; B = 0", 25, poisson.sf(25, 5)),
        ("=> 2 X; 3; 2 X => ; X/2; X = 0", 31, poisson.sf(15, 3)),
    ],
)
def test_the_tail_is_exact_where_the_level_is_a_chain(source, size, tail):
    assert bounds(source, [size])[0].tail_bound == close(tail)


@pytest.mark.parametrize(
    "source",
    [
        case("protected_dimer"),
        case("runaway"),
        "=> X; 4 + piecewise(2*X, X > 1e12, 0); X => ; X; X = 0",
        "=> X; 4; X => ; piecewise(X, X < 1e9, 0); X = 0",
        "=> X; 4; X => ; X; => X; 1e-20*X^2; X = 0",
        "=> 5 X; 1; X => ; 4*X/(1 + X); X = 0",
        "=> X; 1 + sin(time); X => ; X; X = 0",
        "=> X; 1; X => ; X; X = 0; at (X >= 3): X = 100",
    ],
)
def test_no_proof_unless_it_holds_on_all_higher_levels(source):
    (bound,) = bounds(source, [50])
    assert bound.basis == "estimate"
    assert np.isnan(bound.tail_bound)


def random_model(random):
    """One MEG, which the first two reactions keep irreducible."""
    extras = [
        "=> {n} X; {k}",
        "=> {n} X; {k}*9/(1 + X^2)",
        "=> X; {k}*X^2/(9 + X^2)",
        "X => 2 X; {k}*X/4",
        "{n} X => ; {k}*X",
        "2 X => ; {k}*X*(X - 1)/10",
        "X => ; {k}*X/(2 + X)",
        "X => ; {k}",
        "On => On + {n} X; {k}*On",
        "On + X => On; {k}*On*X",
    ]
    frames = [
        "Off => On; Off; On => Off; On",
        "Off + 2 X => On; Off*X*(X - 1)/5; On => Off + 2 X; On",
        "X => Y; X; Y => X; Y; Y => ; 0.7*Y; Y = 0",
        "2 X => Y; X*(X - 1)/5; Y => 2 X; Y; Y => ; 2*Y; Y = 0",
    ]
    chosen = [
        extra.format(n=random.integers(1, 4), k=random.integers(1, 9) / 4)
        for extra in random.choice(extras, 3, replace=False)
    ]
    return "; ".join(
        ["=> X; 1; X => ; 2*X", random.choice(frames), *chosen, "X = 0; Off = 1; On = 0"]
    )


@pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")
def test_the_bounds_hold_on_random_networks():
    random, proofs = np.random.default_rng(1), 0
    for _ in range(30):
        text, size = random_model(random), int(random.integers(4, 12))
        network = network_of(text)
        groups = find_groups(network)
        (bound,) = a_priori(network, groups, [size])
        levels, probabilities = steady_levels(network, groups, [size])
        jump = (network.changes @ groups.open_weights.T).max()
        assert bound.lower[-1] <= probabilities[levels[:, 0] == size].sum() * (1 + 1e-9), text
        assert bound.upper[-1] >= probabilities[levels[:, 0] > size - jump].sum() * (1 - 1e-9), text
        if bound.basis == "proved":
            proofs += 1
            levels, probabilities = steady_levels(network, groups, [20])
            assert bound.tail_bound >= probabilities[levels[:, 0] > size].sum() * (1 - 1e-6), text
    assert proofs >= 24


def test_a_channel_that_another_size_can_block_does_not_count_on():
    network = network_of("=> A + B; 3; A => ; A; B => ; 0.2*B; A = 0; B = 0")
    groups = find_groups(network)
    levels, probabilities = steady_levels(network, groups, [8, 4])
    bound = a_priori(network, groups, [8, 4])[0]
    assert bound.lower[-1] <= probabilities[levels[:, 0] == 8].sum() <= bound.upper[-1]
