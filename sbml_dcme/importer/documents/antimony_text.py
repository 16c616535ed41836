"""Checks on Antimony text, for the slips that Antimony passes over or words obscurely."""

import re
from collections import Counter
from itertools import accumulate

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.documents.files import Document
from sbml_dcme.importer.limits import MOST_ANTIMONY_OPERATORS, MOST_LEVELS, too_deep

_PROSE = re.compile(r'"[^"]*"|```.*?```|/\*.*?(?:\*/|\Z)|(?:#|//)[^\n]*', re.DOTALL)
_SPACES = re.compile(r"[^\S\n]|\u200b")
_LABEL = re.compile(r"(?:^|;) *(\w+)(?: +in +\w+)? *:(?!=)[^;:\n]*[-=]>", re.MULTILINE)
_UNIT_NAMES = re.compile(r"(?<!unit )\b(volume|area|length|substance|extent|time_unit)\b")
_BREAK = "~-~"
_HINTS = {
    r"\d,\d": "Write a decimal point, not a decimal comma.",
    r"<[-=]+>|<-": "Write a reaction with -> (reversible) or => (irreversible).",
    r"\*\*": "Write a power with ^.",
    r"[^\x00-\x7f]": "Outside comments and quotes, use only ASCII characters.",
}


def cleaned(document: Document) -> str:
    """The text without comments and odd spaces. Lines keep their place.

    The word `import` is left only where it is a statement, so no import can go unchecked.
    """

    def replace(match: re.Match[str]) -> str:
        if match[0].startswith(('"', "`")):
            is_file = re.search(
                r"(?i)\bimport *\Z", text[max(match.start() - 80, 0) : match.start()]
            )
            return match[0] if is_file else re.sub("(?i)(?<=imp)(?=ort)", _BREAK, match[0])
        return " " + "\n" * match[0].count("\n")

    text = _SPACES.sub(" ", document.text)
    code = _PROSE.sub(replace, text)
    _check_formulas(_PROSE.sub("", code), document.label)
    return code + "\n"


def restored(sbml: str) -> str:
    """The SBML of cleaned text, with the word `import` whole again in its display names."""
    return re.sub(f"(?i)(?<=imp){_BREAK}(?=ort)", "", sbml)


def _check_formulas(code: str, label: str) -> None:
    steps = (1 if bracket[0] == "(" else -1 for bracket in re.finditer("[()]", code))
    if any(depth > MOST_LEVELS for depth in accumulate(steps)):
        raise too_deep(label)
    for statement in re.finditer(r"[^;\n]+", code):
        if sum(map(statement[0].count, "+-*/^%!<>&|")) > MOST_ANTIMONY_OPERATORS:
            raise ModelError(
                f"{label} has a formula longer than the limit of {MOST_ANTIMONY_OPERATORS:,} "
                "operators for Antimony. Break it into assignment rules, or load it as SBML."
            )


def no_antimony(document: Document, cause: str) -> ModelError:
    """The error for Antimony text on a machine that cannot read it."""
    return ModelError(
        f"{document.label} is not SBML. To read it as Antimony takes the package antimony, 3.1 or "
        f"later, but {cause}.",
        remedies=[
            Remedy('Install it with pip install "antimony>=3.1".'),
            Remedy(
                "Where pip finds none, as on Linux with an Arm processor and on older Macs, give "
                "the model as SBML or as a tellurium model."
            ),
        ],
    )


def syntax_error(document: Document, complaint: str) -> ModelError:
    """Antimony's complaint, with the line that it is about and a likely remedy."""
    if details := re.findall(r"^Reference:.*\n +(.+)", complaint, re.MULTILINE):
        faults = " ".join(dict.fromkeys(d.strip() for d in details if "flattened" not in d))
        return ModelError(f"{document.label} is Antimony that makes invalid SBML: {faults[:600]}")
    complaint = " ".join(complaint.split())[:400]
    place = re.match(r"Error in model string, line (\d+): ", complaint)
    if complaint.startswith("UnicodeDecodeError") and (
        odd := re.search(r"[^\x00-\x7f]", code := _PROSE.sub(_blank, document.text))
    ):
        number, complaint = code.count("\n", 0, odd.start()) + 1, f"unexpected {odd[0]!r}"
    elif place:
        number, complaint = int(place[1]), complaint[place.end() :]
    else:
        return ModelError(f"{document.label} is not SBML, and Antimony cannot read it: {complaint}")
    lines = document.text.rstrip().split("\n")
    line = lines[max(min(number, len(lines)), 1) - 1].strip()[:200]
    if "unit definition" in complaint.lower() and (word := _UNIT_NAMES.search(line)):
        return ModelError(
            f"{document.label} uses the name {word[1]} in line {number}, {line!r}, but Antimony "
            f"reserves that word for a unit. Rename it everywhere, for example to {word[1]}_."
        )
    hints = (hint for pattern, hint in _HINTS.items() if re.search(pattern, line))
    return ModelError(
        f"{document.label} is not SBML, and Antimony cannot read its line {number}, {line!r}: "
        f"{complaint.rstrip('.')}. {next(hints, 'Mend that line, or give an SBML file.')}"
    )


def _blank(match: re.Match[str]) -> str:
    return "\n" * match[0].count("\n")


def remark_on(code: str, models: list[str], remarks: Remarks) -> None:
    """Warn of the reactions and models of some cleaned text that Antimony leaves out."""
    for part in re.split(r"\b(?:model|module|end)\b", _PROSE.sub("", code)):
        if twice := [name for name, uses in Counter(_LABEL.findall(part)).items() if uses > 1]:
            remarks.warn(
                f"Several reactions are named {listing(twice)}, and Antimony keeps only the last "
                "of each name. Give each its own."
            )
    words = Counter(re.findall(r"\w+", code))
    defined = set(re.findall(r"\b(?:model|module) +(\w+)", code))
    if unused := [name for name in models[1:] if name in defined and words[name] == 1]:
        read = "the text outside any model" if models[0] == "__main" else f"model {models[0]}"
        remarks.warn(
            f"Antimony reads {read} and leaves out {listing(unused)}. Put the model that you mean "
            "last, with nothing after its `end`."
        )
