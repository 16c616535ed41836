"""A distribution that is held on the nodes of a lattice, and answers in molecules.

Each node's probability is spread over the counts under its hats. A question is put only to the
coordinates that it reads. Where even those have too many counts, a mean is taken over evenly
scattered ones, and a table has a row for each *bin* of neighbouring counts.
"""

import math
from collections.abc import Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.methods.approximate import MEASURE, ROUGH
from sbml_dcme.methods.coarse.lattice import Lattice, spread, summed
from sbml_dcme.methods.coarse.scale import Scale
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.listed import Listed, in_species_order
from sbml_dcme.results.names import formula_of
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import Representation, weighted_mean, whole_if_so
from sbml_dcme.results.tables import LongTable, in_parts
from sbml_dcme.results.tally import tally

_MOST_COUNTS = 1_000_000
"""Up to so many rows of counts are listed singly."""

_BINS = _SCATTERED = 250_000
_ERRORS = "estimated error"
_IRRATIONALS = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19])
"""The multiples of these fill a cube evenly."""


class Coarse(Listed):
    """The `probabilities` of the `nodes` of a `lattice`, whose counts are the `states`.

    `errors` estimates the signed error of each, and `unplaced` the error that is not among those.
    """

    kind, table_name, measure = "coarse", "lattice", MEASURE

    def __init__(
        self,
        network: Network,
        lattice: Lattice,
        nodes: Integers,
        probabilities: Floats,
        errors: Floats,
        unplaced: float,
        accuracy: Accuracy,
        time: float | None = None,
    ) -> None:
        counts = lattice.counts(lattice.points(nodes))
        super().__init__(network, counts, probabilities, accuracy, time)
        self.lattice, self.nodes, self.errors, self.unplaced = lattice, nodes, errors, unplaced

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        return self.totals(expressions, self.probabilities)

    def totals(
        self, expressions: Sequence[Expr], weights: Floats
    ) -> tuple[list[NDArray[Any]], Floats]:
        """`tally` for other weights of the nodes. Its rows are those of the positive ones."""
        if self._is_sum_of_axes(expressions):
            return self._convolved(self.network.species.index(expressions[0].name), weights)
        points, weights = self._binned(self._read(expressions), weights)
        return tally([whole_if_so(self._at(x, points)) for x in expressions], weights)

    def marginal(self, names: Sequence[str]) -> pd.DataFrame:
        table = super().marginal(names)
        table.attrs["bin_widths"] = self.bin_widths([formula_of(x, self.network) for x in names])
        return table

    def bin_widths(self, expressions: Sequence[Expr]) -> dict[str, int]:
        """By axis, how many counts a row of `tally` stands for, where that is more than one."""
        widths = {} if self._is_sum_of_axes(expressions) else self._widths(self._read(expressions))
        return {self.lattice.names[axis]: width for axis, width in widths.items() if width > 1}

    def landscape(self) -> pd.DataFrame:
        return self.marginal(self.network.species)

    def entropy(self, names: Sequence[str]) -> float:
        widths = self.bin_widths(
            [formula_of(x, self.network) for x in names or self.network.species]
        )
        return Representation.entropy(self, names) + sum(map(math.log, widths.values()))

    def mean(self, expression: Expr) -> float:
        return self._mean(expression, self.probabilities)

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        if name not in self.network.species:
            return Representation.mean_and_variance(self, name)
        column, lattice = self.network.species.index(name), self.lattice
        factors, centres, within = lattice.to_counts[:, column], self.nodes.astype(float), 0.0
        for axis, scale in lattice.axes.items():
            centres[:, axis], variances = scale.moments(self.nodes[:, axis])
            within += factors[axis] ** 2 * self.average(variances)
        values = lattice.origin[column] + centres @ factors
        mean = values[0] + self.average(values - values[0])
        return mean, self.average((values - mean) ** 2) + within

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        chances = self.probabilities / self.probabilities.sum()
        points = self.nodes[random.choice(len(chances), cells, p=chances)]
        for axis, scale in self.lattice.axes.items():
            points[:, axis] = scale.quantiles(points[:, axis], random.random(cells))
        return self.lattice.counts(points).clip(0)

    def given(self, condition: Question) -> Self:
        stepped = [axis for axis, scale in self.lattice.axes.items() if scale != Scale.even(1)]
        if axes := [axis for axis in self._read([condition.expression]) if axis in stepped]:
            names = listing(self.network.label(self.lattice.names[axis]) for axis in axes)
            raise ModelError(
                f"This result counts {names} in steps, so it cannot be cut at "
                f"{condition.text[:80]!r}.",
                remedies=[Remedy('Divide probability("a and b") by probability("b").')],
            )
        holds, part = self.values(condition.expression) != 0, copy(super().given(condition))
        share = self.share_of(holds)
        part.nodes, part.unplaced = self.nodes[holds], self.unplaced / share
        part.errors = (self.errors[holds] - part.probabilities * self.errors[holds].sum()) / share
        return part

    def doubt(self, question: Question, value: float) -> float:
        """A question has its own error, which counts if it is above 5% of the value."""
        if not self.accuracy.error <= ROUGH:
            return super().doubt(question, value)
        values = np.abs(self.values(question.expression))
        size = value if question.is_condition else max(abs(value), self.average(values))
        span = 1.0 if question.is_condition else self.span(question.expression)
        parts = (self._mean(question.expression, (sign * self.errors).clip(0)) for sign in (1, -1))
        error = abs(next(parts) - next(parts)) + self.unplaced * span
        return 0.0 if size and not error > ROUGH * size else error

    def is_impossible(self, condition: Expr) -> bool:
        return Representation.is_impossible(self, condition)

    def extent(self) -> str:
        return f"{len(self.nodes):,} lattice states"

    def table(self) -> LongTable:
        def rows(chosen: slice) -> pd.DataFrame:
            return self.rows(chosen).assign(**{_ERRORS: self.errors[chosen]})

        return in_parts(len(self.nodes), rows)

    def details(self) -> dict[str, Any]:
        return {"lattice": self.lattice.as_data(), "unplaced": self.unplaced}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        lattice = Lattice.from_data(network.species, details["lattice"])
        nodes = lattice.nearest(in_species_order(table, network).to_numpy())
        chances, errors = table["probability"].to_numpy(float), table[_ERRORS].to_numpy(float)
        if chances.min() < 0 or not abs(chances.sum() - 1) < 1e-6:
            raise ValueError("the probabilities of the lattice do not sum to 1")
        return cls(network, lattice, nodes, chances, errors, details["unplaced"], accuracy, time)

    def _read(self, expressions: Sequence[Expr]) -> list[int]:
        """The coordinates on which some expressions depend."""
        is_read = np.isin(self.network.species, list(symbols(*expressions)))
        return np.flatnonzero(self.lattice.to_counts[:, is_read].any(axis=1)).tolist()

    def _at(self, expression: Expr, points: Integers) -> Floats:
        counts = self.lattice.counts(points).clip(0)
        return evaluate_on_states(self.bound(expression), self.network.species, counts)

    def _marginal_nodes(self, read: list[int], weights: Floats) -> tuple[Integers, Floats]:
        """The nodes of positive weight, with 0 for the coordinates that are not read."""
        is_read = np.isin(np.arange(self.nodes.shape[1]), read)
        return summed(self.nodes[weights > 0] * is_read, weights[weights > 0])

    def _widths(self, read: list[int]) -> dict[int, int]:
        """The width of the bins of each axis that is read: an odd number, and 1 if possible."""
        nodes, chances = self._marginal_nodes(read, self.probabilities)
        axes = [axis for axis in read if axis in self.lattice.axes]
        spans = np.reshape(
            [self.lattice.axes[axis].widths(nodes[:, axis]) for axis in axes], (-1, len(nodes))
        )
        widths, usual, most = np.ones(len(axes)), spans @ chances, _MOST_COUNTS
        share = 1 / usual.max(initial=1)
        while np.maximum(spans / widths[:, None], 1).prod(axis=0).sum() > most and share < 1:
            share, most = 1.2 * share, _BINS
            widths = 2 * (share * usual // 2) + 1
        return dict(zip(axes, widths.astype(np.int64).tolist(), strict=True))

    def _binned(self, read: list[int], weights: Floats) -> tuple[Integers, Floats]:
        """The middle of each bin as a point, and its weight."""
        points, weights = self._marginal_nodes(read, weights)
        for axis, width in self._widths(read).items():
            indices = np.unique(points[:, axis])
            shares = self.lattice.axes[axis].binning(indices, width)
            points, weights = spread(points, weights, axis, indices, shares)
            points[:, axis] *= width
        return points, weights

    def _mean(self, expression: Expr, weights: Floats) -> float:
        if not weights.any():
            return 0.0
        read = self._read([expression])
        widths = self._widths(read)
        is_listed = max(widths.values(), default=1) == 1
        points, weights = (self._binned if is_listed else self._scattered)(read, weights)
        return weighted_mean(self._at(expression, points), weights)

    def _scattered(self, read: list[int], weights: Floats) -> tuple[Integers, Floats]:
        """Points that fill each node's hats evenly, in opposite pairs, and their weights."""
        nodes, weights = self._marginal_nodes(read, weights)
        pairs = np.ceil(weights / weights.sum() * _SCATTERED / 2).astype(np.int64)
        points = np.repeat(nodes, 2 * pairs, axis=0)
        for (axis, scale), pace in zip(self.lattice.axes.items(), _IRRATIONALS, strict=False):
            chances = np.arange(1, pairs.sum() + 1) * pace % 1
            points[:, axis] = scale.quantiles(points[:, axis], np.c_[chances, 1 - chances].ravel())
        return points, np.repeat(weights / (2 * pairs), 2 * pairs)

    def _is_sum_of_axes(self, expressions: Sequence[Expr]) -> bool:
        """Whether one species is asked for, which follows from several axes by whole factors."""
        if len(expressions) != 1 or expressions[0].name not in self.network.species:
            return False
        column = self.network.species.index(expressions[0].name)
        factors = self.lattice.to_counts[self.lattice.kept :, column]
        is_short = np.ptp(self.states[:, column]) < _MOST_COUNTS
        return bool(np.count_nonzero(factors) > 1 and not (factors % 1).any() and is_short)

    def _convolved(self, column: int, weights: Floats) -> tuple[list[NDArray[Any]], Floats]:
        """The law of such a species. Its axes have even scales, so all nodes have the same hats."""
        from scipy.signal import convolve

        counts = self.states[self.probabilities > 0, column]
        lowest = int(counts.min())
        totals = np.bincount(counts - lowest, weights[self.probabilities > 0])
        occurs = np.bincount(counts - lowest).astype(float)
        for axis, scale in self.lattice.axes.items():
            step, factor = scale.spacings[0], abs(int(self.lattice.to_counts[axis, column]))
            hat = np.zeros(2 * (step - 1) * factor + 1)
            hat[:: factor or 1] = (step - abs(np.arange(1 - step, step))) / step**2 if factor else 1
            totals, occurs = convolve(totals, hat), np.rint(convolve(occurs, 1.0 * (hat > 0)))
            lowest -= len(hat) // 2
        places = np.flatnonzero(occurs)
        return tally([(lowest + places).clip(0)], totals[places].clip(0))
