"""Runs of a whole model, timed events included, with their counts at given times.

Unlike the paths that only explore, a run that cannot go on is an error. Runs are exact unless they
are given the *fineness* of their leaps; see `leap/control.py`.

Their *work* is counted in the units of `sbml_dcme/work.py`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from threading import Event, Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.machine import in_threads
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import Expr, depends_on_time, symbols, walk
from sbml_dcme.network.network import Network, StateEvent, TimedEvent
from sbml_dcme.network.switches import between
from sbml_dcme.progress import stage
from sbml_dcme.simulation import gillespie
from sbml_dcme.simulation.gillespie import Ensemble
from sbml_dcme.simulation.leap import kernel, rates
from sbml_dcme.simulation.leap.flows import Flows, tabulate_flows
from sbml_dcme.simulation.paths import (
    STEPS_PER_CALL,
    ensemble,
    generator,
    room_for_visits,
    streams,
    workspace,
)
from sbml_dcme.simulation.propensities import tabulate, work_per_firing
from sbml_dcme.simulation.queues import Queues, tabulate_delays
from sbml_dcme.simulation.waiting import UnderWay, WaitingFirings, nothing_under_way
from sbml_dcme.statespace.events import cascade, counts_after
from sbml_dcme.statespace.special import check_rates
from sbml_dcme.statespace.timeline import epochs
from sbml_dcme.statespace.transitions import warn_of_starved_channel
from sbml_dcme.work import spend

_LARGEST_COUNT = 2.0**52
_BATCHES, _BATCHES_WITH_EVENTS = 128, 8
"""Each event costs a round of NumPy calls for its whole batch, so those batches are larger."""
_COUNTS_PER_BATCH = 1 << 22
_WORK_PER_ROUND, _WORK_PER_COUNT = 3e5, 10.0
"""Of one return from the compiled loop for events, and of storing one reported count."""
_WORK_PER_WAIT = 30.0
"""What keeping the queue of delayed firings adds to a step."""
_ARRIVED = -2
_TRIAL_TIMES, _NO_FIRINGS = 1009, 1e-6
"""A law that would fire less often than this in a stretch, at the best of so many times, is 0."""


class TooManyFirings(ModelError):
    """A run has passed its limit, or is sure to. It `needs` about so much work."""

    needs = math.inf


class Overflow(ModelError):
    """A run's counts or rates have left the range of floating point."""


class Runs(NamedTuple):
    """The `counts` by time, run and species, and the network as it stands at each time.

    `firings` are the exact ones, and `leapt` those that leaps stood for. `work` grows with the
    number of runs, and `overhead` hardly does. With a target, the counts mean nothing, and
    `arrivals` has each run's time: infinite if it never can arrive, NaN if it is still under way.
    `under_way` has the delayed firings that are left at the end, if the runs were given any.
    """

    counts: NDArray[Any]
    networks: list[Network]
    firings: int
    leapt: float
    work: float
    overhead: float
    arrivals: Floats
    under_way: UnderWay


class _Tables:
    """What the engines read of a network. A target is one more trigger, after the events'.

    `barrier` is what earlier leaps have learned; see `leap/escape.py`.
    """

    def __init__(self, network: Network, target: Expr | None) -> None:
        arrival = () if target is None else (StateEvent("target", target, ()),)
        self.watched = replace(network, state_events=(*network.state_events, *arrival))
        self.laws = tabulate(self.watched)
        self.work_per_firing = work_per_firing(self.laws) + _WORK_PER_WAIT * bool(network.delays)
        self.barrier = 0.0

    @cached_property
    def flows(self) -> Flows:
        return tabulate_flows(self.watched, self.work_per_firing)

    @cached_property
    def queues(self) -> Queues:
        return tabulate_delays(self.watched)


class _Stretch(NamedTuple):
    """The time up to an `event`, or to the end. So many of all the times are `due` before it."""

    start: float
    end: float
    due: int
    network: Network
    tables: _Tables
    event: TimedEvent | None


class Simulator:
    """Makes runs of a network. Given a `target`, each stops when that condition holds."""

    def __init__(self, network: Network, target: Expr | None = None) -> None:
        self.network, self.target = network, target
        self._tables: dict[tuple[Any, ...], _Tables] = {}

    @property
    def work_per_firing(self) -> float:
        """The work of one exact firing."""
        return next(self._stretches(np.zeros(1))).tables.work_per_firing

    def run(
        self,
        starts: Integers,
        times: Floats,
        seed: Any,
        max_firings: int,
        fineness: float | None = None,
        under_way: UnderWay | None = None,
    ) -> Runs:
        """Run from each row of counts at time 0 to the last of the sorted `times`.

        Towards `max_firings`, a leap counts as the firings that would take as long. To go on from
        earlier runs, give what they left `under_way` beside their counts.
        """
        if fineness:
            self.network.refuse_delays("A leap")
        left = nothing_under_way(len(starts))
        stretches, seeds = list(self._stretches(times)), streams(seed, len(starts))
        with_events = len(stretches) > 1 or self.network.state_events
        size = -(-len(starts) // (_BATCHES_WITH_EVENTS if with_events else _BATCHES))
        size = max(1, min(size, _COUNTS_PER_BATCH // (len(times) * max(1, starts.shape[1]))))
        batches = [slice(first, first + size) for first in range(0, len(starts), size)]
        counts: NDArray[Any] = np.empty((len(times), *starts.shape), np.int32)
        starved: dict[int, Integers] = {}
        barriers: dict[_Tables, float] = {}
        arrivals, totals = np.empty(len(starts)), np.zeros(4)
        stop, lock, covered = Event(), Lock(), 0.0
        with stage("Simulating", 100, "percent") as simulating:

            def advance(time: float) -> None:
                nonlocal covered
                with lock:
                    shown, covered = int(covered), covered + 100 * time / (len(starts) * times[-1])
                    simulating.advance(int(covered) - shown)

            def follow(rows: slice) -> _Batch:
                watched = stretches[0].tables.watched
                paths = ensemble(watched, starts[rows].copy(), seeds[rows], len(times))
                batch = _Batch(paths, times, self.target, max_firings, fineness, stop, advance)
                if self.network.delays:
                    given = (left if under_way is None else under_way)[rows]
                    batch.waiting = WaitingFirings(self.network, given)
                for stretch in stretches:
                    if not stop.is_set():
                        batch.cross(stretch)
                if batch.waiting and under_way is not None:
                    left[rows] = batch.waiting.left_at(times[-1])
                batch.waiting = None
                return batch

            for rows, batch in zip(batches, in_threads(follow, batches, stop), strict=True):
                if self.target is None:
                    if batch.paths.reports.max(initial=0) >= 2**31:
                        counts = counts.astype(np.int64, copy=False)
                    counts[:, rows] = batch.paths.reports.swapaxes(0, 1)
                arrivals[rows] = batch.arrivals
                totals += batch.paths.firings.sum(), batch.leapt, batch.work, batch.rounds
                starved, barriers = batch.starved | starved, barriers | batch.barriers
        for tables, barrier in barriers.items():  # Only now, so that no batch depends on another.
            tables.barrier = barrier
        for channel in sorted(starved):
            warn_of_starved_channel(self.network, channel, starved[channel])
        places = np.searchsorted([stretch.due for stretch in stretches], range(len(times)), "right")
        networks = [stretches[place].network for place in places]
        firings, leapt, work, rounds = totals.tolist()
        work += _WORK_PER_COUNT * counts.size
        overhead = _WORK_PER_ROUND * rounds
        spend(work + overhead)
        return Runs(counts, networks, int(firings), leapt, work, overhead, arrivals, left)

    def _stretches(self, times: Floats) -> Iterator[_Stretch]:
        formulas = [formula for channel in self.network.channels for formula in channel.formulas]
        read = sorted(symbols(*formulas, *(event.trigger for event in self.network.state_events)))
        for epoch in epochs(self.network, float(times[-1])):
            network, laws = epoch.network, [channel.law for channel in epoch.network.channels]
            if network.integrated:  # a run would compute every piece of the curves at each firing
                laws = [between(law, epoch.start, epoch.end) for law in laws]
            if (values := (*map(network.parameters.get, read), *laws)) not in self._tables:
                self._tables[values] = _Tables(network.with_laws(laws), self.target)
            tables = self._tables[values]
            yield _Stretch(epoch.start, epoch.end, epoch.due(times), network, tables, epoch.event)


class _Batch:
    """Runs that one thread takes through time together."""

    def __init__(
        self,
        paths: Ensemble,
        times: Floats,
        target: Expr | None,
        max_firings: int,
        fineness: float | None,
        stop: Event,
        advance: Callable[[float], None],
    ) -> None:
        self.paths, self._times, self._target = paths, times, target
        self._max_firings, self._fineness = max_firings, fineness
        self._stop, self._advance, self._shown = stop, advance, 0.0
        self._random = generator(paths)
        self.starved: dict[int, Integers] = {}
        self.barriers: dict[_Tables, float] = {}
        self.waiting: WaitingFirings | None = None
        self.arrivals = np.full(len(paths.time), math.nan)
        self.leapt = self.work = self.rounds = 0.0

    def cross(self, stretch: _Stretch) -> None:
        """Go to the end of a stretch, and apply its event."""
        paths = self.paths
        paths.time[:] = stretch.start
        paths.status[:] = np.where(np.isfinite(self.arrivals), _ARRIVED, gillespie.RUNNING)
        if stretch.end > stretch.start or stretch.event is None:
            self._note_arrivals(stretch.network, np.flatnonzero(paths.status != _ARRIVED))
        if stretch.end > stretch.start:
            self._fire(stretch)
        else:
            paths.reports[:, paths.reported[0] : stretch.due] = paths.counts[:, None]
            paths.reported[:] = max(paths.reported[0], stretch.due)
        if stretch.event is not None:
            rows, self.rounds = paths.status != _ARRIVED, self.rounds + 1
            before = paths.counts[rows]
            paths.counts[rows] = counts_after(stretch.network, stretch.event, before, self._random)
            if self.waiting:
                self.waiting.divide(stretch.network, stretch.event, self._random)
        else:
            self.arrivals[paths.status == gillespie.ABSORBED] = math.inf

    def _fire(self, stretch: _Stretch) -> None:
        paths, tables, visits = self.paths, stretch.tables, room_for_visits(self.paths, 0)
        limits = self._times[: stretch.due], stretch.end, 2**62, _LARGEST_COUNT, STEPS_PER_CALL
        work, leapt = workspace(tables.laws), np.zeros(1)
        advance = partial(gillespie.advance, None)
        if self._fineness:
            room = rates.workspace(tables.flows)
            advance = partial(kernel.advance, tables.flows, room, float(self._fineness))
            leapt, room.barrier[2] = room.leapt_firings, tables.barrier
        while (paths.status == gillespie.RUNNING).any() and not self._stop.is_set():
            steps, time = paths.steps.copy(), paths.time.copy()
            if self.waiting:
                advance = partial(gillespie.advance, self.waiting.with_room(tables.queues))
            advance(tables.laws, work, paths, visits, *limits)
            self.work += tables.work_per_firing * float((paths.steps - steps).sum())
            self._check_ends(stretch.network)
            self._check_pace(stretch, paths.steps - steps, paths.time - time)
            if len(rows := np.flatnonzero(paths.status == gillespie.TRIGGERED)):
                pending = paths.pending[rows, : len(stretch.network.state_events)]
                paths.counts[rows] = cascade(
                    stretch.network, paths.counts[rows], pending, self._random
                )
                paths.status[rows], paths.pending[rows] = gillespie.RUNNING, False
                self._note_arrivals(stretch.network, rows)
                self.rounds += 1
            reached = np.where(paths.status == gillespie.RUNNING, paths.time, stretch.end)
            self._advance(reached.sum() - self._shown)
            self._shown = reached.sum()
        if self._fineness and room.barrier[2]:
            self.barriers[tables] = float(room.barrier[2])
        self.leapt += leapt[0]
        for channel in np.flatnonzero(work.starved[:, :1] >= 0).tolist():
            if channel not in self.starved and _would_fire(stretch, channel, work.starved[channel]):
                self.starved[channel] = work.starved[channel].copy()

    def _note_arrivals(self, network: Network, rows: NDArray[Any]) -> None:
        if self._target is not None:
            holds = evaluate_on_states(self._target, network.species, self.paths.counts[rows])
            arrived = rows[holds != 0]
            self.arrivals[arrived], self.paths.status[arrived] = self.paths.time[arrived], _ARRIVED

    def _check_ends(self, network: Network) -> None:
        paths = self.paths
        if self.waiting:
            for run in np.flatnonzero(paths.status == gillespie.BAD_DELAY).tolist():
                raise self.waiting.failure(network, run, paths.counts[run], paths.time[run])
        failed = np.isin(paths.status, (gillespie.INVALID, gillespie.ESCAPED))
        for row in np.flatnonzero(failed).tolist():
            counts, time = paths.counts[row : row + 1], float(paths.time[row])
            try:
                for channel, law in enumerate(network.laws):
                    rate = evaluate_on_states(law, network.species, counts, time)
                    check_rates(network, channel, rate, counts)
                    if rate[0] > 0 and channel in network.bursts:
                        _check_burst(network, channel, counts, time)
            except ModelError as error:
                raise ModelError(f"A run stopped at time {time:g}. {error}") from None
            raise Overflow(
                f"A run stopped at time {time:g}, where {network.describe_state(counts[0])}: its "
                "counts or rates are too large for floating point. Choose an earlier end."
            )

    def _check_pace(self, stretch: _Stretch, steps: Integers, gained: Floats) -> None:
        """Refuse a run that has passed `max_firings`, or is well on its way and sure to."""
        paths, most = self.paths, self._max_firings
        for row in np.flatnonzero((paths.steps > most // 20) & (steps > 0)):
            needed, left = float(paths.steps[row]), stretch.end - float(paths.time[row])
            if paths.status[row] == gillespie.RUNNING and steps[row] >= STEPS_PER_CALL:
                needed += STEPS_PER_CALL * left / float(gained[row]) if gained[row] else math.inf
            if needed > most:
                state = stretch.network.describe_state(paths.counts[row])
                # Other runs may need more than this one, so the advice leaves ample room.
                enough = {"max_firings": int(10 * needed)} if needed < 1e17 else None
                error = TooManyFirings(
                    f"A run needs more than max_firings={most:,} firings at its present pace: it "
                    f"made {paths.firings[row]:,} to reach time {paths.time[row]:g} of "
                    f"{self._times[-1]:g}, where {state}.",
                    remedies=[
                        Remedy("Choose an earlier end, or hold abundant species with `fixed`."),
                        Remedy("Or raise `max_firings`.", enough),
                    ],
                )
                error.needs = needed * stretch.tables.work_per_firing
                raise error


def _check_burst(network: Network, channel: int, counts: Integers, time: float) -> None:
    size = network.bursts[channel].size
    values = [evaluate_on_states(x, network.species, counts, time) for x in parameters_of(size)]
    if not LAWS[size.op].is_valid(*values).all():
        raise ModelError(
            f"Reaction {network.channels[channel].reaction} cannot draw the size of its burst at "
            f"{network.describe_state(counts[0])}. The law {size.op} needs {LAWS[size.op].demands}."
        )


def _would_fire(stretch: _Stretch, channel: int, counts: Integers) -> bool:
    """Whether a channel that the loop found blocked at these counts has a rate there.

    Of a law in the time the loop sees only an envelope, which may be positive where the law is
    not. Trial times could miss a short step, so a law with conditions is taken to have a rate.
    """
    law, span = stretch.network.laws[channel], stretch.end - stretch.start
    if not depends_on_time(law) or math.isinf(span) or any(one.op == "if" for one in walk(law)):
        return True
    times = np.linspace(stretch.start, stretch.end, _TRIAL_TIMES)
    values = evaluate(law, dict(zip(stretch.network.species, counts, strict=True)), times)
    return bool(np.any(values * span > _NO_FIRINGS))
