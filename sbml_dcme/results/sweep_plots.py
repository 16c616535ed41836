"""The pictures of a sweep. Imported only when one is asked for."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sbml_dcme.errors import ModelError, listing
from sbml_dcme.results.plots import add_legend, axes_or_new, plain, styled
from sbml_dcme.results.time_plots import curve_style, draw_marginals


def plot_sweep(
    table: pd.DataFrame, *, ax: Axes | None = None, log: bool = False, **style: Any
) -> Axes:
    """Draw what `sweep` returned, or some of its rows, against the parameter with the most values.

    Means are lines, one for each value of the other parameters. A marginal is a heat map: the
    stochastic bifurcation diagram. `log` is for the means' axis or the map's colours, and `style`
    goes to matplotlib.
    """
    if not isinstance(table, pd.DataFrame) or "error_estimate" not in table or table.empty:
        raise ModelError("plot_sweep draws the table that `sweep` returns, or some of its rows.")
    names = table.attrs.get("parameters", table.columns[:1])
    shown = [name for name in table.loc[:, :"error_estimate"].columns[:-1] if name not in names]
    along = max(names, key=lambda name: table[name].nunique())
    others = [name for name in names if name != along and table[name].nunique() > 1]
    marginal = table.attrs.get("marginal")
    if marginal and (others or len(marginal) > 1):
        raise ModelError(
            "A heat map shows one species against one parameter, but this sweep has "
            f"{listing([*marginal, along, *others])}. Sweep one, or choose the rows of one value."
        )
    ax = axes_or_new(ax)
    labels = table.attrs.get("labels", {})
    ax.set_xlabel(plain(labels.get(along, along)))
    swept = np.unique(table[along])
    geometric = swept[0] > 0 and len(swept) > 3 and np.ptp(np.diff(np.log(swept))) < 1e-6
    if swept[-1] >= (10 if geometric else 100) * swept[0] > 0:
        ax.set_xscale("log")
    if marginal:
        rows = table[[along, *marginal, "probability"]].dropna()
        if rows.empty:
            raise ModelError("There is nothing to draw: no point of the sweep was solved.")
        counts = rows[marginal[0]].to_numpy(float)
        rows[marginal[0]] = counts if (counts % 1).any() else counts.astype(int)
        draw_marginals(ax, rows, labels.get(marginal[0], marginal[0]), log, style)
        return ax
    groups = list(table.groupby(others)) if others else [((), table)]
    curves = [(values, rows.sort_values(along), name) for values, rows in groups for name in shown]
    for place, (values, rows, name) in enumerate(curves):
        where = "".join(
            f", {labels.get(other, other)} = {at:g}"
            for other, at in zip(others, values, strict=True)
        )
        with styled(style):
            look = curve_style(
                ax, style, f"{labels.get(name, name)}{where}", place, len(curves), marker="."
            )
            ax.plot(rows[along], rows[name], **look)
    ax.set(ylabel="mean at steady state", yscale="log" if log else ax.get_yscale())
    add_legend(ax)
    return ax
