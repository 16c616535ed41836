"""The rates of a linear network at one position, in several variants at once.

A *variant* gives other values to some names: those of a cell's own columns, or a parameter that is
nudged for a derivative. `settings` has an array for each such name, with an entry for each variant.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Condition, Epoch, Laws, Schedule, Values
from sbml_dcme.inference.linear.structure import UnsuitedError, structure_of
from sbml_dcme.inference.mesh import Survey, survey, switching
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ONE, ZERO
from sbml_dcme.network.network import Channel, Network
from sbml_dcme.statespace.space import space_of

Settings = Mapping[str, Floats]

_ROUNDING = 1e-14


def variants_in(settings: Settings) -> int:
    """The number of variants. With no settings there is one."""
    return max(map(len, settings.values()), default=1)


class Rates:
    """The `schedule`, the `structure` and the `values` of a condition, at some `free` values.

    `extremes` are the cells' own columns, for the cells in which one of them is largest.
    """

    def __init__(
        self,
        condition: Condition,
        measured: frozenset[str],
        extremes: Sequence[Values],
        free: Values,
    ) -> None:
        self._condition, self._measured, self._extremes = condition, measured, extremes
        self.free, self._nudged = free, dict[tuple[str, float], "Rates"]()
        self.schedule, self.values = condition.at(free)
        if (structure := structure_of(self.schedule, measured)) is None:
            raise UnsuitedError("With these values, the molecules do not act independently.")
        self.structure = structure
        self.starts = np.array([epoch.start for epoch in self.schedule.epochs])

    @cached_property
    def reshaping(self) -> set[str]:
        """The names that change more than the values of the rates, such as a switch's time."""
        moving = switching(self.schedule) if self.structure.varying else ()
        return {*self._condition.opaque, *moving}

    def nudged(self, name: str, factor: float) -> "Rates":
        """The same after a parameter is multiplied by a factor."""
        if (name, factor) not in self._nudged:
            free = {**self.free, name: self.free[name] * factor}
            self._nudged[name, factor] = Rates(
                self._condition, self._measured, self._extremes, free
            )
        return self._nudged[name, factor]

    @cached_property
    def surveys(self) -> list[Survey]:
        """What the rates that vary do until the last cell, under each of the extremes."""
        structure, end = self.structure, self._condition.end
        if not (structure.varying and end):
            return []
        stages = structure.stages[structure.rests :]
        laws = tuple(tuple(stage[place] for place in structure.varying) for stage in stages)
        chain, schedule = _one_state(laws)
        pairs = zip(self.schedule.epochs, laws, strict=True)
        schedule = replace(schedule, epochs=tuple(one._replace(laws=own) for one, own in pairs))
        constant = [np.zeros(chain.size)] * len(laws)
        try:
            return [
                survey(chain, schedule, {**self.values, **columns}, constant, end)
                for columns in self._extremes
            ]
        except ModelError:
            raise UnsuitedError("A rate is negative or not finite.") from None

    @cached_property
    def switches(self) -> Floats:
        """The times at which an epoch starts or a law changes branch."""
        return np.unique(np.concatenate([self.starts, *(one.switches for one in self.surveys)]))

    def by_stage(self, settings: Settings) -> Floats:
        """The values of the formulas (last axis) by variant and stage, as each stage begins."""
        stages, known = self.structure.stages, dict[str, Any](self.values, **settings)
        numbers = np.zeros((variants_in(settings), len(stages), len(stages[0])))
        for stage, formulas in enumerate(stages):
            for place, formula in enumerate(formulas):
                if formula is not ZERO:
                    numbers[:, stage, place] = evaluate(formula, known, self._first_times[stage])
        return numbers

    @cached_property
    def _first_times(self) -> list[float]:
        return [0.0] * self.structure.rests + self.starts.tolist()

    def by_time(self, settings: Settings, stages: Integers, times: Floats) -> Floats:
        """The same by variant and time, given the stage of each time."""
        numbers = np.ascontiguousarray(self.by_stage(settings)[:, stages])
        known: dict[str, Any] = {**self.values, **{k: v[:, None] for k, v in settings.items()}}
        for stage in np.unique(stages):
            within = stages == stage
            for place in self.structure.varying:
                formula = self.structure.stages[stage][place]
                numbers[:, within, place] = evaluate(formula, known, times[within])
        return numbers


def checked(numbers: Floats) -> Floats:
    """Rates that can be used. Listing the states would name the reaction of one that cannot."""
    highest = numbers.max(initial=0.0)
    if not (highest < 1e100 and numbers.min(initial=0.0) >= -_ROUNDING * max(1.0, highest)):
        raise UnsuitedError("A rate is negative or not finite.")
    return np.maximum(numbers, 0.0)


@lru_cache(maxsize=16)
def _one_state(laws: tuple[Laws, ...]) -> tuple[ParametricChain, Schedule]:
    """A chain of one state that is left at these rates, by epoch: all that a survey needs."""
    channels = (Channel(f"{at}", f"{at}", (), (("made", 1),), ONE) for at in range(len(laws[0])))
    network = Network(("made",), (0,), tuple(channels))
    schedule = Schedule(network, None, tuple(Epoch(None, own, {}) for own in laws))
    space = space_of(network, find_groups(network), np.zeros((1, 1), np.int64), [None])
    return ParametricChain(space, schedule), schedule
