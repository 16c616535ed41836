"""What follows from the rates between a steady state's states: passages, relaxation and flux.

No error here is proved. Each quantity estimates its error due to the states left out, and states
are added until that is small.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Flags, Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, collecting, warn
from sbml_dcme.methods.listed.steady.flux import entropy_production, flux_field
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sensitivities import sensitivities
from sbml_dcme.methods.listed.steady.sizing import Assessed, solve_further
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.methods.start import Start
from sbml_dcme.network.expression import ZERO, Expr, apply
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.names import formula_of
from sbml_dcme.results.questions import Question
from sbml_dcme.results.representation import whole_if_so
from sbml_dcme.results.tally import distinct_points
from sbml_dcme.solvers import hitting, relaxation
from sbml_dcme.solvers.hitting import SolvedChain
from sbml_dcme.solvers.noise_shares import noise_shares
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import assemble

_AIM = 1e-7
_FEW_STATES, _FEW_FOR_RATES = 20_000, 4_000
"""Up to so many, states are added even if the error does not fall. Rates cost more per state."""

_WORST_UNSAID = 1e-3
_STAY_TIMES, _TAIL_SDS, _SHORTEST_SHARE = 80, 10, 30
_ENTRIES_UNSURE = "The condition is so rare that the ways into it are unsure. Use a smaller `tol`."


class _Answer(NamedTuple):
    """A value, and its errors from the edge of the states and from an iteration.

    It has `stalled` if more states did not help, as for a rate that lives in the tail.
    """

    value: Any
    of_edge: float
    of_iteration: float = 0.0
    stalled: bool = False


class Dynamics:
    """The `Dynamics` of a `SteadyState`, whose own states are those of `landscape`."""

    def __init__(self, problem: SteadyProblem, landscape: Landscape) -> None:
        self.problem, self.landscape = problem, landscape

    def saved(self) -> dict[str, Any]:
        """What it takes to repeat the solve on the same states."""
        limits, truncation = self.problem.limits, self.landscape.truncation
        return {
            "method": self.problem.method,
            "given": limits.given,
            "whole": limits.whole,
            "box": truncation.space.sizes if truncation.space.is_box else None,
            "seeds": truncation.space.seeds,
            "hubs": list(truncation.return_states),
        }

    def generator(self) -> sparse.csc_matrix:
        """The matrix A of dp/dt = A p."""
        return self.landscape.generator()

    def sensitivities(self, parameters: Sequence[Any], of: Any, landscape: bool) -> pd.DataFrame:
        """The table of `SteadyState.sensitivities`."""
        return sensitivities(self.problem, self.landscape, parameters, of, landscape)

    def committor(self, origin: Question, target: Question) -> tuple[Floats, float]:
        """At each of the result's states, the chance of meeting one condition before the other."""

        def measure(solved: Landscape) -> _Answer:
            space = solved.space
            starts, ends = (_holds(space, end.expression) for end in (origin, target))
            for row in np.flatnonzero(starts & ends)[:1]:
                raise ModelError(
                    f"Both {origin.text[:80]!r} and {target.text[:80]!r} hold at "
                    f"{space.network.describe_state(space.states[row])}. Make them exclude each "
                    "other."
                )
            if not (starts.any() and ends.any()):
                return _Answer(target if starts.any() else origin, 1.0)
            chances, error = hitting.committor(self._chain(solved), starts, ends)
            return _Answer(chances[space.locate(self.landscape.space.states)], error)

        answer = self._settled(measure, [origin.expression, target.expression])
        if isinstance(answer.value, Question):
            raise ModelError(
                f"No state within reach meets {answer.value.text[:80]!r}. Check the condition, "
                "and any `sizes`."
            )
        return _reported("committor", answer)

    def switching(self, modes: Sequence[Expr]) -> tuple[Floats, float]:
        """The mean time from each of these conditions (rows) to each other (columns)."""

        def measure(solved: Landscape) -> _Answer:
            sets = [_holds(solved.space, mode) for mode in modes]
            return _Answer(*hitting.switching_times(self._chain(solved), sets))

        return _reported("switching times", self._settled(measure))

    def relaxation_times(self, count: int) -> tuple[NDArray[Any], float]:
        """The slowest rates of decay, which may be complex."""

        def measure(solved: Landscape) -> _Answer:
            rates, *errors = relaxation.slowest_rates(self._chain(solved), count)
            sound = int(np.argmax(np.append(np.add(*errors), 1.0) > _WORST_UNSAID))
            return _Answer((rates, sound), *(part.max(initial=0) for part in errors))

        answer = self._settled(measure, few=_FEW_FOR_RATES)
        rates, sound = answer.value
        what = "relaxation times" + f" after the first {sound}" * bool(sound)
        remedy = (
            "A distribution with a long tail may have no distinct relaxation times. "
            "`autocorrelation` shows how a given quantity relaxes."
        )
        return rates, _reported(what, answer, remedy)[1]

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]:
        """At lags that are not negative."""
        self._require_variation(signal, "autocorrelation")
        return _reported("autocorrelation", self._of(relaxation.autocorrelation, signal, lags))

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]:
        """At angular frequencies that are not negative."""
        return _reported("spectrum", self._of(relaxation.spectrum, signal, frequencies))

    def dwell_time(self, condition: Question, times: Floats | None) -> FirstPassage:
        """The passage out of a condition, from where the steady flow enters it."""

        def measure(solved: Landscape) -> _Answer:
            chances, inside = (
                solved.solution.probabilities,
                _holds(solved.space, condition.expression),
            )
            rates = solved.truncation.transitions.rates
            entries = np.where(inside, (chances * ~inside) @ rates, 0.0)
            fastest = (rates @ inside.astype(np.float64))[~inside].max(initial=0.0)
            if not entries.any():
                return _Answer(None, float(solved.transitions.leaving.any()))
            error = min(1.0, solved.likely_error * fastest / entries.sum())
            entered = np.flatnonzero(entries)
            states = solved.space.states[entered].astype(np.int64)
            start = Start(states, entries[entered] / entries.sum(), 0.0, error, _ENTRIES_UNSURE)
            return _Answer(start, error)

        sides = [condition.expression, apply("not", condition.expression)]
        start, problem = self._settled(measure, sides).value, self.problem
        if start is None:
            raise ModelError(
                f"At steady state {condition.text[:80]!r} always holds or never does, so there is "
                "no stay to time. Check the condition."
            )
        options = {"initial_distribution": start, "max_states": problem.limits.max_states}
        target = f"not ({condition.text})"
        passage = Problem(
            "first_passage", problem.model, problem.network, options, tol=problem.tol, target=target
        )
        return _stays(condition.text, passage, times)

    def noise_shares(self, signal: Question) -> tuple[Floats, float]:
        """By channel."""
        solution, network = self.landscape.solution, self.landscape.space.network
        self._require_variation(signal, "noise to share out")
        if np.count_nonzero(solution.weights) > 1:
            raise ModelError(
                "This network can end in several separate sets of states, so some of its noise "
                "was made on the way there. Start it in one of them with `initial`."
            )

        def measure(solved: Landscape) -> _Answer:
            channels = network.channels
            alone = ([one.law if one is own else ZERO for one in channels] for own in channels)
            kinds = [assemble(solved.space, network.with_laws(x)).rates.tocoo() for x in alone]
            return _Answer(*noise_shares(self._chain(solved), _values(solved, signal), kinds))

        return _reported("shares", self._settled(measure))

    def flux(self, names: Sequence[str]) -> tuple[Integers, Floats]:
        """The points of a marginal, and the flux at each."""
        space = self.landscape.space
        columns = [whole_if_so(space.evaluate(formula_of(x, space.network))) for x in names]
        for name, column in zip(names, columns, strict=True):
            if column.dtype.kind != "i":
                raise ModelError(f"A flux needs whole counts, unlike {name}. Name its species.")
        points, places = distinct_points(columns)
        solution, transitions = self.landscape.solution, self.landscape.transitions
        returned = (
            0.0 if transitions.homes is None else solution.probabilities @ transitions.leaving
        )
        noise = (2 * solution.iteration_error, returned)
        return points, flux_field(space, solution.probabilities, noise, points, places)

    def entropy_production(self) -> float:
        """In nats per time."""
        solution = self.landscape.solution
        noise, recurrent = 2 * solution.iteration_error, solution.classes >= 0
        return entropy_production(self.landscape.space, solution.probabilities, recurrent, noise)

    def _require_variation(self, signal: Question, asked: str) -> None:
        if np.ptp(_values(self.landscape, signal)[self.landscape.solution.probabilities > 0]) == 0:
            raise ModelError(
                f"{signal.text[:80]!r} does not vary in this steady state, so it has no {asked}. "
                "If it varies only rarely, solve with a smaller `tol`."
            )

    def _of(self, function: Callable[..., Any], signal: Question, points: Floats) -> _Answer:
        return self._settled(
            lambda x: _Answer(*function(self._chain(x), _values(x, signal), points))
        )

    def _chain(self, solved: Landscape) -> SolvedChain:
        rates, leaving = solved.transitions.rates, solved.transitions.leaving
        return SolvedChain(
            rates, leaving, solved.space.coordinates, solved.solution, self.problem.method
        )

    def _settled(
        self,
        measure: Callable[[Landscape], _Answer],
        needed: Sequence[Expr] = (),
        few: int = _FEW_STATES,
    ) -> _Answer:
        """The answer on enough states, or on those beyond which more did not help."""
        latest, answer = self.landscape, measure(self.landscape)

        def error_of(solved: Landscape) -> float:
            nonlocal latest, answer
            if solved is not latest:
                before, latest, answer = answer.of_edge, solved, measure(solved)
                large = len(solved.space) > max(few, 2 * len(self.landscape.space))
                if large and answer.of_edge > before / 2:
                    answer = answer._replace(stalled=True)
            return 0.0 if answer.stalled else answer.of_edge

        if error_of(self.landscape) > (
            aim := max(_AIM, min(100 * self.problem.tol, _WORST_UNSAID))
        ):
            found = solve_further(
                self.problem, self.landscape, lambda one: Assessed(one, error_of(one)), aim, needed
            )
            error_of(found.landscape)
        return answer


def _stays(condition: str, passage: Problem, times: Floats | None) -> FirstPassage:
    """Very short stays often mix with very long ones, so the default times rise geometrically."""
    solve = method_named("auto").first_passage  # type: ignore[attr-defined]
    if times is None:
        with collecting():
            first = solve(replace(passage, times=np.zeros(1)))
        end = first.mean + _TAIL_SDS * first.sd if math.isfinite(first.mean) else 1.0
        shortest = min(first.mean, 1 / (first.cdf["density"].item() or 1 / end)) / _SHORTEST_SHARE
        times = np.append(0.0, np.geomspace(shortest, end, _STAY_TIMES))
    result: FirstPassage = solve(replace(passage, times=times))
    result.info["dwell_time_of"] = condition
    return result


def _holds(space: StateSpace, condition: Expr) -> Flags:
    return space.evaluate(condition) != 0


def _values(solved: Landscape, signal: Question) -> Floats:
    space, values = solved.space, solved.space.evaluate(signal.expression)
    for row in np.flatnonzero(~np.isfinite(values) & (solved.solution.probabilities > 0))[:1]:
        state = space.network.describe_state(space.states[row])
        raise ModelError(
            f"{signal.text[:80]!r} is not finite at {state}. Guard it with piecewise(...)."
        )
    return values


def _reported(
    what: str, answer: _Answer, if_stalled: str = "Solve with a smaller `tol`."
) -> tuple[Any, float]:
    error = min(1.0, float(answer.of_edge + answer.of_iteration))
    if error > _WORST_UNSAID:
        cause = "Rounding or a slow iteration allows no more digits."
        if answer.of_edge > answer.of_iteration:
            cause = "The states left out matter. If you gave `sizes` or `max_states`, raise them."
            if answer.stalled:
                cause = f"Adding states did not settle it. {if_stalled}"
        warn(f"The error of the {what} may be about {error:.1e}. {cause}", AccuracyWarning)
    return answer.value, error
