"""The derivatives of a solved truncation's probabilities by parameters.

From p Q = 0 follows dp Q = -p dQ, which the factorization of Q solves. dQ comes from the slopes of
the laws. A firing *opens* if its law is 0 and its slope is not, as when a rate constant is 0: it
may lead to states that the solve had no reason to list.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.methods.listed.steady.slopes import NoDerivativeError, Slopes
from sbml_dcme.methods.listed.steady.solved import Landscape
from sbml_dcme.network.expression import ZERO, symbols
from sbml_dcme.statespace.bursts import Bursts
from sbml_dcme.statespace.firings import ChannelFirings
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.special import Firings


class Firing(NamedTuple):
    """Where a channel's slope is not 0: the states, the slope there, and where it leads."""

    channel: int
    sources: NDArray[np.intp]
    slopes: Floats
    targets: NDArray[np.int32]


class ChangingFirings:
    """The firings whose rates change, in one space. Those of bursts are kept apart."""

    def __init__(self, space: StateSpace) -> None:
        self._space = space
        self._known: dict[int, ChannelFirings] = {}

    def __call__(self, parameter: Slopes) -> Iterator[Firing]:
        space = self._space
        for channel, slope in parameter.by_channel.items():
            if channel in space.network.bursts:
                continue
            if channel not in self._known:
                read = symbols(space.network.channels[channel].law)
                self._known[channel] = ChannelFirings(space, channel, read)
            own = self._known[channel]
            values = own.rates(slope, {})[own.cases]
            changes = values != 0
            yield Firing(channel, own.sources[changes], values[changes], own.targets[changes])

    def opening(self, parameter: Slopes) -> Iterator[Firing]:
        """Those of the firings that open."""
        for channel, sources, slopes, targets in self(parameter):
            closed = self._space.evaluate(self._space.network.laws[channel])[sources] == 0
            if closed.any():
                yield Firing(channel, sources[closed], slopes[closed], targets[closed])

    def bursts(self, parameter: Slopes) -> Iterator[tuple[sparse.csr_array, Firings]]:
        """Parts that add up to the derivatives of the bursts' rates and of their exits."""
        space, network = self._space, self._space.network
        for channel, burst in network.bursts.items():
            if channel not in parameter.by_channel and channel not in parameter.by_size:
                continue
            law = space.evaluate(network.laws[channel])
            often = space.evaluate(parameter.by_channel.get(channel, ZERO))
            larger = np.where(law > 0, space.evaluate(parameter.by_size.get(channel, ZERO)), 0.0)
            opens = np.where(law > 0, (larger != 0) & (space.evaluate(burst.mean) == 0), often != 0)
            for state in np.flatnonzero(opens | ~np.isfinite(often + larger))[:1]:
                raise NoDerivativeError(
                    parameter.name,
                    f"the bursts of reaction {network.channels[channel].reaction} set in or have "
                    f"no finite slope at {network.describe_state(space.states[state])}",
                )
            for rates, by_size in ((often, False), (law * larger, True)):
                if rates.any():
                    bursts = Bursts(space.rules, network, channel, space.states, rates != 0)
                    yield bursts.firings(rates, slopes=by_size)


class Response(NamedTuple):
    """`changes` has a row per state and a column per parameter.

    `cut` is the largest share of any parameter's derivative that lies at the exits.
    """

    changes: Floats
    cut: float


def response(
    truncation: Landscape, parameters: Sequence[Slopes], firings: ChangingFirings
) -> Response:
    """The derivative of each probability. The space must list where the opening firings lead."""
    space, solution = truncation.space, truncation.solution
    weights = [solution.probabilities, *([solution.sojourn] if solution.sojourn.any() else [])]
    flows = np.zeros((len(weights), len(parameters), len(space)))
    cut = 0.0
    for column, parameter in enumerate(parameters):
        changed = list(firings(parameter))
        for flow, weight in zip(flows[:, column], weights, strict=True):
            cut = max(cut, _add_flows(flow, weight, changed, space, parameter.name))
        for rates, exits in firings.bursts(parameter):
            for flow, weight in zip(flows[:, column], weights, strict=True):
                moved = weight @ rates - weight * rates.sum(axis=1)
                blocked = np.abs(weight[exits.source] * exits.rate).sum()
                flow += moved
                cut = max(cut, blocked / (blocked + (weight @ abs(rates)).sum() or 1.0))
    changes = solution.response(*(flow.T for flow in flows))
    totals = np.abs(changes).sum(axis=0)
    edge = np.abs(changes[truncation.transitions.edge]).sum(axis=0)
    # Where a derivative is 0, its rounding errors follow the probabilities, and are small here.
    return Response(changes, (edge / np.where(totals > 0, totals, 1)).max(initial=cut))


def _add_flows(
    flow: Floats, weights: Floats, changed: list[Firing], space: StateSpace, name: str
) -> float:
    """Add `weights` dQ to `flow`. Returns the share of it that leaves the states."""
    blocked = total = 0.0
    for channel, sources, slopes, targets in changed:
        amounts = weights[sources] * np.where(weights[sources] > 0, slopes, 0.0)
        for state in sources[~np.isfinite(amounts)][:1]:
            raise NoDerivativeError(
                name,
                f"the rate of reaction {space.network.channels[channel].reaction} has no finite "
                f"slope at {space.network.describe_state(space.states[state])}",
            )
        inside = targets >= 0
        flow += np.bincount(targets[inside], amounts[inside], len(flow))
        flow[sources[inside]] -= amounts[inside]
        blocked += np.abs(amounts[~inside]).sum()
        total += np.abs(amounts).sum()
    return blocked / (total or 1.0)
