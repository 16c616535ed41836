"""The steady state on enough states: to meet `tol`, or for a further quantity that needs more.

There is no steady state if some difference of counts is proved to be a random walk. Nor is there
one if probability keeps piling up at the exits, paths from there keep rising, and neither the rate
equations nor an event stops them.

Where the states run out, the largest box that fits is returned if it meets `tol` by its tails, with
a warning if it may cut a rare path.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.search import Precedent, holding
from sbml_dcme.bounds.reachability import random_walkers
from sbml_dcme.errors import NoSteadyStateError, Remedy, StateSpaceTooLargeError, listing
from sbml_dcme.methods.listed.rare import AFFORDABLE
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.network.expression import Expr
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.truncation.first_sizes import first_sizes
from sbml_dcme.truncation.modes import path_to
from sbml_dcme.truncation.refinement import Outcome, Refinement
from sbml_dcme.truncation.states import Solved, Truncation

LOOSENESS = 1e-3
"""A bound is about a thousand times the mass cut off, so the first sizes aim that much lower."""

_SEARCHED = 50_000


class SteadyRefinement(Refinement):
    """The search for a problem's states. Each solve starts from the one before."""

    def __init__(self, problem: SteadyProblem, earlier: Landscape | None = None) -> None:
        super().__init__(problem.network, problem.limits, problem.tol, proving=True)
        self.problem, self._earlier = problem, earlier

    def box(self, sizes: Sequence[int], most: float = math.inf) -> Any:
        """The box, from the problem's last solve if that is the same."""
        problem = self.problem
        with problem.timing("enumerate"):
            known = problem.reuse and problem.reuse.chain(problem.network, problem.groups, sizes)
            if not known:
                return super().box(sizes, most)
        truncation = Truncation(known[0], self.limits)
        truncation.transitions = known[1]
        return truncation

    def solve(self, truncation: Truncation) -> Landscape:
        """The steady state on a truncation."""
        self._earlier = Landscape(self.problem, truncation, self._earlier)
        return self._earlier

    def starting_sizes(self, least: Sequence[int] = ()) -> list[int]:
        """The sizes of the first box."""
        if self.limits.whole:
            return self.limits.with_given([0] * len(self.limits.given))
        with self.problem.timing("sizes"):
            chosen = first_sizes(self.network, self.limits.groups, self.tol * LOOSENESS)
        return self.limits.with_given(np.maximum(chosen, least or chosen))


def search(problem: SteadyProblem, least: Sequence[int] = ()) -> Outcome[Landscape]:
    """Solve on ever better states, from sizes of at least `least`, until the error meets `tol`."""
    refuse_growth(random_walkers(problem.network, problem.groups))
    refinement = SteadyRefinement(problem)
    outcome = refinement.run(refinement.solve, refinement.first(refinement.starting_sizes(least)))
    refuse_growth(outcome.escaping)
    if outcome.shortage and not outcome.doubt and (box := refinement.largest_box()):
        solved = refinement.solve(box)
        if np.fmin(solved.likely_error, solved.cut_bound) < outcome.solved.likely_error:
            outcome.solved = outcome.solved if refinement.modes(solved, far=True) else solved
    return outcome


def refuse_growth(species: Sequence[str]) -> None:
    """Raise `NoSteadyStateError` for these species that grow without end, if there are any."""
    if species:
        raise NoSteadyStateError(
            f"There is no steady state: {listing(species)} can grow without end.",
            remedies=[
                Remedy("Add or strengthen a reaction that removes it."),
                Remedy("If it only counts firings, hold it constant with `fixed`."),
                Remedy("Or follow a finite time with time_course (--time)."),
            ],
        )


def proved_at(
    problem: SteadyProblem, sizes: Sequence[int], precedent: Precedent | None = None
) -> Landscape | None:
    """The solve on a box, if its bound meets `tol`. Then no search for states is needed.

    A neighbour's drift function is tried first. Where it falls short, one is fitted anew.
    """
    refinement = SteadyRefinement(problem)
    solved = refinement.solve(refinement.box(sizes))
    if precedent and solved.lasts:
        with suppress(NoProofError), holding(problem.network, problem.groups) as drifts:
            scales = solved.space.states.max(axis=0)[drifts.domain.free].astype(np.float64)
            if drifts.adopt(precedent, scales):
                if (trial := copy(solved)).bound.total <= problem.tol:
                    return trial
                drifts.forget()
    return solved if solved.bound.total <= problem.tol else None


class Assessed(Solved):
    """A landscape with the error, and perhaps the weights, of a quantity derived from it."""

    searches = False

    def __init__(self, landscape: Landscape, error: float, weights: Floats | None = None) -> None:
        self.landscape, self.truncation, self.estimate = landscape, landscape.truncation, error
        self.weights = landscape.weights if weights is None else weights


Found = TypeVar("Found", bound=Assessed)


def solve_further(
    problem: SteadyProblem,
    landscape: Landscape,
    assess: Callable[[Landscape], Found],
    aim: float,
    covering: Sequence[Expr] = (),
) -> Found:
    """Add states until the error that `assess` finds meets `aim`, as far as that is affordable.

    The states that meet the conditions `covering` come first, if a path to them is found.
    """
    most = problem.limits.max_states or max(AFFORDABLE, 2 * len(landscape))
    limits = replace(problem.limits, max_states=most)
    problem = replace(problem, limits=limits, seconds={}, reuse=None)
    refinement = SteadyRefinement(problem, landscape)
    refinement.tol = aim
    refinement.seeds = np.vstack([starting_state(problem.network), *landscape.space.seeds[1:]])
    refinement.keep_states(landscape)
    for condition in () if limits.whole else covering:
        if landscape.space.evaluate(condition)[landscape.solution.classes >= 0].any():
            continue
        origin = landscape.space.states[landscape.weights.argmax()].astype(np.int64)
        bridge = path_to(problem.network, origin, problem.network.bind(condition))
        if bridge is None:  # there may be no such state, so the search is not worth much
            refinement.limits = replace(
                limits, max_states=min(most, max(_SEARCHED, len(landscape)))
            )
            if landscape.solution.classes[landscape.space.start] < 0:  # it may be another outcome
                start = starting_state(problem.network)
                bridge = path_to(problem.network, start, problem.network.bind(condition))
            if bridge is None:
                continue
        if not limits.allow(bridge):
            return assess(landscape)
        try:
            landscape = refinement.solve(refinement.including(landscape, bridge))
        except StateSpaceTooLargeError:
            return assess(landscape)
    return refinement.run(lambda one: assess(refinement.solve(one)), assess(landscape)).solved
