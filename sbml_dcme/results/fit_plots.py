"""A fitted model over the histogram of its cells. Imported only when a picture is asked for."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sbml_dcme.results.fit import Layer
from sbml_dcme.results.plots import plain

_MOST_TIMES = 5
_FEWEST_BINS, _MOST_BINS = 20, 80
_UNSEEN = 1e-3


def draw_layers(ax: Axes, name: str, layers: list[Layer]) -> None:
    """Draw one species. Both cells and model are shown per count, whatever the width of a bin."""
    shown = _chosen(layers)
    for place, (time, counts, marginal) in enumerate(shown):
        values, chances = marginal.to_numpy(float).T
        edges = _edges(counts, values, chances)
        heights = [
            np.histogram(counts, edges)[0] / len(counts) / np.diff(edges),
            np.histogram(values, edges, weights=chances)[0] / np.diff(edges),
        ]
        colour, pooled = f"C{place}", len(layers) > 1 and time is None
        cells = f"{len(counts):,} cells" + " at all times" * pooled
        ax.stairs(heights[0], edges, fill=True, color=colour, alpha=0.35, linewidth=0)
        label = "model" if time is None else f"time {time:g} ({cells})"
        line = ax.plot((edges[1:] + edges[:-1]) / 2, heights[1], ".-", color=colour, markersize=3)
        line[0].set_label(label)
        if time is None:
            ax.patches[-1].set_label(cells)
    ax.set(xlabel=f"{plain(name)} (molecules)", ylabel="probability", ylim=(0, None))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.legend(title=None if shown[0].time is None else "cells shaded, model as lines")


def _chosen(layers: list[Layer]) -> list[Layer]:
    """A few of the times, or all pooled if they have too few cells each for a histogram."""
    sizes = [len(layer.counts) for layer in layers]
    if len(layers) > _MOST_TIMES and np.median(sizes) < _FEWEST_BINS:
        pairs = zip(layers, sizes, strict=True)
        parts = [layer.marginal.mul([1, size / sum(sizes)]) for layer, size in pairs]
        return [Layer(None, np.concatenate([layer.counts for layer in layers]), pd.concat(parts))]
    if len(layers) > 1 and layers[0].time == 0:  # its single spike would dwarf the others
        layers = layers[1:]
    places = np.unique(np.linspace(0, len(layers) - 1, _MOST_TIMES).round().astype(int))
    return [layers[place] for place in places]


def _edges(counts: Any, values: Any, chances: Any) -> Any:
    """Borders of bins of a whole width that cover the cells and the bulk of the model."""
    seen = np.append(counts, values[chances > _UNSEEN * chances.max()])
    low, high = math.floor(seen.min()), math.ceil(seen.max())
    bins = np.clip(1.5 * math.sqrt(len(counts)), _FEWEST_BINS, _MOST_BINS)
    width = math.ceil((high - low + 1) / bins)
    return np.arange(low, high + width + 1, width) - 0.5
