"""A fractional stoichiometry as a random choice among whole ones, with the same mean.

Each species moves by the whole number below or above its stoichiometry. One uniform number decides
for all species of a reaction: a species takes the higher number if that falls on its *arc* of a
circle of length 1, which is as long as its fraction. The arcs of each side either start together,
which suits `0.5 A + 0.5 B -> 0.5 C`, or follow each other, which suits `A -> 0.3 B + 0.7 C`.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbml_dcme.importer.counting import whole

Side = Mapping[str, float]
Sides = tuple[Side, Side]

_DIGITS = 12
"""Ends of arcs that agree to this many digits are the same."""


class Outcome(NamedTuple):
    """Whole reactants and products, and the chance that a firing takes and gives these."""

    chance: float
    sides: Sides


def net_change(sides: Sides) -> dict[str, float]:
    """What a reaction does to each of its species."""
    reactants, products = sides
    return {
        name: products.get(name, 0) - reactants.get(name, 0) for name in {**sides[0], **sides[1]}
    }


def whole_outcomes(sides: Sides, network: Sequence[Sides]) -> list[Outcome]:
    """The outcomes of a reaction that best keep the totals which the whole `network` conserves."""
    species = sorted({name for one in network for side in one for name in side})

    def row(one: Sides) -> list[float]:
        change = net_change(one)
        return [change.get(name, 0.0) for name in species]

    changes = np.array([row(one) for one in network])
    onto_changes = np.linalg.pinv(changes) @ changes

    def breach(outcomes: list[Outcome]) -> float:
        rows = np.array([row(outcome.sides) for outcome in outcomes])
        squares = ((rows - rows @ onto_changes) ** 2).sum(axis=1)
        return round(float(squares @ [outcome.chance for outcome in outcomes]), 9)

    return min((_outcomes(sides, in_turn) for in_turn in (True, False)), key=breach)


def _outcomes(sides: Sides, in_turn: bool) -> list[Outcome]:
    arcs: dict[str, tuple[float, float]] = {}
    change = net_change(sides)
    for sign in (-1, 1):
        start = 0.0
        for name, step in change.items():
            if sign * step > 0:
                arcs[name] = start, whole(sign * step) or sign * step
                start += arcs[name][1] * in_turn
    ends = {round(end % 1, _DIGITS) for a, size in arcs.values() for end in (a % 1, (a + size) % 1)}
    outcomes = []
    for low, high in pairwise(sorted(ends | {0.0, 1.0})):
        point = (low + high) / 2
        moved = {
            n: math.ceil(a + size - point) - math.ceil(a - point) for n, (a, size) in arcs.items()
        }
        kept = {name: math.floor(min(side.get(name, 0) for side in sides)) for name in change}
        reactants, products = (
            {n: kept[n] + (moved[n] if sign * step > 0 else 0) for n, step in change.items()}
            for sign in (-1, 1)
        )
        outcomes.append(Outcome(high - low, (reactants, products)))
    return outcomes
