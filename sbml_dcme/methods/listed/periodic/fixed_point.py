"""The distribution that one period of a model leaves unchanged.

Following the model for a period is a linear map M. Repeating it takes as many periods as the model
remembers. So each step's change r = M p - p is extended by what the *averaged chain* would make of
it in the long run: that chain has the mean rates over a period, and takes each timed event as a
jump at the rate 1 / period. For a mode that decays at the rate g, this puts 1 + 1 / (g T) in place
of the exact 1 / (1 - exp(-g T)), which is right to 30%. Anderson's mixing removes the rest.

The extended change also estimates the distance from the fixed point. The averaged chain's longest
hitting time, its `memory` in periods, says how often the error of one period adds up.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.methods.listed.course.follow import Follower, Moment, SizePassedError
from sbml_dcme.network.expression import ZERO, Expr, depends_on_time, substitute
from sbml_dcme.network.network import Network
from sbml_dcme.progress import showing, stage
from sbml_dcme.solvers.stationary import stationary
from sbml_dcme.statespace.events import counts_after
from sbml_dcme.statespace.space import StateSpace, space_of
from sbml_dcme.statespace.timeline import pieces
from sbml_dcme.statespace.transitions import assemble
from sbml_dcme.truncation.limits import Limits

_MOST_PERIODS, _PATIENCE = 300, 12
"""The iteration ends after so many periods, or after so many that do not halve the error."""

_MIXED = 12
_EVENT_SAMPLES = 16
_TIMES_AVERAGED = (np.polynomial.legendre.leggauss(8)[0] + 1) / 2
_GROWTH = 1.4
_SHARE = 0.1
"""Of the error allowed, for each of: the steps in time, the sizes, and the iteration."""


class FixedPoint(NamedTuple):
    """`probabilities` of `states` at phase 0, found within `limits` in so many `periods`."""

    states: Integers
    probabilities: Floats
    error: float
    memory: float
    limits: Limits
    periods: int


def averaged_laws(cycle: Network, period: float) -> Network:
    """The network without its timed events, and with each law's mean over a period, roughly."""
    laws: list[dict[Expr, float]] = [{} for _ in cycle.channels]
    for piece in pieces(cycle, period):
        length = piece.end - piece.start
        for parts, law in zip(laws, piece.network.laws if length else (), strict=False):
            times = piece.start + length * _TIMES_AVERAGED
            for part in [substitute(law, {}, t) for t in times] if depends_on_time(law) else [law]:
                share = length / period / (len(times) if depends_on_time(law) else 1)
                parts[part] = parts.get(part, 0.0) + share
    means = [sum((share * law for law, share in parts.items()), ZERO) for parts in laws]
    channels = [
        replace(
            one,
            law=law,
            burst=one.burst and replace(one.burst, size=substitute(one.burst.size, {}, 0.0)),
        )
        for one, law in zip(cycle.channels, means, strict=True)
    ]
    return replace(cycle, channels=tuple(channels), timed_events=())


class _AveragedChain:
    """On the states that the periods have met so far. Its exits are blocked."""

    def __init__(self, cycle: Network, period: float, limits: Limits, states: Integers) -> None:
        self.space = space = space_of(
            averaged_laws(cycle, period), limits.groups, states, limits.given
        )
        rates = assemble(space).rates * period + sum(_event_jumps(cycle, period, space))
        self._solution = stationary(sparse.csr_array(rates), space.coordinates, space.start)
        self.has_one_end = len(self._solution.weights) == 1
        self.probabilities = self._solution.probabilities
        self.memory = 1 + float(self._solution.accumulated(np.ones(len(space))).max())

    def vector(self, states: Integers, probabilities: Floats) -> Floats:
        """The probabilities of those of the states that it has."""
        places = self.space.locate(states)
        return np.bincount(places + 1, probabilities, len(self.space) + 1)[1:].astype(float)

    def extended(self, change: Floats) -> Floats:
        """One period's change, with all the changes that would follow from it."""
        moved = self._solution.occupation(change)
        return change + moved - moved.sum() * self.probabilities


def _event_jumps(cycle: Network, period: float, space: StateSpace) -> Iterator[sparse.csr_array]:
    """For each timed event, a few of its outcomes from each state, with their shares."""
    random, rows = np.random.default_rng(0), np.tile(np.arange(len(space)), _EVENT_SAMPLES)
    yield sparse.csr_array((len(space),) * 2)
    for _, _, _, whole, event in pieces(cycle, period):
        if event and any(name in cycle.species for name, _ in event.assignments):
            ends = space.locate(counts_after(whole, event, space.states[rows], random))
            moves = (ends >= 0) & (ends != rows)
            shares = np.full(moves.sum(), 1 / _EVENT_SAMPLES)
            places = rows[moves].astype(np.int32), ends[moves]
            yield sparse.csr_array((shares, places), (len(space),) * 2)


class CycleSolver:
    """The search within boxes of states, which grow from `sizes` unless the user gave them."""

    def __init__(
        self, cycle: Network, period: float, limits: Limits, sizes: list[int], tol: float
    ) -> None:
        self._cycle, self._period, self._user, self._tol = cycle, period, limits, tol
        self._limits = replace(limits, given=tuple(limits.with_given(sizes)), whole=True)
        self._memory, self._periods = 1.0, 0
        borders = [piece.start for piece in pieces(cycle, period)]
        self._times = np.union1d(np.convolve([*borders, period], [0.5, 0.5], "valid"), [period])

    def fixed_point(self, states: Integers, chances: Floats) -> FixedPoint:
        """The limit from these probabilities of some states."""
        chain, known = None, states
        history: list[tuple[Floats, Floats]] = []
        best, since = math.inf, 0
        with stage("Following periods", unit="periods") as following:
            while True:
                moments = self._follow(states, chances)
                end = moments[-1]
                following.advance()
                if chain is None or _is_beyond(chain, moments, self._allowed):
                    known = np.vstack([known, *(moment.states for moment in moments)])
                    chain = _AveragedChain(self._cycle, self._period, self._limits, known)
                    known, self._memory = chain.space.states, chain.memory
                    history, best = [], math.inf
                before, after = (
                    chain.vector(states, chances),
                    chain.vector(end.states, end.probabilities),
                )
                lost = end.cut + abs(end.probabilities.sum() - after.sum())
                change = after / after.sum() - before / before.sum()
                step = chain.extended(change) if chain.has_one_end else change
                distance = np.abs(step).sum() / 2 * (1 if chain.has_one_end else chain.memory)
                error = 2 * distance + chain.memory * lost
                best, since = (distance, 0) if distance < best / 2 else (best, since + 1)
                is_done = distance <= max(_SHARE * self._tol, chain.memory * lost / 100)
                if is_done or since > _PATIENCE or self._periods >= _MOST_PERIODS:
                    found = after > 0
                    figures = min(1.0, error), chain.memory, self._limits, self._periods
                    return FixedPoint(known[found], after[found] / after.sum(), *figures)
                history = [*history[-_MIXED:], (before / before.sum() + step, step)]
                mixed = _mixed(history)
                # With several ends, cutting off what is negative would move weight between them.
                if not chain.has_one_end and -mixed[mixed < 0].sum() > self._allowed:
                    mixed = after
                states, chances = known[mixed > 0], mixed[mixed > 0] / mixed[mixed > 0].sum()

    @property
    def _allowed(self) -> float:
        """The error of one period."""
        return _SHARE * self._tol / self._memory

    def _follow(self, states: Integers, chances: Floats) -> list[Moment]:
        """One period, in a box that is enlarged until it loses little enough."""
        while True:
            self._periods += 1
            follower = Follower(self._cycle, self._limits, self._allowed)
            try:
                with showing(False):
                    moments = list(follower.moments(states, chances, self._times))
                sunk = moments[-1].sinks[:-1]
            except SizePassedError as passed:
                if not self._user.free[passed.meg]:
                    raise
                sunk = 1.0 * (np.arange(len(self._user.free)) == passed.meg)
            growing = (sunk > self._allowed / max(1, len(sunk))) & self._user.free
            if not growing.any():
                return moments
            if self._periods >= _MOST_PERIODS:
                raise StateSpaceTooLargeError("The counts keep rising from period to period.")
            sizes = np.array(self._limits.given)
            sizes = np.where(growing, np.ceil(_GROWTH * sizes + 4), sizes).astype(int)
            self._limits = replace(self._limits, given=tuple(sizes.tolist()))


def _is_beyond(chain: _AveragedChain, moments: list[Moment], allowed: float) -> bool:
    """Whether more probability than is allowed lies on states that the chain lacks."""
    return any(x.probabilities[chain.space.locate(x.states) < 0].sum() > allowed for x in moments)


def _mixed(history: list[tuple[Floats, Floats]]) -> Floats:
    """Anderson's mixing: of the proposals, the affine combination whose steps cancel best."""
    proposals, steps = (np.array(part) for part in zip(*history, strict=True))
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-12)[0]
    return np.asarray(proposals[-1] - weights @ np.diff(proposals, axis=0))
