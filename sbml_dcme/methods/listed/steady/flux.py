"""The currents of a steady state: the net flux of probability, and the entropy that they produce.

A *flow* is the probability per time that jumps from one state to another. Only real firings count:
the rates here never include what a truncation sends back from beyond its edge.
"""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.network.expression import ZERO
from sbml_dcme.network.network import Network
from sbml_dcme.results.tally import distinct_points
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import assemble

_ROUNDING = 1e-12


def flux_field(
    space: StateSpace,
    probabilities: Floats,
    noise: tuple[float, float],
    points: Integers,
    places: Integers,
) -> Floats:
    """The net flux at each point of a marginal, a column per axis. `places` are the states' points.

    A jump's net flow runs along the straight line between its ends. Each point on that line gets
    half of what crosses the stretch on either side. Flows cancel that agree to within
    `noise`, a relative and an absolute error.
    """
    jumps = assemble(space).rates.tocoo()
    ends = (places[jumps.row], places[jumps.col])
    flows = sparse.csr_array((jumps.data * probabilities[jumps.row], ends), (len(points),) * 2)
    net = sparse.triu(_beyond(flows - flows.T, flows + flows.T, *noise), 1, "coo")
    field = np.zeros(points.shape)
    if not net.nnz:
        return field
    moves = points[net.col] - points[net.row]
    directions, kinds = distinct_points(list(moves.T // np.gcd.reduce(moves, axis=1)))
    for kind, direction in enumerate(directions):
        mine = kinds == kind
        sources, targets, sizes = net.row[mine], net.col[mine], net.data[mine]
        field += np.outer(_along(points, direction, sources, targets, sizes, noise), direction)
    return field + 0.0


def _beyond(
    net: sparse.csr_array, traffic: sparse.csr_array, noise: float, floor: float
) -> sparse.csr_array:
    """The net flows that the noise in the flows does not explain."""
    kept = sparse.csr_array(net.multiply(abs(net) > max(noise, _ROUNDING) * traffic))
    kept.data[np.abs(kept.data) <= floor] = 0
    kept.eliminate_zeros()
    return kept


def _along(
    points: Integers,
    direction: Integers,
    sources: Integers,
    targets: Integers,
    sizes: Floats,
    noise: tuple[float, float],
) -> Floats:
    """At each point, the flux of jumps that go a whole number of steps in one direction."""
    count, axis = len(points), np.flatnonzero(direction)[0]
    steps = points[:, axis] // direction[axis]
    if (steps[targets] - steps[sources] == 1).all():
        return (np.bincount(sources, sizes, count) + np.bincount(targets, sizes, count)) / 2
    order = np.lexsort((steps, *(points - np.outer(steps, direction)).T))

    def crossing(sizes: Floats) -> Floats:
        return np.cumsum(
            (np.bincount(sources, sizes, count) - np.bincount(targets, sizes, count))[order]
        )[:-1]

    flows, traffic = crossing(sizes), crossing(np.abs(sizes))
    unsure = max(noise[0], _ROUNDING) * traffic + 2 * noise[1] + 1e-14 * traffic.max()
    carried = np.where(np.abs(flows) > unsure, flows * np.diff(steps[order]), 0.0)
    flux = np.zeros(count)
    flux[order] = (np.append(0, carried) + np.append(carried, 0)) / 2
    return flux


def entropy_production(
    space: StateSpace, probabilities: Floats, recurrent: Flags, noise: float
) -> float:
    """Schnakenberg's sum over pairs of opposite flows: their difference times their log ratio."""
    network, total = space.network, 0.0
    for part in _parts(network):
        laws = (channel.law if i in part else ZERO for i, channel in enumerate(network.channels))
        rates = assemble(space, network.with_laws(laws)).rates[recurrent][:, recurrent]
        rates.eliminate_zeros()
        if ((rates > 0) != (rates.T > 0)).nnz:
            return np.inf
        forward, backward = sparse.csr_array(rates), sparse.csr_array(rates.T)
        forward.sort_indices()
        backward.sort_indices()
        chances = probabilities[recurrent]
        there = forward.data * np.repeat(chances, np.diff(forward.indptr))
        back = backward.data * chances[forward.indices]
        counted = (back > 1e-290) & (there > back * (1 + max(noise, _ROUNDING)))
        there, back = there[counted], back[counted]
        total += float((there - back) @ (np.log(there) - np.log(back)))
    return total


def _parts(network: Network) -> list[set[int]]:
    """The channels in sets, within each of which opposite jumps undo each other.

    Channels with one jump or its opposite share a set, unless all of them pair up into reversible
    reactions: by their reaction in the file, or else by their reactants and products.
    """
    signs: dict[Hashable, set[bool]] = defaultdict(set)
    by_jump: dict[tuple[int, ...], list[tuple[int, bool]]] = defaultdict(list)
    for index, change in enumerate(network.changes):
        jump = max(tuple(change), tuple(-change))
        by_jump[jump].append((index, jump == tuple(change)))
        signs[network.channels[index].reaction, jump].add(jump == tuple(change))
    parts: dict[int, set[int]] = defaultdict(set)
    for jump, members in by_jump.items():
        pairs: dict[Hashable, dict[int, bool]] = defaultdict(dict)
        for index, forward in members:
            channel = network.channels[index]
            sides = frozenset(map(frozenset, (channel.reactants, channel.products)))
            pairs[channel.reaction if len(signs[channel.reaction, jump]) == 2 else sides][index] = (
                forward
            )
        apart = all(len(set(pair.values())) == 2 for pair in pairs.values())
        for place, pair in enumerate(pairs.values()):
            parts[place if apart else 0].update(pair)
    return list(parts.values())
