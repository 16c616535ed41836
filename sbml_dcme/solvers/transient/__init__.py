"""The distribution of a Markov chain over time, with a bound on the error of every step.

Each step takes the method with the least counted work, and memory does not depend on the number of
steps.

- Uniformization serves for cheap runs, and for a `tol` below 1e-13. Its bound is the Poisson tail.
- A Chebyshev series serves for larger runs, in about the square root of those terms. Its bound is
  its residual, plus what leaves the likely states.
- Implicit steps, by the direct solver, serve for stiff chains and long times. Their bound is their
  residual.
- Rates that depend on time take a power series or, if stiff, Radau collocation. The bound is the
  residual, plus the error of the rates' polynomials.

Only uniformization keeps the digits of small probabilities. With the others, two runs must agree on
the answer to a rare question. The allowance for rounding is not proved: it is about 1e-14 on short
runs, and grows with the number of firings.
"""
