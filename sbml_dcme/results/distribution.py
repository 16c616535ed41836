"""A probability distribution over the states of a network.

All that it answers comes from `_mean` and `marginal`, except what needs the states one by one.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from html import escape
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import entr

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, depends_on_time
from sbml_dcme.network.network import Network
from sbml_dcme.results.accuracy import error_in_brief, error_in_words
from sbml_dcme.results.modes import Modes, Noise, find_modes
from sbml_dcme.results.names import (
    column_name,
    formulas,
    ids_asked,
    species_in_brief,
    varying_formulas,
)
from sbml_dcme.results.questions import (
    Checker,
    Question,
    Ratios,
    StoredErrors,
    read_condition,
    read_question,
)
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture, Result, made_from, network_in
from sbml_dcme.results.tables import LongTable, in_parts
from sbml_dcme.results.tally import tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["MODES_HEADING", "Distribution", "column_name", "generator_for", "split_landscape"]

MODES_HEADING = "Modes of {}, with the weight of each basin and the barrier ln(peak / pass)"


def _moments_table(names: Sequence[str], means: Any, variances: Any) -> pd.DataFrame:
    """The table of `Distribution.moments`."""
    table = pd.DataFrame(
        {"mean": means, "sd": np.sqrt(variances), "variance": variances},
        index=pd.Index(list(names), name="species"),
        dtype=float,
    )
    table["fano"] = table["variance"] / table["mean"].where(table["mean"] != 0)
    return table


class Distribution(Result):
    """The probability of each state, and what follows from it.

    `error_bound` (proved, or NaN) and `error_estimate` are errors in total variation.
    """

    error_bound = math.nan
    error_estimate = 0.0
    _checker: Checker | None = None
    _keeps_digits = False
    _time: float | None = None

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        time: float | None = None,
        *,
        checker: Checker | None = None,
    ) -> None:
        self._network, self._states, self._probabilities = network, states, probabilities
        self._time, self._checker = time, checker

    @cached_property
    def landscape(self) -> pd.DataFrame:
        """One row per state: a column of counts per species, then `probability`."""
        return self._rows(slice(None))

    def marginal(self, *species: str) -> pd.DataFrame:
        """The landscape of these species or rule-defined values alone, sorted."""
        names = self._species_asked(species)
        columns, sums = self._tally([self._counts(name) for name in names])
        return self._table(names, columns, sums)

    @cached_property
    def moments(self) -> pd.DataFrame:
        """The `mean`, `sd`, `variance` and `fano` factor of each species and rule that can vary."""
        names = [*self._network.species, *varying_formulas(self._network, self._time is not None)]
        means, variances = [], []
        for name in names:
            mean, values = self._centred(name)
            means.append(mean)
            with np.errstate(all="ignore"):
                variances.append(self._average(np.square(values, out=values)))
        return _moments_table(names, means, variances)

    @cached_property
    def covariance(self) -> pd.DataFrame:
        """The covariance of each pair of the rows of `moments`."""
        names = self.moments.index
        matrix = np.diag(self.moments["variance"].to_numpy())
        for row, name in enumerate(names):
            deviations = self._centred(name)[1]
            for column, mean in enumerate(self.moments["mean"].iloc[:row]):
                with np.errstate(all="ignore"):
                    products = deviations * (self._counts(names[column]) - mean)
                matrix[row, column] = matrix[column, row] = self._average(products)
        return pd.DataFrame(matrix, index=names, columns=list(names))

    def probability(self, condition: str) -> float:
        """The probability that a condition such as `"A > B and C == 0"` holds."""
        return min(1.0, self._answer(read_condition(condition, self._network)))

    def expectation(self, expression: str) -> float:
        """The mean of an expression such as `"A*B"`."""
        return self._answer(read_question(expression, self._network))

    def bounds(self, question: str, *, rtol: float = 1e-6) -> tuple[float, float]:
        """A proved interval for a condition's probability or a polynomial's mean, such as "X^2".

        It solves further until the interval is narrower than `rtol` of its ends, and leaves this
        result unchanged. Without a proof it warns and gives NaNs.
        """
        if isinstance(rtol, bool) or not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
            raise ModelError(f"`rtol` must be a number between 0 and 1, not {repr(rtol)[:80]}.")
        checker = self._checker or StoredErrors()
        return checker.bounds(self, read_question(question, self._network), float(rtol))

    def given(self, condition: str) -> Distribution:
        """The distribution among the states that meet a condition such as `"On == 1"`.

        Its error figures are this one's over the probability of the condition.
        """
        question = read_condition(condition, self._network)
        holds = self._values(question.expression) != 0
        share = float(self._probabilities[holds].sum())
        if not share > 0:
            raise ModelError(
                f"No state of this result that can occur meets {condition[:80]!r}. Check the "
                "condition; if it is only rare, solve with a smaller `tol`."
            )
        result = Conditional(
            self._network, self._states[holds], self._probabilities[holds] / share, self._time
        )
        result.condition, result._keeps_digits = condition, self._keeps_digits
        result.error_bound = float(np.minimum(1.0, self._proved / share))
        result.error_estimate = float(np.minimum(1.0, self.error_estimate / share))
        result._checker = StoredErrors(partial(Ratios, self, question) if self._checker else None)
        if result._error > 0.01:
            warn(
                f"{condition[:80]!r} has a probability of only {share:.1e}, so the distribution "
                f"given it may be off by {result._error:.1e}. Solve with "
                f"tol={max(share * 1e-6, 1e-250):.0e}.",
                AccuracyWarning,
            )
        return made_from(result, self._model)

    def sample(self, cells: int, seed: Any = None) -> pd.DataFrame:
        """The counts of independent cells, a row each; with their `time`, if there is one."""
        random = generator_for(cells, seed)
        chances = self._probabilities / self._probabilities.sum()
        table = self._rows(random.choice(len(chances), int(cells), p=chances))
        if self._time is not None:
            table.insert(0, "time", self._time)
        return table.drop(columns="probability")

    def entropy(self, *species: str) -> float:
        """The entropy of these species' joint distribution, in nats; by default, of all."""
        if not species:
            return self._average(-np.log(np.maximum(self._probabilities, math.ulp(0)))) + 0.0
        return float(entr(self.marginal(*species)["probability"]).sum()) + 0.0

    def mutual_information(self, a: str | Sequence[str], b: str | Sequence[str]) -> float:
        """What one species, or a list of them, tells of another, in nats."""
        first, second = self._species_asked([a]), self._species_asked([b])
        joint = self.entropy(*dict.fromkeys(first + second))
        return max(0.0, self.entropy(*first) + self.entropy(*second) - joint)

    def modes(self, *species: str) -> pd.DataFrame:
        """The modes of these species' marginal, heaviest first; by default, of the landscape.

        Each has its counts, its `probability`, the `weight` of its basin, and its `barrier`: the
        natural logarithm of its probability over that of its highest pass, infinite without one.
        """
        names = self._species_asked(species or self._network.species)
        table = self._bare_marginal(names)
        modes = self._modes(names, table)
        table = table.iloc[modes.rows].reset_index(drop=True)
        table.columns = pd.Index(
            [*(column_name(x, self._network, ("weight", "barrier")) for x in names), "probability"]
        )
        return table.assign(weight=modes.weights, barrier=modes.barriers)

    def plot(
        self,
        *species: str,
        ax: Axes | None = None,
        log: bool = False,
        modes: bool = False,
        flux: bool = False,
        by: str | Sequence[str] | None = None,
        **style: Any,
    ) -> Axes:
        """Draw the marginal of one species or two; by default, of those that vary most.

        Args:
            log: for one species a logarithmic axis, and for two a map of -log10 probability.
            modes: mark each mode, with the weight of its basin.
            flux: draw streamlines of a steady state's flux, for two species.
            by: split one species by the counts of others, such as the states of its promoter.
            style: for matplotlib, such as `label`, `color` or `cmap`.
        """
        from sbml_dcme.results.landscape_plots import plot_landscape

        return plot_landscape(self, species, ax, style, log=log, modes=modes, flux=flux, by=by)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self._network.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>{type(self).__name__}</b> of {escape(self._network.name)}"
        table = self._named_moments().to_html(max_rows=20)
        return f"<p>{title}: {escape(self._summary())}</p>{table}"

    def _summary(self) -> str:
        return f"{len(self._probabilities):,} states of {species_in_brief(self._network)}"

    def _bare_marginal(self, names: Sequence[str]) -> pd.DataFrame:
        """The counts and `probability`, without the band that a simulation adds."""
        return self.marginal(*names).iloc[:, : len(names) + 1]

    def _answer(self, question: Question) -> float:
        value = self._mean(question.expression)
        return self._checker.answer(self, question, value) if self._checker else value

    def _mean(self, expression: Expr) -> float:
        """The mean over the listed states."""
        return self._average(self._values(expression))

    def _span(self, expression: Expr) -> float:
        """The largest size of an expression on the states that can occur."""
        return float(np.abs(self._values(expression)[self._probabilities > 0]).max(initial=0))

    def _average(self, values: Floats) -> float:
        """The mean of a value per state. States of probability 0 do not count, even at NaN."""
        possible = self._probabilities > 0
        with np.errstate(all="ignore"):
            terms = np.multiply(values, self._probabilities, np.zeros(len(values)), where=possible)
            return float(terms.sum())

    def _centred(self, name: str) -> tuple[float, Floats]:
        """The mean of a species, and its deviation from that at each state."""
        values = self._counts(name).astype(np.float64)
        with np.errstate(all="ignore"):
            rough = self._average(values)
            # The second pass makes the mean of a constant exact, and so its variance 0.
            mean = rough + self._average(values - rough)
            values -= mean
        return mean, values

    def _tally(self, columns: Sequence[NDArray[Any]]) -> tuple[list[NDArray[Any]], Floats]:
        return tally(columns, self._probabilities)

    def _values(self, expression: Expr) -> Floats:
        if self._time is None and depends_on_time(expression):
            raise ModelError("This distribution belongs to no one time, so nothing may use `time`.")
        bound = self._network.bind(expression)
        return evaluate_on_states(bound, self._network.species, self._states, self._time or 0.0)

    def _counts(self, name: str) -> NDArray[Any]:
        if name in self._network.species:
            return self._states[:, self._network.species.index(name)]
        values = self._values(formulas(self._network)[name])
        whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
        return values.astype(np.int64) if whole else values

    def _species_asked(self, species: Sequence[Any]) -> list[str]:
        return ids_asked(species, self._network)

    def _widest(
        self, most: int, without: Sequence[str] = (), even_narrow: bool = False
    ) -> list[str]:
        """The species that vary most, in the model's order."""
        spread = self.moments["sd"].loc[[x for x in self._network.species if x not in without]]
        widest = spread[(spread >= spread.max() / 20) | even_narrow].nlargest(most).index
        return [name for name in spread.index if name in widest]

    def _rows(self, rows: slice | Integers) -> pd.DataFrame:
        counts = [column.astype(np.int64) for column in self._states[rows].T]
        return self._table(self._network.species, counts, self._probabilities[rows].copy())

    def _table(
        self, names: Sequence[str], counts: Sequence[NDArray[Any]], sums: Floats
    ) -> pd.DataFrame:
        columns = [column_name(name, self._network) for name in names]
        data = dict(zip([*columns, "probability"], [*counts, sums], strict=True))
        return pd.DataFrame(data, copy=False)

    @property
    def _proved(self) -> float:
        """The bound on the distance from the true distribution, or NaN."""
        return self.error_bound

    @property
    def _error(self) -> float:
        """The lesser of the two error figures."""
        return float(np.fmin(self._proved, self.error_estimate))

    def _noise(self) -> Noise:
        return Noise(max(self._error, 1e-13), self._keeps_digits)

    def _modes(self, names: Sequence[str], marginal: pd.DataFrame) -> Modes:
        *columns, probabilities = (marginal[column].to_numpy() for column in marginal)
        network = self._network
        if network.channels and set(names) <= set(network.species):
            jumps = network.changes[:, [network.species.index(name) for name in names]]
        else:
            jumps = 2 * np.eye(len(names), dtype=np.int64)
        return find_modes(columns, probabilities, jumps, self._noise())

    def _flux_to_draw(self, names: Sequence[str]) -> pd.DataFrame:
        raise ModelError("Only a steady state has a `flux` to draw.")

    def _landscape_in_parts(self) -> LongTable:
        return in_parts(len(self._probabilities), self._rows)

    def _record(self) -> Record:
        return Record(
            "distribution",
            self._network.name,
            {
                "states": len(self._probabilities),
                "error_bound": self.error_bound,
                "error_estimate": self.error_estimate,
            },
            {"landscape": self._landscape_in_parts(), "moments": self.moments},
            {"network": self._network, "time": self._time, "keeps_digits": self._keeps_digits},
        )

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        table, result = record.table("landscape"), cls.__new__(cls)
        network, time = network_in(record, table.columns[:-1]), record.details.get("time")
        Distribution.__init__(result, network, *split_landscape(table), time)
        result.error_bound = record.number("error_bound")
        result.error_estimate = record.number("error_estimate")
        result._checker = StoredErrors()
        result._keeps_digits = record.details.get("keeps_digits", False)
        return result

    def _findings(self) -> list[str]:
        return error_in_words(self._proved, self.error_estimate, self._tol)

    def _named_moments(self) -> pd.DataFrame:
        return self.moments.rename(index=self._network.label)

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        names = self._widest(2)
        heading = MODES_HEADING.format(" and ".join(map(self._network.label, names)))
        modes = self.modes(*names).rename(columns=self._network.label)
        return {heading: modes, "Molecule counts": self._named_moments()}

    def _pictures(self) -> dict[str, Picture]:
        from sbml_dcme.results.landscape_plots import pictures_of

        return pictures_of(self)

    def _has_flux(self) -> bool:
        return False


class Conditional(Distribution):
    """The distribution among the states that meet a `condition`."""

    condition: str

    def _summary(self) -> str:
        error = error_in_brief(self.error_bound, self.error_estimate)
        return f"given {self.condition[:60]}, {len(self._probabilities):,} states, {error}"

    def _findings(self) -> list[str]:
        return [f"Given {self.condition}.", *super()._findings()]

    def _record(self) -> Record:
        record = super()._record()
        record.figures["condition"] = self.condition
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        result = super()._from_record(record)
        result.condition = record.figures["condition"]
        return result


def split_landscape(table: pd.DataFrame) -> tuple[NDArray[Any], Floats]:
    """The states and the probabilities of a saved landscape."""
    counts, probabilities = table.iloc[:, :-1].to_numpy(), table["probability"].to_numpy(float)
    if (
        counts.dtype.kind != "i"
        or probabilities.min() < 0
        or not abs(probabilities.sum() - 1) < 1e-6
    ):
        raise ValueError("the landscape is not whole counts with probabilities that sum to 1")
    return counts.astype(np.int32 if counts.max() < 2**31 else np.int64), probabilities


def generator_for(cells: Any, seed: Any) -> np.random.Generator:
    """The random numbers for a sample, once its options are checked."""
    whole = isinstance(cells, Integral) or (isinstance(cells, Real) and float(cells).is_integer())
    if not whole or isinstance(cells, bool) or not 0 <= int(cells) <= 10**9:
        raise ModelError(f"`cells` must be a whole number from 0 to 1e9, not {repr(cells)[:80]}.")
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"`seed` must be a whole number that is not negative, not {repr(seed)[:80]}."
        ) from None
