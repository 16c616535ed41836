"""The steady state on MPI ranks, none of which holds all the states."""
