"""The distributions of a chain at the times of some cells, and the way back for their likelihood.

Firings out of the chain end a path. So no probability is overrated, and none is too low by more
than what has been *lost* until then. The way back, the adjoint, gives the part of each step in the
error of the log-likelihood, and the derivative by every parameter for the price of one more pass.

Only a parameter that sets the time of an event takes differences instead. The steps are Runge-Kutta
steps of order 4, implicit if the chain is stiff, and reach probabilities of 1e-280.
"""

import math
from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Schedule, Values
from sbml_dcme.inference.mesh import Mesh, Survey, inside, survey, switching
from sbml_dcme.inference.patience import foresee
from sbml_dcme.network.draws import draws_in
from sbml_dcme.solvers.transient.runge_kutta import Explicit, Implicit, Steps
from sbml_dcme.statespace.division import after_event
from sbml_dcme.statespace.events import counts_after

_LEG_ENTRIES, _KEPT_ENTRIES = 1 << 23, 1 << 26
_WIDEST_BAND_ENTRIES = 1 << 27
_USUAL_STEPS = 80
_NUDGE = 1e-7
_PASSES = 5
"""A likelihood takes at least the time of so many forward passes, to choose and check its steps."""

_MANY_STEPS = (
    "It follows many states through many steps. Check the fastest rates, and the unit of the "
    "column `time`."
)


@dataclass
class _Leg:
    """Consecutive steps in one epoch. Without a `record` they are taken again on the way back."""

    epoch: int
    edges: Floats
    start: Floats = field(init=False)
    record: Floats | None = None
    steps: tuple[Steps, Floats] | None = None
    lost: float = 0.0


@dataclass
class _Event:
    """An event that sets counts: with `chances` it takes `sources` to `targets` (-1: out)."""

    sources: Integers
    targets: NDArray[Any]
    chances: Floats
    counts: Integers
    lost: Floats = field(init=False)


class Plan(NamedTuple):
    """The method, the steps between borders, and their mesh: with one plan, results are smooth."""

    implicit: bool
    numbers: Integers
    mesh: Mesh | None
    turns: Floats


class Losses(NamedTuple):
    """The error due to the `exits`, in which each has a part by its rate times its source's weight.

    `by_state` has the error due to each of the unlisted `states` that events lead to.
    """

    exits: float
    weights: Floats
    states: Integers
    by_state: Floats


def epoch_at(schedule: Schedule, time: float) -> int:
    """The epoch that cells of this time see."""
    later = schedule.epochs[1:]
    return sum((one.start, not one.event.inclusive) < (time, True) for one in later if one.event)


class Course:
    """A pass from `start` at time 0 to the sorted `times`, with the `vectors` at each."""

    def __init__(
        self,
        chain: ParametricChain,
        schedule: Schedule,
        values: Values,
        times: Sequence[float],
        mesh: Mesh,
        plan: Plan | None = None,
    ) -> None:
        self._chain, self._schedule, self._values = chain, schedule, values
        self._times, self._mesh = times, plan.mesh if plan and plan.mesh else mesh
        self._rates = [chain.rates(epoch.laws, values) for epoch in schedule.epochs]
        self.survey: Survey = survey(chain, schedule, values, self._rates, times[-1])
        self._implicit = plan.implicit if plan else self._is_stiff()
        self._stepper: Explicit | Implicit = chain.implicit if self._implicit else chain.explicit
        self._numbers = plan.numbers if plan else None
        self._turns = (plan or self.survey).turns

    def _is_stiff(self) -> bool:
        """Whether implicit steps should cost less."""
        chain, rates = self._chain, self.survey
        steps = float(rates.fastest @ np.diff(rates.times)) / Explicit.longest
        if steps < 4 * _USUAL_STEPS:
            return False
        fits = len(chain) * sum(chain.implicit.widths) < _WIDEST_BAND_ENTRIES
        return fits and _USUAL_STEPS * self._step_seconds(True) < steps * self._step_seconds(False)

    def _step_seconds(self, implicit: bool) -> float:
        """Roughly what one step costs."""
        chain = self._chain
        states, firings = len(chain), len(chain.firings.source)
        if not implicit:
            return 1e-8 * (0.4 * firings + states + 200)
        lower, upper = chain.implicit.widths
        factoring = states * (0.4 * lower * upper + 15) + 2 * firings
        solving = states * (15 + 2 * (lower + upper))
        return 1e-9 * ((15 if chain.varying else 2) * factoring + 15 * solving)

    def forward(self, start: Floats, keep: bool) -> list[Floats]:
        """The distribution at each time. With `keep`, the way back is prepared."""
        stepper, self._stages = self._stepper, self._itinerary()
        foresee(_PASSES * self.plan.numbers.sum() * self._step_seconds(self._implicit), _MANY_STEPS)
        self._spent = np.zeros((len(self._times), len(start)))
        vector, vectors, room = self._placed(start), list[Floats](), _KEPT_ENTRIES * keep
        for stage in self._stages:
            if isinstance(stage, _Leg):
                room -= (len(stage.edges) - 1) * stepper.rows * len(vector)
                stage.start = vector.copy()
                stage.record = self._cross(stage, vector, room > 0, self._spent[len(vectors)])
            elif isinstance(stage, _Event):
                before = vector[stepper.place][stage.sources] * stage.chances
                stage.lost = np.abs(before[stage.targets < 0])
                vector = self._placed(np.bincount(stage.targets + 1, before, len(vector) + 1)[1:])
            else:
                vectors.append(vector[stepper.place])
        return vectors

    def losses(self, leverages: Sequence[float]) -> Losses:
        """What is lost, each part times the leverage of the cells that come later."""
        exits = later = 0.0
        states, by_state = [self._chain.space.states[:0].astype(np.int64)], [np.zeros(0)]
        for stage in reversed(self._stages):
            if isinstance(stage, _Leg):
                exits += stage.lost * later
            elif isinstance(stage, _Event):
                states.append(stage.counts[stage.targets < 0][stage.lost > 0])
                by_state.append(stage.lost[stage.lost > 0] * later)
            else:
                later += leverages[stage]
        weights = np.cumsum(leverages[::-1])[::-1] @ self._spent
        return Losses(
            exits, weights[self._stepper.place], np.vstack(states), np.concatenate(by_state)
        )

    def backward(
        self, pulls: Sequence[Floats], names: Sequence[str]
    ) -> tuple[Floats, Floats, float]:
        """From the derivatives of a goal by the vectors to those by the start and by parameters.

        The last are by logarithms. The third result is the error of the goal due to the steps.
        """
        chain, stepper, epochs = self._chain, self._stepper, self._schedule.epochs
        weights, gradient = np.zeros(len(chain)), np.zeros(len(names))
        by_rates, errors = np.zeros((len(epochs), chain.size)), [np.zeros(0)]
        moving = switching(self._schedule)
        moved = {at: self._neighbour(name) for at, name in enumerate(names) if name in moving}
        still = ["" if name in moving else name for name in names]
        for place, stage in reversed(list(enumerate(self._stages))):
            if isinstance(stage, _Leg):
                record = stage.record
                if record is None:
                    record = self._cross(stage, stage.start.copy(), True, np.zeros(len(chain)))
                assert record is not None
                steps, times = stage.steps or self._steps(stage)
                stage.record = stage.steps = None
                slopes = Steps(0 * steps.lengths, by_rates[stage.epoch], 0 * steps.table)
                errors.append(
                    stepper.backward(weights, stage.start, steps, record, slopes if names else None)
                )
                laws = epochs[stage.epoch].laws
                gradient += chain.through_table(laws, self._values, still, times, slopes.table)
                for at, other in moved.items():
                    gradient[at] += (
                        other._gain(place, steps, slopes) / _NUDGE if other else math.nan
                    )
            elif isinstance(stage, _Event):
                after = np.append(weights[stepper.place], 0.0)[stage.targets] * stage.chances
                weights = self._placed(np.bincount(stage.sources, after, len(chain)))
            else:
                weights[stepper.place] += pulls[stage]
        for epoch, by_rate in zip(epochs, by_rates, strict=True):
            gradient += [by_rate @ chain.slopes(epoch.laws, self._values, name) for name in names]
        self._errors = np.concatenate(errors[::-1])
        error = float(np.abs(self._errors).sum())
        return weights[stepper.place], gradient, math.inf if math.isnan(error) else error

    def _neighbour(self, name: str) -> "Course | None":
        """The same steps, not taken, after a nudge to a parameter that moves them in time."""
        values = {**self._values, name: self._values[name] * math.exp(_NUDGE)}
        other = Course(self._chain, self._schedule, values, self._times, self._mesh, self.plan)
        other._stages = other._itinerary()
        shapes = [[np.shape(getattr(one, "edges", 0)) for one in x._stages] for x in (self, other)]
        return other if shapes[0] == shapes[1] else None

    def _gain(self, place: int, steps: Steps, slopes: Steps) -> float:
        """To first order, what a goal gains if a leg takes our lengths and table for `steps`."""
        ours = self._steps(cast(_Leg, self._stages[place]))[0]
        by_lengths = slopes.lengths @ (ours.lengths - steps.lengths)
        return float(by_lengths + (slopes.table * (ours.table - steps.table)).sum())

    def adapt(self, aim: float) -> None:
        """Teach the mesh the errors that `backward` has found."""
        legs = [stage.edges[1:] for stage in self._stages if isinstance(stage, _Leg)]
        edges = np.concatenate([[0.0], *legs])
        self._mesh.learn(self.survey, edges, self._errors, self._stepper.order, aim)

    def _itinerary(self) -> list[_Leg | _Event | int]:
        """Legs, events and the numbers of the times, in their order."""
        stepper, epochs = self._stepper, self._schedule.epochs
        borders = np.union1d(self.survey.switches, np.append(self._times, self._turns))
        cuts = self._mesh.cut(self.survey, borders, stepper.longest, self._numbers)
        numbers = np.array([len(edges) - 1 for edges in cuts])
        self.plan = Plan(self._implicit, numbers, copy(self._mesh), self._turns)
        entries = max(stepper.rows * len(self._chain), 2 * len(stepper.nodes) * self._chain.varying)
        most = max(2, _LEG_ENTRIES // entries)
        looks = {time: place for place, time in enumerate(self._times)}
        stages: list[_Leg | _Event | int] = []
        epoch = 0
        for border, edges in zip(borders.tolist(), [*cuts, np.zeros(1)], strict=True):
            seen = epoch_at(self._schedule, border)
            stages += self._events(range(epoch + 1, seen + 1))
            stages += [looks[border]] if border in looks else []
            epoch = sum(one.start <= border for one in epochs[1:])
            stages += self._events(range(seen + 1, epoch + 1))
            stages += [
                _Leg(epoch, edges[at : at + most + 1]) for at in range(0, len(edges) - 1, most)
            ]
        return stages

    def _events(self, epochs: range) -> list[_Event]:
        network = replace(self._schedule.network, parameters=self._values)
        space, cache, found = self._chain.space, self._chain.cache, []
        for event in (self._schedule.epochs[epoch].event for epoch in epochs):
            if not (event and event.assignments):
                continue
            key = tuple((name, network.bind(formula)) for name, formula in event.assignments)
            if not draws_in(*(formula for _, formula in key)):
                counts = counts_after(network, event, space.states)
                found.append(
                    _Event(np.arange(len(space)), space.locate(counts), np.ones(len(space)), counts)
                )
                continue
            if key not in cache:
                parts = [after_event(network, event, row[None], np.ones(1)) for row in space.states]
                sources = np.repeat(np.arange(len(space)), [len(part.weights) for part in parts])
                counts, chances = (np.concatenate([part[at] for part in parts]) for at in (0, 1))
                cache[key] = sources, space.locate(counts), chances, counts
            found.append(_Event(*cache[key]))
        return found

    def _steps(self, leg: _Leg) -> tuple[Steps, Floats]:
        lengths = np.diff(leg.edges)
        times = leg.edges[:-1, None] + lengths[:, None] * self._stepper.nodes
        times = inside(times, leg.edges[0], leg.edges[-1])
        table = self._chain.table(self._schedule.epochs[leg.epoch].laws, self._values, times)
        return Steps(lengths, self._rates[leg.epoch], table), times

    def _cross(self, leg: _Leg, vector: Floats, keep: bool, spent: Floats) -> Floats | None:
        record = np.empty((len(leg.edges) - 1 if keep else 1, self._stepper.rows, len(vector)))
        steps = self._steps(leg)
        leg.lost = self._stepper.forward(vector, steps[0], record, spent)
        leg.steps = steps if keep else None
        return record if keep else None

    def _placed(self, vector: NDArray[Any]) -> Floats:
        placed = np.empty(len(vector))
        placed[self._stepper.place] = vector
        return placed
