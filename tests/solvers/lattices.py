"""Chains for the tests of the direct solver, and plain dense oracles."""

import numpy as np
from scipy.sparse import csr_array


def lattice(shape, moves):
    """Rates and coordinates of a box. A move is a step and its rate as a function of the counts."""
    points = np.indices(shape).reshape(len(shape), -1).T
    rows, columns, values = [], [], []
    for step, law in moves:
        after = points + step
        rate = np.broadcast_to(law(*points.T.astype(float)), len(points))
        fires = (rate > 0) & ((after >= 0) & (after < shape)).all(axis=1)
        rows.append(np.flatnonzero(fires))
        columns.append(np.ravel_multi_index(after[fires].T, shape))
        values.append(rate[fires])
    places = (np.concatenate(rows).astype(np.int32), np.concatenate(columns).astype(np.int32))
    rates = csr_array((np.concatenate(values), places), shape=(len(points), len(points)))
    return rates, points.astype(np.int32)


def birth_death(size, birth, death):
    return lattice((size + 1,), [((1,), birth), ((-1,), death)])


def diffusion(shape):
    units = np.eye(len(shape), dtype=int)
    return lattice(shape, [(step, lambda *counts: 1.0) for step in [*units, *-units]])


def switch(size, rate=100.0, threshold=20.0):
    """Two species that repress each other: the deep toggle."""
    return lattice(
        (size + 1, size + 1),
        [
            ((1, 0), lambda a, b: rate / (1 + (b / threshold) ** 4)),
            ((0, 1), lambda a, b: rate / (1 + (a / threshold) ** 4)),
            ((-1, 0), lambda a, b: a),
            ((0, -1), lambda a, b: b),
        ],
    )


def gene_expression(messengers, proteins):
    return lattice(
        (messengers + 1, proteins + 1),
        [
            ((1, 0), lambda m, p: 1.0),
            ((0, 1), lambda m, p: m),
            ((-1, 0), lambda m, p: 0.1 * m),
            ((0, -1), lambda m, p: 0.01 * p),
        ],
    )


def random_lattice(seed, most=300):
    """An irreducible chain in 1 to 4 dimensions, with long jumps and rates over 12 decades."""
    random = np.random.default_rng(seed)
    dimensions = random.integers(1, 5)
    shape = tuple(random.integers(2, int(most ** (1 / dimensions)) + 1, dimensions))
    units = np.eye(dimensions, dtype=int)
    jumps = [step for step in random.integers(-3, 4, (2, dimensions)) if step.any()]

    def law(*counts):
        return 10 ** random.uniform(-6, 6, len(counts[0]))

    return lattice(shape, [(step, law) for step in [*units, *-units, *jumps]])


def dense_gth(rates):
    """The steady state of an irreducible chain, by Grassmann, Taksar and Heyman's elimination."""
    table = np.array(rates, dtype=float)
    for last in range(len(table) - 1, 0, -1):
        table[:last, last] /= table[last, :last].sum()
        table[:last, :last] += np.outer(table[:last, last], table[last, :last])
    times = np.ones(len(table))
    for state in range(1, len(table)):
        times[state] = times[:state] @ table[:state, state]
    return times / times.sum()


def dense_inverse(rates, exits):
    """The inverse of M, by eliminating one state after another without subtraction."""
    size = len(exits)
    table = np.hstack([rates, exits[:, None], np.eye(size)])
    for state in range(size):
        table[state, state] = 0
        table[state] /= table[state, : size + 1].sum()
        into = table[:, state].copy()
        table[:, state] = 0
        table += np.outer(into, table[state])
    return table[:, size + 1 :]
