"""From a run through time to the `TimeCourse`, and to answers of rare questions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.reachability import is_impossible, is_ruled_out
from sbml_dcme.bounds.rounding import RateErrors
from sbml_dcme.errors import (
    AccuracyWarning,
    DcmeError,
    ModelError,
    Remedy,
    StateSpaceTooLargeError,
    collecting,
    listing,
    rounded_up,
    warn,
)
from sbml_dcme.importer.integration import CURVE_ERROR
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.importer.rest import network_at_rest
from sbml_dcme.machine import usable_memory
from sbml_dcme.meg.caps import species_ceilings
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.course.follow import Follower, Moment
from sbml_dcme.methods.listed.course.moments import MomentCheck
from sbml_dcme.methods.listed.rare import AFFORDABLE, Answer, Proved, SolvingFurther
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.result import solve
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import Start, start_of
from sbml_dcme.network.expression import Expr, apply, substitute
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.progress import showing
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.result import made_from
from sbml_dcme.results.time_course import TimeCourse
from sbml_dcme.truncation.limits import Limits, limits_of
from sbml_dcme.truncation.tightening import Tightening

_MOST_RUNS = 5
_HARMLESS_ROUNDING = 1e-12
"""So much rounding gives no warning: a `tol` below it is a way to ask for the far tails."""


def solve_course(problem: Problem) -> TimeCourse:
    """The course on enough states, or its refusal."""
    model, network, options, tol = problem.model, problem.network, problem.options, problem.tol
    limits, rest = (
        limits_of(network, options),
        network_at_rest(model, options.get("preequilibrate")),
    )
    if rest is None:
        origin = start_of(network, options.get("initial_distribution"), network_of(model))
    elif "initial_distribution" in options:
        raise ModelError("Give `preequilibrate` or `initial_distribution`, not both.")
    else:
        origin = start_at_rest(model, rest, network, limits, tol)
    if network.integrated:
        cause = "It comes with the numerical solution of the rate rules: raise tol."
        origin = origin._replace(estimate=origin.estimate + CURVE_ERROR, cause=cause)
    return Course(model, network, limits, origin, tol, rest).solve(problem.times)


def start_at_rest(
    model: Model, rest: Network, network: Network, limits: Limits, tol: float
) -> Start:
    """The steady state of the network `rest`, or of its part that has the species of `network`."""
    rest = bearing_on(rest, network.species)
    limits = Limits(find_groups(rest), limits.given, limits.max_states, limits.whole)
    if limits.groups != find_groups(network):
        limits = Limits(limits.groups, (None,) * len(limits.groups.open), limits.max_states)
    return start_of(network, solve(SteadyProblem(model, rest, limits, tol / 2)), rest)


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
        moments: list[Moment] = []
        follower = Follower(self.network, self.limits, self._own_tol)
        try:
            self._collect(follower, times, moments)
        except StateSpaceTooLargeError as error:
            if moments and moments[-1].time > 0:
                with collecting():
                    error.best = self._result(follower, moments)
                error.reason += f" The times up to {moments[-1].time:g} fit."
            if error.limit and not self.limits.whole:
                error.remedies.append(Remedy("An earlier end or a larger `tol` takes fewer."))
            raise
        return self._result(follower, moments)

    def tightened(self, tol: float, times: Floats, most: int) -> list["_Control"]:
        """The distributions at a smaller `tol` and no given sizes; none if they take too much."""
        limits, origin, moments = self.limits.unsized(most), self.origin, list[Moment]()
        try:
            with collecting(), showing(None):
                if self.rest is not None:
                    origin = start_at_rest(self.model, self.rest, self.network, limits, tol)
                closer = replace(self, limits=limits, origin=origin, tol=tol)
                follower = Follower(self.network, limits, closer._own_tol)
                closer._collect(follower, times, moments)
                return closer._controls(follower, moments)
        except DcmeError:
            return []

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

    def _controls(self, follower: Follower, moments: list[Moment]) -> list["_Control"]:
        """One for each time, after a warning if the error misses `tol`."""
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
        rate_errors = follower.record.rate_errors
        lost = np.outer([rate_errors.rate, rate_errors.grave], times)
        bounds, cuts = np.minimum(np.array([bounds, cuts]) + origin.bound + lost, 1.0)
        harmless = np.minimum([moment.rounding for moment in moments], _HARMLESS_ROUNDING)
        if (bounds + origin.estimate > (tol + harmless) * (1 + 1e-12)).any():
            if lost.max() > bounds.max() / 10:
                warn(rate_errors.cause, AccuracyWarning)
            else:
                _warn_of_error(bounds, times, tol, origin, limits, blocked)
        is_positive = set(follower.record.steps) <= {"uniformization"}
        controls = []
        for moment, bound, cut in zip(moments, bounds, cuts, strict=True):
            chances = moment.probabilities
            chances /= chances.sum()
            accuracy = Accuracy.over_time(min(1.0, bound + origin.estimate), bound)
            law = Listed(moment.network, moment.states, chances, accuracy, moment.time)
            controls.append(
                _Control(law, self, moment.time, cut, moment.rounding, is_positive, rate_errors)
            )
        return controls

    def _result(self, follower: Follower, moments: list[Moment]) -> TimeCourse:
        controls = self._controls(follower, moments)
        check = MomentCheck(
            self.network, self.limits, [one.law for one in controls], self.tightened
        )
        for control in controls:
            control.check_moments = check
        snapshots = [Distribution(one.law, one) for one in controls]
        record = follower.record
        info = {
            "states": max(record.states, len(self.origin.states)),
            "sizes": dict(zip(self.limits.groups.names, record.sizes, strict=False)),
            "growths": record.growths,
            "steps": dict(record.steps),
        }
        course = TimeCourse(self.network, snapshots, info, partial(check, controls))
        return made_from(course, self.model, self.tol)


@dataclass
class _Control(SolvingFurther):
    """Answers rare questions at one time from runs with a smaller `tol`.

    `cut` is the proved error apart from `rounding`. With `is_positive`, only positive terms were
    added, so each probability's rounding is relative to it.
    """

    law: Listed
    course: Course
    time: float
    cut: float
    rounding: float
    is_positive: bool
    rate_errors: RateErrors
    check_moments: MomentCheck = field(init=False)

    def __post_init__(self) -> None:
        super().__init__(self.law, self.course.limits)

    def is_ruled_out(self, condition: Expr, proved: bool) -> bool:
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

    def moments(self) -> pd.DataFrame:
        return self.check_moments([self])[0]

    def assess(self, expression: Expr) -> Answer:
        error = self.cut + self.course.origin.estimate + self.rounding * (not self.is_positive)
        answer = Answer.of(self.law.values(expression), self.law.probabilities, error)
        is_lost = 2 * self.rate_errors.grave * self.time > error
        return answer._replace(cause=self.rate_errors.cause) if is_lost else answer

    def further(self, expression: Expr, answer: Answer, aim: float) -> Answer:
        """Rounding that is not relative shows itself when two runs disagree."""
        for closer in self._runs(expression, answer, aim):
            earlier, answer = answer, closer.assess(expression)
            cut = closer.cut + closer.course.origin.estimate
            if answer.size and abs(answer.value - earlier.value) <= aim * answer.size / 10:
                answer = answer._replace(error=cut)
            if answer.doubt <= aim:
                break
        return answer

    def interval(self, expression: Expr, rtol: float) -> Proved:
        network = self.law.network
        course, tops = self.course, np.full(len(network.species), np.inf)
        if (course.origin.states == course.network.initial).all():
            tops = species_ceilings(course.network, course.limits.groups)
        counts = {name: (0.0, top) for name, top in zip(network.species, tops, strict=True)}
        least, most = map(float, enclose(network.bind(expression), counts, (self.time, self.time)))
        if self.course.origin.estimate:
            return Proved(
                math.nan, math.nan, "The error of the start or of a rate rule is only estimated."
            )
        if not most - least < math.inf:
            return Proved(math.nan, math.nan, "Over time, only what has a finite range is proved.")

        def proved(control: _Control) -> Proved:
            value = control.law.mean(expression)
            if control.course.origin.estimate:
                return Proved(least, most)
            size = (
                control.law.mean(apply("abs", expression)) if control.is_positive else most - least
            )
            width = (control.cut + control.rate_errors.rate * self.time) * (most - least) + (
                control.rounding + _HARMLESS_ROUNDING * control.is_positive
            ) * size
            return Proved(max(least, value - width), min(most, value + width))

        best = proved(self)
        start = self.assess(expression)
        for closer in () if best.meets(rtol) else self._runs(expression, start, rtol / 4):
            best = min(best, proved(closer), key=lambda one: one.high - one.low)
            if best.meets(rtol):
                break
        return best

    def _runs(self, expression: Expr, answer: Answer, aim: float) -> Iterator["_Control"]:
        """Runs with an ever smaller `tol`, while they are affordable and do better."""
        course = self.course
        if course.rest is None and course.origin.bound + course.origin.estimate > aim * answer.size:
            return
        tightening = Tightening(min(course.tol, self.cut), gain=100, rounds=_MOST_RUNS)
        while tol := tightening.next(answer.allowed(aim) / 2):
            if not (controls := course.tightened(tol, np.array([self.time]), AFFORDABLE)):
                return
            (control,) = controls
            yield control
            if control.cut > 10 * tol:
                return
            answer = control.assess(expression)


def _check_memory(states: int, times: int) -> None:
    needed = 8 * states * times
    if needed > 1 << 27 and needed > usable_memory():
        raise StateSpaceTooLargeError(
            f"The landscapes of {states:,} states at {times:,} times would take "
            f"{needed / 1e9:.3g} GB, more than is free.",
            remedies=[Remedy("Ask for fewer times.")],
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
        cause = origin.cause
    else:
        cause = "Rounding over this many reaction events allows no smaller bound: raise tol."
    warn(
        f"The error may pass tol={tol:g} from time {times[np.argmax(errors > tol)]:g} on, and may "
        f"reach {rounded_up(errors.max())}. {cause}",
        AccuracyWarning,
    )
