"""Whether the probability that leaves a passage's states has left the target behind for good.

That more states change nothing is no evidence: an epidemic in a large population takes very many
states to turn round. Probability *runs away* through an exit if some counts grow without end from
there, and the laws rule out the target for as long as those counts stay high. The first is judged
by simulated paths and the rate equations, and the second is proved.
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Flags, Integers
from sbml_dcme.bounds.reachability import is_ruled_out
from sbml_dcme.methods.listed.passage.absorption import Passage
from sbml_dcme.network.expression import apply, substitute, symbol
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.modes import escaping_species

_MOST_ROUTES = 32
"""Each route costs some simulated paths. More than these are left in doubt."""
_PATHS = 8


class Runaway(NamedTuple):
    """The species seen to grow without end, and the chance of the exits not shown to run away."""

    species: list[str]
    undecided: float


def runaway(passage: Passage, limits: Limits, negligible: float, patient: bool) -> Runaway:
    """Examine the routes out of the states, the likeliest first, until the rest is `negligible`.

    The exits of one *route* have similar amounts of what grows, and lack the same other species.
    """
    space, network = passage.space, passage.space.network
    flows = passage.absorption.times * passage.truncation.transitions.leaving
    states, flows = space.states[flows > 0].astype(np.int64), flows[flows > 0]
    found: dict[str, None] = {}
    for _ in range(_MOST_ROUTES):
        if not flows.sum() > negligible:
            break
        first = states[flows.argmax()]
        names = escaping_species(network, passage, limits, patient, np.tile(first, (_PATHS, 1)))
        found |= dict.fromkeys(names)
        grows = np.isin(network.species, names)
        alike = ((states == 0) == (first == 0))[:, ~grows].all(axis=1)
        alike &= 2 * states[:, grows].sum(axis=1) >= first[grows].sum()
        if not (names and _leaves_behind(passage, states[alike], grows, first)):
            break
        states, flows = states[~alike], flows[~alike]
    return Runaway(list(found), float(flows.sum()))


def _leaves_behind(passage: Passage, origins: Integers, grows: Flags, least: Integers) -> bool:
    """Whether the target is ruled out while the growing counts are at least those of `least`."""
    network, groups = passage.space.network, passage.space.groups
    high = {
        name: apply("max", symbol(name), max(float(count), 1.0))
        for name, count, is_growing in zip(network.species, least, grows, strict=True)
        if is_growing
    }
    held = network.with_laws(substitute(law, high) for law in network.laws)
    return is_ruled_out(held, groups, substitute(passage.target, high), origins, reached=False)
