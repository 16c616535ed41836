"""The time until a condition on the counts first holds."""

from functools import partial
from typing import Any

from sbml_dcme.methods.driver import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import Sizes, check_times
from sbml_dcme.results.first_passage import FirstPassage


def first_passage(
    source: Any,
    target: str,
    *,
    times: Any = None,
    tol: float | None = None,
    sizes: Sizes = None,
    method: str = "auto",
    initial_distribution: Any = None,
    max_states: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> FirstPassage:
    """Whether and when a model first meets a condition, from its initial state.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        target: a condition on the counts, such as "X >= 80".
        times: the times for `cdf`, in increasing order. By default they cover nearly all arrivals.
        tol: the relative error allowed in the moments and in each probability; 1e-9 by default.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        method: how to solve. "auto" lists the states and never approximates. "best" chooses a
            method that suits the model, also a large one. Or name "simulation" or "leap".
        initial_distribution: a `Distribution` or a table like its `landscape`, in place of the
            initial state. Cells that meet the target there arrive at time 0.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.
        options: those of some methods, such as `effort`, `seed` or `runs`.

    A target that may never be reached has an infinite `mean`. One that can never be reached gives a
    `ModelWarning` too. If the model depends on time, `times` is needed and only `cdf` is computed.
    """
    options |= {
        "sizes": sizes,
        "max_states": max_states,
        "initial_distribution": initial_distribution,
    }
    asked = {"target": target} if times is None else {"target": target, "times": check_times(times)}
    pose = partial(Problem.of, "first_passage", source, tol, None, options, **asked)
    result: FirstPassage = solve("first_passage", method, progress, pose)
    return result
