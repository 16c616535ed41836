"""Adds to a set of states those into which the most probability flows.

Choosing by flow, and not by probability, keeps the short-lived states that join two modes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.network import Network
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.bursts import Bursts
from sbml_dcme.statespace.packing import comparable
from sbml_dcme.statespace.program import BLOCK
from sbml_dcme.statespace.rules import Rules, weighted_counts
from sbml_dcme.statespace.space import spanning_states
from sbml_dcme.statespace.special import special_firings
from sbml_dcme.truncation.limits import Limits

_LEAST_SHARE = 0.05
"""The flow that a state's jumps share at least: fast reactions give slow ones many chances."""

_MOST_EVENTS = 64
_FIRST_WEIGHT, _LEAST_WEIGHT = 1e-3, 1e-30
"""Of the likeliest state that an event or a burst adds, and of a state whose weight is unknown."""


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
    averaged = network.averaged
    largest = max(int(part.max(initial=0)) for part in states)
    rows = np.concatenate(states, dtype=np.min_scalar_type(-largest - 1), casting="unsafe")
    weights = np.r_[weights / (weights.max() or 1.0), np.zeros(len(rows) - len(weights))]
    rises = (averaged.changes @ limits.groups.open_weights.T).max(axis=0, initial=1)
    tops = [int(weighted_counts(rows, meg).max()) for meg in limits.groups.open_weights]
    sizes = limits.with_given(4 * np.array(tops, np.int64) + 60 * rises)
    rules = Rules(averaged, limits.groups, sizes, spanning_states(network, rows))
    keys = rules.packing.pack(rows)
    has_more = bool(network.state_events or network.bursts)
    for _ in range(_MOST_EVENTS if has_more else 1):
        if has_more:
            ends, flows = _unfollowed(rules, network, keys, weights, max(0, most - len(keys)) // 2)
            keys, weights = np.vstack([keys, ends]), np.r_[weights, flows]
        _, firsts, places = np.unique(comparable(keys), return_index=True, return_inverse=True)
        weights = np.bincount(places, weights).astype(np.float64)
        keys = _expanded(rules, keys[firsts], weights, most, discount)
        if len(keys) >= most or len(keys) == len(rows):
            break
        rows, weights = keys, np.r_[weights, np.zeros(len(keys) - len(weights))]
    return rules.packing.unpack(keys)


def _unfollowed(
    rules: Rules, network: Network, keys: Any, weights: Floats, most: int
) -> tuple[Any, Floats]:
    """The likeliest new keys that the kernel cannot find from these, and weights for them.

    It follows no event, and takes a burst one molecule at a time, so only as far as its law lasts.
    """
    counts = rules.packing.unpack(keys).astype(np.int64)
    ends, flows, weights = [counts[:0]], [weights[:0]], weights + _LEAST_WEIGHT
    if network.state_events:
        firings, _ = special_firings(rules, network, network.laws, counts, np.arange(len(keys)))
        ends.append(firings.destination)
        flows.append(weights[firings.source] * firings.rate)
    for channel, burst in network.bursts.items():
        law, further = network.laws[channel], counts + network.burst_unit(channel)
        rates = evaluate_on_states(law, network.species, counts)
        lasts = evaluate_on_states(law * burst.mean, network.species, further) > 0
        fires = (rates > 0) & (~lasts | bool(network.state_events))
        bursts = Bursts(rules, network, channel, counts, fires)
        chances, landings, *_ = bursts.outcomes()
        ends.append(landings)
        flows.append((weights * rates)[bursts.sources] @ chances)
    found, flow = np.vstack(ends), np.concatenate(flows)
    inside = ~rules.passed(found).any(axis=1)
    found = rules.packing.pack(found[inside])
    distinct, firsts, kinds = np.unique(comparable(found), return_index=True, return_inverse=True)
    inflow = np.bincount(kinds, flow[inside], len(firsts))
    new = np.flatnonzero(~np.isin(distinct, comparable(keys)))
    new = new[np.argsort(-inflow[new], kind="stable")[:most]]
    return found[firsts[new]], _FIRST_WEIGHT * inflow[new] / (inflow[new].max(initial=0.0) or 1.0)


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
