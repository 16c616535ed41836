"""Whether a network repeats itself in time, and one *cycle* of it as a network of its own.

The first cycle may differ, since a cell that divides every T does not divide at time 0. So the
second stands for all. Others are compared with it by their events, by the times at which their laws
switch, and by the values of their laws at some times and states.
"""

import math
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.draws import typical
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import (
    TIME,
    Expr,
    depends_on_time,
    substitute,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.network.switches import switch_times
from sbml_dcme.statespace.timeline import Piece, epochs, pieces

_CYCLES = 200
"""So many are compared. Where there is no timed event, so are the far ones."""

_FAR_CYCLES = (1000, 100_000)
_SAME = 1e-9
"""Phases and rates that differ by less than this share, for each cycle between them, are equal."""

_STATES, _PHASES = 6, 24


def one_cycle(network: Network, period: float) -> Network:
    """The network from time `period` to twice that, with its time counted from 0."""
    stretches = list(epochs(network, 2.5 * period))
    cycles = [_place(one.event, period)[0] if one.event else math.inf for one in stretches]
    first = next(one.network for one, cycle in zip(stretches, cycles, strict=True) if cycle >= 1)
    events = [one.event for one, cycle in zip(stretches, cycles, strict=True) if cycle == 1]

    def later(formula: Expr) -> Expr:
        return substitute(formula, {}, TIME + period)

    def shifted(event: Any) -> Any:
        return replace(event, assignments=tuple((k, later(to)) for k, to in event.assignments))

    return replace(
        first,
        channels=tuple(
            replace(
                one,
                law=later(one.law),
                burst=one.burst and replace(one.burst, size=later(one.burst.size)),
            )
            for one in first.channels
        ),
        other_species={name: later(one) for name, one in first.other_species.items()},
        definitions={name: later(one) for name, one in first.definitions.items()},
        timed_events=tuple(
            replace(
                shifted(event),
                time=_place(event, period)[1] * period,
                parts=tuple(map(shifted, event.parts)),
            )
            for event in filter(None, events)
        ),
    )


def _place(event: TimedEvent, period: float) -> tuple[int, float]:
    """The cycle of an event and its phase, from 0 to 1.

    One at the turn of two cycles ends the earlier if the state at that time already shows it.
    """
    turns = event.time / period
    if abs(turns - round(turns)) <= _SAME * max(1.0, turns):
        return (round(turns) - 1, 1.0) if event.inclusive else (round(turns), 0.0)
    return math.floor(turns), turns % 1


def aperiodicity(network: Network, period: float) -> str:
    """In words, what does not repeat with a period; empty if everything does."""
    if not network.depends_on_time:
        return ""
    stretches = list(epochs(network, min((_CYCLES + 0.5) * period, network.last_time)))
    samples = _Samples(network, stretches)
    return _odd_event(network, stretches, samples, period) or _odd_law(network, samples, period)


class _Samples:
    """The values of formulas at a few states, under the parameters that hold at some times."""

    def __init__(self, network: Network, stretches: list[Piece]) -> None:
        counts = np.random.default_rng(0).geometric(0.1, (len(network.species), _STATES))
        counts = np.column_stack([counts, np.ones_like(counts[:, 0]), network.initial])
        self._counts = dict(zip(network.species, counts[:, :, None].astype(float), strict=True))
        self.stretches, self._starts = stretches, [one.start for one in stretches]

    def under(self, formula: Expr, network: Network, times: Floats) -> Floats:
        values = evaluate(typical(formula), {**network.parameters, **self._counts}, times)
        return np.broadcast_to(values, (_STATES + 2, len(times)))

    def at(self, formula: Expr, times: Floats) -> Floats:
        """A column for each of the sorted times."""
        places = np.array([bisect_right(self._starts, time) - 1 for time in times])
        each = [self.stretches[place].network.parameters for place in places]
        read = symbols(formula) & each[0].keys()
        values = {name: np.array([one[name] for one in each]) for name in read}
        found = evaluate(typical(formula), {**values, **self._counts}, times)
        return np.broadcast_to(found, (_STATES + 2, len(times)))


def _odd_event(network: Network, stretches: list[Piece], samples: _Samples, period: float) -> str:
    by_cycle: list[list[tuple[str, float, Floats]]] = [[] for _ in range(_CYCLES)]
    fired = set()
    for _, _, whole, _, event in stretches[:-1]:
        assert event is not None
        fired |= {event.name, *(part.name for part in event.parts)}
        cycle, phase = _place(event, period)
        effects = [
            samples.under(to, whole, np.array([event.time]))
            for name, to in event.assignments
            if name in network.species
        ]
        if 0 < cycle < _CYCLES:
            by_cycle[cycle].append((event.name, phase, np.ravel(effects)))
    for name in (event.name for event in network.timed_events):
        if name not in fired:
            return f"event {name} does not fire in the first {_CYCLES} periods"
    for cycle, events in enumerate(by_cycle[2:], 2):
        same = len(events) == len(by_cycle[1]) and all(
            name == first[0]
            and abs(phase - first[1]) <= _SAME * cycle
            and _agree(effects, first[2], cycle)
            for (name, phase, effects), first in zip(events, by_cycle[1], strict=True)
        )
        if not same:
            name = (events or by_cycle[1])[-1][0]
            return f"event {name} does not do the same in periods 2 and {cycle + 1}"
    return ""


def _odd_law(network: Network, samples: _Samples, period: float) -> str:
    borders = np.unique(
        [[one.start, one.end] for one in pieces(one_cycle(network, period), period)]
    )
    lasting = [(low, high) for low, high in pairwise(borders) if high - low > 1e-6 * period]
    shares = (np.arange(_PHASES) + 1 / math.pi) / _PHASES
    phases = np.concatenate([low + shares * (high - low) for low, high in lasting])
    cycles = np.array([*range(1, _CYCLES), *([] if network.timed_events else _FAR_CYCLES)])
    times = (cycles[:, None] * period + phases).ravel()
    formulas = [
        (f"the rate of reaction {c.reaction}", x) for c in network.channels for x in c.formulas
    ]
    for event in network.state_events:
        parts = [event.trigger, *(to for _, to in event.assignments)]
        formulas += [(f"event {event.name}", part) for part in parts]
    for what, formula in formulas:
        values = samples.at(formula, times).reshape(_STATES + 2, len(cycles), -1)
        for place, cycle in enumerate(cycles):
            if not _agree(values[:, place], values[:, 0], cycle):
                return f"{what} differs between periods 2 and {cycle + 1}"
        if not network.timed_events and depends_on_time(formula):
            # A pulse between the sampled times shows as switches that the second period lacks.
            usual = switch_times([network.bind(formula)], period, 2 * period, {}) / period
            every = switch_times([network.bind(formula)], period, _CYCLES * period, {}) / period
            gaps = np.abs((every[:, None] - usual + 0.5) % 1 - 0.5).min(axis=1)
            if gaps.max() > _SAME * _CYCLES:
                return f"{what} has a jump or a bend at time {every[gaps.argmax()] * period:g} only"
    return ""


def _agree(values: Floats, usual: Floats, cycles: int) -> bool:
    scale = np.nan_to_num(np.abs(usual), posinf=0.0).max(axis=-1, initial=0.0, keepdims=True)
    slack = _SAME * cycles * scale
    return values.shape == usual.shape and bool(
        np.isclose(values, usual, rtol=0, atol=slack, equal_nan=True).all()
    )


def likely_period(network: Network) -> float | None:
    """The shortest period that the formulas or the events suggest and that holds, if any does."""
    with suppress(ModelError), np.errstate(all="ignore"):
        hints = {float(f"{hint:.15g}") for hint in _hints(network) if 0 < hint < math.inf}
        for period in sorted({hint * times for hint in hints for times in (1, 2, 3, 4)})[:12]:
            with suppress(ModelError):
                if not aperiodicity(network, period):
                    return period
    return None


def _hints(network: Network) -> Iterator[float]:
    """The periods of waves and remainders of the time, and the gaps between an event's firings."""
    triggers = [
        event.trigger for event in network.timed_events if not isinstance(event, TimedEvent)
    ]
    for node in walk(*network.laws, *map(network.bind, triggers)):
        if node.op in ("sin", "cos", "tan", "rem", "floor", "ceil") and depends_on_time(node):
            pace = derivative(substitute(node.args[0], {}, symbol("the time")), "the time")
            turn = node.args[1] if node.op == "rem" else None
            if pace.op == "number" and pace.value and (turn is None or turn.op == "number"):
                whole = 1.0 if node.op in ("floor", "ceil") else 2 * math.pi
                yield abs((turn.value if turn else whole) / pace.value)
    for horizon in 10.0 ** np.arange(-3, 10) if triggers else ():
        events = [one.event for one in epochs(network, horizon) if one.event]
        for name in {event.name for event in events}:
            if len(times := [event.time for event in events if event.name == name]) > 2:
                yield times[2] - times[1]
        if len(events) > 4 * len(triggers):
            return
