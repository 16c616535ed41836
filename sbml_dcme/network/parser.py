"""Users' conditions and expressions, from text in SBML's infix syntax.

The words `and`, `or` and `not` and the operator `**` are accepted too, with Python's precedence.
A display name works as an id does. One that is no single word goes in quotes, unless it is all.
The text is only ever parsed: none of it runs as Python.
"""

import re
from collections.abc import Mapping

from sbml_dcme.errors import ModelError
from sbml_dcme.network.expression import TIME, Expr, apply, number, symbol
from sbml_dcme.network.functions import CONSTANTS, FUNCTION_NAMES, call
from sbml_dcme.network.names import find_id, id_of
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import LOGICAL

_MAX_LENGTH = 100_000
_MAX_NESTING = 100

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*(?:\.[^\W\d]\w*)*)"
    r"""|(?P<quoted>"[^"]+"|'[^']+'|`[^`]+`)"""
    r"|(?P<sign>\*\*|&&|\|\||[<>=!]=|\S)"
)
_TYPOGRAPHY = str.maketrans({"\u2265": ">=", "\u2264": "<=", "\u2260": "!=", "\u2212": "-"})
_OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 9)
_BINARY = {
    "or": ("or", _OR), "||": ("or", _OR), "and": ("and", _AND), "&&": ("and", _AND),
    "<": ("lt", _COMPARE), "<=": ("le", _COMPARE), ">": ("gt", _COMPARE), ">=": ("ge", _COMPARE),
    "==": ("eq", _COMPARE), "!=": ("ne", _COMPARE),
    "+": ("add", _SUM), "-": ("sub", _SUM),
    "*": ("mul", _PRODUCT), "/": ("div", _PRODUCT), "%": ("rem", _PRODUCT),
    "^": ("pow", _POWER), "**": ("pow", _POWER),
}  # fmt: skip
_HINTS = {
    "=": "Write == to compare.",
    "&": "Write 'and' or &&.",
    "|": "Write 'or' or ||.",
    ",": "Write decimals with a point, not a comma.",
}


def parse(text: str, network: Network) -> Expr:
    """An expression in the network's species, parameters and rule-defined values."""
    if not isinstance(text, str):
        raise ModelError(f"An expression must be text, as in 'X > 5', not {type(text).__name__}.")
    if len(text) > _MAX_LENGTH:
        raise ModelError(f"The expression is longer than {_MAX_LENGTH:,} characters. Shorten it.")
    own = {name: symbol(name) for name in (*network.species, *network.parameters)}
    values = {**own, **network.definitions, **network.other_species}
    try:
        return _Parser(text, values, network.names).whole()
    except ModelError as error:
        shown = text if len(text) <= 80 else text[:77] + "..."
        raise ModelError(f"Cannot read the expression {shown!r}. {error}") from None


def is_condition(expression: Expr) -> bool:
    """Whether the form of an expression makes it true or false rather than a quantity."""
    pending = [expression]
    while pending:
        node = pending.pop()
        if node.op == "if":
            pending.extend(node.args[1:])
        elif node.op not in LOGICAL and node not in (number(0), number(1)):
            return False
    return True


class _Parser:
    """Precedence climbing over a list of (kind, text) tokens."""

    def __init__(self, text: str, names: Mapping[str, Expr], display: Mapping[str, str]) -> None:
        self.text, self.display = text.strip(), display
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        self.tokens = [("end", ""), *reversed([(str(m.lastgroup), m.group()) for m in found])]
        self.names = names
        self.depth = 0

    @property
    def ahead(self) -> str:
        return self.tokens[-1][1]

    def whole(self) -> Expr:
        """The text as a formula, or failing that as one display name, such as `A(b=None)`."""
        try:
            result = self.expression(_OR)
            if self.ahead:
                raise self.unexpected()
        except ModelError:
            if (known := find_id(self.text, self.names, self.display)) is None:
                raise
            return self.names[known]
        return result

    def unexpected(self) -> ModelError:
        if not self.ahead:
            return ModelError("It ends too early: a value or a closing parenthesis is missing.")
        hint = _HINTS.get(self.ahead, "An operator or a value is missing before it.")
        return ModelError(f"{self.ahead[:40]!r} is out of place. {hint}")

    def take(self, text: str) -> bool:
        if self.ahead == text:
            self.tokens.pop()
            return True
        return False

    def expression(self, least: int) -> Expr:
        """Everything ahead that binds at least as tightly as `least`."""
        self.depth += 1
        if self.depth > _MAX_NESTING:
            raise ModelError(f"It is nested more than {_MAX_NESTING} levels deep.")
        left = self.operand()
        compared = None  # in `a < b < c`, the b that c is compared with
        while self.ahead in _BINARY and _BINARY[self.ahead][1] >= least:
            sign = self.tokens.pop()[1]
            op, binding = _BINARY[sign]
            # SBML gives && and || the same precedence and other languages do not, so ask.
            right = self.expression(binding + (sign != "**") + (sign == "||"))
            if sign == "||" and self.ahead in ("&&", "and"):
                raise ModelError("'a || b && c' is ambiguous. Add parentheses.")
            if binding == _COMPARE and compared is not None:
                left = apply("and", left, apply(op, compared, right))
            else:
                left = apply(op, left, right)
            compared = right if binding == _COMPARE else None
        self.depth -= 1
        return left

    def operand(self) -> Expr:
        if self.take("-"):
            return -self.expression(_SIGN)
        if self.take("+"):
            return self.expression(_SIGN)
        if self.take("!"):
            return apply("not", self.expression(_SIGN))
        if "not" not in self.names and self.take("not"):
            return apply("not", self.expression(_NOT))
        if self.take("("):
            return self.closed(self.expression(_OR))
        kind, text = self.tokens[-1]
        if kind not in ("number", "name", "quoted"):
            raise self.unexpected()
        self.tokens.pop()
        if kind == "quoted":
            return self.names[id_of(text[1:-1], self.names, self.display, "name")]
        return number(float(text)) if kind == "number" else self.named(text)

    def closed(self, inner: Expr) -> Expr:
        if not self.take(")"):
            raise self.unexpected()
        return inner

    def named(self, name: str) -> Expr:
        if self.take("("):
            args = [self.expression(_OR)]
            while self.take(","):
                args.append(self.expression(_OR))
            return self.closed(call(name.lower() if name.lower() in FUNCTION_NAMES else name, args))
        if name in self.names:
            return self.names[name]
        if name.lower() in CONSTANTS:
            return number(CONSTANTS[name.lower()])
        if name == "time":
            return TIME
        return self.names[id_of(name, self.names, self.display, "name")]
