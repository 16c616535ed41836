"""Steps whose cost does not depend on the fastest rate, for stiff chains and long times.

R = (I - scale A)^-1 is a stochastic matrix, which the subtraction-free elimination applies to full
relative accuracy. With W = I - R, x = t / scale and the Laguerre polynomials L_k,

    exp(tA) v = sum of L_k(x) R W^k v.

Integrating the residual by parts shows that the sum up to term m is off by at most
(1 + V) |W^(m+1) v|, where V is the variation of L_(m+1) on [0, x]. The L_k are orthonormal for the
weight exp(-x), which gives V <= sqrt((m + 1) (exp(x) - 1)). No rate occurs in this bound. The terms
fall quickly once the modes that are fast on this scale have died out of v.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.machine import usable_memory
from sbml_dcme.solvers.direct.plan import Plan, make_plan
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.transient.chain import EPSILON, ChainWithSinks
from sbml_dcme.solvers.transient.series import Sum

LONGEST = 8.0
"""The longest step, in scales. Longer ones amplify rounding and the fast modes."""

_MOST_TERMS = 48
_NOISE = 8 * EPSILON


class Elimination:
    """What the factorizations of one chain share."""

    def __init__(self, chain: ChainWithSinks) -> None:
        self.chain = chain

    @cached_property
    def rates(self) -> Any:
        """The rates between the states."""
        return self.chain.flows[:, : self.chain.states]

    @cached_property
    def plan(self) -> Plan:
        """The order of elimination."""
        return make_plan(self.rates, self.chain.coordinates)

    def is_cheaper(self, factorizations: float, solves: float, work: float) -> bool:
        """Whether so many take less than `work`. No plan is made if even the best would not."""

        def total(entries: float, flops: float) -> float:
            factor = 3e6 + 1000 * self.chain.states + 15 * entries + flops / 15
            return factorizations * factor + solves * (3e5 + 80 * self.chain.states + entries)

        if total(15 * self.chain.states, 0.0) >= work:
            return False
        return total(self.plan.fronts.offsets[-1], self.plan.flops) < work

    def fits(self, copies: int = 1) -> bool:
        """Whether so many factorizations fit in memory."""
        return copies * self.plan.bytes < self._memory

    @cached_property
    def _memory(self) -> int:
        return usable_memory()


class Resolvent:
    """R for one chain and scale."""

    def __init__(self, elimination: Elimination, scale: float) -> None:
        self.chain, self.scale = elimination.chain, scale
        exits = self.chain.flows[:, self.chain.states :]
        self._into_sinks = exits.T.tocsr()
        leaving = exits.sum(axis=1) + 1 / scale
        self._solver = DirectSystem(
            elimination.rates, leaving, self.chain.coordinates, plan=elimination.plan
        )

    def __call__(self, vector: Floats) -> Floats:
        states = self.chain.states
        times = self._solver.occupation(vector[:states])
        return np.concatenate([times / self.scale, vector[states:] + self._into_sinks @ times])


def laguerre(resolvent: Resolvent, vector: Floats, offsets: Floats, allowed: float) -> Sum:
    """The vectors after the sorted `offsets`, or None for them where the terms do not fall."""
    points = offsets / resolvent.scale
    sums = np.zeros((len(points), len(vector)))
    earlier, weights = np.zeros_like(points), np.ones_like(points)
    term, size = vector, float(np.abs(vector).sum())
    for count in range(1, _MOST_TERMS + 1):
        smoothed = resolvent(term)
        sums += weights[:, None] * smoothed
        term = term - smoothed
        factor = 1 + math.sqrt(count * math.expm1(points[-1]))
        norm = float(np.abs(term).sum())
        if factor * norm <= allowed or norm <= _NOISE * size:
            return Sum(sums, factor * norm, EPSILON * size * (8 + factor / 4), count)
        earlier, weights = weights, ((2 * count - 1 - points) * weights - (count - 1) * earlier)
        weights /= count
    return Sum(None)
