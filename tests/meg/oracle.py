"""A plain enumeration and a dense subtraction-free solve, to check bounds against."""

import numpy as np

from sbml_dcme.network.evaluation import evaluate_on_states


def firings(network, states):
    """The rate of each channel (columns) in each state; 0 where a count would turn negative."""
    rates = np.column_stack(
        [evaluate_on_states(law, network.species, states) for law in network.laws]
    )
    return rates * (states[:, None] + network.changes >= 0).all(axis=2)


def steady_levels(network, groups, sizes):
    """Each state's MEG levels, and its probability in the irreducible, reflecting chain."""
    places, frontier, jumps = {network.initial: 0}, [network.initial], []
    while frontier:
        states, frontier = np.array(frontier), []
        rates = firings(network, states)
        for row, channel in np.argwhere(rates > 0):
            target = states[row] + network.changes[channel]
            if (groups.open_weights @ target <= sizes).all():
                if tuple(target) not in places:
                    places[tuple(target)] = len(places)
                    frontier.append(tuple(target))
                jumps.append(
                    (places[tuple(states[row])], places[tuple(target)], rates[row, channel])
                )
    matrix = np.zeros((len(places), len(places)))
    for source, target, rate in jumps:
        matrix[source, target] += rate
    for last in range(len(matrix) - 1, 0, -1):
        matrix[:last, last] /= matrix[last, :last].sum()
        rows = np.flatnonzero(matrix[:last, last])
        matrix[rows, :last] += np.outer(matrix[rows, last], matrix[last, :last])
    weights = np.ones(len(matrix))
    for state in range(1, len(matrix)):
        weights[state] = weights[:state] @ matrix[:state, state]
    return np.array(list(places)) @ groups.open_weights.T, weights / weights.sum()
