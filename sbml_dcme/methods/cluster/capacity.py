"""How many states the ranks can hold between them."""

import math

from sbml_dcme.machine import usable_memory
from sbml_dcme.solvers.petsc.system import LARGEST_INDEX
from sbml_dcme.solvers.petsc.team import Team
from sbml_dcme.statespace.capacity import Capacity
from sbml_dcme.statespace.rules import Rules

_BYTES_PER_STATE = 200
_BYTES_PER_TRANSITION = 36
_LARGEST_LOCAL_INDEX = 2**31 - 2


class TeamCapacity(Capacity):
    """The limit on states, the same on all ranks: the rank with the least memory sets it."""

    def __init__(self, team: Team, rules: Rules, max_states: int | None) -> None:
        super().__init__(rules, max_states)
        self._ranks = team.size
        self.memory = team.size * team.min(usable_memory())

    def limits_by_cause(self, transitions_per_state: float) -> dict[str, float]:
        packing = self.rules.packing
        counts = len(packing.limits) * packing.count_type.itemsize + 8 * packing.words
        each = _BYTES_PER_STATE + counts + _BYTES_PER_TRANSITION * transitions_per_state
        ranks = f"{self._ranks} rank{'s' * (self._ranks != 1)}"
        return {
            "the limit set by `max_states`": self.max_states or math.inf,
            f"all that fit in the {self.memory / 1e9:.1f} GB of {ranks}": self.memory / each,
            f"all that {ranks} can index": (
                self._ranks * _LARGEST_LOCAL_INDEX / (2 + transitions_per_state)
            ),
            "all that a PETSc built without --with-64-bit-indices can index": LARGEST_INDEX,
        }
