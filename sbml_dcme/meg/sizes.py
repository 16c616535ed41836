"""The sizes to try first: the smaller of what the laws prove and what the rate equations suggest."""

import numpy as np

from sbml_dcme.meg.a_priori import whole_chains
from sbml_dcme.meg.configurations import Floats
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.modes import Flow, Mode, flow_of
from sbml_dcme.meg.trajectories import Trajectories
from sbml_dcme.network.network import Network

_MARGIN = 1.02
_HIGH_START = 1e4
_BOUNDLESS = 1e12
_UNGUIDED = 30.0
"""How far above its initial level to put the mean of a MEG that the equations let grow."""


def first_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """A size per MEG that should leave about `tol` outside in all. A solve must confirm it."""
    chains = whole_chains(network, groups)
    share = tol_per_meg([chain.cap for chain in chains], tol)
    sizes = []
    for chain, guess in zip(chains, estimated_sizes(network, groups, share), strict=True):
        room = chain.meg.start + int(chain.meg.jumps.max(initial=0))
        proved = chain.size_for(share, at_most=guess)
        size = max(guess if proved is None else min(guess, proved), room)
        sizes.append(size if chain.cap is None else min(size, chain.cap))
    return sizes


def tol_per_meg(caps: list[int | None], tol: float) -> float:
    """An equal share of `tol` for each MEG that has no cap."""
    return max(tol / max(caps.count(None), 1), 1e-300)


def estimated_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """The sizes that cover each mode of the rate equations up to a tail of `tol`."""
    if not groups.open:
        return []
    with np.errstate(all="ignore"):
        flow = flow_of(network, groups)
        start = flow.equations.start
        paths = flow.follow(np.vstack([start, start + _HIGH_START * flow.directions]))
        stable = flow.stable_modes(paths)
        modes = [_first_mode(flow, paths, stable[0]), *filter(None, stable[1:])]
    distinct = {id(mode): mode for mode in modes}.values()
    sizes = np.max([mode.sizes(tol) for mode in distinct], axis=0)
    longest = flow.jumps.max(axis=0, initial=0)
    return [int(size) for size in np.ceil(np.maximum(_MARGIN * sizes, 2 * longest))]


def _first_mode(flow: Flow, paths: Trajectories, stable: Mode | None) -> Mode:
    """Where the initial state leads. A MEG that dies out, or has no one resting place, needs its peak."""
    states = paths.states[:, 0]
    if stable is None:
        mode = flow.peak(states if paths.at_rest[0] else _late(states, paths.times[:, 0]))
        initial = flow.weights @ states[0]
        grows = ~(mode.levels < np.maximum(_BOUNDLESS, 1e3 * initial))
        if not paths.at_rest[0]:
            grows |= flow.jumps.min(axis=0, initial=0) >= 0
        return Mode(np.where(grows, initial + _UNGUIDED, mode.levels), mode.fano)
    dies = stable.levels < 1e-6
    if not dies.any():
        return stable
    peak = flow.peak(states)
    return Mode(np.where(dies, peak.levels, stable.levels), np.where(dies, peak.fano, stable.fano))


def _late(states: Floats, times: Floats) -> Floats:
    return states[times >= times[-1] / 2]
