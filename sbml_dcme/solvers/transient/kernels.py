"""The compiled loops of the series methods. P is the matrix I + A / rate."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.compiling import kernel

Array = NDArray[Any]

_NEGLIGIBLE = 1e-290
"""Smaller entries become 0, because arithmetic on subnormal numbers is slow."""

_ONE = np.uint64(1)
"""Unsigned indices spare Numba the test for a negative one."""


@kernel
def list_by_destination(
    row_starts: Array,
    columns: Array,
    values: Array,
    kept: Array,
    places: Array,
    starts: Array,
    sources: Array,
    rates: Array,
    outflow: Array,
) -> None:
    """Transpose the rows `kept` of a compressed matrix, renumbered by `places`, and sum each."""
    for row in kept:
        for entry in range(row_starts[row], row_starts[row + 1]):
            starts[places[columns[entry]] + 2] += 1
    for place in range(2, len(starts)):
        starts[place] += starts[place - 1]
    for row in kept:
        total = 0.0
        for entry in range(row_starts[row], row_starts[row + 1]):
            cursor = places[columns[entry]] + 1
            sources[starts[cursor]] = places[row]
            rates[starts[cursor]] = values[entry]
            starts[cursor] += 1
            total += values[entry]
        outflow[places[row]] = total


@kernel
def widen(
    row_starts: Array, columns: Array, allowed: Array, inside: Array, queue: Array, depth: int
) -> None:
    """Add to the states `inside` those that they reach in `depth` jumps through `allowed` ones."""
    count = 0
    for state in range(len(queue)):
        if inside[state]:
            queue[count] = state
            count += 1
    head = 0
    for _ in range(depth):
        last = count
        while head < last:
            state = queue[head]
            head += 1
            for entry in range(row_starts[state], row_starts[state + 1]):
                if not inside[columns[entry]] and allowed[columns[entry]]:
                    inside[columns[entry]] = True
                    queue[count] = columns[entry]
                    count += 1


@kernel
def add_terms(
    starts: Array,
    sources: Array,
    rates: Array,
    outflow: Array,
    rate: float,
    chebyshev: bool,
    terms: Array,
    weights: Array,
    sums: Array,
    first: int,
    norms: Array,
    low: int,
    high: int,
) -> None:
    """Add `len(norms)` terms from number `first` on to the sums, in the rows `low` to `high`.

    Term k is `terms[k % 2]`: P^k v, or the Chebyshev polynomial T_k(P) v. It is added to `sums[j]`
    with `weights[k, j]`, and the 1-norm of term k + 1 goes to `norms[k - first]`.
    """
    scale = 1.0 / rate
    for term in range(first, first + len(norms)):
        current, other = terms[term % 2], terms[1 - term % 2]
        part = current[low:high]
        for output in range(len(sums)):
            weight, total = weights[term, output], sums[output][low:high]
            if weight != 0.0:
                for index in range(len(part)):
                    total[index] += weight * part[index]
        recur = chebyshev and term > 0
        norm = 0.0
        entry = np.uint64(starts[low])
        for row in range(np.uint64(low), np.uint64(high)):
            flow, last = -outflow[row] * current[row], np.uint64(starts[row + _ONE])
            while entry < last:
                flow += rates[entry] * current[sources[entry]]
                entry += _ONE
            value = current[row] + scale * flow
            if recur:
                value += value - other[row]
            size = abs(value)
            other[row] = 0.0 if size < _NEGLIGIBLE else value
            norm += size
        norms[term - first] = norm


@kernel
def fill_bessel_ratios(mean: float, ratios: Array) -> None:
    """Set `ratios[k]` to I_k(mean) / I_(k-1)(mean). The last entries are only starting values."""
    ratio = 0.0
    for order in range(len(ratios) - 1, 0, -1):
        ratio = mean / (2.0 * order + mean * ratio)
        ratios[order] = ratio


@kernel
def add_varying_terms(
    starts: Array,
    sources: Array,
    rates: Array,
    outflow: Array,
    rate: float,
    length: float,
    targets: Array,
    coefficients: Array,
    terms: Array,
    total: Array,
    flux: Array,
    first: int,
    norms: Array,
) -> None:
    """Add `len(norms)` more terms of the power series of exp(rate t) p(t) in s = t / length.

    Term k is `terms[k % len(terms)]`. Besides the constant flows, channel c leads from state i to
    `targets[c, i]` at the rate sum_j `coefficients[c, j, i]` s^j.
    """
    kept = len(terms)
    for term in range(first, first + len(norms)):
        current, new = terms[term % kept], terms[(term + 1) % kept]
        entry = np.uint64(0)
        for row in range(len(new)):
            flow, last = (rate - outflow[row]) * current[row], np.uint64(starts[row + 1])
            while entry < last:
                flow += rates[entry] * current[sources[entry]]
                entry += _ONE
            new[row] = flow
        for channel in range(len(targets)):
            for power in range(min(term + 1, kept - 1)):
                earlier, factors = terms[(term - power) % kept], coefficients[channel, power]
                for state in range(len(flux)):
                    flux[state] += factors[state] * earlier[state]
            for state in range(len(flux)):
                new[state] -= flux[state]
                new[targets[channel, state]] += flux[state]
                flux[state] = 0.0
        norm, scale = 0.0, length / (term + 1)
        for row in range(len(new)):
            value = new[row] * scale
            new[row] = 0.0 if abs(value) < _NEGLIGIBLE else value
            total[row] += value
            norm += abs(value)
        norms[term - first] = norm
