import pytest

from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.caps import law_caps
from sbml_dcme.meg.moieties import find_groups
from tests.cases import case

GENE = "=> G; k*(n - G); G => ; G; G = 0; k = 2; n = 1"


@pytest.mark.filterwarnings("ignore::sbml_dcme.errors.ModelWarning")
@pytest.mark.parametrize(
    ("source", "caps"),
    [
        ("=> G; (10 + P)*(1 - G); G => ; G; => P; G; P => ; P; G = 0; P = 0", [1, None]),
        (case("epidemic"), [3]),
        (case("toggle_switch"), [None, None]),
        ("=> X; 12345 - X; X => ; X; X = 0", [12345]),
        ("=> 3 X; piecewise(1, X < 10, 0); X => ; X; X = 0", [12]),
        ("=> X; (X - 5)^2; X => ; X; X = 0", [5]),
        ("=> X; (X - 5)^2; X => ; X; X = 6", [None]),
        ("=> 2 X; (X - 5)^2; X => ; X; X = 0", [None]),
        ("=> A; 2*(10 - A - B); A => B; A; B => ; B; A = 0; B = 0", [10]),
        (GENE + "; => X; piecewise(1, X < 7*G, 0); X = 0", [1, 7]),
        ("=> A; 3 - A; A => B; A*(7 - B); B => ; B; A = 0; B = 0", [10]),
        ("=> X; k; X => ; X; X = 4; k = 0", [4]),
        ("=> X; k; X => ; X; X = 4; k = 0; at (time >= 1): k = 1", [None]),
        ("=> X; piecewise(1, time > 9, 0); X = 4", [None]),
        (GENE + "; at (time >= 1): n = 9", [None]),
        (GENE + "; at (time >= 1): G = 0", [1]),
        ("X => ; X; X = 4; at (X <= 1): X = 9", [9]),
        ("X => ; X; X = 4; at (time >= 1): X = X + 9", [None]),
    ],
)
def test_caps(source, caps):
    network = network_of(source)
    assert law_caps(network, find_groups(network)) == caps
