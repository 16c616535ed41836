"""The steady state on one machine: the solve, the search for sizes and the error report."""
