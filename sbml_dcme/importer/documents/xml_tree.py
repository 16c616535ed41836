"""XML text as a tree of elements, within the limits and without entities."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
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
_ASIDES = ("notes", "annotation", "annotation-xml")
DELAY_TAG = "DelayType"


@dataclass(slots=True, eq=False, repr=False)
class Element:
    """An XML element. An attribute in a namespace has the key `"namespace name"`.

    `text` is its own text, with a `|` wherever a child stands. Notes and annotations are not among
    the `children`; only the outermost elements within them are kept, as `annotations`, and with
    its text the one in which bioscrape stores a delay.
    """

    tag: str
    namespace: str
    attributes: dict[str, str]
    line: int
    children: list[Element]
    text: str = ""
    annotations: list[Element] | None = None

    def get(self, name: str, default: str = "") -> str:
        """An attribute without the spaces around it."""
        return self.attributes.get(name, default).strip()

    def child(self, tag: str) -> Element | None:
        """The first child with a tag."""
        for child in self.children:
            if child.tag == tag:
                return child
        return None

    def items(self, *lists: str) -> list[Element]:
        """The members of the child lists with these tags."""
        items = []
        for child in self.children:
            if child.tag in lists:
                items += child.children
        return items

    def descendants(self) -> list[Element]:
        """This element and all within it, each before its children."""
        found = [self]
        for element in found:
            found += element.children
        return found


def without_declaration(text: str) -> str:
    """XML text without its declaration, whose encoding no longer applies."""
    return re.sub(r"\A(\s*)<\?xml\s[^>]*\?>", r"\1", text)


def without_elements(text: str, is_dropped: Callable[[str, str], bool]) -> str:
    """XML text that `parse_xml` accepts, less the elements chosen by their namespace and tag.

    Lines keep their numbers.
    """
    data = without_declaration(text).encode(errors="surrogatepass")
    parser = expat.ParserCreate("utf-8", namespace_separator=" ")
    cuts, depth = [0], 0  # text is kept and dropped in turn between the cuts

    def at_tag(step: int, name: str, attributes: object = None) -> None:
        nonlocal depth
        if not depth and len(cuts) % 2 == 0:
            cuts.append(parser.CurrentByteIndex)
        if not depth and step > 0 and is_dropped(*name.rpartition(" ")[::2]):
            cuts.append(parser.CurrentByteIndex)
            depth = 1
        elif depth:
            depth += step

    parser.StartElementHandler, parser.EndElementHandler = partial(at_tag, 1), partial(at_tag, -1)
    parser.Parse(data, True)
    parts = [data[start:end] for start, end in pairwise([*cuts, len(data)])]
    parts[1::2] = [b"\n" * part.count(b"\n") for part in parts[1::2]]
    return b"".join(parts).decode(errors="surrogatepass")


def parse_xml(text: str, label: str) -> Element:
    """The root element. `label` names the input in messages."""
    builder = _TreeBuilder(label)
    try:
        builder.parser.Parse(without_declaration(text), True)
    except expat.ExpatError as error:
        raise _malformed(error, label) from None
    finally:
        del builder.parser  # its handlers refer back to the builder, which would keep the tree
    return builder.path[0].children[0]


class _TreeBuilder:
    """`path` has the open elements, and `marks` where the text of each begins in `pieces`.

    `levels_aside` counts the open elements of a note or annotation, which are not in `path`.
    """

    def __init__(self, label: str) -> None:
        self.label = label
        self.path = [Element("", "", {}, 0, [])]
        self.pieces: list[str] = []
        self.marks: list[int] = []
        self.levels_aside = self.elements = 0
        self.parser = parser = expat.ParserCreate(namespace_separator=" ")
        parser.buffer_text = True
        parser.StartElementHandler = self.start
        parser.EndElementHandler = self.end
        parser.CharacterDataHandler = self.pieces.append
        parser.EntityDeclHandler = parser.SkippedEntityHandler = self.refuse_entity
        parser.AttlistDeclHandler = self.refuse_entity

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if len(self.marks) >= MOST_LEVELS:
            raise too_deep(self.label)
        self.marks.append(len(self.pieces))
        if self.levels_aside > 1 and not name.endswith(DELAY_TAG):
            self.levels_aside += 1
            return
        self.elements += 1
        if self.elements > MOST_ELEMENTS:
            raise ModelError(
                f"{self.label} has more than the limit of {MOST_ELEMENTS:,} XML elements. "
                "Load a part of the model."
            )
        namespace, _, tag = name.rpartition(" ")
        element = Element(tag, namespace, attributes, self.parser.CurrentLineNumber, [])
        parent = self.path[-1]
        if self.levels_aside:
            parent.annotations = parent.annotations or []
            parent.annotations.append(element)
            self.levels_aside += 1
        elif tag in _ASIDES and parent.tag:
            self.levels_aside = 1
        else:
            parent.children.append(element)
            self.path.append(element)

    def end(self, name: str) -> None:
        mark, pieces = self.marks.pop(), self.pieces
        if self.levels_aside:
            self.levels_aside -= 1
            if name.endswith(DELAY_TAG) and (kept := self.path[-1].annotations):
                kept[-1].text = "".join(pieces[mark:]).strip()
        else:
            self.path.pop().text = "".join(pieces[mark:]).strip()
        pieces[mark:] = "|"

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
