"""What events do to counts. Those that draw at random need a generator, `random`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.draws import LAWS, draws_in, parameters_of
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, apply, fold, substitute, symbol
from sbml_dcme.network.network import Network, StateEvent, TimedEvent

LONGEST_CASCADE = 1000
_ROUNDING = 1e-9

Random = np.random.Generator | None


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


def counts_after(
    network: Network, event: TimedEvent, before: NDArray[Any], random: Random = None
) -> Integers:
    """Each row of counts after a timed event and the state events that it sets off."""
    assignments = tuple(
        (name, substitute(formula, {}, event.time))
        for name, formula in event.assignments
        if name in network.species
    )
    after = _assigned(
        network, StateEvent(event.name, ZERO, assignments), before.astype(np.int64), random
    )
    changed = parameters_after(network, event)
    return cascade(changed, after, triggers(changed, after) & ~triggers(network, before), random)


def triggers(network: Network, counts: NDArray[Any]) -> Flags:
    """Whether the trigger of each event on the state (columns) holds at each row of counts."""
    holds = np.empty((len(counts), len(network.state_events)), bool)
    for column, event in enumerate(network.state_events):
        holds[:, column] = evaluate_on_states(network.bind(event.trigger), network.species, counts)
    return holds


def cascade(network: Network, counts: Integers, pending: Flags, random: Random = None) -> Integers:
    """Run each row's pending events one at a time, and those that they set off, in place."""
    for _ in range(LONGEST_CASCADE):
        if not pending.any():
            return counts
        first = np.where(pending.any(axis=1), pending.argmax(axis=1), -1)
        for index, event in enumerate(network.state_events):
            rows = np.flatnonzero(first == index)
            before = counts[rows]
            counts[rows] = _assigned(network, event, before, random)
            pending[rows, index] = False
            pending[rows] |= triggers(network, counts[rows]) & ~triggers(network, before)
    raise endless_cascade(network.state_events[int(pending.any(axis=0).argmax())])


def endless_cascade(event: StateEvent) -> ModelError:
    """The error for an event that is still pending after the longest cascade."""
    return ModelError(
        f"Event {event.name} is set off again and again without time passing. "
        "Change the events so that they do not trigger each other in a circle."
    )


def _assigned(network: Network, event: StateEvent, before: Integers, random: Random) -> Integers:
    after = before.copy()
    for (name, _), values in zip(
        event.assignments, _values(network, event, before, random), strict=True
    ):
        after[:, network.species.index(name)] = whole_counts(
            values, event, name, lambda row: network.describe_state(before[row])
        )
    return after


def whole_counts(
    values: Floats, event: StateEvent, name: str, place: Callable[[int], str]
) -> Integers:
    """The values that an event gives a species, as counts. `place` describes a row that is none."""
    whole = np.rint(np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1))
    wrong = (whole < 0) | (whole > 2**53) | (np.abs(values - whole) > _ROUNDING * (1 + whole))
    if wrong.any():
        row = int(wrong.argmax())
        raise ModelError(
            f"Event {event.name} sets {name} to {values[row]:g} at {place(row)}. A count must be a "
            "whole number and not negative: use floor() or max() in the assignment."
        )
    return np.asarray(whole, np.int64)


def _values(network: Network, event: StateEvent, before: Integers, random: Random) -> list[Floats]:
    """The value of each assignment at each row. A draw has one value in all of them."""
    formulas = [network.bind(formula) for _, formula in event.assignments]
    draws = draws_in(*formulas)
    names = {node: f"draw {place}" for place, node in enumerate(draws)}
    table: NDArray[Any] = np.hstack([before, np.zeros((len(before), len(draws)))])

    def drawn(node: Expr, args: list[Expr]) -> Expr:
        return symbol(names[node]) if node in names else apply(node.op, *args) if args else node

    def values_of(formula: Expr) -> Floats:
        return evaluate_on_states(fold(formula, drawn), [*network.species, *names.values()], table)

    faults: dict[str, Any] = {}
    for column, node in enumerate(draws if len(before) else (), len(network.species)):
        if random is None:
            raise ModelError(
                f"Event {event.name} draws at random when a condition on the counts turns true, "
                "which this analysis cannot follow. Use `simulate`, or `sweep` for sensitivities."
            )
        law, parameters = LAWS[node.op], [values_of(part) for part in parameters_of(node)]
        valid = law.is_valid(*parameters)
        table[:, column] = np.nan  # It may be in a branch that is not taken.
        table[valid, column] = law.sample(random, *(values[valid] for values in parameters))
        faults[node.op] = faults.get(node.op, False) | ~valid
    results = [values_of(formula) for formula in formulas]
    for op, invalid in faults.items():
        for row in np.flatnonzero(invalid & np.isnan(results).any(axis=0))[:1]:
            raise ModelError(
                f"Event {event.name} cannot draw from {op} at "
                f"{network.describe_state(before[row])}. That law needs {LAWS[op].demands}."
            )
    return results
