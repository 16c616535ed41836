"""From amounts in the file's units to counts of molecules.

Declared units are a poor guide, since many models that count molecules say "mole". Molar amounts
are converted only where the counts come out plausible. That choice rests on the file's own values,
so no option but `molecules_per_unit` changes it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.expression import ONE, symbol
from sbml_dcme.network.functions import AVOGADRO

_MOST_PLAUSIBLE = 1e9
"""The largest count, or number of events per time, that a conversion may give."""

_MOST_MOLECULES = 2**53
"""Beyond this count, a float cannot tell one molecule from the next."""

_ROUNDING_ERROR = 1e-12


@dataclass(frozen=True)
class Scale:
    """The molecules per unit of each species, and the events per unit of the laws."""

    molecules: Mapping[str, float]
    events: float
    rounds: bool


def whole(value: float) -> int | None:
    """The integer that a value is, up to rounding error."""
    if math.isfinite(value) and math.isclose(value, round(value), rel_tol=_ROUNDING_ERROR):
        return round(value)
    return None


def choose_scale(description: Description, options: Options, remarks: Remarks) -> Scale:
    """How amounts become counts."""
    if factor := options.molecules_per_unit:
        remarks.note(f"One unit of amount is {factor:.6g} molecules, as `molecules_per_unit` says.")
        return Scale(dict.fromkeys(description.species, factor), factor, rounds=True)
    counts = Scale(dict.fromkeys(description.species, 1.0), 1.0, rounds=False)
    default = AVOGADRO if description.moles_by_default else 1.0
    declared = {
        name: one.declared_molecules or default for name, one in description.species.items()
    }
    if all(factor == 1 for factor in declared.values()):
        return counts
    state = [
        n for n, one in description.species.items() if not (one.held or n in description.rules)
    ]
    scale = _declared_scale(description, state, declared)
    if scale and 0 < _largest(description, state, scale) <= _MOST_PLAUSIBLE:
        factors = listing(f"{factor:.6g}" for factor in sorted(set(scale.molecules.values())))
        remarks.note(
            f"Amounts are in molar or scaled units, and are converted at {factors} molecules "
            "per unit."
        )
        return scale
    if any(description.species[name].declared_molecules not in (None, 1) for name in state):
        reason = "converting them gives no plausible counts" if scale else "not all the same one"
        remarks.warn(
            f"The species have molar units or scaled ones, but {reason}, so amounts are read as "
            "counts of molecules. State the factor with `molecules_per_unit`; 1 keeps this reading."
        )
    return counts


def _declared_scale(
    description: Description, state: list[str], declared: dict[str, float]
) -> Scale | None:
    """The scale that the units state, if reactions can move whole molecules under it."""
    if not all(0 < factor < math.inf for factor in declared.values()):
        return None
    has_factors = any(description.species[name].conversion_factor for name in state)
    if has_factors and 0 < (description.extent_molecules or 0) < math.inf:
        return Scale(declared, description.extent_molecules or 1, rounds=True)
    factors = [declared[name] for name in state]
    if factors and math.isclose(min(factors), max(factors)) and factors[0] != 1:
        return Scale(declared, factors[0], rounds=True)
    return None


def _largest(description: Description, state: list[str], scale: Scale) -> float:
    """The largest initial count, or one that is too large; where all are 0, the largest rate."""
    for name in (name for name in state if name not in description.assigned):
        one, count = description.species[name], description.values[name] * scale.molecules[name]
        if one.compartment and not one.starts_as_amount:
            is_plain = one.compartment not in description.assigned
            count *= description.values[one.compartment] if is_plain else 0
        if count > _MOST_PLAUSIBLE:
            return count
    scope = Scope.of_file(description)
    counts = [scope.start_amount(name) * scale.molecules[name] for name in scope.state]
    if not any(count > 0 for count in counts):
        counts = [
            scope.start_value(symbol(name)) * scale.events for name in scope.description.reactions
        ]
    return max((abs(count) for count in counts if not math.isnan(count)), default=0.0)


def initial_counts(scope: Scope, scale: Scale, remarks: Remarks, doubt: str) -> tuple[int, ...]:
    """The count of each species of the state at time 0. `doubt` is a likely cause of fractions."""
    exact = {name: _exact_count(scope, name, scale.rounds) for name in scope.state}
    fractions = [name for name, count in exact.items() if whole(count) is None]
    for name in fractions:
        if name in scope.options.initial:
            raise ModelError(
                f"The count of {name} in `initial` must be a whole number, not {exact[name]:.15g}. "
                "It is in molecules, whatever `molecules_per_unit` is."
            )
        if not scale.rounds:
            likely = f"{doubt.rpartition(';')[0]}. If not, say" if doubt else "Say"
            raise ModelError(
                f"Species {name} starts at {exact[name]:.15g}, which is not a whole number of "
                f"molecules. {likely} how many "
                "molecules one unit is with `molecules_per_unit`, or give counts with `initial`."
            )
    counts = {name: whole(count) or math.floor(count + 0.5) for name, count in exact.items()}
    if fractions:
        changes = listing(f"{name} from {exact[name]:.6g} to {counts[name]}" for name in fractions)
        remarks.note(f"Initial counts are rounded: {changes}.")
    if lost := [name for name in fractions if counts[name] == 0]:
        remarks.warn(
            f"Less than half a molecule of {listing(lost)} is there at the start, which rounds to "
            "0. Raise `molecules_per_unit`, or give counts with `initial`."
        )
    return tuple(counts.values())


def _exact_count(scope: Scope, name: str, rounds: bool) -> float:
    size = scope.size(name)
    if size is not ONE and not 0 < scope.start_value(size) < math.inf:
        scope.check_start(size, f"the size of compartment {size.name}")
        raise ModelError(
            f"Compartment {size.name} has size {scope.start_value(size):g}, so {name} has no "
            "concentration in it. Give it a positive size."
        )
    count = scope.options.initial.get(name, scope.start_amount(name) * scope.molecules[name])
    if math.isnan(count):
        scope.check_start(symbol(name), f"the initial amount of {name}")
    if not (-0.5 if rounds else 0) <= count <= _MOST_MOLECULES:
        raise ModelError(
            f"Species {name} starts at {count:.6g} molecules, but a count must lie between 0 and "
            f"{_MOST_MOLECULES:.0e}. Check its amount and `molecules_per_unit`, or use `initial`."
        )
    return count
