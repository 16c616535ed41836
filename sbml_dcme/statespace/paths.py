"""Exact stochastic paths of a network.

Paths run in *batches* of a fixed size, one batch to a thread, so the result does not depend on the
number of threads. The compiled loop hands a batch back after a short time, and whenever a path sets
off an event: those are applied by `events.py`, as they are for the solvers.
"""

import math
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.machine import in_threads
from sbml_dcme.network.network import Network
from sbml_dcme.statespace import gillespie
from sbml_dcme.statespace.events import cascade
from sbml_dcme.statespace.gillespie import Ensemble, Visits
from sbml_dcme.statespace.propensities import Propensities, tabulate

_BATCH = 128
_STEPS_PER_CALL = 1 << 20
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

    The laws must not depend on time, and timed events are left out. A path's visits are all kept
    if they are at most `record`; otherwise about half to all of that number, evenly spread.
    """
    counts = np.array(starts, np.int64, order="C", ndmin=2)
    number, slots = len(counts), record + record % 2
    paths = Ensemble(
        counts,
        np.zeros(number),
        np.zeros(number, np.int64),
        np.full(number, gillespie.RUNNING, np.int64),
        np.random.SeedSequence(seed).generate_state(number, np.uint64),
        np.zeros((number, len(network.state_events)), bool),
    )
    visits = Visits(
        np.empty((number, slots, len(network.species)), np.int64),
        np.full((number, slots), np.nan),
        np.empty((number, slots)),
        np.ones(number, np.int64),
    )
    laws = tabulate(network)

    def carry_on(first: int) -> None:
        rows = slice(first, first + _BATCH)
        batch = Ensemble._make(column[rows] for column in paths)
        seen = Visits._make(column[rows] for column in visits)
        _advance(laws, batch, seen, float(horizon), int(firings))
        _apply_events(network, batch)

    while len(running := np.flatnonzero(paths.status == gillespie.RUNNING)):
        list(in_threads(carry_on, np.unique(running // _BATCH) * _BATCH))
    kept = ~np.isnan(visits.entered)
    sample = (column[kept] for column in visits[:3])
    return Paths(*paths[:4], visits.stride, np.nonzero(kept)[0], *sample)


def _advance(
    laws: Propensities, paths: Ensemble, visits: Visits, horizon: float, firings: int
) -> None:
    groups = -(-len(laws.terms) // laws.width)
    rates, sums = np.zeros((2, groups * laws.width))
    scratch = laws.presets.copy(), rates, sums, np.zeros(groups + 1)
    holds = np.zeros(len(laws.triggers), bool)
    gillespie.advance(laws, paths, visits, *scratch, holds, horizon, firings, _FAR, _STEPS_PER_CALL)


def _apply_events(network: Network, paths: Ensemble) -> None:
    triggered = np.flatnonzero(paths.status == gillespie.TRIGGERED)
    pending = [triggered] if len(triggered) else []
    while pending:
        rows = pending.pop()
        try:
            paths.counts[rows] = cascade(network, paths.counts[rows], paths.pending[rows])
            paths.status[rows] = gillespie.RUNNING
        except ModelError:
            paths.status[rows] = gillespie.INVALID
            pending += np.array_split(rows, 2) if len(rows) > 1 else []
    paths.pending[triggered] = False
