"""Solves the points of a sweep, and makes its table."""

import math
import re
from collections.abc import Generator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.errors import AccuracyWarning, ModelWarning, warn
from sbml_dcme.executors import as_executor, gathered
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.registry import method_named
from sbml_dcme.network.network import Network
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.names import axis_label, distinct
from sbml_dcme.studies.grid import Grid, planned
from sbml_dcme.studies.points import Job, Outcome, outcomes

_OUR_COLUMNS = ("error_estimate", "error_bound", "states", "failure")

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(e[-+]?\d+)?")


def sweep_table(job: Job, grid: Grid, labels: list[Any], executor: Any) -> pd.DataFrame:
    """The table of `sweep`, with these labels for the means."""
    table = partial(_table, grid, labels, list(job.species), network_of(job.model))
    sweeping = stage("Sweeping", len(grid.order), "points")
    finished = gathered(_solved(job, grid, executor), sweeping, table)
    _warn_once([finished[row] for row in sorted(finished)])
    return table(finished)


def _solved(job: Job, grid: Grid, executor: Any) -> Generator[tuple[int, Outcome], None, None]:
    # Hints are for one network, and cells that differ have many.
    method = Method(job.method) if network_of(job.model).variation else method_named(job.method)
    points = planned(grid, method, job.pose)
    if executor is not None:
        yield from outcomes(as_executor(executor), job, points)
        return
    memory: dict[Any, Any] = {}
    for point in points:
        with showing(False):
            outcome = job.solve(point, memory)
        yield point.row, outcome


def _table(
    grid: Grid,
    labels: list[Any],
    species: list[str],
    network: Network,
    finished: dict[int, Outcome],
) -> pd.DataFrame:
    rows = sorted(finished)
    found = [finished[row] for row in rows]
    means = np.array([one.means or [math.nan] * len(labels) for one in found])
    ours = [*_OUR_COLUMNS, *["probability"] * bool(species)]
    parameters = distinct(grid.names, ours)
    counts = distinct(species, [*ours, *parameters])
    names = parameters + distinct(labels, [*ours, *parameters, *counts])
    numbers = np.hstack([grid.values[rows], means.reshape(len(rows), len(labels))])
    index = pd.RangeIndex(len(rows)) if len(rows) == len(grid.order) else pd.Index(rows, dtype=int)
    table = pd.DataFrame(numbers, index, names)
    for name, kind in zip(_OUR_COLUMNS, (float, float, np.int64, object), strict=True):
        table[name] = pd.Series([getattr(one, name) for one in found], index, dtype=kind)
    if species:
        table = _by_count(table, [one.marginal for one in found], [*counts, "probability"])
        table.attrs["marginal"] = counts
    shown = {name: network.label(name) for name in names if name in network.names}
    shown |= {column: axis_label(x, network) for column, x in zip(counts, species, strict=True)}
    table.attrs.update(parameters=parameters, labels=shown)
    return table


def _by_count(
    points: pd.DataFrame, marginals: list[pd.DataFrame | None], columns: list[str]
) -> pd.DataFrame:
    """Each point's row once for each row of its marginal. One that failed has a row of NaN."""
    unknown = pd.DataFrame(math.nan, [0], columns)
    parts = [unknown if one is None else one.set_axis(columns, axis=1) for one in marginals]
    table = points.iloc[np.repeat(np.arange(len(parts)), [len(part) for part in parts])]
    table, ours = table.reset_index(drop=True), len(_OUR_COLUMNS)
    rows = pd.concat(parts or [unknown[:0]], ignore_index=True)
    return pd.concat([table.iloc[:, :-ours], rows, table.iloc[:, -ours:]], axis=1)


def _warn_once(found: list[Outcome]) -> None:
    """Warnings that differ only in their numbers are of one kind, and the first stands for all."""
    kinds: dict[str, str] = {}
    for outcome in found:
        for message in outcome.warnings:
            kinds.setdefault(_NUMBER.sub("", message), message)
    for message in kinds.values():
        warn(message, ModelWarning)
    doubtful = [outcome.failure for outcome in found if outcome.failure and outcome.is_solved]
    if doubtful:
        warn(
            f"{len(doubtful)} of {len(found)} points may miss tol; the column `failure` marks "
            f"them. The first: {doubtful[0]}",
            AccuracyWarning,
        )
