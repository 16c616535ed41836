"""A distribution that is held as a list of states with their probabilities."""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.options import SMALLEST_TOL
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.names import column_name, formula_of
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import Representation, whole_if_so
from sbml_dcme.results.tables import LongTable, in_parts, sorted_by
from sbml_dcme.results.tally import tally


class Listed(Representation):
    """Rows of counts `states`, and their `probabilities`."""

    kind, table_name = "listed", "landscape"

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        accuracy: Accuracy,
        time: float | None = None,
        keeps_digits: bool = False,
    ) -> None:
        super().__init__(network, accuracy, time)
        self.states, self.probabilities, self.keeps_digits = states, probabilities, keeps_digits

    def values(self, expression: Expr) -> Floats:
        """An expression's value at each state."""
        return evaluate_on_states(self.bound(expression), self.network.species, self.states)

    def column(self, expression: Expr) -> NDArray[Any]:
        """The same as integers, if they all are. A species' own column is not copied."""
        if expression.op == "symbol" and expression.name in self.network.species:
            return self.states[:, self.network.species.index(expression.name)]
        return whole_if_so(self.values(expression))

    def average(self, values: Floats) -> float:
        """The mean of a value per state. States of probability 0 do not count, even at NaN."""
        possible = self.probabilities > 0
        with np.errstate(all="ignore"):
            terms = np.multiply(values, self.probabilities, np.zeros(len(values)), where=possible)
            return float(terms.sum())

    def rows(self, rows: slice | Integers = slice(None)) -> pd.DataFrame:
        """Some of the states as a table."""
        counts = [column.astype(np.int64) for column in self.states[rows].T]
        return self.labelled(self.network.species, counts, self.probabilities[rows].copy())

    def landscape(self) -> pd.DataFrame:
        """The table of `Distribution.landscape`."""
        return self.rows()

    def given(self, condition: Question) -> Self:
        """The states that meet a condition, with the error over the probability that it holds."""
        holds, text = self.values(condition.expression) != 0, repr(condition.text[:80])
        share = self.share_of(holds)
        if not share > 0:
            raise ModelError(
                f"No state of this result that can occur meets {text}. Check the condition; if it "
                "is only rare, solve with a smaller `tol`."
            )
        part, whole = copy(self), self.accuracy
        part.states, part.probabilities = self.states[holds], self.probabilities[holds] / share
        part._accuracy = Accuracy(
            *np.minimum(1.0, [whole.estimate / share, whole.proved / share]).tolist()
        )
        if part.accuracy.error > 0.01:
            warn(
                f"{text} has a probability of only {share:.1e}, so the distribution given it may "
                f"be off by {part.accuracy.error:.1e}. Solve with "
                f"tol={max(share * 1e-6, SMALLEST_TOL):.0e}.",
                AccuracyWarning,
            )
        return part

    def share_of(self, chosen: Flags) -> float:
        """The probability of some of the states."""
        return float(self.probabilities[chosen].sum())

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        return tally([self.column(one) for one in expressions], self.probabilities)

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        chances = self.probabilities / self.probabilities.sum()
        return self.states[random.choice(len(chances), cells, p=chances)].astype(np.int64)

    def mean(self, expression: Expr) -> float:
        return self.average(self.values(expression))

    def span(self, expression: Expr) -> float:
        return float(np.abs(self.values(expression)[self.probabilities > 0]).max(initial=0))

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        values = self.column(formula_of(name, self.network)).astype(np.float64)
        with np.errstate(all="ignore"):
            rough = self.average(values)
            # The second pass makes the mean of a constant exact, and so its variance 0.
            mean = rough + self.average(values - rough)
            values -= mean
            return mean, self.average(np.square(values, out=values))

    def entropy(self, names: Sequence[str]) -> float:
        if names or self.runs:
            return super().entropy(names)
        return self.average(-np.log(np.maximum(self.probabilities, math.ulp(0)))) + 0.0

    def is_impossible(self, condition: Expr) -> bool:
        """So is a condition that neither the model nor these states can reach."""
        if super().is_impossible(condition):
            return True
        network = self.network
        if not network.channels or not len(self.states) or network.variation:
            return False
        from sbml_dcme.bounds.reachability import is_impossible, is_ruled_out
        from sbml_dcme.meg.moieties import find_groups

        return is_impossible(network, condition) and is_ruled_out(
            network, find_groups(network), condition, self.states
        )

    def extent(self) -> str:
        return f"{len(self.probabilities):,} state{'s' * (len(self.probabilities) != 1)}"

    def table(self) -> LongTable:
        return in_parts(len(self.probabilities), self.rows)

    def details(self) -> dict[str, Any]:
        return {"keeps_digits": self.keeps_digits}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        table = sorted_by(in_species_order(table, network, "probability"), len(network.species))
        counts, chances = table.iloc[:, :-1].to_numpy(), table["probability"].to_numpy(float)
        if counts.dtype.kind != "i" or chances.min() < 0 or not abs(chances.sum() - 1) < 1e-6:
            raise ValueError("the landscape is not whole counts with probabilities that sum to 1")
        counts = counts.astype(np.int32 if counts.max() < 2**31 else np.int64)
        return cls(network, counts, chances, accuracy, time, details.get("keeps_digits", False))


def in_species_order(table: pd.DataFrame, network: Network, *others: str) -> pd.DataFrame:
    """The columns of a saved table, taken by their names: the species', and then some others."""
    names = [*(column_name(name, network) for name in network.species), *others]
    return table if list(table) == names else table[names]
