"""How many states a problem takes, from the spread of some runs.

The forecast is the volume of the ellipsoid outside which a normal law with that spread has the
probability `tol`. It is far too high for a sample with several modes, so a refusal rests only on
the sample's *core*: the tightest quarter, as in the minimum covariance determinant estimator.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.errors import DcmeError, StateSpaceTooLargeError, collecting
from sbml_dcme.machine import usable_memory
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.options import check_max_states
from sbml_dcme.progress import showing
from sbml_dcme.simulation.paths import Status, explore
from sbml_dcme.statespace.basis import independent_columns
from sbml_dcme.statespace.capacity import FEWER_SPECIES, fitting_states
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.work import metered

_PATHS, _FIRINGS = 32, 30_000
_STATES_PER_COST = 5e6
_STATE_JUMPS_PER_COST = 5e9
"""Following time costs the states times the jumps of a run, until implicit steps take over."""

_MOST_JUMPS = 5000
_VARYING = 0.01
"""A direction with less variance than this adds no states."""

_BOX_DIMENSIONS = 2
"""In no more dimensions, a steady state lists every count from 0 up."""

_PATIENCE = 1.5e9
"""The work after which a listing is asked whether it can succeed. Asking takes about as long."""
_RUNS, _EFFORT = 200, 0.05
_SHORTER = (1, 30, 1e3, 1e6)
"""Where runs to the end cost too much, those that are so many times shorter are tried."""
_WIDEST = 6
"""A core of fifty runs tells the spread in no more directions than this."""


def listing_cost(problem: Problem) -> float:
    """The `Method.cost` of listing. It is too low if short paths do not get far enough."""
    states, firings = _from_paths(problem)
    if states > (check_max_states(problem.options.get("max_states")) or math.inf):
        return math.inf
    jumps = min(firings, _MOST_JUMPS) if problem.task == "time_course" else 0
    return states * (1 / _STATES_PER_COST + jumps / _STATE_JUMPS_PER_COST)


@contextmanager
def unless_hopeless(problem: Problem) -> Iterator[None]:
    """End a listing early if runs show that its states cannot fit, unless the user set limits."""
    is_free = not problem.options.keys() & {"sizes", "max_states"}
    with metered(_PATIENCE if is_free else math.inf, lambda: _refusal(problem)):
        yield


def _refusal(problem: Problem) -> StateSpaceTooLargeError | None:
    memory, network = usable_memory(), problem.network
    fitting = int(fitting_states(memory, 4 * len(network.species), len(network.channels) / 2))
    states, firings = _from_paths(problem)
    if states < fitting and (problem.task == "steady_state" or firings < _FIRINGS):
        return None
    with collecting(), showing(False):
        needed = max((_volume(_core(one), problem.tol) for one in _samples(problem)), default=0)
    if needed < fitting:
        return None
    error = StateSpaceTooLargeError(
        f"Runs of the model spread so widely that it takes far more than {fitting:,} states, all "
        f"that fit in {memory / 1e9:.2f} GB of memory.",
        remedies=[FEWER_SPECIES],
    )
    error.limit = fitting
    return error


def _from_paths(problem: Problem) -> tuple[float, float]:
    """The states, and the mean firings of a path. Promoters' states are counted as they are met."""
    network, end = problem.network, problem.times[-1] if len(problem.times) else math.inf
    paths = explore(network, [starting_state(network)] * _PATHS, _FIRINGS, horizon=end, record=16)
    if np.isin(paths.status, (Status.INVALID, Status.ESCAPED)).any():
        return math.inf, math.inf
    visited = np.vstack([paths.final, paths.states])
    is_switch = np.ptp(visited, axis=0) <= 1
    settings = len(np.unique(visited * is_switch, axis=0))
    at_once = paths.final if problem.task == "time_course" else visited
    states = _volume(at_once * ~is_switch, problem.tol)
    highest = (visited * ~is_switch).max(axis=0)[independent_columns(network.changes)]
    if problem.task == "steady_state" and np.count_nonzero(highest) <= _BOX_DIMENSIONS:
        states = max(states, float(np.prod(highest + 1.0)))
    return settings * states, float(paths.firings.mean())


def _samples(problem: Problem) -> list[NDArray[Any]]:
    """The counts of leaping runs at a few times, or once they have mixed; none if that is dear."""
    leaps = method_named("leap")
    theirs = replace(problem, asked_tol=None, tol=leaps.default_tol)
    if problem.options.keys() - set(leaps.options[problem.task]) or leaps.obstacles(theirs):
        return []
    options = {**theirs.options, "seed": 0, "effort": _EFFORT}
    if problem.task == "steady_state":
        with suppress(DcmeError):
            result = getattr(leaps, problem.task)(replace(theirs, options=options))
            return [result.sample(_RUNS, seed=0).to_numpy()] * result.info["mixed"]
        return []
    for factor in _SHORTER:
        times = problem.times[-1] / factor * np.array([0.1, 0.3, 0.6, 1])
        shorter = replace(theirs, options=options | {"runs": _RUNS}, times=times)
        with suppress(DcmeError):
            course = getattr(leaps, problem.task)(shorter)
            return [course.at(time).representation.states for time in times]
    return []


def _core(counts: NDArray[Any]) -> NDArray[Any]:
    """The core's coordinates along the sample's widest directions."""
    centred = counts - counts.mean(axis=0)
    core = points = centred @ np.linalg.svd(centred, full_matrices=False)[2][:_WIDEST].T
    centre = points[0]
    for _ in range(5):
        spread = np.atleast_2d(np.cov(core.T)) + _VARYING * np.eye(points.shape[1])
        distances = ((points - centre) @ np.linalg.pinv(spread) * (points - centre)).sum(axis=1)
        core = points[np.argsort(distances)[: len(points) // 4]]
        centre = core.mean(axis=0)
    return core


def _volume(counts: NDArray[Any], tol: float) -> float:
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(counts.T)))
    widths = 1 + 2 * np.sqrt(-2 * math.log(tol) * variances[variances > _VARYING])
    half = len(widths) / 2
    ball_in_cube = half * math.log(math.pi / 4) - math.lgamma(half + 1)
    return math.exp(min(690, ball_in_cube + np.log(widths).sum()))
