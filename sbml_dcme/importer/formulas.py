"""Formulas taken apart into terms, factors and names, and definitions put in order."""

from collections.abc import Callable, Container, Iterable, Iterator
from functools import lru_cache, reduce
from typing import NamedTuple

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.network.algebra import over, times
from sbml_dcme.network.expression import ONE, ZERO, Expr, number, symbols, walk


def names_in(formula: Expr) -> tuple[str, ...]:
    """The symbols of a formula, sorted."""
    return tuple(sorted(symbols(formula)))


class Product(NamedTuple):
    """A sign of 1 or -1, times the factors `above`, over the factors `below`."""

    sign: int
    above: list[Expr]
    below: list[Expr]

    def signed(self) -> Expr:
        """The product as a formula."""
        return self.size() if self.sign > 0 else -self.size()

    def with_factor(self, place: int, factor: Expr) -> "Product":
        """One factor above replaced by another. What is above and below cancels, to avoid 0/0."""
        inner = factors(factor)
        above = self.above[:place] + inner.above + self.above[place + 1 :]
        below = []
        for divisor in self.below + inner.below:
            if divisor in above:
                above.remove(divisor)
            else:
                below.append(divisor)
        return Product(self.sign * inner.sign, above, below)

    def size(self) -> Expr:
        """The product without its sign."""
        return over(reduce(times, self.above, ONE), reduce(times, self.below, ONE))


def signed_terms(formula: Expr) -> list[tuple[int, Expr]]:
    """The terms of a sum, each with the sign, 1 or -1, that stands before it."""
    terms = []
    pending = [(1, formula)]
    while pending:
        sign, node = pending.pop()
        if node.op in ("add", "sub", "neg"):
            pending.append((sign if node.op == "add" else -sign, node.args[-1]))
            pending += [(sign, first) for first in node.args[:-1]]
        else:
            terms.append((sign, node))
    return terms


def factors(formula: Expr, whole: Container[Expr] = ()) -> Product:
    """The factors of a product. Those in `whole` are not taken apart."""
    sign = 1
    sides: tuple[list[Expr], list[Expr]] = ([], [])
    pending = [(False, formula)]
    while pending:
        is_below, node = pending.pop()
        if node.name:
            sides[is_below].append(node)
        elif node.op in ("mul", "div") and node not in whole:
            pending += [(is_below != (node.op == "div"), node.args[1]), (is_below, node.args[0])]
        elif node.op == "neg" or (node.op == "number" and node.value < 0):
            sign = -sign
            pending.append((is_below, node.args[0] if node.args else number(-node.value)))
        elif node is not ONE:
            sides[is_below].append(node)
    return Product(sign, *sides)


@lru_cache(maxsize=4096)  # sweeps and fits build one model many times
def has_minus(formula: Expr) -> bool:
    """Whether anything in a formula is subtracted or negative."""
    return any(node.op in ("sub", "neg") or node.value < 0 for node in walk(formula))


def total(terms: Iterable[Expr]) -> Expr:
    """The sum of the terms that are not 0."""
    result = ZERO
    for term in terms:
        if term is not ZERO:
            result = term if result is ZERO else result + term
    return result


def in_order(
    names: Iterable[str], needs: Callable[[str], Iterable[str]], done: Container[str] = ()
) -> Iterator[str]:
    """The names and all that they need, but for those `done`, each after what it needs."""
    finished: set[str] = set()
    path: dict[str, None] = {}
    pending = [iter(names)]
    while pending:
        name = next(pending[-1], None)
        if name is None:
            pending.pop()
            if path:
                name, _ = path.popitem()
                finished.add(name)
                yield name
        elif name in path:
            circle = list(path)[list(path).index(name) :]
            raise ModelError(
                f"The definition of {name} depends on itself (through {listing(circle)}). "
                "Give one of these a value instead."
            )
        elif name not in finished and name not in done:
            if waiting := [n for n in needs(name) if n not in finished and n not in done]:
                path[name] = None
                pending.append(iter(sorted(waiting)))
            else:
                finished.add(name)
                yield name
