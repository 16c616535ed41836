"""XML text as a tree of elements, within the limits and without entities."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.limits import MOST_ELEMENTS, MOST_LEVELS, too_deep

_CUT_OFF = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
    )
}
_REMARKS = ("notes", "annotation", "annotation-xml")


@dataclass(slots=True, eq=False, repr=False)
class Element:
    """An XML element. An attribute in a namespace has the key `"namespace name"`.

    `text` is its own text, with a `|` wherever a child stands.
    """

    tag: str
    namespace: str
    attributes: dict[str, str]
    line: int
    children: list[Element] = field(default_factory=list)
    text: str = ""

    def get(self, name: str, default: str = "") -> str:
        """An attribute without the spaces around it."""
        return self.attributes.get(name, default).strip()

    def child(self, tag: str) -> Element | None:
        """The first child with a tag."""
        return next((child for child in self.children if child.tag == tag), None)

    def items(self, *lists: str) -> list[Element]:
        """The members of the child lists with these tags, without notes and annotations."""
        found = [child for child in self.children if child.tag in lists]
        return [item for child in found for item in child.content()]

    def content(self) -> list[Element]:
        """The children without notes and annotations."""
        return [child for child in self.children if child.tag not in _REMARKS]

    def descendants(self) -> Iterator[Element]:
        """This element and all within it, without notes and annotations."""
        pending = [self]
        while pending:
            element = pending.pop()
            yield element
            if element.children:
                pending += reversed(element.content())


def without_declaration(text: str) -> str:
    """XML text without its declaration, whose encoding no longer applies."""
    return re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)


def parse_xml(text: str, label: str) -> Element:
    """The root element. `label` names the input in messages."""
    builder = _TreeBuilder(label)
    try:
        builder.parser.Parse(without_declaration(text), True)
    except expat.ExpatError as error:
        raise _malformed(error, label) from None
    return builder.path[0][0].children[0]


class _TreeBuilder:
    """Of a note or annotation, only the outermost elements are kept."""

    def __init__(self, label: str) -> None:
        self.label = label
        self.path: list[tuple[Element, list[str]]] = [(Element("", "", {}, 0), [])]
        self.skipped_levels = self.elements = 0
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        parser.CharacterDataHandler = self.characters
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self.refuse_entity
        parser.AttlistDeclHandler = self.refuse_entity

    def start(self, name: str, attributes: dict[str, str]) -> None:
        path = self.path
        if len(path) + self.skipped_levels > MOST_LEVELS:
            raise too_deep(self.label)
        if len(path) > 1 and path[-2][0].tag in _REMARKS:
            self.skipped_levels += 1
            return
        self.elements += 1
        if self.elements > MOST_ELEMENTS:
            raise ModelError(
                f"{self.label} has more than the limit of {MOST_ELEMENTS:,} XML elements. "
                "Load a part of the model."
            )
        namespace, _, tag = name.rpartition(" ")
        element = Element(tag, namespace, attributes, self.parser.CurrentLineNumber)
        path[-1][0].children.append(element)
        path[-1][1].append("|")
        path.append((element, []))

    def characters(self, piece: str) -> None:
        if not self.skipped_levels:
            self.path[-1][1].append(piece)

    def end(self, name: str) -> None:
        if self.skipped_levels:
            self.skipped_levels -= 1
        else:
            element, pieces = self.path.pop()
            element.text = "".join(pieces).strip()

    def refuse_entity(self, *declaration: object) -> None:
        raise ModelError(
            f"{self.label} has an XML entity declaration or DTD, which is not read. "
            "Remove its DOCTYPE."
        )


def _malformed(error: expat.ExpatError, label: str) -> ModelError:
    if error.code in _CUT_OFF:
        return ModelError(
            f"{label} is cut off: it ends at line {error.lineno}, before its XML is complete. "
            "Download or save it again."
        )
    return ModelError(
        f"{label} is not well-formed XML: {expat.errors.messages[error.code]} at line "
        f"{error.lineno}, column {error.offset + 1}. Mend that line, or export the model again."
    )
