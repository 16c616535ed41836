"""The functions among which a drift function is sought, and their drift.

The *drift* of a function V of the state is QV(x): the sum over the channels of their rate at x
times the change that they make to V. V is a weighted sum of *basis functions*. Each is a product of
*forms*, which are sums of counts with whole weights, times an *indicator* that is 1 or 0: always 1,
1 in one configuration, or 1 up to some count of one free species. Indicators on small counts make a
table. Heavy tails need a function that grows as slowly as a logarithm: H(n) = 1 + 1/2 + ... + 1/n.

The basis is redundant on purpose. The change of each basis function is computed exactly, so a fast
reaction that leaves a form as it is adds exactly nothing to the drift of that form's powers.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import combinations, combinations_with_replacement, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.bounds.drift.bursts import Form, Product, gained_terms, moment
from sbml_dcme.bounds.drift.domain import Domain, Points
from sbml_dcme.network.expression import symbols

_MOST_OFFSETS = 128
_MOST_FUNCTIONS = 260
_MOST_PIECES = 3000
_TRACE = 1e-8
_BLOCK = 1 << 15

_Moments = Callable[[int], Any]


class Indicator(NamedTuple):
    """It is 1 in one `configuration`, or where the free count `species` is at most `limit`.

    A harmonic one is never 1: it stands for the harmonic number of that count.
    """

    configuration: int = -1
    species: int = -1
    limit: int = 0
    is_harmonic: bool = False

    def holds(self, points: Points) -> Flags:
        """Whether the indicator is 1 at each point."""
        if self.species >= 0:
            return (points.free[:, self.species] <= self.limit) & (not self.is_harmonic)
        return (points.configurations == self.configuration) | (self.configuration < 0)


class Basis:
    """Basis functions, each a product and an indicator."""

    def __init__(self, domain: Domain, functions: Iterable[tuple[Product, Indicator]]) -> None:
        self.domain, self.functions = domain, list(dict.fromkeys(functions))
        forms, self._form_of = _numbered(form for forms, _ in self.functions for form in forms)
        self._forms = np.array(forms, np.float64).reshape(-1, len(domain.network.species))
        self._products, product_of = _numbered(forms for forms, _ in self.functions)
        self._indicators, indicator_of = _numbered(indicator for _, indicator in self.functions)
        self._product_of = [product_of[forms] for forms, _ in self.functions]
        self.harmonic = {
            row: indicator.species
            for row, (_, indicator) in enumerate(self.functions)
            if indicator.is_harmonic
        }
        self._indicator_of = [indicator_of[indicator] for _, indicator in self.functions]

    def __len__(self) -> int:
        return len(self.functions)

    def values(self, points: Points) -> Floats:
        """Each function (rows) at each point (columns)."""
        levels = self._forms @ self.domain.states(*points).T
        values = self._multiplied(levels, np.zeros(len(levels)))[0][self._product_of]
        if self._indicators != [Indicator()]:
            values *= self._indicated(points)
        for row, species in self.harmonic.items():
            counts = points.free[:, species]
            values[row] = np.where(counts > 0, digamma(counts + 1) + np.euler_gamma, 0.0)
        return values

    def drifts(self, points: Points) -> tuple[Floats, Floats]:
        """The drift of each function (rows) at each point (columns), and its gross.

        The *gross* adds up the channels' parts without their signs. Rounding is ignored.
        """
        domain = self.domain
        levels = self._forms @ domain.states(*points).T
        before, (drifts, gross) = (
            self._indicated(points),
            np.zeros((2, len(self), len(points.free))),
        )
        for channel, rates in enumerate(domain.rates(*points).T):
            values, changes = self._multiplied(levels, self._forms @ domain.steps[channel])
            if burst := domain.network.bursts.get(channel):
                ends = levels + (self._forms @ domain.steps[channel])[:, None]
                changes += self._gains(ends, channel, partial(moment, burst.size))
            part = (changes * rates)[self._product_of]
            if self._indicators != [Indicator()]:
                after = self._indicated(domain.after(channel, points))
                part *= after
                rows = np.flatnonzero((after != before).any(axis=1))
                switches = after[rows].astype(np.int8) - before[rows]
                part[rows] += (values * rates)[np.take(self._product_of, rows)] * switches
            for row, species in self.harmonic.items():
                step = domain.mean_steps[channel, domain.free[species]]
                part[row] = rates * step / np.maximum(points.free[:, species] + (step > 0), 1)
            drifts += part
            gross += np.abs(part, out=part)
        return drifts, gross

    def largest_gains(self, states: NDArray[Any], channel: int, moments: _Moments) -> Floats:
        """At most the mean size of what more of a burst adds to each function (rows) at states.

        `moments` bounds the mean of each power of the number of further units.
        """
        gains = self._gains(self._forms @ states.T, channel, moments, np.abs)[self._product_of]
        gains *= self._indicated(self.domain.locate(states))
        for row, species in self.harmonic.items():
            column = self.domain.free[species]
            gains[row] = moments(1) * self.domain.units[channel, column] / (states[:, column] + 1.0)
        return gains

    def table_lengths(self) -> Integers:
        """For each free species, a count from which every indicator is 0, even after a firing."""
        lengths = np.zeros(len(self.domain.free), np.int64)
        falls = -self.domain.changes[:, self.domain.free].min(axis=0, initial=0)
        for _, species, limit, is_harmonic in self._indicators:
            if species >= 0 and not is_harmonic:
                lengths[species] = max(lengths[species], limit + 1 + falls[species])
        return lengths

    def _indicated(self, points: Points) -> Flags:
        return np.array([indicator.holds(points) for indicator in self._indicators])[
            self._indicator_of
        ]

    def _gains(
        self, levels: Floats, channel: int, moments: _Moments, each: np.ufunc = np.positive
    ) -> Floats:
        """The sum of the terms that each product gains in a burst, after `each` is applied."""
        gains = np.zeros((len(self._products), levels.shape[1]))
        for gain, forms in zip(gains, self._products, strict=True):
            for rest, count in gained_terms(forms, self.domain.units[channel]).items():
                remaining = levels[[self._form_of[form] for form in rest]].prod(axis=0)
                gain += each(count * moments(len(forms) - len(rest)) * remaining)
        return gains

    def _multiplied(self, levels: Floats, steps: Floats) -> tuple[Floats, Floats]:
        """Each product, and its change when the forms make these steps, without cancellation."""
        values = np.ones((len(self._products), levels.shape[1]))
        changes = np.zeros(values.shape)
        for value, change, forms in zip(values, changes, self._products, strict=True):
            for form in map(self._form_of.__getitem__, forms):
                change *= levels[form] + steps[form]
                change += value * steps[form]
                value *= levels[form]
        return values, changes


@dataclass(frozen=True)
class DriftFunction:
    """V, as a weight for each basis function."""

    basis: Basis
    weights: Floats

    def padded(self) -> "DriftFunction":
        """With a trace of (A + B)^2 for each (A - B)^2 and the like, so V grows along A = B."""
        weights = dict(zip(self.basis.functions, self.weights.tolist(), strict=True))
        for (forms, indicator), weight in list(weights.items()):
            sums = tuple(tuple(map(abs, form)) for form in forms)
            if sums != forms and len(forms) > 1:
                weights[sums, indicator] = weights.get((sums, indicator), 0.0) + _TRACE * abs(
                    weight
                )
        return DriftFunction(Basis(self.basis.domain, weights), np.array([*weights.values()]))

    def range_at(self, states: NDArray[Any]) -> tuple[Floats, Floats]:
        """V at rows of counts, rounded down and rounded up."""
        domain, ends = self.basis.domain, np.empty((2, len(states)))
        for start in range(0, len(states), _BLOCK):
            rows = slice(start, start + _BLOCK)
            values = self.basis.values(domain.locate(states[rows]))
            slack = 2.0**-45 * (np.abs(self.weights) @ np.abs(values))
            ends[:, rows] = self.weights @ values + [-slack, slack]
        return ends[0], ends[1]


def bases(domain: Domain, degree: int) -> Iterator[Basis]:
    """The bases to try, simplest first, where the drift must outweigh a polynomial of a degree."""
    free, count = domain.free.tolist(), len(domain.configurations)
    units = list(map(tuple, np.eye(len(domain.network.species), dtype=int).tolist()))
    counts = [units[species] for species in free]
    confined = [units[s] for s in domain.confined if domain.changes[:, s].any()]
    levels = [form for form in map(tuple, domain.weights.tolist()) if form not in units]
    sums = levels + [form for form in _invariants(domain) if form not in levels]
    configurations = [Indicator(index) for index in range(1, count) if count <= _MOST_OFFSETS]

    def plain(products: Iterable[Product]) -> list[tuple[Product, Indicator]]:
        return [(tuple(sorted(forms)), Indicator()) for forms in products]

    def powers(forms: list[Form], highest: int) -> list[tuple[Product, Indicator]]:
        return plain((form,) * power for form in forms for power in range(1, highest + 1))

    def mixed(forms: list[Form], highest: int) -> list[tuple[Product, Indicator]]:
        degrees = range(1, highest + 1)
        return plain(f for degree in degrees for f in combinations_with_replacement(forms, degree))

    def tables(length: int, degree: int) -> list[tuple[Product, Indicator]]:
        indicators = [Indicator(-1, *pair) for pair in product(_catalysts(domain), range(length))]
        return [
            (forms, indicator)
            for indicator in indicators + configurations * (count <= 16)
            for forms, _ in [((), None), *mixed(counts, degree)]
            if indicator.species < 0 or counts[indicator.species] not in forms
        ]

    linear = powers(counts + confined + levels, 1) + [
        ((), indicator) for indicator in configurations
    ]
    harmonic = [((), Indicator(-1, species, 0, True)) for species in range(len(free))]
    linear += powers(counts + levels, degree) + mixed(counts, min(degree, 8 // len([0, *free])))
    yield Basis(domain, linear)
    squares = linear + powers(counts + sums, 2)
    crossed = plain(product(confined, counts)) if len(confined) <= 12 else []
    quadratic = squares + mixed(counts, 2) + mixed(counts + sums[:4], 2) * (len(free) <= 4)
    short, long = {1: (8, 32), 2: (6, 24), 3: (3, 8)}.get(len(free), (1, 2))
    higher = (
        quadratic
        + crossed
        + mixed(counts, 3 + (len(free) < 3))
        + powers(counts + levels, max(6, 2 * degree))
    )
    seen = [set(linear)]
    for functions in (
        quadratic if len(free) <= 6 else squares,
        linear + crossed + tables(short, 0),
        squares + powers(counts, max(3, 2 * degree)) + tables(short, 0),
        quadratic + crossed + tables(short, 1),
        higher + tables(short // 2, 1),
        squares + harmonic + tables(short, 0),
        quadratic + crossed + powers(counts, 4) + tables(long, 1 if len(free) <= 2 else 0),
        higher + tables(short, 3 if len(free) <= 2 else 2),
    ):
        if len(set(functions)) <= _MOST_FUNCTIONS and set(functions) not in seen:
            seen.append(set(functions))
            basis = Basis(domain, functions)
            if count * np.prod(basis.table_lengths() + 1.0) <= max(count, _MOST_PIECES):
                yield basis


def _invariants(domain: Domain) -> list[Form]:
    """Forms of two free counts that a reaction between molecules keeps, as A - B under A + B ->."""
    forms = []
    for change, terms in zip(domain.changes, domain.terms, strict=True):
        if any(sum(exponents) > 1 for term in terms for exponents in term.polynomial):
            for first, second in combinations(domain.free[change[domain.free] != 0], 2):
                form = np.zeros(len(change), np.int64)
                form[[first, second]] = change[second], -change[first]
                forms.append(tuple((form // np.gcd.reduce(form) * np.sign(form[first])).tolist()))
    return list(dict.fromkeys(forms))


def _catalysts(domain: Domain) -> list[int]:
    """The free species whose count bears on a reaction that changes something else.

    Those made in bursts are left out: a table needs to know where a firing ends.
    """
    names = np.array(domain.network.species)
    read = {
        name
        for law, change in zip(domain.laws, domain.changes, strict=True)
        for name in symbols(law)
        if (names[change != 0] != name).any()
    }
    read -= set(names[domain.units.any(axis=0)])
    return [column for column, name in enumerate(names[domain.free]) if name in read]


def _numbered(items: Iterable[Any]) -> tuple[list[Any], dict[Any, int]]:
    distinct = list(dict.fromkeys(items))
    return distinct, {item: number for number, item in enumerate(distinct)}
