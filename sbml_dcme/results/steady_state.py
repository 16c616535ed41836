"""The steady-state landscape with its error report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.expression import Expr, apply, depends_on_time, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import (
    MEG_HEADING,
    Accuracy,
    MegError,
    error_in_brief,
)
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.names import column_name, formulas
from sbml_dcme.results.questions import Checker, Question, read_condition, read_question
from sbml_dcme.results.records import Record
from sbml_dcme.results.tally import distinct_rows
from sbml_dcme.statespace.space import weighted_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITHOUT_MODEL = (
    "This result was saved without its model, so it has no {}. Solve the model again and save that."
)
_WITHOUT_CHAIN = "This result was saved from MPI ranks, so it has no {}. Solve with another method."
_Table = TypeVar("_Table", pd.DataFrame, pd.Series)

_CURVE_COLUMNS = [
    "meg", "size", "true_error", "boundary_probability", "a_priori_lower", "a_priori_upper",
]  # fmt: skip


class Solve(Protocol):
    """What a result asks of the solve behind it, only when the user wants it."""

    def generator(self) -> sparse.csc_matrix: ...

    def sensitivities(
        self, parameters: Sequence[Any], of: Any, landscape: bool
    ) -> pd.DataFrame: ...

    def dynamics(self) -> Dynamics: ...

    def saved(self) -> dict[str, Any]:
        """What it takes to repeat the solve on the same states, as plain data."""


class Dynamics(Protocol):
    """What follows from the rates between the states. Each answer comes with its estimated error.

    Vectors are in the order of the landscape's rows.
    """

    def committor(self, origin: Question, target: Question) -> tuple[Floats, float]: ...

    def switching(self, modes: Sequence[Expr]) -> tuple[Floats, float]: ...

    def relaxation_rates(self, count: int) -> tuple[NDArray[Any], float]: ...

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]: ...

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]: ...

    def flux(self, points: Integers, places: Integers) -> Floats: ...

    def entropy_production(self) -> float: ...


class NoSolve:
    """Stands for a solve of which nothing is kept. `refusal` has a {} for what was asked."""

    def __init__(self, refusal: str) -> None:
        self._refusal = refusal

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        raise ModelError(self._refusal.format(name.replace("_", " ")))


class SteadyState(Distribution):
    """The long-run distribution, with its estimated error and, where there is a proof, a bound.

    `error_estimate` and `error_bound` are total variation distances from the untruncated steady
    state; the bound is NaN where there is no proof, and `error_note` then says why.

    The tables of its dynamics have no proved error. Their `attrs` say so, with an estimate.
    """

    _keeps_digits = True
    _has_reactions = True

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        accuracy: Accuracy,
        info: dict[str, Any],
        solve: Solve,
        *,
        checker: Checker | None = None,
    ) -> None:
        super().__init__(network, states, probabilities, checker=checker)
        self._accuracy, self._solve = accuracy, solve
        self.error_estimate = accuracy.estimate
        self.error_bound = accuracy.bound
        self.error_note = accuracy.note
        self.info = info

    @cached_property
    def generator(self) -> sparse.csc_matrix:
        """The matrix A of dp/dt = A p, in the order of the landscape's rows."""
        return self._solve.generator()

    @cached_property
    def errors(self) -> pd.DataFrame:
        """One row per MEG: its size, and what was computed, estimated and proved at that size."""
        megs, a_priori = self._accuracy.megs, self._a_priori
        table = pd.DataFrame(
            {
                "size": [meg.size for meg in megs],
                "boundary_probability": [meg.boundary_probability for meg in megs],
                "a_priori_lower": [chain.lower[-1] for chain in a_priori],
                "a_priori_upper": [chain.upper[-1] for chain in a_priori],
                "tail_estimate": [meg.tail_estimate for meg in megs],
                "tail_bound": [chain.tail_bound for chain in a_priori],
            },
            index=pd.Index(self._accuracy.groups.names, name="meg"),
            dtype=float,
        )
        return table.astype({"size": np.int64})

    def sensitivities(
        self, *parameters: str, of: Any = None, landscape: bool = False
    ) -> pd.DataFrame:
        """The exact derivative of each species' mean (rows) by each parameter (columns).

        Args:
            parameters: their names; by default, all that have a value of their own.
            of: expressions such as "A*B" or "A > B" to take the means of instead, or a mapping
                from labels to them.
            landscape: give d probability / d parameter instead, beside the counts of each state.
        """
        return self._solve.sensitivities(parameters, of, landscape)

    def committor(self, origin: str, target: str) -> pd.DataFrame:
        """Each state's counts and `committor`: its chance of meeting `target` before `origin`.

        Both are conditions. Rows at the very edge of the landscape are less accurate than the rest.
        """
        ends = [self._timeless(read_condition(text, self._network)) for text in (origin, target)]
        chances, error = self._dynamics("committor").committor(*ends)
        names = self._network.species
        table = self._rows(slice(None)).iloc[:, :-1]
        table.columns = pd.Index([column_name(x, self._network, ["committor"]) for x in names])
        return _estimated(table.assign(committor=chances), error)

    def switching(self, *species: str) -> pd.DataFrame:
        """The mean time from each of the `modes` (rows) to each other (columns), in their order.

        A passage starts from the steady state at one mode's counts, and ends at the other's.
        """
        names, dynamics = (
            self._species_asked(species or self._network.species),
            self._dynamics("switching times"),
        )
        counts = [formulas(self._network).get(name, symbol(name)) for name in names]
        modes = [_at(counts, row) for row in self.modes(*names).to_numpy()[:, : len(names)]]
        times, error = dynamics.switching(modes)
        index = pd.RangeIndex(len(modes))
        return _estimated(pd.DataFrame(times, index.rename("from"), index.rename("to")), error)

    def flux(self, *species: str) -> pd.DataFrame:
        """The counts of these species' marginal, and a column `flux_<species>` for each.

        That is the net probability per time that passes the counts towards more of the species:
        the mean of what arrives and what goes on. It is 0 wherever detailed balance holds.
        """
        names, dynamics = (
            self._species_asked(species or self._network.species),
            self._dynamics("flux"),
        )
        columns = [self._counts(name) for name in names]
        for name, column in zip(names, columns, strict=True):
            if column.dtype.kind != "i":
                raise ModelError(f"A flux needs whole counts, unlike {name}. Name its species.")
        points, places = distinct_rows(columns)
        ours = [f"flux_{name}" for name in names]
        table = pd.DataFrame(points, columns=[column_name(x, self._network, ours) for x in names])
        table[ours] = dynamics.flux(points, places)
        return _estimated(table, math.nan)

    @cached_property
    def reaction_rates(self) -> pd.Series:
        """The mean number of firings per time of each channel."""
        self._require_reactions("reaction rates")
        network, rates = self._network, {}
        for channel, change in zip(network.channels, network.changes, strict=True):
            law = channel.law
            for column in np.flatnonzero(change < 0):
                enough = apply("ge", symbol(network.species[column]), -float(change[column]))
                law = apply("if", enough, law, 0.0)
            rates[channel.name] = self._answer(Question(f"the rate of {channel.name}", law))
        return pd.Series(rates, dtype=float, name="rate").rename_axis("channel")

    def entropy_production(self) -> float:
        """In nats per time: 0 at equilibrium, and infinite if a step is never taken backwards.

        Reversible reactions that change the counts alike are counted apart. The error is of the
        order of the landscape's, and is not proved.
        """
        return self._dynamics("entropy production").entropy_production()

    def relaxation_times(self, count: int = 3) -> pd.DataFrame:
        """The slowest ways in which a disturbance decays, slowest first.

        Each falls by a factor of e in its `time`, and oscillates with its `period`, which is
        infinite if it does not. A chain of few states may have fewer than `count`.
        """
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= 50:
            raise ModelError(
                f"`count` must be a whole number from 1 to 50, not {repr(count)[:80]}."
            )
        rates, error = self._dynamics("relaxation times").relaxation_rates(int(count))
        with np.errstate(divide="ignore"):
            table = pd.DataFrame({"time": 1 / rates.real, "period": 2 * np.pi / abs(rates.imag)})
        return _estimated(table, error)

    def autocorrelation(self, expression: str, lags: Any) -> pd.Series:
        """The correlation of an expression with itself after each lag; 1 at lag 0."""
        signal, points = (
            self._timeless(read_question(expression, self._network)),
            _points(lags, "lags"),
        )
        values, error = self._dynamics("autocorrelation").autocorrelation(signal, abs(points))
        index = pd.Index(points, name="lag")
        return _estimated(pd.Series(values, index, name="autocorrelation"), error)

    def spectrum(self, expression: str, frequencies: Any) -> pd.Series:
        """An expression's power at each angular frequency w.

        That is the integral of its autocovariance times exp(-iwt) over all t.
        """
        signal = self._timeless(read_question(expression, self._network))
        points = _points(frequencies, "frequencies")
        values, error = self._dynamics("spectrum").spectrum(signal, abs(points))
        index = pd.Index(points, name="frequency")
        return _estimated(pd.Series(values, index, name="spectrum"), error)

    def error_curves(self) -> pd.DataFrame:
        """The errors that each smaller size would have, with one row per `meg` and `size`.

        This landscape stands for the true one: `true_error` is its mass above a size, and
        `boundary_probability` its mass at the size.
        """
        self._require_reactions("error curves")
        parts = []
        names = self._accuracy.groups.names
        for name, meg, chain in zip(names, self._accuracy.megs, self._a_priori, strict=True):
            at = np.zeros(meg.size + 1)
            at[meg.lowest : meg.lowest + len(meg.marginal)] = meg.marginal
            above = np.append(np.cumsum(at[:0:-1])[::-1], 0.0)
            values = (name, np.arange(meg.size + 1), above, at, chain.lower, chain.upper)
            parts.append(pd.DataFrame(dict(zip(_CURVE_COLUMNS, values, strict=True))))
        return (
            pd.concat(parts, ignore_index=True) if parts else pd.DataFrame(columns=_CURVE_COLUMNS)
        )

    def plot_errors(self, ax: Axes | Sequence[Axes] | None = None, **style: Any) -> Any:
        """Draw `error_curves`, one panel per MEG. Returns the axes, or an array of several."""
        from sbml_dcme.results.plots import plot_error_curves

        self._require_reactions("error curves")
        if not self._accuracy.megs:
            raise ModelError("The network is closed: nothing is cut off, so there is no curve.")
        return plot_error_curves(self.error_curves(), ax, style)

    @cached_property
    def _a_priori(self) -> list[Any]:
        from sbml_dcme.meg.a_priori import a_priori

        sizes = [meg.size for meg in self._accuracy.megs]
        return a_priori(self._network, self._accuracy.groups, sizes)

    def _summary(self) -> str:
        error = error_in_brief(self.error_bound, self.error_estimate)
        return f"{self.info['states']:,} states, {error}"

    def _repr_html_(self) -> str:
        errors = self.errors.to_html(float_format="{:.3g}".format) if len(self.errors) else ""
        return f"{super()._repr_html_()}{errors}<p>{escape(self.error_note)}</p>"

    def _dynamics(self, asked: str) -> Dynamics:
        if isinstance(self._solve, NoSolve):
            getattr(self._solve, asked)
        return self._solve.dynamics()

    def _timeless(self, question: Question) -> Question:
        if depends_on_time(question.expression):
            raise ModelError(f"A steady state has no `time`, but {question.text[:80]!r} uses it.")
        return question

    def _has_flux(self) -> bool:
        return not isinstance(self._solve, NoSolve)

    def _flux_to_draw(self, names: Sequence[str]) -> pd.DataFrame:
        return self.flux(*names)

    def _require_reactions(self, asked: str) -> None:
        if not self._has_reactions:
            raise ModelError(_WITHOUT_MODEL.format(asked))

    def _findings(self) -> list[str]:
        findings = [*super()._findings(), self.error_note]
        if self.info.get("closed_classes", 1) > 1:
            findings.append(
                f"The network can end in {self.info['closed_classes']:,} separate sets of states. "
                "Each is weighted by the chance of ending there from the initial state."
            )
        return findings

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return super()._page_tables() | ({MEG_HEADING: self.errors} if len(self.errors) else {})

    def _record(self) -> Record:
        record = super()._record()
        record.task, record.tables["errors"] = "steady_state", self.errors
        record.figures.update(states=self.info["states"], error_note=self.error_note)
        record.figures["info"] = record.details["info"] = self.info
        if not isinstance(self._solve, NoSolve):
            record.details["solve"] = self._solve.saved()
        if not self._has_reactions:
            del record.details["network"]
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        result = super()._from_record(record)
        result.info = record.details.get("info", record.figures["info"])
        result.error_note = record.figures["error_note"]
        result.errors, result.moments = record.table("errors"), record.table("moments")
        result._keeps_digits = result.info["method"] != "petsc"
        result._has_reactions = "network" in record.details
        result._solve = NoSolve(_WITHOUT_CHAIN if result._has_reactions else _WITHOUT_MODEL)
        groups, megs = Groups(result._network.species, (), ()), []
        if result._has_reactions and len(result.errors):
            from sbml_dcme.meg.moieties import find_groups

            groups = find_groups(result._network)
        for name, weights in zip(groups.names, groups.open_weights, strict=True):
            row: Any = result.errors.loc[name]
            levels = weighted_counts(result._states, weights)
            marginal = np.bincount(levels - levels.min(), result._probabilities).astype(float)
            figures = row["boundary_probability"], row["tail_estimate"]
            megs.append(MegError(int(row["size"]), int(levels.min()), marginal, *figures))
        errors = result.error_estimate, result.error_bound, result.error_note
        result._accuracy = Accuracy(groups, tuple(megs), *errors)
        return result


def _estimated(table: _Table, error: float) -> _Table:
    note = "Its error is not proved."
    if not math.isnan(error):
        note = f"Its error is about {error:.1e} (an estimate, not proved)."
    table.attrs.update(error_estimate=error, error_bound=math.nan, error_note=note)
    return table


def _at(counts: Sequence[Expr], values: Floats) -> Expr:
    """The condition that each count has its value, up to the rounding of a rule."""
    pairs = zip(counts, values.tolist(), strict=True)
    each = [apply("le", apply("abs", count - value), 1e-13 * abs(value)) for count, value in pairs]
    return reduce(partial(apply, "and"), each)


def _points(given: Any, name: str) -> Floats:
    try:
        points = np.array(given, ndmin=1)
        if points.ndim == 1 and points.dtype.kind in "iuf" and np.isfinite(points).all():
            return points.astype(float)
    except ValueError:
        pass
    raise ModelError(f"`{name}` must be finite numbers, as in [0, 1, 2], not {repr(given)[:80]}.")
