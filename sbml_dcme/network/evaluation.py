"""The values of expressions, for numbers or whole arrays of them, without compilation.

`evaluate` makes one NumPy call per node, which suits one expression on many states. In a `Table`,
which suits many expressions on a few states, all nodes of the same operator and depth share a call.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.expression import TIME, Expr, walk
from sbml_dcme.network.operators import OPERATORS

_BLOCK = 1 << 15


def evaluate(root: Expr, values: Mapping[str, ArrayLike], time: ArrayLike = 0.0) -> Any:
    """The value where the symbols have `values`, which broadcast. It may be infinite or NaN."""
    if root.op == "symbol":
        return np.asarray(values[root.name], np.float64)
    return _run(_in_order(root), values, time)


def evaluate_on_states(
    root: Expr, species: Sequence[str], states: NDArray[Any], time: float = 0.0
) -> Floats:
    """The value at each row of counts. Works in blocks, so only the result takes memory."""
    nodes = _in_order(root)
    names = {node.name for node in nodes if node.op == "symbol"}
    columns = {name: column for column, name in enumerate(species) if name in names}
    result = np.empty(len(states))
    for start in range(0, len(states), _BLOCK):
        block = states[start : start + _BLOCK]
        counts = {name: block[:, column] for name, column in columns.items()}
        result[start : start + _BLOCK] = _run(nodes, counts, time)
    return result


@lru_cache(maxsize=256)
def _in_order(root: Expr) -> list[Expr]:
    return list(walk(root))


def _run(nodes: list[Expr], values: Mapping[str, ArrayLike], time: ArrayLike) -> Any:
    results: dict[Expr, Any] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.args:
                results[node] = OPERATORS[node.op].function(*[results[arg] for arg in node.args])
            elif node.op == "number":
                results[node] = np.float64(node.value)
            else:
                results[node] = np.asarray(time if node is TIME else values[node.name], np.float64)
    return results[nodes[-1]]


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
