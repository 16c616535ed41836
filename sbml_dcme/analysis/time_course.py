"""The landscape of a model over time."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbml_dcme.analysis.evolution.follow import Follower, Moment
from sbml_dcme.analysis.evolution.start import Start, start_of
from sbml_dcme.analysis.evolution.times import time_grid
from sbml_dcme.analysis.options import Sizes, check_limits, check_tol, kept_part
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    StateSpaceTooLargeError,
    collecting,
    listing,
    rounded_up,
    warn,
)
from sbml_dcme.importer.model import Model, load, network_of
from sbml_dcme.machine import usable_memory
from sbml_dcme.network.network import Network
from sbml_dcme.progress import showing
from sbml_dcme.results.result import made_from
from sbml_dcme.results.time_course import Snapshot, TimeCourse
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.refusal import WAYS_ON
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
    keep: Any = None,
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
        keep: the species of interest. Only they and those that bear on them are solved.
        initial_distribution: a `Distribution` or a table like its `landscape`, in place of the
            model's initial state.
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    A bound above `tol`, as from given sizes that are too small, gives an `AccuracyWarning`.
    """
    times, tol, model = time_grid(start, end, points, times), check_tol(tol), load(source)
    network = kept_part(network_of(model), keep)
    limits = check_limits(network, sizes, max_states)
    origin = start_of(network, initial_distribution, network_of(model))
    with showing(progress):
        return _Course(model, network, limits, origin, tol).solve(times)


@dataclass
class _Course:
    """What is to be followed, and how closely."""

    model: Model
    network: Network
    limits: Limits
    origin: Start
    tol: float

    def solve(self, times: Floats) -> TimeCourse:
        """The course. Where its states do not fit, the refusal holds it as far as they do."""
        began = time.perf_counter()
        moments: list[Moment] = []
        follower = Follower(self.network, self.limits, self._own_tol)
        try:
            self._collect(follower, times, moments)
        except StateSpaceTooLargeError as error:
            if moments and moments[-1].time > 0:
                with collecting():
                    error.best = self._result(follower, moments, began)
                error.args = (
                    f"{error} The times up to {moments[-1].time:g} fit, and are kept as the "
                    "error's `best`.",
                )
            elif error.limit and "`" not in str(error).replace("`max_states`", ""):
                error.args = (f"{error} Choose an earlier end. {WAYS_ON}",)
            raise
        return self._result(follower, moments, began)

    @property
    def _own_tol(self) -> float:
        return max(self.tol - self.origin.bound - self.origin.estimate, self.tol / 10)

    def _collect(self, follower: Follower, times: Floats, moments: list[Moment]) -> None:
        checked = 0
        for moment in follower.moments(self.origin.states, self.origin.probabilities, times):
            if len(moment.states) > checked:
                checked = len(moment.states)
                _check_memory(checked, len(times) - len(moments))
            moments.append(moment._replace(probabilities=np.maximum(moment.probabilities, 0.0)))

    def _result(self, follower: Follower, moments: list[Moment], began: float) -> TimeCourse:
        origin, limits, tol = self.origin, self.limits, self.tol
        times, bounds = np.transpose([(moment.time, moment.bound) for moment in moments])
        blocked = moments[-1].sinks[:-1] * ~limits.free
        if blocked.sum() > tol:
            # The sinks prove the bound, but what is left beside them may be next to nothing. A
            # chain that reflects differs from the true one only on the paths that the sinks took.
            moments.clear()
            self._collect(Follower(self.network, limits, self._own_tol, True), times, moments)
            bounds += [moment.bound for moment in moments]
        bounds = np.minimum(bounds + origin.bound, 1.0)
        harmless = np.minimum([moment.rounding for moment in moments], _HARMLESS_ROUNDING)
        if (bounds + origin.estimate > (tol + harmless) * (1 + 1e-12)).any():
            _warn_of_error(bounds, times, tol, origin, limits, blocked)
        snapshots = [self._snapshot(*pair) for pair in zip(moments, bounds, strict=True)]
        record = follower.record
        info = {
            "states": max(record.states, len(origin.states)),
            "sizes": dict(zip(limits.groups.names, record.sizes, strict=False)),
            "growths": record.growths,
            "steps": dict(record.steps),
            "seconds": time.perf_counter() - began,
            "version": __version__,
        }
        return made_from(TimeCourse(self.network, snapshots, info), self.model, tol)

    def _snapshot(self, moment: Moment, bound: float) -> Snapshot:
        chances = moment.probabilities
        chances /= chances.sum()
        estimate = min(1.0, bound + self.origin.estimate)
        snapshot = Snapshot(moment.network, moment.states, chances, moment.time, bound, estimate)
        return made_from(snapshot, self.model, self.tol)


def _check_memory(states: int, times: int) -> None:
    needed = 8 * states * times
    if needed > 1 << 27 and needed > usable_memory():
        raise StateSpaceTooLargeError(
            f"The landscapes of {states:,} states at {times:,} times would take "
            f"{needed / 1e9:.3g} GB, more than is free. Ask for fewer times."
        )


def _warn_of_error(
    bounds: Floats, times: Floats, tol: float, origin: Start, limits: Limits, blocked: Floats
) -> None:
    errors = np.minimum(bounds + origin.estimate, 1.0)
    inherited = origin.bound + origin.estimate
    if blocked.sum() > max(inherited, errors.max() / 10):
        names = listing(np.array(limits.groups.names)[blocked > blocked.max() / 100])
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
