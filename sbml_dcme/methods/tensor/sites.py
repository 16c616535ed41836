"""Which species share a site of the train, in what order the sites stand, and their counts.

Species share a site if the reactions cannot change them separately: they are *tied* by a
conservation law, a constant difference or a parity. Each site then moves freely, so the product of
the sites has no closed classes that the stoichiometry alone would explain.

A site's *states* are the counts that it may reach if the other sites do whatever helps, up to a
generous number. A solve keeps those within a *window* of counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.lattice import hermite_form
from sbml_dcme.network.network import Network

_MOST_STATES = 20_000
ANY_COUNT = (0.0, 1e15)


class Site(NamedTuple):
    """Columns of the network's species, and rows of their counts, sorted by their sum."""

    columns: Integers
    states: Integers

    def places(self, counts: Integers) -> Integers:
        """The row of each row of this site's counts, or -1."""
        if len(self.columns) == 1:
            own = self.states[:, 0]
            rows = np.searchsorted(own, counts[:, 0]).clip(max=len(own) - 1)
            return np.where(own[rows] == counts[:, 0], rows, -1)
        known = {tuple(state): row for row, state in enumerate(self.states.tolist())}
        return np.array([known.get(tuple(state), -1) for state in counts.tolist()], np.int64)

    def within(self, window: Integers) -> "Site":
        """The states between the window's two rows, the lowest and the highest counts."""
        low, high = window[:, self.columns]
        return Site(
            self.columns, self.states[((low <= self.states) & (self.states <= high)).all(1)]
        )


def find_sites(network: Network) -> list[Site]:
    """The sites, in an order that keeps those which interact close together."""
    groups = tied_species(network.changes)
    return [_site(network, groups[index]) for index in _order(_interactions(network, groups))]


def is_long_and_thin(network: Network) -> bool:
    """Whether there are many sites, none of them large, and few interactions cross each bond."""
    groups, initial = tied_species(network.changes), np.array(network.initial)
    if len(groups) < 5 or initial.max() > 1000:
        return False
    for group in groups:
        if len(group) > 1 and len(_nearby(initial[group], network.changes[:, group])) > 300:
            return False
    weights = _interactions(network, groups)
    order = _order(weights)
    linked = weights[np.ix_(order, order)] > 0
    return all(linked[:bond, bond:].sum() <= 2 for bond in range(1, len(groups)))


def tied_species(changes: Integers) -> list[Integers]:
    """The finest groups of columns that whole combinations of the rows can change separately.

    The Hermite normal form is unique, so that of a direct sum of lattices is block diagonal.
    """
    support = sparse.csr_array((hermite_form(changes) != 0).astype(float))
    count, labels = csgraph.connected_components(support.T @ support, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _interactions(network: Network, groups: Sequence[Integers]) -> Floats:
    """How many channels read or change both of two groups."""
    involved = network.changes != 0
    for row, law in zip(involved, network.laws, strict=True):
        row |= np.isin(network.species, list(symbols(law)))
    by_group = np.column_stack([involved[:, group].any(axis=1) for group in groups]).astype(float)
    return by_group.T @ by_group * (1 - np.eye(len(groups)))


def _order(weights: Floats) -> Integers:
    """An order with a short total length of the interactions, by moving one site at a time."""
    first, second = np.nonzero(np.triu(weights))

    def length(order: Integers) -> float:
        places = np.argsort(order)
        return float(weights[first, second] @ np.abs(places[first] - places[second]))

    banded = csgraph.reverse_cuthill_mckee(sparse.csr_matrix(weights), symmetric_mode=True)
    best = min(np.arange(len(weights)), banded, key=length)
    before = np.inf
    while length(best) < before:
        before = length(best)
        for site, partners in enumerate(weights):
            rest = best[best != site]
            near = np.flatnonzero(partners[rest])
            moved = (np.insert(rest, place, site) for place in np.union1d(near, near + 1))
            best = min([best, *moved], key=length)
    return best


def _site(network: Network, columns: Integers) -> Site:
    changes, start = network.changes[:, columns], np.array(network.initial)[columns]
    moving = np.flatnonzero(changes.any(axis=1))
    site = Site(columns, _nearby(start, changes[moving]))
    box: dict = dict.fromkeys(network.species, ANY_COUNT)
    for column, counts in zip(columns, site.states.T.astype(float), strict=True):
        box[network.species[column]] = counts, counts
    size = len(site.states)
    graph = sparse.csr_array((size, size))
    for change in np.unique(changes[moving], axis=0):
        targets, possible = site.places(site.states + change), np.zeros(size, bool)
        for channel in np.flatnonzero((changes == change).all(axis=1)):
            possible |= enclose(network.laws[channel], box).high > 0
        sources = np.flatnonzero(possible & (targets >= 0))
        graph += sparse.csr_array((np.ones(len(sources)), (sources, targets[sources])), graph.shape)
    reached = csgraph.breadth_first_order(graph, site.places(start[None])[0], True, False)
    return Site(columns, site.states[np.sort(reached)])


def _nearby(start: Integers, changes: Integers) -> Integers:
    """The counts that are fewest changes away, whatever the laws."""
    if len(start) == 1 and len(changes):
        counts = start + np.gcd.reduce(changes[:, 0]) * np.arange(-_MOST_STATES, _MOST_STATES)
        return counts[counts >= 0, None]
    moves = np.unique(changes, axis=0).tolist()
    found = [tuple(start.tolist())]
    seen = set(found)
    for state in found:
        for move in moves:
            new = tuple(map(int.__add__, state, move))
            if new not in seen and min(new) >= 0:
                seen.add(new)
                found.append(new)
        if len(found) > _MOST_STATES:
            break
    return np.array(sorted(found, key=lambda state: (sum(state), state)), np.int64)
