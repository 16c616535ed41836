"""Chances and mean times of reaching a set of states, in a chain whose steady state is known.

Each is one solve without subtraction, so it keeps its digits however rare the event. Its *error* is
an estimate of what the states left out would change, relative to the value: to first order, a
firing that is turned back costs what a single jump changes there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.solvers.absorbing import Absorbing, absorbing
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.stationary import Stationary

EDGE_FACTOR = 4
"""What lies beyond the edge is a few times what lies on it."""

_NOISE = {"direct": 1e-12, "multilevel": 1e-9}


@dataclass
class SolvedChain:
    """A chain, each state's rate of `leaving` it in the whole process, and its steady state.

    `method` is the one that the user asked for.
    """

    rates: csr_array
    leaving: Floats
    coordinates: np.ndarray
    solution: Stationary
    method: str = "auto"

    @cached_property
    def edge(self) -> np.ndarray:
        """The states that can be left."""
        return np.flatnonzero(self.leaving)

    def system(self, rates: csr_array, exits: Floats, stops: Flags) -> Absorbing:
        """A chain on these states that ends at an exit or a stop, by the steady state's plan."""
        if self.solution.method == "direct":
            places, plan = np.flatnonzero(stops), self.solution.plan
            return DirectSystem(rates, exits, self.coordinates, stops=places, plan=plan)
        return _Among(rates, exits, self.coordinates, ~stops, self.method)

    def unable_to_reach(self, goals: Flags) -> Flags:
        """The states of the closed classes that hold none of the goals."""
        classes = self.solution.classes
        return (classes >= 0) & ~np.isin(classes, classes[goals])

    def cost_of_leaving(self, values: Floats) -> Floats:
        """Each state's rate of leaving, times the most that one of its jumps changes the values."""
        jumps, costs = self.rates[self.edge].tocoo(), np.zeros(len(values))
        sources = self.edge[jumps.row]
        changes = np.abs(values[jumps.col] - values[sources])
        real = changes > _NOISE[self.solution.method] * values[sources]
        np.maximum.at(costs, sources[real], changes[real])
        return EDGE_FACTOR * self.leaving * costs


def committor(chain: SolvedChain, origin: Flags, target: Flags) -> tuple[Floats, float]:
    """From each state, the chance of being in `target` before `origin`; and the mean error."""
    stops = origin | target | chain.unable_to_reach(origin | target)
    if stops.all():
        return target.astype(float), 0.0
    system = chain.system(chain.rates, np.zeros(len(stops)), stops)
    chances = np.minimum(system.accumulated(chain.rates @ target.astype(float)), 1.0)
    chances[target] = 1
    errors = system.accumulated(chain.cost_of_leaving(chances))
    shares = np.divide(errors, chances, out=np.zeros(len(stops)), where=errors > 1e-290)
    return chances, float(chain.solution.probabilities @ np.minimum(shares, 1.0))


def switching_times(chain: SolvedChain, sets: list[Flags]) -> tuple[Floats, float]:
    """The mean time from the steady state in each set (rows) to each set, and the worst error."""
    count, probabilities = len(sets), chain.solution.probabilities
    means, worst = np.where(np.eye(count), 0.0, np.inf), 0.0
    for column, target in enumerate(sets):
        lost = chain.unable_to_reach(target)
        origins = [row for row in range(count) if row != column and not (lost & sets[row]).any()]
        if not origins:
            continue
        system = chain.system(chain.rates, np.zeros(len(target)), target | lost)
        times = system.accumulated(np.ones(len(target)))
        errors = system.accumulated(chain.cost_of_leaving(np.where(np.isinf(times), 0.0, times)))
        for row in origins:
            states = np.flatnonzero(sets[row] & (probabilities > 0))
            start = probabilities[states] / probabilities[states].sum()
            means[row, column] = start @ times[states]
            if means[row, column] < np.inf:
                worst = max(worst, start @ errors[states] / means[row, column])
    return means, float(worst + _error_of_crossings(chain, sets))


def _error_of_crossings(chain: SolvedChain, sets: list[Flags]) -> float:
    """The worst error of the flow into any set from the others.

    Behind a high barrier the mean times differ by less than their rounding, but committors do not.
    """
    within, probabilities = np.column_stack(sets).astype(float), chain.solution.probabilities
    stops = np.logical_or.reduce(sets)
    stops = stops | chain.unable_to_reach(stops)
    if len(sets) < 2 or stops.all() or not len(chain.edge):
        return 0.0
    system = chain.system(chain.rates, np.zeros(len(stops)), stops)
    chances, worst = system.accumulated(chain.rates @ within) + within, 0.0
    for column, chance in enumerate(chances.T):
        elsewhere = probabilities * np.delete(chances, column, axis=1).sum(axis=1)
        if flow := (elsewhere * stops) @ (chain.rates @ chance):
            worst = max(worst, elsewhere @ chain.cost_of_leaving(chance) / flow)
    return worst


class _Among:
    """An absorbing chain on the kept states, with vectors over all of them."""

    def __init__(
        self, rates: csr_array, exits: Floats, coordinates: np.ndarray, kept: Flags, method: str
    ) -> None:
        leaks = (exits + rates @ (~kept).astype(float))[kept]
        inner = rates if kept.all() else rates[kept][:, kept]
        self._system = absorbing(inner, leaks, coordinates[kept], method=method)
        self._kept, self.method = kept, self._system.method

    def occupation(self, b: np.ndarray) -> np.ndarray:
        x = np.zeros(b.shape)
        x[self._kept] = self._system.occupation(b[self._kept])
        return x

    def accumulated(self, b: np.ndarray) -> np.ndarray:
        u = np.zeros(b.shape)
        u[self._kept] = self._system.accumulated(b[self._kept])
        return u
