"""The values of SBML's attributes, and the units that they name."""

import math
import re
from collections.abc import Mapping

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.network.functions import AVOGADRO

ID = re.compile(r"[^\W\d]\w*")

_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}
_AVOGADRO_SPREAD = 0.005
"""How far the values of Avogadro's number in files differ, from 6e23 to 6.023e23."""


def flag(element: Element, name: str, default: bool = False) -> bool:
    """A boolean attribute."""
    if name not in element.attributes:
        return default
    text = element.get(name).lower()
    if text not in ("true", "false", "1", "0"):
        raise _invalid(element, name, "true or false")
    return text in ("true", "1")


def real(element: Element, name: str, default: float = math.nan) -> float:
    """A numeric attribute."""
    if name not in element.attributes:
        return default
    try:
        return float(element.get(name) or default)
    except ValueError:
        raise _invalid(element, name, "a number with a decimal point, such as 0.5") from None


def required(element: Element, name: str) -> str:
    """An attribute that must be there."""
    if text := element.get(name):
        return text
    raise ModelError(f"The {describe(element)} has no {name}. Give it one.")


def describe(element: Element) -> str:
    """An element for a message, as in `species X`."""
    name = element.get("id")
    return f"{element.tag} {name}" if name else f"<{element.tag}> at line {element.line}"


def _invalid(element: Element, name: str, expected: str) -> ModelError:
    return ModelError(
        f"The {name} of the {describe(element)} is {element.get(name)[:40]!r}. Write {expected}."
    )


def molecules_in(unit: str, definitions: Mapping[str, Element]) -> float | None:
    """The molecules in a unit of substance. None for no unit; 1 for one that counts none."""
    if unit not in definitions:
        return None if unit in ("", "substance") else _MOLECULES.get(unit, 1.0)
    parts = definitions[unit].items("listOfUnits")
    if not all(part.get("kind") in _MOLECULES for part in parts):
        return 1.0
    with np.errstate(all="ignore"):
        molecules = math.prod(
            (
                real(part, "multiplier", 1)
                * np.power(10.0, real(part, "scale", 0))
                * _MOLECULES[part.get("kind")]
            )
            ** real(part, "exponent", 1)
            for part in parts
        )
        nearest = 10 ** np.round(np.log10(molecules))
    is_molar = any(_MOLECULES[part.get("kind")] > 1 for part in parts)
    return float(
        nearest if is_molar and abs(molecules - nearest) < _AVOGADRO_SPREAD * nearest else molecules
    )
