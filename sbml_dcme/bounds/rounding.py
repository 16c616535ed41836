"""What the digits that a law loses in a subtraction can do to a steady state.

Two arguments apply, and the better counts. By the Markov chain tree theorem, errors of a relative
size e(x) in the rates out of each state x change no probability by more than about twice the sum
of e. And to first order, a rate that is off by q at x does no more harm than an exit of that rate.
"""

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.network.cancellation import may_lose_digits, rounding_of
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import NEGATIVE, StateSpace
from sbml_dcme.statespace.transitions import Transitions

_ORDINARY = 2.0**-45
"""A relative error up to this is the rounding that any law has."""
_FIRST_ORDER = 1e-3


def rounding_error(
    space: StateSpace, transitions: Transitions, solution: Stationary
) -> tuple[float, str]:
    """The total variation error that lost digits may cause, and a sentence on the worst law."""
    lost = _lost(space)
    if not lost:
        return 0.0, ""
    chances, classes = solution.probabilities, solution.classes
    with np.errstate(all="ignore"):
        longest = solution.accumulated(np.ones(len(space)))[classes >= 0].max()
        weights = 2 * (np.where(chances > 0, chances * longest, 0.0) + solution.sojourn)
        harms = {}
        for channel, (errors, shares) in lost.items():
            harms[channel] = np.where(errors > 0, weights * errors, 0.0)
            # A rate that is lost altogether may be the only way to some other states.
            if (vanished := ~(shares < 0.5)).any():
                targets = space.targets(channel)
                apart = (targets != NEGATIVE) & ((targets < 0) | (classes[targets] != classes))
                harms[channel] += np.where(vanished & apart, chances, 0.0)
    first_order = float(sum(harm.sum() for harm in harms.values()))
    error = min(_by_trees(lost), first_order if first_order < _FIRST_ORDER else 1.0)
    channel = max(harms, key=lambda channel: harms[channel].sum())
    network, state = space.network, space.states[harms[channel].argmax()]
    return error, (
        f"The law of reaction {network.channels[channel].reaction} subtracts nearly equal numbers, "
        f"as at {network.describe_state(state)}, and the digits lost may change the result by "
        f"{error:.1g}. Write it without the subtraction."
    )


def relative_rounding(space: StateSpace) -> float:
    """By what share lost digits may change any probability or mean time, however small."""
    return _by_trees(_lost(space), np.inf)


def _lost(space: StateSpace) -> dict[int, tuple[Floats, Floats]]:
    """By channel that loses digits: its error at each state, and that as a share of its rate."""
    network, lost = space.network, {}
    for channel, law in enumerate(network.laws):
        if may_lose_digits(law):
            rates, errors = rounding_of(law, network.species, space.states)
            errors = np.where(errors > _ORDINARY * rates, errors, 0.0)
            if errors.any():
                with np.errstate(all="ignore"):
                    lost[channel] = errors, np.where(errors > 0, errors / rates, 0.0)
    return lost


def _by_trees(lost: dict[int, tuple[Floats, Floats]], most: float = 1.0) -> float:
    if not lost:
        return 0.0
    total = np.max([shares for _, shares in lost.values()], axis=0).sum()
    return float(np.expm1(2 * total / (1 - total))) if total < 0.25 else most
