"""The landscape of a model over time."""

import time
from typing import Any

import numpy as np

from sbml_dcme.analysis.evolution.follow import Follower, Moment
from sbml_dcme.analysis.evolution.start import Start, start_of
from sbml_dcme.analysis.evolution.times import time_grid
from sbml_dcme.analysis.evolution.truncation import Limits, filled
from sbml_dcme.analysis.options import Sizes, check_tol
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, StateSpaceTooLargeError, listing, rounded_up, warn
from sbml_dcme.importer.model import network_of
from sbml_dcme.machine import usable_memory
from sbml_dcme.progress import showing
from sbml_dcme.results.time_course import Snapshot, TimeCourse
from sbml_dcme.version import __version__

_HARMLESS_ROUNDING = 1e-12
"""So much rounding gives no warning: a `tol` below it is a way to ask for the far tails."""


def time_course(
    source: Any,
    start: float = 0,
    end: float | None = None,
    points: int = 51,
    *,
    times: Any = None,
    tol: float = 1e-9,
    sizes: Sizes = None,
    initial_distribution: Any = None,
    max_states: int | None = None,
    progress: bool | None = None,
) -> TimeCourse:
    """The probability of every state of a model at several times, each with a proved error bound.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        start, end, points: evenly spaced times to report. The model itself always starts at 0.
        times: the times to report, in increasing order, in place of the three above.
        tol: the total variation distance allowed from the untruncated answer, at each time.
        sizes: MEG sizes by name, or in the order of `meg_sizes`. Missing ones grow as needed.
        initial_distribution: a `Distribution` or a table like its `landscape`, in place of the
            model's initial state.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    A bound above `tol`, as from given sizes that are too small, gives an `AccuracyWarning`.
    """
    began = time.perf_counter()
    times, tol = time_grid(start, end, points, times), check_tol(tol)
    network = network_of(source)
    limits = Limits.checked(network, sizes, max_states)
    origin = start_of(network, initial_distribution)
    ours = max(tol - origin.bound - origin.estimate, tol / 10)
    with showing(progress):
        follower = Follower(network, limits, ours)
        moments = _collect(follower, origin, times)
        bounds = np.array([moment.bound for moment in moments])
        blocked = moments[-1].sinks * ~limits.free
        if blocked.sum() > tol:
            # The sinks prove the bound, but what is left beside them may be next to nothing. A
            # chain that reflects differs from the true one only on the paths that the sinks took.
            del moments
            moments = _collect(Follower(network, limits, ours, reflecting=True), origin, times)
            bounds += [moment.bound for moment in moments]
    bounds = np.minimum(bounds + origin.bound, 1.0)
    harmless = np.minimum([moment.rounding for moment in moments], _HARMLESS_ROUNDING)
    if (bounds + origin.estimate > (tol + harmless) * (1 + 1e-12)).any():
        _warn_of_error(bounds, times, tol, origin, limits, blocked)
    snapshots = [_snapshot(*pair, origin.estimate) for pair in zip(moments, bounds, strict=True)]
    record = follower.record
    info = {
        "states": max(record.states, len(origin.states)),
        "sizes": dict(zip(limits.groups.names, record.sizes, strict=False)),
        "growths": record.growths,
        "steps": dict(record.steps),
        "seconds": time.perf_counter() - began,
        "version": __version__,
    }
    return TimeCourse(network, snapshots, info)


def _collect(follower: Follower, origin: Start, times: Floats) -> list[Moment]:
    moments: list[Moment] = []
    checked = 0
    for moment in follower.moments(origin.states, origin.probabilities, times):
        if len(moment.states) > checked:
            checked = len(moment.states)
            _check_memory(checked, len(times) - len(moments))
        moments.append(moment._replace(probabilities=np.maximum(moment.probabilities, 0.0)))
    return moments


def _check_memory(states: int, times: int) -> None:
    needed = 8 * states * times
    if needed > 1 << 27 and needed > usable_memory():
        raise StateSpaceTooLargeError(
            f"The landscapes of {states:,} states at {times:,} times would take "
            f"{needed / 1e9:.3g} GB, more than is free. Ask for fewer times."
        )


def _snapshot(moment: Moment, bound: float, inherited: float) -> Snapshot:
    probabilities = moment.probabilities
    probabilities /= probabilities.sum()
    estimate = min(1.0, bound + inherited)
    return Snapshot(moment.network, moment.states, probabilities, moment.time, bound, estimate)


def _warn_of_error(
    bounds: Floats, times: Floats, tol: float, origin: Start, limits: Limits, blocked: Floats
) -> None:
    errors = np.minimum(bounds + origin.estimate, 1.0)
    inherited = origin.bound + origin.estimate
    if blocked.sum() > max(inherited, errors.max() / 10):
        names = listing(np.array(limits.groups.names)[filled(blocked)])
        cause = f"The size given for MEG {names} is too small: raise it, or give none."
    elif inherited > errors.max() / 2:
        cause = "It comes with initial_distribution: compute that with a smaller tol."
    else:
        cause = "Rounding over this many reaction events allows no smaller bound: raise tol."
    warn(
        f"The error may pass tol={tol:g} from time {times[np.argmax(errors > tol)]:g} on, and may "
        f"reach {rounded_up(errors.max())}. {cause}",
        AccuracyWarning,
    )
