"""The likelihood of measured cells, where the model's cells differ in what they have drawn.

The probability of a measurement is a weighted sum over some *kinds* of cell, each with its own
draws (see `methods/mixture/quadrature.py`). A kind's *share* of a measurement is its part of that
sum. Each kind is solved as a condition of its own, with a *floor* under each probability that
stands for all the other kinds. So it is accurate only for the measurements that it could explain.

When a parameter of a continuous draw moves, each kind keeps its score and its value follows. When
one of a discrete draw moves, each keeps its value and its weight follows.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import NoSteadyStateError, StateSpaceTooLargeError
from sbml_dcme.importer.model import network_of, one_cell
from sbml_dcme.inference.conditions import Condition, Values
from sbml_dcme.inference.detection import Detector, Outcomes, Tally
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.listed_part import ListedPart
from sbml_dcme.inference.solution import Solution, formulas_of
from sbml_dcme.inference.states import Chains
from sbml_dcme.methods.mixture.quadrature import (
    RARE_RADIUS,
    Cells,
    Distance,
    Rule,
    Solved,
    continuous_draws,
    settle,
)
from sbml_dcme.network.draws import LAWS
from sbml_dcme.network.expression import symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.variation import initial_counts

_MOST_KINDS, _FARTHEST = 1200, 10.0
_KINDS_THAT_MATTER = 30
"""Each kind may cause this part of the error."""
_FIRST_FLOOR, _LOWEST_FLOOR, _DROP = -12.0, -570.0, 25.0
"""Logarithms: of a floor before any probability is known, and of how far one falls at a time."""
_STEP = 1e-5
_NEGLIGIBLE_SHARE = 1e-13


def least_aim(network: Network) -> float:
    """The error in a log-likelihood below which further kinds of cell are not worth their cost."""
    return (0.0, 1e-6, 1e-2, 1.0)[min(3, len(continuous_draws(network)))]


class _Kind(NamedTuple):
    """A kind's `solution`, the `floors` in it, and the `logs` of the probabilities without them."""

    solution: Solution
    floors: Floats
    logs: Floats


class MixedPart:
    """The cells of one condition, with the part that last served each kind."""

    def __init__(self, condition: Condition, groups: list[Group], chains: Chains) -> None:
        self.condition, self.groups, self._chains = condition, groups, chains
        self.size = sum(group.size for group in groups)
        counted = [np.zeros(0) if one.weights is None else one.weights for one in groups]
        self.weights, self.ends = np.concatenate(counted), np.cumsum(list(map(len, counted)))[:-1]
        self._floors = np.full(len(self.weights), _FIRST_FLOOR)
        self._parts: dict[Any, tuple[ListedPart, Floats]] = {}
        self._conditions: dict[Any, Condition] = {}

    def network_at(self, free: Values) -> Network:
        """The median cell's network, at some values of the free parameters."""
        return network_of(self.condition.model_at(free))

    def solve(self, free: Values, aim: float, names: Sequence[str], check: bool) -> "MixedSolution":
        """A solution that meets the aim, if any can. It is repeated if a floor was too high."""
        network = self.network_at(free)
        first = replace(Rule.first(network, min(1e-4, aim / self.size)), farthest=_FARTHEST)
        while True:
            solve = partial(self._kind, network, free, aim / _KINDS_THAT_MATTER, check)
            solved = settle(
                first,
                solve,
                self._distance,
                aim / 2,
                lambda n: n <= _MOST_KINDS,
                not len(self.weights),
            )
            found = MixedSolution(self, free, solved)
            logs, floors = np.concatenate(found.logs), self._floors
            self._floors = np.maximum(
                logs - 1, np.minimum(floors, 2 * floors + _DROP) - _DROP
            ).clip(_LOWEST_FLOOR)
            if not (floors > np.maximum(logs + 3, _LOWEST_FLOOR)).any():
                return found

    def _kind(
        self, network: Network, free: Values, aim: float, check: bool, cells: Cells, cell: int
    ) -> _Kind | None:
        """None if a rare kind cannot be solved."""
        drawn, draws = cells.values(cell), network.variation.draws
        smooth = {name: value for name, value in drawn.items() if draws[name].op not in LAWS}
        counts = initial_counts(network, {k: np.array([v]) for k, v in drawn.items()})[0].tolist()
        own = {
            k: v
            for k, v in zip(network.species, counts, strict=True)
            if k in network.variation.counts
        }
        rigid = (*(value for name, value in drawn.items() if name not in smooth), *own.values())
        if rigid not in self._conditions:
            model = one_cell(self.condition.model, drawn)
            self._conditions[rigid] = self.condition.for_model(model, own, {**free, **smooth})
        if (key := (*cells.points[cell].tolist(), *rigid)) not in self._parts:
            floors = np.zeros(len(self.weights))
            pairs = zip(self.groups, np.split(floors, self.ends), strict=True)
            groups = [replace(group, floors=view) for group, view in pairs]
            self._parts[key] = ListedPart(self._conditions[rigid], groups, self._chains), floors
        part, floors = self._parts[key]
        floors[:] = self._floors - math.log(cells.weights[cell])
        try:
            solution = part.solve({**free, **smooth}, aim, (), check)
        except (StateSpaceTooLargeError, NoSteadyStateError):
            if cells.radii[cell] < RARE_RADIUS:
                raise
            return None
        return _Kind(solution, floors.copy(), np.concatenate(solution.bare_logs))

    def _distance(self, kinds: Sequence[_Kind]) -> Distance:
        """The sum of the gaps in the cells' logarithms; without cells, total variation."""
        if len(self.weights):
            logs = np.array([kind.logs for kind in kinds])
            tops = np.maximum(logs.max(axis=0), self._floors)
            chances, least = np.exp(logs - tops), np.exp(self._floors - tops - _DROP) + 1e-300
            return lambda a, b: (
                self.weights @ np.abs(np.log((a @ chances + least) / (b @ chances + least)))
            )
        tables = []
        for place in range(len(self.groups)):
            pairs = [
                (x.solution.setup.detectors[place].outcomes, x.solution.vectors[place])
                for x in kinds
            ]
            rows = distinct_rows(np.vstack([outcomes.counts for outcomes, _ in pairs]))[1]
            columns = np.repeat(np.arange(len(pairs)), [len(x.counts) for x, _ in pairs])
            tables.append((rows, columns, np.concatenate([x.sum(vector) for x, vector in pairs])))
        return lambda a, b: max(
            np.abs(np.bincount(x, (a - b)[y] * z)).sum() / 2 for x, y, z in tables
        )


@dataclass(frozen=True)
class _Stacked:
    """The states of all kinds in one list, for `Outcomes`."""

    network: Network
    states: Integers


class MixedSolution:
    """The `logs` of the distinct cells' probabilities, by group, and their weighted sum `value`."""

    def __init__(self, part: MixedPart, free: Values, solved: Solved) -> None:
        self._part, self._free, self._solved, self.groups = part, free, solved, part.groups
        self._kinds: list[_Kind] = solved.parts
        weights = np.log(solved.weights)[:, None]
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = special.logsumexp(weights + [kind.logs for kind in self._kinds], axis=0)
            padded = weights + [np.logaddexp(kind.logs, kind.floors) for kind in self._kinds]
            # With the floors, since a kind's scores and errors are those of its padded logarithms.
            self._shares = np.where(np.isfinite(logs), np.exp(padded - logs), 0.0)
            self._own = np.nan_to_num(np.exp(weights + [kind.logs for kind in self._kinds] - logs))
        self.logs, self.value = np.split(logs, part.ends), float(part.weights @ logs)
        self.states = max(kind.solution.states for kind in self._kinds)
        largest = self._shares.max(axis=1) if len(logs) else solved.weights
        self.mixing_error = float(solved.error)
        self.error = self.mixing_error + float(largest @ [x.solution.error for x in self._kinds])

    def means(self) -> list[Floats]:
        """For each group, the mean count that is seen in each column."""
        each = zip(*(kind.solution.means() for kind in self._kinds), strict=True)
        return [self._solved.weights @ np.array(means) for means in each]

    def scores(self, names: Sequence[str], rough: bool = False) -> tuple[Floats, Floats]:
        """The weights of the distinct cells, and the derivatives of their logs (rows).

        They are never `rough`, since a search has no other gradient.
        """
        total = np.zeros((len(self._part.weights), len(names)))
        for kind, own, shares, (inner, chain, shift) in zip(
            self._kinds, self._own, self._shares, self._links(names), strict=True
        ):
            total += np.outer(own, shift)
            if inner and own.max(initial=0) > _NEGLIGIBLE_SHARE:
                total += shares[:, None] * kind.solution.scores(inner)[1] @ chain
        return self._part.weights, total

    def tallies(self, names: Sequence[str]) -> list[list[Tally]]:
        """For each group, the distribution of what is seen, with its derivatives."""
        solutions, columns = [kind.solution for kind in self._kinds], []
        for one, weight, (inner, chain, shift) in zip(
            solutions, self._solved.weights, self._links(names), strict=True
        ):
            pairs = zip(one.vectors, one.changes(inner), strict=True)
            columns.append(
                [weight * np.column_stack([x, y @ chain + np.outer(x, shift)]) for x, y in pairs]
            )
        first, spaces = solutions[0], [one.setup.chain.space for one in solutions]
        stacked, found = _Stacked(spaces[0].network, np.vstack([x.states for x in spaces])), []
        for group, table in zip(
            self.groups, map(np.vstack, zip(*columns, strict=True)), strict=True
        ):
            outcomes = Outcomes(stacked, formulas_of(group, first.schedule, first.values))
            found.append(
                Detector(outcomes, group).tallies(table[:, 0], table[:, 1:], first.values, names)
            )
        return found

    def _links(self, names: Sequence[str]) -> Iterator[tuple[list[str], Floats, Floats]]:
        """For each kind: the parameters that act in it, their derivatives, and its weight's.

        All are derivatives of logarithms by logarithms, with a column for each of the names.
        """
        rule, cells, free = self._solved.rule, self._solved.cells, self._free
        draws = rule.network.variation.draws
        smooth = [name for name, draw in draws.items() if draw.op not in LAWS]
        slopes = np.zeros((len(cells.weights), len(smooth) + 1, len(names)))
        for column, name in enumerate(names):
            for step in (_STEP, -_STEP):
                network = self._part.network_at({**free, name: free[name] * math.exp(step)})
                drawn, chances = replace(rule, network=network).moved(cells)
                with np.errstate(divide="ignore", invalid="ignore"):
                    ratios = [*(drawn[x] / cells.drawn[x] for x in smooth), np.log(chances)]
                slopes[..., column] += np.transpose(ratios) / (2 * step)
        slopes = np.nan_to_num(slopes, posinf=0.0, neginf=0.0)
        moving = [place for place in range(len(smooth)) if slopes[:, place].any()]
        read = symbols(*(x for group in self.groups for x in group.detection))
        for kind, own in zip(self._kinds, slopes, strict=True):
            acting = read | kind.solution.setup.condition.acting
            direct = [place for place, name in enumerate(names) if name in acting]
            inner = [*(names[place] for place in direct), *(smooth[place] for place in moving)]
            yield inner, np.vstack([np.eye(len(names))[direct], own[moving]]), own[-1]
