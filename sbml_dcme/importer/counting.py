"""From amounts in the file's units to counts of molecules.

Declared units are a poor guide, since many models that count molecules say "mole". Molar amounts
are converted only where the counts come out plausible. That choice rests on the file's own values,
so no option but `volume` and `molecules_per_unit` changes it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.units import (
    CELLS,
    MOLE,
    declared_molarity,
    largest_compartment,
    litres,
    molarity,
    unknown_concentration,
)
from sbml_dcme.network.expression import ONE, symbol, symbols, walk
from sbml_dcme.network.functions import AVOGADRO, AVOGADRO_SPREAD

_MOST_PLAUSIBLE = 1e9
"""The largest count, or number of events per time, that a conversion may give."""

_MOST_MOLECULES = 2**53
"""Beyond this count, a float cannot tell one molecule from the next."""

_ALWAYS_ROUNDED = 1000
"""An amount above this is a count already, and rounding moves it by less than a thousandth."""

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
    if options.volume:
        factor = _factor_in_volume(description, options.volume, options.concentration, remarks)
        return Scale(dict.fromkeys(description.species, factor), factor, rounds=True)
    if factor := options.molecules_per_unit or 0:
        remarks.note(f"One unit of amount is {factor:.6g} molecules, as `molecules_per_unit` says.")
        return Scale(dict.fromkeys(description.species, factor), factor, rounds=True)
    counts = Scale(dict.fromkeys(description.species, 1.0), 1.0, rounds="ode" in options.kinetics)
    default = AVOGADRO if description.moles_by_default else 1.0
    declared = {
        name: one.declared_molecules or default for name, one in description.species.items()
    }
    if all(factor == 1 for factor in declared.values()):
        return counts
    state = description.counted
    scale = _declared_scale(description, state, declared)
    if scale and 0 < _largest(description, state, scale) <= _MOST_PLAUSIBLE:
        scale = _with_own_avogadro(scale, description)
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
            'counts of molecules. Give the size of the cell, as in volume="1 fL", or state the '
            "factor with `molecules_per_unit`; 1 keeps this reading."
        )
    return counts


def _factor_in_volume(
    description: Description, volume: float, molar: float | None, remarks: Remarks
) -> float:
    compartment, size = _largest_compartment(description)
    molar = molar or declared_molarity(description, compartment)
    if not molar:
        if not description.moles_by_default or any(
            one.declared_molecules for one in description.species.values()
        ):
            raise unknown_concentration()
        molar = 1 / description.litres.get(compartment, 1.0)
        remarks.warn(
            "The model declares no unit of substance, so its amounts are taken as moles, which is "
            'the default of SBML. If it means another unit, say so, as in concentration="uM".'
        )
    factor = MOLE * molar * volume / size
    if not 0 < factor < math.inf:
        raise ModelError(f"One unit would be {factor:g} molecules. Check `volume` and the units.")
    remarks.note(
        f"{f'Compartment {compartment}' if compartment else 'The cell'} holds {volume:.6g} litres "
        f"and a concentration of 1 is {molar:.6g} molar, so one unit of amount is {factor:.6g} "
        "molecules."
    )
    return factor


def _largest_compartment(description: Description) -> tuple[str, float]:
    """By the file's own values, so that `parameters` can still make it larger or smaller."""
    scope = Scope.of_file(description)
    sizes = {name: scope.start_value(symbol(name)) for name in description.compartments}
    return largest_compartment(description, sizes)


def _with_own_avogadro(scale: Scale, description: Description) -> Scale:
    """The scale by the value of Avogadro's number with which the file itself counts molecules."""
    if scale.events < _MOST_PLAUSIBLE:
        return scale
    formulas = [*(event.trigger for event in description.events), *description.formulas()]
    for node in (node for formula in formulas for node in walk(formula)):
        value = description.values.get(node.name, node.value)
        for ratio in (value / AVOGADRO, value / scale.events):
            if abs(ratio - 1) < AVOGADRO_SPREAD:
                molecules = {name: ratio * factor for name, factor in scale.molecules.items()}
                return Scale(molecules, ratio * scale.events, scale.rounds)
    return scale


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
        is_drawn = symbols(scope.at_start(symbol(name))) & scope.draws.keys()  # checked later
        if not (scale.rounds or is_drawn) and exact[name] < _ALWAYS_ROUNDED:
            raise _fraction(scope, name, exact[name], doubt)
    counts = {name: whole(count) or math.floor(count + 0.5) for name, count in exact.items()}
    if fractions:
        changes = listing(f"{name} from {exact[name]:.6g} to {counts[name]}" for name in fractions)
        remarks.note(f"Initial counts are rounded: {changes}.")
    if lost := [name for name in fractions if counts[name] == 0]:
        remarks.warn(
            f"Less than half a molecule of {listing(lost)} is there at the start, which rounds to "
            "0. Give a larger `volume` or `molecules_per_unit`, or give counts with `initial`."
        )
    return tuple(counts.values())


def _fraction(scope: Scope, name: str, amount: float, doubt: str) -> ModelError:
    """The refusal of a fractional amount, with the counts that real cells would have."""
    description = scope.description
    compartment, size = _largest_compartment(description)
    molar, unit = declared_molarity(description, compartment), {}
    if not molar:
        # Any unit is a guess, so take the smallest in which the smaller cell has a molecule.
        needed = size / (MOLE * litres(CELLS[0][1]) * amount)
        guess = next((unit for unit in ("nM", "uM", "mM") if molarity(unit) >= needed), "M")
        molar, unit = molarity(guess), {"concentration": guess}
    remedies = []
    for cell, volume in CELLS:
        options = {"volume": volume, **unit}
        written = " and ".join(f'{option}="{value}"' for option, value in options.items())
        count = MOLE * molar * litres(volume) * amount / size
        remedies.append(Remedy(f"With {written}, as in {cell}, it is {count:,.0f}.", options))
    if doubt:
        remedies.append(
            Remedy(f"{doubt.rpartition(';')[0]}.", scope.options.with_kinetics("counts"))
        )
    other = "Or say how many molecules one unit is with `molecules_per_unit`, or give counts with"
    return ModelError(
        f"Species {name} starts at {amount:.15g}, which is not a whole number of molecules. If it "
        "is a concentration, the count follows from `volume`, the size of the cell"
        f"{', and from its unit, which the model does not give' * bool(unit)}.",
        remedies=[*remedies, Remedy(f"{other} `initial`.")],
    )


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
            f"{_MOST_MOLECULES:.0e}. Check its amount, and `volume` or `molecules_per_unit`, or "
            "give its count with `initial`.",
            remedies=[
                Remedy(
                    f'Or hold it constant with fixed=["{name}"].',
                    {"fixed": [*scope.options.fixed, name]},
                )
            ]
            * math.isfinite(count),
        )
    return count
