"""Solves M u = b by reversing time, which again needs no subtraction.

Take *times* x > 0 with x M = s, where s >= 0 is their *supply*. Then y = x u is the time spent in
each state by the reversed chain, which starts from x b, jumps from j to i at the rate
x[i] rates[i, j] / x[j], and exits at the rate s / x.

A *supersolution* is a u with M u >= b. As the inverse of M is non-negative, it lies above the
solution, however it was found.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.solvers.multilevel.aggregation import Keys
from sbml_dcme.solvers.multilevel.graph import graph_of
from sbml_dcme.solvers.multilevel.iteration import FLOOR, TOTAL
from sbml_dcme.solvers.multilevel.restart import iteration_with_restart, with_restart
from sbml_dcme.solvers.multilevel.threads import Threads

_FLOOR = FLOOR * 1e-60  # y must stay clear of its floor where x lies on its own
_LEAST_SHARE = 1e-200  # of the largest b, which is added everywhere to keep u from underflowing
_EVEN = 1e-3
_SLACK = 0.05
_TIGHT = 1.25
_MOST_JUMPS = 1e15  # before the exit; with more, b is lost in the rounding of M u


class Times(NamedTuple):
    """x and s, on the states that are not stops."""

    x: Floats
    supply: Floats


class Reversed:
    """The reversed chain on the `kept` states, whose total rates are `totals`."""

    def __init__(
        self,
        rates: csr_array,
        kept: Flags,
        totals: Floats,
        keys: Keys,
        times: Times,
        threads: Threads,
    ) -> None:
        self._x, self._totals = times.x, totals
        graph = with_restart(graph_of(rates), kept, times.x, totals, times.supply / times.x)
        self._iteration = iteration_with_restart(graph, keys, _FLOOR, threads)
        self._restart_edges = graph.starts[1:-1] - 1
        self._unit = 1.0  # the flow out of the restart node, over x b

    def solve(self, b: Floats, accuracy: float) -> Floats:
        """u, to a relative `accuracy` in every entry, for b >= 0 whose largest entry is 1."""
        self._begin(b)
        self._iteration.settle(accuracy)
        self._iteration.check_floor(also=-1)
        return self._u()

    def bound(self, b: Floats, shortfall: Callable[[Floats], float]) -> Floats:
        """A supersolution near u, or infinity. `shortfall(u)` times u must be a supersolution."""
        iteration = self._iteration
        self._begin(b + _LEAST_SHARE)
        for _ in iteration.cycles():
            if iteration.change < 0.3:
                break
        best, least = np.full(len(b), np.inf), np.inf
        if not self._totals @ iteration.x[:-1] < _MOST_JUMPS * TOTAL * iteration.x[-1]:
            return best
        self._add_slack(even=b.min() >= _EVEN)
        for _ in iteration.cycles():
            if iteration.change < 1e-2 and (factor := shortfall(u := self._u())) < least:
                best, least = u * factor, factor
                if least <= _TIGHT:
                    break
        return best

    def _begin(self, b: Floats) -> None:
        source = self._x * b
        self._unit = TOTAL / source.sum()
        self._send(source * self._unit)
        self._iteration.begin(-1, np.append(self._x, 0.0))

    def _send(self, from_restart: Floats) -> None:
        level = self._iteration.level
        level.graph.weights[self._restart_edges] = from_restart
        level.outflow[-1] = from_restart.sum()

    def _u(self) -> Floats:
        y = self._iteration.x
        return y[:-1] / self._x / (self._unit * y[-1])

    def _add_slack(self, *, even: bool) -> None:
        """Add to b a small share of each state's outflow under u, to cover the errors in M u.

        One part covers the imbalance of x. The other is for a b that is too small in places to
        cover the iteration's error, and raises u by about `_SLACK`.
        """
        level, y = self._iteration.level, self._iteration.x
        flows = self._totals * (y[:-1] / y[-1])
        shares = 2 * np.abs(level.outflow[:-1] / self._totals - 1)
        if not even:
            shares += _SLACK * TOTAL / flows.sum()
        self._send(level.graph.weights[self._restart_edges] + shares * flows)
