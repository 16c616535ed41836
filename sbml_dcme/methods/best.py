"""The method "best", which chooses among the others by their forecast costs.

Its *goal* is the user's `tol`, or else the error above which a result is called rough. It asks for
ever looser *aims*, and at each takes the first method in the registry that can afford it, so a
proof comes before an estimate. Runs answer nearly everything, so only a *spare* part of the effort
is risked on doing better than the goal. What is left goes to runs, and then to any other method.
The result with the smallest error is returned.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    DcmeError,
    ModelError,
    NoSteadyStateError,
    Remedy,
    StateSpaceTooLargeError,
    UnsuitableError,
    collecting,
    warn,
)
from sbml_dcme.methods.approximate import ROUGH, effort_of
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.driver import adapted, attempt, forecast, unsuited
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import methods_for
from sbml_dcme.options import DEFAULT_TOL, check_max_states, random_numbers
from sbml_dcme.results.time_course import TimeCourse
from sbml_dcme.work import WORK_PER_EFFORT, metered

_LOOSER_AIM = 1e-3
_SPARE = 0.3
"""The share of the effort for doing better than the goal, or for exact runs instead of leaps."""
_CAUTION = 2.5
"""A list of states may well cost so many times its forecast."""
_ONE_CORE = 0.5
"""The share of what is left for a method that takes no `effort`. These mostly use one core."""
_LAST_RESORT = 0.1
"""The share that a method still gets if the others have spent everything and found nothing."""
_STRETCH = 50
"""For the goal's sake, a method is asked about errors so many times below its `advised_tol`."""

_COMMON = ("effort", "seed", "max_states")


class Best(Method):
    """The method that reaches `tol`, or comes closest, within `effort`."""

    description = "chooses a method that suits the model, and reports its error"
    options: ClassVar = {
        "steady_state": (*_COMMON, "period", "sampling"),
        "time_course": (*_COMMON, "initial_distribution", "preequilibrate"),
        "first_passage": (*_COMMON, "initial_distribution"),
    }
    default_tol = 0.0
    draws_cells = follows_delays = has_flux = True

    def steady_state(self, problem: Problem) -> Any:
        return _Choice(problem, self._others(problem)).result()

    time_course = first_passage = steady_state

    def cost(self, problem: Problem) -> float:
        """It keeps to its effort, and may help wherever some method can approximate."""
        others = [one for one in self._others(problem) if _takes_effort(one, problem)]
        return 1.0 if any(adapted(one, problem) for one in others) else math.inf

    def obstacles(self, problem: Problem) -> list[str]:
        if any(adapted(one, problem) for one in self._others(problem)):
            return []
        return ["this model with these options, as no other method can"]

    def _others(self, problem: Problem) -> list[Method]:
        """Those that forecast their cost."""
        methods = [one for one in methods_for(problem.task) if one is not self]
        return [one for one in methods if type(one).cost is not Method.cost]


class _Found(NamedTuple):
    error: float
    method: Method
    result: Any
    warnings: list[Warning]


class _Choice:
    """One call. `waiting` has the problems of the methods not yet tried, and `left` the effort."""

    def __init__(self, problem: Problem, methods: list[Method]) -> None:
        random_numbers(problem.options.get("seed"))
        check_max_states(problem.options.get("max_states"))
        self.problem, self.goal = problem, problem.asked_tol or ROUGH
        self.effort = self.left = effort_of(problem)
        self.waiting = {one: theirs for one in methods if (theirs := adapted(one, problem))}
        self.considered = {
            one.name: unsuited(one, problem) or "It was not needed." for one in methods
        }
        self.costs: dict[tuple[Method, float], float] = {}
        self.found: list[_Found] = []
        self.refusals: list[DcmeError] = []

    def result(self) -> Any:
        """The best that can be found, with its warnings."""
        first = self.problem.asked_tol or DEFAULT_TOL
        for aim in sorted({first, max(first, _LOOSER_AIM)}):
            for method in list(self.waiting):
                least = method.advised_tol / (_STRETCH if aim == self.goal else 1)
                if least <= aim and self._error > max(aim, self.goal):
                    self._consider(method, aim)
        for method in self._last_resorts():
            if self._error <= max(self.goal, ROUGH):
                break
            if self._cost(method, ROUGH) < self.left or self._error > 10 * ROUGH:
                self._try(method, self.goal, max(self.left, _LAST_RESORT * self.effort), False)
        if not self.found:
            raise self._refusal()
        best = min(self.found, key=lambda one: one.error)
        for warning in best.warnings:
            warn(str(warning), type(warning))
        if best.error > self.goal and not any(type(w) is AccuracyWarning for w in best.warnings):
            warn(
                f"No method reaches an error of {self.goal:g} with this `effort`. The closest is "
                f'"{best.method.name}", with {best.error:.2g}. Raise `effort` or `tol`.',
                AccuracyWarning,
            )
        del self.considered[best.method.name]
        best.result.info["considered"] = self.considered
        return best.result

    @property
    def _error(self) -> float:
        return min((one.error for one in self.found), default=math.inf)

    def _cost(self, method: Method, aim: float) -> float:
        if (method, aim) not in self.costs:
            cost = forecast(method, replace(self.waiting[method], asked_tol=aim, tol=aim))
            self.costs[method, aim] = cost
            self.considered[method.name] = (
                f"An error of {aim:g} was forecast to take an effort of {cost:.2g}."
                if cost < math.inf
                else f"It was not expected to reach an error of {aim:g}."
            )
        return self.costs[method, aim]

    def _consider(self, method: Method, aim: float) -> None:
        """Try a method if it is forecast to reach the aim with the effort that the aim deserves."""
        takes_effort, is_extra = _takes_effort(method, self.problem), aim < self.goal
        allowed = self.left if takes_effort else self.left * _ONE_CORE
        if is_extra:
            allowed = self.left - (1 - _SPARE) * self.effort
        if allowed > 0 and self._cost(method, aim) * (_CAUTION if is_extra else 1) <= allowed:
            self._try(method, aim, allowed, is_extra or not takes_effort)

    def _last_resorts(self) -> Iterator[Method]:
        """The methods that keep to an effort: first those that make runs, and the cheaper first."""
        if self._error <= max(self.goal, ROUGH):
            return
        methods = [one for one in self.waiting if _takes_effort(one, self.problem)]
        runs = [one for one in methods if one.can_do("simulate")]
        if runs and (self.goal < ROUGH or self._cost(runs[0], ROUGH) > _SPARE * self.effort):
            runs.sort(key=lambda one: self._cost(one, ROUGH))
        yield from runs
        others = [one for one in methods if one not in runs]
        if self._error > max(self.goal, ROUGH):
            yield from sorted(others, key=lambda one: self._cost(one, ROUGH))

    def _try(self, method: Method, aim: float, effort: float, is_strict: bool) -> None:
        """If the effort `is_strict`, the method is interrupted once that is spent."""
        problem = self.waiting.pop(method)
        limit = effort * WORK_PER_EFFORT if is_strict else math.inf
        if not _takes_effort(method, problem):
            problem = replace(problem, asked_tol=aim)
        elif is_strict or "effort" in problem.options or effort < (1 - _SPARE) / 2:
            # Otherwise its own default holds, which may stretch to avoid a rough result.
            problem = replace(problem, options={**problem.options, "effort": effort})
        too_dear = StateSpaceTooLargeError(f"It took more than an effort of {effort:.2g}.")
        try:
            with collecting() as warnings, metered(limit, lambda: too_dear) as meter:
                result = attempt(method, problem)
        except (StateSpaceTooLargeError, ConvergenceError, UnsuitableError) as refusal:
            self.considered[method.name] = refusal.reason
            self.refusals.append(refusal)
        except (ModelError, NoSteadyStateError) as fault:
            if not self.found and not self.refusals:
                raise
            self.considered[method.name] = fault.reason
            self.refusals.insert(0, fault)
        else:
            error = _error_of(result)
            self.found.append(_Found(error, method, result, warnings))
            self.considered[method.name] = (
                f"Its error was {error:.2g}." if error < 1 else "Its error is not known."
            )
        self.left -= min(meter.spent, limit) / WORK_PER_EFFORT

    def _refusal(self) -> DcmeError:
        """A fault of the model itself, if a method met one, or else what stopped each method."""
        for refusal in self.refusals[:1]:
            if type(refusal) is not UnsuitableError and isinstance(
                refusal, (ModelError, NoSteadyStateError)
            ):
                return refusal
        reasons = " ".join(f'"{name}": {reason}' for name, reason in self.considered.items())
        remedies = [Remedy("Hold abundant species constant with `fixed`, or ask for less time.")]
        if (cheapest := min(self.costs.values(), default=math.inf)) < math.inf:
            effort = float(f"{3 * max(cheapest, self.effort):.1g}")
            remedies.insert(
                0, Remedy(f"Allow more work, with effort={effort:g}.", {"effort": effort})
            )
        return ConvergenceError(f"No method answers this model. {reasons}", remedies=remedies)


def _takes_effort(method: Method, problem: Problem) -> bool:
    return "effort" in method.options.get(problem.task, ())


def _error_of(result: Any) -> float:
    """The largest estimate of a result's error; 1 if one is not known."""
    parts = (
        [result.at(t) for t in result.errors.index] if isinstance(result, TimeCourse) else [result]
    )
    return max(one.error_estimate if one.error_estimate < 1 else 1.0 for one in parts)
