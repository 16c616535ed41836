"""The multilevel aggregation solver.

One *cycle* makes Gauss-Seidel sweeps, merges states that exchange much of their flow, solves the
chain of these groups in the same way, and rescales each group. Groups follow fast reactions and
never span a barrier. Memory, and roughly time, go in proportion to the transitions.

After typically 15 to 50 cycles, the estimated relative error of every probability is below 1e-9 and
below half of `tol`. A stall above 1e-8, or modes that are joined only through probabilities below
1e-350, gives a `ConvergenceError`.

The proved bound does not rely on that estimate. It takes one more solve if the modes switch less
than once in a million firings, and needs the direct solver if there are several closed classes.
Sensitivities take two solves for each parameter.
"""
