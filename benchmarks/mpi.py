"""The measurement of the method "petsc". It runs on every rank."""

import warnings

from mpi4py import MPI

import sbml_dcme as dcme
from benchmarks.harness import Values, fastest, peak_bytes
from benchmarks.problems import MEANS
from tests.cases import case


def repressilator(size: int) -> Values:
    """The whole call, after a tiny one that loads the kernels. Only rank 0 has figures.

    `each` is the memory per state that all ranks take beyond what they held before.
    """
    model, world = dcme.load(case("repressilator")), MPI.COMM_WORLD
    with warnings.catch_warnings(action="ignore", category=dcme.AccuracyWarning):
        dcme.steady_state(model, sizes=[5] * 3, method="petsc")
    idle = peak_bytes()
    seconds, result = fastest(
        lambda: dcme.steady_state(model, sizes=[size] * 3, method="petsc"), most=1
    )
    assert (abs(result.moments["mean"] - MEANS["repressilator"][1]) < 1e-7).all()
    figures = {
        "seconds": seconds,
        "states": result.info["states"],
        "iterations": result.info["iterations"],
        "bound": result.info["iteration_bound"],
        "peak": world.allreduce(peak_bytes(), MPI.MAX),
        "each": world.allreduce(peak_bytes() - idle) / result.info["states"],
    }
    return {} if world.rank else figures
