"""Checks that an XML tree is SBML, and holds nothing that reading it would pass over.

A misspelt element or attribute would otherwise be the same as a missing one.
"""

import re

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.sbml.attributes import describe

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/")
_REFUSED = ("qual", "multi", "spatial", "arrays", "dyn")
_HARMLESS = ("comp", "distrib", "fbc", "layout", "render", "groups", "req", "l3v2extendedmath")

_PARAMETER = ("", "value units constant")
_FORMULA = ("math", "")
_REFERENCES = ("speciesReference", "")
_GRAMMAR = {
    "model": (
        "listOfFunctionDefinitions listOfUnitDefinitions listOfCompartmentTypes listOfSpeciesTypes "
        "listOfCompartments listOfSpecies listOfParameters listOfInitialAssignments listOfRules "
        "listOfConstraints listOfReactions listOfEvents",
        "substanceUnits timeUnits volumeUnits areaUnits lengthUnits extentUnits conversionFactor",
    ),
    "listOfCompartments": ("compartment", ""),
    "compartment": ("", "size spatialDimensions units outside constant compartmentType"),
    "listOfSpecies": ("species", ""),
    "species": (
        "",
        "compartment initialAmount initialConcentration substanceUnits spatialSizeUnits charge "
        "hasOnlySubstanceUnits boundaryCondition constant speciesType conversionFactor",
    ),
    "listOfParameters": ("parameter localParameter", ""),
    "listOfLocalParameters": ("parameter localParameter", ""),
    "parameter": _PARAMETER,
    "localParameter": _PARAMETER,
    "listOfInitialAssignments": ("initialAssignment", ""),
    "initialAssignment": ("math", "symbol"),
    "listOfRules": ("assignmentRule rateRule algebraicRule", ""),
    "assignmentRule": ("math", "variable"),
    "listOfReactions": ("reaction", ""),
    "reaction": (
        "listOfReactants listOfProducts listOfModifiers kineticLaw",
        "reversible fast compartment",
    ),
    "listOfReactants": _REFERENCES,
    "listOfProducts": _REFERENCES,
    "speciesReference": ("stoichiometryMath", "species stoichiometry constant"),
    "stoichiometryMath": _FORMULA,
    "kineticLaw": ("math listOfParameters listOfLocalParameters", "timeUnits substanceUnits"),
    "listOfEvents": ("event", ""),
    "event": (
        "trigger delay priority listOfEventAssignments",
        "useValuesFromTriggerTime timeUnits",
    ),
    "trigger": ("math", "initialValue persistent"),
    "delay": _FORMULA,
    "priority": _FORMULA,
    "listOfEventAssignments": ("eventAssignment", ""),
    "eventAssignment": ("math", "variable"),
}
"""The children and attributes of each element that bears on the mathematics."""

_ALLOWED = {
    tag: (set(children.split()), {"id", "name", "metaid", "sboTerm", *attributes.split()})
    for tag, (children, attributes) in _GRAMMAR.items()
}


def check_document(root: Element, label: str) -> Element:
    """The `<model>` of an SBML document. Refuses other XML, and unsupported packages."""
    if root.tag != "sbml":
        raise ModelError(f"{label} is XML with the root <{root.tag}>, not SBML. Export it as SBML.")
    if root.get("level") not in ("1", "2", "3"):
        raise ModelError(f"{label} has SBML level {root.get('level')[:20]!r}. Use level 1, 2 or 3.")
    model = root.child("model")
    if model is None:
        raise ModelError(f"{label} is SBML without a <model>. Export the model again.")
    for key, value in root.attributes.items():
        package = _package(key)
        if (
            key.endswith(" required")
            and value.strip() in ("true", "1")
            and package not in _HARMLESS
        ):
            raise _refused(package or key, "the model requires it")
    for element in model.descendants():
        for name in (element.namespace, *element.attributes):
            if name.startswith("http") and (package := _package(name)) in _REFUSED:
                raise _refused(package, f"the {describe(element)} uses it")
    return model


def _package(name: str) -> str:
    match = _PACKAGE.match(name)
    return match[1] if match else ""


def _refused(package: str, evidence: str) -> ModelError:
    return ModelError(
        f"The SBML package {package} is not supported, and {evidence}. "
        "Export the model as core SBML, with reactions and kinetic laws."
    )


def check_grammar(model: Element, remarks: Remarks) -> None:
    """Refuse elements that SBML does not have, and warn of such attributes.

    Elements of other namespaces, such as a layout, are taken out of the tree.
    """
    unknown = []
    pending = [model]
    for element in pending:
        children, attributes = _ALLOWED["model" if element is model else element.tag]
        odd = [key for key in element.attributes if key not in attributes and " " not in key]
        unknown += [f"{key} of the {describe(element)}" for key in odd]
        own = (element.namespace, model.namespace, "")
        content = element.children = [
            child
            for child in element.content()
            if child.tag in children or (child.namespace in own and not _package(child.namespace))
        ]
        single = [child.tag for child in content if not child.tag.startswith("listOf")]
        if not element.tag.startswith("listOf") and len(set(single)) < len(single):
            raise ModelError(f"The {describe(element)} has a part twice. Remove one of them.")
        for child in content:
            if child.tag not in children:
                raise ModelError(
                    f"SBML has no <{child.tag}> inside <{element.tag}>, as at line {child.line}. "
                    "Check its spelling, or move it into an annotation."
                )
        pending += [child for child in content if child.tag in _ALLOWED]
    if unknown:
        remarks.warn(
            f"Attributes that SBML does not have are ignored: {listing(unknown, 3)}. "
            "Check their spelling."
        )
