"""The user's limits on a truncation."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.errors import ModelError, Remedy, listing, unknown_name
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.names import find_id
from sbml_dcme.network.network import Network
from sbml_dcme.options import check_max_states, is_whole

WITHOUT_SIZES = Remedy("Give no `sizes`, so that they are chosen.", {"sizes": None})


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

    def unsized(self, most: int | None = None) -> "Limits":
        """The limits without the given sizes, and with `most` states unless the user set that."""
        return Limits(self.groups, (None,) * len(self.given), self.max_states or most)

    def allow(self, states: Integers) -> bool:
        """Whether all the rows of counts are within the given sizes."""
        levels = (states @ self.groups.open_weights.T).max(axis=0)
        return bool((levels <= self.with_given(levels)).all())

    def with_given(self, sizes: Sequence[int] | Integers) -> list[int]:
        """Our sizes, but the user's wherever one is given."""
        pairs = zip(sizes, self.given, strict=True)
        return [int(ours if given is None else given) for ours, given in pairs]


def limits_of(network: Network, options: Mapping[str, Any]) -> Limits:
    """The limits from `sizes` and `max_states`. A size for every MEG asks for the whole box."""
    groups, sizes = find_groups(network), options.get("sizes")
    given = tuple(given_sizes(sizes, network, groups))
    whole = sizes is not None and None not in given
    return Limits(groups, given, check_max_states(options.get("max_states")), whole)


def given_sizes(sizes: Any, network: Network, groups: Groups) -> list[int | None]:
    """The size that the user gave for each MEG, or None where it is ours to choose."""
    names = groups.names
    if sizes is None:
        return [None] * len(names)
    if hasattr(sizes, "items"):
        by_name = {}
        for word, size in sizes.items():
            name = find_id(word, {*names, *network.species}, network.names) or word
            if name not in names:
                raise _not_a_meg(name, network, groups)
            if name in by_name:
                raise ModelError(f"`sizes` names MEG {name} twice. Give it one size.")
            by_name[name] = size
        values = [by_name.get(name) for name in names]
    else:
        several = isinstance(sizes, Iterable) and not isinstance(sizes, str | bytes | set)
        values = list(sizes) if several else [sizes]
    if len(values) != len(names):
        which = f" ({listing(names)})" if names else ", since it is closed"
        raise ModelError(
            f"{len(values)} size(s) were given, but the model has {len(names)} MEG(s){which}. "
            "Give one size for each MEG, or give them by name."
        )
    for name, value in zip(names, values, strict=True):
        if value is not None and (not is_whole(value) or value < 0):
            raise ModelError(
                f"The size of MEG {name} must be a whole number and not negative, not {value!r}."
            )
    return [None if value is None else int(value) for value in values]


def _not_a_meg(name: Any, network: Network, groups: Groups) -> ModelError:
    if name in network.species:
        column = network.species.index(name)
        for moiety in groups.open:
            if moiety.weights[column]:
                return ModelError(
                    f"{name} is not a MEG but a part of MEG {moiety.name} ({moiety.formula}). "
                    f"Give the size of {moiety.name}."
                )
        return ModelError(f"{name} is not a MEG: a conservation law limits it. Give it no size.")
    return unknown_name("MEG", name, groups.names)
