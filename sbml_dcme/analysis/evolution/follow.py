"""Follows a distribution through time, growing the truncation as the probability spreads.

What a size blocks flows into its MEG's sink. A step in which the sinks gain more than its share of
`tol` is thrown away, the MEGs that fed them grow, and the run goes on from before that step. The
sinks and the steps' errors together bound the total variation distance from the true distribution.
"""

from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.analysis.evolution.foresight import refuse_hopeless_growth
from sbml_dcme.analysis.evolution.pieces import Piece, pieces
from sbml_dcme.analysis.evolution.truncation import GrowingTruncation, Limits, filled
from sbml_dcme.analysis.evolution.varying_laws import VaryingLaws
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.network.network import Network
from sbml_dcme.progress import Stage, stage
from sbml_dcme.solvers.transient.chain import Budget, Step
from sbml_dcme.solvers.transient.stepper import Stepper
from sbml_dcme.solvers.transient.varying import VaryingStepper
from sbml_dcme.statespace.events import counts_after
from sbml_dcme.statespace.transitions import assemble, warn_of_starved_channels

_LEAK_SHARE = 0.3
_REMEMBERED = 4


class Moment(NamedTuple):
    """The solution at one time. Its `probabilities` lack what the `sinks` of the MEGs hold.

    `error` bounds the 1-norm of the error of both together, and `rounding` allows for rounding.
    """

    time: float
    network: Network
    states: NDArray[Any]
    probabilities: Floats
    sinks: Floats
    error: float
    rounding: float

    @property
    def bound(self) -> float:
        """A bound on the total variation distance of the normalised probabilities."""
        return float(np.abs(self.sinks).sum()) + self.error + self.rounding


@dataclass
class Record:
    """What a run did."""

    sizes: tuple[int, ...] = ()
    states: int = 0
    growths: int = 0
    steps: Counter[str] = field(default_factory=Counter)


class Follower:
    """One run from time 0. With `reflecting`, given sizes turn firings back and fill no sink."""

    def __init__(
        self, network: Network, limits: Limits, tol: float, reflecting: bool = False
    ) -> None:
        self._network, self._limits, self._tol, self._reflecting = network, limits, tol, reflecting
        self._earlier: deque[GrowingTruncation] = deque(maxlen=_REMEMBERED)
        self._sinks = np.zeros(len(limits.given))
        self._error = self._rounding = 0.0
        self._warned = reflecting
        self.record = Record()

    def moments(
        self, states: NDArray[Any], probabilities: Floats, times: Floats
    ) -> Iterator[Moment]:
        """The solution at each of the sorted `times`, from these probabilities of `states`."""
        self._states, self._probabilities = states, probabilities
        self._budget = Budget(self._tol, float(times[-1]) or 1.0)
        with stage("Stepping through time", float(times[-1]), "time") as stepping:
            for piece in pieces(self._network, float(times[-1])):
                event = piece.event
                before = event is not None and (event.inclusive or event.time < piece.end)
                count = int(np.searchsorted(times, piece.end, side="left" if before else "right"))
                due, times = times[:count], times[count:]
                if count and due[0] == piece.start:
                    yield self._moment(piece, due[0], self._probabilities, self._sinks)
                    due = due[1:]
                if piece.end > piece.start:
                    yield from self._cross(piece, due, stepping)
                if event is not None:
                    self._keep_possible()
                    self._states = counts_after(piece.whole, event, self._states)

    def _cross(self, piece: Piece, due: Floats, stepping: Stage) -> Iterator[Moment]:
        times = due if len(due) and due[-1] == piece.end else np.append(due, piece.end)
        walker = _Walker(self._truncation(piece), piece, self._budget, self._reflecting)
        self._enter(walker.truncation)
        now, done = piece.start, 0
        while now < piece.end:
            vector = np.concatenate([self._probabilities, self._sinks])
            step = walker.step(vector, now, times[done:])
            count = len(self._probabilities)
            leaks = (step.vectors[-1, count:] - self._sinks) * self._limits.free
            allowed = _LEAK_SHARE * self._budget.share(step.end - now) + step.error
            if leaks.sum() > allowed:
                refuse_hopeless_growth(walker.truncation, step.vectors[-1], step.end, piece.end)
                walker.retract()
                self._grow(walker, leaks)
                continue
            self._accept(step)
            passed = int(np.searchsorted(times, step.end, side="right"))
            for time, row in zip(due[done:passed], step.vectors, strict=False):
                yield self._moment(piece, time, row[:count], row[count:])
            stepping.advance(step.end - now)
            if walker.will_leak(leaks.sum() / allowed) and piece.end - step.end > step.end - now:
                refuse_hopeless_growth(walker.truncation, step.vectors[-1], step.end, piece.end)
                with suppress(StateSpaceTooLargeError):
                    self._grow(walker, leaks)
            now, done = step.end, passed
        self._remember(walker.truncation, piece)

    def _grow(self, walker: "_Walker", leaks: Floats) -> None:
        walker.move_to(walker.truncation.grown(filled(leaks)))
        self._enter(walker.truncation)
        self.record.growths += 1

    def _accept(self, step: Step) -> None:
        self._probabilities, self._sinks = np.split(step.vectors[-1], [len(self._probabilities)])
        self._error += step.error
        self._rounding += step.rounding
        self._budget.steps += 1
        self.record.steps[step.method] += 1

    def _moment(self, piece: Piece, time: float, probabilities: Floats, sinks: Floats) -> Moment:
        values = (probabilities, sinks.copy(), self._error, self._rounding)
        return Moment(float(time), piece.whole, self._states, *values)

    def _enter(self, truncation: GrowingTruncation) -> None:
        self._probabilities = truncation.spread(self._states, self._probabilities)
        self._states = truncation.space.states
        self.record.sizes = truncation.space.sizes
        self.record.states = max(self.record.states, len(self._states))

    def _truncation(self, piece: Piece) -> GrowingTruncation:
        """One that holds the present states: a recent one with the same laws, or a new one."""
        self._keep_possible()
        self._sink_those_outside(piece.start)
        for truncation in reversed(self._earlier):
            network = truncation.space.network
            same = (network.laws, network.parameters) == (
                piece.network.laws,
                piece.whole.parameters,
            )
            if same and (truncation.space.locate(self._states) >= 0).all():
                return truncation
        return GrowingTruncation.around(
            piece.network, self._limits, self._states, self.record.sizes
        )

    def _remember(self, truncation: GrowingTruncation, piece: Piece) -> None:
        if truncation in self._earlier:
            return
        self._earlier.append(truncation)
        if not self._warned:
            transitions = truncation.transitions
            if piece.network.depends_on_time:
                transitions = assemble(truncation.space, time=(piece.start + piece.end) / 2)
            warn_of_starved_channels(truncation.space, transitions)
            self._warned = bool(transitions.starved)

    def _keep_possible(self) -> None:
        """Drop the states of no probability, unless that is all of them."""
        possible = self._probabilities != 0
        possible[0] |= not possible.any()
        self._states, self._probabilities = self._states[possible], self._probabilities[possible]

    def _sink_those_outside(self, time: float) -> None:
        """Move the states that the start or an event put beyond a given size to its sink."""
        groups = self._limits.groups
        for meg, size in enumerate(self._limits.given):
            levels = self._states @ groups.open_weights[meg]
            if size is None or levels.max() <= size:
                continue
            inside = levels <= size
            lost = self._probabilities[~inside].sum()
            if lost > 0.5 or not inside.any():
                raise ModelError(
                    f"The size {size} of MEG {groups.names[meg]} is below its count at time "
                    f"{time:g}, which reaches {levels.max()}. Give a larger size, or none."
                )
            self._sinks = self._sinks + lost * (np.arange(len(self._sinks)) == meg)
            self._states, self._probabilities = self._states[inside], self._probabilities[inside]


class _Walker:
    """Takes steps within one piece, on the latest truncation."""

    def __init__(
        self, truncation: GrowingTruncation, piece: Piece, budget: Budget, reflecting: bool
    ) -> None:
        self._piece, self._reflecting = piece, reflecting
        self._constant = Stepper(piece.start, budget)
        self._varying = VaryingStepper(piece.start, budget)
        self.move_to(truncation)

    def move_to(self, truncation: GrowingTruncation) -> None:
        """Go on in this truncation."""
        self._leak = 0.0
        self.truncation, self._chain = truncation, truncation.chain(self._reflecting)
        self._laws = None
        if self._piece.network.depends_on_time:
            sinks = truncation.limits.free | (not self._reflecting)
            self._laws = VaryingLaws(truncation.space, self._piece.start, self._piece.end, sinks)

    def retract(self) -> None:
        """Learn that the last step does not count."""
        self._constant.retract()
        self._varying.retract()

    def will_leak(self, leak: float) -> bool:
        """Whether the next step is likely to leak too much, if this one used this share."""
        earlier, self._leak = self._leak, leak
        return leak > 1e-2 and leak * leak > earlier > 0

    def step(self, vector: Floats, now: float, times: Floats) -> Step:
        """One step from `now` towards the sorted later `times`."""
        if self._laws is None:
            return self._constant.step(self._chain, vector, now, times)
        return self._varying.step(self._chain, self._laws, vector, now, times)
