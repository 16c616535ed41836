"""The queues of a batch of runs, between the calls of the compiled loop; see `queues.py`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import unshared, usable_memory
from sbml_dcme.network.delays import kept_share
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.network.text import to_text
from sbml_dcme.simulation.queues import AMOUNTS, CHANNEL, END, Queues, late_columns

UnderWay = NDArray[np.object_]
"""For each run, None or the entries of its queue, whose times count from now."""

_FIRST_ROOM = 32
_ALWAYS_FITS = 1 << 26
_SHARE_OF_MEMORY = 0.25
"""What one batch may take, as other threads have their own."""


def nothing_under_way(runs: int) -> UnderWay:
    """The queues of so many runs that have yet to begin."""
    return np.empty(runs, object)


class WaitingFirings:
    """The firings that each run has begun and not ended."""

    def __init__(self, network: Network, given: UnderWay) -> None:
        self._late = late_columns(network)
        self._lengths = np.array([0 if one is None else len(one) for one in given], np.int64)
        self._failed = np.zeros(len(given), np.int64)
        self._entries = self._room()
        for run in np.flatnonzero(self._lengths):
            self._entries[run, : self._lengths[run]] = given[run]

    def with_room(self, tables: Queues) -> Queues:
        """What the compiled loop takes. No queue in it is full."""
        if (longest := self._lengths.max()) == self._entries.shape[1]:
            full, self._entries = self._entries, self._room()
            self._entries[:, :longest] = full
        own = {"entries": self._entries, "lengths": self._lengths, "failed": self._failed}
        changed: dict[str, Any] = own | {"values": unshared(tables.values)}
        return tables._replace(**changed)

    def _room(self) -> Floats:
        longest, width = int(self._lengths.max()), AMOUNTS + self._late.shape[1]
        shape = len(self._lengths), max(_FIRST_ROOM, 2 * longest), width
        size = 8 * shape[0] * shape[1] * width
        if size > _ALWAYS_FITS and size > _SHARE_OF_MEMORY * usable_memory():
            raise StateSpaceTooLargeError(
                f"A run has {longest:,} delayed firings under way, too many for the memory.",
                remedies=[Remedy("Lower `runs`, or let the reaction fire less often, in bursts.")],
            )
        return np.zeros(shape)

    def left_at(self, time: float) -> UnderWay:
        """What is under way once the runs have reached a time."""
        left = nothing_under_way(len(self._lengths))
        for run in np.flatnonzero(self._lengths):
            left[run] = self._entries[run, : self._lengths[run]].copy()
            left[run][:, END] -= time
        return left

    def divide(self, network: Network, event: TimedEvent, random: np.random.Generator) -> None:
        """Where an event keeps each molecule by chance, it does so with those under way too."""
        used = np.arange(self._entries.shape[1]) < self._lengths[:, None]
        formulas = dict(event.assignments)
        for channel, at in np.argwhere(self._late >= 0):
            if (name := network.species[self._late[channel, at]]) in formulas:
                share = kept_share(network, channel, event.name, name, formulas[name])
                chance = float(evaluate(share, {}, event.time))
                if chance < 1:
                    amounts = self._entries[:, :, AMOUNTS + at]
                    own = used & (self._entries[:, :, CHANNEL] == channel)
                    amounts[own] = random.binomial(amounts[own].astype(np.int64), chance)

    def failure(self, network: Network, run: int, counts: Integers, time: float) -> ModelError:
        """The error for a run that stopped with a bad delay."""
        channel = network.channels[self._failed[run]]
        assert channel.delay
        stopped = f"A run stopped at time {time:g}."
        for column in np.flatnonzero(counts < 0):
            return ModelError(
                f"{stopped} Reaction {channel.reaction} was to use up {network.species[column]} at "
                "the end of its delay, but too few were left.",
                remedies=[Remedy("Make it an ordinary reactant, which leaves at once.")],
            )
        return ModelError(
            f"{stopped} The delay of reaction {channel.reaction}, "
            f"{to_text(channel.delay.duration)[:80]}, was negative or no finite number at "
            f"{network.describe_state(counts)}.",
            remedies=[Remedy("Correct it in `delays`.")],
        )
