"""The refusal of a model whose states do not fit, with what can be had instead."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.network.network import Network
from sbml_dcme.truncation.refinement import Outcome

_USEFUL = 0.1


def refusal(
    outcome: Outcome[Any],
    tol: float,
    best: Any,
    advice: str = "Hold abundant species constant with `fixed`.",
) -> StateSpaceTooLargeError:
    """The error for a search that ran short. A `tol` that it advises is well above one reached."""
    assert outcome.shortage is not None
    solved = outcome.solved
    error = math.inf if outcome.doubt else float(solved.estimate)
    if error <= _USEFUL:
        unit = 10.0 ** math.floor(math.log10(3 * max(error, tol)))
        looser = min(step * unit for step in (1, 3, 10) if step * unit >= 3 * max(error, tol))
        outlook = (
            f"An error of about {error:.0e} is within reach on {len(solved):,} states, and is kept "
            f"as the error's `best`: try tol={min(looser, 0.5):g}."
        )
    else:
        outlook = f"No useful error was reached on {len(solved):,} states. {outcome.doubt}".strip()
    refused = StateSpaceTooLargeError(
        f"tol={tol:g} cannot be met. {outcome.shortage} {advice} {outlook}"
    )
    refused.limit, refused.best = outcome.shortage.limit, best
    return refused


def ways_on(network: Network, tensor_tol: float) -> str:
    """How to need fewer states, and the one method without a list that is likely to work."""
    from sbml_dcme.methods.tensor.solve import suits_tensor

    other = "`simulate` needs no list of states"
    if suits_tensor(network):
        other = f'method="tensor" with tol={tensor_tol:g} is likely to work, as is `simulate`'
    return (
        "To need fewer states, name the species that matter in `keep` or hold abundant ones "
        f"constant with `fixed`. Otherwise {other}."
    )


@contextmanager
def advising(network: Network, tensor_tol: float) -> Iterator[None]:
    """Add the ways on to a refusal that names none."""
    try:
        yield
    except StateSpaceTooLargeError as error:
        if error.limit and "simulate" not in str(error):
            error.args = (f"{error} {ways_on(network, tensor_tol)}",)
        raise
