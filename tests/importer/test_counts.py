import pytest

import sbml_dcme as dcme
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.functions import AVOGADRO
from tests.importer.building import initial, load, rates, sbml

MOLAR = {"model": 'substanceUnits="mole" extentUnits="mole"'}
FEMTOLITRE = {"size": 'size="1e-15"', "species": 'initialConcentration="5e-7"'}
SECOND_ORDER = "<apply><times/><ci>C</ci><ci>k</ci><ci>X</ci><ci>X</ci></apply>"


def unit(name, scale):
    return (
        f'<listOfUnitDefinitions><unitDefinition id="{name}"><listOfUnits><unit kind="mole" '
        f'scale="{scale}" exponent="1" multiplier="1"/>'
        "</listOfUnits></unitDefinition></listOfUnitDefinitions>"
    )


def count_of(model, name, time=0, **counts):
    network = model._network
    return evaluate(network.bind(network.other_species[name]), counts, time)


def test_a_species_in_a_law_is_a_concentration():
    model = load("compartment C = 10; species S in C; S => ; k*S; S=2; k=1")
    assert initial(model) == {"S": 20}
    assert rates(model, S=7) == [0.7]
    assert initial(load(model, parameters={"C": 50})) == {"S": 100}


def test_a_species_with_only_substance_units_is_a_count():
    model = load("compartment C = 10; substanceOnly species S in C; S => ; S; S=2")
    assert (initial(model), rates(model, S=7)) == ({"S": 2}, [7])


def test_rounding_error_is_forgiven():
    assert initial(load("M => ; M; M = 0.57*100")) == {"M": 57}


@pytest.mark.parametrize("amount", ["0.3", "1e-22", "999.3"])
def test_any_other_fraction_is_refused(amount):
    with pytest.raises(dcme.ModelError, match=r"molecules_per_unit.*initial"):
        dcme.load(f"S => ; S; S = {amount}")


@pytest.mark.parametrize("amount", ["-1", "1e30", "1/0"])
def test_an_impossible_count_is_refused(amount):
    with pytest.raises(dcme.ModelError, match="S starts at"):
        dcme.load(f"S => ; S; S = {amount}")


@pytest.mark.parametrize("level_and_units", [MOLAR, {"level": 2}])
def test_plausible_molar_amounts_are_converted(level_and_units):
    model = load(sbml(SECOND_ORDER, **FEMTOLITRE, **level_and_units))
    assert initial(model) == {"X": 301}
    assert rates(model, X=10) == pytest.approx([2 * 100 / (AVOGADRO * 1e-15)], rel=1e-14)
    assert any("301.107 to 301" in note for note in model.notes)


def test_a_scaled_unit_is_converted():
    text = sbml(model='substanceUnits="zmol"', more=unit("zmol", -21))
    assert initial(load(text)) == {"X": 1807}


def test_implausible_molar_amounts_are_counts():
    with pytest.warns(dcme.ModelWarning, match="molecules_per_unit"):
        assert initial(dcme.load(sbml(**MOLAR))) == {"X": 3}
    assert initial(load(sbml(**MOLAR), molecules_per_unit=1)) == {"X": 3}
    assert initial(load(sbml(level=2))) == {"X": 3}


def test_an_empty_molar_model_is_judged_by_its_rates():
    text = "unit substance = mole; => X; k; X => ; X; X = 0; k = {}"
    with pytest.warns(dcme.ModelWarning, match="read as counts"):
        assert rates(dcme.load(text.format(5)), X=2) == [5, 2]
    assert rates(load(text.format(1e-22)), X=2) == pytest.approx([1e-22 * AVOGADRO, 2])


def test_molecules_per_unit_rescales_laws_and_rounds():
    model = load("=> X; 3; 2 X => ; X*X; X = 0.304", molecules_per_unit=100)
    assert initial(model) == {"X": 30}
    assert rates(model, X=50) == pytest.approx([300, 25])
    assert initial(load(model, initial={"X": 7})) == {"X": 7}


def test_an_amount_that_rounds_to_nothing_warns():
    with pytest.warns(dcme.ModelWarning, match="half a molecule of X"):
        dcme.load("=> X; 1; X = 0.001", molecules_per_unit=10)


def test_a_conversion_factor_multiplies_the_change():
    model = load(sbml(model='conversionFactor="k"'))
    assert (model.stoichiometry.loc["X", "J"], rates(model, X=3)) == (-2, [3])
    with pytest.warns(dcme.ModelWarning, match="scales the rate"):
        model = dcme.load(model, parameters={"k": 0.5})
    assert (model.stoichiometry.loc["X", "J"], rates(model, X=3)) == (-1, [1.5])


def test_a_conversion_factor_between_molar_units_moves_single_molecules():
    attributes = 'substanceUnits="zmol" extentUnits="mole" conversionFactor="k"'
    model = load(sbml(model=attributes, more=unit("zmol", -21)), parameters={"k": 1e21})
    assert model.stoichiometry.loc["X", "J"] == -1


def test_boundary_constant_and_fixed_species_are_parameters():
    text = "compartment C = 2; species $B in C, S in C; const species D; B + D + S => X; B + D + S"
    model = load(f"{text}; B = 1.25; D = 0; S = 3; X = 0", fixed=["S"])
    assert list(model.reactions["equation"]) == ["-> X"]
    assert model.parameters.to_dict() == {"B": 1.25, "S": 3, "D": 0, "C": 2}
    assert count_of(model, "B") == 2.5
    assert rates(load(model, parameters={"B": 10}), X=0) == [13]
    assert rates(load(load(model, parameters={"S": 9}), initial={"S": 10}), X=0) == [6.25]


def test_a_boundary_species_keeps_its_amount_as_its_compartment_grows():
    model = load("compartment C; C := 2 + time; species $B in C; B = 3; => X; B; X = 0")
    assert rates(model, time=4, X=0) == [1]
    assert count_of(model, "B", time=4) == pytest.approx(6)


def test_a_species_with_a_rule_is_derived_from_the_state():
    model = load("compartment C = 4; species $Y in C; Y := 2*X; X => Y; Y; X = 3")
    assert (initial(model), rates(model, X=5), count_of(model, "Y", X=5)) == ({"X": 3}, [10], 40)


def test_compartment_sizes():
    assert rates(load(sbml(size="")), X=3) == [3]
    assert rates(load(sbml(size='spatialDimensions="0"', level=2)), X=3) == [3]
    with pytest.raises(dcme.ModelError, match="C has size 0"):
        dcme.load(sbml(size='size="0"'))
