"""What the Fisher information says of parameters on a logarithmic scale.

A direction in which the parameters can move without changing any probability is *flat*. A parameter
that takes part in one cannot be told from the others that do.
"""

from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.inference.outcomes import Tally

_FLAT = 1e-6
"""A singular value below this share of the largest is the error of the derivatives."""

_PART = 1e-3
_RIDGE = 1e-4


class Information:
    """The `score` and the Fisher information of all the cells."""

    def __init__(self, tallies: list[Tally]) -> None:
        self.score: Floats = np.sum([tally.score for tally in tallies], axis=0)
        square = np.zeros((len(self.score),) * 2)
        root = np.vstack([square, *(tally.root_of_information for tally in tallies)])
        _, self._sizes, self._directions = np.linalg.svd(root, full_matrices=False)
        self._flat = self._sizes <= _FLAT * max(self._sizes[0], 1.0)

    @cached_property
    def curvature(self) -> Floats:
        """The information, with a small ridge that keeps steps out of the flat directions."""
        values = self._sizes**2 + _RIDGE + (_FLAT * self._sizes[0]) ** 2
        return (self._directions.T * values) @ self._directions

    @cached_property
    def distance(self) -> float:
        """How far off the maximum seems to be, in standard errors."""
        return float(np.sqrt(abs(self.score @ np.linalg.solve(self.curvature, self.score))))

    @cached_property
    def undetermined(self) -> np.ndarray:
        """Whether each parameter takes part in a flat direction."""
        return np.linalg.norm(self._directions[self._flat], axis=0) > _PART

    @cached_property
    def standard_errors(self) -> Floats:
        """The standard error of each logarithm; infinite where the parameter is undetermined."""
        spread = self._directions[~self._flat] / self._sizes[~self._flat, None]
        return np.where(self.undetermined, np.inf, np.linalg.norm(spread, axis=0))
