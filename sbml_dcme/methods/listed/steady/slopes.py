"""The *slopes* of a network: the derivatives of its laws by a parameter, where they exist."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sbml_dcme.errors import ModelError, ModelWarning, Remedy, listing, warn
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.importer.parameters import made_independent
from sbml_dcme.importer.roles import Roles
from sbml_dcme.methods.listed.steady.kinks import has_switch, kink
from sbml_dcme.network.draws import parameters_of
from sbml_dcme.network.expression import ZERO, Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.statespace.firings import slope_of
from sbml_dcme.statespace.space import StateSpace


class NoDerivativeError(ModelError):
    """The steady state has no derivative by a parameter that can be computed."""

    def __init__(self, name: str, cause: str) -> None:
        remedy = Remedy("Compare steady states at several of its values with sweep instead.")
        super().__init__(f"There is no derivative by {name}: {cause}.", remedies=[remedy])
        self.name, self.cause = name, cause

    def __reduce__(self) -> tuple[Any, ...]:
        return NoDerivativeError, (self.name, self.cause)


class Slopes(NamedTuple):
    """A parameter, a network in which it is independent, and the slopes that are not 0.

    `by_size` has, by channel, the slopes of the last parameters of the bursts' laws.
    """

    name: str
    network: Network
    by_channel: dict[int, Expr]
    by_size: dict[int, Expr]


def slopes_of(network: Network, names: Sequence[str]) -> list[Slopes]:
    """The slopes of the laws by independent parameters."""
    moving = [
        (index, channel.law, symbols(channel.law))
        for index, channel in enumerate(network.channels)
        if network.changes[index].any() or channel.burst
    ]
    found = []
    for name in names:
        slopes = {i: network.bind(slope_of(law, name)) for i, law, read in moving if name in read}
        slopes = {index: slope for index, slope in slopes.items() if slope is not ZERO}
        found.append(Slopes(name, network, slopes, _size_slopes(network, name)))
    return found


def _size_slopes(network: Network, name: str) -> dict[int, Expr]:
    slopes = {}
    for index, channel in enumerate(network.channels):
        if channel.burst and name in symbols(channel.burst.size):
            *whole, last = parameters_of(channel.burst.size)
            if name in symbols(*whole):
                reason = f"it sets how many molecules reaction {channel.reaction} can make"
                raise NoDerivativeError(name, reason)
            slopes[index] = network.bind(slope_of(last, name))
    return slopes


def usual_parameters(model: Model) -> list[str]:
    """The independent parameters, without the compartments and those that only set counts."""
    roles = Roles(model)
    names = (name for name in network_of(model).parameters if name not in roles.compartments)
    in_rates = symbols(*(channel.law for channel in network_of(model).channels))
    return [name for name in names if name in in_rates or not roles.objection(name)]


def checked_slopes(
    model: Model, names: list[str], texts: list[str], space: StateSpace
) -> list[Slopes]:
    """The slopes by named parameters, if the laws and the expressions `texts` are smooth in them.

    Each parameter varies alone: one that a formula defines follows those that it reads.
    """
    groups: dict[Model, list[str]] = {}
    for name in names:
        groups.setdefault(made_independent(model, [name]), []).append(name)
    found: dict[str, Slopes] = {}
    for own, group in groups.items():
        roles, network = Roles(own), bearing_on(network_of(own), space.network.species)
        expressions = [parse(text, network) for text in texts]
        read = symbols(*expressions)
        places = {f"the rate of reaction {c.name}": c.law for c in network.channels}
        for channel in network.channels:
            if channel.burst:
                size = parameters_of(channel.burst.size)[-1]
                places[f"the size of the bursts of reaction {channel.name}"] = size
        places |= {repr(text[:80]): e for text, e in zip(texts, expressions, strict=True)}
        places = {place: e for place, e in places.items() if has_switch(e)}
        for name in group:
            if objection := roles.objection(name, read):
                raise NoDerivativeError(name, objection)
            for place, expression in places.items():
                if state := kink(expression, name, network, space):
                    raise NoDerivativeError(
                        name, f"{place} jumps or bends at its value, at {state}"
                    )
            if held := roles.held_species(name):
                warn(
                    f"{name} also sets the initial count of {listing(held)}. Its derivative is "
                    "taken with the initial counts held as they are.",
                    ModelWarning,
                )
        found |= {slopes.name: slopes for slopes in slopes_of(network, group)}
    return [found[name] for name in names]
