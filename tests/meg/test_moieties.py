from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import null_space

from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.cone import exact_rays
from sbml_dcme.meg.moieties import find_groups
from tests.cases import case

SWITCH = "A => B; A; B => A; B; A = 4; B = 0; "


@pytest.mark.parametrize(
    ("source", "megs", "closed"),
    [
        (case("gene_expression"), ["mRNA", "Protein"], ["Gene"]),
        (
            case("toggle_switch"),
            ["A + 2 bGeneB", "B + 2 bGeneA"],
            ["GeneA + bGeneA", "GeneB + bGeneB"],
        ),
        (
            case("phage_lambda"),
            ["CI2 + ROR1 + ROR2 + ROR3", "Cro2 + COR1 + COR2 + COR3"],
            [f"OR{site} + COR{site} + ROR{site}" for site in (3, 2, 1)],
        ),
        (case("two_groups"), [], ["A + B + 2 C + 3 D", "X + 2 Y + 2 Z"]),
        (case("heterodimer"), ["A + AB", "B + AB"], []),
        (case("enzymatic_decay"), ["A + C"], ["E + C"]),
        (case("epidemic"), ["S + I"], []),
        (case("pairs"), ["X"], []),
        ("A => 2 B; A; B => A; B; A = 1; B = 0", ["A + B"], []),
        (
            "On => Off + M; On; Off => On; Off; M => ; M; On = 1; Off = 0; M = 0",
            ["M"],
            ["On + Off"],
        ),
        ("D => 2 A; D; 2 A => D; A*(A - 1); => A; 1; D = 0; A = 0", ["A + 2 D"], []),
        ("A => 5000 B; A; => A; 1; B => ; B; A = 0; B = 0", ["A", "B"], []),
        (SWITCH + "at (time >= 1): A = A + B, B = 0", [], ["A + B"]),
        (SWITCH + "at (B >= 3): A = A + floor(B/2), B = B - floor(B/2)", [], ["A + B"]),
        (SWITCH + "at (time >= 1): A = A + 1", ["A + B"], []),
        (SWITCH + "at (B >= 3): B = 0", ["A + B"], []),
    ],
)
def test_formulas_and_names(source, megs, closed):
    groups = find_groups(network_of(source))
    assert [moiety.formula for moiety in groups.open] == megs
    assert [moiety.formula for moiety in groups.closed] == closed
    assert groups.names == [formula.split()[0] for formula in megs]


def minimal_supports(rows):
    """By trying every set of columns."""
    found = set()
    for size in range(1, rows.shape[1] + 1):
        for columns in combinations(range(rows.shape[1]), size):
            basis = null_space(rows[:, columns])
            if basis.shape[1] == 1 and (basis * basis[0] > 1e-12).all():
                found.add(columns)
    return found


def test_rays_are_all_the_minimal_solutions():
    random = np.random.default_rng(0)
    for _ in range(40):
        rows = random.choice([-2, -1, -1, 0, 0, 0, 1, 1, 3], (random.integers(1, 5), 6))
        rays = exact_rays(rows)
        assert not (rows @ rays.T).any()
        assert sorted(tuple(np.flatnonzero(ray)) for ray in rays) == sorted(minimal_supports(rows))


@pytest.mark.parametrize("inflow", ["", "=> A0 + B0; 1\n"])
def test_exponentially_many_moieties_give_a_small_cover(inflow):
    steps = [f"A{i} + B{i} => A{i + 1} + B{i + 1}; A{i}*B{i}" for i in range(30)]
    counts = [f"A{i} = 1; B{i} = 1" for i in range(31)]
    network = network_of(inflow + "\n".join(steps + counts))
    groups = find_groups(network)
    found, other = (groups.open, groups.closed) if inflow else (groups.closed, groups.open)
    weights = np.array([moiety.weights for moiety in found])
    assert not other
    assert weights.any(axis=0).all()
    assert not (network.changes[bool(inflow) :] @ weights.T).any()
    assert len({moiety.name for moiety in found}) == len(found) <= 2 * len(network.species)
