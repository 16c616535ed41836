"""SBML's named functions and constants, in terms of our operators."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import pairwise

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, number
from sbml_dcme.network.operators import OPERATORS

AVOGADRO = 6.02214179e23
"""The value that SBML Level 3 fixes."""

AVOGADRO_SPREAD = 0.005
"""How far the values of Avogadro's number in files differ, from 6e23 to 6.023e23."""

CONSTANTS = {
    "pi": math.pi,
    "exponentiale": math.e,
    "avogadro": AVOGADRO,
    "true": 1.0,
    "false": 0.0,
    "inf": math.inf,
    "infinity": math.inf,
    "nan": math.nan,
    "notanumber": math.nan,
}

_ALIASES = {
    "plus": "add", "times": "mul", "divide": "div", "power": "pow", "ceiling": "ceil",
    "leq": "le", "geq": "ge", "neq": "ne",
    **{f"a{name}{h}": f"arc{name}{h}"
       for name in ("sin", "cos", "tan", "sec", "csc", "cot") for h in ("", "h")},
}  # fmt: skip
_OF_NOTHING = {"add": ZERO, "mul": ONE, "and": ONE, "or": ZERO, "xor": ZERO}
_RECIPROCALS = {
    "sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh",
}  # fmt: skip


def _logarithm(base: Expr, value: Expr) -> Expr:
    return apply("log10", value) if base is number(10) else apply("ln", value) / apply("ln", base)


_COMPOSED: dict[tuple[str, int], Callable[..., Expr]] = {
    ("minus", 1): lambda x: -x,
    ("minus", 2): lambda x, y: x - y,
    ("sqr", 1): lambda x: x**2,
    ("sqrt", 1): lambda x: x**0.5,
    ("root", 1): lambda x: x**0.5,
    ("root", 2): lambda degree, x: x ** (1 / degree),
    ("log", 1): lambda x: apply("log10", x),
    ("log", 2): _logarithm,
    ("quotient", 2): lambda x, y: apply("trunc", x / y),
    ("implies", 2): lambda x, y: apply("or", apply("not", x), y),
}

FUNCTION_NAMES = frozenset(
    {*OPERATORS, *_ALIASES, *_RECIPROCALS, "piecewise"}
    | {f"arc{name}" for name in _RECIPROCALS}
    | {name for name, _ in _COMPOSED}
)


def call(name: str, args: Sequence[Expr]) -> Expr:
    """A function by its MathML or infix name. `log` and `root` take the base or degree first."""
    op = _ALIASES.get(name, name)
    if op == "piecewise" and args:
        return _piecewise(args)
    if (op, len(args)) in _COMPOSED:
        return _COMPOSED[op, len(args)](*args)
    if op in _OF_NOTHING and not args:
        return _OF_NOTHING[op]
    if op in (*_OF_NOTHING, "min", "max") and args:
        return reduce(lambda left, right: apply(op, left, right), args)
    if op in ("lt", "le", "gt", "ge", "eq") and args:
        return call("and", [apply(op, left, right) for left, right in pairwise(args)])
    if op in _RECIPROCALS and len(args) == 1:
        return 1 / apply(_RECIPROCALS[op], args[0])
    if op.startswith("arc") and op[3:] in _RECIPROCALS and len(args) == 1:
        return apply("arc" + _RECIPROCALS[op[3:]], 1 / args[0])
    if op in OPERATORS and len(args) == OPERATORS[op].arity:
        return apply(op, *args)
    if name in FUNCTION_NAMES:
        raise ModelError(f"The function {name} cannot take {len(args)} argument(s).")
    raise ModelError(f"Unknown function {name!r}. Use one of SBML's, such as exp, ln or piecewise.")


def _piecewise(args: Sequence[Expr]) -> Expr:
    """Pairs of value and condition, then the value otherwise, which is NaN where it is missing."""
    result = args[-1] if len(args) % 2 else number(math.nan)
    for value, condition in reversed(list(zip(args[::2], args[1::2], strict=False))):
        result = apply("if", condition, value, result)
    return result
