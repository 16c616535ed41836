"""A joint law of whole counts with a given mean and covariance.

The species are taken in turn, the scarcest first. Given the earlier ones, each has the mean that
linear regression gives, and a `CountLaw` with the variance that the regression leaves. One that
has none left is *determined*, as by a conservation law. States in which it would be negative or
not whole are left out.
"""

import math
from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.methods.lna.count_laws import CountLaw

_NO_VARIANCE = 1e-9
"""What is left of a variance, as a share and in molecules, if it is only rounding."""

_FAINTEST = 1e-15
_FEWEST_KEPT = 0.002
"""If a smaller share of states is whole, the cause is a rounded assignment, and all are kept."""


class Points(NamedTuple):
    """Rows of counts and their `weights`: a grid with these `steps`, or else random draws."""

    counts: Floats
    weights: Floats
    steps: list[int] | None = None


class Joint:
    """The law of some species."""

    def __init__(self, mean: Floats, covariance: Floats) -> None:
        self._mean, self._order = mean, np.argsort(mean, kind="stable")
        self._slopes, left = np.zeros(covariance.shape), covariance.copy()
        self._fanos: dict[int, float] = {}
        for column in self._order.tolist():
            if left[column, column] > _NO_VARIANCE * (1 + covariance[column, column]):
                self._fanos[column] = CountLaw.of(mean[column], left[column, column]).fano
                self._slopes[column] = left[column] / left[column, column]
                left -= np.outer(left[column], self._slopes[column])

    def laws(self) -> list[CountLaw]:
        """Of each species that is not determined, where the earlier ones are at their means."""
        return [CountLaw(self._mean[column], fano) for column, fano in self._fanos.items()]

    @property
    def size(self) -> float:
        """About how many states are not negligible."""
        return math.prod(sum(law.reach) + 1 for law in self.laws())

    def grid(self, most: int) -> Points:
        """The states. If they are more than `most`, each stands for the counts nearest to it."""
        counts, weights = self._mean[None].copy(), np.ones(1)
        steps, is_whole = [1] * len(self._mean), self.size <= most
        for place, (column, fano) in enumerate(self._fanos.items()):
            law = CountLaw(counts[:, column, None], fano)
            below, above = law.reach
            if not is_whole:
                room = (most / len(weights)) ** (1 / (len(self._fanos) - place))
                steps[column] = math.ceil((below + above) / room)
            step = steps[column]
            firsts = np.floor(np.maximum(law.mean - below, 0.0) / step)
            values = step * (firsts + np.arange(math.ceil((below + above) / step) + 3))
            chances = weights[:, None] * np.diff(law.at_most(values - (step + 1) // 2))
            rows, places = np.nonzero(chances > _FAINTEST)
            counts, weights = counts[rows], chances[rows, places]
            self._put(counts, column, values[rows, places])
        kept = self._possible(counts, weights, is_whole)
        return Points(np.rint(counts[kept]).clip(0), weights[kept] / weights[kept].sum(), steps)

    def sample(self, cells: int, random: np.random.Generator) -> Floats:
        """The counts of independent cells."""
        parts, missing = [np.empty((0, len(self._mean)))], cells
        while missing > 0:
            counts = np.tile(self._mean, (max(missing, 4096), 1))
            for column, fano in self._fanos.items():
                self._put(counts, column, CountLaw(counts[:, column], fano).sample(random))
            parts.append(counts[self._possible(counts, np.ones(len(counts)), True)][:missing])
            missing -= len(parts[-1])
        return np.rint(np.concatenate(parts)).clip(0)

    def _put(self, counts: Floats, column: int, values: Floats) -> None:
        """Give a species its counts, and move the means of the later ones."""
        later = self._order[np.flatnonzero(self._order == column)[0] + 1 :]
        counts[:, later] += np.outer(values - counts[:, column], self._slopes[column, later])
        counts[:, column] = values

    def _possible(self, counts: Floats, weights: Floats, needs_whole: bool) -> Flags:
        kept = np.ones(len(counts), bool)
        for column in set(range(len(self._mean))) - self._fanos.keys():
            values = counts[:, column]
            is_whole = np.abs(values - np.rint(values)) < 0.01 if needs_whole else True
            fewer = kept & is_whole & (values > -0.5)
            kept = fewer if weights[fewer].sum() > _FEWEST_KEPT * weights.sum() else kept
        return kept
