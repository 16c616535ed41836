"""The mean and the covariance in the long run, with no check of their error.

The mean is the fixed point that the rate equations reach from the initial counts. If it is stable,
the covariance solves one Lyapunov equation in the species that conservation leaves free. If it is
one of a continuum, as where molecules end up in either of two products, the covariance is what the
way there has left.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError, NoSteadyStateError, Remedy, UnsuitableError
from sbml_dcme.methods.lna import kernels
from sbml_dcme.methods.lna.course import course_moments
from sbml_dcme.methods.lna.equations import Equations, Lyapunov, Moments
from sbml_dcme.network.network import Network
from sbml_dcme.truncation.first_sizes import rough_numerics

_MOST_STEPS, _MOST_WORK = 20_000, 2e9
_NEWTON_STEPS = 30
_SOARED = 1e12
"""A path that has grown by this factor and still moves is taken to grow without end."""

_USE_TIME = Remedy("Use time_course (--time) to follow it for a while.")


class Path(NamedTuple):
    """The steps of the rate equations, good to a percent, and the kernel's reason for stopping."""

    status: int
    times: Floats
    states: Floats


def path_from(equations: Equations, start: Floats, most_steps: int) -> Path:
    """The way from a state of the present species to rest."""
    independent, expansion = equations.reduction
    states, times = np.empty((most_steps + 1, len(start))), np.empty(most_steps + 1)
    states[0], times[0], rank = start, 0.0, len(independent)
    if not rank:
        return Path(kernels.AT_REST, times[:1], states[:1])
    room = np.empty((rank, rank)), np.empty((5, rank)), np.empty(rank, np.int64)
    independent, expansion = independent.astype(np.int64), np.ascontiguousarray(expansion)
    status, last = kernels.relax(
        equations.tables, equations.workspace(), independent, expansion, states, times, *room
    )
    return Path(status, times[: last + 1].copy(), states[: last + 1].copy())


class FixedPoint:
    """The equations linearised at a `state`. `jacobian` is that of the independent species."""

    def __init__(self, equations: Equations, state: Floats) -> None:
        self.equations, self.state, self.here = equations, state, equations.at(state)
        independent, expansion = equations.reduction
        self.jacobian = self.here.jacobian[independent] @ expansion.T
        self.solver = Lyapunov(self.jacobian if len(independent) else -np.eye(1))
        growth = self.solver.eigenvalues.real.max()
        self.is_stable = bool(growth < -self.solver.resolution)
        self.is_unstable = bool(growth > self.solver.resolution)

    @property
    def relaxation_time(self) -> float:
        """That of the slowest disturbance that decays."""
        rates = -self.solver.eigenvalues.real
        # Beside a rate of 0, a tiny one is what is left of a reaction that has run out.
        least = self.solver.resolution * (1 if self.is_stable else 1e4)
        return float(1 / rates[rates > least].min(initial=np.inf))

    @cached_property
    def diffusion(self) -> Floats:
        """That of the independent species."""
        independent = self.equations.reduction[0]
        return self.equations.diffusion(self.here)[independent[:, None], independent]

    @cached_property
    def covariance(self) -> Floats:
        """That of the independent species, if the point is stable. A second solve adds digits."""
        if not len(self.jacobian):
            return self.diffusion
        covariance = self.solver(self.diffusion)
        carried = self.jacobian @ covariance
        return covariance + self.solver(carried + carried.T + self.diffusion)

    def moments(self) -> Moments:
        """Those of all the species."""
        expansion = self.equations.reduction[1]
        return self.equations.moments(self.state, expansion.T @ self.covariance @ expansion)


class LongRun(NamedTuple):
    """The `moments` at a fixed `point`, and the `path` that led there."""

    moments: Moments
    point: FixedPoint
    path: Path


def steady_moments(network: Network) -> Moments:
    """Linear noise where the rate equations come to rest. Nothing checks it.

    Events are ignored. Raises `UnsuitableError` where they oscillate or rest at an unstable point,
    `NoSteadyStateError` where they grow without end, and `ConvergenceError` where they break down.
    """
    with rough_numerics(network):
        return long_run(equations_of(network)).moments


@lru_cache(maxsize=4)
def equations_of(network: Network) -> Equations:
    """The equations from the initial counts. A forecast, its solve and the dynamics share them."""
    return Equations(network, np.array(network.initial) > 0)


def long_run(equations: Equations) -> LongRun:
    """`steady_moments` for given equations, and with more of what was found."""
    start = np.array(equations.network.initial, float)[equations.present]
    steps = int(np.clip(_MOST_WORK / equations.work_per_step, 200, _MOST_STEPS))
    path = path_from(equations, start, steps)
    state = path.states[-1]
    has_soared = path.status == kernels.MOVING and state.max() > _SOARED * (1 + start.max())
    if path.status == kernels.ESCAPED or has_soared:
        name = equations.names[np.argmax(state - start)]
        raise NoSteadyStateError(
            f"By the rate equations, {equations.network.label(name)} grows without end.",
            remedies=[
                _USE_TIME,
                Remedy("If it only collects a product, leave it out with `keep`."),
            ],
        )
    if path.status == kernels.UNDEFINED:
        flow = np.argmin(np.isfinite(equations.at(state).outputs[: len(equations.channels)]))
        reaction = equations.network.channels[equations.channels[flow]].reaction
        raise ConvergenceError(
            f"The rate of reaction {reaction} is not finite near {equations.describe(state)}, "
            "where the rate equations lead."
        )
    if path.status == kernels.MOVING:
        state = _centre_of_spiral(equations, path)
    point = FixedPoint(equations, state)
    if point.is_unstable:
        raise UnsuitableError(
            f"Linear noise needs a stable fixed point, but that at {equations.describe(state)} is "
            "unstable: the counts oscillate about it, or noise drives them away."
        )
    return LongRun(point.moments() if point.is_stable else _left_over(point, path), point, path)


def _centre_of_spiral(equations: Equations, path: Path) -> Floats:
    """A stable point that the path winds around, and may near too slowly to show; or a refusal."""
    independent, expansion = equations.reduction
    later = path.states[len(path.states) // 2 :]
    state = later.mean(axis=0)
    for _ in range(_NEWTON_STEPS):
        here = equations.at(state)
        if not np.isfinite(here.drift).all():
            break
        jacobian = here.jacobian[independent] @ expansion.T
        change = np.linalg.lstsq(jacobian, here.drift[independent], 1e-15)[0] @ expansion
        state = state - change
        if (np.abs(change) < 1e-10 * (state + 1e-3)).all() and FixedPoint(
            equations, state
        ).is_stable:
            return state
    name = equations.network.label(equations.names[np.argmax(np.ptp(later, 0))])
    raise UnsuitableError(
        f"Linear noise needs a stable fixed point, but by the rate equations {name} does not come "
        "to rest. It oscillates, or a rate law jumps."
    )


def _left_over(point: FixedPoint, path: Path) -> Moments:
    """The moments at a point that is not isolated, if they stop changing."""
    end = 4 * settling_time(path, 1e-3 + 1e-6 * point.state) + 40 * point.relaxation_time
    network, end = point.equations.network, end or 1.0
    try:
        earlier, later = course_moments(network, np.array([end, 2 * end]), effort=0.2)
    except ConvergenceError:
        raise UnsuitableError(
            f"The rate equations come to rest near {point.equations.describe(point.state)}, but so "
            "slowly that their noise cannot be followed there.",
            remedies=[_USE_TIME],
        ) from None
    variances = later.covariance.diagonal()
    growth = (variances - earlier.covariance.diagonal()) / (1e-3 + variances)
    if growth.max() > 1e-3:
        name = network.label(network.species[growth.argmax()])
        raise UnsuitableError(
            f"By the rate equations nothing holds {name} in place, so its noise grows without end.",
            remedies=[_USE_TIME],
        )
    return later


def settling_time(path: Path, distances: Floats) -> float:
    """The time after which each species stays within a distance of where the path ends."""
    away = np.flatnonzero((np.abs(path.states - path.states[-1]) > distances).any(axis=1))
    return float(path.times[away[-1] + 1]) if len(away) else 0.0
