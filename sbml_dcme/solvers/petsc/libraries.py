"""The only import of mpi4py and petsc4py. Without them it raises an error that names the remedy."""

from sbml_dcme.errors import ModelError

try:
    # MPI comes first, so that PETSc shares its library wherever PETSc was built.
    from mpi4py import MPI  # isort: skip
    from petsc4py import PETSc
except (ImportError, RuntimeError) as error:
    raise ModelError(
        'The method "petsc" needs PETSc and MPI. conda-forge has them ready built, as petsc4py, '
        'mpi4py and mpich; or build them in a clone with: pip install ".[mpi]". docs/cluster.md '
        "has the steps. "
        f"({str(error).partition(chr(10))[0]})"
    ) from error

# A batch system's signal to stop would otherwise bring a crash report from every rank.
PETSc.Sys.popSignalHandler()

__all__ = ["MPI", "PETSc"]
