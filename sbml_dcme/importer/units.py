"""The real size of a cell: from a volume and a unit of concentration to molecules per unit.

One unit of amount is a concentration of 1 in a size of 1. So where the largest compartment has the
size s in the file and holds v litres, and a concentration of 1 is c molar, one unit is
c v / s moles. Other compartments keep their proportions.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.importer.description import Description
from sbml_dcme.network.functions import AVOGADRO

MOLE = 6.02214076e23
"""The molecules in a mole, by the SI's definition. SBML's own constant is an older measurement."""

CELLS = (("a bacterium", "1 fL"), ("a mammalian cell", "2 pL"))

_PREFIXES = {"": 1.0, "m": 1e-3, "u": 1e-6, "n": 1e-9, "p": 1e-12, "f": 1e-15, "a": 1e-18}
_LITRES = {
    **{prefix + litre: size for prefix, size in _PREFIXES.items() for litre in "Ll"},
    **{f"{prefix}m3": 1e3 * _PREFIXES[prefix] ** 3 for prefix in ("", "m", "u", "n")},
    "cm3": 1e-3,
}
_MOLAR = {
    prefix + molar: size for prefix, size in _PREFIXES.items() for molar in ("M", "mol/L", "mol/l")
}
_WORDS = {
    "milli": "m", "micro": "u", "nano": "n", "pico": "p", "femto": "f", "atto": "a",
    "molar": "M", "litres": "L", "liters": "L", "litre": "L", "liter": "L",
    "\u00b5": "u", "\u03bc": "u", "\u00b3": "3", "^": "", " ": "",
}  # fmt: skip
_QUANTITY = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)?(.*)", re.DOTALL)


def litres(given: Any) -> float:
    """The option `volume`: a number of litres, or a text with a unit."""
    examples = 'a number of litres, or a text such as "1 fL", "2.5 pL" or "100 um^3"'
    return _quantity(given, _LITRES, "volume", examples)


def molarity(given: Any) -> float:
    """The option `concentration`: a number of moles per litre, or a text with a unit."""
    examples = 'a number of moles per litre, or a text such as "nM", "uM" or "0.1 mM"'
    return _quantity(given, _MOLAR, "concentration", examples)


def _quantity(given: Any, units: Mapping[str, float], option: str, examples: str) -> float:
    value = math.nan
    if isinstance(given, str) and (parts := _QUANTITY.fullmatch(given.strip())) and parts[0]:
        unit = "".join(parts[2].split())
        for word, letter in _WORDS.items():
            unit = unit.replace(word, letter)
        value = float(parts[1] or 1) * (units.get(unit, math.nan) if unit else 1)
    elif isinstance(given, int | float | np.integer | np.floating) and given is not True:
        with suppress(OverflowError):
            value = float(given)
    if not 0 < value < math.inf:
        raise ModelError(f"`{option}` must be positive: {examples}. It is {repr(given)[:60]}.")
    return value


def largest_compartment(description: Description, sizes: Mapping[str, float]) -> tuple[str, float]:
    """The largest compartment that holds species, and its size. A membrane has no volume.

    Concentrations outside any compartment are in one of size 1, which has no name.
    """
    volumes = {n: v for n, v in sizes.items() if not math.isnan(description.litres.get(n, 1))}
    found = volumes or dict(sizes)
    species = description.species.values()
    if not found or any(not (one.compartment or one.reads_amount) for one in species):
        found[""] = 1.0
    name = max(sorted(found), key=found.__getitem__)
    if not 0 < found[name] < math.inf:
        raise ModelError(f"Compartment {name} has size {found[name]:g}. Give it a positive size.")
    return name, found[name]


def declared_molarity(description: Description, compartment: str) -> float | None:
    """What a concentration of 1 is by the file's units, if all counted species share a molar one.

    A compartment with no unit is taken to be in litres.
    """
    species = description.species
    units = [species[name].declared_molecules for name in description.counted or species]
    if not units or not all(unit and unit > 1 and unit == units[0] for unit in units):
        return None
    molar = (units[0] or 0) / AVOGADRO / description.litres.get(compartment, 1.0)
    return molar if 0 < molar < math.inf else None


def unknown_concentration() -> ModelError:
    """The error for a `volume` in a model that does not say what its concentrations mean."""
    return ModelError(
        "`volume` needs to know what a concentration of 1 means, but the model declares no molar "
        "unit that its species share.",
        remedies=[
            Remedy('If they are nanomolar, add concentration="nM".', {"concentration": "nM"}),
            Remedy('If they are micromolar, add concentration="uM".', {"concentration": "uM"}),
        ],
    )
