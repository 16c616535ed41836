"""Whether a document is SBML that can be read.

`check_document` refuses other XML and the packages that change a model's meaning, and reduces the
tree to the core. The rules of SBML are left to libSBML: an error that it finds is a refusal where
the meaning is open, and else a warning. It is never shown the packages that are ignored, so no
fault in a drawing can stop a load.
"""

import re
import threading
from collections.abc import Callable, Iterable
from functools import lru_cache, partial

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.documents.attributes import describe
from sbml_dcme.importer.documents.converter import LONGEST_CACHED, SbmlError, convert
from sbml_dcme.importer.documents.xml_tree import Element, without_declaration, without_elements

_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d/(\w+)/")
_REFUSED = ("qual", "multi", "spatial", "arrays", "dyn")
_IGNORED = ("fbc", "layout", "render", "groups", "req")
_HARMLESS = ("comp", "distrib", "l3v2extendedmath", *_IGNORED)
_LEVEL_2_PICTURES = "http://projects.eml.org/bcb/sbml/"
_MENTIONS_IGNORED = re.compile(
    rf"/version\d/({'|'.join(_IGNORED)})/|{re.escape(_LEVEL_2_PICTURES)}|listOfUncertainties"
)

_MOST_SHOWN = 3

_OPEN_RULES = {
    10302,  # a unit is defined twice
    10304, 10305, 10306, 20802,  # a value is assigned twice
    20201,  # there are two models
    20609,  # both an initial amount and an initial concentration
    21104,  # a list of reactants or products holds something else
    20801, 20901, 21211,  # an assignment to what is not there
}  # fmt: skip
"""The numbers of SBML's validation rules whose breach leaves the meaning open."""

_OPEN_WORDS = re.compile(
    r"element '\w+' is not part of|(only|more than) one <(?!annotation|notes)"
    r"|<functionDefinition> id .* conflicts .* <functionDefinition>",
    re.IGNORECASE,
)
"""How libSBML words an unknown element, a part given twice and a function defined twice."""


_ABOUT_PICTURES = re.compile(r"package '(layout|render)")
"""libSBML objects to the way that COPASI declares these in Level 2."""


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
            elements += (x for x in element.children if not _is_ignored(x.namespace, x.tag))
    return model


def _is_ignored(namespace: str, tag: str) -> bool:
    is_picture = namespace.startswith(_LEVEL_2_PICTURES)
    return is_picture or _package(namespace) in _IGNORED or tag == "listOfUncertainties"


def without_ignored_packages(text: str) -> str:
    """A document's text for libSBML."""
    return without_elements(text, _is_ignored) if _MENTIONS_IGNORED.search(text) else text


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


def start_validation(text: str, label: str) -> Callable[[], list[SbmlError] | None]:
    """A function that gives the errors that libSBML finds, or None if it cannot check the text.

    libSBML starts on a long text at once, and works beside the caller.
    """
    text = without_declaration(without_ignored_packages(text))
    if len(text) <= LONGEST_CACHED:
        return partial(_check, text, label)
    found: list[list[SbmlError] | None] = [None]
    worker = threading.Thread(target=lambda: found.append(_check(text, label)), daemon=True)
    worker.start()

    def wait() -> list[SbmlError] | None:
        worker.join()
        return found[-1]

    return wait


def _check(text: str, label: str) -> list[SbmlError] | None:
    try:
        reply = convert("validate", text, {}, label)
    except ModelError:
        return None
    return reply.details if reply.succeeded else None


def report_errors(errors: Iterable[SbmlError] | None, label: str, remarks: Remarks) -> None:
    """Refuse a document for one of its errors, or warn of them."""
    if errors is None:
        remarks.warn(
            "libSBML could not validate the model within its limits, so faults in its SBML may "
            "have gone unnoticed. Compare what was read with what you meant."
        )
        return
    sentences = {}
    for rule, line, text in errors:
        if _ABOUT_PICTURES.search(text):
            continue
        sentence = f"{text[:300].rstrip('.')} (rule {rule}{f', line {line}' * bool(line)})."
        if rule in _OPEN_RULES or _OPEN_WORDS.search(text):
            raise ModelError(
                f"{label} is not valid SBML, and its meaning is open: {sentence} Mend that, or "
                "export the model again."
            )
        sentences[text] = sentence
    if sentences:
        shown = sorted(sentences.values(), key=lambda sentence: "is missing" in sentence)
        more = len(shown) - _MOST_SHOWN
        remarks.warn(
            f"The model is not valid SBML, and is read as far as it is clear: "
            f"{' '.join(shown[:_MOST_SHOWN])}{f' There are {more} more faults.' * (more > 0)} "
            "Mend the file, or export it again."
        )
