"""The options of `load`: checked against a model, and added to those given before."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, Remedy, listing, unknown_name
from sbml_dcme.importer.cell_draws import LAW_NAMES, is_drawn, with_given_draws
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.units import CELLS, litres, molarity
from sbml_dcme.network.names import find_id, id_of, label

_KINETICS = ("as_written", "combinatorial", "counts", "ode")


@dataclass(frozen=True)
class Options:
    """How to read a description, by ids.

    A boundary species is in `parameters` or `initial`, not both. `bursts` and `delays` are text.
    `kinetics` is empty unless the user has chosen. `volume` is in litres, and `concentration` in
    moles per litre.
    """

    parameters: Mapping[str, float] = field(default_factory=dict)
    initial: Mapping[str, float] = field(default_factory=dict)
    fixed: frozenset[str] = frozenset()
    molecules_per_unit: float | None = None
    kinetics: frozenset[str] = frozenset()
    split: Mapping[str, bool] = field(default_factory=dict)
    bursts: Mapping[str, str] = field(default_factory=dict)
    volume: float | None = None
    concentration: float | None = None
    delays: Mapping[str, str] = field(default_factory=dict)

    def with_kinetics(self, word: str) -> dict[str, str]:
        """The keyword of a remedy that adds to the user's own `kinetics`."""
        return {"kinetics": ",".join(sorted(self.kinetics | {word}))}


def updated(
    options: Options, description: Description, **given: Any
) -> tuple[Description, Options]:
    """Both after one call of `load`. An option that is None stays, and draws join the model."""
    fixed = options.fixed | _fixed(given["fixed"], description)
    parameters = _parameters(given["parameters"], description, fixed)
    initial = _initial(given["initial"], description)
    if both := sorted(parameters.keys() & initial.keys()):
        raise ModelError(f"{both[0]} is in both `parameters` and `initial`. Give it once.")
    factor, volume, concentration = _scale(options, given)
    kinetics = options.kinetics if given["kinetics"] is None else _kinetics(given["kinetics"])
    named = parameters.keys() | initial.keys()
    texts = ({k: v for k, v in one.items() if is_drawn(v)} for one in (parameters, initial))

    def numbers(earlier: Mapping[str, float], new: Mapping[str, Any]) -> dict[str, float]:
        kept = {k: v for k, v in earlier.items() if k in new or k not in named}
        return {k: v for k, v in {**kept, **new}.items() if not is_drawn(v)}

    return with_given_draws(description, *texts), Options(
        parameters=numbers(options.parameters, parameters),
        initial=numbers(options.initial, initial),
        fixed=fixed,
        molecules_per_unit=factor,
        volume=volume,
        concentration=concentration,
        kinetics=kinetics | {"ode"} if volume else kinetics,
        split={**options.split, **_split(given["split"], description)},
        bursts={**options.bursts, **_by_reaction("bursts", given["bursts"], description)},
        delays={**options.delays, **_by_reaction("delays", given["delays"], description)},
    )


def with_new_parameters(
    description: Description, parameters: Any, initial: Any, bursts: Any, delays: Any
) -> Description:
    """The description with the new names that other options read, and `parameters` gives."""
    given = dict(_pairs("parameters", parameters, '{"k": 2}'))
    read = [mean for _, mean in _pairs("bursts", bursts, '{"J1": "b"}') if isinstance(mean, str)]
    for _, value in (*given.items(), *_pairs("initial", initial, '{"X": 40}')):
        read += re.findall(r"[\w.]+", value) if is_drawn(value) else []
    for _, value in _pairs("delays", delays, '{"J1": 2}'):
        read += re.findall(r"[\w.]+", value) if isinstance(value, str) else []
    taken = (
        {*description.values, *description.reactions, *description.names.values()} if read else ()
    )
    new = [name for name in read if name.isidentifier() and name in given and name not in taken]
    if not new:
        return description
    return replace(description, values={**description.values, **dict.fromkeys(new, math.nan)})


def _kinetics(given: Any) -> frozenset[str]:
    words = given.split(",") if isinstance(given, str) else given
    words = words if isinstance(words, list | tuple | set | frozenset) else [words]
    for word in words:
        if not (isinstance(word, str) and word.strip() in _KINETICS):
            raise unknown_name("kinetics", word, _KINETICS)
    return frozenset(word.strip() for word in words)


def _put(values: dict[str, Any], name: str, value: Any, option: str) -> None:
    if name in values:
        raise ModelError(f"`{option}` gives {name} twice, by id and display name. Give it once.")
    values[name] = value


def _pairs(option: str, given: Any, example: str) -> list[tuple[Any, Any]]:
    if given is None:
        return []
    if not hasattr(given, "items"):
        raise ModelError(f"`{option}` must map names to values, as in {option}={example}.")
    return list(given.items())


def _number(value: Any, what: str) -> float:
    if isinstance(value, str) and re.fullmatch(r"\s*[-+]?\d*,\d+([eE][-+]?\d+)?\s*", value):
        raise ModelError(
            f"{what} is {value!r}, with a decimal comma. Write {value.replace(',', '.')} instead."
        )
    try:
        number = math.nan if np.ndim(value) or np.iscomplexobj(value) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        draws = f" A cell can draw from {listing(LAW_NAMES)}."
        hint = draws * (isinstance(value, str) and "(" in value)
        raise ModelError(f"{what} must be a finite number, not {repr(value)[:60]}.{hint}")
    return number


def _species(name: Any, option: str, description: Description) -> str:
    is_other = isinstance(name, str) and name in description.values
    known = find_id(name, description.species, {} if is_other else description.names)
    if known is None and find_id(name, description.values, description.names):
        raise ModelError(f"{name} in `{option}` is not a species. Set it with `parameters`.")
    return _unruled(
        id_of(name, description.species, description.names, "species"), option, description
    )


def _unruled(name: str, option: str, description: Description) -> str:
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


def _parameters(given: Any, description: Description, fixed: frozenset[str]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    for word, value in _pairs("parameters", given, '{"k": 2}'):
        name = find_id(word, description.values, description.names)
        if name is None:
            raise _unknown_parameter(word, description)
        if name in description.species:
            _unruled(name, "parameters", description)
            if not description.species[name].held and name not in fixed:
                raise ModelError(f"{word} is a species, not a parameter. Set it with `initial`.")
        value = value if is_drawn(value) else _number(value, f"Parameter {word}")
        _put(parameters, name, value, "parameters")
    return parameters


def _unknown_parameter(name: Any, description: Description) -> ModelError:
    local = [known for known in description.values if known.endswith(f".{name}")]
    if local:
        return unknown_name("parameter", name, local)
    changing = {known for known, species in description.species.items() if not species.held}
    known = (label(k, description.names) for k in description.values if k not in changing)
    return unknown_name("parameter", name, known)


def _initial(given: Any, description: Description) -> dict[str, Any]:
    initial: dict[str, Any] = {}
    for name, value in _pairs("initial", given, '{"X": 40}'):
        known = _species(name, "initial", description)
        count = value if is_drawn(value) else _number(value, f"The initial count of {name}")
        if not is_drawn(count) and count < 0:
            raise ModelError(f"The initial count of {name} cannot be negative, but is {count:g}.")
        _put(initial, known, count, "initial")
    return initial


def _scale(earlier: Options, given: Mapping[str, Any]) -> tuple[float | None, ...]:
    """The molecules per unit, the volume and the concentration. A new scale replaces the old."""
    factor = _factor(given["molecules_per_unit"])
    volume = None if given["volume"] is None else litres(given["volume"])
    unit = None if given["concentration"] is None else molarity(given["concentration"])
    if factor and (volume or unit):
        raise ModelError(
            f"`molecules_per_unit` and `{'volume' if volume else 'concentration'}` both say how "
            "many molecules there are. Give only one of them."
        )
    if factor:
        return factor, None, None
    volume = volume or earlier.volume
    if unit and not volume:
        raise ModelError(
            "`concentration` gives counts only together with the size of the cell.",
            remedies=[
                Remedy(f'Add volume="{size}" for {cell}.', {"volume": size}) for cell, size in CELLS
            ],
        )
    return None if volume else earlier.molecules_per_unit, volume, unit or earlier.concentration


def _factor(given: Any) -> float | None:
    factor = None if given is None else _number(given, "`molecules_per_unit`")
    if factor is not None and factor <= 0:
        raise ModelError(f"`molecules_per_unit` must be positive, not {factor:g}.")
    return factor


def _split(given: Any, description: Description) -> dict[str, bool]:
    if given is False:
        return dict.fromkeys(description.reactions, False)
    split: dict[str, bool] = {}
    for name, value in _pairs("split", given, '{"J1": True}'):
        known = id_of(name, description.reactions, description.names, "reaction")
        if not isinstance(value, bool | np.bool_):
            raise ModelError(f"`split` of {name} must be True or False, not {repr(value)[:60]}.")
        _put(split, known, bool(value), "split")
    return split


def _by_reaction(option: str, given: Any, description: Description) -> dict[str, str]:
    texts: dict[str, str] = {}
    for name, value in _pairs(option, given, '{"J1": 2}'):
        known = id_of(name, description.reactions, description.names, "reaction")
        what = f"The {'mean burst' if option == 'bursts' else 'delay'} of {name}"
        _put(texts, known, value if isinstance(value, str) else repr(_number(value, what)), option)
    return texts
