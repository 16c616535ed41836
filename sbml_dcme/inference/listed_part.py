"""The cells of one condition, solved on a list of states.

A quarter of the error that is aimed at is for the states left out, and the rest for the steps. The
chain and the mesh of the last solution are tried first, and replaced only if they miss the aim.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Condition, Schedule, Values
from sbml_dcme.inference.detection import Outcomes
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.mesh import Mesh, switching
from sbml_dcme.inference.solution import Setup, Solution, formulas_of
from sbml_dcme.inference.states import Chains

_MOST_PASSES, _MOST_CHOICES = 12, 3
_FEW = 3000
_AMPLE, _FAR = 1e-7, 3.0
"""A chain that is so much better than its aim is chosen anew when a parameter has moved so far."""

_NEAR, _UNCHANGED = 0.1, 2.0
"""Within this share of each parameter and this change of each cell's log, the error of the steps
is taken to be at most twice what it was."""


class ListedPart:
    """The cells of one condition, with the chain and the mesh that last served them."""

    def __init__(self, condition: Condition, groups: list[Group], chains: Chains) -> None:
        self._condition, self._groups, self._chains = condition, groups, chains
        self.size = sum(group.size for group in groups)
        self._mesh = Mesh(max(group.time for group in groups))
        self._setup: Setup | None = None
        self._chosen_at: Values = {}
        self._is_ample = False
        self._checked: Solution | None = None

    def take_over(self, other: "ListedPart") -> None:
        """Start from the chain and the mesh of the same cells under other parameters."""
        self._mesh, self._setup, self._checked = other._mesh, other._setup, other._checked
        self._chosen_at, self._is_ample = other._chosen_at, other._is_ample

    def solve(self, free: Values, aim: float, names: Sequence[str], check: bool) -> Solution:
        """A solution that meets the aim, if any can."""
        schedule, values = self._condition.at(free)
        for chain in self._candidates(schedule, values):
            with suppress(ModelError):  # a law may be invalid in states that are now out of reach
                keep = check and (bool(names) or not self._is_near_checked(schedule, values))
                solution = self._on(chain, free, keep)
                if solution.truncation <= aim / 4 and not solution.unseen:
                    solution = self._checked_steps(solution, aim, names) if check else solution
                    if solution.truncation <= aim:
                        self._is_ample = solution.truncation < _AMPLE * aim
                        return solution

        def on(chain: ParametricChain, is_last: bool) -> Solution:
            found = self._on(chain, free, keep=check and (is_last or len(chain) < _FEW))
            # Coarse implicit steps make the tails too heavy, which would ask for too many states.
            is_rough = check and found.course and found.course.plan.implicit
            return self._checked_steps(found, aim, names) if is_rough else found

        self._chosen_at = values
        for _ in range(_MOST_CHOICES):
            solution = self._chains.choose(schedule, values, self._groups, on, aim / 4)
            self._setup = solution.setup
            solution = self._checked_steps(solution, aim, names) if check else solution
            if solution.truncation <= aim or not solution.course:
                break
        return solution

    def _candidates(self, schedule: Schedule, values: Values) -> Iterator[ParametricChain]:
        """The known chains that hold the cells. A course does not stay on one that is too large."""
        ratios = [values.get(name, 0) / value for name, value in self._chosen_at.items() if value]
        if schedule.epochs and self._is_ample and not all(1 / _FAR < x < _FAR for x in ratios):
            return
        last = self._setup.chain if self._setup else None
        for chain in self._chains.known(schedule, last):
            groups = [] if chain is last else [x for x in self._groups if x.weights is not None]
            outcomes = (Outcomes.of(chain, formulas_of(one, schedule, values)) for one in groups)
            if all(map(Outcomes.reach, outcomes, groups)):
                yield chain

    def _on(self, chain: ParametricChain, free: Values, keep: bool) -> Solution:
        setup = self._setup
        if not (setup and setup.chain is chain and setup.condition is self._condition):
            setup = self._setup = Setup.of(self._condition, self._groups, chain, self._mesh, free)
        solution = Solution(setup, free, keep)
        if (
            solution.course
            and min(solution.unseen, default=0)
            and not solution.course.plan.implicit
        ):
            # An explicit step makes only a few jumps, so the far states need enough steps.
            self._mesh.require(chain.diameter // 2, min(solution.unseen))
            solution = Solution(setup, free, keep)
        return solution

    def _is_near_checked(self, schedule: Schedule, values: Values) -> bool:
        """Whether the parameters are near those at which the steps' error was last worked out."""
        known, moving = self._checked.values if self._checked else {}, switching(schedule)
        return bool(self._checked) and all(
            abs(values.get(name, math.inf) - value) <= _NEAR * abs(value) * (name not in moving)
            for name, value in known.items()
        )

    def _checked_steps(self, solution: Solution, aim: float, names: Sequence[str]) -> Solution:
        """The solution with the error of its steps, on a finer mesh if that misses the aim."""
        earlier, aim = self._checked, 0.75 * aim
        if solution.course is None or solution.unseen or solution is earlier:
            return solution
        near = not names and self._is_near_checked(solution.schedule, solution.values)
        if near and earlier and 2 * earlier.stepping <= aim and _alike(solution, earlier):
            solution.stepping = 2 * earlier.stepping
            return solution
        for remaining in reversed(range(_MOST_PASSES)):
            assert solution.course
            solution.step_back(names)
            # Too fine a mesh slows a search; one that barely serves has to be checked at each call.
            is_unfit = 0 < solution.stepping < aim / 50 if names else 2 * solution.stepping > aim
            if is_unfit or solution.stepping > aim:
                solution.course.adapt(aim / (4 if solution.stepping < 30 * aim else 10))
            if solution.stepping <= aim or not remaining:
                break
            solution = Solution(solution.setup, solution.free, keep=True)
        self._checked = None if is_unfit and solution.stepping <= aim else solution
        return solution


def _alike(one: Solution, other: Solution) -> bool:
    assert one.course and other.course
    gaps = np.concatenate(one.logs) - np.concatenate(other.logs)
    same = one.course.plan.implicit == other.course.plan.implicit
    same = same and one.course.survey.is_like(other.course.survey)
    return same and len(gaps) > 0 and bool(np.abs(gaps).max() < _UNCHANGED)
