"""What can still be had when the sizes that `tol` asks for do not fit."""

import math
from collections.abc import Sequence

import numpy as np

from sbml_dcme.analysis.steady.beyond import sizes_beyond, trapping_megs
from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.truncation import Truncation, solve_truncation
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.meg.sizes import estimated_sizes, first_sizes
from sbml_dcme.statespace.capacity import most_states
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.rules import Rules
from sbml_dcme.statespace.space import enumerate_states

_QUICK_TO_LIST = 300_000
_STEPS = 32


def count_at(problem: Problem, sizes: Sequence[int]) -> float:
    """A quick count of the states at some sizes, which errs on the high side."""
    seeds = starting_state(problem.network)[None]
    return most_states(Rules(problem.network, problem.groups, sizes, seeds))


def first_within_reach(problem: Problem, error: StateSpaceTooLargeError) -> list[int]:
    """After the first sizes did not fit: tighter ones that may meet `tol`, or the refusal."""
    if error.limit is None or None not in problem.given:
        raise error
    best = None
    for tol in np.geomspace(max(problem.tol, 1e-2), problem.tol, 8).tolist():
        chosen = first_sizes(problem.network, problem.groups, tol)
        sizes = [a if b is None else b for a, b in zip(chosen, problem.given, strict=True)]
        if not _fits(problem, sizes, error.limit):
            break
        best = tol, sizes
    if best is None:
        raise _with_reach(error, problem, 1.0)
    if best[0] > 10 * problem.tol and error.limit > _QUICK_TO_LIST:
        raise _with_reach(error, problem, 10 * best[0])
    return best[1]


def last_within_reach(
    problem: Problem, current: Truncation, wanted: list[int], error: StateSpaceTooLargeError
) -> Truncation:
    """After larger sizes did not fit: the best solve that does, if its estimate meets `tol`."""
    sizes = _largest_that_fit(problem, current, wanted, error.limit or len(current.space))
    falls = [
        math.exp(-tail.decay * (size - tail.size))
        for tail, size in zip(current.tails, sizes, strict=True)
    ]
    expected = float(current.estimates @ falls)
    quick = (error.limit or math.inf) <= _QUICK_TO_LIST
    if tuple(sizes) != current.space.sizes and (quick or expected <= 10 * problem.tol):
        current = solve_truncation(problem, sizes, current)
        expected = float(current.estimates.sum())
    if not current.bound.total < 1 and (
        trapping_megs(current) or current.escapes.sum() > 0.1 or sizes_beyond(current, problem.tol)
    ):
        expected = 1.0
    if min(expected, current.bound.total) > problem.tol:
        raise _with_reach(error, problem, 2 * expected, sizes)
    return current


def _largest_that_fit(
    problem: Problem, current: Truncation, wanted: list[int], limit: int
) -> list[int]:
    def between(step: int) -> list[int]:
        pairs = zip(current.space.sizes, wanted, strict=True)
        return [low + (high - low) * step // _STEPS for low, high in pairs]

    filled = len(current.space) / count_at(problem, current.space.sizes)
    fitting, failing = 0, _STEPS
    while failing - fitting > 1:
        middle = (fitting + failing) // 2
        if _fits(problem, between(middle), limit, 1.1 * filled):
            fitting = middle
        else:
            failing = middle
    return between(fitting)


def _fits(problem: Problem, sizes: list[int], limit: int, filled: float = 1.0) -> bool:
    """Whether the states fit: by listing them if that is quick, else by the share `filled`."""
    if limit > _QUICK_TO_LIST:
        return filled * count_at(problem, sizes) <= limit
    try:
        enumerate_states(problem.network, problem.groups, sizes, max_states=limit)
    except StateSpaceTooLargeError:
        return False
    return True


def _started_high(problem: Problem) -> str:
    """The name of a MEG whose size only its initial level calls for; empty if there is none."""
    network, groups = problem.network, problem.groups
    starts = groups.open_weights @ starting_state(network)
    needs = estimated_sizes(network, groups, problem.tol)
    triples = zip(groups.names, starts, needs, strict=True)
    return next((name for name, start, need in triples if start > 2 * need), "")


def _with_reach(
    error: StateSpaceTooLargeError, problem: Problem, reach: float, sizes: Sequence[int] = ()
) -> StateSpaceTooLargeError:
    if reach >= 0.5 and (high := _started_high(problem)):
        outlook = (
            f"MEG {high} must hold its initial count, which is far above where it settles: "
            "start lower with `initial`."
        )
    elif reach >= 0.5:
        outlook = "No useful error is within reach: even the bulk of the landscape does not fit."
    else:
        pairs = ",".join(
            f"{name}={n}" for name, n in zip(problem.groups.names, sizes, strict=False)
        )
        where = f", at the sizes {pairs}" if sizes else ""
        tol = 10.0 ** math.ceil(math.log10(reach))
        outlook = (
            f"An error of about {reach:.0e} is within reach{where}: try tol={min(tol, 0.5):g}."
        )
    refusal = StateSpaceTooLargeError(f"tol={problem.tol:g} cannot be met. {error} {outlook}")
    refusal.limit = error.limit
    refusal.__suppress_context__ = True
    return refusal
