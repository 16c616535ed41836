"""Mathematical expressions as immutable graphs.

An expression is a number, a symbol, the time, or an operator of `OPERATORS` applied to
expressions. Equal expressions are the same object, so `is`, `==` and hashing take constant time and
a repeated part is stored and computed once. Nothing here recurses: depth is no limit.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from weakref import WeakValueDictionary

from sbml_dcme.network.operators import DRAWS, OPERATORS

Value = TypeVar("Value")

_READS = ("symbol", "time")
_NOTHING: frozenset[str] = frozenset()
_MOST_READS = 32
_ARITIES = {op: one.arity for op, one in OPERATORS.items()} | {op: n + 1 for op, n in DRAWS.items()}


class Expr:
    """One node. `op` is "number", "symbol", "time", a key of `OPERATORS`, or part of a draw.

    `reads` has the names of its symbols, and "" for the time, unless they are too many to keep.
    Build nodes with `number`, `symbol`, `TIME`, `apply` and Python's arithmetic operators.
    """

    __slots__ = ("__weakref__", "args", "name", "op", "reads", "value")

    op: str
    args: tuple[Expr, ...]
    value: float
    name: str
    reads: frozenset[str] | None

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("An expression cannot be changed.")

    def __reduce__(self) -> tuple[Any, ...]:
        place = {node: index for index, node in enumerate(walk(self))}
        rows = [(n.op, tuple(place[arg] for arg in n.args), n.value, n.name) for n in place]
        return _from_rows, (rows,)

    def __repr__(self) -> str:
        def write(node: Expr, args: list[str]) -> str:
            leaf = node.name or ("time" if node.op == "time" else repr(node.value))
            return f"{node.op}({', '.join(args)})"[:1000] if args else leaf

        return f"Expr({fold(self, write)})"

    def __add__(self, other: Expr | float) -> Expr:
        return apply("add", self, other)

    def __radd__(self, other: float) -> Expr:
        return apply("add", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return apply("sub", self, other)

    def __rsub__(self, other: float) -> Expr:
        return apply("sub", other, self)

    def __mul__(self, other: Expr | float) -> Expr:
        return apply("mul", self, other)

    def __rmul__(self, other: float) -> Expr:
        return apply("mul", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return apply("div", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return apply("div", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return apply("pow", self, other)

    def __neg__(self) -> Expr:
        return apply("neg", self)


_nodes: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_nodes_lock = threading.RLock()


def _node(op: str, args: tuple[Expr, ...] = (), value: float = 0.0, name: str = "") -> Expr:
    key = (op, *map(id, args)) if args else (op, value.hex(), name)
    node = _nodes.get(key)
    if node is not None:
        return node
    node, put = object.__new__(Expr), object.__setattr__
    put(node, "op", op)
    put(node, "args", args)
    put(node, "value", value)
    put(node, "name", name)
    put(node, "reads", _joint_reads(args) if args or op not in _READS else frozenset([name]))
    with _nodes_lock:
        return _nodes.setdefault(key, node)


def _joint_reads(nodes: tuple[Expr, ...]) -> frozenset[str] | None:
    reads = _NOTHING
    for node in nodes:
        if node.reads is None:
            return None
        if not node.reads <= reads:
            reads = reads | node.reads if reads else node.reads
        if len(reads) > _MOST_READS:
            return None
    return reads


def _from_rows(rows: list[tuple[str, tuple[int, ...], float, str]]) -> Expr:
    nodes: list[Expr] = []
    for op, places, value, name in rows:
        nodes.append(_node(op, tuple(nodes[place] for place in places), value, name))
    return nodes[-1]


def number(value: float) -> Expr:
    """A constant. True is 1 and false is 0."""
    return _node("number", value=float(value) + 0.0)  # adding 0 turns -0.0 into 0.0


def symbol(name: str) -> Expr:
    """A species' count or a parameter."""
    return _node("symbol", name=name)


def chance(serial: int) -> Expr:
    """The last argument of a draw, which tells it from others. It has no value."""
    return _node("chance", value=float(serial))


def apply(op: str, *args: Expr | float) -> Expr:
    """An operator applied to its arguments, as written: nothing is simplified."""
    if len(args) != _ARITIES[op]:
        raise TypeError(f"{op} takes {_ARITIES[op]} arguments, not {len(args)}")
    return _node(op, tuple(arg if isinstance(arg, Expr) else number(arg) for arg in args))


TIME = _node("time")
ZERO = number(0)
ONE = number(1)


def walk(*roots: Expr) -> Iterator[Expr]:
    """Each distinct node once, arguments before the node that uses them."""
    seen: set[Expr] = set()
    pending = list(reversed(roots))
    while pending:
        node = pending[-1]
        for arg in node.args:
            if arg not in seen:
                pending.append(arg)
                break
        else:
            pending.pop()
            if node not in seen:
                seen.add(node)
                yield node


def fold(root: Expr, combine: Callable[[Expr, list[Value]], Value]) -> Value:
    """Compute from the leaves up: `combine` gets a node and the results for its arguments."""
    results: dict[Expr, Value] = {}
    for node in walk(root):
        results[node] = combine(node, [results[arg] for arg in node.args])
    return results[root]


def symbols(*roots: Expr) -> set[str]:
    """The names of the symbols that occur."""
    return _reads(roots) - {""}


def depends_on_time(*roots: Expr) -> bool:
    """Whether the time occurs."""
    return "" in _reads(roots)


def _reads(roots: tuple[Expr, ...]) -> set[str]:
    reads: set[str] = set()
    for root in roots:
        reads |= root.reads or _NOTHING
    large = [root for root in roots if root.reads is None]
    return reads | {node.name for node in walk(*large) if node.op in _READS} if large else reads


def substitute(
    root: Expr, values: Mapping[str, Expr | float], time: Expr | float | None = None
) -> Expr:
    """Replace symbols, all at once, and the time if one is given."""

    def replace(node: Expr, args: list[Expr]) -> Expr:
        if args:
            new_args = tuple(args)
            return node if new_args == node.args else _node(node.op, new_args)
        new = time if node is TIME else values.get(node.name) if node.op == "symbol" else None
        return node if new is None else new if isinstance(new, Expr) else number(new)

    if root.reads is not None and time is None and values.keys().isdisjoint(root.reads):
        return root
    return fold(root, replace)
