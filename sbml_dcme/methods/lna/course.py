"""The mean and the covariance over time, with no check of their error."""

from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import numpy as np

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import ConvergenceError, ModelError, Remedy
from sbml_dcme.methods.lna.equations import Equations, Moments
from sbml_dcme.methods.lna.stepper import Stepper
from sbml_dcme.network.algebra import derivative
from sbml_dcme.network.draws import LAWS, demands_of, parameters_of
from sbml_dcme.network.evaluation import evaluate
from sbml_dcme.network.expression import Expr, apply, fold, substitute, symbol, symbols
from sbml_dcme.network.network import Network, TimedEvent
from sbml_dcme.progress import stage
from sbml_dcme.statespace.timeline import Piece, epochs, pieces
from sbml_dcme.truncation.first_sizes import rough_numerics

_TOLERANCES = {True: (1e-10, 1e-7, 1e-4), False: (1e-7, 1e-4)}
"""For linear networks and others. The next is tried where rounding or the work forbids one."""

_WORK = 1e10
"""That of each try at an effort of 1, which is some seconds."""

_ROUNDINGS = {"floor": -0.5, "trunc": -0.5, "ceil": 0.5}
"""What each adds on average."""


def course_moments(
    network: Network, times: Floats, start: Moments | None = None, effort: float = 1.0
) -> list[Moments]:
    """Linear noise at the sorted `times`, from `start` or the initial counts. Nothing checks it.

    Events on the counts are ignored. Raises `ConvergenceError` if the equations cannot be followed
    within the effort.
    """
    if start is None:
        counts = np.array(network.initial, float)
        start = Moments(network, counts, np.zeros((len(counts),) * 2))
    with rough_numerics(network), stage("Following the mean and the noise", len(times)) as shown:
        course, found = _Course(network, times, effort), list[Moments]()
        for moments in course.moments(start):
            found.append(moments)
            shown.advance()
    return found


class _Course:
    def __init__(self, network: Network, times: Floats, effort: float) -> None:
        self._network, self._times, self._effort = network, times, effort
        self._allowance = self._work_left = _WORK * max(effort, 0.2)
        self._failures = 0
        self._known: dict[Any, Equations] = {}

    def moments(self, now: Moments) -> Iterator[Moments]:
        done = 0
        for piece in self._pieces():
            wanted = self._times[done : piece.due(self._times)]
            found = [now] * (len(wanted) + 1)
            if piece.end > piece.start:
                equations = self._equations(piece.network, now.mean > 0)
                found = self._crossed(equations, now, piece.start, np.append(wanted, piece.end))
            *reported, now = (moments._replace(network=piece.whole) for moments in found)
            yield from reported
            done += len(wanted)
            now = _after(piece.event, now) if piece.event else now

    def _pieces(self) -> list[Piece]:
        """Switches that are too many to list are left for the steps to find."""
        try:
            return list(pieces(self._network, float(self._times[-1])))
        except ModelError:
            return list(epochs(self._network, float(self._times[-1])))

    def _equations(self, network: Network, seeded: Flags) -> Equations:
        key = network.laws, tuple(network.bursts.values()), seeded.tobytes()
        if key not in self._known:
            self._known[key] = Equations(network, seeded)
        return self._known[key]

    def _crossed(
        self, equations: Equations, now: Moments, start: float, times: Floats
    ) -> list[Moments]:
        """The moments at the times, of which the last is the end of the piece."""
        present = equations.present
        if not len(equations.changes):
            return [now] * len(times)
        point = np.vstack([now.mean[present], now.covariance[present[:, None], present]])
        tolerances = _TOLERANCES[equations.is_linear]
        while True:
            rtol = tolerances[min(self._failures, len(tolerances) - 1)]
            stepper, found = Stepper(equations, point, start, times[-1], rtol), []
            for elapsed in times - start:
                while stepper.elapsed < elapsed and self._can_go_on(stepper):
                    stepper.step()
                if stepper.elapsed < elapsed:
                    break
                reached = stepper.at(elapsed) if elapsed else point
                found.append(equations.moments(reached[0], reached[1:]))
            else:
                self._work_left -= stepper.work
                return found
            self._failures, self._work_left = self._failures + 1, self._allowance
            if self._failures >= len(tolerances):
                state = stepper.at(stepper.elapsed)[0] if stepper.elapsed else point[0]
                raise self._failure(stepper, start + stepper.elapsed, equations.describe(state))

    def _can_go_on(self, stepper: Stepper) -> bool:
        return not stepper.is_stuck and stepper.work < self._work_left

    def _failure(self, stepper: Stepper, time: float, state: str) -> ConvergenceError:
        remedies = [Remedy("Choose an earlier end.")]
        cause = "There a count grows without end, or a rate law jumps or is not defined."
        if not stepper.is_stuck:
            cause = "They change too often for the work allowed."
            if (more := 2 * max(self._effort, 0.2) * self._times[-1] / max(time, 1e-300)) < 1e3:
                remedies.append(Remedy("Or raise `effort`.", {"effort": float(np.ceil(more))}))
        return ConvergenceError(
            f"The rate equations could be followed only to time {time:g}, where {state}. {cause}",
            remedies=remedies,
        )


def _after(event: TimedEvent, before: Moments) -> Moments:
    """The moments after an event, whose assignments are linearised in the counts and the draws."""
    network, mean = before.network, before.mean.copy()
    species = network.species
    assigned = {name: formula for name, formula in event.assignments if name in species}
    if not assigned:
        return before
    formulas = [network.bind(substitute(one, {}, event.time)) for one in assigned.values()]
    rounds = any(
        before.covariance[column, column] > 0 for column in map(species.index, symbols(*formulas))
    )
    formulas, draws = _smoothed(tuple(formulas), rounds)
    names = [*species, *draws]
    values = dict(zip(names, [*mean, *np.zeros(len(draws))], strict=True))
    covariance = np.pad(before.covariance, (0, len(draws)))
    for column, (law, variance) in enumerate(draws.values(), len(species)):
        covariance[column, column] = evaluate(variance, values)
        if not 0 <= covariance[column, column] < np.inf:
            raise ModelError(f"Event {event.name} cannot draw: {law} needs {demands_of(law)}.")
    slopes = np.eye(len(species), len(names))
    for name, formula in zip(assigned, formulas, strict=True):
        row, read = species.index(name), symbols(formula)
        mean[row] = evaluate(formula, values)
        slopes[row] = [evaluate(derivative(formula, x), values) if x in read else 0 for x in names]
        if not (-0.5 <= mean[row] < np.inf and np.isfinite(slopes[row]).all()):
            raise ModelError(
                f"Event {event.name} sets {name} to {mean[row]:g} at time {event.time:g}, which is "
                "no count. Correct its assignment."
            )
    return Moments(network, np.maximum(mean, 0.0), slopes @ covariance @ slopes.T)


@lru_cache(maxsize=16)
def _smoothed(
    formulas: tuple[Expr, ...], rounds: bool
) -> tuple[list[Expr], dict[str, tuple[str, Expr]]]:
    """Formulas with each draw as its mean plus a symbol; and by symbol, the law and the variance.

    The rounding of a draw is replaced by its average, and so is any other if `rounds`.
    """
    draws: dict[str, tuple[str, Expr]] = {}

    def smooth(node: Expr, args: list[Expr]) -> Expr:
        node = apply(node.op, *args) if args else node
        if node.op in LAWS:
            mean, variance = LAWS[node.op].moments(*parameters_of(node))
            draws[name := f"draw {len(draws)}"] = node.op, variance
            return symbol(name) + mean
        if node.op in _ROUNDINGS and (rounds or symbols(node) & draws.keys()):
            return args[0] + _ROUNDINGS[node.op]
        return node

    done: dict[Expr, Expr] = {}
    return [fold(formula, smooth, done) for formula in formulas], draws
