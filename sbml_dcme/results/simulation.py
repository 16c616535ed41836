"""Independent stochastic runs, read like a time course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.network import Network
from sbml_dcme.options import check_whole
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.confidence import mean_and_sd, two_digits
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.names import column_name, formula_of, ids_asked, species_in_brief
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture
from sbml_dcme.results.sample import NOTHING_PROVED, Sample, counts_in
from sbml_dcme.results.tables import LongTable, check_keys, in_parts, sorted_by
from sbml_dcme.results.time_course import TimeCourse, means_and_sds, side_by_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RUNS_HEADING = "Molecule counts, with the standard error of each mean"

_VALUES_AT_ONCE = 1 << 20
_MOST_SPECIES_WITH_PATHS = 4


class Simulation(TimeCourse):
    """The counts of independent runs at each reported time.

    `mean` and `sd` are those of the runs. `info` has the number of `runs` and the `seed`. A method
    that estimates the error of P(X <= x) gives `errors`: by time, that and the bias in it.
    """

    _headings = (("mean", "mean"), ("standard_error", "error"), ("sd", "sd"))

    def __init__(
        self,
        network: Network,
        networks: Sequence[Network],
        times: Floats,
        counts: NDArray[Any],
        info: dict[str, Any],
        errors: Any = None,
    ) -> None:
        self._counts, self._laws = counts, []
        self._errors = [] if errors is None else np.asarray(errors).tolist()
        for place, moment in enumerate(zip(networks, counts, times.tolist(), strict=True)):
            error, bias = self._errors[place] if self._errors else (None, 0.0)
            self._laws.append(Sample(*moment, None if error is None else Accuracy(error), bias))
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

    def plot(
        self,
        *species: str,
        ax: Axes | None = None,
        heatmap: bool = False,
        log: bool = False,
        **style: Any,
    ) -> Axes:
        """Draw as `TimeCourse.plot` does; or, with `paths=3`, three single runs instead of means.

        Runs of an oscillator drift out of step, so their mean looks damped although no run is.
        """
        if not (paths := style.pop("paths", 0)):
            return super().plot(*species, ax=ax, heatmap=heatmap, log=log, **style)
        from sbml_dcme.results.time_plots import plot_paths

        if heatmap:
            raise ModelError("A heat map shows no single paths. Leave out `paths` or `heatmap`.")
        paths, network = check_whole("paths", paths, most=self._counts.shape[1]), self._network
        names = ids_asked(species or self._widest(_MOST_SPECIES_WITH_PATHS), network)
        curves = {network.label(name): self._values(name)[:, :paths] for name in names}
        return plot_paths(self._times.to_numpy(), curves, ax, log, style)

    @cached_property
    def _names(self) -> list[str]:
        return list(means_and_sds(self._snapshots[0]))

    def _column(self, name: str) -> str:
        return column_name(name, self._network, ("run",))

    def _values(self, name: str, times: slice = slice(None)) -> NDArray[Any]:
        """By time and run."""
        if name in self._network.species:
            return self._counts[times, :, self._network.species.index(name)]
        return np.array([law.column(formula_of(name, law.network)) for law in self._laws[times]])

    @cached_property
    def _tables(self) -> NDArray[Any]:
        """The mean and the sd, by time and name. A few times are taken at once, to save memory."""
        tables = np.empty((2, len(self._times), len(self._names)))
        size = max(1, _VALUES_AT_ONCE // self._counts.shape[1])
        for first in range(0, len(self._times), size):
            times = slice(first, first + size)
            for column, name in enumerate(self._names):
                tables[:, times, column] = mean_and_sd(self._values(name, times))
        return tables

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
        size = f"{runs:,} run{'s' * (runs != 1)}"
        error = f", {self._worst().in_brief()}" if self._errors else ""
        return f"{species_in_brief(self._network)} at {span}, {size}{error}"

    def _findings(self) -> list[str]:
        info = self.info
        done = f"{info['runs']:,} runs with the seed {info['seed']}, {info['firings']:,} firings."
        if "exact_firings" in info:
            done += f" Leaps stood for all but {info['exact_firings']:,} of them."
        return [done, *self._accuracy_findings()]

    def _accuracy_findings(self) -> list[str]:
        return [*(super()._accuracy_findings() if self._errors else ()), NOTHING_PROVED]

    def _subject(self, task: str) -> str:
        return "Simulation"

    def _counts_shown(self) -> pd.DataFrame:
        return with_errors(self)

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return {RUNS_HEADING: with_errors(self)}

    def _pictures(self) -> dict[str, Picture]:
        def draw_path(figure: Any) -> None:
            self.plot(paths=1, ax=figure.subplots())

        one_run = {"One of the runs, at the reported times.": draw_path}
        return super()._pictures() | (one_run if len(self._times) > 1 else {})

    def _record(self) -> Record:
        tables: dict[str, pd.DataFrame | LongTable] = {
            name: getattr(self, name) for name in ("mean", "sd", "standard_error")
        }
        tables["paths"] = in_parts(math.prod(self._counts.shape[:2]), self._rows)
        details: dict[str, Any] = {"network": self._network, "parameters": self._changes()}
        if self._errors:
            tables["errors"], details["errors"] = self.errors, self._errors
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
        info, errors = record.figures["info"], record.details.get("errors")
        return cls(network, networks, times, counts.swapaxes(0, 1), info, errors)


def with_errors(simulation: Simulation) -> pd.DataFrame:
    """A table for people: each species' mean, its standard error to two digits, and its sd."""
    table = side_by_side(simulation)
    table.iloc[:, 1::3] = table.iloc[:, 1::3].map(two_digits)
    return table
