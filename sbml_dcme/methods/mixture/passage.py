"""First passage in cells that differ.

The probability of arriving and the first two moments of the time are means over the cells. Rare
slow cells can dominate the moments, so the rule reaches out until they no longer change.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import collecting
from sbml_dcme.methods.mixture.population import Population
from sbml_dcme.methods.mixture.quadrature import Distance, Solved
from sbml_dcme.network.draws import LAWS
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.parser import parse
from sbml_dcme.results.first_passage import FirstPassage

_COVERED = 0.99
"""The default times reach the last of those of this share of the cells."""


class _Part(NamedTuple):
    """A cell's probability, mean and mean square, their relative errors, and any table by time."""

    values: Floats
    estimate: float
    bound: float
    table: pd.DataFrame | None
    states: int
    is_reachable: bool


def first_passage(population: Population) -> FirstPassage:
    """The passage of a cell that is chosen at random."""
    problem = population.problem
    with collecting():
        read = symbols(parse(problem.target, problem.network))
    if any(
        problem.network.variation.draws[x].op not in LAWS
        for x in read & problem.network.variation.draws.keys()
    ):
        variation = replace(problem.network.variation, is_smooth=False)
        problem = replace(problem, network=replace(problem.network, variation=variation))
        population = Population(population.method, problem, not population.joined)
    solved = population.solve(partial(_part, bool(len(problem.times))), _distance, False)
    parts, weights = solved.parts, solved.weights
    values = np.array([part.values for part in parts])
    probability, mean, square = totals = weights @ values
    with np.errstate(invalid="ignore"):
        sd = math.sqrt(max(0.0, square - mean**2)) if math.isfinite(square) else square
        shares = (weights[:, None] * values / totals)[:, np.isfinite(totals) & (totals > 0)]
    own = np.array([part.estimate for part in parts])
    error = min(1.0, float((own @ shares).max(initial=0) + solved.error[0]))
    is_proved = (
        solved.is_exact
        and abs(1 - solved.cells.weights.sum()) < 1e-13
        and not solved.cells.left_out
    )
    bound = float(np.max([part.bound for part in parts])) + 1e-12 if is_proved else math.nan
    note = f"This is the mixture of {len(parts):,} different cells."
    if math.isnan(mean):
        error, note = math.nan, f"{note} The model depends on time, so it has only a `cdf`."
    elif math.isinf(mean):
        note += " Some may never arrive, so the mean time is infinite."
    cdf = partial(_at_default_times, population, float(mean), float(sd))
    worst = error
    if len(problem.times):
        cdf, worst = _table(solved).copy, float(np.fmax(error, solved.error[1]))  # type: ignore[assignment]
    population.issue_warnings(solved, worst)
    info = {"states": max(part.states for part in parts), "cells_solved": len(parts)}
    info["reachable"] = any(part.is_reachable for part in parts)
    figures = min(1.0, probability) if probability >= 0 else math.nan, mean, sd, error
    return FirstPassage(problem.network.name, problem.target, figures, note, cdf, info, bound)


def _part(has_times: bool, passage: FirstPassage) -> _Part:
    square = (
        math.inf
        if math.isinf(passage.mean)
        else passage.mean * passage.mean + passage.sd * passage.sd
    )
    values = np.array([passage.probability, passage.mean, square])
    table, info = passage.cdf if has_times else None, passage.info
    errors = passage.error_estimate, passage.error_bound
    return _Part(values, *errors, table, info.get("states", 0), info.get("reachable", True))


def _distance(parts: Sequence[_Part]) -> Distance:
    """The relative gap in the finite moments, and that in the table as a share of its largest."""
    moments = np.array([part.values for part in parts])
    moments = moments[:, np.isfinite(moments).all(axis=0)]
    arrived = np.array([() if x.table is None else x.table["probability"] for x in parts])

    def distance(one: Floats, other: Floats) -> Floats:
        gaps = np.abs((one - other) @ moments) / np.maximum(one @ moments, 1e-300)
        gap = np.abs((one - other) @ arrived).max(initial=0) / (one @ arrived).max(initial=1e-300)
        return np.array([gaps.max(initial=0), gap])

    return distance


def _table(solved: Solved) -> pd.DataFrame:
    """That of `FirstPassage.cdf`."""
    tables = [part.table for part in solved.parts]
    columns = ["probability", "density", "error_bound"]
    stack = np.array([one[columns].assign(error_estimate=one.iloc[:, -1]) for one in tables])
    table = pd.DataFrame(np.tensordot(solved.weights, stack, 1), tables[0].index)
    table.columns = pd.Index([*columns, "error_estimate"])
    table["error_estimate"] += solved.error[1] * table["probability"].max()
    lost = abs(1 - solved.cells.weights.sum()) + 1e-12
    table["error_bound"] += lost if solved.is_exact else math.nan
    return table


def _at_default_times(population: Population, mean: float, sd: float) -> pd.DataFrame:
    """The table at times that cover the arrivals of nearly all cells."""
    from sbml_dcme.methods.listed.passage.cdf import default_times

    problem = population.problem
    if math.isfinite(sd):
        times = default_times(mean, min(sd, 3 * mean))
    else:
        ends = population.solve(lambda one: one.cdf.index[-1], lambda _: lambda *_: 0.0, True)
        last = np.quantile(ends.parts, _COVERED, weights=ends.weights, method="inverted_cdf")
        times = default_times(float(last), 0.0)
    again = Population(population.method, replace(problem, times=times), not population.joined)

    def arrivals(passage: FirstPassage) -> _Part:
        return _part(True, passage)._replace(values=np.zeros(0))

    return _table(again.solve(arrivals, _distance, True))
