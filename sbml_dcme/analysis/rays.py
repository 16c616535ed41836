"""A look past the sizes along *rays*: blocked firings, repeated straight on.

It finds what the rate equations pass over. A channel or event is *dormant* in some states if it
never fires there, and may wake further out. A *pit* is a level from which a MEG all but stops
falling, so that probability collects there however rarely it is reached.
"""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.special import Firings

_RAYS = 64
_DISTANCES = np.r_[np.arange(1024), np.geomspace(1024, 1e6, 30).astype(np.int64)]
"""Near the size every step is tried, since a condition such as `X == 100` holds at just one."""

_POINTS_FOR_PITS = 1 << 16
_PIT_SHARE = 1e-6
"""At a pit, the rate of falling is below this share of what it was earlier on the ray."""


def levels_in_sight(
    network: Network, groups: Groups, sizes: Sequence[int], exits: Firings, dormant: list[Expr]
) -> tuple[int, ...]:
    """The sizes, raised to take in the nearest pits and the states where `dormant` first hold."""
    levels = [np.array(sizes, np.int64)]
    if len(exits):
        rays = np.unique(np.linspace(0, len(exits) - 1, _RAYS).astype(int))
        found = [*_wakings(network, exits, rays, dormant), *_pits(network, groups, exits, rays)]
        levels += [groups.open_weights @ state + 1 for state in found]
    return tuple(np.max(levels, axis=0).tolist())


def dormant_conditions(network: Network, states: Integers) -> list[Expr]:
    """The conditions for a channel to fire or a trigger to change that hold at none of `states`."""
    conditions = [apply("gt", law, 0) for law in network.laws]
    for event in network.state_events:
        trigger = network.bind(event.trigger)
        conditions += [trigger, apply("not", trigger)]
    for sample in (states[:: 1 + len(states) // 1000], states):
        conditions = [
            condition
            for condition in conditions
            if not evaluate_on_states(condition, network.species, sample).any()
        ]
    return conditions


def _wakings(
    network: Network, exits: Firings, rays: Integers, dormant: list[Expr]
) -> Iterator[Integers]:
    """The first state at which each condition holds. One more ray takes all syntheses together."""
    if not dormant:
        return
    blocked = network.changes[np.unique(exits.channel)]
    together = blocked[(blocked >= 0).all(axis=1)].sum(axis=0)
    steps = np.vstack([network.changes[exits.channel[rays]], together])
    points = exits.destination[np.r_[rays, rays[-1]]] + _DISTANCES[:, None, None] * steps
    points = points[(points >= 0).all(axis=2)]
    for condition in dormant:
        awake = evaluate_on_states(condition, network.species, points) != 0
        if awake.any():
            yield points[awake.argmax()]


def _pits(network: Network, groups: Groups, exits: Firings, rays: Integers) -> Iterator[Integers]:
    """For each MEG, the first pit that would hold more than the state from which its ray starts.

    That is judged as if the process kept to the ray.
    """
    steps = network.changes[exits.channel[rays]]
    distances = np.arange(-1, _POINTS_FOR_PITS // len(rays))[:, None, None]
    for meg, jumps in enumerate(groups.open_weights @ network.changes.T):
        chosen = exits.passed[rays, meg] & (steps >= 0).all(axis=1)
        points = (exits.destination[rays[chosen]] + distances * steps[chosen]).clip(min=0)
        falls = _total_rate(network, jumps < 0, points)
        is_pit = (falls < _PIT_SHARE * np.maximum.accumulate(falls))[1:]
        if is_pit.any():
            rises = _total_rate(network, jumps > 0, points)
            with np.errstate(all="ignore"):
                is_pit &= np.cumsum(np.log(rises[:-1]) - np.log(falls[1:]), axis=0) > 0
            yield from points[1:][is_pit][:1]


def _total_rate(network: Network, channels: Flags, points: Integers) -> Floats:
    """At each point of each ray. A law that is negative or undefined there counts as 0."""
    states, total = points.reshape(-1, points.shape[2]), np.zeros(points.shape[:2])
    for law in compress(network.laws, channels):
        total += np.fmax(evaluate_on_states(law, network.species, states), 0).reshape(total.shape)
    return total
