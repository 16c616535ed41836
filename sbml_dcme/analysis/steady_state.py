"""The steady-state landscape of a model."""

from functools import partial
from typing import Any

from sbml_dcme.methods.driver import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import Sizes
from sbml_dcme.results.steady_state import SteadyState


def steady_state(
    source: Any,
    *,
    tol: float | None = None,
    sizes: Sizes = None,
    keep: Any = None,
    period: float | None = None,
    sampling: str | None = None,
    method: str = "auto",
    max_states: int | None = None,
    progress: bool | None = None,
    **options: Any,
) -> SteadyState:
    """The long-run probability of every state of a model, with a report of its error.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        tol: the most by which any probability, or sum of them, may be off; 1e-9 by default. That is
            the total variation distance. Methods that approximate have their own measure.
        sizes: the highest count to keep of each MEG, which is all the forms of one molecule. Give
            them by name, or in the order of `meg_sizes`. Missing ones are chosen.
        keep: the species of interest. Only they and those that bear on them are solved.
        period: for a model that repeats itself, such as a dividing cell, the length of its cycle.
            The result is then the mixture over all phases, and its `at` gives each one.
        sampling: with `period`, "lineage" (the default) weights all phases alike. "population"
            weights them as in a culture that doubles each period, where young cells abound.
        method: how to solve. "auto" lists the states and never approximates. "best" chooses a
            method that suits the model, also a large one. Or name one: "direct",
            "multilevel", "petsc", "tensor", "coarse", "lna", "simulation" or "leap".
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.
        options: those of some methods, such as `effort`, `seed`, `runs` or `steps`.

    Where the network can end in several closed classes of states, the result is the limit from the
    initial state. Given sizes that miss `tol` give an `AccuracyWarning`.
    """
    options |= {"sizes": sizes, "max_states": max_states, "period": period, "sampling": sampling}
    pose = partial(Problem.of, "steady_state", source, tol, keep, options)
    result: SteadyState = solve("steady_state", method, progress, pose)
    return result
