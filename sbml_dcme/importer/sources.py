"""From whatever the user hands over to a description."""

import threading
from pathlib import Path
from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.reader import read_model
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.xml_tree import parse_xml

_lock = threading.Lock()


def describe(source: Any) -> Description:
    """Read a path, or SBML or Antimony text."""
    name, text = "model", source
    if not isinstance(source, str) or not any(mark in source for mark in "\n;<>="):
        try:
            name, text = Path(source).stem, Path(source).read_text(encoding="utf-8")
        except (OSError, TypeError, ValueError) as error:
            raise ModelError(f"Cannot read the model: {error}") from None
    if not text.lstrip().startswith("<"):
        import antimony

        with _lock:
            if antimony.loadAntimonyString(text) < 0:
                raise ModelError(antimony.getLastError())
            text = antimony.getSBMLString(antimony.getMainModuleName())
            antimony.clearPreviousLoads()
    root = parse_xml(text, name)
    model = root.child("model")
    if model is None or root.get("level") not in ("2", "3"):
        raise ModelError(f"{name} is not an SBML model of Level 2 or 3.")
    return read_model(model, int(root.get("level")), name, Remarks())
