"""The distribution of cells that differ: a weighted sum of those of single cells.

A name's *spread* is its mean, its *intrinsic* variance, which is the mean of those within cells,
and its *extrinsic* variance, which is that of the cells' means. The two add up to the variance.
Where they cannot be told apart, the first is the whole and the second is NaN.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network, Variation
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import Representation
from sbml_dcme.results.tables import LongTable
from sbml_dcme.results.tally import tally


class MergedList(Listed):
    """The states of all cells in one list, with the `spread` of each name."""

    kind = "listed_mixture"

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        if name not in self.spread:
            return super().mean_and_variance(name)
        mean, intrinsic, extrinsic = self.spread[name]
        return mean, intrinsic + (0.0 if math.isnan(extrinsic) else extrinsic)

    def given(self, condition: Question) -> Self:
        part = super().given(condition)
        part.spread = {}
        return part

    def details(self) -> dict[str, Any]:
        return {"spread": self.spread}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        law = super().reopened(network, accuracy, time, table, details)
        law.spread = details["spread"]
        return law


class Mixture(Representation):
    """The representations of single cells, as `parts` with `weights`."""

    kind, table_name = "mixture", "cells"
    limitation = (
        "it is a mixture of cells whose states were not listed. Ask for a marginal or a sample, or "
        'solve with method="auto".'
    )

    def __init__(
        self,
        network: Network,
        parts: Sequence[Representation],
        weights: Floats,
        accuracy: Accuracy,
        spread: Mapping[str, Sequence[float]],
    ) -> None:
        super().__init__(network, accuracy, parts[0].time)
        self.parts, self.weights, self.spread = parts, weights, spread

    @property
    def measure(self) -> str:  # type: ignore[override]
        """That of the parts."""
        return self.parts[0].measure

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        found = [part.tally(list(map(self.bound, expressions))) for part in self.parts]
        columns = map(np.concatenate, zip(*(values for values, _ in found), strict=True))
        chances = [weight * one for weight, (_, one) in zip(self.weights, found, strict=True)]
        return tally(list(columns), np.concatenate(chances))

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        numbers = zip(self.parts, random.multinomial(cells, self.weights).tolist(), strict=True)
        none = np.zeros((0, len(self.network.species)), np.int64)
        return random.permutation(
            np.vstack([none, *(x.sample(n, random) for x, n in numbers if n)])
        )

    def mean(self, expression: Expr) -> float:
        return float(self.weights @ [part.mean(self.bound(expression)) for part in self.parts])

    def span(self, expression: Expr) -> float:
        return max(part.span(self.bound(expression)) for part in self.parts)

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        mean, intrinsic, extrinsic = self.spread[name]
        return mean, intrinsic + (0.0 if math.isnan(extrinsic) else extrinsic)

    def doubt(self, question: Question, value: float) -> float:
        """An approximation has warned of a large error, so only a rarer event is in doubt."""
        error = self.accuracy.error
        return error if question.is_condition and value < error else 0.0

    def extent(self) -> str:
        return f"a mixture of {len(self.parts):,} cells"

    def table(self) -> LongTable:
        """The tables of the parts, one after another."""
        tables = [part.table() for part in self.parts]

        def whole() -> list[pd.DataFrame]:
            each = [pd.concat(table.parts(), ignore_index=True) for table in tables]
            return [
                pd.concat(each, keys=range(len(each)), names=["#cell"])
                .reset_index(0)
                .reset_index(drop=True)
            ]

        return LongTable(sum(x.rows for x in tables), whole, any(x.is_ordered for x in tables))

    def details(self) -> dict[str, Any]:
        parts = [
            {
                "kind": part.kind,
                "types": {k: str(v) for k, v in next(iter(part.table().parts())).dtypes.items()},
                "parameters": {
                    k: part.network.parameters[k]
                    for k in self.network.variation.differing & part.network.parameters.keys()
                },
                "initial": part.network.initial,
                "error": part.accuracy.estimate,
                "details": part.details(),
            }
            for part in self.parts
        ]
        return {"parts": parts, "weights": self.weights, "spread": self.spread}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        parts = []
        for saved, (_, rows) in zip(details["parts"], table.groupby("#cell"), strict=True):
            values = {**network.parameters, **saved["parameters"]}
            own = replace(
                network, parameters=values, initial=saved["initial"], variation=Variation()
            )
            rows = rows[list(saved["types"])].astype(saved["types"]).reset_index(drop=True)
            kind = Representation.kinds[saved["kind"]]
            parts.append(kind.reopened(own, Accuracy(saved["error"]), time, rows, saved["details"]))
        return cls(network, parts, np.array(details["weights"]), accuracy, details["spread"])
