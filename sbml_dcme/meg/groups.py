"""Moieties as plain data.

A *moiety* is a weighted count of species, with whole non-negative weights; its value at a state is
its *level*. A *closed* moiety keeps its level for ever. An *open* one, a molecular equivalence
group (MEG), needs a *size*: the highest level that the truncated state space keeps.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Integers


@dataclass(frozen=True)
class Moiety:
    """A name, a weight per species of the state, and the same as text: `A + 2 bGeneB`."""

    name: str
    weights: tuple[int, ...]
    formula: str


@dataclass(frozen=True)
class Groups:
    """The moieties of a network. Every species has a positive weight in at least one."""

    species: tuple[str, ...]
    open: tuple[Moiety, ...]
    closed: tuple[Moiety, ...]

    @property
    def names(self) -> list[str]:
        """The names of the MEGs."""
        return [moiety.name for moiety in self.open]

    @cached_property
    def open_weights(self) -> Integers:
        """A row of weights per MEG."""
        return self._matrix(self.open)

    @cached_property
    def closed_weights(self) -> Integers:
        """A row of weights per conservation law."""
        return self._matrix(self.closed)

    def _matrix(self, moieties: tuple[Moiety, ...]) -> Integers:
        weights = np.array([moiety.weights for moiety in moieties], np.int64)
        return weights.reshape(len(moieties), len(self.species))
