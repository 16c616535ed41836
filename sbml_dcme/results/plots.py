"""Pictures of landscapes and errors. Imported only when a picture is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats

_MOST_BARS = 120
_DEPTH_TICKS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 300)
_VISIBLE = 1e-5
"""On a linear scale, the share of the highest probability below which the margins are cut off."""

_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "a_priori_upper": ("a priori upper", {"color": "tab:red"}),
    "a_priori_lower": ("a priori lower", {"color": "tab:orange", "linestyle": "-."}),
    "boundary_probability": ("boundary probability", {"color": "tab:green", "linestyle": "--"}),
    "true_error": ("true error", {"color": "tab:blue", "linestyle": ":", "linewidth": 2}),
}


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def panels_or_new(ax: Axes | Sequence[Axes] | None, count: int) -> Any:
    """The axes given, or those of a new figure with `count` panels, as a flat array."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(1, count, figsize=(max(6.4, 4.8 * count), 4), layout="constrained")[1]
    return np.ravel(np.array(ax, object))


def plain(text: str) -> str:
    """Users' text, escaped so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def plot_marginal(table: pd.DataFrame, names: Sequence[str], ax: Axes | None, log: bool) -> Axes:
    """Draw a marginal of one species or two."""
    ax = axes_or_new(ax)
    *counts, probabilities = (table[column].to_numpy() for column in table.columns)
    shown = probabilities > (0 if log else _VISIBLE * probabilities.max())
    inside = np.all([(x >= x[shown].min()) & (x <= x[shown].max()) for x in counts], axis=0)
    counts, probabilities = [x[inside] for x in counts], probabilities[inside]
    if len(counts) == 1:
        _draw_bars(ax, counts[0], probabilities, log)
    else:
        _draw_map(ax, counts[0], counts[1], probabilities, log)
    for axis, name, values in zip((ax.xaxis, ax.yaxis), names, counts, strict=False):
        axis.set_label_text(f"{plain(name)} (molecules)")
        if values.dtype.kind == "i":
            axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    return ax


def _edges(values: NDArray[Any]) -> Floats:
    """The borders of cells around sorted distinct values."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5])
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def _draw_bars(ax: Axes, counts: NDArray[Any], heights: Floats, log: bool) -> None:
    edges = _edges(counts)
    if len(counts) <= _MOST_BARS and not log:
        ax.bar(counts, heights, width=0.9 * np.diff(edges).min())
    else:
        ax.plot(counts, np.where(heights > 0, heights, np.nan if log else 0), drawstyle="steps-mid")
    if log:
        ax.set_yscale("log")
        ax.set_ylim(top=min(2.0, ax.get_ylim()[1]))
    else:
        ax.set_ylim(bottom=0)
    ax.set_ylabel("probability")


def _draw_map(ax: Axes, x: NDArray[Any], y: NDArray[Any], probabilities: Floats, log: bool) -> None:
    (xs, columns), (ys, rows) = (np.unique(values, return_inverse=True) for values in (x, y))
    grid = np.zeros((len(ys), len(xs)))
    grid[rows, columns] = probabilities
    if not log:
        mesh = ax.pcolormesh(_edges(xs), _edges(ys), grid, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label="probability")
        return
    # Far corners lie hundreds of decades down; stretch the colours so that the wells still show.
    depths = -np.ma.log10(grid)
    mesh = ax.pcolormesh(
        _edges(xs), _edges(ys), depths, cmap="viridis_r", norm=PowerNorm(0.3), rasterized=True
    )
    ticks = [depth for depth in _DEPTH_TICKS if depths.min() <= depth <= depths.max()]
    label = r"$-\log_{10}$ probability"
    ax.figure.colorbar(mesh, ax=ax, label=label, ticks=ticks if len(ticks) > 2 else None)


def plot_error_curves(curves: pd.DataFrame, axes: Axes | Sequence[Axes] | None) -> Any:
    """Draw each MEG's error curves on axes of its own; returns the axes, or an array of several."""
    megs = list(dict.fromkeys(curves["meg"]))
    panels = panels_or_new(axes, len(megs))
    for meg, ax in zip(megs, np.resize(panels, len(megs)), strict=True):
        rows = curves[curves["meg"] == meg]
        shared = f" ({plain(meg)})" if len(panels) < len(megs) else ""
        for column, (label, style) in _CURVES.items():
            values = rows[column].where(rows[column] > 0)
            if values.iloc[1:].notna().any():
                ax.plot(rows["size"], values, label=label + shared, **style)
        ax.set(yscale="log", ylabel="probability")
        ax.set_xlabel("size of the MEG" if shared else f"size of MEG {plain(meg)}")
        solved = rows["boundary_probability"].loc[rows["boundary_probability"].idxmax() :]
        ax.set_ylim(max(solved[solved > 0].min() / 100, 1e-305), 3)
        ax.legend(loc="lower left")
    return axes if axes is not None else panels if len(panels) > 1 else panels[0]
