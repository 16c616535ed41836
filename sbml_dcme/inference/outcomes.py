"""Sums over the species that were not measured.

An *outcome* is a row of counts of the measured species. Many states may show the same one.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, warn
from sbml_dcme.inference.cells import Cells
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.network import Network

SMALLEST = 1e-240
"""A probability below this is too near underflow to be trusted as a float."""


NOTICEABLE = 1e-5
"""The relative error in a cell's probability that calls for a warning."""


def warn_of_rare_cell(cells: Cells, logs: Floats, cause: str) -> None:
    """Warn that the probability of the rarest cell is not known to a small relative error."""
    warn(
        f"The cell in {cells.describe(int(logs.argmin()))} is so rare under the model that its "
        f"probability may be inexact: {cause}. Check that cell and the model's rates.",
        AccuracyWarning,
    )


def measured_counts(network: Network, states: NDArray[Any], species: tuple[str, ...]) -> Floats:
    """The count of each of some species (columns) at each state."""
    columns = [
        states[:, network.species.index(name)]
        if name in network.species
        else evaluate_on_states(network.bind(network.other_species[name]), network.species, states)
        for name in species
    ]
    return np.column_stack(columns).astype(np.float64)


class Outcomes:
    """The outcomes that some states or cells show."""

    def __init__(self, shown: Floats, observed: Integers) -> None:
        both = np.vstack([shown.round(9), observed])
        numbers = np.zeros(len(both), np.int64)
        for column in both.T:
            codes, values = pd.factorize(column, use_na_sentinel=False)
            numbers = pd.factorize(numbers * len(values) + codes)[0]
        self._of_states, self.observed = numbers[: len(shown)], numbers[len(shown) :]
        entries = (np.ones(len(shown)), (self._of_states, np.arange(len(shown))))
        self._adder = sparse.csr_array(entries, shape=(numbers.max() + 1, len(shown)))

    def sum(self, values: Floats) -> Floats:
        """From a value, or a row of them, per state to the total per outcome."""
        return self._adder @ values

    def of_cells(self, values: Floats) -> Floats:
        """The total for each cell's outcome."""
        return self.sum(values)[self.observed]

    def logs_of_cells(self, logs: Floats) -> Floats:
        """The same, where the values and their totals are logarithms."""
        totals = np.full(self._adder.shape[0], -np.inf)
        np.logaddexp.at(totals, self._of_states, logs)
        return totals[self.observed]


class Tally(NamedTuple):
    """For the cells of one time: each outcome's probability, and its derivatives (columns)."""

    outcomes: Outcomes
    chances: Floats
    changes: Floats

    @property
    def score(self) -> Floats:
        """The gradient of the cells' log-likelihood."""
        cells = self.outcomes.observed
        return (self.changes[cells] / self.chances[cells, None]).sum(axis=0)

    @property
    def root_of_information(self) -> Floats:
        """R with R'R the cells' Fisher information. Unlike that, it keeps its small directions."""
        kept = self.chances >= SMALLEST
        scaled = self.changes[kept] / np.sqrt(self.chances[kept, None])
        return np.linalg.qr(scaled, mode="r") * np.sqrt(len(self.outcomes.observed))
