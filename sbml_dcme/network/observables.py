"""The expressions whose means a study reports."""

from collections.abc import Iterable
from typing import Any

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import depends_on_time, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse


def measurable_species(network: Network) -> list[str]:
    """The species of the state, and those that a rule computes from it."""
    state = set(network.species)
    derived = (name for name, formula in network.other_species.items() if symbols(formula) & state)
    return [*network.species, *derived]


def observables(given: Any, network: Network, option: str) -> dict[Any, str]:
    """Labels and their expressions, from a mapping, several or one; by default each species."""
    if given is None:
        timed = {name for name, count in network.other_species.items() if depends_on_time(count)}
        return {name: name for name in measurable_species(network) if name not in timed}
    if hasattr(given, "items"):
        pairs = list(given.items())
    else:
        several = isinstance(given, Iterable) and not isinstance(given, str)
        pairs = [(text, text) for text in (given if several else [given])]
    for _, text in pairs:
        if depends_on_time(parse(text, network)):
            raise ModelError(
                f"A steady state has no `time`, but {text[:80]!r} in `{option}` uses it."
            )
    return dict(pairs)
