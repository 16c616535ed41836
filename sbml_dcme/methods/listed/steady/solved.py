"""One steady-state solve on a truncation, and what it says about its own error.

A small flow through the exits says nothing of a second mode beyond them. So without a proof, that
flow times the longest time to forget an exit must be below `tol`. This catches a cut through the
rare path between two modes.
"""

from __future__ import annotations

import math
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.steady_state import Bound, error_bound
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.solvers.stationary import stationary
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.modes import steer
from sbml_dcme.truncation.states import USUAL, Solved, Truncation
from sbml_dcme.truncation.tails import Tail, measure_tails

_UNVERIFIABLE_JUMPS = 1e14
"""A time that rounding keeps a solver from bounding spans about this many jumps, or more."""

_DISPLACEMENT = 4
"""In several dimensions or with bursts, a size also moves mass inside: a few times its tail."""

_CLASSES_EXAMINED = 4
_REPEATED = 2.0
_FINEST_ITERATION = 1e-13


class Landscape(Solved):
    """The steady state of a truncation's closed chain, from that of an earlier one if given.

    A closed class *leaks* if it has exits. An *escape* is an exit before the chain is in a class.
    """

    def __init__(
        self, problem: SteadyProblem, truncation: Truncation, earlier: Landscape | None = None
    ) -> None:
        self.truncation, self.space, self._tol = truncation, truncation.space, problem.tol
        with problem.timing("assemble"):
            self.transitions = truncation.closed
        with problem.timing("solve"):
            self.solution = stationary(
                self.transitions.rates,
                self.space.coordinates,
                self.space.start,
                method=problem.method,
                guess=earlier.carried_to(self.space) if earlier else None,
                plan=problem.reuse and problem.reuse.plan_for(self.space),
                tol=max(problem.tol, _FINEST_ITERATION),
                hasty=truncation.is_interim,
            )
        self.lasts = bool(self.transitions.leaving[self.solution.classes >= 0].any())
        is_alike = earlier is not None and not (earlier.is_box or self.is_box)
        self._earlier_relaxation = vars(earlier).get("relaxation") if is_alike else None
        problem.solves += 1
        if problem.reuse and self.space.is_box:
            problem.reuse.keep(self.space, self.transitions, self.solution.plan)

    @cached_property
    def bound(self) -> Bound:
        """The proved distance from the untruncated steady state."""
        if not self.is_box and self.caution >= 0.5:
            reason = "Too few states are listed for a proof."
            return Bound(math.nan, np.zeros(0), math.nan, reason)
        return self._proof

    @cached_property
    def _proof(self) -> Bound:
        return error_bound(self.space, self.transitions, self.solution)

    @property
    def cut_bound(self) -> float:
        """The part of the bound that is due to the states left out; NaN if that says nothing."""
        cut = float(self.bound.per_exit.sum()) if not math.isnan(self.bound.total) else 1.0
        return cut if cut < 1 else math.nan

    def is_proved(self, tol: float) -> bool:
        """Whether the bound meets `tol`, as far as the states decide that."""
        if not self.is_box and self.caution > tol:
            return False
        return self.cut_bound <= max(tol - self.bound.iteration, tol / 2)

    @cached_property
    def estimate(self) -> float:  # type: ignore[override]
        """The error that must meet `tol`. On a box that has a proof, it is the bound."""
        if self.is_box and not math.isnan(self.cut_bound):
            return 2 * self.cut_bound
        return self.caution

    def estimate_reaches(self, error: float) -> bool:
        """On a box with no proof the tails may show it, which spares `caution` its solve."""
        by_tails = self.is_box and math.isnan(self.cut_bound) and self.likely_error >= error
        return by_tails or self.estimate >= error

    @property
    def stricter(self) -> float:
        """The bound, where more states would bring one."""
        if not math.isnan(self.cut_bound):
            return 2 * self.cut_bound
        return max(self.caution, min(1.0, self.escapes), float(self.bound.needs_room))

    @cached_property
    def weights(self) -> Floats:  # type: ignore[override]
        """The probabilities, and where escapes matter the time in each state before a class."""
        probabilities, leaving = self.solution.probabilities, self.transitions.leaving
        if self.escapes <= self._tol / 4 or (self._escapes_repeat and self.caution > self._tol):
            return probabilities
        shares = [self._sojourn / max(self._sojourn.max(), 1.0), probabilities]
        errors = [min(1.0, self.escapes), min(1.0, self._lasting_error) + self._tol / 100]
        flows = [max(share @ leaving, 1e-200) for share in shares]
        scales = np.where([True, (probabilities @ leaving) > 0], np.array(errors) / flows, 0.0)
        scales = np.maximum(scales / scales.max(), 1e-6)
        return scales[0] * shares[0] + scales[1] * shares[1]

    @property
    def origins(self) -> Integers:
        """The references of the likeliest classes that leak, and where escapes repeat."""
        solution = self.solution
        leaking = np.unique(solution.classes[self.transitions.leaving > 0])
        leaking = leaking[leaking >= 0]
        leaking = leaking[np.argsort(-solution.weights[leaking])][:_CLASSES_EXAMINED]
        places = solution.references[leaking[solution.weights[leaking] > 0]]
        if self._escapes_repeat:
            places = np.r_[places, self._sojourn.argmax()]
        elif not self.is_box and self.escapes > self._tol:
            places = np.r_[places, self.space.start]  # a class may lack a return state of its own
        return self.space.states[places].astype(np.int64)

    @cached_property
    def usual(self) -> Flags:
        """The states that are likely in the end, in any class."""
        classes, chances = self.solution.classes, self.solution.probabilities
        return (classes >= 0) & (chances >= USUAL * chances[self.solution.references][classes])

    @property
    def suspects(self) -> Integers:
        """Where the proof could not show that the probability does not gather."""
        return self.bound.missing if self.bound.needs_room else super().suspects

    @property
    def may_grow(self) -> Flags:
        """A species is at rest if a class holds much of it and no exit from it raises its MEG."""
        states, classes, exits = self.space.states, self.solution.classes, self.transitions.exits
        rising, passed = [], exits.passed @ (self.space.groups.open_weights > 0)
        for counts, ends, passes in zip(states.T, exits.destination.T, passed.T, strict=True):
            raising = classes[exits.source[passes | (ends > counts[exits.source])]]
            resting = counts[(classes >= 0) & ~np.isin(classes, raising)]
            rising.append(resting.max(initial=0) <= counts.max() // 2)
        return np.array(rising)

    @cached_property
    def escapes(self) -> float:
        """The expected number of escapes; 0 if the start can be reached again."""
        solution, space = self.solution, self.space
        if solution.classes[space.start] >= 0 or not self.transitions.leaving.any():
            return 0.0
        if not self.is_box and len(solution.weights) == 1:
            mode, start = space.states[[solution.references[0], space.start]].astype(np.int64)
            if (steer(space.network, mode, start[None], stop=True)[0][-1] == start).all():
                return 0.0
        with np.errstate(over="ignore"):
            return float(self._sojourn @ self.transitions.leaving)

    @cached_property
    def _sojourn(self) -> Floats:
        solution = self.solution
        source = (np.arange(len(self)) == self.space.start).astype(np.float64)
        times = np.nan_to_num(solution.occupation(source), nan=1e300, posinf=1e300)
        return np.where(solution.classes < 0, np.minimum(times, 1e300), 0.0)

    @property
    def _escapes_repeat(self) -> bool:
        """Such escapes show only that the one outcome takes long, and a search checks them."""
        return len(self.solution.weights) == 1 and self.escapes > _REPEATED

    @property
    def fateful_escapes(self) -> float:
        """At most the chance of an escape that may change the outcome."""
        return 0.0 if self._escapes_repeat else min(1.0, self.escapes)

    @cached_property
    def meg_tails(self) -> list[Tail]:
        """The tail of each MEG. A ragged set distorts them, so none counts above its error."""
        probabilities = self.solution.probabilities
        if self.is_box:
            return measure_tails(self.space, self.transitions.exits, probabilities)
        tails = measure_tails(self.space, self.transitions.special, probabilities)
        most = min(1.0, self.caution)
        return [replace(tail, tail_estimate=min(tail.tail_estimate, most)) for tail in tails]

    @cached_property
    def likely_error(self) -> float:
        """The best estimate of the error due to the states left out."""
        if not self.is_box:
            return min(1.0, self.caution)
        tails = sum(tail.tail_estimate for tail in self.meg_tails)
        tails *= (
            _DISPLACEMENT if self.space.coordinates.shape[1] > 1 or self.space.network.bursts else 1
        )
        return min(1.0, tails + (self.escapes if len(self.solution.weights) > 1 else 0.0))

    @cached_property
    def caution(self) -> float:
        """The error if each exit took the longest time to forget.

        Unlike a tail, it sees a truncation that cuts the rare path between two modes.
        """
        error = self._lasting_error + self.fateful_escapes
        return max(error, self.likely_error) if self.is_box else error

    @cached_property
    def _lasting_error(self) -> float:
        flow = float(self.solution.probabilities @ self.transitions.leaving)
        return flow * self.relaxation if flow else 0.0

    @cached_property
    def relaxation(self) -> float:
        """The longest mean time to the reference; on a ragged set, only that beyond its average.

        Where the error is proved anyway, the time on the set before this one is good enough.
        """
        solution, probabilities = self.solution, self.solution.probabilities
        earlier, flow = self._earlier_relaxation, probabilities @ self.transitions.leaving
        is_iterated = solution.method != "direct"
        if earlier and is_iterated and flow * earlier <= self._tol >= self._proof.total:
            return float(earlier)
        times = solution.accumulated(np.ones(len(self)))[solution.classes >= 0]
        turnover = probabilities @ (self.transitions.rates.sum(axis=1) + self.transitions.leaving)
        if not np.isfinite(times.max()):
            return float(_UNVERIFIABLE_JUMPS / turnover)
        if self.is_box:
            return float(times.max())
        beyond = times.max() - probabilities[solution.classes >= 0] @ times
        return float(max(2 * beyond, times.max() / 100, 1 / turnover))

    def within(self, limits: Limits) -> Landscape:
        """The same solve, from which the states may grow within other limits."""
        landscape = copy(self)
        landscape.truncation = copy(self.truncation)
        landscape.truncation.limits = limits
        return landscape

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
