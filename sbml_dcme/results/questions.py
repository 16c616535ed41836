"""Users' questions to a distribution, and who vouches for the answers.

A *question* asks for the mean of an expression, which for a condition is its probability. The plain
answer is a sum over the listed states. A *checker*, given by the analysis, knows what lies beyond
them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import is_condition, parse

if TYPE_CHECKING:
    from sbml_dcme.results.distribution import Distribution

_ACCURACY = 0.005
"""Half of the 1% that is promised, as a conditional answer is the ratio of two."""

_ROUNDING = 1e-12
_CONDITIONAL = re.compile(r"([^|]+?)\s*(?:\||\bgiven\b)\s*([^|]+)")


class Question(NamedTuple):
    """An expression as the user wrote it, and parsed. Its parameters are still symbols."""

    text: str
    expression: Expr

    @property
    def is_condition(self) -> bool:
        """Whether the answer is a probability."""
        return is_condition(self.expression)


class Checker(Protocol):
    """What a distribution asks of the analysis behind it. It must survive pickling."""

    def answer(self, result: Distribution, question: Question, value: float) -> float:
        """The value to report, given the plain one: right to 1%, or after a warning."""

    def bounds(self, result: Distribution, question: Question, rtol: float) -> tuple[float, float]:
        """A proved interval; or NaNs, after a warning."""


class StoredErrors:
    """The checker of a result that has only its error figures, and perhaps a dear `checker`."""

    def __init__(self, checker: Callable[[], Checker] | None = None) -> None:
        self._checker = checker

    def answer(self, result: Distribution, question: Question, value: float) -> float:
        """The plain value, if the error figures show it to be right to 1%."""
        expression, size, span = question.expression, value, 1.0
        if not question.is_condition:
            size, span = result._mean(apply("abs", expression)), result._span(expression)
        doubt = result._error * span if result._error else 0.0
        if not doubt > _ACCURACY * size and (size or not result._error):
            return value
        if self._checker:
            return self._checker().answer(result, question, value)
        if size or not _is_impossible(result, apply("ne", expression, 0.0)):
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by "
                f"{doubt or result._error:.1e}, and this result cannot be solved further. Solve "
                "again with a smaller `tol`.",
                AccuracyWarning,
            )
        return value

    def bounds(self, result: Distribution, question: Question, rtol: float) -> tuple[float, float]:
        """What the proved error gives for a probability. It says nothing of a mean."""
        if self._checker:
            return self._checker().bounds(result, question, rtol)
        if not question.is_condition or math.isnan(result._proved):
            warn(
                f"Nothing is proved of {question.text[:80]!r}, and this result cannot be solved "
                "further. Ask the result of a new solve.",
                AccuracyWarning,
            )
            return math.nan, math.nan
        value = result._mean(question.expression)
        error = result._proved + _ROUNDING * value
        if 2 * error > rtol * value:
            warn(
                f"The bounds of {question.text[:80]!r} are wider than rtol={rtol:g}, and this "
                "result cannot be solved further. Solve again with a smaller `tol`.",
                AccuracyWarning,
            )
        return max(0.0, value - error), min(1.0, value + error)


class Ratios:
    """The checker of a conditional distribution, which asks the `whole` one two questions."""

    def __init__(self, whole: Distribution, condition: Question) -> None:
        self._whole, self._condition = whole, condition

    def answer(self, result: Distribution, question: Question, value: float) -> float:
        """The mean where the condition holds, over the probability that it does."""
        return self._whole._answer(self._joint(question)) / self._whole._answer(self._condition)

    def bounds(self, result: Distribution, question: Question, rtol: float) -> tuple[float, float]:
        """The same ratio of intervals."""
        whole, joint = self._whole, self._joint(question)
        checker = whole._checker or StoredErrors()
        above, below = (checker.bounds(whole, x, rtol / 3) for x in (joint, self._condition))
        with np.errstate(all="ignore"):
            ratios = np.outer(above, 1 / np.maximum(below, 1e-300))
        low, high = float(ratios.min()), float(ratios.max())
        low, high = low - 1e-15 * abs(low), high + 1e-15 * abs(high)
        return low, min(high, 1.0) if question.is_condition else high

    def _joint(self, question: Question) -> Question:
        text, (_, condition) = f"({question.text}) where {self._condition.text}", self._condition
        if question.is_condition:
            return Question(text, apply("and", condition, question.expression))
        return Question(text, apply("if", condition, question.expression, 0.0))


def _is_impossible(result: Distribution, condition: Expr) -> bool:
    """Whether a condition holds for no counts, or none that the model or this result can reach."""
    network, time = result._network, result._time or 0.0
    everywhere = dict.fromkeys(network.species, (0.0, math.inf))
    if enclose(network.bind(condition), everywhere, (time, time)).high == 0:
        return True
    if not network.channels or not len(result._states):
        return False
    from sbml_dcme.bounds.reachability import is_impossible, is_ruled_out
    from sbml_dcme.meg.moieties import find_groups

    return is_impossible(network, condition) and is_ruled_out(
        network, find_groups(network), condition, result._states
    )


def read_question(text: str, network: Network) -> Question:
    """Parse a question. One that is written as a conditional is pointed to `given`."""
    try:
        return Question(text, parse(text, network))
    except ModelError:
        parts = isinstance(text, str) and len(text) <= 400 and _CONDITIONAL.fullmatch(text.strip())
        if not parts:
            raise
    try:
        asked, condition = (Question(part, parse(part, network)) for part in parts.groups())
    except ModelError:
        raise ModelError(
            f"Cannot read the expression {text[:80]!r}. A condition goes in `given`, by itself."
        ) from None
    method = "probability" if asked.is_condition else "expectation"
    raise ModelError(
        f"Cannot read the expression {text[:80]!r}. A condition goes in `given`, as in "
        f"result.given({condition.text!r}).{method}({asked.text!r})."
        + " If either side will do, join them with ||."
        * asked.is_condition
    )


def read_condition(text: str, network: Network) -> Question:
    """Parse a question that must be true or false."""
    question = read_question(text, network)
    if not question.is_condition:
        raise ModelError(
            f"{text[:80]!r} is a quantity, not a condition. Compare it with something, "
            "as in 'X > 5', or ask for its expectation."
        )
    return question
