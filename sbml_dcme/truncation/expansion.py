"""Adds to a set of states those into which the most probability flows.

Choosing by flow, and not by probability, keeps the short-lived states that join two modes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.network import Network
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.packing import comparable
from sbml_dcme.statespace.program import BLOCK
from sbml_dcme.statespace.rules import Rules, weighted_counts
from sbml_dcme.statespace.space import event_destinations, spanning_states
from sbml_dcme.truncation.limits import Limits

_LEAST_SHARE = 0.05
"""The flow that a state's jumps share at least: fast reactions give slow ones many chances."""

_MOST_EVENTS = 64


def expanded(
    network: Network,
    limits: Limits,
    states: Sequence[NDArray[Any]],
    weights: Floats,
    most: int,
    discount: float = 0.0,
) -> NDArray[Any]:
    """The rows of `states` and new ones, `most` in all if there are as many.

    `weights` has the time spent in each of the first rows. The rate `discount` limits how far ahead
    in time the flow is followed.
    """
    network = network.averaged
    largest = max(int(part.max(initial=0)) for part in states)
    rows = np.concatenate(states, dtype=np.min_scalar_type(-largest - 1), casting="unsafe")
    weights = np.r_[weights / (weights.max() or 1.0), np.zeros(len(rows) - len(weights))]
    rises = (network.changes @ limits.groups.open_weights.T).max(axis=0, initial=1)
    tops = [int(weighted_counts(rows, meg).max()) for meg in limits.groups.open_weights]
    sizes = limits.with_given(4 * np.array(tops, np.int64) + 60 * rises)
    rules = Rules(network, limits.groups, sizes, spanning_states(network, rows))
    keys = rules.packing.pack(rows)
    for _ in range(_MOST_EVENTS if network.state_events else 1):
        if network.state_events:  # the kernel does not follow them
            ends = event_destinations(rules, network.laws, keys)
            ends = ends[~np.isin(comparable(ends), comparable(keys))][
                : max(0, most - len(keys)) // 2
            ]
            keys, weights = np.vstack([keys, ends]), np.r_[weights, np.full(len(ends), 1e-3)]
        _, firsts, places = np.unique(comparable(keys), return_index=True, return_inverse=True)
        weights = np.bincount(places, weights).astype(np.float64)
        keys = _expanded(rules, keys[firsts], weights, most, discount)
        if len(keys) >= most or len(keys) == len(rows):
            break
        rows, weights = keys, np.r_[weights, np.zeros(len(keys) - len(weights))]
    return rules.packing.unpack(keys)


def _expanded(rules: Rules, keys: Any, flows: Any, most: int, discount: float) -> NDArray[Any]:
    seeds, jumps = len(keys), max(1, len(rules.steps))
    program = rules.program(rules.network, rules.network.laws)
    laws = program.instructions, program.outputs, rules.packing.fields, rules.steps
    queue = np.arange(max(most, seeds), dtype=np.int32)
    listed: Any = np.ones(seeds, bool)
    frontier: Any = np.zeros(0, np.int32)
    tally = np.array([0, seeds, seeds, 0])
    done = most <= seeds
    while not done:
        count = tally[kernels.COUNT]
        room = 1 << int(1.5 * max(most, count) + BLOCK * jumps).bit_length()
        table, old = np.zeros(2 * room, np.int32), keys
        keys = np.empty((room, old.shape[1]), np.int64)
        kernels.insert(table, keys, 0, old, count)
        flows, listed, frontier = (
            np.pad(array, (0, room - len(array))) for array in (flows, listed, frontier)
        )
        work = (*laws, program.registers(), table, keys, flows, listed, frontier, queue, tally)
        done = kernels.expand(*work, seeds, most, discount, _LEAST_SHARE / jumps)
    return keys[queue[: tally[kernels.TAIL]]]
