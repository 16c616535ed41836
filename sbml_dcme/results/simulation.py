"""Independent stochastic runs, read like a time course."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, ModelError, rounded_up, warn
from sbml_dcme.network.network import Network
from sbml_dcme.results.confidence import (
    Estimate,
    band,
    estimated_mean,
    estimated_probability,
    mean_and_sd,
)
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.modes import Noise
from sbml_dcme.results.names import column_name, species_in_brief
from sbml_dcme.results.questions import Question, read_condition
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import made_from
from sbml_dcme.results.tables import LongTable, in_parts
from sbml_dcme.results.time_course import Snapshot, TimeCourse

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RUNS_HEADING = "Molecule counts, with the standard error of each mean"

_NOTHING_PROVED = "These are estimates: a state that no run met may still matter to a mean."


class Histogram(Snapshot):
    """The counts of so many `runs` at one `time`. Its states are the runs, repeats included.

    `probability` and `expectation` give an `Estimate`. `error_estimate` is for the landscape of all
    species, and is near 1 where most runs are alone in their state.
    """

    def __init__(self, network: Network, counts: NDArray[Any], time: float) -> None:
        self.time, self.runs = time, len(counts)
        shares = np.broadcast_to(1 / self.runs, self.runs)
        Distribution.__init__(self, network, counts, shares, time)

    @cached_property
    def landscape(self) -> pd.DataFrame:
        """One row per state that a run met: its counts, then `probability`."""
        return self._shares(self._network.species)

    @cached_property
    def error_estimate(self) -> float:  # type: ignore[override]
        """Half the summed standard errors, and half of Good and Turing's unseen probability."""
        hits = self.landscape["probability"].to_numpy() * self.runs
        noise = np.sqrt(hits * (1 - hits / self.runs)).sum() + (hits < 1.5).sum()
        return min(1.0, float(noise) / (2 * self.runs))

    def marginal(self, *species: str) -> pd.DataFrame:
        """The share of the runs with each count of these species, in a band `lower` to `upper`.

        With 99% confidence the band holds at all counts at once, and no count without a row has a
        probability above `attrs["unseen_upper"]`.
        """
        table = self._shares(self._species_asked(species), ("lower", "upper"))
        hits = np.rint(table["probability"].to_numpy() * self.runs).astype(np.int64)
        lower, upper = band(np.append(hits, 0), self.runs)
        table = table.assign(lower=lower[:-1], upper=upper[:-1])
        table.attrs["unseen_upper"] = float(upper[-1])
        return table

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The `mean`, `sd`, `variance`, `fano` factor and `standard_error` of the mean."""
        table, scale = super().moments, self._unbiasing
        table[["sd", "variance", "fano"]] *= [math.sqrt(scale), scale, scale]
        root = math.sqrt(self.runs) if self.runs > 1 else math.nan
        return table.assign(standard_error=table["sd"] / root)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The unbiased covariance of each pair of the rows of `moments`."""
        table = super().covariance
        return table.where(np.eye(len(table), dtype=bool), table * self._unbiasing)

    def probability(self, condition: str) -> Estimate:
        """The share of the runs that meet a condition. If none does, a warning gives its limit."""
        return self._answer(read_condition(condition, self._network))

    def bounds(self, question: str, *, rtol: float = 1e-6) -> tuple[float, float]:
        """NaNs, after a warning: a simulation proves nothing."""
        warn(
            f"A simulation proves nothing of {str(question)[:80]!r}. What probability() and "
            "expectation() return has a 99% confidence interval, from its .lower to its .upper.",
            AccuracyWarning,
        )
        return math.nan, math.nan

    def given(self, condition: str) -> Histogram:
        """The runs that meet a condition such as `"On == 1"`."""
        holds = self._values(read_condition(condition, self._network).expression) != 0
        if not holds.any():
            raise ModelError(
                f"None of the {self.runs:,} runs meets {condition[:80]!r} at time {self.time:g}. "
                "Check the condition; if it is only rare, raise `runs`."
            )
        return made_from(Histogram(self._network, self._states[holds], self.time), self._model)

    def plot(self, *species: str, **options: Any) -> Axes:
        """Draw a marginal as `Distribution.plot` does; that of one species with its 99% band."""
        ax = super().plot(*species, **options)
        names = self._species_asked(species or self._widest(2))
        if len(names) == 1 and options.get("by") is None:
            table, shown = self.marginal(*names), ax.get_xlim()
            limits = table["lower"], table["upper"]
            ax.fill_between(table.iloc[:, 0], *limits, step="mid", color="grey", alpha=0.3, lw=0)
            ax.set_xlim(shown, auto=None)
        return ax

    def entropy(self, *species: str) -> float:
        """The entropy of the histogram, in nats. It is too low unless runs far outnumber counts."""
        return super().entropy(*species or self._network.species)

    @property
    def _unbiasing(self) -> float:
        return self.runs / max(1, self.runs - 1)

    def _shares(self, names: Sequence[str], ours: Sequence[str] = ()) -> pd.DataFrame:
        counts, sums = self._tally([self._counts(name) for name in names])
        table = self._table(names, counts, np.rint(sums * self.runs) / self.runs)
        columns = [column_name(name, self._network, ours) for name in names]
        return table.set_axis([*columns, "probability"], axis=1)

    def _answer(self, question: Question) -> Estimate:
        values = self._values(question.expression)
        if not question.is_condition:
            return estimated_mean(values)
        estimate = estimated_probability(int(np.count_nonzero(values)), self.runs)
        if estimate == 0:
            warn(
                f"None of the {self.runs:,} runs met {question.text[:80]!r}. Its probability need "
                f"not be 0: the upper limit is {rounded_up(estimate.upper)}, with 99% confidence. "
                "Raise `runs` to lower that.",
                AccuracyWarning,
            )
        return estimate

    def _noise(self) -> Noise:
        return Noise(0.0, runs=self.runs)

    def _summary(self) -> str:
        return f"time {self.time:g}, {self.runs:,} runs of {species_in_brief(self._network)}"

    def _findings(self) -> list[str]:
        return [f"{self.runs:,} runs at time {self.time:g}.", _NOTHING_PROVED]

    def _record(self) -> Record:
        runs = in_parts(self.runs, lambda rows: self._rows(rows).drop(columns="probability"))
        figures = {"time": self.time, "runs": self.runs}
        tables: dict[str, Any] = {"runs": runs, "moments": self.moments}
        return Record("histogram", self._network.name, figures, tables, {"network": self._network})

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        network = record.details["network"]
        return cls(network, _counts_in(record.table("runs"), network), record.number("time"))


class Simulation(TimeCourse):
    """The counts of independent runs at each reported time.

    `mean` and `sd` are those of the runs. `info` has the number of `runs` and the `seed`.
    """

    _kind = "Simulation"
    _headings = (("mean", "mean"), ("standard_error", "error"), ("sd", "sd"))

    def __init__(
        self,
        network: Network,
        networks: Sequence[Network],
        times: Floats,
        counts: NDArray[Any],
        info: dict[str, Any],
    ) -> None:
        self._network, self._counts, self.info = network, counts, info
        self._times = pd.Index(times, name="time")
        self._snapshots = [
            Histogram(*moment) for moment in zip(networks, counts, times.tolist(), strict=True)
        ]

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
    def errors(self) -> pd.DataFrame:  # type: ignore[override]
        """The `error_estimate` of the whole landscape at each time; `error_bound` is NaN."""
        estimates = [snapshot.error_estimate for snapshot in self._snapshots]
        return pd.DataFrame({"error_bound": math.nan, "error_estimate": estimates}, self._times)

    def at(self, time: float) -> Histogram:
        """The runs at one of the reported times."""
        return made_from(cast(Histogram, super().at(time)), self._model)

    @cached_property
    def _names(self) -> list[str]:
        return list(self._snapshots[0]._means_and_sds())

    def _column(self, name: str) -> str:
        return column_name(name, self._network, ("run",))

    def _values(self, name: str) -> NDArray[Any]:
        """By time and run."""
        if name in self._network.species:
            return self._counts[:, :, self._network.species.index(name)]
        return np.array([snapshot._counts(name) for snapshot in self._snapshots])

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
        return [done, _NOTHING_PROVED]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return {RUNS_HEADING: self._side_by_side()}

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
        counts = _counts_in(record.table("paths").iloc[:, 2:], network)
        counts = counts.reshape(record.figures["info"]["runs"], len(times), len(network.species))
        return cls(network, networks, times, counts.swapaxes(0, 1), record.figures["info"])


def _counts_in(table: pd.DataFrame, network: Network) -> NDArray[Any]:
    counts = table.to_numpy(np.int64)
    if counts.shape[1] != len(network.species) or counts.min(initial=0) < 0:
        raise ValueError("the runs are not counts of the model's species")
    return counts
