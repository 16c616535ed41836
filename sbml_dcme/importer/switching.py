"""Parameters that counts switch.

Such a parameter is random, so the state must say which value it has. One that only takes set
values gets a species `<name>_switch`, whose count is 0 at the start and then numbers the value last
assigned. Any other, such as a tally `n = n + 1`, becomes a count itself.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.counting import whole
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.expression import Expr, apply, number, substitute, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.network.text import to_text


def with_switches(network: Network, scope: Scope, remarks: Remarks) -> Network:
    """The network in which events on the state set only counts."""
    set_by_counts = {name for event in network.state_events for name, _ in event.assignments}
    for name in [name for name in network.parameters if name in set_by_counts]:
        events: list[Any] = [*network.state_events, *network.timed_events]
        assigned = (value for e in events for target, value in e.assignments if target == name)
        values = list(dict.fromkeys(assigned))
        if any(scope.varies(value) for value in values):
            network = _as_count(network, name, remarks)
        else:
            network = _with_switch(network, name, values, remarks)
    return network


def _as_count(network: Network, name: str, remarks: Remarks) -> Network:
    start = whole(network.parameters[name])
    if start is None or start < 0:
        raise ModelError(
            f"Events that counts trigger change the parameter {name}, which is no whole number, by "
            "a formula that varies. Let them assign it set values, as in k = k_on."
        )
    remarks.note(f"Events that counts trigger change {name}, so it is a count of the state.")
    return replace(
        network,
        species=(*network.species, name),
        initial=(*network.initial, start),
        parameters={key: value for key, value in network.parameters.items() if key != name},
        other_species={key: f for key, f in network.other_species.items() if key != name},
    )


def _with_switch(network: Network, name: str, values: list[Expr], remarks: Remarks) -> Network:
    switch = f"{name}_switch"
    while any(switch in ids for ids in (network.species, network.parameters, network.definitions)):
        switch += "_"
    current = symbol(name)
    for position, value in enumerate(values, 1):
        current = apply("if", apply("eq", symbol(switch), position), value, current)
    meanings = ", ".join(f"{n} for {to_text(value)}" for n, value in enumerate(values, 1))
    remarks.note(
        f"Events that counts trigger switch {name}. The count {switch} says which value it has: "
        f"0 for its first, {meanings}."
    )

    def read(formula: Expr) -> Expr:
        return substitute(formula, {name: current})

    def assigned(pairs: Iterable[tuple[str, Expr]]) -> tuple[tuple[str, Expr], ...]:
        return tuple(
            (switch, number(values.index(value) + 1)) if target == name else (target, read(value))
            for target, value in pairs
        )

    on_state = [
        replace(event, trigger=read(event.trigger), assignments=assigned(event.assignments))
        for event in network.state_events
    ]
    timed = [replace(e, assignments=assigned(e.assignments)) for e in network.timed_events]
    own = {} if name in network.other_species else {name: current}
    return replace(
        network,
        species=(*network.species, switch),
        initial=(*network.initial, 0),
        channels=tuple(channel.rewritten(read) for channel in network.channels),
        other_species={key: read(formula) for key, formula in network.other_species.items()},
        definitions={key: read(formula) for key, formula in network.definitions.items()} | own,
        state_events=tuple(on_state),
        timed_events=tuple(timed),
    )
