"""A distribution that is held as a mean and a covariance. `joint.py` gives it whole counts."""

import math
from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import entr

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.methods.approximate import MEASURE
from sbml_dcme.methods.lna.joint import Joint, Points
from sbml_dcme.network.algebra import derivative, linear_terms
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ONE, Expr, apply, fold, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.names import formula_of, varying_formulas
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import Representation, weighted_mean, whole_if_so
from sbml_dcme.results.tables import LongTable
from sbml_dcme.results.tally import tally

_MOST_POINTS = 1 << 18
"""The most rows of a table, and states or draws for one answer."""

_POINTS_FOR_RULES = 1 << 12
"""A time course needs the moments of its rules at every time, so they get fewer."""

_MOST_COUNTS = 1 << 22
_RARELY_DRAWN = 100


class Regression(NamedTuple):
    """Some expressions as their `means`, `slopes` by species, and the covariance that is `left`."""

    means: Floats
    slopes: Floats
    left: Floats


class TwoMoments(Representation):
    """The `means` and `covariances` of the species."""

    kind, table_name, measure = "lna", "covariances", MEASURE
    limitation = (
        "linear noise gives only means and covariances. Ask for a marginal or a sample, or solve "
        "by another method."
    )

    def __init__(
        self,
        network: Network,
        means: Floats,
        covariances: Floats,
        accuracy: Accuracy,
        time: float | None = None,
    ) -> None:
        super().__init__(network, accuracy, time)
        self.means, self.covariances = means, covariances
        self._columns = {name: column for column, name in enumerate(network.species)}

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        """From a grid for one species or two, and otherwise from draws if the states are many."""
        values, _, points = self._evaluated(expressions, _MOST_POINTS, 2)
        return tally(list(map(whole_if_so, values)), points.weights)

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        if self.means.max(initial=0) > 2.0**62:
            raise ModelError("The counts are too large for a table of whole numbers.")
        return Joint(self.means, self.covariances).sample(cells, random).astype(np.int64)

    def mean(self, expression: Expr) -> float:
        """Exact up to the second degree."""
        formula = self.bound(expression)
        if fold(formula, _degree) > 2:
            return float(self.regression([formula]).means[0])
        values = {name: self.means[self._columns[name]] for name in sorted(symbols(formula))}
        mean = float(evaluate(formula, values))
        for pair in combinations_with_replacement(values, 2):
            bend = derivative(derivative(formula, pair[0]), pair[1]).value
            row, column = map(self._columns.__getitem__, pair)
            mean += bend * float(self.covariances[row, column]) / (1 + (row == column))
        return mean

    def regression(self, expressions: Sequence[Expr], most: int = _MOST_POINTS) -> Regression:
        """The linear functions of the counts that come closest. For linear ones this is exact."""
        count, formulas = len(expressions), list(map(self.bound, expressions))
        means, left = np.zeros(count), np.zeros((count, count))
        slopes, curved = np.zeros((count, len(self.means))), []
        for row, terms in enumerate(map(linear_terms, formulas)):
            if any(term is not ONE and term.op != "symbol" for term in terms):
                curved.append(row)
                continue
            constant = terms.pop(ONE, 0.0)
            slopes[row, [self._columns[term.name] for term in terms]] = list(terms.values())
            means[row] = constant + slopes[row] @ self.means
        if not curved:
            return Regression(means, slopes, left)
        values, columns, points = self._evaluated([formulas[row] for row in curved], most, 1)
        means[curved] = [weighted_mean(one, points.weights) for one in values]
        roots, centre = np.sqrt(points.weights), points.weights @ points.counts
        with np.errstate(all="ignore"):
            gaps = np.where(np.isfinite(values), values - means[curved, None], 0.0) * roots
            inputs = (points.counts - centre) * roots[:, None]
            spreads = np.linalg.norm(inputs, axis=0) + 1e-6
            fitted = np.nan_to_num(gaps) @ np.linalg.pinv(inputs / spreads, 1e-8).T / spreads
            gaps -= fitted @ inputs.T
            slopes[np.ix_(curved, columns)], left[np.ix_(curved, curved)] = fitted, gaps @ gaps.T
        if points.steps is None:  # the known means of the counts take most of the noise away
            means[curved] += fitted @ (self.means[columns] - centre)
        return Regression(means, slopes, left)

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        if (column := self._columns.get(name)) is not None:
            return float(self.means[column]), float(self.covariances[column, column])
        names, rules = self._rules
        row = names.index(name)
        variance = rules.slopes[row] @ self.covariances @ rules.slopes[row] + rules.left[row, row]
        mean = float(rules.means[row])
        return mean, max(float(variance), 0.0) if math.isfinite(mean) else math.nan

    def covariance(self, moments: pd.DataFrame) -> Floats:
        count, rules = len(self.means), self._rules[1]
        slopes = np.vstack([np.eye(count), rules.slopes])
        return np.asarray(slopes @ self.covariances @ slopes.T + np.pad(rules.left, (count, 0)))

    def entropy(self, names: Sequence[str]) -> float:
        """Of many states, the sum of each species' entropy given the earlier ones."""
        names = names or self.network.species
        _, joint = self._joint([self.bound(formula_of(name, self.network)) for name in names])
        if joint.size <= _MOST_POINTS:
            return super().entropy(names)
        if not self._columns.keys() >= set(names):
            raise ModelError("These values read too many states for an entropy. Name species.")
        alone = [Joint(law.mean[None], law.fano * law.mean[None, None]) for law in joint.laws()]
        grids = [one.grid(_MOST_POINTS) for one in alone]
        return sum(float(entr(x.weights).sum()) + math.log((x.steps or [1])[0]) for x in grids)

    def only_mode(self, names: Sequence[str]) -> pd.DataFrame:
        """The likeliest counts of one species or two, or else the means of more."""
        if len(names) <= 2:
            table = self.marginal(names)
            return table.iloc[[int(table["probability"].to_numpy().argmax())]]
        means = np.array([self.mean(formula_of(name, self.network)) for name in names])
        means = np.where([name in self._columns for name in names], np.rint(means), means)
        return self.labelled(names, list(map(whole_if_so, means[:, None])), np.full(1, math.nan))

    def answer(self, question: Question) -> float:
        """The result has warned of a large error. This warns of a probability below the error."""
        if not question.is_condition:
            return self.mean(question.expression)
        (values,), _, points = self._evaluated([question.expression], _MOST_POINTS, 1)
        value, error = float(points.weights[values != 0].sum()), self.accuracy.estimate
        if points.steps is None:
            error = max(error, _RARELY_DRAWN / len(values))
        if value < error and not self.is_impossible(apply("ne", question.expression, 0.0)):
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by {error:.1e}. "
                "Linear noise says little of rare events, so use another method for this one.",
                AccuracyWarning,
            )
        return value

    def extent(self) -> str:
        return "linear noise"

    def table(self) -> LongTable:
        """A row for each species, with its mean and its covariance with each other one."""
        species = self.network.species

        def whole() -> list[pd.DataFrame]:
            table = pd.DataFrame(self.covariances, columns=[f"with {name}" for name in species])
            table.insert(0, "mean", self.means)
            table.insert(0, "species", pd.Series(species, dtype=object))
            return [table]

        return LongTable(len(species), whole)

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        columns = ["mean", *(f"with {name}" for name in network.species)]
        numbers = table.set_index("species").loc[list(network.species), columns].to_numpy(float)
        means, covariances = numbers[:, 0], numbers[:, 1:]
        if not (
            np.isfinite(numbers).all() and (np.minimum(means, covariances.diagonal()) >= 0).all()
        ):
            raise ValueError("the means and variances are not those of counts")
        return cls(network, means, covariances, accuracy, time)

    @cached_property
    def _rules(self) -> tuple[list[str], Regression]:
        names = varying_formulas(self.network, self.time is not None)
        formulas = [formula_of(name, self.network) for name in names]
        return names, self.regression(formulas, _POINTS_FOR_RULES)

    def _joint(self, formulas: Sequence[Expr]) -> tuple[list[int], Joint]:
        """The species that some formulas read, and their law."""
        columns = sorted(self._columns[name] for name in symbols(*formulas))
        return columns, Joint(self.means[columns], self.covariances[np.ix_(columns, columns)])

    def _evaluated(
        self, expressions: Sequence[Expr], most: int, widest_grid: int
    ) -> tuple[Floats, list[int], Points]:
        """Each expression (row) at some points, the species that these have, and the points.

        A grid in steps would get conditions such as `A == B` wrong, unlike draws.
        """
        formulas = list(map(self.bound, expressions))
        columns, joint = self._joint(formulas)
        if joint.size <= most or len(joint.laws()) <= widest_grid:
            points = joint.grid(most)
        else:
            cells = min(most, _MOST_COUNTS // len(columns))
            points = Points(
                joint.sample(cells, np.random.default_rng(0)), np.full(cells, 1 / cells)
            )
        names = [self.network.species[column] for column in columns]
        values = [evaluate_on_states(formula, names, points.counts) for formula in formulas]
        return np.array(values), columns, points


def _degree(node: Expr, degrees: list[float]) -> float:
    """That of a polynomial in the counts, and infinite for anything else."""
    if not any(degrees):
        return float(node.op == "symbol")
    if node.op in ("add", "sub", "neg") or (node.op == "div" and not degrees[1]):
        return max(degrees)
    if node.op == "mul":
        return sum(degrees)
    is_square = node.op == "pow" and node.args[1].value == 2
    return 2 * degrees[0] if is_square else math.inf
