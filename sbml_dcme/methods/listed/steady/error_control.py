"""A steady state's answers to rare questions, and its proved intervals.

A rare state inside the truncation usually keeps its digits. What can spoil them is its *exposure*:
the expected number of exits since the chain was last at its reference, given that it is there now.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial, reduce

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.questions import interval
from sbml_dcme.bounds.reachability import cases, is_ruled_out
from sbml_dcme.bounds.rounding import hidden_firings, relative_rounding, rounding_error
from sbml_dcme.errors import AccuracyWarning, ConvergenceError, collecting, listing, warn
from sbml_dcme.methods.listed.rare import ASSESSED, Answer, Proved, SolvingFurther
from sbml_dcme.methods.listed.steady.heavy_tails import HeavyTails
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import Assessed, Found, solve_further
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.network.expression import ZERO, Expr, apply, walk
from sbml_dcme.network.operators import LOGICAL
from sbml_dcme.network.parser import is_condition
from sbml_dcme.progress import showing
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.names import formula_of
from sbml_dcme.results.questions import RELATIVE_ERROR, Question

_EXPOSURE_MARGIN = 10
_UNDERFLOW = 1e-290


class SteadyControl(SolvingFurther):
    """Solves further from a landscape, past any sizes that were given."""

    def __init__(self, law: Listed, problem: SteadyProblem, landscape: Landscape) -> None:
        super().__init__(law, problem.limits)
        self._problem = replace(problem, limits=problem.limits.unsized(), reuse=None)
        self._landscape = landscape

    def answer(self, question: Question) -> float:
        """The value to report. Where a heavy tail may make it infinite, it needs a proof."""
        if not (heavy := self._threatening(question.expression)):
            return super().answer(question)
        proved = self.interval(question.expression, RELATIVE_ERROR)
        if not proved.reason and proved.high - proved.low < math.inf:
            value, size = super().answer(question), self.assess(question.expression).size
            if max(proved.high - value, value - proved.low) <= 2 * RELATIVE_ERROR * size:
                return value
            finding = f"it is only proved to lie between {proved.low:.3g} and {proved.high:.3g}"
        else:
            value, finding = self.law.mean(question.expression), "it may be infinite"
        warn(
            f"{question.text[:80]!r} comes to {value:.3g} on the listed states, but {finding}. "
            f"Very high counts of {listing(heavy)} come down so slowly that they may dominate it, "
            "however rare they are. Probabilities are not affected.",
            AccuracyWarning,
        )
        return value

    def doubtful_rows(self, table: pd.DataFrame) -> list[str]:
        """Also those whose variance a heavy tail may make infinite."""
        rows, network = super().doubtful_rows(table), self.law.network
        return [
            x for x in table.index if x in rows or self._threatening(formula_of(x, network) ** 2)
        ]

    def _threatening(self, expression: Expr) -> list[str]:
        is_open = self._landscape.lasts and not is_condition(expression)
        return self._heavy_tails.threatening(expression) if is_open else []

    @cached_property
    def _heavy_tails(self) -> HeavyTails:
        return HeavyTails(self.law, self._problem.groups)

    def is_proved_enough(self, expression: Expr, beyond: float) -> bool:
        """By the bound, where `assess` would solve once more for the cautious estimate."""
        law = self.law
        answer = Answer.of(law.values(expression), law.probabilities, law.accuracy.bound)
        answer = _with_lost_digits(answer, self._landscape)
        return answer._replace(height=max(answer.height, beyond)).doubt <= ASSESSED

    def assess(self, expression: Expr) -> Answer:
        """The answer by the error of the whole landscape."""
        landscape, accuracy = self._landscape, self.law.accuracy
        error = float(np.fmin(accuracy.bound, max(accuracy.estimate, _error(landscape))))
        error *= bool(landscape.transitions.leaving.any())
        answer = Answer.of(self.law.values(expression), self.law.probabilities, error)
        return _with_lost_digits(answer, landscape)

    def is_ruled_out(self, condition: Expr, proved: bool) -> bool:
        """Whether no path from where the chain ends, or from an exit on its way there, meets it."""
        return _is_ruled_out(self._landscape, condition, proved)

    def further(self, expression: Expr, answer: Answer, aim: float) -> Answer:
        """The answer on as many more states as its own error needs."""
        parts = self._parts(expression)
        assess = partial(_Assessed, expression=expression, parts=parts, aim=aim, top=answer.height)
        found = self._solved(assess, aim, parts)
        closer = found.answer
        if not closer.size:
            return closer
        closer = closer._replace(error=found.estimate * closer.size / closer.height)
        return _with_lost_digits(closer, found.landscape)

    def interval(self, expression: Expr, rtol: float) -> Proved:
        """The interval on as many more states as `rtol` needs."""
        assess = partial(_Bounded, expression=expression, rtol=rtol)
        return self._solved(assess, 1.0, self._parts(expression)).proved

    def _parts(self, expression: Expr) -> list[Expr]:
        """The alternatives of a condition that may hold, or where a quantity is not 0 or jumps."""
        bound, landscape = self._problem.network.bind(expression), self._landscape
        if is_condition(expression):
            support, parts = [], [reduce(partial(apply, "and"), case) for case in cases(bound)]
        else:
            support = [apply("ne", bound, ZERO)]
            tests = [node for node in walk(bound) if node.op in LOGICAL]
            inner = {arg for node in tests for arg in node.args}
            parts = [
                one for node in tests if node not in inner for one in (node, apply("not", node))
            ]
        return support + [
            one for one in parts if _is_met(landscape, one) or not _is_ruled_out(landscape, one)
        ]

    def _solved(self, assess: Callable[[Landscape], Found], aim: float, parts: list[Expr]) -> Found:
        landscape = self._landscape.within(self._problem.limits)
        with collecting(), showing(None):
            first = assess(landscape)
            if not first.estimate <= aim:
                with suppress(ConvergenceError):  # The first answer then stands, with its doubt.
                    return solve_further(self._problem, landscape, assess, aim, parts)
            return first


def _error(landscape: Landscape) -> float:
    return float(np.fmin(landscape.cut_bound, max(landscape.caution, landscape.likely_error)))


def _with_lost_digits(answer: Answer, landscape: Landscape) -> Answer:
    """The answer with the error that comes from laws that subtract."""
    if not (answer.size and (share := relative_rounding(landscape.space))):
        return answer
    lost, cause = rounding_error(landscape.space, landscape.transitions, landscape.solution)
    lost = min(lost, share * answer.size / answer.height)
    return answer._replace(error=answer.error + lost, cause=cause * (lost > answer.error))


def _is_met(landscape: Landscape, condition: Expr) -> bool:
    return bool(landscape.space.evaluate(condition)[landscape.solution.classes >= 0].any())


def _is_ruled_out(landscape: Landscape, condition: Expr, proved: bool = False) -> bool:
    space, classes = landscape.space, landscape.solution.classes
    if _is_met(landscape, condition) or (proved and hidden_firings(space, landscape.solution)):
        return False
    leaking = landscape.transitions.leaving > 0
    # An exit on the way matters unless the network is proved to end in the one class all the same,
    # or the search has seen the condition hold only in passing.
    ends_there = landscape.cut_bound == 0 or (landscape.lasts and landscape.cut_bound < 1)
    is_passing = not proved and space.evaluate(condition).any()
    if is_passing or (len(landscape.solution.weights) == 1 and ends_there):
        leaking &= classes >= 0
    origins = space.states[leaking]
    return not len(origins) or is_ruled_out(space.network, space.groups, condition, origins)


def _influence(landscape: Landscape, sizes: Floats) -> Floats:
    """Each state's probability times what the chain gathers of `sizes` from there on."""
    with np.errstate(all="ignore"):
        later = landscape.solution.accumulated(sizes / (sizes.max() or 1))
        weights = np.nan_to_num(landscape.weights * later, posinf=1e300)
    return weights if weights.any() and np.isfinite(later).all() else landscape.weights


class _Assessed(Assessed):
    """A mean's relative error: by the error of the whole landscape or, if less, by its exposure.

    `top` is how large the expression may be in the parts that no listed state meets.
    """

    def __init__(
        self, landscape: Landscape, expression: Expr, parts: list[Expr], aim: float, top: float
    ) -> None:
        values, chances = landscape.space.evaluate(expression), landscape.solution.probabilities
        answer = Answer.of(values, chances, _error(landscape))
        is_covered = all(_is_met(landscape, part) for part in parts)
        self.answer = answer = answer._replace(height=max(answer.height, 0 if is_covered else top))
        sizes = np.where(chances > 0, np.nan_to_num(np.abs(values)), 0.0)
        error, weights = answer.doubt, None
        if not answer.size and is_covered:
            self.answer, error = answer._replace(error=0.0), 0.0  # it underflows, and rightly is 0
        elif error > aim and answer.size and is_covered:
            exposure = _EXPOSURE_MARGIN * _exposure(landscape, sizes) / answer.size
            error = min(error, exposure + landscape.fateful_escapes * answer.height / answer.size)
            weights = _influence(landscape, sizes) if error > aim else None
        super().__init__(landscape, error, weights)


def _exposure(landscape: Landscape, sizes: Floats) -> float:
    """The part of the mean of `sizes` that is gathered at an exit or after one.

    A long jump, such as a burst, leaves from far inside. What it would gather on its way back is
    taken from the listed state that is nearest to its end.
    """
    solution, exits, states = (
        landscape.solution,
        landscape.transitions.exits,
        landscape.space.states,
    )
    starts = solution.probabilities * landscape.transitions.leaving
    jumps = exits.select(np.abs(exits.destination - states[exits.source]).max(axis=1) > 1)
    if len(jumps):
        lasting = np.flatnonzero(solution.classes >= 0)
        nearest = KDTree(states[lasting], balanced_tree=False).query(jumps.destination)[1]
        flows = solution.probabilities[jumps.source] * jumps.rate
        starts += np.bincount(lasting[nearest], flows, len(states))
    try:
        return float(solution.occupation(starts) @ sizes)
    except ConvergenceError:
        return math.inf


class _Bounded(Assessed):
    """A proved interval. Its error is the exits' part of the width, over what `rtol` leaves."""

    def __init__(self, landscape: Landscape, expression: Expr, rtol: float) -> None:
        found = interval(landscape.space, landscape.transitions, landscape.solution, expression)
        self.proved = Proved(found.low, found.high, found.reason)
        values, chances = landscape.space.evaluate(expression), landscape.solution.probabilities
        answer = Answer.of(values, chances, 0.0)
        size = abs(answer.value) if abs(answer.value) > rtol * answer.size else answer.size
        allowed = max(rtol * size / 2 - found.floor, found.floor / 10, _UNDERFLOW) / 2
        error = float(found.per_exit.sum()) / allowed
        if found.reason:
            error = 1e6 * (landscape.bound.needs_room and len(landscape) < 100_000)
        super().__init__(landscape, 0.0 if self.proved.meets(rtol) else error)
