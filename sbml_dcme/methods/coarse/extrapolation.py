"""From three levels to the distribution at steps of one molecule, and its error.

The steps double from each level to the next. The difference between the finest two is taken to
shrink by some *ratio* at each further halving: by 4 where the steps resolve a species' own noise,
and by 2 where something slower drives it. The third level shows the ratio. The sum of all the
differences still to come is added to the finest level, and its size is the estimate, so the
estimate is about the error that there would be without that correction.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.methods.coarse.lattice import Lattice
from sbml_dcme.methods.coarse.levels import Level

_FIRST_ORDER, _SECOND_ORDER = 2.0, 4.0
_LEAST_FACTOR = 0.5
"""An error of first order may hide behind one of second, so no less of a difference counts."""

_MISFIT_SHARE, _REGULAR = 0.6, 0.25
"""The *misfit* is what the ratio leaves unexplained of the earlier difference. The first share of
it counts in any case. If it is below the second share of the last difference, the correction is
trusted to remove up to half the error. Both were set on random networks."""


class Extrapolated(NamedTuple):
    """Probabilities of the finest level's nodes, each with its estimated signed error.

    `by_species` has the largest error of P(X <= x). Of that, `unplaced` is not among `errors`.
    `factor` times the difference between the finest two levels is what was added.
    """

    nodes: Integers
    chances: Floats
    errors: Floats
    by_species: Floats
    unplaced: float
    factor: float


def extrapolate(levels: list[Level], moment: int, step: int) -> Extrapolated:
    """The distribution at one of the times, from levels whose finest has this largest step."""
    lattice, laws = levels[0].lattice, [level.laws[moment] for level in levels]
    parts = [
        level.lattice.refined(law.nodes[law.held], law.chances[law.held], lattice)
        for level, law in zip(levels, laws, strict=True)
    ]
    rows = np.vstack([nodes for nodes, _ in parts])
    firsts, places = distinct_rows(rows)
    nodes, ends = rows[firsts], np.cumsum([len(nodes) for nodes, _ in parts])
    fine, middle, coarse = (
        np.bincount(own, chances, len(nodes)).astype(float)
        for own, (_, chances) in zip(np.split(places, ends[:-1]), parts, strict=True)
    )
    counts = lattice.counts(lattice.points(nodes))
    ranks = [distinct_rows(column[:, None])[1] for column in counts.T]

    def largest(change: Floats) -> Floats:
        return np.array([np.abs(np.bincount(own, change).cumsum()).max() for own in ranks])

    last, before = largest(fine - middle), largest(middle - coarse)
    ratios, worst = before / np.maximum(last, 1e-300), last.argmax()
    ratio = float(np.clip(ratios[worst], _FIRST_ORDER, _SECOND_ORDER))
    factor, misfit = _still_to_come(ratio, step), largest(middle - coarse - ratio * (fine - middle))
    wanted = fine + factor * (fine - middle)
    chances = wanted.clip(0) * (counts >= 0).all(axis=1)
    chances /= chances.sum()
    to_come = np.array([_still_to_come(own, step) for own in ratios.clip(1, _SECOND_ORDER)])
    sizes = np.maximum(to_come.clip(max(factor, _LEAST_FACTOR)) * last, _MISFIT_SHARE * misfit)
    sizes = np.where(misfit < _REGULAR * last, np.minimum(sizes, last / 2 + 2 * misfit), sizes)
    unplaced = laws[0].cut + float(chances @ _reaches_below_zero(lattice, nodes)) / 2
    by_species = np.minimum(sizes + largest(chances - wanted) + unplaced, 1.0)
    errors, held = (
        sizes[worst] / max(last[worst], 1e-300) * (fine - middle),
        (counts >= 0).all(axis=1) & (fine + middle > 0),
    )
    return Extrapolated(nodes[held], chances[held], errors[held], by_species, unplaced, factor)


def _still_to_come(ratio: float, step: int) -> float:
    """The sum of the differences from a step down to 1, over the last one."""
    halvings = math.log2(step)
    return halvings if ratio < 1 + 1e-9 else float((1 - ratio**-halvings) / (ratio - 1))


def _reaches_below_zero(lattice: Lattice, nodes: Integers) -> Floats:
    """Which nodes have hats that cross the limit of a conservation law."""
    lowest = lattice.counts(lattice.points(nodes)).astype(float)
    for axis, scale in lattice.axes.items():
        below, at, above = (scale.values(nodes[:, axis] + shift) for shift in (-1, 0, 1))
        factors = lattice.to_counts[axis]
        lowest += np.minimum(np.outer(below + 1 - at, factors), np.outer(above - 1 - at, factors))
    return np.asarray((lowest < -0.5).any(axis=1), float)
