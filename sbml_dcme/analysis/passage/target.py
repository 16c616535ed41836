"""The target of a passage, and the part of a network that bears on it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.expression import (
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Channel, Network
from sbml_dcme.network.parser import is_condition, parse


def read_target(text: Any, network: Network) -> Expr:
    """The condition that `text` states."""
    target = parse(text, network)
    if not is_condition(target):
        raise ModelError(
            f"The target {text[:80]!r} is a quantity, not a condition. Compare it with something, "
            "as in 'X >= 80'."
        )
    changed = {name for event in network.timed_events for name, _ in event.assignments}
    if depends_on_time(target) or symbols(target) & (changed - set(network.species)):
        raise ModelError(
            f"The target {text[:80]!r} changes with time. State it in counts and constants alone, "
            "and give `times` for the probability of arriving by a deadline."
        )
    return network.bind(target)


def stopped_at(network: Network, target: Expr) -> Network:
    """The network in which nothing happens once the target holds."""

    def guarded(assignments: Any) -> Any:
        return tuple(
            (name, apply("if", target, symbol(name), value) if name in network.species else value)
            for name, value in assignments
        )

    timed = tuple(replace(e, assignments=guarded(e.assignments)) for e in network.timed_events)
    laws = [apply("if", target, ZERO, channel.law) for channel in network.channels]
    return replace(network.with_laws(laws), timed_events=timed)


def bearing_on(network: Network, target: Expr) -> Network:
    """The network without the species that cannot affect the target, such as counters."""
    events: list[Any] = [*network.state_events, *network.timed_events]
    needed = symbols(target, *(event.trigger for event in network.state_events))
    for event in events:
        needed |= symbols(*(value for _, value in event.assignments))
        needed |= {name for name, _ in event.assignments}
    species = np.array(network.species, object)
    kept = np.array([name in needed for name in species], bool)
    while True:
        acting = network.changes[:, kept].any(axis=1)
        read = symbols(*(network.channels[index].law for index in np.flatnonzero(acting)))
        more = np.array([name in read for name in species], bool)
        more |= kept | (network.changes[acting] < 0).any(axis=0)
        if (more == kept).all():
            break
        kept = more
    if kept.all() or not kept.any():
        return network
    names = set(species[kept])
    return replace(
        network,
        species=tuple(species[kept]),
        initial=tuple(np.array(network.initial)[kept].tolist()),
        channels=tuple(_within(network.channels[i], names) for i in np.flatnonzero(acting)),
        other_species={},
        definitions={},
    )


def _within(channel: Channel, names: set[str]) -> Channel:
    reactants, products = (
        tuple(pair for pair in side if pair[0] in names)
        for side in (channel.reactants, channel.products)
    )
    return replace(channel, reactants=reactants, products=products)


def is_ruled_out(network: Network, groups: Groups, target: Expr, origins: Any) -> bool:
    """Whether the laws prove that no path from the rows `origins` leads to the target.

    The proof is a box of counts that no channel leaves, or a count's remainder that none changes.
    """
    if network.state_events or network.timed_events:
        return False
    low, high = origins.min(axis=0).astype(float), origins.max(axis=0).astype(float)
    totals = (origins @ groups.closed_weights.T).max(axis=0)
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.where(
            groups.closed_weights > 0, totals[:, None] / groups.closed_weights, np.inf
        )
    ceilings = np.floor(shares.min(axis=0, initial=np.inf))
    while True:
        box = dict(zip(network.species, zip(low, high, strict=True), strict=True))
        fires = np.array([enclose(law, box).high > 0 for law in network.laws], bool)
        changes = network.changes[fires & (network.changes + high >= 0).all(axis=1)]
        lower = np.where((changes < 0).any(axis=0), 0.0, low)
        higher = np.where((changes > 0).any(axis=0), ceilings, high)
        if (lower == low).all() and (higher == high).all():
            break
        low, high = lower, higher
    strides = np.gcd.reduce(np.vstack([changes, origins - origins[0]]), axis=0)
    lattice = dict(zip(network.species, zip(origins[0], strides, strict=True), strict=True))
    return bool(enclose(_on_lattice(target, lattice), box).high == 0)


def _on_lattice(target: Expr, lattice: dict[str, tuple[int, int]]) -> Expr:
    """The target with each test `X == c` that X's origin and stride rule out replaced by 0."""

    def combine(node: Expr, args: list[Expr]) -> Expr:
        if node.op == "eq":
            for count, value in (args, args[::-1]):
                if count.name in lattice and value.op == "number" and math.isfinite(value.value):
                    origin, stride = lattice[count.name]
                    if stride and (value.value - origin) % stride:
                        return ZERO
        return apply(node.op, *args) if args else node

    return fold(target, combine)


def levels_named(network: Network, groups: Groups, target: Expr) -> Any:
    """For each MEG, its level with each species of the target at the largest number named there."""
    numbers = [abs(node.value) for node in walk(target) if node.op == "number"]
    largest = max((value for value in numbers if value < 2**40), default=0.0)
    named = np.array([name in symbols(target) for name in network.species])
    return (groups.open_weights * named).max(axis=1, initial=0) * (math.ceil(largest) + 1)
