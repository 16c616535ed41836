"""Rough solutions of the rate equations, from many starts at once, until they come to rest.

The method is the linearly implicit ROS2 of Verwer, Spee, Blom and Hundsdorfer, so stiff networks
take few steps. Each trajectory has its own step length. The paths are good to some percent, and the
fixed points to far less.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.meg.configurations import Floats
from sbml_dcme.meg.equations import RateEquations

ESCAPE = 1e30
"""A trajectory that passes this count is not followed further."""

_GAMMA = 1 + 0.5**0.5
_RELATIVE, _ABSOLUTE = 0.1, 0.01
_FOR_EVER = 1e60


@dataclass(frozen=True)
class Trajectories:
    """`states` and `times` are indexed by step, then start. `at_rest` marks the fixed points."""

    states: Floats
    times: Floats
    at_rest: NDArray[np.bool_]

    @property
    def ends(self) -> Floats:
        """The last state from each start."""
        return self.states[-1]


def follow(equations: RateEquations, starts: Floats, most_steps: int) -> Trajectories:
    """Follow each start until it rests, escapes or meets a law that is not finite."""
    states, times = starts.astype(float), np.zeros(len(starts))
    history = [(states.copy(), times.copy())]
    at_rest = np.full(len(starts), not len(equations.independent))
    active = np.flatnonzero(~at_rest)
    lengths = np.full(len(starts), np.nan)
    for _ in range(most_steps):
        if not len(active):
            break
        now = states[active]
        drift, jacobian = equations.linearized(now)
        if len(history) == 1:
            speeds = abs(jacobian).max(axis=(1, 2)) + (abs(drift).T / (1 + now.max(axis=1))).max(0)
            lengths[active] = 0.1 / (speeds + 1 / _FOR_EVER)
        new, error, rests = _step(equations, now, drift, jacobian, lengths[active])
        accepted = (error <= 1) | rests
        new[(new < 1e-20) & (new < now)] = 0.0
        states[active[accepted]] = new[accepted]
        times[active[accepted]] += lengths[active[accepted]]
        lengths[active] *= np.fmin(np.fmax(0.85 / np.sqrt(error), 0.2), 10.0)
        at_rest[active] = rests
        usable = np.isfinite(jacobian).all(axis=(1, 2)) & (lengths[active] < 1e100)
        active = active[usable & ~rests & (states[active].max(axis=1) < ESCAPE)]
        history.append((states.copy(), times.copy()))
    paths, clocks = zip(*history, strict=True)
    return Trajectories(np.array(paths), np.array(clocks), at_rest)


def _step(
    equations: RateEquations, now: Floats, drift: Floats, jacobian: Floats, lengths: Floats
) -> tuple[Floats, Floats, NDArray[np.bool_]]:
    """The next states, their errors relative to what is allowed, and which are fixed points."""
    shifts = 1 / (_GAMMA * lengths)
    first = _solve(jacobian, shifts, drift) / _GAMMA
    euler = now + first @ equations.expansion
    second = (
        _solve(jacobian, shifts, equations.drift(euler) - 2 * first / lengths[:, None]) / _GAMMA
    )
    new = now + (1.5 * first + 0.5 * second) @ equations.expansion
    allowed = _ABSOLUTE + _RELATIVE * np.maximum(now, new)
    error = np.maximum(abs(new - euler) / allowed, -new / (_ABSOLUTE + 1e-3 * now)).max(axis=1)
    # Newton's step says how far the fixed point is, however slow the approach.
    newton = _solve(jacobian, np.full(len(now), 1 / _FOR_EVER), drift) @ equations.expansion
    rests = (abs(newton) <= 0.03 * now + 1e-4).all(axis=1)
    return np.where(rests[:, None], now + newton, new), error, rests


def _solve(jacobians: Floats, shifts: Floats, right: Floats) -> Floats:
    """Solve (shift - jacobian) x = right. The diagonal is raised a little, against exact ties."""
    matrices = -jacobians
    diagonals = np.einsum("kii->ki", matrices)
    diagonals += shifts[:, None] + 1e-14 * abs(diagonals)
    try:
        return np.linalg.solve(matrices, right[..., None])[..., 0]
    except np.linalg.LinAlgError:
        return np.full(right.shape, np.nan)
