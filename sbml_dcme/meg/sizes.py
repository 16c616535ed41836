"""The sizes to try first: what the laws prove or, if less, what the rate equations suggest."""

from functools import lru_cache

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.meg.a_priori import Chains, cut_chains, whole_chains
from sbml_dcme.meg.flow import Flow, flow_of, rough_numerics
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.modes import Mode, covering_sizes
from sbml_dcme.meg.trajectories import Trajectories
from sbml_dcme.network.expression import ZERO
from sbml_dcme.network.network import Network

_MARGIN = 1.02
_BURSTY = 2.0
_PASSES = 5
_HIGH_START = 1e4
_UNGUIDED = 30.0
"""How far above its initial level to put the mean of a MEG that the equations let grow."""


def first_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """A size per MEG that should leave about `tol` outside in all. A solve must confirm it."""
    chains = whole_chains(network, groups)
    share = _share([chain.cap for chain in chains], tol)
    sizes = []
    for chain, guess in zip(chains, estimated_sizes(network, groups, share), strict=True):
        proved = chain.size_for(share, at_most=guess)
        sizes.append(_with_room(chain, guess if proved is None else min(guess, proved)))
    return sizes


def a_priori_sizes(network: Network, groups: Groups, tol: float) -> tuple[list[int], list[str]]:
    """A size per MEG from the strongest argument that there is for it, and that `basis`."""
    chains = whole_chains(network, groups)
    share = _share([chain.cap for chain in chains], tol)
    proved = [chain.size_for(share) for chain in chains]
    bases = ["estimate" if size is None else "proved" for size in proved]
    guesses = estimated_sizes(network, groups, share) if None in proved else [0] * len(chains)
    sizes = [
        _with_room(chain, guess) if size is None else size
        for chain, guess, size in zip(chains, guesses, proved, strict=True)
    ]
    # Each pass carries the bounds one step further down a cascade.
    for _ in range(_PASSES):
        cut = cut_chains(network, groups, sizes)
        found = [c.size_for(share) if p is None else None for c, p in zip(cut, proved, strict=True)]
        larger = [max(size, need or 0) for size, need in zip(sizes, found, strict=True)]
        if larger == sizes:
            return sizes, [
                b if need is None else "conditional" for b, need in zip(bases, found, strict=True)
            ]
        sizes = larger
    return sizes, bases


def _with_room(chain: Chains, size: int) -> int:
    """The size, raised to allow a jump from the initial level, and lowered to the cap."""
    size = max(size, chain.meg.start + int(chain.meg.jumps.max(initial=0)))
    return min(size, 2**63 - 1 if chain.cap is None else chain.cap)


def _share(caps: list[int | None], tol: float) -> float:
    """An equal share of `tol` for each MEG that has no cap."""
    return max(tol / max(caps.count(None), 1), 1e-300)


def estimated_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """The sizes that cover each mode of the rate equations up to a tail of `tol`."""
    if not groups.open:
        return []
    modes, held, longest = _modes(network, groups)
    sizes = covering_sizes(modes, tol)
    sizes = np.minimum(sizes, covering_sizes(held, tol)) if held else sizes
    return [int(size) for size in np.ceil(np.maximum(_MARGIN * sizes, 2 * longest))]


@lru_cache(maxsize=4)
def _modes(network: Network, groups: Groups) -> tuple[list[Mode], list[Mode], Floats]:
    """The modes, those with the switches held where that may help, and each MEG's longest jump."""
    with rough_numerics(network):
        flow = flow_of(network, groups)
        start = flow.equations.start
        paths = flow.follow(np.vstack([start, start + _HIGH_START * flow.directions]))
        stable = flow.stable_modes(paths)
        modes = [_first_mode(flow, paths, stable[0]), *filter(None, stable[1:])]
        chains, held = whole_chains(network, groups), []
        bursty = np.flatnonzero(np.max([mode.fano for mode in modes], axis=0) > _BURSTY)
        if flow.switches.any() and not all(chains[meg].has_tail for meg in bursty):
            rests = {id(mode): end for mode, end in zip(stable, paths.ends, strict=True) if mode}
            held = _held_modes(flow, list(rests.values()))
    return modes, held, flow.jumps.max(axis=0, initial=0)


def _held_modes(flow: Flow, rests: list[Floats]) -> list[Mode]:
    """The modes with the switches held still in each configuration; [] unless all are stable.

    A slow promoter gives a large variance but no long tail: counts stop at those of its on state.
    """
    starts = [row for rest in rests for row in (rest, *flow.switched(rest))]
    if not len(rests) < len(starts) <= flow.most_starts:
        return []
    network = flow.network
    flips = np.count_nonzero(network.changes[:, flow.switches], axis=1)
    still = network.with_laws(
        ZERO if flip else law for law, flip in zip(network.laws, flips, strict=True)
    )
    held = Flow(still, flow.groups, np.max(starts, axis=0))
    modes = held.stable_modes(held.follow(np.array(starts)))
    return [] if any(mode is None for mode in modes) else list(filter(None, modes))


def _first_mode(flow: Flow, paths: Trajectories, stable: Mode | None) -> Mode:
    """Where the initial state leads. A MEG that dies out or has no stable end needs its peak."""
    times, states = paths.path(0)
    if stable is None:
        mode = flow.peak(states if paths.at_rest[0] else states[times >= times[-1] / 2])
        initial = flow.weights @ states[0]
        grows = ~(mode.levels < flow.escape / 1e3)
        if not paths.at_rest[0]:
            grows |= flow.jumps.min(axis=0, initial=0) >= 0
        return Mode(np.where(grows, initial + _UNGUIDED, mode.levels), mode.fano)
    dies = stable.levels < 1e-6
    if not dies.any():
        return stable
    peak = flow.peak(states)
    return Mode(np.where(dies, peak.levels, stable.levels), np.where(dies, peak.fano, stable.fano))
