"""Expressions and linear combinations written out as text."""

from collections.abc import Iterable, Mapping

from sbml_dcme.network.expression import Expr, fold
from sbml_dcme.network.operators import DRAWS

_INFIX = {
    "or": (" || ", 1), "and": (" && ", 1),
    "lt": (" < ", 2), "le": (" <= ", 2), "gt": (" > ", 2), "ge": (" >= ", 2),
    "eq": (" == ", 2), "ne": (" != ", 2),
    "add": (" + ", 3), "sub": (" - ", 3), "mul": ("*", 4), "div": ("/", 4), "pow": ("^", 6),
}  # fmt: skip
_SIGNED, _ATOM = 3, 7
_LONGEST = 20_000


def to_text(root: Expr, named: Mapping[str, Expr] | None = None) -> str:
    """Text that parses back to the same values. A part over 20,000 characters is cut short.

    The parts in `named` are written as their names.
    """

    def write(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
        text, binding = _write(node, args)
        return (text if len(text) <= _LONGEST else text[:_LONGEST] + "..."), binding

    return fold(root, write, {part: (name, _ATOM) for name, part in (named or {}).items()})[0]


def _write(node: Expr, args: list[tuple[str, int]]) -> tuple[str, int]:
    """A node's text and how tightly it binds, from those of its arguments."""

    def operand(place: int, least: int) -> str:
        text, binding = args[place]
        return text if binding >= least else f"({text})"

    if node.op == "number":
        return repr(node.value).removesuffix(".0"), _SIGNED if node.value < 0 else _ATOM
    if not node.args:
        return node.name or "time", _ATOM
    if node.op in _INFIX:
        sign, binding = _INFIX[node.op]
        chains = node.op in ("add", "sub", "mul", "div")
        return operand(0, binding + (not chains)) + sign + operand(1, binding + 1), binding
    if node.op == "neg":
        return "-" + operand(0, 5), _SIGNED
    if node.op == "if":
        return f"piecewise({args[1][0]}, {args[0][0]}, {args[2][0]})", _ATOM
    shown = args[:-1] if node.op in DRAWS else args
    return f"{node.op}({', '.join(text for text, _ in shown)})", _ATOM


def weighted_sum(terms: Iterable[tuple[str, int]]) -> str:
    """Names with whole weights, as in `A + 2 B`. A weight of 0 is left out."""
    return " + ".join(
        name if weight == 1 else f"{weight} {name}" for name, weight in terms if weight
    )
