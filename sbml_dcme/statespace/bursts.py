"""The firings of a channel with random bursts.

From each state they end at the state after a burst of size 0, plus any number of units. So they
lie on a *line*, named by its lowest state, and a state's *position* is the number of units above
that. The sizes that end in the space give rates. The others are lumped into at most two exits per
state: those that pass a MEG's size, and those that do not. Such an exit's destination is that of
the smallest of its sizes.

An event that a burst sets off can bring the counts back from beyond the sizes. So beside events on
the state, each size is followed by itself until the rest are negligible, and those make an exit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers, distinct_rows
from sbml_dcme.compiling import kernel
from sbml_dcme.errors import ModelError, Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.network.text import to_text
from sbml_dcme.statespace.division import TINIEST, settled
from sbml_dcme.statespace.events import triggers
from sbml_dcme.statespace.packing import comparable
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.special import Firings

_BYTES_PER_RATE = 60
_EVENT_COST = 3
"""A burst that is followed through events takes the memory of so many rates."""
_LEAST_CHANCE = 1e-300
NEGLIGIBLE_TAIL = 1e-25
"""The chance of the largest bursts, whose events are not followed."""


class Bursts:
    """Where one channel's bursts lead from those of the `states` at which it `fires`.

    `sources` numbers those that have the molecules, `first` has their counts after a burst of size
    0, and `room` is the largest size that passes no MEG's size, or -1.
    """

    def __init__(
        self, rules: Rules, network: Network, channel: int, states: NDArray[Any], fires: Flags
    ) -> None:
        self._rules, self._network, self._channel, self._states = rules, network, channel, states
        self.unit = network.burst_unit(channel)
        change = network.least_changes[channel]
        self.sources = np.flatnonzero(fires & (states >= -change).all(axis=1)).astype(np.int32)
        self.first = states[self.sources] + change
        weights = rules.groups.open_weights
        spare, rises = rules.sizes - self.first @ weights.T, weights @ self.unit
        room = (spare[:, rises > 0] // rises[rises > 0]).min(axis=1)
        self.room = np.where((spare >= 0).all(axis=1), room, -1)

    def within_sizes(self) -> Integers:
        """The states at which the bursts end without passing a size, each once."""
        if self._network.state_events:
            ends = self.outcomes()[1]
            return ends[~self._rules.passed(ends).any(axis=1)]
        fits = np.flatnonzero(self.room >= 0)
        fits = fits[np.argsort(-self.room[fits], kind="stable")]
        longest = fits[np.unique(self._lines(self.first[fits])[0], return_index=True)[1]]
        lengths = self.room[longest] + 1
        self._check_memory(int(lengths.sum()))
        sizes = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        return np.asarray(np.repeat(self.first[longest], lengths, 0) + sizes[:, None] * self.unit)

    def firings(self, rates: Floats, slopes: bool = False) -> tuple[sparse.csr_array, Firings]:
        """The rates among the states, which are sorted, and the exits, from each state's `rates`.

        With `slopes`, each size has not its chance but the derivative by the law's last parameter.
        """
        if self._network.state_events:
            return self._with_events(rates[self.sources], slopes)
        law, parameters, kinds = self._law()
        rates, width = rates[self.sources], int(self.room.max(initial=0)) + 1
        self._check_memory(len(parameters[0]) * width)
        table = (law.slopes if slopes else law.chances)(np.arange(width), *parameters)
        table[np.abs(table) < _LEAST_CHANCE] = 0
        table = table[:, : np.flatnonzero(table.any(axis=0)).max(initial=0) + 1]
        matrix, missed, smallest = self._listed(rates, np.ascontiguousarray(table), kinds)
        own = [column[kinds, 0] for column in parameters]
        tails = (law.tail_slopes if slopes else law.tail)(self.room + 1, *own)
        exits = [self._exits(missed, smallest), self._exits(rates * tails, self.room + 1)]
        return matrix, Firings.joined(exits)

    def _with_events(self, rates: Floats, slopes: bool) -> tuple[sparse.csr_array, Firings]:
        matrix, ends, beyond, lengths = self.outcomes(slopes)
        chances = matrix.tocoo()
        passed, places = self._rules.passed(ends), np.full(len(ends), -1)
        inside, pack = ~passed.any(axis=1), self._rules.packing.pack
        listed, wanted = comparable(pack(self._states)), comparable(pack(ends[inside]))
        found = np.searchsorted(listed, wanted).clip(max=len(listed) - 1)
        places[inside] = np.where(listed[found] == wanted, found, -1)
        sources, targets = self.sources[chances.row], places[chances.col].astype(np.int32)
        flows = rates[chances.row] * chances.data
        flows = np.where(np.abs(flows) < TINIEST, TINIEST, flows)
        moves, leaves = (targets >= 0) & (targets != sources), targets < 0
        entries = flows[moves], (sources[moves], targets[moves])
        channels, lost = np.full(leaves.sum(), self._channel, np.int32), chances.col[leaves]
        exits = Firings(sources[leaves], channels, flows[leaves], ends[lost], passed[lost])
        exits = Firings.joined([exits, self._exits(rates * beyond, lengths)]).lumped()
        return sparse.csr_array(entries, (len(self._states),) * 2), exits

    def outcomes(self, slopes: bool = False) -> tuple[sparse.csr_array, Integers, Floats, Integers]:
        """The chance from each source (rows) to each of some ends (columns), and those ends.

        Also by source, the chance of the sizes that are not followed, and the least of those.
        """
        network, (law, parameters, kinds) = self._network, self._law()
        enough = np.ones_like(parameters[0], np.int64)
        while (is_short := law.tail(enough, *parameters) > NEGLIGIBLE_TAIL).any():
            enough += is_short * (1 + enough // 4)
        lengths = np.maximum(self.room + 1, enough[kinds, 0])
        self._check_memory(_EVENT_COST * int(lengths.sum()))
        rows = np.repeat(np.arange(len(lengths)), lengths)
        sizes = np.arange(len(rows)) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        table = (law.slopes if slopes else law.chances)(
            np.arange(lengths.max(initial=0)), *parameters
        )
        occurs = np.abs(table[kinds[rows], sizes]) >= _LEAST_CHANCE
        rows, sizes = rows[occurs], sizes[occurs]
        before, after = self._states[self.sources], self.first[rows] + sizes[:, None] * self.unit
        # Bursts that land on the same counts with the same triggers true before end alike.
        chosen, landings = distinct_rows(np.hstack([after, triggers(network, before)[rows]]))
        each, ends, chances = settled(network, before[rows[chosen]], after[chosen])
        distinct, columns = distinct_rows(ends)
        shape = len(lengths), len(chosen), len(distinct)
        paths = int(np.bincount(each, minlength=len(chosen))[landings].sum())
        self._check_memory(_EVENT_COST * min(shape[0] * shape[2], paths))
        landing = sparse.csr_array((table[kinds[rows], sizes], (rows, landings)), shape[:2])
        ending = sparse.csr_array((chances, (each, columns)), shape[1:])
        beyond = (law.tail_slopes if slopes else law.tail)(
            lengths, *(one[kinds, 0] for one in parameters)
        )
        return landing @ ending, ends[distinct], beyond, lengths

    def _law(self) -> tuple[Any, list[Floats], NDArray[np.intp]]:
        """The law, a column of each parameter's distinct values, and each source's row in them."""
        network, size = self._network, self._network.bursts[self._channel].size
        counts = self._states[self.sources]
        values = [evaluate_on_states(part, network.species, counts) for part in parameters_of(size)]
        law = LAWS[size.op]
        for row in np.flatnonzero(~law.is_valid(*values))[:1]:
            raise ModelError(
                f"The bursts of reaction {network.channels[self._channel].reaction} cannot be "
                f"drawn from {to_text(size)[:80]} at {network.describe_state(counts[row])}. "
                f"Give it {law.demands}."
            )
        distinct, kinds = distinct_rows(np.column_stack(values))
        return law, [column[distinct, None] for column in values], kinds

    def _lines(self, counts: NDArray[Any]) -> tuple[NDArray[Any], Integers]:
        """The line, as a key, and the position of each row of counts within the sizes."""
        made = np.flatnonzero(self.unit)
        positions = (counts[:, made] // self.unit[made]).min(axis=1)
        lowest = counts - positions[:, None] * self.unit
        return comparable(self._rules.packing.pack(lowest)), positions

    def _listed(
        self, rates: Floats, table: Floats, kinds: NDArray[np.intp]
    ) -> tuple[sparse.csr_array, Floats, Integers]:
        """The matrix, and by source the rate and the smallest of the unlisted sizes in its room."""
        count, fits = len(self._states), self.room >= 0
        lines, positions = self._lines(np.vstack([self._states, self.first * fits[:, None]]))
        places = np.unique(lines, return_inverse=True)[1] * (positions.max() + table.shape[1] + 1)
        places += positions
        order = np.argsort(places[:count])
        listed, firsts = places[:count][order], places[count:]
        lengths = np.minimum(self.room + 1, table.shape[1])
        lows = np.searchsorted(listed, firsts)
        most = int((np.searchsorted(listed, firsts + lengths) - lows).sum())
        self._check_memory(most)
        starts, columns = np.zeros(count + 1, np.int32), np.empty(most, np.int32)
        values, missed = np.empty(most), np.zeros(len(rates))
        smallest = np.full(len(rates), -1)
        walks = (self.sources, firsts, lows, lengths, kinds)
        _fill(walks, rates, table, listed, order, (starts, columns, values, missed, smallest))
        starts = np.maximum.accumulate(starts)
        matrix = sparse.csr_array(
            (values[: starts[-1]], columns[: starts[-1]], starts), (count,) * 2
        )
        matrix.has_canonical_format = True
        return matrix, missed, smallest

    def _check_memory(self, rates: int) -> None:
        fitting = min(usable_memory() / _BYTES_PER_RATE, 2**31 - 2) if rates > 1e6 else np.inf
        if rates > fitting:
            error = StateSpaceTooLargeError(
                f"The bursts of reaction {self._network.channels[self._channel].reaction} make "
                f"{rates:.1e} transitions, more than fit in memory.",
                remedies=[Remedy("Allow a larger `tol`, or use `simulate`.")],
            )
            error.limit = int(len(self._states) * fitting / rates)
            raise error

    def _exits(self, rates: Floats, sizes: Integers) -> Firings:
        rows = np.flatnonzero(rates)
        ends = self.first[rows] + sizes[rows, None] * self.unit
        channels = np.full(len(rows), self._channel, np.int32)
        return Firings(self.sources[rows], channels, rates[rows], ends, self._rules.passed(ends))


def burst_destinations(rules: Rules, laws: Sequence[Expr], keys: Integers) -> Integers:
    """The keys within the sizes at which bursts from `keys` may end."""
    network, counts = rules.network, rules.packing.unpack(keys)
    found = [keys[:0]]
    for channel in network.bursts:
        fires = evaluate_on_states(laws[channel], network.species, counts) > 0
        found.append(
            rules.packing.pack(Bursts(rules, network, channel, counts, fires).within_sizes())
        )
    return np.concatenate(found)


@kernel
def _fill(
    walks: tuple[NDArray[Any], ...],
    rates: Floats,
    table: Floats,
    listed: Integers,
    order: NDArray[np.intp],
    results: tuple[NDArray[Any], ...],
) -> None:
    """Walk along each source's line and the sorted places `listed` together, and end its row."""
    sources, firsts, lows, lengths, kinds = walks
    starts, columns, values, missed, smallest = results
    used = 0
    for row in range(len(sources)):
        cursor, chances = lows[row], table[kinds[row]]
        for size in range(lengths[row]):
            rate = rates[row] * chances[size]
            if cursor < len(listed) and listed[cursor] == firsts[row] + size:
                if rate != 0 and order[cursor] != sources[row]:
                    columns[used], values[used] = order[cursor], rate
                    used += 1
                cursor += 1
            elif rate != 0:
                missed[row] += rate
                if smallest[row] < 0:
                    smallest[row] = size
        starts[sources[row] + 1] = used
