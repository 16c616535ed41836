"""Checks that an XML tree is SBML whose packages can be passed over, and reduces it to the core."""

import re
from functools import lru_cache

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.importer.sbml.attributes import describe

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/")
_REFUSED = ("qual", "multi", "spatial", "arrays", "dyn")
_HARMLESS = ("comp", "distrib", "fbc", "layout", "render", "groups", "req", "l3v2extendedmath")


def check_document(root: Element, label: str) -> Element:
    """The `<model>` of an SBML document. Refuses other XML, and unsupported packages."""
    if root.tag != "sbml":
        raise ModelError(f"{label} is XML with the root <{root.tag}>, not SBML. Export it as SBML.")
    _drop_prefixes(root)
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
    elements = [model]
    for element in elements:
        if _package(element.namespace) in _REFUSED:
            raise _refused(_package(element.namespace), f"the {describe(element)} uses it")
        if " " in "".join(element.attributes):
            _drop_prefixes(element)
        if element.children:
            _check_children(element)
            elements += element.children
    return model


def _check_children(element: Element) -> None:
    """Drop a list's members of other packages, and refuse a part that is given twice."""
    if element.tag.startswith("listOf"):
        element.children = [x for x in element.children if x.namespace in (element.namespace, "")]
    elif element.tag in ("reaction", "event", "speciesReference"):
        # libSBML reports this in Level 2 only as a general fault of the schema.
        parts = [child.tag for child in element.children if not child.tag.startswith("listOf")]
        if len(set(parts)) < len(parts):
            raise ModelError(f"The {describe(element)} has a part twice. Remove one of them.")


def _drop_prefixes(element: Element) -> None:
    """Give the attributes in an element's own namespace their plain names."""
    for key in [key for key in element.attributes if " " in key]:
        namespace, _, name = key.rpartition(" ")
        if _package(namespace) in _REFUSED and element.tag != "sbml":
            raise _refused(_package(namespace), f"the {describe(element)} uses it")
        value = element.attributes[key]
        if namespace == element.namespace and element.attributes.setdefault(name, value) != value:
            raise ModelError(f"The {describe(element)} has two values for {name}. Remove one.")


@lru_cache(maxsize=64)
def _package(name: str) -> str:
    match = _PACKAGE.match(name)
    return match[1] if match else ""


def _refused(package: str, evidence: str) -> ModelError:
    return ModelError(
        f"The SBML package {package} is not supported, and {evidence}. "
        "Export the model as core SBML, with reactions and kinetic laws."
    )
