"""Answers that are right to 1% of their own value, however small it is, or come with a warning.

`tol` limits the error of the whole landscape, which says nothing of a probability far below it. So
each answer is assessed by itself, and where it is in doubt more states are solved for it. The
result that was asked stays as it is.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, warn
from sbml_dcme.network.expression import ZERO, Expr, apply
from sbml_dcme.network.intervals import enclose
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.names import formula_of
from sbml_dcme.results.questions import RELATIVE_ERROR, Question
from sbml_dcme.results.representation import moments_table
from sbml_dcme.truncation.limits import Limits

AFFORDABLE = 1_500_000
"""The most states that a question may take, unless `max_states` says otherwise."""

ASSESSED = 0.003
"""The relative error that is aimed at, a little below the one that is accepted."""
_LARGEST_ERROR_OF_TABLE = 3e-7
"""A user who allows a larger error accepts it in the moments too. So it is counted as this, which
leaves in doubt only the moments that are below a ten-thousandth of the counts at the edge."""
_ESTIMATE_MARGIN = 100
"""An estimate is the probability beyond the states, which the true error can exceed manyfold."""


class Answer(NamedTuple):
    """A mean, that of the absolute values, and their largest, with the landscape's `error`.

    `cause` explains an error that more states would not lower.
    """

    value: float
    size: float
    height: float
    error: float
    cause: str = ""

    @classmethod
    def of(cls, values: Floats, probabilities: Floats, error: float) -> Answer:
        """The answer from a value per state. States of probability 0 do not count, even at NaN."""
        possible = probabilities > 0
        values, probabilities = values[possible], probabilities[possible]
        with np.errstate(all="ignore"):
            sizes = np.abs(values)
            # Not by BLAS, whose threads would go on spinning beside the next solve.
            sums = float((values * probabilities).sum()), float((sizes * probabilities).sum())
        return cls(*sums, float(sizes.max()), error)

    def allowed(self, aim: float) -> float:
        """The error of the landscape at which the relative error would be `aim`."""
        return aim * self.size / (self.height or 1)

    @property
    def doubt(self) -> float:
        """About the most that the relative error can be."""
        if not self.error:
            return 0.0
        return self.error * self.height / self.size if self.size else math.inf


class Proved(NamedTuple):
    """An interval; NaNs where `reason` says why there is no proof."""

    low: float
    high: float
    reason: str = ""

    def meets(self, rtol: float) -> bool:
        """Whether it is narrower than this share of its ends."""
        return self.high - self.low <= rtol * min(abs(self.low), abs(self.high))


class SolvingFurther(ABC):
    """The `ErrorControl` of listed states to which more can be added.

    Where the user gave sizes, the answer is the one within those, and is only checked.
    """

    def __init__(self, law: Listed, limits: Limits) -> None:
        self.law, self._is_given = law, limits.whole or not limits.free.all()

    @abstractmethod
    def assess(self, expression: Expr) -> Answer:
        """The answer of the result itself."""

    @abstractmethod
    def is_ruled_out(self, condition: Expr, proved: bool) -> bool:
        """Whether a condition has the probability 0: by a proof, or else as the search has it."""

    @abstractmethod
    def further(self, expression: Expr, answer: Answer, aim: float) -> Answer:
        """An answer whose `doubt` meets `aim`, or the best that is affordable."""

    @abstractmethod
    def interval(self, expression: Expr, rtol: float) -> Proved:
        """An interval that meets `rtol`, or the best that is affordable."""

    def is_proved_enough(self, expression: Expr, beyond: float) -> bool:
        """Whether a proof alone spares `assess`, where the expression may reach `beyond`."""
        return False

    def answer(self, question: Question) -> float:
        """The value to report: right to 1%, or after a warning."""
        expression, value = question.expression, self.law.mean(question.expression)
        beyond = _height_beyond(self.law, question)
        if self.is_proved_enough(expression, beyond):
            return value
        answer = self.assess(expression)
        answer = answer._replace(height=max(answer.height, beyond))
        if answer.doubt <= ASSESSED or not math.isfinite(value):
            return value
        if not answer.size and self.is_ruled_out(_support(question), proved=False):
            return 0.0
        better = self.further(expression, answer, ASSESSED)
        text = repr(question.text[:80])
        if not better.doubt <= RELATIVE_ERROR:
            found = f"comes to {better.value:.3g}, but its own error may be above 1%"
            if not better.size:
                found = "is 0 on all the states within reach, but may not be beyond them"
            remedy = better.cause or "Allow more states with `max_states`."
            warn(f"{text} {found}. {remedy}", AccuracyWarning)
        elif self._is_given and abs(better.value - value) > RELATIVE_ERROR * better.size:
            warn(
                f"{text} comes to {value:.3g} within the given `sizes`, but to {better.value:.3g} "
                "with the states beyond them. Give none.",
                AccuracyWarning,
            )
        return value if self._is_given else better.value

    def moments(self) -> pd.DataFrame:
        """The table of moments. A row that is in doubt is asked as questions are."""
        table = self.law.moments()
        if not (doubtful := self.doubtful_rows(table)):
            return table
        pairs = dict(
            zip(table.index, zip(table["mean"], table["variance"], strict=True), strict=True)
        )
        for name in doubtful:
            formula, label = formula_of(name, self.law.network), self.law.network.label(name)
            mean = self.answer(Question(label, formula))
            pairs[name] = mean, self.answer(Question(f"variance of {label}", (formula - mean) ** 2))
        return moments_table(list(pairs), list(pairs.values()))

    def doubtful_rows(self, table: pd.DataFrame) -> list[str]:
        """The rows of the moments that the error figures do not show to be right."""
        accuracy = self.law.accuracy
        error = (
            _ESTIMATE_MARGIN * accuracy.estimate if math.isnan(accuracy.proved) else accuracy.proved
        )
        return list(doubtful_moments(self.law, table, error))

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """A proved interval; or NaNs, after a warning."""
        expression, text = question.expression, repr(question.text[:80])
        if not self.law.values(expression)[self.law.probabilities > 0].any() and self.is_ruled_out(
            _support(question), proved=True
        ):
            return 0.0, 0.0
        proved = self.interval(expression, rtol)
        if proved.reason:
            warn(f"Nothing is proved of {text}. {proved.reason}", AccuracyWarning)
        elif not proved.meets(rtol) and not proved.low < 0 < proved.high:
            width = (proved.high - proved.low) / max(abs(proved.low), abs(proved.high))
            warn(
                f"The bounds of {text} are proved, but {width:.1g} of their value apart, which is "
                f"more than rtol={rtol:g}. Rounding or the states within reach allow no better.",
                AccuracyWarning,
            )
        return float(proved.low), float(proved.high)


def doubtful_moments(law: Listed, table: pd.DataFrame, error: float) -> dict[str, list[Answer]]:
    """By row, the mean and variance that an error may spoil, if it lies as far out again."""
    if not error:
        return {}
    network, error, found = law.network, min(error, _LARGEST_ERROR_OF_TABLE), {}
    lowest, highest = law.states.min(axis=0), law.states.max(axis=0)
    margins = 10.0 + highest - lowest
    ends = zip(np.maximum(lowest - margins, 0), highest + margins, strict=True)
    box = dict(zip(network.species, ends, strict=True))
    for name, (mean, sd, variance, *_) in zip(table.index, table.to_numpy().tolist(), strict=True):
        low, high = box[name] if name in box else enclose(law.bound(formula_of(name, network)), box)
        reach, size = float(max(high - mean, mean - low)), abs(mean) + sd * (low < 0)
        answers = Answer(mean, size, reach, error), Answer(variance, variance, reach * reach, error)
        if 0 < reach < math.inf and (doubts := [one for one in answers if one.doubt > ASSESSED]):
            found[name] = doubts
    return found


def _support(question: Question) -> Expr:
    expression = question.expression
    return expression if question.is_condition else apply("ne", expression, ZERO)


def _height_beyond(law: Listed, question: Question) -> float:
    """How large an expression gets anywhere, or else at twice the highest counts, if finite."""
    if question.is_condition:
        return 1.0
    network, tops, time = law.network, 2.0 * law.states.max(axis=0) + 10, law.time or 0
    for ends in (tops * math.inf, tops):
        box = {name: (0.0, end) for name, end in zip(network.species, ends, strict=True)}
        height = np.abs(enclose(network.bind(question.expression), box, (time, time))).max()
        if height < math.inf:
            return float(height)
    return 0.0
