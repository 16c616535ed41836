"""A look past the sizes along *rays*: straight lines from where blocked firings would end.

It finds what the rate equations pass over. A channel or event is *dormant* in some states if it
never fires there, and may wake further out. A *pit* is a count from which a species all but stops
falling, so that probability collects there however rarely it is reached.
"""

from collections.abc import Iterator
from itertools import compress

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import Expr, apply, substitute, symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.events import settle
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.special import Firings

_RAYS = 64
_DISTANCES = np.r_[np.arange(1024), np.geomspace(1024, 1e6, 30).astype(np.int64)]
"""Near the size every step is tried, since a condition such as `X == 100` holds at just one."""

_POINTS_FOR_PITS = 1 << 16
_PIT_SHARE = 1e-6
"""At a pit, the rate of falling is below this share of what it was earlier on the ray."""


def levels_in_sight(rules: Rules, exits: Firings, dormant: list[Expr]) -> tuple[int, ...]:
    """The sizes, raised to take in the nearest pits and the states where `dormant` first hold."""
    levels = [np.array(rules.sizes, np.int64)]
    if len(exits):
        found = [*_wakings(rules.network, exits, dormant), *_pits(rules, exits)]
        levels += [rules.groups.open_weights @ state + 1 for state in found]
    return tuple(np.max(levels, axis=0).tolist())


def dormant_conditions(rules: Rules, states: Integers) -> list[Expr]:
    """The conditions for a channel to fire or a trigger to change that `states` never meet."""
    network = rules.network
    firing = [apply("gt", law, 0) for law in network.laws]
    triggers = [network.bind(event.trigger) for event in network.state_events]
    conditions = [*firing, *triggers, *(apply("not", trigger) for trigger in triggers)]
    for sample in (states[:: 1 + len(states) // 1000], states):
        conditions = [
            condition
            for condition in conditions
            if not evaluate_on_states(condition, network.species, sample).any()
        ]
    return [one for one in conditions if one not in triggers or not _turns(rules, one, states)]


def _turns(rules: Rules, trigger: Expr, states: Integers) -> bool:
    """Whether a firing that no size blocks meets a trigger, though its event then undoes that."""
    network = rules.network
    for law, change in zip(network.laws, network.changes, strict=True):
        pairs = zip(network.species, change.tolist(), strict=True)
        moved = substitute(trigger, {name: symbol(name) + by for name, by in pairs if by})
        meets = apply("and", apply("gt", law, 0), moved)
        before = states[evaluate_on_states(meets, network.species, states) != 0]
        before = before[(before + change >= 0).all(axis=1)]
        if not rules.passed(settle(network, before, before + change)).any(axis=1).all():
            return True
    return False


def _some(count: int) -> Integers:
    """The places of at most `_RAYS` of so many things, evenly spread."""
    return np.unique(np.linspace(0, count - 1, _RAYS).astype(np.int64))


def _wakings(network: Network, exits: Firings, dormant: list[Expr]) -> Iterator[Integers]:
    """The first state at which each condition holds.

    Blocked firings are repeated, each by itself and all the syntheses together.
    """
    if not dormant:
        return
    rays, blocked = _some(len(exits)), network.changes[np.unique(exits.channel)]
    together = blocked[(blocked >= 0).all(axis=1)].sum(axis=0)
    steps = np.vstack([network.changes[exits.channel[rays]], together])
    points = exits.destination[np.r_[rays, rays[-1]]] + _DISTANCES[:, None, None] * steps
    points = points[(points >= 0).all(axis=2)]
    for condition in dormant:
        awake = evaluate_on_states(condition, network.species, points) != 0
        if awake.any():
            yield points[awake.argmax()]


def _pits(rules: Rules, exits: Firings) -> Iterator[Integers]:
    """For each species, the first pit above its limit that would hold more than its ray's start.

    That is judged as if only this species changed.
    """
    network, groups = rules.network, rules.groups
    for column in np.flatnonzero(~groups.closed_weights.any(axis=0)).tolist():
        change = network.changes[:, column]
        passing = exits.passed[:, groups.open_weights[:, column] > 0].any(axis=1)
        if not (passing.any() and (change < 0).any()):
            continue
        starts = _distinct_starts(network, column, exits.destination[passing])
        counts = starts[:, column] + np.arange(-1, _POINTS_FOR_PITS // len(starts))[:, None]
        values = dict(zip(network.species, starts.T, strict=True))
        values[network.species[column]] = counts = counts.clip(min=0)
        falls = _total_rate(network, change < 0, values, counts.shape)
        is_pit = falls < _PIT_SHARE * np.maximum.accumulate(falls)
        is_pit &= counts > rules.packing.limits[column]
        if is_pit.any():
            rises = _total_rate(network, change > 0, values, counts.shape)
            with np.errstate(all="ignore"):
                is_pit[1:] &= np.cumsum(np.log(rises[:-1]) - np.log(falls[1:]), axis=0) > 0
            for distance, ray in np.argwhere(is_pit)[:1]:
                starts[ray, column] = counts[distance, ray]
                yield starts[ray]


def _distinct_starts(network: Network, column: int, states: Integers) -> Integers:
    """Some of the states: of those that a species' rates see alike, the one with most of it."""
    read = symbols(*compress(network.laws, network.changes[:, column])) - {network.species[column]}
    states = states[np.argsort(-states[:, column], kind="stable")]
    others = states[:, [name in read for name in network.species]]
    firsts = np.unique(others, axis=0, return_index=True)[1] if read else np.zeros(1, np.intp)
    return states[firsts[_some(len(firsts))]]


def _total_rate(
    network: Network, channels: Flags, values: dict[str, Integers], shape: tuple[int, ...]
) -> Floats:
    """A negative law counts as 0, and one that is undefined makes the total NaN."""
    total = np.zeros(shape)
    with np.errstate(all="ignore"):
        for law in compress(network.laws, channels):
            total += np.maximum(evaluate(law, values), 0)
    return total
