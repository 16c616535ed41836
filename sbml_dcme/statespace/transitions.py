"""The rates between the states of a space.

An *exit* is a firing that would leave the space. It is left out of the rates and listed on its own,
so the boundary reflects unless the exits are sent elsewhere.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import ModelWarning, warn
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, substitute
from sbml_dcme.network.network import Network
from sbml_dcme.progress import stage
from sbml_dcme.statespace import kernels
from sbml_dcme.statespace.bursts import Bursts
from sbml_dcme.statespace.program import BLOCK, Program
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.special import Firings, special_firings
from sbml_dcme.work import spend

_WORK_PER_JUMP = 100
_FIRINGS_AT_ONCE = 1 << 18


@dataclass(frozen=True, eq=False)
class Transitions:
    """`rates[i, j]` is the rate from state i to another state j.

    `special` has the exits that pass a size, set off an event or burst, and `missing` each state's
    rate of the others. `starved` maps each channel whose law is positive where it lacks molecules
    to a state where it is. `complete` is false if a box lacks a state within its sizes that a
    firing leads to, which happens only when it was listed for other parameter values.
    """

    space: StateSpace
    laws: tuple[Expr, ...]
    rates: sparse.csr_array
    special: Firings
    missing: sparse.coo_array
    starved: dict[int, int]
    complete: bool
    homes: NDArray[np.int32] | None = None
    walls: Flags | None = None

    @cached_property
    def exits(self) -> Firings:
        """Every firing that leaves the states. On a box, only those that pass a size."""
        if not self.missing.nnz:
            return self.special
        space, parts = self.space, [self.special]
        rows = self.missing.row.astype(np.int32)
        counts = space.states[rows]
        for channel, law in enumerate(self.laws):
            if channel in space.network.bursts:
                continue
            change = space.network.changes[channel]
            rates = evaluate_on_states(law, space.network.species, counts)
            fires = (rates > 0) & space.rules.is_ordinary(space.network, counts, change)
            sources, rates = rows[fires], rates[fires]
            leaves = space.locate_keys(space.keys[sources] + space.rules.packing.pack(change[None]))
            sources, rates = sources[leaves < 0], rates[leaves < 0]
            channels = np.full(len(sources), channel, np.int32)
            passed = np.zeros((len(sources), len(space.sizes)), bool)
            parts.append(Firings(sources, channels, rates, space.states[sources] + change, passed))
        return Firings.joined(parts)

    @cached_property
    def leaving(self) -> Floats:
        """Each state's total rate of exit."""
        total = self.special.total(len(self.space))
        total[self.missing.row] += self.missing.data
        return total

    @cached_property
    def edge(self) -> Flags:
        """The states with an exit. A burst leaves from anywhere, so only a usual one counts."""
        space, exits = self.space, self.special
        usual = np.ones(len(exits), bool)
        for channel, burst in space.network.bursts.items():
            own = np.flatnonzero(exits.channel == channel)
            unit, sources = space.network.burst_unit(channel), exits.source[own]
            beyond_one = (
                exits.destination[own] - space.states[sources] - space.network.changes[channel]
            )
            usual[own] = beyond_one @ unit <= space.evaluate(burst.mean)[sources] * (unit @ unit)
        edge = np.zeros(len(space), bool)
        edge[exits.source[usual & (exits.rate > 0)]] = edge[self.missing.row] = True
        return edge

    @cached_property
    def returns(self) -> NDArray[np.int32]:
        """For each exit, the state at which the chain goes on: its source where it is blocked."""
        sources = self.exits.source
        if self.homes is None or self.walls is None:
            return sources
        return np.where(self.exits.passed @ self.walls, sources, self.homes[sources])

    def returning(self, homes: NDArray[np.int32], walls: Flags) -> "Transitions":
        """The chain that sends each state's exits to its entry in `homes`.

        An exit that passes the size of a MEG marked in `walls` stays blocked.
        """
        free = self.special.select(~(self.special.passed @ walls))
        sources = np.concatenate([free.source, self.missing.row]).astype(np.int32)
        moves = homes[sources] != sources
        sources, rates = sources[moves], np.concatenate([free.rate, self.missing.data])[moves]
        added = sparse.csr_array((rates, (sources, homes[sources])), shape=self.rates.shape)
        return replace(self, rates=self.rates + added, homes=homes, walls=walls)


def assemble(space: StateSpace, network: Network | None = None, time: float = 0.0) -> Transitions:
    """The transitions at a time. `network` may have other laws for the same channels."""
    network = network or space.network
    laws = network.laws
    if network.depends_on_time:
        laws = tuple(substitute(law, {}, time) for law in laws)
    program = space.rules.program(network, laws)
    rates, special, missing = ordinary_rates(
        space.rules, program, space.keys, space.keys, space.expected_transitions
    )
    firings, starved = special_firings(space.rules, network, laws, space.states[special], special)
    leaves, complete = np.asarray(firings.passed.any(axis=1)), not missing.any()
    if not leaves.all():
        ends = np.where(leaves, -1, space.locate(firings.destination)).astype(np.int32)
        complete &= bool((ends[~leaves] >= 0).all())
        moves = (ends >= 0) & (ends != firings.source)
        entries = (firings.rate[moves], (firings.source[moves], ends[moves]))
        rates = rates + sparse.csr_array(entries, shape=rates.shape)
        firings = firings.select(leaves if space.is_box else ends < 0)
    for channel in network.bursts:
        law = evaluate_on_states(laws[channel], network.species, space.states)
        inside, exits = Bursts(space.rules, network, channel, space.states, law > 0).firings(law)
        passes = np.asarray(exits.passed.any(axis=1))
        complete &= bool(passes.all())
        firings = Firings.joined([firings, exits.select(passes) if space.is_box else exits])
        rates = rates + inside
    unlisted = sparse.coo_array((len(space), 1) if space.is_box else missing[:, None])
    if network is not space.network:
        space = space.with_network(network)
    return Transitions(space, laws, rates, firings, unlisted, starved, complete or not space.is_box)


def ordinary_rates(
    rules: Rules,
    program: Program,
    sources: Integers,
    keys: Integers,
    expected: int,
) -> tuple[sparse.csr_array, NDArray[np.intp], Floats]:
    """The rates from the sorted keys `sources` to the sorted `keys`, with about `expected` entries.

    Also returns the numbers of the special sources, and each source's rate to unlisted targets.
    """
    starts = np.zeros(len(sources) + 1, np.int32)
    special, missing = np.empty(len(sources), np.uint8), np.zeros(len(sources))
    jumps = len(rules.steps)
    length = min(len(sources) + 1, max(BLOCK, _FIRINGS_AT_ONCE // max(1, jumps)))
    room = expected + length * jumps
    columns, rates, used = np.empty(room, np.int32), np.empty(room), 0
    laws = program.instructions, program.outputs, rules.packing.fields, rules.steps
    registers, cursors = program.registers(), np.full(jumps, -1, np.int64)
    with stage("Computing rates", len(sources), "states") as computing:
        for start in range(0, len(sources), length):
            if used + length * jumps > room:
                room *= 2
                columns, rates = np.resize(columns, room), np.resize(rates, room)
            rows = slice(start, start + length)
            arrays = cursors, starts[1:][rows], columns, rates, special[rows], missing[rows]
            used = kernels.fill_rows(*laws, registers, sources[rows], keys, arrays, used)
            computing.advance(len(sources[rows]))
            spend(_WORK_PER_JUMP * len(sources[rows]) * jumps)
    matrix = sparse.csr_array((rates[:used], columns[:used], starts), (len(sources), len(keys)))
    matrix.has_canonical_format = True
    return matrix, np.flatnonzero(special), missing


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
