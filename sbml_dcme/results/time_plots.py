"""Pictures of time courses and passage times. Imported only when a picture is asked for."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sbml_dcme.results.plots import axes_or_new, plain

_FEW_TIMES = 12


def plot_means(mean: pd.DataFrame, sd: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each column's mean over time, with one standard deviation on either side."""
    ax, times = axes_or_new(ax), mean.index.to_numpy()
    lines = []
    for name in mean.columns:
        centre, spread = mean[name].to_numpy(), sd[name].to_numpy()
        (line,) = ax.plot(times, centre, marker=_marker(times), label=plain(name))
        lower = np.maximum(centre - spread, 0) if centre.min() >= 0 else centre - spread
        if len(times) == 1:
            ax.vlines(times, lower, centre + spread, color=line.get_color())
        else:
            colour = line.get_color()
            ax.fill_between(times, lower, centre + spread, color=colour, alpha=0.2, linewidth=0)
        lines.append(line)
    ax.legend(lines, [plain(name) for name in mean.columns])
    ax.set_ylabel("molecules (mean \N{PLUS-MINUS SIGN} sd)")
    _label_time(ax, times)
    return ax


def plot_arrival(cdf: pd.DataFrame, target: str, ax: Axes | None, log: bool) -> Axes:
    """Draw the probability of having arrived, over time."""
    ax, times = axes_or_new(ax), cdf.index.to_numpy()
    chances = cdf["probability"]
    log = log and bool((chances > 0).any())
    ax.plot(times, chances.where(chances > 0) if log else chances, marker=_marker(times))
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set_ylabel("probability of having arrived")
    ax.set_title(f"First passage to {plain(target if len(target) <= 50 else target[:47] + '...')}")
    _label_time(ax, times)
    return ax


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
            ax.set_xlim(left=0)
