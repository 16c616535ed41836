"""Users' questions to a distribution, and who vouches for the answers.

A *question* asks for the mean of an expression, which for a condition is its probability. The plain
answer is a sum over the states that a result holds. *Error control* makes sure that the answer is
right to 1% of its own value, or comes with a warning.
"""

import re
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import Expr, apply
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import is_condition, parse

RELATIVE_ERROR = 0.005
"""Half of the 1% that is promised, as a conditional answer is the ratio of two."""

_CONDITIONAL = re.compile(r"([^|]+?)\s*(?:\||\bgiven\b)\s*([^|]+)")


class Question(NamedTuple):
    """An expression as the user wrote it, and parsed. Its parameters are still symbols."""

    text: str
    expression: Expr

    @property
    def is_condition(self) -> bool:
        """Whether the answer is a probability."""
        return is_condition(self.expression)


class Answering(Protocol):
    """Answers the questions to one distribution. It must survive pickling."""

    def answer(self, question: Question) -> float:
        """The value to report: right to 1%, or after a warning."""

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """A proved interval; or NaNs, after a warning."""


class ErrorControl(Answering, Protocol):
    """All that a result checks before it reports it.

    A representation does so from its error figures. A method may attach one that solves further.
    """

    def moments(self) -> pd.DataFrame:
        """The table of `Distribution.moments`."""


class Ratios:
    """The answers of a conditional distribution, which asks the `whole` two questions."""

    def __init__(self, whole: ErrorControl, condition: Question) -> None:
        self._whole, self._condition = whole, condition

    def answer(self, question: Question) -> float:
        """The mean where the condition holds, over the probability that it does."""
        return self._whole.answer(self._joint(question)) / self._whole.answer(self._condition)

    def bounds(self, question: Question, rtol: float) -> tuple[float, float]:
        """The same ratio of intervals."""
        parts = self._joint(question), self._condition
        above, below = (self._whole.bounds(part, rtol / 3) for part in parts)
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
