"""How a result holds its distribution: a list of states, a set of runs, a tensor train, ...

A result asks its representation for every number, and knows nothing of the method that made it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.network.expression import Expr, apply, depends_on_time, substitute, symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network
from sbml_dcme.ranks import Ranks
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.modes import Noise
from sbml_dcme.results.names import column_name, formula_of, varying_formulas
from sbml_dcme.results.questions import RELATIVE_ERROR, Answering, Question
from sbml_dcme.results.tables import LongTable

_ROUNDING = 1e-12


class Representation(ABC):
    """A distribution over the states of a `network`, at one `time` or at none, with its `accuracy`.

    A subclass gives the abstract methods. All the others follow from `tally`, and may be replaced
    by better ones. Expressions come with the parameters still as symbols; `bound` puts values in.

    `kind` names the class in saved folders, and `table_name` its table. `measure` is a sentence on
    what the error figures mean, if that is not total variation. One that does not hold all its
    states one by one says why in `limitation`. One that `keeps_digits` is right even for
    probabilities far below its error. A mixture of cells knows the `spread` of its names; see
    `mixture.py`.
    """

    kinds: ClassVar[dict[str, type["Representation"]]] = {}
    kind: ClassVar[str]
    table_name: ClassVar[str]
    measure: ClassVar[str] = ""
    limitation: ClassVar[str] = ""
    keeps_digits = False
    runs: int | None = None
    ranks = Ranks()
    spread: Mapping[str, Sequence[float]] = MappingProxyType({})

    def __init_subclass__(cls) -> None:
        if "kind" in vars(cls):
            cls.kinds[cls.kind] = cls

    def __init__(self, network: Network, accuracy: Accuracy, time: float | None = None) -> None:
        self.network, self._accuracy, self.time = network, accuracy, time

    @abstractmethod
    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        """The distinct values of some expressions, sorted, a column each; and their probabilities.

        A column of whole numbers has an integer type. Raises `ModelError` if they are too many.
        """

    @abstractmethod
    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        """The counts of independent cells, a row each."""

    @abstractmethod
    def extent(self) -> str:
        """A few words on how much is held, as in "412 states"."""

    @abstractmethod
    def table(self) -> LongTable:
        """The numbers to save."""

    def details(self) -> dict[str, Any]:
        """The plain data to save beside `table`."""
        return {}

    @classmethod
    @abstractmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        """The representation that gave this `table` and these `details`."""

    @property
    def accuracy(self) -> Accuracy:
        """The error report."""
        return self._accuracy

    def bound(self, expression: Expr) -> Expr:
        """An expression in the counts alone."""
        if self.time is None and depends_on_time(expression):
            raise ModelError("This distribution belongs to no one time, so nothing may use `time`.")
        if differing := sorted(symbols(expression) & self.network.variation.differing):
            raise ModelError(
                f"This reads {differing[0]}, which differs from cell to cell, but the result holds "
                "only their counts. Ask about the counts, or load the model with numbers in place "
                "of its draws."
            )
        return self.network.bind(substitute(expression, {}, self.time))

    def mean(self, expression: Expr) -> float:
        """The plain mean, with no thought of the error."""
        (values,), chances = self.tally([expression])
        return weighted_mean(values, chances)

    def span(self, expression: Expr) -> float:
        """The largest size of an expression on the states that can occur."""
        (values,), chances = self.tally([expression])
        return float(np.abs(values[chances > 0]).max(initial=0))

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        """Of a species or a rule-defined value."""
        formula = formula_of(name, self.network)
        mean = self.mean(formula)
        return mean, self.mean((formula - mean) ** 2)

    def moments(self) -> pd.DataFrame:
        """The table of `Distribution.moments`."""
        names = [*self.network.species, *varying_formulas(self.network, self.time is not None)]
        return moments_table(names, [self.mean_and_variance(name) for name in names])

    def covariance(self, moments: pd.DataFrame) -> Floats:
        """The covariance of each pair of the rows of `moments`."""
        means, matrix = moments["mean"].items(), np.diag(moments["variance"].to_numpy())
        deviations = [formula_of(str(name), self.network) - mean for name, mean in means]
        for row, column in zip(*np.tril_indices(len(matrix), -1), strict=True):
            product = deviations[row] * deviations[column]
            matrix[row, column] = matrix[column, row] = self.mean(product)
        return matrix

    def marginal(self, names: Sequence[str]) -> pd.DataFrame:
        """A column for each name, then `probability`, then any columns on its error."""
        return self.labelled(names, *self.tally([formula_of(x, self.network) for x in names]))

    def labelled(
        self, names: Sequence[str], counts: Sequence[NDArray[Any]], probabilities: Floats
    ) -> pd.DataFrame:
        """Columns of counts and their probabilities as a table."""
        columns = [*(column_name(name, self.network) for name in names), "probability"]
        return pd.DataFrame(dict(zip(columns, [*counts, probabilities], strict=True)), copy=False)

    def entropy(self, names: Sequence[str]) -> float:
        """That of a marginal in nats; with no names, that of all the species."""
        from scipy.special import entr

        return float(entr(self.marginal(names or self.network.species)["probability"]).sum()) + 0.0

    def only_mode(self, names: Sequence[str]) -> pd.DataFrame | None:
        """A row of a marginal, if that is known to have no other mode."""
        return None

    def noise(self) -> Noise:
        """How high a bump may be that is no mode."""
        return Noise(float(np.fmax(self.accuracy.error, 1e-13)), self.keeps_digits, self.runs)

    def summary(self) -> str:
        """The extent and the error, for a result's one line."""
        return f"{self.extent()}, {self.accuracy.in_brief()}"

    def findings(self, tol: float | None) -> list[str]:
        """The error in plain sentences."""
        sentences = [*self.accuracy.in_words(tol, self.measure), self.accuracy.note]
        return list(dict.fromkeys(filter(None, sentences)))

    def doubt(self, question: Question, value: float) -> float:
        """How far off a plain answer may be by the error figures; 0 if that is within 1% of it."""
        error, size, span = self.accuracy.error, value, 1.0
        if not error:
            return 0.0
        if not question.is_condition:
            size = self.mean(apply("abs", question.expression))
            span = self.span(question.expression)
        return 0.0 if size and not error * span > RELATIVE_ERROR * size else error * span or error

    def is_impossible(self, condition: Expr) -> bool:
        """Whether a condition that has no probability here is sure to have none in truth."""
        everywhere = dict.fromkeys(self.network.species, (0.0, math.inf))
        return bool(enclose(self.bound(condition), everywhere).high == 0)

    def answer(self, question: Question) -> float:
        """The plain answer, after a warning unless the error figures show it to be right to 1%."""
        value = self.mean(question.expression)
        doubt = self.doubt(question, value)
        if doubt and (value or not self.is_impossible(apply("ne", question.expression, 0.0))):
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by {doubt:.1e}, and "
                "this result cannot be solved further. Solve again with a smaller `tol`.",
                AccuracyWarning,
            )
        return value

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """What the proved error gives for a probability. It says nothing of a mean."""
        if not question.is_condition or math.isnan(self.accuracy.proved):
            warn(
                f"Nothing is proved of {question.text[:80]!r}, and this result cannot be solved "
                'further. Ask the result of a new solve with method="auto".',
                AccuracyWarning,
            )
            return math.nan, math.nan
        value = self.mean(question.expression)
        error = self.accuracy.proved + _ROUNDING * value
        if 2 * error > rtol * value:
            warn(
                f"The bounds of {question.text[:80]!r} are wider than rtol={rtol:g}, and this "
                "result cannot be solved further. Solve again with a smaller `tol`.",
                AccuracyWarning,
            )
        return max(0.0, value - error), min(1.0, value + error)


class OnDemand:
    """Error control that is costly to set up, and so is asked only if the error figures fail."""

    def __init__(self, law: Representation, control: Callable[[], Answering]) -> None:
        self._law, self._control = law, control

    def answer(self, question: Question) -> float:
        """The plain answer, if the error figures show it to be right to 1%."""
        value = self._law.mean(question.expression)
        return self._control().answer(question) if self._law.doubt(question, value) else value

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """A proved interval; or NaNs, after a warning."""
        return self._control().bounds(question, rtol)

    def moments(self) -> pd.DataFrame:
        """The plain moments."""
        return self._law.moments()


def moments_table(names: Sequence[str], pairs: Sequence[tuple[float, float]]) -> pd.DataFrame:
    """The table of `Distribution.moments`, from a mean and a variance for each name."""
    means, variances = np.reshape(pairs, (-1, 2)).T
    table = pd.DataFrame(
        {"mean": means, "sd": np.sqrt(variances), "variance": variances},
        index=pd.Index(names, name="species"),
    )
    table["fano"] = table["variance"] / table["mean"].where(table["mean"] != 0)
    return table


def weighted_mean(values: NDArray[Any], chances: Floats) -> float:
    """A value that is not finite counts only if it is likelier than rounding."""
    counted = np.isfinite(values) | (chances > 1e-15)
    with np.errstate(all="ignore"):
        return float(values[counted] @ chances[counted])


def whole_if_so(values: Floats) -> NDArray[Any]:
    """The values as integers, if they all are."""
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values
