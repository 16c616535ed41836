"""SBML's MathML as expressions, with the calls of function definitions written out."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Set
from functools import lru_cache

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.distrib import distrib_call
from sbml_dcme.importer.documents.attributes import ID
from sbml_dcme.importer.documents.xml_tree import Element
from sbml_dcme.importer.formulas import Product, factors, in_order
from sbml_dcme.importer.limits import MOST_TERMS, Growth, check_terms, too_many_terms
from sbml_dcme.network.expression import (
    TIME,
    Expr,
    apply,
    chance,
    fold,
    number,
    substitute,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.functions import CONSTANTS, call

_TERMS = ("apply", "ci", "cn")
_LEAVES = ("ci", "cn", "csymbol")
_WRAPPERS = ("math", "semantics", "degree", "logbase", "otherwise")
_PARENTS = {"degree": "root", "logbase": "log", "piece": "piecewise", "otherwise": "piecewise"}
_ORDER = {"degree": -1, "logbase": -1, "otherwise": 1}


class MathReader:
    """Reads the formulas of one model. A function definition is read when it is first called.

    `draws` counts the random draws so far.
    """

    def __init__(
        self, functions: Mapping[str, Element], species: Set[str], remarks: Remarks
    ) -> None:
        self._functions, self._species, self._remarks = functions, species, remarks
        self._bodies: dict[str, tuple[int, Expr]] = {}
        self._growth = Growth()
        self.draws = 0

    def read(
        self, holder: Element | None, label: str, local: Mapping[str, Expr] | None = None
    ) -> Expr | None:
        """The formula in an element's `math`, if it has one. `local` names shadow the model's."""
        math = holder.child("math") if holder else None
        if math is None or not math.children:
            return None
        nodes = math.descendants()
        if len(nodes) > MOST_TERMS and sum(node.tag in _TERMS for node in nodes) > MOST_TERMS:
            raise too_many_terms(label)
        if self._functions and not (calls := self._calls(nodes)) <= self._bodies.keys():
            for name in in_order(sorted(calls), self._called_by, self._bodies):
                self._bodies[name] = self._define(name, label)
        return self._convert(math, label, local or {})

    def _calls(self, nodes: Iterable[Element]) -> set[str]:
        heads = [node.children[0] for node in nodes if node.tag == "apply" and node.children]
        return {head.text for head in heads if head.tag == "ci" and head.text in self._functions}

    def _called_by(self, name: str) -> set[str]:
        return self._calls(self._functions[name].descendants())

    def _define(self, name: str, user: str) -> tuple[int, Expr]:
        """A function's number of arguments, and its body in the symbols `#0`, `#1` and so on."""
        definition = self._functions[name]
        function = next((node for node in definition.descendants() if node.tag == "lambda"), None)
        parts = function.children if function else []
        if not parts or parts[-1].tag == "bvar":
            raise ModelError(f"The function {name}, used in {user}, has no formula. Give it one.")
        names = [variable.text for part in parts[:-1] for variable in part.children]
        local = {variable: symbol(f"#{place}") for place, variable in enumerate(names)}
        if law := _annotated_law(definition):
            return len(names), self._draw(law, list(local.values()), user)
        return len(names), self._convert(parts[-1], f"the function {name}", local)

    def _convert(self, root: Element, label: str, local: Mapping[str, Expr]) -> Expr:
        stack: list[list[Expr]] = []
        for node, operands in _upward(root):
            args = []
            if operands:
                _check_operands(node, operands, label)
                for values in stack[-len(operands) :]:
                    args += values
                del stack[-len(operands) :]
            if node.tag == "ci" and ID.fullmatch(node.text):
                stack.append([local.get(node.text) or symbol(node.text)])
            elif node.tag == "apply" and node.children:
                stack.append([self._apply(node.children[0], args, label)])
            elif node.tag == "piece" and len(args) == 2:
                stack.append(args)
            else:
                stack.append([_plain(node, args, label)])
        check_terms(stack[0][0], label)
        return stack[0][0]

    def _apply(self, head: Element, args: list[Expr], label: str) -> Expr:
        if head.tag == "csymbol" and "/distrib/" in head.get("definitionURL"):
            return self._draw(_meaning(head), args, label)
        if head.tag == "csymbol":
            return _special_call(head, args, label)
        if head.tag == "ci" and head.text in self._bodies:
            return self._expand(head.text, args, label)
        if head.children:
            raise _unreadable(head, label)
        if head.tag == "divide" and len(args) == 2 and args[1].op in ("symbol", "mul", "div"):
            return self._quotient(args[0], args[1], label)
        try:
            return call(head.text if head.tag == "ci" else head.tag, args)
        except ModelError as error:
            raise ModelError(f"In {label}: {error}") from None

    def _quotient(self, top: Expr, bottom: Expr, label: str) -> Expr:
        """A quotient without the species that are factors of both parts, and make it 0/0."""
        if not any(factor.name in self._species for factor in factors(bottom).above):
            return top / bottom
        sign, above, below = factors(top / bottom)
        common = Counter(factor for factor in below if factor.name in self._species) & Counter(
            above
        )
        if not common:
            return top / bottom
        self._remarks.warn(
            f"In {label}, {listing(factor.name for factor in common)} is a factor of both parts of "
            "a quotient. It is cancelled, since the quotient would be 0/0 where there is none."
        )
        for factor in common.elements():
            above.remove(factor)
            below.remove(factor)
        return Product(sign, above, below).signed()

    def _expand(self, name: str, args: list[Expr], label: str) -> Expr:
        arity, body = self._bodies[name]
        if len(args) != arity:
            raise ModelError(
                f"The function {name} takes {arity} argument(s), but {label} gives it {len(args)}."
            )
        self._growth.add(body.terms, label)
        given = {f"#{place}": arg for place, arg in enumerate(args)}
        for place, arg in enumerate(args):
            if (rate := f"rateOf(#{place})") in symbols(body):
                given[rate] = _rate_of(arg, f"{label}, through the function {name},")
        result = substitute(fold(body, self._afresh) if self.draws else body, given)
        check_terms(result, label)

        def cancelled(node: Expr, parts: list[Expr]) -> Expr:
            if node.op == "div" and node not in args:
                return self._quotient(parts[0], parts[1], label)
            return apply(node.op, *parts) if parts else node

        return fold(result, cancelled) if _divides_by_a_name(body) else result

    def _draw(self, law: str, args: list[Expr], label: str) -> Expr:
        self.draws += 1
        return distrib_call(law, args, self.draws, label)

    def _afresh(self, node: Expr, args: list[Expr]) -> Expr:
        """A node of a function's body. Each call of the function draws anew."""
        if node.op == "chance":
            self.draws += 1
            return chance(self.draws)
        return apply(node.op, *args) if args else node


@lru_cache(maxsize=256)
def _divides_by_a_name(body: Expr) -> bool:
    divisors = (factors(node.args[1]).above for node in walk(body) if node.op == "div")
    return any(factor.op == "symbol" for above in divisors for factor in above)


def _annotated_law(definition: Element) -> str:
    """The law that a function stands for, as COPASI and drafts of distrib mark it, or else ""."""
    if definition.child("drawFromDistribution"):
        return "drawFromDistribution"
    marker = next((x for x in definition.annotations or () if x.tag == "distribution"), None)
    if marker is None:
        return ""
    page = marker.get("definition").rpartition("/")[2].lower()
    return re.sub(r"[_-]?distribution(_\(continuous\))?$", "", page) or "distribution"


def _check_operands(node: Element, operands: list[Element], label: str) -> None:
    """Refuse a piece, base or degree that is out of its place."""
    tag = node.children[0].tag if node.tag == "apply" else node.tag
    for operand in operands:
        is_part = operand.tag in _PARENTS or tag == "piecewise"
        if is_part and _PARENTS.get(operand.tag) != tag:
            raise _unreadable(operand, label)


def _upward(root: Element) -> Iterator[tuple[Element, list[Element]]]:
    """An element and the values within it, each with its operands and right after them.

    The operands are the children that stand for values: a base or degree first, `otherwise` last.
    """
    downward, pending = [], [root]
    while pending:
        node = pending.pop()
        operands = [] if node.tag in _LEAVES else node.children[node.tag == "apply" :]
        for operand in operands:
            if operand.tag in _ORDER:
                operands = sorted(operands, key=lambda child: _ORDER.get(child.tag, 0))
                break
        downward.append((node, operands))
        pending += operands
    return reversed(downward)


def _plain(node: Element, args: list[Expr], label: str) -> Expr:
    """An element other than a name or the application of a function."""
    meaning = _meaning(node) if node.tag == "csymbol" else node.tag
    if node.tag == "cn":
        return number(_number(node, label))
    if node.tag in _WRAPPERS and len(args) == 1:
        return args[0]
    if node.tag == "piecewise" and args:
        return call("piecewise", args)
    if meaning == "time":
        return TIME
    if meaning in CONSTANTS:
        return number(CONSTANTS[meaning])
    raise _unreadable(node, label)


def _meaning(csymbol: Element) -> str:
    return csymbol.get("definitionURL").rpartition("/")[2]


def _number(node: Element, label: str) -> float:
    first, _, second = (part.strip() for part in node.text.partition("|"))
    try:
        if node.get("type") == "rational":
            return int(first) / int(second)
        if node.get("base", "10") != "10":
            return float(int(first, int(node.get("base"))))
        return float(
            f"{first}e{second}" if node.get("type") == "e-notation" and second else node.text
        )
    except (ValueError, ArithmeticError):
        raise ModelError(
            f"{node.text[:40]!r} in {label} is not a number. Write it as in 0.5 or 1e-3."
        ) from None


def _special_call(head: Element, args: list[Expr], label: str) -> Expr:
    if _meaning(head) == "rateOf" and len(args) == 1:
        return _rate_of(args[0], label)
    if _meaning(head) == "delay":
        raise ModelError(
            f"Delays in formulas are not supported, and {label} uses one. Read the present count, "
            "and make the products late with `delays`, or with a chain of first-order reactions."
        )
    raise _unreadable(head, label)


def _rate_of(value: Expr, label: str) -> Expr:
    if value.op != "symbol":
        raise ModelError(
            f"rateOf takes the name of a species or parameter, but {label} gives it a formula. "
            "Write the rate out."
        )
    return symbol(f"rateOf({value.name})")


def _unreadable(node: Element, label: str) -> ModelError:
    return ModelError(
        f"The MathML of {label} cannot be read at <{node.tag}>, line {node.line}. "
        "Mend the formula, or export the model again."
    )
