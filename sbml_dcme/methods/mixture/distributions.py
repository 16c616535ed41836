"""Steady states and time courses of cells that differ.

The error of a mixture is at most the mean of its cells' errors, plus that of the rule.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import AccuracyWarning, listing, warn
from sbml_dcme.methods.mixture.population import Population
from sbml_dcme.methods.mixture.quadrature import Distance, Solved
from sbml_dcme.network.expression import symbol
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.mixture import MergedList, Mixture
from sbml_dcme.results.names import varying_formulas
from sbml_dcme.results.questions import RELATIVE_ERROR
from sbml_dcme.results.representation import Representation
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.results.time_course import TimeCourse

_LEVELS = 4096
"""Cumulative probabilities are compared at no more counts than these."""


class _Part(NamedTuple):
    """A cell's `laws` by time, their checked `moments`, and its result's `info`."""

    laws: list[Representation]
    moments: list[pd.DataFrame]
    info: dict[str, Any]


def steady_state(population: Population) -> SteadyState:
    """The mixture of the cells' steady states."""
    (law,), info = _mixed(population, _of_one)
    is_periodic = "period" in population.problem.options
    return SteadyState(law, info, Phases(population) if is_periodic else None)


def time_course(population: Population) -> TimeCourse:
    """The mixture at each time."""

    def take(course: TimeCourse) -> _Part:
        course.mean  # noqa: B018, checks the moments of all times at once
        snapshots = list(map(course.at, population.problem.times.tolist()))
        laws, moments = [x.representation for x in snapshots], [x.moments for x in snapshots]
        return _Part(laws, moments, course.info)

    laws, info = _mixed(population, take)
    return TimeCourse(population.problem.network, list(map(Distribution, laws)), info)


@dataclass(frozen=True)
class Phases:
    """The `Dynamics` of a periodic steady state of cells that differ."""

    population: Population

    def at(self, phase: float) -> Distribution:
        """The mixture at a time of the cycle."""
        (law,), _ = _mixed(self.population, lambda cycle: _of_one(cycle.at(phase)))
        return Distribution(law)

    def saved(self) -> dict[str, Any]:
        """All that it takes to solve the cells again."""
        problem = self.population.problem
        asked = {"options": dict(problem.options), "asked_tol": problem.asked_tol}
        return {"method": self.population.method.name, **asked}


def _of_one(result: Any) -> _Part:
    return _Part([result.representation], [result.moments], getattr(result, "info", {}))


def _mixed(
    population: Population, take: Callable[[Any], _Part]
) -> tuple[list[Representation], dict[str, Any]]:
    solved = population.solve(take, _distance, is_bounded=True)
    parts, weights, laws = solved.parts, solved.weights, list[Representation]()
    errors, heavy = np.broadcast_to(solved.error, len(parts[0].laws)), dict[str, None]()
    for place, own in enumerate(zip(*(part.laws for part in parts), strict=True)):
        network = _shared(population.problem.network, own[0].network)
        names = [*network.species, *varying_formulas(network, own[0].time is not None)]
        means, variances = _stacked([part.moments[place] for part in parts], names)
        heavy |= dict.fromkeys(_heavy_tailed(solved, names, means, variances, population.tol))
        spread = dict(zip(names, _spread(weights, means, variances).T.tolist(), strict=True))
        if population.joined and own[0].time is not None:  # each part has cells of many starts
            spread = {name: [x[0], x[1] + x[2], math.nan] for name, x in spread.items()}
        accuracy = _accuracy(solved, own, float(errors[place]))
        if _are_listed(own):
            states, chances = _on_all_states(own)
            merged = MergedList(network, states, chances @ weights, accuracy, own[0].time)
            merged.spread = spread
            laws.append(merged)
        else:
            laws.append(Mixture(network, own, weights, accuracy, spread))
    population.issue_warnings(solved, float(np.max([law.accuracy.error for law in laws])))
    if heavy:
        warn(
            f"Cells so rare that they were left out still add to the variance of {listing(heavy)}, "
            "and perhaps to the mean. Those may be too low, or infinite in truth; probabilities "
            "are not affected. Narrow the draws, or solve with a far smaller `tol`.",
            AccuracyWarning,
        )
    info = {name: parts[0].info[name] for name in ("period", "sampling") if name in parts[0].info}
    if sizes := [len(law.states) for law in laws if isinstance(law, Listed)]:
        info["states"] = max(sizes)
    return laws, info | {"cells_solved": len(parts), "mixing_error": float(errors.max())}


def _shared(median: Network, one: Network) -> Network:
    """The network of all cells, with the values that events have given to what they share."""
    differing = median.variation.differing | (median.parameters.keys() - one.parameters.keys())
    shared = {name: value for name, value in one.parameters.items() if name not in differing}
    variation = replace(median.variation, differing=frozenset(differing))
    return replace(median, parameters={**median.parameters, **shared}, variation=variation)


def _stacked(tables: Sequence[pd.DataFrame], names: list[str]) -> Floats:
    """The means and the variances, by cell and name."""
    rows = tables[0].index.get_indexer(pd.Index(names))
    columns = tables[0].columns.get_indexer(pd.Index(["mean", "variance"]))
    return np.moveaxis(np.array([table.to_numpy()[rows][:, columns] for table in tables]), 2, 0)


def _spread(weights: Floats, means: Floats, variances: Floats) -> Floats:
    """The mean, and the intrinsic and extrinsic variance."""
    with np.errstate(invalid="ignore"):
        gaps = np.where(means == means[0], 0.0, means - means[0])  # a constant stays exact
        shift = weights @ gaps
        return np.array([means[0] + shift, weights @ variances, weights @ (gaps - shift) ** 2])


def _heavy_tailed(
    solved: Solved, names: list[str], means: Floats, variances: Floats, tol: float
) -> Iterator[str]:
    """The names whose variance the cells left out may change visibly."""

    def change(first: Floats, second: Floats) -> Floats:
        one, other = (_spread(x, means, variances)[1:].sum(axis=0) for x in (first, second))
        return np.asarray(np.abs(one - other))

    if solved.cells.left_out:
        variance = _spread(solved.weights, means, variances)[1:].sum(axis=0)
        with np.errstate(invalid="ignore"):
            missed = solved.rule.beyond(solved.cells, change)
            doubtful = missed > max(2 * RELATIVE_ERROR, 2 * tol) * variance + 1e-12
        yield from (name for name, is_doubtful in zip(names, doubtful, strict=True) if is_doubtful)


def _accuracy(solved: Solved, laws: Sequence[Representation], error: float) -> Accuracy:
    figures = np.array([(law.accuracy.error, law.accuracy.proved) for law in laws])
    estimate, bound = (solved.weights @ figures).tolist()
    note = f"This is a mixture of {len(laws):,} different cells."
    if solved.is_exact:
        bound += abs(1 - float(solved.cells.weights.sum())) + solved.cells.rounding
    else:
        bound, note = math.nan, f"{note} How well they stand for all is estimated, not proved."
    return Accuracy(
        float(np.minimum(1.0, np.fmin(estimate + error, bound + 0 * estimate))), bound, note
    )


def _distance(parts: Sequence[_Part]) -> Distance:
    """By time: total variation between lists of states, or else the largest gap in P(X <= x)."""
    by_time = list(zip(*(part.laws for part in parts), strict=True))
    if all(map(_are_listed, by_time)):
        lists = [_on_all_states(laws)[1] for laws in by_time]
        return lambda one, other: np.array([np.abs(x @ (one - other)).sum() / 2 for x in lists])
    tables = list(map(_cumulative, by_time))
    return lambda one, other: np.array([np.abs(x @ (one - other)).max() for x in tables])


def _are_listed(laws: Sequence[Representation]) -> bool:
    return all(type(law) is Listed for law in laws)


def _on_all_states(laws: Sequence[Any]) -> tuple[Integers, sparse.csc_array]:
    """The states of any cell, and the probability of each (rows) in each cell (columns)."""
    states = np.vstack([law.states for law in laws])
    first, places = distinct_rows(states)
    ends = np.cumsum([0, *(len(law.states) for law in laws)])
    chances = np.concatenate([law.probabilities for law in laws])
    return states[first], sparse.csc_array((chances, places, ends), (len(first), len(laws)))


def _cumulative(laws: Sequence[Representation]) -> Floats:
    """P(X <= x) for each species and some counts (rows) in each cell (columns)."""
    blocks = []
    for name in laws[0].network.species:
        tallies = [law.tally([symbol(name)]) for law in laws]
        sums = [(counts, np.append(0.0, np.cumsum(chances))) for (counts,), chances in tallies]
        shares = np.linspace(0, 1, max(4, _LEVELS // len(laws)), endpoint=False)[1:]
        levels = np.unique(
            [
                counts[np.searchsorted(below, shares).clip(1, len(counts)) - 1]
                for counts, below in sums
            ]
        )
        blocks.append([below[np.searchsorted(counts, levels, "right")] for counts, below in sums])
    return np.hstack(blocks).T
