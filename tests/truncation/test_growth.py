import re

import pytest

import sbml_dcme as dcme
from tests.cases import case

OSCILLATOR = "=> X; 20; 2 X + Y => 3 X; X*(X - 1)*Y/400; X => Y; 3*X; X => ; X; X = 0; Y = 0"


def growing(source):
    """The species that the refusal names, if there is one for growth."""
    try:
        with dcme.errors.collecting():
            dcme.steady_state(source, max_states=30_000)
    except dcme.NoSteadyStateError as refusal:
        return re.search("state: (.*) can grow", str(refusal)).group(1).split(", ")
    except (dcme.StateSpaceTooLargeError, dcme.ModelError):
        pass
    return []


@pytest.mark.parametrize(
    ("source", "names"),
    [
        (case("runaway"), "X"),
        ("=> X; 1e-9; X = 0", "X"),
        ("=> M; 5; M => ; M; M => M + P; 2*M; M = 0; P = 0", "P"),
        ("A => B + N; A; B => A; B; A = 1; B = 0; N = 0", "N"),
        ("=> X; 3; X => ; 2.9*X/(10 + X); X = 0", "X"),
        ("=> A; 4; A + E => C; A*E; C => A + E; C; C => E; C; A = 0; E = 3; C = 0", "A"),
        ("=> X; 1; X => 2 X; X; X => ; X; X = 0", "X"),
        ("=> X; 0.01; X => 2 X; 0.3*X; X => ; 0.3*X; => P; X; P => ; P; X = 0; P = 0", "X P"),
        ("=> X; 1; X => ; 1; X = 0", "X"),
        ("=> X; 1; X => ; piecewise(1, X > 0, 0); X = 0", "X"),
        ("X => 2 X; 1.01*X; X => ; X; X = 1", "X"),
        ("A => B; A; B => 2 A; B; A => ; 0.5*A; A = 1; B = 0", "A B"),
        ("=> X; 4; X => ; X; 2 X => 3 X; 0.005*X*(X - 1); X = 0", "X"),
        ("=> X; exp(X/30); X => ; X; X = 0", "X"),
        ("=> X; exp(X^2/100); X => ; X; X = 0", "X"),
        ("X => 2 X; X; X + Y => 2 Y; 0.1*X*Y; Y => ; Y; X = 10; Y = 5", "X"),
        ("=> A; 2; => B; 1; A + B => ; A*B; A = 0; B = 0", "A"),
        (OSCILLATOR + "; => N; X; N = 0", "N"),
    ],
)
def test_growth_is_named(source, names):
    assert set(names.split()) <= set(growing(source))


@pytest.mark.parametrize(
    "source",
    [
        *map(case, ["hidden_mode", "epidemic", "enzymatic_decay", "goutsias", "isomerization"]),
        "=> X; 1; X => ; 1e-15*X; => P; X; P => ; P; X = 0; P = 0",
        "=> X; 2.9; X => ; 3*X/(1e13 + X); X = 0",
        "=> X; 1; X => 2 X; 0.9999*X; X => ; X; X = 0",
        "=> X; 1; X => ; 1.001; X = 0",
        "=> X; exp(X); X => ; X*exp(2*X); X = 0",
        "X => 2 X; X; X => ; X; X = 3",
        "X => 2 X; 2*X; X => ; X; X = 0",
        "=> X; 1/(1 + X); X => ; 0.01; X = 0",
        "S => ; 1e-6*S; => P; 4*S; S = 30; P = 0",
        "2 S => ; S*(S - 1); => P; S; S = 4; P = 0",
        "S + I => 2 I + N; S*I; I => S; I; S = 4; I = 1; N = 0",
        "X => 2 X; 2*X; X => ; X + X^2/3; => N; X; X = 2; N = 0",
        "On => Off; 1e-3*On; On => On + P; On; On = 1; Off = 0; P = 0",
        "=> M; 5; M => ; M; => X; piecewise(10, M > 4.5, 0); X => ; 8*X/(1 + X); M = 0; X = 0",
        "=> X; 1; X = 0; at (X >= 20): X = 0",
        "=> X; k*(50 - X); X = 0; k = 1",
        OSCILLATOR,
    ],
)
@pytest.mark.filterwarnings("ignore:The model has only one state")
def test_no_false_alarm(source):
    assert growing(source) == []
