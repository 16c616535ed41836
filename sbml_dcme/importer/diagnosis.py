"""Warnings about a network that is read correctly, but is unlikely to be what its author meant."""

from sbml_dcme.errors import listing
from sbml_dcme.importer.remarks import Remarks
from sbml_dcme.importer.terms import names_in
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import depends_on_time
from sbml_dcme.network.network import Channel, Network


def diagnose(network: Network, remarks: Remarks) -> None:
    """Warn of placeholder species, and of an initial state that nothing can leave."""
    sizes = [channel.burst.size for channel in network.channels if channel.burst]
    laws = [channel.law for channel in network.channels]
    if placeholders := _placeholders(network, {n for f in laws + sizes for n in names_in(f)}):
        remarks.warn(
            f"Reactions use up {listing(placeholders)}, which no law reads. A dummy pool like this "
            "often stands for a source or sink, but as a species it runs out and stops them. To "
            f"make it endless, use fixed={placeholders[:8]}."
        )
    has_events = network.timed_events or any(e.fires_at_start for e in network.state_events)
    values = {**network.parameters, **dict(zip(network.species, network.initial, strict=True))}
    can_move = any(_can_fire(channel, values) for channel in network.channels)
    if not (can_move or has_events or depends_on_time(*laws)):
        remarks.warn(f"The model has only one state, because {_why_stuck(network)}")


def _net_change(channel: Channel) -> dict[str, int]:
    change = dict(channel.products)
    for name, count in channel.burst.products if channel.burst else ():
        change[name] = change.get(name, 0) + count
    for name, count in channel.reactants:
        change[name] = change.get(name, 0) - count
    return change


def _placeholders(network: Network, read: set[str]) -> list[str]:
    """The species that no law reads, and that are turned into others."""
    changes = [_net_change(channel) for channel in network.channels]
    conversions = [change for change in changes if any(by > 0 for by in change.values())]
    used = {name for change in conversions for name, by in change.items() if by < 0}
    return [name for name in network.species if name in used and name not in read]


def _can_fire(channel: Channel, values: dict[str, float]) -> bool:
    change = _net_change(channel)
    fits = any(change.values()) and all(values[name] + by >= 0 for name, by in change.items())
    return fits and bool(evaluate(channel.law, values) != 0)


def _why_stuck(network: Network) -> str:
    if not network.channels:
        return "it has no reactions. Check that this is the model you mean."
    if not network.species:
        return "all its species are held constant or follow rules. Let reactions change one."
    cause = (
        "every count is 0" if not any(network.initial) else "each has rate 0 or lacks a reactant"
    )
    return (
        f"no reaction can fire in its initial state: {cause}. Give counts with `initial`, and hold "
        "a species that stands for a source constant with `fixed`."
    )
