"""A fitted model beside its cells, sample by sample: histograms, and the goodness of fit.

A *sample* is the cells of one time and condition. Where those are too few for a histogram, as when
every cell has a volume of its own, they are pooled over what varies so finely.

The *distance* of a sample is Kolmogorov's: the largest gap between the cumulative distributions of
the cells and of the model, over each measured column and the sum of the counts. Pooling would hide
cells that are too high at one end of a pooled column and too low at the other. So the halves and
quarters of the sample along each such column count too, each gap times the square root of the
part's share of the cells, which gives all gaps about the same scatter.

The p-value comes from a parametric bootstrap, in which each simulated experiment is fitted again by
one Newton step.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Flags, Floats, Integers, distinct_rows
from sbml_dcme.inference.detection import Tally
from sbml_dcme.inference.information import NEGLIGIBLE
from sbml_dcme.inference.likelihood import Evaluation, Likelihood
from sbml_dcme.inference.optimiser import CONVERGED
from sbml_dcme.options import random_numbers

_MOST_LEVELS, _FEWEST_CELLS = 12, 20
_REPLICATES = 999
_UNSEEN = 1e-6
_SHOWN_BINS = 40
_MOST_STEPS, _STEPS_OF_PARTS = 2000, 50
"""The points at which cumulative distributions are compared, in a sample and in a part of it."""

_MOST_DRAWS = 1 << 20
_UNKNOWN = 1e-2
"""With less information, a logarithm is uncertain by over 10, and a Newton step is no refit."""


class _Batch(NamedTuple):
    """Cells with one distribution. Each `observed` row stands for `weights` of them.

    Of the columns that are measured, the first are `counted` and the others are intensities.
    """

    labels: tuple[str, ...]
    counted: int
    observed: Floats
    weights: Integers
    tally: Tally


class _Scale(NamedTuple):
    """The place of each of a batch's `outcomes` and `observed` rows, among `length` in order."""

    outcomes: Integers
    observed: Integers
    length: int


class _Gaps:
    """Cells against the model on one scale. Column 0 of `_cells` is real, the others simulated."""

    def __init__(self, length: int, parameters: int) -> None:
        self._cells = np.zeros((length, 1 + _REPLICATES))
        self._model, self._slopes = np.zeros(length), np.zeros((length, parameters))
        self.size = 0

    def add(self, batch: _Batch, scale: _Scale) -> None:
        tally = batch.tally
        self.size += tally.size
        np.add.at(self._cells[:, 0], scale.observed, batch.weights)
        np.add.at(self._model, scale.outcomes, tally.size * tally.chances / tally.chances.sum())
        np.add.at(self._slopes, scale.outcomes, tally.size * tally.changes)

    def add_simulated(self, places: Integers, replicates: Integers, cells: Any) -> None:
        np.add.at(self._cells, (places, 1 + replicates), cells)

    def largest(self, refits: Floats) -> Floats:
        """The largest gap of each column, in cells, once its parameters have moved so far."""
        excess = self._cells - self._model[:, None] - self._slopes @ refits.T
        return np.abs(np.cumsum(excess, axis=0)).max(axis=0)


class Comparison:
    """The samples of an evaluation, by their `keys`: a table of their times and conditions."""

    def __init__(self, likelihood: Likelihood, found: Evaluation) -> None:
        cells, self._batches, members = likelihood.experiment.cells, list[_Batch](), []
        for solution in found.solutions:
            tallies = solution.tallies(likelihood.names)
            for group, parts in zip(solution.groups, tallies, strict=True):
                labels = (*group.labels, *(one.label for one in group.intensities))
                seen = np.hstack([group.counts, group.readings])
                for places, counts, chances, changes, size in parts:
                    kept = chances > NEGLIGIBLE
                    tally = Tally(places, counts[kept], chances[kept], changes[kept], size)
                    rows = seen[group.places[places]], group.repeats[places]
                    self._batches.append(_Batch(labels, len(group.labels), *rows, tally))
                    members.append(group.rows[places])
        columns = cells.values | ({} if cells.times is None else {"time": cells.times})
        self._means = {
            name: np.array([_mean(column[rows]) for rows in members])
            for name, column in columns.items()
        }
        names = [*likelihood.experiment.setting_names, *["time"] * (cells.times is not None)]
        weights = np.concatenate([batch.weights for batch in self._batches])
        names = _unpooled({name: columns[name][np.concatenate(members)] for name in names}, weights)
        keys = np.array([self._means.pop(name) for name in names]).reshape(-1, len(members)).T
        first, self._samples = distinct_rows(keys)
        self._keys = keys[first], names
        sizes = [tally.size for tally in self.tallies]
        self._sizes = np.bincount(self._samples, sizes).astype(np.int64)

    @property
    def keys(self) -> pd.DataFrame:
        """The time and the conditions of each sample."""
        return pd.DataFrame(self._keys[0], columns=self._keys[1])

    @property
    def tallies(self) -> list[Tally]:
        """The distributions of all the cells."""
        return [batch.tally for batch in self._batches]

    def histograms(self) -> pd.DataFrame:
        """For each `measured` column, `sample` and `count`: the `cells`, and the `probability`.

        For an intensity, `count` is the middle of a bin that has a `width`.
        """
        found, parts, keys = defaultdict(list), [], self.keys
        for sample, batch in zip(self._samples, self._batches, strict=True):
            for column, label in enumerate(batch.labels):
                found[label, sample].append((batch, column))
        for (label, sample), columns in sorted(found.items(), key=lambda item: item[0][1]):
            batch, column = columns[0]
            table = _by_count(columns) if column < batch.counted else _by_bin(columns)
            table["probability"] /= table["cells"].sum()
            name = ", ".join(f"{key} {value:g}" for key, value in keys.loc[sample].items())
            table.insert(0, "sample", name)
            table.insert(0, "measured", label)
            parts.append(table[(table["cells"] > 0) | (table["probability"] > _UNSEEN)])
        return pd.concat(parts, ignore_index=True)

    def goodness(self, information: Floats, free: Flags, seed: Any) -> pd.DataFrame:
        """The distances and p-values. The parameters that are not `free` lie at their bounds."""
        random, count = random_numbers(seed), len(information)
        gaps: dict[tuple[Any, ...], _Gaps] = {}
        scores, top = np.zeros((1 + _REPLICATES, count)), self._highest_count()
        for sample, batch, parts in zip(self._samples, self._batches, self._parts(), strict=True):
            tally, views = batch.tally, []
            for key, scale in _scales(batch, top, parts):
                if (sample, key) not in gaps:
                    gaps[sample, key] = _Gaps(scale.length, count)
                gaps[sample, key].add(batch, scale)
                views.append((gaps[sample, key], scale.outcomes))
            each = tally.changes / tally.chances[:, None]
            for outcomes, replicates, cells in _simulated(tally, random):
                np.add.at(scores, 1 + replicates, each[outcomes] * cells[:, None])
                for one, places in views:
                    one.add_simulated(places[outcomes], replicates, cells)
        sizes, directions = np.linalg.eigh(information * np.outer(free, free))
        known = directions[:, sizes > _UNKNOWN]
        refits = (scores @ known / sizes[sizes > _UNKNOWN]) @ known.T
        distances, ties = np.zeros((len(self._sizes), 1 + _REPLICATES)), np.zeros(len(self._sizes))
        for (sample, _), one in gaps.items():
            unit = math.sqrt(one.size * float(self._sizes[sample]))
            distances[sample] = np.maximum(distances[sample], one.largest(refits) / unit)
            # The search stops this close to the maximum, which a Newton step hits exactly.
            tie = CONVERGED * (1 + one.largest(0 * refits)[1:].mean()) / unit
            ties[sample] = max(ties[sample], tie)
        p_values = (distances >= distances[:, :1] - ties[:, None]).mean(axis=1)
        found = {"cells": self._sizes, "distance": distances[:, 0], "p_value": p_values}
        return pd.concat([self.keys, pd.DataFrame(found)], axis=1)

    def _highest_count(self) -> float:
        tables = ((one, x) for one in self._batches for x in (one.tally.counts, one.observed))
        return max(table[:, : one.counted].sum(axis=1).max() for one, table in tables)

    def _parts(self) -> list[list[tuple[str, int, int]]]:
        """For each batch: the half and the quarter of its sample that it is in, by each column."""
        parts: list[list[tuple[str, int, int]]] = [[] for _ in self._batches]
        sizes = np.array([one.size for one in self.tallies], float)
        for name, means in self._means.items():
            for sample in range(len(self._sizes)):
                batches = np.flatnonzero(self._samples == sample)
                levels, middles = _quantiles(means[batches], sizes[batches])
                for batch in batches:
                    share = middles[np.searchsorted(levels, means[batch])]
                    parts[batch] += [(name, n, int(n * share)) for n in (2, 4) if len(levels) > 1]
        return parts


def _mean(values: Floats) -> float:
    """The mean, which for equal values is exactly theirs."""
    return float(values[0] + (values - values[0]).mean())


def _unpooled(columns: dict[str, Floats], weights: Integers) -> list[str]:
    """The columns that are left once samples are few or large. The finest go first."""
    names = list(columns)
    while names:
        kinds = distinct_rows(np.column_stack([columns[name] for name in names]))[1]
        if kinds.max() < _MOST_LEVELS or np.median(np.bincount(kinds, weights)) >= _FEWEST_CELLS:
            break
        names.remove(max(names, key=lambda name: len(np.unique(columns[name]))))
    return names


def _quantiles(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The different values, and the share of the weight that lies below the middle of each."""
    levels, kinds = np.unique(values, return_inverse=True)
    shares = np.bincount(kinds, weights) / weights.sum()
    return levels, np.cumsum(shares) - shares / 2


def _scales(batch: _Batch, top: float, parts: list[Any]) -> Iterator[tuple[Any, _Scale]]:
    """The scales on which a batch is compared, each with what names it within the sample.

    Cells of different means share a scale of quantiles, and so do intensities in different bins.
    """
    tables, counted = (batch.tally.counts, batch.observed), batch.counted
    columns: dict[Any, Any] = {
        label: (at < counted, [table[:, at] for table in tables])
        for at, label in enumerate(batch.labels)
    }
    if counted > 1:
        sums = [table[:, :counted].sum(axis=1) for table in tables]
        columns[batch.labels[:counted]] = (True, sums)
    step = math.ceil((top + 1) / _MOST_STEPS)
    length = int(top / step) + 2

    def by_quantile(values: list[Floats], steps: int) -> _Scale:
        levels, middles = _quantiles(values[0], batch.tally.chances)
        places = np.minimum(steps * middles, steps - 1).astype(np.int64)
        outcomes, observed = (places[np.searchsorted(levels[:-1], one)] for one in values)
        return _Scale(outcomes, observed, steps)

    for label, (is_count, values) in columns.items():
        if is_count:
            outcomes, observed = (np.ceil(one / step).clip(0, length - 1) for one in values)
            yield label, _Scale(outcomes.astype(np.int64), observed.astype(np.int64), length)
        else:
            yield label, by_quantile(values, _MOST_STEPS)
        if parts:
            coarse = by_quantile(values, _STEPS_OF_PARTS)
            yield from (((label, *part), coarse) for part in parts)


def _simulated(tally: Tally, random: np.random.Generator) -> Iterator[tuple[Any, Any, Any]]:
    """The bootstrap's cells, a share at a time: outcomes, replicates and numbers of cells."""
    chances = tally.chances / tally.chances.sum()
    width = min(tally.size, len(chances))
    shares = math.ceil(_REPLICATES * width / _MOST_DRAWS)
    for replicates in np.array_split(np.arange(_REPLICATES), min(shares, _REPLICATES)):
        if tally.size < len(chances):
            outcomes = random.choice(len(chances), len(replicates) * width, p=chances)
            cells = np.ones(len(outcomes))
        else:
            outcomes = np.tile(np.arange(width), len(replicates))
            cells = random.multinomial(tally.size, chances, len(replicates)).ravel().astype(float)
        yield outcomes, np.repeat(replicates, width), cells


def _by_count(columns: list[tuple[_Batch, int]]) -> pd.DataFrame:
    """The cells that have each count in a column of some batches, and those that the model has."""
    seen = np.concatenate([batch.observed[:, at] for batch, at in columns])
    possible = np.concatenate([batch.tally.counts[:, at] for batch, at in columns])
    counts, kinds = np.unique(np.concatenate([seen, possible]), return_inverse=True)
    weights = np.concatenate([batch.weights for batch, _ in columns])
    expected = np.concatenate([batch.tally.chances * batch.tally.size for batch, _ in columns])
    return pd.DataFrame(
        {
            "count": counts,
            "cells": np.bincount(kinds[: len(seen)], weights, len(counts)).astype(np.int64),
            "probability": np.bincount(kinds[len(seen) :], expected, len(counts)),
        }
    )


def _by_bin(columns: list[tuple[_Batch, int]]) -> pd.DataFrame:
    """The same for an intensity, in equal bins that cover the cells."""
    seen = np.concatenate([batch.observed[:, at] for batch, at in columns])
    weights = np.concatenate([batch.weights for batch, _ in columns])
    cells, edges = np.histogram(seen, _SHOWN_BINS, weights=weights)
    expected = np.zeros(_SHOWN_BINS)
    for batch, at in columns:
        tops, kinds = np.unique(batch.tally.counts[:, at], return_inverse=True)
        below = np.cumsum(np.bincount(kinds, batch.tally.chances))
        expected += batch.tally.size * np.diff(np.interp(edges, np.nan_to_num(tops), below, left=0))
    table = {"count": (edges[1:] + edges[:-1]) / 2, "cells": cells, "probability": expected}
    return pd.DataFrame(table).assign(width=edges[1] - edges[0])
