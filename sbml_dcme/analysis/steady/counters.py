"""Growth without end that a solve shows, where the rate equations cannot.

A *counter* is a species that is a MEG by itself, never falls, and affects nothing. If it stays at
its size instead of blocking a firing, the other species move as they do without that size. A closed
class of this chain in which the counter is still raised raises it for ever.
"""

import numpy as np
from scipy import sparse

from sbml_dcme.analysis.rays import dormant_conditions
from sbml_dcme.analysis.steady.truncation import Truncation
from sbml_dcme.arrays import Flags
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.affine import linear_terms
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.classes import closed_classes

_CLASSES_EXAMINED = 8


def endless_counters(truncation: Truncation) -> list[str]:
    """The counters that rise for ever with some probability; [] if none is seen to."""
    space, exits = truncation.space, truncation.transitions.exits
    counters = counter_megs(space.network, space.groups)
    if not exits.passed[:, counters].any():
        return []
    columns = space.groups.open_weights[counters].argmax(axis=1)
    held = exits.destination.copy()
    held[:, columns] = np.minimum(held[:, columns], np.array(space.sizes)[counters])
    ends = space.locate(held)
    counted, rates = ends >= 0, truncation.transitions.rates
    entries = (exits.rate[counted], (exits.source[counted], ends[counted]))
    classes = closed_classes(rates + sparse.csr_array(entries, shape=rates.shape))
    homes = classes[exits.source]
    for home in np.unique(homes[counted & (homes >= 0)])[:_CLASSES_EXAMINED]:
        leaks = (homes == home) & ~counted
        if not exits.passed[leaks][:, ~counters].any(axis=1).all():
            continue  # the counter's size hides a state of the other species
        if not (leaks.any() and dormant_conditions(space.rules, space.states[classes == home])):
            raised = exits.passed[(homes == home) & counted][:, counters].any(axis=0)
            return [space.network.species[column] for column in columns[raised]]
    return []


def counter_megs(network: Network, groups: Groups) -> Flags:
    """Whether each MEG is a counter."""
    others = symbols(*network.laws, *(event.trigger for event in network.state_events))
    for event in network.state_events:
        for name, value in event.assignments:
            terms = linear_terms(network.bind(value))
            adds = terms.pop(symbol(name), 0) == 1 and all(
                factor >= 0 and not term.args for term, factor in terms.items()
            )
            others |= symbols(*terms) if adds else {name, *symbols(value)}
    counts = np.array([name not in others for name in network.species], bool)
    counts &= (network.changes >= 0).all(axis=0)
    weights = groups.open_weights
    return (weights.sum(axis=1) == 1) & (weights @ counts == 1)
