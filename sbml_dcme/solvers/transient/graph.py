"""Which states of a chain can reach which."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from sbml_dcme.arrays import Flags


def reaching(rates: sparse.csr_array, goals: Flags) -> Flags:
    """The goals and the states from which one of them can be reached."""
    count = len(goals)
    backward = rates.T.tocsr()
    columns = np.append(backward.indices, np.flatnonzero(goals)).astype(np.int32)
    starts = np.append(backward.indptr, len(columns)).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(columns)), columns, starts), (count + 1, count + 1))
    found = np.zeros(count + 1, bool)
    found[breadth_first_order(graph, count, return_predecessors=False)] = True
    return found[:-1]


def among(rates: sparse.csr_array, kept: Flags) -> sparse.csr_array:
    """The rates between the kept states."""
    return rates[kept][:, kept]
