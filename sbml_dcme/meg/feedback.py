"""The MEGs that can multiply, as cells that divide or a protein that drives its own synthesis do.

One MEG *drives* another if a reaction raises the other's level at a rate that has no limit as the
first one grows. A *loop* is a largest set of MEGs that all drive each other, directly or not. Only
loops can grow exponentially, so only with them can a very rare event carry much of a mean.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import connected_components

from sbml_dcme.arrays import Integers
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.cancellation import bind
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network

_MODERATE = 1e3
"""A finite limit for all else that a law reads, so that only the MEG can make it unbounded."""


@lru_cache(maxsize=8)
def feedback_loops(network: Network, groups: Groups) -> list[Integers]:
    """The numbers of the MEGs in each loop. A parameter that an event sets may have any value."""
    changing = {name for event in network.timed_events for name, _ in event.assignments}
    fixed = {name: value for name, value in network.parameters.items() if name not in changing}
    ceilings, members = species_ceilings(network, groups), groups.open_weights > 0
    drives, averaged = np.zeros((len(members),) * 2, bool), network.averaged
    rises = averaged.changes @ groups.open_weights.T > 0
    for channel, raised in zip(averaged.channels, rises, strict=True):
        if not raised.any():
            continue
        law = bind(channel.law, fixed)
        is_read = np.isin(network.species, list(symbols(law))) & np.isinf(ceilings)
        for meg in np.flatnonzero(members[:, is_read].any(axis=1)):
            tops = np.where(np.isinf(ceilings) & ~members[meg], _MODERATE, ceilings)
            box = dict.fromkeys(network.parameters, (-_MODERATE, _MODERATE))
            box |= {name: (0.0, top) for name, top in zip(network.species, tops, strict=True)}
            drives[meg] |= raised & (enclose(law, box, (0.0, _MODERATE)).high == np.inf)
    count, labels = connected_components(drives, connection="strong")
    parts = [np.flatnonzero(labels == label) for label in range(count)]
    return [part for part in parts if drives[np.ix_(part, part)].any()]
