"""A distribution that is held as the counts of runs."""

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
    """Counts that runs have met, repeats included. They are worth so many independent `runs`.

    Questions are answered with an `Estimate`. Where the method gives an `accuracy`, that is the
    error of P(X <= x), and includes the `bias` of leaps.
    """

    kind, table_name = "sample", "runs"
    measure = (
        "That is the error of the probability that a species has at most a given count. It holds "
        "with 99% confidence, and says nothing of events that are rarer than it."
    )
    runs: int

    def __init__(
        self,
        network: Network,
        counts: NDArray[Any],
        time: float | None,
        accuracy: Accuracy | None = None,
        bias: float = 0.0,
        runs: int | None = None,
    ) -> None:
        self.runs, self.bias, self.has_accuracy = runs or len(counts), bias, accuracy is not None
        shares = np.broadcast_to(1 / len(counts), len(counts))
        super().__init__(network, counts, shares, accuracy or Accuracy(), time)

    @cached_property
    def accuracy(self) -> Accuracy:
        """The method's, or else one for the landscape of all species.

        That is half the summed standard errors and half of Good and Turing's unseen probability.
        It is near 1 where few runs share a state.
        """
        if self.has_accuracy:
            return self._accuracy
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
        hits = np.append(table["probability"].to_numpy() * self.runs, 0).round(6)
        lower = band(np.floor(hits).astype(np.int64), self.runs)[0]
        upper = band(np.ceil(hits).astype(np.int64), self.runs)[1]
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
        share, accuracy = float(holds.mean()), None
        if self.has_accuracy:
            sampling = (self.accuracy.estimate - self.bias) / math.sqrt(share)
            accuracy = Accuracy(float(np.minimum(1.0, sampling + self.bias / share)))
        runs, bias = max(1, round(share * self.runs)), min(1.0, self.bias / share)
        return type(self)(self.network, self.states[holds], self.time, accuracy, bias, runs)

    def answer(self, question: Question) -> Estimate:
        """If no run meets a condition, a warning gives the limit of its probability."""
        values = self.values(question.expression)
        if not question.is_condition:
            return estimated_mean(values, self.runs, self.bias)
        estimate = estimated_probability(float(np.mean(values != 0)), self.runs, self.bias)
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
        size = len(self.states)
        return f"{size:,} runs" if self.time is not None else f"{size:,} samples from runs"

    def summary(self) -> str:
        error = f", {self.accuracy.in_brief()}" if self.has_accuracy else ""
        return f"{self.extent()} of {species_in_brief(self.network)}{error}"

    def findings(self, tol: float | None) -> list[str]:
        error = super().findings(tol) if self.has_accuracy else []
        return [f"{self.extent()}.", *error, NOTHING_PROVED]

    def table(self) -> LongTable:
        return in_parts(len(self.states), lambda rows: self.rows(rows).drop(columns="probability"))

    def details(self) -> dict[str, Any]:
        return {"bias": self.bias, "runs": self.runs} if self.has_accuracy else {}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        given = (accuracy, details["bias"], details["runs"]) if "bias" in details else ()
        return cls(network, counts_in(in_species_order(table, network), network), time, *given)

    @property
    def _unbiasing(self) -> float:
        return self.runs / max(1, self.runs - 1)

    def _shares(self, names: Sequence[str], ours: Sequence[str] = ()) -> pd.DataFrame:
        counts, sums = self.tally([formula_of(name, self.network) for name in names])
        table = self.labelled(names, counts, np.rint(sums * len(self.states)) / len(self.states))
        columns = [column_name(name, self.network, ours) for name in names]
        return table.set_axis([*columns, "probability"], axis=1)


def counts_in(table: pd.DataFrame, network: Network) -> NDArray[Any]:
    """The counts of a saved table of runs."""
    counts = table.to_numpy(np.int64)
    if counts.shape[1] != len(network.species) or counts.min(initial=0) < 0:
        raise ValueError("the runs are not counts of the model's species")
    return counts
