"""The files that a model imports, gathered so that Antimony and libSBML see no others.

Each import is checked and read here, and its reference is replaced by a plain new name.
"""

import html
import re

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.antimony_text import cleaned
from sbml_dcme.importer.documents.files import Document
from sbml_dcme.importer.documents.validation import check_document
from sbml_dcme.importer.documents.xml_tree import parse_xml, without_declaration
from sbml_dcme.importer.limits import MOST_IMPORTS, check_bytes

_IN_ANTIMONY = re.compile(r'\bimport\b[ \t]*(?:"([^"\n]*)")?', re.IGNORECASE)
_IN_SBML = re.compile(
    r"""<!--.*?-->|(externalModelDefinition\s[^<]*?\bsource\s*=\s*)(?:"([^"<]*)"|'([^'<]*)')""",
    re.DOTALL,
)


def with_imports(document: Document) -> tuple[str, dict[str, str]]:
    """A document's text and the texts of all that it imports, by their new names."""
    gatherer = _Gatherer()
    text = gatherer.rewrite(document)
    files: dict[str, str] = {}
    for name, imported in gatherer.found:
        declaration = '<?xml version="1.0" encoding="UTF-8"?>' if imported.is_xml else ""
        files[name] = declaration + gatherer.rewrite(imported) + "\n"
    return text, files


class _Gatherer:
    def __init__(self) -> None:
        self.found: list[tuple[str, Document]] = []
        self._names: dict[str, str] = {}
        self._size = 0

    def rewrite(self, document: Document) -> str:
        return self._sbml(document) if document.is_xml else self._antimony(document)

    def _new_name(self, document: Document, reference: str) -> str:
        imported = document.imported(reference)
        self._size += len(imported.text)
        check_bytes(self._size, f"{document.label}, with its imports,")
        if imported.path not in self._names:
            if len(self.found) == MOST_IMPORTS:
                raise ModelError(
                    f"The model imports more than the limit of {MOST_IMPORTS} files. Merge some."
                )
            name = self._names[imported.path] = f"imported_file_{len(self.found) + 1}"
            self.found.append((name, imported))
        return self._names[imported.path]

    def _antimony(self, document: Document) -> str:
        def replace(match: re.Match[str]) -> str:
            if match[1] is None:
                raise ModelError(
                    f"{document.label} has an `import` without a file name in quotes after it. "
                    'Write import "file.ant".'
                )
            return f'import "{self._new_name(document, match[1])}"'

        return _IN_ANTIMONY.sub(replace, cleaned(document))

    def _sbml(self, document: Document) -> str:
        def replace(match: re.Match[str]) -> str:
            if match[1] is None:
                return match[0]
            return (
                f'{match[1]}"{self._new_name(document, html.unescape(match[2] or match[3] or ""))}"'
            )

        check_document(parse_xml(document.text, document.label), document.label)
        text = _IN_SBML.sub(replace, without_declaration(document.text))
        for element in parse_xml(text, document.label).descendants():
            for key, value in element.attributes.items():
                is_source = element.tag == "externalModelDefinition" and key.endswith("source")
                if is_source and value not in self._names.values():
                    raise ModelError(
                        f"{document.label} has an import at line {element.line} that cannot be "
                        'read. Write it as comp:source="file.xml".'
                    )
        return text
