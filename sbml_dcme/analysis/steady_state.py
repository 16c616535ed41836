"""The steady-state landscape of a model."""

from typing import Any

from sbml_dcme.importer.model import load
from sbml_dcme.methods.listed.steady.problem import pose
from sbml_dcme.methods.listed.steady.result import solve
from sbml_dcme.options import LISTING_METHODS, Sizes, check_method
from sbml_dcme.progress import showing
from sbml_dcme.results.steady_state import SteadyState


def steady_state(
    source: Any,
    *,
    tol: float = 1e-9,
    sizes: Sizes = None,
    keep: Any = None,
    method: str = "auto",
    max_states: int | None = None,
    progress: bool | None = None,
) -> SteadyState:
    """The long-run probability of every state of a model, with a report of its error.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        tol: the total variation distance allowed from the untruncated answer.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones are chosen.
        keep: the species of interest. Only they and those that bear on them are solved.
        method: "auto", "direct", "multilevel" or, called on every rank under `mpiexec`, "petsc".
            For many species, "tensor": `tol` is then the estimated error of any one marginal.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    Where the network can end in several closed classes of states, the result is the limit from the
    initial state. Given sizes that miss `tol` give an `AccuracyWarning`.
    """
    with showing(progress):
        if check_method(method, (*LISTING_METHODS, "tensor")) == "tensor":
            from sbml_dcme.methods.tensor.solve import tensor_steady_state

            return tensor_steady_state(load(source), tol, keep, sizes=sizes, max_states=max_states)
        if method == "petsc":
            from sbml_dcme.methods.cluster.steady_state import distributed_steady_state

            return distributed_steady_state(
                lambda: pose(load(source), tol, sizes, method, max_states, keep)
            )
        return solve(pose(load(source), tol, sizes, method, max_states, keep))
