"""How many states the ranks can hold between them."""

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
        self._memory = team.size * team.min(usable_memory() // team.ranks_on_node)

    def check(self, states: int, transitions_per_state: float) -> None:
        """Raise `StateSpaceTooLargeError` if so many states are too many."""
        packing = self._rules.packing
        counts = len(packing.limits) * packing.count_type.itemsize + 8 * packing.words
        each = _BYTES_PER_STATE + counts + _BYTES_PER_TRANSITION * transitions_per_state
        ranks = f"{self._ranks} rank{'s' * (self._ranks != 1)}"
        limits = {
            "the limit set by max_states": self._max_states or states,
            f"all that fit in the {self._memory / 1e9:.1f} GB of {ranks}": self._memory / each,
            f"all that {ranks} can index": (
                self._ranks * _LARGEST_LOCAL_INDEX / (2 + transitions_per_state)
            ),
            "all that a PETSc built without --with-64-bit-indices can index": LARGEST_INDEX,
        }
        for which, limit in limits.items():
            if states > limit:
                raise self._refusal(int(limit), which)
