"""Exact stochastic paths of a network.

Paths run in *batches* of a fixed size, one batch to a thread, so the result does not depend on the
number of threads. The compiled loop hands a batch back after a short time, and whenever a path sets
off an event: those are applied by `events.py`, as they are for the solvers.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from threading import Event

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.machine import in_threads, unshared
from sbml_dcme.network.network import Network
from sbml_dcme.simulation import gillespie
from sbml_dcme.simulation.gillespie import Ensemble, Visits, Workspace
from sbml_dcme.simulation.propensities import Propensities, tabulate, work_per_firing
from sbml_dcme.statespace.events import cascade
from sbml_dcme.work import spend

_BATCH = 128
STEPS_PER_CALL = 1 << 20
_FAR = 2.0**40


class Status(IntEnum):
    """Why a path ended."""

    FIRED = gillespie.FIRED
    """It made all its firings."""
    HORIZON = gillespie.HORIZON
    ABSORBED = gillespie.ABSORBED
    """Nothing can fire. Its time is that of its last firing."""
    INVALID = gillespie.INVALID
    """A law is negative or not finite at its last state, or an event cannot be applied there."""
    ESCAPED = gillespie.ESCAPED
    """A count passed 2^40."""


@dataclass(frozen=True)
class Paths:
    """Where and why each path ended, and a sample of the states that it visited.

    `final`, `time`, `firings`, `status` and `stride` have a row per path. The rest have a row per
    sampled visit, in order of `path` and time: the counts, when the path `entered` them and how
    long it `held` them (up to the horizon). A visit stands for `stride[path]` consecutive ones.
    """

    final: Integers
    time: Floats
    firings: Integers
    status: Integers
    stride: Integers
    path: Integers
    states: Integers
    entered: Floats
    held: Floats


def explore(
    network: Network,
    starts: ArrayLike,
    firings: int,
    *,
    horizon: float = math.inf,
    seed: int = 0,
    record: int = 0,
) -> Paths:
    """Run a path from each row of counts, for at most `firings` firings and the time `horizon`.

    Paths start at time 0, and timed events are left out. A path's visits are all kept if they are
    at most `record`; otherwise about half to all of that number, evenly spread.
    """
    counts = np.array(starts, np.int64, order="C", ndmin=2)
    paths = ensemble(network, counts, streams(seed, len(counts)))
    visits, laws = room_for_visits(paths, record + record % 2), tabulate(network)
    limits, stop = (float(horizon), int(firings), _FAR, STEPS_PER_CALL), Event()

    def follow(first: int) -> int:
        rows = slice(first, first + _BATCH)
        batch = Ensemble._make(column[rows] for column in paths)
        seen = Visits._make(column[rows] for column in visits)
        work, random = workspace(laws), generator(batch)
        while (batch.status == gillespie.RUNNING).any() and not stop.is_set():
            gillespie.advance(None, laws, work, batch, seen, np.zeros(0), *limits)
            _apply_events(network, batch, random)
        return int(batch.firings.sum())

    for fired in in_threads(follow, range(0, len(counts), _BATCH), stop):
        spend(fired * work_per_firing(laws))
    kept = ~np.isnan(visits.entered)
    ends = paths.counts, paths.time, paths.firings, paths.status, visits.stride
    sample = visits.counts[kept], visits.entered[kept], visits.held[kept]
    return Paths(*ends, np.nonzero(kept)[0], *sample)


def streams(seed: int, number: int) -> NDArray[np.uint64]:
    """Where the random numbers of each of so many paths begin."""
    return np.random.default_rng(seed).integers(0, 2**64, number, np.uint64)


def generator(paths: Ensemble) -> np.random.Generator:
    """Random numbers for the draws of events, which follow from where a batch's streams stand."""
    return np.random.default_rng([*paths.streams[:4].tolist(), int(paths.steps.sum())])


def ensemble(
    network: Network, counts: Integers, streams: NDArray[np.uint64], reports: int = 0
) -> Ensemble:
    """Paths at time 0, with room for their counts at so many times."""
    number = len(counts)
    return Ensemble(
        counts=counts,
        time=np.zeros(number),
        entered=np.zeros(number),
        window=np.ones(number),
        firings=np.zeros(number, np.int64),
        steps=np.zeros(number, np.int64),
        status=np.full(number, gillespie.RUNNING, np.int64),
        streams=streams,
        pending=np.zeros((number, len(network.state_events)), bool),
        reported=np.zeros(number, np.int64),
        reports=np.empty((number, reports, len(network.species)), np.int64),
    )


def room_for_visits(paths: Ensemble, slots: int) -> Visits:
    """An even number of empty slots for each path."""
    number, species = paths.counts.shape
    return Visits(
        np.empty((number, slots, species), np.int64),
        np.full((number, slots), np.nan),
        np.empty((number, slots)),
        np.ones(number, np.int64),
    )


def workspace(laws: Propensities) -> Workspace:
    """A workspace for one thread. A channel that has not been blocked has -1 in `starved`."""
    holds = np.zeros(len(laws.triggers), bool)
    starved = np.empty((len(laws.terms), laws.clock), np.int64)
    starved[:, :1] = -1
    rates = np.zeros(2 * laws.leaves)
    return Workspace(unshared(laws.presets), unshared(rates), unshared(holds), starved)


def _apply_events(network: Network, paths: Ensemble, random: np.random.Generator) -> None:
    triggered = np.flatnonzero(paths.status == gillespie.TRIGGERED)
    if not len(triggered):
        return
    pending = [triggered]
    while pending:
        rows = pending.pop()
        try:
            paths.counts[rows] = cascade(network, paths.counts[rows], paths.pending[rows], random)
            paths.status[rows] = gillespie.RUNNING
        except ModelError:
            paths.status[rows] = gillespie.INVALID
            pending += np.array_split(rows, 2) if len(rows) > 1 else []
    paths.pending[triggered] = False
