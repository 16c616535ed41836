"""Events that draw at random, as cell division does: all their outcomes, with their chances.

Draws are made one after another. After each, what is no longer needed is dropped and equal rows are
merged, so dividing two species costs the sum of their ranges per state and not the product.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.draws import LAWS, draws_in, parameters_of
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, apply, fold, substitute, symbol, symbols
from sbml_dcme.network.network import Network, StateEvent, TimedEvent
from sbml_dcme.network.text import to_text
from sbml_dcme.statespace.events import (
    LONGEST_CASCADE,
    counts_after,
    endless_cascade,
    parameters_after,
    settle,
    triggers,
    whole_counts,
)

_NEGLIGIBLE = 1e-25
"""The chance, and the probability, below which an outcome is left out."""
_ROWS_AT_ONCE = 1 << 21
_CELLS_PER_ROW = 8

Columns = dict[str, Integers]


class Outcomes(NamedTuple):
    """Rows of counts with their weights. `error` allows for rounding and for outcomes left out."""

    counts: Integers
    weights: Floats
    error: float


def after_event(
    network: Network, event: TimedEvent, states: NDArray[Any], probabilities: Floats
) -> Outcomes:
    """The distribution after a timed event and the events that it sets off. Rows may repeat."""
    if not _draws(event, *network.state_events):
        return Outcomes(counts_after(network, event, states), probabilities, 0.0)
    assignments = tuple(
        (name, substitute(formula, {}, event.time))
        for name, formula in event.assignments
        if name in network.species
    )
    rows = np.hstack([states, triggers(network, states)]).astype(np.int64)
    after = _assigned(network, StateEvent(event.name, ZERO, assignments), rows, probabilities)
    changed, width = parameters_after(network, event), len(network.species)
    rows = after.counts
    rows[:, width:] = triggers(changed, rows[:, :width]) > rows[:, width:]
    counts, weights, error = _cascade(changed, after)
    return Outcomes(counts[:, :width], weights, error)


def settled(
    network: Network, before: NDArray[Any], after: NDArray[Any]
) -> tuple[NDArray[np.intp], Integers, Floats]:
    """`events.settle` for events that may draw: the jumps' numbers, their ends and the chances."""
    jumps, width = np.arange(len(before)), len(network.species)
    if not _draws(*network.state_events):
        return jumps, settle(network, before, after), np.ones(len(jumps))
    turned = triggers(network, after) & ~triggers(network, before)
    rows = np.column_stack([after, turned, jumps]).astype(np.int64)
    rows, chances, _ = _cascade(network, Outcomes(rows, np.ones(len(jumps)), 0.0))
    return rows[:, -1], rows[:, :width], chances


def _draws(*events: StateEvent | TimedEvent) -> bool:
    return bool(draws_in(*(formula for event in events for _, formula in event.assignments)))


def _cascade(network: Network, outcomes: Outcomes) -> Outcomes:
    """Run the events on the state. After its counts, a row says which of them are pending."""
    width, events = len(network.species), network.state_events
    flags = slice(width, width + len(events))
    rows, weights, error = outcomes
    for _ in range(LONGEST_CASCADE):
        waits = rows[:, flags].any(axis=1)
        if not waits.any():
            return Outcomes(rows, weights, error)
        first = rows[:, flags].argmax(axis=1)
        parts = [(rows[~waits], weights[~waits])]
        for index in np.unique(first[waits]):
            chosen = waits & (first == index)
            before = np.hstack([rows[chosen], triggers(network, rows[chosen, :width])])
            before[:, width + index] = 0
            after = _assigned(network, events[index], before, weights[chosen])
            new, held = np.hsplit(after.counts, [rows.shape[1]])
            new[:, flags] |= triggers(network, new[:, :width]) > held
            parts.append((new, after.weights))
            error += after.error
        rows, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    raise endless_cascade(events[int(rows[:, flags].any(axis=0).argmax())])


def _assigned(network: Network, event: StateEvent, rows: Integers, weights: Floats) -> Outcomes:
    """The outcomes of one event's assignments. Columns after the counts are carried along."""
    bound = {name: network.bind(formula) for name, formula in event.assignments}
    draws = {node: f"draw {place}" for place, node in enumerate(draws_in(*bound.values()))}

    def named(node: Expr, args: list[Expr]) -> Expr:
        return symbol(draws[node]) if node in draws else apply(node.op, *args) if args else node

    waiting = {name: fold(formula, named) for name, formula in bound.items()}
    later = {node: [fold(part, named) for part in parameters_of(node)] for node in draws}
    names = [*network.species, *(f"carried {n}" for n in range(len(network.species), len(rows.T)))]
    wanted = [f"new {name}" if name in bound else name for name in names]

    def advanced(columns: Columns, weights: Floats) -> tuple[Columns, Floats]:
        """Make the assignments that can be made, and keep only what is still needed."""
        needed = {*wanted, *symbols(*(part for parts in later.values() for part in parts))}
        for name, formula in waiting.items():
            if symbols(formula) <= columns.keys():
                values = np.broadcast_to(evaluate(formula, columns), weights.shape)
                columns[f"new {name}"] = whole_counts(values, event, name, lambda _: "some outcome")
            else:
                needed |= symbols(formula)
        return _merged({name: one for name, one in columns.items() if name in needed}, weights)

    columns, weights = advanced(dict(zip(names, rows.T, strict=True)), weights)
    error = 0.0
    for node, name in draws.items():
        waiting = {key: formula for key, formula in waiting.items() if f"new {key}" not in columns}
        drawing = _Drawing(node, later.pop(node), columns, event)
        parts = [advanced(*block) for block in drawing.blocks(name, columns, weights)]
        joined = {key: np.concatenate([part[key] for part, _ in parts]) for key in parts[0][0]}
        columns, weights = _merged(joined, np.concatenate([part for _, part in parts]))
        error += drawing.error
    return Outcomes(np.column_stack([columns[name] for name in wanted]), weights, error)


class _Drawing:
    """The chances of one draw's values at each row, from 12 standard deviations below the mean."""

    def __init__(self, node: Expr, parts: list[Expr], columns: Columns, event: StateEvent) -> None:
        law, table = LAWS[node.op], np.column_stack(list(columns.values()))
        values = np.column_stack([evaluate_on_states(one, list(columns), table) for one in parts])
        for row in values[~law.is_valid(*values.T)][:1]:
            raise ModelError(
                f"Event {event.name} cannot draw from {to_text(node)[:80]} where that is "
                f"{node.op}({', '.join(f'{x:g}' for x in row)}). Give it {law.demands}."
            )
        distinct, self._kinds = np.unique(values, axis=0, return_inverse=True)
        parameters = distinct.T[:, :, None]
        mean, variance = law.moments(*parameters)
        self._lowest = np.maximum(mean - 12 * np.sqrt(variance) - 40, 0).astype(np.int64)
        width = 8
        while law.tail(self._lowest + width, *parameters).max() > _NEGLIGIBLE:
            width += width // 2
        if 100.0 * width * len(distinct) > max(1e8, usable_memory()):
            raise StateSpaceTooLargeError(
                f"The draw {to_text(node)[:80]} of event {event.name} has more outcomes than fit "
                "in memory. Use `simulate`."
            )
        self._chances = law.chances(self._lowest + np.arange(width), *parameters)
        self._chances /= self._chances.sum(axis=1, keepdims=True)
        self.error = float(np.finfo(float).eps * (64 + self._lowest.max() + width))

    def blocks(
        self, name: str, columns: Columns, weights: Floats
    ) -> Iterator[tuple[Columns, Floats]]:
        """Each row with each value of the draw, in a column `name`."""
        step = max(1, _ROWS_AT_ONCE // self._chances.shape[1])
        for start in range(0, len(weights), step):
            kinds = self._kinds.ravel()[start : start + step]
            joint = weights[start : start + step, None] * self._chances[kinds]
            rows, values = np.nonzero(np.abs(joint) > _NEGLIGIBLE)
            block = {key: column[start + rows] for key, column in columns.items()}
            yield block | {name: self._lowest[kinds[rows], 0] + values}, joint[rows, values]


def _merged(columns: Columns, weights: Floats) -> tuple[Columns, Floats]:
    """The distinct rows, with their summed weights."""
    if not columns:
        return {"none": np.zeros(1, np.int64)}, weights.sum(keepdims=True)
    lows = [int(column.min(initial=2**62)) for column in columns.values()]
    shifted = tuple(column - low for column, low in zip(columns.values(), lows, strict=True))
    shape = [int(column.max(initial=0)) + 1 for column in shifted]
    if math.prod(shape) > _CELLS_PER_ROW * len(weights):
        rows, groups = np.unique(np.column_stack(shifted), axis=0, return_inverse=True)
        distinct, sums = tuple(rows.T), np.bincount(groups.ravel(), weights, len(rows))
    else:
        totals = np.bincount(np.ravel_multi_index(shifted, shape), weights)
        distinct, sums = np.unravel_index(np.flatnonzero(totals), shape), totals[totals != 0]
    merged = zip(columns, distinct, lows, strict=True)
    return {name: column + low for name, column, low in merged}, np.asarray(sums, np.float64)
