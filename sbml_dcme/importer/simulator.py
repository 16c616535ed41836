"""The values that a tellurium or RoadRunner model holds now, which its SBML exports miss.

Parameters, compartment sizes and boundary species take their current values, and other species
their initial amounts. The simulator is only read from.
"""

import math
from dataclasses import replace
from typing import Any

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.description import Description
from sbml_dcme.importer.leftovers import set_by_hand
from sbml_dcme.importer.options import Options
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.expression import symbol


def is_simulator(source: Any) -> bool:
    """Whether a source is a tellurium or RoadRunner model."""
    kind = type(source)
    if not (hasattr(kind, "getSBML") and hasattr(kind, "getCurrentSBML")):
        return False
    if source.getModel() is None:
        raise ModelError("This RoadRunner has no model. Load one into it first.")
    return True


def with_current_values(description: Description, simulator: Any) -> Description:
    """The description of a simulator's `getSBML()`, brought up to date.

    An initial assignment is kept wherever it gives the simulator's value.
    """
    remarks = Remarks(list(description.notes), list(description.warnings))
    model = simulator.getModel()
    targets = _targets(description, model, remarks)
    _check_stoichiometry(description, simulator)
    by_events = {name for event in description.events for name, _ in event.assignments}
    floating = set(model.getFloatingSpeciesIds())
    held = by_events & targets.keys() - floating
    steady = {name: value for name, value in targets.items() if name not in held}
    updated, stale = _updated(description, steady)
    if moved := _differing(_scope(updated), {name: targets[name] for name in sorted(held)}):
        current = _scope(_pinned(updated, {name: targets[name] for name in moved})).parameters
        values = {name: current[name] for name in moved}
        chosen = set_by_hand(_scope(updated), values, model.getTime(), remarks)
        following = _following(description, targets, floating)
        kept = (steady.keys() - following) | set(chosen)
        updated, stale = _updated(description, {n: v for n, v in targets.items() if n in kept})
    description = updated
    if stale := [name for name in stale if name not in description.species]:
        remarks.warn(
            f"RoadRunner has not worked out {listing(stale)} again since the values in its initial "
            "assignment changed, and its value is used. Pass such changes to `load` instead."
        )
    return replace(description, notes=tuple(remarks.notes), warnings=tuple(remarks.warnings))


def _updated(description: Description, targets: dict[str, float]) -> tuple[Description, list[str]]:
    """The description that has these values, and the names whose initial assignments are stale."""
    original, targets, stale = _scope(description), dict(targets), []
    while differing := _differing(_scope(description), targets):
        plain = [name for name in differing if name not in description.initial_assignments]
        if not plain:
            stale += [name for name in differing if _agrees(original, name, targets[name])]
        description = _pinned(description, {name: targets.pop(name) for name in plain or differing})
    return description, stale


def _following(description: Description, targets: dict[str, float], floating: set[str]) -> set[str]:
    """The species whose amounts are just their initial assignments, worked out anew.

    RoadRunner does that from the current values, also from those that events have changed.
    """
    assigned = description.initial_assignments.keys()
    plain = {name: value for name, value in targets.items() if name not in assigned}
    scope = _scope(_updated(description, plain)[0])
    return {n for n in assigned & floating & targets.keys() if _agrees(scope, n, targets[n])}


def _targets(description: Description, model: Any, remarks: Remarks) -> dict[str, float]:
    """The value of each parameter and compartment, and the amount of each species."""
    floating = model.getFloatingSpeciesIds()
    initial = _named(floating, model.getFloatingSpeciesInitAmounts())
    targets = {
        **_named(model.getGlobalParameterIds(), model.getGlobalParameterValues()),
        **_named(model.getCompartmentIds(), model.getCompartmentVolumes()),
        **_named(model.getBoundarySpeciesIds(), model.getBoundarySpeciesAmounts()),
    }
    if model.getTime() == 0:
        current = _named(floating, model.getFloatingSpeciesAmounts())
        at_start = (e for e in description.events if not e.initial_value)
        worked_out = {name for event in at_start for name, _ in event.assignments}
        worked_out |= {*description.rules, *description.initial_assignments}
        plain = [name for name in floating if name not in worked_out]
        if moved := [name for name in plain if not math.isclose(current[name], initial[name])]:
            remarks.warn(
                f"The initial amount of {listing(moved)} is used, not the current one. To change "
                f'it, set r["init({moved[0]})"] or pass `initial`.'
            )
    return {
        name: value
        for name, value in (targets | initial).items()
        if name in description.values and name not in description.rules and not math.isnan(value)
    }


def _named(names: Any, values: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(names, values, strict=False)}


def _check_stoichiometry(description: Description, simulator: Any) -> None:
    """Refuse a stoichiometry that was changed in the simulator alone."""
    model = simulator.getModel()
    floating = [name for name in model.getFloatingSpeciesIds() if name not in description.rules]
    dependent = model.getNumConservedMoieties()  # these come last, and have no stoichiometry
    rows = {name: row for row, name in enumerate(floating[: len(floating) - dependent])}
    scope = _scope(description)
    for column, name in enumerate(model.getReactionIds()):
        reaction = description.reactions.get(name)
        net: dict[str, float] = {}
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)) if reaction else ():
            for species, formula in side:
                net[species] = net.get(species, 0) + sign * scope.start_value(formula)
        for species, change in net.items():
            if species not in scope.state or species not in rows:
                continue
            now = model.getStoichiometry(rows[species], column)
            if abs(now - change) > 1e-9 * abs(change):
                raise ModelError(
                    f"The stoichiometry of {species} in reaction {name} is {now:g} in RoadRunner "
                    f"but {change:g} in its SBML. Change it in the model's text."
                )


def _scope(description: Description) -> Scope:
    return Scope(description, Options(), dict.fromkeys(description.species, 1.0))


def _agrees(scope: Scope, name: str, target: float) -> bool:
    is_species = name in scope.description.species
    value = scope.start_amount(name) if is_species else scope.start_value(symbol(name))
    return math.isclose(value, target, rel_tol=1e-13)


def _differing(scope: Scope, targets: dict[str, float]) -> list[str]:
    """The names that miss their targets. Species wait, as they depend on their compartments."""
    names = [name for name, target in targets.items() if not _agrees(scope, name, target)]
    return [name for name in names if name not in scope.description.species] or names


def _pinned(description: Description, values: dict[str, float]) -> Description:
    """A description in which names have these values, and species these amounts."""
    scope = _scope(description)
    species, values = dict(description.species), dict(values)
    for name in values.keys() & species.keys():
        one = species[name]
        if one.compartment and not one.starts_as_amount:
            size = scope.start_value(symbol(one.compartment))
            if one.held and size > 0:
                values[name] /= size
            else:
                species[name] = replace(one, starts_as_amount=True)
    assignments = {n: f for n, f in description.initial_assignments.items() if n not in values}
    return replace(
        description,
        species=species,
        values={**description.values, **values},
        initial_assignments=assignments,
    )
