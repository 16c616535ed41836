"""The closed classes of a chain, and a likely state in each.

A *closed class* is a set of states that all reach each other and that the chain never leaves. A
state in none is *transient*. A class's *reference* is a likely state of it.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sbml_dcme.compiling import kernel

_LONGEST_WALK = 4_000_000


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
    """A reference for each class: by a `guess` of the probabilities, else by a seeded walk."""
    if guess is not None:
        return likeliest(classes, np.nan_to_num(guess))
    scores = np.zeros(len(classes))
    scores[start] = 1
    origins = likeliest(classes, scores)
    sizes = np.bincount(classes + 1)[1:]
    steps = np.minimum(sizes + 20 * np.minimum(sizes - 1, 100), _LONGEST_WALK) * (sizes > 1)
    scores[start] = 0
    starts, targets = rates.indptr.astype(np.int64), rates.indices.astype(np.int32, copy=False)
    _walk(starts, targets, rates.data, origins, steps, scores)
    return likeliest(classes, scores)


@kernel
def _walk(
    starts: np.ndarray,
    targets: np.ndarray,
    rates: np.ndarray,
    origins: np.ndarray,
    steps: np.ndarray,
    times: np.ndarray,
) -> None:
    """Walk from each origin, and add up the time spent in each state after the first quarter."""
    seed = 1
    for index in range(len(origins)):
        state = origins[index]
        for step in range(steps[index]):
            total = 0.0
            for jump in range(starts[state], starts[state + 1]):
                total += rates[jump]
            if 4 * step >= steps[index]:
                times[state] += 1 / total
            seed = (seed * 1664525 + 1013904223) & 0xFFFFFFFF
            remaining = total * seed / 2.0**32
            jump = starts[state]
            while jump + 1 < starts[state + 1] and remaining >= rates[jump]:
                remaining -= rates[jump]
                jump += 1
            state = targets[jump]
