"""How many states fit in memory, and the refusal when there are more."""

import math
from collections import defaultdict

from sbml_dcme.errors import Remedy, StateSpaceTooLargeError
from sbml_dcme.machine import usable_memory
from sbml_dcme.statespace.basis import independent_columns
from sbml_dcme.statespace.rules import Rules

_BYTES_PER_STATE = 180
_BYTES_PER_TRANSITION = 45
"""What the leanest whole solve takes beside the counts, not only the enumeration."""

_FEW_VALUES = 4
_LARGEST_INDEX = 2**31 - 2

FEWER_SPECIES = Remedy(
    "To need fewer states, hold abundant species constant with `fixed`. A steady state or a time "
    "course can also be limited to the species that matter, with `keep`."
)


class Capacity:
    """The limit on states: `max_states` if it is given, and what memory can hold."""

    def __init__(self, rules: Rules, max_states: int | None) -> None:
        self.rules, self.max_states = rules, max_states
        self.memory = usable_memory()

    def most(self, transitions_per_state: float) -> int:
        """The most states that are allowed and fit."""
        return int(min(self.limits_by_cause(transitions_per_state).values()))

    def check(self, states: int, transitions_per_state: float) -> None:
        """Raise `StateSpaceTooLargeError` if so many states are too many."""
        if states > self.most(transitions_per_state):
            raise self._refusal(*self.limit(transitions_per_state))

    def limit(self, transitions_per_state: float) -> tuple[int, str]:
        """The most states, and in words what sets that number."""
        which, most = min(
            self.limits_by_cause(transitions_per_state).items(), key=lambda pair: pair[1]
        )
        return int(most), which

    def limits_by_cause(self, transitions_per_state: float) -> dict[str, float]:
        packing = self.rules.packing
        counts = len(packing.limits) * (packing.count_type.itemsize + 4) + 24 * packing.words
        fitting = fitting_states(self.memory, counts, transitions_per_state)
        return {
            "the limit set by `max_states`": self.max_states or math.inf,
            f"all that fit in {self.memory / 1e9:.2f} GB of memory": fitting,
        }

    def _refusal(self, limit: int, which: str) -> StateSpaceTooLargeError:
        rules = self.rules
        shares = _log_shares(rules)
        total = sum(shares.values())
        most = f"{round(10**total):,}" if total < 9 else f"about 1e{math.ceil(total)}"
        message = f"The model has more than {limit:,} states, {which}; it may have up to {most}."
        remedies = [FEWER_SPECIES]
        if shares:
            driver = max(shares, key=lambda index: shares[index])
            name, ceiling = rules.moieties[driver].name, rules.ceilings[driver]
            if driver < len(rules.sizes):
                message += f" MEG {name}, with size {ceiling:,}, adds the most."
                advice = "If you gave its size, give a smaller one or none."
            else:
                message += (
                    f" The conserved group {name}, with {ceiling:,} molecules, adds the most."
                )
                advice = "Lower its counts with `initial` or `molecules_per_unit`."
            remedies.insert(0, Remedy(advice))
        error = StateSpaceTooLargeError(message, remedies=remedies)
        error.limit = limit
        return error


def fitting_states(memory: float, bytes_of_counts: int, transitions_per_state: float) -> float:
    """How many states can be solved in so many bytes."""
    each = _BYTES_PER_STATE + bytes_of_counts + _BYTES_PER_TRANSITION * transitions_per_state
    return min(memory / each, _LARGEST_INDEX / max(4, transitions_per_state))


def most_states(rules: Rules) -> float:
    """A quick count that is exact for independent species and otherwise errs on the high side."""
    return 10.0 ** min(300, sum(_log_shares(rules).values()))


def wide_dimensions(rules: Rules) -> int:
    """How many independent counts can take more than a few values."""
    return int((rules.packing.limits[independent_columns(rules.changes)] > _FEW_VALUES).sum())


def _log_shares(rules: Rules) -> dict[int, float]:
    """By moiety, log10 of the most combinations of the independent species that it limits most."""
    members = defaultdict(list)
    for species in independent_columns(rules.changes):
        limit, moiety = min(rules.limits(species))
        members[moiety].append(limit)
    return {
        moiety: math.log10(
            min(math.comb(max(limits) + len(limits), len(limits)), math.prod(n + 1 for n in limits))
        )
        for moiety, limits in members.items()
    }
