import pytest
from scipy.stats import nbinom, poisson

from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.truncation.first_sizes import first_sizes, quantile
from tests.cases import case


def sizes(source):
    network = network_of(source)
    return first_sizes(network, find_groups(network), 1e-9)


@pytest.mark.parametrize(("mean", "fano"), [(0.01, 2), (15, 16), (1000, 10), (3e6, 1.5)])
def test_quantiles_are_those_of_the_negative_binomial(mean, fano):
    exact = nbinom.isf(1e-9, mean / (fano - 1), 1 / fano)
    assert exact <= quantile(mean, fano, 1e-9) <= 1.01 * exact + 1


@pytest.mark.parametrize(
    ("source", "needed"),
    [
        (case("birth_death"), [83]),
        (case("wide_poisson"), [poisson.isf(1e-9, 5000)]),
        (case("heterodimer"), poisson.isf(5e-10, [9, 7])),
        (case("hidden_mode"), [529]),
        (case("isomerization"), []),
        (case("epidemic"), [3]),
        ("=> X; 1; X => ; X; X = 500", [501]),
        (
            "On => Off; 1e-9*On; Off => On; Off; => X; 1e4*On; X => ; X; On = 1; Off = 0; X = 0",
            [10606],
        ),
    ],
)
def test_sizes_are_a_little_above_the_need(source, needed):
    for size, need in zip(sizes(source), needed, strict=True):
        assert need <= size <= 1.05 * need + 1


def test_a_loose_a_priori_size_is_not_paid_for():
    mrna, protein = sizes(case("gene_expression"))
    assert mrna == 35
    assert 1700 < protein < 1800
    assert max(sizes(case("phage_lambda"))) < 40


def test_every_stable_fixed_point_is_covered():
    text = "=> M; 1 + 40*P^4/(110^4 + P^4); M => ; M; => P; 5*M; P => ; 0.5*P; M = 0; P = 0"
    assert 600 < sizes(text)[1] < 900


def test_a_slow_promoter_needs_only_the_room_of_its_on_state():
    promoter = "Off => On; 0.01*Off; On => Off; 0.01*On; Off = 1; On = 0; "
    gene = "=> M; 10*On; M => ; M; => P; 3*M; P => ; 0.5*P; M = 0; P = 0"
    assert 165 < sizes(promoter + gene)[1] < 190


def test_a_cycle_is_covered():
    text = "=> X; 50; 2 X + Y => 3 X; X*(X - 1)*Y/2500; X => Y; 3*X; X => ; X; X = 0; Y = 0"
    assert 350 < sizes(text)[0] < 500


def test_a_population_that_dies_out_has_room_for_its_peak():
    source, product = sizes("S => ; S; => P; 100*S; P => ; P; S = 10; P = 0")
    assert source == 10
    assert 450 < product < 700


@pytest.mark.parametrize("source", [case("runaway"), "=> X; 1; X = 0"])
def test_growth_gets_a_modest_size(source):
    assert 10 < sizes(source)[0] < 200
