"""Mass action for counts: a reactant's power `X^2` becomes the falling factorial `X*(X - 1)`."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from sbml_dcme.importer.terms import Product, factors, signed_terms
from sbml_dcme.network.expression import Expr, apply, substitute, symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.table import Table

_FEW = 5
_HIGHEST_POWER = 100
_MOST_SPECIES = 60
_NOTICEABLE = 0.01
_STEPS = 55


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
    powers = [_unrolled(factor, reactants) for factor in product.above]
    unrolled = [part for power in powers for part in power.above]
    below = product.below + [part for power in powers for part in power.below]
    occurrences = Counter(
        name for factor in unrolled + below if factor not in reactants for name in symbols(factor)
    )
    taken: Counter[Expr] = Counter()
    above = []
    for factor in unrolled:
        name = reactants.get(factor)
        if name and not occurrences[name]:
            fewer = taken[factor]
            taken[factor] += 1
            factor = substitute(factor, {name: symbol(name) - fewer}) if fewer else factor
        elif depth and factor.op in ("add", "sub", "if"):
            alone = {
                m: n for m, n in reactants.items() if occurrences[n] == 1 and m not in unrolled
            }
            if factor.op == "if":
                condition, *branches = factor.args
                factor = apply("if", condition, *(_sum(one, alone, depth - 1) for one in branches))
            else:
                factor = _sum(factor, alone, depth - 1)
        above.append(factor)
    if above == unrolled:
        return term
    size = Product(1, above, below).size()
    return size if product.sign > 0 else -size


def _unrolled(factor: Expr, reactants: Mapping[Expr, str]) -> Product:
    """A whole power of a reactant, or of a multiple such as X/V, as that many factors."""
    if factor.op == "pow":
        base, power = factors(factor.args[0], whole=reactants), factor.args[1].value
        is_multiple = base.sign > 0 and not reactants.keys().isdisjoint(base.above)
        if is_multiple and power.is_integer() and 1 <= power <= _HIGHEST_POWER:
            return Product(1, base.above * int(power), base.below * int(power))
    return Product(1, [factor], [])


def would_differ(network: Network, falling: Sequence[Expr]) -> bool:
    """Whether the means are likely to move by a hundredth with the laws `falling` instead.

    It follows the rate equations of both readings in ever longer implicit steps. For Poisson counts
    the mean of X*(X - 1) is the square of the mean, and that of X^2 is higher by the gap between
    the two laws. Where this cannot be done, the answer is yes.
    """
    if len(network.species) > _MOST_SPECIES or network.bursts or network.timed_events:
        return True
    count = len(network.channels)
    table = Table([*network.laws, *map(network.bind, falling)], network.species)
    nudges = np.eye(len(network.species) + 1, len(network.species), -1)
    paths = np.tile(np.array(network.initial, float), (_STEPS + 1, 2, 1))
    with np.errstate(all="ignore"):
        for step in range(_STEPS):
            now = paths[step]
            widths = 1e-6 * (1 + now)
            laws = table((now[:, None] + nudges * widths[:, None]).reshape(-1, now.shape[1]))
            laws = laws.reshape(2, -1, 2 * count)
            rates = laws[..., :count].copy()
            rates[1] += laws[1, :, :count] - laws[1, :, count:]
            speeds = rates @ network.changes
            slopes = ((speeds[:, 1:] - speeds[:, :1]) / widths[..., None]).swapaxes(1, 2)
            if step == 0:
                pace = max(np.abs(slopes).max(), np.abs(speeds / (1 + now[:, None])).max())
            system = np.eye(now.shape[1]) * pace * 20 / 1.5**step - slopes
            try:
                moves = np.linalg.solve(system, speeds[:, 0, :, None])[..., 0]
            except np.linalg.LinAlgError:
                return True
            paths[step + 1] = np.maximum(now + moves, 0)
        gaps, highest = np.abs(paths[:, 0] - paths[:, 1]), paths.max(axis=(0, 1))
        so_far = np.maximum.accumulate(paths.max(axis=1))  # later growth must not hide a gap
        is_close = (gaps <= _NOTICEABLE * np.minimum(highest, so_far + _FEW)).all()
        return not (is_close and (gaps[-1] <= _NOTICEABLE * (paths[-1, 0] + 0.01)).all())
