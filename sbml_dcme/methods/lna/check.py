"""The error of linear noise, measured against runs of the jump process.

A *cell* is one species at one time. In each, P(X <= x) of the runs is compared with that of linear
noise. The estimate is the largest difference plus its sampling error, so with 99% confidence it is
not below the true error: that holds at the one count where the true error is largest, and needs
no allowance for the others. Runs are added until the estimate is within the tolerance, or is
clearly beyond it, or the effort is spent.

The runs are exact, or leap where that is cheaper, and leaps add a fixed allowance of at most 0.005.
No run is needed where molecules are made, converted and removed independently and one at a time,
and the counts come out as Poisson's. The estimate is then 1e-6.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, collecting
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.lna.count_laws import CountLaw
from sbml_dcme.methods.lna.equations import Moments
from sbml_dcme.methods.lna.rivals import USE_RUNS, Verdict
from sbml_dcme.methods.simulation.job import FEWEST_RUNS, Job, Unaffordable
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.expression import ONE, ZERO, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.progress import showing, stage
from sbml_dcme.simulation.runs import Runs
from sbml_dcme.work import WORK_PER_EFFORT

_ERRORS, _UNSEEN = 2.6, 4.6
"""The margin is so many standard errors, plus so many runs for an outcome that none has met."""

_SURELY = 4.0
"""The standard errors by which a difference must exceed the tolerance to end the check."""

SAMPLES_PER_TOL = 10.0
"""This over tol squared is about how many independent samples show an error to be within tol."""

_QUANTILES, _DEVIATIONS = np.linspace(0, 1, 41), np.linspace(-3, 3, 25)
_WORK_PER_CELL, _WORK_PER_COUNT = 4e5, 60.0
_TRIFLE = 0.004 * WORK_PER_EFFORT
"""So much work is always worth a sharper estimate, and is not worth saving by leaps."""

_SHARPEST = 0.005
_DRIFTS_TO_COME = 10
"""Runs that still drift between their two halves may go on for so many times as far."""

_HOPELESS_SHARE = 0.1
"""The share of the effort to spend where all of it would not reach the tolerance."""

_FINENESS, _LEAP_BIAS = 0.5, 0.01
"""Leaps have their own error. This much times their fineness is allowed for it."""

EXACT = 1e-6
"""The error where the law is known: that of the equations' solution and of the tables."""

Draw = Callable[[int, float | None, float], Runs]
"""Makes so many runs, at a fineness or exactly, each within an allowance of work."""


class _Difference(NamedTuple):
    """In P(X <= x): what is `seen`, and between which limits the truth lies."""

    upper: float
    seen: float
    lower: float
    column: int = 0


def known_error(networks: Sequence[Network], moments: Moments) -> float:
    """The error where molecules are independent and the counts Poisson's; otherwise infinite.

    If every channel makes, moves or removes a single molecule, at a rate that is constant or in
    proportion to those molecules, each count is a sum of independent indicators. By Barbour and
    Hall's bound, its distance from Poisson's law is then at most 1 less the Fano factor.
    """
    for network in networks:
        for law, change in zip(network.laws, network.changes, strict=True):
            used = [symbol(network.species[column]) for column in np.flatnonzero(change < 0)]
            is_single = change[change > 0].sum() <= 1 and change[change < 0].sum() >= -1
            is_linear = linear_terms(law).keys() == {*(used or [ONE])}
            if law is not ZERO and (network.bursts or not (is_single and is_linear)):
                return math.inf
    gaps = np.abs(moments.mean - moments.covariance.diagonal()) / (moments.mean + 1e-3)
    return EXACT if gaps.max(initial=0) < EXACT / 2 else math.inf


def checked(
    job: Job, draw: Draw, expected: Sequence[Moments], samples: int = 1, sharpens: bool = True
) -> list[Verdict]:
    """A verdict on each of the moments, for which each run gives so many `samples` in a row."""
    try:
        with collecting(), stage("Checking linear noise", unit="runs") as shown, showing(False):
            return _compared(job, draw, expected, samples, sharpens, shown.advance)
    except Unaffordable:
        cause = "Reactions fire too often to check linear noise against runs. Raise `effort`."
    except ModelError as error:
        cause = f"The runs that were to check linear noise failed. {error.reason}"
    return [Verdict(math.nan, cause)] * len(expected)


def engine(job: Job, draw: Draw, samples: int) -> tuple[float | None, float]:
    """The fineness of the cheaper runs, or None for exact ones; and the work of one."""
    tol = job.problem.asked_tol or ROUGH
    try:
        return None, draw(2, None, 5 * _TRIFLE * samples * ROUGH**2 / SAMPLES_PER_TOL).work / 2
    except Unaffordable:
        fineness = float(np.clip(10 * tol, _FINENESS / 8, _FINENESS))
    before, pilot = job.work, draw(2, fineness, job.budget / FEWEST_RUNS / 2)
    leaping = (job.work - before - pilot.overhead) / 2
    exact = (pilot.firings + pilot.leapt) * job.simulator.work_per_firing / 2
    return (None, exact) if exact < 1.5 * leaping else (fineness, leaping)


def _compared(
    job: Job,
    draw: Draw,
    expected: Sequence[Moments],
    samples: int,
    sharpens: bool,
    advance: Callable[[int], None],
) -> list[Verdict]:
    fineness, price = engine(job, draw, samples)
    most, cells = job.most_runs(2 * samples * len(expected)), len(expected) * len(expected[0].mean)
    more = max(FEWEST_RUNS, int(min(1000 / samples, _HOPELESS_SHARE * job.left / (price + 1))))
    parts: list[NDArray[Any]] = []
    runs, bias = 0, 0.0
    while more > runs / 4:
        before = job.work
        try:
            made = draw(more, fineness, max(job.left / more, 0.0) + 4 * price)
        except Unaffordable:
            if not parts:
                raise
            break
        advance(more)
        runs, bias = runs + more, _LEAP_BIAS * fineness if fineness and made.leapt else bias
        parts.append(made.counts.reshape(len(expected), samples, more, -1))
        counts = (np.concatenate(at_time, axis=1) for at_time in zip(*parts, strict=True))
        found = list(map(_largest, expected, counts))
        price = (job.work - before) / more + cells * samples * _WORK_PER_COUNT
        job.work += cells * (_WORK_PER_CELL + runs * samples * _WORK_PER_COUNT)
        wanted = _runs_wanted(job, _worst(found), bias, runs, price, sharpens)
        more = int(min(wanted, 4 * runs, job.left / price, most - runs))
    tol = job.problem.asked_tol or ROUGH
    return [
        Verdict(min(1.0, one.upper + bias), _cause(one, moments, runs, tol), runs)
        for one, moments in zip(found, expected, strict=True)
    ]


def _runs_wanted(
    job: Job, worst: _Difference, bias: float, runs: int, price: float, sharpens: bool
) -> float:
    """How many more runs, of this price each, are worth making."""
    tol, margin = job.problem.asked_tol or ROUGH, worst.upper - worst.seen
    is_clearly_off = worst.lower > tol + bias and margin < worst.seen / 4
    if worst.upper + bias <= tol or is_clearly_off or margin < tol / 10:
        return (_TRIFLE - job.work) / price if sharpens and margin > _SHARPEST else 0.0
    if runs * ((2 * margin / tol) ** 2 - 1) * price > job.left:
        return (_HOPELESS_SHARE * job.budget - job.work) / price
    return runs * max(((worst.upper + bias) / tol) ** 2 - 0.8, 0.5)


def _cause(found: _Difference, moments: Moments, runs: int, tol: float) -> str:
    if found.lower <= tol / 2:
        return (
            f"Much of that may be the noise of the {runs:,} runs that checked it. Raise `effort`."
        )
    name = moments.network.label(moments.network.species[found.column])
    return f"Linear noise differs from {runs:,} runs, most of all in {name}. {USE_RUNS}"


def _worst(found: Sequence[_Difference]) -> _Difference:
    return max(found)._replace(lower=max(one.lower for one in found))


def _largest(moments: Moments, counts: NDArray[Any]) -> _Difference:
    """Over all species. The counts are by sample, run and species."""
    laws = map(CountLaw.of, moments.mean, moments.covariance.diagonal())
    return _worst([_difference(law, counts[:, :, i], i) for i, law in enumerate(laws)])


def _difference(law: CountLaw, values: NDArray[Any], column: int) -> _Difference:
    """At the quantiles of both distributions, and just below those of the runs."""
    (samples, runs), ordered = values.shape, np.sort(values, axis=None)
    theirs = ordered[(_QUANTILES * (len(ordered) - 1)).astype(int)]
    ours = np.floor(law.mean + math.sqrt(law.mean * law.fano) * _DEVIATIONS)
    points = np.unique(np.concatenate([theirs, theirs - 1, ours]))
    shares = np.searchsorted(ordered, points, "right") / len(ordered)
    spreads, unsettled = shares * (1 - shares) / samples, 0.0
    if samples > 1:  # the samples of one run are alike, so their error shows between runs
        early, late = (_shares_by_run(half, points) for half in np.array_split(values, 2))
        spreads = np.maximum(spreads, ((early + late) / 2).var(axis=0, ddof=1))
        drifts = late - early
        beyond_chance = abs(drifts.mean(axis=0)) - _SURELY * drifts.std(axis=0) / math.sqrt(runs)
        unsettled = _DRIFTS_TO_COME * max(0.0, beyond_chance.max() - _UNSEEN / runs)
    errors, seen = np.sqrt(spreads / runs), np.abs(law.at_most(points) - shares)
    upper = float((seen + _ERRORS * errors).max()) + _UNSEEN / runs + unsettled
    lower = float((seen - _SURELY * errors).max()) - _UNSEEN / runs
    return _Difference(upper, float(seen.max()) + unsettled, lower, column)


def _shares_by_run(values: NDArray[Any], points: Floats) -> Floats:
    """By run (row), the share of its samples that are at most each point."""
    (samples, runs), bins = values.shape, len(points) + 1
    places = np.searchsorted(points, values) + bins * np.arange(runs)
    hits = np.bincount(places.ravel(), minlength=runs * bins).reshape(runs, bins)
    return hits[:, :-1].cumsum(axis=1) / samples
