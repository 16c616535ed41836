"""Independent stochastic runs, read like a time course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.network import Network
from sbml_dcme.results.confidence import (
    mean_and_sd,
)
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.names import column_name, formula_of, species_in_brief
from sbml_dcme.results.records import Record
from sbml_dcme.results.sample import NOTHING_PROVED, Sample, counts_in
from sbml_dcme.results.tables import LongTable, check_keys, in_parts, sorted_by
from sbml_dcme.results.time_course import TimeCourse, means_and_sds, side_by_side

RUNS_HEADING = "Molecule counts, with the standard error of each mean"


class Simulation(TimeCourse):
    """The counts of independent runs at each reported time.

    `mean` and `sd` are those of the runs. `info` has the number of `runs` and the `seed`.
    """

    _headings = (("mean", "mean"), ("standard_error", "error"), ("sd", "sd"))

    def __init__(
        self,
        network: Network,
        networks: Sequence[Network],
        times: Floats,
        counts: NDArray[Any],
        info: dict[str, Any],
    ) -> None:
        moments = zip(networks, counts, times.tolist(), strict=True)
        self._counts, self._laws = counts, [Sample(*moment) for moment in moments]
        super().__init__(network, [Distribution(law) for law in self._laws], info)

    @cached_property
    def standard_error(self) -> pd.DataFrame:
        """The standard error of each `mean`."""
        runs = self._counts.shape[1]
        return self.sd / (math.sqrt(runs) if runs > 1 else math.nan)

    @cached_property
    def paths(self) -> pd.DataFrame:
        """A row per run and time: `run`, `time`, and the columns of `mean`."""
        table = self._rows(slice(None))
        for name in self._names[len(self._network.species) :]:
            table[self._column(name)] = self._values(name).T.ravel()
        return table

    @cached_property
    def _names(self) -> list[str]:
        return list(means_and_sds(self._snapshots[0]))

    def _column(self, name: str) -> str:
        return column_name(name, self._network, ("run",))

    def _values(self, name: str) -> NDArray[Any]:
        """By time and run."""
        if name in self._network.species:
            return self._counts[:, :, self._network.species.index(name)]
        return np.array([law.column(formula_of(name, law.network)) for law in self._laws])

    @cached_property
    def _tables(self) -> NDArray[Any]:
        """The mean and the sd, by time and name."""
        columns = [mean_and_sd(self._values(name)) for name in self._names]
        return np.moveaxis(np.reshape(columns, (len(columns), 2, len(self._times))), 0, -1)

    def _table(self, which: int) -> pd.DataFrame:
        return pd.DataFrame(self._tables[which], self._times, self._names)

    def _rows(self, rows: slice) -> pd.DataFrame:
        times, runs, _ = self._counts.shape
        run, moment = np.divmod(np.arange(*rows.indices(times * runs)), times)
        columns = [self._column(name) for name in self._network.species]
        table = pd.DataFrame(self._counts[moment, run].astype(np.int64), columns=columns)
        table.insert(0, "time", self._times[moment])
        table.insert(0, "run", run)
        return table

    def _summary(self) -> str:
        first, last, count = self._times[0], self._times[-1], len(self._times)
        span = f"time {last:g}" if count == 1 else f"{count} times from {first:g} to {last:g}"
        runs = self._counts.shape[1]
        return f"{species_in_brief(self._network)} at {span}, {runs:,} run{'s' * (runs != 1)}"

    def _findings(self) -> list[str]:
        info = self.info
        done = f"{info['runs']:,} runs with the seed {info['seed']}, {info['firings']:,} firings."
        return [done, NOTHING_PROVED]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return {RUNS_HEADING: side_by_side(self)}

    def _record(self) -> Record:
        tables: dict[str, pd.DataFrame | LongTable] = {
            name: getattr(self, name) for name in ("mean", "sd", "standard_error")
        }
        tables["paths"] = in_parts(math.prod(self._counts.shape[:2]), self._rows)
        details = {"network": self._network, "parameters": self._changes()}
        return Record("simulate", self._network.name, {"info": self.info}, tables, details)

    @classmethod
    def _from_record(cls, record: Record) -> Simulation:
        network, times = record.details["network"], record.table("mean").index.to_numpy(float)
        networks = [
            replace(network, parameters={**network.parameters, **changes}) if changes else network
            for changes in record.details["parameters"]
        ]
        paths = sorted_by(record.table("paths"), 2)
        check_keys(paths["run"], np.arange(len(paths)) // len(times))
        check_keys(paths["time"], np.resize(times, len(paths)))
        counts = counts_in(
            paths[[column_name(x, network, ("run",)) for x in network.species]], network
        )
        counts = counts.reshape(record.figures["info"]["runs"], len(times), len(network.species))
        return cls(network, networks, times, counts.swapaxes(0, 1), record.figures["info"])
