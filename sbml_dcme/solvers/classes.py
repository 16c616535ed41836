"""Which states of a chain reach which: its closed classes, and a likely state in each.

A *closed class* is a set of states that all reach each other and that the chain never leaves. A
state in none is *transient*. A class's *reference* is a likely state of it.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from sbml_dcme.arrays import Flags
from sbml_dcme.compiling import lean_kernel
from sbml_dcme.pointers import pointers

_LONGEST_WALK = 2_000_000
_MOST_WALKS = 16
_LIKELY_ENOUGH = 0.1


def closed_classes(rates: csr_array) -> np.ndarray:
    """For each state the number of its closed class, or -1 if it is transient."""
    count, components = connected_components(rates, connection="strong")
    if count == 1:
        return components
    sources = np.repeat(components, np.diff(rates.indptr))
    closed = np.ones(count, dtype=np.bool_)
    closed[sources[sources != components[rates.indices]]] = False
    return np.where(closed, np.cumsum(closed) - 1, -1).astype(np.int32)[components]


def likeliest(classes: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The state with the highest score in each class."""
    if classes.max() == 0:
        return np.array([np.argmax(np.where(classes == 0, scores, -np.inf))])
    ranked = np.lexsort((-scores, classes))
    return ranked[np.searchsorted(classes[ranked], np.arange(classes.max() + 1))]


def likely_states(
    rates: csr_array, classes: np.ndarray, start: int, guess: np.ndarray | None = None
) -> np.ndarray:
    """A reference for each class: by a `guess` of the probabilities, else by a walk."""
    if guess is not None:
        return likeliest(classes, np.nan_to_num(guess))
    return walk_from(rates, classes, likeliest(classes, 1.0 * (np.arange(len(classes)) == start)))


def walk_from(rates: csr_array, classes: np.ndarray, origins: np.ndarray) -> np.ndarray:
    """For each class, where a seeded walk from its origin settles: at the origin if that is likely.

    The walk goes on in stretches until it spends most time in a state where it has been before.
    """
    states = origins.copy()
    sizes = np.bincount(classes + 1)[1:]
    steps = np.minimum(sizes // 2 + 10 * np.minimum(sizes - 1, 100), _LONGEST_WALK)
    starts, targets = rates.indptr.astype(np.int64), rates.indices.astype(np.int32, copy=False)
    earlier = np.zeros(len(classes))
    for seed in range(_MOST_WALKS):
        times = np.zeros(len(classes))
        _walk((starts, targets, rates.data, states, steps, times), len(states), seed)
        favourites = likeliest(classes, times)
        if (earlier[favourites] > 0)[sizes > 1].all():
            break
        earlier += times
    return np.where(times[origins] >= _LIKELY_ENOUGH * times[favourites], origins, favourites)


@lean_kernel
def _walk(arrays: tuple[np.ndarray, ...], walks: int, seed: int) -> None:
    """Move each walker's state on by its steps, and add up the time spent in each state."""
    starts, targets, rates, states, steps, times = pointers(arrays)
    for index in range(walks):
        state = states[index]
        for _ in range(steps[index]):
            total = 0.0
            for jump in range(starts[state], starts[state + 1]):
                total += rates[jump]
            times[state] += 1 / total
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            remaining = total * seed / 0x100000000
            jump = starts[state]
            while jump + 1 < starts[state + 1] and remaining >= rates[jump]:
                remaining -= rates[jump]
                jump += 1
            state = targets[jump]
        states[index] = state


def reaching(rates: csr_array, goals: Flags) -> Flags:
    """The goals and the states from which one of them can be reached."""
    count = len(goals)
    backward = rates.T.tocsr()
    columns = np.append(backward.indices, np.flatnonzero(goals)).astype(np.int32)
    starts = np.append(backward.indptr, len(columns)).astype(np.int32)
    graph = csr_array((np.ones(len(columns)), columns, starts), (count + 1, count + 1))
    found = np.zeros(count + 1, bool)
    found[breadth_first_order(graph, count, return_predecessors=False)] = True
    return found[:-1]


def among(rates: csr_array, kept: Flags) -> csr_array:
    """The rates between the kept states."""
    return rates[kept][:, kept]
