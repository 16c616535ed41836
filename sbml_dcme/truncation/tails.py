"""What a truncated landscape suggests about the mass beyond each size. Nothing here is proved."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.statespace.bursts import NEGLIGIBLE_TAIL
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.special import Firings

_WINDOWS_PER_RANGE = 40
_CLEAR_FALL = 0.8
_USUAL_OUTCOME = 0.01
"""An outcome of an event that is rarer than this does not count as a jump of the MEG."""
_UNDERFLOW = 1e-290


@dataclass(frozen=True)
class Tail:
    """One MEG's `marginal` from the level `lowest` up, and the `flow` that its size blocks.

    `decay` is the drop in the logarithm per level near the size; 0 where the marginal is not
    falling. `jump` is the most that one blocked firing would pass the size by; for a burst, its
    mean.
    """

    size: int
    lowest: int
    marginal: Floats
    boundary_probability: float
    tail_estimate: float
    flow: float
    decay: float
    jump: int

    def levels_to_fall(self, factor: float, most: int) -> int:
        """The further levels over which the marginal should fall by a factor, up to `most`."""
        return math.ceil(min(math.log(factor) / self.decay, most)) if self.decay else most


def measure_tails(space: StateSpace, exits: Firings, probabilities: Floats) -> list[Tail]:
    """The tail of each MEG."""
    tails, chances = [], np.ones(len(exits))
    for channel, law in enumerate(space.network.laws if space.network.state_events else ()):
        own = exits.channel == channel  # An event may give a firing outcomes that are far and rare.
        chances[own] = exits.rate[own] / space.evaluate(law)[exits.source[own]]
    for meg, size in enumerate(space.sizes):
        levels = space.levels(meg)
        lowest = int(levels.min())
        passes = exits.passed[:, meg] & (chances > 2 * NEGLIGIBLE_TAIL)
        blocked, plain = exits.select(passes), chances[passes] > _USUAL_OUTCOME
        on_boundary = levels == size
        weights = space.groups.open_weights[meg]
        jumps = np.where(plain, blocked.destination @ weights - levels[blocked.source], 1)
        for channel, burst in space.network.bursts.items():  # these pass the size from anywhere
            own = blocked.channel == channel
            usual = space.evaluate(burst.mean)[blocked.source[own]]
            jumps[own] = np.minimum(
                jumps[own], np.ceil(usual) * (space.network.burst_unit(channel) @ weights) + 1
            )
            plain &= ~own
        on_boundary[blocked.source[plain]] = True
        tails.append(
            tail_of(
                size,
                lowest,
                np.asarray(np.bincount(levels - lowest, probabilities), np.float64),
                boundary=float(probabilities[on_boundary].sum()),
                flow=float(probabilities[blocked.source] @ blocked.rate),
                jump=int(jumps.max(initial=0)),
            )
        )
    return tails


def tail_of(
    size: int,
    lowest: int,
    marginal: Floats,
    *,
    boundary: float,
    flow: float,
    jump: int,
) -> Tail:
    """A tail from the marginal of the levels from `lowest` up; 0 if the size blocks nothing."""
    estimate, decay = _extrapolate(marginal, max(1, jump)) if flow > 0 else (0.0, 0.0)
    return Tail(size, lowest, marginal, min(1.0, boundary), estimate, flow, decay, jump)


def _extrapolate(marginal: Floats, jump: int) -> tuple[float, float]:
    """Continue the marginal as a geometric series: the mass beyond it, and the decay per level.

    The boundary distorts the levels next to it. Where it thins them, the series from one of the
    windows further in is the larger and counts; where it piles mass up, the windows are widened.
    A tail that flattens is continued as a power too, and the larger mass counts.
    """
    spread = len(marginal) - int(marginal.argmax())
    width = jump * max(1, spread // (_WINDOWS_PER_RANGE * jump))
    while True:
        windows = min(4, len(marginal) // width)
        masses = marginal[::-1][: windows * width].reshape(windows, width).sum(axis=1).tolist()
        if windows >= 2 and masses[0] < _UNDERFLOW:
            return masses[0], 0.0
        if windows >= 2 and masses[0] < _CLEAR_FALL * masses[1]:
            break
        if 4 * width > spread:
            return 1.0, 0.0
        width *= 2
    estimate = 0.0
    for back, (near, far) in enumerate(pairwise(masses)):
        if near >= _CLEAR_FALL * far:
            break
        estimate = max(estimate, near * (near / far) ** (back + 1) / (1 - near / far))
    if _flattens(masses, spread / width):
        estimate = max(estimate, _power_tail(masses, spread / width))
    return min(1.0, estimate), math.log(masses[1] / masses[0]) / width


def _flattens(masses: list[float], end: float) -> bool:
    """Whether the fall slows down towards the size, which lies `end` windows past the peak."""
    if len(masses) < 3 or end < 3 or not masses[2] > 0:
        return False
    return masses[0] / masses[1] > masses[1] / masses[2]


def _power_tail(masses: list[float], end: float) -> float:
    """The mass beyond the size if the marginal falls as a power of the distance from its peak."""
    exponent = math.log(masses[1] / masses[0]) / math.log((end - 0.5) / (end - 1.5))
    if exponent <= 1:
        return 1.0
    return masses[0] * (1 - 0.5 / end) ** exponent * end / (exponent - 1)
