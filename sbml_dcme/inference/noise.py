"""The option `noise`: what the measurement adds to the molecules of a cell.

A *background* is a Poisson number of false counts, added to the molecules that are detected. An
*intensity* is a column of real numbers, such as a fluorescence, with a normal or lognormal law
whose mean and standard deviation are formulas in the true counts.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse

_CALL = re.compile(r"\s*(\w+)\s*\((.*)\)\s*", re.DOTALL)
_ARGUMENTS = {"poisson": 1, "normal": 2, "lognormal": 2}
_FORMS = (
    'Write "poisson(mean)" for false counts, and "normal(mean, sd)" or "lognormal(mean, sd)" for '
    "an intensity."
)


class Law(NamedTuple):
    """A distribution as the user wrote it, with the texts of its arguments."""

    name: str
    arguments: list[str]

    @property
    def is_intensity(self) -> bool:
        """Whether its column holds real numbers rather than counts."""
        return self.name != "poisson"


class Intensity(NamedTuple):
    """A column whose value, or else its logarithm, is normal given the counts of some `species`."""

    label: str
    is_logarithmic: bool
    mean: Expr
    sd: Expr
    species: tuple[str, ...]


def laws_of(noise: Any) -> dict[str, Law]:
    """The law of each column that the option names."""
    if noise is not None and not isinstance(noise, Mapping):
        raise ModelError('`noise` must map columns to their laws, as in {"R": "poisson(0.5)"}.')
    laws = {}
    for label, text in (noise or {}).items():
        call = _CALL.fullmatch(text) if isinstance(text, str) else None
        law = Law(call[1].lower(), _split(call[2])) if call else Law("", [])
        if len(law.arguments) != _ARGUMENTS.get(law.name):
            raise ModelError(f"The `noise` of {label} cannot be {repr(text)[:80]}. {_FORMS}")
        laws[str(label)] = law
    return laws


def _split(text: str) -> list[str]:
    """The parts between those commas that stand in no parentheses."""
    parts, depth = [""], 0
    for char in text:
        depth += (char == "(") - (char == ")")
        if char == "," and not depth:
            parts.append("")
        else:
            parts[-1] += char
    return parts


def background_of(label: str, law: Law, scope: Network) -> Expr:
    """The mean number of false counts in a column."""
    (mean,) = _formulas(label, law, scope)
    if symbols(mean) & set(scope.species):
        raise ModelError(
            f"The `noise` of {label} reads a count. False counts are added to the molecules that "
            "are detected, so give only their own mean, in numbers, parameters and columns."
        )
    return mean


def intensity_of(label: str, law: Law, scope: Network) -> Intensity:
    """The law of a column of intensities."""
    mean, sd = _formulas(label, law, scope)
    read = symbols(mean, sd)
    if not (species := tuple(name for name in scope.species if name in read)):
        raise ModelError(
            f"The `noise` of {label} reads no species, so the column would say nothing of the "
            'model. Give the whole law of the intensity, as in "normal(gain*P + offset, sd)".'
        )
    return Intensity(label, law.name == "lognormal", mean, sd, species)


def _formulas(label: str, law: Law, scope: Network) -> list[Expr]:
    try:
        formulas = [parse(text, scope) for text in law.arguments]
    except ModelError as error:
        raise ModelError(f"The `noise` of {label}: {error}") from None
    assigned = {name for event in scope.timed_events for name, _ in event.assignments}
    for name in sorted(symbols(*formulas) & assigned - set(scope.species)):
        raise ModelError(
            f"The `noise` of {label} reads {name}, which an event changes. Give the noise a "
            "parameter or a column of its own."
        )
    return formulas
