"""Networks, models and plain data as JSON, without loss and without pickle.

Whatever JSON lacks is an object with one key, which names its kind. Expressions share one list of
*nodes*, in which a node refers to earlier ones by their places. Only the plain data classes of
`_MODULES` are ever built from a file, so reading one runs nothing that it contains.
"""

import dataclasses
import math
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from sbml_dcme.importer.model import Model, parts_of
from sbml_dcme.network.expression import TIME, Expr, apply, chance, number, symbol, walk

_MODULES = ("network.network", "importer.description", "importer.options")


def encoded(value: Any) -> dict[str, Any]:
    """What `decoded` turns back into the value."""
    nodes: dict[Expr, int] = {}
    data = _encode(value, nodes)
    return {"data": data, "nodes": [_node_text(node, nodes) for node in nodes]}


def decoded(content: Mapping[str, Any]) -> Any:
    """The value that was encoded. Damaged content raises whatever error it leads to."""
    nodes: list[Expr] = []
    for text in content["nodes"]:
        nodes.append(_node(text, nodes))
    return _decode(content["data"], nodes)


@cache
def _classes() -> dict[str, type]:
    modules = [import_module(f"sbml_dcme.{name}") for name in _MODULES]
    kinds = [kind for module in modules for kind in vars(module).values() if isinstance(kind, type)]
    return {
        kind.__name__: kind
        for kind in kinds
        if dataclasses.is_dataclass(kind) or hasattr(kind, "_fields")
    }


def _encode(value: Any, nodes: dict[Expr, int]) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Expr):
        for node in () if value in nodes else walk(value):
            nodes.setdefault(node, len(nodes))
        return {"node": nodes[value]}
    if isinstance(value, Model):
        return {"Model": _encode(list(parts_of(value)), nodes)}
    if (kind := type(value).__name__) in _classes():
        names = getattr(value, "_fields", None) or [f.name for f in dataclasses.fields(value)]
        return {kind: {name: _encode(getattr(value, name), nodes) for name in names}}
    if isinstance(value, Mapping):
        return {"dict": [_encode(list(pair), nodes) for pair in value.items()]}
    if isinstance(value, list):
        return [_encode(item, nodes) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), nodes)}
    if isinstance(value, frozenset | set):
        return {"set": _encode(sorted(value), nodes)}
    raise TypeError(f"a {kind} cannot be saved")


def _decode(data: Any, nodes: list[Expr]) -> Any:
    if isinstance(data, list):
        return [_decode(item, nodes) for item in data]
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "node":
        return nodes[content]
    if kind == "Model":
        return Model(*_decode(content, nodes))
    if plain := {"float": float, "dict": dict, "tuple": tuple, "set": frozenset}.get(kind):
        return plain(_decode(content, nodes))
    return _classes()[kind](**{name: _decode(item, nodes) for name, item in content.items()})


def _node_text(node: Expr, places: Mapping[Expr, int]) -> str:
    if node.op in ("number", "chance"):
        return f"{node.op} {node.value!r}"
    return f"{node.op} {node.name or ' '.join(str(places[arg]) for arg in node.args)}".strip()


def _node(text: str, earlier: list[Expr]) -> Expr:
    op, _, rest = text.partition(" ")
    if op == "number":
        return number(float(rest))
    if op == "chance":
        return chance(int(float(rest)))
    if op == "symbol":
        return symbol(rest)
    return TIME if op == "time" else apply(op, *(earlier[int(place)] for place in rest.split()))
