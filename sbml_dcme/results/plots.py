"""What all pictures share, and the error curves. Imported only when a picture is asked for."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import Colormap, LinearSegmentedColormap, LogNorm, PowerNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError, listing

Style = dict[str, Any]
"""The keywords that the user gave for matplotlib."""

_FAINTEST = 1e-6
"""The share of its top at which a heat map's logarithmic colours end."""

_UNNAMED = re.compile(r"_(child|container|nolegend)|None$|$")
_MOST_LABELS = 12
_BINS = 200
_DEPTH_TICKS = (1, 2, 3, 5, 10, 20, 50, 100, 200, 300)
_VISIBLE = 1e-5
"""On a linear scale, the share of the highest probability below which the margins are cut off."""

_CURVES: dict[str, tuple[str, dict[str, Any]]] = {
    "a_priori_upper": ("a priori upper limit", {"color": "tab:red"}),
    "a_priori_lower": ("a priori lower limit", {"color": "tab:orange", "linestyle": "-."}),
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


def grid_of_panels(figure: Figure, count: int, most_columns: int = 3) -> list[Axes]:
    """So many panels in rows, on a figure that is made tall enough for them."""
    columns = min(count, most_columns)
    rows = -(-count // columns)
    figure.set_figheight(rows * 0.7 * figure.get_figwidth() / max(columns, 2))
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def plain(text: str) -> str:
    """Users' text, escaped so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


@contextmanager
def styled(style: Style) -> Iterator[None]:
    """Blame the user's style for what matplotlib refuses inside."""
    try:
        yield
    except (AttributeError, TypeError, ValueError) as error:
        if not style or isinstance(error, ModelError):
            raise
        raise ModelError(f"matplotlib cannot draw this with {listing(style)}: {error}") from None


def series_style(ax: Axes, style: Style, **defaults: Any) -> Style:
    """The user's style over our defaults, in a colour that the axes do not have yet."""
    used = {to_hex(line.get_color()) for line in ax.lines}
    used |= {to_hex(bars[0].get_facecolor()) for bars in ax.containers if len(bars)}
    free = (f"C{place}" for place in range(10) if to_hex(f"C{place}") not in used)
    return {"color": next(free, f"C{len(ax.lines)}"), **defaults, **normalize_kwargs(style, Line2D)}


def add_legend(ax: Axes) -> None:
    """A legend of all that has a label. An id may begin with _, which matplotlib would hide."""
    artists: list[Any] = [*ax.containers, *ax.lines]
    shown = [x for x in artists if not _UNNAMED.match(str(x.get_label()))]
    if 0 < len(shown) <= _MOST_LABELS:
        ax.legend(shown, [str(artist.get_label()) for artist in shown])


def label_counts(axis: Axis, label: str, values: NDArray[Any]) -> None:
    """Name an axis of evenly spaced values, with ticks at whole numbers if they are.

    Where they skip counts it says so, since a probability is then that of a whole step.
    """
    is_whole, step = values.dtype.kind == "i", np.diff(values).max(initial=0)
    axis.set_label_text(plain(label) + f", in steps of {step:,}" * bool(is_whole and step > 1))
    if is_whole:
        axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def on_grid(values: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
    """Evenly spaced values that cover these, and the place of each among them."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct, np.zeros(len(values), np.int64)
    gaps, span = np.diff(distinct), distinct[-1] - distinct[0]
    step = np.gcd.reduce(gaps) if values.dtype.kind == "i" else gaps.min()
    if span / step > max(_BINS, 10 * len(distinct)) or not np.allclose(
        gaps / step, np.rint(gaps / step), rtol=0, atol=1e-3
    ):
        step = span / _BINS
    places = np.rint((values - distinct[0]) / step).astype(np.int64)
    return distinct[0] + step * np.arange(places.max() + 1), places


def edges(values: NDArray[Any]) -> Floats:
    """The borders of cells around sorted distinct values."""
    if len(values) == 1:
        return values[0] + np.array([-0.5, 0.5])
    middles = (values[1:] + values[:-1]) / 2
    return np.concatenate([[2 * values[0] - middles[0]], middles, [2 * values[-1] - middles[-1]]])


def visible(counts: Sequence[NDArray[Any]], shares: Floats, log: bool) -> Flags:
    """The rows within the box of those that show, given their shares of the highest probability."""
    shown = np.all([shares > (0 if log else _VISIBLE), *map(np.isfinite, counts)], axis=0)
    if not shown.any():
        raise ModelError("There is nothing to draw: the values are not finite.")
    return np.all([(x >= x[shown].min()) & (x <= x[shown].max()) for x in counts], axis=0)


def level_holding(probabilities: Floats, share: float) -> float:
    """The highest probability such that those at least as high hold this share of the total."""
    falling = np.sort(probabilities, axis=None)[::-1]
    held = np.cumsum(falling)
    return float(falling[np.argmax(held >= share * held[-1])])


def draw_map(
    ax: Axes, x: Floats, y: Floats, grid: Floats, log: bool, style: Style, top: float | None = None
) -> None:
    """Colour cells with these borders by their probabilities, up to `top` if it is given."""
    options, bar = dict(style), dict[str, Any](label="probability")
    colour, label = options.pop("color", None), options.pop("label", None)
    colours = colormaps["viridis"] if colour is None else _fading_to(colour)
    defaults: Style = {"cmap": colours, "rasterized": True}
    own_scale = not {"norm", "vmin", "vmax"} & options.keys()
    if log and top is not None:
        grid, bar["extend"] = np.maximum(grid, _FAINTEST * top / 2), "both"
        defaults |= {"norm": LogNorm(_FAINTEST * top, top)} if own_scale else {}
    elif log:
        # Far corners lie hundreds of decades down; stretch the colours so that the wells show.
        grid, defaults["cmap"] = -np.ma.log10(grid), colours.reversed()
        ticks = [depth for depth in _DEPTH_TICKS if grid.min() <= depth <= grid.max()]
        is_deep = len(ticks) > 2
        bar = {"label": r"$-\log_{10}$ probability", "ticks": ticks if is_deep else None}
        defaults |= {"norm": PowerNorm(0.3)} if own_scale and is_deep else {}
    elif top is not None and top < grid.max() and own_scale:
        defaults["vmax"], bar["extend"] = top, "max"
    ax.figure.colorbar(ax.pcolormesh(x, y, grid, **defaults | options), ax=ax, **bar)
    if label is not None:
        ax.plot([], [], "s", color=colours(0.7), label=label)


def _fading_to(colour: Any) -> Colormap:
    return LinearSegmentedColormap.from_list("", ["white", colour])


def plot_error_curves(
    curves: pd.DataFrame, axes: Axes | Sequence[Axes] | None, style: Style
) -> Any:
    """Draw each MEG's error curves on axes of its own; returns the axes, or an array of several."""
    megs = list(dict.fromkeys(curves["meg"]))
    panels = panels_or_new(axes, len(megs))
    for meg, ax in zip(megs, np.resize(panels, len(megs)), strict=True):
        rows = curves[curves["meg"] == meg]
        shared = f" ({plain(meg)})" if len(panels) < len(megs) else ""
        for column, (label, ours) in _CURVES.items():
            values = rows[column].where(rows[column] > 0)
            if values.iloc[1:].notna().any():
                name = f"{style['label']}: {label}" if "label" in style else label
                with styled(style):
                    look = ours | normalize_kwargs(style, Line2D) | {"label": name + shared}
                    ax.plot(rows["size"], values, **look)
        ax.set(yscale="log", ylabel="probability")
        which = "the MEG" if shared else f"MEG {plain(meg)}"
        ax.set_xlabel(f"size of {which} (the highest count kept)")
        solved = rows["boundary_probability"].loc[rows["boundary_probability"].idxmax() :]
        ax.set_ylim(max(solved[solved > 0].min() / 100, 1e-305), 3)
        ax.legend(loc="lower left")
    return axes if axes is not None else panels if len(panels) > 1 else panels[0]
