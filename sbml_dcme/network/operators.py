"""The operators that expressions are made of, with their meaning on NumPy arrays.

Every value is a float. A comparison gives 1 or 0, and any value but 0 counts as true.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

CANCELLATION = 2.0**-50
"""A difference this much smaller than its first term is rounding error, and counts as 0.

Without this, the law `0.3 - 0.1*X` would be negative at X = 3.
"""


class Operator(NamedTuple):
    """How many arguments an operator takes, and the function that computes it."""

    arity: int
    function: Callable[..., Any]


def _subtract(left: Any, right: Any) -> Any:
    difference = np.subtract(left, right)
    return np.where(np.abs(difference) < CANCELLATION * np.abs(left), 0.0, difference)


def _factorial(value: Any) -> Any:
    from scipy.special import gamma

    return np.where(value < 0, np.nan, gamma(value + 1.0))


def _truth(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args: np.asarray(test(*args), dtype=np.float64)


OPERATORS: dict[str, Operator] = {
    "add": Operator(2, np.add),
    "sub": Operator(2, _subtract),
    "mul": Operator(2, np.multiply),
    "div": Operator(2, np.divide),
    "pow": Operator(2, np.power),
    "min": Operator(2, np.minimum),
    "max": Operator(2, np.maximum),
    "rem": Operator(2, np.fmod),
    "lt": Operator(2, _truth(np.less)),
    "le": Operator(2, _truth(np.less_equal)),
    "gt": Operator(2, _truth(np.greater)),
    "ge": Operator(2, _truth(np.greater_equal)),
    "eq": Operator(2, _truth(np.equal)),
    "ne": Operator(2, _truth(np.not_equal)),
    "and": Operator(2, _truth(np.logical_and)),
    "or": Operator(2, _truth(np.logical_or)),
    "xor": Operator(2, _truth(np.logical_xor)),
    "if": Operator(3, lambda condition, then, otherwise: np.where(condition != 0, then, otherwise)),
    "not": Operator(1, _truth(np.logical_not)),
    "neg": Operator(1, np.negative),
    "abs": Operator(1, np.abs),
    "floor": Operator(1, np.floor),
    "ceil": Operator(1, np.ceil),
    "trunc": Operator(1, np.trunc),
    "factorial": Operator(1, _factorial),
    "exp": Operator(1, np.exp),
    "ln": Operator(1, np.log),
    "log10": Operator(1, np.log10),
    "sin": Operator(1, np.sin),
    "cos": Operator(1, np.cos),
    "tan": Operator(1, np.tan),
    "arcsin": Operator(1, np.arcsin),
    "arccos": Operator(1, np.arccos),
    "arctan": Operator(1, np.arctan),
    "sinh": Operator(1, np.sinh),
    "cosh": Operator(1, np.cosh),
    "tanh": Operator(1, np.tanh),
    "arcsinh": Operator(1, np.arcsinh),
    "arccosh": Operator(1, np.arccosh),
    "arctanh": Operator(1, np.arctanh),
}

DRAWS = {
    "geometric": 1, "poisson": 1, "binomial": 2, "discrete_uniform": 1,
    "exponential": 1, "uniform": 2, "gamma": 2, "lognormal": 2, "normal": 2,
}  # fmt: skip
"""The number of parameters of each random law; see `draws.py`. Those of the second row are
continuous, and the last three are drawn only once per cell; see `variation.py`."""

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
LOGICAL = (*COMPARISONS, "and", "or", "xor", "not")
