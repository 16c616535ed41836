"""One steady-state solve at fixed sizes, and what it says about its own error."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.tails import Tail, measure_tails
from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.steady_state import Bound, error_bound
from sbml_dcme.solvers.stationary import Stationary, stationary
from sbml_dcme.statespace.space import StateSpace, enumerate_states
from sbml_dcme.statespace.transitions import Transitions, assemble

_UNVERIFIABLE_JUMPS = 1e14
"""A time that rounding keeps a solver from bounding spans about this many jumps, or more."""

_DISPLACEMENT = 4
"""In several dimensions a size also moves mass within the landscape: a few times its tail."""


@dataclass
class Truncation:
    """The reflecting chain at some sizes, solved."""

    space: StateSpace
    transitions: Transitions
    solution: Stationary

    @cached_property
    def tails(self) -> list[Tail]:
        """The tail of each MEG."""
        return measure_tails(self.space, self.transitions.exits, self.solution.probabilities)

    @cached_property
    def bound(self) -> Bound:
        """The proved distance from the untruncated steady state."""
        return error_bound(self.space, self.transitions, self.solution)

    @property
    def has_proof(self) -> bool:
        """Whether the proof says anything of the truncation, apart from an iteration's error."""
        return not math.isnan(self.bound.total) and sum(self.bound.per_meg) < 1

    @property
    def may_escape(self) -> bool:
        """Whether, for all that is proved, the chain may pass the sizes and never come back."""
        if math.isnan(self.bound.total):
            return not self.bound.needs_room
        return not self.bound.needs_room and bool(self.escapes.any())

    @cached_property
    def escapes(self) -> Floats:
        """By MEG, at most the chance that its size blocks a firing before the chain settles."""
        exits, states, start = self.transitions.exits, len(self.space), self.space.start
        if self.solution.classes[start] >= 0 or not len(exits):
            return np.zeros(len(self.space.sizes))
        passing = exits.select(self.solution.classes[exits.source] < 0)
        return np.fmin(1.0, self.solution.accumulated(passing.totals_by_meg(states))[start])

    @cached_property
    def estimates(self) -> Floats:
        """The error due to each size. Escapes count where they can change the class reached."""
        tails = np.array([tail.tail_estimate for tail in self.tails])
        if self.space.coordinates.shape[1] > 1:
            tails *= _DISPLACEMENT
        return np.minimum(1.0, tails + self.escapes if len(self.solution.weights) > 1 else tails)

    @cached_property
    def cautious_estimates(self) -> Floats:
        """The error due to each size if each blocked firing took the longest time to forget.

        That is the proved bound without the time spent beyond the sizes. Unlike a tail, it sees a
        size that cuts the rare path between two modes.
        """
        flows = np.array([tail.flow for tail in self.tails])
        if flows.any():
            times = self.solution.accumulated(np.ones(len(self.space)))
            longest = times[self.solution.classes >= 0].max()
            if not np.isfinite(longest):
                turnover = self.solution.probabilities @ self.transitions.rates.sum(axis=1)
                longest = _UNVERIFIABLE_JUMPS / turnover
            flows = flows * longest
        return np.minimum(1.0, np.maximum(self.estimates, flows + self.escapes))

    def carried_to(self, space: StateSpace) -> Floats:
        """Our probabilities on the states of another space; 0 on those we lack."""
        places = space.locate(self.space.states)
        probabilities = np.zeros(len(space))
        probabilities[places[places >= 0]] = self.solution.probabilities[places >= 0]
        return probabilities

    def generator(self) -> sparse.csc_matrix:
        """The matrix A of dp/dt = A p."""
        rates = self.transitions.rates
        return sparse.csc_matrix((rates - sparse.diags_array(rates.sum(axis=1))).T)


def solve_truncation(
    problem: Problem, sizes: Sequence[int], smaller: Truncation | None = None
) -> Truncation:
    """List, assemble and solve, starting from the solution at smaller sizes if there is one."""
    with problem.timing("assemble"):
        known = problem.reuse and problem.reuse.chain(problem.network, problem.groups, sizes)
    if known:
        return _solve(problem, *known, smaller)
    with problem.timing("enumerate"):
        space = enumerate_states(
            problem.network, problem.groups, sizes, max_states=problem.max_states
        )
    return solve_space(problem, space, smaller)


def solve_space(
    problem: Problem, space: StateSpace, smaller: Truncation | None = None
) -> Truncation:
    """Assemble and solve on states that are already listed."""
    with problem.timing("assemble"):
        transitions = assemble(space)
    return _solve(problem, space, transitions, smaller)


def _solve(
    problem: Problem, space: StateSpace, transitions: Transitions, smaller: Truncation | None
) -> Truncation:
    with problem.timing("solve"):
        solution = stationary(
            transitions.rates,
            space.coordinates,
            space.start,
            method=problem.method,
            guess=smaller.carried_to(space) if smaller else None,
            plan=problem.reuse and problem.reuse.plan_for(space),
            tol=problem.tol,
        )
    problem.solves += 1
    if problem.reuse:
        problem.reuse.keep(space, transitions, solution.plan)
    return Truncation(space, transitions, solution)
