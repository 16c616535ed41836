"""Landscapes at several times."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from numbers import Real
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import error_in_brief, error_in_words
from sbml_dcme.results.distribution import MODES_HEADING, Distribution, split_landscape
from sbml_dcme.results.names import axis_label, ids_asked, species_in_brief
from sbml_dcme.results.questions import Checker, StoredErrors
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture, Result, network_in
from sbml_dcme.results.tables import LongTable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COUNTS_HEADING = "Molecule counts and the error of each landscape"

_MOST_CURVES = 8


def _proved(bound: float, estimate: float) -> float:
    """After a start whose error is only estimated, the bound measures from that start alone."""
    return math.nan if estimate > bound else bound


def _in_brief(bound: float, estimate: float) -> str:
    return error_in_brief(bound, estimate).removesuffix(" (proved)")


class Snapshot(Distribution):
    """The distribution at one `time`, within `error_bound` of the true one in total variation.

    `error_estimate` is larger only after a start whose own error is estimated and not proved.
    """

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        time: float,
        error_bound: float,
        error_estimate: float,
        *,
        checker: Checker | None = None,
    ) -> None:
        super().__init__(network, states, probabilities, time, checker=checker)
        self.time, self.error_bound = time, float(error_bound)
        self.error_estimate = float(error_estimate)

    def _means_and_sds(self) -> dict[str, tuple[float, float]]:
        """For every species of the file, also those that cannot vary, and every rule that can."""
        means, sds = self.moments["mean"].to_dict(), self.moments["sd"].to_dict()
        network = self._network
        rules = [name for name in network.definitions if name in means]
        return {
            name: (means[name], sds[name]) if name in means else (self._counts(name)[0], 0.0)
            for name in (*network.species, *network.other_species, *rules)
        }

    @property
    def _proved(self) -> float:
        return _proved(self.error_bound, self.error_estimate)

    def _summary(self) -> str:
        error = _in_brief(self._proved, self.error_estimate)
        return f"time {self.time:g}, {len(self._probabilities):,} states, {error}"

    def _findings(self) -> list[str]:
        return [f"At time {self.time:g}.", *super()._findings()]

    def _record(self) -> Record:
        record = super()._record()
        record.figures["time"] = self.time
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        result = super()._from_record(record)
        result.time = record.number("time")
        return result


class TimeCourse(Result):
    """The distribution at each reported time.

    `errors` has the proved `error_bound` of each time. `info` says what the solve did.
    """

    _kind = "TimeCourse"
    _headings: tuple[tuple[str, str], ...] = (("mean", "mean"), ("sd", "sd"))

    def __init__(
        self, network: Network, snapshots: Sequence[Snapshot], info: dict[str, Any]
    ) -> None:
        self._network, self._snapshots, self.info = network, snapshots, info
        self._times = pd.Index([snapshot.time for snapshot in snapshots], name="time")
        bounds = [snapshot.error_bound for snapshot in snapshots]
        estimates = [snapshot.error_estimate for snapshot in snapshots]
        self.errors = pd.DataFrame({"error_bound": bounds}, index=self._times)
        if estimates != bounds:
            self.errors["error_estimate"] = estimates

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The mean count of each species (columns) at each time (rows)."""
        return self._table(0)

    @cached_property
    def sd(self) -> pd.DataFrame:
        """The standard deviation of each species (columns) at each time (rows)."""
        return self._table(1)

    def at(self, time: float) -> Snapshot:
        """The distribution at one of the reported times."""
        if not isinstance(time, Real) or not math.isfinite(time):
            raise ModelError(f"The time must be a finite number, not {repr(time)[:80]}.")
        nearest = self._snapshots[int(np.abs(self._times.to_numpy() - float(time)).argmin())]
        if not math.isclose(nearest.time, time, rel_tol=1e-9):
            raise ModelError(
                f"The time course has no result at time {float(time):.10g}; the nearest is at "
                f"{nearest.time:.10g}. Ask for the time with times=[...]."
            )
        return nearest

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species alone at each time: `time`, the counts, `probability`."""
        tables = [snapshot.marginal(*species) for snapshot in self._snapshots]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "time", np.repeat(self._times, [len(part) for part in tables]))
        return table

    def plot(
        self,
        *species: str,
        ax: Axes | None = None,
        heatmap: bool = False,
        log: bool = False,
        **style: Any,
    ) -> Axes:
        """Draw means with a band of one standard deviation; by default, of those that vary most.

        Args:
            heatmap: draw one species' whole marginal over time, since a band hides two modes.
            log: give the counts a logarithmic axis, or the heat map logarithmic colours.
            style: for matplotlib, such as `label`, `color` or `cmap`.
        """
        from sbml_dcme.results.time_plots import plot_marginal_over_time, plot_means

        network = self._network
        names = ids_asked(species or self._widest(1 if heatmap else _MOST_CURVES), network)
        if heatmap and len(names) > 1:
            raise ModelError(f"A heat map shows one species, not {len(names)}.")
        if heatmap:
            label = axis_label(names[0], network)
            return plot_marginal_over_time(self.marginal(*names), label, ax, log, style)
        mean, sd = self.mean.reindex(columns=names), self.sd.reindex(columns=names, fill_value=0)
        for name in set(names) - set(self.mean):
            mean[name] = [snapshot.expectation(name) for snapshot in self._snapshots]
        mean.columns = sd.columns = pd.Index([network.label(name) for name in names])
        unit = "value" if set(names) & set(network.definitions) else "molecules"
        return plot_means(mean, sd, unit, ax, log, style)

    def __repr__(self) -> str:
        return f"<{self._kind} of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>{self._kind}</b> of {escape(self._network.name)}"
        shown = self._side_by_side().to_html(max_rows=12, max_cols=16)
        return f"<p>{title}: {escape(self._summary())}</p>{shown}"

    def _side_by_side(self) -> pd.DataFrame:
        columns = [
            getattr(self, kind)[name].rename(f"{self._network.label(str(name))} {heading}")
            for name in self.mean
            for kind, heading in self._headings
        ]
        return pd.concat(columns, axis=1)

    def _widest(self, most: int) -> list[str]:
        """The species that vary most, in the model's order."""
        spread = self.sd.max() + self.mean.max() - self.mean.min()
        spread = spread.drop(list(self._network.definitions), errors="ignore")
        widest = spread[spread >= spread.max() / 20].nlargest(most).index
        return [name for name in spread.index if name in widest]

    @cached_property
    def _moments(self) -> list[dict[str, tuple[float, float]]]:
        return [snapshot._means_and_sds() for snapshot in self._snapshots]

    def _table(self, which: int) -> pd.DataFrame:
        rows = [[pair[which] for pair in row.values()] for row in self._moments]
        return pd.DataFrame(rows, index=self._times, columns=list(self._moments[0]), dtype=float)

    def _summary(self) -> str:
        first, last, count = self._times[0], self._times[-1], len(self._times)
        times = (
            f"at time {last:g}" if count == 1 else f"at {count} times from {first:g} to {last:g}"
        )
        error = _in_brief(*self._worst_errors())
        states = f"{self.info['states']:,} states, " if "states" in self.info else ""
        return f"{species_in_brief(self._network)} {times}, {states}{error}"

    def _worst_errors(self) -> tuple[float, float]:
        """What is proved of all times, and what is estimated."""
        worst = self.errors.max()
        estimate = worst.get("error_estimate", worst["error_bound"])
        return _proved(worst["error_bound"], estimate), estimate

    def _findings(self) -> list[str]:
        finding, meaning = error_in_words(*self._worst_errors(), None)
        return [finding.replace("Error", "Error at every time"), meaning]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        tables = {COUNTS_HEADING: self._side_by_side().join(self.errors)}
        if self._snapshots:
            last = self._snapshots[-1]
            names = last._widest(2)
            shown = " and ".join(self._network.label(name) for name in names)
            modes = last.modes(*names).rename(columns=self._network.label)
            tables = {MODES_HEADING.format(f"{shown} at time {last.time:g}"): modes, **tables}
        return tables

    def _pictures(self) -> dict[str, Picture]:
        def draw_marginals(figure: Any) -> None:
            from sbml_dcme.results.plots import grid_of_panels

            for name, ax in zip(names, grid_of_panels(figure, len(names), 2), strict=True):
                self.plot(name, ax=ax, heatmap=True)

        names = self._widest(4)
        pictures: dict[str, Picture] = {"Means": lambda figure: self.plot(ax=figure.subplots())}
        return pictures | ({"Marginals over time": draw_marginals} if self._snapshots else {})

    def _changes(self) -> list[dict[str, float]]:
        """At each time, the parameters that events have changed."""
        before = self._network.parameters
        return [
            {k: v for k, v in snapshot._network.parameters.items() if v != before.get(k)}
            for snapshot in self._snapshots
        ]

    def _record(self) -> Record:
        def parts() -> Iterator[pd.DataFrame]:
            for snapshot in self._snapshots:
                for part in snapshot._landscape_in_parts().parts():
                    part.insert(0, "time", float(snapshot.time))
                    yield part

        lengths = [len(snapshot._probabilities) for snapshot in self._snapshots]
        return Record(
            "time_course",
            self._network.name,
            {"info": self.info},
            {
                "mean": self.mean,
                "sd": self.sd,
                "errors": self.errors,
                "landscape": LongTable(sum(lengths), parts),
            },
            {"network": self._network, "lengths": lengths, "parameters": self._changes()},
        )

    @classmethod
    def _from_record(cls, record: Record) -> TimeCourse:
        if "landscape" not in record.tables:
            return _Means(record)
        table, errors, network = (
            record.table("landscape"),
            record.table("errors"),
            record.details["network"],
        )
        snapshots, ends = [], np.cumsum([0, *record.details["lengths"]])
        for place, (time, row) in enumerate(errors.iterrows()):
            parameters = {**network.parameters, **record.details["parameters"][place]}
            snapshots.append(
                Snapshot(
                    replace(network, parameters=parameters),
                    *split_landscape(table.iloc[ends[place] : ends[place + 1], 1:]),
                    float(time),  # type: ignore[arg-type]
                    row["error_bound"],
                    row.get("error_estimate", row["error_bound"]),
                    checker=StoredErrors(),
                )
            )
        return TimeCourse(network, snapshots, record.figures["info"])


class _Means(TimeCourse):
    """A time course that was saved without its landscapes: moments, and perhaps some marginals."""

    def __init__(self, record: Record) -> None:
        self.mean, self.sd, self.errors = map(record.table, ("mean", "sd", "errors"))
        self._network, self._times = network_in(record, self.mean.columns), self.mean.index
        self._snapshots, self.info, self._tables = [], {}, record.tables

    def at(self, time: float) -> NoReturn:
        raise ModelError(
            "This time course was saved without its landscapes. It has `mean`, `sd`, `errors` and "
            "the marginals that were asked for. Solve the model again and save that."
        )

    def marginal(self, *species: str) -> pd.DataFrame:
        columns = ["time", *ids_asked(species, self._network), "probability"]
        for table in self._tables.values():
            if isinstance(table, pd.DataFrame) and list(table) == columns:
                return table.copy()
        return self.at(0)

    def _record(self) -> Record:
        return Record("time_course", self._network.name, {}, self._tables, kind="TimeCourse")
