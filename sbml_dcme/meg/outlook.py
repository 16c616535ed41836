"""A look past the sizes, for probability that a solve within them cannot see.

The rate equations are followed from far beyond each size, and from each configuration of the
promoters and other small pools. A MEG whose tail is proved small needs no look.
"""

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.meg.a_priori import whole_chains
from sbml_dcme.meg.flow import Flow, flow_of, rough_numerics
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.modes import Mode, covering_sizes
from sbml_dcme.meg.trajectories import Trajectories
from sbml_dcme.network.network import Network

_DISTANCES = (1e3, 5.0, 40.0, 1e6)
"""The multiples of a *scale* to start from, in the order in which work is spent on them.

A scale is a size rounded down to a power of 4, so that growing sizes seldom need a new look.
"""


def modes_beyond(
    network: Network, groups: Groups, sizes: Sequence[int], tol: float
) -> list[int] | None:
    """Larger sizes that cover the modes and outward drift past `sizes`; None if none is seen."""
    chains = whole_chains(network, groups)
    pairs = list(zip(chains, sizes, strict=True))
    doubtful = np.array([not chain.tail(size) <= tol for chain, size in pairs], bool)
    if not doubtful.any():
        return None
    with rough_numerics(network):
        scales = tuple(4.0 ** np.floor(np.log2(np.maximum(sizes, 16)) / 2))
        modes = _near_modes(network, groups)[2] + _far_modes(network, groups, scales)
    beyond = [mode for mode in modes if (mode.levels > sizes)[doubtful].any()]
    if not beyond:
        return None
    wanted = []
    for (chain, size), need in zip(pairs, covering_sizes(beyond, tol), strict=True):
        proved = chain.size_for(tol, at_most=need)
        limits = [limit for limit in (need, proved, chain.cap) if limit is not None]
        wanted.append(int(max(size, min(limits))))
    return wanted if wanted != list(sizes) else None


@lru_cache(maxsize=4)
def _near_modes(network: Network, groups: Groups) -> tuple[Floats, Floats, list[Mode]]:
    """Where the initial state leads, that state in each configuration, and the modes from these."""
    flow = flow_of(network, groups)
    start = flow.equations.start
    base = flow.follow(start[None]).ends[0]
    base = base if base.max() < flow.escape / 1e3 else start
    switched = flow.switched(base)
    # A gene that is rarely on but then stays on has no fixed point, so its peak is what counts.
    paths = flow.follow(switched)
    finite = np.flatnonzero(paths.states.max(axis=(0, 2)) < flow.escape / 1e3)
    return base, switched, [flow.peak(paths.states[:, index]) for index in finite]


@lru_cache(maxsize=8)
def _far_modes(network: Network, groups: Groups, scales: tuple[float, ...]) -> list[Mode]:
    flow = flow_of(network, groups)
    base, switched, _ = _near_modes(network, groups)
    rises = flow.directions @ flow.weights.T
    steps = (
        np.where(rises > 0, np.array(scales) / rises, 0.0).max(axis=1)[:, None] * flow.directions
    )
    starts = [base + distance * step for distance in _DISTANCES for step in steps]
    starts += [
        row + far * step for far in _DISTANCES[::2] for step in steps[:1] for row in switched
    ]
    return list(_modes_from(flow, np.vstack([base, *starts])))


def _modes_from(flow: Flow, starts: Floats) -> Iterator[Mode]:
    """The modes that the starts lead to. Drift without end counts as a mode just past its start."""
    escape = max(flow.escape, 1e3 * starts.max())
    paths = flow.follow(starts, escape)
    escaped = []
    for index, stable in enumerate(flow.stable_modes(paths)):
        if stable:
            yield stable
        elif paths.at_rest[index] or paths.oscillates(index):
            yield _lasting(flow, paths, index)
        elif (flow.weights @ paths.ends[index] > 2 * (flow.weights @ starts[index]).max()).any():
            escaped.append(starts[index])
    if escaped:
        yield flow.peak(2 * min(escaped, key=np.sum)[None])


def _lasting(flow: Flow, paths: Trajectories, index: int) -> Mode:
    """The levels that a path without a stable end keeps up; 0 where it only remembers its start."""
    times, states = paths.path(index)
    levels = states @ flow.weights.T
    if paths.at_rest[index]:
        turnover = flow.equations.rates(states[-1:])[0] @ abs(flow.jumps)
        kept = (turnover > 0) & (abs(levels[-1] - levels[0]) > 0.3 * levels[0])
        mode = flow.peak(states[-1:])
    else:
        late = times >= 2 * times[-1] / 3
        earlier = levels[~late & (times > times[-1] / 3)].max(axis=0, initial=0)
        mode = flow.peak(states[late])
        losses = flow.equations.rates(states[late]) @ np.maximum(-flow.jumps, 0)
        renewed = np.diff(times[late]) @ losses[1:] > 0.5 * levels[late].min(axis=0)
        kept = renewed & (mode.levels > 0.9 * earlier) & (earlier > 0)
    return Mode(np.where(kept, mode.levels, 0.0), mode.fano)
