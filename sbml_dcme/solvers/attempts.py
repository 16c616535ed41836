"""The cost of an attempt to reach some states, and its chance of success, as proved bounds.

An *attempt* follows a chain until it reaches one of the `ends` or is given up, which it is at an
exit. It costs `costs` per unit of time, and `penalties` more if given up at a listed state.

Any rule for giving up serves a proof. Each Gauss-Seidel sweep of the two vectors puts giving up
off by some jumps, so the sweeps may stop at any point (Quatmann and Katoen 2018, "Sound value
iteration"). A few relaxation times are enough, however rare success is.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.compiling import kernel
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.pointers import pointers
from sbml_dcme.solvers.choice import choose
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.multilevel.system import MultilevelSystem

_FEW_STATES = 20_000
_SWEEPS = (24, 12, 18, 27, 40, 60, 90, 135)
"""Between two looks at the result, each forwards and backwards."""
_SETTLED = 0.6
_ROUNDING = 1e-6
"""Far more than these sums of positive numbers can lose."""


class Attempts(NamedTuple):
    """From each state, at most the mean `cost` and at least the `chance` of success."""

    cost: Floats
    chance: Floats


class StoppedChain(NamedTuple):
    """Rates between states and of exit. Every state can reach an exit or one of the `ends`."""

    rates: csr_array
    exits: Floats
    ends: Flags
    coordinates: Callable[[], np.ndarray]


def best_attempts(
    chain: StoppedChain,
    costs: Floats,
    penalties: Floats,
    merit: Callable[[Attempts], float],
    wide: bool,
) -> Attempts:
    """The attempts with the lowest `merit` that come at a fair price.

    `wide` says that a direct solve was too costly on a chain like this one.
    """
    plan, found = None, list[tuple[float, Attempts]]()
    if not wide or len(costs) <= _FEW_STATES:
        plan = choose(chain.rates, chain.coordinates())
    if plan is not None:
        stops = np.flatnonzero(chain.ends)
        system = DirectSystem(chain.rates, chain.exits, chain.coordinates(), stops=stops, plan=plan)
        arrivals = chain.rates @ chain.ends.astype(np.float64)
        return _rounded(chain, *system.accumulated(np.column_stack([costs, arrivals])).T)
    for attempts in _swept(chain, costs, penalties):
        found = [*found[-1:], (merit(attempts), attempts)]
        if len(found) > 1 and _SETTLED * found[0][0] <= found[1][0] < np.inf:
            break
    else:
        if iterated := _iterated(chain, costs):
            found.append((merit(iterated), iterated))
    return min(found, key=lambda pair: pair[0])[1]


def _swept(chain: StoppedChain, costs: Floats, penalties: Floats) -> Iterator[Attempts]:
    rates, ends = chain.rates, chain.ends
    totals = rates @ np.ones(len(costs)) + chain.exits
    stays = np.where(ends | (totals == 0), 0.0, 1 / totals)
    pairs = np.column_stack([np.where(ends, 0.0, penalties), ends]).ravel()
    graph = rates.indptr.astype(np.int64), rates.indices.astype(np.int32, copy=False), rates.data
    for count in _SWEEPS:
        _sweep((*graph, stays, costs, pairs), len(costs), count)
        yield _rounded(chain, pairs[::2], pairs[1::2])


def _iterated(chain: StoppedChain, costs: Floats) -> Attempts | None:
    """Attempts that go on until an exit, for chains too stiff for sweeps."""
    stops = np.flatnonzero(chain.ends)
    system = MultilevelSystem(chain.rates, chain.exits, chain.coordinates(), stops=stops)
    try:
        cost, failure = system.accumulated_bound(np.column_stack([costs, chain.exits])).T
    except ConvergenceError:
        return None
    return _rounded(chain, cost, np.fmax(1 - failure, 0.0))


def _rounded(chain: StoppedChain, cost: Floats, chance: Floats) -> Attempts:
    chance = np.where(chance > 1e-270, chance * (1 - _ROUNDING), 0.0)
    return Attempts(cost * (1 + _ROUNDING), np.where(chain.ends, 1.0, chance))


@kernel
def _sweep(arrays: tuple[np.ndarray, ...], states: int, count: int) -> None:
    """Let each state take one more jump before its attempt goes on as its successor's does."""
    starts, targets, rates, stays, costs, pairs = pointers(arrays)
    half = (states + 1) // 2
    for turn in range(2 * count):
        for step in range(states):
            # The two halves go side by side, as each state waits for the one before it.
            place = step // 2 + step % 2 * half
            state = place if turn % 2 else states - 1 - place
            if stays[state] > 0:
                cost, chance = costs[state], 0.0
                for jump in range(starts[state], starts[state + 1]):
                    cost += rates[jump] * pairs[2 * targets[jump]]
                    chance += rates[jump] * pairs[2 * targets[jump] + 1]
                chance *= stays[state]
                pairs[2 * state] = cost * stays[state]
                pairs[2 * state + 1] = chance if chance > 1e-280 else 0.0
