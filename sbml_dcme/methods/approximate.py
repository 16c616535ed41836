"""What the methods that approximate have in common.

Their error is the largest error of P(X <= x), over all species and counts. Their work is limited by
the option `effort`, of which 1 is about half a minute on two cores. It counts work and not seconds,
so that a seed repeats a result.
"""

import math

from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import is_number

ROUGH = 0.05
"""Unless the user gave a `tol`, only an error above this gives a warning."""

MEASURE = (
    "That is the estimated error of the probability that a species has at most a given count. It "
    "is not proved, and says nothing of events that are rarer than it."
)


def effort_of(problem: Problem) -> float:
    """The option `effort`, checked."""
    effort = problem.options.get("effort", 1.0)
    if not is_number(effort) or not 0 < effort < math.inf:
        raise ModelError(f"`effort` must be a positive number, such as 1, not {repr(effort)[:80]}.")
    return float(effort)


def warn_if_rough(problem: Problem, estimate: float, cause: str) -> None:
    """Warn of an error that is unknown or too large. `cause` says why, and what to do."""
    if math.isnan(estimate):
        warn(f"The error of this result could not be estimated. {cause}", AccuracyWarning)
    elif estimate > (problem.asked_tol or ROUGH):
        above = f", above tol={problem.asked_tol:g}" if problem.asked_tol else ""
        warn(f"The estimated error is {estimate:.2g}{above}. {cause}", AccuracyWarning)
