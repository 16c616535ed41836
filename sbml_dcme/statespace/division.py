"""Events that draw at random, as cell division does: all their outcomes, with their chances.

Draws are made one after another. After each, what is no longer needed is dropped and equal rows are
merged, so dividing two species costs the sum of their ranges per state and not the product.

A timed event leaves out the outcomes that are negligible, and says how much probability they have.
An event that counts trigger is met again and again, so its rarest outcome can decide the long run,
as the loss of the last molecule does. It keeps every outcome of a bounded draw.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.draws import LAWS
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.network.operators import CANCELLATION
from sbml_dcme.statespace.assignments import Draw, Drawing, Rows
from sbml_dcme.statespace.events import Instant, triggers
from sbml_dcme.work import spend

TINIEST = 1e-307
"""Stands for any smaller chance or rate that is not 0: about the least that a double holds."""
_END_OF_TAIL = 1e-300
"""Where the outcomes of an unbounded draw end, however many are wanted."""
_NEGLIGIBLE_SHARE = 1e-16
"""An outcome whose probability is below this share of the error allowed is left out."""
_CELLS_AT_ONCE = 1 << 21
_CELLS_PER_ROW = 8
_BYTES_PER_OUTCOME = 100
_WORK_PER_CHANCE, _WORK_PER_OUTCOME = 150.0, 30.0
"""Of working out one chance of a law, and of applying one outcome to one row."""

Table = Callable[[slice], tuple[Floats, list[NDArray[Any]]]]
"""For some rows, the chance of each outcome (columns) and its values in the draw's columns."""


class Outcomes(NamedTuple):
    """Rows of counts with their weights.

    `error` allows for the relative rounding of each. `lost` bounds the weight that is left out.
    """

    counts: Integers
    weights: Floats
    error: float
    lost: float


def after_event(
    network: Network,
    event: TimedEvent,
    states: NDArray[Any],
    probabilities: Floats,
    tol: float = 1e-9,
) -> Outcomes:
    """The distribution after a timed event and the events that it sets off. Rows may repeat."""
    listing = _Listing(max(_NEGLIGIBLE_SHARE * tol, _END_OF_TAIL))
    ends = Instant(network, listing, event).run(states, weights=probabilities)
    return Outcomes(ends.counts, ends.weights, listing.error, listing.lost)


def settled(
    network: Network, before: NDArray[Any], after: NDArray[Any]
) -> tuple[NDArray[np.intp], Integers, Floats]:
    """`events.settle` for events that may draw: the jumps' numbers, their ends and the chances."""
    if not network.state_events:
        return np.arange(len(after)), np.asarray(after, np.int64), np.ones(len(after))
    due = triggers(network, after) & ~triggers(network, before)
    ends = Instant(network, _Listing(None)).run(after, due)
    order = np.argsort(ends.sources, kind="stable")
    return ends.sources[order], ends.counts[order], ends.weights[order]


class _Listing(Drawing):
    """Gives each row all the outcomes of a draw, but for those whose weight is `negligible`."""

    def __init__(self, negligible: float | None) -> None:
        self._negligible, self._tail = negligible, negligible or _END_OF_TAIL
        self.error = self.lost = 0.0

    def drawn(self, event: str, draw: Draw, rows: Rows, finish: Callable[[Rows], Rows]) -> Rows:
        if not len(rows.weights):
            return finish(
                Rows(dict.fromkeys(draw.columns, np.zeros(0)) | rows.columns, rows.weights)
            )
        width, table = (self._values if draw.law in LAWS else self._ranges)(event, draw, rows)
        spend(_WORK_PER_OUTCOME * width * len(rows.weights))
        step, parts, count = max(1, _CELLS_AT_ONCE // width), [], 0
        for start in range(0, len(rows.weights), step):
            block = slice(start, start + step)
            chances, values = table(block)
            joint = rows.weights[block, None] * chances
            if self._negligible is None:
                joint, kept = np.maximum(joint, TINIEST), chances > 0
            else:
                kept = np.abs(joint) > self._negligible
                self.lost += float(np.abs(joint[~kept]).sum())
            columns = rows.select(start + np.nonzero(kept)[0]).columns
            columns |= {name: one[kept] for name, one in zip(draw.columns, values, strict=True)}
            parts.append(_merged(finish(Rows(columns, joint[kept]))))
            _check_memory(count := count + len(parts[-1].weights), event)
        if len(parts) == 1:
            return parts[0]
        joined = {
            name: np.concatenate([p.columns[name] for p in parts]) for name in parts[0].columns
        }
        return _merged(Rows(joined, np.concatenate([part.weights for part in parts])))

    def _values(self, event: str, draw: Draw, rows: Rows) -> tuple[int, Table]:
        """The most outcomes of a discrete draw at any row, and their table."""
        law, given = LAWS[draw.law], np.column_stack([rows.values(one) for one in draw.formulas])
        valid = law.is_valid(*given.T)
        # Parameters of 1 are valid for every law, and stand in where the draw is NaN.
        given[~valid] = 1.0
        distinct, kinds = distinct_rows(given)
        parameters = given[distinct].T[:, :, None]
        mean, variance = law.moments(*parameters)
        least, most, _ = np.broadcast_arrays(*law.support(*parameters), mean)
        lowest, width = least, 8
        if self._negligible is None:
            width = int(np.where(most < np.inf, most - least + 1, 1).max())
        else:
            # By Bernstein's inequality, what lies this far below the mean is negligible.
            depth = -math.log(self._tail)
            lowest = np.maximum(np.floor(mean - np.sqrt(2 * depth * variance) - depth), least)
        while (beyond := law.tail(lowest + width, *parameters)).max() > self._tail:
            width += 1 + width // 2
        _check_memory(width * len(distinct), event)
        spend(_WORK_PER_CHANCE * width * len(distinct))
        values = lowest + np.arange(width)
        chances = law.chances(values, *parameters)
        if self._negligible is None:
            is_kept = (values <= most) & ((most < np.inf) | (values < mean) | (chances > TINIEST))
            chances = np.maximum(chances, TINIEST) * is_kept
        self.lost += float(
            np.abs(rows.weights) @ (beyond + self._tail * (lowest > least))[kinds, 0]
        )
        self.error += float(np.finfo(float).eps * (64 + values.max()))
        return width, lambda block: (
            chances[kinds[block]],
            [np.where(valid[block, None], values[kinds[block]], np.nan)],
        )

    def _ranges(self, event: str, draw: Draw, rows: Rows) -> tuple[int, Table]:
        """The same for a continuous draw: its range is cut wherever the draw's line steps."""
        is_uniform, count = draw.law == "uniform", len(rows.weights)
        if draw.columns[0] in rows.columns:
            low, high = (rows.columns[name][:, None] for name in draw.columns)
        else:
            low = np.zeros((count, 1))
            high = low + (1.0 if is_uniform else -math.log(self._tail))
            self.lost += float(np.abs(rows.weights).sum()) * self._tail * (not is_uniform)
        shift, slope = (rows.values(formula)[:, None] for formula in draw.formulas)
        is_cut = np.isfinite(shift) & np.isfinite(slope) & (slope != 0)
        # Mirrored, a falling line passes the whole numbers at the same places.
        shift = np.where(is_cut, shift, 0.0) * np.where(slope < 0, -1, 1)
        slope = np.where(is_cut, np.abs(slope), 1.0)
        first, last = np.floor(shift + slope * low) + 1, np.ceil(shift + slope * high) - 1
        if not draw.is_rounded:
            first, last = np.maximum(first, 0), np.minimum(last, 0)
        cuts = np.maximum(last - first + 1, 0) * is_cut
        width = int(cuts.max()) + 1
        _check_memory(width, event)
        self.error += float(np.finfo(float).eps * (64 + 4 * width))

        def table(block: slice) -> tuple[Floats, list[NDArray[Any]]]:
            start, end, places = low[block], high[block], np.arange(-1, width)
            edges = np.clip((first[block] + places - shift[block]) / slope[block], start, end)
            edges = np.where(places < 0, start, np.where(places < cuts[block], edges, end))
            left, right = edges[:, :-1], edges[:, 1:]
            if is_uniform:
                chances = (right - left) / (end - start)
            else:
                chances = np.exp(start - left) * np.expm1(left - right) / np.expm1(start - end)
            # Two ways of writing one limit may differ by rounding, and leave a sliver between them.
            blur = CANCELLATION * (right + draw.is_rounded * np.abs(shift / slope)[block])
            return chances * ((right - left > blur) | (chances == 1)), [left, right]

        return width, table


def _check_memory(outcomes: int, event: str) -> None:
    needed = _BYTES_PER_OUTCOME * outcomes
    if needed > 1e8 and needed > usable_memory():
        raise StateSpaceTooLargeError(
            f"The draws of event {event} have more outcomes than fit in memory.",
            remedies=[Remedy("Use `simulate`.")],
        )


def _merged(rows: Rows) -> Rows:
    """The distinct rows, with their summed weights."""
    columns = list(rows.columns.values())
    if not columns or not len(rows.weights):
        return rows
    if all(column.dtype.kind == "i" for column in columns):  # Counts often fill a small box.
        lows = [column.min() for column in columns]
        shifted = [column - low for column, low in zip(columns, lows, strict=True)]
        shape = [int(column.max()) + 1 for column in shifted]
        if math.prod(shape) <= _CELLS_PER_ROW * len(rows.weights):
            totals = np.bincount(np.ravel_multi_index(shifted, shape), rows.weights)
            cells = np.flatnonzero(totals)
            counts = map(np.add, np.unravel_index(cells, shape), lows)
            return Rows(dict(zip(rows.columns, counts, strict=True)), totals[cells].astype(float))
    chosen, groups = distinct_rows(np.array(columns).T)
    weights = np.bincount(groups, rows.weights, len(chosen)).astype(np.float64)
    return Rows(rows.select(chosen).columns, weights)
