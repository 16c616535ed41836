"""Upper bounds of a function's drift, and of minus the function, on boxes.

A *piece* is a configuration together with each tabled count, up to the length of its table. On a
piece no indicator changes, so V and its changes are polynomials. A *box* is a range, finite or not,
for each free count, within one piece. The drift is a sum of polynomials times *factors*. On a box
each factor has a range, so the drift is at most one polynomial there.
"""

from collections import defaultdict
from functools import cache, partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.bounds.drift.bursts import Product, gained_terms, moment
from sbml_dcme.bounds.drift.domain import Domain, NoProofError, Points
from sbml_dcme.bounds.drift.function import DriftFunction, Indicator
from sbml_dcme.bounds.drift.growth import growth_of
from sbml_dcme.bounds.drift.polynomials import (
    ROUNDING,
    Polynomial,
    accumulate,
    monomials_of,
    multiply,
)
from sbml_dcme.bounds.drift.terms import Term
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import ONE, Expr, symbol, symbols, walk
from sbml_dcme.network.intervals import Interval, enclose

_BOXES_PER_CALL = 200
"""Bounding fewer boxes at once is no quicker."""
_WORK_PER_OPERATION = 5
_HIGHEST_GROWTH = 4
"""A factor that grows faster than this power of the counts would make too many monomials."""
_VERY_FAR = 1e30
"""A count at which a logarithm grows more slowly than any root that a law is likely to have."""


class Boxes(NamedTuple):
    """A configuration and rows of the lowest and highest free counts, for each box."""

    configurations: NDArray[np.intp]
    low: Floats
    high: Floats

    def select(self, chosen: Any) -> "Boxes":
        """The chosen boxes."""
        return Boxes(*(part[chosen] for part in self))

    def enclose(self, domain: Domain, expression: Expr) -> Interval:
        """The range of an expression on each box."""
        low, high = (domain.states(self.configurations, end).T for end in (self.low, self.high))
        box = dict(zip(domain.network.species, zip(low, high, strict=True), strict=True))
        return Interval(
            *np.broadcast_arrays(*enclose(domain.explicit(expression), box), self.configurations)[
                :2
            ]
        )


class Pieces:
    """The pieces for tables of some lengths, as boxes."""

    def __init__(self, domain: Domain, lengths: NDArray[np.int64]) -> None:
        self.domain, self._lengths = domain, lengths
        self._shape = (len(domain.configurations), *(lengths + 1).tolist())
        indices = np.indices(self._shape).reshape(len(self._shape), -1).T
        low = indices[:, 1:].astype(np.float64)
        self.boxes = Boxes(indices[:, 0], low, np.where(low == lengths, np.inf, low))

    def number(self, configurations: NDArray[np.intp], free: Floats) -> NDArray[np.intp]:
        """The piece of each point."""
        if not self._lengths.any():
            return configurations
        counts = np.minimum(free, self._lengths).astype(np.intp)
        return np.ravel_multi_index((configurations, *counts.T), self._shape)


class _Factor(NamedTuple):
    """An expression, but 0 where a free count is below its need."""

    expression: Expr
    needs: tuple[float, ...] = ()


_Summands = dict[_Factor, Polynomial]
"""Each coefficient has two rows along the pieces: its value, and the sum of its absolute terms."""


class UpperBound:
    """Bounds a sum of polynomials times factors from above. `work` counts coefficients computed."""

    def __init__(self, pieces: Pieces, summands: _Summands) -> None:
        self.pieces, self._domain, self._factors = pieces, pieces.domain, list(summands)
        polynomials = list(summands.values())
        # A factor that grows without limit is also written as s^k times a quotient; see `growth`.
        # By its place: which counts are in s, k, and the place of its polynomial times s^k.
        self._growing: dict[int, tuple[Flags, int, int]] = {}
        for index, factor in enumerate(summands):
            reads, power = _growth_power(self._domain, factor.expression)
            if power:
                self._growing[index] = reads, power, len(polynomials)
                terms = np.eye(len(reads) + 1, len(reads), -1, int)[np.r_[True, reads]].tolist()
                total = dict.fromkeys(map(tuple, terms), 1.0)
                polynomials.append(reduce(multiply, [total] * power, polynomials[index]))
        used = frozenset(exponents for part in polynomials for exponents in part)
        self._monomials = monomials_of(len(self._domain.free), used)
        # The coefficients rounded down and up, by monomial, factor and piece.
        self._ends = np.zeros((2, len(self._monomials), len(polynomials), len(pieces.boxes.low)))
        for column, polynomial in enumerate(polynomials):
            for exponents, (signed, absolute) in polynomial.items():
                slack, place = ROUNDING * absolute, self._monomials.place[exponents]
                self._ends[:, place, column] = signed - slack, signed + slack
        operations = sum(1 for factor in summands for _ in walk(factor.expression))
        self.work_per_box = (
            len(polynomials) * len(self._monomials) + _WORK_PER_OPERATION * operations
        )
        self.work = 0

    def on(self, boxes: Boxes) -> Floats:
        """The bound on each box."""
        self.work += self.work_per_box * (len(boxes.low) + _BOXES_PER_CALL)
        numbers = self.pieces.number(boxes.configurations, boxes.low)
        shifted = self._monomials.shift(self._ends[1][:, :, numbers], boxes.low)
        total = np.zeros((len(self._monomials), len(numbers)))

        def product(column: int, least: Floats, most: Floats) -> Floats:
            lower = upper = shifted[:, column]
            if (least < 0).any():
                lower = self._monomials.shift(self._ends[0][:, column, numbers], boxes.low)
            return _product_range(least, most, lower, upper)[1]

        for index, factor in enumerate(self._factors):
            part = shifted[:, index]
            if factor != _Factor(ONE):
                least, most = self._range(factor, boxes)
                part = product(index, least, most)
                if index in self._growing and (endless := (part == np.inf).any(axis=0)).any():
                    quotient = self._quotient_range(index, boxes, least < 0)
                    part = np.where(endless, product(self._growing[index][2], *quotient), part)
            total += part
        return self._monomials.supremum(total, boxes.high - boxes.low)

    def at(self, points: Points) -> Floats:
        """The bound at single points."""
        numbers, states = self.pieces.number(*points), self._domain.states(*points)
        values, total = self._monomials.values(points.free), np.zeros(len(numbers))

        def polynomial(coefficients: Floats) -> Floats:
            if coefficients.shape[1] == 1:
                return coefficients[:, 0] @ values
            used = np.flatnonzero(coefficients.any(axis=1))
            return np.einsum("ij,ij->j", coefficients[used][:, numbers], values[used])

        for index, (expression, needs) in enumerate(self._factors):
            factor = evaluate_on_states(expression, self._domain.network.species, states)
            if needs:
                factor[(points.free < needs).any(axis=1)] = 0
            part = polynomial(self._ends[1, :, index])
            if (factor < 0).any():
                part = np.where(factor < 0, polynomial(self._ends[0, :, index]), part)
            total += np.where(part == 0, 0, factor * part)
        return total

    def _quotient_range(self, index: int, boxes: Boxes, is_signed: Flags) -> tuple[Floats, Floats]:
        """The range of a growing factor divided by its s^k."""
        reads, power, _ = self._growing[index]
        lowest_sum = 1 + boxes.low[:, reads].sum(axis=1)
        expression, range_of = self._factors[index].expression, partial(boxes.enclose, self._domain)
        size, degree = growth_of(expression, lowest_sum, range_of)
        most = np.where(degree <= power, size / lowest_sum**power * (1 + ROUNDING), np.inf)
        return np.where(is_signed, -most, 0.0), most

    def _range(self, factor: _Factor, boxes: Boxes) -> tuple[Floats, Floats]:
        least, most = boxes.enclose(self._domain, factor.expression)
        if not factor.needs:
            return least, most
        ends = boxes.low, boxes.high
        surely, perhaps = ((end >= factor.needs).all(axis=1).astype(float) for end in ends)
        return _product_range(surely, perhaps, least, most)


def drift_bound(function: DriftFunction, extra: list[Term], weight: float) -> UpperBound:
    """The upper bound of QV plus `weight` times the sum of some more terms."""
    domain = function.basis.domain
    pieces, expanded = Pieces(domain, function.basis.table_lengths()), _Expanded(function)
    lowest = Points(pieces.boxes.configurations, pieces.boxes.low)
    summands: _Summands = defaultdict(dict)
    constant = (0,) * len(domain.free)

    def include(terms: list[Term], needs: Floats, scale: Polynomial) -> None:
        for polynomial, factor in terms:
            own = {key: _paired(row[lowest.configurations]) for key, row in polynomial.items()}
            key = _Factor(factor, tuple(needs.tolist()) if needs.any() else ())
            accumulate(summands[key], multiply(own, scale))

    for channel, terms in enumerate(domain.terms):
        fires = domain.successors[channel, lowest.configurations] >= 0
        if len(fires) > len(domain.configurations):
            # X (X - 1) is 0 at X = 1, but its terms leave an allowance for rounding.
            fires &= np.any(pieces.boxes.enclose(domain, domain.laws[channel]), axis=0)
        change: Polynomial = {}
        accumulate(change, expanded.change(channel, lowest), fires)
        if change:
            include(terms, domain.needs[channel], change)
        for row, species in function.basis.harmonic.items():
            # A step s changes H(n) by at most s/(n + 1) if it is up, and s/n if it is down.
            if step := domain.mean_steps[channel, domain.free[species]]:
                count = symbol(domain.network.species[domain.free[species]])
                needs = domain.needs[channel].copy()
                needs[species] = max(-step, 0)
                shares = domain.expand(domain.laws[channel] / (count + 1 if step > 0 else count))
                include(shares, needs, {constant: _paired(function.weights[row] * step * fires)})
    include(extra, np.zeros(0), {constant: weight})
    return UpperBound(pieces, _with_common_denominators(summands))


def shortfall_bound(function: DriftFunction, least_slope: float) -> UpperBound:
    """The upper bound of a tiny multiple of the sum of the free counts, minus V.

    Both leave out the counts whose harmonic numbers V has: these grow with them already.
    """
    domain = function.basis.domain
    pieces = Pieces(domain, function.basis.table_lengths())
    values = _Expanded(function).value(Points(pieces.boxes.configurations, pieces.boxes.low))
    shortfall = {exponents: pair * [[-1], [1]] for exponents, pair in values.items()}
    slope = _paired(np.full(len(pieces.boxes.low), least_slope * np.abs(function.weights).min()))
    units = np.delete(
        np.eye(len(domain.free), dtype=int), [*function.basis.harmonic.values()], 0
    ).tolist()
    accumulate(shortfall, dict.fromkeys(map(tuple, units), slope))
    return UpperBound(pieces, {_Factor(ONE): shortfall})


class _Expanded:
    """V and its changes as polynomials in the free counts, on pieces given by lowest points."""

    def __init__(self, function: DriftFunction) -> None:
        self._domain, self._product = function.basis.domain, cache(self._multiplied)
        self._by_product: dict[Product, list[tuple[Indicator, float]]] = defaultdict(list)
        for (forms, indicator), weight in zip(
            function.basis.functions, function.weights, strict=True
        ):
            self._by_product[forms].append((indicator, weight))

    def value(self, lowest: Points) -> Polynomial:
        total: Polynomial = {}
        for forms, indicators in self._by_product.items():
            weights = sum(
                _paired(weight * indicator.holds(lowest)) for indicator, weight in indicators
            )
            self._add(total, self._product(forms, None), lowest, weights)
        return total

    def change(self, channel: int, lowest: Points) -> Polynomial:
        """The change of P G is G' (P' - P) + (G' - G) P, where a prime means after the firing."""
        total: Polynomial = {}
        ends = self._domain.after(channel, lowest)
        for forms, indicators in self._by_product.items():
            kept, switched = 0, 0
            for indicator, weight in indicators:
                after = weight * indicator.holds(ends)
                kept += _paired(after)
                switched += _paired(after - weight * indicator.holds(lowest))
            if np.any(switched):
                self._add(total, self._product(forms, None), lowest, switched)
            if any(self._domain.steps[channel] @ form for form in forms):
                difference = dict(self._product(forms, channel))
                accumulate(difference, self._product(forms, None), -1)
                self._add(total, difference, lowest, kept)
            if burst := self._domain.network.bursts.get(channel):
                for rest, count in gained_terms(forms, self._domain.units[channel]).items():
                    mean = count * moment(burst.size, len(forms) - len(rest))
                    scale = kept * np.array([[mean], [abs(mean)]])
                    self._add(total, self._product(rest, channel), lowest, scale)
        return total

    def _add(self, total: Polynomial, exact: Polynomial, lowest: Points, weights: Any) -> None:
        part = {key: _paired(row[lowest.configurations]) for key, row in exact.items() if row.any()}
        accumulate(total, part, weights)

    def _multiplied(self, forms: Product, channel: int | None) -> Polynomial:
        """A product, after a firing if one is given, with whole coefficients by configuration."""
        domain = self._domain
        constant, ones = (0,) * len(domain.free), np.ones(len(domain.configurations))
        if not forms:
            return {constant: ones}
        form, units = np.array(forms[0]), np.eye(len(constant), dtype=int).tolist()
        slopes = zip(units, form[domain.free], strict=True)
        first = {tuple(unit): slope * ones for unit, slope in slopes if slope}
        step = 0 if channel is None else domain.steps[channel] @ form
        first[constant] = (domain.configurations @ form[domain.confined] + step) * ones
        rest = self._product(forms[1:], channel)
        if np.abs([*first.values()]).sum(axis=0).max() * np.abs([*rest.values()]).max() > 2.0**52:
            raise NoProofError(
                "The counts are too large for the exact arithmetic that the proof needs."
            )
        return multiply(first, rest)


def _growth_power(domain: Domain, factor: Expr) -> tuple[Flags, int]:
    """The free counts that a factor reads, and the power of their sum that outgrows it.

    The power is 0 if the factor is bounded far away, or if no small power will do.
    """
    reads = np.isin(np.array(domain.network.species)[domain.free], list(symbols(factor)))
    if not reads.any():
        return reads, 0
    low = np.array([domain.lowest, np.minimum(_VERY_FAR, domain.highest)])
    boxes = Boxes(np.zeros(2, np.intp), low, np.array([domain.highest] * 2))
    if np.isfinite(boxes.enclose(domain, factor)).all():
        return reads, 0
    size, degree = growth_of(factor, 1 + low[:, reads].sum(axis=1), partial(boxes.enclose, domain))
    power = int(np.ceil(degree[1])) if size[1] < np.inf else 0
    return reads, power if power <= _HIGHEST_GROWTH else 0


def _paired(values: NDArray[Any]) -> Any:
    return np.array([values, np.abs(values)])


def _with_common_denominators(summands: _Summands) -> _Summands:
    """Add up the quotients that have constant coefficients and one denominator.

    Two substrates keep a shared enzyme busy between them, though each one's share may be 0.
    """
    kindred = defaultdict(list)
    for factor, polynomial in summands.items():
        counts = dict.fromkeys(symbols(factor.expression), (0.0, np.inf))
        if (
            factor.expression.op == "div"
            and all(not any(key) and not np.ptp(pair, 1).any() for key, pair in polynomial.items())
            and enclose(factor.expression, counts).low >= 0
        ):
            kindred[_Factor(factor.expression.args[1], factor.needs)].append(factor)
    merged = dict(summands)
    for (denominator, needs), factors in kindred.items():
        if len(factors) > 1:
            tops = []
            for factor in factors:
                ((constant, pair),) = merged.pop(factor).items()
                tops.append(float(pair[:, 0] @ [1, ROUNDING]) * factor.expression.args[0])
            whole = merged.setdefault(_Factor(reduce(add, tops) / denominator, needs), {})
            accumulate(whole, {constant: np.ones_like(pair)})
    return merged


def _product_range(
    least: Floats, most: Floats, other_least: Floats, other_most: Floats
) -> tuple[Floats, Floats]:
    """The range of a product of finite numbers from two ranges, whose ends may be infinite."""
    ends = [
        np.where((left == 0) | (right == 0), 0, left * right)
        for left in (least, most)
        for right in ((other_least,) if other_least is other_most else (other_least, other_most))
    ]
    return reduce(np.minimum, ends), reduce(np.maximum, ends)
