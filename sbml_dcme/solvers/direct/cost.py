"""What a direct solve costs before it is planned, and the refusal of one that would not fit."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order

from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory

# A cubic lattice takes about twice these, and a flat one more.
_FLOPS_PER_CUBE = 4
_BYTES_PER_SQUARE = 80
_ALWAYS_FITS = 1 << 25


def least_cost(rates: csr_array) -> tuple[float, float]:
    """A quick estimate of flops and bytes. `make_plan` gives the real ones, usually larger.

    Halfway through a breadth-first search, the states in the queue cut the chain in two. The dense
    work on such a cut and on those below it is most of the cost of a large problem.
    """
    order, found_from = breadth_first_order(rates, 0)
    middle = len(order) // 2
    if middle == 0:
        return 0.0, 0.0
    waiting = float(middle - np.argmax(order == found_from[order[middle]]))
    return _FLOPS_PER_CUBE * waiting**3, _BYTES_PER_SQUARE * waiting**2


def require_memory(needed: float, states: int) -> None:
    """Raise unless `needed` more bytes are free."""
    if needed > _ALWAYS_FITS and needed > (free := usable_memory()):
        raise StateSpaceTooLargeError(
            f"The direct solver needs {needed / 1e9:.3g} GB or more for these {states:,} states, "
            f"and {free / 1e9:.3g} GB are free.",
            remedies=[
                Remedy('Use method="multilevel", which needs less.', {"method": "multilevel"}),
                Remedy("Smaller sizes or a larger tol need less too."),
            ],
        )
