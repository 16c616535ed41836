"""The sizes to try first: what the laws prove or, if less, what the rate equations suggest.

A *mode* is here a stable fixed point, or the top of a cycle. Each MEG's level there is taken as
negative binomial, with the mean of the rate equations and the variance of their linear noise. That
law has the skew of bursts. All of this is an estimate, which a solve must confirm.

A slow promoter is also tried held in each of its states. For a MEG that grows without end, the size
is only a starting value.

The estimate is needed because a chain can be far too cautious. In the example `gene_expression` it
assumes 35 mRNAs at all times, and asks for 3,900 proteins where 1,800 are enough. A steady state
starts from sizes for a thousandth of `tol`, which leaves room for its error bound.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.meg.a_priori import whole_chains
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.configurations import configurations
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.sizes import share_of, with_room
from sbml_dcme.network.expression import ZERO
from sbml_dcme.network.network import Network
from sbml_dcme.truncation.rate_equations import RateEquations, Trajectories, follow

_BOUNDLESS = 1e12
_MOST_STEPS = 300
_MOST_WORK = 3e7
_MOST_FIRST_TRANSITIONS = 5e6
_MANY_SPECIES = 20
_MOST_STARTS = 128
_MOST_CONFIGURATIONS = 32
_SMALL_POOL = 4
_FANO_WITHOUT_REST = 1.5
_LARGEST_SIZE = 2**53
_MARGIN = 1.02
_BURSTY = 2.0
_HIGH_START = 1e4
_UNGUIDED = 30.0
"""How far above its initial level to put the mean of a MEG that the equations let grow."""


class Mode(NamedTuple):
    """Each MEG's mean level, and its variance over that mean."""

    levels: Floats
    fano: Floats


def first_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """A size per MEG that should leave about `tol` outside in all. A solve must confirm it."""
    chains = whole_chains(network, groups)
    share = share_of([chain.cap for chain in chains], tol)
    sizes = []
    for chain, guess in zip(chains, estimated_sizes(network, groups, share), strict=True):
        proved = chain.size_for(share, at_most=guess)
        sizes.append(with_room(chain, guess if proved is None else min(guess, proved)))
    return sizes


def estimated_sizes(network: Network, groups: Groups, tol: float) -> list[int]:
    """The sizes that cover each mode of the rate equations up to a tail of `tol`."""
    if not groups.open:
        return []
    modes, held, longest = _modes(network, groups)
    sizes = covering_sizes(modes, tol)
    sizes = np.minimum(sizes, covering_sizes(held, tol)) if held else sizes
    if network.bursts and len(sizes) > 1:
        # Each state has a transition per size of a burst, so a guess that is too high costs dearly.
        rays = sum(
            (sizes * (groups.open_weights @ network.burst_unit(c) > 0)).max()
            for c in network.bursts
        )
        excess = np.prod(sizes + 1.0) * rays / 2 / _MOST_FIRST_TRANSITIONS
        sizes = sizes / max(1.0, excess) ** (1 / (len(sizes) + 1))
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


def _held_modes(flow: "Flow", rests: list[Floats]) -> list[Mode]:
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


def _first_mode(flow: "Flow", paths: Trajectories, stable: Mode | None) -> Mode:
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


def covering_sizes(modes: list[Mode], tol: float) -> Integers:
    """For each MEG, the level that no mode passes with a probability above `tol`."""
    distinct = {id(mode): mode for mode in modes}.values()
    return np.max(
        [[quantile(*pair, tol) for pair in zip(*mode, strict=True)] for mode in distinct], 0
    )


def quantile(mean: float, fano: float, tol: float) -> int:
    """The least count that a negative binomial law passes with probability about `tol` at most."""
    if not 1e-12 < mean < _LARGEST_SIZE:
        return _LARGEST_SIZE if mean > 1 else 0
    fano = min(fano, 1e9) if fano > 1.0001 else 1.0001
    shape, chance = mean / (fano - 1), 1 - 1 / fano
    if shape > 1e11:  # lgamma has too few digits, and the law is normal
        return min(math.ceil(mean + math.sqrt(-2 * math.log(tol) * mean * fano)), _LARGEST_SIZE)

    def is_passed(count: int) -> bool:
        ratio = chance * max((count + 1 + shape) / (count + 2), 1.0)
        choose = math.lgamma(count + 1 + shape) - math.lgamma(shape) - math.lgamma(count + 2)
        above = choose + (count + 1) * math.log(chance) - shape * math.log(fano)
        return ratio >= 1 or above - math.log1p(-ratio) > math.log(tol)

    low, high = int(mean) - 1, int(mean) + 1
    while high < _LARGEST_SIZE and is_passed(high):
        low, high = high, 2 * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if is_passed(middle) else (low, middle)
    return min(high, _LARGEST_SIZE)


class Flow:
    """A network's rate equations as its MEGs see them. Use it inside `rough_numerics`."""

    def __init__(self, network: Network, groups: Groups, start: Floats) -> None:
        self.network, self.groups = network, groups
        self.equations = RateEquations(network, start)
        self.weights = groups.open_weights.astype(float)
        self.ceilings = species_ceilings(network, groups)
        self.jumps = self.equations.changes @ self.weights.T
        self.escape = max(_BOUNDLESS, 1e6 * start.max())
        """A count past which a trajectory is taken to grow without end."""
        changing = np.count_nonzero(self.equations.changes, axis=0) > 0
        self.switches = changing & (self.ceilings <= _SMALL_POOL)
        """The species of small pools, such as a promoter's states."""
        self.loose = changing & np.isinf(self.ceilings)
        """The species that change and that nothing is known to limit."""
        work = _MOST_WORK / (self.equations.cost + 1)
        self.most_steps = int(np.clip(work, 40, _MOST_STEPS))
        self.most_starts = int(np.clip(work / _MOST_STEPS, 1, _MOST_STARTS))

    @cached_property
    def directions(self) -> Floats:
        """Changes that raise all loose species, or one, and keep every conservation law."""
        loose = self.loose
        if not loose.any():
            return np.empty((0, len(loose)))
        moves = self.equations.expansion
        # The projection on the moves that leave the limited species alone.
        moves = moves - moves[:, ~loose] @ np.linalg.pinv(moves[:, ~loose], 1e-10) @ moves
        _, lengths, axes = np.linalg.svd(moves, full_matrices=False)
        axes = axes[lengths > 1e-9] * loose
        wanted = np.vstack([loose, np.eye(len(loose))[loose]])[: 1 if loose.sum() == 1 else None]
        found = np.round(wanted @ axes.T @ axes, 9)
        found = found[(found >= 0).all(axis=1) & found.any(axis=1)]
        return found / found.max(axis=1)[:, None]

    def switched(self, base: Floats) -> Floats:
        """`base` with the switches in each of their configurations, or one of them at its cap."""
        listed, rows = configurations(
            self.network, self.groups, self.switches, _MOST_CONFIGURATIONS
        )
        rows = rows[~rows[:, ~self.equations.present].any(axis=1) & listed.any()]
        made = (self.equations.changes > 0).any(axis=0)
        capped = self.switches & made & ~self.groups.closed_weights.any(axis=0)
        at_cap = np.where(np.eye(len(base), dtype=bool)[capped], self.ceilings, base)
        return np.vstack([np.where(listed, rows, base), at_cap])

    def follow(self, starts: Floats, escape: float | None = None) -> Trajectories:
        """The trajectories from as many of the starts as are affordable."""
        starts = starts[: self.most_starts]
        return follow(self.equations, starts, self.most_steps, escape or self.escape)

    def stable_modes(self, paths: Trajectories) -> list[Mode | None]:
        """The stable fixed point that each trajectory ends in, if any."""
        known: dict[bytes, Mode | None] = {}
        keys = [np.round(np.log1p(abs(end)) * 20).tobytes() for end in paths.ends]
        for key, end, rests in zip(keys, paths.ends, paths.at_rest, strict=True):
            if rests and key not in known:
                known[key] = self._stable_mode(end)
        return [
            known[key] if rests else None for key, rests in zip(keys, paths.at_rest, strict=True)
        ]

    def _stable_mode(self, state: Floats) -> Mode | None:
        if not len(self.equations.independent):
            return None
        variances = self.equations.variances(state, self.weights)
        levels = self.weights @ state
        return None if variances is None else Mode(levels, variances / np.maximum(levels, 1e-9))

    def peak(self, states: Floats) -> Mode:
        """The highest levels along a path, with the noise of its jumps."""
        levels = (states @ self.weights.T).max(axis=0)
        rates = self.equations.rates(states[-1:])[0] + 1e-300
        jump = (
            (self.equations.noises(states[-1]) + 1e-300) @ self.jumps**2 / (rates @ abs(self.jumps))
        )
        return Mode(levels, _FANO_WITHOUT_REST * np.where(jump > 1, jump, 1.0))


@contextmanager
def rough_numerics(network: Network) -> Iterator[None]:
    """Let counts overflow in silence, and keep BLAS to one thread.

    It would share out a large network's many small products, at a great loss on a busy machine.
    """
    large = len(network.species) > _MANY_SPECIES
    with np.errstate(all="ignore"), threadpool_limits(1) if large else nullcontext():
        yield


@lru_cache(maxsize=4)
def flow_of(network: Network, groups: Groups) -> Flow:
    """The flow from the initial state."""
    return Flow(network, groups, np.array(network.initial, float))
