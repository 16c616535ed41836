"""What a truncated landscape suggests about the mass beyond each size. Nothing here is proved."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.results.steady_state import MegError
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.special import Firings

_WINDOWS_PER_RANGE = 40
_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class Tail(MegError):
    """Adds the `flow` of probability that the size blocks, and how fast the marginal falls.

    `decay` is the drop in the logarithm per level near the size; 0 where the marginal is not
    falling. `jump` is the most that one blocked firing would pass the size by.
    """

    flow: float
    decay: float
    jump: int


def measure_tails(
    space: StateSpace, exits: Firings, probabilities: NDArray[np.float64]
) -> list[Tail]:
    """The tail of each MEG."""
    tails = []
    for meg, size in enumerate(space.sizes):
        levels = space.levels(meg)
        lowest = int(levels.min())
        blocked = exits.select(exits.passed[:, meg])
        on_boundary = levels == size
        on_boundary[blocked.source] = True
        ends = blocked.destination @ space.groups.open_weights[meg]
        tails.append(
            tail_of(
                size,
                lowest,
                np.bincount(levels - lowest, probabilities),
                boundary=float(probabilities[on_boundary].sum()),
                flow=float(probabilities[blocked.source] @ blocked.rate),
                jump=int((ends - levels[blocked.source]).max(initial=0)),
            )
        )
    return tails


def tail_of(
    size: int,
    lowest: int,
    marginal: NDArray[np.float64],
    *,
    boundary: float,
    flow: float,
    jump: int,
) -> Tail:
    """A tail from the marginal of the levels from `lowest` up. A size that blocks nothing has none."""
    estimate, decay = _extrapolate(marginal, max(1, jump)) if flow > 0 else (0.0, 0.0)
    return Tail(size, lowest, marginal, min(1.0, boundary), estimate, flow, decay, jump)


def _extrapolate(marginal: NDArray[np.float64], jump: int) -> tuple[float, float]:
    """Continue the marginal as a geometric series: the mass beyond it, and the decay per level.

    The boundary distorts the levels next to it, either way. So the series is continued from each of
    the last three windows of levels, and the most cautious result counts.
    """
    spread = len(marginal) - int(marginal.argmax())
    width = jump * max(1, spread // (_WINDOWS_PER_RANGE * jump))
    windows = min(4, len(marginal) // width)
    masses = marginal[::-1][: windows * width].reshape(windows, width).sum(axis=1)
    if windows < 2 or masses[0] >= masses[1] > 0:
        return (1.0, 0.0) if windows < 2 or masses[0] > _UNDERFLOW else (float(masses[0]), 0.0)
    estimate, slowest = 0.0, 0.0
    for back in range(windows - 1):
        if not masses[back] < masses[back + 1]:
            break
        ratio = max(float(masses[back] / masses[back + 1]), _UNDERFLOW)
        estimate = max(estimate, masses[back] * ratio ** (back + 1) / (1 - ratio))
        slowest = slowest or ratio
    if not slowest:
        return float(masses[0]), 0.0
    return min(1.0, float(estimate)), -math.log(slowest) / width
