"""Mass action for counts: a reactant's power `X^2` becomes the falling factorial `X*(X - 1)`."""

from collections import Counter
from collections.abc import Mapping

from sbml_dcme.importer.terms import Product, factors, signed_terms
from sbml_dcme.network.expression import Expr, substitute, symbol, symbols

_HIGHEST_POWER = 100


def with_falling_factorials(law: Expr, reactants: Mapping[Expr, str]) -> Expr:
    """A law with its reactants' whole powers rewritten, term by term.

    `reactants` maps the meaning of each reactant's name, such as `X/cell`, to that name. A reactant
    that also occurs in another way, as in a Hill function, is left as it is.
    """
    return _sum(law, reactants, depth=5)


def _sum(formula: Expr, reactants: Mapping[Expr, str], depth: int) -> Expr:
    terms = signed_terms(formula)
    rewritten = [(sign, _product(term, reactants, depth)) for sign, term in terms]
    if rewritten == terms:
        return formula
    result = rewritten[0][1] if rewritten[0][0] > 0 else -rewritten[0][1]
    for sign, term in rewritten[1:]:
        result = result + term if sign > 0 else result - term
    return result


def _product(term: Expr, reactants: Mapping[Expr, str], depth: int) -> Expr:
    product = factors(term, whole=reactants)
    unrolled = [part for factor in product.above for part in _unrolled(factor, reactants)]
    occurrences = Counter(
        name
        for factor in unrolled + product.below
        if factor not in reactants
        for name in symbols(factor)
    )
    taken: Counter[Expr] = Counter()
    above = []
    for factor in unrolled:
        name = reactants.get(factor)
        if name and not occurrences[name]:
            fewer = taken[factor]
            taken[factor] += 1
            factor = substitute(factor, {name: symbol(name) - fewer}) if fewer else factor
        elif depth and factor.op in ("add", "sub"):
            alone = {
                m: n for m, n in reactants.items() if occurrences[n] == 1 and m not in unrolled
            }
            factor = _sum(factor, alone, depth - 1)
        above.append(factor)
    if above == unrolled:
        return term
    size = Product(1, above, product.below).size()
    return size if product.sign > 0 else -size


def _unrolled(factor: Expr, reactants: Mapping[Expr, str]) -> list[Expr]:
    """A reactant's whole power as that many factors."""
    if factor.op == "pow" and factor.args[0] in reactants:
        power = factor.args[1].value
        if power.is_integer() and 1 <= power <= _HIGHEST_POWER:
            return [factor.args[0]] * int(power)
    return [factor]
