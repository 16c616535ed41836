"""The order in which the events of one moment apply, by SBML's rules.

An event is *due* from when its trigger turns true until it applies. The due event of highest
priority goes first; between equals, a timed one and then the one that is listed first. After each,
the triggers are tested again. Rows of counts that set off the same events go through this together.

The functions here follow one outcome per row, and need a generator `random` if an event draws.
`division.py` lists all the outcomes instead.
"""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.draws import draws_in
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, apply, substitute, symbol, symbols
from sbml_dcme.network.network import Network, StateEvent, TimedEvent, TimedPart
from sbml_dcme.network.schedule import LONGEST_CASCADE, endless_cascade
from sbml_dcme.statespace.assignments import Assignments, Drawing, Rows

_SOURCE = "source row"
_REMEMBERED = 256

AnyEvent = StateEvent | TimedPart
Random = np.random.Generator | None
Names = frozenset[tuple[str, Expr]]
"""What events have assigned so far: a column for a species, and a number for a parameter."""
_AS_BEFORE: Names = frozenset()


def sets_off_event(network: Network, change: Sequence[int]) -> Expr:
    """The condition on a state under which adding `change` to it turns some trigger true."""
    if not network.state_events:
        return ZERO
    moved = {
        name: symbol(name) + by for name, by in zip(network.species, change, strict=True) if by
    }
    turns = [
        apply("and", apply("not", before), substitute(before, moved)) for before in network.triggers
    ]
    return reduce(lambda left, right: apply("or", left, right), turns)


def triggers(network: Network, counts: NDArray[Any]) -> Flags:
    """Whether the trigger of each event on the state (columns) holds at each row of counts."""
    holds = np.empty((len(counts), len(network.state_events)), bool)
    for column, trigger in enumerate(network.triggers):
        holds[:, column] = evaluate_on_states(trigger, network.species, counts)
    return holds


def starting_state(network: Network) -> Integers:
    """The initial counts, after the events that fire at the start."""
    return starting_states(network, 1)[0]


def starting_states(
    network: Network, number: int, random: Random = None, initial: Integers | None = None
) -> Integers:
    """So many independent rows of those. Each may have its own row of `initial` counts."""
    counts = (
        np.tile(np.array(network.initial, np.int64), (number, 1)) if initial is None else initial
    )
    at_start = np.array([event.fires_at_start for event in network.state_events], bool)
    return cascade(network, counts, triggers(network, counts) & at_start, random)


def settle(network: Network, before: NDArray[Any], after: NDArray[Any]) -> Integers:
    """Where each jump from a row of `before` to that of `after` ends, once all events have run."""
    turned = triggers(network, after) & ~triggers(network, before)
    return cascade(network, np.array(after, np.int64), turned)


def cascade(network: Network, counts: Integers, due: Flags, random: Random = None) -> Integers:
    """Run each row's due events, and those that they set off, in place."""
    if len(rows := np.flatnonzero(due.any(axis=1))):
        ends = Instant(network, Drawing(random)).run(counts[rows], due[rows])
        counts[rows[ends.sources]] = ends.counts
    return counts


def counts_after(
    network: Network, event: TimedEvent, before: NDArray[Any], random: Random = None
) -> Integers:
    """Each row of counts after a timed event and the state events that it sets off."""
    ends = Instant(network, Drawing(random), event).run(before)
    after = np.empty_like(ends.counts)
    after[ends.sources] = ends.counts
    return after


def parameters_after(network: Network, event: TimedEvent) -> Network:
    """The network with the parameters' values that a timed event leaves."""
    values = {
        name: float(evaluate(network.bind(formula), {}, event.time))
        for name, formula in event.assignments
        if name not in network.species
    }
    for name, value in values.items():
        if math.isnan(value):
            raise ModelError(f"Event {event.name} sets {name} to NaN. Correct its assignment.")
    return replace(network, parameters={**network.parameters, **values})


class Ends(NamedTuple):
    """Where the events leave the counts, with what probability, and from which row they came."""

    counts: Integers
    weights: Floats
    sources: Integers


class _Due(NamedTuple):
    """A due event, its place in the list of its kind, and the names as it has read them, if so."""

    place: int
    event: AnyEvent
    names: Names | None


class _Branch(NamedTuple):
    """Rows that have been through the same events, of which so many have `fired`.

    `holds` has the triggers' values. `timed` and `on_state` have the due events, in order.
    """

    rows: Rows
    names: Names
    holds: Flags
    timed: tuple[_Due, ...]
    on_state: tuple[_Due, ...] = ()
    fired: int = 0


class Instant:
    """The events of one moment: a `timed` one if there is any, and those on the state."""

    def __init__(self, network: Network, drawing: Drawing, timed: TimedEvent | None = None) -> None:
        self._network, self._drawing, self._time = network, drawing, timed.time if timed else 0.0
        self._parts: tuple[TimedPart, ...] = ()
        if timed and timed.parts and network.state_events:
            self._parts = timed.parts
        elif timed:
            self._parts = (TimedPart(timed.name, timed.assignments),)
        self._shared = _shared_chances((*network.state_events, *self._parts))
        self._lasting: dict[str, Expr] = {}

    def run(
        self, counts: NDArray[Any], due: Flags | None = None, weights: Floats | None = None
    ) -> Ends:
        """The ends from each row of counts, at which events on the state may be `due` already.

        Rows with given `weights` may be merged, so their ends have no `sources`.
        """
        network = self._network
        columns = dict(zip(network.species, counts.T.astype(np.int64), strict=True))
        if weights is None:
            columns[_SOURCE], weights = np.arange(len(counts)), np.ones(len(counts))
        rows, ends = Rows(columns, weights), []
        if self._parts and network.stopped is not ZERO:
            stays = rows.values(network.stopped) != 0
            ends, rows = [self._ends(rows.select(stays), _AS_BEFORE)], rows.select(~stays)
        timed = tuple(
            _Due(place, part, _AS_BEFORE if part.reads_after == 0 else None)
            for place, part in enumerate(self._parts)
        )
        holds, count = self._holds(rows, _AS_BEFORE), len(network.triggers)
        branches = [
            self._with(_Branch(alike, _AS_BEFORE, flags[:count], timed), flags[count:])
            for flags, alike in _split(
                rows, np.hstack([holds if due is None else holds & ~due, holds])
            )
        ]
        while branches:
            branch = branches.pop()
            if branch.timed or branch.on_state:
                branch = self._after_next(branch)
                parts = _split(branch.rows, self._holds(branch.rows, branch.names))
                branches += [self._with(branch._replace(rows=alike), now) for now, alike in parts]
            else:
                ends.append(self._ends(branch.rows, branch.names))
        if len(ends) == 1:
            return ends[0]
        ends.append(self._ends(rows.select(slice(0)), _AS_BEFORE))
        return Ends(*map(np.concatenate, zip(*ends, strict=True)))

    def _after_next(self, branch: _Branch) -> _Branch:
        """A branch after its due event of highest priority."""
        timed, on_state = branch.timed, branch.on_state
        first = max(timed[:1] + on_state[:1], key=lambda due: due.event.priority)
        if branch.fired >= LONGEST_CASCADE + len(branch.holds) + len(self._parts):
            raise endless_cascade(first.event.name)
        is_timed = isinstance(first.event, TimedPart)
        timed, on_state = (timed[1:], on_state) if is_timed else (timed, on_state[1:])
        rows, names = self._applied(first, branch, timed + on_state)
        if is_timed:
            reading = [self._parts[due.place].reads_after == first.place + 1 for due in timed]
            pairs = zip(timed, reading, strict=True)
            timed = tuple(due._replace(names=names) if reads else due for due, reads in pairs)
        return _Branch(rows, names, branch.holds, timed, on_state, branch.fired + 1)

    def _applied(self, due: _Due, branch: _Branch, others: tuple[_Due, ...]) -> tuple[Rows, Names]:
        """The rows and names after one event, with the columns that the others have read."""
        network = self._network
        read = branch.names if due.names is None else due.names
        assignments, new = _planned(network, due.event, self._time, read, branch.fired)
        names = frozenset((dict(branch.names) | new).items())
        self._lasting |= {
            c: one for c, one in assignments.draws.items() if one.args[-1] in self._shared
        }
        kept = {_SOURCE, *self._columns(names), *self._lasting}
        for other in others:
            if other.names is not None:
                kept |= symbols(*_formulas(network, other.event, self._time, other.names).values())

        def describe(row: Rows) -> str:
            counts = [row.columns.get(column) for column in self._columns(branch.names)]
            known = [int(count) for count in counts if count is not None]
            return network.describe_state(known) if len(known) == len(counts) else "some outcome"

        return assignments.applied(branch.rows, self._drawing, kept, describe), names

    def _holds(self, rows: Rows, names: Names) -> Flags:
        """The triggers' values (columns) at each row."""
        network, columns = self._network, self._columns(names)
        counts = dict(zip(network.species, (rows.columns[one] for one in columns), strict=True))
        holds = np.empty((len(rows.weights), len(network.triggers)), bool)
        for place, trigger in enumerate(network.triggers):
            holds[:, place] = evaluate(trigger, counts)
        return holds

    def _with(self, branch: _Branch, holds: Flags) -> _Branch:
        """A branch whose triggers have these values now, with the events set off or cancelled."""
        events = self._network.state_events
        due = [one for one in branch.on_state if holds[one.place] or events[one.place].persistent]
        for place in np.flatnonzero(holds > branch.holds).tolist():
            event = events[place]
            due.append(_Due(place, event, branch.names if event.uses_trigger_values else None))
        return branch._replace(holds=holds, on_state=tuple(sorted(due, key=lambda one: one.place)))

    def _columns(self, names: Names) -> list[str]:
        columns = {name: value.name for name, value in names}
        return [columns.get(name, name) for name in self._network.species]

    def _ends(self, rows: Rows, names: Names) -> Ends:
        counts = np.empty((len(rows.weights), len(self._network.species)), np.int64)
        for place, column in enumerate(self._columns(names)):
            counts[:, place] = rows.columns[column]
        return Ends(counts, rows.weights, rows.columns.get(_SOURCE, np.zeros(0, np.int64)))


# A simulation meets the same events again and again, so what is worked out from them is kept.


@lru_cache(maxsize=_REMEMBERED)
def _formulas(network: Network, event: AnyEvent, time: float, read: Names) -> dict[str, Expr]:
    """An event's formulas in the columns, where it has `read` these names."""
    names = dict(read)
    return {name: network.bind(substitute(to, names, time)) for name, to in event.assignments}


@lru_cache(maxsize=_REMEMBERED)
def _planned(
    network: Network, event: AnyEvent, time: float, read: Names, fired: int
) -> tuple[Assignments, dict[str, Expr]]:
    """What an event does after so many others have `fired`, and the names that it changes."""
    formulas = _formulas(network, event, time, read)
    columns = {name: f"{name} {fired}" for name in formulas if name in network.species}
    counts = {name: formulas[name] for name in columns}
    new = formulas | {name: symbol(column) for name, column in columns.items()}
    return Assignments(event.name, counts, columns), new


@lru_cache(maxsize=_REMEMBERED)
def _shared_chances(events: tuple[AnyEvent, ...]) -> set[Expr]:
    """What tells apart the draws that several events read. These keep their values in a moment."""
    drawn = (draws_in(*(formula for _, formula in event.assignments)) for event in events)
    readers = Counter(chance for draws in drawn for chance in {one.args[-1] for one in draws})
    return {chance for chance in readers if readers[chance] > 1}


def _split(rows: Rows, flags: Flags) -> Iterator[tuple[Flags, Rows]]:
    """Each distinct row of flags, with the rows that have it."""
    while len(flags):
        alike = (flags == flags[0]).all(axis=1)
        if alike.all():
            yield flags[0], rows
            return
        yield flags[0], rows.select(alike)
        rows, flags = rows.select(~alike), flags[~alike]
