"""Which laws are net rates, and the rates of their two directions.

A *net rate* is a forward term minus a backward term, perhaps under common factors. Two other kinds
of difference are one-way rates: a *pool*, the room that is left, as in `k*(N - G)` or
`k*(1 - X/K)`; and a *falling factorial*, as in `X*(X - 1)`. Only the form of a law is looked at,
never a parameter's value. Laws here still use the names of the file.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sbml_dcme.errors import ModelError
from sbml_dcme.importer.description import Reaction, Remarks
from sbml_dcme.importer.formulas import Product, factors, has_minus, signed_terms, total
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.expression import ONE, ZERO, Expr, apply, substitute, symbol, symbols

_DEEPEST = 20
_MOST_FACTORS = 100
"""A net rate is not looked for within more nested products, or among more factors, than these."""


class Directions(NamedTuple):
    """Two rates whose difference is a formula."""

    forward: Expr
    backward: Expr


class OneWay(NamedTuple):
    """What becomes the channel `name`: all of the file's `reaction`, or one direction of it."""

    name: str
    reaction: str
    own: Reaction


def both_ways(name: str, reaction: Reaction, forward: Expr, backward: Expr) -> list[OneWay]:
    """A reaction as two, with these laws."""
    back = Reaction(reaction.products, reaction.reactants, backward, False)
    return [
        OneWay(f"{name}.forward", name, replace(reaction, law=forward)),
        OneWay(f"{name}.backward", name, back),
    ]


def has_drawn_products(reaction: Reaction, scope: Scope) -> bool:
    """Whether a reaction makes a random number of molecules."""
    sizes = (scope.resolve(size, name) for name, size in reaction.products if name in scope.state)
    return scope.description.has_draws and bool(draws_in(*sizes))


@dataclass
class _Splitter:
    """Splits the law of one reaction.

    `reactants` and `products` include boundary species; `changing` are the species that are not.
    `saw_pool` records that a pool of a product was left whole.
    """

    reactants: set[str]
    products: set[str]
    changing: set[str]
    saw_pool: bool = field(default=False, init=False)

    def net_rate(self, law: Expr) -> Directions | None:
        """The directions of a law that is a net rate."""
        directions = self._sum(law, _DEEPEST, insist=False)
        terms = signed_terms(law)
        is_net = self._is_net(directions, []) if len(terms) > 1 else ZERO not in directions
        return directions if is_net else None

    def any_difference(self, law: Expr) -> Directions | None:
        """The directions of a law that the user says is a net rate."""
        for insist in (False, True):
            directions = self._sum(law, _DEEPEST, insist)
            if ZERO not in directions:
                return directions
        return None

    def _sum(self, formula: Expr, depth: int, insist: bool) -> Directions:
        parts = [self._product(term, depth, insist)[::sign] for sign, term in signed_terms(formula)]
        return Directions(total(part[0] for part in parts), total(part[1] for part in parts))

    def _product(self, term: Expr, depth: int, insist: bool) -> Directions:
        product = factors(term)
        is_searched = depth and len(product.above) <= _MOST_FACTORS
        for place, factor in enumerate(product.above if is_searched else ()):
            if factor.op not in ("add", "sub", "if"):
                continue
            others = product.above[:place] + product.above[place + 1 :]
            if inner := self._factor(factor, product.sign, others, depth - 1, insist):
                return Directions(*(product.with_factor(place, part).size() for part in inner))
        if product.sign > 0:
            return Directions(term, ZERO)
        return Directions(ZERO, product.size())

    def _factor(
        self, factor: Expr, sign: int, others: list[Expr], depth: int, insist: bool
    ) -> Directions | None:
        """The directions of a factor, with the sign of its product, if it is the net one."""
        if factor.op == "if":
            condition, *branches = factor.args
            then, otherwise = (self._sum(branch, depth, insist) for branch in branches)
            pairs = zip(then, otherwise, strict=True)
            parts = [a if a is b else apply("if", condition, a, b) for a, b in pairs]
        else:
            parts = list(self._sum(factor, depth, insist))
        inner = Directions(*parts[::sign])
        return inner if ZERO not in inner and (insist or self._is_net(inner, others)) else None

    def _is_net(self, directions: Directions, others: list[Expr]) -> bool:
        """Whether a difference, multiplied by `others`, is between the two directions."""
        if ZERO in directions or _is_falling_factorial(directions, others):
            return False
        forward, backward = (symbols(part) for part in directions)
        if backward & self.products:
            is_pool = self._is_pool(directions, others)
            self.saw_pool |= is_pool
            return not is_pool
        consumed = self.reactants - self.products
        needs_no_product = not (self.products - self.reactants) & self.changing
        return needs_no_product and bool(forward & self.reactants) and not backward & consumed

    def _is_pool(self, directions: Directions, others: list[Expr]) -> bool:
        forward, backward = directions
        if symbols(*directions) & (self.reactants - self.products):
            return False
        if symbols(forward) & self.products & self.changing:
            return False
        if forward is ONE and others:
            return True
        terms = [factors(term) for _, term in signed_terms(backward)]
        may_be_weighted = bool(others) or len(terms) > 1
        return all(self._is_count(term, may_be_weighted) for term in terms)

    def _is_count(self, term: Product, may_be_weighted: bool) -> bool:
        if not symbols(*term.above, *term.below) & self.changing:
            return True
        rest = [
            factor
            for factor in term.above
            if not (may_be_weighted and factor.op == "number" and factor.value.is_integer())
        ]
        return not term.below and len(rest) <= 1 and all(f.name in self.changing for f in rest)


def _is_falling_factorial(directions: Directions, others: list[Expr]) -> bool:
    """Whether a difference is the `X - 1` of `X*(X - 1)`, or is `X^2 - X`.

    The X may be one of a sum of counts, as in the competition `X*(X + Y - 1)`.
    """
    forward, backward = directions
    if forward.op == "symbol" and symbol(forward.name) in others:
        return True
    counts = [term for _, term in signed_terms(forward)]
    if backward.op == "number" and all(count.op == "symbol" for count in counts):
        return not symbols(*others).isdisjoint(count.name for count in counts)
    square, single = factors(forward), factors(backward)
    above = [part for f in square.above for part in ([f.args[0]] * 2 if _is_square(f) else [f])]
    extra = [factor for factor in single.above if above.count(factor) == 2]
    if len(extra) != 1 or square.below != single.below:
        return False
    return sorted(map(id, above)) == sorted(map(id, single.above + extra))


def _is_square(factor: Expr) -> bool:
    return factor.op == "pow" and factor.args[1].value == 2


class DirectionFinder:
    """Decides for each reaction of a model whether its law is split."""

    def __init__(self, scope: Scope, remarks: Remarks) -> None:
        self._scope, self._remarks = scope, remarks
        self._derived = scope.rules.keys() & scope.description.species.keys()
        self._changing = self._derived | scope.state.keys()
        self._consumers: dict[str, set[str]] = defaultdict(set)
        self._producers: dict[str, set[str]] = defaultdict(set)
        for name, reaction in scope.description.reactions.items():
            for species, _ in reaction.reactants:
                self._consumers[species].add(name)
            for species, _ in reaction.products:
                self._producers[species].add(name)

    def ways(self, name: str, reaction: Reaction) -> list[OneWay]:
        """A reaction whole, or its two directions."""
        directions = self._directions(name, reaction)
        if directions is None:
            return [OneWay(name, name, reaction)]
        self._refuse_bursts(name, reaction)
        return both_ways(name, reaction, *directions)

    def by_form(self, name: str, reaction: Reaction) -> Directions | None:
        """The directions of a law that looks like a net rate, or that `split` says is one."""
        law = self._scope.written_out(reaction.law)
        if directions := self._found(name, law, self._splitter(reaction, law)):
            self._refuse_bursts(name, reaction)
        return directions

    def _refuse_bursts(self, name: str, reaction: Reaction) -> None:
        if has_drawn_products(reaction, self._scope):
            raise ModelError(
                f"Reaction {name} makes random bursts and has a net rate. Write its directions as "
                "two reactions."
            )

    def _found(self, name: str, law: Expr, splitter: _Splitter) -> Directions | None:
        if not self._scope.options.split.get(name):
            return splitter.net_rate(law)
        if directions := splitter.any_difference(law):
            return directions
        raise ModelError(
            f"Reaction {name} cannot be split: its law is not one term minus another. "
            "Remove it from `split`, or write it as two reactions."
        )

    def _directions(self, name: str, reaction: Reaction) -> Directions | None:
        asked = self._scope.options.split.get(name)
        law = self._scope.written_out(reaction.law)
        if asked is False or not (asked or has_minus(law)):
            return None
        splitter = self._splitter(reaction, law)
        directions = self._found(name, law, splitter)
        if directions and not (asked or reaction.reversible):
            backward = self._scope.resolve(directions.backward, name)
            if simplify(substitute(backward, self._scope.constants)) is not ZERO:
                self._remarks.warn(
                    f"Reaction {name} is irreversible, but its law looks like a net rate. It runs "
                    f'one way, which loses noise; use split={{"{name}": True}} for both ways.'
                )
            return None
        if directions:
            self._remark_on_split(name, directions, splitter, asked)
        elif reaction.reversible and splitter.saw_pool:
            is_clear = _others(self._consumers, splitter.products, name)
            (self._remarks.note if is_clear else self._remarks.warn)(
                f"The law of reaction {name} is read as the room left in a pool, and runs one way. "
                f'If it is a net rate, use split={{"{name}": True}}.'
            )
        return directions

    def _remark_on_split(
        self, name: str, directions: Directions, splitter: _Splitter, asked: bool | None
    ) -> None:
        """A constant term is a doubtful direction where another reaction already does its work."""
        forward, backward = (symbols(part) for part in directions)
        sentence = f"Reaction {name} has a net rate, and is split into its two directions."
        is_source, is_sink = not forward & splitter.reactants, not backward & splitter.products
        if not asked and (
            (is_source and _others(self._consumers, splitter.products, name))
            or (is_sink and _others(self._producers, splitter.reactants, name))
        ):
            sentence += f' If it is meant to run one way, use split={{"{name}": False}}.'
            self._remarks.warn(sentence)
        else:
            self._remarks.note(sentence)

    def _splitter(self, reaction: Reaction, law: Expr) -> _Splitter:
        """A species that a rule derives from one side alone counts as part of that side."""
        reactants, products = ({s for s, _ in x} for x in (reaction.reactants, reaction.products))
        for name in sorted((symbols(law) & self._derived) - reactants - products):
            reads = symbols(self._scope.resolve(symbol(name), name))
            if bool(reads & reactants) != bool(reads & products):
                (reactants if reads & reactants else products).add(name)
        return _Splitter(reactants, products, self._changing)


def _others(reactions_of: dict[str, set[str]], species: set[str], reaction: str) -> bool:
    return any(len(reactions_of[one]) > (reaction in reactions_of[one]) for one in species)
