"""A state space whose sizes can grow, with the chain in which each MEG has a sink."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.analysis.options import check_max_states, given_sizes
from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.expression import ZERO, depends_on_time
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.transient.chain import Chain
from sbml_dcme.statespace.space import StateSpace, enumerate_states
from sbml_dcme.statespace.transitions import Transitions, assemble

_FIRST_STATES = 256
_FEW_STATES = 20_000


@dataclass(frozen=True)
class Limits:
    """What the user allows: the size of each MEG, or None where it is ours, and the most states."""

    groups: Groups
    given: tuple[int | None, ...]
    max_states: int | None

    @classmethod
    def checked(cls, network: Network, sizes: Any, max_states: Any) -> Limits:
        """The limits from the user's options."""
        groups = find_groups(network)
        return cls(groups, tuple(given_sizes(sizes, network, groups)), check_max_states(max_states))

    @cached_property
    def free(self) -> Flags:
        """Which MEGs may grow."""
        return np.array([size is None for size in self.given], bool)


@dataclass(frozen=True, eq=False)
class GrowingTruncation:
    """The states that `seeds` reach within the sizes."""

    limits: Limits
    seeds: NDArray[Any]
    space: StateSpace

    @classmethod
    def around(
        cls, network: Network, limits: Limits, seeds: NDArray[Any], known: Sequence[int] = ()
    ) -> GrowingTruncation:
        """A first truncation with room above the seeds, or with `known` sizes that hold them."""
        tops = (seeds @ limits.groups.open_weights.T).max(axis=0)
        room = np.clip(_FIRST_STATES ** (1 / max(1, limits.free.sum())), 2, 64)
        rooms = (room + 3 * np.sqrt(tops)).astype(np.int64) * limits.free
        if len(known):
            rooms = np.where(tops <= known, np.array(known) - tops, rooms) * limits.free
        least = [
            top if size is None else size for top, size in zip(tops, limits.given, strict=True)
        ]
        return cls._fitting(network, limits, seeds, np.array(least, np.int64), rooms)

    @classmethod
    def _fitting(
        cls, network: Network, limits: Limits, seeds: NDArray[Any], least: Any, extra: Any
    ) -> GrowingTruncation:
        """Sizes of `least + extra`, with less of `extra` if that takes too many states."""
        while True:
            try:
                sizes = (least + extra).tolist()
                space = enumerate_states(
                    network, limits.groups, sizes, seeds=seeds, max_states=limits.max_states
                )
            except StateSpaceTooLargeError:
                if not extra.any() or (limits.max_states is None and (8 * extra <= least).all()):
                    raise
                extra = extra // (2 if limits.max_states else 4)
            else:
                return cls(limits, seeds, space)

    def grown(self, megs: Flags, wanted: Sequence[int] = ()) -> GrowingTruncation:
        """The truncation with larger sizes for these MEGs: about twice the states, or `wanted`."""
        space, weights = self.space, self.limits.groups.open_weights
        sizes = np.array(space.sizes, np.int64)
        spans = sizes - (self.seeds @ weights.T).min(axis=0)
        share = 1.0 if len(space) * 2 ** int(megs.sum()) < _FEW_STATES else 0.5 / megs.sum() ** 0.5
        jumps = (space.network.changes @ weights.T).max(axis=0, initial=1)
        extra = np.maximum(np.ceil(share * spans).astype(np.int64), 2 * jumps)
        if len(self.transitions.exits):
            reached = (self.transitions.exits.destination @ weights.T).max(axis=0)
            extra = np.maximum(extra, reached - sizes)
        if len(wanted):
            extra = np.maximum(extra, np.array(wanted) - sizes)
        return self._fitting(
            space.network, self.limits, self.seeds, sizes + megs, (extra - 1) * megs
        )

    def resized(self, sizes: Sequence[int]) -> GrowingTruncation:
        """The truncation at exactly these sizes."""
        least = np.array(sizes, np.int64)
        return self._fitting(self.space.network, self.limits, self.seeds, least, 0 * least)

    @cached_property
    def transitions(self) -> Transitions:
        """The transitions of the channels whose laws do not depend on time."""
        network = self.space.network
        if network.depends_on_time:
            laws = [ZERO if depends_on_time(law) else law for law in network.laws]
            network = replace(network.with_laws(laws), timed_events=())
        return assemble(self.space, network)

    @cached_property
    def exits(self) -> sparse.csr_array:
        """The rate from each state to each MEG's sink. A firing that passes several is shared."""
        exits = self.transitions.exits
        firings, megs = np.nonzero(exits.passed)
        rates = (exits.rate / np.maximum(1, exits.passed.sum(axis=1)))[firings]
        shape = (len(self.space), len(self.space.sizes))
        return sparse.csr_array((rates, (exits.source[firings], megs.astype(np.int32))), shape)

    def chain(self, reflecting: bool = False) -> Chain:
        """The chain of the constant laws. With `reflecting`, the given sizes feed no sink."""
        exits = self.exits.multiply(self.limits.free).tocsr() if reflecting else self.exits
        return Chain(self.transitions.rates, exits, self.space.coordinates)

    def spread(self, states: NDArray[Any], probabilities: Floats) -> Floats:
        """The probability of each of our states, from that of some rows of counts among them."""
        sums = np.bincount(self.space.locate(states), probabilities, len(self.space))
        return np.asarray(sums, np.float64)


def filled(leaks: Floats) -> Flags:
    """The MEGs whose sinks hold a noticeable share of what leaked."""
    return leaks > leaks.max(initial=-math.inf) / 100
