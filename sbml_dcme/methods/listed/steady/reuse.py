"""The state space and elimination order of one solve, kept for a network with other values."""

from collections.abc import Sequence

import numpy as np

from sbml_dcme.errors import ModelError
from sbml_dcme.meg.groups import Groups
from sbml_dcme.network.network import Network
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions, assemble


class Reuse:
    """The latest space, listed from its network's initial state, with its pattern of transitions.

    A network with the same start whose transitions on that space have the same pattern, and lead
    nowhere else, reaches exactly the same states.
    """

    def __init__(self) -> None:
        self._space: StateSpace | None = None
        self._pattern: tuple[np.ndarray, ...] = ()
        self._plan: object = None

    def keep(self, space: StateSpace, transitions: Transitions, plan: object) -> None:
        """Remember a solve."""
        self._space, self._plan = space, plan
        self._pattern = (transitions.rates.indptr, transitions.rates.indices)

    def chain(
        self, network: Network, groups: Groups, sizes: Sequence[int]
    ) -> tuple[StateSpace, Transitions] | None:
        """What listing and assembling would give, if the space that we hold is the right one."""
        if space := self._adopted(network, groups, sizes):
            try:
                transitions = assemble(space)
            except ModelError:  # the law may be invalid only at states that it cannot reach
                pass
            else:
                pattern = (transitions.rates.indptr, transitions.rates.indices)
                if transitions.complete and all(map(np.array_equal, pattern, self._pattern)):
                    return space, transitions
        self._space, self._pattern, self._plan = None, (), None
        return None

    def plan_for(self, space: StateSpace) -> object:
        """The solver's plan, if `space` came from `chain`."""
        return self._plan if self._space is not None and space.keys is self._space.keys else None

    def _adopted(self, network: Network, groups: Groups, sizes: Sequence[int]) -> StateSpace | None:
        old = self._space
        if old is None or (old.groups, old.sizes) != (groups, tuple(sizes)):
            return None
        same = (
            np.array_equal(old.network.changes, network.changes)
            and np.array_equal(old.states[old.start], starting_state(network))
            and bool(old.network.state_events) == bool(network.state_events)
        )
        return old.with_network(network) if same else None
