"""Cuts time at timed events and at the switches of laws. Solves, runs and fits all cut it here.

An *epoch* lasts from one timed event to the next. A *piece* is a part of an epoch within which no
law changes branch for all states at once.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.network.schedule import events_until
from sbml_dcme.network.switches import branch_at, switch_times
from sbml_dcme.statespace.events import parameters_after


class Piece(NamedTuple):
    """From `start` to `end` the process follows `network`, which has no timed event.

    `event` is applied at `end`. `whole` has the laws as written, where `network` may keep only the
    branches that are taken.
    """

    start: float
    end: float
    network: Network
    whole: Network
    event: TimedEvent | None = None

    def due(self, times: Floats) -> int:
        """How many of the sorted `times` are to be reported before the event is applied."""
        event = self.event
        shows = event is not None and (event.inclusive or event.time < self.end)
        return int(np.searchsorted(times, self.end, "left" if shows else "right"))


def epochs(network: Network, end: float) -> Iterator[Piece]:
    """The epochs from time 0 to `end`. Coinciding events have epochs of no length between them."""
    events = events_until(network, end)
    network, start = replace(network, timed_events=()), 0.0
    for event in events:
        yield Piece(start, max(event.time, 0.0), network, network, event)
        network, start = parameters_after(network, event), max(event.time, 0.0)
    yield Piece(start, end, network, network)


def pieces(network: Network, end: float) -> Iterator[Piece]:
    """The same epochs, each cut at the switches of its laws."""
    for start, stop, whole, _, event in epochs(network, end):
        borders = switch_times(whole.laws, start, stop, {}) if stop > start else [start, stop]
        for low, high in pairwise(map(float, borders)):
            laws = [branch_at(law, (low + high) / 2) for law in whole.laws]
            yield Piece(low, high, whole.with_laws(laws), whole, event if high == stop else None)
