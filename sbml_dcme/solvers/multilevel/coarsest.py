"""The last level: a dense Grassmann-Taksar-Heyman elimination of at most `MOST_NODES` nodes.

A solve visits it thousands of times, so it does without the direct solver's planning.
"""

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.solvers.multilevel.graph import Graph, Indices

MOST_NODES = 100
LARGEST_FACTOR = 1e40


def solve_exactly(graph: Graph, source_term: Floats, mass: Floats, x: Floats) -> None:
    """Balance every node but the heaviest, which takes up the source term, and keep the total mass.

    No entry of `x` changes by more than `LARGEST_FACTOR` beside the heaviest's.
    """
    order = np.argsort(-mass * x)
    table, factors = np.zeros((graph.size + 1, graph.size)), np.ones(graph.size + 1)
    _eliminate(*graph, source_term, x, np.argsort(order), table, factors)
    total = mass @ x
    x[order] *= factors[1:]
    x *= total / (mass @ x)


@kernel
def _eliminate(
    starts: Indices,
    sources: Indices,
    weights: Floats,
    source_term: Floats,
    x: Floats,
    places: np.ndarray,
    table: np.ndarray,
    factors: Floats,
) -> None:
    """Row 0 of `table` is the source term, and row `k + 1` the flows out of the node in place `k`.

    Flows span more than a double's range. Dividing the larger of two by the pivot keeps the
    quotient from underflowing where the product matters.
    """
    size = len(places)
    for node in range(size):
        table[0, places[node]] = source_term[node]
        for edge in range(starts[node], starts[node + 1]):
            table[places[sources[edge]] + 1, places[node]] = weights[edge] * x[sources[edge]]
    for last in range(size - 1, 0, -1):
        pivot = 1e-300
        for target in range(last):
            pivot += table[last + 1, target]
        table[last + 1, last] = pivot
        for row in range(last + 1):
            flow = table[row, last]
            if flow > 0:
                for target in range(last):
                    onward = table[last + 1, target]
                    table[row, target] += max(flow, onward) / pivot * min(flow, onward)
    for place in range(1, size):
        inflow = 0.0
        for row in range(place + 1):
            inflow += factors[row] * table[row, place]
        factor = inflow / table[place + 1, place]
        factors[place + 1] = min(max(factor, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
