"""The distribution at time 0."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import ModelError, Remedy, listing, unknown_name
from sbml_dcme.network.network import Network
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.names import column_name
from sbml_dcme.statespace.events import starting_state

_SUM_TOLERANCE = 1e-6


class Start(NamedTuple):
    """Rows of counts and their probabilities, with the error that they bring along.

    `bound` is the proved part of that error, and `estimate` the part that is only estimated.
    """

    states: Integers
    probabilities: Floats
    bound: float = 0.0
    estimate: float = 0.0
    cause: str = "It comes with initial_distribution: compute that with a smaller tol."


def start_of(network: Network, given: Any = None, whole: Network | None = None) -> Start:
    """The start from a `Distribution` or a landscape table; by default, the initial state.

    Where the network is a part of `whole`, the other species of that are summed out.
    """
    if given is None:
        return Start(starting_state(network)[None], np.ones(1))
    if isinstance(given, Start):
        columns = [(whole or network).species.index(name) for name in network.species]
        return given._replace(states=given.states[:, columns])
    if isinstance(given, pd.DataFrame):
        return _from_table(network, whole or network, given)
    if not isinstance(given, Distribution):
        raise ModelError(
            "initial_distribution must be a result such as steady_state(...) or course.at(t), or "
            f"a DataFrame like their landscape, not {type(given).__name__}."
        )
    if network.delays and given.representation.network.delays:
        raise ModelError(
            "initial_distribution comes from a model with delays, and has only the counts, not the "
            "firings that were under way.",
            remedies=[
                Remedy("Make one longer run, and change the parameters with an event."),
                Remedy("Or give its `landscape`, to start with nothing under way."),
            ],
        )
    table = given.landscape
    start = _from_table(network, whole or network, table)
    bound, estimate = given.error_bound, given.error_estimate
    for name in table.attrs.get("bin_widths", ()):  # a bin's cells all start at its middle
        estimate += table.groupby(column_name(name, network))["probability"].sum().max() / 2
    if math.isnan(bound):
        return start._replace(estimate=estimate)
    return start._replace(bound=bound, estimate=max(0.0, estimate - bound))


def _from_table(network: Network, whole: Network, table: pd.DataFrame) -> Start:
    columns = [*(column_name(name, network) for name in network.species), "probability"]
    for column in table.columns:
        if column not in (*columns, *whole.species, *whole.other_species, "time"):
            raise unknown_name("column of initial_distribution", column, columns)
    missing = [column for column in columns if list(table.columns).count(column) != 1]
    if missing:
        raise ModelError(
            f"initial_distribution needs exactly one column for {listing(missing)}. It must have "
            "a column of counts per species, and the column probability."
        )
    try:
        values = table[columns].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ModelError("initial_distribution must hold only numbers.") from None
    counts, probabilities = values[:, :-1], values[:, -1]
    wrong = ~((counts >= 0) & (counts < 2**52) & (counts == np.rint(counts)))
    for row, column in np.argwhere(wrong)[:1]:
        raise ModelError(
            f"initial_distribution gives {columns[column]} the count {counts[row, column]:g}. "
            "A count must be a whole number and not negative."
        )
    if not (probabilities >= 0).all():
        raise ModelError("The probabilities of initial_distribution must not be negative or NaN.")
    total = probabilities.sum()
    if not abs(total - 1) <= _SUM_TOLERANCE:
        raise ModelError(
            f"The probabilities of initial_distribution sum to {total:.9g}, not 1. "
            "Divide them by their sum."
        )
    possible = probabilities > 0
    return Start(counts[possible].astype(np.int64), probabilities[possible] / total)
