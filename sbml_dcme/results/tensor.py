"""Distributions that are held as tensor trains, and answer without listing their states.

Their `error_estimate` is that of any one species' marginal, in total variation. Nothing is proved.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial, reduce
from typing import Any, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, listing, warn
from sbml_dcme.network.expression import (
    Expr,
    apply,
    depends_on_time,
    fold,
    substitute,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.network import Network
from sbml_dcme.network.operators import OPERATORS
from sbml_dcme.results.accuracy import error_in_brief, error_in_words
from sbml_dcme.results.distribution import Distribution, _moments_table, generator_for
from sbml_dcme.results.names import column_name, formulas, species_in_brief, varying_formulas
from sbml_dcme.results.questions import Question
from sbml_dcme.results.records import Record
from sbml_dcme.results.steady_state import NoSolve, SteadyState
from sbml_dcme.results.tables import LongTable
from sbml_dcme.results.tally import distinct_rows
from sbml_dcme.results.time_course import Snapshot, TimeCourse
from sbml_dcme.solvers.tensor.train import Train

_MOST_ROWS = 3_000_000
_MOST_NUMBERS = 30_000_000
_ASSOCIATIVE = ("add", "mul", "and", "or", "min", "max")
_ACCURACY = 0.01
_NOTE = (
    "That is the error of any one species' marginal, estimated from a tensor train of lower rank "
    "and from the balances of moments. It is not proved, and joint marginals may be further off."
)
_NO_STATES = (
    'A result of method="tensor" has no {}, since its states are too many to list. Use `marginal`, '
    '`probability`, `expectation` or `sample`, or solve a smaller model with method="auto".'
)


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
            places = distinct_rows(ranks)[1]
            firsts = np.unique(places, return_index=True)[1]
            merge = sparse.csr_array((np.ones(len(places)), (places, np.arange(len(places)))))
            weights = merge @ (weights @ core).reshape(len(places), -1)
            values = {node: column[firsts] for node, column in zip(kept, columns, strict=True)}
        return [values[root] for root in roots], weights[:, 0]

    def table(self) -> pd.DataFrame:
        """The numbers of all the cores, in order."""
        return pd.DataFrame({"value": np.concatenate([core.ravel() for core in self.train.cores])})

    def layout(self) -> dict[str, Any]:
        """All but the numbers, as plain data."""
        sites = [{name: counts.tolist() for name, counts in site.items()} for site in self.sites]
        return {"sites": sites, "shapes": [list(core.shape) for core in self.train.cores]}

    @classmethod
    def read(cls, record: Record) -> Iterator[Joint]:
        """The trains of a record."""
        values, begin = record.table("cores")["value"].to_numpy(float), 0
        for layout in record.details["trains"]:
            cores = []
            for shape in layout["shapes"]:
                cores.append(values[begin : (begin := begin + math.prod(shape))].reshape(shape))
            train = Train(cores)
            if not abs(train.before[-1].item() - 1) < 1e-6:
                raise ValueError("the probabilities of a train do not sum to 1")
            yield cls([{x: np.array(site[x]) for x in site} for site in layout["sites"]], train)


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


class _TensorDistribution(Distribution):
    """What a steady state and a snapshot share."""

    _keeps_digits = False

    def __init__(self, network: Network, joint: Joint, error: float) -> None:
        self._network, self._joint, self.error_estimate = network, joint, float(error)

    @property
    def landscape(self) -> NoReturn:
        """Not available: the states are too many."""
        raise ModelError(_NO_STATES.format("landscape"))

    _states = _probabilities = landscape  # type: ignore[assignment]

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these few species or rule-defined values alone, sorted."""
        names = self._species_asked(species)
        columns, sums = self._joint.law([self._bound(self._formula(name)) for name in names])
        sums = np.maximum(sums, 0.0)
        return self._table(names, [_whole_if_so(x) for x in columns], sums / sums.sum())

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The `mean`, `sd`, `variance` and `fano` factor of each species and rule that can vary."""
        names = [*self._network.species, *varying_formulas(self._network, self._time is not None)]
        pairs = zip(self._joint.sites, self._joint.train.marginals, strict=True)
        laws = {
            name: (site[name].astype(float), marginal) for site, marginal in pairs for name in site
        }
        means, variances = [], []
        for name in names:
            try:
                values, chances = laws.get(name) or self._law(self._formula(name))
            except ModelError:  # a rule of too many species, which must not hide the rest
                values, chances = np.full(1, np.nan), np.ones(1)
            chances = np.maximum(chances, 0.0) / np.maximum(chances, 0.0).sum()
            with np.errstate(all="ignore"):
                means.append(_weighted(values, chances))
                variances.append(_weighted((values - means[-1]) ** 2, chances))
        return _moments_table(names, means, variances)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of each pair of the rows of `moments`."""
        means, sites = self.moments["mean"], self._joint.sites
        features = [np.column_stack([site[x] - means[x] for x in site]) for site in sites]
        names = [name for site in sites for name in site]
        table = pd.DataFrame(self._joint.train.second_moments(features)[1:, 1:], names, names)
        table = table.reindex(index=means.index, columns=list(means.index))
        for rule in means.dropna().index.difference(names):
            for name, mean in means.dropna().items():
                product = (self._formula(rule) - means[rule]) * (self._formula(str(name)) - mean)
                table.loc[rule, str(name)] = table.loc[str(name), rule] = self._mean(product)
        return table

    def sample(self, cells: int, seed: Any = None) -> pd.DataFrame:
        """The counts of independent cells, a row each; with their `time`, if there is one."""
        random, network = generator_for(cells, seed), self._network
        rows = zip(self._joint.sites, self._joint.train.sample(int(cells), random).T, strict=True)
        counts = {name: site[name][indices] for site, indices in rows for name in site}
        table = pd.DataFrame({column_name(x, network): counts[x] for x in network.species})
        if self._time is not None:
            table.insert(0, "time", self._time)
        return table

    def given(self, condition: str) -> NoReturn:
        """Not available. A joint `marginal` has the same information."""
        raise ModelError(
            'A result of method="tensor" cannot be conditioned. Take the `marginal` of the species '
            "in question and those of the condition, and select its rows."
        )

    def entropy(self, *species: str) -> float:
        """The entropy of these few species' joint distribution, in nats."""
        return super().entropy(*species or self._network.species)

    def _formula(self, name: str) -> Expr:
        return symbol(name) if name in self._network.species else formulas(self._network)[name]

    def _bound(self, expression: Expr) -> Expr:
        if self._time is None and depends_on_time(expression):
            raise ModelError("This distribution belongs to no one time, so nothing may use `time`.")
        return self._network.bind(substitute(expression, {}, self._time))

    def _law(self, expression: Expr) -> tuple[Floats, Floats]:
        (values,), chances = self._joint.law([self._bound(expression)])
        return values, chances

    def _counts(self, name: str) -> NDArray[Any]:
        return _whole_if_so(self._law(self._formula(name))[0])

    def _mean(self, expression: Expr) -> float:
        return sum(_weighted(*self._law(part)) for part in _operands(expression, "add"))

    def _answer(self, question: Question) -> float:
        """The mean, after a warning unless the error, once for each species, is within 1% of it."""
        value = size = doubt = 0.0
        for part in _operands(question.expression, "add"):
            values, chances = self._law(part)
            value += _weighted(values, chances)
            size += _weighted(np.abs(values), chances)
            with np.errstate(invalid="ignore"):
                spread = 1.0 if question.is_condition else np.ptp(values[chances != 0])
            doubt += self.error_estimate * len(symbols(self._bound(part))) * spread
        value = max(value, 0.0) if question.is_condition else value
        if not doubt <= _ACCURACY * size:
            warn(
                f"{question.text[:80]!r} comes to {value:.3g}, but may be off by {doubt:.1e}. "
                'Solve with a smaller `tol`; method="auto" keeps the digits of rare states.',
                AccuracyWarning,
            )
        return value

    def _summary(self) -> str:
        rank = max(self._joint.train.ranks, default=1)
        return f"tensor train of rank {rank}, {error_in_brief(math.nan, self.error_estimate)}"

    def _findings(self) -> list[str]:
        return [error_in_words(math.nan, self.error_estimate, self._tol)[0], _NOTE]

    def _saved(self, task: str, figures: dict[str, Any]) -> Record:
        figures |= {"error_bound": math.nan, "error_estimate": self.error_estimate}
        record = Record(task, self._network.name, figures, {"moments": self.moments})
        return _with_trains(record, self._network, [self._joint])


class TensorSteadyState(_TensorDistribution, SteadyState):
    """A `SteadyState` that is held as a tensor train."""

    error_note = _NOTE

    def __init__(self, network: Network, joint: Joint, error: float, info: dict[str, Any]) -> None:
        super().__init__(network, joint, error)
        self.info, self._solve = info, NoSolve(_NO_STATES)

    @cached_property
    def errors(self) -> pd.DataFrame:
        """No rows, since the counts are cut off by species and not by MEG."""
        return pd.DataFrame(index=pd.Index([], name="meg", dtype=object))

    def error_curves(self) -> NoReturn:
        """Not available: there are no MEGs."""
        raise ModelError(_NO_STATES.format("error curves"))

    def plot_errors(self, ax: Any = None, **style: Any) -> NoReturn:
        """Not available: there are no MEGs."""
        self.error_curves()

    def _record(self) -> Record:
        figures = {"states": self.info["states"], "error_note": _NOTE, "info": self.info}
        return self._saved("steady_state", figures)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        network, error = record.details["network"], record.number("error_estimate")
        return cls(network, next(Joint.read(record)), error, record.figures["info"])


class TensorSnapshot(_TensorDistribution, Snapshot):
    """A `Snapshot` that is held as a tensor train."""

    def __init__(self, network: Network, joint: Joint, error: float, time: float) -> None:
        super().__init__(network, joint, error)
        self.time = self._time = time

    def _summary(self) -> str:
        return f"time {self.time:g}, {super()._summary()}"

    def _findings(self) -> list[str]:
        return [f"At time {self.time:g}.", *super()._findings()]

    def _record(self) -> Record:
        return self._saved("distribution", {"time": self.time})

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        figures = record.number("error_estimate"), record.number("time")
        return cls(record.details["network"], next(Joint.read(record)), *figures)


class TensorTimeCourse(TimeCourse):
    """A `TimeCourse` of tensor trains. In `errors`, only `error_estimate` has values."""

    _snapshots: Sequence[TensorSnapshot]

    def _summary(self) -> str:
        error = error_in_brief(math.nan, self.errors["error_estimate"].max())
        times = f"{len(self._times)} times up to {self._times[-1]:g}"
        return f"tensor trains of {species_in_brief(self._network)} at {times}, {error}"

    def _findings(self) -> list[str]:
        finding = error_in_words(math.nan, self.errors["error_estimate"].max(), self._tol)[0]
        return [finding.replace("Error", "Error at every time"), _NOTE]

    def _record(self) -> Record:
        record = Record("time_course", self._network.name, {"info": self.info})
        record.tables.update(mean=self.mean, sd=self.sd, errors=self.errors)
        return _with_trains(record, self._network, [one._joint for one in self._snapshots])

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        network, errors = record.details["network"], record.table("errors")["error_estimate"]
        rows = zip(Joint.read(record), errors, errors.index, strict=True)
        return cls(network, [TensorSnapshot(network, *row) for row in rows], record.figures["info"])


def _with_trains(record: Record, network: Network, joints: Sequence[Joint]) -> Record:
    length = sum(core.size for joint in joints for core in joint.train.cores)
    record.tables["cores"] = LongTable(length, lambda: map(Joint.table, joints))
    record.details = {"network": network, "trains": [joint.layout() for joint in joints]}
    return record


def _weighted(values: Floats, chances: Floats) -> float:
    """A value that is not finite counts only if it is likelier than rounding."""
    counted = np.isfinite(values) | (chances > 1e-15)
    with np.errstate(all="ignore"):
        return float(values[counted] @ chances[counted])


def _whole_if_so(values: Floats) -> NDArray[Any]:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values
