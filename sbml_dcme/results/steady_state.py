"""The steady-state landscape with its error report."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import ModelError, rounded_up
from sbml_dcme.network.network import Network
from sbml_dcme.network.parser import parse
from sbml_dcme.results.accuracy import Accuracy, leans_on_edge, warn_of_edge
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.statespace.space import weighted_counts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVE_COLUMNS = [
    "meg", "size", "true_error", "boundary_probability", "a_priori_lower", "a_priori_upper",
]  # fmt: skip


class Solve(Protocol):
    """What a result asks of the solve behind it, only when the user wants it."""

    def generator(self) -> sparse.csc_matrix: ...

    def sensitivities(
        self, parameters: Sequence[Any], of: Any, landscape: bool
    ) -> pd.DataFrame: ...


class SteadyState(Distribution):
    """The long-run distribution, with its estimated error and, where there is a proof, a bound.

    `error_estimate` and `error_bound` are total variation distances from the untruncated steady
    state; the bound is NaN where there is no proof, and `error_note` then says why.
    """

    def __init__(
        self,
        network: Network,
        states: NDArray[Any],
        probabilities: Floats,
        accuracy: Accuracy,
        info: dict[str, Any],
        solve: Solve,
    ) -> None:
        super().__init__(network, states, probabilities)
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

    def expectation(self, expression: str) -> float:
        """The mean of an expression such as `"A*B"`. Warns if the sizes cut off much of it."""
        values = self._values(parse(expression, self._network))
        at_edge = self._average(np.where(self._on_edge, np.abs(values), 0.0))
        if leans_on_edge(at_edge, self._average(np.abs(values)), self.error_estimate):
            warn_of_edge(expression)
        return self._average(values)

    def error_curves(self) -> pd.DataFrame:
        """The errors that each smaller size would have, with one row per `meg` and `size`.

        This landscape stands for the true one: `true_error` is its mass above a size, and
        `boundary_probability` its mass at the size.
        """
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

    def plot_errors(self, ax: Axes | Sequence[Axes] | None = None) -> Any:
        """Draw `error_curves`, one panel per MEG. Returns the axes, or an array of several."""
        from sbml_dcme.results.plots import plot_error_curves

        if not self._accuracy.megs:
            raise ModelError("The network is closed: nothing is cut off, so there is no curve.")
        return plot_error_curves(self.error_curves(), ax)

    @cached_property
    def _on_edge(self) -> Flags:
        """Whether each state is at the top level of a MEG whose size cuts something off."""
        on_edge = np.zeros(len(self._states), bool)
        groups, megs = self._accuracy.groups, self._accuracy.megs
        for weights, meg in zip(groups.open_weights, megs, strict=True):
            if meg.tail_estimate > 0:
                levels = weighted_counts(self._states, weights)
                on_edge |= levels == meg.lowest + len(meg.marginal) - 1
        return on_edge

    @cached_property
    def _a_priori(self) -> list[Any]:
        from sbml_dcme.meg.a_priori import a_priori

        sizes = [meg.size for meg in self._accuracy.megs]
        return a_priori(self._network, self._accuracy.groups, sizes)

    def _summary(self) -> str:
        if math.isnan(self.error_bound):
            error = f"error about {self.error_estimate:.1e} (an estimate, not proved)"
        else:
            error = f"error at most {rounded_up(self.error_bound)} (proved)"
        return f"{self.info['states']:,} states, {error}"

    def _repr_html_(self) -> str:
        errors = self.errors.to_html(float_format="{:.3g}".format) if len(self.errors) else ""
        return f"{super()._repr_html_()}{errors}<p>{escape(self.error_note)}</p>"
