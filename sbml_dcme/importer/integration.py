"""Inputs whose rate rules have no closed form, integrated into piecewise polynomials of the time.

A *piece* is one step of Radau collocation, which suits stiff rules too, and whose polynomial is the
result. So the curve is an expression like any other: solvers find its joints and enclose its
values as they do for a law that a user wrote. Pieces end at events and at the corners of rules such
as `piecewise(1, time < 5, 0)`. They lengthen as the inputs settle. Where these never do, as in an
oscillation, the work is limited and the curves end at a *last time*.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre, polynomial

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError, listing
from sbml_dcme.importer.description import Remarks
from sbml_dcme.importer.scope import Scope
from sbml_dcme.network.algebra import derivative, simplify
from sbml_dcme.network.evaluation import Table, evaluate
from sbml_dcme.network.expression import (
    TIME,
    Expr,
    apply,
    depends_on_time,
    number,
    substitute,
    symbol,
    symbols,
    walk,
)
from sbml_dcme.network.intervals import enclose
from sbml_dcme.network.network import ScheduledEvent, TimedEvent
from sbml_dcme.network.schedule import Schedule
from sbml_dcme.network.triggers import Moment, exact, in_decimals, is_piecewise_linear, truth_at

_DEGREE = 16
_TOLERANCE = 1e-11
"""The error allowed in a piece, as a share of the input's size there."""

CURVE_ERROR = 10 * _TOLERANCE
"""An estimate of what the errors of all pieces do to a distribution. Nothing proves it."""

_NOISE = 1e-14
"""The share of an input's largest value so far below which it is rounding error."""

_SHORTEST = 1e-13
"""A piece this short, as a share of the time, steps over a jump that cannot be resolved."""

_END_OF_TIME = 1e18
_MOST_PIECES = 250
_MOST_INPUTS = 40
"""These keep the integration to a few seconds, and a law to some thousands of operations."""

_NEWTON_STEPS = 8
_CLOCK = "the time"


class Curves(NamedTuple):
    """Each input's formula in the time, which is NaN after the `last_time`, and its range."""

    formulas: Mapping[str, Expr] = {}
    ranges: Mapping[str, tuple[float, float]] = {}
    last_time: float = math.inf


class _Piece(NamedTuple):
    """From `start` to `end`, a column of Chebyshev coefficients and of `errors` per input."""

    start: float
    end: float
    series: Floats
    errors: Floats


def integrate(
    scope: Scope, events: Sequence[TimedEvent | ScheduledEvent], remarks: Remarks
) -> Curves:
    """The curves of all inputs that lack a closed form, under the network's timed events."""
    names = scope.integrated
    if not names:
        return Curves()
    if len(names) > _MOST_INPUTS:
        raise ModelError(
            f"{len(names)} values that are no species have rate rules, and at most {_MOST_INPUTS} "
            'can be integrated. Declare them as species, and load them with kinetics="ode".'
        )
    _check_events(scope)
    with np.errstate(all="ignore"):
        pieces = _Integrator(scope).pieces(*_firings(events, scope))
    if not pieces:
        raise ModelError(
            f"The rate rules for {listing(names)} have no finite solution from time 0. Check their "
            "initial values."
        )
    last_time = pieces[-1].end
    remarks.note(
        f"No count feeds back on {listing(names)}, whose rate rules are integrated numerically, to "
        f"about ten digits{f' and up to time {last_time:.6g}' * (last_time < _END_OF_TIME)}."
    )
    curves = {name: _curve(pieces, column) for column, name in enumerate(names)}
    return Curves(
        {name: formula for name, (formula, _) in curves.items()},
        {name: extent for name, (_, extent) in curves.items()},
        last_time,
    )


def _check_events(scope: Scope) -> None:
    """Events are scheduled before the inputs are known, so only a dose to one may read one."""
    for event in scope.description.events:
        formulas = [event.trigger, *filter(None, [event.delay])]
        formulas += [
            scope.own_value(name, value)
            for name, value in event.assignments
            if name not in scope.integrated or event.delay
        ]
        read = symbols(*(scope.resolve(formula, event.name) for formula in formulas))
        if names := [name for name in scope.integrated if name in read]:
            raise ModelError(
                f"Event {event.name} is not supported: it reads {listing(names)}, whose rate rule "
                "has to be integrated numerically. Write an assignment rule in the time instead."
            )


def _firings(
    events: Sequence[TimedEvent | ScheduledEvent], scope: Scope
) -> tuple[list[TimedEvent], float]:
    """The first firings of the events, and the time up to which they are all."""
    scheduled = [event for event in events if isinstance(event, ScheduledEvent)]
    if not scheduled:
        return [event for event in events if isinstance(event, TimedEvent)], _END_OF_TIME
    schedule = Schedule(scheduled, scope.parameters)
    firings = [firing.event for firing in schedule.firings(math.inf, 20 * _MOST_PIECES)]
    return firings, firings[-1].time if firings and schedule.has_more() else _END_OF_TIME


class _Integrator:
    """`values` has the parameters, and the inputs at the end of the latest piece."""

    def __init__(self, scope: Scope) -> None:
        self.names, self.values = scope.integrated, dict(scope.parameters)
        own = (scope.own_value(name, scope.description.rate_rules[name]) for name in self.names)
        rates = [scope.resolve(rate, "a rate rule") for rate in own]
        slopes = [derivative(rate, name) for rate in rates for name in self.names]
        self.columns = [*self.names, *sorted(symbols(*rates) - set(self.names))]
        roots = [substitute(root, {}, symbol(_CLOCK)) for root in rates + slopes]
        self.table = Table(roots, [*self.columns, _CLOCK])
        self.forcing = [
            node
            for node in walk(*rates)
            if node.args and depends_on_time(node) and symbols(node).isdisjoint(self.names)
        ]
        self.peaks = np.zeros(len(self.names))

    def pieces(self, firings: list[TimedEvent], horizon: float) -> list[_Piece]:
        """The pieces from time 0, as far as they can be followed."""
        found: list[_Piece] = []
        firings = [one for one in firings if {*dict(one.assignments)} & {*self.columns}][::-1]
        now, length = 0.0, 1.0
        while now < horizon and len(found) < _MOST_PIECES:
            while firings and firings[-1].time <= now:
                self._apply(firings.pop())
            forcing = [in_decimals(substitute(node, self.values)) for node in self.forcing]
            stop = min(horizon, firings[-1].time if firings else horizon, _corner(forcing, now))
            shortest = _SHORTEST * max(now, 1e-3)
            while True:
                end, must_do = min(now + length, stop), length <= shortest
                is_seen = must_do or all(_is_resolved(part, now, end) for part in forcing)
                if is_seen and (piece := self._step(now, end, must_do)):
                    break
                if must_do:
                    return found
                length = (end - now) / 2
            found.append(piece)
            self.values.update(zip(self.names, piece.series.sum(axis=0).tolist(), strict=True))
            self.peaks = np.maximum(self.peaks, abs(piece.series).sum(axis=0))
            is_easy = (abs(piece.series[_DEGREE // 2 :]) <= piece.errors).all()
            now, length = end, max(length, (end - now) * (8 if is_easy else 1.5))
        return found

    def _apply(self, event: TimedEvent) -> None:
        self.values |= {
            name: float(evaluate(value, self.values))
            for name, value in event.assignments
            if name in self.values and symbols(value) <= self.values.keys()
        }

    def _step(self, start: float, end: float, must_do: bool) -> _Piece | None:
        """Newton's method on the collocation equations. None unless the piece is accurate."""
        points, to_series, to_slopes = _collocation()
        count, half = len(self.names), (end - start) / 2
        states = np.tile([*(self.values[name] for name in self.columns), 0.0], (_DEGREE + 1, 1))
        states[:, -1] = _times(start, end)
        first, moves = states[0, :count].copy(), np.zeros((_DEGREE + 1, count))
        identity, places = np.eye(count), np.arange(_DEGREE)
        for _ in range(_NEWTON_STEPS):
            states[:, :count] = first + moves
            outcome = half * self.table(states)
            defects = to_slopes @ moves - outcome[:, :count]
            jacobians = np.nan_to_num(outcome[:, count:], posinf=0, neginf=0)
            jacobians = jacobians.reshape(-1, count, count)
            system = np.kron(to_slopes[1:, 1:], identity)
            system.reshape(_DEGREE, count, _DEGREE, count)[places, :, places] -= jacobians[1:]
            try:
                change = np.linalg.solve(system, defects[1:].ravel()).reshape(-1, count)
                # What happens before the first point shows only in the defect at the start.
                missed = np.linalg.solve(identity / (points[1] + 1) - jacobians[0], defects[0])
            except np.linalg.LinAlgError:
                return None
            moves[1:] -= change
            errors = _TOLERANCE * abs(first + moves).max(axis=0) + _NOISE * self.peaks + 1e-300
            if not np.isfinite(errors).all():
                return None
            if is_solved := (abs(change) <= errors).all():
                break
        series = to_series @ moves
        series[0] += first
        is_accurate = is_solved and (abs(np.vstack([series[-2:], missed])) <= errors).all()
        is_small_step = must_do and (abs(moves) <= 1e-6 * np.maximum(self.peaks, 1)).all()
        return _Piece(start, end, series, errors) if is_accurate or is_small_step else None


@cache
def _collocation() -> tuple[Floats, Floats, Floats]:
    """-1 and Radau's points, with the matrices from values there to a series and to its slopes."""
    points = np.append(-1.0, legendre.legroots([0] * (_DEGREE - 1) + [-1, 1]))
    to_series = np.linalg.inv(chebyshev.chebvander(points, _DEGREE))
    slopes = chebyshev.chebval(points, chebyshev.chebder(np.eye(_DEGREE + 1))).T
    return points, to_series, slopes @ to_series


def _times(start: float, end: float) -> Floats:
    """The points of a piece. The outer ones are just inside, as a rule may jump at either end."""
    times = start + (end - start) * (_collocation()[0] + 1) / 2
    return np.clip(times, start + 4 * math.ulp(start), end - 4 * math.ulp(end))


def _corner(forcing: Iterable[Expr], now: float) -> float:
    """The next time at which a piecewise linear part of the rules changes branch."""
    after = Moment(exact(now + 4 * math.ulp(now)), True)
    parts = [part for part in forcing if part.op not in ("add", "sub", "mul", "div", "neg")]
    moments = [truth_at(part, after)[1] for part in parts if is_piecewise_linear(part)]
    return min((float(moment.time) for moment in moments if moment), default=math.inf)


def _is_resolved(part: Expr, start: float, end: float) -> bool:
    """Whether a function of the time hides no pulse between the points of a piece."""
    if part.op in ("add", "sub", "mul", "neg"):
        return True
    times = _times(start, end)
    values = np.broadcast_to(evaluate(part, {}, times), times.shape)
    size = abs(values).max()
    if not np.isfinite(size):
        return True  # a branch that is not taken may be undefined
    is_smooth = abs(_collocation()[1][-2:] @ values).max() <= 1e-3 * size + 1e-300
    reach = np.abs(enclose(simplify(part), {}, (times[0], times[-1]))).max()
    return bool(is_smooth and reach <= 10 * size + 1e-300)


def _curve(pieces: list[_Piece], column: int) -> tuple[Expr, tuple[float, float]]:
    """One input's formula, and its range."""
    ends: list[float] = []
    parts: list[Expr] = []
    lows, highs = [], []
    for start, end, series, errors in pieces:
        error = errors[column]
        powers = chebyshev.cheb2poly(chebyshev.chebtrim(series[:, column], error / 100))
        turns = polynomial.polyroots(polynomial.polyder(powers)).real
        values = polynomial.polyval(np.clip([-1, 1, *turns], -1, 1), powers)
        # An input that only touches 0 must not make a rate negative by the error of its curve.
        lift = max(0.0, _NOISE * abs(powers).sum() - values.min())
        lift *= lift <= 10 * error and len(powers) > 1
        powers[0] = 0.0 if len(powers) == 1 and abs(powers[0]) <= error else powers[0] + lift
        lows.append(values.min() + lift if powers.any() else 0.0)
        highs.append(values.max() + lift)
        position, part = (TIME - (start + end) / 2) / ((end - start) / 2), number(powers[-1])
        for coefficient in powers[-2::-1]:
            part = part * position + coefficient
        is_flat = bool(parts) and part.op == parts[-1].op == "number"
        if is_flat and abs(part.value - parts[-1].value) <= error:
            ends[-1] = end
        else:
            ends.append(end)
            parts.append(part)
    ends[-1] = math.nextafter(ends[-1], math.inf)
    return _selected([*parts, number(math.nan)], ends), (min(lows), max(highs))


def _selected(parts: list[Expr], ends: list[float]) -> Expr:
    """The first part until the first end, and so on, as a balanced tree of conditions."""
    if not ends:
        return parts[0]
    half = len(ends) // 2
    earlier, later = parts[: half + 1], parts[half + 1 :]
    before = apply("lt", TIME, ends[half])
    return apply("if", before, _selected(earlier, ends[:half]), _selected(later, ends[half + 1 :]))
