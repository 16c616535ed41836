"""Users' conditions and expressions, from text in SBML's infix syntax.

The words `and`, `or` and `not` and the operator `**` are accepted too, with Python's precedence.
A display name works as an id does. One that is no single word goes in quotes, unless it is all.
The text is only ever parsed: none of it runs as Python.

A species' name means its count, and all other names keep the model's units. In square brackets, as
in `[X]`, a name means what it does in the model's own formulas, such as a concentration.
"""

import re
from collections.abc import Callable, Sequence

from sbml_dcme.errors import ModelError, ModelWarning, listing, warn
from sbml_dcme.network.algebra import over
from sbml_dcme.network.expression import TIME, Expr, apply, number, symbol, symbols
from sbml_dcme.network.functions import CONSTANTS, FUNCTION_NAMES, call
from sbml_dcme.network.names import find_id, id_of
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import LOGICAL
from sbml_dcme.network.thresholds import with_exact_thresholds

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


Calls = Callable[[str, Sequence[Expr]], Expr | None]


def parse(text: str, network: Network, calls: Calls = lambda name, args: None) -> Expr:
    """An expression in the network's species, parameters and rule-defined values.

    `calls` gives the value of any further function, by its name in lower case.
    """
    if not isinstance(text, str):
        raise ModelError(f"An expression must be text, as in 'X > 5', not {type(text).__name__}.")
    if len(text) > _MAX_LENGTH:
        raise ModelError(f"The expression is longer than {_MAX_LENGTH:,} characters. Shorten it.")
    shown, parser = text if len(text) <= 80 else text[:77] + "...", _Parser(text, network, calls)
    try:
        expression = parser.whole()
    except ModelError as error:
        raise ModelError(f"Cannot read the expression {shown!r}. {error}") from None
    if doubt := parser.doubt_about_units():
        warn(f"In the expression {shown!r}, {doubt}", ModelWarning)
    if parser.reads_model_units:
        return with_exact_thresholds(expression, network.parameters, network.species)
    return expression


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
    """Precedence climbing over a list of (kind, text) tokens.

    `bare` collects the ids outside square brackets, and `compared` those compared with a fraction.
    """

    def __init__(self, text: str, network: Network, calls: Calls) -> None:
        self.calls = calls
        self.text, self.display, self.network = text.strip(), network.names, network
        found = _TOKEN.finditer(text.translate(_TYPOGRAPHY))
        self.tokens = [("end", ""), *reversed([(str(m.lastgroup), m.group()) for m in found])]
        own = {name: symbol(name) for name in (*network.species, *network.parameters)}
        self.names = {**own, **network.definitions, **network.other_species}
        self.depth, self.has_brackets = 0, False
        self.bare: list[str] = []
        self.compared: set[Expr] = set()

    @property
    def reads_model_units(self) -> bool:
        return self.has_brackets or not self.network.definitions.keys().isdisjoint(self.bare)

    def doubt_about_units(self) -> str:
        """Why the expression may confuse molecules with the model's units, or else ""."""
        network, label = self.network, self.network.label
        converted = {name for name, (factor, _) in network.units.items() if factor != 1}
        counts = [name for name in self.bare if name in converted]
        others = [name for name in self.bare if name not in (*network.units, *network.species)]
        if counts and (others or self.names[counts[0]] in self.compared):
            name, other = label(counts[0]), listing(map(label, dict.fromkeys(others)))
            return (
                f"{name} means a number of molecules"
                + (f", but {other} is in the model's units" if others else ", which is whole")
                + f". Write [{name}] for {name} in the model's units"
                + (
                    f", or [{label(others[0])}] if the expression is as you mean it."
                    if others
                    else "."
                )
            )
        derived = [name for name in others if symbols(self.names[name]) & converted]
        if derived and len(derived) == len(others):
            name = label(derived[0])
            return (
                f"{name} follows a rule in the model's units, and is not a number of molecules. "
                f"Write [{name}] if you mean that, or else use the species' names."
            )
        return ""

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
            self.bare = [known]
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
            if binding == _COMPARE and (left.value % 1 or right.value % 1):
                self.compared |= {left, right}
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
        if self.take("["):
            return self.in_model_units()
        kind, text = self.tokens[-1]
        if kind not in ("number", "name", "quoted"):
            raise self.unexpected()
        self.tokens.pop()
        if kind == "quoted":
            return self.value(text[1:-1])
        return number(float(text)) if kind == "number" else self.named(text)

    def value(self, name: str) -> Expr:
        self.bare.append(id_of(name, self.names, self.display, "name"))
        return self.names[self.bare[-1]]

    def in_model_units(self) -> Expr:
        """The name before the closing square bracket, as the model's own formulas read it."""
        kind, text = self.tokens[-1]
        if kind not in ("name", "quoted") or self.tokens[-2][1] != "]":
            raise ModelError("Square brackets hold one name, as in [X]. Group with parentheses.")
        del self.tokens[-2:]
        name = id_of(text if kind == "name" else text[1:-1], self.names, self.display, "name")
        self.has_brackets = True
        factor, compartment = self.network.units.get(name, (1, ""))
        amount = over(self.names[name], number(factor))
        return amount / self.names[compartment] if compartment else amount

    def closed(self, inner: Expr) -> Expr:
        if not self.take(")"):
            raise self.unexpected()
        return inner

    def named(self, name: str) -> Expr:
        if self.take("("):
            args = [self.expression(_OR)]
            while self.take(","):
                args.append(self.expression(_OR))
            known = name.lower() if name.lower() in FUNCTION_NAMES else name
            return self.closed(self.calls(name.lower(), args) or call(known, args))
        if name in self.names:
            return self.value(name)
        if name.lower() in CONSTANTS:
            return number(CONSTANTS[name.lower()])
        if name == "time":
            return TIME
        return self.value(name)
