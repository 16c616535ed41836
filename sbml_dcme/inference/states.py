"""The states on which likelihoods are solved: chosen by `truncation`, and kept for later use.

The refinement sees a network whose laws are the sums of a schedule's. Its error is that of the
log-likelihood over the cells' leverage: about the probability that is missed. A steady state with a
law that is not linear is first searched for hidden modes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, collecting
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Laws, Schedule, Values, bound
from sbml_dcme.inference.experiment import Group
from sbml_dcme.inference.solution import Solution, formulas_of
from sbml_dcme.inference.steady_likelihood import Rest
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.steady.sizing import refuse_growth
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import ZERO, Expr, apply, depends_on_time, substitute
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.firings import OR_MORE, SIZE
from sbml_dcme.statespace.rules import without_time
from sbml_dcme.statespace.space import space_of
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.modes import path_to
from sbml_dcme.truncation.refinement import Outcome, Refinement
from sbml_dcme.truncation.states import Solved, Truncation

_FEW_STATES, _MOST_GROWTH = 200_000, 20
_MOST_KEPT, _MOST_KEPT_FIRINGS = 24, 4_000_000
_MOST_SEARCHES, _MOST_SEARCHED_STATES = 4, 100_000
_MOST_RESTARTS, _MOST_BRIDGES = 30, 16
_SMALL_BOX, _NARROW = 3000, 4
_AT_REST = 1e-8
_SAMPLED = (0.01, 0.1, 0.3, 0.7)


@dataclass(eq=False)
class _Found(Solved):
    """A solve as the refinement sees it. It looks for modes and for growth only where told to."""

    truncation: Truncation
    weights: Floats
    estimate: float
    solution: Any = None
    has_modes: bool = False
    can_grow: bool = False

    @property
    def origins(self) -> Integers:
        return super().origins[: int(self.has_modes)]

    @property
    def may_grow(self) -> Any:
        return super().may_grow & self.can_grow


class Chains:
    """The chains that have served so far. A new one is `spare` times as accurate as it must be."""

    def __init__(self, max_states: int | None, spare: float = 1e3) -> None:
        self.max_states = self._limit = max_states
        self._spare, self.may_hide_modes = spare, False
        self.warnings: dict[str, type[Warning]] = {}
        self._kept: list[tuple[Any, ParametricChain]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Chains, (self.max_states, self._spare)

    def apart(self) -> "Chains":
        """Others with the same options, as yet empty."""
        return Chains(self.max_states, self._spare)

    def forget(self) -> "Chains":
        """These, emptied."""
        self._kept = []
        return self

    def limit_growth(self, states: int | None) -> None:
        """Unless the user has set one, set the limit for a search that starts with so many."""
        if self.max_states is None:
            self._limit = states and max(_FEW_STATES, _MOST_GROWTH * states)

    def known(self, schedule: Schedule, last: ParametricChain | None) -> list[ParametricChain]:
        """The chains to try for a schedule: the `last` one, and then ever larger ones."""
        chains = sorted((one for layout, one in self._kept if layout == schedule.layout), key=len)
        return chains if last is None else [last, *(one for one in chains if len(one) > len(last))]

    def keep(self, schedule: Schedule, chain: ParametricChain) -> None:
        """Remember a chain, and forget the oldest if there are many."""
        self._kept.append((schedule.layout, chain))
        while len(self._kept) > _MOST_KEPT or (
            sum(len(one.firings.source) for _, one in self._kept[:-1]) > _MOST_KEPT_FIRINGS
        ):
            del self._kept[0]

    def choose(
        self,
        schedule: Schedule,
        values: Values,
        groups: list[Group],
        solve: Callable[[ParametricChain, bool], Solution],
        aim: float,
    ) -> Solution:
        """A solution on a new chain, in which the states left out cause at most the error `aim`.

        `solve` is told whether its chain is expected to be the last.
        """
        end = max(group.time for group in groups)
        network = _covering(schedule, values, schedule.by_channel, end)
        limits = Limits(found := find_groups(network), (None,) * len(found.open), self._limit)
        search = _Search(network, limits, aim / self._spare, schedule, values, groups, solve)
        sizes = search.first_sizes()
        has_modes = schedule.rest is not None and not _is_linear(schedule.rest, values)
        self.may_hide_modes |= has_modes
        if has_modes or (schedule.rest and schedule.epochs):
            resting = self._at_rest(schedule, values, limits, sizes, has_modes)
            search.keep_states(resting)
            first = search.first(resting.sizes) if resting.is_box else None
            first = first or search.including(resting, resting.truncation.space.states[:1])
        else:
            first = search.first(sizes)
        for _ in range(_MOST_RESTARTS):
            outcome = search.run(search.solve, first)
            refuse_growth(outcome.escaping)
            if (first := search.widened(outcome)) is None:
                break
        solution: Solution = outcome.solved.solution
        if outcome.shortage and not (solution.truncation <= aim and search.covers(solution)):
            raise outcome.shortage
        with collecting() as caught:
            truncation = outcome.solved.truncation
            warn_of_starved_channels(truncation.space, truncation.transitions)
        self.warnings |= {str(one): type(one) for one in caught if not self.warnings}
        if schedule.rest is None and (trimmed := search.trimmed(outcome.solved)):
            solution = trimmed if trimmed.truncation <= aim and not trimmed.unseen else solution
        self.keep(schedule, solution.setup.chain)
        return solution

    def _at_rest(
        self, schedule: Schedule, values: Values, limits: Limits, sizes: Any, has_modes: bool
    ) -> _Found:
        """The states that the distribution at rest needs, whatever the cells."""
        laws = schedule.rest or ()
        network = _covering(schedule, values, [(law,) for law in laws], 0.0)
        refinement = Refinement(network, limits, _AT_REST)

        def solve(truncation: Truncation) -> _Found:
            rest = Rest(_chain_on(truncation, schedule), laws, values)
            error = rest.exposure(np.full(len(truncation.space), 0.5))[0]
            return _Found(truncation, rest.probabilities, error, None, has_modes, True)

        outcome = refinement.run(solve, refinement.first(sizes))
        refuse_growth(outcome.escaping)
        if outcome.doubt:
            self.warnings[f"The steady state may be wrong. {outcome.doubt}"] = AccuracyWarning
        return outcome.solved


class _Search(Refinement):
    """The refinement for a likelihood. A cell of no probability is sought for a while."""

    def __init__(
        self,
        network: Network,
        limits: Limits,
        aim: float,
        schedule: Schedule,
        values: Values,
        groups: list[Group],
        solve: Callable[[ParametricChain, bool], Solution],
    ) -> None:
        super().__init__(network, limits, aim)
        self._aim = aim
        if schedule.epochs:  # the empty corners of a box are costly, and make the steps short
            self.cheap_boxes = (math.inf, math.inf, _SMALL_BOX, _SMALL_BOX)
        self._schedule, self._values, self._groups, self._solve = schedule, values, groups, solve
        self._tries, self._highest, self._bridged = 0, -1.0, False

    def first_sizes(self) -> list[int]:
        """The levels that the start and the cells reach, with some room above."""
        species, weights = self.network.species, self.limits.groups.open_weights
        counts = self.seeds.max(axis=0).astype(float)
        for group in (one for one in self._groups if one.weights is not None):
            formulas = formulas_of(group, self._schedule, self._values)
            for formula, capture, seen in zip(
                formulas, group.captures, group.counts.T, strict=True
            ):
                if formula.op == "symbol":
                    share = np.clip(evaluate(capture, {**self._values, **group.values}), 0.02, 1)
                    place = species.index(formula.name)
                    counts[place] = max(counts[place], np.quantile(seen / share, 0.9), seen.max())
        levels = (weights * counts).max(axis=1, initial=0)
        return (levels + 3 * np.sqrt(levels) + 6).astype(np.int64).tolist()

    def forecast(self, solved: Solved, excess: float) -> float:
        """The first forecast is for three wide counts, and a course pays dearly for too many."""
        needed = super().forecast(solved, excess)
        if self._schedule.epochs and len(self.history) < 2:
            wide = (np.ptp(solved.truncation.space.coordinates, axis=0) > _NARROW).sum()
            return len(solved) * (needed / len(solved)) ** (np.clip(wide, 2, 3) / 3)
        return needed

    def covers(self, solution: Solution) -> bool:
        """Whether the states reach as high as the counts of the cells."""
        return all(one.outcomes.reach(one.group) for one in solution.setup.detectors)

    def solve(self, truncation: Truncation) -> _Found:
        """The solution on a truncation, with its error."""
        solution = self._solve(_chain_on(truncation, self._schedule), False)
        losses, can_grow = solution.losses, not self._schedule.epochs
        scale = max(1.0, solution.leverage)
        error, self.tol = losses.exits, self._aim / scale
        if solution.unseen:
            highest = sum(one.outcomes.highest.sum() for one in solution.setup.detectors)
            if self.covers(solution) or highest <= self._highest:
                self._tries += 1 if len(truncation.space) < _MOST_SEARCHED_STATES else 9
            self._highest, escapes = highest, solution.escapes()
            if self._tries <= _MOST_SEARCHES and escapes.exits > escapes.by_state.sum():
                return _Found(truncation, escapes.weights, 1.0, solution)
        error = 0.0 if losses.by_state.sum() > error else error
        return _Found(truncation, losses.weights, error / scale, solution, False, can_grow)

    def trimmed(self, solved: _Found) -> Solution | None:
        """The solution without the states that next to nothing flows through, if those are many."""
        space, transitions = solved.truncation.space, solved.truncation.transitions
        if len(space) < _SMALL_BOX or solved.solution.unseen:
            return None
        flows = solved.weights * (transitions.rates.sum(axis=1) + transitions.leaving)
        order = np.argsort(flows)
        kept = order[np.cumsum(flows[order]) > self._aim]
        if len(kept) > 0.8 * len(space):
            return None
        states = space.states[np.append(space.start, kept)]
        fewer = space_of(self.network, self.limits.groups, states, self.limits.given)
        return self._solve(ParametricChain(fewer, self._schedule), True)

    def widened(self, outcome: Outcome[_Found]) -> Truncation | None:
        """A truncation with states that no flow leads to: after events, or where a cell lies."""
        solved, solution = outcome.solved, outcome.solved.solution
        losses = solution.escapes() if solution.unseen else solution.losses
        if outcome.shortage:
            return None
        if losses.by_state.sum() > (0 if solution.unseen else self._aim):
            self.seeds = np.vstack([self.seeds, np.unique(losses.states, axis=0)])
            sizes = np.maximum(solved.sizes, self.first_sizes()).tolist()
            return self.first(sizes)
        if solved.is_box or self._bridged or not solution.unseen:
            return None
        self._bridged, self._tries = True, 0
        origin = solved.truncation.space.states[solved.weights.argmax()].astype(np.int64)
        paths = [path_to(self.network, origin, one) for one in self._wanted(solution)]
        bridges = [path for path in paths if path is not None]
        return self.including(solved, np.vstack(bridges)) if bridges else None

    def _wanted(self, solution: Solution) -> list[Expr]:
        """The conditions on a state to show what the cells of no probability show."""
        conditions = []
        for group, logs in zip(self._groups, solution.logs, strict=True):
            formulas = formulas_of(group, self._schedule, self._values)
            for counts in group.counts[np.isneginf(logs)].tolist():
                parts = [apply("eq", *pair) for pair in zip(formulas, counts, strict=True)]
                conditions.append(reduce(lambda left, right: apply("and", left, right), parts))
        return conditions[-_MOST_BRIDGES:]


def _chain_on(truncation: Truncation, schedule: Schedule) -> ParametricChain:
    returning = schedule.rest is not None and not truncation.space.is_box
    return ParametricChain(truncation.space, schedule, truncation.homes if returning else None)


def _covering(schedule: Schedule, values: Values, laws: Sequence[Laws], end: float) -> Network:
    """A network free of time that can fire wherever some of each channel's laws can."""

    def timeless(law: Expr) -> Expr:
        law = bound(law, {**values, SIZE: 0.0, OR_MORE: 1.0})
        if not depends_on_time(law):
            return law
        samples = (apply("max", substitute(law, {}, share * end), 0) for share in _SAMPLED)
        return sum(samples, 1e-6 * without_time(law)) / len(_SAMPLED)

    network = replace(schedule.network, parameters=values, timed_events=())
    return network.with_laws(bound(sum(map(timeless, own), ZERO), {}) for own in laws)


def _is_linear(laws: Laws, values: Values) -> bool:
    """Whether every law is linear in the counts, which leaves no room for a hidden mode."""
    terms = (linear_terms(bound(law, {**values, SIZE: 0.0, OR_MORE: 0.0})) for law in laws)
    return all(not term.args for one in terms for term in one)
