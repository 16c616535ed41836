"""The distribution that a model keeps for long before it dies out or gets stuck."""

from functools import partial
from typing import Any

from sbml_dcme.methods.driver import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import Sizes
from sbml_dcme.results.quasi_stationary import QuasiStationary


def quasi_stationary(
    source: Any,
    *,
    tol: float = 1e-9,
    sizes: Sizes = None,
    max_states: int | None = None,
    progress: bool | None = None,
) -> QuasiStationary:
    """The long-run distribution of a model, given that it has not died out or got stuck.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        tol: the total variation distance allowed from the untruncated answer, by an estimate.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    The result's `decay_rate` is the rate at which the model is absorbed from this distribution.
    """
    options = {"sizes": sizes, "max_states": max_states}
    pose = partial(Problem.of, "quasi_stationary", source, tol, None, options)
    result: QuasiStationary = solve("quasi_stationary", "auto", progress, pose)
    return result
