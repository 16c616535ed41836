"""Upper bounds of polynomials on boxes whose sides may be infinite.

A polynomial is an array of coefficients along a list of monomials. A box's points are its lowest
one plus steps t >= 0, so once the polynomial is written in t, a negative coefficient can only
lower it. A positive one is paid for by negative ones: by the inequality of the arithmetic and
geometric means above degree 2, and by completing squares at degree 2.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from fractions import Fraction
from functools import cache, cached_property, lru_cache
from itertools import combinations_with_replacement, product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats

Exponents = tuple[int, ...]
Polynomial = dict[Exponents, Any]
"""Coefficients, which may be arrays, by exponents."""

ROUNDING = 2.0**-40
"""Allowed for a sum's rounding, relative to its absolute terms: 8,000 times a double's."""

_SHARES_SPENT = (0.3, 0.6, 0.95)
"""Of a negative coefficient, in each attempt to pay for one positive one."""


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    """The product of two polynomials."""
    result: Polynomial = {}
    for (left, one), (right, other) in product(first.items(), second.items()):
        exponents = tuple(map(int.__add__, left, right))
        result[exponents] = result.get(exponents, 0) + one * other
    return result


def accumulate(total: Polynomial, part: Polynomial, factor: Any = 1) -> None:
    """Add a multiple of one polynomial to another."""
    for exponents, coefficient in part.items():
        total[exponents] = total.get(exponents, 0) + factor * coefficient


@lru_cache(maxsize=64)
def monomials_of(variables: int, given: frozenset[Exponents]) -> "Monomials":
    """The monomials for these exponents, built once."""
    return Monomials(variables, given)


class Monomials:
    """The given monomials and their divisors. The constant comes first."""

    def __init__(self, variables: int, given: Iterable[Exponents]) -> None:
        listed = sorted({part for whole in {*given, (0,) * variables} for part in _divisors(whole)})
        self.place = {exponents: index for index, exponents in enumerate(listed)}
        self.exponents = np.array(listed, np.intp).reshape(len(listed), variables)
        self._degrees = self.exponents.sum(axis=1)
        steps = defaultdict(list)
        for whole, place in self.place.items():
            for variable in filter(whole.__getitem__, range(variables)):
                lower = (self._with(whole, variable, power) for power in (whole[variable] - 1, 0))
                steps[variable, whole[variable]].append((place, *lower))
        # For each variable and power: the monomials with it, with one less, and without.
        self._steps = {key: np.array(steps[key]).T for key in sorted(steps)}
        self._pairs = cache(self._find_pairs)

    def __len__(self) -> int:
        return len(self.place)

    def values(self, points: Floats) -> Floats:
        """Each monomial (rows) at each row of `points` (columns)."""
        values = np.ones((len(self), len(points)))
        for (variable, _), (holders, lowers, _) in self._steps.items():
            values[holders] = values[lowers] * points[:, variable]
        return values

    def shift(self, coefficients: Floats, low: Floats) -> Floats:
        """Polynomials, indexed (monomial, ..., box), in the steps from each lowest point."""
        shifted = coefficients.copy()
        for variable, highest in enumerate(self.exponents.max(axis=0).tolist()):
            for last in range(highest):  # Horner's scheme
                for power in range(highest, last, -1):
                    holders, lowers, _ = self._steps[variable, power]
                    shifted[lowers] += shifted[holders] * low[:, variable]
        return shifted

    def supremum(self, coefficients: Floats, widths: Floats) -> Floats:
        """An upper bound of each polynomial (column) for steps from 0 to its row of `widths`.

        A step with a finite width is set to that width in the positive terms and to 0 in the rest.
        """
        coefficients = np.where(np.isnan(coefficients), np.inf, coefficients.clip(min=-1e150))
        bounded = np.isfinite(widths)
        for (variable, power), (holders, _, withouts) in self._steps.items():
            has_end = bounded[:, variable]
            gains = coefficients[holders] * (widths[:, variable] ** power * (1 + ROUNDING))
            coefficients[withouts] += np.where(has_end & (gains > 0), gains, 0)
            coefficients[holders] = np.where(has_end, 0, coefficients[holders])
        highest = coefficients[0].copy()
        if (rising := (coefficients[1:] > 0).any(axis=0)).any():
            highest[rising] = self._unbounded_supremum(coefficients[:, rising])
        return highest

    def _unbounded_supremum(self, coefficients: Floats) -> Floats:
        for degree in range(self._degrees.max(), 2, -1):
            for place in np.flatnonzero((self._degrees == degree) & (coefficients > 0).any(axis=1)):
                self._pay(coefficients, int(place))
        steep = (coefficients[self._degrees > 2] > 0).any(axis=0)
        padded = np.vstack([coefficients, np.zeros(len(steep))])
        form = np.moveaxis(padded[self._form], 2, 0) * (1 + np.eye(len(self._form))) / 2
        highest = np.where(steep, np.inf, _quadratic_supremum(form))
        if self._degrees.max() > 2 and np.isinf(highest[~steep]).any():
            # Higher powers may pay where the squares cannot.
            for degree in (2, 1):
                for place in np.flatnonzero(self._degrees == degree):
                    self._pay(coefficients, int(place))
            paid = ~(coefficients[1:] > 0).any(axis=0)
            highest = np.where(paid, np.fmin(highest, coefficients[0]), highest)
        return highest

    def _pay(self, coefficients: Floats, place: int) -> None:
        """Remove positive coefficients of one monomial by raising those of two others.

        If its exponents are s A + (1 - s) B, then (a/s)^s (b/(1 - s))^(1 - s) times it is at most
        a t^A + b t^B. Both may be negative terms; failing that, b goes to a term of lower degree.
        """
        owed = coefficients[place]
        for spent, (first, second, share) in product(_SHARES_SPENT, self._pairs(place)):
            if not (owed > 0).any():
                return
            upper, lower = (spent * np.maximum(-coefficients[end], 0) for end in (first, second))
            worth = (upper / share) ** share * (lower / (1 - share)) ** (1 - share)
            used = np.where((owed > 0) & (worth > 0), np.fmin(owed / worth * (1 + 1e-6), 1), 0)
            coefficients[first] += used * upper * (1 + ROUNDING)
            coefficients[second] += used * lower * (1 + ROUNDING)
            owed -= np.where(used > 0, used * worth * (1 - 1e-9), 0)
        for first, second, share in self._pairs(place):
            if self._degrees[second] < self._degrees[place]:
                upper = np.where(owed > 0, np.maximum(-coefficients[first], 0) / 2, 0)
                lower = (1 - share) * (owed / (upper / share) ** share) ** (1 / (1 - share))
                coefficients[first] += upper
                coefficients[second] += np.where(upper > 0, lower * (1 + 1e-9), 0)
                owed[upper > 0] = 0
        self._pay_by_powers(coefficients, place)

    def _pay_by_powers(self, coefficients: Floats, place: int) -> None:
        """The same inequality with the highest power of each of its variables, and the constant."""
        used, owed = np.flatnonzero(self.exponents[place]), coefficients[place]
        highest = np.where(self.exponents == self._degrees[:, None], self.exponents, 0)[:, used]
        shares = list(
            map(Fraction, self.exponents[place, used].tolist(), highest.max(axis=0).tolist())
        )
        if len(used) < 2 or sum(shares) > 1 or not (owed > 0).any():
            return
        powers, rest = highest.argmax(axis=0), float(1 - sum(shares))
        weights = np.c_[list(map(float, shares))]
        spent = np.maximum(-coefficients[powers], 0) * (0.5 if rest else _SHARES_SPENT[-1])
        ratio = owed / ((spent / weights) ** weights).prod(axis=0) * (1 + 1e-9)
        pays = (owed > 0) & (ratio < (np.inf if rest else 1))
        coefficients[powers] += np.where(pays, spent * (1 if rest else ratio + ROUNDING), 0)
        if rest:
            coefficients[0] += np.where(pays, rest * ratio ** (1 / rest), 0)
        owed[pays] = 0

    def _find_pairs(self, place: int) -> list[tuple[int, int, float]]:
        """Pairs of monomials, the higher degree first, with this one between them, and its s."""
        offsets = self.exponents - self.exponents[place]
        lengths = np.gcd.reduce(offsets, axis=1)
        rays = defaultdict(list)
        for other in np.flatnonzero(lengths).tolist():
            rays[tuple((offsets[other] // lengths[other]).tolist())].append(other)
        pairs = [
            (first, second, float(lengths[second] / (lengths[first] + lengths[second])))
            for ray, firsts in rays.items()
            if (sum(ray), ray) > (0, (0,) * len(ray))
            for first, second in product(firsts, rays.get(tuple(-step for step in ray), []))
        ]
        return sorted(pairs, key=lambda pair: (pair[1] == 0, lengths[pair[0]] + lengths[pair[1]]))

    @cached_property
    def _form(self) -> NDArray[np.intp]:
        """The place of t_i t_j with t_0 = 1, or -1 where it is not listed."""
        variables = self.exponents.shape[1]
        units = np.eye(variables + 1, variables, -1, np.intp)
        form = np.zeros((variables + 1, variables + 1), np.intp)
        for first, second in combinations_with_replacement(range(variables + 1), 2):
            exponents = tuple((units[first] + units[second]).tolist())
            form[first, second] = form[second, first] = self.place.get(exponents, -1)
        return form

    def _with(self, exponents: Exponents, variable: int, power: int) -> int:
        return self.place[(*exponents[:variable], power, *exponents[variable + 1 :])]


def _divisors(exponents: Exponents) -> Iterator[Exponents]:
    return product(*(range(exponent + 1) for exponent in exponents))


def _quadratic_supremum(form: Floats) -> Floats:
    """An upper bound of `s @ form @ s` over s >= 0 with s[0] = 1, for each symmetric matrix.

    The bound depends on the order of the variables, so each is tried first where none is found.
    """
    highest, variables = _eliminated(form, 0), np.arange(1, form.shape[1])
    for first in variables if len(variables) > 1 else []:
        order = np.r_[0, np.roll(variables, -first)]
        for whole in (1, len(variables)):
            if (failed := np.isinf(highest) & (form[:, first, first] < 0)).any():
                highest[failed] = _eliminated(form[np.ix_(failed, order, order)], whole)
    return highest


def _eliminated(form: Floats, whole: int) -> Floats:
    """The variables go from the last, by 2 c t - n t^2 <= c^2/n for n > 0.

    As t >= 0, the negative terms of c may be dropped. They are, but for the first `whole` to go.
    """
    unbounded = np.zeros(len(form), bool)
    for turn, last in enumerate(range(form.shape[1] - 1, 0, -1)):
        curvature, coupling = -form[:, last, last], form[:, last, :last]
        rises = ~(coupling <= 0).all(axis=1)
        unbounded |= ~((curvature > 0) | ((curvature == 0) & ~rises))
        coupling = coupling * np.c_[rises] if turn < whole else np.maximum(coupling, 0)
        weight = 1 / np.where(curvature > 0, curvature, np.inf)
        gain = coupling[:, :, None] * coupling[:, None] * weight[:, None, None]
        form = form[:, :last, :last] + gain + ROUNDING * np.abs(gain)
    return np.where(unbounded | ~np.isfinite(form[:, 0, 0]), np.inf, form[:, 0, 0])
