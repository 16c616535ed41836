"""The probability of having reached a target by given times, to a relative accuracy.

The target is a set of states that nothing leaves. Uniformization gives relative accuracy as it is.
The other methods have an absolute error, so for a small probability they run on the *tilted* chain.
With h(x) the chance of ending in the target or a sink before a clock of rate 1 / t rings, its rates
are q(x, y) h(y) / h(x), and its distribution at time s is exp(-s / t) p(x, s) h(x) / h(start).
There, arriving by time t is no longer rare.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.solvers.absorbing import absorbing
from sbml_dcme.solvers.classes import among
from sbml_dcme.solvers.transient.chain import ChainWithSinks
from sbml_dcme.solvers.transient.stepper import (
    AFFORDABLE_WORK,
    CHEAP_WORK,
    SMALLEST_SIGNED_TOL,
    propagate,
    uniformization_work,
)

SMALLEST = 1e-250
"""Probabilities below this are found to an absolute accuracy only."""

_TILTED_SPAN = 100.0


class Arrival(NamedTuple):
    """By time: the probability, its rate of increase, and what each sink holds (columns).

    `error` bounds the error of the probability and the sinks together.
    """

    probability: Floats
    density: Floats
    sinks: Floats
    error: Floats


def arrival(
    chain: ChainWithSinks, target: Flags, start: Floats, times: Floats, tol: float, each: bool
) -> Arrival:
    """The arrival at sorted positive `times`, from the probabilities `start` outside the target.

    Each error is within `tol` times the last probability or, with `each`, times its own, as far as
    that can be had.
    """
    rows = np.zeros((len(times), 3 + chain.length - chain.states))
    costs = uniformization_work(chain, 1.0) * times
    cheap = costs <= CHEAP_WORK
    if cheap.any():
        rows[cheap] = _plain(chain, target, start, times[cheap], SMALLEST)
    if not cheap.all():
        rows[~cheap] = _plain(
            chain, target, start, times[~cheap], max(tol / 100, SMALLEST_SIGNED_TOL)
        )
    tilted = cheap.copy()

    def missing() -> Flags:
        return rows[:, -1] > tol * (rows[:, 0] if each else rows[-1, 0])

    while (wanting := ~tilted & missing()).any():
        last = np.flatnonzero(wanting)[-1]
        if costs[last] <= AFFORDABLE_WORK / 5:
            rows[wanting] = _plain(chain, target, start, times[wanting], SMALLEST)
            break
        wanting &= times >= times[last] / _TILTED_SPAN
        better = _tilted(chain, target, start, times[wanting], tol)
        rows[wanting] = np.where(better[:, -1:] < rows[wanting, -1:], better, rows[wanting])
        tilted |= wanting & (costs > AFFORDABLE_WORK / 5)
    if (wanting := missing() & (costs > AFFORDABLE_WORK / 5) & (costs <= AFFORDABLE_WORK)).any():
        rows[wanting] = _plain(chain, target, start, times[wanting], SMALLEST)
    rows = np.maximum(rows, 0.0)
    return Arrival(np.minimum(rows[:, 0], 1.0), rows[:, 1], rows[:, 2:-1], rows[:, -1])


def _readings(chain: ChainWithSinks, target: Flags) -> Floats:
    """The columns whose products with a vector are the probability, the density and the sinks."""
    inside = chain.vector(target.astype(np.float64))
    sinks = np.eye(chain.length, chain.length - chain.states, -chain.states)
    return np.column_stack([inside, chain.vector(chain.flows @ inside), sinks])


def _plain(
    chain: ChainWithSinks, target: Flags, start: Floats, times: Floats, tol: float
) -> Floats:
    """A row per time: the readings, then their error."""
    vector = np.zeros(chain.length)
    vector[: len(start)] = start
    run = propagate(chain, vector, times, tol, _readings(chain, target))
    # Without subtraction, rounding is relative to each entry.
    scale = run.values[:, 0] if run.subtraction_free else 1.0
    return np.column_stack([run.values, run.error + run.rounding * scale])


def _tilted(
    chain: ChainWithSinks, target: Flags, start: Floats, times: Floats, tol: float
) -> Floats:
    """The rows of `_plain`, from the chain tilted for the last of the times."""
    clock, count = 1 / times[-1], chain.states
    rates, exits = chain.flows[:, :count], chain.flows[:, count:]
    leaving = exits.sum(axis=1) + clock * np.ones(count)
    solver = absorbing(rates, leaving, chain.coordinates, method="direct")
    chances = solver.accumulated(exits.sum(axis=1) + clock * target)
    readings = _readings(chain, target)
    if not chances @ start > SMALLEST:
        errors = np.full((len(times), 1), math.e * SMALLEST)
        return np.hstack([np.zeros((len(times), readings.shape[1])), errors])
    kept = chances > 1e-50 * SMALLEST
    shrink, stretch = sparse.diags_array(1 / chances[kept]), sparse.diags_array(chances[kept])
    tilted = ChainWithSinks(
        shrink @ among(rates, kept) @ stretch,
        sparse.hstack([shrink @ exits[kept], clock * target[kept, None]]),
        chain.coordinates[kept],
    )
    readings = np.vstack([shrink @ readings[:count][kept], readings[count:], 0 * readings[:1]])
    vector = tilted.vector((start * chances)[kept] / (chances @ start))
    wanted = max(tol / 10 * times[0] / times[-1], SMALLEST_SIGNED_TOL)
    run = propagate(tilted, vector, times, wanted, readings)
    rows = np.column_stack([run.values, run.error + run.rounding])
    return rows * ((chances @ start) * np.exp(clock * times))[:, None]
