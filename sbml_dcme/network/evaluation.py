"""The value of an expression, for numbers or whole arrays of them, without compilation."""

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
    nodes = list(walk(root))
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
