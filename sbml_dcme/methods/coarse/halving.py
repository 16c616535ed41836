"""Halves the steps until the error meets `tol`, or the `effort` is spent.

*Work* is counted in efforts. It is forecast from the last level, and never read from a clock.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ConvergenceError, StateSpaceTooLargeError
from sbml_dcme.importer.model import network_of
from sbml_dcme.methods.approximate import effort_of
from sbml_dcme.methods.coarse.axes import Axes, given_steps
from sbml_dcme.methods.coarse.extrapolation import Extrapolated, extrapolate
from sbml_dcme.methods.coarse.levels import Level, course_level, steady_level
from sbml_dcme.methods.coarse.survey import survey
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import start_of
from sbml_dcme.network.schedule import events_until
from sbml_dcme.progress import showing
from sbml_dcme.work import WORK_PER_EFFORT, Meter, metered

_WORK_PER_EFFORT = {"steady_state": (3e7, 2e7, 1.5e7, 1.5e7), "time_course": (5e7, 1.5e7, 8e6, 4e6)}
"""A level's `work`, by the number of coordinates that vary widely, from one to four or more."""

_WORK_PER_STATE = {"steady_state": 10.0, "time_course": 50.0}
_GROWTH = {"steady_state": 1.0, "time_course": 1.5}
"""By how much the work for each state grows when steps are halved."""

_FEW_STATES = 0.01
"""Counting every molecule is preferred where it takes no more than this effort."""

_ALWAYS_AFFORDABLE = 25_000
_OVERRUN, _LEAST_EFFORT = 1.5, 0.1
_MOST_AXES = 4
_WIDE = 1.0
_GOOD_ENOUGH, _UNASKED_SHARE = 0.01, 0.2
"""Unless the user gave a `tol`, a smaller error than the first is worth only this share of work."""

_CUT_SHARES = (1e-3, 1e-3, 1e-2, 3e-2)
"""The share of `tol` that the nodes left out may cause. In few dimensions, long tails are cheap."""

_LEAST_GAIN = 0.7


@dataclass
class Answer:
    """The `laws` at each time, from three `levels`, of which the finest has these `steps`."""

    steps: Integers
    levels: list[Level]
    laws: list[Extrapolated]

    @cached_property
    def by_species(self) -> Floats:
        """The largest error at any time."""
        return np.asarray(np.max([law.by_species for law in self.laws], axis=0))

    @property
    def estimate(self) -> float:
        """The largest error of any species."""
        return float(self.by_species.max())


class Halving:
    """The search for a problem's steps."""

    def __init__(self, problem: Problem) -> None:
        network, options = problem.network, problem.options
        self.problem, self.effort = problem, effort_of(problem)
        self.given = given_steps(network, options.get("steps", {}))
        self.start = start_of(
            network, options.get("initial_distribution"), network_of(problem.model)
        )
        end = float(problem.times[-1]) if len(problem.times) else math.inf
        found = survey(network, self.start.probabilities @ self.start.states, end)
        self.axes = Axes(network, self.start.states, found, self.given)
        self.spent, self._levels = 0.0, dict[tuple[int, ...], Level]()
        self.first_steps = np.where(self.axes.fixed, self.axes.fixed, self.axes.widest // 4)
        wide = int(np.count_nonzero(self.axes.spans(self.first_steps) >= _WIDE))
        self._kind = min(max(wide, 1), len(_CUT_SHARES)) - 1
        self.cut = problem.tol * _CUT_SHARES[self._kind]
        single = np.maximum(self.axes.fixed, 1)
        # The default method lists a single species from 0 up, however far that is.
        from_zero = found.usual.max() / self.states_per_effort * (not self.axes.fixed.any())
        if max(self.forecast(single), from_zero) <= _FEW_STATES * self.effort:
            self.first_steps = single

    def forecast(self, steps: Integers) -> float:
        """The work of a level, if its nodes fill the ball of a normal law."""
        if np.count_nonzero(steps > 1) > _MOST_AXES:
            return math.inf
        spans = self.axes.spans(steps)
        lengths = 1 + 2 * math.sqrt(-2 * math.log(self.cut)) * spans[spans > 0]
        half = np.count_nonzero(spans >= _WIDE) / 2
        logarithm = half * math.log(math.pi / 4) - math.lgamma(half + 1) + np.log(lengths).sum()
        return math.exp(min(logarithm, 600)) / self.states_per_effort

    @property
    def states_per_effort(self) -> float:
        """How many states can be listed and solved for one effort."""
        task = self.problem.task
        return _WORK_PER_EFFORT[task][self._kind] / _WORK_PER_STATE[task]

    @property
    def most_states(self) -> int:
        """The states that the remaining effort pays for."""
        return max(int((self.effort - self.spent) * self.states_per_effort), _ALWAYS_AFFORDABLE)

    def limited(self) -> AbstractContextManager[Meter]:
        """Ends a solve that takes far more work than was left, as a stiff time course may."""
        allowed = _OVERRUN * max(self.effort - self.spent, _LEAST_EFFORT) * WORK_PER_EFFORT
        return metered(allowed, lambda: StateSpaceTooLargeError("The effort is spent."))

    def is_start(self, moment: int) -> bool:
        """Whether the distribution at one of the times is the start itself, which is known."""
        times = self.problem.times
        return bool(len(times) and times[moment] == 0 and not events_until(self.problem.network, 0))

    def first(self) -> Answer:
        """The answer on the coarsest steps."""
        return self._answer(self.first_steps)

    def finer_steps(self, answer: Answer, earlier: Answer | None) -> Integers | None:
        """The steps to try next; None if the answer will do, or nothing more is affordable."""
        problem, axes, steps = self.problem, self.axes, answer.steps
        free = (axes.fixed == 0) & (steps > 1)
        if answer.estimate <= problem.tol or not free.any():
            return None
        own = answer.by_species[[problem.network.species.index(name) for name in axes.names]]
        worst = free & np.isin(axes.families, axes.families[own > answer.estimate / 3])
        has_stalled = earlier is not None and answer.estimate > _LEAST_GAIN * earlier.estimate
        halved = free if has_stalled or not worst.any() else worst
        is_content = problem.asked_tol is None and answer.estimate < _GOOD_ENOUGH
        work = self._work(answer.levels[0]) * 2.0 ** halved.sum() * _GROWTH[problem.task]
        if self.spent + work > self.effort * (_UNASKED_SHARE if is_content else 1):
            return None
        return np.where(halved, steps // 2, steps)

    def finer(self, steps: Integers) -> Answer | None:
        """The answer on other steps, unless it turns out too costly."""
        try:
            return self._answer(steps)
        except (StateSpaceTooLargeError, ConvergenceError):
            return None

    def _answer(self, steps: Integers) -> Answer:
        levels = [self._level(np.where(steps > 1, steps * factor, 1)) for factor in (4, 2, 1)][::-1]
        laws = [extrapolate(levels, moment, steps.max()) for moment in range(len(levels[0].laws))]
        if self.is_start(0):
            laws[0] = laws[0]._replace(by_species=0 * laws[0].by_species, unplaced=0.0)
        return Answer(steps, levels, laws)

    def _level(self, steps: Integers) -> Level:
        key = tuple(steps.tolist())
        if key not in self._levels:
            coarser = [other for other in self._levels if (other >= steps).all()]
            nearest = self._levels[min(coarser, key=math.prod)] if coarser else None
            solve = steady_level if self.problem.task == "steady_state" else course_level
            lattice = self.axes.lattice(steps)
            with showing(False), self.limited():
                level = solve(
                    self.problem, lattice, self.start, self.cut, self.most_states, nearest
                )
            self._levels[key] = level
            self.spent += self._work(level)
        return self._levels[key]

    def _work(self, level: Level) -> float:
        return level.work / _WORK_PER_EFFORT[self.problem.task][self._kind]
