"""What a solve says of its own error, and the warning for a mean that this does not cover."""

import math
from dataclasses import dataclass

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, rounded_up, warn
from sbml_dcme.meg.groups import Groups

MEG_HEADING = "Molecular equivalence groups (MEGs), each cut off at its size"


@dataclass(frozen=True)
class MegError:
    """What a solve says of one MEG. `marginal` is the probability of each level from `lowest`."""

    size: int
    lowest: int
    marginal: Floats
    boundary_probability: float
    tail_estimate: float


@dataclass(frozen=True)
class Accuracy:
    """The error of a solve. `note` says in words what is proved, or why nothing is."""

    groups: Groups
    megs: tuple[MegError, ...]
    estimate: float
    bound: float
    note: str


def error_in_brief(bound: float, estimate: float) -> str:
    """The error, for a result's one line."""
    if math.isnan(bound):
        return f"error about {estimate:.1e} (an estimate, not proved)"
    return f"error at most {rounded_up(bound)} (proved)"


def error_in_words(bound: float, estimate: float, tol: float | None) -> list[str]:
    """The error of a landscape, and then what that means."""
    if math.isnan(bound):
        finding = f"Error: about {estimate:.1e}"
        meaning = "No probability, nor any sum of them, should be off by more; this is not proved."
    else:
        finding = f"Error: at most {rounded_up(bound)}"
        finding += f" and probably about {estimate:.1e}" if 0 < estimate < bound else ""
        meaning = "No probability, nor any sum of them, is off by more than that bound."
    if tol is not None:
        verdict = "within" if min(estimate, bound) <= tol else "ABOVE"
        finding += f", {verdict} the tolerance of {tol:g}"
    return [f"{finding}.", meaning]


def leans_on_edge(at_edge: float, whole: float, expected_share: float) -> bool:
    """Whether the boundary states add a visible part to a sum, far beyond their probability."""
    return at_edge > max(1e-6, 1e4 * expected_share) * max(1.0, whole)


def warn_of_edge(expression: str) -> None:
    """Warn that an expression grows too fast for `tol` to say much about its mean."""
    warn(
        f"{expression[:80]!r} is so large at the sizes that the states beyond them matter to its "
        "mean, which tol does not cover. Solve with a far smaller tol.",
        AccuracyWarning,
    )
