"""What results call a network's species and rule-defined values, in tables and pictures."""

from collections.abc import Iterable, Sequence
from typing import Any

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.network.expression import Expr, depends_on_time, symbol, symbols
from sbml_dcme.network.network import Network


def column_name(name: str, network: Network, ours: Sequence[str] = ()) -> str:
    """A species' column: its id, with a trailing underscore if we use that name ourselves."""
    if name in ("probability", "time", *ours):
        name += "_"
        while name in network.species or name in formulas(network):
            name += "_"
    return name


def formulas(network: Network) -> dict[str, Expr]:
    """The species that are not state, and then the parameters that a formula defines."""
    return {**network.other_species, **network.definitions}


def formula_of(name: str, network: Network) -> Expr:
    """A species or a rule-defined value, in terms of the state."""
    return symbol(name) if name in network.species else formulas(network)[name]


def is_shared(name: str, network: Network) -> bool:
    """Whether a species or a rule-defined value follows from the counts alike in all cells."""
    return symbols(formula_of(name, network)).isdisjoint(network.variation.differing)


def varying_formulas(network: Network, at_a_time: bool) -> list[str]:
    """Those of the formulas that read the state and no draw. Without a time, none may read that."""
    state = set(network.species)
    return [
        name
        for name, formula in formulas(network).items()
        if symbols(formula) & state
        and is_shared(name, network)
        and (at_a_time or not depends_on_time(formula))
    ]


def ids_asked(names: Sequence[Any], network: Network) -> list[str]:
    """The ids of the species and rule-defined values that the user named, singly or in one list."""
    known = [*network.species, *formulas(network)]
    if len(names) == 1 and isinstance(names[0], list | tuple):
        names = names[0]
    if not names:
        raise ModelError(f"Name at least one species: {listing(map(network.label, known))}.")
    ids = [network.id_of(name, known, "species") for name in names]
    for name in ids:
        if ids.count(name) > 1:
            raise ModelError(f"The species {name} is named twice. Name each once.")
    return ids


def species_in_brief(network: Network) -> str:
    """The first few species, for a result's one line."""
    return listing(map(network.label, network.species), 4)


def axis_label(name: str, network: Network) -> str:
    """The label of a species' axis. A rule-defined parameter has a unit of its own."""
    return network.label(name) + " (molecules)" * (name not in network.definitions)


def distinct(names: Iterable[Any], taken: Iterable[Any]) -> list[Any]:
    """Names for columns: one that is `taken` gets trailing underscores until it is free."""
    names, taken = list(names), set(taken)
    for place, name in enumerate(names):
        if name in taken:
            while name in taken or name in names:
                name = f"{name}_"
            names[place] = name
    return names
