"""The time at which a condition first holds."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from html import escape
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from sbml_dcme.errors import DcmeError, ModelError, collecting, rounded_up
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_STATES_FOR_A_CDF = 100_000


class FirstPassage(Result):
    """The `probability` of ever reaching `target`, and the `mean` and `sd` of the time it takes.

    Both are infinite if the target may never be reached. `error_estimate` is the estimated relative
    error of the three, and `error_bound` the proved one of the first two, or NaN. From runs,
    `error_estimate` is instead the largest error of the probability of having arrived. `note` says
    in words what was found, and `info` what the solve did.
    """

    def __init__(
        self,
        model: str,
        target: str,
        values: tuple[float, float, float, float],
        note: str,
        cdf: Callable[[], pd.DataFrame],
        info: dict[str, Any],
        error_bound: float = math.nan,
    ) -> None:
        self._name, self._cdf = model, cdf
        self.target, self.note, self.info = target, note, info
        self.probability, self.mean, self.sd, self.error_estimate = map(float, values)
        self.error_bound = float(error_bound)

    @cached_property
    def cdf(self) -> pd.DataFrame:
        """By time: the `probability` of having arrived, its `density` and its `error_bound`.

        Without `times`, it is computed on first use, for times that cover nearly all arrivals.
        """
        return self._cdf()

    def plot(self, *, ax: Axes | None = None, log: bool = False, **style: Any) -> Axes:
        """Draw the probability of having arrived, over time; for a dwell time, its density.

        `style` goes to matplotlib.
        """
        from sbml_dcme.results.time_plots import plot_arrival, plot_dwell_time

        if self._stay:
            return plot_dwell_time(self.cdf, self._stay, ax, log, style)
        return plot_arrival(self.cdf, self.target, ax, log, style)

    def __repr__(self) -> str:
        return f"<FirstPassage of {self._name} to {self._short_target()}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"of {self._name} to {self._short_target()}: {self._summary()}"
        table = self.cdf.to_html(max_rows=12, float_format=str) if "cdf" in vars(self) else ""
        return f"<p><b>FirstPassage</b> {escape(title)}</p>{table}<p>{escape(self.note)}</p>"

    @property
    def _stay(self) -> str:
        """For a dwell time, the condition that holds during the stay."""
        return self.info.get("dwell_time_of", "")

    def _subject(self, task: str) -> str:
        return "Dwell time" if self._stay else "First passage"

    def _short_target(self) -> str:
        text = " ".join(self.target.split())
        return text if len(text) <= 60 else text[:57] + "..."

    def _summary(self) -> str:
        digits = 4 if "runs" in self.info else 7
        if self.probability == 0 and not self.info.get("reachable", True):
            return "never reached" if not self.error_estimate else "no path found"
        if math.isnan(self.mean):
            last = self.cdf.iloc[-1]
            chance = f"{last['probability']:.{digits}g}"
            return f"reached by time {last.name:g} with probability {chance}"
        if math.isinf(self.mean):
            return f"reached with probability {self.probability:.{digits}g}, mean time infinite"
        return f"mean time {self.mean:.{digits}g}, sd {self.sd:.{digits}g}"

    def _cdf_at_hand(self) -> dict[str, pd.DataFrame]:
        """The distribution by its name, unless it is yet to be computed and that may take long."""
        if self.info.get("states", 0) <= _MOST_STATES_FOR_A_CDF or "cdf" in vars(self):
            with suppress(DcmeError), collecting():  # its own column says how wrong it can be
                return {"cdf": self.cdf}
        return {}

    def _findings(self) -> list[str]:
        values = {
            f"Probability of ever {'leaving' if self._stay else 'arriving'}": self.probability,
            "Mean time": self.mean,
            "Standard deviation of the time": self.sd,
        }
        stay = f"A stay lasts while {self._stay}, and the target is its end."
        findings = [stay if self._stay else f"Target: {self.target}"]
        digits = 4 if "runs" in self.info else 10
        for label, value in values.items():
            text = f"{value:.{digits}g}".replace("inf", "infinite").replace("nan", "unknown")
            findings.append(f"{label}: {text}")
        if "runs" in self.info:
            findings.append(
                f"Error of the probability of having arrived, by any time: about "
                f"{self.error_estimate:.2g} (with 99% confidence, not proved)."
            )
        elif self.error_bound == 0:
            findings.append("The probability and the mean are exact up to rounding (proved).")
        elif not math.isnan(self.error_bound):
            findings.append(
                f"Relative error of the probability and the mean: at most "
                f"{rounded_up(self.error_bound)} (proved)."
            )
        elif not math.isnan(self.error_estimate):
            findings.append(
                f"Relative error: about {self.error_estimate:.1e} (an estimate, not proved)."
            )
        return [*findings, self.note]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        heading = f"Probability of having {'left' if self._stay else 'arrived'}"
        return {heading: self.cdf} if self._cdf_at_hand() else {}

    def _pictures(self) -> dict[str, Picture]:
        from sbml_dcme.results.time_plots import plot_stays_by_decade, spans_decades

        def draw_stays(figure: Any) -> None:
            left, right = figure.subplots(1, 2)
            self.plot(ax=left)
            plot_stays_by_decade(self.cdf, right)

        if not self._cdf_at_hand():
            return {}
        if self._stay and spans_decades(self.cdf.index):
            caption = (
                "The length of a stay. On the right, equal areas hold equal shares of the stays, "
                "so that each kind of stay makes a hump near its mean length."
            )
            return {caption: draw_stays}
        caption = "The length of a stay." if self._stay else "The share of cells that have arrived."
        return {caption: lambda figure: self.plot(ax=figure.subplots())}

    def _record(self) -> Record:
        values = {"probability": self.probability, "mean": self.mean, "sd": self.sd}
        errors = {"error_estimate": self.error_estimate, "error_bound": self.error_bound}
        return Record(
            "first_passage",
            self._name,
            {"target": self.target, **values, **errors, "note": self.note, "info": self.info},
            {"first_passage": pd.DataFrame([values]), **self._cdf_at_hand()},
        )

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        figures, number = record.figures, record.number
        return cls(
            record.name,
            figures["target"],
            (number("probability"), number("mean"), number("sd"), number("error_estimate")),
            figures.get("note", ""),
            partial(_saved_cdf, record.tables.get("cdf")),
            figures.get("info", {}),
            number("error_bound"),
        )


def _saved_cdf(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.DataFrame):
        return table
    raise ModelError(
        "This passage was saved without its `cdf`. Solve it again with `times`, and save that."
    )
