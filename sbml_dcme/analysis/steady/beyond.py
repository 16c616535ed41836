"""Signs that a truncation hides something, though its tails look small.

A closed class *leaks* if a size blocks a firing from it. It may then be closed only because of the
size: it is *trapped* if it holds the MEG at the size with no way down, and a channel or event that
is *dormant* in it, never firing there, may wake beyond the size and lead away for good.
"""

import numpy as np

from sbml_dcme.analysis.steady.truncation import Truncation
from sbml_dcme.arrays import Integers
from sbml_dcme.meg.outlook import modes_beyond
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.special import Firings

_CLASSES_EXAMINED = 8
_RAYS = 64
_DISTANCES = np.r_[np.arange(1024), np.geomspace(1024, 1e6, 30).astype(np.int64)]
"""Near the size every step is tried, since a condition such as `X == 100` holds at just one."""


def sizes_beyond(truncation: Truncation, tol: float) -> list[int] | None:
    """Larger sizes that take in further modes and dormant channels; None if none are in sight."""
    space = truncation.space
    wanted = [space.sizes, *(_waking_levels(truncation, leak) for leak in _leaking(truncation))]
    if len(truncation.transitions.exits):
        wanted.append(
            tuple(modes_beyond(space.network, space.groups, space.sizes, tol) or space.sizes)
        )
    sizes = np.max(wanted, axis=0).tolist()
    return sizes if tuple(sizes) != space.sizes else None


def trapping_megs(truncation: Truncation) -> list[int]:
    """The MEGs whose size ends the chain in a class that it climbs into and cannot leave."""
    space, classes, exits = (
        truncation.space,
        truncation.solution.classes,
        truncation.transitions.exits,
    )
    if classes[space.start] >= 0:
        return []
    trapping = []
    for meg in range(len(space.sizes)):
        leaking = np.unique(classes[exits.source[exits.passed[:, meg]]])
        leaking = leaking[leaking >= 0]
        if len(leaking):
            levels = space.levels(meg)
            lowest = np.full(classes.max() + 2, levels.max())
            np.minimum.at(lowest, classes, levels)
            highest = np.zeros_like(lowest)
            np.maximum.at(highest, classes, levels)
            if (lowest[leaking] == highest[leaking]).any():
                trapping.append(meg)
    return trapping


def _leaking(truncation: Truncation) -> list[int]:
    """The likeliest of the closed classes that leak."""
    solution = truncation.solution
    leaking = np.unique(solution.classes[truncation.transitions.exits.source])
    leaking = leaking[leaking >= 0]
    return leaking[np.argsort(-solution.weights[leaking])][:_CLASSES_EXAMINED].tolist()


def _waking_levels(truncation: Truncation, closed_class: int) -> tuple[int, ...]:
    space, exits = truncation.space, truncation.transitions.exits
    inside = truncation.solution.classes == closed_class
    dormant = dormant_conditions(space.network, space.states[inside])
    return waking_levels(space.rules, exits.select(inside[exits.source]), dormant)


def waking_levels(rules: Rules, exits: Firings, dormant: list[Expr]) -> tuple[int, ...]:
    """The levels at which what was dormant first wakes.

    Blocked firings are followed straight on, each by itself and all the syntheses together.
    """
    if not dormant or not len(exits):
        return rules.sizes
    rays = np.unique(np.linspace(0, len(exits) - 1, _RAYS).astype(int))
    steps = rules.network.changes[exits.channel[rays]]
    blocked = rules.network.changes[np.unique(exits.channel)]
    together = blocked[(blocked >= 0).all(axis=1)].sum(axis=0)
    rays, steps = np.r_[rays, rays[-1]], np.vstack([steps, together])
    points = exits.destination[rays] + _DISTANCES[:, None, None] * steps
    points = points[(points >= 0).all(axis=2)]
    sizes = np.array(rules.sizes)
    for condition in dormant:
        awake = evaluate_on_states(condition, rules.network.species, points) != 0
        if awake.any():
            sizes = np.maximum(sizes, rules.groups.open_weights @ points[awake.argmax()] + 1)
    return tuple(sizes.tolist())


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
