"""What listing the states of a problem would cost, from the spread of a few runs."""

import math

import numpy as np

from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import check_max_states
from sbml_dcme.simulation.paths import Status, explore
from sbml_dcme.statespace.events import starting_state

_RUNS, _FIRINGS = 64, 30_000
_STATES_PER_COST = 2e6
_STATE_JUMPS_PER_COST = 5e9
"""Following time costs the states times the jumps of a run, until implicit steps take over."""

_MOST_JUMPS = 5000
_VARYING = 0.01
"""A direction with less variance than this adds no states."""


def listing_cost(problem: Problem) -> float:
    """The `Method.cost` of listing. The states are those of a normal law with the runs' spread."""
    network, end = problem.network, problem.times[-1] if len(problem.times) else math.inf
    paths = explore(network, [starting_state(network)] * _RUNS, _FIRINGS, horizon=end, record=8)
    if np.isin(paths.status, (Status.INVALID, Status.ESCAPED)).any():
        return math.inf
    visited = np.vstack([paths.final, paths.states])
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(visited.T)))
    widths = 1 + 2 * np.sqrt(-2 * math.log(problem.tol) * variances[variances > _VARYING])
    half = len(widths) / 2
    ball_in_cube = (math.pi / 4) ** half / math.gamma(min(half, 100) + 1)
    with np.errstate(over="ignore"):
        states = ball_in_cube * float(widths.prod())
    if states > (check_max_states(problem.options.get("max_states")) or math.inf):
        return math.inf
    jumps = min(float(paths.firings.mean()), _MOST_JUMPS) if problem.task == "time_course" else 0
    return states * (1 / _STATES_PER_COST + jumps / _STATE_JUMPS_PER_COST)
