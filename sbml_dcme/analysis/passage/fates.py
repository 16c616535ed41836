"""What becomes of the process within one truncation.

A state is *hopeful* if it is not in the target and has a path to it within the sizes. From the
hopeful states the process *arrives*, is *stranded* in a state that is not hopeful, or *escapes*
past a size. The chances and times of these come from solves that only add non-negative numbers.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbml_dcme.analysis.evolution.truncation import GrowingTruncation
from sbml_dcme.analysis.passage.target import is_ruled_out
from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.network.expression import Expr
from sbml_dcme.solvers.absorbing import Absorbing, absorbing
from sbml_dcme.solvers.transient.chain import Chain
from sbml_dcme.solvers.transient.graph import among, reaching


class Fates(NamedTuple):
    """The chances of arriving and escaping, and the `mean` and `sd` of the time until any end.

    `escapes` is by MEG. `weighted` is the same with each path weighted by its time or by the square
    of it, whichever gives more: about the relative error that a size causes in `mean` and `sd`.
    """

    arrives: float
    escapes: Floats
    weighted: Floats
    mean: float
    sd: float
    method: str = "direct"


class Passage:
    """A truncation of a network that stops at `target`, with its start outside the target."""

    def __init__(self, truncation: GrowingTruncation, target: Expr) -> None:
        self.truncation, self.target, self.space = truncation, target, truncation.space
        self.inside: Flags = self.space.evaluate(target) != 0

    @cached_property
    def hopeful(self) -> Flags:
        """The states outside the target that can reach it within the sizes."""
        return reaching(self.truncation.transitions.rates, self.inside) & ~self.inside

    @cached_property
    def stranded_exits(self) -> Any:
        """The firings past a size from states that are not hopeful."""
        exits = self.truncation.transitions.exits
        return exits.select(~self.hopeful[exits.source])

    @cached_property
    def strands_for_good(self) -> bool:
        """Whether it is proved that no stranded state reaches the target, at any sizes."""
        origins, space = self.stranded_exits.destination, self.space
        return not len(origins) or is_ruled_out(space.network, space.groups, self.target, origins)

    def chain(self) -> Chain:
        """The chain whose sinks take what passes a size and may yet arrive."""
        truncation = self.truncation
        moving = (self.hopeful | (not self.strands_for_good)).astype(np.float64)
        flows = (truncation.transitions.rates, truncation.exits)
        rates, exits = (sparse.diags_array(moving) @ part for part in flows)
        return Chain(rates.sorted_indices(), exits, self.space.coordinates)

    @cached_property
    def can_strand(self) -> bool:
        """Whether any state is neither hopeful nor in the target."""
        return not (self.hopeful | self.inside).all()

    def fates(self, reflecting: bool = False) -> Fates:
        """The fates from the start. With `reflecting`, no size lets anything escape."""
        megs = len(self.space.sizes)
        if not self.hopeful[self.space.start]:
            return Fates(0.0, np.zeros(megs), np.zeros(megs), math.inf, math.inf)
        solver, ends, start = self._system(reflecting)
        times = solver.occupation((np.arange(len(ends)) == start).astype(np.float64))
        with np.errstate(all="ignore"):
            mean = float(times.sum())
            if not mean < 1e300:
                chances = solver.accumulated(ends)[start]
                return Fates(chances[0], chances[2:], chances[2:], math.inf, math.inf)
            chances, again = times @ ends, solver.occupation(times / mean)
            weighted = again @ ends[:, 2:]
            if ends[:, 2:].any():
                weighted = np.fmax(weighted, solver.occupation(again / again.sum()) @ ends[:, 2:])
        sd = mean * math.sqrt(max(0.0, 2 * again.sum() / mean - 1))
        return Fates(float(chances[0]), chances[2:], weighted, mean, sd, solver.method)

    def arrivals(self) -> tuple[float, float]:
        """The mean and sd of the time, among the paths that arrive within the sizes."""
        solver, ends, start = self._system(reflecting=False)
        with np.errstate(all="ignore"):
            chances = solver.accumulated(ends[:, 0])
            first = solver.accumulated(chances / chances[start])
            second = 2 * solver.accumulated(first / first[start])[start]
            return first[start], first[start] * np.sqrt(np.fmax(0.0, second / first[start] - 1))

    def _system(self, reflecting: bool) -> tuple[Absorbing, Floats, int]:
        """The chain of the hopeful states, their rates towards each end, and the start's place."""
        hopeful, rates = self.hopeful, self.truncation.transitions.rates
        ends = rates @ np.column_stack([self.inside, ~hopeful & ~self.inside]).astype(np.float64)
        escapes = self.truncation.exits[hopeful].toarray() * (not reflecting)
        ends = np.hstack([ends[hopeful], escapes])
        solver = absorbing(among(rates, hopeful), ends.sum(axis=1), self.space.coordinates[hopeful])
        return solver, ends, int(hopeful[: self.space.start].sum())
