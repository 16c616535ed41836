"""Events that a condition on the state sets off."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.network.evaluation import evaluate, evaluate_on_states
from sbml_dcme.network.expression import ZERO, Expr, apply, substitute, symbol
from sbml_dcme.network.network import Network, StateEvent, TimedEvent

_LONGEST_CASCADE = 1000
_ROUNDING = 1e-9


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
    counts = np.array([network.initial], np.int64)
    at_start = np.array([event.fires_at_start for event in network.state_events], bool)
    return cascade(network, counts, _triggers(network, counts) & at_start)[0]


def settle(network: Network, before: NDArray[Any], after: NDArray[Any]) -> Integers:
    """Where each jump from a row of `before` to that of `after` ends, once all events have run."""
    turned = _triggers(network, after) & ~_triggers(network, before)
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


def counts_after(network: Network, event: TimedEvent, before: NDArray[Any]) -> Integers:
    """Each row of counts after a timed event and the state events that it sets off."""
    assignments = tuple(
        (name, substitute(formula, {}, event.time))
        for name, formula in event.assignments
        if name in network.species
    )
    after = _assigned(network, StateEvent(event.name, ZERO, assignments), before.astype(np.int64))
    changed = parameters_after(network, event)
    return cascade(changed, after, _triggers(changed, after) & ~_triggers(network, before))


def _triggers(network: Network, counts: NDArray[Any]) -> Flags:
    holds = np.empty((len(counts), len(network.state_events)), bool)
    for column, event in enumerate(network.state_events):
        holds[:, column] = evaluate_on_states(network.bind(event.trigger), network.species, counts)
    return holds


def cascade(network: Network, counts: Integers, pending: Flags) -> Integers:
    """Run each row's pending events one at a time, and those that they set off, in place."""
    for _ in range(_LONGEST_CASCADE):
        if not pending.any():
            return counts
        first = np.where(pending.any(axis=1), pending.argmax(axis=1), -1)
        for index, event in enumerate(network.state_events):
            rows = np.flatnonzero(first == index)
            before = counts[rows]
            counts[rows] = _assigned(network, event, before)
            pending[rows, index] = False
            pending[rows] |= _triggers(network, counts[rows]) & ~_triggers(network, before)
    name = network.state_events[int(pending.any(axis=0).argmax())].name
    raise ModelError(
        f"Event {name} is set off again and again without time passing. "
        "Change the events so that they do not trigger each other in a circle."
    )


def _assigned(network: Network, event: StateEvent, before: Integers) -> Integers:
    after = before.copy()
    for name, formula in event.assignments:
        values = evaluate_on_states(network.bind(formula), network.species, before)
        whole = np.rint(np.nan_to_num(values, nan=-1, posinf=-1, neginf=-1))
        wrong = (whole < 0) | (whole > 2**53) | (np.abs(values - whole) > _ROUNDING * (1 + whole))
        if wrong.any():
            row = int(wrong.argmax())
            raise ModelError(
                f"Event {event.name} sets {name} to {values[row]:g} at "
                f"{network.describe_state(before[row])}. A count must be a whole number and not "
                "negative: use floor() or max() in the assignment."
            )
        after[:, network.species.index(name)] = whole
    return after
