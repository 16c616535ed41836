"""Mathematical expressions as immutable graphs.

An expression is a number, a symbol, the time, or an operator of `OPERATORS` applied to
expressions. Equal expressions are the same object, so `is`, `==` and hashing take constant time and
a repeated part is stored and computed once. Depth is no limit: nothing recurses far.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar
from weakref import ref

from sbml_dcme.network.operators import DRAWS, OPERATORS

Value = TypeVar("Value")

_READS = ("symbol", "time")
_NOTHING: frozenset[str] = frozenset()
_MOST_READS = 32
_MOST_COUNTED = 10**9
_MOST_RECURSED = 50
_ARITIES = {op: one.arity for op, one in OPERATORS.items()} | {op: n + 1 for op, n in DRAWS.items()}


class Expr:
    """One node. `op` is "number", "symbol", "time", a key of `OPERATORS`, or part of a draw.

    `reads` has the names of its symbols, and "" for the time, unless they are too many to keep.
    `terms` counts its nodes, up to a billion, as if each repeated part were written out.
    Build nodes with `number`, `symbol`, `TIME`, `apply` and Python's arithmetic operators.
    """

    __slots__ = ("__weakref__", "args", "name", "op", "reads", "terms", "value")

    op: str
    args: tuple[Expr, ...]
    value: float
    name: str
    reads: frozenset[str] | None
    terms: int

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


class _Registry:
    """The nodes in use, by weak references. Dead ones are dropped whenever it has doubled."""

    def __init__(self) -> None:
        self.nodes: dict[Any, ref[Expr]] = {}
        self._room, self._lock = 0, threading.RLock()

    def add(self, key: Any, node: Expr) -> Expr:
        """The node, or an equal one that another thread has just added."""
        with self._lock:
            if (entry := self.nodes.get(key)) and (other := entry()):
                return other
            if len(self.nodes) > self._room:
                self.nodes = {key: entry for key, entry in self.nodes.items() if entry()}
                self._room = 2 * len(self.nodes) + 10_000
            self.nodes[key] = ref(node)
        return node


_registry = _Registry()
_put_args, _put_name, _put_op, _put_reads, _put_terms, _put_value = (
    vars(Expr)[slot].__set__ for slot in Expr.__slots__[1:]
)


def _leaf(op: str, value: float = 0.0, name: str = "") -> Expr:
    key = name or (op, value.hex())
    if (entry := _registry.nodes.get(key)) and (node := entry()):
        return node
    return _new(key, op, (), value, name, frozenset([name]) if op in _READS else _NOTHING, 1)


def _node(op: str, args: tuple[Expr, ...]) -> Expr:
    key = (op, id(args[0]), id(args[1])) if len(args) == 2 else (op, *map(id, args))
    if (entry := _registry.nodes.get(key)) and (node := entry()):
        return node
    reads: frozenset[str] | None = _NOTHING
    terms = 1
    for arg in args:
        terms += arg.terms
        if reads is None or arg.reads is None:
            reads = None
        elif reads <= arg.reads:
            reads = arg.reads
        elif not arg.reads <= reads:
            reads |= arg.reads
    if reads and len(reads) > _MOST_READS:
        reads = None
    return _new(key, op, args, 0.0, "", reads, terms if terms < _MOST_COUNTED else _MOST_COUNTED)


def _new(
    key: Any, op: str, args: tuple[Expr, ...], value: float, name: str, reads: Any, terms: int
) -> Expr:
    node = Expr()
    _put_op(node, op)
    _put_args(node, args)
    _put_value(node, value)
    _put_name(node, name)
    _put_reads(node, reads)
    _put_terms(node, terms)
    return _registry.add(key, node)


def _from_rows(rows: list[tuple[str, tuple[int, ...], float, str]]) -> Expr:
    nodes: list[Expr] = []
    for op, places, value, name in rows:
        args = tuple(nodes[place] for place in places)
        nodes.append(_node(op, args) if args else _leaf(op, value, name))
    return nodes[-1]


def number(value: float) -> Expr:
    """A constant. True is 1 and false is 0."""
    return _leaf("number", float(value) + 0.0)  # adding 0 turns -0.0 into 0.0


def symbol(name: str) -> Expr:
    """A species' count or a parameter."""
    return _leaf("symbol", 0.0, name)


def chance(serial: int) -> Expr:
    """The last argument of a draw, which tells it from others. It has no value."""
    return _leaf("chance", float(serial))


def apply(op: str, *args: Expr | float) -> Expr:
    """An operator applied to expressions or numbers, as written: nothing is simplified."""
    if len(args) != _ARITIES[op]:
        raise TypeError(f"{op} takes {_ARITIES[op]} arguments, not {len(args)}")
    for given in args:
        if type(given) is not Expr:
            return _node(op, tuple([arg if isinstance(arg, Expr) else number(arg) for arg in args]))
    return _node(op, args)  # type: ignore[arg-type]


TIME = _leaf("time")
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


def fold(
    root: Expr,
    combine: Callable[[Expr, list[Value]], Value],
    done: dict[Expr, Value] | None = None,
) -> Value:
    """Compute from the leaves up: `combine` gets a node and the results for its arguments.

    Calls that combine alike may share a dictionary `done`, and then visit a common part only once.
    """
    done = {} if done is None else done
    pending = [] if root in done else [root]
    while pending:
        node = pending[-1]
        for arg in node.args:
            if arg not in done:
                pending.append(arg)
                break
        else:
            done[pending.pop()] = combine(node, [done[arg] for arg in node.args])
    return done[root]


def symbols(*roots: Expr) -> set[str]:
    """The names of the symbols that occur."""
    reads = _reads(roots)
    reads.discard("")
    return reads


def depends_on_time(*roots: Expr) -> bool:
    """Whether the time occurs."""
    return "" in _reads(roots)


def _reads(roots: tuple[Expr, ...]) -> set[str]:
    reads: set[str] = set()
    large = []
    for root in roots:
        if root.reads is None:
            large.append(root)
        else:
            reads |= root.reads
    return reads | {node.name for node in walk(*large) if node.op in _READS} if large else reads


def substitute(
    root: Expr,
    values: Mapping[str, Expr | float],
    time: Expr | float | None = None,
    done: dict[Expr, Expr] | None = None,
) -> Expr:
    """Replace symbols, all at once, and the time if one is given. `done` is as for `fold`."""
    if root.reads is not None and time is None and values.keys().isdisjoint(root.reads):
        return root
    done = {} if done is None else done
    if time is not None:
        done[TIME] = time if isinstance(time, Expr) else number(time)
    if root.terms > _MOST_RECURSED:
        return fold(root, lambda node, _: _substituted(node, values, done), done)
    return done.get(root) or _substituted(root, values, done)


def _substituted(node: Expr, values: Mapping[str, Expr | float], done: dict[Expr, Expr]) -> Expr:
    result = node
    if node.args:
        args: tuple[Expr, ...] = ()
        for arg in node.args:
            args += (done.get(arg) or _substituted(arg, values, done),)
        if args != node.args:
            result = _node(node.op, args)
    elif node.name and (new := values.get(node.name)) is not None:
        result = new if isinstance(new, Expr) else number(new)
    done[node] = result
    return result
