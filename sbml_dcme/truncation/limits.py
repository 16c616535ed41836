"""The user's limits on a truncation."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.meg.groups import Groups


@dataclass(frozen=True)
class Limits:
    """What the user allows: the size of each MEG, or None where it is ours, and the most states.

    With `whole`, all the states within the given sizes are listed.
    """

    groups: Groups
    given: tuple[int | None, ...]
    max_states: int | None = None
    whole: bool = False

    @cached_property
    def free(self) -> Flags:
        """Which MEGs may grow."""
        return np.array([size is None for size in self.given], bool)

    def allow(self, states: Integers) -> bool:
        """Whether all the rows of counts are within the given sizes."""
        levels = (states @ self.groups.open_weights.T).max(axis=0)
        return bool((levels <= self.with_given(levels)).all())

    def with_given(self, sizes: Sequence[int] | Integers) -> list[int]:
        """Our sizes, but the user's wherever one is given."""
        pairs = zip(sizes, self.given, strict=True)
        return [int(ours if given is None else given) for ours, given in pairs]
