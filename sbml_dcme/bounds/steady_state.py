"""A proved bound on the total variation distance from a landscape to the untruncated one.

Let m(x) be the untruncated network's mean time from x to the solver's reference state. The distance
is at most the sum, over the exits x -> y that the solved chain sends to z instead, of p(x) times
the rate times max(m(y), m(z)), plus terms for an iteration's residual and for digits that the laws
lose. docs/error-bound.md has the proof.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.search import TooTightError
from sbml_dcme.bounds.drift.verification import DriftCondition
from sbml_dcme.bounds.residual import Indices, Residual
from sbml_dcme.bounds.return_times import Listed, ReturnTimes, longest_time
from sbml_dcme.bounds.rounding import hidden_firings, rounding_error
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ONE, Expr
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions

_UNDERFLOW = 1e-280
"""A probability below this may have been rounded to 0."""


@dataclass(frozen=True)
class Bound:
    """`total` bounds the distance. It is at most 1, or NaN where `reason` says why it is unproved.

    Below 1 it is the sum of `iteration`, `rounding` and `per_exit`; `per_meg` has the parts of the
    exits that pass each size. `needs_room` says that more states would give a proof, or a far
    better. `missing` has unlisted states at which probability may gather, as rows of counts.
    """

    total: float
    per_meg: Floats
    iteration: float = 0.0
    reason: str = ""
    needs_room: bool = False
    per_exit: Floats = field(default_factory=lambda: np.zeros(0))
    missing: Integers = field(default_factory=lambda: np.zeros((0, 0), np.int64))
    rounding: float = 0.0


def error_bound(space: StateSpace, transitions: Transitions, solution: Stationary) -> Bound:
    """The bound for a solution. Raises `ModelError` if a law is negative where that matters."""
    proof, passed = Proof(space, transitions, solution), transitions.exits.passed
    try:
        with np.errstate(all="ignore"):
            per_exit = np.fmin(proof.per_exit, 1.0)
            truncation = min(float(per_exit.sum()), 1.0)
            enough = max(solution.tol / 2, truncation)
            iteration = min(proof.iteration(enough), 1.0) if truncation < 1 else 0.0
    except NoProofError as refusal:
        per_meg, per_exit = (np.full(count, np.nan) for count in passed.shape[::-1])
        needs_room = isinstance(refusal, TooTightError)
        return Bound(np.nan, per_meg, np.nan, str(refusal), needs_room, per_exit, proof.missing)
    rounding = rounding_error(space, transitions, solution)[0]
    per_meg = np.fmin(per_exit / passed.sum(axis=1).clip(1) @ passed, 1.0)
    needs_room = proof.is_too_tight or (truncation >= 1 and proof.has_lasting_exits)
    total = min(truncation + iteration + rounding, 1.0)
    return Bound(total, per_meg, iteration, "", needs_room, per_exit, proof.missing, rounding)


class Proof:
    """The terms of the bound for one solution. Any of them may raise `NoProofError`.

    With an `integrand`, m is the mean integral of the integrand until the reference.
    """

    def __init__(
        self,
        space: StateSpace,
        transitions: Transitions,
        solution: Stationary,
        integrand: Expr = ONE,
    ) -> None:
        self._space, self._transitions, self._solution = space, transitions, solution
        self._exits, self._integrand = transitions.exits, integrand
        self._lasts = solution.classes[self._exits.source] >= 0
        self._has_one_class = len(solution.references) == 1
        self.has_lasting_exits, self.is_too_tight = bool(self._lasts.any()), False
        self.missing = np.zeros((0, space.states.shape[1]), np.int64)

    @cached_property
    def per_exit(self) -> Floats:
        """Each exit's part of the error. Logarithms keep tiny flows from vanishing."""
        solution, exits = self._solution, self._exits
        if not self._transitions.complete:
            raise NoProofError("The states were listed for other parameter values.")
        if not (solution.method == "direct" or self._has_one_class):
            raise NoProofError('With several possible outcomes the proof needs method="direct".')
        self._check_hidden_firings()
        if not self.has_lasting_exits:
            return np.zeros(len(exits)) if self._ends_as_solved() else self._early_exits()
        if not self._has_one_class:
            self._check_classes_apart()
        chances = np.maximum(solution.probabilities[exits.source], _UNDERFLOW)
        parts = self._lasts * chances * exits.rate * self._times.to_core(exits.destination)
        if parts.sum() >= 1:  # The bound says nothing, whatever the time from the core.
            return parts
        parts = np.exp(np.log(chances) + np.log(exits.rate) + np.log(self._waits))
        parts = np.where(self._lasts, parts, 0.0)
        return parts if self._has_one_class else parts + self._early_exits()

    def iteration(self, enough: float) -> float:
        """The part due to an iteration's residual. Costlier arguments are tried above `enough`."""
        if self._solution.method == "direct":
            return 0.0
        error, residual = np.inf, self._residual
        if self.has_lasting_exits:
            error = residual.weighed(self._times.at(self._space.states))
        elif self._integrand is ONE:
            error = residual.weighed(self._solution.accumulated(np.ones(len(self._space))))
        if error <= enough:
            return error
        integrands = evaluate_on_states(
            self._integrand, self._space.network.species, self._space.states
        )
        sharper = residual.by_basins(
            self._slopes(integrands), lambda peaks: self._longest(peaks, integrands)
        )
        if sharper is None and (self.has_lasting_exits or self._integrand is not ONE):
            sharper = self.accumulated_residual(integrands)
        return error if sharper is None else min(error, sharper)

    def accumulated_residual(self, sizes: Floats) -> float:
        """The iteration's part of the error of a function that is within `sizes` of its mean."""
        return self._residual.accumulated(self._slopes(sizes))

    @cached_property
    def _residual(self) -> Residual:
        return Residual(self._transitions.rates, self._solution)

    @cached_property
    def _times(self) -> ReturnTimes:
        space, solution = self._space, self._solution
        listed = Listed(space, self._transitions, solution.probabilities, solution)
        times = ReturnTimes(
            space.network, listed, solution.references, DriftCondition(self._integrand)
        )
        self.missing = times.missing
        return times

    @cached_property
    def _waits(self) -> Floats:
        """For each exit, the larger of m where it leads and m where the solved chain goes on."""
        returns = self._space.states[self._transitions.returns]
        longer = np.maximum(self._times.at(self._exits.destination), self._times.at(returns))
        return longer + self._times.overshoots(self._space, self._exits)

    def _slopes(self, sizes: Floats) -> Floats:
        """Bounds on the drift of g in the solved chain."""
        if not self.has_lasting_exits:
            return sizes
        rates = np.where(self._lasts, self._exits.rate * self._waits, 0.0)
        return sizes + np.bincount(self._exits.source, rates, len(sizes))

    def _longest(self, peaks: Indices, integrands: Floats) -> float:
        """A bound on m at the peaks."""
        space, solution = self._space, self._solution
        if self.has_lasting_exits:
            return float(self._times.at(space.states[peaks]).max())
        ends = np.isin(np.arange(len(space)), solution.references)
        return longest_time(space, self._transitions.rates, ends, integrands, solution.classes >= 0)

    def _ends_as_solved(self) -> bool:
        """Whether the network surely ends in the one closed class, whatever exits it takes."""
        if not (len(self._exits) and self._has_one_class):
            return not len(self._exits)
        try:
            self.is_too_tight = not self._times.from_core < np.inf
        except NoProofError as refusal:
            self.is_too_tight = isinstance(refusal, TooTightError)
            return False
        return not self.is_too_tight

    def _early_exits(self) -> Floats:
        """Each exit's share of the chance that one comes before a reference."""
        exits, solution, space = self._exits, self._solution, self._space
        if self._integrand is not ONE:
            raise NoProofError(
                "The states that were left out may lead to another outcome, and so to any mean."
            )
        expected = np.fmin(solution.accumulated(exits.total(len(space)))[space.start], np.inf)
        is_blocked = (self._transitions.returns == exits.source).all()
        chance = -np.expm1(-expected) if is_blocked else min(expected, 1.0)
        if not chance:
            return np.zeros(len(exits))
        times = solution.occupation((np.arange(len(space)) == space.start).astype(np.float64))
        flows = np.nan_to_num(times[exits.source] * exits.rate, posinf=1e290) + _UNDERFLOW
        return chance * (flows / flows.sum()) * (1 + 1e-12)

    def _check_hidden_firings(self) -> None:
        """Make sure that the network comes back from where a rate that was lost may take it."""
        space, network = self._space, self._space.network
        for channel, (sources, errors) in hidden_firings(space, self._solution).items():
            ends = space.states[sources] + network.changes[channel]
            with suppress(NoProofError):
                is_covered = self._has_one_class and self._times.domain.contains(ends).all()
                if is_covered and (errors * self._times.at(ends) <= 1).all():
                    continue
            raise NoProofError(
                f"The law of reaction {network.channels[channel].reaction} loses all its digits at "
                f"{network.describe_state(space.states[sources][0])}, so it may lead to states "
                "that were left out. Write it without the subtraction."
            )

    def _check_classes_apart(self) -> None:
        """Make sure that no path from a class with exits leads to another class."""
        solution, domain = self._solution, self._times.domain
        homes = domain.locate(self._space.states[solution.references]).configurations
        leaking = np.isin(
            solution.classes[solution.references], solution.classes[self._exits.source]
        )
        for home in np.unique(homes[leaking]):
            if np.isin(homes, domain.reachable(home)).sum() > 1:
                raise NoProofError(
                    "The model has several possible outcomes, and one might lead to another "
                    "through states that are not listed."
                )
