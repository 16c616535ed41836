"""Signs that a truncation hides something, though its tails look small.

A closed class *leaks* if a size blocks a firing from it. It may then be closed only because of the
size: it is *trapped* if it holds the MEG at the size with no way down, or something beyond the size
may lead away from it for good.
"""

import numpy as np

from sbml_dcme.analysis.rays import dormant_conditions, levels_in_sight
from sbml_dcme.analysis.steady.truncation import Truncation
from sbml_dcme.meg.outlook import modes_beyond

_CLASSES_EXAMINED = 8


def sizes_beyond(truncation: Truncation, tol: float) -> list[int] | None:
    """Larger sizes that take in further modes, pits and dormant channels; None if none is seen."""
    space = truncation.space
    wanted = [space.sizes, *(_levels_in_sight(truncation, leak) for leak in _leaking(truncation))]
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


def _levels_in_sight(truncation: Truncation, closed_class: int) -> tuple[int, ...]:
    space, exits = truncation.space, truncation.transitions.exits
    inside = truncation.solution.classes == closed_class
    dormant = dormant_conditions(space.rules, space.states[inside])
    return levels_in_sight(space.rules, exits.select(inside[exits.source]), dormant)
