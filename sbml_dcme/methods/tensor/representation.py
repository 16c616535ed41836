"""Distributions that are held as tensor trains, and answer without listing their states.

Their `error_estimate` is that of any one species' marginal, in total variation. Nothing is proved.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, listing, warn
from sbml_dcme.network.expression import (
    Expr,
    apply,
    fold,
    symbols,
    walk,
)
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import OPERATORS
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.names import (
    formula_of,
)
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import Representation, weighted_mean, whole_if_so
from sbml_dcme.results.tables import LongTable
from sbml_dcme.results.tally import distinct_points
from sbml_dcme.solvers.tensor.train import Train

_MOST_ROWS = 3_000_000
_MOST_NUMBERS = 30_000_000
_ASSOCIATIVE = ("add", "mul", "and", "or", "min", "max")
_ACCURACY = 0.01


class Joint(NamedTuple):
    """A train, and for each of its sites the counts of its species at each index."""

    sites: Sequence[dict[str, Integers]]
    train: Train

    def law(self, roots: Sequence[Expr]) -> tuple[list[Floats], Floats]:
        """The distinct values of expressions of the counts, sorted, and their probabilities.

        The sites are summed out in order. A row is kept for each distinct combination of the
        partial results that later sites still need, so a sum over many species takes few rows.
        """
        place = {name: k for k, site in enumerate(self.sites) for name in site}
        roots = [_in_order(root, place) for root in roots]
        known, needed = _last_sites(roots, place), dict.fromkeys(roots, math.inf)
        for node, k in known.items():
            needed |= {arg: max(needed.get(arg, k), k) for arg in node.args}
        first = min((k for k in known.values() if k >= 0), default=0)
        last = max(0, *known.values())
        values: dict[Expr, Any] = {}
        weights = self.train.before[first][None]
        for k in range(first, last + 1):
            core = self.train.cores[k]
            if k == last:
                core = core @ self.train.after[k + 1][:, None]
            elif k not in known.values():
                weights = weights @ self.train.sums[k]
                continue
            shape = len(core), len(weights)
            if math.prod(shape) > min(_MOST_ROWS, _MOST_NUMBERS / core.shape[2]):
                raise ModelError(
                    f"{listing(sorted(symbols(*roots)))} have too many joint values to sum over. "
                    "Ask about fewer species, or estimate the answer from `sample`."
                )
            with np.errstate(all="ignore"):
                for node in (node for node, at in known.items() if at in (k, -1)):
                    if node.args:
                        values[node] = OPERATORS[node.op].function(*map(values.get, node.args))
                    elif node.op == "symbol":
                        values[node] = self.sites[k][node.name][:, None].astype(float)
                    else:
                        values[node] = np.float64(node.value)
            kept = (
                list(roots) if k == last else [x for x in values if 0 <= known[x] <= k < needed[x]]
            )
            columns = [np.broadcast_to(values[node], shape).ravel() for node in kept]
            ranks = [np.unique(column, return_inverse=True)[1] for column in columns]
            places = distinct_points(ranks)[1]
            firsts = np.unique(places, return_index=True)[1]
            merge = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
            weights = merge @ (weights @ core).reshape(len(places), -1)
            values = {node: column[firsts] for node, column in zip(kept, columns, strict=True)}
        return [values[root] for root in roots], weights[:, 0]


def _last_sites(roots: Sequence[Expr], place: dict[str, int]) -> dict[Expr, int]:
    """For each node, arguments first, the last site that it reads; -1 for a constant."""
    last: dict[Expr, int] = {}
    for node in walk(*roots):
        last[node] = max((last[arg] for arg in node.args), default=place.get(node.name, -1))
    return last


def _operands(node: Expr, op: str) -> list[Expr]:
    """What a chain of one operator joins. A difference is a sum."""
    found, pending = [], [(node, False)]
    while pending:
        node, negated = pending.pop()
        if node.op == op or (op, node.op) == ("add", "sub"):
            pending += [(node.args[1], negated != (node.op == "sub")), (node.args[0], negated)]
        else:
            found.append(-node if negated else node)
    return found


def _in_order(root: Expr, place: dict[str, int]) -> Expr:
    """An expression of many species, with each long sum or the like in the order of the sites."""

    def ordered(node: Expr, args: list[Expr]) -> Expr:
        node, op = apply(node.op, *args) if args else node, "add" if node.op == "sub" else node.op
        if op not in _ASSOCIATIVE or len(symbols(node)) < 4:
            return node
        parts = _operands(node, op)
        return reduce(partial(apply, op), sorted(parts, key=_last_sites(parts, place).__getitem__))

    return fold(root, ordered)


class TensorTrain(Representation):
    """A distribution that is held as a train."""

    kind, table_name = "tensor", "cores"
    measure = (
        "That is the error of any one species' marginal, estimated from a tensor train of lower "
        "rank and from the balances of moments. It is not proved, and joint marginals may be "
        "further off."
    )
    limitation = (
        'the states of method="tensor" are too many to list. Use `marginal`, `probability`, '
        '`expectation` or `sample`, or solve a smaller model with method="auto".'
    )

    def __init__(
        self, network: Network, joint: Joint, error: float, time: float | None = None
    ) -> None:
        super().__init__(network, Accuracy(float(error), note=self.measure), time)
        self._joint = joint

    def tally(self, expressions: Sequence[Expr]) -> tuple[list[NDArray[Any]], Floats]:
        columns, sums = self._joint.law([self.bound(one) for one in expressions])
        sums = np.maximum(sums, 0.0)
        return [whole_if_so(column) for column in columns], sums / sums.sum()

    def sample(self, cells: int, random: np.random.Generator) -> Integers:
        rows = zip(self._joint.sites, self._joint.train.sample(cells, random).T, strict=True)
        counts = {name: site[name][indices] for site, indices in rows for name in site}
        return np.column_stack([counts[name] for name in self.network.species])

    def mean(self, expression: Expr) -> float:
        return sum(weighted_mean(*self._law(part)) for part in _operands(expression, "add"))

    def mean_and_variance(self, name: str) -> tuple[float, float]:
        pairs = zip(self._joint.sites, self._joint.train.marginals, strict=True)
        own = [(site[name].astype(float), marginal) for site, marginal in pairs if name in site]
        try:
            values, chances = own[0] if own else self._law(formula_of(name, self.network))
        except ModelError:  # a rule of too many species, which must not hide the rest
            return math.nan, math.nan
        chances = np.maximum(chances, 0.0) / np.maximum(chances, 0.0).sum()
        mean = weighted_mean(values, chances)
        with np.errstate(all="ignore"):
            return mean, weighted_mean((values - mean) ** 2, chances)

    def covariance(self, moments: pd.DataFrame) -> Floats:
        means, sites = moments["mean"], self._joint.sites
        features = [np.column_stack([site[x] - means[x] for x in site]) for site in sites]
        names = [name for site in sites for name in site]
        table = pd.DataFrame(self._joint.train.second_moments(features)[1:, 1:], names, names)
        table = table.reindex(index=means.index, columns=list(means.index))
        deviations = {x: formula_of(x, self.network) - means[x] for x in means.dropna().index}
        for rule in deviations.keys() - set(names):
            for name, deviation in deviations.items():
                product = deviations[rule] * deviation
                table.loc[rule, name] = table.loc[name, rule] = self.mean(product)
        return table.to_numpy()

    def answer(self, question: Question) -> float:
        """The mean, after a warning unless the error, once for each species, is within 1% of it."""
        value = size = doubt = 0.0
        for part in _operands(question.expression, "add"):
            values, chances = self._law(part)
            value += weighted_mean(values, chances)
            size += weighted_mean(np.abs(values), chances)
            with np.errstate(invalid="ignore"):
                spread = 1.0 if question.is_condition else np.ptp(values[chances != 0])
            doubt += self.accuracy.estimate * len(symbols(self.bound(part))) * spread
        value = max(value, 0.0) if question.is_condition else value
        if not doubt <= _ACCURACY * size:
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by {doubt:.1e}. "
                'Solve with a smaller `tol`; method="auto" keeps the digits of rare states.',
                AccuracyWarning,
            )
        return value

    def extent(self) -> str:
        return f"tensor train of rank {max(self._joint.train.ranks, default=1)}"

    def table(self) -> LongTable:
        """The numbers of all the cores, in order."""
        cores = self._joint.train.cores
        return LongTable(
            sum(core.size for core in cores),
            lambda: [pd.DataFrame({"value": np.concatenate([core.ravel() for core in cores])})],
            is_ordered=True,
        )

    def details(self) -> dict[str, Any]:
        sites = [{name: x.tolist() for name, x in site.items()} for site in self._joint.sites]
        return {"sites": sites, "shapes": [list(core.shape) for core in self._joint.train.cores]}

    @classmethod
    def reopened(
        cls,
        network: Network,
        accuracy: Accuracy,
        time: float | None,
        table: pd.DataFrame,
        details: dict[str, Any],
    ) -> Self:
        shapes = details["shapes"]
        parts = np.split(table["value"].to_numpy(float), np.cumsum(np.prod(shapes, axis=1))[:-1])
        train = Train([part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)])
        if not abs(train.before[-1].item() - 1) < 1e-6:
            raise ValueError("the probabilities of a train do not sum to 1")
        sites = [{name: np.array(site[name]) for name in site} for site in details["sites"]]
        return cls(network, Joint(sites, train), accuracy.estimate, time)

    def _law(self, expression: Expr) -> tuple[Floats, Floats]:
        (values,), chances = self._joint.law([self.bound(expression)])
        return values, chances
