"""From a periodic model to its `SteadyState`: the mixture over the phases of its cycle."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers, distinct_rows
from sbml_dcme.errors import AccuracyWarning, ModelError, Remedy, collecting, unknown_name, warn
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.methods.listed.course.follow import Follower, Moment
from sbml_dcme.methods.listed.periodic.fixed_point import CycleSolver, FixedPoint, averaged_laws
from sbml_dcme.methods.listed.steady.problem import SteadyProblem
from sbml_dcme.methods.listed.steady.sizing import search
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.draws import typical
from sbml_dcme.network.expression import TIME, ZERO, Expr, apply, substitute, symbol
from sbml_dcme.network.network import Channel, Network
from sbml_dcme.options import is_number
from sbml_dcme.progress import showing
from sbml_dcme.results.accuracy import Accuracy
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.results.listed import Listed
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.statespace.cycles import aperiodicity, likely_period, one_cycle
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.timeline import pieces
from sbml_dcme.truncation.limits import Limits, limits_of

_SAMPLINGS = ("lineage", "population")
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
_MOST_HALVINGS = 30
_DEEPEST_CUT = 20
"""In the network that gives the first sizes, an event leaves at least one molecule in so many."""

_NOTE = "The error is an estimate, from how little the last period changed the result."


def periodic_steady_state(problem: Problem) -> SteadyState:
    """The cycle's fixed point, followed through one more period and averaged over its phases."""
    network, tol = problem.network, problem.tol
    period, sampling = _checked(problem)
    cycle = one_cycle(network, period)
    limits = limits_of(network, problem.options)
    with showing(False):
        first = Follower(network, limits, tol / 10)
        *_, start = first.moments(starting_state(network)[None], np.ones(1), np.array([period]))
    states, chances = start.states[start.probabilities > 0], start.probabilities.clip(0)
    sizes, doubt = _first_sizes(problem, cycle, period, limits)
    sizes = np.maximum(sizes, (states @ limits.groups.open_weights.T).max(axis=0)).tolist()
    found = CycleSolver(cycle, period, limits, sizes, tol).fixed_point(states, chances[chances > 0])
    phases = Phases(cycle, period, found.states, found.probabilities, found.error, tol)
    states, chances, error = _mixture(phases, sampling)
    error = 1.0 if doubt else min(1.0, found.error + error)
    if error > tol:
        warn(
            f"The estimated error is {error:.2g}, above tol={tol:g}. "
            + (doubt or _cause(found, limits, error)),
            AccuracyWarning,
        )
    info = {"states": len(states), "period": period, "sampling": sampling, "periods": found.periods}
    law = Listed(_without_phase(network), states, chances, Accuracy(error, note=_NOTE))
    return SteadyState(law, info, replace(phases, error=1.0) if doubt else phases)


def _checked(problem: Problem) -> tuple[float, str]:
    period, sampling = problem.options.get("period"), problem.options.get("sampling", "lineage")
    if period is None:
        raise ModelError(
            "`sampling` says how the phases of a cycle are weighted, so it needs a `period`.",
            remedies=[Remedy("Leave it out for a model without one.", {"sampling": None})],
        )
    if not is_number(period) or not 0 < period < math.inf:
        raise ModelError(f"`period` must be a positive number, not {repr(period)[:80]}.")
    if sampling not in _SAMPLINGS:
        raise unknown_name("sampling", sampling, _SAMPLINGS)
    if cause := aperiodicity(problem.network, period):
        remedies = [Remedy("Follow it over time instead, with time_course (--time).")]
        if right := likely_period(problem.network):
            remedies.insert(0, Remedy(f"It does with period={right!r}.", {"period": right}))
        raise ModelError(
            f"The model does not repeat itself every {period:g}: {cause}.", remedies=remedies
        )
    return float(period), sampling


def _cause(found: FixedPoint, limits: Limits, error: float) -> str:
    if not limits.free.all():
        return "If the given `sizes` cut the cycle off, give none."
    return (
        f"The model remembers some {found.memory:.1g} periods, over which small errors add up. "
        f"Accept it with tol={min(0.5, 3 * error):.0e}."
    )


def _first_sizes(
    problem: Problem, cycle: Network, period: float, limits: Limits
) -> tuple[Integers, str]:
    """Sizes from the steady state of a like network without time, and any doubt of its search.

    That search finds far modes and growth without end. Each event acts there as a steady gain or
    loss of single molecules.
    """
    channels = [*averaged_laws(cycle, period).channels, *_as_reactions(cycle, period)]
    like = replace(cycle, channels=tuple(channels), timed_events=())
    groups = find_groups(like)
    own = Limits(groups, (None,) * len(groups.open), limits.max_states)
    sizes = np.zeros(len(limits.given), np.int64)
    if limits.free.any():
        with suppress(ModelError), collecting():  # it may reach counts at which a law is invalid
            outcome = search(SteadyProblem(problem.model, like, own, problem.tol))
            if outcome.shortage:
                raise outcome.shortage
            levels = outcome.solved.space.states @ limits.groups.open_weights.T
            return levels.max(axis=0), outcome.doubt
    return sizes, ""


def _as_reactions(cycle: Network, period: float) -> Iterator[Channel]:
    for _, _, _, whole, event in pieces(cycle, period):
        for name, formula in event.assignments if event else ():
            if event and name in cycle.species:
                count = symbol(name)
                new = whole.bind(substitute(typical(formula), {}, event.time))
                left = apply("max", new, count / _DEEPEST_CUT)
                loss = apply(
                    "if", apply("gt", count, left), count * apply("ln", count / left), ZERO
                )
                gain = apply("max", new - count, ZERO)
                yield Channel(event.name, event.name, ((name, 1),), (), loss / period)
                yield Channel(event.name, event.name, (), ((name, 1),), gain / period)


@dataclass(frozen=True)
class Phases:
    """The `Dynamics` of a periodic steady state, from its distribution at phase 0."""

    cycle: Network
    period: float
    states: Integers
    probabilities: Floats
    error: float
    tol: float

    def moments(self, phases: Floats) -> Iterator[Moment]:
        """The solution at sorted phases."""
        groups = find_groups(self.cycle)
        follower = Follower(self.cycle, Limits(groups, (None,) * len(groups.open)), self.tol / 10)
        with showing(False):
            yield from follower.moments(self.states, self.probabilities, phases)

    def at(self, phase: float) -> Distribution:
        """The distribution at a time of the cycle."""
        phase %= self.period
        (moment,) = self.moments(np.array([phase]))
        chances = moment.probabilities.clip(0)
        accuracy = Accuracy(min(1.0, self.error + moment.bound), note=_NOTE)
        law = Listed(moment.network, moment.states, chances / chances.sum(), accuracy, phase)
        return Distribution(law)

    def saved(self) -> dict[str, Any]:
        """All that it takes to follow the cycle again."""
        return {"method": "auto", "phases": vars(self)}


def _mixture(phases: Phases, sampling: str) -> tuple[Integers, Floats, float]:
    """The mean over the phases, and its error. Gauss's rule is halved until it agrees with that."""
    period, aim = phases.period, phases.tol / 4
    pending = [(one.start, one.end) for one in pieces(phases.cycle, period) if one.end > one.start]
    total, error, lost = _Sum(phases.states[:0], np.zeros(0)), 0.0, 0.0
    for halvings in range(_MOST_HALVINGS):
        low, high = np.transpose(pending)[:, :, None]
        middle, shares = (low + high) / 2, (_NODES + 1) / 2
        spans = [(low, high), (low, middle), (middle, high)]
        times = np.hstack([a + (b - a) * shares for a, b in spans])
        weights = np.hstack([(b - a) * _WEIGHTS / 2 for a, b in spans]) / period
        if sampling == "population":
            weights *= 2 * math.log(2) * 2 ** (-times / period)
        order = np.argsort(times, axis=1)
        moments, later = phases.moments(np.take_along_axis(times, order, 1).ravel()), []
        for (start, end), row, places in zip(pending, weights, order, strict=True):
            rough = fine = _Sum(phases.states[:0], np.zeros(0))
            for place, moment in zip(places, moments, strict=False):
                part, lost = (
                    _Sum(moment.states, row[place] * moment.probabilities),
                    max(lost, moment.cut),
                )
                rough, fine = (rough + part, fine) if place < len(_NODES) else (rough, fine + part)
            gap = np.abs((fine + _Sum(rough.states, -rough.weights)).weights).sum() / 2
            is_met = gap <= max(aim * (end - start) / period, aim / 100, 1e-15)
            if is_met or halvings == _MOST_HALVINGS - 1:
                total, error = total + fine, error + gap
            else:
                later += [(start, (start + end) / 2), ((start + end) / 2, end)]
        if not (pending := later):
            break
    possible = total.weights > 0
    return total.states[possible], total.weights[possible] / total.weights.sum(), error + lost


@dataclass(frozen=True)
class _Sum:
    """Weights of sorted rows of counts."""

    states: Integers
    weights: Floats

    def __add__(self, other: "_Sum") -> "_Sum":
        if np.array_equal(self.states, other.states):
            return _Sum(self.states, self.weights + other.weights)
        states = np.vstack([self.states, other.states])
        first, places = distinct_rows(states)
        weights = np.bincount(places, np.concatenate([self.weights, other.weights]))
        return _Sum(states[first], weights.astype(float))


def _without_phase(network: Network) -> Network:
    """The network in which a parameter that events change counts as depending on the time.

    A question that reads one is then refused, as it has no one value over the cycle.
    """
    changed = {name for event in network.timed_events for name, _ in event.assignments}
    varying: dict[str, Expr] = dict.fromkeys(sorted(changed - set(network.species)), TIME)
    others, rules = (
        {name: substitute(formula, varying) for name, formula in formulas.items()}
        for formulas in (network.other_species, network.definitions)
    )
    return replace(
        network.with_laws(substitute(channel.law, varying) for channel in network.channels),
        parameters={k: v for k, v in network.parameters.items() if k not in varying},
        other_species=others,
        definitions=rules | {k: v for k, v in varying.items() if k not in others},
    )
