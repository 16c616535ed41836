"""A search for where else the counts may end up, which runs near one fixed point would not see.

A *rival* is another stable fixed point, growth without end, or a state from which a species comes
back never, or too seldom for runs to tell. The search starts from states that the network can
reach, however unlikely they are. It is no proof that there is no rival.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.methods.lna import kernels
from sbml_dcme.methods.lna.count_laws import CountLaw
from sbml_dcme.methods.lna.equations import Moments, possible_species
from sbml_dcme.methods.lna.steady import FixedPoint, LongRun, path_from
from sbml_dcme.network.evaluation import Table
from sbml_dcme.network.network import Network

_STARTS, _MOST_ROUNDS, _MOST_STEPS = 32, 200, 1000
_DECADES = (-1.0, 4.0)
"""How far a start may exceed the counts at the fixed point, in powers of ten."""

USE_RUNS = 'Use method="leap" instead.'
FAR_OFF = 0.5
"""A rival that may cause this error leaves nothing else to look for."""

_USE_TIME = "A time course shows how soon that matters."
_SEARCH_WORK, _NEGLIGIBLE = 1e9, 1e-3
_SLOW = 0.1
"""A leak fires less often than this per relaxation time, and is its square of the usual supply."""

_SAME = 0.01
"""Fixed points within so many standard deviations are the same one."""


class Verdict(NamedTuple):
    """An error `estimate`, which may be NaN; its `cause` in words; and the `runs` behind it."""

    estimate: float = 0.0
    cause: str = ""
    runs: int = 0


def scattered_starts(network: Network, mean: Floats) -> Floats:
    """States that random channels lead to, each fired many times in a row, up to its last firing.

    Half of them end with rounds that only use molecules up.
    """
    random, table = np.random.default_rng(0), Table(network.laws, network.species)
    states, rows = np.tile(np.array(network.initial, float), (_STARTS, 1)), np.arange(_STARTS)
    rounds = min(8 + 4 * len(network.channels), _MOST_ROUNDS)
    for done in range(rounds):
        channels = np.argmax((table(states) > 0) * random.random((_STARTS, len(network.laws))), 1)
        changes, least = network.changes[channels], network.least_changes[channels]
        drains = (rows % 2 == 0) & (2 * done >= rounds)
        most = np.where(least < 0, states // -least, math.inf).min(axis=1)
        scales = np.where(changes > 0, (mean + 1) / changes, 0.0).max(axis=1)
        feeds = np.where(drains, 0.0, scales * 10 ** random.uniform(*_DECADES, _STARTS))
        shares = np.where(drains, 1.0, np.minimum(2 * random.random(_STARTS), 1.0))
        firings = np.ceil(np.where(np.isinf(most), feeds, shares * most))
        firings *= table(states)[rows, channels] > 0
        for fewer in (1.0, math.inf):  # a law such as X*(X - 1) stops before the molecules run out
            fires = table(states + (firings[:, None] - 1) * changes)[rows, channels] > 0
            firings = np.where(fires, firings, np.maximum(firings - fewer, 0.0))
        moved = states + firings[:, None] * changes
        states = np.where(moved.max(axis=1, keepdims=True) < 2.0**52, moved, states)
    return states


def rival(found: LongRun, starts: Floats) -> Verdict:
    """The error if a rival took all the probability. Call it with NumPy's warnings off."""
    ours, equations = found.moments, found.point.equations
    verdict = _extinction(found, starts)
    near = _SAME * np.sqrt(ours.covariance.diagonal() + 1)[equations.present]
    known = [found.point.state]
    steps = int(np.clip(_SEARCH_WORK / (_STARTS * equations.work_per_step), 100, _MOST_STEPS))
    for start in starts[:, equations.present] if verdict.estimate < FAR_OFF else ():
        path = path_from(equations, start, steps)
        end = path.states[-1]
        if path.status == kernels.ESCAPED:
            cause = f"From {equations.describe(start)}, the counts grow without end."
            return Verdict(1.0, f"{cause} Linear noise shows the cells that do not. {_USE_TIME}")
        if path.status != kernels.AT_REST or (np.abs(known - end) < near).all(axis=1).any():
            continue
        known.append(end)
        if (point := FixedPoint(equations, end)).is_stable:
            cause = (
                f"The rate equations also rest at {equations.describe(end)}, and linear noise "
                "cannot tell what share of the cells is there. "
                'Use method="coarse" for a few species, and method="leap" for more.'
            )
            verdict = max(verdict, Verdict(_distance(ours, point.moments()), cause))
    return verdict


def _extinction(found: LongRun, starts: Floats) -> Verdict:
    """Species that some start lacks, and that nothing or only a slow leak brings back.

    Behind a leak, the share of the empty state is its chance by linear noise, times how long it
    lasts in relaxation times. The root of that chance is taken, as the true tail is far heavier.
    """
    ours, pace = found.moments, 1 / found.point.relaxation_time
    network, means = ours.network.averaged, np.maximum(ours.mean, 1e-100)
    table, present = Table(network.laws, network.species), starts > 0
    made, used = (network.changes > 0).astype(float), (network.changes < 0).astype(float)
    leak = np.minimum(_SLOW * pace, _SLOW**2 * np.fmax(table(ours.mean[None]), 0.0) @ made)
    while True:
        rates = np.fmax(table(np.where(present, means + 7.3, 0.0)), 0.0) * (~present @ used.T == 0)
        supplies = np.minimum(rates, 1e300) @ made
        if not (new := (supplies > leak) & ~present).any():
            break
        present |= new
    excess = np.maximum(ours.covariance.diagonal() / means, 1e-9) - 1
    emptiness = -means * np.where(abs(excess) > 1e-9, np.log1p(excess) / excess, 1.0)
    verdict = Verdict()
    for row in np.unique(present, axis=0, return_index=True)[1]:
        at_stake, supply = ~present[row] * -np.expm1(emptiness), supplies[row] @ ~present[row]
        if at_stake.max() < _NEGLIGIBLE:
            continue
        if supply:
            share = min(1.0, math.exp(emptiness[at_stake.argmax()] / 2) * pace / supply)
        else:  # a law may be 0 at these counts and not at others
            share, at_stake = 1.0, at_stake * ~possible_species(network, present[row])
        name = network.label(network.species[at_stake.argmax()])
        span = "a long time" if supply else "good"
        cause = f"{name} can die out for {span}. Linear noise shows the cells in which it has not."
        verdict = max(verdict, Verdict(share * float(at_stake.max()), f"{cause} {_USE_TIME}"))
    return verdict if verdict.estimate > _NEGLIGIBLE else Verdict()


def _distance(first: Moments, second: Moments) -> float:
    """The largest difference in P(X <= x)."""
    largest, spots = 0.0, np.linspace(-4, 4, 33)
    for column in range(len(first.mean)):
        pairs = [(one.mean[column], one.covariance[column, column]) for one in (first, second)]
        counts = np.floor([mean + spots * math.sqrt(variance) for mean, variance in pairs]).ravel()
        ours, theirs = (CountLaw.of(*pair).at_most(counts) for pair in pairs)
        largest = max(largest, float(np.abs(ours - theirs).max()))
    return largest
