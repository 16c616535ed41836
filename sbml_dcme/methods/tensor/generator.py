"""A network within a window of counts, as an operator on trains.

Each law becomes a sum of products of one factor per site: by its own products and sums where it has
them, and otherwise by splitting its table. A firing that would leave the window is *blocked*. The
mean rate of those firings says where the window is too narrow.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import mul

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError, UnsuitableError, listing
from sbml_dcme.methods.tensor.sites import Site
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.tensor.train import Operator, Product, Term, Train, split

_LARGEST_SITE = 3000
_SMALL_SITE = 16
_LARGEST_TABLE = 5_000_000
_MOST_PRODUCTS = 400


class TensorGenerator:
    """The generator on the `sites` within a `window`, whose rows are the least and most counts."""

    def __init__(self, network: Network, whole: Sequence[Site], window: Integers) -> None:
        self.network, self.window, self._whole = network, window, whole
        self.sites = [
            site if len(site.states) <= _SMALL_SITE else site.within(window) for site in whole
        ]
        for site in self.sites:
            if not 0 < len(site.states) <= _LARGEST_SITE:
                raise too_many_states(network, site)
        self._site_of = {
            network.species[column]: k for k, site in enumerate(whole) for column in site.columns
        }
        self._blocked: list[tuple[int, int, list[Product]]] = []
        self._rates: list[tuple[Integers, list[Product]]] = []
        self._invalid: dict[int, list[Product]] = {}
        terms = [term for channel in range(len(network.channels)) for term in self._terms(channel)]
        self.operator = Operator([len(site.states) for site in self.sites], terms)

    def blocked(self, train: Train) -> Floats:
        """The mean rate of the blocked firings, at each limit of the window."""
        rates = np.zeros(self.window.shape)
        for side, column, products in self._blocked:
            rates[side, column] += abs(sum(map(train.mean, products)))
        return rates

    def noise(self, train: Train) -> Floats:
        """By species, the rates times the squares of their changes, added up."""
        parts = (change**2 * sum(map(train.mean, products)) for change, products in self._rates)
        return np.abs(sum(parts, np.zeros(len(self.network.species))))

    def check_laws(self, train: Train, tol: float) -> None:
        """Raise if a law is no rate on states of any weight. Elsewhere it counts as 0."""
        for channel, products in self._invalid.items():
            if (share := sum(map(train.mean, products))) > tol:
                raise invalid_law(self.network, channel, f"with a probability of {share:.1e}")

    def widened(
        self, blocked: Floats, allowed: float, train: Train
    ) -> tuple[TensorGenerator, Train]:
        """A chain with a wider window wherever too much is blocked, and the train on its sites."""
        too_much = blocked > min(allowed / np.count_nonzero(blocked), blocked.max() / 2)
        window, chain = self.window, self
        for _ in range(8):
            window = window + too_much * [[-1], [1]] * (2 + (window[1] - window[0]) // 5)
            chain = TensorGenerator(self.network, self._whole, window.clip(min=0))
            pairs = list(zip(chain.sites, self.sites, strict=True))
            if any(len(new.states) > len(old.states) for new, old in pairs):
                places = [new.places(old.states) for new, old in pairs]
                return chain, train.embedded(places, [len(new.states) for new, _ in pairs])
        worst = self.network.species[blocked.max(axis=0).argmax()]
        raise too_many_states(self.network, self.sites[self._site_of[worst]])

    def _terms(self, channel: int) -> Iterator[Term]:
        """What a channel adds to each state, and what it takes away."""
        change = self.network.changes[channel]
        moved = [k for k, site in enumerate(self.sites) if change[site.columns].any()]
        if not moved:
            return
        law = self._products(self.network.laws[channel], channel)
        shifts, inside, possible = {}, {}, {}
        targets = {k: self.sites[k].states + change[self.sites[k].columns] for k in moved}
        for k in moved:
            places = self.sites[k].places(targets[k])
            sources, shape = np.flatnonzero(places >= 0), (len(places),) * 2
            shifts[k] = sparse.csr_array((np.ones(len(sources)), (places[sources], sources)), shape)
            inside[k], possible[k] = _ones(places >= 0), _ones((targets[k] >= 0).all(axis=1))
        for k in moved:
            self._note_blocked(k, targets[k], possible[k] > inside[k], _times(law, [possible]))
        rates = _times(law, [inside])
        self._rates.append((change, rates))
        for product in rates:
            loss = {k: sparse.diags_array(factor, format="csr") for k, factor in product.items()}
            gain = loss | {k: shifts[k] @ loss[k] for k in moved}
            first = moved[0]
            if len(moved) == 1:
                yield gain | {first: gain[first] - loss[first]}
            else:
                yield gain
                yield loss | {first: -loss[first]}

    def _note_blocked(self, k: int, targets: Integers, out: Flags, rates: list[Product]) -> None:
        """Lay the firings that leave site k to the limits that they pass, or else to all."""
        columns = self.sites[k].columns
        passed = np.array([targets < self.window[0, columns], targets > self.window[1, columns]])
        passed |= ~np.any(passed, axis=(0, 2)).reshape(-1, 1)
        passed &= out[:, None]
        for side, place in np.argwhere(passed.any(axis=1)):
            products = _times(rates, [{k: _ones(passed[side, :, place])}])
            self._blocked.append((side, columns[place], products))

    def _read_by(self, law: Expr) -> tuple[int, ...]:
        return tuple(sorted({self._site_of[name] for name in symbols(law)}))

    def _products(self, law: Expr, channel: int) -> list[Product]:
        """The law as a sum of products, with 0 wherever it is negative or not finite."""
        if law.op == "number" and 0 <= law.value < math.inf:
            first = self._site_of[
                self.network.species[self.network.changes[channel].nonzero()[0][0]]
            ]
            return [{first: np.full(len(self.sites[first].states), law.value)}]
        products = self._if_valid(law)
        if products is None and (table := self._table(law)) is not None:
            sites, valid = self._read_by(law) or (0,), np.isfinite(table) & (table >= 0)
            self._invalid[channel] = split(_ones(~valid), sites)
            products = split(np.where(valid, table, 0.0), sites)
        if products is None or len(products) > _MOST_PRODUCTS:
            names = listing(map(self.network.label, sorted(symbols(law))))
            raise UnsuitableError(
                f'method="tensor" cannot split the law of reaction '
                f"{self.network.channels[channel].reaction} into a few products with one factor "
                f"for each of {names}."
            )
        return products

    def _if_valid(self, law: Expr) -> list[Product] | None:
        """The law as a sum of products, if it is a rate throughout and can be split."""
        sites = self._read_by(law)
        if len(sites) > 1:
            parts = self._parts(law)
            found = [self._if_valid(part) for part in parts] if len(parts) > 1 else [None]
            if len(valid := [part for part in found if part is not None]) == len(found):
                if law.op == "add":
                    return [product for part in valid for product in part]
                if math.prod(map(len, valid)) <= _MOST_PRODUCTS:
                    return reduce(_times, valid)
        table = self._table(law)
        if table is None or not (np.isfinite(table) & (table >= 0)).all():
            return None
        return split(table, sites)

    def _parts(self, law: Expr) -> list[Expr]:
        """The summands of a sum; otherwise the factors, joined where they read the same sites."""
        parts: list[Expr] = []
        pending = [law]
        while pending:
            node = pending.pop()
            if node.op == ("add" if law.op == "add" else "mul"):
                pending += node.args
            elif node.op == "div" and law.op != "add" and node.args[0].value != 1:
                pending += [node.args[0], 1 / node.args[1]]
            else:
                parts.append(node)
        alike = defaultdict(list)
        anchor = next(sites for sites in map(self._read_by, parts) if sites)
        for part in parts:
            alike[self._read_by(part) or anchor].append(part)
        return [reduce(Expr.__add__ if law.op == "add" else mul, same) for same in alike.values()]

    def _table(self, law: Expr) -> Floats | None:
        """The law's values, with an axis for each site that it reads. None if they are too many."""
        sites = [self.sites[k] for k in self._read_by(law) or (0,)]
        shape = [len(site.states) for site in sites]
        if math.prod(shape) > _LARGEST_TABLE:
            return None
        values = {
            self.network.species[column]: counts.reshape(-1, *[1] * (len(sites) - 1 - axis))
            for axis, site in enumerate(sites)
            for column, counts in zip(site.columns, site.states.T, strict=True)
        }
        return np.array(np.broadcast_to(evaluate(law, values), shape))


def _ones(flags: ArrayLike) -> Floats:
    return np.asarray(flags, np.float64)


def _times(first: Sequence[Product], second: Sequence[Product]) -> list[Product]:
    return [a | b | {k: a[k] * b[k] for k in a.keys() & b.keys()} for a in first for b in second]


def too_many_states(network: Network, site: Site) -> StateSpaceTooLargeError:
    """The refusal of a site that is too large."""
    names = listing(network.label(network.species[column]) for column in site.columns)
    cause = f"The counts of {names} range too widely"
    if len(site.columns) > 1:
        cause = f"Conservation laws tie {names} together, and they have too many joint states"
    return StateSpaceTooLargeError(f'{cause} for method="tensor", which allows {_LARGEST_SITE:,}.')


def invalid_law(network: Network, channel: int, where: str) -> ModelError:
    """The refusal of a law that is no rate."""
    return ModelError(
        f"The rate of reaction {network.channels[channel].reaction} is negative or not finite "
        f"{where}. Correct its law, for example with max(0, ...)."
    )
