"""The values of SBML's attributes, and the units that they name."""

import math
import re
from collections.abc import Mapping

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.network.functions import AVOGADRO

ID = re.compile(r"[^\W\d]\w*")

_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0}


def flag(element: Element, name: str, default: bool = False) -> bool:
    """A boolean attribute."""
    text = element.get(name, str(default)).lower()
    if text not in ("true", "false", "1", "0"):
        raise _invalid(element, name, "true or false")
    return text in ("true", "1")


def real(element: Element, name: str, default: float = math.nan) -> float:
    """A numeric attribute."""
    try:
        return float(element.get(name) or default)
    except ValueError:
        raise _invalid(element, name, "a number with a decimal point, such as 0.5") from None


def required(element: Element, name: str) -> str:
    """An attribute that must be there."""
    if not element.get(name):
        raise ModelError(f"The {describe(element)} has no {name}. Give it one.")
    return element.get(name)


def describe(element: Element) -> str:
    """An element for a message, as in `species X`."""
    name = element.get("id")
    return f"{element.tag} {name}" if name else f"<{element.tag}> at line {element.line}"


def _invalid(element: Element, name: str, expected: str) -> ModelError:
    return ModelError(
        f"The {name} of the {describe(element)} is {element.get(name)[:40]!r}. Write {expected}."
    )


def molecules_in(unit: str, definitions: Mapping[str, Element]) -> float | None:
    """The molecules in a unit of substance. None for no unit; 1 for any but a molar one."""
    if unit not in definitions:
        return None if unit in ("", "substance") else _MOLECULES.get(unit, 1.0)
    parts = definitions[unit].items("listOfUnits")
    substance = [part for part in parts if part.get("kind") != "dimensionless"]
    if len(substance) != 1 or real(substance[0], "exponent", 1) != 1:
        return 1.0
    if substance[0].get("kind") not in ("mole", "avogadro"):
        return 1.0
    try:
        scales = [real(part, "multiplier", 1) * 10 ** real(part, "scale", 0) for part in parts]
    except OverflowError:
        return math.inf
    return AVOGADRO * math.prod(scales)
