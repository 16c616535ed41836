"""What a likelihood cannot do where each cell draws values of its own."""

from collections.abc import Sequence, Set

from sbml_dcme.errors import ModelError, Remedy, listing
from sbml_dcme.network.draws import LAWS, parameters_of
from sbml_dcme.network.expression import symbol, symbols
from sbml_dcme.network.network import Network

_COMPARE = Remedy("Compare log_likelihood at several values instead.")


def check_not_drawn(network: Network, names: Sequence[str]) -> None:
    """Refuse to fit a parameter that has no one value."""
    for name in names:
        if (
            read := symbols(network.definitions.get(name, symbol(name)))
            & network.variation.draws.keys()
        ):
            others = sorted(
                symbols(
                    network.definitions.get(name, symbol(name)),
                    *(network.variation.draws[x] for x in read),
                )
                - read
            )
            advice = (
                f"Fit what it is drawn with: {listing(others)}."
                if others
                else "Name the arguments of its draw as parameters, and fit those."
            )
            raise ModelError(
                f"{name} cannot be fitted, since each cell draws its own.",
                remedies=[Remedy(advice), Remedy(f"Or load the model with a number for {name}.")],
            )


def check_measurable(network: Network, read: Set[str]) -> None:
    """Refuse a measurement that reads more of a cell than its counts."""
    if differing := sorted(read & network.variation.differing):
        raise ModelError(
            f"The measurement reads {listing(differing)}, which differs from cell to cell. A "
            "likelihood lets draws act only on the counts.",
            remedies=[Remedy("If it is known for each cell, give it as a column of the data.")],
        )


def check_fittable(network: Network, names: Sequence[str]) -> None:
    """Refuse a fit in which the likelihood has no gradient."""
    variation = network.variation
    if names and not variation.is_smooth:
        raise ModelError(
            "The model rounds a continuous draw, or compares it with a limit or the time. A fit "
            "cannot follow the jumps that this makes.",
            remedies=[Remedy("Draw whole numbers from poisson, binomial or bernoulli."), _COMPARE],
        )
    rigid = symbols(*variation.counts.values())
    for draw in variation.draws.values():
        if draw.op in LAWS:
            rigid |= symbols(*parameters_of(draw)[: None if draw.op == "discrete_uniform" else -1])
    for name in (name for name in names if name in rigid):
        raise ModelError(
            f"{name} cannot be fitted: it sets a whole number in each cell.", remedies=[_COMPARE]
        )
