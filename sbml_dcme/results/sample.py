"""A distribution that is held as the counts of independent runs."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, ModelError, rounded_up, warn
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.confidence import Estimate, band, estimated_mean, estimated_probability
from sbml_dcme.results.listed import Listed, in_species_order
from sbml_dcme.results.modes import Noise
from sbml_dcme.results.names import column_name, formula_of, species_in_brief
from sbml_dcme.results.questions import Question
from sbml_dcme.results.tables import LongTable, in_parts

NOTHING_PROVED = "These are estimates: a state that no run met may still matter to a mean."


class Sample(Listed):
    """The counts of so many `runs`. Its states are the runs, repeats included.

    Questions are answered with an `Estimate`.
    """

    kind, table_name = "sample", "runs"
    runs: int

    def __init__(self, network: Network, counts: NDArray[Any], time: float | None) -> None:
        self.runs = len(counts)
        shares = np.broadcast_to(1 / self.runs, self.runs)
        super().__init__(network, counts, shares, Accuracy(), time)

    @cached_property
    def accuracy(self) -> Accuracy:
        """Half the summed standard errors, and half of Good and Turing's unseen probability.

        That is for the landscape of all species, and is near 1 where few runs share a state.
        """
        hits = self.landscape()["probability"].to_numpy() * self.runs
        noise = np.sqrt(hits * (1 - hits / self.runs)).sum() + (hits < 1.5).sum()
        return Accuracy(min(1.0, float(noise) / (2 * self.runs)))

    def landscape(self) -> pd.DataFrame:
        """One row per state that a run met."""
        return self._shares(self.network.species)

    def marginal(self, names: Sequence[str]) -> pd.DataFrame:
        """The share of the runs with each count, in a band from `lower` to `upper`.

        With 99% confidence the band holds at all counts at once, and no count without a row has a
        probability above `attrs["unseen_upper"]`.
        """
        table = self._shares(names, ("lower", "upper"))
        hits = np.rint(table["probability"].to_numpy() * self.runs).astype(np.int64)
        lower, upper = band(np.append(hits, 0), self.runs)
        table = table.assign(lower=lower[:-1], upper=upper[:-1])
        table.attrs["unseen_upper"] = float(upper[-1])
        return table

    def moments(self) -> pd.DataFrame:
        """With unbiased variances, and the `standard_error` of each mean."""
        table, scale = super().moments(), self._unbiasing
        table[["sd", "variance", "fano"]] *= [math.sqrt(scale), scale, scale]
        root = math.sqrt(self.runs) if self.runs > 1 else math.nan
        return table.assign(standard_error=table["sd"] / root)

    def covariance(self, moments: pd.DataFrame) -> Floats:
        matrix = super().covariance(moments)
        return np.where(np.eye(len(matrix), dtype=bool), matrix, matrix * self._unbiasing)

    def given(self, condition: Question) -> Self:
        """The runs that meet a condition."""
        holds = self.values(condition.expression) != 0
        if not holds.any():
            raise ModelError(
                f"None of the {self.runs:,} runs meets {condition.text[:80]!r}. Check the "
                "condition; if it is only rare, raise `runs`."
            )
        return type(self)(self.network, self.states[holds], self.time)

    def answer(self, question: Question) -> Estimate:
        """If no run meets a condition, a warning gives the limit of its probability."""
        values = self.values(question.expression)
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

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """NaNs, after a warning: a simulation proves nothing."""
        warn(
            f"A simulation proves nothing of {question.text[:80]!r}. What probability() and "
            "expectation() return has a 99% confidence interval, from its .lower to its .upper.",
            AccuracyWarning,
        )
        return math.nan, math.nan

    def noise(self) -> Noise:
        return Noise(0.0, runs=self.runs)

    def extent(self) -> str:
        return f"{self.runs:,} runs"

    def summary(self) -> str:
        return f"{self.extent()} of {species_in_brief(self.network)}"

    def findings(self, tol: float | None) -> list[str]:
        return [f"{self.extent()}.", NOTHING_PROVED]

    def table(self) -> LongTable:
        return in_parts(self.runs, lambda rows: self.rows(rows).drop(columns="probability"))

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        return cls(network, counts_in(in_species_order(table, network), network), time)

    @property
    def _unbiasing(self) -> float:
        return self.runs / max(1, self.runs - 1)

    def _shares(self, names: Sequence[str], ours: Sequence[str] = ()) -> pd.DataFrame:
        counts, sums = self.tally([formula_of(name, self.network) for name in names])
        table = self.labelled(names, counts, np.rint(sums * self.runs) / self.runs)
        columns = [column_name(name, self.network, ours) for name in names]
        return table.set_axis([*columns, "probability"], axis=1)


def counts_in(table: pd.DataFrame, network: Network) -> NDArray[Any]:
    """The counts of a saved table of runs."""
    counts = table.to_numpy(np.int64)
    if counts.shape[1] != len(network.species) or counts.min(initial=0) < 0:
        raise ValueError("the runs are not counts of the model's species")
    return counts
