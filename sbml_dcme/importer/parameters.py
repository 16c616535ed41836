"""The parameters that a study names."""

from collections.abc import Iterable
from typing import Any

from sbml_dcme.errors import ModelError, listing, unknown_name
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.network.names import find_id


def parameter_names(model: Model, given: Any) -> list[str]:
    """One name or several as a list, each a parameter of the model and named once."""
    given = given.tolist() if hasattr(given, "tolist") else given
    several = isinstance(given, Iterable) and not isinstance(given, str)
    names = list(given) if several else [given]
    network, known = network_of(model), list(model.parameters.index)
    ids = [*known, *network.species, *network.definitions]
    names = [find_id(name, ids, network.names) or name for name in names]
    for name in names:
        if not isinstance(name, str):
            raise ModelError(f"A parameter is given by its name, not as {repr(name)[:60]}.")
        if name in network.species:
            raise ModelError(
                f"{name} is a species, not a parameter. Choose from: {listing(known)}."
            )
        if name in network.definitions and name not in known:
            raise ModelError(
                f"{name} follows a rule that changes with the state or the time. Choose a "
                "parameter that the rule reads."
            )
        if name not in known:
            local = [other for other in known if other.endswith(f".{name}")]
            raise unknown_name("parameter", name, local or known)
        if names.count(name) > 1:
            raise ModelError(f"The parameter {name} is named twice. Name each once.")
    return names


def made_independent(model: Model, names: Iterable[str]) -> Model:
    """The same model, in which these parameters no longer follow their formulas."""
    defined = [name for name in names if name not in network_of(model).parameters]
    return (
        load(model, parameters={name: model.parameters[name] for name in defined})
        if defined
        else model
    )
