"""Follows a distribution through time, on states that move with the probability.

What passes a size flows into its MEG's sink, and what leaves or is dropped otherwise into a last
one. A step in which the sinks gain more than `tol` has to spare is thrown away, and the run goes on
from before it on new states. The sinks and the steps' errors together bound the total variation
distance from the true distribution.
"""

import math
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.bounds.rounding import RateErrors, rate_errors
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.methods.listed.course.varying_laws import VaryingLaws
from sbml_dcme.network.expression import ZERO, depends_on_time
from sbml_dcme.network.network import Network
from sbml_dcme.progress import Stage, stage
from sbml_dcme.solvers.transient.chain import Budget, ChainWithSinks, Step
from sbml_dcme.solvers.transient.stepper import Stepper
from sbml_dcme.solvers.transient.varying import VaryingStepper
from sbml_dcme.statespace.division import after_event
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.timeline import Piece, pieces
from sbml_dcme.statespace.transitions import assemble, warn_of_starved_channels
from sbml_dcme.truncation.limits import WITHOUT_SIZES, Limits
from sbml_dcme.truncation.states import sink_rates
from sbml_dcme.truncation.tracking import Tracking
from sbml_dcme.work import spend

_LEAK_SHARE = 0.6
_JUMPS_PER_LISTING = 500
"""Listing states costs about as much as following so many jumps."""

_RECOVERY = 1.2
_WORK_PER_STEP, _WORK_PER_STATE = 2e6, 200
_REMEMBERED = 4
_ROUGH_BOX = 10_000


class SizePassedError(ModelError):
    """The start or an event has put most of the probability beyond the given size of a `meg`."""

    meg: int


class Moment(NamedTuple):
    """The solution at one time. Its `probabilities` lack what the `sinks` hold.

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
    def cut(self) -> float:
        """The bound without the rounding, beside which it may be too small to show."""
        return float(np.abs(self.sinks).sum()) + self.error

    @property
    def bound(self) -> float:
        """A bound on the total variation distance of the normalised probabilities."""
        return self.cut + self.rounding


@dataclass
class Record:
    """What a run did. `rate_errors` is the most that the laws lose on any states that it used."""

    sizes: tuple[int, ...] = ()
    states: int = 0
    growths: int = 0
    work: int = 0
    """The sum over the steps of their states."""
    steps: Counter[str] = field(default_factory=Counter)
    rate_errors: RateErrors = field(default_factory=RateErrors)


class Follower:
    """One run from time 0. With `reflecting`, given sizes turn firings back and fill no sink.

    The laws of a `rough` one are an approximation, so their rounding is not looked into.
    """

    def __init__(
        self,
        network: Network,
        limits: Limits,
        tol: float,
        reflecting: bool = False,
        rough: bool = False,
    ) -> None:
        self._network, self._limits, self._tol, self._reflecting = network, limits, tol, reflecting
        self._tracking = Tracking(network, limits, tol)
        self._earlier: deque[_Listed] = deque(maxlen=_REMEMBERED)
        self._ours = np.append(limits.free, True)
        self._sinks = np.zeros(len(self._ours))
        self._error = self._rounding = self._spare = 0.0
        self._warned, self._rough = reflecting or rough, rough
        if rough:  # a box is worth its many states only for the last digits
            self._tracking.cheap_boxes = (_ROUGH_BOX,) * len(Tracking.cheap_boxes)
        self.record = Record()

    def moments(
        self, states: NDArray[Any], probabilities: Floats, times: Floats
    ) -> Iterator[Moment]:
        """The solution at each of the sorted `times`, from these probabilities of `states`."""
        self._states, self._probabilities = states, probabilities
        self._budget = Budget(self._tol, float(times[-1]) or 1.0)
        with stage("Stepping through time", float(times[-1]), "time") as stepping:
            for piece in pieces(self._network, float(times[-1])):
                event, count = piece.event, piece.due(times)
                due, times = times[:count], times[count:]
                if count and due[0] == piece.start:
                    yield self._moment(piece, due[0], self._probabilities, self._sinks)
                    due = due[1:]
                if piece.end > piece.start:
                    yield from self._cross(piece, due, stepping)
                if event is not None:
                    self._keep_possible()
                    after = after_event(
                        piece.whole, event, self._states, self._probabilities, self._tol
                    )
                    self._states, self._probabilities = after.counts, after.weights
                    self._error += after.lost
                    self._rounding += after.error

    def _cross(self, piece: Piece, due: Floats, stepping: Stage) -> Iterator[Moment]:
        times = due if len(due) and due[-1] == piece.end else np.append(due, piece.end)
        walker = _Walker(self._listed(piece), piece, self._budget)
        self._enter(walker.listed.space)
        now = since = piece.start
        done = 0
        while now < piece.end:
            vector = np.concatenate([self._probabilities, self._sinks])
            step = walker.step(vector, now, times[done:])
            count = len(self._probabilities)
            leaks = (step.vectors[-1, count:] - self._sinks) * self._ours
            earned = _LEAK_SHARE * self._budget.share(step.end - now)
            allowed = earned + self._spare / 2 + step.error
            if leaks.sum() > allowed:
                is_shorter = walker.retract(step.end - now, self._shortest(walker, now == since))
                lasted = max(now - since, (step.end - now) / (1 + is_shorter))
                retry = (now == since) * (2 - is_shorter)
                self._move(walker, step, leaks, (now, now + lasted), piece.end, retry)
                since = now
                continue
            self._spare = max(0.0, self._spare + earned - leaks.sum())
            self._accept(step)
            lost = self._rate_errors.plus(walker.rate_errors)
            self.record.rate_errors = self.record.rate_errors.or_worse(lost)
            passed = int(np.searchsorted(times, step.end, side="right"))
            for time, row in zip(due[done:passed], step.vectors, strict=False):
                yield self._moment(piece, time, row[:count], row[count:])
            stepping.advance(step.end - now)
            is_due = walker.will_leak(leaks.sum() / allowed) or (
                now > since
                and self._tracking.has_passed(
                    walker.listed.space, self._probabilities, self._spare / 2
                )
            )
            if is_due and piece.end - step.end > step.end - now:
                with suppress(StateSpaceTooLargeError):
                    interval = step.end, 2 * step.end - since
                    self._move(walker, step, leaks, interval, piece.end, retry=0)
                    since = step.end
            now, done = step.end, passed
        self._remember(walker.listed, piece)

    def _shortest(self, walker: "_Walker", is_new: bool) -> float:
        """The jumps below which a step is not shortened to fit new states that did not last it."""
        space = walker.listed.space
        if space.is_box or not is_new:
            return math.inf
        return 2 if len(space) >= self._tracking.capacity(space.sizes) else _JUMPS_PER_LISTING

    def _move(
        self,
        walker: "_Walker",
        step: Step,
        leaks: Floats,
        interval: tuple[float, float],
        end: float,
        retry: int,
    ) -> None:
        """Go on in the states that the time `interval` needs, as far as a step has shown them."""
        space, count = walker.listed.space, len(self._probabilities)
        chances = np.abs(self._probabilities)
        if retry != 1:
            chances = np.maximum(chances, step.vectors[-1, :count])
        self._tracking.refuse_hopeless(space, chances, end - interval[0])
        space = self._tracking.after(space, chances, leaks, self._spare / 2, interval, retry)
        walker.move_to(_Listed(space, self._ours | (not self._reflecting)))
        self._enter(space)
        self.record.growths += 1

    def _accept(self, step: Step) -> None:
        self._probabilities, self._sinks = np.split(step.vectors[-1], [len(self._probabilities)])
        self._error += step.error
        self._rounding += step.rounding
        self._budget.steps += 1
        self.record.work += len(self._probabilities)
        spend(_WORK_PER_STEP + _WORK_PER_STATE * len(self._probabilities))
        self.record.steps[step.method] += 1

    def _moment(self, piece: Piece, time: float, probabilities: Floats, sinks: Floats) -> Moment:
        values = (probabilities, sinks.copy(), self._error, self._rounding)
        return Moment(float(time), piece.whole, self._states, *values)

    def _enter(self, space: StateSpace) -> None:
        places = space.locate(self._states)
        dropped, kept = np.abs(self._probabilities[places < 0]).sum(), places >= 0
        self._sinks = np.append(self._sinks[:-1], self._sinks[-1] + dropped)
        self._spare = max(0.0, self._spare - dropped)
        self._probabilities = np.bincount(
            places[kept], self._probabilities[kept], len(space)
        ).astype(np.float64)
        self._states = space.states
        self.record.sizes = tuple(map(max, space.sizes, self.record.sizes or space.sizes))
        self.record.states = max(self.record.states, len(space))
        self._rate_errors = (
            RateErrors() if self._rough else rate_errors(space.network, space.states)
        )
        self.record.rate_errors = self.record.rate_errors.or_worse(self._rate_errors)

    def _listed(self, piece: Piece) -> "_Listed":
        """States that hold the present ones: recent ones with the same laws, or new ones."""
        self._keep_possible()
        self._sink_those_outside(piece.start)
        for listed in reversed(self._earlier):
            network = listed.space.network
            same = (
                network.laws == piece.network.laws and network.parameters == piece.whole.parameters
            )
            if same and (listed.space.locate(self._states) >= 0).all():
                self._tracking.network, self._tracking.seeds = network, listed.space.seeds
                return listed
        chances = np.abs(self._probabilities)
        space = self._tracking.around(piece.network, self._states, chances, self.record.sizes)
        return _Listed(space, self._ours | (not self._reflecting))

    def _remember(self, listed: "_Listed", piece: Piece) -> None:
        if listed in self._earlier:
            return
        self._earlier.append(listed)
        if not self._warned:
            transitions = listed.transitions
            if piece.network.depends_on_time:
                transitions = assemble(listed.space, time=(piece.start + piece.end) / 2)
            warn_of_starved_channels(listed.space, transitions)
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
                error = SizePassedError(
                    f"The size {size} of MEG {groups.names[meg]} is below its count at time "
                    f"{time:g}, which reaches {levels.max()}.",
                    remedies=[WITHOUT_SIZES],
                )
                error.meg = meg
                raise error
            self._sinks = self._sinks + lost * (np.arange(len(self._sinks)) == meg)
            self._states, self._probabilities = self._states[inside], self._probabilities[inside]


class _Listed:
    """Some states, with the chain of the laws that are constant. `sinks` marks those in use."""

    def __init__(self, space: StateSpace, sinks: Flags) -> None:
        self.space, self.sinks, network = space, sinks, space.network
        if network.depends_on_time:
            laws = [ZERO if depends_on_time(law) else law for law in network.laws]
            network = replace(network.with_laws(laws), timed_events=())
        self.transitions = assemble(space, network)

    @cached_property
    def chain(self) -> ChainWithSinks:
        exits = sink_rates(self.transitions)
        exits = exits if self.sinks.all() else exits.multiply(self.sinks).tocsr()
        return ChainWithSinks(self.transitions.rates, exits, self.space.coordinates)


class _Walker:
    """Takes steps within one piece, on the latest states."""

    def __init__(self, listed: _Listed, piece: Piece, budget: Budget) -> None:
        self._piece, self._longest = piece, math.inf
        self._constant = Stepper(piece.start, budget)
        self._varying = VaryingStepper(piece.start, budget)
        self.move_to(listed)

    def move_to(self, listed: _Listed) -> None:
        """Go on in these states."""
        self.listed, self._chain, self._leak, self._laws = listed, listed.chain, 0.0, None
        if self._piece.network.depends_on_time:
            self._laws = VaryingLaws(listed.space, self._piece.start, self._piece.end, listed.sinks)

    @property
    def rate_errors(self) -> RateErrors:
        """The most that the laws of time have lost on these states."""
        return self._laws.rate_errors if self._laws else RateErrors()

    def retract(self, length: float, shortest: float) -> bool:
        """Learn that the last step does not count. True if it is halved: over `shortest` jumps."""
        self._constant.retract()
        self._varying.retract()
        is_long = length * self._fastest() > shortest
        self._longest = length / 2 / _RECOVERY if is_long else self._longest / _RECOVERY
        return is_long

    def _fastest(self) -> float:
        if self._laws is None:
            return self._chain.fastest
        return self._chain.fastest + float(self._laws.sampled(*self._last).highest.max())

    def will_leak(self, leak: float) -> bool:
        """Whether the next step is likely to leak too much, if this one used this share."""
        earlier, self._leak = self._leak, leak
        return leak > 1e-2 and leak * leak > earlier > 0

    def step(self, vector: Floats, now: float, times: Floats) -> Step:
        """One step from `now` towards the sorted later `times`."""
        self._longest *= _RECOVERY
        if now + 1.1 * self._longest < times[-1]:
            times = np.append(times[times < now + self._longest], now + self._longest)
        if self._laws is None:
            return self._constant.step(self._chain, vector, now, times)
        step = self._varying.step(self._chain, self._laws, vector, now, times)
        self._last = now, step.end - now
        return step
