"""A model fitted to cells."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.model import Model
from sbml_dcme.network.names import id_of
from sbml_dcme.results.records import Record
from sbml_dcme.results.result import Picture, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    Panels = Axes | Sequence[Axes] | None

CAUTION = (
    "A standard error describes the likelihood only close to the estimate, and only if the model "
    "is right. For limits to report, use `intervals`."
)


class Inquiry(Protocol):
    """The likelihood behind a fit. Its methods are those of `Fit`."""

    def intervals(self, level: float, of: Any) -> pd.DataFrame: ...
    def profile(self, name: str) -> pd.DataFrame: ...
    def goodness(self, seed: Any) -> pd.DataFrame: ...
    def posterior(self, draws: int, priors: Any, seed: Any) -> pd.DataFrame: ...


class Fit(Result):
    """The `estimate` and `standard_error` of each of the `parameters`, and the `model` with them.

    Standard errors and the `covariance` come from the expected Fisher information. `converged` says
    whether the search reached a maximum of the `log_likelihood`, or the top of a ridge. `info` has
    the `method` ("generating function" or "listed"), the numbers of `cells`, `states` and
    `evaluations`, the `log_likelihood_error`, any `ridge`, the columns that gave `conditions`, the
    `unused_columns`, and what became of each of the `starts`.
    """

    def __init__(
        self,
        parameters: pd.DataFrame,
        log_likelihood: float,
        model: Model,
        *,
        converged: bool,
        info: dict[str, Any],
        covariance: pd.DataFrame,
        histograms: pd.DataFrame | None,
        inquiry: Inquiry | None,
    ) -> None:
        self.parameters, self.log_likelihood, self.model = parameters, log_likelihood, model
        self.converged, self.info, self.covariance = converged, info, covariance
        self._histograms, self._inquiry = histograms, inquiry
        self._profiles: dict[str, pd.DataFrame] = {}
        self._draws: pd.DataFrame | None = None
        self._name = model.name if model else ""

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

        An end is 0 or infinity where the data set no limit within the bounds of the search. `of`
        gives other quantities instead, as in {"burst": "ks/koff"}.
        """
        return self._asked().intervals(level, of)

    def profile(self, name: str) -> pd.DataFrame:
        """Values of a parameter or expression, with the best `log_likelihood` and parameters."""
        if not isinstance(name, str) or name not in self._profiles:
            self._profiles[name] = self._asked().profile(name)
        return self._profiles[name].copy()

    def goodness(self, seed: Any = None) -> pd.DataFrame:
        """By time and condition: the `cells`, their `distance` from the model, its `p_value`.

        The distance is Kolmogorov's, and the p-value is by a parametric bootstrap of 999 rounds.
        """
        return self._asked().goodness(seed)

    def posterior(self, draws: int = 2000, *, priors: Any = None, seed: Any = None) -> pd.DataFrame:
        """A row of parameters per draw from their posterior. It needs the extra `posterior`.

        `priors` maps parameters to SciPy distributions. The others are uniform in their logarithm
        within the bounds of the search. Chains that have not mixed give an `AccuracyWarning`.
        """
        self._draws = self._asked().posterior(draws, priors, seed)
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

        profiles = [self.profile(name) for name in names or self.parameters.index]
        return plot_profiles(profiles, self.log_likelihood, level, ax, figure)

    def plot_posterior(
        self, draws: pd.DataFrame | None = None, *, figure: Figure | None = None
    ) -> Any:
        """Draw a corner plot of `draws`, by default of the latest `posterior`. Returns its axes."""
        from sbml_dcme.results.fit_plots import plot_corner

        if draws is None:
            draws = self.posterior() if self._draws is None else self._draws
        return plot_corner(draws, self.parameters["estimate"], figure)

    def _asked(self) -> Inquiry:
        if self._inquiry is None:
            raise ModelError(
                "A fit that was read from a folder has no likelihood. Fit again from its `model`."
            )
        return self._inquiry

    def _record(self) -> Record:
        figures = {"log_likelihood": self.log_likelihood, "converged": self.converged}
        figures |= {"aic": self.aic, "bic": self.bic}
        tables: dict[str, Any] = {"parameters": self.parameters, "covariance": self.covariance}
        tables |= {} if self._histograms is None else {"histograms": self._histograms}
        return Record("fit", self._name, {**figures, "info": self.info}, tables, model=self.model)

    @classmethod
    def _from_record(cls, record: Record) -> Fit:
        parameters = record.table("parameters")
        unknown = pd.DataFrame(math.nan, parameters.index, list(parameters.index))
        result = cls(
            parameters,
            record.number("log_likelihood"),
            record.model,  # type: ignore[arg-type]
            converged=bool(record.figures["converged"]),
            info=record.figures["info"],
            covariance=record.table("covariance") if "covariance" in record.tables else unknown,
            histograms=record.table("histograms") if "histograms" in record.tables else None,
            inquiry=None,
        )
        result._name = record.name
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
            CAUTION,
        ]

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        return {"Parameters": self.parameters}

    def _pictures(self) -> dict[str, Picture]:
        pictures: dict[str, Picture] = {}
        if self._histograms is not None:
            pictures["The model over the cells"] = lambda figure: self.plot(figure=figure)
        if self._profiles:
            pictures["Profiles"] = lambda figure: self.plot_profiles(*self._profiles, figure=figure)
        if self._draws is not None:
            pictures["The posterior"] = lambda figure: self.plot_posterior(figure=figure)
        return pictures

    def __repr__(self) -> str:
        return f"<Fit of {self._name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>Fit</b> of {escape(self._name)}"
        remarks = "".join(f"<p>{escape(text)}</p>" for text in (*self._warnings, CAUTION))
        return f"<p>{title}: {escape(self._summary())}</p>{self.parameters.to_html()}{remarks}"

    def _summary(self) -> str:
        ridge = f", on the ridge {self.info['ridge']}" if self.info.get("ridge") else ""
        ending = ridge if self.converged else ", NOT converged"
        return (
            f"{listing(self.parameters.index, 4)} from {self.info['cells']:,} cells, "
            f"log-likelihood {self.log_likelihood:.2f}{ending}"
        )
