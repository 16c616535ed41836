"""A fitted model beside its cells, sample by sample: histograms, and the goodness of fit.

A *sample* is the cells of one time and condition. Where those are too few for a histogram, as when
every cell has a volume of its own, they are pooled over what varies so finely.

The *distance* of a sample is Kolmogorov's: the largest gap between the cumulative distributions of
the cells and of the model, over each measured column and their sum. Its p-value comes from a
parametric bootstrap, in which each simulated experiment is fitted again by one Newton step.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.inference.detection import Tally
from sbml_dcme.inference.information import NEGLIGIBLE
from sbml_dcme.inference.likelihood import Evaluation, Likelihood
from sbml_dcme.inference.start import generator

_MOST_LEVELS, _FEWEST_CELLS = 12, 20
_REPLICATES = 999
_UNSEEN = 1e-6


class _Batch(NamedTuple):
    """Cells with one distribution: the columns measured in them, their counts, and its tally."""

    labels: tuple[str, ...]
    observed: Integers
    tally: Tally


class Comparison:
    """The samples of an evaluation, by their `keys`: a table of their times and conditions."""

    def __init__(self, likelihood: Likelihood, found: Evaluation) -> None:
        self._batches: list[_Batch] = []
        rows = []
        for solution in found.solutions:
            tallies = solution.tallies(likelihood.names)
            for detector, parts in zip(solution.setup.detectors, tallies, strict=True):
                group, settings = detector.group, solution.setup.condition.settings
                for cells, counts, chances, changes in parts:
                    kept = chances > NEGLIGIBLE
                    tally = Tally(cells, counts[kept], chances[kept], changes[kept])
                    observed = group.counts[group.places[cells]]
                    self._batches.append(_Batch(group.labels, observed, tally))
                    rows.append(settings | ({} if likelihood.is_steady else {"time": group.time}))
        keys, sizes = pd.DataFrame(rows, range(len(rows))), [len(one.cells) for one in self.tallies]
        while True:
            table, self._samples = np.unique(keys.to_numpy(float), axis=0, return_inverse=True)
            self._sizes = np.bincount(self._samples, sizes).astype(np.int64)
            if len(table) <= _MOST_LEVELS or np.median(self._sizes) >= _FEWEST_CELLS:
                break
            keys = keys.drop(columns=keys.nunique().idxmax())
        self.keys = pd.DataFrame(table, columns=keys.columns)

    @property
    def tallies(self) -> list[Tally]:
        """The distributions of all the cells."""
        return [batch.tally for batch in self._batches]

    def histograms(self) -> pd.DataFrame:
        """For each `measured` column, `sample` and `count`: the `cells`, and the `probability`."""
        seen, expected = defaultdict(list), defaultdict(list)
        for sample, (labels, observed, tally) in zip(self._samples, self._batches, strict=True):
            for column, label in enumerate(labels):
                seen[label, sample].append(pd.Series(1, observed[:, column].astype(float)))
                shares = tally.chances * len(observed)
                expected[label, sample].append(pd.Series(shares, tally.counts[:, column]))
        parts = []
        for label, sample in sorted(seen, key=lambda pair: pair[1]):
            columns: dict[str, Any] = {
                "cells": seen[label, sample],
                "probability": expected[label, sample],
            }
            totals = {k: pd.concat(one).groupby(level=0).sum() for k, one in columns.items()}
            table = pd.DataFrame(totals).fillna(0).sort_index().astype({"cells": np.int64})
            table["probability"] /= table["cells"].sum()
            table = table[(table["cells"] > 0) | (table["probability"] > _UNSEEN)]
            name = ", ".join(f"{key} {value:g}" for key, value in self.keys.loc[sample].items())
            parts.append(
                table.rename_axis("count").reset_index().assign(measured=label, sample=name)
            )
        order = ["measured", "sample", "count", "cells", "probability"]
        return pd.concat(parts, ignore_index=True)[order]

    def goodness(self, spread: Floats, seed: Any) -> pd.DataFrame:
        """The distances and p-values. `spread` is the inverse of the information."""
        random, count = generator(seed), len(spread)
        top = max(
            max(one.tally.counts.sum(axis=1).max(), one.observed.sum(axis=1).max())
            for one in self._batches
        )
        length = int(top) + 2
        # Columns: the cells less the model, the same for each replicate, and the model's slopes.
        excess: dict[tuple[int, Any], Any] = defaultdict(float)
        cells: dict[tuple[int, Any], int] = defaultdict(int)
        scores = np.zeros((_REPLICATES, count))
        for sample, (labels, observed, tally) in zip(self._samples, self._batches, strict=True):
            size, chances = len(observed), tally.chances / tally.chances.sum()
            draws = random.multinomial(size, chances, _REPLICATES)
            scores += draws @ (tally.changes / chances[:, None])
            columns = np.column_stack(
                [-size * chances, (draws - size * chances).T, size * tally.changes]
            )
            for label, weights in _directions(labels):
                places = np.ceil(tally.counts @ weights).clip(0, length - 1).astype(np.int64)
                entries = (np.ones(len(places)), (places, np.arange(len(places))))
                part = sparse.csr_array(entries, shape=(length, len(places))) @ columns
                part[:, 0] += np.bincount(observed @ weights, minlength=length)
                excess[sample, label] += part
                cells[sample, label] += size
        refits = np.vstack([np.zeros(count), scores @ spread])
        distances = np.zeros((len(self.keys), 1 + _REPLICATES))
        for (sample, label), table in excess.items():
            gaps = np.cumsum(table[:, :-count] - table[:, -count:] @ refits.T, axis=0)
            gaps = np.abs(gaps).max(axis=0) / cells[sample, label]
            distances[sample] = np.maximum(distances[sample], gaps)
        p_values = (distances >= distances[:, :1] - 1e-9).mean(axis=1)
        found = {"cells": self._sizes, "distance": distances[:, 0], "p_value": p_values}
        return pd.concat([self.keys, pd.DataFrame(found)], axis=1)


def _directions(labels: tuple[str, ...]) -> Iterator[tuple[Any, Integers]]:
    yield from zip(labels, np.eye(len(labels), dtype=np.int64), strict=True)
    if len(labels) > 1:
        yield labels, np.ones(len(labels), np.int64)
