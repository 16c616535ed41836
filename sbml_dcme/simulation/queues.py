"""The delayed firings that are under way, as the compiled loop keeps them.

Each path has a *queue*: a binary heap of *entries*, with the one that ends first on top. An entry
holds the time of its end, its channel, and the amount by which it will change each late species.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.compiling import inlined
from sbml_dcme.network.draws import draws_in, parameters_of
from sbml_dcme.network.expression import Expr, apply, fold, symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.simulation.propensities import Assembler, Places
from sbml_dcme.simulation.random_numbers import DRAW_CODES

END, CHANNEL, AMOUNTS = range(3)
"""The columns of an entry. Its amounts fill the rest."""


class Queues(NamedTuple):
    """The tables of a network's delays, and the queues of a batch of paths.

    Channel c has the `steps` from `spans[c]` to `spans[c + 1]`: one for each draw, and a last one
    for the delay itself. A step has a span of `instructions`, the registers of two parameters, the
    code of their law or 0, and the register that gets the draw. The registers are `values`, which
    begin with the counts of the species that are `read`.

    A channel's row of `late` has its late species, filled up with -1, and that of `moves` their
    changes, fixed and per unit of a burst's size. Each path has so many `entries` as `lengths`
    says. If it stops with a bad delay, `failed` has the channel.
    """

    instructions: Places
    steps: Places
    spans: Places
    read: Places
    late: Integers
    moves: Floats
    values: Floats
    entries: Floats = np.zeros((0, 0, 0))
    lengths: Integers = np.zeros(0, np.int64)
    failed: Integers = np.zeros(0, np.int64)


def late_columns(network: Network) -> Integers:
    """The table `late`."""
    names = [channel.late_species for channel in network.channels]
    late = np.full((len(names), max(map(len, names))), -1, np.int64)
    for row, own in zip(late, names, strict=True):
        row[: len(own)] = [network.species.index(name) for name in own]
    return late


def tabulate_delays(network: Network) -> Queues:
    """The tables, for no paths yet."""
    read = sorted(symbols(*(delay.duration for delay in network.delays.values())))
    assembler, steps, spans = Assembler(read), [], [0]
    for channel in range(len(network.channels)):
        if channel in network.delays:
            steps += _steps(network.delays[channel].duration, assembler)
        spans.append(len(steps))
    late, (instructions, values) = late_columns(network), assembler.tables()
    parts = network.late_changes, network.changes - network.least_changes
    moves = np.stack([np.take_along_axis(part, late, 1) * (late >= 0) for part in parts], axis=2)
    return Queues(
        instructions,
        np.array(steps, np.uint32),
        np.array(spans, np.uint32),
        np.array([network.species.index(name) for name in read], np.uint32),
        late,
        moves.astype(np.float64),
        values,
    )


def _steps(duration: Expr, assembler: Assembler) -> list[list[int]]:
    results = {node: symbol(f"draw {place}") for place, node in enumerate(draws_in(duration))}

    def once_drawn(node: Expr, args: list[Expr]) -> Expr:
        return results.get(node) or (apply(node.op, *args) if args else node)

    steps = []
    for node, result in results.items():
        given = [fold(parameter, once_drawn) for parameter in parameters_of(node)]
        *step, register = assembler.add(given[0], given[-1], result)
        steps.append([*step, DRAW_CODES[node.op], register])
    return [*steps, [*assembler.add(fold(duration, once_drawn)), 0, 0, 0]]


@inlined
def next_end(queues: Queues, path: int) -> float:
    """When the first of a path's firings ends."""
    return float(queues.entries[path, 0, END]) if queues.lengths[path] else math.inf


@inlined
def _copy(entries: Floats, path: int, source: int, target: int) -> None:
    for column in range(entries.shape[2]):
        entries[path, target, column] = entries[path, source, column]


@inlined
def begin_firing(queues: Queues, path: int, channel: int, end: float, size: float) -> None:
    """Add an entry, given the size of its burst. The queue must have room."""
    entries, moves, place = queues.entries, queues.moves, queues.lengths[path]
    queues.lengths[path] += 1
    while place and entries[path, (place - 1) // 2, END] > end:
        _copy(entries, path, (place - 1) // 2, place)
        place = (place - 1) // 2
    entries[path, place, END], entries[path, place, CHANNEL] = end, channel
    for at in range(moves.shape[1]):
        entries[path, place, AMOUNTS + at] = moves[channel, at, 0] + size * moves[channel, at, 1]


@inlined
def end_firing(queues: Queues, path: int, counts: Floats) -> tuple[int, float, float]:
    """Apply and remove the first entry. Returns its channel, and its least and most new count."""
    entries, least, most = queues.entries, 0.0, 0.0
    channel = queues.failed[path] = int(entries[path, 0, CHANNEL])
    for at in range(queues.late.shape[1]):
        species = queues.late[channel, at]
        if species >= 0:
            counts[species] += entries[path, 0, AMOUNTS + at]
            least, most = min(least, counts[species]), max(most, counts[species])
    queues.lengths[path] -= 1
    last, place, child = queues.lengths[path], 0, 1
    while child < last:
        child += entries[path, child + 1, END] < entries[path, child, END]
        if entries[path, last, END] <= entries[path, child, END]:
            break
        _copy(entries, path, child, place)
        place, child = child, 2 * child + 1
    _copy(entries, path, last, place)
    return channel, least, most
