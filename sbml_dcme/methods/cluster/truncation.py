"""One distributed solve at fixed sizes, and what it says about its own error.

The terms are those of `listed/steady/`. The solver has verified that the chain has one closed
class.
"""

import math
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.methods.cluster.share import Share, assemble_share, list_share
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.solvers.petsc.stationary import Solution, accumulated, stationary
from sbml_dcme.solvers.petsc.system import System
from sbml_dcme.solvers.petsc.team import Team
from sbml_dcme.statespace.packing import comparable
from sbml_dcme.statespace.space import weighted_counts
from sbml_dcme.statespace.special import Firings
from sbml_dcme.truncation.states import Solved
from sbml_dcme.truncation.tails import Tail, tail_of

_EXITS_SAMPLED = 8
_ROOM_FOR_ITERATION = 0.5


@dataclass
class SharedTruncation(Solved):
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
    free: Flags

    def __len__(self) -> int:
        return self.share.total

    @property
    def sizes(self) -> tuple[int, ...]:
        """Each MEG's size."""
        return self.share.rules.sizes

    @property
    def is_box(self) -> bool:
        """Ranks share only boxes."""
        return True

    @cached_property
    def estimate(self) -> float:  # type: ignore[override]
        """With no proof, the cautious estimate must meet `tol`."""
        return float(self.cautious_estimates.sum()) / _ROOM_FOR_ITERATION

    @property
    def blocked_share(self) -> float:
        """The share of the error that is due to the sizes that the user gave."""
        return float(self.cautious_estimates @ ~self.free / (self.cautious_estimates.sum() or 1))

    @cached_property
    def exit_flow(self) -> float:
        """The mean number of exits per time."""
        return sum(tail.flow for tail in self.tails)

    @property
    def shares(self) -> Floats:
        """Each MEG's part of the error."""
        return self.cautious_estimates

    @cached_property
    def origins(self) -> Integers:
        """The reference, if any size blocks a firing."""
        place = self.solution.reference - self.share.first
        ours = self.share.states[max(0, place) : max(0, place + 1)].astype(np.int64)
        return np.concatenate(self.share.team.gather(ours))[: int(self.cuts_off)]

    @property
    def may_grow(self) -> Flags:
        """With one closed class, any species."""
        return np.ones(self.share.states.shape[1], bool)

    def likely_exits(self) -> Integers:
        """The sources of the exits with the most flow, on any rank."""
        flows = self.solution.probabilities[self.exits.source] * self.exits.rate
        likeliest = np.argsort(-flows)[:_EXITS_SAMPLED]
        ours = flows[likeliest], self.share.states[self.exits.source[likeliest]].astype(np.int64)
        flows, states = map(np.concatenate, zip(*self.share.team.gather(ours), strict=True))
        return states[np.resize(np.argsort(-flows, kind="stable"), _EXITS_SAMPLED)]

    def look_up(self, origin: Integers, states: NDArray[Any]) -> tuple[Flags, Flags]:
        """Whether each row of counts is in the closed class, and whether it is likely there."""
        share, chances = self.share, np.zeros((2, len(states)))
        if len(share.keys):
            packing = share.rules.packing
            keys, wanted = comparable(share.keys), comparable(packing.pack(states))
            places = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
            found = (states <= packing.limits).all(axis=1) & (keys[places] == wanted)
            chances += found * np.array(
                [self.recurrent[places], self.solution.probabilities[places]]
            )
        recurrent, chances = share.team.sum(chances)
        return recurrent > 0, chances > max(1e-3 / share.total, self.solution.error)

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


def solve_shared(team: Team, problem: SteadyProblem, sizes: Sequence[int]) -> SharedTruncation:
    """List, assemble and solve."""
    with problem.timing("enumerate"):
        share = list_share(team, problem, sizes)
        start = int(share.indices(share.origin)[0])
    with problem.timing("assemble"):
        rates, exits, starved = assemble_share(share)
        transitions = int(team.sum(rates.nnz))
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
        share,
        exits,
        starved,
        transitions,
        solution,
        recurrent,
        np.array(escapes),
        problem.limits.free,
    )
