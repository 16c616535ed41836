"""A state space with the firings of all its channels, for whatever values the parameters take.

The *rates* are a vector with an entry for each case of each channel (see `statespace/firings.py`);
those that vary with time come first. So the derivative of a likelihood by the rates leads to that
by any parameter.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.inference.conditions import Laws, Schedule, Values
from sbml_dcme.inference.patience import foresee
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.expression import ZERO, Expr, depends_on_time, symbols
from sbml_dcme.solvers.transient.banded import Firings
from sbml_dcme.solvers.transient.runge_kutta import Explicit, Implicit
from sbml_dcme.statespace.firings import ChannelFirings, slope_of
from sbml_dcme.statespace.space import StateSpace

_ROUNDING = 1e-14
_FEW_FIRINGS, _BYTES_PER_FIRING, _SECONDS_PER_FIRING = 1_000_000, 250, 5e-6
"""What a firing costs in a whole likelihood, with the lists that are tried on the way."""


class _Channel(NamedTuple):
    """A channel's firings, and the places of its cases among the rates."""

    firings: ChannelFirings
    places: slice


class ParametricChain:
    """The `firings` of a schedule's channels in a `space`.

    At rest, the exits of a state return to its entry of `homes`. Without those they are blocked.
    """

    def __init__(self, space: StateSpace, schedule: Schedule, homes: Any = None) -> None:
        _check_bursts(space)
        self.space, self.cache, self._homes = space, dict[Any, Any](), homes
        spans = np.ptp(space.states, axis=0)
        self.diameter, self._by_span = int(spans.sum()), np.argsort(spans, kind="stable")
        varies = [depends_on_time(*laws) for laws in schedule.by_channel]
        self._varying: list[_Channel] = []
        self._constant: list[_Channel] = []
        parts, self.size, self.varying = [np.zeros((4, 0), np.int64)], 0, 0
        for channel in sorted(range(len(varies)), key=lambda channel: not varies[channel]):
            own = ChannelFirings(space, channel, symbols(*schedule.by_channel[channel]))
            places = slice(self.size, self.size + len(own.states))
            (self._varying if varies[channel] else self._constant).append(_Channel(own, places))
            cases, kinds = self.size + own.cases, channel + len(varies) * own.sizes
            parts.append(np.array([own.sources, np.maximum(own.targets, -1), cases, kinds]))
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
        for own, places in self._constant + self._varying * at_rest:
            rates[places] = own.rates(laws[own.channel], values)
        return self._checked(rates, None)

    def table(self, laws: Laws, values: Values, times: Floats) -> Floats:
        """The rates that vary (last axis), at an array of times."""
        table = np.empty((*times.shape, self.varying))
        for own, places in self._varying:
            table[..., places] = own.rates(laws[own.channel], values, times)
        return self._checked(table, times)

    def varying_laws(self, laws: Laws) -> Iterator[tuple[Expr, dict[str, Floats]]]:
        """Each law that depends on time, with the counts of its cases."""
        for own, _ in self._varying:
            if len(own.states) and depends_on_time(laws[own.channel]):
                yield laws[own.channel], own.counts

    def slopes(self, laws: Laws, values: Values, name: str, at_rest: bool = False) -> Floats:
        """The derivative of `rates` by the logarithm of a parameter."""
        slopes = np.zeros(self.size)
        for own, places in _reading(name, self._constant + self._varying * at_rest, laws):
            slopes[places] = own.slopes(laws[own.channel], name, values)
        return slopes * values[name]

    def through_table(
        self, laws: Laws, values: Values, names: Sequence[str], times: Floats, by_table: Floats
    ) -> Floats:
        """From the derivative of a goal by the `table` to those by the logarithms of parameters."""
        totals = np.zeros(len(names))
        for place, name in enumerate(names):
            for own, places in _reading(name, self._varying, laws):
                slopes = own.slopes(laws[own.channel], name, values, times)
                totals[place] += (slopes * by_table[..., places]).sum() * values[name]
        return totals

    def matrix(self, rates: Floats) -> sparse.csr_array:
        """The positive rates between the states, with a row per source."""
        inner = self.closed.select(rates[self.closed.case] > 0)
        places = (inner.source.astype(np.int32), inner.target.astype(np.int32))
        return sparse.csr_array((rates[inner.case], places), shape=(len(self),) * 2)

    def _checked(self, rates: Floats, times: Floats | None) -> Floats:
        if rates.min(initial=0.0) >= 0 and rates.max(initial=0.0) < 1e300:
            return rates
        slack = _ROUNDING * max(1.0, np.abs(np.nan_to_num(rates, posinf=0, neginf=0)).max())
        for own, places in self._varying + self._constant:
            own.check(rates[..., places], times, slack)
        return np.maximum(rates, 0.0)


def _reading(name: str, channels: list[_Channel], laws: Laws) -> list[_Channel]:
    return [one for one in channels if slope_of(laws[one.firings.channel], name) is not ZERO]


def _check_bursts(space: StateSpace) -> None:
    """Each size of a burst from each state is a firing, so the firings can far outnumber those."""
    count = 0
    for unit in map(space.network.burst_unit, space.network.bursts):
        made = space.states[:, unit > 0]
        count += int(((made.max(axis=0) - made) // unit[unit > 0]).min(axis=1).sum())
    if count > _FEW_FIRINGS and (size := count * _BYTES_PER_FIRING) > usable_memory():
        raise StateSpaceTooLargeError(f"The bursts from all of them need {size / 1e9:.1f} GB.")
    foresee(
        count * _SECONDS_PER_FIRING,
        "It lists bursts of every size from every state, which also takes gigabytes. No list is "
        "needed if each molecule converts and decays on its own, and acts on nothing else.",
    )
