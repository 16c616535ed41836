"""Upper bounds of a function's drift on boxes.

A *box* is a configuration and a range, finite or not, for each free count. The drift is a sum of
*summands*, each a polynomial times a factor. On a box each factor has a range, so the drift is at
most one polynomial there.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.function import DriftFunction
from sbml_dcme.bounds.drift.polynomials import ROUNDING, Exponents, Monomials
from sbml_dcme.network.expression import ONE, Expr, walk
from sbml_dcme.network.intervals import enclose

_BOXES_PER_CALL = 200
"""Bounding fewer boxes at once is no quicker."""
_WORK_PER_OPERATION = 5


class Boxes(NamedTuple):
    """A configuration and rows of the lowest and highest free counts, for each box."""

    configurations: NDArray[np.intp]
    low: Floats
    high: Floats

    def select(self, chosen: NDArray[Any]) -> "Boxes":
        """The chosen boxes."""
        return Boxes(*(part[chosen] for part in self))


class _Factor(NamedTuple):
    """An expression, but 0 where a free count is below its need."""

    expression: Expr
    needs: tuple[float, ...]


_Summands = dict[_Factor, list[tuple[Exponents, Floats]]]


class Ceiling:
    """Bounds one function's drift beyond the sizes. `work` counts the coefficients computed."""

    def __init__(self, function: DriftFunction, sizes: Sequence[int]) -> None:
        self._function, self._domain, self._sizes = function, function.domain, sizes
        summands = _with_common_denominators(_summands(function))
        self._factors = list(summands)
        used = {exponents for parts in summands.values() for exponents, _ in parts}
        self._monomials = Monomials(len(self._domain.free), used)
        shape = (len(summands), len(self._domain.configurations), len(self._monomials))
        self._polynomials = np.zeros((2, *shape))
        for signed, absolute, parts in zip(*self._polynomials, summands.values(), strict=True):
            for exponents, coefficient in parts:
                signed[:, self._monomials.place[exponents]] += coefficient
                absolute[:, self._monomials.place[exponents]] += np.abs(coefficient)
        operations = sum(1 for factor in summands for _ in walk(factor.expression))
        self.work_per_box = len(summands) * len(self._monomials) + _WORK_PER_OPERATION * operations
        self.work = 0

    def on(self, boxes: Boxes) -> Floats:
        """The bound on each box, or -inf where it has no state of the domain beyond the sizes."""
        domain, (configurations, low, high) = self._domain, boxes
        tops = np.minimum(domain.levels(configurations, high), domain.caps)
        matters = (tops > self._sizes).any(axis=1) & (low <= high).all(axis=1)
        matters &= (domain.levels(configurations, low) <= domain.caps).all(axis=1)
        highest = np.full(len(low), -np.inf)
        highest[matters] = self._bound(boxes.select(matters))
        self.work += self.work_per_box * (len(low) + _BOXES_PER_CALL)
        return highest

    def function_grows(self) -> bool:
        """Whether V, less the sum of the free counts, is bounded below on the domain."""
        function, domain = self._function, self._domain
        crossed = (function.square + function.square.T)[np.ix_(domain.confined, domain.free)]
        slopes = function.linear[domain.free] + domain.configurations @ crossed
        square = function.square[np.ix_(domain.free, domain.free)]
        shortfall = self._monomials.quadratic(1 - slopes, -square)
        widths = np.broadcast_to(domain.highest, slopes.shape)
        return bool(np.isfinite(self._monomials.supremum(shortfall, widths)).all())

    def _bound(self, boxes: Boxes) -> Floats:
        polynomials = self._polynomials[:, :, boxes.configurations]
        total = np.zeros(polynomials.shape[2:])
        shifted = self._monomials.shift(polynomials, boxes.low)
        for factor, signed, absolute in zip(self._factors, *shifted, strict=True):
            part = signed + ROUNDING * absolute
            if factor.expression is not ONE or any(factor.needs):
                least, most = self._range(factor, boxes)
                lower = signed - ROUNDING * absolute
                part = _product_range(least[:, None], most[:, None], lower, part)[1]
            total += part
        return self._monomials.supremum(total, boxes.high - boxes.low)

    def _range(self, factor: _Factor, boxes: Boxes) -> tuple[Floats, Floats]:
        ends = boxes.low, boxes.high
        low, high = (self._domain.states(boxes.configurations, end).T for end in ends)
        box = dict(zip(self._domain.network.species, zip(low, high, strict=True), strict=True))
        surely, perhaps = ((end >= factor.needs).all(axis=1).astype(float) for end in ends)
        return _product_range(surely, perhaps, *enclose(factor.expression, box))


def _summands(function: DriftFunction) -> _Summands:
    """Each law's terms times the change of V in its channel, by factor."""
    domain = function.domain
    summands: _Summands = defaultdict(list)
    for channel, terms in enumerate(domain.terms):
        fires, needs = domain.successors[channel] >= 0, tuple(domain.needs[channel].tolist())
        gradient = function.gradients[channel, domain.free].tolist()
        for polynomial, factor in terms:
            for exponents, coefficient in polynomial.items():
                summands[_Factor(factor, needs)] += _times_change(
                    exponents, np.where(fires, coefficient, 0), function.steps[channel], gradient
                )
    return summands


def _times_change(
    exponents: Exponents, coefficient: Floats, step: Floats, gradient: list[float]
) -> Iterator[tuple[Exponents, Floats]]:
    yield exponents, coefficient * step
    for species, slope in enumerate(gradient):
        if slope:
            raised = (*exponents[:species], exponents[species] + 1, *exponents[species + 1 :])
            yield raised, coefficient * slope


def _with_common_denominators(summands: _Summands) -> _Summands:
    """Add up the quotients that have constant coefficients and one denominator.

    Two substrates keep a shared enzyme busy between them, though each one's share may be 0.
    """
    kindred = defaultdict(list)
    for factor, parts in summands.items():
        is_constant = all(not any(exponents) and not np.ptp(row) for exponents, row in parts)
        if is_constant and factor.expression.op == "div":
            kindred[_Factor(factor.expression.args[1], factor.needs)].append(factor)
    merged = dict(summands)
    for (denominator, needs), factors in kindred.items():
        if len(factors) > 1:
            exponents, row = summands[factors[0]][0]
            tops = [
                sum(float(row[0]) for _, row in merged.pop(factor)) * factor.expression.args[0]
                for factor in factors
            ]
            factor = _Factor(reduce(add, tops) / denominator, needs)
            merged[factor] = [*merged.get(factor, []), (exponents, np.ones_like(row))]
    return merged


def _product_range(
    least: Floats, most: Floats, other_least: Floats, other_most: Floats
) -> tuple[Floats, Floats]:
    """The range of a product of finite numbers from two ranges, whose ends may be infinite."""
    ends = [
        np.where((left == 0) | (right == 0), 0, left * right)
        for left in (least, most)
        for right in (other_least, other_most)
    ]
    return reduce(np.minimum, ends), reduce(np.maximum, ends)
