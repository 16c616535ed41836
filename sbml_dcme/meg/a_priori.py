"""Bounds on a MEG's probabilities from the laws alone.

The *upper chain* rises, at each level, as fast as any state of that level can and falls as slowly.
It stays above the MEG's level. The *lower chain* does the opposite. Cut at a size, the two enclose
the boundary probability of the truncated network. Left whole, the upper chain's *tail* bounds the
probability beyond the size.

Where all jumps are multiples of one *stride*, the chains visit only the levels a stride apart.

With jumps of several molecules, the boundary is every level within one jump of the size, and its
lower bound is 0. Interval arithmetic covers the levels above those that are evaluated.

Nothing is proved with events, bursts or laws in time, or beyond about 500,000 levels, and fewer in
a complex model.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.meg.caps import law_caps, species_ceilings
from sbml_dcme.meg.chain import birth_death
from sbml_dcme.meg.configurations import ceilings
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.levels import Cells, MegChannels
from sbml_dcme.network.expression import walk
from sbml_dcme.network.network import Network

_MOST_VALUES = 2**24
"""How many values of laws and their parts the chains of one network may take."""
_LOOP_COST = 400
_HORIZONS = 2.0 ** np.arange(3, 22)
_HIGHEST_POWER = 4


@dataclass(frozen=True)
class APriori:
    """What the laws say about one MEG at its size.

    `lower` and `upper` enclose the boundary probability for each size from 0 on, with the other
    MEGs at theirs, or are NaN where nothing is known. `tail_bound` bounds the true probability
    beyond the size if `basis` is "proved", and is NaN otherwise. "conditional" says that such a
    bound exists while the other MEGs stay within their sizes, and "estimate" that none is known.
    """

    lower: Floats
    upper: Floats
    tail_bound: float
    basis: str


def a_priori(network: Network, groups: Groups, sizes: list[int]) -> list[APriori]:
    """The bounds of each MEG."""
    results = []
    pairs = zip(whole_chains(network, groups), cut_chains(network, groups, sizes), strict=True)
    for size, (whole, cut) in zip(sizes, pairs, strict=True):
        tail = whole.tail(size)
        basis = "proved" if tail <= 1 else "conditional" if cut.tail(size) <= 1 else "estimate"
        results.append(APriori(*cut.boundaries(size), tail, basis))
    return results


@lru_cache(maxsize=4)
def whole_chains(network: Network, groups: Groups) -> tuple["ComparisonChains", ...]:
    """Each MEG's chains in the untruncated network."""
    caps = law_caps(network, groups)
    highest = species_ceilings(network, groups)
    megs = [MegChannels(network, groups, meg, highest) for meg in range(len(caps))]
    return tuple(
        ComparisonChains(network, meg, cap, np.zeros(len(meg.jumps), bool), len(caps))
        for meg, cap in zip(megs, caps, strict=True)
    )


def cut_chains(network: Network, groups: Groups, sizes: list[int]) -> list["ComparisonChains"]:
    """Each MEG's chains while the others stay within their sizes."""
    caps = law_caps(network, groups)
    cuts = np.array([cap is None or sizes[meg] < cap for meg, cap in enumerate(caps)], bool)
    levels = [size if cut else cap for size, cap, cut in zip(sizes, caps, cuts, strict=True)]
    highest = ceilings(network, groups, levels)
    raises = (network.changes.astype(float) @ groups.open_weights.T > 0) & cuts
    chains = list(whole_chains(network, groups))
    for index, whole in enumerate(chains):
        blocked = np.delete(raises[whole.meg.indices], index, axis=1).any(axis=1)
        limits = np.minimum(whole.meg.ceilings, np.where(whole.meg.weights > 0, np.inf, highest))
        if blocked.any() or (limits < whole.meg.ceilings)[whole.meg.read].any():
            meg = MegChannels(network, groups, index, limits)
            chains[index] = ComparisonChains(network, meg, caps[index], blocked, len(caps))
    return chains


class ComparisonChains:
    """One MEG's two chains. `blocked` marks the channels that another MEG's size can stop."""

    def __init__(
        self,
        network: Network,
        meg: MegChannels,
        cap: int | None,
        blocked: Flags,
        sharing: int,
    ) -> None:
        self.meg, self.cap, self.blocked = meg, cap, blocked
        self.applies = not (network.depends_on_time or network.state_events or network.bursts)
        self.stride = int(np.gcd.reduce(meg.jumps)) or 1
        self.first = meg.start % self.stride
        self.longest = max(int(meg.jumps.max(initial=0)) // self.stride, 1)
        self._allowance = _MOST_VALUES // max(sharing, 2)
        self._tails = np.empty(0)

    def boundaries(self, size: int) -> tuple[Floats, Floats]:
        """The lower and upper bound on the boundary probability for each size up to `size`."""
        top = size if self.cap is None else min(size, self.cap)
        count = self._place(top) + 1
        if not self.applies or not 0 < count <= self._most_levels or size > _MOST_VALUES:
            unknown = np.broadcast_to(np.nan, min(size, 2**59) + 1)
            return unknown, unknown
        cells, scale = self._cells(count)
        falling = self.meg.jumps < 0
        upper = birth_death(self._rises(cells) * scale, self._falls(cells) * scale).boundary()
        lower = np.zeros(count)
        if (abs(self.meg.jumps) == 1).all():
            rises = cells.least(~falling & ~self.blocked) * scale
            lower = birth_death(rises[None], cells.most(falling) * scale).boundary()
            lower[1:][np.logical_or.accumulate(rises[:-1] == 0)] = 0.0
        places = np.clip((np.arange(size + 1) - self.first) // self.stride, 0, count - 1)
        within = np.arange(size + 1) <= top
        return lower[places] * within, upper[places] * within

    def tail(self, size: int) -> float:
        """A bound on the probability beyond a size, or NaN where nothing is proved."""
        if self.applies and self.cap is not None and size >= self.cap:
            return 0.0
        place = self._place(size)
        tails = self._tails_to(2 * place + 32)
        return float(tails[min(place, len(tails) - 1)]) if len(tails) and place >= 0 else np.nan

    @property
    def has_tail(self) -> bool:
        """Whether some bound on the tail is proved."""
        return len(self._tails_to(1)) > 0

    def size_for(self, tol: float, at_most: float = np.inf) -> int | None:
        """The least size that holds the initial state and has a tail within `tol`, if found."""
        count = 128
        while len(tails := self._tails_to(count)):
            place = int(np.count_nonzero(tails > tol))
            if 2 * place < len(tails) or len(tails) < count or count > 2 * self._place(at_most):
                if place < len(tails):
                    return max(self.first + place * self.stride, self.meg.start)
                break
            count = 4 * len(tails)
        return self.cap if self.applies else None

    def _place(self, level: float) -> int:
        return int(min(level, 2**62) - self.first) // self.stride

    @cached_property
    def _most_levels(self) -> int:
        cost = len(self.meg.configurations[1]) * (len(list(walk(*self.meg.laws))) + 8)
        return self._allowance // (cost + (self.longest > 1) * (_LOOP_COST + self.longest))

    def _cells(self, count: int) -> tuple[Cells, Floats]:
        """The first levels, and the factor that undoes the scaling of their rates."""
        levels = self.first + self.stride * np.arange(count, dtype=float)
        power = int(len(self.meg.free) > 1)
        return Cells(self.meg, levels, levels, power), np.maximum(levels, 1) ** power

    def _rises(self, cells: Cells) -> Floats:
        """Row j is the highest rate of rising by more than j strides."""
        lengths = np.unique(np.r_[self.meg.jumps[self.meg.jumps > 0], self.longest * self.stride])
        rates = [cells.most(self.meg.jumps >= length) for length in lengths]
        return np.repeat(rates, np.diff(lengths // self.stride, prepend=0), axis=0)

    def _falls(self, cells: Cells) -> Floats:
        return cells.least((self.meg.jumps < 0) & ~self.blocked)

    @cached_property
    def _ratios(self) -> Floats:
        """For all levels from each horizon on, the mean rise over the rate of falling, at most."""
        horizons = self.first + self.stride * _HORIZONS
        ratios = np.full(len(horizons), np.inf)
        for power in range(_HIGHEST_POWER + 1):
            cells = Cells(self.meg, horizons, np.full(len(horizons), np.inf), power)
            falls = self._falls(cells)
            if falls.any():
                with np.errstate(all="ignore"):
                    ratios = np.fmin(ratios, self._rises(cells).sum(axis=0) / falls)
            elif power and len(self.meg.free) > 1:
                break  # some free species never decays, which no higher power mends
            if ratios[-1] < 0.99 or not self.meg.read[self.meg.free].any():
                break
        return np.minimum.accumulate(ratios)

    def _tails_to(self, count: int) -> Floats:
        """The tails of the first `count` levels, or as many as are affordable or below the cap."""
        if not self.applies or self.longest > self._most_levels:
            return self._tails
        if self.cap is not None and self._place(self.cap) < self._most_levels:
            count, ratio = self._place(self.cap) + 1, 0.0
        else:
            closing = _HORIZONS[self._ratios < 1 - 1e-9] + self.longest
            if not len(closing) or closing[0] > self._most_levels:
                return self._tails
            count = min(max(count, 2 * int(closing[0])), self._most_levels)
            ratio = self._ratios[_HORIZONS + self.longest <= count][-1]
        if count > len(self._tails):
            cells, scale = self._cells(count)
            chain = birth_death(self._rises(cells) * scale, self._falls(cells) * scale)
            self._tails = chain.tails(ratio)
        return self._tails
