"""What to tell the user of a model whose states do not fit."""

from collections.abc import Iterator
from contextlib import contextmanager

from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.network.network import Network


def ways_on(network: Network, tensor_tol: float) -> str:
    """How to need fewer states, and the one method without a list that is likely to work."""
    from sbml_dcme.analysis.tensor.solve import suits_tensor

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
