"""The steady-state landscape with its error report."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from functools import cached_property, partial, reduce
from html import escape
from typing import TYPE_CHECKING, Any, Protocol, Self, TypeVar, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.importer.variation import only_for_one_cell
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.expression import Expr, apply, depends_on_time, symbol
from sbml_dcme.options import check_numbers, check_times, check_whole
from sbml_dcme.results.accuracy import (
    MEG_HEADING,
    MegError,
)
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.listed import in_species_order
from sbml_dcme.results.names import column_name, formula_of, ids_asked
from sbml_dcme.results.questions import ErrorControl, Question, read_condition, read_question
from sbml_dcme.results.records import Record
from sbml_dcme.results.representation import Representation
from sbml_dcme.results.result import Picture, made_from
from sbml_dcme.results.tables import write_parts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITHOUT_MODEL = "it was saved without its model. Solve the model again and save that."
_WITHOUT_RATES = 'the method that made it keeps no rates between states. Solve with method="auto".'
_Table = TypeVar("_Table", pd.DataFrame, pd.Series)

_CURVE_COLUMNS = [
    "meg", "size", "true_error", "boundary_probability", "a_priori_lower", "a_priori_upper",
]  # fmt: skip


class Dynamics(Protocol):
    """What a method can work out from a steady state, only when the user wants it.

    A method gives an object with any of these, and the result refuses what it lacks. Vectors are in
    the order of the landscape's rows, and a float beside an answer is its estimated error.
    """

    def generator(self) -> sparse.csc_matrix: ...

    def sensitivities(
        self, parameters: Sequence[Any], of: Any, landscape: bool
    ) -> pd.DataFrame: ...

    def committor(self, origin: Question, target: Question) -> tuple[Floats, float]: ...

    def switching(self, modes: Sequence[Expr]) -> tuple[Floats, float]: ...

    def relaxation_times(self, count: int) -> tuple[NDArray[Any], float]:
        """The slowest rates of decay, which may be complex."""

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]: ...

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]: ...

    def noise_shares(self, signal: Question) -> tuple[Floats, float]:
        """By channel of the network."""

    def flux(self, names: Sequence[str]) -> tuple[Integers, Floats]:
        """The rows of these species' marginal, and the flux of each (columns) there."""

    def entropy_production(self) -> float: ...

    def dwell_time(self, condition: Question, times: Floats | None) -> FirstPassage: ...

    def at(self, phase: float) -> Distribution: ...

    def saved(self) -> dict[str, Any]:
        """Plain data for `Method.reopen` of the method that its key "method" names."""


class SteadyState(Distribution):
    """The long-run distribution, with its estimated error and, where there is a proof, a bound.

    It answers all that a `Distribution` does. Where `error_bound` is NaN, `error_note` says why.
    `info` says what the solve did.

    Switching times, spectra and the other tables of its dynamics have no proved error. Each has an
    estimate in `attrs["error_estimate"]`.
    """

    _has_reactions = True

    def __init__(
        self,
        law: Representation,
        info: dict[str, Any],
        dynamics: object = None,
        control: ErrorControl | None = None,
    ) -> None:
        super().__init__(law, control)
        self.info, self._dynamics = info, dynamics

    @property
    def error_note(self) -> str:
        """In words, what is proved of the error, or why nothing is."""
        return self.representation.accuracy.note

    @property
    def local_landscape(self) -> pd.DataFrame:
        """The rows of the landscape that this MPI rank holds; without MPI, all of them."""
        return self._listed("landscape", whole=False).landscape()

    def write_landscape(self, folder: str | os.PathLike[str]) -> None:
        """Write one Parquet part per MPI rank into the folder that rank 0 names.

        The folder appears whole or not at all, and replaces one that holds only such parts.
        """
        write_parts(self._listed("landscape", whole=False).table(), self._ranks, folder)

    @cached_property
    def generator(self) -> sparse.csc_matrix:
        """The matrix A of dp/dt = A p, in the order of the landscape's rows."""
        return self._having("generator").generator()

    @cached_property
    def errors(self) -> pd.DataFrame:
        """One row per MEG: its size, and what was computed, estimated and proved at that size."""
        accuracy, a_priori = self.representation.accuracy, self._a_priori
        megs, names = accuracy.megs, accuracy.groups.names if accuracy.groups else []
        table = pd.DataFrame(
            {
                "size": [meg.size for meg in megs],
                "boundary_probability": [meg.boundary_probability for meg in megs],
                "a_priori_lower": [chain.lower[-1] for chain in a_priori],
                "a_priori_upper": [chain.upper[-1] for chain in a_priori],
                "tail_estimate": [meg.tail_estimate for meg in megs],
                "tail_bound": [chain.tail_bound for chain in a_priori],
            },
            index=pd.Index(names, name="meg"),
            dtype=float,
        )
        return table.astype({"size": np.int64})

    def at(self, phase: float) -> Distribution:
        """For a solve with a `period`, the distribution at this time of the cycle."""
        if not hasattr(self._dynamics, "at"):
            raise ModelError("This steady state has no phases. Solve with `period` to get them.")
        (phase,) = check_numbers("phase", [phase]).tolist()
        return made_from(self._having("at").at(phase), self._model, self._tol)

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
        return self._having("sensitivities").sensitivities(parameters, of, landscape)

    def committor(self, origin: str, target: str) -> pd.DataFrame:
        """Each state's counts and `committor`: its chance of meeting `target` before `origin`.

        Both are conditions. Rows at the very edge of the landscape are less accurate than the rest.
        """
        ends = [self._timeless(read_condition(text, self._network)) for text in (origin, target)]
        chances, error = self._having("committor").committor(*ends)
        names = self._network.species
        table = self._listed("committor").rows().iloc[:, :-1]
        table.columns = pd.Index([column_name(x, self._network, ["committor"]) for x in names])
        return _estimated(table.assign(committor=chances), error)

    def switching(self, *species: str) -> pd.DataFrame:
        """The mean time from each of the `modes` (rows) to each other (columns), in their order.

        A passage starts from the steady state at one mode's counts, and ends at the other's.
        """
        names = ids_asked(species or self._network.species, self._network)
        dynamics, counts = self._having("switching"), [formula_of(x, self._network) for x in names]
        modes = [_at(counts, row) for row in self.modes(*names).to_numpy()[:, : len(names)]]
        times, error = dynamics.switching(modes)
        index = pd.RangeIndex(len(modes))
        return _estimated(pd.DataFrame(times, index.rename("from"), index.rename("to")), error)

    def dwell_time(self, condition: str, times: Any = None) -> FirstPassage:
        """How long a stay in a condition such as `"O1 + O2 == 1"` lasts, from entering to leaving.

        `times` are those for its `cdf`; by default they run from the shortest stays to the longest.
        """
        question = self._timeless(read_condition(condition, self._network))
        times = None if times is None else check_times(times)
        return made_from(
            self._having("dwell_time").dwell_time(question, times), self._model, self._tol
        )

    def flux(self, *species: str) -> pd.DataFrame:
        """The counts of these species' marginal, and a column `flux_<species>` for each.

        That is the net probability per time that passes the counts towards more of the species:
        the mean of what arrives and what goes on. It is 0 wherever detailed balance holds.
        """
        names = ids_asked(species or self._network.species, self._network)
        points, field = self._having("flux").flux(names)
        ours = [f"flux_{name}" for name in names]
        table = pd.DataFrame(points, columns=[column_name(x, self._network, ours) for x in names])
        table[ours] = field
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
            rates[channel.name] = self._control.answer(Question(f"the rate of {channel.name}", law))
        return pd.Series(rates, dtype=float, name="rate").rename_axis("channel")

    def entropy_production(self) -> float:
        """In nats per time: 0 at equilibrium, and infinite if a step is never taken backwards.

        Reversible reactions that change the counts alike are counted apart. The error is of the
        order of the landscape's, and is not proved.
        """
        return self._having("entropy_production").entropy_production()

    def relaxation_times(self, count: int = 3) -> pd.DataFrame:
        """The slowest ways in which a disturbance decays, slowest first.

        Each falls by a factor of e in its `time`, and oscillates with its `period`, which is
        infinite if it does not. A chain of few states may have fewer than `count`.
        """
        count = check_whole("count", count, most=50)
        rates, error = self._having("relaxation_times").relaxation_times(count)
        with np.errstate(divide="ignore"):
            table = pd.DataFrame({"time": 1 / rates.real, "period": 2 * np.pi / abs(rates.imag)})
        return _estimated(table, error)

    def autocorrelation(self, expression: str, lags: Any) -> pd.Series:
        """The correlation of an expression with itself after each lag; 1 at lag 0."""
        signal = self._timeless(read_question(expression, self._network))
        points = check_numbers("lags", lags)
        values, error = self._having("autocorrelation").autocorrelation(signal, abs(points))
        index = pd.Index(points, name="lag")
        return _estimated(pd.Series(values, index, name="autocorrelation"), error)

    def spectrum(self, expression: str, frequencies: Any) -> pd.Series:
        """An expression's power at each angular frequency w.

        That is the integral of its autocovariance times exp(-iwt) over all t.
        """
        signal = self._timeless(read_question(expression, self._network))
        points = check_numbers("frequencies", frequencies)
        values, error = self._having("spectrum").spectrum(signal, abs(points))
        index = pd.Index(points, name="frequency")
        return _estimated(pd.Series(values, index, name="spectrum"), error)

    def noise_shares(self, expression: str) -> pd.Series:
        """The share of an expression's variance that each channel's random firings cause.

        A firing moves the expected future of the expression. A channel's part is its rate times
        the square of that move, summed over all later times. The shares sum to 1.
        """
        signal = self._timeless(read_question(expression, self._network))
        shares, error = self._having("noise_shares").noise_shares(signal)
        index = pd.Index([channel.name for channel in self._network.channels], name="channel")
        return _estimated(pd.Series(shares, index, name="share"), error)

    def error_curves(self) -> pd.DataFrame:
        """The errors that each smaller size would have, with one row per `meg` and `size`.

        This landscape stands for the true one: `true_error` is its mass above a size, and
        `boundary_probability` its mass at the size.
        """
        self._require_reactions("error curves")
        accuracy, parts = self.representation.accuracy, []
        if accuracy.groups is None:
            raise self._lack("error curves")
        for name, meg, chain in zip(
            accuracy.groups.names, accuracy.megs, self._a_priori, strict=True
        ):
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

        if (curves := self.error_curves()).empty:
            raise ModelError("The network is closed: nothing is cut off, so there is no curve.")
        return plot_error_curves(curves, ax, style)

    @cached_property
    def _a_priori(self) -> list[Any]:
        from sbml_dcme.meg.a_priori import a_priori

        accuracy = self.representation.accuracy
        sizes = [meg.size for meg in accuracy.megs]
        return a_priori(self._network, accuracy.groups, sizes) if accuracy.groups else []

    def _repr_html_(self) -> str:
        errors = self.errors.to_html(float_format="{:.3g}".format) if len(self.errors) else ""
        return f"{super()._repr_html_()}{errors}<p>{escape(self.error_note)}</p>"

    def _having(self, ability: str) -> Dynamics:
        if not hasattr(self._dynamics, ability):
            raise self._lack(ability.replace("_", " "))
        return cast(Dynamics, self._dynamics)

    def _lack(self, asked: str) -> ModelError:
        cause = self.representation.limitation or _WITHOUT_RATES
        if asked == "noise shares" and self.info.get("method") in ("coarse", "simulation", "leap"):
            cause = 'this method does not find them. method="lna" does, by linear noise.'
        if "period" in self.info:
            cause = "it is a mixture over the phases of a cycle, in which the rates differ."
        elif self._network.delays:
            cause = "that needs a list of states, which a model with a delay does not have."
        elif self._network.variation:
            return only_for_one_cell(self._network, f"Asking for the {asked}")
        return ModelError(
            f"This result has no {asked}, since {cause if self._has_reactions else _WITHOUT_MODEL}"
        )

    def _require_reactions(self, asked: str) -> None:
        if not self._has_reactions:
            raise self._lack(asked)

    def _timeless(self, question: Question) -> Question:
        if depends_on_time(question.expression):
            raise ModelError(f"A steady state has no `time`, but {question.text[:80]!r} uses it.")
        return question

    def _findings(self) -> list[str]:
        findings = super()._findings()
        if "period" in self.info:
            findings.append(
                f"This is the mixture over a cycle of length {self.info['period']:g}, as seen in a "
                f"{self.info['sampling']}."
            )
        if self.info.get("closed_classes", 1) > 1:
            findings.append(
                f"The network can end in {self.info['closed_classes']:,} separate sets of states. "
                "Each is weighted by the chance of ending there from the initial state."
            )
        return findings

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return super()._page_tables() | ({MEG_HEADING: self.errors} if len(self.errors) else {})

    def _pictures(self, with_flux: bool = True) -> dict[str, Picture]:
        return super()._pictures(with_flux and hasattr(self._dynamics, "flux"))

    def _record(self) -> Record:
        record = super()._record()
        record.task, record.tables["errors"] = "steady_state", self.errors
        record.figures.update(states=self.info.get("states"), error_note=self.error_note)
        record.figures["info"] = record.details["info"] = self.info
        if hasattr(self._dynamics, "saved"):
            record.details["solve"] = self._having("saved").saved()
        if not self._has_reactions:
            del record.details["network"]
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        errors, note = record.table("errors"), record.figures["error_note"]
        report = _meg_report(record, errors) if record.representation == "listed" else {}
        law = cls._law_in(record, note=note, **report)
        result = cls(law, record.details.get("info", record.figures["info"]))
        result.errors, result.moments = errors, record.table("moments")
        result._has_reactions = "network" in record.details
        return result


def resume(result: SteadyState, dynamics: object, control: ErrorControl | None = None) -> None:
    """Give a reopened result what its method can work out again."""
    result._dynamics, result._control = dynamics, control or result.representation


def _meg_report(record: Record, errors: pd.DataFrame) -> dict[str, Any]:
    """The `groups` and `megs` of a saved landscape's `Accuracy`."""
    if "network" not in record.details:
        return {}
    from sbml_dcme.meg.moieties import find_groups

    network, table, megs = record.details["network"], record.table("landscape"), []
    groups = find_groups(network) if len(errors) else Groups(network.species, (), ())
    for name, weights in zip(groups.names, groups.open_weights, strict=True):
        row: Any = errors.loc[name]
        levels = in_species_order(table, network).to_numpy() @ weights
        marginal = np.bincount(levels - levels.min(), table["probability"]).astype(float)
        figures = row["boundary_probability"], row["tail_estimate"]
        megs.append(MegError(int(row["size"]), int(levels.min()), marginal, *figures))
    return {"groups": groups, "megs": tuple(megs)}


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
