"""A state space with its firings, for whatever values the parameters take.

A channel's *cases* are the different counts, among the states where it can fire, of the species
that its law reads. The *rates* are a vector with an entry for each case of each channel; those that
vary with time come first. So a new set of parameters costs one small evaluation per law, and the
derivative of a likelihood by the rates leads to that by any parameter.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.inference.conditions import OR_MORE, SIZE, Laws, Schedule, Values
from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ZERO, Expr, depends_on_time, symbols
from sbml_dcme.solvers.transient.banded import Firings
from sbml_dcme.solvers.transient.runge_kutta import Explicit, Implicit
from sbml_dcme.statespace.space import NEGATIVE, StateSpace

_ROUNDING, _FEW_CASES = 1e-14, 8

slope_of = lru_cache(maxsize=4096)(derivative)


class _Cases(NamedTuple):
    """A channel, its places among the rates, and the counts and one state of each case."""

    channel: int
    places: slice
    counts: dict[str, Floats]
    states: Integers


def distinct_rows(table: NDArray[Any]) -> tuple[Integers, Integers]:
    """The first of each kind of row, in sorted order, and the kind of each row."""
    kinds, count = np.zeros(len(table), np.int64), min(1, len(table))
    for column in table.T:
        ranks, different = _ranks(column)
        kinds, count = _ranks(kinds * different + ranks) if count > 1 else (ranks, different)
    first = np.full(count, len(table))
    np.minimum.at(first, kinds, np.arange(len(table)))
    return first, kinds


def _ranks(values: NDArray[Any]) -> tuple[Integers, int]:
    """The place of each value among the different ones, and how many those are."""
    if len(values) and values.min() >= 0 and values.max() < 8 * len(values):
        whole = values.astype(np.int64)
        if (whole == values).all():  # small counts need no sorting
            below = np.cumsum(np.bincount(whole) > 0)
            return below[whole] - 1, int(below[-1])
    different, ranks = np.unique(values, return_inverse=True)
    return ranks, len(different)


class ParametricChain:
    """The `firings` of a schedule's channels in a `space`.

    At rest, the exits of a state return to its entry of `homes`. Without those they are blocked.
    """

    def __init__(self, space: StateSpace, schedule: Schedule, homes: Any = None) -> None:
        self.space, self.cache, self._homes = space, dict[Any, Any](), homes
        species, states = space.network.species, space.states
        spans = np.ptp(states, axis=0)
        self.diameter, self._by_span = int(spans.sum()), np.argsort(spans, kind="stable")
        varies = [depends_on_time(*laws) for laws in schedule.by_channel]
        self._varying: list[_Cases] = []
        self._constant: list[_Cases] = []
        parts, self.size, self.varying = [np.zeros((4, 0), np.int64)], 0, 0
        for channel in sorted(range(len(varies)), key=lambda channel: not varies[channel]):
            sources, targets, sizes, more = _firings(space, channel)
            read = symbols(*schedule.by_channel[channel])
            columns = {
                species[at]: states[sources, at] for at in self._by_span if species[at] in read
            }
            columns |= {OR_MORE: more, SIZE: sizes} if SIZE in read else {}
            table = np.array(list(columns.values())).reshape(len(columns), len(sources))
            first, cases = distinct_rows(table.T)
            counts = {name: column[first].astype(float) for name, column in columns.items()}
            places = slice(self.size, self.size + len(first))
            found = _Cases(channel, places, counts, sources[first])
            (self._varying if varies[channel] else self._constant).append(found)
            kinds = channel + len(varies) * sizes
            parts.append(np.array([sources, np.maximum(targets, -1), self.size + cases, kinds]))
            self.size = places.stop
            self.varying = self.size if varies[channel] else self.varying
        source, target, case, kind = np.hstack(parts)
        self.firings = Firings(source, target, case, kind, len(space))
        self.exits = self.firings.select(target < 0)

    def __len__(self) -> int:
        return self.firings.states

    @cached_property
    def closed(self) -> Firings:
        """The firings at rest."""
        source, target = self.firings.source, self.firings.target
        target = np.where(
            target < 0, source if self._homes is None else self._homes[source], target
        )
        return self.firings._replace(target=target).select(target != source)

    @cached_property
    def explicit(self) -> Explicit:
        """The stepper for which the widest species changes fastest along the vector."""
        return Explicit(self.firings, self._places(self._by_span[::-1]), self.varying)

    @cached_property
    def implicit(self) -> Implicit:
        """The stepper for which it changes slowest, which makes the band narrow."""
        return Implicit(self.firings, self._places(self._by_span))

    def _places(self, columns: Integers) -> Integers:
        return np.argsort(np.lexsort(self.space.states.T[columns]))

    def rates(self, laws: Laws, values: Values, at_rest: bool = False) -> Floats:
        """The rates, with 0 for those that may vary unless the laws are those `at_rest`."""
        rates = np.zeros(self.size)
        for cases in self._constant + self._varying * at_rest:
            rates[cases.places] = evaluate(laws[cases.channel], {**values, **cases.counts})
        return self._checked(rates, None)

    def table(self, laws: Laws, values: Values, times: Floats) -> Floats:
        """The rates that vary (last axis), at an array of times."""
        table = np.empty((*times.shape, self.varying))
        for cases in self._varying:
            known: dict[str, Any] = {**values, **cases.counts}
            table[..., cases.places] = evaluate(laws[cases.channel], known, times[..., None])
        return self._checked(table, times)

    def varying_cases(self, laws: Laws) -> Iterator[tuple[Expr, dict[str, Floats]]]:
        """Each law that depends on time, with the counts of a few cases from all over its range."""
        for cases in self._varying:
            if len(cases.states) and depends_on_time(laws[cases.channel]):
                few = np.unique(np.linspace(0, len(cases.states) - 1, _FEW_CASES).astype(int))
                yield laws[cases.channel], {name: one[few] for name, one in cases.counts.items()}

    def slopes(self, laws: Laws, values: Values, name: str, at_rest: bool = False) -> Floats:
        """The derivative of `rates` by the logarithm of a parameter."""
        slopes = np.zeros(self.size)
        for cases, slope in _sloped(self._constant + self._varying * at_rest, laws, name):
            slopes[cases.places] = evaluate(slope, {**values, **cases.counts})
        return slopes * values[name]

    def through_table(
        self, laws: Laws, values: Values, names: Sequence[str], times: Floats, by_table: Floats
    ) -> Floats:
        """From the derivative of a goal by the `table` to those by the logarithms of parameters."""
        totals = np.zeros(len(names))
        for place, name in enumerate(names):
            for cases, slope in _sloped(self._varying, laws, name):
                slopes = evaluate(slope, {**values, **cases.counts}, times[..., None])
                totals[place] += (slopes * by_table[..., cases.places]).sum() * values[name]
        return totals

    def matrix(self, rates: Floats) -> sparse.csr_array:
        """The positive rates between the states, with a row per source."""
        inner = self.closed.select(rates[self.closed.case] > 0)
        places = (inner.source.astype(np.int32), inner.target.astype(np.int32))
        return sparse.csr_array((rates[inner.case], places), shape=(len(self),) * 2)

    def _checked(self, rates: Floats, times: Floats | None) -> Floats:
        if rates.min(initial=0.0) >= 0 and rates.max(initial=0.0) < 1e300:
            return rates
        floor = -_ROUNDING * max(1.0, np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max())
        for *moment, case in np.argwhere(~((rates >= floor) & (rates < 1e300)))[:1]:
            cases = next(one for one in self._varying + self._constant if case < one.places.stop)
            network, rate = self.space.network, rates[(*moment, case)]
            state = self.space.states[cases.states[case - cases.places.start]]
            when = "" if times is None else f"time {times[tuple(moment)]:g} and "
            remedy = "at 0 there with max(0, ...)" if rate < 0 else "finite with piecewise(...)"
            raise ModelError(
                f"The rate of reaction {network.channels[cases.channel].reaction} is "
                f"{'negative' if rate < 0 else 'not finite'} ({rate:g}) at {when}the state "
                f"{network.describe_state(state)}. Keep it {remedy}."
            )
        return np.maximum(rates, 0.0)


def _firings(space: StateSpace, channel: int) -> Integers:
    """Rows of sources, targets and sizes of bursts, and whether the larger sizes count too."""
    network, states = space.network, space.states.astype(np.int64)
    if channel not in network.bursts:
        targets = space.targets(channel)
        sources = np.flatnonzero((targets != NEGATIVE) & (targets != np.arange(len(space))))
        return np.array([sources, targets[sources], 0 * sources, 0 * sources])
    unit, highest, parts = network.burst_unit(channel), states.max(axis=0), list[Integers]()
    ends = states + network.changes[channel] - unit
    sources = np.flatnonzero((ends >= 0).all(axis=1))
    while len(sources) or not parts:
        reached = ends[sources] + len(parts) * unit
        beyond = (reached > highest).any(axis=1)
        part = np.array([sources, space.locate(reached), 0 * sources + len(parts), beyond])
        parts.append(part[:, part[0] != part[1]])
        sources = sources[~beyond]
    return np.hstack(parts)


def _sloped(channels: list[_Cases], laws: Laws, name: str) -> Iterator[tuple[_Cases, Expr]]:
    for cases in channels:
        if (slope := slope_of(laws[cases.channel], name)) is not ZERO:
            yield cases, slope
