"""The distribution that a model keeps for long before it is absorbed.

A model is *absorbed* when it enters a closed class: a set of states that it never leaves, such as
extinction. Given that this has not yet happened, its distribution tends to a limit.
"""

from typing import Any

import numpy as np

from sbml_dcme.analysis.evolution.truncation import GrowingTruncation, Limits, filled
from sbml_dcme.analysis.options import Sizes, check_tol
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, ModelError, NoSteadyStateError, listing, warn
from sbml_dcme.importer.model import network_of
from sbml_dcme.meg.growth import growing_species
from sbml_dcme.meg.outlook import modes_beyond
from sbml_dcme.progress import showing
from sbml_dcme.results.quasi_stationary import QuasiStationary
from sbml_dcme.solvers.classes import closed_classes
from sbml_dcme.solvers.transient.decay import slowest_mode
from sbml_dcme.solvers.transient.graph import among
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.transitions import warn_of_starved_channels

_MARGIN = 0.01
_SEARCHED_STATES = 100_000
_RISING_STATES = 5_000


def quasi_stationary(
    source: Any,
    *,
    tol: float = 1e-9,
    sizes: Sizes = None,
    max_states: int | None = None,
    progress: bool | None = None,
) -> QuasiStationary:
    """The long-run distribution of a model, given that it has not died out or got stuck.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        tol: the total variation distance allowed from the untruncated answer, by an estimate.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    The result's `decay_rate` is the rate at which the model is absorbed from this distribution.
    """
    tol, network = check_tol(tol), network_of(source)
    limits = Limits.checked(network, sizes, max_states)
    if network.depends_on_time:
        raise NoSteadyStateError(
            "There is no quasi-stationary distribution, because a rate or an event depends on "
            "time. Use time_course (--time), or make it constant."
        )
    with showing(progress):
        mode = _settled(
            GrowingTruncation.around(network, limits, starting_state(network)[None]), tol
        )
    space, error = mode.truncation.space, min(1.0, float(mode.errors.sum()) + mode.iteration_error)
    warn_of_starved_channels(space, mode.truncation.transitions)
    if mode.errors.sum() > tol:
        names = listing(np.array(limits.groups.names)[filled(mode.errors)])
        warn(
            f"The error is about {error:.1e}, above tol={tol:g}. The size given for MEG {names} "
            "is too small: raise it, or give none.",
            AccuracyWarning,
        )
    states = space.states[mode.alive]
    return QuasiStationary(network, states, mode.probabilities, mode.rate, error)


class _Mode:
    """The slowest mode within one truncation, which reflects. `alive` marks its states."""

    def __init__(self, truncation: GrowingTruncation, alive: Any, tol: float) -> None:
        self.truncation, self.alive = truncation, alive
        space, rates = truncation.space, truncation.transitions.rates
        absorbed = (rates @ (~alive).astype(np.float64))[alive]
        start = int(alive[: space.start].sum())
        self.probabilities, self.rate, self.iteration_error = slowest_mode(
            among(rates, alive), absorbed, space.coordinates[alive], start, _MARGIN * tol
        )
        self.errors: Floats = self.probabilities @ (truncation.exits[alive] > 0)

    def distance(self, smaller: "_Mode") -> float:
        """The total variation distance from the mode of a smaller truncation."""
        states = smaller.truncation.space.states[smaller.alive]
        earlier = self.truncation.spread(states, smaller.probabilities)
        earlier[self.alive] -= self.probabilities
        return float(np.abs(earlier).sum() / 2)


def _settled(truncation: GrowingTruncation, tol: float) -> _Mode:
    """The mode at sizes where little lies on the boundary and a growth has changed nothing."""
    network, limits, earlier = truncation.space.network, truncation.limits, None
    while True:
        space = truncation.space
        alive = closed_classes(truncation.transitions.rates) < 0
        blocking = truncation.transitions.exits.passed.any(axis=0) & limits.free
        if (cornered := _cornered(truncation, alive) & limits.free).any():
            _refuse_growth(truncation, len(space) > _SEARCHED_STATES)
            truncation = truncation.grown(cornered)
            continue
        if not alive[space.start]:
            wanted = _sizes_to_search(truncation, blocking, tol)
            truncation = truncation.grown(blocking, wanted)
            continue
        mode = _Mode(truncation, alive, tol)
        megs = filled(mode.errors * limits.free) & blocking
        if (mode.errors * limits.free).sum() <= _MARGIN * tol:
            megs = blocking & (truncation.exits[alive].sum(axis=0) > 0)
            if not megs.any():
                return mode
            wanted = modes_beyond(network, limits.groups, space.sizes, tol) or space.sizes
            further = megs & (np.array(wanted) > space.sizes)
            change = 1.0 if earlier is None else mode.distance(earlier)
            if change <= max(tol, 1e-12) and not further.any():
                return mode
            truncation = truncation.grown(further if further.any() else megs, wanted)
        else:
            if len(space) > _RISING_STATES and mode.errors.sum() > 1e-3 / len(space):
                _refuse_growth(truncation, max(space.sizes) > 20 * _SEARCHED_STATES)
            truncation = truncation.grown(megs)
        earlier = mode


def _cornered(truncation: GrowingTruncation, alive: Any) -> Any:
    """The MEGs at whose size alone the model seems absorbed: it is only blocked there."""
    space, exits = truncation.space, truncation.transitions.exits
    blocked = exits.passed[~alive[exits.source]].any(axis=0)
    levels = [space.levels(meg)[~alive] for meg in range(len(space.sizes))]
    return blocked & np.array([np.ptp(level) == 0 for level in levels], bool)


def _sizes_to_search(truncation: GrowingTruncation, blocking: Any, tol: float) -> Any:
    """Where to look next for something absorbing; raises `ModelError` when that is in vain."""
    space = truncation.space
    if blocking.any() and len(space) < _SEARCHED_STATES:
        return modes_beyond(space.network, space.groups, space.sizes, tol) or ()
    if len(space) == 1 and not len(truncation.transitions.exits):
        raise ModelError(
            "The initial state is absorbing already: nothing can happen in it. Start from a state "
            "that can change, with `initial`."
        )
    _refuse_growth(truncation, hopeless=False)
    raise ModelError(
        "The model is never absorbed: it can always return to its initial state, so it has no "
        "quasi-stationary distribution. Use steady_state, or start outside the absorbing states."
    )


def _refuse_growth(truncation: GrowingTruncation, hopeless: bool) -> None:
    growing = growing_species(truncation.space.network, truncation.limits.groups)
    if growing or hopeless:
        raise NoSteadyStateError(
            f"There is no quasi-stationary distribution: {listing(growing) or 'a count'} grows "
            "without end as long as the model is not absorbed. Use time_course or first_passage."
        )
