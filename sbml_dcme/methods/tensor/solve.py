"""Steady states and time courses as tensor trains.

Each is solved at ever smaller *thresholds* for the singular values, and so at ever higher ranks.
The error of a solution is estimated as the rate of blocked firings times the time that they act,
plus the larger of its imbalance (see `checks.py`) and its distance from the solution before,
or a third of that for a time course.

The blocked firings show too few counts, the distance shows too low a rank, and the imbalance shows
correlations that every rank misses. A few thousand exact paths catch gross errors.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    Remedy,
    StateSpaceTooLargeError,
    warn,
)
from sbml_dcme.machine import usable_memory
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.tensor.checks import compare, imbalance, mixed_samples, samples_at
from sbml_dcme.methods.tensor.generator import TensorGenerator, too_many_states
from sbml_dcme.methods.tensor.representation import Joint, TensorTrain
from sbml_dcme.methods.tensor.sites import Site, find_sites, is_long_and_thin
from sbml_dcme.network.network import Network
from sbml_dcme.progress import stage
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.results.time_course import TimeCourse
from sbml_dcme.simulation.paths import explore
from sbml_dcme.solvers.tensor.local import Stages
from sbml_dcme.solvers.tensor.stepping import take_step
from sbml_dcme.solvers.tensor.sweeps import Budget, RanksExhausted, Sweeper, Unstable
from sbml_dcme.solvers.tensor.train import Train

_WORK, _WORK_PER_SITE = 2e11, 1.2e11
"""Operations, of which a core does some 1e10 a second. A steady state gets less for each site."""
_COARSEST, _FINEST = 1e-2, 1e-13
_MOST_SWEEPS = 10
_DIVERGING = 0.3
"""Sweeps that still change a core by so much of itself have failed."""
_MOST_FAILURES = 4
_BLOCKED_SHARE = 0.05
_USELESS = 1e-2
"""An estimate above this and above `tol` is not returned: the ranks have run away."""
_SHARE_LEFT = 1 / 3
"""Of the distance between two time courses, if a tenth of the threshold leaves under a quarter of
the error. A steady state gets no such credit, since its sweeps began at the one before."""
_CHECKED_TIMES = 8
_PILOT_FIRINGS, _SPECIES_PER_COST = 50_000, 40
_SCARCE = 100
"""Coupled species with higher counts than this need ranks that are out of reach."""


class _Solution(NamedTuple):
    """The train at one time, and the two parts of its error that need no other solution."""

    chain: TensorGenerator
    train: Train
    blocked: float
    imbalance: float

    def distance(self, other: "_Solution") -> float:
        """The largest total variation distance of a site's marginals."""
        largest = 0.0
        for k, site in enumerate(self.chain.sites):
            places = site.places(other.chain.sites[k].states)
            difference = np.append(self.train.marginals[k], 0.0)
            np.subtract.at(difference, places, other.train.marginals[k])
            largest = max(largest, np.abs(difference).sum() / 2)
        return float(largest)

    @property
    def joint(self) -> Joint:
        """The train with the counts that its indices stand for."""
        names = self.chain.network.species
        sites = [
            {names[column]: x for column, x in zip(site.columns, site.states.T, strict=True)}
            for site in self.chain.sites
        ]
        return Joint(sites, self.train)


def tensor_steady_state(network: Network, tol: float) -> SteadyState:
    """The steady state of a network without obstacles."""
    began = time.perf_counter()
    with threadpool_limits(1, "blas"):
        sites = find_sites(network)
        samples, mixing_time = mixed_samples(network, sites)
        chain, sampled = _first_chain(network, sites, samples, tol), time.perf_counter()
        (best,), (error,) = _refined(_steady_states(chain, samples, mixing_time, tol), tol)
        compare(best.chain, best.train, samples, error)
    _warn_of_error(error, tol)
    seconds = {"paths": sampled - began, "solve": time.perf_counter() - sampled}
    info = _info([best]) | {"mixing_time": mixing_time, "seconds": seconds}
    return SteadyState(TensorTrain(network, best.joint, error), info)


def tensor_time_course(network: Network, times: Floats, tol: float) -> TimeCourse:
    """The time course of a network without obstacles."""
    checked = np.unique(np.linspace(len(times) - 1, 0, _CHECKED_TIMES).astype(int))
    with threadpool_limits(1, "blas"):
        sites = find_sites(network)
        samples, visited = samples_at(network, times[checked], len(sites))
        chain = _first_chain(network, sites, visited, tol)
        best, errors = _refined(_time_courses(chain, times, tol), tol, _SHARE_LEFT)
        errors[0] = errors[0] if times[0] else 0.0
        for place, drawn in zip(checked, samples, strict=True):
            when = f" at time {times[place]:g}"
            compare(best[place].chain, best[place].train, drawn, errors[place], when)
    _warn_of_error(max(errors), tol)
    snapshots = [
        Distribution(TensorTrain(network, solution.joint, error, float(at)))
        for solution, error, at in zip(best, errors, times, strict=True)
    ]
    return TimeCourse(network, snapshots, _info(best))


def tensor_cost(problem: Problem) -> float:
    """The `Method.cost`: finite for a row of scarce species that act on their neighbours.

    Only a solve finds deep modes, or ranks that run away for other reasons.
    """
    network, end = problem.network, problem.times[-1] if len(problem.times) else math.inf
    if not is_long_and_thin(network):
        return math.inf
    paths = explore(network, [network.initial] * 16, _PILOT_FIRINGS, horizon=end, record=64)
    highest = np.vstack([paths.final, paths.states]).max()
    return len(network.species) / _SPECIES_PER_COST if highest <= _SCARCE else math.inf


def _first_chain(
    network: Network, sites: Sequence[Site], states: Integers, tol: float
) -> TensorGenerator:
    """A window that goes beyond these states about as far as Poisson tails would need."""
    for site in sites:
        if (site.places(np.unique(states[:, site.columns], axis=0)) < 0).any():
            raise too_many_states(network, site)
    low, high = states.min(axis=0), states.max(axis=0)
    margin = (2 + np.sqrt(high)) * (1 - math.log10(max(tol, _FINEST))) / 3
    return TensorGenerator(
        network, sites, np.ceil([low - margin, high + margin]).clip(min=0).astype(int)
    )


def _refined(
    levels: Iterator[tuple[float, list[_Solution]]], tol: float, share: float = 1.0
) -> tuple[list[_Solution], list[float]]:
    """The first solutions whose errors are within `tol`, or else the last, with those errors."""
    best: list[_Solution] = []
    errors, cause = [math.inf], "The ranks of the tensor train run away"
    try:
        for threshold, solutions in levels:
            if best:
                errors = [
                    new.blocked
                    + max(new.imbalance, share * new.distance(old), threshold / 10, _FINEST)
                    for new, old in zip(solutions, best, strict=True)
                ]
            best = solutions
            if max(errors) <= tol:
                break
    except RanksExhausted:
        pass
    except (Unstable, np.linalg.LinAlgError):
        cause = "The sweeps of the tensor train diverge"
    if not np.max(errors) <= max(tol, _USELESS):
        reached = f", at an error of about {max(errors):.0e}" if max(errors) < 1 else ""
        raise ConvergenceError(
            f"{cause}{reached}: these species are too strongly correlated, as when they "
            "oscillate or much mass passes between them."
        )
    for solution in best:
        solution.chain.check_laws(solution.train, max(tol, *errors))
    return best, errors


def _thresholds(first: float) -> Iterator[float]:
    while first > _FINEST / 2:
        yield first
        first /= 10


def _steady_states(
    chain: TensorGenerator, samples: Integers, mixing_time: float, tol: float
) -> Iterator[tuple[float, list[_Solution]]]:
    """Each threshold with its steady state, which is where the next one's sweeps begin."""
    budget = Budget(_WORK + 0.375 * _WORK_PER_SITE * len(chain.sites))
    stages = Stages.stationary(mixing_time)
    train = Train.independent(
        np.bincount(site.places(samples[:, site.columns]), minlength=len(site.states))
        / len(samples)
        for site in chain.sites
    )
    sweeper, allowed = Sweeper(chain.operator, train, budget), _BLOCKED_SHARE * max(tol, _FINEST)
    failures = 0
    with stage("Sweeping", unit="sweeps") as sweeping:
        for threshold in _thresholds(_COARSEST):
            try:
                while True:
                    unsettled = _settle(sweeper, stages, threshold, sweeping.advance)
                    train = sweeper.train(np.ones(1))
                    blocked = chain.blocked(train) * mixing_time
                    if blocked.sum() <= max(allowed, threshold / 1000, unsettled):
                        break
                    chain, train = chain.widened(blocked, allowed, train)
                    sweeper = Sweeper(chain.operator, train, budget)
            except Unstable:
                # Low ranks can be unstable where higher ones are not.
                if (failures := failures + 1) == _MOST_FAILURES:
                    raise
                sweeper = Sweeper(chain.operator, train, budget)
                continue
            defect = max(imbalance(chain, train, mixing_time), unsettled)
            yield threshold, [_Solution(chain, train, blocked.sum(), defect)]


def _settle(sweeper: Sweeper, stages: Stages, threshold: float, done: Callable[[], None]) -> float:
    """Sweep until little changes, and return 0; or else return the last change."""
    for sweeps in range(_MOST_SWEEPS):
        change = sweeper.sweep(stages, threshold)
        done()
        if sweeps and change <= 5 * threshold:
            return 0.0
    if not change < _DIVERGING:
        raise Unstable
    return change


def _time_courses(
    chain: TensorGenerator, times: Floats, tol: float
) -> Iterator[tuple[float, list[_Solution]]]:
    """Each threshold with its time course. A small `tol` gets coarser ones to fall back on."""
    budget = Budget(_WORK + _WORK_PER_SITE * len(chain.sites))
    first = min(_COARSEST, 1.5 * max(tol, 10 * _FINEST))
    coarse = [x for x in (1e-2, 1e-3, 1e-4) if x >= 10 * first and first < 1e-4]
    for threshold in [*coarse, *_thresholds(first)]:
        solutions = list(_follow(chain, times, threshold, max(tol, threshold / 10), budget))
        chain = solutions[-1].chain
        yield threshold, solutions


def _follow(
    chain: TensorGenerator, times: Floats, threshold: float, tol: float, budget: Budget
) -> Iterator[_Solution]:
    initial = np.array([chain.network.initial])
    train = Train.independent(
        1.0 * (site.states == initial[:, site.columns]).all(axis=1) for site in chain.sites
    )
    sweeper, now, end = Sweeper(chain.operator, train, budget), 0.0, times[-1]
    length = 1 / max(chain.noise(train).max(), 1 / end) if end else 0.0
    lost, defect, due, memory = 0.0, 0.0, int(times[0] == 0), usable_memory()
    if due:
        yield _Solution(chain, train, 0.0, 0.0)
    with stage(f"Following at threshold {threshold:.0e}", end, "time") as following:
        while due < len(times):
            step = take_step(sweeper, min(length, end - now), threshold)
            held, length = step.mean(), step.length
            blocked = chain.blocked(held) * length
            allowed = _BLOCKED_SHARE * max(tol, _FINEST) * (length / end + 0.01)
            if blocked.sum() > allowed:
                chain, train = chain.widened(blocked, allowed, train)
                sweeper = Sweeper(chain.operator, train, budget)
                continue
            start, train, lost = train, step.at(length), lost + blocked.sum()
            last = int(np.searchsorted(times, now + length, "right"))
            last = len(times) if length >= end - now else last
            defect = max(defect, imbalance(chain, held, length, (start, train)))
            if last > due:
                sizes = [core.nbytes for core in train.cores]
                memory -= sum(sizes) + (last - due) * max(sizes[0], sizes[-1])
                if memory < 0:
                    raise StateSpaceTooLargeError(
                        f"The trains of {len(times):,} times do not fit in memory.",
                        remedies=[Remedy("Ask for fewer times.")],
                    )
                yield from (
                    _Solution(chain, step.at(t - now), lost, defect) for t in times[due:last]
                )
                defect = 0.0
            following.advance(length)
            sweeper, now, length, due = step.sweeper, now + length, step.following, last


def _warn_of_error(error: float, tol: float) -> None:
    if error > tol:
        warn(
            f"The error of a marginal is about {error:.1e}, above tol={tol:g}: the tensor train "
            f"gets no further within its limits on rank and work. Use tol={2 * error:.0e}.",
            AccuracyWarning,
        )


def _info(solutions: Sequence[_Solution]) -> dict[str, Any]:
    chain = solutions[-1].chain
    names = chain.network.species
    return {
        "states": math.prod(len(site.states) for site in chain.sites),
        "sites": [[names[column] for column in site.columns] for site in chain.sites],
        "tensor_ranks": np.max([x.train.ranks for x in solutions], axis=0).astype(int).tolist(),
    }
