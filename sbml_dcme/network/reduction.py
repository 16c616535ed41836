"""The part of a network that bears on some of its species.

A species *bears on* another if a reaction or an event that changes the other reads it or uses it
up. Those that bear on a set, directly or not, form a jump process of their own with it, so leaving
out the rest changes nothing about them.
"""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Channel, Network


def bearing_on(network: Network, names: Collection[str]) -> Network:
    """The network without the species that cannot affect the named ones, such as counters."""
    needed, species = set(names), set(network.species)
    channels = list(zip(network.channels, network.least_changes, strict=True))
    events: list[Any] = [*network.state_events, *network.timed_events]
    while True:
        known = len(needed)
        acting = []
        for channel, change in channels:
            if _changed(network, channel, change) & needed:
                acting.append(channel)
                needed |= symbols(*channel.formulas)
                needed |= {network.species[column] for column in np.flatnonzero(change < 0)}
                needed |= {name for name, _ in channel.reactants if channel.delay}
        # A state event can set off or delay any other, so they stay or go together.
        firing = [event for event in events if any(name in needed for name, _ in event.assignments)]
        for event in [*firing, *(network.state_events if firing else ())]:
            needed |= symbols(*(value for _, value in event.assignments))
            needed |= {name for name, _ in event.assignments}
            needed |= symbols(event.trigger) if event in network.state_events else set()
        if len(needed) == known:
            break
    kept = [name in needed for name in network.species]
    if all(kept) or not any(kept):
        return network
    gone = species - needed

    def remaining(formulas: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: value for name, value in formulas.items() if not symbols(value) & gone}

    def without_gone(event: Any) -> Any:
        pairs = tuple(pair for pair in event.assignments if pair[0] not in gone)
        return replace(event, assignments=pairs)

    return replace(
        network,
        species=tuple(np.array(network.species, object)[kept]),
        initial=tuple(np.array(network.initial)[kept].tolist()),
        channels=tuple(_without(channel, gone) for channel in acting),
        other_species=remaining(network.other_species),
        definitions=remaining(network.definitions),
        state_events=network.state_events if firing else (),
        timed_events=tuple(map(without_gone, network.timed_events)),
    )


def _changed(network: Network, channel: Channel, change: Any) -> set[str]:
    names = {network.species[column] for column in np.flatnonzero(change)} | {*channel.late_species}
    return names | {name for name, _ in (channel.burst.products if channel.burst else ())}


def _without(channel: Channel, gone: set[str]) -> Channel:
    def staying(side: Any) -> Any:
        return tuple(pair for pair in side if pair[0] not in gone)

    burst = channel.burst
    if burst and (products := staying(burst.products)):
        burst = replace(burst, products=products)
    else:
        burst = None
    sides = {"reactants": staying(channel.reactants), "products": staying(channel.products)}
    delay = channel.delay and replace(channel.delay, changes=staying(channel.delay.changes))
    delay = delay if set(channel.late_species) - gone else None
    return replace(channel, burst=burst, delay=delay, **sides)
