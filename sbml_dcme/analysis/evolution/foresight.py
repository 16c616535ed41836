"""An early refusal of growth that no truncation could follow to the end."""

import numpy as np

from sbml_dcme.analysis.evolution.truncation import GrowingTruncation
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.meg.flow import Flow
from sbml_dcme.meg.growth import growing_species

_LARGE_SIZE = 500
_BYTES_PER_STATE = 250
_CAUTION = 3


def refuse_hopeless_growth(
    truncation: GrowingTruncation, probabilities: Floats, now: float, end: float
) -> None:
    """Raise `StateSpaceTooLargeError` if what passes a size at `now` goes out of reach by `end`.

    That is judged by the rate equations, which are good at the high counts where this is asked.
    """
    space, limits, exits = truncation.space, truncation.limits, truncation.transitions.exits
    network, groups = space.network, limits.groups
    large = (exits.passed & limits.free & (np.array(space.sizes) > _LARGE_SIZE)).any(axis=1)
    if not large.any() or not limits.free.all() or network.depends_on_time or network.state_events:
        return
    likeliest = np.where(large, exits.rate * probabilities[exits.source], -np.inf).argmax()
    origin = exits.destination[likeliest].astype(np.float64)
    with np.errstate(all="ignore"):
        times, states = Flow(network, groups, origin).follow(origin[None]).path(0)
    levels = [np.interp(end - now, times, states @ weights) for weights in groups.open_weights]
    strides = np.abs(network.changes @ groups.open_weights.T).max(axis=0, initial=1)
    meg = int(np.argmax(levels / strides))
    most = limits.max_states or usable_memory() // _BYTES_PER_STATE
    if levels[meg] / strides[meg] > _CAUTION * most and growing_species(network, groups):
        raise StateSpaceTooLargeError(
            f"MEG {groups.names[meg]} grows without end, and may pass {levels[meg]:.0e} molecules "
            f"by time {end:g}. That takes more than the {most:,} states that "
            f"{'max_states allows' if limits.max_states else 'fit in memory'}. Choose an earlier "
            "end, or give `sizes` and accept the error."
        )
