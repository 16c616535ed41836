"""The error report of a finished solve, and the warning when it misses `tol`.

With given sizes and no proof, any doubt leads to a second solve on at most `_SECOND_OPINION_STATES`
chosen states, which measures the distance. A MEG's `tail_estimate` continues its marginal as a
geometric series or, where that flattens, as a power.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbml_dcme.bounds.rounding import rounding_error
from sbml_dcme.errors import AccuracyWarning, ModelError, StateSpaceTooLargeError, rounded_up, warn
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import refuse_growth, search
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.results.accuracy import Accuracy, MegError
from sbml_dcme.truncation.limits import WITHOUT_SIZES, Limits
from sbml_dcme.truncation.modes import escaping_species, hidden_modes
from sbml_dcme.truncation.refinement import TOO_FAR
from sbml_dcme.truncation.tails import Tail

USUAL_LOOSENESS = 1e5
"""A cautious figure further than this above the estimate is a sign of modes that rarely switch."""

CLOSE_CALL = 30
"""An estimate within this factor of `tol` may be on the wrong side of it."""

_SECOND_OPINION_STATES = 300_000
_ROUNDING = 1e-12
_FAINT = 1e-250
"""A rate this far below the fastest suggests that the laws of nearby states underflow to 0."""

_RARE_PATH = "The states left out may hold a rare path between modes, or a long-lived state."


def error_report(problem: SteadyProblem, solved: Landscape, doubt: str = "") -> Accuracy:
    """The estimated and the proved error. Warns where they do not show that `tol` is met."""
    bound, reason, megs = solved.bound.total, solved.bound.reason, meg_errors(solved.meg_tails)
    if underflow := _underflow(solved):
        warn(underflow, AccuracyWarning)
        return Accuracy(1.0, math.nan, underflow, problem.groups, megs)
    estimate = solved.likely_error + solved.solution.iteration_error
    if bound <= problem.tol:
        doubt = ""
    elif doubt:
        estimate = 1.0
    elif not problem.limits.free.all():
        estimate, second_bound, doubt = _check_given_sizes(problem, solved, estimate)
        bound = float(np.fmin(bound, second_bound))
    elif _is_slow(solved, estimate, problem.tol):
        estimate, doubt = _caution(solved), _RARE_PATH  # the states ran out
    estimate = float(np.fmin(min(1.0, estimate), bound))
    if math.isnan(bound):
        note = f"The error is an estimate, not a proved bound. {reason}"
    elif not solved.transitions.leaving.any():
        note = "No state is cut off."
    else:
        note = "The bound is proved for the whole landscape, up to rounding."
    lost, cause = 0.0, ""
    if not solved.bound.rounding <= problem.tol or math.isnan(solved.bound.total):
        lost, cause = rounding_error(solved.space, solved.transitions, solved.solution)
    if lost > problem.tol:
        estimate = max(estimate, lost)
        warn(cause, AccuracyWarning)
    elif estimate > problem.tol or doubt:
        iterating = solved.solution.iteration_error > max(problem.tol, estimate / 2)
        warn_of_error(problem, solved.tails, estimate, doubt, iterating)
    elif bound > problem.tol:
        note = f"The proof reaches only {rounded_up(bound)}; any smaller error is an estimate."
    return Accuracy(estimate, bound, note, problem.groups, megs)


def meg_errors(tails: Sequence[Tail]) -> tuple[MegError, ...]:
    """What a result keeps of the tails."""
    return tuple(
        MegError(
            tail.size, tail.lowest, tail.marginal, tail.boundary_probability, tail.tail_estimate
        )
        for tail in tails
    )


def _underflow(solved: Landscape) -> str:
    """A warning if the chain may end in a class only because its laws underflow; else empty."""
    rates, classes, space = solved.transitions.rates, solved.solution.classes, solved.space
    if classes[space.start] >= 0:
        return ""
    faint = np.flatnonzero(rates.data < _FAINT * min(1.0, rates.data.max()))
    sources = np.searchsorted(rates.indptr, faint, side="right") - 1
    for source, target in zip(sources, rates.indices[faint], strict=True):
        if classes[source] < 0 <= classes[target] and rates[[source]].max() < _FAINT:
            state = space.network.describe_state(space.states[target])
            return (
                f"The network ends at {state}, perhaps only because its rates there are too small "
                "for a float and count as 0. Keep them above 1e-250, as with max(1e-250, ...)."
            )
    return ""


def _caution(solved: Landscape) -> float:
    """The error due to the states left out: by the proof, or else by the cautious estimate."""
    return solved.caution if math.isnan(solved.cut_bound) else solved.cut_bound


def _is_slow(solved: Landscape, estimate: float, tol: float) -> bool:
    """Whether the estimate meets `tol`, but blocked firings take too long to forget to trust it."""
    return (
        estimate <= tol
        and solved.is_box
        and _caution(solved) > max(tol, USUAL_LOOSENESS * estimate)
    )


def _check_given_sizes(
    problem: SteadyProblem, solved: Landscape, estimate: float
) -> tuple[float, float, str]:
    """Look for what the user's sizes hide. Returns the estimate, a bound, and any doubt left.

    Where there is cause for doubt, a solve on states of our own gives a second opinion.
    """
    unsized = Limits(problem.groups, (None,) * len(problem.given))
    beyond = False
    if math.isnan(solved.cut_bound):
        if solved.estimate_reaches(1e-3) or solved.escapes > 1e-3:
            refuse_growth(escaping_species(problem.network, solved, unsized, patient=False))
        for meg in solved.truncation.trapping_megs(solved.solution.classes):
            raise trap_error(problem, solved.sizes, meg)
        beyond = bool(hidden_modes(problem.network, solved, unsized, problem.tol, far=True))
    slow = _is_slow(solved, estimate, problem.tol)
    close = estimate <= problem.tol < CLOSE_CALL * estimate and (
        np.fmin(max(solved.caution, solved.escapes), solved.bound.total) > problem.tol
    )
    if not (beyond or slow or close):
        return estimate, math.nan, ""
    most = int(min(problem.limits.max_states or math.inf, _SECOND_OPINION_STATES))
    limits = replace(unsized, max_states=most)
    try:
        second = search(
            replace(problem, limits=limits, tol=problem.tol / 10, seconds={}, reuse=None)
        )
        larger = second.solved
        if second.doubt or larger.likely_error > problem.tol / 10:
            raise StateSpaceTooLargeError
    except StateSpaceTooLargeError:
        return (1.0, math.nan, TOO_FAR) if beyond else (estimate, math.nan, _RARE_PATH * slow)
    ours, theirs = solved.carried_to(larger.space), larger.solution.probabilities
    if (larger.solution.classes[ours > 0] < 0).all() and ours.sum() > 0.5:
        pairs = zip(larger.sizes, solved.sizes, strict=True)
        raise trap_error(problem, solved.sizes, int(np.argmax([a / (1 + b) for a, b in pairs])))
    distance = min(1.0, float(np.maximum(theirs - ours, 0).sum()))
    if problem.tol < distance < _ROUNDING:
        return estimate, math.nan, ""
    bound = float(np.minimum(1.0, distance + larger.bound.total))
    doubtful = not bound <= problem.tol and _is_slow(larger, larger.likely_error, problem.tol)
    return distance + larger.likely_error, bound, _RARE_PATH * doubtful


def trap_error(problem: SteadyProblem, sizes: Sequence[int], meg: int) -> ModelError:
    """The refusal of a size that ends the chain where it would not end."""
    return ModelError(
        f"The size {sizes[meg]} of MEG {problem.groups.names[meg]} traps the "
        "network in states that it would otherwise leave, so the result would mean nothing.",
        remedies=[WITHOUT_SIZES],
    )


def warn_of_error(
    problem: SteadyProblem,
    tails: Sequence[Tail],
    estimate: float,
    doubt: str,
    iterating: bool = False,
) -> None:
    """Warn that `tol` is or may be missed, due to the states or else to the iteration."""
    tol = f"tol={problem.tol:g}"
    if estimate > problem.tol:
        finding = f"The estimated error is {estimate:.2g}, above {tol}."
    else:
        finding = f"The error could not be confirmed to be below {tol}."
    walls = np.flatnonzero(~problem.limits.free).tolist()
    if iterating:
        doubt, remedy = "", 'The iteration gets no closer: use method="direct" or a larger `tol`.'
    elif len(walls):
        meg = max(walls, key=lambda meg: (tails[meg].tail_estimate, tails[meg].flow))
        remedy = (
            f"MEG {problem.groups.names[meg]}, at size {tails[meg].size}, cuts off the most: "
            "enlarge it, or give no `sizes`."
        )
    else:
        remedy = "It needs more states than `max_states` or the memory allows."
    warn(" ".join(filter(None, [finding, doubt, remedy])), AccuracyWarning)
