"""Hands a problem to a method, and advises other methods where that one fails."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

from sbml_dcme.errors import (
    ConvergenceError,
    DcmeError,
    ModelError,
    Remedy,
    StateSpaceTooLargeError,
    UnsuitableError,
    collecting,
    unknown_name,
)
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.mixture.tasks import cost_for_all_cells, for_all_cells
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named, methods_for
from sbml_dcme.network.delays import USE_RUNS
from sbml_dcme.progress import showing
from sbml_dcme.version import __version__

_ADVISED_COST = 4.0
"""A method is advised if it is forecast to take no more than some minutes."""

_MOST_ADVISED = 2
"""Each forecast can take a second, and a refusal should come soon."""

_DEFINING = ("initial_distribution", "preequilibrate", "period", "sampling")
"""Options that are part of the question, which advice may not leave out."""


def solve(task: str, name: Any, progress: bool | None, pose: Callable[[], Problem]) -> Any:
    """The result of a public function. The model is read in the method's setting too."""
    method = method_named(name, task)
    with showing(progress), method.setting():
        return answer(method, pose())


def answer(method: Method, problem: Problem) -> Any:
    """The result of a method, or its refusal with the other methods that would do."""
    try:
        return attempt(method, problem)
    except (StateSpaceTooLargeError, ConvergenceError, UnsuitableError) as refusal:
        # What is known to work comes before what needs the user's thought.
        remedies = [one for one in refusal.remedies if _suits(one, problem.task)]
        remedies += islice(_other_methods(method, problem), _MOST_ADVISED)
        refusal.remedies = sorted(remedies, key=lambda remedy: remedy.options is None)
        raise


def attempt(method: Method, problem: Problem) -> Any:
    """The result of a method, or its own refusal."""
    check_options(method, problem.task, problem.options)
    problem = as_asked(method, problem)
    began = time.perf_counter()
    if problem.network.delays and not method.follows_delays:
        has_other = any(adapted(other, problem) for other in methods_for(problem.task))
        problem.network.refuse_delays(f'method="{method.name}"', *[USE_RUNS] * (not has_other))
    if reason := unsuited(method, problem):
        raise UnsuitableError(reason)
    result = for_all_cells(method, problem)
    about = {"method": method.name, "seconds": time.perf_counter() - began, "version": __version__}
    if hasattr(result, "info"):
        result.info.update(about | result.info)
    return result


def as_asked(method: Method, problem: Problem) -> Problem:
    """The problem with the `tol` that this method is to meet."""
    return replace(problem, tol=problem.asked_tol or method.default_tol)


def check_options(method: Method, task: str, options: Iterable[str]) -> None:
    """Raise for an option that a method would ignore."""
    for option in options:
        if option in method.options.get(task, ()):
            continue
        known = {one.name: one.options.get(task, ()) for one in methods_for(task)}
        takers = [name for name, taken in known.items() if option in taken]
        if not takers:
            raise unknown_name("option", option, sorted(set().union(*known.values())))
        remedies = [
            Remedy("Leave it out.", {option: None}),
            Remedy(f'method="{takers[0]}" takes it.', {"method": takers[0]}),
        ]
        raise ModelError(
            f'method="{method.name}" does not take `{option}`.',
            remedies=remedies[::-1] if option in _DEFINING else remedies,
        )


def adapted(method: Method, problem: Problem) -> Problem | None:
    """Another method's problem, less the options that this one lacks; None if it cannot do it."""
    if unsuited(method, problem):
        return None
    taken = method.options.get(problem.task, ())
    options = {name: value for name, value in problem.options.items() if name in taken}
    return as_asked(method, replace(problem, options=options, hint=None, memory=None))


def unsuited(method: Method, problem: Problem) -> str:
    """Why a method cannot do a problem at any cost; empty if it can."""
    for option in _DEFINING:
        if option in problem.options and option not in method.options.get(problem.task, ()):
            return f'method="{method.name}" does not take `{option}`.'
    delays = ["a delay"] if problem.network.delays and not method.follows_delays else []
    for obstacle in delays + method.obstacles(problem):
        return f'method="{method.name}" cannot follow {obstacle}.'
    return ""


def forecast(method: Method, problem: Problem) -> float:
    """The `cost` of an `adapted` problem, found in silence."""
    with suppress(DcmeError), collecting(), showing(False):
        return cost_for_all_cells(method, problem)
    return math.inf


def _suits(remedy: Remedy, task: str) -> bool:
    """A solver may advise a method that the task does not have, as it knows nothing of tasks."""
    name = (remedy.options or {}).get("method")
    return name is None or any(method.name == name for method in methods_for(task))


def _other_methods(failed: Method, problem: Problem) -> Iterator[Remedy]:
    for method in methods_for(problem.task):
        if method is failed or (theirs := adapted(method, problem)) is None:
            continue
        options: dict[str, Any] = dict.fromkeys(problem.options.keys() - theirs.options.keys())
        call = f'method="{method.name}"'
        if theirs.tol < method.advised_tol:
            options["tol"] = tol = method.advised_tol
            theirs, call = replace(theirs, asked_tol=tol, tol=tol), f"{call} with tol={tol:g}"
        if without := " or ".join(f"`{name}`" for name in options if name != "tol"):
            call += f" and without {without}"
        if problem.network.delays or forecast(method, theirs) <= _ADVISED_COST:
            text = f"Try {call}, which {method.description}."
            yield Remedy(text, {"method": method.name, **options})
