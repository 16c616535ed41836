"""What a solve says of its own error, and the warning for a mean that this does not cover."""

import math
from dataclasses import dataclass

import numpy as np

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
    """The error report of a distribution: an `estimate`, and a proved `bound` or NaN.

    `note` says in words what is proved, or why nothing is. A solve that cuts MEGs off at their
    sizes gives its `groups`, and what it found for each in `megs`. A time course whose start has
    only an estimated error `has_unproved_start`: its bound measures from that start alone.
    """

    estimate: float = 0.0
    bound: float = math.nan
    note: str = ""
    groups: Groups | None = None
    megs: tuple[MegError, ...] = ()
    has_unproved_start: bool = False

    @classmethod
    def over_time(cls, estimate: float, bound: float) -> "Accuracy":
        """The report at one time, whose estimate exceeds its bound only by the start's error."""
        return cls(float(estimate), float(bound), has_unproved_start=bool(estimate > bound))

    @property
    def proved(self) -> float:
        """The bound on the distance from the true distribution, or NaN."""
        return math.nan if self.has_unproved_start else self.bound

    @property
    def error(self) -> float:
        """The lesser of the two figures."""
        return float(np.fmin(self.proved, self.estimate))

    def in_brief(self) -> str:
        """The error, for a result's one line."""
        if not math.isnan(self.proved):
            return f"error at most {rounded_up(self.proved)} (proved)"
        if math.isnan(self.estimate):
            return "error unknown"
        return f"error about {self.estimate:.1e} (an estimate, not proved)"

    def in_words(self, tol: float | None, measure: str = "", subject: str = "Error") -> list[str]:
        """The error, and then what it means: the `measure`, if that is not total variation."""
        bound, estimate = self.proved, self.estimate
        if math.isnan(self.error):
            return [f"{subject}: unknown, since nothing independent could check this result."]
        if math.isnan(bound):
            finding = f"{subject}: about {estimate:.2g}"
            meaning = "should be off by more; this is not proved."
        else:
            finding = f"{subject}: at most {rounded_up(bound)}"
            finding += f" and probably about {estimate:.1e}" if 0 < estimate < bound else ""
            meaning = "is off by more than that bound."
        if tol is not None:
            finding += f", {'within' if self.error <= tol else 'ABOVE'} the tolerance of {tol:g}"
        return [f"{finding}.", measure or f"No probability, nor any sum of them, {meaning}"]


def leans_on_edge(at_edge: float, whole: float, expected_share: float) -> bool:
    """Whether the boundary states add a visible part to a sum, far beyond their probability."""
    return at_edge > max(1e-6, 1e4 * expected_share) * max(1.0, whole)


def warn_of_edge(expression: str) -> None:
    """Warn that an expression grows too fast for `tol` to say much about its mean."""
    warn(
        f"{expression[:80]!r} grows so fast that states which were left out as too rare may "
        "still change its mean. Solve with a far smaller tol.",
        AccuracyWarning,
    )
