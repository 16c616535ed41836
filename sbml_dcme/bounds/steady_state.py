"""A proved bound on the total variation distance from a landscape to the untruncated one.

Let m(x) be the untruncated network's mean time from x to the solver's reference state. The distance
is at most the sum, over the exits x -> y, of p(x) times the rate times max(m(x), m(y)), plus a
term for what an iteration left unbalanced. A drift function bounds the time from anywhere to the
*core*, the listed states where its drift is above minus the margin, and two more solves bound the
time from there. docs/error-bound.md has the proof.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.polynomials import ROUNDING
from sbml_dcme.bounds.drift.search import Certificate, certify
from sbml_dcme.bounds.reentry import BLOCK, margin_with_unlisted
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions

_UNDERFLOW = 1e-290
"""A probability below this may have been rounded to 0."""
_LONGEST = 1e305
"""Stands for a time that overflowed, so that it times a zero is not NaN."""
_MARGIN_SHARES = (1, 0.7, 0.5, 0.3, 0.1, 0.03)


@dataclass(frozen=True)
class Bound:
    """`total` bounds the distance. It is at most 1, or NaN where `reason` says why it is unproved.

    Below 1 it is the sum of `iteration`, the part due to an iterative solve, and `per_meg`, the
    parts due to each size. `needs_room` says that larger sizes would give a proof, or a far better.
    """

    total: float
    per_meg: Floats
    iteration: float = 0.0
    reason: str = ""
    needs_room: bool = False


class _TooTightError(NoProofError):
    """There is no proof at these sizes, but larger ones should give one."""


class _Waits(NamedTuple):
    """Bounds on m: at each exit's destination, and at the worst of them."""

    after_exits: Floats
    longest: float


def error_bound(space: StateSpace, transitions: Transitions, solution: Stationary) -> Bound:
    """The bound for a solution."""
    try:
        with np.errstate(all="ignore"):
            return _Proof(space, transitions, solution).bound()
    except NoProofError as refusal:
        unknown = np.full(len(space.sizes), np.nan)
        return Bound(np.nan, unknown, np.nan, str(refusal), isinstance(refusal, _TooTightError))


class _Proof:
    """The steps of the proof for one solution. Any of them may raise `NoProofError`."""

    def __init__(self, space: StateSpace, transitions: Transitions, solution: Stationary) -> None:
        self._space, self._solution, self._network = space, solution, space.network
        self._rates, self._exits = transitions.rates, transitions.exits
        self._is_exact = solution.method == "direct"
        self._has_one_class = len(solution.references) == 1
        if not transitions.complete:
            raise NoProofError("The states were listed for other parameter values.")
        if not (self._is_exact or self._has_one_class):
            raise NoProofError('With several possible outcomes the proof needs method="direct".')

    def bound(self) -> Bound:
        """The bound, by the argument that fits."""
        if (self._solution.classes[self._exits.source] >= 0).any():
            return self._with_lasting_exits()
        per_meg, needs_room = np.zeros(len(self._space.sizes)), False
        if len(self._exits):
            try:
                self._check_absorption_certain()
            except NoProofError as refusal:
                per_meg, needs_room = self._early_exits(), isinstance(refusal, _TooTightError)
        iteration = 0.0 if self._is_exact else self._imbalance(self._until_reference[0])
        return _summed(per_meg, iteration, needs_room)

    def _with_lasting_exits(self) -> Bound:
        """The bound where a closed class has exits. Logarithms keep tiny flows from vanishing."""
        certificate = self._certificate()
        if not self._has_one_class:
            self._check_classes_apart(certificate)
        exits, (times, escapes) = self._exits, self._until_reference
        chances = np.maximum(self._solution.probabilities[exits.source], _UNDERFLOW)
        log_flows = np.log(chances * (self._solution.classes[exits.source] >= 0))
        log_flows += np.log(exits.rate)

        def within(waits: _Waits, states: NDArray[np.int32] | slice) -> Floats:
            return np.fmin(times[states] - np.expm1(-escapes[states]) * waits.longest, _LONGEST)

        def errors(waits: _Waits) -> Floats:
            longer = np.maximum(waits.after_exits, within(waits, exits.source))
            return np.exp(log_flows + np.log(longer))

        waits = min(self._waits(certificate), key=lambda waits: waits.longest)
        if not waits.longest < _LONGEST:
            return _summed(np.ones(len(self._space.sizes)), 0.0, needs_room=True)
        per_meg = errors(waits) @ self._shares
        if not self._has_one_class:
            per_meg += self._early_exits()
        iteration = 0.0 if self._is_exact else self._imbalance(within(waits, slice(None)))
        return _summed(per_meg, iteration, needs_room=bool(per_meg.sum() >= 1))

    def _certificate(self) -> Certificate:
        """The drift function. Also notes each state's configuration, for the later steps."""
        certificate = certify(self._network, self._space.groups, self._space.sizes)
        if certificate is None:
            raise _TooTightError("The counts may still tend to rise beyond these sizes.")
        domain, states = certificate.function.domain, self._space.states
        self._configurations = np.empty(len(states), np.int16)
        for rows in _blocks(len(states)):
            self._configurations[rows] = domain.locate(states[rows])
        return certificate

    def _margin(self, certificate: Certificate) -> float:
        margin = margin_with_unlisted(self._space, certificate, self._configurations)
        if not margin > 0:
            raise _TooTightError(
                "Some states within these sizes are reached only from beyond them."
            )
        return margin

    def _check_absorption_certain(self) -> None:
        """Make sure that the network ends in the one closed class, whatever exits it takes."""
        if not self._has_one_class:
            raise NoProofError("An exit can change which outcome is reached.")
        self._margin(self._certificate())

    def _check_classes_apart(self, certificate: Certificate) -> None:
        """Make sure that no path from a class with exits leads to another class."""
        solution, domain = self._solution, certificate.function.domain
        homes = self._configurations[solution.references]
        leaking = np.isin(
            solution.classes[solution.references], solution.classes[self._exits.source]
        )
        for home in np.unique(homes[leaking]):
            if np.isin(homes, domain.reachable(home)).sum() > 1:
                raise NoProofError(
                    "The model has several possible outcomes, and one might lead to another "
                    "through counts beyond the sizes."
                )

    def _waits(self, certificate: Certificate) -> list[_Waits]:
        """Bounds on m for several margins. A smaller margin has a smaller core, further inside."""
        function, exits, states = certificate.function, self._exits, self._space.states
        margin = self._margin(certificate)
        values = np.empty(len(states))
        for rows in _blocks(len(states)):
            values[rows] = function.values(self._configurations[rows], states[rows])
        outer = function.values(function.domain.locate(exits.destination), exits.destination)
        drifts = self._rates @ values
        drifts -= self._outflow * (values - ROUNDING * max(values.max(), -values.min()))
        gains = exits.rate * (outer - values[exits.source])
        np.add.at(drifts, exits.source, gains + ROUNDING * np.abs(gains))
        drifts[self._solution.references] = np.inf
        columns = [drifts, values, *self._until_reference]
        choices = []
        for share in _MARGIN_SHARES:
            core = ~(columns[0] <= -share * margin)
            _, values, times, escapes = columns = [column[core] for column in columns]
            returns = np.maximum(outer - values.min(), 0) / (share * margin)
            from_core = (times + (times + returns.max()) * np.expm1(escapes)).max()
            longest = np.fmin(returns.max() + from_core, _LONGEST)
            choices.append(_Waits(returns + from_core, float(longest)))
        return choices

    def _early_exits(self) -> Floats:
        """Each MEG's share of the chance that an exit comes before a reference."""
        exits, count = self._exits, len(self._space)
        rates = [np.bincount(exits.source, exits.rate * share, count) for share in self._shares.T]
        expected = self._solution.accumulated(np.stack(rates, axis=1))[self._space.start]
        return -np.expm1(-np.fmin(expected, np.inf))

    def _imbalance(self, waits: Floats) -> float:
        """The error due to pQ not being 0, given bounds on m."""
        chances = self._solution.probabilities
        inflow, outflow = self._rates.T @ chances, self._outflow * chances
        summands = len(self._network.channels)
        if self._network.state_events:
            summands = max(summands, np.bincount(self._rates.indices).max())
        rounding = (summands + 3) * np.finfo(float).eps / 2 * ((inflow + outflow) @ waits)
        inflow -= outflow
        return float(max(inflow.clip(min=0) @ waits, -inflow.clip(max=0) @ waits) + rounding)

    @cached_property
    def _until_reference(self) -> tuple[Floats, Floats]:
        """From each state, the reflecting chain's mean time and number of exits to a reference."""
        amounts = np.ones((len(self._space), 2 if len(self._exits) else 1))
        if len(self._exits):
            amounts[:, 1] = self._exits.total(len(self._space))
        totals = self._solution.accumulated(amounts)
        totals[~(totals < _LONGEST)] = np.inf
        return totals[:, 0], totals[:, -1]

    @cached_property
    def _outflow(self) -> Floats:
        return self._rates @ np.ones(len(self._space))

    @cached_property
    def _shares(self) -> Floats:
        """Each exit shared equally among the MEGs whose sizes it passes."""
        return self._exits.passed / self._exits.passed.sum(axis=1, keepdims=True)


def _summed(per_meg: Floats, iteration: float, needs_room: bool) -> Bound:
    per_meg, iteration = np.fmin(per_meg, 1), float(np.fmin(iteration, 1))
    return Bound(min(float(per_meg.sum()) + iteration, 1.0), per_meg, iteration, "", needs_room)


def _blocks(count: int) -> list[slice]:
    return [slice(start, start + BLOCK) for start in range(0, count, BLOCK)]
