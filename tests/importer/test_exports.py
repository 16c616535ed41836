"""Models as other tools write them."""

import warnings

import libsbml
import pytest

import sbml_dcme as dcme
from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents import converter
from sbml_dcme.importer.sources import example_files
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.parser import parse
from tests.cases import ROOT
from tests.importer.building import MATH, initial, load, rates, sbml

MODELS = ROOT / "tests" / "models"
MRNA = "mw22222222_aaaa_4000_8000_000000000002"


def warnings_of(source, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        dcme.load(source, **options)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "name",
    ["annotations.ant", "fbc_not_required.xml", "prefixed_attribute.xml", "broken_drawing.xml"],
)
def test_content_that_only_annotates(name):
    assert rates(load(MODELS / name), X=3) == [5, 3]


@pytest.mark.parametrize(
    "fault",
    [
        '<layout:layout layout:id="X" id="Y"><layout:what/></layout:layout>',
        "<layout:layout><layout:dimensions/><layout:dimensions/></layout:layout>",
        "<layout:layout><notes/><notes>\u00e9</notes><listOfSpecies/></layout:layout>",
    ],
)
@pytest.mark.parametrize("newline", ["\n", " "])
def test_no_fault_in_a_drawing_stops_a_load_or_hides_one_in_the_model(fault, newline):
    text = (MODELS / "broken_drawing.xml").read_text().replace("\n", newline)
    text = text.replace("</layout:listOfLayouts>", f"{fault}</layout:listOfLayouts>")
    assert rates(load(text), X=3) == [5, 3]
    with pytest.raises(ModelError, match="line 12" if newline == "\n" else "meaning is open"):
        load(text.replace('initialAmount="0"', 'initialAmount="0" initialConcentration="1"'))


def test_a_word_that_antimony_reserves_is_named():
    with pytest.raises(ModelError, match=r"name volume in line 4.*reserves"):
        load(MODELS / "parameter_named_volume.ant")


@pytest.mark.parametrize(
    ("module", "cause"),
    [("raise ImportError('none')", "cannot be imported"), ("__version__ = '2.14.0'", "2.14.0")],
)
def test_sbml_needs_no_antimony(tmp_path, monkeypatch, module, cause):
    (tmp_path / "antimony.py").write_text(module)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(converter, "_converter", converter._Converter())
    try:
        assert initial(load(sbml(species='initialAmount="4711"'))) == {"X": 4711}
        with pytest.raises(ModelError, match=f"antimony, 3.1 or later.*{cause}.*as SBML"):
            load(f"=> X; 1; X = 4711; unseen{len(cause)} = 1")
    finally:
        converter._converter.stop()


def test_a_scaled_item():
    model = load(MODELS / "item_with_scale.xml")
    assert (initial(model), rates(model, X=700)) == ({"X": 3000}, pytest.approx([5000, 700]))


@pytest.mark.parametrize("avogadro", [6.02214076e23, 6.022e23, 6.023e23, 6.02e23])
def test_one_molecule_by_any_value_of_avogadros_number(avogadro):
    text = (MODELS / "mole_over_avogadro.xml").read_text()
    model = load(text.replace("1.6605390671738466e-24", repr(1 / avogadro)))
    assert (rates(model, X=1), rates(model, X=3)) == ([5, 0], [5, 6])


def test_invalid_sbml_warns_or_is_refused():
    assert "'nmol'" in warnings_of(MODELS / "invalid_undefined_unit.xml")
    with pytest.raises(ModelError, match=r"meaning is open.*id 'f'"):
        dcme.load(MODELS / "invalid_duplicate_function.xml")


@pytest.mark.parametrize("level", [2, 3])
@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("</kineticLaw>", f"</kineticLaw><kineticLaw>{MATH.format('<ci>k</ci>')}</kineticLaw>"),
        ("</kineticLaw>", f"{MATH.format('<ci>k</ci>')}</kineticLaw>"),
        ("</listOfReactants>", "</listOfReactants><listOfProduct/>"),
        ("</listOfReactants>", '<speciesRef species="X"/></listOfReactants>'),
        ("</model>", '</model><model id="other"/>'),
        ('initialAmount="3"', 'initialAmount="3" initialConcentration="2"'),
    ],
)
def test_an_open_meaning_is_refused_even_behind_a_harmless_fault(level, old, new):
    text = sbml(level=level, parameters='<parameter id="q" metaid="1" units="none"/>')
    assert "not valid SBML" in warnings_of(text)
    with pytest.raises(ModelError, match=r"meaning is open|a part twice"):
        dcme.load(text.replace(old, new))


def test_a_model_loads_with_a_warning_where_libsbml_cannot_run(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(converter._converter, "ask", lambda *request: None)
        assert "could not validate" in warnings_of(sbml("<cn>4321</cn>"))
    assert not warnings_of(sbml("<cn>4321</cn>"))


def test_the_bundled_files_are_valid():
    for file in example_files().values():
        assert not warnings_of(file.read_bytes())


def test_a_libsbml_model_without_a_document():
    document = libsbml.readSBMLFromString(sbml())
    assert initial(load(document.getModel().clone())) == {"X": 3}


@pytest.mark.parametrize(
    ("text", "warns"),
    [
        ((MODELS / "homodimer.ant").read_text(), True),
        ("=> X; 0.2; X => ; X; 2 X => D; X*X; D => ; D; X = 0; D = 0", True),
        ("=> X; 3; X => ; X; 2 X => ; 0.1*X^2; X = 9000", True),
        ("=> X; 9000; X => ; X; 2 X => D; 1e-5*X^2; D => ; D; X = 0; D = 0", False),
        ("2 X => D; 1e-4*X^2; D => 2 X; D; X = 10000; D = 0", False),
        ("2 X => D; X^2 - X; D => 2 X; D; X = 10; D = 0", False),
        ("=> X; 3; X => ; X^2; X = 0", False),
        ("2 X => D; piecewise(X^2, D < 5, 0); D => 2 X; D; X = 6; D = 0", True),
    ],
)
def test_a_power_warns_where_a_falling_factorial_would_differ(text, warns):
    assert ('kinetics="combinatorial"' in warnings_of(text)) == warns
    for kinetics in ("as_written", "combinatorial"):
        assert not warnings_of(text, kinetics=kinetics)


def test_the_advice_for_laws_in_counts_leads_to_what_was_meant():
    file = MODELS / "microlitre_gene.ant"
    with pytest.raises(ModelError, match='kinetics="counts"'):
        dcme.load(file)
    assert 'kinetics="counts"' in warnings_of(file, initial={"G": 1})
    assert 'kinetics="counts"' in warnings_of(file, molecules_per_unit=1e6)
    for options in ({}, {"initial": {"G": 1}}, {"molecules_per_unit": 1e6}):
        model = load(file, kinetics="counts", **options)
        assert (initial(model), rates(model, G=1, X=4)) == ({"G": 1, "X": 0}, [10, 4])


@pytest.mark.parametrize(
    ("law", "warns"),
    [
        ("k*S", True),
        ("k*S*S/C", True),
        ("C*k*S", False),
        ("V*k*S", False),
        ("r*S", False),
        ("k*O; O := S", True),
        ("v; v := k*S", True),
        ("v; v := C*k*S", False),
    ],
)
def test_a_law_without_its_volume_warns(law, warns):
    text = f"compartment C = 10; species S in C; S => ; {law}; S = 2; k = 1; V = 10; r := k*C"
    assert ('kinetics="counts"' in warnings_of(text)) == warns


def test_counts_and_falling_factorials_together():
    text = "compartment C = 10; species S in C, $B in C; 2 S => ; B*S^2; S = 2; B = 0.3"
    model = load(text, kinetics=["counts", "combinatorial"])
    assert (initial(model), rates(model, S=4)) == ({"S": 20}, pytest.approx([36]))


@pytest.mark.parametrize("law", ["p*I*E/(g*I)", "f(p*E, I, g, I)"])
def test_a_species_that_makes_a_quotient_0_over_0_is_cancelled(law):
    text = "function f(a, x, b, y)\n a*x/(b*y)\nend\nI = 0; p = 6; g = 2; species E = 5\n"
    with pytest.warns(dcme.ModelWarning, match="I is a factor of both"):
        model = dcme.load(f"{text}=> I; 1 + {law}")
    assert rates(model, I=0, E=5) == [16]


def test_display_names_work_as_ids_do():
    model = load(MODELS / "generated_ids.xml", parameters={"kr": 20}, initial={"mRNA": 3})
    assert (model.names[MRNA], initial(model)) == ("mRNA", {MRNA: 3})
    assert rates(model, mRNA=2) == [20, 10]
    network = model._network
    assert evaluate(network.bind(parse("dr*mRNA", network)), {MRNA: 2}) == 10
    assert (network.label(MRNA), network.describe_state([2])) == ("mRNA", "mRNA = 2")
    assert "dr*" in model._repr_html_()
    with pytest.raises(ModelError, match="Did you mean 'mRNA'"):
        dcme.load(model, initial={"mrna": 1})
    with pytest.raises(ModelError, match="twice"):
        dcme.load(model, initial={"mRNA": 1, MRNA: 2})


def test_display_names_that_are_odd_or_ambiguous():
    text = 'A => B; A; B => C; B; A = 1; B = 0; C = 0; A is "R(b=None)"; B is "A"; C is "{}"'
    network = load(text.format("Import of X"))._network
    assert parse("R(b=None)", network) is parse("A", network) is not parse("B", network)
    assert parse("'Import of X' > 2", network) is parse("C > 2", network)
    assert network.label("C") == "C"
    with pytest.raises(ModelError, match="display name of A, C"):
        dcme.load(text.format("R(b=None)"), initial={"R(b=None)": 1})


def many_reactions(count):
    lines = [f"J{n}: S{n} => S{n + 1}; k*S{n}; S{n} = 1" for n in range(count)]
    extra = f"S{count} = 0; k = 1; last: S0 => n S1; k; n = 2"
    return converter.convert("antimony", "\n".join([*lines, extra]), {}, "The text").text


def test_a_large_model_is_validated_without_its_reactions():
    text = many_reactions(1001)
    start = f'<initialAssignment symbol="{{}}">{MATH.format("<cn>2</cn>")}</initialAssignment>'
    starts = f"<listOfInitialAssignments>{start}</listOfInitialAssignments><listOfReactions>"
    assert not warnings_of(text.replace("<listOfReactions>", starts.format("n")))
    with pytest.raises(ModelError, match="meaning is open"):
        dcme.load(text.replace("<listOfReactions>", starts.format("nowhere")))


@pytest.mark.parametrize("law", ["(X/V)^2*V*V", "(V*X)^2/4", "V^2*(X/V)^2"])
def test_the_power_of_a_multiple_of_a_reactant(law):
    text = f"2 X => D; {law}; D => 2 X; D; X = 8; D = 0; V = 2"
    assert "combinatorial" in warnings_of(text)
    assert rates(load(text, kinetics="combinatorial"), X=5, D=0) == [20, 0]


def test_later_growth_does_not_hide_a_power_that_matters():
    text = "2 X => D; 0.05*X^2; D => 2 X; D; => X; 2; X = 20; D = 0"
    assert "combinatorial" in warnings_of(text)


@pytest.mark.parametrize("law", ["vmax*A/(3 + A)", "A*B/c - B", "A/(3*c + A)"])
def test_a_size_that_is_no_factor_leaves_the_warning_about_counts(law):
    text = f"compartment c = 2; species A in c = 5, B in c = 1; A -> B; {law}; vmax = 2"
    assert 'kinetics="counts"' in warnings_of(text)
