"""The stretches of time between timed events and switches of the laws."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.network.schedule import events_until
from sbml_dcme.network.switches import branch_at, switch_times
from sbml_dcme.statespace.events import parameters_after


class Piece(NamedTuple):
    """From `start` to `end` the process follows `network`, which has no timed event.

    Its laws keep only the branches taken in the piece. `event` is applied at `end`, and `whole`
    is the network with its laws as written.
    """

    start: float
    end: float
    network: Network
    whole: Network
    event: TimedEvent | None = None


def pieces(network: Network, end: float) -> Iterator[Piece]:
    """The pieces from time 0 to `end`. Coinciding events have pieces of no length between them."""
    events = events_until(network, end)
    network, start = replace(network, timed_events=()), 0.0
    for event in [*events, None]:
        stop = end if event is None else max(event.time, 0.0)
        borders = switch_times(network.laws, start, stop, {}) if stop > start else [start, stop]
        for low, high in pairwise(map(float, borders)):
            laws = [branch_at(law, (low + high) / 2) for law in network.laws]
            yield Piece(
                low, high, network.with_laws(laws), network, event if high == stop else None
            )
        if event is not None:
            network, start = parameters_after(network, event), stop
