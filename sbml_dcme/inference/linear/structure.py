"""Recognises a network whose molecules act independently, given a small promoter.

The *molecules* are the species that only convert into one another or decay, one at a time and at a
rate per molecule that stays the same between events. Each such reaction is a *move*. The other
species make up the *promoter*, which must have few states. A *source* is a reaction in one state of
the promoter. It may lead to another state, and make one molecule, a geometric burst, or both.
Species that have no influence on the measured ones are left out.

A *stage* is the time at rest, if the cells start from there, or an epoch of the schedule.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.inference.conditions import Laws, Schedule, bound
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.expression import (
    ONE,
    ZERO,
    Expr,
    apply,
    depends_on_time,
    fold,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.network import Channel
from sbml_dcme.statespace.firings import OR_MORE, SIZE

MOST_PROMOTER_STATES = 16
"""The work grows with their square for each count, and with their cube for each step."""

_LINEAR_IN: dict[str, list[tuple[int, ...]]] = {
    "add": [(0, 1)], "sub": [(0, 1)], "neg": [(0,)], "if": [(1, 2)], "mul": [(0,), (1,)],
    "div": [(0,)],
}  # fmt: skip
"""For each operator, the sets of arguments in which it is linear while the others are fixed."""


class UnsuitedError(ConvergenceError):
    """The generating function does not serve for this network, or for these values of its rates."""


@dataclass(frozen=True, eq=False)
class Structure:
    """The `molecules` with their `initial` counts, and a promoter that starts in its first state.

    A row of `sources` has the promoter's state before and after, the molecule that is made (or -1),
    and 1 if one is made for certain. A row of `moves` has the molecule before and after, where the
    number of molecules stands for none. Each of the `stages` has a formula for the rate of each
    source, then for the mean of each one's burst, and then for the rate of each move.
    """

    molecules: tuple[str, ...]
    initial: Integers
    promoter: tuple[str, ...]
    promoter_states: int
    sources: Integers
    moves: Integers
    stages: tuple[Laws, ...]
    rests: bool

    @cached_property
    def varying(self) -> list[int]:
        """The places of the formulas that depend on time in some stage."""
        by_place = enumerate(zip(*self.stages, strict=True))
        return [place for place, formulas in by_place if depends_on_time(*formulas)]

    @cached_property
    def makers(self) -> Integers:
        """The sources that make molecules."""
        return self.sources[self.sources[:, 2] >= 0]

    @property
    def has_bursts(self) -> bool:
        """Whether some source makes them."""
        count = len(self.sources)
        return any(mean is not ZERO for stage in self.stages for mean in stage[count : 2 * count])


class _Reaction(NamedTuple):
    """A channel's `change` without its `burst`, and its rate and mean burst in each stage."""

    change: dict[str, int]
    burst: dict[str, int]
    rates: Laws
    means: Laws

    @property
    def needs(self) -> set[str]:
        """The names on which its firing depends."""
        return symbols(*self.rates, *self.means) | {k for k, v in self.change.items() if v < 0}

    def on(self, species: set[str]) -> "_Reaction":
        """The same, with what it does to other species left out."""
        change, burst = ({k: v for k, v in one.items() if k in species} for one in self[:2])
        return self._replace(change=change, burst=burst)


def structure_of(schedule: Schedule, measured: frozenset[str]) -> Structure | None:
    """The structure, if the network has one in which the `measured` species are molecules."""
    network = schedule.network
    if network.state_events or any(one.event and one.event.assignments for one in schedule.epochs):
        return None
    stages = (*([schedule.rest] if schedule.rest else []), *(one.laws for one in schedule.epochs))
    initial = tuple(zip(network.species, network.initial, strict=True))
    return _recognised(initial, network.channels, stages, schedule.rest is not None, measured)


@lru_cache(maxsize=64)
def _recognised(
    initial: tuple[tuple[str, int], ...],
    channels: tuple[Channel, ...],
    stages: tuple[Laws, ...],
    rests: bool,
    measured: frozenset[str],
) -> Structure | None:
    counts = dict(initial)
    reactions = list(map(_reaction, channels, zip(*stages, strict=True)))
    species, reactions = _influencing(measured, set(counts), reactions)
    free = set(species)
    while held := {x for one in reactions if not _is_move(one, free, species) for x in one.needs}:
        if not held & free:
            break
        free -= held
    if not (measured and measured <= free):
        return None
    molecules = tuple(name for name in counts if name in free)
    start = {name: count for name, count in counts.items() if name in species - free}
    found = _sources([one for one in reactions if not one.needs & free], molecules, start)
    if found is None:
        return None
    states, sources, formulas = found
    moves = []
    for one in (one for one in reactions if one.needs & free):
        by_change = {change: molecules.index(name) for name, change in one.change.items()}
        moves.append((by_change[-1], by_change.get(1, len(molecules))))
        formulas.append(_rates_per_molecule(one, molecules[by_change[-1]]))
    return Structure(
        molecules,
        np.array([0 if rests else counts[name] for name in molecules], np.int64),
        tuple(start),
        states,
        np.array(sources, np.int64).reshape(-1, 4),
        np.array(moves, np.int64).reshape(-1, 2),
        tuple(tuple(one[stage] for one in formulas) for stage in range(len(stages))),
        rests,
    )


def _reaction(channel: Channel, laws: Laws) -> _Reaction:
    change = dict(channel.products)
    for name, count in channel.reactants:
        change[name] = change.get(name, 0) - count
    return _Reaction(
        {name: count for name, count in change.items() if count},
        dict(channel.burst.products) if channel.burst else {},
        tuple(bound(law, {SIZE: 0.0, OR_MORE: 1.0}) for law in laws),
        tuple(map(_mean_burst, laws)),
    )


def _mean_burst(law: Expr) -> Expr:
    """A schedule's law for bursts of mean b has the factor (b / (1 + b))^size."""
    for node in walk(law):
        if node.op == "pow" and node.args[1] is symbol(SIZE):
            ratio = node.args[0]
            return simplify(ratio.args[0] if ratio.op == "div" else ratio / (1 - ratio))
    return ZERO


def _influencing(
    measured: frozenset[str], species: set[str], reactions: Sequence[_Reaction]
) -> tuple[set[str], list[_Reaction]]:
    """The species on which the measured ones depend, and the reactions that change those."""
    found = set(measured)
    while True:
        kept = [one for one in (one.on(species) for one in reactions) if any(one.on(found)[:2])]
        needed = species & set().union(*(one.needs for one in kept))
        if needed <= found:
            return found, [one.on(found) for one in kept]
        found |= needed


def _is_move(reaction: _Reaction, free: set[str], species: set[str]) -> bool:
    """Whether it turns one of the `free` species into another or into nothing, as a move does."""
    needed = reaction.needs & species
    if len(needed) != 1 or reaction.burst or not reaction.change.keys() <= free:
        return False
    (name,) = needed
    return (
        reaction.change.get(name) == -1
        and sorted(reaction.change.values()) in ([-1], [-1, 1])
        and not depends_on_time(*reaction.rates)
        and bool(_rates_per_molecule(reaction, name))
    )


def _rates_per_molecule(reaction: _Reaction, name: str) -> Laws:
    """Its rates over the count of a species, or nothing unless all are in proportion to that."""

    def divided(node: Expr, parts: list[Expr | None]) -> Expr | None:
        if not node.args:
            return {symbol(name): ONE, ZERO: ZERO}.get(node)
        for linear in _LINEAR_IN.get(node.op, []):
            others = [arg for place, arg in enumerate(node.args) if place not in linear]
            if all(parts[place] for place in linear) and name not in symbols(*others):
                args = [parts[at] if at in linear else arg for at, arg in enumerate(node.args)]
                return apply(node.op, *filter(None, args))
        return None

    rates = [fold(rate, divided) for rate in reaction.rates]
    return tuple(simplify(rate) for rate in rates if rate) if all(rates) else ()


def _sources(
    reactions: Sequence[_Reaction], molecules: tuple[str, ...], start: dict[str, int]
) -> tuple[int, list[tuple[int, ...]], list[Laws]] | None:
    """The number of the promoter's states, the sources, and their rates and then their bursts."""
    states, sources, rates, means = [start], list[tuple[int, ...]](), [], []
    for before, state in enumerate(states):
        for one in reactions:
            here = tuple(bound(rate, state) for rate in one.rates)
            if all(rate is ZERO for rate in here):
                continue
            after = {name: count + one.change.get(name, 0) for name, count in state.items()}
            certain = one.on(set(molecules)).change
            made = certain | one.burst
            is_single = len(made) <= 1 and {*certain.values(), *one.burst.values()} <= {1}
            if not (is_single and made.keys() <= {*molecules}) or min([0, *after.values()]) < 0:
                return None
            if after not in states:
                states.append(after)
            if len(states) > MOST_PROMOTER_STATES:
                return None
            molecule = molecules.index(min(made)) if made else -1
            sources.append((before, states.index(after), molecule, len(certain)))
            rates.append(here)
            means.append(tuple(bound(mean, state) if one.burst else ZERO for mean in one.means))
    return len(states), sources, rates + means
