"""A fold over expressions that remembers every node, so that shared parts are visited once."""

from collections.abc import Callable
from typing import Generic, TypeVar

from sbml_dcme.network.expression import Expr

Value = TypeVar("Value")


class Memo(Generic[Value]):
    """`combine` gets a node and the results for its arguments."""

    def __init__(self, combine: Callable[[Expr, list[Value]], Value]) -> None:
        self._combine = combine
        self._results: dict[Expr, Value] = {}

    def __call__(self, root: Expr) -> Value:
        results = self._results
        pending = [root]
        while pending:
            node = pending.pop()
            if node in results:
                continue
            if unknown := [arg for arg in node.args if arg not in results]:
                pending += [node, *unknown]
            else:
                results[node] = self._combine(node, [results[arg] for arg in node.args])
        return results[root]
