"""Stochastic simulation, for models with too many states to list."""

from functools import partial
from typing import Any

from sbml_dcme.methods.driver import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import time_grid
from sbml_dcme.results.simulation import Simulation


def simulate(
    source: Any,
    start: float = 0,
    end: float | None = None,
    points: int = 51,
    *,
    times: Any = None,
    runs: int = 10_000,
    seed: Any = None,
    keep: Any = None,
    method: str = "simulation",
    initial_distribution: Any = None,
    max_firings: int = 10**9,
    progress: bool | None = None,
    **options: Any,
) -> Simulation:
    """Independent exact runs of a model by Gillespie's method, with their statistical error.

    The model, the times and the arguments that are not listed here are as for `time_course`.

    Args:
        method: "leap" takes frequent firings in long steps, and measures the error of that.
        runs: the number of runs. Four times as many halve the error.
        seed: the same one gives the same runs, on any number of threads. By default one is drawn,
            and kept in `info["seed"]`.
        max_firings: the most firings of one run, so that a count that explodes ends in an error.
            A leap counts as the firings that would take as long.

    Runs that would take more than eight hours are refused, unless `effort` allows them.
    """
    times = time_grid(start, end, points, times, "simulate")
    options |= {"runs": runs, "seed": seed, "max_firings": max_firings}
    options |= {"initial_distribution": initial_distribution}
    pose = partial(Problem.of, "simulate", source, None, keep, options, times=times)
    result: Simulation = solve("simulate", method, progress, pose)
    return result
