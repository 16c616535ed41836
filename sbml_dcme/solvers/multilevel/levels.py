"""The hierarchy of chains, and one cycle through it.

On every level the wanted `x` is positive and *balances* each node: its outflow equals its inflow
plus its *source term*, a trickle that keeps it from underflowing. The next level's nodes are
groups, its weights are the flows between them under the present `x`, and its solution is the factor
by which to multiply each group. So nothing is ever subtracted, and at the solution every factor is
1.
"""

from contextlib import suppress

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.errors import ConvergenceError, Remedy
from sbml_dcme.solvers.multilevel.aggregation import Keys, aggregate
from sbml_dcme.solvers.multilevel.coarsest import LARGEST_FACTOR, MOST_NODES, solve_exactly
from sbml_dcme.solvers.multilevel.contraction import contract
from sbml_dcme.solvers.multilevel.graph import Graph, Indices
from sbml_dcme.solvers.multilevel.smoothing import Smoother
from sbml_dcme.solvers.multilevel.threads import Threads

USE_DIRECT = Remedy('Use method="direct".', {"method": "direct"})

# Sweeps before and after the correction; True is backward.
_FINE_SWEEPS = ((False,), (False, False, True, False, True, False, False))
_COARSE_SWEEPS = ((False,), (False, True, False))
_CHEAP_RATIO = 2.2  # a level with this many times fewer edges is visited twice
_OVERSHOOT = 0.3
_STALE_SPREAD = 50.0  # groups are chosen anew once their members' flows have shifted this much
_MOST_LEVELS = 40


class Level:
    """One chain. `mass` is the probability that each node stands for where `x` is 1."""

    def __init__(
        self,
        graph: Graph,
        source_term: Floats,
        mass: Floats,
        keys: Keys,
        threads: Threads,
        depth: int = 0,
    ) -> None:
        self.graph, self.source_term, self.mass, self.keys = graph, source_term, mass, keys
        self.threads, self.depth = threads, depth
        self.outflow = graph.outflow()
        self._smoother = Smoother(graph, threads)
        self._link: _Link | None = None

    def cycle(self, x: Floats) -> None:
        """Improve `x` in place. Levels that are missing below this one are built on the way."""
        if self.graph.size <= MOST_NODES:
            solve_exactly(self.graph, self.source_term, self.mass, x)
            return
        before, after = _COARSE_SWEEPS if self.depth else _FINE_SWEEPS
        self.smooth(x, before)
        if self._link is None:
            self._link = _Link(self, x)
        self._link.correct(self, x)
        self.smooth(x, after)

    def smooth(self, x: Floats, directions: tuple[bool, ...]) -> None:
        """One sweep for each direction."""
        limit = LARGEST_FACTOR**2 if self.depth else np.inf  # a factor could overflow otherwise
        for backward in directions:
            self._smoother.sweep(x, self.outflow, self.source_term, backward=backward, limit=limit)

    def drop_stale(self, x: Floats | None = None) -> bool:
        """Forget the levels whose groups were chosen under flows unlike today's; True if any."""
        if self._link is None:
            return False
        if self._link.is_stale(self.outflow if x is None else self.outflow * x):
            self._link = None
            return True
        return self._link.coarse.drop_stale()

    def drop_all(self) -> None:
        """Forget the levels below this one."""
        self._link = None

    def scale_source_term(self, factor: float) -> None:
        """Multiply the source term on this level and those below."""
        self.source_term *= factor
        if self._link is not None:
            self._link.coarse.scale_source_term(factor)

    def resistance(self, node: int, x: Floats | None = None) -> float:
        """An estimate of the longest mean time to reach a node, per unit of the total mass.

        The borders of the groups around the node lie in series. A step on the next level stands
        for two on this one.
        """
        if self._link is None:
            return _last_resistance(self, node, np.ones(self.graph.size) if x is None else x)
        own = 1 / (self.outflow[node] * (1.0 if x is None else x[node]))
        return own + 2 * self._link.coarse.resistance(int(self._link.grouping.group[node]))


def _last_resistance(level: Level, node: int, x: Floats) -> float:
    """By a dense solve that subtracts. Where that fails, the time is too long to matter."""
    (starts, sources, weights), size = level.graph, level.graph.size
    system, stays = np.eye(size), level.mass / level.outflow
    system[sources, np.repeat(np.arange(size), np.diff(starts))] = -weights / level.outflow[sources]
    system[node], stays[node] = np.eye(size)[node], 0.0
    with suppress(np.linalg.LinAlgError):
        return float(np.abs(np.linalg.solve(system, stays)).max() / (level.mass @ x))
    return np.inf


class _Link:
    """The way from a level to the next."""

    def __init__(self, fine: Level, x: Floats) -> None:
        self._throughput = fine.outflow * x
        self.grouping = grouping = aggregate(
            fine.graph, x, self._throughput, fine.keys, fine.threads
        )
        if grouping.size == len(x) or fine.depth == _MOST_LEVELS:
            raise ConvergenceError(
                "The multilevel solver finds no way to group these states.", remedies=[USE_DIRECT]
            )
        self._contraction = contract(fine.graph, x, grouping, fine.threads, lasting=True)
        graph, source_term = self._contraction.coarse, grouping.total(fine.source_term)
        keys, mass = grouping.first(fine.keys), np.empty(graph.size)
        self.coarse = Level(graph, source_term, mass, keys, fine.threads, fine.depth + 1)
        cheap = len(graph.sources) * _CHEAP_RATIO <= len(fine.graph.sources)
        self._visits = 2 if cheap and graph.size > MOST_NODES else 1

    def correct(self, fine: Level, x: Floats) -> None:
        coarse, threads, (group, starts, members) = self.coarse, fine.threads, self.grouping
        size = coarse.graph.size
        self._contraction.refresh(fine.graph, x, threads)
        threads.over(_weigh, size, starts, members, fine.mass, x, coarse.mass, rows=len(x))
        coarse.outflow = coarse.graph.outflow()
        factors = np.ones(size)
        for _ in range(self._visits):
            coarse.cycle(factors)
        threads.over(_overshoot, size, _OVERSHOOT if size > MOST_NODES else 0.0, factors)
        threads.over(_multiply, len(x), group, factors, x)

    def is_stale(self, throughput: Floats) -> bool:
        _, starts, members = self.grouping
        return not _widest_spread(starts, members, self._throughput, throughput) < _STALE_SPREAD


@kernel
def _weigh(
    first: int, end: int, starts: Indices, members: Indices, mass: Floats, x: Floats, totals: Floats
) -> None:
    for group in range(first, end):
        total = 0.0
        for place in range(starts[group], starts[group + 1]):
            total += mass[members[place]] * x[members[place]]
        totals[group] = total


@kernel
def _overshoot(first: int, end: int, share: float, factors: Floats) -> None:
    """Groups move as blocks, so the coarse chain mixes too fast and its factors fall short."""
    for group in range(first, end):
        factor = min(max(factors[group], 1 / LARGEST_FACTOR), LARGEST_FACTOR)
        step = share * (factor - 1) / (factor + 1)
        factors[group] = factor * (1 + step) / (1 - step)


@kernel
def _multiply(first: int, end: int, group: Indices, factors: Floats, x: Floats) -> None:
    for node in range(first, end):
        x[node] *= factors[group[node]]


@kernel
def _widest_spread(starts: Indices, members: Indices, old: Floats, new: Floats) -> float:
    """The largest factor by which one member of a group has grown beside another."""
    widest = 1.0
    for group in range(len(starts) - 1):
        least, most = np.inf, 0.0
        for place in range(starts[group], starts[group + 1]):
            growth = new[members[place]] / old[members[place]]
            least, most = min(least, growth), max(most, growth)
        if not most <= widest * least:
            widest = most / least
    return widest
