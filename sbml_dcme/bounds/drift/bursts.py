"""The mean change that a random burst makes to a product of linear forms.

A burst of size m leads from y, the state after a burst of size 0, to y + m u. Each form then gains
m times its value at u. Multiplied out, a product of forms gains a sum of *terms*: a whole number,
times a power of m, times the product at y of the forms that remain. So its mean gain needs only the
moments of m.
"""

import math
from collections import Counter
from collections.abc import Callable
from functools import cache

import numpy as np

from sbml_dcme.arrays import Integers
from sbml_dcme.network.draws import parameters_of
from sbml_dcme.network.expression import Expr

Form = tuple[int, ...]
Product = tuple[Form, ...]

_FACTORIAL_MOMENTS: dict[str, Callable[..., float]] = {
    "geometric": lambda order, mean: math.factorial(order) * mean**order,
    "poisson": lambda order, mean: mean**order,
    "binomial": lambda order, trials, chance: math.perm(round(trials), order) * chance**order,
    "discrete_uniform": lambda order, count: math.perm(round(count) - 1, order) / (order + 1),
}
"""The mean of m (m - 1) ... (m - order + 1), from the parameters of each law of size."""


def has_known_moments(size: Expr) -> bool:
    """Whether `moment` serves for a draw: its law is one of the above, and reads no count."""
    is_constant = all(part.op == "number" for part in parameters_of(size))
    return size.op in _FACTORIAL_MOMENTS and is_constant


def moment(size: Expr, power: int) -> float:
    """The mean of a positive power of a draw. Only positive numbers are added."""
    values = [np.float64(part.value) for part in parameters_of(size)]
    factorial_moment = _FACTORIAL_MOMENTS[size.op]
    orders = range(1, power + 1)
    return sum(_stirling(power, order) * factorial_moment(order, *values) for order in orders)


def gained_terms(forms: Product, unit: Integers) -> dict[Product, int]:
    """The whole number of each term, by the forms that remain. m has the power of the others."""
    terms: Counter[Product] = Counter({(): 1})
    for form in forms:
        earlier, terms, gain = terms, Counter(), int(unit @ form)
        for remaining, count in earlier.items():
            terms[*remaining, form] += count
            terms[remaining] += count * gain
    return {rest: count for rest, count in terms.items() if count and rest != forms}


@cache
def _stirling(items: int, groups: int) -> int:
    """The Stirling number of the second kind: the ways to split items into groups."""
    if not (items and groups):
        return int(items == groups)
    return groups * _stirling(items - 1, groups) + _stirling(items - 1, groups - 1)
