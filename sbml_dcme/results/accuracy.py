"""What a solve says of its own error, and the warning for a mean that this does not cover."""

from dataclasses import dataclass

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, warn
from sbml_dcme.meg.groups import Groups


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
