"""Runs of a whole model, timed events included, with their counts at given times.

Unlike the paths that only explore, a run that cannot go on is an error.
"""

import math
from collections.abc import Callable, Iterator
from threading import Event, Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.machine import in_threads
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.progress import stage
from sbml_dcme.simulation import gillespie
from sbml_dcme.simulation.gillespie import Ensemble
from sbml_dcme.simulation.paths import (
    STEPS_PER_CALL,
    ensemble,
    generator,
    room_for_visits,
    streams,
    workspace,
)
from sbml_dcme.simulation.propensities import Propensities, tabulate
from sbml_dcme.statespace.events import cascade, counts_after
from sbml_dcme.statespace.special import check_rates
from sbml_dcme.statespace.timeline import epochs
from sbml_dcme.statespace.transitions import warn_of_starved_channel

_LARGEST_COUNT = 2.0**52
_BATCHES, _BATCHES_WITH_EVENTS = 128, 8
"""Each event costs a round of NumPy calls for its whole batch, so those batches are larger."""
_COUNTS_PER_BATCH = 1 << 22


class Runs(NamedTuple):
    """The `counts` by time, run and species, and the network as it stands at each time."""

    counts: NDArray[Any]
    networks: list[Network]
    firings: int


class _Stretch(NamedTuple):
    """The time up to an `event`, or to the end. So many of all the times are `due` before it."""

    start: float
    end: float
    due: int
    network: Network
    laws: Propensities
    event: TimedEvent | None


def run(network: Network, starts: Integers, times: Floats, seed: int, max_firings: int) -> Runs:
    """Run from each row of counts at time 0 to the last of the sorted `times`."""
    stretches, seeds = list(_stretches(network, times)), streams(seed, len(starts))
    with_events = len(stretches) > 1 or network.state_events
    size = -(-len(starts) // (_BATCHES_WITH_EVENTS if with_events else _BATCHES))
    size = max(1, min(size, _COUNTS_PER_BATCH // (len(times) * max(1, starts.shape[1]))))
    batches = [slice(first, first + size) for first in range(0, len(starts), size)]
    counts: NDArray[Any] = np.empty((len(times), *starts.shape), np.int32)
    starved: dict[int, Integers] = {}
    firings, stop, lock = 0, Event(), Lock()
    covered = 0.0
    with stage("Simulating", 100, "percent") as simulating:

        def advance(time: float) -> None:
            nonlocal covered
            with lock:
                shown, covered = int(covered), covered + 100 * time / (len(starts) * times[-1])
                simulating.advance(int(covered) - shown)

        def follow(rows: slice) -> _Batch:
            paths = ensemble(network, starts[rows].copy(), seeds[rows], len(times))
            batch = _Batch(paths, times, max_firings, stop, advance)
            for stretch in stretches:
                if not stop.is_set():
                    batch.cross(stretch)
            return batch

        for rows, batch in zip(batches, in_threads(follow, batches, stop), strict=True):
            if batch.paths.reports.max(initial=0) >= 2**31:
                counts = counts.astype(np.int64, copy=False)
            counts[:, rows] = batch.paths.reports.swapaxes(0, 1)
            firings += int(batch.paths.firings.sum())
            starved = batch.starved | starved
    for channel in sorted(starved):
        warn_of_starved_channel(network, channel, starved[channel])
    places = np.searchsorted([stretch.due for stretch in stretches], range(len(times)), "right")
    return Runs(counts, [stretches[place].network for place in places], firings)


def _stretches(network: Network, times: Floats) -> Iterator[_Stretch]:
    formulas = [formula for channel in network.channels for formula in channel.formulas]
    read = sorted(symbols(*formulas, *(event.trigger for event in network.state_events)))
    known: dict[tuple[float | None, ...], Propensities] = {}
    for epoch in epochs(network, float(times[-1])):
        network = epoch.network
        if (values := tuple(network.parameters.get(name) for name in read)) not in known:
            known[values] = tabulate(network)
        yield _Stretch(
            epoch.start, epoch.end, epoch.due(times), network, known[values], epoch.event
        )


class _Batch:
    """Runs that one thread takes through time together."""

    def __init__(
        self,
        paths: Ensemble,
        times: Floats,
        max_firings: int,
        stop: Event,
        advance: Callable[[float], None],
    ) -> None:
        self.paths, self._times, self._max_firings = paths, times, max_firings
        self._stop, self._advance, self._shown = stop, advance, 0.0
        self._random = generator(paths)
        self.starved: dict[int, Integers] = {}

    def cross(self, stretch: _Stretch) -> None:
        """Go to the end of a stretch, and apply its event."""
        paths = self.paths
        paths.time[:], paths.status[:] = stretch.start, gillespie.RUNNING
        if stretch.end > stretch.start:
            self._fire(stretch)
        else:
            paths.reports[:, paths.reported[0] : stretch.due] = paths.counts[:, None]
            paths.reported[:] = max(paths.reported[0], stretch.due)
        if stretch.event is not None:
            paths.counts[:] = counts_after(
                stretch.network, stretch.event, paths.counts, self._random
            )

    def _fire(self, stretch: _Stretch) -> None:
        paths, work, visits = self.paths, workspace(stretch.laws), room_for_visits(self.paths, 0)
        limits = self._times[: stretch.due], stretch.end, 2**62, _LARGEST_COUNT, STEPS_PER_CALL
        while (paths.status == gillespie.RUNNING).any() and not self._stop.is_set():
            steps, time = paths.steps.copy(), paths.time.copy()
            gillespie.advance(stretch.laws, work, paths, visits, *limits)
            self._check_ends(stretch.network)
            self._check_pace(stretch, paths.steps - steps, paths.time - time)
            if len(rows := np.flatnonzero(paths.status == gillespie.TRIGGERED)):
                pending = paths.pending[rows]
                paths.counts[rows] = cascade(
                    stretch.network, paths.counts[rows], pending, self._random
                )
                paths.status[rows], paths.pending[rows] = gillespie.RUNNING, False
            reached = np.where(paths.status == gillespie.RUNNING, paths.time, stretch.end)
            self._advance(reached.sum() - self._shown)
            self._shown = reached.sum()
        for channel in np.flatnonzero(work.starved[:, :1] >= 0):
            self.starved.setdefault(int(channel), work.starved[channel].copy())

    def _check_ends(self, network: Network) -> None:
        paths = self.paths
        for row in np.flatnonzero(np.isin(paths.status, (gillespie.INVALID, gillespie.ESCAPED))):
            counts, time = paths.counts[row : row + 1], float(paths.time[row])
            try:
                for channel, law in enumerate(network.laws):
                    rate = evaluate_on_states(law, network.species, counts, time)
                    check_rates(network, channel, rate, counts)
                    if rate[0] > 0 and channel in network.bursts:
                        _check_burst(network, channel, counts, time)
            except ModelError as error:
                raise ModelError(f"A run stopped at time {time:g}. {error}") from None
            raise ModelError(
                f"A run stopped at time {time:g}, where {network.describe_state(counts[0])}: its "
                "counts or rates are too large for floating point. Choose an earlier end."
            )

    def _check_pace(self, stretch: _Stretch, steps: Integers, gained: Floats) -> None:
        """Refuse a run that has passed `max_firings`, or is well on its way and sure to."""
        paths, most = self.paths, self._max_firings
        for row in np.flatnonzero((paths.steps > most // 20) & (steps > 0)):
            needed, left = float(paths.steps[row]), stretch.end - float(paths.time[row])
            if paths.status[row] == gillespie.RUNNING and steps[row] == STEPS_PER_CALL:
                needed += STEPS_PER_CALL * left / float(gained[row]) if gained[row] else math.inf
            if needed > most:
                state = stretch.network.describe_state(paths.counts[row])
                # Other runs may need more than this one, so the advice leaves ample room.
                enough = {"max_firings": int(10 * needed)} if needed < 1e17 else None
                raise ModelError(
                    f"A run needs more than max_firings={most:,} firings at its present pace: it "
                    f"made {paths.firings[row]:,} to reach time {paths.time[row]:g} of "
                    f"{self._times[-1]:g}, where {state}.",
                    remedies=[
                        Remedy("Choose an earlier end, or hold abundant species with `fixed`."),
                        Remedy("Or raise `max_firings`.", enough),
                    ],
                )


def _check_burst(network: Network, channel: int, counts: Integers, time: float) -> None:
    size = network.bursts[channel].size
    values = [evaluate_on_states(x, network.species, counts, time) for x in parameters_of(size)]
    if not LAWS[size.op].is_valid(*values).all():
        raise ModelError(
            f"Reaction {network.channels[channel].reaction} cannot draw the size of its burst at "
            f"{network.describe_state(counts[0])}. The law {size.op} needs {LAWS[size.op].demands}."
        )
