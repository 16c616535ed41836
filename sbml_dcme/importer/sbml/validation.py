"""libSBML's verdict on a document: a refusal where its meaning is open, and else a warning."""

import re
import threading
from collections.abc import Callable, Iterable
from functools import partial

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.converter import LONGEST_CACHED, Complaint, convert
from sbml_dcme.importer.documents.xml_tree import without_declaration
from sbml_dcme.importer.remarks import Remarks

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


def start_validation(text: str, label: str) -> Callable[[], list[Complaint] | None]:
    """A function that gives the errors that libSBML finds, or None if it cannot check the text.

    libSBML starts on a long text at once, and works beside the caller.
    """
    text = without_declaration(text)
    if len(text) <= LONGEST_CACHED:
        return partial(_check, text, label)
    found: list[list[Complaint] | None] = [None]
    worker = threading.Thread(target=lambda: found.append(_check(text, label)), daemon=True)
    worker.start()

    def verdict() -> list[Complaint] | None:
        worker.join()
        return found[-1]

    return verdict


def _check(text: str, label: str) -> list[Complaint] | None:
    try:
        reply = convert("validate", text, {}, label)
    except ModelError:
        return None
    return reply.details if reply.succeeded else None


def judge(complaints: Iterable[Complaint] | None, label: str, remarks: Remarks) -> None:
    """Refuse a document for one of its errors, or warn of them."""
    if complaints is None:
        remarks.warn(
            "libSBML could not validate the model within its limits, so faults in its SBML may "
            "have gone unnoticed. Compare what was read with what you meant."
        )
        return
    sentences = {}
    for rule, line, text in complaints:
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
