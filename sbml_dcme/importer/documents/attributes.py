"""The values of SBML's attributes, and the units that they name."""

import math
import re
from collections.abc import Mapping

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.network.functions import AVOGADRO, AVOGADRO_SPREAD

ID = re.compile(r"[^\W\d]\w*")

_MOLECULES = {"mole": AVOGADRO, "avogadro": AVOGADRO, "item": 1.0, "dimensionless": 1.0}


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


def litres_in(unit: str, definitions: Mapping[str, Element]) -> float | None:
    """The litres in a unit of size. None for no unit; NaN for one that is no volume."""
    if unit not in definitions:
        return None if unit in ("", "volume", "dimensionless") else _in_litres(unit, 1, 1)
    parts = definitions[unit].items("listOfUnits")
    if len(parts) != 1 or parts[0].get("kind") == "dimensionless":
        return None
    return _in_litres(parts[0].get("kind"), _factor(parts[0]), real(parts[0], "exponent", 1))


def _in_litres(kind: str, factor: float, exponent: float) -> float:
    if kind in ("metre", "meter") and exponent == 3:
        return 1000 * factor * factor * factor
    return factor if kind in ("litre", "liter") and exponent == 1 else math.nan


def _factor(unit: Element) -> float:
    with np.errstate(all="ignore"):
        return float(real(unit, "multiplier", 1) * np.power(10.0, real(unit, "scale", 0)))


def molecules_in(unit: str, definitions: Mapping[str, Element]) -> float | None:
    """The molecules in a unit of substance. None for no unit; 1 for one that counts none."""
    if unit not in definitions:
        return None if unit in ("", "substance") else _MOLECULES.get(unit, 1.0)
    parts = definitions[unit].items("listOfUnits")
    if not all(part.get("kind") in _MOLECULES for part in parts):
        return 1.0
    with np.errstate(all="ignore"):
        molecules = math.prod(
            np.power(_factor(part) * _MOLECULES[part.get("kind")], real(part, "exponent", 1))
            for part in parts
        )
        nearest = 10 ** np.round(np.log10(molecules))
    is_molar = any(_MOLECULES[part.get("kind")] > 1 for part in parts)
    return float(
        nearest if is_molar and abs(molecules - nearest) < AVOGADRO_SPREAD * nearest else molecules
    )
