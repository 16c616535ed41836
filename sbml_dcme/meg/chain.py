"""Stationary laws of chains on the levels 0, 1, 2, ... that fall one level at a time.

Such a law follows from the balance of the flows across each cut between two levels. A chain
*restarts* at a level from which it cannot fall: all lower ones then have probability 0. Everything
is done in logarithms.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats


class LevelChain(NamedTuple):
    """Each level's log weight since the last restart, and the log of the running sum of these."""

    weights: Floats
    sums: Floats
    last_restart: int
    longest_jump: int

    def boundary(self) -> Floats:
        """For the chain cut at each level, the probability of being within one jump of the cut."""
        near = self.weights.copy()
        for distance in range(1, min(self.longest_jump, len(near))):
            near[distance:] = np.logaddexp(near[distance:], self.weights[:-distance])
        return np.exp(np.minimum(near - self.sums, 0.0))

    def tails(self, ratio: float) -> Floats:
        """A bound on the probability above each level.

        Past the last level, the mean rise must be at most `ratio` < 1 times the rate of falling.
        """
        weights = self.weights[self.last_restart :]
        with np.errstate(divide="ignore"):
            beyond = np.logaddexp.reduce(weights[-self.longest_jump :]) + np.log(
                ratio / (1 - ratio)
            )
        above = np.logaddexp.accumulate(np.r_[beyond, weights[::-1]])[::-1]
        return np.r_[np.ones(self.last_restart), np.exp(above[1:] - above[0])]


def birth_death(rises: Floats, falls: Floats) -> LevelChain:
    """The chain that falls at rate `falls[n]`, and rises by more than j at rate `rises[j, n]`.

    Long jumps are made likelier where a lower level could otherwise overtake a higher one. The
    chain then stays above any process that rises no faster and falls no slower.
    """
    weights, restarts = (_by_steps if len(rises) == 1 else _by_jumps)(rises, falls)
    sums = weights.copy()
    for begin, end in pairwise([*restarts, len(falls)]):
        if end - begin > 1:
            sums[begin:end] = np.logaddexp.accumulate(weights[begin:end])
    return LevelChain(weights, sums, restarts[-1], len(rises))


def _by_steps(rises: Floats, falls: Floats) -> tuple[Floats, list[int]]:
    with np.errstate(all="ignore"):
        steps = np.r_[np.inf, np.log(rises[0, :-1]) - np.log(falls[1:])]
    restarts = np.flatnonzero(~(steps < np.inf))
    lengths = np.diff(restarts, append=len(falls))
    weights = np.zeros(len(falls))
    for begin, length in zip(restarts[lengths > 1], lengths[lengths > 1], strict=True):
        weights[begin + 1 : begin + length] = np.cumsum(steps[begin + 1 : begin + length])
    return weights, restarts.tolist()


def _by_jumps(rises: Floats, falls: Floats) -> tuple[Floats, list[int]]:
    weights, restarts = np.zeros(len(falls)), [0]
    rates, flows = np.full((2, len(rises) + 1), -np.inf)  # across each of the next cuts
    with np.errstate(all="ignore"):
        log_rises, log_falls = np.log(rises.T), np.log(falls)
        for level in range(1, len(falls)):
            rates[:-1] = np.maximum(rates[1:], log_rises[level - 1])
            flows[:-1] = np.logaddexp(flows[1:], weights[level - 1] + rates[:-1])
            weight = flows[0] - log_falls[level]
            if weight < np.inf:
                weights[level] = weight
            else:
                restarts.append(level)
                flows[:] = -np.inf
    return weights, restarts
