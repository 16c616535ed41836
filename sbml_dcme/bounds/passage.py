"""Proved intervals for the probability and the mean time of a passage to a target.

The solve follows the network while it is in *hopeful* states, those with a path to the target among
the listed ones. It *escapes* by an exit, or to a state from which only an exit could lead to the
target. What escapes arrives with a chance from 0 to 1, and takes a further mean time from 0 to the
bound of `return_times`. If any of the probability is caught for good, the mean is infinite.
"""

from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import NoProofError
from sbml_dcme.bounds.drift.verification import DriftCondition
from sbml_dcme.bounds.return_times import Listed, ReturnTimes, longest_time
from sbml_dcme.bounds.rounding import relative_rounding
from sbml_dcme.network.expression import ONE, Expr
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.classes import reaching
from sbml_dcme.statespace.space import StateSpace
from sbml_dcme.statespace.transitions import Transitions

_UNDERFLOW = 1e-280
_EPSILON = float(np.finfo(float).eps)


class PassageBound(NamedTuple):
    """The lowest and highest `probability` and `mean`. The mean is NaN where `reason` says why.

    `per_exit` has each exit's part of the wider of the two intervals, as a share of its low end.
    """

    probability: tuple[float, float]
    mean: tuple[float, float]
    per_exit: Floats
    reason: str = ""

    def error(self, probability: float, mean: float) -> float:
        """The larger relative error that these two answers can have, or NaN without a proof."""
        answers, ends = np.array([[probability], [mean]]), np.array([self.probability, self.mean])
        with np.errstate(all="ignore"):
            errors = np.where(answers == ends, 0.0, np.abs(answers / ends - 1))
        return float(errors.max())


def passage_bound(
    network: Network,
    space: StateSpace,
    transitions: Transitions,
    target: Expr,
    times: Floats,
    *,
    start: Floats | None = None,
    is_exact: bool = True,
    strands_for_good: bool = False,
) -> PassageBound:
    """The intervals for a network, from the states and rates of the one that stops at `target`.

    `times` has the mean time spent in each hopeful state from the probabilities `start` (by default
    the space's first seed), and 0 elsewhere; they are exact if a direct solver gave them.
    `strands_for_good` says that it is proved that no state that is not hopeful leads to the target.
    """
    rates, exits, inside = transitions.rates, transitions.exits, space.evaluate(target) != 0
    hopeful = reaching(rates, inside) & ~inside
    caught = ~hopeful & ~inside
    if not strands_for_good:
        caught &= ~reaching(rates, transitions.leaving > 0)
    stranded = ~(hopeful | inside | caught)
    lost, inflow = relative_rounding(space), rates.T @ times
    if not (np.isfinite(times).all() and lost < 1):
        reason = "The mean time is above 1e308, the largest number that can be stored."
        if lost >= 1:
            reason = "A rate law subtracts nearly equal numbers, and loses too many digits."
        return PassageBound((0.0, 1.0), (np.nan, np.nan), np.full(len(exits), np.nan), reason)
    start = 1.0 * (np.arange(len(space)) == space.start) if start is None else start
    inflow += start
    escapes = (times[exits.source] + _UNDERFLOW * times.max()) * exits.rate * hopeful[exits.source]
    residual = np.zeros(len(times))
    if not is_exact:
        outflow = times * (rates @ np.ones(len(times)) + transitions.leaving)
        rounding = (np.diff(rates.indptr).max() + 3) * _EPSILON * (inflow + outflow)
        residual[hopeful] = (np.abs(inflow - outflow) + rounding)[hopeful]
    arrives, doubt = float(inflow[inside].sum()), float(residual.sum())
    most = arrives + escapes.sum() + inflow[stranded].sum() + doubt
    probability = max(arrives - doubt, 0.0) * (1 - lost), min(float(most) * (1 + lost), 1.0)
    with np.errstate(all="ignore"):
        per_exit = escapes / max(arrives, _UNDERFLOW)
        if reaching(rates, caught)[start > 0].any():
            return PassageBound(probability, (np.inf, np.inf), per_exit)
        if not len(exits):
            waits = (
                0.0 if is_exact else longest_time(space, rates, ~hopeful, 1.0 * hopeful, hopeful)
            )
            later, further, doubt = escapes, 0.0, doubt * waits
        else:
            try:
                listed, condition = (
                    Listed(space, transitions, times),
                    DriftCondition(ONE, network.bind(target)),
                )
                bound = ReturnTimes(network, listed, np.zeros(0, np.intp), condition)
                ways = bound.at(exits.destination) + bound.overshoots(space, exits)
                later = np.where(escapes > 0, escapes * ways, 0.0)
            except NoProofError as refusal:
                return PassageBound(probability, (np.nan, np.nan), per_exit, str(refusal))
            further, doubt = (
                float(flows[flows > 0] @ bound.at(space.states[flows > 0]))
                for flows in (inflow * stranded, residual)
            )
        mean = float(times.sum())
        longest = (mean + float(later.sum()) + further + doubt) * (1 + lost)
        per_exit = np.fmin(later / max(mean, _UNDERFLOW), 1.0)
    if not longest < np.inf:
        reason = "The proof found no limit to the time that the passage may spend at higher counts."
        return PassageBound(probability, (np.nan, np.nan), per_exit, reason)
    return PassageBound((1.0, 1.0), (max(mean - doubt, 0.0) * (1 - lost), longest), per_exit)
