"""From a problem to its result on a coarse lattice, or to its refusal."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    ModelWarning,
    Remedy,
    StateSpaceTooLargeError,
    collecting,
    listing,
    warn,
)
from sbml_dcme.methods.approximate import warn_if_rough
from sbml_dcme.methods.coarse.axes import LEAST_WIDTH, counted_singly
from sbml_dcme.methods.coarse.dynamics import Dynamics
from sbml_dcme.methods.coarse.halving import Answer, Halving
from sbml_dcme.methods.coarse.representation import Coarse
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.registry import method_named
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.steady_state import SteadyState, resume
from sbml_dcme.results.time_course import TimeCourse

_FIRST_ERROR, _DRIVEN = 0.03, 1.5
"""For forecasts: the usual estimate on the first steps, and the order with which it falls."""


def solve(problem: Problem) -> Any:
    """The steady state or the time course."""
    halving = Halving(problem)
    try:
        found = _search(halving)
    except StateSpaceTooLargeError as shortage:
        raise _refusal(halving) from shortage
    if not isinstance(found, Answer):
        return found
    steps = halving.axes.in_molecules(found.steps)
    info = {"states": found.levels[0].states, "steps": steps, "effort": halving.spent}
    laws = [_law(halving, found, moment) for moment in range(len(found.laws))]
    _warn(halving, found, laws)
    if problem.task == "time_course":
        return TimeCourse(problem.network, list(map(Distribution, laws)), info)
    options = {"steps": halving.given, "effort": halving.effort}
    saved = {"method": "coarse", "options": options, "tol": problem.asked_tol}
    return SteadyState(laws[0], info, Dynamics(laws[0], partial(_itself, found), saved))


def reopen(result: SteadyState, problem: Problem, saved: dict[str, Any]) -> None:
    """Let a saved steady state repeat its solve when its dynamics are asked for."""
    law, problem = result.representation, replace(problem, options=saved["options"])
    assert isinstance(law, Coarse)
    resume(result, Dynamics(law, partial(_again, replace(problem, asked_tol=saved["tol"])), saved))


def cost(problem: Problem) -> float:
    """The efforts that `tol` is forecast to take."""
    halving = Halving(problem)
    halvings = max(0, math.ceil(math.log2(_FIRST_ERROR / problem.tol) / _DRIVEN))
    steps = np.maximum(halving.first_steps >> min(halvings, 62), 1)
    return 2 * halving.forecast(np.where(halving.axes.fixed, halving.axes.fixed, steps))


def _itself(answer: Answer) -> Answer:
    return answer


def _again(problem: Problem) -> Any:
    with collecting():
        return _search(Halving(problem))


def _search(halving: Halving) -> Any:
    """The best `Answer` that is affordable, or the result of counting every molecule."""
    if halving.forecast(halving.first_steps) * halving.states_per_effort > halving.most_states:
        raise StateSpaceTooLargeError("The forecast is above the effort.")
    if (halving.first_steps == 1).all():
        return _singly(halving)
    earlier, answer = None, halving.first()
    while (steps := halving.finer_steps(answer, earlier)) is not None:
        if (steps == 1).all():
            with suppress(StateSpaceTooLargeError, ConvergenceError):
                return _singly(halving)
            break
        if (finer := halving.finer(steps)) is None:
            break
        earlier, answer = answer, finer
    return answer


def _singly(halving: Halving) -> Any:
    """The result of the default method, within the effort."""
    problem = halving.problem
    options = {x: value for x, value in problem.options.items() if x not in ("steps", "effort")}
    options["max_states"] = halving.most_states
    tol = min(halving.cut, 1e-6)
    listed = getattr(method_named("auto"), problem.task)
    with halving.limited():
        result = listed(replace(problem, options=options, tol=tol))
    result.info.update(method="coarse", steps=dict.fromkeys(halving.axes.names, 1))
    return result


def _law(halving: Halving, answer: Answer, moment: int) -> Coarse:
    problem, start, level, law = (
        halving.problem,
        halving.start,
        answer.levels[0],
        answer.laws[moment],
    )
    network, lattice, time = problem.network, level.lattice, None
    inherited = start.bound + start.estimate
    if problem.task == "time_course":
        time = float(problem.times[moment])
        network = replace(network, parameters=level.laws[moment].parameters)
    if halving.is_start(moment):
        lattice = halving.axes.lattice(np.ones_like(answer.steps))
        nodes, chances = lattice.gathered(start.states, start.probabilities)
        law = law._replace(nodes=nodes, chances=chances, errors=0 * chances)
    accuracy = Accuracy(
        min(1.0, float(law.by_species.max()) + inherited), note=_note(halving, answer)
    )
    parts = law.nodes, law.chances, law.errors, law.unplaced + inherited
    return Coarse(network, lattice, *parts, accuracy, time)


def _note(halving: Halving, answer: Answer) -> str:
    label, steps = halving.problem.network.label, halving.axes.in_molecules(answer.steps)
    each = [f"{label(name)} in steps of {step:,}" for name, step in steps.items() if step > 1]
    return (
        f"Nothing is proved, since the lattice counts {listing(each)}. The estimate comes from "
        "solving again with twice and four times the steps."
    )


def _warn(halving: Halving, answer: Answer, laws: list[Coarse]) -> None:
    problem, axes = halving.problem, halving.axes
    for doubt in {level.doubt for level in answer.levels} - {""}:
        warn(f"{doubt} The error may be far above its estimate.", AccuracyWarning)
    cause = "Finer steps would take more work. Raise `effort`."
    if (axes.fixed > 1).any():
        cause = "Give smaller `steps`, or none."
    warn_if_rough(problem, max(law.accuracy.estimate for law in laws), cause)
    for index, channel in enumerate(problem.network.channels):
        for law in laws[:: -max(1, len(laws) // 8)]:
            has_molecules = (law.states >= -law.network.least_changes[index]).all(axis=1)
            wrong = ~(law.values(law.network.laws[index]) >= 0) & has_molecules
            if law.share_of(wrong) > law.accuracy.estimate:
                state = law.network.describe_state(law.states[(law.probabilities * wrong).argmax()])
                warn(
                    f"The rate of reaction {channel.reaction} is negative or undefined at {state}, "
                    "and was taken as 0 there. Keep it at 0 with max(0, ...) if you meant that.",
                    ModelWarning,
                )
                break


def _refusal(halving: Halving) -> StateSpaceTooLargeError:
    network, widths = halving.problem.network, halving.axes.survey.widths
    varying = len(halving.axes.spans(halving.first_steps))
    reason = (
        f"With {varying} independent species, the lattice takes more states than "
        f"effort={halving.effort:g} allows. It suits up to three or four that vary widely."
    )
    for name, cause in counted_singly(network).items():
        if widths[network.species.index(name)] >= LEAST_WIDTH:
            reason += f" {network.label(name)} cannot move in steps, because {cause}."
            break
    rising = (network.least_changes.min(axis=0) >= 0) & network.changes.any(axis=0)
    if halving.problem.task == "steady_state" and rising.any():
        names = listing(network.label(network.species[at]) for at in np.flatnonzero(rising))
        reason += f" No reaction removes {names}, so there may be no steady state."
    remedies = [Remedy("Name the species that you need in `keep`, or raise `effort`.")]
    if halving.axes.fixed.any():
        remedies.append(Remedy("Give larger `steps`, or none.", {"steps": None}))
    return StateSpaceTooLargeError(reason, remedies=remedies)
