"""Rough solutions of the rate equations, from many starts at once, until they come to rest.

The method is the linearly implicit pair of Shampine and Reichelt (ode23s), so stiff networks
take few steps. Each trajectory has its own step length. The paths are good to some percent, and the
fixed points to far less.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.meg.equations import RateEquations

_GAMMA = 1 - 0.5**0.5
_RELATIVE, _ABSOLUTE = 0.02, 0.005
_FOR_EVER = 1e60


@dataclass(frozen=True)
class Trajectories:
    """`states` and `times` are indexed by step, then start. `at_rest` marks the fixed points."""

    states: Floats
    times: Floats
    at_rest: Flags

    @property
    def ends(self) -> Floats:
        """The last state from each start."""
        return self.states[-1]

    def path(self, start: int) -> tuple[Floats, Floats]:
        """The times and states of the steps that one start took."""
        times, states = self.times[:, start], self.states[:, start]
        moved = np.r_[True, (np.diff(states, axis=0) != 0).any(axis=1)]
        return times[moved], states[moved]

    def oscillates(self, start: int) -> bool:
        """Whether some count still turns back and forth in the later steps."""
        states = self.path(start)[1]
        rising = np.diff(states[len(states) // 2 :], axis=0) > 0
        return not self.at_rest[start] and np.diff(rising, axis=0).sum(axis=0).max() >= 4


def follow(
    equations: RateEquations, starts: Floats, most_steps: int, escape: float
) -> Trajectories:
    """Follow each start until it rests or a count passes `escape`."""
    states, times = starts.astype(float), np.zeros(len(starts))
    paths, clocks = [states.copy()], [times.copy()]
    at_rest = np.full(len(starts), not len(equations.independent))
    if at_rest.all():
        return Trajectories(np.array(paths), np.array(clocks), at_rest)
    front = _Front(equations, states.copy())
    active = np.arange(len(starts))
    while len(active) and len(paths) <= most_steps:
        times[active] += front.advance()
        at_rest[active] = rests = front.settle() if len(paths) % 3 == 1 else at_rest[active]
        states[active] = front.states
        paths.append(states.copy())
        clocks.append(times.copy())
        going = ~rests & (front.states.max(axis=1) < escape) & (front.lengths < 1e100)
        if not going.all():
            active = active[going]
            front.keep(going)
    return Trajectories(np.array(paths), np.array(clocks), at_rest)


class _Front:
    """The current state of each trajectory, with its drift, Jacobian and next step length."""

    def __init__(self, equations: RateEquations, states: Floats) -> None:
        self.equations, self.states = equations, states
        self.drift, self.jacobian = equations.linearized(states)
        speeds = abs(self.jacobian).max(axis=(1, 2))
        speeds += (abs(self.drift) / (1 + states[:, equations.independent])).max(axis=1)
        self.lengths = 0.5 / (speeds + 1 / _FOR_EVER)

    def keep(self, which: Flags) -> None:
        """Drop the other trajectories."""
        self.states, self.lengths = self.states[which], self.lengths[which]
        self.drift, self.jacobian = self.drift[which], self.jacobian[which]

    def advance(self) -> Floats:
        """Try one step each. Returns the time gained, which is 0 where the error was too large."""
        now, expansion, length = self.states, self.equations.expansion, self.lengths[:, None]
        solve = _solver(self.jacobian, _GAMMA * length)
        first = solve(self.drift)
        halfway = self.equations.drift(now + (0.5 * length * first) @ expansion)
        second = solve(halfway - first) + first
        raw = now + (length * second) @ expansion
        new = np.where(raw < np.minimum(now, 1e-20), 0.0, raw).clip(min=0)
        drift, jacobian = self.equations.linearized(new)
        third = solve(drift - (6 + 2**0.5) * (second - halfway) - 2 * (first - self.drift))
        error = abs((length / 6 * (first - 2 * second + third)) @ expansion)
        error /= _ABSOLUTE + _RELATIVE * np.maximum(now, new)
        error = np.maximum(error, -raw / _ABSOLUTE).max(axis=1)
        good = error <= 1
        self.states[good], self.drift[good] = new[good], drift[good]
        self.jacobian[good] = jacobian[good]
        gained = np.where(good, self.lengths, 0.0)
        self.lengths = self.lengths * np.fmin(np.fmax(0.85 / np.cbrt(error), 0.2), 10.0)
        return gained

    def settle(self) -> Flags:
        """Jump to a fixed point that Newton's method shows close by, however slow the way."""
        solve = _solver(self.jacobian, _FOR_EVER)
        step = _FOR_EVER * solve(self.drift) @ self.equations.expansion
        scale = 0.1 * self.states + 1e-3
        distance = (abs(step) / scale).max(axis=1)
        rests = distance <= 1
        if rests.any():
            drift = self.equations.drift(self.states + step)
            polish = _FOR_EVER * solve(drift) @ self.equations.expansion
            rests &= (abs(polish) / scale).max(axis=1) <= 0.05 * distance + 1e-9
            self.states[rests] = (self.states + step + polish)[rests].clip(min=0)
        return rests


def _solver(jacobians: Floats, lengths: Floats | float) -> Callable[[Floats], Floats]:
    """Solves (1 - length * jacobian) x = b. The diagonal is raised a little, against exact ties."""
    matrices = -jacobians
    diagonals = np.einsum("kii->ki", matrices)
    diagonals += 1 / lengths + 1e-14 * abs(diagonals)
    try:
        inverses = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        inverses = np.full(matrices.shape, np.nan)
    return lambda right: (inverses @ right[..., None])[..., 0] / lengths
