"""Bounds on the rates at which one MEG's level rises and falls.

A channel's *jump* is its change of the level. The MEG's *free* species are its unbounded ones. A
*cell* is a range of levels together with one configuration; the bounds hold in all its states, and
are exact at a single level where one species is free. Rates can be *scaled*, that is divided by a
power of the level, so that a cell without an upper end still has finite bounds.
"""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.meg.cone import support
from sbml_dcme.meg.configurations import configurations
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.expression import ZERO, Expr, apply, fold, symbol, symbols
from sbml_dcme.network.intervals import Box, Interval, enclose
from sbml_dcme.network.network import Network

_MOST_CONFIGURATIONS = 256
_LEVEL = "the level"


class MegChannels:
    """The channels that change one MEG's level, in the states with counts up to `ceilings`."""

    def __init__(self, network: Network, groups: Groups, meg: int, ceilings: Floats) -> None:
        self.species = network.species
        self.ceilings = ceilings
        self.weights = groups.open_weights[meg]
        self.start = sum(map(int.__mul__, groups.open[meg].weights, map(int, network.initial)))
        self.free = np.flatnonzero((self.weights > 0) & ~groups.closed_weights.any(axis=0))
        members = np.flatnonzero(self.weights)
        jumps = network.changes[:, members] @ self.weights[members]
        self.indices = [i for i in np.flatnonzero(jumps) if network.laws[i] is not ZERO]
        self.jumps = jumps[self.indices]
        self.needs = np.maximum(-network.changes[self.indices], 0)
        self.laws = [network.laws[index] for index in self.indices]
        if len(members) > 1:
            terms = {symbol(self.species[i]): float(self.weights[i]) for i in members}
            self.laws = [_with_level(law, terms) for law in self.laws]
        self.names = [symbols(law) for law in self.laws]
        self.all_names = set().union(*self.names)
        self.read = np.array([name in self.all_names for name in self.species]) | support(
            self.needs
        )
        self._network, self._groups = network, groups

    def reads_level(self, channel: int) -> bool:
        """Whether a channel's law depends on the level or on a species that counts towards it."""
        members = (self.species[i] for i in np.flatnonzero(self.weights))
        return not self.names[channel].isdisjoint([_LEVEL, *members])

    @cached_property
    def configurations(self) -> tuple[Flags, Floats]:
        """The listed species and their counts; one row stands for all that the laws see alike."""
        wanted = self.read | (self.weights > 0)
        listed, rows = configurations(self._network, self._groups, wanted, _MOST_CONFIGURATIONS)
        seen = np.column_stack([rows[:, self.read], rows @ self.weights])
        return listed, rows[list({key.tobytes(): i for i, key in enumerate(seen)}.values())]


def _with_level(law: Expr, terms: dict[Expr, float]) -> Expr:
    """Write `N - A - B` as `N - level`: apart, A and B could each be anything up to the level."""
    if not {term.name for term in terms} <= symbols(law):
        return law

    def rewrite(node: Expr, args: list[Expr]) -> Expr:
        if node.op in ("add", "sub"):
            found = linear_terms(node)
            shares = {found.pop(term, 0.0) / weight for term, weight in terms.items()}
            if len(shares) == 1 and (share := shares.pop()):
                rest = sum((factor * term for term, factor in found.items()), start=ZERO)
                return rest - (-share) * symbol(_LEVEL)
        return apply(node.op, *args) if args else node

    return fold(law, rewrite)


class Cells:
    """Bounds on total rates for each range of levels from `low` to `high`.

    They are scaled by `max(level, 1) ** power`. Arrays have a row per configuration.
    """

    def __init__(self, meg: MegChannels, low: ArrayLike, high: ArrayLike, power: int = 0) -> None:
        self.meg, self.power = meg, power
        self.low, self.high = np.asarray(low, float), np.asarray(high, float)
        listed, rows = meg.configurations
        unlisted = (meg.weights > 0) & ~listed
        unlisted[meg.free] = False
        bound = (rows @ meg.weights)[:, None]
        self.rest = Interval(  # the part of the level in free species
            np.maximum(self.low - bound - meg.weights[unlisted] @ meg.ceilings[unlisted], 0),
            self.high - bound,
        )
        self.possible = self.rest.high >= 0
        self.box: dict[str, Any] = dict.fromkeys(meg.all_names, (-np.inf, np.inf))
        self.box[_LEVEL] = (self.low, self.high)
        for i in np.flatnonzero(meg.read):
            ends = (rows[:, i, None],) * 2 if listed[i] else (0.0, meg.ceilings[i])
            self.box[meg.species[i]] = ends
        for i in meg.free:
            most = np.floor(np.maximum(self.rest.high, 0) / meg.weights[i])
            least = np.ceil(self.rest.low / meg.weights[i]) if len(meg.free) == 1 else 0.0
            self.possible &= least <= most
            self.box[meg.species[i]] = (np.minimum(least, most), most)
        self._known: dict[tuple[int, int | None], Interval] = {}

    def most(self, channels: Flags) -> Floats:
        """The highest total rate of some channels, per range of levels."""
        with np.errstate(all="ignore"):
            total, rest, slopes = self._sums(channels, 1, np.maximum(self.low, 1))
            total = np.fmin(total, rest + np.max(slopes, axis=0)) if slopes else total
        return np.where(self.possible, total, 0.0).max(axis=0)

    def least(self, channels: Flags) -> Floats:
        """The lowest total rate of some channels, per range of levels."""
        with np.errstate(all="ignore"):
            total, rest, slopes = self._sums(channels, 0, np.maximum(self.high, 1))
            if slopes:
                # A sum of p-th powers of k parts is least where the parts are equal.
                share = self.rest.low / np.maximum(self.low, 1) / len(slopes)
                spread = len(slopes) * share**self.power
                total = np.fmax(total, rest + np.min(slopes, axis=0) * spread)
        return np.where(self.possible, total, np.inf).min(axis=0)

    def _sums(self, channels: Flags, end: int, scale: Floats) -> tuple[Any, Any, Any]:
        """One end of the total, also as `rest + sum(slope * (weight * count)**power)`."""
        zero = np.zeros(self.possible.shape)
        total = rest = zero
        slopes = dict.fromkeys(self.meg.free.tolist(), zero) if self.power else {}
        for channel in np.flatnonzero(channels).tolist():
            rate = self._rate(channel, None)[end] / scale**self.power
            total = total + rate
            owners = [i for i in slopes if self.meg.species[i] in self.meg.names[channel]]
            if owners:
                owner = max(owners, key=lambda i: self.meg.needs[channel, i])
                slope = self._rate(channel, owner)[end]
                slopes[owner] = slopes[owner] + slope / float(self.meg.weights[owner]) ** self.power
            else:
                rest = rest + rate
        return total, rest, list(slopes.values())

    def _rate(self, channel: int, per: int | None) -> Interval:
        """A channel's rate, or the same divided by a power of the count of species `per`."""
        if (channel, per) not in self._known:
            law = self.meg.laws[channel]
            if per is None:
                rate = self._firing(channel, law, self.box)
            else:
                name = self.meg.species[per]
                low, high = self.box[name]
                present = {**self.box, name: (np.maximum(low, 1), np.maximum(high, 1))}
                rate = self._firing(channel, law / symbol(name) ** self.power, present)
                absent = self._firing(channel, law, {**self.box, name: (0, 0)})
                rate = Interval(
                    rate.low, np.where((absent.high > 0) & (low < 1), np.inf, rate.high)
                )
            self._known[channel, per] = rate
        return self._known[channel, per]

    def _firing(self, channel: int, law: Expr, box: Box) -> Interval:
        """The range of a law, counted as 0 where the channel would make a count negative."""
        low, high = (np.maximum(end, 0.0) for end in enclose(law, box))
        for i in np.flatnonzero(self.meg.needs[channel]):
            least, most = box[self.meg.species[i]]
            low = np.where(least >= self.meg.needs[channel, i], low, 0.0)
            high = np.where(most >= self.meg.needs[channel, i], high, 0.0)
        return Interval(low, high)
