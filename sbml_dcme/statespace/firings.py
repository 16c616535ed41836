"""Where a channel fires in a state space, with its rates and their slopes by a parameter.

`transitions.assemble` is the compiled way to the matrix of one set of constant laws. This is the
way for laws that must be evaluated again and again: at other times, for other values of the
parameters, or differentiated. A channel's *cases* are the different counts, among the states where
it can fire, of the species that its law reads. One evaluation per case serves all its firings.

A channel with bursts has a firing for each size. Its law may then also read `SIZE`, and `OR_MORE`,
which is 1 for the firing that stands for all the sizes that leave the space.
"""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import ModelError, Remedy
from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr
from sbml_dcme.statespace.space import NEGATIVE, StateSpace

SIZE, OR_MORE = "burst size", "or more"

slope_of = lru_cache(maxsize=4096)(derivative)


class ChannelCases:
    """The cases of a `channel` that fires from the states `sources`, for laws that `read` names.

    By source there are the `cases`. By case there are the `counts` of what is read, and one of its
    `states`. `more` has further values by source that tell cases apart.
    """

    def __init__(
        self,
        space: StateSpace,
        channel: int,
        read: Collection[str],
        sources: Integers,
        more: Mapping[str, Integers] | None = None,
    ) -> None:
        self.space, self.channel, self.sources = space, channel, sources
        species, states = space.network.species, space.states
        places = [place for place, name in enumerate(species) if name in read]
        places.sort(key=lambda place: np.ptp(states[:, place]))
        columns = {species[place]: states[self.sources, place] for place in places}
        columns |= more or {}
        table = np.array(list(columns.values())).reshape(len(columns), len(self.sources))
        first, self.cases = distinct_rows(table.T)
        self.counts = {name: column[first].astype(float) for name, column in columns.items()}
        self.states = self.sources[first]

    def rates(self, law: Expr, values: Mapping[str, Any], times: Floats | None = None) -> Floats:
        """A law by case (last axis), for values of the parameters and at an array of times."""
        when = np.zeros(()) if times is None else times
        rates = evaluate(law, {**values, **self.counts}, when[..., None])
        return np.broadcast_to(rates, (*when.shape, len(self.states)))

    def slopes(
        self, law: Expr, name: str, values: Mapping[str, Any], times: Floats | None = None
    ) -> Floats:
        """The derivative of `rates` by a parameter."""
        return self.rates(slope_of(law, name), values, times)

    def check(self, rates: Floats, times: Any, slack: float) -> None:
        """Raise `ModelError` if a rate is not finite, or is negative by more than `slack`."""
        wrong = ~((rates >= -slack) & (rates < 1e300))
        if not wrong.any():
            return
        *moment, case = np.argwhere(wrong)[0]
        network, rate = self.space.network, rates[(*moment, case)]
        when = "" if times is None else f"time {np.asarray(times)[tuple(moment)]:g} and "
        keep = "at 0 there with max(0, ...)" if rate < 0 else "finite with piecewise(...)"
        raise ModelError(
            f"The rate of reaction {network.channels[self.channel].reaction} is "
            f"{'negative' if rate < 0 else 'not finite'} ({rate:g}) at {when}the state "
            f"{network.describe_state(self.space.states[self.states[case]])}.",
            remedies=[Remedy(f"Keep it {keep}.")],
        )


class ChannelFirings(ChannelCases):
    """The firings of a channel that change the state, with their cases.

    By firing there are `sources`, `targets` (negative outside the space, as in
    `StateSpace.targets`) and the `sizes` of bursts.
    """

    def __init__(self, space: StateSpace, channel: int, read: Collection[str]) -> None:
        sources, self.targets, self.sizes, or_more = _firings(space, channel)
        more = {OR_MORE: or_more, SIZE: self.sizes} if SIZE in read else {}
        super().__init__(space, channel, read, sources, more)


def _firings(space: StateSpace, channel: int) -> Integers:
    """Rows of sources, targets and sizes of bursts, and whether the larger sizes count too."""
    network, states = space.network, space.states.astype(np.int64)
    if channel not in network.bursts:
        targets = space.targets(channel)
        sources = np.flatnonzero((targets != NEGATIVE) & (targets != np.arange(len(space))))
        return np.array([sources, targets[sources], 0 * sources, 0 * sources])
    if network.state_events:
        network.refuse_bursts("Beside an event that counts trigger, a likelihood")
    unit, highest, parts = network.burst_unit(channel), states.max(axis=0), list[Integers]()
    ends = states + network.least_changes[channel]
    sources = np.flatnonzero((ends >= 0).all(axis=1))
    while len(sources) or not parts:
        reached = ends[sources] + len(parts) * unit
        beyond = (reached > highest).any(axis=1)
        part = np.array([sources, space.locate(reached), 0 * sources + len(parts), beyond])
        parts.append(part[:, part[0] != part[1]])
        sources = sources[~beyond]
    return np.hstack(parts)
