"""The error report of a finished solve, and the warning when it misses `tol`."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbml_dcme.analysis.steady.beyond import sizes_beyond, trapping_megs
from sbml_dcme.analysis.steady.counters import endless_counters
from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.sizing import (
    MOST_ROUNDS,
    choose_and_solve,
    refuse_growth,
    refuse_species,
)
from sbml_dcme.analysis.steady.truncation import Truncation
from sbml_dcme.errors import AccuracyWarning, ModelError, StateSpaceTooLargeError, rounded_up, warn
from sbml_dcme.results.accuracy import Accuracy

USUAL_LOOSENESS = 1e5
"""A cautious figure further than this above the estimate is a sign of modes that rarely switch."""

CLOSE_CALL = 30
"""An estimate within this factor of `tol` may be on the wrong side of it."""

_SECOND_OPINION_STATES = 300_000
_ROUNDING = 1e-12
_FAINT = 1e-250
"""A rate this far below the fastest suggests that the laws of nearby states underflow to 0."""

_RARE_PATH = "The sizes may cut a rare path between modes, or a long stay beyond them."
_UNSETTLED = "However the sizes grew, more seemed to lie beyond them."


def judge(problem: Problem, truncation: Truncation) -> Accuracy:
    """The estimated and the proved error. Warns where they do not show that `tol` is met."""
    bound, reason = truncation.bound.total, truncation.bound.reason
    if underflow := _underflow(truncation):
        warn(underflow, AccuracyWarning)
        return Accuracy(problem.groups, tuple(truncation.tails), 1.0, math.nan, underflow)
    estimate = float(truncation.estimates.sum()) + truncation.solution.iteration_error
    doubt = ""
    if not bound <= problem.tol and problem.given.count(None) < len(problem.given):
        estimate, second_bound, doubt = _check_given_sizes(problem, truncation, estimate)
        bound = float(np.fmin(bound, second_bound))
    elif not bound <= problem.tol and _is_slow(truncation, estimate, problem.tol):
        estimate, doubt = _caution(truncation), _RARE_PATH  # the states ran out
    elif not bound <= problem.tol and problem.solves > MOST_ROUNDS:
        doubt = _UNSETTLED
    estimate = float(np.fmin(min(1.0, estimate), bound))
    if math.isnan(bound):
        note = f"The error is an estimate, not a proved bound. {reason}"
    elif not len(truncation.transitions.exits):
        note = "No state is cut off."
    else:
        note = "The bound is proved for the whole landscape, up to rounding."
    if estimate > problem.tol or doubt:
        iterating = truncation.solution.iteration_error > max(problem.tol, estimate / 2)
        shares = truncation.cautious_estimates if doubt == _RARE_PATH else truncation.estimates
        meg = None if iterating else int(shares.argmax())
        warn_of_error(problem, truncation.space.sizes, estimate, doubt, meg)
    elif bound > problem.tol:
        note = f"The proof reaches only {rounded_up(bound)}; any smaller error is an estimate."
    return Accuracy(problem.groups, tuple(truncation.tails), estimate, bound, note)


def _underflow(truncation: Truncation) -> str:
    """A warning if the chain may end in a class only because its laws underflow; else empty."""
    rates, classes = truncation.transitions.rates, truncation.solution.classes
    if classes[truncation.space.start] >= 0:
        return ""
    faint = np.flatnonzero(rates.data < _FAINT * min(1.0, rates.data.max()))
    sources = np.searchsorted(rates.indptr, faint, side="right") - 1
    for source, target in zip(sources, rates.indices[faint], strict=True):
        if classes[source] < 0 <= classes[target] and rates[[source]].max() < _FAINT:
            state = truncation.space.network.describe_state(truncation.space.states[target])
            return (
                f"The network ends at {state}, perhaps only because its rates there are too small "
                "for a float and count as 0. Keep them above 1e-250, as with max(1e-250, ...)."
            )
    return ""


def _caution(truncation: Truncation) -> float:
    """The error due to the sizes by the proof, or without one by the cautious estimate."""
    shares = truncation.bound.per_meg if truncation.has_proof else truncation.cautious_estimates
    return float(shares.sum())


def _is_slow(truncation: Truncation, estimate: float, tol: float) -> bool:
    """Whether the estimate meets `tol`, but blocked firings take too long to forget to trust it."""
    return estimate <= tol and _caution(truncation) > max(tol, USUAL_LOOSENESS * estimate)


def _check_given_sizes(
    problem: Problem, truncation: Truncation, estimate: float
) -> tuple[float, float, str]:
    """Look for what the user's sizes hide. Returns the estimate, a bound, and any doubt left.

    Where there is cause for doubt, a solve at sizes of our own gives a second opinion.
    """
    refuse_species(endless_counters(truncation))
    if truncation.may_escape:
        refuse_growth(problem)
    beyond = None
    if not truncation.has_proof:
        for meg in trapping_megs(truncation):
            raise trap_error(problem, truncation.space.sizes, meg)
        beyond = sizes_beyond(truncation, problem.tol)
    caution = float(np.fmin(truncation.cautious_estimates.sum(), truncation.bound.total))
    slow = _is_slow(truncation, estimate, problem.tol)
    close = estimate <= problem.tol < min(caution, CLOSE_CALL * estimate)
    if not (beyond or slow or close):
        return estimate, math.nan, ""
    most = min(problem.max_states or math.inf, _SECOND_OPINION_STATES)
    unsized: list[int | None] = [None] * len(problem.given)
    free = replace(problem, given=unsized, tol=problem.tol / 10, max_states=int(most), seconds={})
    try:
        larger = choose_and_solve(free)
    except StateSpaceTooLargeError:
        if beyond:
            return 1.0, math.nan, "The rates point to more probability far beyond the sizes."
        return estimate, math.nan, _RARE_PATH if slow else ""
    ours, theirs = truncation.carried_to(larger.space), larger.solution.probabilities
    if (larger.solution.classes[ours > 0] < 0).all() and ours.sum() > 0.5:
        pairs = zip(larger.space.sizes, truncation.space.sizes, strict=True)
        meg = int(np.argmax([a / (1 + b) for a, b in pairs]))
        raise trap_error(problem, truncation.space.sizes, meg)
    distance = min(1.0, float(np.maximum(theirs - ours, 0).sum()))
    if problem.tol < distance < _ROUNDING:
        return estimate, math.nan, ""
    bound = float(np.minimum(1.0, distance + larger.bound.total))
    rest = float(larger.estimates.sum())
    doubtful = not bound <= problem.tol and _is_slow(larger, rest, problem.tol)
    return distance + rest, bound, _RARE_PATH if doubtful else ""


def trap_error(problem: Problem, sizes: Sequence[int], meg: int) -> ModelError:
    """The refusal of a size that ends the chain where it would not end."""
    return ModelError(
        f"The size {sizes[meg]} of MEG {problem.groups.names[meg]} traps the "
        "network in states that it would otherwise leave, so the result would mean nothing. "
        "Give a larger size, or none."
    )


def warn_of_error(
    problem: Problem, sizes: Sequence[int], estimate: float, doubt: str, meg: int | None
) -> None:
    """Warn that `tol` is or may be missed, due to a MEG's size or else to the iteration."""
    tol = f"tol={problem.tol:g}"
    if estimate > problem.tol:
        finding = f"The estimated error is {estimate:.2g}, above {tol}."
    else:
        finding = f"The error could not be confirmed to be below {tol}."
    if meg is None:
        doubt, remedy = "", 'The iteration gets no closer: use method="direct" or a larger tol.'
    else:
        name, size = problem.groups.names[meg], sizes[meg]
        remedy = f"MEG {name}, at size {size}, cuts off the most: "
        if problem.given[meg] is None:
            remedy += "it needs more states than max_states or the memory allows."
        else:
            remedy += "enlarge it, or give no sizes."
    warn(" ".join(filter(None, [finding, doubt, remedy])), AccuracyWarning)
