"""One distributed solve at fixed sizes, and what it says about its own error.

The terms are those of `analysis/steady/`. The solver has verified that the chain has one closed
class.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sbml_dcme.analysis.cluster.share import Share, assemble_share, list_share
from sbml_dcme.analysis.rays import dormant_conditions, levels_in_sight
from sbml_dcme.analysis.steady.counters import counter_megs
from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.sizing import refuse_growth
from sbml_dcme.analysis.steady.tails import Tail, tail_of
from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.meg.outlook import modes_beyond
from sbml_dcme.network.expression import Expr
from sbml_dcme.solvers.petsc.stationary import Solution, accumulated, stationary
from sbml_dcme.solvers.petsc.system import System
from sbml_dcme.solvers.petsc.team import Team
from sbml_dcme.statespace.space import weighted_counts
from sbml_dcme.statespace.special import Firings


@dataclass
class SharedTruncation:
    """The reflecting chain at some sizes, solved. Its properties are collectives.

    `recurrent` marks this rank's states of the closed class. `escapes` has, by MEG, about the most
    that the chance can be that its size blocks a firing before the chain enters that class.
    """

    share: Share
    exits: Firings
    starved: dict[int, int]
    transitions: int
    solution: Solution
    recurrent: Flags
    escapes: Floats
    tol: float

    @cached_property
    def tails(self) -> list[Tail]:
        """The tail of each MEG."""
        return [self._tail(meg) for meg in range(len(self.share.rules.sizes))]

    @cached_property
    def estimates(self) -> Floats:
        """The error due to each size."""
        return np.array([tail.tail_estimate for tail in self.tails])

    @cached_property
    def cautious_estimates(self) -> Floats:
        """The error due to each size if each blocked firing took the longest time to forget."""
        flows = np.array([tail.flow for tail in self.tails])
        caution = flows * self.solution.longest_time + self.escapes - self.solution.error
        return np.minimum(1.0, np.maximum(self.estimates, caution))

    @cached_property
    def cuts_off(self) -> bool:
        """Whether any size blocks any firing."""
        return self.share.team.sum(len(self.exits)) > 0

    @cached_property
    def trapping_megs(self) -> list[int]:
        """The MEGs whose size ends the chain in a class that it climbs into and cannot leave."""
        team, trapping = self.share.team, []
        if team.sum(int(self.recurrent.sum())) == self.share.total:
            return []
        for meg, size in enumerate(self.share.rules.sizes):
            levels = self._levels(meg)[self.recurrent]
            lowest, highest = team.min(levels.min(initial=size)), team.max(levels.max(initial=0))
            if team.sum(int(self._leaks.passed[:, meg].sum())) and lowest == highest:
                trapping.append(meg)
        return trapping

    @cached_property
    def sizes_beyond(self) -> list[int] | None:
        """Larger sizes that take in further modes, pits and dormant channels, if any is seen."""
        if not self.cuts_off:
            return None
        team, rules = self.share.team, self.share.rules
        seen = levels_in_sight(rules, self._leaks, self._dormant)
        modes = team.on_root(
            lambda: modes_beyond(rules.network, rules.groups, rules.sizes, self.tol)
        )
        sizes = np.max([team.max(seen), modes or rules.sizes], axis=0).tolist()
        return sizes if tuple(sizes) != rules.sizes else None

    @cached_property
    def endless_counters(self) -> list[str]:
        """The counters that the closed class keeps raising, by firings that change nothing else."""
        rules, leaks, endless = self.share.rules, self._leaks, []
        moved = np.count_nonzero(leaks.destination - self.share.states[leaks.source], axis=1)
        for meg in np.flatnonzero(counter_megs(rules.network, rules.groups)):
            blocked = moved[leaks.passed[:, meg]]
            count, mixed = self.share.team.sum([len(blocked), int((blocked > 1).sum())])
            if count and not mixed and not self._dormant:
                endless.append(rules.groups.names[meg])
        return endless

    @cached_property
    def _dormant(self) -> list[Expr]:
        """The conditions that hold nowhere in the closed class, on any rank."""
        ours = dormant_conditions(self.share.rules, self.share.states[self.recurrent])
        return list(set.intersection(*map(set, self.share.team.gather(ours))))

    @cached_property
    def _leaks(self) -> Firings:
        return self.exits.select(self.recurrent[self.exits.source])

    def _levels(self, meg: int) -> Integers:
        return weighted_counts(self.share.states, self.share.rules.groups.open_weights[meg])

    def _tail(self, meg: int) -> Tail:
        team, rules, probabilities = self.share.team, self.share.rules, self.solution.probabilities
        size, levels = rules.sizes[meg], self._levels(meg)
        lowest, highest = team.min(levels.min(initial=size)), team.max(levels.max(initial=0))
        marginal = np.bincount(levels - lowest, probabilities, highest - lowest + 1)
        blocked = self._leaks.select(self._leaks.passed[:, meg])
        on_boundary = levels == size
        on_boundary[blocked.source] = True
        rises = blocked.destination @ rules.groups.open_weights[meg] - levels[blocked.source]
        tail = tail_of(
            size,
            lowest,
            team.sum(marginal.astype(np.float64)),
            boundary=team.sum(probabilities[on_boundary].sum()),
            flow=team.sum(probabilities[blocked.source] @ blocked.rate),
            jump=team.max(rises.max(initial=0)),
        )
        return _above_noise(tail, self.solution.error)


def _above_noise(tail: Tail, noise: float) -> Tail:
    """The tail, continued from the last levels whose probabilities mean something."""
    marginal, boundary = tail.marginal, tail.boundary_probability
    known = 1 + int(np.flatnonzero(marginal >= min(noise, marginal.max()))[-1])
    if len(marginal) - known < max(1, tail.jump):
        return tail
    tail = tail_of(
        tail.size, tail.lowest, marginal[:known], boundary=boundary, flow=tail.flow, jump=tail.jump
    )
    further = tail.tail_estimate * math.exp(-tail.decay * (len(marginal) - known))
    return replace(tail, marginal=marginal, tail_estimate=min(further, max(noise / 100, boundary)))


def solve_shared(team: Team, problem: Problem, sizes: Sequence[int]) -> SharedTruncation:
    """List, assemble and solve."""
    with problem.timing("enumerate"):
        share = list_share(team, problem, sizes)
        start = int(share.indices(share.origin)[0])
    with problem.timing("assemble"):
        rates, exits, starved = assemble_share(share)
        transitions, blocked = team.sum([rates.nnz, len(exits)]).tolist()
        if blocked and not problem.solves:
            team.on_root(lambda: refuse_growth(problem))
        system = System(team, rates, share.first)
        del rates
    with closing(system), team.together():
        with problem.timing("solve"):
            solution = stationary(system, start, problem.tol)
        with problem.timing("error"):
            recurrent = share.reachable_from(solution.reference)
            solution.probabilities[~recurrent] = 0.0
            solution.probabilities[:] /= team.sum(solution.probabilities.sum())
            passing = exits.select(~recurrent[exits.source])
            by_meg = passing.totals_by_meg(len(recurrent)).T
            escapes = [accumulated(system, rates, start, solution) for rates in by_meg]
    problem.solves += 1
    return SharedTruncation(
        share, exits, starved, transitions, solution, recurrent, np.array(escapes), problem.tol
    )
