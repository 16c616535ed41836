"""Many expressions evaluated together on a few states.

`evaluate` makes one NumPy call per node, which suits one expression on many states. Here all nodes
of the same operator and depth share a call.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.network.expression import Expr, walk
from sbml_dcme.network.operators import OPERATORS


class Table:
    """Expressions of the given species. The time, if it occurs, is 0."""

    def __init__(self, roots: Sequence[Expr], species: Sequence[str]) -> None:
        depths: dict[Expr, int] = {}
        stages: dict[tuple[int, str], list[Expr]] = defaultdict(list)
        for node in walk(*roots):
            depths[node] = max((depths[arg] + 1 for arg in node.args), default=0)
            stages[depths[node], node.op].append(node)
        columns = {name: column for column, name in enumerate(species)}
        rows = {node: columns[node.name] for node in stages.pop((0, "symbol"), [])}
        constants = stages.pop((0, "number"), []) + stages.pop((0, "time"), [])
        rows |= {node: row for row, node in enumerate(constants, len(species))}
        self._constants = np.array([node.value for node in constants])[:, None]
        self._steps = []
        self.height = len(species) + len(constants)
        for (_, op), nodes in sorted(stages.items()):
            args = np.array([[rows[arg] for arg in node.args] for node in nodes]).T
            rows |= {node: row for row, node in enumerate(nodes, self.height)}
            self._steps.append((OPERATORS[op].function, args, self.height))
            self.height += len(nodes)
        self._results = np.array([rows[root] for root in roots], np.intp)

    def __call__(self, states: Floats) -> Floats:
        """A row of values for each row of counts. Call it with NumPy's warnings off."""
        count, width = states.shape
        values = np.empty((self.height, count))
        values[:width] = states.T
        values[width : width + len(self._constants)] = self._constants
        for function, args, begin in self._steps:
            values[begin : begin + args.shape[1]] = function(*values[args])
        return values[self._results].T
