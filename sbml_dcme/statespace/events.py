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
from functools import reduce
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
from sbml_dcme.statespace.assignments import Assigner, Drawing, Rows

_SOURCE = "source row"

Random = np.random.Generator | None
Names = dict[str, Expr]
"""What events have assigned so far: a column for a species, and a number for a parameter."""


def sets_off_event(network: Network, change: Sequence[int]) -> Expr:
    """The condition on a state under which adding `change` to it turns some trigger true."""
    if not network.state_events:
        return ZERO
    moved = {
        name: symbol(name) + by for name, by in zip(network.species, change, strict=True) if by
    }
    triggers = [network.bind(event.trigger) for event in network.state_events]
    turns = [apply("and", apply("not", before), substitute(before, moved)) for before in triggers]
    return reduce(lambda left, right: apply("or", left, right), turns)


def triggers(network: Network, counts: NDArray[Any]) -> Flags:
    """Whether the trigger of each event on the state (columns) holds at each row of counts."""
    holds = np.empty((len(counts), len(network.state_events)), bool)
    for column, event in enumerate(network.state_events):
        holds[:, column] = evaluate_on_states(network.bind(event.trigger), network.species, counts)
    return holds


def starting_state(network: Network) -> Integers:
    """The initial counts, after the events that fire at the start."""
    return starting_states(network, 1)[0]


def starting_states(network: Network, number: int, random: Random = None) -> Integers:
    """So many independent rows of those."""
    counts = np.tile(np.array(network.initial, np.int64), (number, 1))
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
    event: StateEvent | TimedPart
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
        self._network, self._time = network, timed.time if timed else 0.0
        self._parts: tuple[TimedPart, ...] = ()
        if timed and timed.parts and network.state_events:
            self._parts = timed.parts
        elif timed:
            self._parts = (TimedPart(timed.name, timed.assignments),)
        self._triggers = [network.bind(event.trigger) for event in network.state_events]
        events: list[StateEvent | TimedPart] = [*network.state_events, *self._parts]
        readers = Counter(chance for event in events for chance in _chances(event))
        self._assigner = Assigner(drawing, {chance for chance in readers if readers[chance] > 1})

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
        rows, holds = Rows(columns, weights), triggers(network, counts)
        moves = rows.values(network.stopped if self._parts else ZERO) == 0
        ends = [self._ends(rows.select(~moves), {})]
        timed = tuple(
            _Due(place, part, {} if part.reads_after == 0 else None)
            for place, part in enumerate(self._parts)
        )
        branches = [
            branch
            for held, alike in _split(rows, holds if due is None else holds & ~due, moves)
            for branch in self._tested(_Branch(alike, {}, held, timed))
        ]
        while branches:
            branch = branches.pop()
            if branch.timed or branch.on_state:
                branches += self._tested(self._after_next(branch))
            else:
                ends.append(self._ends(branch.rows, branch.names))
        return Ends(*map(np.concatenate, zip(*ends, strict=True)))

    def _after_next(self, branch: _Branch) -> _Branch:
        """A branch after its due event of highest priority."""
        timed, on_state = branch.timed, branch.on_state
        first = max(timed[:1] + on_state[:1], key=lambda due: due.event.priority)
        if branch.fired >= LONGEST_CASCADE + len(self._triggers) + len(self._parts):
            raise endless_cascade(first.event.name)
        is_timed = isinstance(first.event, TimedPart)
        timed, on_state = (timed[1:], on_state) if is_timed else (timed, on_state[1:])
        rows, names = self._applied(first, branch, timed + on_state)
        if is_timed:
            timed = tuple(
                due._replace(names=names)
                if self._parts[due.place].reads_after == first.place + 1
                else due
                for due in timed
            )
        return _Branch(rows, names, branch.holds, timed, on_state, branch.fired + 1)

    def _applied(self, due: _Due, branch: _Branch, others: tuple[_Due, ...]) -> tuple[Rows, Names]:
        """The rows and names after one event, with the columns that the others have read."""
        species = self._network.species
        formulas = self._formulas(due.event, branch.names if due.names is None else due.names)
        columns = {name: f"{name} {branch.fired}" for name in formulas if name in species}
        names = branch.names | {name: symbol(column) for name, column in columns.items()}
        names |= {name: formulas.pop(name) for name in formulas.keys() - columns.keys()}
        kept = {_SOURCE, *self._columns(names)}
        for other in others:
            if other.names is not None:
                kept |= symbols(*self._formulas(other.event, other.names).values())

        def describe(row: Rows) -> str:
            counts = [row.columns.get(column) for column in self._columns(branch.names)]
            known = [int(count) for count in counts if count is not None]
            is_whole = len(known) == len(species)
            return self._network.describe_state(known) if is_whole else "some outcome"

        name = due.event.name
        return self._assigner.assigned(name, branch.rows, formulas, columns, kept, describe), names

    def _tested(self, branch: _Branch) -> Iterator[_Branch]:
        """A branch split by its triggers' values, with the events that these set off or cancel."""
        events, count = self._network.state_events, len(branch.rows.weights)
        holds = np.empty((count, len(events)), bool)
        for place, trigger in enumerate(self._triggers if count else ()):
            holds[:, place] = branch.rows.values(substitute(trigger, branch.names))
        for now, rows in _split(branch.rows, holds, np.ones(count, bool)):
            due = [one for one in branch.on_state if now[one.place] or events[one.place].persistent]
            for place in np.flatnonzero(now & ~branch.holds).tolist():
                event = events[place]
                due.append(_Due(place, event, branch.names if event.uses_trigger_values else None))
            due.sort(key=lambda one: one.place)
            yield branch._replace(rows=rows, holds=now, on_state=tuple(due))

    def _formulas(self, event: StateEvent | TimedPart, names: Names) -> dict[str, Expr]:
        bind = self._network.bind
        return {name: bind(substitute(to, names, self._time)) for name, to in event.assignments}

    def _columns(self, names: Names) -> list[str]:
        return [names[name].name if name in names else name for name in self._network.species]

    def _ends(self, rows: Rows, names: Names) -> Ends:
        counts = np.empty((len(rows.weights), len(self._network.species)), np.int64)
        for place, column in enumerate(self._columns(names)):
            counts[:, place] = rows.columns[column]
        return Ends(counts, rows.weights, rows.columns.get(_SOURCE, np.zeros(0, np.int64)))


def _chances(event: StateEvent | TimedPart) -> set[Expr]:
    return {node.args[-1] for node in draws_in(*(formula for _, formula in event.assignments))}


def _split(rows: Rows, flags: Flags, chosen: Flags) -> Iterator[tuple[Flags, Rows]]:
    """Each distinct row of flags among the chosen rows, with the rows that have it."""
    left = np.flatnonzero(chosen)
    while len(left):
        alike = (flags[left] == flags[left[0]]).all(axis=1)
        yield flags[left[0]], rows if alike.sum() == len(flags) else rows.select(left[alike])
        left = left[~alike]
