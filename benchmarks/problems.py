"""The chains that every solver is given, and their right values."""

import math

from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from benchmarks.harness import Values
from sbml_dcme.arrays import Floats
from sbml_dcme.importer.model import load, network_of
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.statespace.space import StateSpace, enumerate_states
from sbml_dcme.statespace.transitions import assemble
from tests.cases import case

# A species and its mean, for any sizes that cut off next to nothing.
MEANS = {
    "toggle_switch": ("A", 39.72520947),
    "gene_expression": ("Protein", 1000),
    "phage_lambda": ("CI2", 0.449411108),
    "repressilator": ("A", 17.09186609),
}
# The probability that the first MEG is at its size.
BOUNDARIES = {
    ("toggle_switch", 120, 80): 1.153004874e-24,
    ("gene_expression", 64, 2580): 3.577983089e-30,
    ("phage_lambda", 80, 38): 6.152724643e-80,
    ("repressilator", 99, 99, 99): 8.70673e-20,
}


class Problem:
    """A model at given sizes."""

    def __init__(
        self, name: str, sizes: list[int], parameters: dict[str, float] | None = None
    ) -> None:
        self.name, self.sizes = name, sizes
        self.network = network_of(load(case(name), parameters=parameters))
        self.groups = find_groups(self.network)

    def build(self) -> tuple[StateSpace, csr_array]:
        """The state space and the rates."""
        space = enumerate_states(self.network, self.groups, self.sizes)
        return space, assemble(space).rates

    def accuracy(self, probabilities: Floats, counts: ArrayLike, on_boundary: ArrayLike) -> Values:
        """Relative errors, given each state's count of the known species and whether it is rare."""
        boundary = BOUNDARIES.get((self.name, *self.sizes), math.nan)
        return {
            "states": len(probabilities),
            "mean": abs(probabilities @ counts / MEANS[self.name][1] - 1),
            "rare": abs(probabilities[on_boundary].sum() / boundary - 1),
            "negative": int((probabilities < 0).sum()),
        }

    def accuracy_on(self, space: StateSpace, probabilities: Floats) -> Values:
        """The same for probabilities in the order of our state space."""
        counts = space.states[:, self.network.species.index(MEANS[self.name][0])]
        return self.accuracy(probabilities, counts, space.levels(0) == self.sizes[0])
