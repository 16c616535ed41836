"""The values of the draws that each cell makes once, before time 0.

A value is given by its *score*: the point of a standard normal law that has the same share of the
cells below it. So the score 0 gives the median, and independent normal scores give a random cell.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.network.text import to_text

Values = Mapping[str, Any]
"""The parameters' values. Those that are drawn are arrays, with an entry for each cell."""

FARTHEST_SCORE = 8.0
"""Fewer than one cell in 1e15 lies beyond it."""


class _Continuous(NamedTuple):
    """A law whose `value` takes the module scipy.special, the scores and its parameters."""

    demands: str
    is_valid: Callable[..., Any]
    value: Callable[..., Any]


def _gamma(special: Any, scores: Floats, shape: Any, scale: Any) -> Any:
    tail = special.ndtr(-np.abs(scores))  # the lesser tail keeps its digits
    upper, lower = special.gammainccinv(shape, tail), special.gammaincinv(shape, tail)
    return scale * np.where(scores > 0, upper, lower)


_SPREAD = "a standard deviation that is not negative"
CONTINUOUS = {
    "gamma": _Continuous(
        "a shape above 0 and a scale that is not negative",
        lambda shape, scale: (shape > 0) & (scale >= 0),
        _gamma,
    ),
    "lognormal": _Continuous(
        _SPREAD, lambda _, sd: sd >= 0, lambda _, z, mean, sd: np.exp(mean + sd * z)
    ),
    "normal": _Continuous(_SPREAD, lambda _, sd: sd >= 0, lambda _, z, mean, sd: mean + sd * z),
    "uniform": _Continuous(
        "finite limits, the lower one first",
        lambda low, high: low <= high,
        lambda special, z, low, high: low + (high - low) * special.ndtr(z),
    ),
    "exponential": _Continuous(
        "a rate above 0", lambda rate: rate > 0, lambda special, z, r: -special.log_ndtr(-z) / r
    ),
}


def arguments(name: str, draw: Expr, values: Values) -> list[Floats]:
    """The parameters of a draw's law in each cell. Raises `ModelError` unless they are valid."""
    found = np.broadcast_arrays(*(np.atleast_1d(evaluate(x, values)) for x in parameters_of(draw)))
    law = LAWS.get(draw.op) or CONTINUOUS[draw.op]
    for cell in np.flatnonzero(~(law.is_valid(*found) & np.isfinite(found).all(axis=0)))[:1]:
        given = ", ".join(f"{one[cell]:g}" for one in found)
        raise ModelError(
            f"{name} cannot be drawn from {to_text(draw)[:80]}, whose arguments come to {given}"
            f"{' in some cells' * (len(found[0]) > 1)}. Give it {law.demands}."
        )
    return list(found)


def value_at(name: str, draw: Expr, values: Values, scores: Any) -> Floats:
    """A draw's value at each of some scores."""
    from scipy import special

    scores, *given = np.broadcast_arrays(np.asarray(scores, float), *arguments(name, draw, values))
    if draw.op in CONTINUOUS:
        return np.asarray(CONTINUOUS[draw.op].value(special, scores, *given))
    # Bisection for the largest size that the upper tail still reaches.
    law, tail = LAWS[draw.op], np.minimum(special.ndtr(-scores), 1 - 2**-52)
    low, high = np.zeros(len(tail)), np.ones(len(tail))
    while (short := law.tail(high, *given) > tail).any():
        low, high = np.where(short, high, low), np.where(short, 2 * high, high)
    while (high - low > np.maximum(1, np.spacing(high))).any():
        middle = (low + high) // 2
        reaches = law.tail(middle, *given) > tail
        low, high = np.where(reaches, middle, low), np.where(reaches, high, middle)
    return low


def cells_at(network: Network, scores: Floats) -> dict[str, Floats]:
    """The drawn values of some cells, from a row of scores for each."""
    drawn: dict[str, Floats] = {}
    for (name, draw), column in zip(network.variation.draws.items(), scores.T, strict=True):
        drawn[name] = value_at(name, draw, {**network.parameters, **drawn}, column)
    return drawn


def initial_counts(network: Network, drawn: Mapping[str, Floats]) -> Integers:
    """The counts of some cells at time 0, a row each. Raises `ModelError` unless they are whole."""
    values: Values = {**network.parameters, **drawn}
    formulas = network.variation.counts
    counts = np.tile(np.array(network.initial, np.int64), (len(next(iter(drawn.values()))), 1))
    for column, name in enumerate(network.species):
        if name in formulas:
            exact = np.broadcast_to(evaluate(formulas[name], values), len(counts))
            is_whole = np.abs(exact - np.rint(exact)) <= 1e-9 * np.abs(exact)
            for cell in np.flatnonzero(~(is_whole & (exact >= 0) & (exact < 1e15)))[:1]:
                raise ModelError(
                    f"In cells with {described(drawn, int(cell))}, {name} starts at "
                    f"{exact[cell]:.6g} molecules. A count is whole and not negative: draw it from "
                    "poisson(mean) or binomial(n, p), or round it with floor(...)."
                )
            counts[:, column] = np.rint(exact)
    return counts


def described(drawn: Mapping[str, Floats], cell: int) -> str:
    """One cell for a message, as in `k = 3.2, g = 0.5`."""
    return ", ".join(f"{name} = {values[cell]:.4g}" for name, values in drawn.items())
