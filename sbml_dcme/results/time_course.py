"""Landscapes at several times."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from sbml_dcme.errors import ModelError
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.network import Network
from sbml_dcme.options import is_number
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import MODES_HEADING, Distribution
from sbml_dcme.results.names import axis_label, formula_of, ids_asked, is_shared, species_in_brief
from sbml_dcme.results.records import Record
from sbml_dcme.results.representation import Representation
from sbml_dcme.results.result import Picture, Result, made_from, network_in
from sbml_dcme.results.tables import Table, check_keys, sorted_by

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COUNTS_HEADING = "Molecule counts and the error of each landscape"

_MOST_CURVES = 8
_WITHOUT_LANDSCAPES = (
    "This time course was saved without its landscapes. It has `mean`, `sd`, `errors` and the "
    "marginals that were asked for. Solve the model again and save that."
)


class TimeCourse(Result):
    """The distribution at each reported time.

    `info` says what the solve did.
    """

    _headings: tuple[tuple[str, str], ...] = (("mean", "mean"), ("sd", "sd"))
    _saved_tables: Mapping[str, Table] = {}
    """All that there is of one that was saved without its landscapes."""

    def __init__(
        self,
        network: Network,
        snapshots: Sequence[Distribution],
        info: dict[str, Any],
        moments: Callable[[], list[pd.DataFrame]] | None = None,
    ) -> None:
        """`moments` gives those of all the snapshots, where it is quicker to check them at once."""
        self._all_moments = moments
        self._network, self._snapshots, self.info = network, snapshots, info
        self._times = pd.Index([snapshot.time for snapshot in snapshots], name="time")

    @cached_property
    def errors(self) -> pd.DataFrame:
        """By time, the proved `error_bound` or NaN, and the `error_estimate` if that differs."""
        bounds = [snapshot.error_bound for snapshot in self._snapshots]
        estimates = [snapshot.error_estimate for snapshot in self._snapshots]
        table = pd.DataFrame({"error_bound": bounds}, index=self._times)
        return table if estimates == bounds else table.assign(error_estimate=estimates)

    @cached_property
    def mean(self) -> pd.DataFrame:
        """The mean count of each species (columns) at each time (rows)."""
        return self._table(0)

    @cached_property
    def sd(self) -> pd.DataFrame:
        """The standard deviation of each species (columns) at each time (rows)."""
        return self._table(1)

    def at(self, time: float) -> Distribution:
        """The distribution at one of the reported times."""
        if not self._snapshots:
            raise ModelError(_WITHOUT_LANDSCAPES)
        if not is_number(time) or not math.isfinite(time):
            raise ModelError(f"The time must be a finite number, not {repr(time)[:80]}.")
        place = int(np.abs(self._times.to_numpy() - float(time)).argmin())
        if not math.isclose(self._times[place], time, rel_tol=1e-9):
            raise ModelError(
                f"The time course has no result at time {float(time):.10g}; the nearest is at "
                f"{self._times[place]:.10g}. Ask for the time with times=[...]."
            )
        return made_from(self._snapshots[place], self._model, self._tol)

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species alone at each time: `time`, the counts, `probability`."""
        if not self._snapshots:
            return self._saved_marginal(species)
        tables = [snapshot.marginal(*species) for snapshot in self._snapshots]
        table = pd.concat(tables, ignore_index=True)
        table.insert(0, "time", np.repeat(self._times, [len(part) for part in tables]))
        return table

    def variance_parts(self, species: str) -> pd.DataFrame:
        """By time, the `intrinsic` and `extrinsic` parts of a variance; see `Distribution`."""
        return pd.DataFrame([self.at(x).variance_parts(species) for x in self._times], self._times)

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
        return f"<{type(self).__name__} of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>{type(self).__name__}</b> of {escape(self._network.name)}"
        shown = self._counts_shown().to_html(max_rows=12, max_cols=16)
        return f"<p>{title}: {escape(self._summary())}</p>{shown}"

    def _counts_shown(self) -> pd.DataFrame:
        return side_by_side(self)

    def _saved_marginal(self, species: Sequence[str]) -> pd.DataFrame:
        columns = ["time", *ids_asked(species, self._network), "probability"]
        for table in self._saved_tables.values():
            if isinstance(table, pd.DataFrame) and list(table) == columns:
                return table.copy()
        raise ModelError(_WITHOUT_LANDSCAPES)

    def _widest(self, most: int) -> list[str]:
        """The species that vary most, in the model's order."""
        spread = self.sd.max() + self.mean.max() - self.mean.min()
        spread = spread.drop(list(self._network.definitions), errors="ignore")
        widest = spread[spread >= spread.max() / 20].nlargest(most).index
        return [name for name in spread.index if name in widest]

    @cached_property
    def _moments(self) -> list[dict[str, tuple[float, float]]]:
        if self._all_moments:
            for snapshot, table in zip(self._snapshots, self._all_moments(), strict=True):
                snapshot.moments = table
        return [means_and_sds(snapshot) for snapshot in self._snapshots]

    def _table(self, which: int) -> pd.DataFrame:
        rows = [[pair[which] for pair in row.values()] for row in self._moments]
        return pd.DataFrame(rows, index=self._times, columns=list(self._moments[0]), dtype=float)

    def _summary(self) -> str:
        first, last, count = self._times[0], self._times[-1], len(self._times)
        times = (
            f"at time {last:g}" if count == 1 else f"at {count} times from {first:g} to {last:g}"
        )
        states = f"{self.info['states']:,} states, " if "states" in self.info else ""
        return f"{species_in_brief(self._network)} {times}, {states}{self._worst().in_brief()}"

    def _worst(self) -> Accuracy:
        """What holds for all times."""
        worst = self.errors.max(skipna=False)
        bound = worst["error_bound"]
        return Accuracy.over_time(worst.get("error_estimate", bound), bound)

    def _findings(self) -> list[str]:
        return self._accuracy_findings()

    def _accuracy_findings(self) -> list[str]:
        worst = self._worst()
        measure = self._snapshots[0].representation.measure if self._snapshots else ""
        tol = self._tol if math.isnan(worst.bound) else None
        return worst.in_words(tol, measure, "Error at every time")

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        tables = {COUNTS_HEADING: side_by_side(self).join(self.errors)}
        if self._snapshots:
            last = self._snapshots[-1]
            names, _ = last._landscape_axes()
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
        means = "The mean counts. A band is one standard deviation between cells, not an error."
        pictures: dict[str, Picture] = {means: lambda figure: self.plot(ax=figure.subplots())}
        whole = "The whole distribution at each time, which may have modes that a mean hides."
        return pictures | ({whole: draw_marginals} if self._snapshots else {})

    def _changes(self) -> list[dict[str, float]]:
        """At each time, the parameters that events have changed."""
        before = self._network.parameters
        return [
            {k: v for k, v in snapshot._network.parameters.items() if v != before.get(k)}
            for snapshot in self._snapshots
        ]

    def _record(self) -> Record:
        if not self._snapshots:
            return Record("time_course", self._network.name, {}, dict(self._saved_tables))
        laws = [snapshot.representation for snapshot in self._snapshots]
        tables = [law.table() for law in laws]

        def parts() -> Iterator[pd.DataFrame]:
            for time, table in zip(self._times, tables, strict=True):
                for part in table.parts():
                    part.insert(0, "time", float(time))
                    yield part

        record = Record("time_course", self._network.name, {"info": self.info})
        record.tables.update(mean=self.mean, sd=self.sd, errors=self.errors)
        record.tables[laws[0].table_name] = tables[0]._replace(
            rows=sum(x.rows for x in tables), parts=parts
        )
        record.details = {
            "network": self._network,
            "representation": laws[0].kind,
            "lengths": [table.rows for table in tables],
            "parameters": self._changes(),
            "snapshots": [law.details() for law in laws],
        }
        return record

    @classmethod
    def _from_record(cls, record: Record) -> TimeCourse:
        kind, details = Representation.kinds[record.representation], record.details
        if kind.table_name not in record.tables:
            return _without_landscapes(record)
        table, network, snapshots = record.table(kind.table_name), details["network"], []
        table, ends = sorted_by(table, 1), np.cumsum([0, *details["lengths"]])
        check_keys(table["time"], record.table("errors").index.repeat(details["lengths"]))
        for place, (time, row) in enumerate(record.table("errors").iterrows()):
            law = kind.reopened(
                replace(network, parameters={**network.parameters, **details["parameters"][place]}),
                Accuracy.over_time(
                    row.get("error_estimate", row["error_bound"]), row["error_bound"]
                ),
                float(time),  # type: ignore[arg-type]
                table.iloc[ends[place] : ends[place + 1], 1:],
                details["snapshots"][place] if "snapshots" in details else {},
            )
            snapshots.append(Distribution(law))
        course = cls(network, snapshots, record.figures["info"])
        # They may be better than those of the landscapes.
        course.mean, course.sd = record.table("mean"), record.table("sd")
        return course


def _without_landscapes(record: Record) -> TimeCourse:
    """A time course of which only the moments were saved, and perhaps some marginals."""
    course = TimeCourse(network_in(record, record.table("mean").columns), [], {})
    course.mean, course.sd, course.errors = map(record.table, ("mean", "sd", "errors"))
    course._times, course._saved_tables = course.mean.index, record.tables
    return course


def means_and_sds(snapshot: Distribution) -> dict[str, tuple[float, float]]:
    """For every species of the file, also those that cannot vary, and every rule that can."""
    means, sds = snapshot.moments["mean"].to_dict(), snapshot.moments["sd"].to_dict()
    law, network = snapshot.representation, snapshot.representation.network
    rules = [name for name in network.definitions if name in means]
    return {
        name: (means[name], sds[name])
        if name in means
        else (float(evaluate(law.bound(formula_of(name, network)), {})), 0.0)
        for name in (*network.species, *network.other_species, *rules)
        if is_shared(name, network)
    }


def side_by_side(course: TimeCourse) -> pd.DataFrame:
    """A table for people, with each species' figures next to each other."""
    columns = [
        getattr(course, kind)[name].rename(f"{course._network.label(str(name))} {heading}")
        for name in course.mean
        for kind, heading in course._headings
    ]
    return pd.concat(columns, axis=1)
