"""Cycles until every entry of a chain's steady state has settled.

The entries sum to `TOTAL`, and the source term holds each above a *floor*, so that probabilities
far below a double's range neither vanish nor disturb those within it. The *error* is an estimate of
the largest relative error of any entry: the latest change, over one minus the rate of convergence.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError, Remedy
from sbml_dcme.progress import stage
from sbml_dcme.solvers.multilevel.aggregation import Keys
from sbml_dcme.solvers.multilevel.graph import Graph
from sbml_dcme.solvers.multilevel.levels import USE_DIRECT, Level
from sbml_dcme.solvers.multilevel.mixing import Mixer
from sbml_dcme.solvers.multilevel.smoothing import Smoother
from sbml_dcme.solvers.multilevel.threads import Threads
from sbml_dcme.work import spend

TOTAL = 1e180
FLOOR = 1e-200
SMALLEST = 1e-130
"""An entry below this is a probability below the range of a double."""

_ACCEPTABLE = 1e-8
"""Where rounding stops the error from falling as far as was asked, this much is still an answer."""

_FIRST_SWEEPS = (10, 40)
"""The least and the most pairs of sweeps before groups are chosen. Wider lattices repay more."""

_ROUNDING = 4e-15
_RATE_WINDOW = 6
_SLOWEST_RATE = 0.999
_PATIENCE = 60  # cycles in which the change must halve
_MOST_CYCLES = 2000
_WORK_PER_EDGE = 30  # in one cycle


class Iteration:
    """The steady state `x` of a graph of rates, as far as it has been worked out."""

    def __init__(self, graph: Graph, keys: Keys, threads: Threads, floor: float = FLOOR) -> None:
        self.level = Level(graph, np.empty(0), np.ones(graph.size), keys, threads)
        self.level.source_term = self.level.outflow * floor
        if not self.level.source_term.min() > 1e-300:
            raise ConvergenceError(
                "Some rates are too small for the multilevel solver.",
                remedies=[USE_DIRECT, Remedy("Or write the model in a longer unit of time.")],
            )
        self.x = np.zeros(graph.size)
        self.error = self.change = math.inf

    def begin(self, node: int, guess: Floats | None = None) -> None:
        """Start from a guess, which may hold zeros, or else from what flows out of one node.

        Either way the tails start too low, from where they converge far sooner than from above.
        """
        level, x = self.level, self.x
        in_order = Smoother(level.graph, level.threads, in_order=True)

        def spread(source_term: Floats) -> None:
            for backward in (False, True, False):
                in_order.sweep(x, level.outflow, source_term, backward=backward)

        x[:] = 0
        if guess is not None and 0 < guess.sum() < math.inf:
            x[:] = guess / guess.sum() * TOTAL
            spread(level.source_term)
        if not x.sum() > 1e-6 * TOTAL:
            source_term = level.source_term.copy()
            source_term[node] = TOTAL * min(level.outflow[node], 1.0)
            spread(source_term)
        unreached = math.inf
        while 0 < (left := self._count_near_floor()) < 0.9 * unreached:
            unreached = left
            spread(level.source_term)
        x *= TOTAL / x.sum()
        level.smooth(x, (False, True) * int(np.clip(len(x) ** (1 / 3) / 6, *_FIRST_SWEEPS)))

    def settle(self, accuracy: float, is_enough: Callable[[], bool] = lambda: True) -> None:
        """Cycle until the error is within `accuracy` and `is_enough`, or rounding has set in."""
        for _ in self.cycles():
            if self.error <= accuracy and is_enough():
                break
        if not self.error <= max(accuracy, _ACCEPTABLE):
            raise ConvergenceError(
                "The multilevel solver does not converge on this model"
                + (f" (estimated error {self.error:.1g})" if self.error < 1 else "")
                + ".",
                remedies=[USE_DIRECT, Remedy("Give smaller sizes if that needs too much memory.")],
            )

    def cycles(self) -> Iterator[None]:
        """Cycle for as long as it helps, updating `x` and `error`.

        The error is infinite until the groups have been found to suit the present flows: groups
        that straddle a barrier would hide an error of any size.
        """
        level, before = self.level, self.x * (TOTAL / self.x.sum())
        mixer, sizes, progress = None, list[float](), _Progress()
        unreviewed = math.inf  # how far `x` has moved since the groups were checked
        with stage("Solving", unit="cycles") as bar:
            for count in range(1, _MOST_CYCLES + 1):
                self.x[:] = before
                spend(_WORK_PER_EDGE * len(level.graph.sources))
                level.cycle(self.x)
                mixer = mixer or Mixer(len(before), level.threads)
                change = mixer.record(before, self.x, TOTAL / self.x.sum())
                self.error, self.change = math.inf, change
                if math.isnan(change):
                    return
                sizes.append(max(change, mixer.mix(self.x, before)))
                unreviewed += sizes[-1]
                bar.advance()
                if unreviewed > 0.5 and (change < 0.5 or (count > 7 and count.bit_count() == 1)):
                    unreviewed = 0.0
                    if level.drop_stale(self.x):
                        mixer, sizes, unreviewed = None, [], math.inf
                        continue
                self.error = _estimate(sizes)
                yield
                if sizes[-1] <= _ROUNDING and self.error < math.inf:
                    return
                if progress.has_stalled(change):
                    if self.error <= _ACCEPTABLE or progress.stalls > 2:
                        return
                    mixer, sizes, unreviewed = None, [], math.inf
                    level.drop_all()

    def check_floor(self, also: int | None = None) -> None:
        """Raise if the source term affects `also`, or the entries within a double's range."""
        level, x = self.level, self.x
        if not self._count_near_floor():
            return
        trial = x.copy()
        level.scale_source_term(2.0**60)
        level.cycle(trial)
        level.scale_source_term(2.0**-60)
        trial *= TOTAL / trial.sum()
        moved = ~(np.abs(trial - x) <= 100 * _ACCEPTABLE * x)
        if (moved & (x > SMALLEST)).any() or (also is not None and moved[also]):
            raise ConvergenceError(
                "The answer depends on states whose probabilities are below 1e-350, which is "
                "beyond the multilevel solver.",
                remedies=[USE_DIRECT],
            )

    def _count_near_floor(self) -> int:
        return int((self.x * self.level.outflow < 1e30 * self.level.source_term).sum())


class _Progress:
    """Notices when the changes have stopped falling."""

    def __init__(self) -> None:
        self._best, self._waited, self.stalls = math.inf, 0, 0

    def has_stalled(self, change: float) -> bool:
        self._waited += 1
        if change < self._best / 2:
            self._best, self._waited = change, 0
        if self._waited < (_RATE_WINDOW if self._best < 100 * _ROUNDING else _PATIENCE):
            return False
        self._best, self._waited, self.stalls = change, 0, self.stalls + 1
        return True


def _estimate(sizes: list[float]) -> float:
    """The sum of the steps still to come, if they go on falling as they have lately."""
    if len(sizes) < 3 or sizes[-1] > 0.1:
        return math.inf
    if sizes[-1] <= _ROUNDING:
        return 2 * _ROUNDING
    recent = sizes[-_RATE_WINDOW - 1 :]
    rate = min((recent[-1] / max(recent[0], _ROUNDING)) ** (1 / (len(recent) - 1)), _SLOWEST_RATE)
    return max(recent[-1], rate * recent[-2]) / (1 - rate)
