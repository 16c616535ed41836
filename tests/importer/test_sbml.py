import math

import libsbml
import pytest

import sbml_dcme as dcme
from sbml_dcme.network.expression import symbols
from tests.importer.building import MATH, TIME, initial, load, rates, sbml

SYMBOL = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/{}">name</csymbol>'
X, TWO = "<ci> X </ci>", "<cn>2</cn>"


def applied(operator, *args):
    head = operator if operator.startswith("<") else f"<{operator}/>"
    return f"<apply>{head}{''.join(args)}</apply>"


def rule(kind, math, variable='variable="k"'):
    return f"<listOfRules><{kind} {variable}>{MATH.format(math)}</{kind}></listOfRules>"


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
@pytest.mark.parametrize(
    ("law", "expected"),
    [
        ('<cn type="e-notation"> 1.5 <sep/> -2 </cn>', 0.015),
        ('<cn type="rational">1<sep/>4</cn>', 0.25),
        ('<cn type="integer" base="16">1F</cn>', 31),
        (applied("plus"), 0),
        (applied("times"), 1),
        (applied("log", "<cn>1000</cn>"), 3),
        (applied("log", f"<logbase>{TWO}</logbase>", X), 3),
        (applied("root", "<cn>9</cn>"), 3),
        (applied("root", "<degree><cn>3</cn></degree>", X), 2),
        (applied("ln", "<exponentiale/>"), 1),
        (applied("quotient", X, "<cn>-3</cn>"), -2),
        (applied("rem", X, "<cn>-3</cn>"), 2),
        (applied("max", TWO, X, TWO), 8),
        (applied("lt", TWO, X, "<cn>5</cn>"), 0),
        (applied("xor", "<true/>", "<true/>", "<true/>"), 1),
        (applied("implies", "<false/>", "<false/>"), 1),
        (applied("factorial", X), 40320),
        (applied("arccot", X), math.atan(1 / 8)),
        (applied("sech", TWO), 1 / math.cosh(2)),
        (SYMBOL.format("avogadro"), 6.02214179e23),
        (f"<semantics>{X}<annotation/><annotation-xml></annotation-xml></semantics>", 8),
        (f"<piecewise><otherwise>{X}</otherwise><piece>{TWO}<false/></piece></piecewise>", 8),
        (f"<piecewise><piece>{X}<true/></piece><piece>{TWO}<true/></piece></piecewise>", 8),
        (f"<piecewise><piece>{X}<false/></piece></piecewise>", math.nan),
        (applied(SYMBOL.format("rateOf"), "<ci>k</ci>"), 0),
    ],
)  # fmt: skip
def test_mathml(law, expected):
    assert rates(dcme.load(sbml(law)), X=8) == pytest.approx([expected], rel=1e-14, nan_ok=True)


def test_a_local_parameter_shadows_a_global_one():
    local = '<listOfLocalParameters><localParameter id="k" value="5"/></listOfLocalParameters>'
    model = load(sbml("<ci>k</ci>", inside_law=local))
    assert (rates(model, X=1), model.parameters.to_dict()) == ([5], {"C": 1, "k": 2, "J.k": 5})
    assert rates(load(model, parameters={"J.k": 7, "k": 9}), X=1) == [7]


def test_function_arguments_shadow_the_model_and_each_other():
    functions = "function f(k, X)\n k - 2*X\nend\nfunction g(X, k)\n f(X, k)*k\nend\n"
    assert rates(load(f"{functions}=> Y; g(k, X); species X; X = 1; Y = 0; k = 9"), X=3, Y=0) == [9]


def test_a_reaction_id_is_its_rate_and_rate_of_is_the_mean_change():
    model = load("J: 2 A => ; 3*A; => B; J; => B; -rateOf(A); A = 4; B = 0")
    assert rates(model, A=5, B=0) == [15, 15, 30]


@pytest.mark.filterwarnings("ignore::sbml_dcme.ModelWarning")
def test_rate_of_works_inside_a_function():
    body = (
        f"<lambda><bvar><ci>y</ci></bvar>{applied(SYMBOL.format('rateOf'), '<ci>y</ci>')}</lambda>"
    )
    more = f"""<listOfFunctionDefinitions><functionDefinition id="f">{MATH.format(body)}
        </functionDefinition></listOfFunctionDefinitions>{rule("rateRule", TWO)}"""
    assert rates(dcme.load(sbml(applied("<ci>f</ci>", "<ci>k</ci>"), more=more)), X=3) == [2]
    with pytest.raises(dcme.ModelError, match="through the function f, gives it a formula"):
        dcme.load(sbml(applied("<ci>f</ci>", TWO), more=more))


def test_a_species_reference_id_is_its_stoichiometry():
    assignment = f'<initialAssignment symbol="n">{MATH.format("<ci>k</ci>")}</initialAssignment>'
    more = f"<listOfInitialAssignments>{assignment}</listOfInitialAssignments>"
    model = load(sbml("<ci>n</ci>", reference='id="n"', more=more))
    assert (model.stoichiometry.loc["X", "J"], rates(model, X=3)) == (-2, [2])


def test_constant_stoichiometry_math():
    formula = f"<stoichiometryMath>{MATH.format('<ci>k</ci>')}</stoichiometryMath>"
    model = load(sbml(level=2, reference="", inside_reference=formula))
    assert load(model, parameters={"k": 3}).stoichiometry.loc["X", "J"] == -3


def test_level_2_reactions_are_reversible_by_default():
    law = applied("minus", applied("times", TWO, X), "<ci>k</ci>")
    assert rates(load(sbml(law, level=2, reaction="", reference="")), X=3) == [6, 2]


@pytest.mark.parametrize("version", [1, 2])
def test_level_1(version):
    name = "specie" if version == 1 else "species"
    model = load(
        f"""<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="{version}">
        <model name="old"><listOfCompartments><compartment name="C" volume="2"/>
        </listOfCompartments><listOfSpecies><{name} name="X" compartment="C" initialAmount="6"/>
        </listOfSpecies><listOfReactions><reaction name="J" reversible="false"><listOfReactants>
        <{name}Reference {name}="X" stoichiometry="4" denominator="2"/></listOfReactants>
        <kineticLaw formula="k*pow(X, 2)*log(exp(1))"><listOfParameters>
        <parameter name="k" value="5"/></listOfParameters></kineticLaw></reaction>
        </listOfReactions></model></sbml>"""
    )
    assert (initial(model), rates(model, X=6)) == ({"X": 6}, [45])
    assert model.stoichiometry.loc["X", "J"] == -2


@pytest.mark.parametrize(("level", "version"), [(2, 1), (2, 3), (2, 5), (3, 1), (3, 2)])
def test_every_level_and_version_means_the_same(level, version):
    document = libsbml.readSBMLFromString(sbml(level=2, size='size="4"'))
    assert document.setLevelAndVersion(level, version, False)
    model = load(document, molecules_per_unit=1)
    assert (initial(model), rates(model, X=2)) == ({"X": 3}, [0.5])


def test_an_initial_assignment_is_frozen_where_it_reads_what_changes():
    model = load("X => ; a*b*c*X; X = 2*N; N = 3; a = X + time; b = N/3; c := X")
    assert rates(model, time=9, X=2) == [24]
    assert symbols(model._network.channels[0].law) == {"N", "X"}
    assert model.parameters.to_dict() == {"a": 6, "b": 1, "N": 3}
    assert rates(load(model, parameters={"N": 6}), X=2) == [96]
    assert rates(load(model, initial={"X": 1}), X=2) == [4]
    overridden = load(model, parameters={"b": 5, "c": 1})
    assert symbols(overridden._network.channels[0].law) == {"b", "c", "X"}


def test_time_is_found_through_rules_and_functions():
    model = load("function f(x)\n 2*x\nend\n=> X; a; a := b; b := f(time); X = 0")
    assert model._network.depends_on_time
    assert rates(model, time=3, X=0) == [6]
    assert not load("=> X; t; t = 3; X = 0")._network.depends_on_time


@pytest.mark.parametrize("name", ["lambda", "class", "time", "pi", "exp", "_", "k_"])
def test_any_legal_id_works(name):
    model = load(sbml().replace('"X"', f'"{name}"').replace(">X<", f">{name}<"))
    assert model.propensities({name: 4}).iloc[0, 0] == 4


def test_what_does_not_touch_the_mathematics_is_ignored():
    layout = "http://www.sbml.org/sbml/level3/version1/layout/version1"
    text = sbml(
        root=f'xmlns:l="{layout}" l:required="false"',
        model='timeUnits="undefined" sboTerm="wrong"',
        parameters='<parameter id="unused"/>',
        more=f"""<l:listOfLayouts/><extra xmlns="urn:a-tool"/>
        <annotation><species id="Y"/></annotation><listOfConstraints>
        <constraint>{MATH.format("<false/>")}</constraint></listOfConstraints>
        <listOfFunctionDefinitions><functionDefinition id="f"/></listOfFunctionDefinitions>""",
    )
    with pytest.warns(dcme.ModelWarning, match="not valid SBML.*'undefined'"):
        assert rates(dcme.load(text), X=3) == [3]


def test_a_misspelt_attribute_warns():
    with pytest.warns(dcme.ModelWarning, match="stochiometry"):
        dcme.load(sbml(reference='stochiometry="2"'))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (sbml(more=rule("rateRule", X)), "rate rule for k .* count of X feeds back"),
        (sbml(more=rule("algebraicRule", X, "")), "Algebraic rules.* X"),
        (sbml(applied(SYMBOL.format("delay"), X, TWO)), "Delays.*reaction J"),
        (sbml(applied(SYMBOL.format("distrib/normal"), X, TWO)), "distrib"),
        (sbml(reaction='fast="true"', level=2), "Fast.* J "),
        (sbml(reference='stoichiometry="0.5"'), "Fractional.*reaction J.* X"),
        (sbml(reference='id="n"', more=rule("assignmentRule", TIME, 'variable="n"')), "Varying"),
        (sbml(""), "J has no kinetic law"),
        (sbml(species=""), "X has no initial amount"),
        (sbml("<ci>q</ci>", parameters='<parameter id="q"/>'), "q has no value.*reaction J"),
        (sbml("<ci>q</ci>"), "q is not declared"),
        (sbml("<ci/>"), "MathML of the law of reaction J"),
        (sbml(applied("<ci>f</ci>", X)), "reaction J.*Unknown function 'f'"),
        (sbml(applied("divide", X)), "reaction J.*divide"),
        (sbml(applied("exp", f"<degree>{TWO}</degree>")), "MathML"),
        (sbml(applied("plus", f"<piece>{TWO}{X}</piece>")), "MathML"),
        (sbml("<cn>0,5</cn>"), "'0,5'.*not a number"),
        (sbml(species='initialAmount="0,5"'), "species X.*decimal point"),
        (sbml(parameters='<parameter id="X" value="1"/>'), "X is used twice"),
        (sbml(parameters='<parameter id="a b" value="1"/>'), "not a legal id"),
        (sbml(more="<listOfReaction/>"), "open.*'listOfReaction' is not part"),
        (sbml("<ci>k</ci>", more=rule("assignmentRule", "<ci>J</ci>")), "depends on itself"),
        (sbml(more=rule("assignmentRule", TWO, 'variable="q"')), "open.*variable 'q'"),
        ("=> X; t; X = 0", "The time is written `time`"),
        ("=> X; 1; X = 2*N", "N has no value"),
    ],
    ids=lambda value: value[:30],
)
def test_refusals_name_the_element(text, words):
    with pytest.raises(dcme.ModelError, match=words):
        dcme.load(text)


@pytest.mark.parametrize("package", ["qual", "multi", "spatial"])
def test_a_package_is_refused_where_it_is_used_or_required(package):
    root = f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{package}/version1"'
    with pytest.warns(dcme.ModelWarning, match="not valid SBML"):
        assert initial(dcme.load(sbml(root=root))) == {"X": 3}
    for text in (sbml(root=root, more="<p:listOfThings/>"), sbml(root=f'{root} p:required="true"')):
        with pytest.raises(dcme.ModelError, match=f"package {package}"):
            dcme.load(text)


def test_options_supply_missing_values():
    model = load("X => ; k*X", parameters={"k": 2}, initial={"X": 3})
    assert (initial(model), rates(model, X=3)) == ({"X": 3}, [6])
