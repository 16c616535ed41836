"""The refusal of a model whose states do not fit."""

import math
from typing import Any

from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.truncation.refinement import Outcome

_USEFUL = 0.1
"""A result with a larger error than this is not worth advising."""


def refusal(outcome: Outcome[Any], tol: float, best: Any) -> StateSpaceTooLargeError:
    """The error for a search that ran short. A `tol` that it advises is well above one reached."""
    refused, solved = outcome.shortage, outcome.solved
    assert refused is not None
    error = math.inf if outcome.doubt else float(solved.estimate)
    if error <= _USEFUL:
        unit = 10.0 ** math.floor(math.log10(3 * max(error, tol)))
        looser = min(step * unit for step in (1, 3, 10) if step * unit >= 3 * max(error, tol))
        looser = float(f"{min(looser, 0.5):g}")
        outlook = f"An error of about {error:.0e} is within reach on {len(solved):,} states."
        refused.remedies.insert(0, Remedy(f"To accept it, try tol={looser:g}.", {"tol": looser}))
    else:
        outlook = f"No useful error was reached on {len(solved):,} states. {outcome.doubt}".strip()
    refused.reason, refused.best = (
        f"An error of {tol:g} is out of reach. {refused.reason} {outlook}",
        best,
    )
    return refused
