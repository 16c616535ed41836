import numpy as np
import pytest

from sbml_dcme import steady_state
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.listed.steady.problem import pose
from sbml_dcme.methods.listed.steady.sizing import SteadyRefinement
from sbml_dcme.methods.problem import Problem
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.modes import hidden_modes, steer
from tests.cases import case

GENE = "On => On + X; 400*On; => X; 4; X => ; X; X = 0; Off = 1; On = 0; "


def beyond(source, sizes):
    """The levels of the modes that a box hides."""
    problem = pose(Problem.of("steady_state", source, None, None, {"sizes": sizes}, tol=1e-9))
    refinement = SteadyRefinement(problem)
    solved = refinement.solve(refinement.box(sizes))
    modes = hidden_modes(
        problem.network, solved, Limits(problem.groups, (None,) * len(sizes)), 1e-9, True
    )
    return [problem.groups.open_weights @ mode.centre for mode in modes]


@pytest.mark.parametrize(
    ("source", "sizes", "modes"),
    [
        (case("hidden_mode"), [22], [400]),
        ("=> X; 4 + 400/(1 + exp((60 - X)/8)); X => ; X; X = 0", [22], [404]),
        ("=> X; piecewise(400, X > 60, 4); X => ; X; X = 0", [22], [400]),
        ("=> X; piecewise(400, X > 60 && X < 700, 4); X => ; X; X = 0", [22], [400]),
        ("=> X; 4 + 4e4*X^4/(1e12 + X^4); X => ; X; X = 0", [22], [4e4]),
        (
            "=> M; 1 + 40*P^4/(110^4 + P^4); M => ; M; => P; 5*M; P => ; 0.5*P; M = 0; P = 0",
            [12, 70],
            [40, 400],
        ),
        (
            "=> A; 2 + 200*(A*B)^2/(1e7 + (A*B)^2); => B; A; A => ; A; B => ; B; A = 0; B = 0",
            [16, 20],
            [200, 200],
        ),
        (GENE + "Off => On; Off*(X/110)^6; On => Off; On", [22], [400]),
        (GENE + "Off => On; 1e-3*Off*piecewise(1, X > 30, 0); On => Off; 1e-30*On", [22], [400]),
        (GENE + "Off => On; 1e-6*Off; On => Off; 1e4*On*exp(-X/10)", [22], [400]),
        (
            "=> G; 1e-3*(1 - G)*piecewise(1, X > 30, 0); => X; 4 + 400*G; X => ; X; G = 0; X = 0",
            [1, 22],
            [0, 400],
        ),
        (
            "=> X; piecewise(400, X > 60, 4); X => ; X; S => ; S; => P; S; X = 0; S = 1; P = 0",
            [22, 1, 40],
            [400, 0, 0],
        ),
    ],
)
def test_a_hidden_mode_is_found(source, sizes, modes):
    found = beyond(source, sizes)
    assert any(
        levels[modes.index(max(modes))] == pytest.approx(max(modes), rel=0.3) for levels in found
    )


def test_outward_drift_is_found():
    assert beyond("=> X; 4; X => ; X; => X; 0.005*X^2; X = 0", [22])[0][0] > 200


@pytest.mark.parametrize(
    ("source", "sizes"),
    [
        (case("birth_death"), [60]),
        (case("gene_expression"), [35, 1800]),
        (case("heterodimer"), [34, 29]),
        (case("protected_dimer"), [99]),
        (case("enzymatic_decay"), [74]),
        (case("phage_lambda"), [20, 20]),
        (case("isomerization"), []),
        ("S => ; S; => P; 4*S; S = 3; P = 0", [3, 120]),
        ("=> X; 4; X => ; exp(X/5); X = 0", [15]),
        (
            "Off => On; Off; On => Off; 1e3*On; => M; 1e4*On; M => ; M; Off = 1; On = 0; M = 0",
            [250],
        ),
        (case("and_gate"), [11, 11, 14]),
        ("=> X; 0.1; X => 2 X; 0.99*X; X => ; X; X = 0", [2500]),
    ],
)
def test_nothing_is_seen_beyond_sizes_that_hold_every_mode(source, sizes):
    assert beyond(source, sizes) == []


def test_steered_paths_among_many_species_fit_in_memory(monkeypatch):
    monkeypatch.setattr("sbml_dcme.truncation.modes._MOST_RECORDED", 40_000)
    network = network_of("\n".join(f"=> X{i}; 1; X{i} => ; X{i}; X{i} = 0" for i in range(10)))
    paths = steer(network, np.zeros(10, np.int64), 10**6 * np.eye(10, dtype=np.int64), False)
    assert 2_000 < sum(map(len, paths)) < 5_000


def test_a_mode_that_only_a_rare_event_leads_to_is_found():
    result = steady_state(case("far_mode_by_event"))
    assert result.marginal("Y").set_index("Y")["probability"][200] == pytest.approx(0.0282, 1e-3)
