"""A quick, low estimate of the direct solver's cost, for deciding whether to plan a solve at all.

Halfway through a breadth-first search, the states in the queue cut the chain in two. The dense work
on such a cut and on those below it is most of the cost of a large problem.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

# A cubic lattice takes about twice these, and a flat one more.
_FLOPS_PER_CUBE = 4
_BYTES_PER_SQUARE = 80


def least_cost(rates: csr_array) -> tuple[float, float]:
    """Estimated flops and bytes. `make_plan` gives the real figures, which are usually larger."""
    order, found_from = breadth_first_order(rates, 0)
    middle = len(order) // 2
    if middle == 0:
        return 0.0, 0.0
    waiting = float(middle - np.argmax(order == found_from[order[middle]]))
    return _FLOPS_PER_CUBE * waiting**3, _BYTES_PER_SQUARE * waiting**2
