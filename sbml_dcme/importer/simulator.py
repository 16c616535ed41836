"""The values that a tellurium or RoadRunner model holds now, which its SBML exports miss.

Parameters, compartment sizes and boundary species take their current values, and other species
their initial amounts. The simulator is only read from.

RoadRunner applies the events of time 0 on loading, and `reset()` does not undo what an event did
to a parameter. Either way it differs from its initial value, as it does after `r.k = 20`. The
events are followed here, to tell what the user set from what they left behind.
"""

import math
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.cell_draws import dependents
from sbml_dcme.importer.counting import Scale
from sbml_dcme.importer.description import Description, Remarks
from sbml_dcme.importer.events import build_events
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.network import Network, ScheduledEvent
from sbml_dcme.network.operators import DRAWS
from sbml_dcme.network.schedule import events_until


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
    remarks = description.remarks()
    model = simulator.getModel()
    targets = _targets(description, model, remarks)
    targets |= _changed_stoichiometries(description, model)
    if drawn := [name for name, one in description.initial_assignments.items() if one.op in DRAWS]:
        # RoadRunner holds the values of one cell, which cannot be told from any set by hand.
        of_one_cell = dependents(replace(description, events=()), drawn, ())
        targets = {name: value for name, value in targets.items() if name not in of_one_cell}
        remarks.note("What RoadRunner drew is not used. To set a drawn value, pass it to `load`.")
    by_events = {name for event in description.events for name, _ in event.assignments}
    floating = set(model.getFloatingSpeciesIds())
    held = by_events & targets.keys() - floating
    steady = {name: value for name, value in targets.items() if name not in held}
    updated, stale = _updated(description, steady)
    if moved := _differing(Scope.of_file(updated), {name: targets[name] for name in sorted(held)}):
        current = Scope.of_file(
            _pinned(updated, {name: targets[name] for name in moved})
        ).parameters
        values = {name: current[name] for name in moved}
        chosen = _set_by_hand(Scope.of_file(updated), values, model.getTime(), remarks)
        following = _following(description, targets, floating)
        kept = (steady.keys() - following) | set(chosen)
        updated, stale = _updated(description, {n: v for n, v in targets.items() if n in kept})
    description = updated
    if stale := [name for name in stale if name not in description.species]:
        remarks.warn(
            f"RoadRunner has not worked out {listing(stale)} again since the values in its initial "
            "assignment changed, and its value is used. Pass such changes to `load` instead."
        )
    return description.with_remarks(remarks)


def _updated(description: Description, targets: dict[str, float]) -> tuple[Description, list[str]]:
    """The description that has these values, and the names whose initial assignments are stale."""
    original, targets, stale = Scope.of_file(description), dict(targets), []
    while differing := _differing(Scope.of_file(description), targets):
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
    scope = Scope.of_file(_updated(description, plain)[0])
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
    elif followed := [name for name in description.rate_rules if name not in initial]:
        remarks.note(f"Rate rules have changed {listing(followed)}, so initial values are used.")
        targets = {name: value for name, value in targets.items() if name not in followed}
    return {
        name: value
        for name, value in (targets | initial).items()
        if name in description.values and name not in description.rules and not math.isnan(value)
    }


def _named(names: Any, values: Any) -> dict[str, float]:
    return {name: float(value) for name, value in zip(names, values, strict=False)}


def _changed_stoichiometries(description: Description, model: Any) -> dict[str, float]:
    """The named stoichiometries that were set in the simulator. Refuses a change to another."""
    ruled = description.rules.keys() | description.rate_rules.keys()
    floating = [name for name in model.getFloatingSpeciesIds() if name not in ruled]
    dependent = model.getNumConservedMoieties()  # these come last, and have no stoichiometry
    rows = {name: row for row, name in enumerate(floating[: len(floating) - dependent])}
    scope, changed = Scope.of_file(description), {}
    for column, name in enumerate(model.getReactionIds()):
        reaction = description.reactions.get(name)
        net: dict[str, float] = {}
        named = defaultdict(list)
        for sign, side in ((-1, reaction.reactants), (1, reaction.products)) if reaction else ():
            for species, formula in side:
                net[species] = net.get(species, 0) + sign * scope.start_value(formula)
                if formula.name and formula.name not in ruled:
                    named[species].append((sign, formula))
        for species, late in description.delays[name].changes if name in description.delays else ():
            net[species] -= late  # RoadRunner reads no annotation.
        for species, change in net.items():
            if species not in scope.state or species not in rows:
                continue
            now = model.getStoichiometry(rows[species], column)
            if not abs(now - change) > 1e-9 * abs(change):
                continue
            if len(named[species]) != 1 or scope.varies(scope.resolve(named[species][0][1], name)):
                raise ModelError(
                    f"The stoichiometry of {species} in reaction {name} is {now:g} in RoadRunner "
                    f"but {change:g} in its SBML. Change it in the model's text."
                )
            ((sign, formula),) = named[species]
            changed[formula.name] = scope.start_value(formula) + sign * (now - change)
    return changed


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
    scope = Scope.of_file(description)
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


def _set_by_hand(
    scope: Scope, current: Mapping[str, float], now: float, remarks: Remarks
) -> list[str]:
    """Those of the parameters whose `current` values, at the time `now`, are to be used.

    Events assign each of them, and `scope` has their initial values.
    """
    history = _History(scope, now)
    chosen, undone, overwritten, random, leftover, unsure = (list[str]() for _ in range(6))
    for name, value in current.items():
        is_known = any(math.isclose(value, known) for known in history.constants[name])
        if name in history.by_now:
            is_expected = math.isclose(value, history.by_now[name])
            (undone if is_expected or name in history.random else overwritten).append(name)
        elif name in history.random and now > 0 and (is_known or name in history.varying):
            (undone if is_known else random).append(name)
        elif is_known:
            leftover.append(name)
        else:
            chosen.append(name)
            unsure += [name] * (name in history.varying)
    if undone:
        remarks.note(f"Events have changed {listing(undone)}, so initial values are used.")
    advice = "To be sure of a value, pass it in `parameters`."
    if overwritten:
        remarks.warn(
            f"Events have already changed {listing(overwritten)} in RoadRunner, but to another "
            f"value than it has now. The initial value is used. {advice}"
        )
    if random:
        remarks.warn(
            f"Events that counts trigger may have given {listing(random)} the value that it has in "
            f"RoadRunner now. The initial value is used. {advice}"
        )
    if leftover:
        remarks.warn(
            f"In RoadRunner, {listing(leftover)} seems to have kept an event's value from an "
            f"earlier simulation, which reset() does not undo. The initial value is used. {advice}"
        )
    if unsure:
        remarks.warn(
            f"The current value of {listing(unsure)} is used, but it may have kept an event's "
            "value from an earlier simulation. Call resetAll() to undo that; reset() does not."
        )
    return chosen


class _History:
    """What events do to the parameters, from their initial values.

    `by_now` has the values that timed events have given, and `constants` the set values that any
    event gives. Names in `varying` may get others too, and counts trigger a change of those in
    `random`.
    """

    def __init__(self, scope: Scope, now: float) -> None:
        self.by_now: dict[str, float] = {}
        self.constants: dict[str, list[float]] = defaultdict(list)
        self.varying, self.random = set(scope.set_by_events), set(scope.set_by_events)
        with suppress(ModelError):
            self._follow(scope, now)

    def _follow(self, scope: Scope, now: float) -> None:
        on_state, timed = build_events(scope, Scale(scope.molecules, 1.0, True), Remarks())
        self.random = {name for event in on_state for name, _ in event.assignments}
        self.varying = set()
        for name, value in (pair for event in on_state + timed for pair in event.assignments):
            if scope.varies(value):
                self.varying.add(name)
            else:
                self.constants[name].append(float(evaluate(value, scope.parameters)))
        values = dict(scope.parameters)
        network = Network(tuple(scope.state), (), (), values, timed_events=timed)
        is_endless = any(isinstance(event, ScheduledEvent) for event in timed)
        for event in events_until(network, now if is_endless else math.inf):
            new = {
                name: float(evaluate(value, values))
                for name, value in event.assignments
                if name in values and symbols(value) <= values.keys()
            }
            values = values | new
            for name, number in new.items():
                self.constants[name].append(number)
            if event.time < now or (event.time == now and event.inclusive):
                self.by_now |= new
        at_start = [event for event in on_state if event.fires_at_start and now == 0]
        self.by_now |= {name: math.nan for event in at_start for name, _ in event.assignments}
