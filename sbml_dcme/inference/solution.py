"""The cells of one condition under one set of parameters, on one chain.

Cells at steady state are seen in the distribution at rest. Snapshots are seen along a course that
starts from it, or from the initial state. All errors here are errors of the log-likelihood.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Condition, Schedule, Values, bound
from sbml_dcme.inference.detection import Detector, Outcomes, Tally
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.mesh import Mesh
from sbml_dcme.inference.steady_likelihood import Rest
from sbml_dcme.inference.time_likelihood import Course, Losses, Plan, epoch_at
from sbml_dcme.network.expression import Expr, substitute

_STEP = 1e-4
_ROUNDING = 1e-11
_DEEPEST = 300
"""Logarithms that span more than this are compressed when they guide the choice of states."""


def formulas_of(group: Group, schedule: Schedule, values: Values) -> tuple[Expr, ...]:
    """What a group measures, as formulas in the species alone."""
    assigned = schedule.epochs[epoch_at(schedule, group.time)].assigned if schedule.epochs else {}
    return tuple(bound(substitute(one, assigned, group.time), values) for one in group.formulas)


@dataclass(eq=False)
class Setup:
    """A condition's groups on a chain, with what stays the same from one solution to the next."""

    condition: Condition
    chain: ParametricChain
    detectors: list[Detector]
    mesh: Mesh

    @classmethod
    def of(
        cls,
        condition: Condition,
        groups: list[Group],
        chain: ParametricChain,
        mesh: Mesh,
        free: Values,
    ) -> "Setup":
        """The setup for some groups."""
        moment = condition.at(free)
        outcomes = (Outcomes.of(chain, formulas_of(group, *moment)) for group in groups)
        return cls(condition, chain, list(map(Detector, outcomes, groups)), mesh)

    @cached_property
    def times(self) -> list[float]:
        """The different times of the groups."""
        return sorted({detector.group.time for detector in self.detectors})

    @cached_property
    def moments(self) -> list[int]:
        """The place of each group's time among them."""
        return np.searchsorted(self.times, [one.group.time for one in self.detectors]).tolist()


class Solution:
    """The `logs` of the distinct cells' probabilities, by group, and their weighted sum `value`.

    `stepping` is the error due to the steps in time, once `step_back` has found it. A solution with
    a `plan` is a neighbour of another for differences, and keeps that one's captures.
    """

    def __init__(
        self, setup: Setup, free: Values, keep: bool = False, plan: Plan | None = None
    ) -> None:
        self.setup, self.free, chain = setup, free, setup.chain
        self.schedule, self.values = schedule, values = setup.condition.at(free)
        self.rest = None if schedule.rest is None else Rest(chain, schedule.rest, values)
        self.course, self.stepping = None, 0.0
        self._adjoint: tuple[list[str], Floats] = ([], np.zeros(0))
        if schedule.epochs:
            self.course = Course(chain, schedule, values, setup.times, setup.mesh, plan)
        if plan is None:
            for detector in setup.detectors:
                detector.set_captures(values)
        self._follow(keep)
        if self.rest and self.rest.iteration_error * self.leverage > _ROUNDING**0.5:
            self.rest = self.rest.exactly()
            self._follow(keep)

    def _follow(self, keep: bool) -> None:
        setup = self.setup
        if self.rest:
            start = self.rest.probabilities
        else:
            start = (np.arange(len(setup.chain)) == setup.chain.space.start).astype(float)
        vectors = self.course.forward(start, keep) if self.course else [start]
        self.vectors = [vectors[moment] for moment in setup.moments]
        self._sights = list(map(Detector.see, setup.detectors, self.vectors))
        self.leverage = sum(sight.leverage for sight in self._sights)
        self.logs = [sight.logs for sight in self._sights]
        self._state_logs = None
        if self.rest and not self.course and self.unseen:
            self._state_logs = self.rest.logs()
            self.logs = [detector.logs_from(self._state_logs) for detector in setup.detectors]
        pairs = zip(self._weights, self.logs, strict=True)
        self.value = float(sum(weights @ logs for weights, logs in pairs))

    @property
    def groups(self) -> list[Group]:
        """The groups of cells, in the order of `logs`."""
        return [detector.group for detector in self.setup.detectors]

    @property
    def states(self) -> int:
        """The size of the state space."""
        return len(self.setup.chain)

    @property
    def bare_logs(self) -> list[Floats]:
        """The `logs` without the floors that a mixture adds."""
        return list(map(Detector.bare_logs, self.setup.detectors, self.vectors))

    def means(self) -> list[Floats]:
        """For each group, the mean count that is seen in each column."""
        return list(map(Detector.means, self.setup.detectors, self.vectors))

    @property
    def _weights(self) -> list[Floats]:
        return [np.zeros(0) if group.weights is None else group.weights for group in self.groups]

    @property
    def unseen(self) -> list[float]:
        """The times of the groups in which a cell has no probability."""
        pairs = zip(self.setup.detectors, self.logs, strict=True)
        return [one.group.time for one, logs in pairs if logs.min(initial=0) == -math.inf]

    @cached_property
    def losses(self) -> Losses:
        """The error that the states left out cause in the cells that have a probability."""
        if self.course:
            leverages = np.bincount(self.setup.moments, [sight.leverage for sight in self._sights])
            return self._lost(self.course, leverages.tolist())
        assert self.rest
        exits, weights = self.rest.exposure(np.sum([one.weights for one in self._sights], axis=0))
        if self._state_logs is not None:
            exits += self._exposure_beyond_floats(self.rest)
            highest = self._state_logs.max()
            depth = highest - self._state_logs[np.isfinite(self._state_logs)].min()
            weights = np.exp((self._state_logs - highest) / max(1.0, depth / _DEEPEST))
        return Losses(exits, weights, self.setup.chain.space.states[:0], np.zeros(0))

    def escapes(self) -> Losses:
        """What leaves the chain before some cell is seen that has no probability."""
        if self.course:
            return self._lost(self.course, np.isin(self.setup.times, self.unseen).tolist())
        assert self.rest
        return self.losses._replace(exits=float(self.losses.weights @ self.rest.leaving))

    def _lost(self, course: Course, leverages: list[float]) -> Losses:
        losses = course.losses(leverages)
        if self.rest is None:
            return losses
        exits, weights = self.rest.exposure(np.full(len(self.setup.chain), sum(leverages) / 2))
        return losses._replace(exits=losses.exits + exits, weights=losses.weights + weights)

    def _exposure_beyond_floats(self, rest: Rest) -> float:
        """That of the cells that have no weight, on the way to them and in the bulk."""
        killed, total, cells = rest.logs(killing=True), 0.0, 0.0
        for one, weights, sight, logs in zip(
            self.setup.detectors, self._weights, self._sights, self.logs, strict=True
        ):
            rare = np.isfinite(logs) & np.isneginf(sight.logs)
            exposures = logs[rare] - one.logs_from(killed)[rare] - _ROUNDING
            total += weights[rare] @ exposures.clip(0, 1e3)
            cells += weights[rare].sum()
        return total + rest.exposure(np.full(self.states, cells / 2))[0]

    @property
    def truncation(self) -> float:
        """The error due to the states left out."""
        return float(self.losses.exits + self.losses.by_state.sum())

    @property
    def error(self) -> float:
        """The estimated error of `value`."""
        iteration = self.rest.iteration_error * self.leverage if self.rest else 0.0
        return self.truncation + self.stepping + iteration

    def step_back(self, names: Sequence[str] = ()) -> None:
        """Find `stepping`, and with it the derivatives by the parameters that allow that."""
        assert self.course
        names = [name for name in names if name not in self.setup.condition.opaque]
        pulls = np.zeros((len(self.setup.times), len(self.setup.chain)))
        for moment, sight in zip(self.setup.moments, self._sights, strict=True):
            pulls[moment] += sight.weights
        with np.errstate(all="ignore"):
            weights, gradient, self.stepping = self.course.backward(list(pulls), names)
            if self.rest and names:
                gradient += weights @ self.rest.changes(names)
        if any(sight.chances.min(initial=0) < 0 for sight in self._sights):
            self.stepping += 1.0
        self._adjoint = names, gradient

    def gradient(self, names: Sequence[str]) -> Floats:
        """After `step_back`, the derivatives of `value` by the logarithms of parameters."""
        known = dict(zip(*self._adjoint, strict=True))
        for name in names:
            if not math.isfinite(known.get(name, math.nan)):
                above, below = (self._moved(name, step).value for step in (_STEP, -_STEP))
                known[name] = (above - below) / (2 * _STEP)
        through_captures = np.concatenate(self._weights) @ np.vstack(self._capture_scores(names))
        return np.array([known[name] for name in names]) + through_captures

    def scores(self, names: Sequence[str], rough: bool = False) -> tuple[Floats, Floats]:
        """The weights of the distinct cells, and the derivatives of their logs (rows)."""
        if self._state_logs is None:
            parts = zip(self.setup.detectors, self._sights, self.changes(names, rough), strict=True)
            scores = np.vstack([one.scores(sight, changes) for one, sight, changes in parts])
        else:
            logs = [
                [np.concatenate(self._moved(name, step).logs) for name in names]
                for step in (_STEP, -_STEP)
            ]
            scores = np.subtract(logs[0], logs[1]).T / (2 * _STEP)
        return np.concatenate(self._weights), scores + np.vstack(self._capture_scores(names))

    def tallies(self, names: Sequence[str]) -> list[list[Tally]]:
        """For each group, the distribution of what is seen, with its derivatives."""
        parts = zip(self.setup.detectors, self.vectors, self.changes(names), strict=True)
        for detector in self.setup.detectors:
            detector.set_captures(self.values)
        return [one.tallies(vector, changes, self.values, names) for one, vector, changes in parts]

    def _capture_scores(self, names: Sequence[str]) -> list[Floats]:
        if (logs := self._state_logs) is not None:
            return [one.tail_scores(logs, self.values, names) for one in self.setup.detectors]
        parts = zip(self.setup.detectors, self._sights, self.vectors, strict=True)
        return [one.capture_scores(sight, at, self.values, names) for one, sight, at in parts]

    def changes(self, names: Sequence[str], rough: bool = False) -> list[Floats]:
        """For each group, the derivatives of the states' probabilities."""
        changes = np.full((len(self.vectors), len(self.setup.chain), len(names)), math.nan)
        if self.rest and not self.course:
            changes[:] = self.rest.changes(names)
        for column, name in enumerate(names):
            if name in self.setup.condition.opaque or not np.isfinite(changes[0, :, column]).all():
                step = _STEP / 10 if rough else _STEP
                below = self if rough else self._moved(name, -step)
                difference = np.subtract(self._moved(name, step).vectors, below.vectors)
                changes[..., column] = difference / (step if rough else 2 * step)
        return list(changes)

    def _moved(self, name: str, step: float) -> "Solution":
        none = Plan(False, np.zeros(0, np.int64), None, np.zeros(0))
        plan = self.course.plan if self.course else none
        return Solution(
            self.setup, {**self.free, name: self.free[name] * math.exp(step)}, plan=plan
        )
