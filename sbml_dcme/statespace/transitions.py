"""The rates between the states of a space, with a reflecting boundary.

An *exit* is a firing that would pass a size. It is left out of the rates and listed on its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.errors import ModelWarning, warn
from sbml_dcme.machine import in_threads
from sbml_dcme.network.expression import substitute
from sbml_dcme.network.network import Network
from sbml_dcme.progress import stage
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.program import BLOCK, Program
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.special import Firings, special_firings

_FIRINGS_PER_TASK = 1 << 18


@dataclass(frozen=True)
class Transitions:
    """`rates[i, j]` is the rate from state i to another state j.

    `complete` is false if a positive rate leads to a state within the sizes that the space lacks,
    which happens only when the space was listed for other parameter values. `starved` maps each
    channel whose law is positive where it lacks molecules to a state where it is.
    """

    rates: sparse.csr_array
    exits: Firings
    complete: bool
    starved: dict[int, int]


def assemble(space: StateSpace, network: Network | None = None, time: float = 0.0) -> Transitions:
    """The transitions at a time. `network` may have other laws for the same channels."""
    network = network or space.network
    laws = network.laws
    if network.depends_on_time:
        laws = tuple(substitute(law, {}, time) for law in laws)
    program = space.rules.program(network, laws)
    rates, special, complete = ordinary_rates(
        space.rules, program, space.keys, space.keys, space.expected_transitions
    )
    firings, starved = special_firings(space.rules, network, laws, space.states[special], special)
    leaves = np.asarray(firings.passed.any(axis=1))
    if not leaves.all():
        events = firings.select(~leaves)
        ends = space.locate(events.destination)
        complete &= bool((ends >= 0).all())
        moves = (ends >= 0) & (ends != events.source)
        entries = (events.rate[moves], (events.source[moves], ends[moves]))
        rates = rates + sparse.csr_array(entries, shape=rates.shape)
        firings = firings.select(leaves)
    return Transitions(rates, firings, complete, starved)


def ordinary_rates(
    rules: Rules,
    program: Program,
    sources: Integers,
    keys: Integers,
    expected: int,
) -> tuple[sparse.csr_array, NDArray[np.intp], bool]:
    """The rates from the sorted keys `sources` to the sorted `keys`, with about `expected` entries.

    Also returns the numbers of the special sources, and whether `keys` held every target.
    """
    starts = np.zeros(len(sources) + 1, np.int32)
    special = np.empty(len(sources), bool)
    columns, rates = np.empty(expected, np.int32), np.empty(expected)
    used, complete = 0, True
    tasks = list(_tasks(len(sources), len(rules.steps)))
    fill = partial(_fill, rules, program, sources, keys, starts[1:], special)
    with stage("Computing rates", len(sources), "states") as computing:
        for rows, (new_columns, new_rates, whole) in zip(
            tasks, in_threads(fill, tasks), strict=True
        ):
            end = used + len(new_rates)
            if end > len(rates):
                columns, rates = np.resize(columns, 2 * end), np.resize(rates, 2 * end)
            columns[used:end], rates[used:end] = new_columns, new_rates
            starts[1:][rows] += used
            used, complete = end, complete and whole
            computing.advance(rows.stop - rows.start)
    matrix = sparse.csr_array((rates[:used], columns[:used], starts), (len(sources), len(keys)))
    matrix.has_canonical_format = True
    return matrix, np.flatnonzero(special), complete


def _tasks(states: int, jumps: int) -> Iterator[slice]:
    length = max(BLOCK, _FIRINGS_PER_TASK // max(1, jumps))
    return (slice(start, min(start + length, states)) for start in range(0, states, length))


def _fill(
    rules: Rules,
    program: Program,
    sources: Integers,
    keys: Integers,
    ends: NDArray[np.int32],
    special: Flags,
    rows: slice,
) -> tuple[NDArray[np.int32], NDArray[Any], bool]:
    most = (rows.stop - rows.start) * len(rules.steps)
    columns, rates = np.empty(most, np.int32), np.empty(most)
    complete = kernels.fill_rows(
        program.instructions,
        program.outputs,
        rules.packing.fields,
        rules.steps,
        program.registers(),
        sources[rows],
        keys,
        np.full(len(rules.steps), -1, np.int64),
        ends[rows],
        columns,
        rates,
        special[rows],
    )
    used = ends[rows.stop - 1]
    return columns[:used], rates[:used], complete


def warn_of_starved_channels(space: StateSpace, transitions: Transitions) -> None:
    """Warn of each reaction that was kept from making a count negative."""
    for channel, state in transitions.starved.items():
        warn_of_starved_channel(space.network, channel, space.states[state])


def warn_of_starved_channel(network: Network, channel: int, counts: NDArray[Any]) -> None:
    """Warn of one such reaction, at the state with these counts."""
    warn(
        f"Reaction {network.channels[channel].reaction} has a positive rate at "
        f"{network.describe_state(counts)}, where firing would make a count "
        "negative; it does not fire there. If that is not what you meant, make its law 0 "
        'there, for example with X*(X - 1) for X^2 or kinetics="combinatorial".',
        ModelWarning,
    )
