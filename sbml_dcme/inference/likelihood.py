"""The log-likelihood of counts per cell, with all that was not measured summed out.

A *position* has the logarithm of each free parameter. An evaluation has an *aim*: the error allowed
in the log-likelihood. A *part* solves the cells of one condition, by the generating function of a
linear network or on a list of states. The list takes over wherever the other way does not serve.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    ModelWarning,
    StateSpaceTooLargeError,
    collecting,
    warn,
)
from sbml_dcme.executors import thread_memory
from sbml_dcme.importer.model import load, network_of
from sbml_dcme.inference.conditions import Values
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.linear.choice import linear_parts
from sbml_dcme.inference.linear.solution import LinearSolution
from sbml_dcme.inference.linear.structure import UnsuitedError
from sbml_dcme.inference.listed_part import ListedPart
from sbml_dcme.inference.mixture import MixedPart, MixedSolution, least_aim
from sbml_dcme.inference.patience import watched
from sbml_dcme.inference.solution import Solution
from sbml_dcme.inference.states import Chains
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing

_STEPPING_SLACK, _MOST_SLACK = 100, 5e5
_MOST_REMEMBERED = 200_000
_NEAR_UNDERFLOW = -600.0
"""Half the logarithm at which the generating function may lose a cell's probability."""

_NOTICEABLE, _USUAL_SURPRISE = 1e-5, 8

Solutions = Sequence[Solution | LinearSolution | MixedSolution]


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
        max_states: the most states to use; by default, what fits in memory.
        progress: whether to show long work; by default, at a terminal or in a notebook.

    Returns:
        A float, whose attribute `error` is an estimate of its error, and whose `info` names the
        `method`. A cell that the model cannot produce gives minus infinity, and a warning that
        names its row.
    """
    model = load(source)
    design = Design(observe, capture, preequilibrate, noise, weights, columns, time)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    experiment = Experiment(model, design.read(data, model), design)
    likelihood = Likelihood(experiment, tol, Chains(max_states, spare=1))
    # Users' own optimisers and samplers call this again and again with the same cells.
    likelihood.take_over(thread_memory("likelihood").pop("latest", None))
    with showing(progress):
        found = likelihood.evaluate(np.zeros(0))
    if sum(one.states for one in found.solutions) <= _MOST_REMEMBERED:
        thread_memory("likelihood")["latest"] = likelihood
    likelihood.issue_warnings(found)
    if found.value == -math.inf:
        warn(f"The log-likelihood is -inf. {likelihood.impossibility(found)}", ModelWarning)
    result = LogLikelihood(found.value)
    result.error, result.info = found.error, {"method": found.method, "states": found.states}
    return result


class LogLikelihood(float):
    """A log-likelihood, with an estimate of its `error`. `info` has the `method` and `states`."""

    error: float
    info: dict[str, Any]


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
    solutions: Solutions
    gradient: Floats
    curvature: Floats | None = None

    @property
    def states(self) -> int:
        """The size of the largest state space."""
        return max(solution.states for solution in self.solutions)

    @property
    def method(self) -> str:
        """The way in which it was solved."""
        return "generating function" if isinstance(self.solutions[0], LinearSolution) else "listed"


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
        network = network_of(experiment.model)
        self._differ, self.aim = bool(network.variation), max(self.aim, least_aim(network))
        self._linear = [] if self._differ else linear_parts(experiment, chains.max_states)
        self._may_turn_back = False

    @cached_property
    def _listed(self) -> list[Any]:
        # A column may give a value to what the cells would otherwise draw.
        pairs = [pair for pair in self.experiment.divided() if pair[1]]
        differ = any(network_of(condition.model).variation for condition, _ in pairs)
        return [(MixedPart if differ else ListedPart)(*pair, self.chains) for pair in pairs]

    def __reduce__(self) -> tuple[Any, ...]:
        return Likelihood, (self.experiment, self.tol, self.chains)

    def take_over(self, other: "Likelihood | None") -> None:
        """Start from the chains and meshes of another likelihood of the same snapshots."""
        if other is None or self.is_steady or other.chains.may_hide_modes or other.chains.warnings:
            return
        is_plain = not (self._linear or other._linear or self._differ or other._differ)
        if is_plain and self._signature() == other._signature():
            for part, earlier in zip(self._listed, other._listed, strict=True):
                part.take_over(earlier)

    def _signature(self) -> list[Any]:
        schedules = [condition.at({})[0] for condition, _ in self.experiment.divided()]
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
        names = self.names if gradient else []
        with collecting(), np.errstate(over="ignore", invalid="ignore"):
            solutions = self._solutions(self.values_at(position), aim, names, check)
            aim = max(aim, self.aim)
            value, error = (
                sum(one.value for one in solutions),
                sum(one.error for one in solutions),
            )
            found = Evaluation(position, value, error, aim, solutions, np.zeros(len(names)))
            if gradient and math.isfinite(value):
                if courses := [x for x in solutions if isinstance(x, Solution) and x.course]:
                    found.gradient = np.sum([one.gradient(names) for one in courses], axis=0)
                else:
                    found.gradient = self.add_curvature(found)
        return found

    def best_at(self, position: Floats) -> Evaluation:
        """The most accurate evaluation for which the states fit, where a search has been."""
        for aim in (0.0, 1e-4, 1e-2):
            with suppress(StateSpaceTooLargeError):
                return self.evaluate(position, aim)
        return self.evaluate(position, 1.0)

    def _solutions(self, free: Values, aim: float, names: list[str], check: bool) -> Solutions:
        try:
            return self._by_generating_function(free, aim, check) or [
                one.solve(free, max(aim, self.aim) * one.size / self.size, names, check)
                for one in watched(self._listed)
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

    def _by_generating_function(self, free: Values, aim: float, check: bool) -> Solutions:
        """The solutions, or none if the states must be listed.

        Only a list reaches the very smallest probabilities, and tells what is wrong with a rate.
        That is not worth its cost for a wild trial of a search, which can turn back.
        """
        is_rough, aim = aim > 0, max(aim, self.aim) / self.size
        try:
            found = [one.solve(free, aim * one.size, check) for one in watched(self._linear)]
        except UnsuitedError:
            if is_rough and self._may_turn_back:
                raise
            if not self._may_turn_back:
                self._linear = []
            return []
        # Bursts have long tails, so only wild rates miss a cell; with two species they defy lists.
        structures = (one.structure for one in self._linear)
        is_wide = any(one.has_bursts and len(one.molecules) > 1 for one in structures)
        if all(math.isfinite(one.value) for one in found):
            logs = (logs.min(initial=0) for one in found for logs in one.logs)
            self._may_turn_back = is_wide or min(logs, default=0) > _NEAR_UNDERFLOW
            return found
        return found if is_rough and (self._may_turn_back or is_wide) else []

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
            for group, distinct in zip(solution.groups, solution.logs, strict=True):
                logs[group.rows] = distinct[group.places]
        return logs

    def impossibility(self, found: Evaluation) -> str:
        """Sentences that name the first of the cells that have no probability."""
        impossible = np.isneginf(self.cell_logs(found))
        others = f", nor for {impossible.sum() - 1:,} more" if impossible.sum() > 1 else ""
        cell, times = int(impossible.argmax()), self.experiment.cells.times
        at_start = times is not None and not times[cell] and self.experiment.before is None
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
            mixed = [one.mixing_error for one in found.solutions if isinstance(one, MixedSolution)]
            if sum(mixed) > found.error / 2:
                return warn(
                    f"The log-likelihood may be off by {found.error:.1g}, since it sums over only "
                    "so many values of the draws. Use fewer draws, or narrower ones.",
                    AccuracyWarning,
                )
            rarest = self.experiment.cells.describe(int(self.cell_logs(found).argmin()))
            warn(
                f"The log-likelihood may be off by {found.error:.1g}. The rarest cell, whose "
                f"probability is the hardest to get right, is in {rarest}. Check that cell and the "
                "model's rates, or raise `max_states`.",
                AccuracyWarning,
            )
