"""The distribution that a model keeps for long before it is absorbed.

A model is *absorbed* when it enters a closed class: a set of states that it never leaves, such as
extinction. Given that this has not yet happened, its distribution tends to a limit.

Boxes are kept to more states than for a steady state, since a rare death needs the whole way there.
"""

import math
from contextlib import suppress
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.reachability import cases, is_impossible
from sbml_dcme.bounds.rounding import passage_rounding
from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    ModelError,
    ModelWarning,
    NoSteadyStateError,
    Remedy,
    StateSpaceTooLargeError,
    collecting,
    listing,
    warn,
)
from sbml_dcme.importer.model import Model
from sbml_dcme.methods.listed.rare import AFFORDABLE, Answer, Proved, SolvingFurther
from sbml_dcme.methods.listed.refusal import refusal
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.quasi_stationary import QuasiStationary
from sbml_dcme.results.result import made_from
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.classes import among, closed_classes, reaching
from sbml_dcme.solvers.transient.decay import slowest_mode
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.limits import WITHOUT_SIZES, Limits, limits_of
from sbml_dcme.truncation.refinement import Outcome, Refinement
from sbml_dcme.truncation.states import Solved, Truncation
from sbml_dcme.truncation.tightening import Tightening

_MARGIN = 0.01
_TIE = 1e-7
_EXIT_MARGIN, _UNDERFLOW = 10, 1e-280
_CHEAP_BOXES = (math.inf, math.inf, 5_000_000, 1_000_000)
"""A rare absorption needs the whole way there, on which a ragged set saves little."""

_FINEST_CHANGE = 1e-12


def solve_quasi_stationary(problem: Problem) -> QuasiStationary:
    """The distribution on enough states, or its refusal."""
    model, tol = problem.model, problem.tol
    outcome = _search(problem.network, limits_of(problem.network, problem.options), tol)
    if outcome.escaping:
        raise NoSteadyStateError(
            f"There is no quasi-stationary distribution: {listing(outcome.escaping)} grows "
            "without end as long as the model has not died out.",
            remedies=[Remedy("Use time_course or first_passage.")],
        )
    if outcome.doubt and not outcome.solved.alive_at_start:
        outcome.shortage = outcome.shortage or StateSpaceTooLargeError(
            "Among the states that fit, the model never dies out or gets stuck."
        )
    if outcome.shortage:
        with collecting():
            best = _result(model, outcome, tol) if outcome.solved.probabilities.any() else None
        raise refusal(outcome, tol, best)
    return _result(model, outcome, tol)


def _search(network: Network, limits: Limits, tol: float) -> "Outcome[_Mode]":
    refinement = Refinement(network, limits, tol)
    refinement.cheap_boxes = _CHEAP_BOXES
    return refinement.run(_Solver(tol), refinement.first())


def _result(model: Model, outcome: "Outcome[_Mode]", tol: float) -> QuasiStationary:
    mode, doubt = outcome.solved, outcome.doubt
    space, transitions = mode.truncation.space, mode.truncation.transitions
    if not mode.alive_at_start:
        if len(space) == 1 and not transitions.leaving.any():
            raise ModelError(
                "The initial state is absorbing already: nothing can happen in it. Start from a "
                "state that can change, with `initial`."
            )
        raise ModelError(
            "The model is never absorbed: it can always return to its initial state, so it has no "
            "quasi-stationary distribution. Use steady_state, or start outside the absorbing "
            "states."
        )
    if not mode.probabilities.any():
        raise ModelError(
            "The model gets stuck only because the given `sizes` hold it, so the result would mean "
            "nothing.",
            remedies=[WITHOUT_SIZES],
        )
    warn_of_starved_channels(space, transitions)
    if not doubt and mode.has_rival:
        doubt = (
            "Separate sets of states last equally long, and rounding may decide between them. "
            "Start within one of them, with `initial`."
        )
    cut = 1.0 if doubt else min(1.0, mode.cut)
    if cut > tol:
        walls = zip(space.groups.names, mode.tails, mode.truncation.limits.free, strict=True)
        names = [name for name, tail, free in walls if tail.flow and not free]
        doubt = (
            doubt
            or f"The size given for MEG {listing(names)} is too small: raise it, or give none."
        )
        warn(f"The error is about {cut:.1e}, above tol={tol:g}. {doubt}", AccuracyWarning)
    lifetimes = mode.probabilities / max(mode.rate, 1e-280)
    lost, cause = passage_rounding(space, lifetimes, np.zeros(len(space), bool), 1.0)
    if lost > tol:
        warn(cause, AccuracyWarning)
    error = min(1.0, cut + mode.iteration_error + lost)
    states, chances = space.states[mode.alive], mode.probabilities[mode.alive]
    _warn_of_switches(space, states)
    law = Listed(space.network, states, chances, Accuracy(error))
    control = _Control(law, space, mode.truncation.limits, cut)
    return made_from(QuasiStationary(law, mode.rate, control), model, tol)


def _warn_of_switches(space: StateSpace, alive: NDArray[Any]) -> None:
    """A switched parameter never returns to its first state, even if it gets its first value."""
    network = space.network
    is_set = np.ptp(space.states, axis=0) > 0
    is_absorbing = is_set & ~network.changes.any(axis=0) & (np.ptp(alive, axis=0) == 0)
    if names := [network.species[place] for place in np.flatnonzero(is_absorbing)]:
        warn(
            f"The model counts as absorbed as soon as an event changes {listing(names)}. If a "
            "switched parameter is meant to switch back, let the events set a species instead.",
            ModelWarning,
        )


class _Control(SolvingFurther):
    """Answers rare questions from solves with a smaller `tol`."""

    def __init__(self, law: Listed, space: StateSpace, limits: Limits, cut: float) -> None:
        super().__init__(law, limits)
        self._space, self._network, self._limits, self._cut = space, space.network, limits, cut

    def assess(self, expression: Expr) -> Answer:
        return Answer.of(self.law.values(expression), self.law.probabilities, self._cut / _MARGIN)

    def is_ruled_out(self, condition: Expr, proved: bool) -> bool:
        """So is a condition that needs an extinction, and holds only at absorbed states."""
        is_final = all(map(self._is_extinction, cases(self._network.bind(condition))))
        is_final &= not self.law.values(condition).any()
        return bool(is_final and not proved) or is_impossible(self._network, condition)

    def _is_extinction(self, case: list[Expr]) -> bool:
        condition, species = reduce(partial(apply, "and"), case), self._network.species
        anything = dict.fromkeys(species, (0.0, math.inf))
        return bool(self._space.evaluate(condition).any()) and any(
            enclose(condition, anything | {name: (1.0, math.inf)}).high == 0 for name in species
        )

    def further(self, expression: Expr, answer: Answer, aim: float) -> Answer:
        limits, tightening = self._limits.unsized(AFFORDABLE), Tightening(self._cut, gain=10)
        while answer.doubt > aim and (tol := tightening.next(answer.allowed(aim))):
            outcome = _search(self._network, limits, tol)
            mode = outcome.solved
            if outcome.shortage or outcome.escaping or outcome.doubt:
                break
            values = mode.truncation.space.evaluate(expression)
            answer = Answer.of(values, mode.probabilities, mode.cut / _MARGIN)
        return answer

    def interval(self, expression: Expr, rtol: float) -> Proved:
        return Proved(math.nan, math.nan, "A quasi-stationary distribution has no proof.")


class _Solver:
    """Solves each truncation, and compares it with the one before."""

    def __init__(self, tol: float) -> None:
        self._tol = tol
        self._earlier: _Mode | None = None

    def __call__(self, truncation: Truncation) -> "_Mode":
        self._earlier = _Mode(truncation, self._tol, self._earlier)
        return self._earlier


class _Mode(Solved):
    """The slowest mode of the states that are `alive`: those in no final class.

    The exits are blocked or redirected, as for a steady state.
    """

    def __init__(self, truncation: Truncation, tol: float, earlier: "_Mode | None") -> None:
        self.truncation, space = truncation, truncation.space
        rates, leaving = truncation.transitions.rates, truncation.transitions.leaving
        self.alive = alive = ~self._final()
        self.alive_at_start = bool(alive[space.start])
        self.probabilities, self.rate, self.iteration_error = np.zeros(len(space)), 0.0, 0.0
        self.has_rival = False
        # A set that has lost the way to absorption says nothing.
        self.was_alive: bool = self.alive_at_start or (earlier is not None and earlier.was_alive)
        self.cut = self.estimate = float(self.was_alive and not self.alive_at_start)
        self.weights = _from_start(truncation)
        if space.is_box and truncation.trapping_megs(closed_classes(rates)):
            self.weights, self.cut, self.estimate = (~alive).astype(np.float64), 1.0, 1.0
        if self.cut or not self.alive_at_start:
            return
        if not space.is_box:
            homes = truncation.homes
            return_state = np.append(homes[alive[homes]], space.start)[0]
            homes = np.where(alive[homes], homes, return_state).astype(np.int32)
            rates = truncation.transitions.returning(homes, ~truncation.limits.free).rates
        absorbed, guess = rates @ (~alive).astype(np.float64), np.arange(len(space)) == space.start
        carried = np.zeros(len(space)) if earlier is None else earlier.carried_to(space)
        shares = np.bincount(connected_components(rates, connection="strong")[1], carried)
        # Separate sets that last equally long would keep the weights that too few states gave them.
        start = guess + 1e6 * carried * (np.count_nonzero(shares > _MARGIN * tol) == 1)
        self.probabilities[alive], self.rate, self.iteration_error = slowest_mode(
            among(rates, alive),
            absorbed[alive],
            space.coordinates[alive],
            start[alive],
            max(_MARGIN * tol, _FINEST_CHANGE / 100),
        )
        self.weights = self.probabilities
        if space.is_box:
            self.cut = float(self.probabilities @ self.truncation.transitions.edge)
            change = 10 * tol if earlier is None else self._distance(earlier)
            unsettled = leaving[alive].any() and change > _FINEST_CHANGE
            self.estimate = max(self.cut / _MARGIN, change * unsettled)
        else:
            self._assess_ragged(rates, absorbed)
        self._heed_rival()

    def _assess_ragged(self, rates: Any, absorbed: Floats) -> None:
        """An exit spoils the distribution until it is forgotten, and the rate if death was near."""
        space, chances = self.truncation.space, self.probabilities
        leaving, others = self.truncation.transitions.leaving, self.alive.copy()
        others[chances.argmax()] = False
        times, deaths = np.zeros((2, len(space)))
        if others.any():
            ends = rates @ (~others).astype(np.float64)
            solver = absorbing(among(rates, others), ends[others], space.coordinates[others])
            amounts = np.column_stack([np.ones(len(space)), absorbed])[others]
            times[others], deaths[others] = solver.accumulated(amounts).T
        outflow = rates.sum(axis=1) + leaving
        stay = max(2 * (times.max() - chances @ times), times.max() / 100, 1 / (chances @ outflow))
        with np.errstate(all="ignore"):
            nearness = chances * deaths / self.rate if self.rate > _UNDERFLOW else 0 * chances
        self.weights = _EXIT_MARGIN * (stay * chances + nearness)
        self.cut = self.estimate = float(self.weights @ leaving)
        if not self.rate > _UNDERFLOW:  # the way there is too narrow to carry any flow yet
            self.cut = self.estimate = 1.0
            for bridge in self.truncation.bridges:
                self.weights[space.locate(bridge)] += self.weights.max() / len(bridge)
        # The absorbed states count as those before them, so that they stay.
        self.weights += ~self.alive * (rates.T @ self.weights) / (chances @ outflow)

    def carried_to(self, space: StateSpace) -> Floats:
        """Our probabilities on the states of another space; 0 on those we lack."""
        return np.append(self.probabilities, 0.0)[self.truncation.space.locate(space.states)]

    def _heed_rival(self) -> None:
        """States that do not lead to the likeliest may decay as slowly, once they have room."""
        space, likeliest = (
            self.truncation.space,
            np.arange(len(self)) == self.probabilities.argmax(),
        )
        transitions = self.truncation.transitions
        rates = transitions.rates
        upstream = reaching(rates, likeliest)
        rest = self.alive & ~upstream
        if not rest.any() or not (rates @ upstream.astype(np.float64))[likeliest].any():
            return  # a single state's rate of decay is exact
        ends = (rates @ (~rest).astype(np.float64) + transitions.leaving * (not self.is_box))[rest]
        with suppress(ConvergenceError):
            chain = among(rates, rest), ends, space.coordinates[rest]
            chances, rate, _ = slowest_mode(*chain, np.ones(len(ends)), _TIE)
            if rate < 2 * self.rate:
                self.has_rival = rate < (1 + 10 * _TIE) * self.rate
                edge = float(chances @ transitions.edge[rest])
                self.estimate = max(self.cut if self.has_rival else self.estimate, edge / _MARGIN)
                self.weights = self.weights / self.weights.sum()
                self.weights[rest] += chances

    def _final(self) -> Flags:
        """The closed classes. A ragged set's have fringes of dead ends, which count with them."""
        rates, leaving = self.truncation.transitions.rates, self.truncation.transitions.leaving
        if self.is_box:
            return closed_classes(rates) >= 0
        parts = connected_components(rates, connection="strong")[1]
        whole = (np.bincount(parts)[parts] > 1) | (np.diff(rates.indptr) == 0)
        solid = (np.bincount(parts, whole & (leaving == 0)) > 0)[parts]
        sources = np.repeat(np.arange(len(parts)), np.diff(rates.indptr))
        onward = (parts[sources] != parts[rates.indices]) & reaching(rates, solid)[rates.indices]
        final = solid & ~np.isin(parts, parts[sources[onward]])
        return reaching(rates.T.tocsr(), final)

    def _distance(self, earlier: "_Mode") -> float:
        """The total variation distance from the mode of an earlier truncation."""
        theirs = earlier.carried_to(self.truncation.space)
        return float(np.maximum(self.probabilities - theirs, 0).sum())

    @property
    def origins(self) -> Integers:
        """The likeliest state, and a final one with exits: something may absorb beyond them."""
        leaking = np.flatnonzero(~self.alive & (self.truncation.transitions.leaving > 0))
        places = [self.weights.argmax(), *leaking[len(leaking) // 2 :][:1]]
        return self.truncation.space.states[places].astype(np.int64)

    @cached_property
    def usual(self) -> Flags:
        """An absorbed path has found nothing new."""
        return super().usual | (~self.alive & self.alive_at_start)


def _from_start(truncation: Truncation) -> Floats:
    """Weights that fall with the distance from the start, for want of a mode."""
    states = truncation.space.states.astype(np.float64)
    return 1 / (1 + np.abs(states - states[truncation.space.start]).sum(axis=1)) ** 4
