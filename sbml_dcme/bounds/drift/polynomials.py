"""Upper bounds of polynomials on boxes whose sides may be infinite.

A polynomial is an array of coefficients along a list of monomials. A box's points are its low
corner plus steps t >= 0, so once the polynomial is written in t, a negative coefficient can only
lower it.
"""

from collections import defaultdict
from collections.abc import Iterable
from itertools import combinations_with_replacement, product
from math import comb, prod

import numpy as np

from sbml_dcme.arrays import Floats

Exponents = tuple[int, ...]

ROUNDING = 2.0**-40
"""Allowed for a sum's rounding, relative to its absolute terms: 8,000 times a double's."""


class Monomials:
    """The given monomials, their divisors and all up to degree 2. The constant comes first."""

    def __init__(self, variables: int, given: Iterable[Exponents]) -> None:
        units = np.eye(variables + 1, variables, -1, np.intp)
        pairs = list(combinations_with_replacement(range(variables + 1), 2))
        quadratic = [tuple((units[first] + units[second]).tolist()) for first, second in pairs]
        listed = sorted({part for whole in {*given, *quadratic} for part in _divisors(whole)})
        self.place = {exponents: index for index, exponents in enumerate(listed)}
        self.exponents = np.array(listed, np.intp).reshape(len(listed), variables)
        self._form = np.zeros((variables + 1, variables + 1), np.intp)
        for (first, second), exponents in zip(pairs, quadratic, strict=True):
            self._form[first, second] = self._form[second, first] = self.place[exponents]
        lowerings = defaultdict(list)
        for whole, place in self.place.items():
            for variable in filter(whole.__getitem__, range(variables)):
                without = self.place[(*whole[:variable], 0, *whole[variable + 1 :])]
                lowerings[variable, whole[variable]].append((place, without))
        self._lowerings = [(*key, *np.array(lowerings[key]).T) for key in sorted(lowerings)]
        splits = [(whole, part) for whole in listed for part in _divisors(whole)]
        self._wholes = np.array([self.place[whole] for whole, _ in splits])
        self._quotients = np.array(
            [self.place[tuple(map(int.__sub__, whole, part))] for whole, part in splits]
        )
        self._binomials = np.zeros((len(splits), len(listed)))
        for row, (whole, part) in zip(self._binomials, splits, strict=True):
            row[self.place[part]] = prod(map(comb, whole, part))

    def __len__(self) -> int:
        return len(self.place)

    def quadratic(self, linear: Floats, square: Floats) -> Floats:
        """The polynomials `linear[i] @ z + z @ square @ z`, one for each row of `linear`."""
        coefficients = np.zeros(len(self))
        np.add.at(coefficients, self._form[1:, 1:], square)
        result = np.tile(coefficients, (len(linear), 1))
        result[:, self._form[0, 1:]] = linear
        return result

    def shift(self, coefficients: Floats, low: Floats) -> Floats:
        """Polynomials, indexed (..., box, monomial), written in the steps from each low corner."""
        at_corner = (low[:, None] ** self.exponents).prod(axis=2)
        return (coefficients[..., self._wholes] * at_corner[:, self._quotients]) @ self._binomials

    def supremum(self, coefficients: Floats, widths: Floats) -> Floats:
        """An upper bound of each polynomial for steps from 0 to its row of `widths`.

        A step with a finite width is set to that width in the positive terms and to 0 in the rest.
        """
        coefficients = np.where(np.isnan(coefficients), np.inf, coefficients)
        bounded = np.isfinite(widths)
        for variable, power, holders, withouts in self._lowerings:
            width, has_end = widths[:, variable, None], bounded[:, variable, None]
            gains = coefficients[:, holders] * (width**power * (1 + ROUNDING))
            coefficients[:, withouts] += np.where(has_end & (gains > 0), gains, 0)
            coefficients[:, holders] = np.where(has_end, 0, coefficients[:, holders])
        steep = (coefficients[:, self.exponents.sum(axis=1) > 2] > 0).any(axis=1)
        form = coefficients[:, self._form] * (1 + np.eye(len(self._form))) / 2
        return np.where(steep, np.inf, _quadratic_supremum(form))


def _divisors(exponents: Exponents) -> Iterable[Exponents]:
    return product(*(range(exponent + 1) for exponent in exponents))


def _quadratic_supremum(form: Floats) -> Floats:
    """An upper bound of `s @ form @ s` over s >= 0 with s[0] = 1, for each symmetric matrix.

    The variables go one by one, by 2 c t - n t^2 <= max(c, 0)^2 / n for t >= 0 and n > 0.
    """
    unbounded = np.zeros(len(form), bool)
    for last in range(form.shape[1] - 1, 0, -1):
        curvature = -form[:, last, last]
        coupling = np.maximum(form[:, last, :last], 0)
        unbounded |= ~((curvature > 0) | ((curvature == 0) & ~coupling.any(axis=1)))
        weight = (1 + ROUNDING) / np.where(curvature > 0, curvature, np.inf)
        gain = coupling[:, :, None] * coupling[:, None] * weight[:, None, None]
        form = form[:, :last, :last] + gain
    return np.where(unbounded | np.isnan(form[:, 0, 0]), np.inf, form[:, 0, 0])
