"""Levels that the laws themselves keep a MEG from passing.

A *cap* is a level that is never passed from the initial state, at any time. A MEG has one where
nothing raises it, or where every law that does has fallen to 0, as `k*(1 - G)` has at G = 1. It
also has one where each of its species does.
"""

from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.meg.configurations import ceilings
from sbml_dcme.meg.groups import Groups, Moiety
from sbml_dcme.meg.levels import Cells, MegChannels
from sbml_dcme.network.draws import enclose_drawn
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.network import Network

_NEAR = np.arange(64.0)
_FAR = 2.0 ** np.arange(6, 51)
_PASSES = 3


def law_caps(network: Network, groups: Groups) -> list[int | None]:
    """A cap per MEG, or None where none is proved."""
    return list(_limits(network, groups)[0])


def species_ceilings(network: Network, groups: Groups) -> Floats:
    """The most of each species that conservation laws and caps allow, which may be infinite."""
    return _limits(network, groups)[1].copy()


@lru_cache(maxsize=8)
def _limits(network: Network, groups: Groups) -> tuple[list[int | None], Floats]:
    changing = {name for event in network.timed_events for name, _ in event.assignments}
    if changing & network.parameters.keys():
        steady = {name: value for name, value in network.parameters.items() if name not in changing}
        network = replace(network, parameters=steady)
    wider = replace(groups, open=groups.open + _single_species(groups))
    caps: list[int | None] = [None] * len(wider.open)
    highest = ceilings(network, wider, caps)
    for _ in range(_PASSES):  # one cap can give another
        found = [
            _cap(network, MegChannels(network, wider, meg, highest)) if cap is None else cap
            for meg, cap in enumerate(caps)
        ]
        if found == caps:
            break
        caps, highest = found, ceilings(network, wider, found)
    for meg, weights in enumerate(groups.open_weights):
        full = weights[weights > 0] @ highest[weights > 0]
        if caps[meg] is None and full < _FAR[-1]:
            caps[meg] = int(full)
    return caps[: len(groups.open)], highest


def _single_species(groups: Groups) -> tuple[Moiety, ...]:
    """Each unbounded species that is only a part of a MEG, since a law may cap it alone."""
    present = groups.open_weights > 0
    parts = ~present[present.sum(axis=1) == 1].any(axis=0) & ~groups.closed_weights.any(axis=0)
    return tuple(
        Moiety(name, tuple(int(other == name) for other in groups.species), name)
        for name in compress(groups.species, parts)
    )


def _cap(network: Network, meg: MegChannels) -> int | None:
    start = max(meg.start, _highest_after_events(network, meg))
    if start == np.inf or any(network.burst_unit(one) @ meg.weights for one in network.bursts):
        return None
    rising = meg.jumps > 0
    if not rising.any():
        return int(start)
    if start > _FAR[-1] or not all(map(meg.reads_level, np.flatnonzero(rising).tolist())):
        return None
    # From a level at which nothing rises, the last jump may have come from just below it.
    jump = int(meg.jumps.max())
    barrier = _barrier(meg, max(start - jump + 1, 0), jump)
    if barrier is None:
        return None
    below = np.maximum(barrier - np.arange(1, min(jump, 1000) + 1), 0)
    cells = Cells(meg, below, below)
    reach = [start, barrier + jump - len(below) - 1]
    for length in np.unique(meg.jumps[rising]):
        reach.extend(below[cells.most(meg.jumps == length) > 0] + length)
    return int(max(reach))


def _barrier(meg: MegChannels, lowest: float, width: int) -> float | None:
    """A low level from `lowest` on where nothing rises, nor on the next `width - 1` levels."""
    levels = lowest + np.r_[_NEAR, _FAR]
    while True:
        still = Cells(meg, levels, levels + width - 1).most(meg.jumps > 0) == 0
        if not still.any():
            return None
        first = int(still.argmax())
        if first == 0 or levels[first] - levels[first - 1] <= 1:
            return float(levels[first])
        levels = np.unique(np.ceil(np.linspace(levels[first - 1], levels[first], 65)))


def _highest_after_events(network: Network, meg: MegChannels) -> float:
    """The highest level that an event can raise the MEG to."""
    weights = {meg.species[i]: float(meg.weights[i]) for i in np.flatnonzero(meg.weights)}
    events: list[Any] = [*network.state_events, *network.timed_events]
    highest = 0.0
    for event in events:
        values = {name: network.bind(new) for name, new in event.assignments if name in weights}
        if not values:
            continue
        box = dict.fromkeys(symbols(*values.values()), (-np.inf, np.inf))
        box |= {name: (0.0, most) for name, most in zip(meg.species, meg.ceilings, strict=True)}
        tops = {
            name: np.ceil(enclose_drawn(values.get(name, symbol(name)), box).high)
            for name in weights
        }
        if any(tops[name] > 0 for name in values):
            highest = max(highest, sum(weights[name] * max(tops[name], 0) for name in weights))
    return highest
