"""Pictures of time courses and passage times. Imported only when a picture is asked for."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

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

_FEW_TIMES = 12
_FLAT = 0.02
"""On a linear axis, the share of its top below which a curve cannot be told from zero."""
_DASHES = ("-", "--", ":", "-.")


def plot_means(
    mean: pd.DataFrame, sd: pd.DataFrame, unit: str, ax: Axes | None, log: bool, style: Style
) -> Axes:
    """Draw each column's mean over time, with one standard deviation on either side."""
    ax, times = axes_or_new(ax), mean.index.to_numpy()
    for place, name in enumerate(mean.columns):
        centre, spread = mean.iloc[:, place].to_numpy(), sd.iloc[:, place].to_numpy()
        with styled(style):
            look = curve_style(ax, style, name, place, mean.shape[1], marker=_marker(times))
            colour = ax.plot(times, centre, **look)[0].get_color()
        lower = np.maximum(centre - spread, 0) if centre.min() >= 0 else centre - spread
        if len(times) == 1:
            ax.vlines(times, lower, centre + spread, color=colour)
        else:
            ax.fill_between(times, lower, centre + spread, color=colour, alpha=0.2, linewidth=0)
    if log and (mean > 0).any(axis=None):
        ax.set_yscale("log")
    add_legend(ax)
    ax.set_ylabel(f"{unit} (mean \N{PLUS-MINUS SIGN} sd)")
    _label_time(ax, times)
    return ax


def plot_paths(
    times: np.ndarray, curves: dict[str, np.ndarray], ax: Axes | None, log: bool, style: Style
) -> Axes:
    """Draw each name's values by time (rows) and run (columns), in one colour per name."""
    ax = axes_or_new(ax)
    for place, (name, values) in enumerate(curves.items()):
        faint = {"alpha": max(0.2, values.shape[1] ** -0.5), "linewidth": 1.0}
        with styled(style):
            look = curve_style(ax, style, name, place, len(curves), **faint)
            first = ax.plot(times, values[:, 0], **look)[0]
        for column in values.T[1:]:
            line = ax.plot(times, column, color=first.get_color())[0]
            line.update_from(first)
            line.set_label("_nolegend_")
    if log and any((values > 0).any() for values in curves.values()):
        ax.set_yscale("log")
    add_legend(ax)
    ax.set_ylabel("molecules in single runs")
    _label_time(ax, times)
    return ax


def curve_style(ax: Axes, style: Style, name: str, place: int, count: int, **more: Any) -> Style:
    """For one of several curves in the user's style. In one colour, they differ by dashes."""
    dashes = _DASHES[place % len(_DASHES)] if {"color", "c"} & style.keys() else "-"
    look = series_style(ax, style, label=plain(name), linestyle=dashes, **more)
    if count > 1 and "label" in style:
        look["label"] = f"{style['label']}: {plain(name)}"
    return look


def plot_marginal_over_time(
    table: pd.DataFrame, label: str, ax: Axes | None, log: bool, style: Style
) -> Axes:
    """Draw a table of times, counts and probabilities as a heat map."""
    ax, times = axes_or_new(ax), np.unique(table["time"])
    _label_time(ax, times)
    draw_marginals(ax, table, label, log, style)
    return ax


def draw_marginals(ax: Axes, table: pd.DataFrame, label: str, log: bool, style: Style) -> None:
    """A heat map with a marginal for each value of the first column, on the axes' own scale.

    The colours suit the bulk of the typical marginal, so that neither a sharp marginal nor a spike
    at one count darkens the rest.
    """
    along, counts, probabilities = (table.iloc[:, place].to_numpy() for place in range(3))
    xs, columns = np.unique(along, return_inverse=True)
    tops = np.zeros(len(xs))
    np.maximum.at(tops, columns, probabilities)
    inside = visible([counts], probabilities / tops[columns] * (100 if log else 0.01), log=False)
    ys, rows = on_grid(counts[inside])
    grid = np.zeros((len(ys), len(xs)))
    np.add.at(grid, (rows, columns[inside]), probabilities[inside])
    scale = ax.xaxis.get_transform()
    borders = scale.inverted().transform(edges(scale.transform(xs.astype(float))))
    # Half of a normal distribution lies above 0.8 of its peak, so its peak stays below the top.
    levels = grid.max(axis=0) if log else [level_holding(column, 0.5) for column in grid.T]
    top = 1.5 * float(np.quantile(levels, 0.25))
    with styled(style):
        draw_map(ax, borders, edges(ys), grid, log, style, top)
    ax.set_xlim(*((xs[0], xs[-1]) if len(xs) > _FEW_TIMES else borders[[0, -1]]))
    label_counts(ax.yaxis, label, ys)
    add_legend(ax)


def plot_arrival(cdf: pd.DataFrame, target: str, ax: Axes | None, log: bool, style: Style) -> Axes:
    """Draw the probability of having arrived, over time."""
    ax, times = axes_or_new(ax), cdf.index.to_numpy()
    chances = cdf["probability"]
    log = log and bool((chances > 0).any())
    title = f"First passage to {plain(target if len(target) <= 50 else target[:47] + '...')}"
    ax.set_title(title if ax.get_title() in ("", title) else "First passage")
    with styled(style):
        look = series_style(ax, style, marker=_marker(times))
        ax.plot(times, chances.where(chances > 0) if log else chances, **look)
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, ax.get_ylim()[1], auto=None)
    ax.set_ylabel("probability of having arrived")
    add_legend(ax)
    _label_time(ax, times)
    return ax


def plot_dwell_time(
    cdf: pd.DataFrame, condition: str, ax: Axes | None, log: bool, style: Style
) -> Axes:
    """Draw the density of a stay's length. Times that span many decades get a logarithmic axis.

    So does the density, if the stays that take up most of the time would not show otherwise.
    """
    ax, is_wide = axes_or_new(ax), spans_decades(cdf.index)
    density = (cdf[cdf.index > 0] if is_wide else cdf)["density"]
    longest = density.iloc[np.argmax(density * density.index**2)]
    log = log or (is_wide and 0 < longest < _FLAT * density.max())
    with styled(style):
        look = series_style(ax, style, marker=_marker(density.index.to_numpy()))
        ax.plot(density.index, density.where(density > 0) if log else density, **look)
    ax.set(xscale="log" if is_wide else "linear", yscale="log" if log else "linear")
    ax.set(xlabel="length of the stay", ylabel="probability density")
    ax.set_title(f"Dwell time in {plain(condition[:50])}")
    if not log:
        ax.set_ylim(0, ax.get_ylim()[1], auto=None)
    add_legend(ax)
    return ax


def plot_stays_by_decade(cdf: pd.DataFrame, ax: Axes) -> None:
    """Draw the density of the decimal logarithm of a stay's length."""
    density = cdf.loc[cdf.index > 0, "density"]
    times = density.index.to_numpy()
    ax.plot(times, np.log(10) * times * density, marker=_marker(times))
    ax.set(xscale="log", xlabel="length of the stay", ylabel="share of stays per factor of ten")
    ax.set_ylim(0, None)


def spans_decades(times: pd.Index) -> bool:
    """Whether rising times, without 0, differ by more than a factor of 100."""
    later = times[times > 0]
    return len(later) > 1 and bool(later[-1] > 100 * later[0])


def _marker(times: np.ndarray) -> str:
    return "o" if len(times) <= _FEW_TIMES else ""


def _label_time(ax: Axes, times: np.ndarray) -> None:
    """Times that span decades, with most of them early, get a logarithmic axis."""
    ax.set_xlabel("time")
    positive = times[times > 0]
    if len(positive) > 2 and np.median(positive) < positive[-1] / 30:
        if times[0] > 0:
            ax.set_xscale("log")
        else:
            ax.set_xscale("symlog", linthresh=positive[0])
            ax.set_xlim(0, ax.get_xlim()[1], auto=None)
