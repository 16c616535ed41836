"""Differential equations as one-way reactions, for kinetics="ode".

A rate of change does not say which events make it up, so the noise is a choice. Here a law that can
turn negative is taken apart into *terms*, each of one sign: the positive ones run forwards and the
negative ones backwards. A term whose sign is open runs forwards where it is positive and backwards
where it is negative. An *equation* is a rate rule, or such a law, that changes a single species. A
term that several equations share becomes one reaction that moves their species together.

A *pool* is a total less the species that fill it, as in `k*(N - G)`. It is the amount of an
inactive form, not a net rate, so it is never taken apart. Nor is a *pulse*: an input that keeps its
sign, written as one step in time less a later one. Formulas here use the file's names.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from sbml_dcme.errors import listing
from sbml_dcme.importer.counting import whole
from sbml_dcme.importer.description import Reaction, Remarks
from sbml_dcme.importer.formulas import Product, factors, has_minus, signed_terms, total
from sbml_dcme.importer.net_rates import DirectionFinder, OneWay, both_ways, has_drawn_products
from sbml_dcme.importer.scope import Scope
from sbml_dcme.importer.signs import Signs
from sbml_dcme.network.expression import ZERO, Expr, apply, depends_on_time, number, symbols, walk
from sbml_dcme.network.text import to_text, weighted_sum

_MOST_TERMS = 200
"""A law is multiplied out no further than this."""

_LARGEST_MULTIPLE = 10
"""A larger ratio between the coefficients of a shared term is a change of unit, not a yield."""


class _Use(NamedTuple):
    """A term of a reaction's law, which changes the reaction's one species at `coefficient`."""

    reaction: str
    term: Product
    species: str
    coefficient: float


def one_way_reactions(scope: Scope, signs: Signs, remarks: Remarks) -> list[OneWay]:
    """All reactions and rate rules as one-way reactions with the same mean rates of change."""
    reactions, splitter = scope.description.reactions, _Splitter(scope, signs)
    finder = DirectionFinder(scope, remarks)
    terms = {
        name: found
        for name, reaction in reactions.items()
        if (found := splitter.terms_of(name, reaction, finder)) is not None
    }
    shared = _join(terms, scope, splitter, remarks)
    found_ways = []
    for name, reaction in reactions.items():
        if name not in terms:
            found_ways.append(OneWay(name, name, reaction))
            continue
        forward, backward = (
            total(term.size() for term in terms[name] if term.sign == sign) for sign in (1, -1)
        )
        ways = [way for way in both_ways(name, reaction, forward, backward) if way.own.law != ZERO]
        if ways:
            remarks.choose(_sentence(name, reaction, forward, backward))
        found_ways += ways
    return found_ways + shared


def _sentence(name: str, reaction: Reaction, forward: Expr, backward: Expr) -> str:
    ahead, back = (to_text(part)[:200] for part in (forward, backward))
    if reaction.is_rate_rule:
        return f"The rate rule for {name[:-1]} is read as gains at {ahead} and losses at {back}."
    return f"Reaction {name} runs forwards at {ahead} and backwards at {back}."


class _Splitter:
    def __init__(self, scope: Scope, signs: Signs) -> None:
        self._scope, self._signs = scope, signs
        self._pools = self._find_pools()

    def terms_of(
        self, name: str, reaction: Reaction, finder: DirectionFinder
    ) -> list[Product] | None:
        """The terms of a reaction's law, or None if it runs one way as it is written."""
        asked, law = self._scope.options.split.get(name), self._scope.written_out(reaction.law)
        if asked is False or (_has_bursts(name, self._scope) and not asked):
            return None
        if reaction.is_rate_rule:
            return self.terms(law, own=reaction.products[0][0])
        is_one_way = self._signs.proved(law) > 0
        may_be_net = asked or reaction.reversible or not is_one_way
        if may_be_net and (directions := finder.by_form(name, reaction)):
            return self.terms(directions.forward) + self.terms(-directions.backward)
        return None if is_one_way else self.terms(law)

    def terms(self, formula: Expr, own: str = "") -> list[Product]:
        """A formula as a sum of products that are never negative, each with a sign before it.

        `own` is the species whose rate of change it is.
        """
        found: list[Product] = []
        pending = [factors(formula)]
        while pending:
            product = pending.pop()
            place = next(
                (i for i, f in enumerate(product.above) if self._opens(f, product, own)), -1
            )
            if place >= 0 and len(found) + len(pending) < _MOST_TERMS:
                pending += [product.with_factor(place, p) for p in _parts(product.above[place])][
                    ::-1
                ]
            elif ZERO in product.above:
                continue
            elif sign := self._signs.proved(product.size()):
                found.append(product if sign > 0 else _turned(product))
            else:
                value = product.signed()
                found += [
                    Product(s, [apply("max", v, 0)], []) for s, v in ((1, value), (-1, -value))
                ]
        return found

    def _opens(self, factor: Expr, product: Product, own: str) -> bool:
        """Whether a factor of a product is to be multiplied out."""
        if factor.op == "if":
            return len(self._signs.seen(factor)) > 1 and _parts(factor) != [factor]
        if factor.op not in ("add", "sub") or factor in self._pools:
            return False
        left, right = (self._signs.proved(part) for part in _parts(factor))
        if left == right != 0 or len(self._signs.seen(factor)) > 1:
            return True
        if not self.reads_counts(factor):  # the net growth b - d, but not the share 1 - p
            terms = signed_terms(factor)
            is_pulse = any(sign < 0 and self._reads_time(term) for sign, term in terms)
            return not is_pulse and all(term.op != "number" for _, term in terms)
        others = (other for other in product.above if other is not factor)
        return own in symbols(factor) and not any(map(self.reads_counts, others))

    def _reads_time(self, formula: Expr) -> bool:
        return depends_on_time(self._scope.resolve(formula, ""))

    def reads_counts(self, formula: Expr) -> bool:
        """Whether a formula depends on the state."""
        return not self._scope.state.keys().isdisjoint(symbols(self._scope.resolve(formula, "")))

    def _find_pools(self) -> set[Expr]:
        """The pools that a reaction fills, and that something else empties."""
        scope, pools = self._scope, set()
        laws = {name: scope.written_out(r.law) for name, r in scope.description.reactions.items()}
        removers = defaultdict(set)
        for name, reaction in scope.description.reactions.items():
            has_losses = has_minus(laws[name])
            for species, _ in reaction.reactants + reaction.products * has_losses:
                removers[species].add(name)
        for name, reaction in scope.description.reactions.items():
            factor_nodes = (a for n in walk(laws[name]) if n.op in ("mul", "div") for a in n.args)
            for factor in factor_nodes if has_minus(laws[name]) else ():
                for made in self._filling(factor) & dict(reaction.products).keys():
                    if removers[made] - {name} or _has_other_term(laws[name], factor):
                        pools.add(factor)
        return pools

    def _filling(self, formula: Expr) -> set[str]:
        """The species of a formula that is a constant less whole multiples of species."""
        if formula.op not in ("add", "sub"):
            return set()
        filling = set()
        for sign, term in signed_terms(formula):
            if self.reads_counts(term):
                product = factors(term)
                rest = [f for f in product.above if not (f.op == "number" and whole(f.value))]
                if sign * product.sign > 0 or product.below or len(rest) > 1 or not rest[0].name:
                    return set()
                filling.add(rest[0].name)
        return filling


def _has_other_term(law: Expr, pool: Expr) -> bool:
    """Whether a law adds or subtracts something beside the term that a pool is a factor of."""
    sums = (node for node in walk(law) if node.op in ("add", "sub"))
    return any(pool in factors(part).above for node in sums for part in node.args)


def _parts(formula: Expr) -> list[Expr]:
    """Formulas whose sum is a sum, a difference or a `piecewise`."""
    if formula.op != "if":
        return [formula.args[0], formula.args[1] if formula.op == "add" else -formula.args[1]]
    condition, then, otherwise = formula.args
    parts = [(sign, apply("if", condition, term, 0)) for sign, term in signed_terms(then)]
    parts += [(sign, apply("if", condition, 0, term)) for sign, term in signed_terms(otherwise)]
    return [part if sign > 0 else -part for sign, part in parts if part.args[1:] != (ZERO, ZERO)]


def _turned(product: Product) -> Product:
    """A product that is never positive, as one that is never negative with the other sign."""
    return Product(-product.sign, [-product.size()], [])


def _has_bursts(name: str, scope: Scope) -> bool:
    reaction = scope.description.reactions[name]
    return name in scope.options.bursts or has_drawn_products(reaction, scope)


def _single_change(name: str, scope: Scope) -> tuple[str, int] | None:
    """The species and the step, 1 or -1, of a reaction that moves just one molecule."""
    reaction, change = scope.description.reactions[name], defaultdict[str, float](float)
    if len((dict(reaction.reactants).keys() ^ dict(reaction.products)) & scope.state.keys()) > 1:
        return None
    for sign, side in ((-1, reaction.reactants), (1, reaction.products)):
        for species, size in side:
            if species in scope.state:
                is_set = not scope.varies(scope.resolve(size, name))
                change[species] += sign * scope.start_value(size) if is_set else math.nan
    moved = [(species, step) for species, step in change.items() if step]
    if len(moved) != 1 or abs(moved[0][1]) != 1:
        return None
    return moved[0][0], int(moved[0][1])


def _shared_uses(terms: Mapping[str, list[Product]], scope: Scope) -> Iterator[list[_Use]]:
    """The uses of each term that changes several species. Terms may differ by a number."""
    groups: dict[object, dict[str, _Use]] = defaultdict(dict)
    for name, own in terms.items():
        if name in scope.options.split or not (single := _single_change(name, scope)):
            continue
        for term in own:
            coefficient, above, below = _without_numbers(term)
            key = frozenset(Counter(above).items()), frozenset(Counter(below).items())
            use = _Use(name, term, single[0], single[1] * coefficient)
            groups[key].setdefault(use.species, use)
    return (list(group.values()) for group in groups.values() if len(group) > 1)


def _without_numbers(term: Product) -> tuple[float, list[Expr], list[Expr]]:
    """A term's coefficient, and its other factors above and below."""
    above, below = ([f for f in side if f.op != "number"] for side in term[1:])
    top, bottom = (math.prod(f.value for f in side if f.op == "number") for side in term[1:])
    return term.sign * top / bottom if bottom else math.nan, above, below


def _join(
    terms: dict[str, list[Product]], scope: Scope, splitter: _Splitter, remarks: Remarks
) -> list[OneWay]:
    """A reaction for each shared term, which is taken out of the `terms` of its equations.

    A reaction that runs one way as written joins only as the other side of a conversion.
    """
    plain = {
        name: splitter.terms(scope.written_out(reaction.law))
        for name, reaction in scope.description.reactions.items()
        if terms and name not in terms and _single_change(name, scope)
        if not _has_bursts(name, scope)
    }
    joined: list[OneWay] = []
    serials: Counter[str] = Counter()
    for group in _shared_uses(terms | plain, scope):
        for uses in _in_whole_steps(group, scope):
            if not _is_conversion(uses):
                uses = [use for use in uses if use.reaction not in plain]
                if len(uses) < 2 or not splitter.reads_counts(uses[0].term.size()):
                    continue
            if all(use.reaction in plain for use in uses):
                continue
            for use in uses:
                terms.setdefault(use.reaction, plain.get(use.reaction, [])).remove(use.term)
            name = "+".join(use.reaction for use in uses)
            serials[name] += 1
            joined.append(_together(f"{name}.{serials[name]}", uses, remarks))
    return joined


def _is_conversion(uses: Iterable[_Use]) -> bool:
    return len({use.coefficient > 0 for use in uses}) > 1


def _in_whole_steps(uses: list[_Use], scope: Scope) -> list[list[_Use]]:
    """The uses as one group, if their coefficients can be a stoichiometry, or else by coefficient.

    A reaction takes no more molecules than its term has as factors. A bare number, as in `5*M`
    beside `-M`, is a rate constant and not a yield.
    """
    unit, (_, above, _) = min(abs(use.coefficient) for use in uses), uses[0].term
    species, is_named = scope.description.species, False
    powers: dict[str, float] = defaultdict(float)
    for factor in above:
        base, power = factor.args if factor.op == "pow" else (factor, number(1))
        powers[base.name] += power.value
        is_named |= bool(symbols(factor) - species.keys() - scope.description.compartments)
    steps = {use.species: whole(use.coefficient / unit) if unit else None for use in uses}
    most = _LARGEST_MULTIPLE if is_named else 1
    if all(step and -max(1, powers[name]) <= step <= most for name, step in steps.items()):
        return [uses]
    alike = defaultdict(list)
    for use in uses:
        alike[abs(use.coefficient)].append(use)
    return [group for size, group in alike.items() if size and _is_conversion(group)]


def _together(name: str, uses: list[_Use], remarks: Remarks) -> OneWay:
    smallest = min(uses, key=lambda use: abs(use.coefficient))
    steps = [(use.species, round(use.coefficient / abs(smallest.coefficient))) for use in uses]
    sides = [[(s, sign * step) for s, step in steps if sign * step > 0] for sign in (-1, 1)]
    law = smallest.term.size()
    remarks.choose(
        f"The equations of {listing(use.species for use in uses)} share the term "
        f"{to_text(law)[:200]}, which is read as one reaction: "
        f"{' -> '.join(map(weighted_sum, sides)).strip()}."
    )
    reactants, products = (tuple((s, number(step)) for s, step in side) for side in sides)
    return OneWay(name, uses[0].reaction, Reaction(reactants, products, law, False))


def warn_of_shared_terms(ways: list[OneWay], scope: Scope, remarks: Remarks) -> None:
    """Warn, without kinetics="ode", of net rates that are the equations of one conversion."""
    if all(way.name == way.reaction for way in ways):
        return
    terms: dict[str, list[Product]] = defaultdict(list)
    for way in ways:
        sign = -1 if way.name.endswith(".backward") else 1
        for _, term in signed_terms(scope.written_out(way.own.law)):
            terms[way.reaction].append(factors(term)._replace(sign=sign))
    split = {way.reaction for way in ways if way.name != way.reaction}
    for group in _shared_uses(terms, scope):
        for uses in _in_whole_steps(group, scope):
            if _is_conversion(uses) and any(use.reaction in split for use in uses):
                remarks.warn(
                    f"Reactions {listing(use.reaction for use in uses)} look like differential "
                    f"equations that share the term {to_text(uses[0].term.size())[:80]}. They fire "
                    'independently, so nothing is conserved. kinetics="ode" joins such terms into '
                    'one reaction; kinetics="as_written" keeps this reading.'
                )
                return
