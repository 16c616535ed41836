"""The options of `load`: checked against a model, and added to those given before."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, unknown_name
from sbml_dcme.importer.description import Description

_KINETICS = ("as_written", "combinatorial")


@dataclass(frozen=True)
class Options:
    """How to read a description. A boundary species is in `parameters` or `initial`, not both."""

    parameters: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    fixed: frozenset[str] = frozenset()
    molecules_per_unit: float | None = None
    kinetics: str = "as_written"
    split: Mapping[str, bool] = field(default_factory=dict)


def updated(options: Options, description: Description, **given: Any) -> Options:
    """The options after those of one call of `load`. One that is None stays as it was."""
    fixed = options.fixed | _fixed(given["fixed"], description)
    parameters = _parameters(given["parameters"], description, fixed)
    initial = _initial(given["initial"], description)
    if both := sorted(parameters.keys() & initial.keys()):
        raise ModelError(f"{both[0]} is in both `parameters` and `initial`. Give it once.")
    options = Options(
        parameters={k: v for k, v in options.parameters.items() if k not in initial} | parameters,
        initial={k: v for k, v in options.initial.items() if k not in parameters} | initial,
        fixed=fixed,
        molecules_per_unit=_factor(given["molecules_per_unit"]) or options.molecules_per_unit,
        kinetics=options.kinetics,
        split={**options.split, **_split(given["split"], description)},
    )
    kinetics = given["kinetics"]
    if kinetics is not None and not (isinstance(kinetics, str) and kinetics in _KINETICS):
        raise unknown_name("kinetics", kinetics, _KINETICS)
    return replace(options, kinetics=kinetics or options.kinetics)


def _pairs(option: str, given: Any, example: str) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if not hasattr(given, "items"):
        raise ModelError(f"`{option}` must map names to values, as in {option}={example}.")
    return list(given.items())


def _number(value: Any, label: str) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", value):
        raise ModelError(
            f"{label} is {value!r}, with a decimal comma. Write {value.replace(',', '.')} instead."
        )
    try:
        number = math.nan if np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ModelError(f"{label} must be a finite number, not {repr(value)[:60]}.")
    return number


def _species(name: Any, option: str, description: Description) -> str:
    if isinstance(name, str) and name in description.values and name not in description.species:
        raise ModelError(f"{name} in `{option}` is not a species. Set it with `parameters`.")
    if not isinstance(name, str) or name not in description.species:
        raise unknown_name("species", name, description.species)
    if name in description.rules:
        raise ModelError(
            f"Species {name} follows an assignment rule, so `{option}` cannot set it. "
            "Set what the rule reads instead."
        )
    return name


def _fixed(given: Any, description: Description) -> set[str]:
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, Iterable) or hasattr(names, "items"):
        raise ModelError('`fixed` must list species, as in fixed=["S"]. Counts go in `initial`.')
    return {_species(name, "fixed", description) for name in names}


def _parameters(given: Any, description: Description, fixed: frozenset[str]) -> dict[str, float]:
    parameters = {}
    for name, value in _pairs("parameters", given, '{"k": 2}'):
        if name not in description.values:
            raise _unknown_parameter(name, description)
        if name in description.species:
            _species(name, "parameters", description)
            if not description.species[name].held and name not in fixed:
                raise ModelError(f"{name} is a species, not a parameter. Set it with `initial`.")
        parameters[name] = _number(value, f"Parameter {name}")
    return parameters


def _unknown_parameter(name: Any, description: Description) -> ModelError:
    local = [known for known in description.values if known.endswith(f".{name}")]
    if local:
        return unknown_name("parameter", name, local)
    changing = {known for known, species in description.species.items() if not species.held}
    return unknown_name("parameter", name, (k for k in description.values if k not in changing))


def _initial(given: Any, description: Description) -> dict[str, float]:
    initial = {}
    for name, value in _pairs("initial", given, '{"X": 40}'):
        label = f"The initial count of {_species(name, 'initial', description)}"
        initial[name] = _number(value, label)
        if initial[name] < 0:
            raise ModelError(f"{label} cannot be negative, but is {initial[name]:g}.")
    return initial


def _factor(given: Any) -> float | None:
    factor = None if given is None else _number(given, "`molecules_per_unit`")
    if factor is not None and factor <= 0:
        raise ModelError(f"`molecules_per_unit` must be positive, not {factor:g}.")
    return factor


def _split(given: Any, description: Description) -> dict[str, bool]:
    if given is False:
        return dict.fromkeys(description.reactions, False)
    split = {}
    for name, value in _pairs("split", given, '{"J1": True}'):
        if name not in description.reactions:
            raise unknown_name("reaction", name, description.reactions)
        if not isinstance(value, bool | np.bool_):
            raise ModelError(f"`split` of {name} must be True or False, not {repr(value)[:60]}.")
        split[name] = bool(value)
    return split
