"""What the conservation laws allow.

A species in a closed moiety is *bounded*. A *configuration* gives counts to bounded species so that
their moieties keep their levels, such as one state of a promoter.
"""

from typing import Any

import numpy as np

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.network import Network


def _highest_counts(weights: Integers, levels: Any) -> Floats:
    """The most of each species that moieties at these levels can hold; infinite if in none."""
    counts = np.asarray(levels, float)[:, None] // np.maximum(weights, 1)
    return np.where(weights > 0, counts, np.inf).min(axis=0, initial=np.inf)


def ceilings(network: Network, groups: Groups, levels: list[int | None]) -> Floats:
    """The most of each species under the conservation laws, with each MEG at most at its level."""
    limited = [index for index, level in enumerate(levels) if level is not None]
    totals = groups.closed_weights @ np.array(network.initial, float)
    return np.minimum(
        _highest_counts(groups.closed_weights, totals),
        _highest_counts(groups.open_weights[limited], [levels[index] for index in limited]),
    )


def configurations(
    network: Network, groups: Groups, wanted: Flags, most: int
) -> tuple[Flags, Floats]:
    """The species that are listed, and a row of counts per configuration with 0 for the others.

    Lists the moieties that hold a wanted species, smallest first, but skips each that would bring
    the rows to more than `most`.
    """
    weights = groups.closed_weights[groups.closed_weights[:, wanted].any(axis=1)]
    totals = weights @ np.array(network.initial, float)
    listed, rows = np.zeros(len(wanted), bool), np.zeros((1, len(wanted)))
    for index in np.argsort(totals, kind="stable"):
        extended = _extended(rows, weights[index], totals[index], listed, most)
        if extended is not None:
            rows = extended[(extended @ weights.T <= totals).all(axis=1)]
            listed |= weights[index] > 0
    return listed, rows


def _extended(
    rows: Floats, weights: Integers, total: float, listed: Flags, most: int
) -> Floats | None:
    """The rows with every way to share the rest of a moiety among its unlisted species."""
    if total > 2**50:
        return None
    new = sorted(np.flatnonzero((weights > 0) & ~listed), key=lambda column: -weights[column])
    for column in new[:-1]:
        choices = ((total - rows @ weights) // weights[column]).astype(np.int64) + 1
        if choices.sum() > most:
            return None
        rows = np.repeat(rows, choices, axis=0)
        rows[:, column] = np.arange(len(rows)) - np.repeat(np.cumsum(choices) - choices, choices)
    if new:
        rows = rows.copy()
        rows[:, new[-1]] = (total - rows @ weights) // weights[new[-1]]
    return rows[rows @ weights == total]
