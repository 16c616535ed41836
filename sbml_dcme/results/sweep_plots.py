"""The picture of a sweep. Imported only when it is asked for."""

import pandas as pd
from matplotlib.axes import Axes

from sbml_dcme.results.plots import plain

_MOST_LABELS = 12


def plot_sweep(table: pd.DataFrame, parameters: int, ax: Axes) -> None:
    """Each mean against the parameter with the most values; a line per value of the others."""
    names = list(table.columns[:parameters])
    along = max(names, key=lambda name: table[name].nunique())
    others = [name for name in names if name != along]
    for values, rows in table.groupby(others) if others else [((), table)]:
        rows = rows.sort_values(along)
        where = "".join(f", {name} = {at:g}" for name, at in zip(others, values, strict=True))
        for column in table.columns[parameters:]:
            ax.plot(rows[along], rows[column], ".-", label=plain(f" {column}{where}"))
    ax.set(xlabel=plain(along), ylabel="mean at steady state")
    if table[along].max() >= 100 * table[along].min() > 0:
        ax.set_xscale("log")
    if len(ax.lines) <= _MOST_LABELS:
        ax.legend()
