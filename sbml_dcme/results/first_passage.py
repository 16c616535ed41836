"""The time at which a condition first holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class FirstPassage:
    """The `probability` of ever reaching `target`, and the `mean` and `sd` of the time it takes.

    Both are infinite if the target may never be reached. `error_estimate` is the estimated relative
    error of the three, and `note` says in words what was found. `info` says what the solve did.
    """

    def __init__(
        self,
        model: str,
        target: str,
        values: tuple[float, float, float, float],
        note: str,
        cdf: Callable[[], pd.DataFrame],
        info: dict[str, Any],
    ) -> None:
        self._model, self._cdf = model, cdf
        self.target, self.note, self.info = target, note, info
        self.probability, self.mean, self.sd, self.error_estimate = map(float, values)

    @cached_property
    def cdf(self) -> pd.DataFrame:
        """By time: the `probability` of having arrived, its `density` and its `error_bound`.

        Without `times`, it is computed on first use, for times that cover nearly all arrivals.
        """
        return self._cdf()

    def plot(self, *, ax: Axes | None = None, log: bool = False) -> Axes:
        """Draw the probability of having arrived, over time."""
        from sbml_dcme.results.time_plots import plot_arrival

        return plot_arrival(self.cdf, self.target, ax, log)

    def __repr__(self) -> str:
        return f"<FirstPassage of {self._model} to {self._short_target()}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"of {self._model} to {self._short_target()}: {self._summary()}"
        table = self.cdf.to_html(max_rows=12, float_format=str) if "cdf" in vars(self) else ""
        return f"<p><b>FirstPassage</b> {escape(title)}</p>{table}<p>{escape(self.note)}</p>"

    def _short_target(self) -> str:
        text = " ".join(self.target.split())
        return text if len(text) <= 60 else text[:57] + "..."

    def _summary(self) -> str:
        if self.probability == 0 and not self.info["reachable"]:
            return "never reached" if not self.error_estimate else "no path found"
        if math.isnan(self.mean):
            last = self.cdf.iloc[-1]
            return f"reached by time {last.name:g} with probability {last['probability']:.7g}"
        if math.isinf(self.mean):
            return f"reached with probability {self.probability:.7g}, mean time infinite"
        return f"mean time {self.mean:.7g}, sd {self.sd:.7g}"
