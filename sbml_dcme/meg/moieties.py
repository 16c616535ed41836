"""The moieties of a network, from its stoichiometry.

A closed moiety is a minimal set of weights that every channel and event conserves. The species that
are in none are *unbounded*, and MEGs must cover them. A MEG is conserved by the *conversions*, the
channels that both use up and make something. Where conversions gain or lose mass, some are set
aside like syntheses and degradations: reversible ones and those of few molecules go last.

The weights are exact integers that depend only on the stoichiometry and the events. A conversion
that would need a weight above `_HEAVIEST_IN_MEG` has its two sides in separate MEGs. An event that
sets a count opens its moiety, unless its assignments cancel term by term. Of very many moieties, a
few that cover all the species are listed.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.meg.cone import cover, covering_rays, exact_rays, support
from sbml_dcme.meg.groups import Groups, Moiety
from sbml_dcme.network.algebra import linear_terms
from sbml_dcme.network.expression import Expr, symbol
from sbml_dcme.network.network import Network
from sbml_dcme.network.text import weighted_sum

_HEAVIEST_IN_MEG = 1000
"""A conversion that needs a larger weight is set aside: most levels would hold no state."""


def find_groups(network: Network) -> Groups:
    """The closed moieties and the MEGs, each in the order of the species that name them."""
    if not network.species:
        return Groups((), (), ())
    changes = network.averaged.changes
    return _groups(network.species, changes.tobytes(), _event_rows(network).tobytes())


@lru_cache(maxsize=16)
def _groups(species: tuple[str, ...], change_bytes: bytes, event_bytes: bytes) -> Groups:
    changes, events = (
        np.frombuffer(data, np.int64).reshape(-1, len(species))
        for data in (change_bytes, event_bytes)
    )
    closed = exact_rays(np.vstack([changes, events]))
    bounded = support(closed)
    if len(closed) > 2 * len(species):
        closed = closed[cover(closed > 0, bounded)]
    megs = closed[:0] if bounded.all() else _megs(changes, ~bounded)
    made = support(changes[(changes >= 0).all(axis=1)])
    mass = closed.sum(axis=0) + megs.sum(axis=0)
    taken: set[str] = set()
    open_moieties = _named(species, megs, [~made, mass], bounded, taken)
    return Groups(species, open_moieties, _named(species, closed, [mass], ~bounded, taken))


def _megs(changes: Integers, unbounded: Flags) -> Integers:
    conversions = changes[(changes > 0).any(axis=1) & (changes < 0).any(axis=1)]
    known = {row.tobytes() for row in conversions}
    one_way = np.array([(-row).tobytes() not in known for row in conversions], bool)
    used = np.minimum(-conversions.clip(max=0).sum(axis=1), 9)
    made = np.minimum(conversions.clip(min=0).sum(axis=1), 9)
    return covering_rays(conversions, 100 * one_way + 10 * made + used, unbounded, _HEAVIEST_IN_MEG)


def _event_rows(network: Network) -> Integers:
    """Equations on the weights that together prove that no event changes a level.

    An event that assigns values from its trigger time undoes what another has since done to the
    same species. So every event must also conserve the part of a level that this one assigns.
    """
    rows: list[Integers] = []
    events: list[Any] = [*network.state_events, *network.timed_events]
    for event in events:
        by_term: dict[Expr, Integers] = defaultdict(
            lambda: np.zeros(len(network.species), np.int64)
        )
        for name, value in event.assignments:
            if name not in network.species:
                continue
            terms = linear_terms(value)
            if not all(factor.is_integer() and abs(factor) < 2**31 for factor in terms.values()):
                terms = {value: 1.0}
            for term, factor in (*terms.items(), (symbol(name), -1.0)):
                by_term[term][network.species.index(name)] += int(factor)
        rows.extend(by_term.values())
    assigners = defaultdict(list)
    for place, event in enumerate(events):
        for name, _ in event.assignments if getattr(event, "uses_trigger_values", False) else ():
            assigners[name].append(place)
    parts: dict[tuple[int, ...], int] = {}
    part_of = np.array([parts.setdefault(tuple(assigners[s]), len(parts)) for s in network.species])
    split = [row * (part_of == part) for row in rows for part in np.unique(part_of[row != 0])]
    return np.array(split, np.int64)


def _named(
    species: tuple[str, ...],
    rays: Integers,
    tie_breaks: list[Integers | Flags],
    foreign: Flags,
    taken: set[str],
) -> tuple[Moiety, ...]:
    """Name each ray after its lightest species whose name is free. Later tie breaks count more."""
    named = []
    for ray in sorted(rays, key=lambda ray: (np.count_nonzero(ray), *(ray == 0), *ray)):
        ranking = [index for index in np.lexsort([*tie_breaks, ray, foreign]) if ray[index]]
        first = next((index for index in ranking if species[index] not in taken), ranking[0])
        name = species[first]
        if name in taken:
            numbered = (f"{name}_{number}" for number in count(2))
            name = next(new for new in numbered if new not in taken and new not in species)
        taken.add(name)
        ranking.sort(key=lambda index: (index != first, ray[index], species[index]))
        formula = weighted_sum((species[index], int(ray[index])) for index in ranking)
        named.append((first, Moiety(name, tuple(ray.tolist()), formula)))
    return tuple(moiety for _, moiety in sorted(named, key=lambda pair: pair[0]))
