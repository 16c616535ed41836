"""Pictures of a distribution. Imported only when a picture is asked for."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import QuadMesh
from matplotlib.lines import Line2D
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.results.plots import (
    Style,
    add_legend,
    axes_or_new,
    draw_map,
    edges,
    label_counts,
    level_holding,
    on_grid,
    plain,
    series_style,
    styled,
    visible,
)

_MOST_BARS = 120
_MOST_PARTS = 8
_MOST_MARKS = 12
_OVERLAID = 0.55
_WITH_FLUX, _WITH_FLUX_ON_LOG = 0.99, 0.9999
"""Streamlines cover the likeliest states that hold this share of the probability."""


def plot_marginal(
    table: pd.DataFrame, labels: Sequence[str], ax: Axes | None, log: bool, style: Style
) -> Axes:
    """Draw a marginal of one species or two. Over an earlier map, a second one is contours.

    One species' band from `lower` to `upper` is drawn too, if the table has it.
    """
    ax = axes_or_new(ax)
    *counts, probabilities = (table[x].to_numpy() for x in table.columns[: len(labels) + 1])
    inside = visible(counts, probabilities / probabilities.max(), log)
    grids, places = zip(*(on_grid(values[inside]) for values in counts), strict=True)
    heights = np.zeros([len(grid) for grid in grids])
    np.add.at(heights, places, probabilities[inside])
    with styled(style):
        if len(grids) == 1:
            _draw_bars(ax, grids[0], heights, log, style)
        elif any(isinstance(artist, QuadMesh) for artist in ax.collections):
            _draw_contours(ax, grids, heights.T, log, style)
        else:
            draw_map(ax, edges(grids[0]), edges(grids[1]), heights.T, log, style)
    for axis, label, values in zip((ax.xaxis, ax.yaxis), labels, grids, strict=False):
        label_counts(axis, label, values)
    add_legend(ax)
    if len(labels) == 1 and "lower" in table.columns[2:]:
        shown, limits = ax.get_xlim(), (table["lower"], table["upper"])
        ax.fill_between(counts[0], *limits, step="mid", color="grey", alpha=0.3, lw=0)
        ax.set_xlim(shown, auto=None)
    return ax


def plot_split(
    table: pd.DataFrame,
    parts: Sequence[str],
    labels: Sequence[str],
    ax: Axes | None,
    log: bool,
    style: Style,
) -> Axes:
    """Draw a species' marginal, and its part for each value of the table's first columns."""
    ax = axes_or_new(ax)
    counts, probabilities = table.iloc[:, -2].to_numpy(), table["probability"].to_numpy()
    inside = visible([counts], probabilities / probabilities.max(), log)
    grid, places = on_grid(counts[inside])
    groups = table[inside].assign(time=places).groupby(list(table.columns[: len(parts)]))
    shares = groups["probability"].sum()
    least = max(shares.nlargest(_MOST_PARTS).min(), 1e-300)
    prefix = f"{style['label']}, " if "label" in style else ""
    with styled(style):
        for (values, rows), share in zip(groups, shares, strict=True):
            if share < least:
                continue
            heights = np.bincount(rows["time"], rows["probability"], len(grid))
            name = ", ".join(f"{x} = {value:g}" for x, value in zip(parts, values, strict=True))
            own = {"label": f"{prefix}{plain(name)} ({_percent(share)})"}
            own |= {k: v for k, v in style.items() if k not in ("label", "color", "c")}
            line = _draw_steps(ax, grid, heights, log, series_style(ax, own))
            if not log:
                ax.fill_between(grid, heights, step="mid", color=line.get_color(), alpha=0.3, lw=0)
        whole = {"color": "black", "linewidth": 0.8, **normalize_kwargs(style, Line2D)}
        heights = np.bincount(places, probabilities[inside])
        _draw_steps(ax, grid, heights, log, whole | {"label": f"{prefix}all"})
    label_counts(ax.xaxis, labels[0], grid)
    add_legend(ax)
    return ax


def mark_modes(ax: Axes, modes: pd.DataFrame) -> None:
    """Mark the modes that are in view, each with its weight."""
    limits = np.sort([ax.get_xlim(), ax.get_ylim()])
    on_map = modes.columns[1] != "probability"
    for *point, weight in modes.iloc[:_MOST_MARKS, [0, 1, -2]].to_numpy().tolist():
        if not ((limits[:, 0] <= point) & (point <= limits[:, 1])).all():
            continue
        marker: Style = {"marker": "o" if on_map else "v", "color": "tab:red", "edgecolor": "white"}
        ax.scatter(point[0], point[1], s=45, zorder=4, clip_on=False, **marker)
        right, high = (ax.transData + ax.transAxes.inverted()).transform(point) > (0.8, 0.9)
        ax.annotate(
            _percent(weight),
            tuple(point),
            (-8 if right else 8, -4 if high else 6),
            textcoords="offset points",
            ha="right" if right else "left",
            va="top" if high and on_map else "baseline",
            bbox={"boxstyle": "round,pad=0.15", "color": "white", "alpha": 0.85},
            zorder=5,
        )


def draw_flux(ax: Axes, flux: pd.DataFrame, probabilities: Floats, log: bool) -> None:
    """Draw streamlines over a map, the thicker the stronger. The rows are the map's."""
    x, y, *flows = (flux[column].to_numpy() for column in flux.columns)
    inside = visible([x, y], probabilities / probabilities.max(), log)
    (xs, columns), (ys, rows) = on_grid(x[inside]), on_grid(y[inside])
    layers = np.zeros((3, len(ys), len(xs)))
    for layer, values in zip(layers, [*flows, probabilities], strict=True):
        np.add.at(layer, (rows, columns), values[inside])
    field, heights = layers[:2], layers[2]
    mesh = next(artist for artist in ax.collections if isinstance(artist, QuadMesh))
    colour = "white" if sum(mesh.cmap(float(log))[:3]) < 1.5 else "black"
    if min(len(xs), len(ys)) < 2 or not field.any():
        ax.text(
            0.98, 0.98, "no net flux", color=colour, ha="right", va="top", transform=ax.transAxes
        )
        return
    strength = np.hypot(field[0] / np.ptp(xs), field[1] / np.ptp(ys))
    share = strength / strength.max()
    least = level_holding(heights, _WITH_FLUX_ON_LOG if log else _WITH_FLUX)
    hidden = (heights < least) | (share <= (1e-9 if log else 1e-3))
    if hidden.all():
        return
    with np.errstate(all="ignore"):
        across, up = (np.ma.masked_where(hidden, part / strength) for part in field)
    limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
    look: Style = {"color": colour, "linewidth": 0.4 + 0.7 * share**0.4, "arrowsize": 0.7}
    density = min(2.5, 0.55 / np.sqrt(1 - hidden.mean()))
    ax.streamplot(1.0 * xs, 1.0 * ys, across, up, density=density, **look)
    ax.set(**limits)


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share >= 1e-4 else f"{share:.0e}"


def _draw_contours(
    ax: Axes, grids: Sequence[Any], heights: Floats, log: bool, style: Style
) -> None:
    line = series_style(ax, style, color=f"C{1 + 2 * len(ax.lines)}")
    levels = heights.max() * np.array([1e-12, 1e-6, 1e-3, 0.1] if log else [0.05, 0.3, 0.7])
    names = {"color": "colors", "linewidth": "linewidths", "linestyle": "linestyles"}
    options: Style = {plural: [line[name]] for name, plural in names.items() if name in line}
    ax.plot([], [], **line)
    if min(heights.shape) > 1:
        ax.contour(*grids, heights, levels, alpha=line.get("alpha"), **options)


def _draw_bars(ax: Axes, counts: NDArray[Any], heights: Floats, log: bool, style: Style) -> None:
    style = series_style(ax, style)
    of_lines = any(key.startswith(("marker", "linestyle", "drawstyle", "dash")) for key in style)
    if len(counts) > _MOST_BARS or log or of_lines:
        _draw_steps(ax, counts, heights, log, style)
        return
    if ax.containers or ax.lines:
        style.setdefault("alpha", _OVERLAID)
        for bar in (bar for bars in ax.containers for bar in bars if bar.get_alpha() is None):
            bar.set_alpha(_OVERLAID)
    ax.bar(counts, heights, **{"width": 0.9 * np.diff(edges(counts)).min(), **style})
    ax.set_ylabel("probability")


def _draw_steps(ax: Axes, counts: NDArray[Any], heights: Any, log: bool, style: Style) -> Line2D:
    heights = np.where(heights > 0, heights, np.nan if log else 0)
    (line,) = ax.plot(counts, heights, **{"drawstyle": "steps-mid", **style})
    if log:
        ax.set_yscale("log")
        ax.set_ylim(top=min(2.0, ax.get_ylim()[1]), auto=None)
    else:
        line.sticky_edges.y.append(0)  # type: ignore[union-attr]
        ax.set_ylim(0, ax.get_ylim()[1], auto=None)
    ax.set_ylabel("probability")
    return line
