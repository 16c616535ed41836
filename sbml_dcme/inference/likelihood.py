"""The log-likelihood of counts per cell, with all that was not measured summed out.

A *position* has the logarithm of each free parameter. An evaluation has an *aim*: the error allowed
in the log-likelihood, a quarter for the states left out and the rest for the steps. The chain and
the mesh of the last evaluation are tried first, and replaced only if they miss the aim.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    ModelError,
    ModelWarning,
    StateSpaceTooLargeError,
    collecting,
    warn,
)
from sbml_dcme.importer.model import load
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Condition, Schedule, Values
from sbml_dcme.inference.detection import Outcomes
from sbml_dcme.inference.experiment import Design, Experiment, Group
from sbml_dcme.inference.mesh import Mesh, switching
from sbml_dcme.inference.solution import Setup, Solution, formulas_of
from sbml_dcme.inference.states import Chains
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing

_STEPPING_SLACK, _MOST_SLACK = 100, 5e5
_MOST_PASSES, _MOST_CHOICES = 12, 3
_FEW, _MOST_REMEMBERED = 3000, 200_000
_AMPLE, _FAR = 1e-7, 3.0
"""A chain that is so much better than its aim is chosen anew when a parameter has moved so far."""

_NEAR, _UNCHANGED = 0.1, 2.0
"""Within this share of each parameter and this change of each cell's log, the error of the steps
is taken to be at most twice what it was."""

_NOTICEABLE, _USUAL_SURPRISE = 1e-5, 8
_this_thread = threading.local()


def log_likelihood(
    source: Any,
    data: Any,
    *,
    observe: Any = None,
    capture: Any = None,
    preequilibrate: Any = None,
    noise: Any = None,
    weights: str | None = None,
    columns: Any = None,
    time: str | None = "time",
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> float:
    """The sum, over independent cells, of the natural logarithm of each one's probability.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        data: a DataFrame or a file with a row per cell and a column per measured species or
            rule-defined value. With a `time` column the cells are snapshots of a time course, and
            else of the steady state. A column named after a parameter gives its value in each cell.
            A missing count is summed out.
        observe: a mapping from other columns to what they measure, as in {"spots": "N + C"}.
        capture: the chance that a molecule is detected: a number, a column, a parameter, a number
            for each cell, or a mapping from measured columns to those.
        preequilibrate: True if the cells start from the steady state of the rates as they are at
            time 0, before any event; or the values in force before time 0, as in {"dose": 0}.
        noise: a mapping from columns to laws. "poisson(mean)" adds false counts to those detected.
            With "normal(mean, sd)" or "lognormal(mean, sd)", whose arguments read the true counts,
            the column is an intensity and its density counts.
        weights: the column that says how many cells each row stands for, as in a histogram.
        columns: the names of the columns of a file that has no header.
        time: the column of the times, or None to take all cells as at steady state.
        tol: the error allowed per cell. Snapshots are allowed 100 times that. The total is at most
            500,000 times `tol`.
        max_states, progress: as for `steady_state`.

    Returns:
        A float, whose attribute `error` is an estimate of its error. A cell that the model cannot
        produce gives minus infinity, and a warning that names its row.
    """
    model = load(source)
    design = Design(observe, capture, preequilibrate, noise, weights, columns, time)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    experiment = Experiment(model, design.read(data, model), design)
    likelihood = Likelihood(experiment, tol, Chains(max_states, spare=1))
    # Users' own optimisers and samplers call this again and again with the same cells.
    likelihood.take_over(vars(_this_thread).pop("latest", None))
    with showing(progress):
        found = likelihood.evaluate(np.zeros(0))
    if sum(len(one.setup.chain) for one in found.solutions) <= _MOST_REMEMBERED:
        _this_thread.latest = likelihood
    likelihood.issue_warnings(found)
    if found.value == -math.inf:
        warn(f"The log-likelihood is -inf. {likelihood.impossibility(found)}", ModelWarning)
    result = LogLikelihood(found.value)
    result.error = found.error
    return result


class LogLikelihood(float):
    """A log-likelihood, with an estimate of its `error`."""

    error: float


@dataclass
class Evaluation:
    """The log-likelihood at a position.

    `curvature` is the sum of the outer products of the cells' scores. Near the maximum of a model
    that fits, it is near the Fisher information. Cells far out in a tail would make it much too
    high, so they are *tempered*: divided by how surprising they are.
    """

    position: Floats
    value: float
    error: float
    aim: float
    solutions: list[Solution]
    gradient: Floats
    curvature: Floats | None = None

    @property
    def states(self) -> int:
        """The size of the largest state space."""
        return max(len(solution.setup.chain) for solution in self.solutions)


class Likelihood:
    """An experiment's log-likelihood as a function of the position."""

    def __init__(self, experiment: Experiment, tol: float, chains: Chains) -> None:
        self.experiment, self.names, self.tol, self.chains = (
            experiment,
            experiment.names,
            tol,
            chains,
        )
        self.is_steady, self.size = experiment.cells.times is None, experiment.size
        self.aim = tol * min(self.size * (1 if self.is_steady else _STEPPING_SLACK), _MOST_SLACK)
        self.evaluations = 0
        pairs = zip(experiment.conditions, experiment.groups, strict=True)
        self._parts = [_Part(condition, groups, chains) for condition, groups in pairs if groups]

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.experiment, self.tol, self.chains)

    def take_over(self, other: "Likelihood | None") -> None:
        """Start from the chains and meshes of another likelihood of the same snapshots."""
        if other is None or self.is_steady or other.chains.may_hide_modes or other.chains.warnings:
            return
        if self._signature() == other._signature():
            for part, earlier in zip(self._parts, other._parts, strict=True):
                part.take_over(earlier)

    def _signature(self) -> list[Any]:
        schedules = [one.at({})[0] for one in self.experiment.conditions]
        forms = [(one.layout, one.network.species, one.by_channel, one.rest) for one in schedules]
        return [self.tol, self.chains.max_states, *self.experiment.signature, *forms]

    def values_at(self, position: Floats) -> dict[str, float]:
        """The free parameters at a position."""
        return dict(zip(self.names, np.exp(position).tolist(), strict=True))

    def evaluate(
        self, position: Floats, aim: float = 0.0, gradient: bool = False, check: bool = True
    ) -> Evaluation:
        """Evaluate, to `aim` if that is looser than `tol` asks. Without `check`, trust the mesh."""
        self.evaluations += 1
        free, aim = self.values_at(position), max(aim, self.aim)
        names = self.names if gradient else []
        with collecting(), np.errstate(over="ignore", invalid="ignore"):
            solutions = self._solutions(free, aim, names, check)
            value, error = (
                sum(one.value for one in solutions),
                sum(one.error for one in solutions),
            )
            found = Evaluation(position, value, error, aim, solutions, np.zeros(len(names)))
            if gradient and math.isfinite(value):
                if self.is_steady:
                    found.gradient = self.add_curvature(found)
                else:
                    found.gradient = np.sum([one.gradient(names) for one in solutions], axis=0)
        return found

    def best_at(self, position: Floats) -> Evaluation:
        """The most accurate evaluation for which the states fit, where a search has been."""
        for aim in (0.0, 1e-4, 1e-2):
            with suppress(StateSpaceTooLargeError):
                return self.evaluate(position, aim)
        return self.evaluate(position, 1.0)

    def _solutions(self, free: Values, aim: float, names: list[str], check: bool) -> list[Solution]:
        try:
            return [
                one.solve(free, aim * one.size / self.size, names, check) for one in self._parts
            ]
        except StateSpaceTooLargeError as shortage:
            cells = self.experiment.cells
            largest = cells.describe(int(cells.counts.max(axis=1, initial=0).argmax()))
            error = StateSpaceTooLargeError(
                "The states needed to cover the model"
                + f" and the cells, up to {largest}," * bool(cells.counts.any())
                + f" do not fit. {shortage} Check the counts and the rates, or raise `max_states`."
            )
            error.limit = shortage.limit
            raise error from None

    def add_curvature(self, found: Evaluation, tempered: bool = True) -> Floats:
        """Give the latest evaluation its `curvature`. Returns the sum of the scores."""
        with collecting():
            parts = [one.scores(self.names, rough=not self.is_steady) for one in found.solutions]
        weights, scores = map(np.concatenate, zip(*parts, strict=True))
        total = weights @ scores
        if tempered:
            logs = np.concatenate([logs for one in found.solutions for logs in one.logs])
            # The logarithm of a density also has the unit of its intensity in it.
            columns = len(self.experiment.captures) + 3 * len(self.experiment.intensities)
            weights /= np.maximum(1, -logs - _USUAL_SURPRISE * columns)
        found.curvature = (scores.T * weights) @ scores
        return total

    def cell_logs(self, found: Evaluation) -> Floats:
        """The log-probability of each row of the table."""
        logs = np.zeros(len(self.experiment.cells.counts))
        for solution in found.solutions:
            for detector, distinct in zip(solution.setup.detectors, solution.logs, strict=True):
                logs[detector.group.rows] = distinct[detector.group.places]
        return logs

    def impossibility(self, found: Evaluation) -> str:
        """Sentences that name the first of the cells that have no probability."""
        impossible = np.isneginf(self.cell_logs(found))
        others = f", nor for {impossible.sum() - 1:,} more" if impossible.sum() > 1 else ""
        cell, times = int(impossible.argmax()), self.experiment.cells.times
        at_start = times is not None and not times[cell] and found.solutions[0].rest is None
        return (
            "The model gives no probability, or next to none, for the cell in "
            f"{self.experiment.cells.describe(cell)}{others}. Check the cell, and the model's "
            "initial counts and rates."
            + " If the cells are at rest before time 0, give preequilibrate=True."
            * at_start
        )

    def issue_warnings(self, found: Evaluation) -> None:
        """Warn of what the choice of states has met, and of an error that matters."""
        for message, category in self.chains.warnings.items():
            warn(message, category)
        if math.isfinite(found.value) and not found.error <= max(2 * self.aim, _NOTICEABLE):
            rarest = self.experiment.cells.describe(int(self.cell_logs(found).argmin()))
            warn(
                f"The log-likelihood may be off by {found.error:.1g}. The rarest cell, whose "
                f"probability is the hardest to get right, is in {rarest}. Check that cell and the "
                "model's rates, or raise `max_states`.",
                AccuracyWarning,
            )


class _Part:
    """The cells of one condition, with the chain and the mesh that last served them."""

    def __init__(self, condition: Condition, groups: list[Group], chains: Chains) -> None:
        self._condition, self._groups, self._chains = condition, groups, chains
        self.size = sum(group.size for group in groups)
        self._mesh = Mesh(max(group.time for group in groups))
        self._setup: Setup | None = None
        self._chosen_at: Values = {}
        self._is_ample = False
        self._checked: Solution | None = None

    def take_over(self, other: "_Part") -> None:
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
