"""Landscapes at several times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from html import escape
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, listing, rounded_up
from sbml_dcme.network.network import Network
from sbml_dcme.results.distribution import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 8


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
    ) -> None:
        super().__init__(network, states, probabilities, time)
        self.time, self.error_bound = time, float(error_bound)
        self.error_estimate = float(error_estimate)

    def _means_and_sds(self) -> dict[str, tuple[float, float]]:
        """For every species of the file, also those that cannot vary."""
        means, sds = self.moments["mean"].to_dict(), self.moments["sd"].to_dict()
        return {
            name: (means[name], sds[name]) if name in means else (self._counts(name)[0], 0.0)
            for name in (*self._network.species, *self._network.other_species)
        }

    def _summary(self) -> str:
        error = f"error at most {rounded_up(self.error_bound)}"
        return f"time {self.time:g}, {len(self._probabilities):,} states, {error}"


class TimeCourse:
    """The distribution at each reported time.

    `errors` has the proved `error_bound` of each time. `info` says what the solve did.
    """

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

    def plot(self, *species: str, ax: Axes | None = None) -> Axes:
        """Draw means with a band of one standard deviation; by default, of those that vary most."""
        from sbml_dcme.results.time_plots import plot_means

        if species:
            names = self._snapshots[0]._species_asked(species)
        else:
            spread = self.sd.max() + self.mean.max() - self.mean.min()
            varying = spread[spread >= spread.max() / 20]
            names = [
                name for name in self.mean.columns if name in varying.nlargest(_MOST_CURVES).index
            ]
        return plot_means(self.mean[names], self.sd[names], ax)

    def __repr__(self) -> str:
        return f"<TimeCourse of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        table = pd.concat({"mean": self.mean, "sd": self.sd}, axis=1).swaplevel(axis=1)
        title = f"<b>TimeCourse</b> of {escape(self._network.name)}"
        shown = table[list(self.mean)].to_html(max_rows=12, max_cols=16)
        return f"<p>{title}: {escape(self._summary())}</p>{shown}"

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
        error = f"error at most {rounded_up(self.errors['error_bound'].max())}"
        return (
            f"{listing(self._network.species, 4)} {times}, {self.info['states']:,} states, {error}"
        )
