"""Mass action for counts: a reactant's power `X^2` becomes the falling factorial `X*(X - 1)`."""

from collections import Counter
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from sbml_dcme.errors import listing
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.formulas import Product, factors, has_minus, signed_terms
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import simplify
from sbml_dcme.network.evaluation import Table
from sbml_dcme.network.expression import ZERO, Expr, apply, substitute, symbol, symbols
from sbml_dcme.network.network import Channel, Network

_FEW = 5
_HIGHEST_POWER = 100
_MOST_SPECIES = 60
_NOTICEABLE = 0.01
_STEPS = 55


def with_falling_factorials(
    channels: list[Channel], scope: Scope, remarks: Remarks
) -> list[Channel]:
    """The channels as kinetics="combinatorial" reads them."""
    rewritten = [replace(channel, law=_falling(channel, scope)) for channel in channels]
    pairs = list(zip(channels, rewritten, strict=True))
    if changed := [old.name for old, new in pairs if old.law is not new.law]:
        remarks.note(f"Powers of reactants are falling factorials in {listing(changed)}.")
    if left := [
        old.name
        for old, new in pairs
        if old.law is new.law and not has_minus(old.law) and any(n > 1 for _, n in old.reactants)
    ]:
        remarks.warn(
            f'kinetics="combinatorial" found no whole power of a reactant in {listing(left)}, '
            "which stays as written. Write X*(X - 1) in the law if you mean it."
        )
    return rewritten


def warn_of_powers(network: Network, scope: Scope, remarks: Remarks, given: Container[str]) -> None:
    """Warn of laws like k*X^2 for 2 X, if that matters or the warning was `given` before."""
    channels = network.channels
    laws = [_falling(c, scope) if _ignores_pairs(c, network) else c.law for c in channels]
    if names := [c.name for c, law in zip(channels, laws, strict=True) if law is not c.law]:
        sentence = (
            f"The law of {listing(names)} has a reactant's power, as in X^2, and is used as "
            "written. The simulators of PySB, BioNetGen and COPASI take X*(X - 1), which differs "
            'noticeably here: kinetics="combinatorial" does that, and kinetics="as_written" keeps '
            "this reading."
        )
        if sentence in given or _would_differ(network, laws):
            remarks.warn(sentence)


def _ignores_pairs(channel: Channel, network: Network) -> bool:
    """Whether a channel takes several molecules of a species, and its law may be positive at 1."""
    singles = (_at_one(channel.law, name) for name, count in channel.reactants if count > 1)
    return any(law is not ZERO and network.bind(law) is not ZERO for law in singles)


@lru_cache(maxsize=256)
def _at_one(law: Expr, species: str) -> Expr:
    return simplify(substitute(law, {species: 1}))


def _falling(channel: Channel, scope: Scope) -> Expr:
    """A channel's law with its reactants' whole powers rewritten, term by term.

    A reactant is known by the meaning of its name, such as `X/cell`. One that also occurs in
    another way, as in a Hill function, is left as it is.
    """
    reactants = {scope.resolve(symbol(name), name): name for name, _ in channel.reactants}
    return _sum(channel.law, reactants, depth=5)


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
    return Product(product.sign, above, below).signed()


def _unrolled(factor: Expr, reactants: Mapping[Expr, str]) -> Product:
    """A whole power of a reactant, or of a multiple such as X/V, as that many factors."""
    if factor.op == "pow":
        base, power = factors(factor.args[0], whole=reactants), factor.args[1].value
        is_multiple = base.sign > 0 and not reactants.keys().isdisjoint(base.above)
        if is_multiple and power.is_integer() and 1 <= power <= _HIGHEST_POWER:
            return Product(1, base.above * int(power), base.below * int(power))
    return Product(1, [factor], [])


def _would_differ(network: Network, falling: Sequence[Expr]) -> bool:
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
