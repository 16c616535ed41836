"""The probability of having arrived, over time, with a proved error bound."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, warn
from sbml_dcme.meg.groups import Groups
from sbml_dcme.methods.listed.course.follow import Follower, Moment, Record
from sbml_dcme.methods.listed.passage.absorption import Passage
from sbml_dcme.methods.listed.passage.moments import Moments
from sbml_dcme.methods.start import Start
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr
from sbml_dcme.network.network import Network
from sbml_dcme.solvers.transient.arrival import SMALLEST, arrival
from sbml_dcme.statespace.bursts import Bursts
from sbml_dcme.statespace.space import space_of
from sbml_dcme.statespace.transitions import Transitions, assemble
from sbml_dcme.truncation.limits import Limits
from sbml_dcme.truncation.refinement import Refinement
from sbml_dcme.truncation.states import Solved
from sbml_dcme.truncation.tightening import Tightening

_POINTS = 51
_MOST_BURST_SOURCES = 1000
_MOST_RETRIES = 3
_MOST_GROWN = 2_000_000


def cdf_table(times: Floats, probability: object, density: object, bound: object) -> pd.DataFrame:
    """The table of `FirstPassage.cdf`."""
    columns = {"probability": probability, "density": density, "error_bound": bound}
    return pd.DataFrame(columns, index=pd.Index(times, name="time"), dtype=float)


def default_times(mean: float, sd: float) -> Floats:
    """Round times that cover nearly all arrivals."""
    reach = mean + 4 * sd
    if not 0 < reach < 1e250:
        return np.linspace(0, 1, _POINTS)
    unit = 10.0 ** np.floor(np.log10(reach)) / 2
    return np.linspace(0, np.ceil(reach / unit) * unit, _POINTS)


def constant_cdf(moments: Moments, times: Floats, tol: float, chosen: bool) -> pd.DataFrame:
    """The table for constant rates.

    At `chosen` times `tol` is relative to each probability, and at the default ones to the last.
    What runs away fills the sinks at any size. The bound must count it, but little of it comes
    back, and the table then has an `error_estimate` too.
    """
    passage, later = moments.passage, times > 0
    returning = moments.error * moments.probability if math.isinf(moments.mean) else 1.0
    returning = 1.0 if moments.doubt else returning
    table = cdf_table(times, 0.0, 0.0, 0.0)
    first_jumps = passage.start @ passage.truncation.transitions.rates
    table.loc[~later, "density"] = first_jumps[passage.inside].sum()
    if not later.any():
        return table
    found = _Arrivals(passage, times[later], tol, chosen, returning)
    if not moments.doubt:
        limits = passage.truncation.limits
        most = min(limits.max_states or math.inf, max(_MOST_GROWN, len(passage)))
        refinement = Refinement(
            passage.space.network, replace(limits, max_states=int(most)), tol / 2
        )
        refinement.seeds = np.vstack(
            [passage.space.seeds[:1], passage.space.states[passage.start > 0]]
        )
        refinement.keep_states(passage)
        found = refinement.run(
            lambda one: _Arrivals(passage.on(one), times[later], tol, chosen, returning), found
        ).solved
    result, sunk = found.result, found.result.sinks.sum(axis=1)
    bound = np.minimum(sunk + result.error, 1.0)
    table.loc[later] = np.column_stack([result.probability, result.density, bound])
    if ((sunk > tol * found.scale) & (sunk > returning)).any():
        table["error_estimate"] = 0.0
        table.loc[later, "error_estimate"] = np.minimum(sunk, returning) + result.error
    return table


class _Arrivals(Solved):
    """The arrivals by some times. Its error is what has left the states and may yet come back."""

    searches = False

    def __init__(
        self, passage: Passage, times: Floats, tol: float, chosen: bool, returning: float
    ) -> None:
        self.truncation, self.weights = passage.truncation, passage.weights
        result = arrival(passage.chain(), passage.inside, passage.start, times, tol / 2, chosen)
        chances = result.probability if chosen else result.probability[-1]
        self.result, self.scale = result, np.maximum(chances, SMALLEST / tol)
        sunk = result.sinks.sum(axis=1) - result.error
        self.estimate = float((np.minimum(sunk, returning) / self.scale).max(initial=0.0))


def varying_cdf(
    network: Network, limits: Limits, target: Expr, start: Start, times: Floats, tol: float
) -> tuple[pd.DataFrame, Record]:
    """The table for a network that stops at the target and depends on time, and what it took.

    `tol` is relative to the last probability, and a miss by more than rounding gives a warning.
    """
    absolute: float | None = tol / 100
    earlier = math.inf
    tightening = Tightening(tol / 100, gain=1, rounds=_MOST_RETRIES)
    while absolute:
        follower = Follower(network, limits, absolute)
        moments = follower.moments(start.states, start.probabilities, times)
        *columns, roundings = np.transpose(
            [_reading(moment, limits.groups, target) for moment in moments]
        )
        chance, error = columns[0][-1], columns[2][-1] - roundings[-1]
        if error <= tol * chance or error > earlier / 10:
            break
        absolute, earlier = tightening.next(tol / 10 * chance), error
    table = cdf_table(times, *columns)
    if error > max(tol * chance, 1e-30 * (chance == 0)):
        warn_of_error(table.iloc[-1:], tol)
    return table, follower.record


def _reading(moment: Moment, groups: Groups, target: Expr) -> tuple[float, float, float, float]:
    """The probability, its density, its error bound and the part of that for rounding."""
    network, states = moment.network, moment.states
    probabilities = np.maximum(moment.probabilities, 0.0)
    inside = evaluate_on_states(target, network.species, states) != 0
    live = (probabilities > 0) & ~inside
    density = 0.0
    if live.any():
        space = space_of(network, groups, states, [None] * len(groups.open))
        transitions, chances = assemble(space, time=moment.time), np.zeros(len(space))
        np.add.at(chances, space.locate(states), probabilities * live)
        exits = transitions.exits
        arrives = evaluate_on_states(target, network.species, exits.destination) != 0
        density = float(chances @ (transitions.rates @ (space.evaluate(target) != 0)))
        flows = chances[exits.source] * exits.rate
        is_burst = np.isin(exits.channel, list(network.bursts))
        density += float(flows @ (arrives & ~is_burst))
        leaving = np.bincount(exits.source, flows * is_burst, len(space)).astype(np.float64)
        density += _arriving_in_bursts(transitions, chances, leaving, target)
    chance = min(1.0, float(probabilities[inside].sum()))
    return chance, density, min(1.0, moment.bound), moment.rounding


def _arriving_in_bursts(
    transitions: Transitions, chances: Floats, leaving: Floats, target: Expr
) -> float:
    """The flow into unlisted states of the target, from the states that most bursts leave.

    An exit lumps many sizes, so it does not say where they land. It matters where the states have
    had no time to spread: at the start, and after an event.
    """
    space, network, flow = transitions.space, transitions.space.network, 0.0
    chosen = np.zeros(len(space), bool)
    chosen[np.argsort(-leaving)[:_MOST_BURST_SOURCES]] = True
    for channel in network.bursts:
        rates = chances * space.evaluate(transitions.laws[channel])
        bursts = Bursts(space.rules, network, channel, space.states, chosen & (rates > 0))
        shares, ends, *_ = bursts.outcomes()
        arrives = evaluate_on_states(target, network.species, ends) != 0
        flow += float(rates[bursts.sources] @ (shares @ (arrives & (space.locate(ends) < 0))))
    return flow


def warn_of_error(table: pd.DataFrame, tol: float) -> None:
    """Warn if an error is above `tol` times its probability."""
    errors, chances = table.iloc[:, -1], table["probability"]
    missed = table[errors > np.maximum(tol * chances, 1e10 * SMALLEST)]
    if len(missed):
        row = missed.iloc[-1]
        warn(
            f"The probability of having arrived by time {missed.index[-1]:g} is "
            f"{row['probability']:.3g} with an error of up to {row.iloc[-1]:.1e}, which "
            f"misses the relative tol={tol:g}. Raise the sizes if you gave any, or else tol.",
            AccuracyWarning,
        )
