"""From whatever the user hands over to a description.

Objects of libSBML and RoadRunner are recognised by their methods, and read as XML text. So neither
library is imported here, and it does not matter which SWIG module has claimed their types.
"""

import os
import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.documents.antimony_text import (
    no_antimony,
    remark_on,
    restored,
    syntax_error,
)
from sbml_dcme.importer.documents.converter import convert
from sbml_dcme.importer.documents.decoding import read_within_limit
from sbml_dcme.importer.documents.files import Document, from_content, from_path
from sbml_dcme.importer.documents.imports import with_imports
from sbml_dcme.importer.documents.validation import (
    check_document,
    report_errors,
    start_validation,
    without_ignored_packages,
)
from sbml_dcme.importer.documents.xml_tree import Element, parse_xml
from sbml_dcme.importer.sbml.reader import read_model
from sbml_dcme.importer.simulator import is_simulator, with_current_values
from sbml_dcme.network.expression import symbols

_ANTIMONY_COMPARTMENT = "default_compartment"
_HTML = re.compile(r"<(!doctype\s+html|html|head|body)\b", re.IGNORECASE)


def describe(source: Any) -> Description:
    """Read any source that `load` takes, other than a `Model`."""
    if is_simulator(source):
        document = from_content(source.getSBML(), "The RoadRunner model")
        description = with_current_values(_read(document), source)
    else:
        is_bundled = isinstance(source, Path) and source in example_files().values()
        description = _read(_document(source), is_valid=is_bundled)
    return _without_implicit_compartment(description)


@cache
def example_files() -> dict[str, Path]:
    """The bundled SBML files by name. They lie in an installed package, or beside a checkout's."""
    package = Path(__file__).resolve().parent.parent
    folder = package / "sbml_models"
    files = (folder if folder.is_dir() else package.parent / "sbml_models").glob("*.xml")
    return {file.stem: file for file in sorted(files)}


def _document(source: Any) -> Document:
    if isinstance(source, os.PathLike) or (isinstance(source, str) and _is_path(source)):
        return from_path(Path(os.fsdecode(source)))
    if isinstance(source, str):
        return from_content(source, "The text")
    if isinstance(source, bytes | bytearray):
        return from_content(bytes(source), "The data")
    if not isinstance(source, type) and hasattr(source, "getSBMLDocument"):
        return _from_libsbml(source)
    if not isinstance(source, type) and hasattr(source, "read"):
        return _from_stream(source)
    raise ModelError(
        f"A model cannot be read from {type(source).__name__}. Give a path, an open file, SBML or "
        "Antimony text, or a tellurium or libSBML model."
    )


def _is_path(text: str) -> bool:
    if "\n" in text or "\r" in text or not text.strip():
        return False
    if os.path.exists(text):
        return True
    has_suffix = re.search(r"\.[A-Za-z]\w{0,5}\Z", text[-8:])
    return not re.search(r"[<>]" if has_suffix else r"[<>;=]", text)


def _from_stream(stream: Any) -> Document:
    """The rest of an open file, which is left where it was if it can be."""
    name = getattr(stream, "name", None)
    path = Path(name) if isinstance(name, str | Path) and os.path.isfile(name) else None
    label = f"The file {path}" if path else "The open file"
    try:
        start = stream.tell() if hasattr(stream, "seekable") and stream.seekable() else None
        # A text file's own encoding is often just the locale's, so its bytes are the better guide.
        is_fresh_text = start == 0 and hasattr(stream, "buffer")
        content = read_within_limit(stream.buffer if is_fresh_text else stream, label)
        if start is not None:
            stream.seek(start)
    except ModelError:
        raise
    except (EOFError, OSError, ValueError) as error:
        raise ModelError(f'{label} cannot be read: {error}. Open it with mode "rb".') from None
    return from_content(content, label, path)


def _from_libsbml(source: Any) -> Document:
    if source.getElementName() not in ("sbml", "model"):
        raise ModelError(f"This libSBML object is a {source.getElementName()}. Give its model.")
    document = source if source.getElementName() == "sbml" else source.getSBMLDocument()
    if document is None:
        level, version = source.getLevel(), source.getVersion()
        root = f'sbml xmlns="{source.getURI()}" level="{level}" version="{version}"'
        text = f"<{root}>{source.toSBML()}</sbml>"
        return from_content(text, "The libSBML model")
    location = unquote(document.getLocationURI()).removeprefix("file:")
    path = Path(location) if os.path.isfile(location) else None
    return from_content(document.toSBML(), "The libSBML document", path)


def _read(document: Document, is_valid: bool = False) -> Description:
    remarks, label = Remarks(), document.label
    if not document.is_xml:
        root = parse_xml(_from_antimony(document, remarks), label)
        return _described(document, root, check_document(root, label), remarks)
    head = document.text.lstrip()[:2000]
    if _HTML.search(head) and "<sbml" not in head:
        raise ModelError(
            f"{label} is an HTML web page, not a model. Use the page's link to download the raw "
            "file."
        )
    root = parse_xml(document.text, label)
    model = check_document(root, label)
    if root.get("level") == "1" or model.items("listOfSubmodels"):
        root = _converted(document, root, remarks)
        return _described(document, root, check_document(root, label), remarks)
    if is_valid:
        return _described(document, root, model, remarks)
    # Our own limits refuse a hostile formula at once, so libSBML is waited for only after them.
    wait_for_errors = start_validation(document.text, label)
    description = _described(document, root, model, remarks)
    report_errors(wait_for_errors(), label, remarks)
    return description.with_remarks(remarks)


def _described(document: Document, root: Element, model: Element, remarks: Remarks) -> Description:
    name = Path(document.path).name.partition(".")[0] or "model"
    return read_model(model, int(root.get("level")), name, remarks)


def _from_antimony(document: Document, remarks: Remarks) -> str:
    code, imports = with_imports(document)
    reply = convert("antimony", code, imports, document.label)
    if not reply.succeeded and reply.details:
        raise no_antimony(document, reply.details[0])
    if not reply.succeeded:
        raise syntax_error(document, reply.text)
    remark_on(code, reply.details, remarks)
    return restored(reply.text)


def _converted(document: Document, root: Element, remarks: Remarks) -> Element:
    """A document of Level 1, or with submodels, as libSBML rewrites it."""
    is_old = root.get("level") == "1"
    if not is_old:
        remarks.note("Submodels are flattened: X of submodel A is named A__X.")
    text, imports = with_imports(document)
    reply = convert("sbml", without_ignored_packages(text), imports, document.label)
    if not reply.succeeded:  # a submodel's deletion may name a part of an ignored package
        reply = convert("sbml", text, imports, document.label)
    if not reply.succeeded:
        task = "convert it from Level 1" if is_old else "flatten its submodels"
        raise ModelError(
            f"{document.label} is faulty, and libSBML cannot {task}: {reply.text[:600]}"
        )
    report_errors(reply.details, document.label, remarks)
    return parse_xml(reply.text, document.label)


def _without_implicit_compartment(description: Description) -> Description:
    """Leave out the compartment of size 1 that Antimony adds, so that laws stay as typed."""
    name = _ANTIMONY_COMPARTMENT
    if description.values.get(name) != 1 or name in description.assigned:
        return description
    if name in symbols(*description.formulas()):
        return description
    species = {
        key: replace(one, compartment=None) if one.compartment == name else one
        for key, one in description.species.items()
    }
    values = {key: value for key, value in description.values.items() if key != name}
    return replace(description, species=species, values=values)
