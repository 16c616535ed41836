"""A model fitted to cells."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from sbml_dcme.arrays import Integers
from sbml_dcme.errors import ModelError, listing, unknown_name
from sbml_dcme.importer.model import Model

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Layer(NamedTuple):
    """One species at one time, or None for the steady state: the cells' counts and the model."""

    time: float | None
    counts: Integers
    marginal: pd.DataFrame


class Fit:
    """The `estimate` and `standard_error` of each of the `parameters`, and the `model` with them.

    `converged` says whether the search reached a maximum of the `log_likelihood`. `info` has the
    numbers of `cells`, `states` and `evaluations`.
    """

    def __init__(
        self,
        parameters: pd.DataFrame,
        log_likelihood: float,
        model: Model,
        *,
        converged: bool,
        info: dict[str, Any],
        panels: dict[str, list[Layer]],
    ) -> None:
        self.parameters, self.log_likelihood, self.model = parameters, log_likelihood, model
        self.converged, self.info, self._panels = converged, info, panels

    def plot(self, *species: str, ax: Axes | Sequence[Axes] | None = None) -> Any:
        """Draw the model over the cells' histogram, with a panel per species and a colour per time.

        By default it draws each measured species, or as many as `ax` has panels. Returns the axes,
        or an array of several.
        """
        from sbml_dcme.results.fit_plots import draw_layers
        from sbml_dcme.results.plots import panels_or_new

        for name in species:
            if not isinstance(name, str) or name not in self._panels:
                raise unknown_name("measured species", name, self._panels)
        names = list(species or self._panels)
        axes = panels_or_new(ax, len(names))
        if len(axes) < len(species):
            raise ModelError(f"{len(species)} species need as many axes, not {len(axes)}.")
        for name, panel in zip(names, axes, strict=False):
            draw_layers(panel, name, self._panels[name])
        return axes[0] if len(axes) == 1 else axes

    def __repr__(self) -> str:
        return f"<Fit of {self.model.name}: {self._summary()}>"

    def _repr_html_(self) -> str:
        title = f"<b>Fit</b> of {escape(self.model.name)}"
        return f"<p>{title}: {escape(self._summary())}</p>{self.parameters.to_html()}"

    def _summary(self) -> str:
        return (
            f"{listing(self.parameters.index, 4)} from {self.info['cells']:,} cells, "
            f"log-likelihood {self.log_likelihood:.2f}{'' if self.converged else ', NOT converged'}"
        )
