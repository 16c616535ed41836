"""The firings that the kernels leave out: those that pass a size, starve or set off an event."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats, Integers, distinct_rows
from sbml_dcme.errors import ModelError
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.division import TINIEST, settled
from sbml_dcme.statespace.rules import Rules


@dataclass(frozen=True)
class Firings:
    """One entry per firing: its source state's index, its channel and rate, and where it ends.

    `destination` has a row of counts per firing, and `passed` a column per MEG.
    """

    source: NDArray[np.int32]
    channel: NDArray[np.int32]
    rate: Floats
    destination: Integers
    passed: Flags

    def __len__(self) -> int:
        return len(self.source)

    @classmethod
    def joined(cls, parts: Sequence["Firings"]) -> "Firings":
        """The firings of all the parts."""
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    def select(self, chosen: NDArray[Any]) -> "Firings":
        """The chosen firings."""
        return Firings(*(column[chosen] for column in vars(self).values()))

    def lumped(self) -> "Firings":
        """One firing for those of a source and channel that pass the same sizes: the likeliest."""
        by_rate = self.select(np.argsort(-np.abs(self.rate), kind="stable"))
        table = np.column_stack([by_rate.source, by_rate.channel, by_rate.passed])
        chosen, kinds = distinct_rows(table)
        rates = np.bincount(kinds, by_rate.rate, len(chosen)).astype(np.float64)
        return replace(by_rate.select(chosen), rate=rates)

    def total(self, states: int) -> Floats:
        """The summed rate from each of the states."""
        return np.bincount(self.source, self.rate, states).astype(np.float64, copy=False)

    def totals_by_meg(self, states: int) -> Floats:
        """The summed rate from each of the states (rows) past each MEG's size (columns)."""
        columns = [self.select(passed).total(states) for passed in self.passed.T]
        return np.array(columns).reshape(len(columns), states).T


def special_firings(
    rules: Rules, network: Network, laws: Sequence[Expr], counts: NDArray[Any], rows: NDArray[Any]
) -> tuple[Firings, dict[int, int]]:
    """The firings from `counts`, the states numbered `rows`, that pass a size or set off an event.

    Also returns, for each channel that *starves* (its law is positive where it lacks molecules),
    the number of a state where it does. A law that is no valid rate raises `ModelError`.
    """
    sources, channels, rates = [np.zeros(0, np.intp)], [np.zeros(0, np.intp)], [np.zeros(0)]
    starved = {}
    for index, (law, change) in enumerate(zip(laws, network.changes, strict=True)):
        rate = evaluate_on_states(law, network.species, counts)
        check_rates(network, index, rate, counts)
        used = np.flatnonzero(change < 0)
        short = (rate > 0) & (counts[:, used] < -change[used]).any(axis=1)
        if short.any():
            starved[index] = int(rows[short.argmax()])
        if index in network.bursts:
            continue
        unusual = ~rules.is_ordinary(network, counts, change)
        chosen = np.flatnonzero(unusual & (rate > 0) & ~short)
        sources.append(chosen)
        channels.append(np.full(len(chosen), index))
        rates.append(rate[chosen])
    source, channel = np.concatenate(sources), np.concatenate(channels).astype(np.int32)
    before = counts[source]
    each, ends, chances = settled(network, before, before + network.changes[channel])
    origins, rate = rows[source[each]].astype(np.int32), np.concatenate(rates)[each] * chances
    rate = np.maximum(rate, TINIEST * (chances < 1))
    return Firings(origins, channel[each], rate, ends, rules.passed(ends)), starved


def check_rates(network: Network, channel: int, rate: Floats, counts: NDArray[Any]) -> None:
    """Raise `ModelError` if a channel's rate at some row of counts is negative or not finite."""
    wrong = ~((rate >= 0) & (rate < 1e300))
    if not wrong.any():
        return
    row = int(wrong.argmax())
    reaction = network.channels[channel].reaction
    if rate[row] < 0:
        fault = f"negative ({rate[row]:g})"
        remedy = (
            'If the reaction then runs backwards, load the model with kinetics="ode", or write two '
            "reactions. If it stops there, write its law as max(0, ...)."
        )
    elif np.isfinite(rate[row]):
        fault = f"too large ({rate[row]:g})"
        remedy = "Rates must be below 1e300: choose a shorter unit of time."
    else:
        fault = "not a number (NaN)" if np.isnan(rate[row]) else "infinite"
        remedy = "Look for a division by a count that can be 0, and guard it with piecewise(...)."
    raise ModelError(
        f"The rate of reaction {reaction} is {fault} at the reachable state "
        f"{network.describe_state(counts[row])}. {remedy}"
    )
