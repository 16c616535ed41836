"""From a run through time to the `TimeCourse`, and to answers of rare questions."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.reachability import is_impossible, is_ruled_out
from sbml_dcme.bounds.rounding import Slips
from sbml_dcme.errors import (
    AccuracyWarning,
    DcmeError,
    StateSpaceTooLargeError,
    collecting,
    listing,
    rounded_up,
    warn,
)
from sbml_dcme.importer.model import Model
from sbml_dcme.machine import usable_memory
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.methods.listed.course.follow import Follower, Moment
from sbml_dcme.methods.listed.course.start import Start, start_at_rest
from sbml_dcme.methods.listed.rare import AFFORDABLE, Answer, Proved, RareChecker
from sbml_dcme.network.expression import Expr, apply, substitute
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.options import SMALLEST_TOL
from sbml_dcme.progress import showing
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.result import made_from
from sbml_dcme.results.time_course import Snapshot, TimeCourse
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.version import __version__

_MOST_RUNS = 5
_HARMLESS_ROUNDING = 1e-12
"""So much rounding gives no warning: a `tol` below it is a way to ask for the far tails."""


@dataclass
class Course:
    """What is to be followed, and how closely. `rest` is the network that `origin` comes from."""

    model: Model
    network: Network
    limits: Limits
    origin: Start
    tol: float
    rest: Network | None = None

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
            elif error.limit and not self.limits.whole:
                error.args = (f"{error} An earlier end or a larger `tol` takes fewer.",)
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
        times, bounds, cuts = np.transpose([(one.time, one.bound, one.cut) for one in moments])
        blocked = moments[-1].sinks[:-1] * ~limits.free
        if blocked.sum() > tol:
            # The sinks prove the bound, but what is left beside them may be next to nothing. A
            # chain that reflects differs from the true one only on the paths that the sinks took.
            moments.clear()
            self._collect(Follower(self.network, limits, self._own_tol, True), times, moments)
            bounds += [moment.bound for moment in moments]
            cuts += [moment.cut for moment in moments]
        slips = follower.record.slips
        lost = np.outer([slips.rate, slips.grave], times)
        bounds, cuts = np.minimum(np.array([bounds, cuts]) + origin.bound + lost, 1.0)
        harmless = np.minimum([moment.rounding for moment in moments], _HARMLESS_ROUNDING)
        if (bounds + origin.estimate > (tol + harmless) * (1 + 1e-12)).any():
            if lost.max() > bounds.max() / 10:
                warn(slips.cause, AccuracyWarning)
            else:
                _warn_of_error(bounds, times, tol, origin, limits, blocked)
        is_positive = set(follower.record.steps) <= {"uniformization"}
        snapshots = [
            self._snapshot(*each, is_positive, slips)
            for each in zip(moments, bounds, cuts, strict=True)
        ]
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

    def _snapshot(
        self, moment: Moment, bound: float, cut: float, is_positive: bool, slips: Slips
    ) -> Snapshot:
        chances = moment.probabilities
        chances /= chances.sum()
        estimate = min(1.0, bound + self.origin.estimate)
        # Where only positive terms are added, each probability's rounding is relative to it.
        figures = moment.time, cut, moment.rounding, is_positive
        checker = _SnapshotChecker(self, *figures, slips)
        snapshot = Snapshot(
            moment.network, moment.states, chances, moment.time, bound, estimate, checker=checker
        )
        return made_from(snapshot, self.model, self.tol)


@dataclass
class _SnapshotChecker(RareChecker):
    """Answers rare questions at one time from runs with a smaller `tol`.

    `cut` is the proved error apart from `rounding`, which with `is_positive` is relative.
    """

    course: Course
    time: float
    cut: float
    rounding: float
    is_positive: bool
    slips: Slips

    def __post_init__(self) -> None:
        self.is_given = not self.course.limits.free.all() or self.course.limits.whole

    def is_ruled_out(self, result: Distribution, condition: Expr, proved: bool) -> bool:
        """A start with an error may hold other states too, unless it is the network's at rest."""
        course, condition = self.course, substitute(condition, {}, self.time)
        network, origin = course.network, course.origin
        if course.rest is not None:
            # Whatever can fire before time 0 or after it.
            rest = bearing_on(course.rest, network.species)
            channels = [*network.channels, *rest.with_laws(rest.laws).channels]
            return is_impossible(replace(network, channels=tuple(channels)), condition)
        is_own = bool((origin.states == network.initial).all())
        return not (proved and origin.bound + origin.estimate) and is_ruled_out(
            network, course.limits.groups, condition, origin.states, is_own
        )

    def assess(self, result: Distribution, expression: Expr) -> Answer:
        error = self.cut + self.course.origin.estimate + self.rounding * (not self.is_positive)
        answer = Answer.of(result._values(expression), result._probabilities, error)
        is_lost = 2 * self.slips.grave * self.time > error
        return answer._replace(cause=self.slips.cause) if is_lost else answer

    def further(self, result: Distribution, expression: Expr, answer: Answer, aim: float) -> Answer:
        """Rounding that is not relative shows itself when two runs disagree."""
        for closer in self._runs(expression, answer, aim):
            assert isinstance(closer._checker, _SnapshotChecker)
            earlier, answer = answer, closer._checker.assess(closer, expression)
            cut = closer._checker.cut + closer._checker.course.origin.estimate
            if answer.size and abs(answer.value - earlier.value) <= aim * answer.size / 10:
                answer = answer._replace(error=cut)
            if answer.doubt <= aim:
                break
        return answer

    def interval(self, result: Distribution, expression: Expr, rtol: float) -> Proved:
        network = result._network
        course, tops = self.course, np.full(len(network.species), np.inf)
        if (course.origin.states == course.network.initial).all():
            tops = species_ceilings(course.network, course.limits.groups)
        counts = {name: (0.0, top) for name, top in zip(network.species, tops, strict=True)}
        least, most = map(float, enclose(network.bind(expression), counts, (self.time, self.time)))
        if self.course.origin.estimate:
            return Proved(math.nan, math.nan, "The error of the start is only estimated.")
        if not most - least < math.inf:
            return Proved(math.nan, math.nan, "Over time, only what has a finite range is proved.")

        def proved(snapshot: Distribution) -> Proved:
            checker, value = snapshot._checker, snapshot._mean(expression)
            assert isinstance(checker, _SnapshotChecker)
            if checker.course.origin.estimate:
                return Proved(least, most)
            size = snapshot._mean(apply("abs", expression)) if checker.is_positive else most - least
            width = (
                checker.cut * (most - least)
                + (checker.rounding + _HARMLESS_ROUNDING * checker.is_positive) * size
            )
            return Proved(max(least, value - width), min(most, value + width))

        best = proved(result)
        start = self.assess(result, expression)
        for closer in () if best.meets(rtol) else self._runs(expression, start, rtol / 4):
            best = min(best, proved(closer), key=lambda one: one.high - one.low)
            if best.meets(rtol):
                break
        return best

    def _runs(self, expression: Expr, answer: Answer, aim: float) -> Iterator[Distribution]:
        """Snapshots of runs with an ever smaller `tol`, while they are affordable and do better."""
        course, tol = self.course, min(self.course.tol, max(self.cut, SMALLEST_TOL))
        most = course.limits.max_states or AFFORDABLE
        limits = Limits(course.limits.groups, (None,) * len(course.limits.given), most)
        if course.rest is None and course.origin.bound + course.origin.estimate > aim * answer.size:
            return
        for _ in range(_MOST_RUNS):
            wanted = aim * answer.size / (answer.height or 1) / 2 if answer.size else tol**3
            tol = max(SMALLEST_TOL, min(wanted, tol / 100))
            try:
                with collecting(), showing(None):
                    origin = course.origin
                    if course.rest is not None:
                        origin = start_at_rest(
                            course.model, course.rest, course.network, limits, tol
                        )
                    closer = replace(course, limits=limits, origin=origin, tol=tol)
                    snapshot = closer.solve(np.array([self.time])).at(self.time)
            except DcmeError:
                return
            yield snapshot
            assert isinstance(snapshot._checker, _SnapshotChecker)
            if tol <= SMALLEST_TOL or snapshot._checker.cut > 10 * tol:
                return
            answer = snapshot._checker.assess(snapshot, expression)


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
