"""The steady state of a chain that is spread over MPI ranks, by PETSc."""
