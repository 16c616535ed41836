"""What the digits that a law loses in a subtraction can do to a result.

Two arguments apply, and the better counts. By the Markov chain tree theorem, errors of a relative
size e(x) in the rates out of each state x change no probability by more than about twice the sum
of e. And a rate that is off by q at x does no more harm than an exit of that rate.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, depends_on_time, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.precision import ORDINARY, is_right, may_lose_digits, rounding_of
from sbml_dcme.solvers.stationary import Stationary
from sbml_dcme.statespace.space import NEGATIVE, StateSpace
from sbml_dcme.statespace.transitions import Transitions

_UNDERFLOW = 1e-280
_DOUBTFUL = 0.5
"""With a relative error of this much, a firing may be impossible or only seem so."""
_SUSPECT = 1e-11
"""A larger relative error is checked with many digits, at the lowest counts first."""
_GRAVE = 1e-5
"""From this relative error on, a rate can spoil the first digits of a rare probability."""
_MOST_CHECKED, _MOST_CONFIRMED = 3000, 8
_LEBESGUE = 4
"""Interpolation at up to a hundred of Chebyshev's points magnifies their errors by less."""
_TIME_STEP = 2.0**-20
"""The relative change of the time by which a law's slope is measured."""


def rounding_error(
    space: StateSpace, transitions: Transitions, solution: Stationary
) -> tuple[float, str]:
    """The total variation error that lost digits may cause, and a sentence on the worst law."""
    lost = _lost(space.network, space.states)
    if not lost:
        return 0.0, ""
    chances, lasts = solution.probabilities, solution.classes >= 0
    errors = np.sum([own for own, _ in lost.values()], axis=0)
    doubtful = np.sum([own * ~(shares < _DOUBTFUL) for own, shares in lost.values()], axis=0)
    with np.errstate(all="ignore"):
        amounts = np.column_stack([lasts, errors * lasts, doubtful * ~lasts])
        times, wrong, strays = solution.accumulated(amounts).T
        # Each wrong firing before the reference costs at most the longest time again.
        longest = times[lasts].max() / np.fmax(1 - wrong[lasts].max(), 0.0)
        weights = np.where(lasts, np.fmax(chances, _UNDERFLOW) * longest, solution.sojourn)
        harms = {key: np.where(own > 0, weights * own, 0.0) for key, (own, _) in lost.items()}
    as_exits = sum(harm.sum() for harm in harms.values()) + strays[space.start]
    error = float(np.fmin(_by_trees(lost), as_exits))
    for channel, (sources, _) in hidden_firings(space, solution).items():
        # The proof checks that the rate times the time back is at most 1.
        harms[channel][sources] += chances[sources]
        error = min(error + float(chances[sources].sum()), 1.0)
    return error, _blame(space.network, space.states, harms, error)


def passage_rounding(
    space: StateSpace, times: Floats, stranded: Flags, arrives: float
) -> tuple[float, str]:
    """The same for a passage, as an estimate of the relative error.

    `times` has the mean time in each state, and `arrives` the chance of arriving. A rate that is
    lost in a `stranded` state may be what strands the process.
    """
    lost = _lost(space.network, space.states)
    if not lost:
        return 0.0, ""
    with np.errstate(all="ignore"):
        harms = {
            channel: np.where(own > 0, times * own, 0.0)
            + stranded * ~(shares < _DOUBTFUL) * max(1 - arrives, 0.0)
            for channel, (own, shares) in lost.items()
        }
        wrong = np.sum([harm.sum() for harm in harms.values()]) / max(arrives, _UNDERFLOW)
    error = float(np.fmin(_by_trees(lost), wrong))
    return error, _blame(space.network, space.states, harms, error)


class RateErrors(NamedTuple):
    """The most that any state's rates are off in all, and where they are off by a grave share."""

    rate: float = 0.0
    grave: float = 0.0
    cause: str = ""

    def or_worse(self, other: "RateErrors") -> "RateErrors":
        """What holds for both of two sets of states or times."""
        return max(self, other)._replace(grave=max(self.grave, other.grave))

    def plus(self, other: "RateErrors") -> "RateErrors":
        """What holds for two sets of laws together."""
        return RateErrors(self.rate + other.rate, self.grave + other.grave, max(self, other).cause)


def rate_errors(network: Network, states: NDArray[Any]) -> RateErrors:
    """The rate at which digits lost in the laws that read no time may lead a path astray."""
    if not (lost := _lost(network, states)):
        return RateErrors()
    harms = {channel: errors for channel, (errors, _) in lost.items()}
    rate = float(np.sum(list(harms.values()), axis=0).max())
    grave = np.sum([errors * ~(shares < _GRAVE) for errors, shares in lost.values()], axis=0).max()
    return RateErrors(rate, float(grave), _blame(network, states, harms))


def rate_errors_in_time(
    network: Network, channel: int, states: NDArray[Any], times: Floats, peaks: Floats
) -> RateErrors:
    """The same for a polynomial through a law's values at Chebyshev's points `times`.

    Ordinary rounding is relative to the `peaks`, the law's highest value at each state, and
    includes that of the time itself.
    """
    law, counts = network.laws[channel], dict(zip(network.species, states.T, strict=True))
    rates, errors = rounding_of(law, counts, times[:, None])
    if not (errors > ORDINARY * peaks).any():
        return RateErrors()
    with np.errstate(all="ignore"):
        later = evaluate(law, counts, times[:, None] * (1 + _TIME_STEP))
        ordinary = ORDINARY * (np.fmax(peaks, rates) + np.abs(later - rates) / _TIME_STEP)
    errors = _LEBESGUE * np.where(errors > ordinary, errors, 0.0).max(axis=0, initial=0.0)
    if not errors.any():
        return RateErrors()
    grave = errors[errors >= _GRAVE * peaks].max(initial=0.0)
    return RateErrors(float(errors.max()), float(grave), _blame(network, states, {channel: errors}))


def _blame(
    network: Network, states: NDArray[Any], harms: dict[int, Floats], error: float | None = None
) -> str:
    channel = max(harms, key=lambda channel: harms[channel].sum())
    state = states[harms[channel].argmax()]
    return (
        f"The law of reaction {network.channels[channel].reaction} subtracts nearly equal numbers, "
        f"as at {network.describe_state(state)}, and the digits lost may change the result"
        f"{'' if error is None else f' by {error:.1g}'}. Write it without the subtraction."
    )


def hidden_firings(space: StateSpace, solution: Stationary) -> dict[int, tuple[Flags, Floats]]:
    """By channel: where a rate lost altogether may lead out of a closed class, and its errors."""
    classes, hidden = solution.classes, {}
    for channel, (errors, shares) in _lost(space.network, space.states).items():
        if (vanished := ~(shares < _DOUBTFUL) & (classes >= 0)).any():
            targets = space.targets(channel)
            stays = (targets >= 0) & (classes[targets.clip(min=0)] == classes)
            vanished &= (targets != NEGATIVE) & ~stays
            if vanished.any():
                hidden[channel] = vanished, errors[vanished]
    return hidden


def relative_rounding(space: StateSpace) -> float:
    """By what share lost digits may change any probability or mean time, however small."""
    return _by_trees(_lost(space.network, space.states), np.inf)


def _lost(network: Network, states: NDArray[Any]) -> dict[int, tuple[Floats, Floats]]:
    """By channel that loses digits: its error at each state, and that as a share of its rate."""
    lost = {}
    for channel, law in enumerate(network.laws):
        if may_lose_digits(law) and not depends_on_time(law):
            found = rounding_of(law, dict(zip(network.species, states.T, strict=True)))
            rates, errors = (np.broadcast_to(part, len(states)) for part in found)
            errors = np.where(errors > ORDINARY * rates, errors, 0.0)
            if len(suspects := np.flatnonzero(errors > _SUSPECT * rates)):
                errors[suspects[_are_right(law, network, states[suspects], rates[suspects])]] = 0
            if errors.any():
                with np.errstate(all="ignore"):
                    lost[channel] = errors, np.where(errors > 0, errors / rates, 0.0)
    return lost


def _are_right(law: Expr, network: Network, states: NDArray[Any], rates: Floats) -> Flags:
    """Whether the rates at some states are shown to have only ordinary rounding."""
    names = sorted(symbols(law))
    counts = states[:, [network.species.index(name) for name in names]]
    rows, firsts, kinds = np.unique(counts, axis=0, return_index=True, return_inverse=True)
    right, wrong = np.zeros(len(rows), bool), 0
    for kind in np.argsort(rows.sum(axis=1), kind="stable")[:_MOST_CHECKED]:
        values = dict(zip(names, rows[kind].tolist(), strict=True))
        right[kind] = is_right(law, values, float(rates[firsts[kind]]))
        if (wrong := wrong + (not right[kind])) >= _MOST_CONFIRMED:
            break
    return right[kinds.ravel()]


def _by_trees(lost: dict[int, tuple[Floats, Floats]], most: float = 1.0) -> float:
    if not lost:
        return 0.0
    total = np.max([shares for _, shares in lost.values()], axis=0).sum()
    return float(np.expm1(2 * total / (1 - total))) if total < 0.25 else most
