"""The network before time 0, for cells that start from its steady state."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError, collecting, listing
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.importer.parameters import parameter_names
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, depends_on_time, number, substitute, symbols
from sbml_dcme.network.names import find_id
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse
from sbml_dcme.options import is_number


def network_at_rest(model: Model, preequilibrate: Any) -> Network | None:
    """The network with the rates of time 0 and no timed event, or None if it is not asked for."""
    before = values_before(model, preequilibrate, network_of(model))
    return None if before is None else resting(model, before, network_of(model).parameters)


def values_before(model: Model, given: Any, names: Network) -> dict[str, Expr] | None:
    """What `preequilibrate` gives to parameters, as formulas in the parameters of `names`."""
    if given is None or given is False:
        return None
    if given is True:
        return {}
    if not isinstance(given, Mapping):
        raise ModelError(
            '`preequilibrate` must be True, or the values before time 0, as in {"dose": 0}.'
        )
    known = list(model.parameters.index)
    ids = parameter_names(model, [find_id(name, known, names.names) or name for name in given])
    if read := sorted(symbols(*network_of(model).variation.draws.values()).intersection(ids)):
        raise ModelError(
            f"`preequilibrate` sets {listing(read)}, which a draw reads. A cell draws only once, "
            "so change a factor that multiplies the drawn value instead."
        )
    formulas = (constant_formula(value, names, "preequilibrate") for value in given.values())
    return dict(zip(ids, formulas, strict=True))


def constant_formula(given: Any, network: Network, option: str) -> Expr:
    """A number, or an expression in a network's parameters."""
    if is_number(given) and np.isfinite(given):
        return number(given)
    if not isinstance(given, str):
        raise ModelError(f"`{option}` takes numbers and names, not {repr(given)[:60]}.")
    try:
        formula = parse(given, network)
    except ModelError as error:
        raise ModelError(f"`{option}`: {error}") from None
    if symbols(formula) & set(network.species) or depends_on_time(formula):
        raise ModelError(f"`{option}` cannot depend on counts or time, as {given[:60]!r} does.")
    return formula


def resting(model: Model, before: Mapping[str, Expr], values: Mapping[str, float]) -> Network:
    """The network at rest, where the formulas `before` read these values."""
    numbers = {name: float(evaluate(formula, values)) for name, formula in before.items()}
    with collecting():  # the model gave its warnings when it was first read
        network = network_of(load(model, parameters=numbers))
    if network.initial != network_of(model).initial:
        raise ModelError(
            f"`preequilibrate` changes initial counts through {listing(before)}. Give the counts "
            "at rest with `initial`, and let an event at time 0 add the others."
        )
    channels = tuple(
        replace(
            channel,
            law=substitute(channel.law, {}, 0.0),
            burst=channel.burst
            and replace(channel.burst, size=substitute(channel.burst.size, {}, 0.0)),
        )
        for channel in network.channels
    )
    return replace(network, channels=channels, timed_events=())
