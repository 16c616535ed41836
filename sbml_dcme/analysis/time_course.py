"""The landscape of a model over time."""

from functools import partial
from typing import Any

from sbml_dcme.methods.driver import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import Sizes, time_grid
from sbml_dcme.results.time_course import TimeCourse


def time_course(
    source: Any,
    start: float = 0,
    end: float | None = None,
    points: int = 51,
    *,
    times: Any = None,
    tol: float | None = None,
    sizes: Sizes = None,
    keep: Any = None,
    method: str = "auto",
    initial_distribution: Any = None,
    preequilibrate: Any = None,
    max_states: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> TimeCourse:
    """The probability of every state of a model at several times, with a report of its error.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        start: the first time to report. The model itself always starts at 0.
        end: the last time to report.
        points: the number of evenly spaced times to report.
        times: the times to report, in increasing order, in place of the three above.
        tol: the most by which any probability, or sum of them, may be off at each time; 1e-9 by
            default. Methods that approximate have their own measure.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        keep: the species of interest. Only they and those that bear on them are solved.
        method: how to solve. "auto" lists the states and never approximates. "best" chooses a
            method that suits the model, also a large one. Or name one: "tensor", "coarse",
            "lna", "simulation" or "leap".
        initial_distribution: a `Distribution` or a table like its `landscape`, in place of the
            model's initial state.
        preequilibrate: True to start from the steady state of the rates at time 0, before any
            event; or a mapping from parameters to their values before time 0.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.
        options: those of some methods, such as `effort`, `seed`, `runs` or `steps`.

    A bound above `tol`, as from given sizes that are too small, gives an `AccuracyWarning`.
    """
    times = time_grid(start, end, points, times)
    options |= {"initial_distribution": initial_distribution, "preequilibrate": preequilibrate}
    options |= {"sizes": sizes, "max_states": max_states}
    pose = partial(Problem.of, "time_course", source, tol, keep, options, times=times)
    result: TimeCourse = solve("time_course", method, progress, pose)
    return result
