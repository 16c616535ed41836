"""A network's rate equations as its MEGs see them: where to start them, and where they end."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import cached_property, lru_cache

import numpy as np
from threadpoolctl import threadpool_limits

from sbml_dcme.arrays import Floats
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.configurations import configurations
from sbml_dcme.meg.equations import RateEquations
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.modes import Mode
from sbml_dcme.meg.trajectories import Trajectories, follow
from sbml_dcme.network.network import Network

_BOUNDLESS = 1e12
_MOST_STEPS = 300
_MOST_WORK = 3e7
_MANY_SPECIES = 20
_MOST_STARTS = 128
_MOST_CONFIGURATIONS = 32
_SMALL_POOL = 4
_FANO_WITHOUT_REST = 1.5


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
        jump = rates @ self.jumps**2 / (rates @ abs(self.jumps))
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
