"""What a method is asked to solve."""

from collections.abc import Iterable
from typing import Any

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on


def kept_part(network: Network, keep: Any) -> Network:
    """The network of the species that `keep` names and of those that bear on them."""
    if keep is None:
        return network
    words = [keep] if isinstance(keep, str) else list(keep) if isinstance(keep, Iterable) else []
    if not words:
        raise ModelError(f'`keep` must name at least one species, as in keep=["X"], not {keep!r}.')
    formulas = {name: symbol(name) for name in network.species}
    formulas |= {**network.other_species, **network.definitions}
    names = symbols(*(formulas[network.id_of(word, formulas, "species")] for word in words))
    if not names & set(network.species):
        raise ModelError(
            f"`keep` names only {listing(map(str, words))}, which no reaction changes. Name a "
            "species that varies."
        )
    return bearing_on(network, names)
