"""A model fitted to cells."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from sbml_dcme.errors import ModelError, ModelWarning, collecting, listing, warn
from sbml_dcme.importer.model import Model
from sbml_dcme.network.names import id_of
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture, Result
from sbml_dcme.results.tables import column_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels = Axes | Sequence[Axes] | None

CAUTION = (
    "A standard error describes the likelihood only close to the estimate, and only if the model "
    "is right. The limits to report are the intervals from the profile likelihood."
)
LIMITED = "limited_by"
"""The column of intervals that says which ends depend on the bounds of which parameters."""

_USUAL_LEVEL = 0.95


def labelled(of: Any, parameters: Iterable[str]) -> Mapping[Any, Any]:
    """Formulas by label, from a mapping, several formulas or one; by default the parameters."""
    if isinstance(of, Mapping):
        return of
    of = list(parameters) if of is None else of
    return {text: text for text in (of if isinstance(of, list | tuple | pd.Index) else [of])}


class Estimates(NamedTuple):
    """What is known of one maximum of the likelihood, with the `doubts` that go with it."""

    parameters: pd.DataFrame
    log_likelihood: float
    model: Model
    converged: bool
    info: dict[str, Any]
    covariance: pd.DataFrame
    histograms: pd.DataFrame | None
    doubts: Sequence[Warning] = ()


class Inquiry(Protocol):
    """The likelihood behind a fit. Its last methods are those of `Fit`."""

    @property
    def moves(self) -> int:
        """How often a profile has led to a higher maximum, which has other `estimates`."""

    @property
    def is_quick(self) -> bool:
        """Whether intervals would take no more than about a minute."""

    def estimates(self) -> Estimates: ...
    def intervals(self, level: float, of: Any) -> pd.DataFrame: ...
    def profile(self, name: str) -> pd.DataFrame: ...
    def goodness(self, seed: Any) -> pd.DataFrame: ...
    def posterior(self, draws: int, priors: Any, seed: Any) -> pd.DataFrame: ...


class Fit(Result):
    """A model that was fitted to cells.

    `parameters` has the `estimate` and `standard_error` of each free parameter, and `model` is the
    model with those estimates in it.

    Standard errors and the `covariance` come from the expected Fisher information. `converged` says
    whether the search reached a maximum of the `log_likelihood`, or the top of a ridge. `info` has
    the `method` ("generating function" or "listed"), the numbers of `cells`, `states` and
    `evaluations`, the `log_likelihood_error`, any `ridge`, the columns that gave `conditions`, the
    `unused_columns`, and what became of each of the `starts`.

    If `intervals` or `profile` meets a higher likelihood, the fit moves there and warns that it
    has. It is saved with the intervals, profiles, goodness and draws that have been asked for.
    """

    _tables_first = True

    def __init__(self, estimates: Estimates, inquiry: Inquiry | None) -> None:
        self._inquiry = inquiry
        self._take(estimates)

    def _take(self, estimates: Estimates) -> None:
        """Become the fit of these estimates, of which nothing has been asked yet."""
        self.parameters, self.log_likelihood = estimates.parameters, estimates.log_likelihood
        self.converged, self.info = estimates.converged, estimates.info
        self.covariance, self._histograms = estimates.covariance, estimates.histograms
        self.model = self._model = estimates.model
        self._name = self.model.name if self.model else ""
        self._warnings = tuple(map(str, estimates.doubts))
        self._intervals: dict[tuple[float, str, Any], pd.Series] = {}  # by level, formula, label
        self._profiles: dict[str, pd.DataFrame] = {}
        self._goodness: pd.DataFrame | None = None
        self._goodness_seed: int | None = None
        self._draws: pd.DataFrame | None = None

    @property
    def aic(self) -> float:
        """Akaike's criterion. Among models of the same cells, the lowest is preferred."""
        return 2 * len(self.parameters) - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """The Bayesian criterion, which charges more for each parameter."""
        return math.log(self.info["cells"]) * len(self.parameters) - 2 * self.log_likelihood

    def intervals(self, level: float = 0.95, of: Any = None) -> pd.DataFrame:
        """The `estimate`, `lower` and `upper` end of each parameter, by profile likelihood.

        An end is 0 or infinity where the data set no limit within the bounds of the search. If an
        end depends on those bounds, a warning and a further column `limited_by` say so. `of` gives
        other quantities instead, as in {"burst": "ks/koff"}.
        """
        formulas = labelled(of, self.parameters.index)
        if self._inquiry:
            table = self._answer(lambda inquiry: inquiry.intervals(level, formulas))
            for formula, (label, row) in zip(formulas.values(), table.iterrows(), strict=True):
                self._intervals[level, formula, label] = row
            return table
        saved = {x: row for (own, x, _), row in self._intervals.items() if own == level}
        for label in (label for label, x in formulas.items() if str(x) not in saved):
            raise _unsaved(f"the interval of {label} at the level {level}")
        return _stacked(saved[formula].rename(label) for label, formula in formulas.items())

    def profile(self, name: str) -> pd.DataFrame:
        """The best `log_likelihood` and parameters at each of some values of one quantity."""
        if not isinstance(name, str) or name not in self._profiles:
            if self._inquiry is None:
                raise _unsaved(f"the profile of {name}")
            table = self._answer(lambda inquiry: inquiry.profile(name))
            self._profiles[name] = table
        return self._profiles[name].copy()

    def goodness(self, seed: Any = None) -> pd.DataFrame:
        """By time and condition: the `cells`, their `distance` from the model, its `p_value`.

        The distance is Kolmogorov's, and the p-value is by a parametric bootstrap of 999 rounds.
        Cells that each have a volume or a capture of their own are also compared along it.
        """
        if self._inquiry:
            self._goodness = self._inquiry.goodness(seed)
            self._goodness_seed = int(seed) if isinstance(seed, Integral) else None
        elif self._goodness is None or seed not in (None, self._goodness_seed):
            raise _unsaved("its goodness" + f" for the seed {seed}" * (seed is not None))
        return self._goodness.copy()

    def posterior(self, draws: int = 2000, *, priors: Any = None, seed: Any = None) -> pd.DataFrame:
        """A row of parameters per draw from their posterior. It needs the extra `posterior`.

        `priors` maps parameters to SciPy distributions. The others are uniform in their logarithm
        within the bounds of the search. Chains that have not mixed give an `AccuracyWarning`.
        """
        if self._inquiry is None:
            raise _unsaved("the means to draw from its posterior")
        self._draws = self._answer(lambda inquiry: inquiry.posterior(draws, priors, seed))
        return self._draws.copy()

    def plot(
        self, *species: str, ax: Panels = None, figure: Figure | None = None, **style: Any
    ) -> Any:
        """Draw the model over the cells, in a panel for each measured column, time and condition.

        The panels are `ax`, or fill an empty `figure` or a new one. Where `ax` has too few, each
        measured column gets one. `style` is for the model's line. Returns the axes, or an array.
        """
        from sbml_dcme.results.fit_plots import plot_histograms

        if self._histograms is None:
            raise ModelError("This fit was saved without its cells. Fit again to draw it.")
        measured = list(self._histograms["measured"].unique())
        shown = dict(self.model.names) if self.model else {}
        names = [id_of(name, measured, shown, "measured species") for name in species]
        return plot_histograms(self._histograms, names, ax, figure, style)

    def plot_profiles(
        self, *names: str, level: float = 0.95, ax: Panels = None, figure: Figure | None = None
    ) -> Any:
        """Draw the profile of each parameter, or of these, with the line that ends an interval."""
        from sbml_dcme.results.fit_plots import plot_profiles

        wanted = names or list(self.parameters.index if self._inquiry else self._profiles)
        wanted = wanted or list(self.parameters.index)
        while missing := [x for x in wanted if not isinstance(x, str) or x not in self._profiles]:
            self.profile(missing[0])  # a move to a higher maximum drops the earlier ones
        profiles = [self._profiles[name] for name in wanted]
        return plot_profiles(profiles, self.log_likelihood, level, ax, figure)

    def plot_posterior(
        self, draws: pd.DataFrame | None = None, *, figure: Figure | None = None
    ) -> Any:
        """Draw a corner plot of `draws`, by default of the latest `posterior`. Returns its axes."""
        from sbml_dcme.results.fit_plots import plot_corner

        if draws is None:
            draws = self.posterior() if self._draws is None else self._draws
        return plot_corner(draws, self.parameters["estimate"], figure)

    def _answer(self, question: Callable[[Inquiry], pd.DataFrame]) -> pd.DataFrame:
        """Ask the likelihood, follow it to any higher maximum, and keep the warnings."""
        assert self._inquiry
        moves, caught = self._inquiry.moves, list[Warning]()
        try:
            with collecting() as caught:
                answer = question(self._inquiry)
        finally:  # an interruption must not leave the old estimates with the new likelihood
            if self._inquiry.moves != moves:
                before, estimates = self.log_likelihood, self._inquiry.estimates()
                self._take(estimates)
                values = self.parameters["estimate"].items()
                moved = ModelWarning(
                    "A profile met a higher likelihood, so the fit has moved there: the "
                    f"log-likelihood rose by {self.log_likelihood - before:.3g}, and the estimates "
                    f"are now {listing((f'{name} = {value:.4g}' for name, value in values), 50)}. "
                    "What you took from the fit before is out of date."
                )
                caught = [moved, *estimates.doubts, *caught]
        self._warnings = tuple(dict.fromkeys([*self._warnings, *map(str, caught)]))
        for warning in caught:
            warn(str(warning), type(warning))
        return answer

    def _record(self) -> Record:
        figures = {"log_likelihood": self.log_likelihood, "converged": self.converged}
        figures |= {"aic": self.aic, "bic": self.bic, "info": self.info}  # type: ignore[dict-item]
        tables = {
            "parameters": self.parameters,
            "covariance": self.covariance,
            "histograms": self._histograms,
            "intervals": self._all_intervals() if self._intervals else None,
            "profiles": self._all_profiles() if self._profiles else None,
            "goodness": self._goodness,
            "posterior": self._draws,
        }
        kept: dict[str, Any] = {name: table for name, table in tables.items() if table is not None}
        details = {"goodness_seed": self._goodness_seed}
        return Record("fit", self._name, figures, kept, details, self.model)

    def _all_intervals(self) -> pd.DataFrame:
        levels, formulas, _ = map(list, zip(*self._intervals, strict=True))
        return _stacked(self._intervals.values()).assign(level=levels, formula=formulas)

    def _all_profiles(self) -> pd.DataFrame:
        """One below the other: the `value`, the `log_likelihood`, and then every parameter."""
        names, parts = list(self.parameters.index), []
        for label, table in self._profiles.items():
            first = table.iloc[:, :2].set_axis(["value", "log_likelihood"], axis=1)
            rest = table.iloc[:, 2:].assign(**{label: table.iloc[:, 0]}).reindex(columns=names)
            parts.append(pd.concat([first, rest], axis=1).set_axis([label] * len(table)))
        return pd.concat(parts).rename_axis("parameter")

    @classmethod
    def _from_record(cls, record: Record) -> Fit:
        tables = {name: record.table(name) for name in record.tables}
        parameters = record.table("parameters")
        if "covariance" in tables:  # the rows of either may have been sorted, but not its columns
            names = list(tables["covariance"])
            parameters, tables["covariance"] = (
                parameters.loc[names],
                tables["covariance"].loc[names],
            )
        unknown = pd.DataFrame(math.nan, parameters.index, list(parameters.index))
        estimates = Estimates(
            parameters,
            record.number("log_likelihood"),
            record.model,  # type: ignore[arg-type]
            bool(record.figures["converged"]),
            record.figures["info"],
            tables.get("covariance", unknown),
            tables.get("histograms"),
        )
        result = cls(estimates, None)
        result._name, result._draws = record.name, tables.get("posterior")
        result._goodness = tables.get("goodness")
        result._goodness_seed = record.details.get("goodness_seed")
        # The command of earlier releases wrote neither level nor formula, but its options.
        level = record.figures.get("options", {}).get("level") or _USUAL_LEVEL
        for label, row in tables["intervals"].iterrows() if "intervals" in tables else ():
            key = row.get("level", level), row.get("formula", label), label
            result._intervals[key] = row.drop(["level", "formula"], errors="ignore")
        for label, rows in (
            tables["profiles"].groupby(level=0, sort=False) if "profiles" in tables else ()
        ):
            kept = [0, 1, *(at for at in range(2, rows.shape[1]) if rows.columns[at] != label)]
            table = rows.iloc[:, kept].reset_index(drop=True)
            result._profiles[str(label)] = table.set_axis([label, *table.columns[1:]], axis=1)
        return result

    def _findings(self) -> list[str]:
        error, unused = self.info.get("log_likelihood_error"), self.info.get("unused_columns")
        accuracy = "" if error is None else f" (estimated error {error:.0e})"
        verdict = "converged" if self.converged else "did NOT converge"
        verdict = f"ended on the ridge {self.info['ridge']}" if self.info.get("ridge") else verdict
        given = self.info.get("conditions")
        return [
            f"{self.info['cells']:,} cells, log-likelihood {self.log_likelihood:.4f}{accuracy}, "
            f"AIC {self.aic:.2f}, BIC {self.bic:.2f}. The search {verdict}.",
            *([f"Parameters given for each cell: {listing(given, 20)}."] if given else []),
            *([f"Columns not used: {listing(unused, 20)}."] if unused else []),
            CAUTION + " Ask for them with `intervals`." * (not self._intervals),
        ]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        complete_intervals(self)
        tables = {"Parameters": self.parameters}
        for level in dict.fromkeys(level for level, *_ in self._intervals):
            rows = (row for (own, *_), row in self._intervals.items() if own == level)
            tables[f"{100 * level:g}% intervals by profile likelihood"] = _stacked(rows)
        return tables | ({} if self._goodness is None else {"Goodness of fit": self._goodness})

    def _pictures(self) -> dict[str, Picture]:
        pictures: dict[str, Picture] = {}
        if self._histograms is not None:
            caption = "The fitted model over the histogram of the cells."
            pictures[caption] = lambda figure: self.plot(figure=figure)
        if self._profiles:
            caption = (
                "How much worse the best fit is when one quantity is held at each value. The "
                "values below the dashed line make up its interval."
            )
            pictures[caption] = lambda figure: self.plot_profiles(*self._profiles, figure=figure)
        if self._draws is not None:
            caption = "Draws from the posterior, for each parameter and each pair of them."
            pictures[caption] = lambda figure: self.plot_posterior(figure=figure)
        return pictures

    def __repr__(self) -> str:
        return f"<Fit of {self._name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>Fit</b> of {escape(self._name)}"
        texts = (text.replace("`", "") for text in (*self._warnings, CAUTION))
        remarks = "".join(f"<p>{escape(text)}</p>" for text in texts)
        table = self.parameters.apply(column_text, digits=6).to_html()
        return f"<p>{title}: {escape(self._summary())}</p>{table}{remarks}"

    def _summary(self) -> str:
        ridge = f", on the ridge {self.info['ridge']}" if self.info.get("ridge") else ""
        ending = ridge if self.converged else ", NOT converged"
        return (
            f"{listing(self.parameters.index, 4)} from {self.info['cells']:,} cells, "
            f"log-likelihood {self.log_likelihood:.2f}{ending}"
        )


def complete_intervals(fit: Fit) -> None:
    """Find the parameters' intervals for a page, unless they are known or would take long."""
    known = {formula for _, formula, _ in fit._intervals}
    if fit._inquiry and fit._inquiry.is_quick and known.isdisjoint(fit.parameters.index):
        fit.intervals()


def _stacked(rows: Iterable[pd.Series]) -> pd.DataFrame:
    """Intervals as a table, which has the column of marks only if one is marked."""
    table = pd.DataFrame(list(rows)).rename_axis("parameter")
    ends = table[["estimate", "lower", "upper"]].astype(float)
    marks = [mark if isinstance(mark, str) else None for mark in table.get(LIMITED, ())]
    return ends.assign(**{LIMITED: np.array(marks, object)}) if any(marks) else ends


def _unsaved(what: str) -> ModelError:
    return ModelError(
        f"This fit was read from a folder, and was saved without {what}. Only what is asked of a "
        "fit before it is saved comes back. Fit again from its `model`."
    )
