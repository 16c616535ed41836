"""Users' questions to a distribution, and who vouches for the answers.

A *question* asks for the mean of an expression, which for a condition is its probability. The plain
answer is a sum over the listed states. A *checker*, given by the analysis, knows what lies beyond
them.
"""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import is_condition, parse

if TYPE_CHECKING:
    from sbml_dcme.results.distribution import Distribution

_ACCURACY = 0.01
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
    """The checker of a result with no solve behind it, which has only its error figures."""

    def answer(self, result: Distribution, question: Question, value: float) -> float:
        """The plain value, after a warning unless the error figures show it to be right to 1%."""
        low, high = 0.0, 1.0
        size = value
        if not question.is_condition:
            values = result._values(question.expression)[result._probabilities > 0]
            low, high = values.min(), values.max()
            size = result._mean(apply("abs", question.expression))
        with np.errstate(invalid="ignore"):
            doubt = result._error * (high - low)
        if doubt > _ACCURACY * size:
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by {doubt:.1e}, and "
                "this result cannot be solved further. Solve again with a smaller `tol`.",
                AccuracyWarning,
            )
        return value

    def bounds(self, result: Distribution, question: Question, rtol: float) -> tuple[float, float]:
        """What the proved error gives for a probability. It says nothing of a mean."""
        if not question.is_condition or math.isnan(result.error_bound):
            warn(
                f"Nothing is proved of {question.text[:80]!r}, and this result cannot be solved "
                "further. Ask the result of a new solve.",
                AccuracyWarning,
            )
            return math.nan, math.nan
        value, error = result._mean(question.expression), result.error_bound
        error += _ROUNDING * value
        if error > rtol * value:
            warn(
                f"The bounds of {question.text[:80]!r} are wider than rtol={rtol:g}, and this "
                "result cannot be solved further. Solve again with a smaller `tol`.",
                AccuracyWarning,
            )
        return max(0.0, value - error), min(1.0, value + error)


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
