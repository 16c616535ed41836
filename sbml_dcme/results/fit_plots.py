"""Pictures of a fit: histograms, profiles and a corner plot. Imported only when asked for."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from scipy import special

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.results.plots import Style, add_legend, plain, series_style, styled

Panels = Axes | Sequence[Axes] | None

_MOST_OVERLAID = 5
_FEWEST_BINS, _MOST_BINS = 30, 60
_UNSEEN = 1e-3
_PANEL = (3.2, 2.5)
_SHORT_NAME = 12
_WIDE = 8
"""Values that span more than this factor are drawn on a logarithmic axis."""


def plot_histograms(
    table: pd.DataFrame, names: list[str], ax: Panels, figure: Figure | None, style: Style
) -> Any:
    """Draw these measured columns, or by default as many as there is room for."""
    shown = names or list(table["measured"].unique())
    table = pd.concat([table[table["measured"] == name] for name in shown])
    panels = _panels(table)
    columns = table["sample"].fillna("").str.rpartition(", ")[2].nunique()  # a row for each course
    axes = _grid(figure, len(panels), columns) if ax is None else np.ravel(np.array(ax, object))
    if len(axes) < len(names):
        raise ModelError(f"{len(names)} species need as many axes, not {len(axes)}.")
    if len(axes) < len(panels):
        panels = [table[table["measured"] == name] for name in shown]
    for place, (panel, one) in enumerate(zip(panels, axes, strict=False)):
        _draw_samples(one, panel, style, legend=place == 0)
    return _returned(axes)


def _panels(table: pd.DataFrame) -> list[pd.DataFrame]:
    return [part for _, part in table.groupby(["measured", "sample"], sort=False, dropna=False)]


def _draw_samples(ax: Axes, table: pd.DataFrame, style: Style, legend: bool) -> None:
    """One measured column. A bar's area is the share of the cells whose counts fall in its bin."""
    samples = _panels(table)
    chosen = np.unique(np.linspace(0, len(samples) - 1, _MOST_OVERLAID).round().astype(int))
    is_intensity = "width" in table and table["width"].notna().any()
    for sample in (samples[place] for place in chosen):
        edges = _own_edges(sample) if is_intensity else _edges(table, len(samples))
        width = edges[1] - edges[0]
        counts, cells, chances = sample[["count", "cells", "probability"]].to_numpy(float).T
        name = sample["sample"].fillna("").iloc[0]
        title = plain(f"{name}{': ' * bool(name)}{cells.sum():,.0f} cells")
        line = series_style(ax, style, marker=".", markersize=4, label="model")
        shares = np.histogram(counts, edges, weights=cells)[0] / cells.sum() / width
        bars = ax.stairs(shares, edges, fill=True, color=line["color"], alpha=0.35, linewidth=0)
        if len(samples) > 1:
            line["label"] = style.get("label", title)
        else:
            bars.set_label("cells")
            ax.set_title(title, fontsize="medium")
        with styled(style):
            heights = np.histogram(counts, edges, weights=chances)[0] / width
            ax.plot((edges[1:] + edges[:-1]) / 2, heights, **line)
    bins = f", in bins of {width:.0f}" if width > 1 else ""
    unit = "intensity" if is_intensity else f"molecules{bins}"
    measured = plain(table["measured"].iloc[0])
    ax.set_xlabel(measured + " \n"[len(measured) > _SHORT_NAME] + f"({unit})")
    ax.set_ylabel(f"share of cells per {'unit' if is_intensity else 'count'}")
    ax.set_ylim(0, None)
    ax.xaxis.set_major_locator(
        MaxNLocator("auto", integer=not is_intensity, steps=[1, 2, 5, 10], min_n_ticks=1)
    )
    if len(samples) > 1:
        add_legend(ax)
        ax.set_title("cells shaded, model as lines", fontsize="medium")
    elif legend:
        ax.legend()


def _own_edges(sample: pd.DataFrame) -> Floats:
    """Borders of the bins in which a sample's intensities were counted."""
    low, width = sample["count"].min(), sample["width"].iloc[0]
    return low + width * (np.arange(round((sample["count"].max() - low) / width) + 2) - 0.5)


def _edges(table: pd.DataFrame, samples: int) -> Floats:
    """Borders of bins of a whole width that cover the cells and the bulk of the model."""
    bulk = table["probability"] > _UNSEEN * table["probability"].max()
    seen = table.loc[bulk | (table["cells"] > 0), "count"]
    low, high = math.floor(seen.min()), math.ceil(seen.max())
    bins = np.clip(1.5 * math.sqrt(table["cells"].sum() / samples), _FEWEST_BINS, _MOST_BINS)
    width = math.ceil((high - low + 1) / bins)
    return np.arange(low, high + width + 1, width) - 0.5


def plot_profiles(
    profiles: list[pd.DataFrame], top: float, level: float, ax: Panels, figure: Figure | None
) -> Any:
    """Draw how far the log-likelihood falls below its `top` along each profile."""
    if not 0 < level < 1:
        raise ModelError(f"`level` must lie between 0 and 1, such as 0.95, not {level!r}.")
    axes = _grid(figure, len(profiles)) if ax is None else np.ravel(np.array(ax, object))
    if len(axes) < len(profiles):
        raise ModelError(f"{len(profiles)} profiles need as many axes, not {len(axes)}.")
    for place, (profile, one) in enumerate(zip(profiles, axes, strict=False)):
        values, heights = profile.iloc[:, :2].to_numpy().T
        one.plot(values, top - heights, ".-")
        end = special.ndtri((1 + level) / 2) ** 2 / 2
        one.axhline(end, color="0.4", linestyle="--", label=f"{100 * level:g}% interval")
        one.set(xlabel=plain(profile.columns[0]), ylabel="fall in log-likelihood")
        _scale(one.xaxis, values)
        if not place:
            one.legend(loc="upper center")
    return _returned(axes)


def plot_corner(draws: Any, estimates: pd.Series, figure: Figure | None) -> Any:
    """Draw each column's histogram and each pair's scatter, with the estimates as lines."""
    numbers = draws.select_dtypes("number") if isinstance(draws, pd.DataFrame) else pd.DataFrame()
    if numbers.empty or not np.isfinite(numbers.to_numpy(float)).all():
        raise ModelError("`draws` must be a table of finite numbers, as `posterior` returns it.")
    figure, count = figure or _new_figure(), numbers.shape[1]
    _resize(figure, 1.6 + 1.9 * count, 1.2 + 1.9 * count)
    axes = figure.subplots(count, count, squeeze=False, sharex="col")
    for (row, column), ax in np.ndenumerate(axes):
        (x_name, x), (y_name, y) = ((numbers.columns[k], numbers.iloc[:, k]) for k in (column, row))
        if column > row:
            ax.set_visible(False)
            continue
        if row == column:
            spaced = np.geomspace if _scale(ax.xaxis, x) else np.linspace
            ax.hist(x, spaced(x.min(), x.max(), 31), weights=np.full(len(x), 1 / len(x)), alpha=0.6)
            ax.set_ylabel("share of draws")
            if column:
                ax.yaxis.tick_right()
                ax.yaxis.set_label_position("right")
        else:
            ax.plot(x, y, ".", markersize=2, alpha=0.3, rasterized=True)
            _scale(ax.yaxis, y)
            ax.set_ylabel("" if column else plain(str(y_name)))
            ax.tick_params(labelleft=not column)
            if y_name in estimates:
                ax.axhline(estimates[y_name], color="C1", linewidth=1)
        if x_name in estimates:
            ax.axvline(estimates[x_name], color="C1", linewidth=1, label="estimate")
        ax.set_xlabel(plain(str(x_name)) if row == count - 1 else "")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper right")
    return axes


def _scale(axis: Axis, values: Any) -> bool:
    """Make an axis logarithmic if its values call for it, and say whether they do."""
    if not 0 < _WIDE * values.min() < values.max():
        axis.set_major_locator(MaxNLocator(4))
        return False
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    marks = (1.0, 3.0) if values.max() < 100 * values.min() else (1.0,)
    axis.set_major_locator(LogLocator(subs=marks, numticks=5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axis.set_minor_formatter(NullFormatter())
    return True


def _grid(figure: Figure | None, count: int, columns: int = 0) -> list[Axes]:
    """So many panels, in rows of `columns` if that is handy, on a figure that fits them."""
    if not 2 <= columns <= 6:
        columns = count if count <= 4 else min(6, math.ceil(math.sqrt(count)))
    figure, rows = figure or _new_figure(), math.ceil(count / columns)
    if count > 1:
        _resize(figure, _PANEL[0] * columns, _PANEL[1] * rows + 0.3)
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def _resize(figure: Figure, width: float, height: float) -> None:
    if hasattr(figure, "set_size_inches"):  # a subfigure has no size of its own
        figure.set_size_inches(width, height)


def _new_figure() -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(layout="constrained")


def _returned(axes: Any) -> Any:
    return axes[0] if len(axes) == 1 else np.array(axes, object)
