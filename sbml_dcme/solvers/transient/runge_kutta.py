"""Runge-Kutta steps of a chain on a given mesh, and their discrete adjoints.

The first few of the rates vary with time: `table[k, j]` has them at node j of step k. What takes a
firing out of the chain is `lost`. A forward pass can keep a *record* of each step, whose first two
rows are the vector after it and an estimate of its local error. The backward pass carries the
derivative of a goal by the vector back through the same steps. It weighs each local error by that
derivative, which gives the step's part in the goal's error, and it sums the goal's exact derivative
by each rate and by the length of each step.

`Explicit` is Ketcheson's ten-stage method of order 4, a convex combination of Euler steps that
keeps every probability positive. `Implicit` is Hairer and Wanner's L-stable SDIRK method of order
4, taken as two half steps and checked against a whole one.
"""

from typing import NamedTuple

import numba
import numpy as np
from numba import uint64 as index

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.compiling import kernel, subroutine
from sbml_dcme.solvers.transient.banded import Firings, factor, solve_left, solve_right

_GAMMA = 0.25
_COUPLING = np.array([
    [0, 0, 0, 0],
    [1 / 2, 0, 0, 0],
    [17 / 50, -1 / 25, 0, 0],
    [371 / 1360, -137 / 2720, 15 / 544, 0],
    [25 / 24, -49 / 48, 125 / 16, -85 / 12],
]) / _GAMMA  # fmt: skip
_IMPLICIT_NODES = np.array([1 / 4, 3 / 4, 11 / 20, 1 / 2, 1])
_DOUBLING = 1 / 5
"""The error of two half steps over their distance from a whole one: 1/15, but for stiffness."""

_EMBEDDED = 1 / 3
"""The error of an explicit step over its distance from one of order 3, for a change by e^0.7."""


class Steps(NamedTuple):
    """The `lengths` of some steps, all the `rates`, and the `table` of those that vary."""

    lengths: Floats
    rates: Floats
    table: Floats


class Explicit:
    """For chains that are not stiff. It is fastest if most jumps keep the last digit of `place`."""

    nodes = np.array([0, 1, 2, 3, 4, 2, 3, 4, 5, 6]) / 6
    order, rows = 3, 2
    longest = 6.0
    """The longest step that keeps probabilities positive, times the largest total rate."""

    def __init__(self, firings: Firings, place: Integers, varying: int) -> None:
        self.place, firings = place, firings.renumbered(place)
        source, case = firings.source, firings.case
        moves, varies = firings.target >= 0, case < varying
        departures = firings._replace(target=source).select(varies)
        runs = np.vstack([_runs(firings.select(moves), 1), _runs(departures, -1)])
        self._runs = runs[np.argsort(runs[:, 1], kind="stable")]  # neighbours share the cache
        self._constant = source[~varies], case[~varies]
        self._exits = source[~moves], case[~moves]

    def forward(self, vector: Floats, steps: Steps, record: Floats, spent: Floats) -> float:
        """Advance `vector`, add the time in each state to `spent`, and return what is lost.

        Nothing is kept in a `record` that has room for one step only.
        """
        totals = self._totals(steps)
        return _explicit_forward(self._runs, totals, *self._exits, steps, vector, record, spent)

    def backward(
        self, weights: Floats, start: Floats, steps: Steps, record: Floats, slopes: Steps | None
    ) -> Floats:
        """Take `weights` back and add to `slopes`. Returns each step's part in the error."""
        errors, by_total = np.empty(len(record)), np.zeros(len(weights))
        wanted = slopes is not None
        arguments = (steps, weights, start, record, errors, wanted, slopes or steps, by_total)
        _explicit_backward(self._runs, self._totals(steps), *arguments)
        if slopes is not None:
            source, case = self._constant
            slopes.rates[:] -= np.bincount(case, by_total[source], len(slopes.rates))
        return errors

    def _totals(self, steps: Steps) -> Floats:
        source, case = self._constant
        return np.bincount(source, steps.rates[case], len(self.place)).astype(np.float64)


class Implicit:
    """For stiff chains. `place` must number the states so that the band is narrow."""

    nodes = np.concatenate([_IMPLICIT_NODES / 2, (1 + _IMPLICIT_NODES) / 2, _IMPLICIT_NODES])
    order, rows = 4, 12
    longest = np.inf

    def __init__(self, firings: Firings, place: Integers) -> None:
        self.place, self.firings = place, firings.renumbered(place)
        self.widths = self.firings.bandwidths()
        leaves = firings.target < 0
        self._exits = self.firings.source[leaves], firings.case[leaves]

    def forward(self, vector: Floats, steps: Steps, record: Floats, spent: Floats) -> float:
        """As for `Explicit`."""
        arguments = (*self._band(), *self._exits, steps, vector, record, spent)
        return _implicit_forward(self.firings, *arguments)

    def backward(
        self, weights: Floats, start: Floats, steps: Steps, record: Floats, slopes: Steps | None
    ) -> Floats:
        """As for `Explicit`."""
        errors: Floats = np.empty(len(record))
        arguments = (steps, weights, record, errors, slopes is not None, slopes or steps)
        band, lower = self._band()
        _implicit_backward(self.firings, band, lower, *arguments)
        return errors

    def _band(self) -> tuple[Floats, int]:
        return np.empty((len(self.place), sum(self.widths) + 1)), self.widths[0]


def _runs(firings: Firings, sign: int) -> Integers:
    """Rows of (source, target, case, length, stride, sign), for firings from consecutive states.

    Along a run the case stays (stride 0) or counts up (stride 1), so its loop is vectorised.
    """
    if not len(firings.source):
        return np.zeros((0, 6), np.int64)
    order = np.argsort(firings.kind * firings.states + firings.source)
    source, target, case = firings.source[order], firings.target[order], firings.case[order]
    strides = np.append(np.diff(case), 0)
    joined = (np.diff(source) == 1) & (np.diff(target) == 1) & np.isin(strides[:-1], (0, 1))
    joined[1:] &= ~joined[:-1] | (strides[1:-1] == strides[:-2])
    first = np.flatnonzero(np.append(True, ~joined))
    lengths = np.diff(np.append(first, len(source)))
    columns = (source[first], target[first], case[first], lengths, strides[first] == 1)
    return np.column_stack([*columns, np.full(len(first), sign)]).astype(np.int64)


@subroutine
def _euler(
    runs: Integers, totals: Floats, rates: Floats, length: float, x: Floats, y: Floats, back: int
) -> None:
    """y = x (I + length Q), or with `back` = 1 its transpose."""
    for state in range(len(x)):
        y[state] = x[state] * (1 - length * totals[state])
    for run in range(len(runs)):
        read, write, case = index(runs[run, back]), index(runs[run, 1 - back]), index(runs[run, 2])
        scale = length * runs[run, 5]
        if runs[run, 4]:
            for step in range(index(runs[run, 3])):
                y[write + step] += scale * rates[case + step] * x[read + step]
        elif rates[case] != 0:
            scale *= rates[case]
            for step in range(index(runs[run, 3])):
                y[write + step] += scale * x[read + step]


@subroutine
def _set_rates(rates: Floats, varying: Floats) -> bool:
    """Put in the rates that vary. Returns whether any has changed."""
    changed = False
    for case in range(len(varying)):
        changed |= rates[case] != varying[case]
        rates[case] = varying[case]
    return changed


@subroutine
def _copy(source: Floats, target: Floats) -> None:
    for state in range(len(source)):
        target[state] = source[state]


@subroutine
def _explicit_stages(
    runs: Integers, totals: Floats, rates: Floats, table: Floats, length: float, y: Floats
) -> None:
    """From y[0], the stages y[1:10], and the Euler steps from stages 9 and 4 in y[10:12]."""
    for stage in range(10):
        _set_rates(rates, table[stage])
        _euler(runs, totals, rates, length / 6, y[stage], y[11 if stage == 4 else stage + 1], 0)
        if stage == 4:
            for state in range(y.shape[1]):
                y[5, state] = 0.6 * y[0, state] + 0.4 * y[11, state]


@subroutine
def _outflow(sources: Integers, cases: Integers, rates: Floats, x: Floats) -> float:
    total = 0.0
    for firing in range(len(sources)):
        total += rates[index(cases[firing])] * abs(x[index(sources[firing])])
    return total


@kernel
def _explicit_forward(
    runs: Integers,
    totals: Floats,
    sources: Integers,
    cases: Integers,
    steps: Steps,
    vector: Floats,
    record: Floats,
    spent: Floats,
) -> float:
    lost = 0.0
    y, rates = np.empty((12, len(vector))), steps.rates.copy()
    for step, length in enumerate(steps.lengths):
        _copy(vector, y[0])
        _explicit_stages(runs, totals, rates, steps.table[step], length, y)
        for stage in range(10):
            _set_rates(rates, steps.table[step, stage])
            lost += length / 10 * _outflow(sources, cases, rates, y[stage])
        for i in range(len(vector)):
            vector[i] = 0.04 * y[0, i] + 0.36 * y[11, i] + 0.6 * y[10, i]
            spent[i] += length * vector[i]
        if len(record) == len(steps.lengths):
            _copy(vector, record[step, 0])
            for i in range(len(vector)):
                third_order = 1.2 * (y[1, i] - y[0, i] + y[7, i] - y[6, i])
                third_order += 1.8 * (y[4, i] - y[3, i] + y[9, i] - y[8, i])
                record[step, 1, i] = _EMBEDDED * (vector[i] - y[0, i] - third_order)
    return lost


@numba.njit(fastmath={"reassoc"}, no_cpython_wrapper=True)
def _dot(x: Floats, first: int, y: Floats, second: int, length: int) -> float:
    total = 0.0
    for step in range(index(length)):
        total += x[index(first) + step] * y[index(second) + step]
    return total


@subroutine
def _add_run_slopes(runs: Integers, x: Floats, weights: Floats, scale: float, sums: Floats) -> None:
    for run in range(len(runs)):
        source, target, case = runs[run, 0], runs[run, 1], runs[run, 2]
        signed = scale * runs[run, 5]
        if runs[run, 4]:
            for step in range(index(runs[run, 3])):
                product = x[index(source) + step] * weights[index(target) + step]
                sums[index(case) + step] += signed * product
        else:
            sums[case] += signed * _dot(x, source, weights, target, runs[run, 3])


@subroutine
def _move_varying(sums: Floats, varying: Floats) -> None:
    for case in range(len(varying)):
        varying[case], sums[case] = sums[case], 0.0


@kernel
def _explicit_backward(
    runs: Integers,
    totals: Floats,
    steps: Steps,
    weights: Floats,
    start: Floats,
    record: Floats,
    errors: Floats,
    wanted: bool,
    slopes: Steps,
    by_total: Floats,
) -> None:
    states = len(weights)
    y, rates = np.empty((12, states)), steps.rates.copy()
    later, earlier = np.empty(states), np.empty(states)
    for step in range(len(steps.lengths) - 1, -1, -1):
        length = steps.lengths[step]
        errors[step] = _dot(weights, 0, record[step, 1], 0, states)
        if wanted:
            _copy(record[step - 1, 0] if step else start, y[0])
            _explicit_stages(runs, totals, rates, steps.table[step], length, y)
        for i in range(states):
            later[i] = 0.6 * weights[i]
        for stage in range(9, -1, -1):
            if stage == 4:
                for i in range(states):
                    fifth = later[i]
                    later[i] = 0.36 * weights[i] + 0.4 * fifth
                    weights[i] = 0.04 * weights[i] + 0.6 * fifth
            if wanted:
                _add_run_slopes(runs, y[stage], later, length / 6, slopes.rates)
                _move_varying(slopes.rates, slopes.table[step, stage])
                for i in range(states):
                    by_total[i] += length / 6 * y[stage, i] * later[i]
            _set_rates(rates, steps.table[step, stage])
            _euler(runs, totals, rates, length / 6, later, earlier, 1)
            if wanted:
                gain = _dot(earlier, 0, y[stage], 0, states) - _dot(later, 0, y[stage], 0, states)
                slopes.lengths[step] += gain / length
            later, earlier = earlier, later
        for i in range(states):
            weights[i] += later[i]


@subroutine
def _implicit_step(
    firings: Firings,
    band: Floats,
    lower: int,
    rates: Floats,
    table: Floats,
    length: float,
    stale: bool,
    start: Floats,
    y: Floats,
    changes: Floats,
) -> None:
    """The five stages y, of which the last is the result. `band` is kept while it is right."""
    shift = 1 / (_GAMMA * length)
    for stage in range(5):
        if _set_rates(rates, table[stage]) or (stale and stage == 0):
            factor(firings, rates, shift, -1, lower, band)
        known, value = changes[stage], y[stage]
        _copy(start, known)
        for earlier in range(stage):
            for i in range(len(start)):
                known[i] += _COUPLING[stage, earlier] * changes[earlier, i]
        for i in range(len(start)):
            value[i] = shift * known[i]
        solve_left(band, lower, value)
        for i in range(len(start)):
            known[i] = value[i] - known[i]


@kernel
def _implicit_forward(
    firings: Firings,
    band: Floats,
    lower: int,
    sources: Integers,
    cases: Integers,
    steps: Steps,
    vector: Floats,
    record: Floats,
    spent: Floats,
) -> float:
    lost = 0.0
    whole, changes = np.empty((5, len(vector))), np.empty((5, len(vector)))
    rates, checked = steps.rates.copy(), len(record) == len(steps.lengths)
    for step, length in enumerate(steps.lengths):
        rows, table = record[step if checked else 0], steps.table[step]
        if checked:
            _implicit_step(
                firings, band, lower, rates, table[10:], length, step >= 0, vector, whole, changes
            )
        for half in range(2):
            y, nodes = rows[2 + 5 * half : 7 + 5 * half], table[5 * half : 5 * half + 5]
            _implicit_step(
                firings, band, lower, rates, nodes, length / 2, half == 0, vector, y, changes
            )
            _copy(y[4], vector)
            for stage in range(5):
                _set_rates(rates, nodes[stage])
                lost += length / 10 * _outflow(sources, cases, rates, y[stage])
        for i in range(len(vector)):
            spent[i] += length * abs(vector[i])
            rows[1, i] = _DOUBLING * (vector[i] - whole[4, i]) if checked else 0.0
    return lost


@kernel
def _implicit_backward(
    firings: Firings,
    band: Floats,
    lower: int,
    steps: Steps,
    weights: Floats,
    record: Floats,
    errors: Floats,
    wanted: bool,
    slopes: Steps,
) -> None:
    states, rates = len(weights), steps.rates.copy()
    by_known, solved = np.empty((5, states)), np.zeros(states + 1)  # the last is for target -1
    for step in range(len(steps.lengths) - 1, -1, -1):
        errors[step] = _dot(weights, 0, record[step, 1], 0, states)
        # Weights that only weigh errors may be rough, so they take the whole step.
        first, last = (0, 9) if wanted else (10, 14)
        shift = (2 if wanted else 1) / (_GAMMA * steps.lengths[step])
        for node in range(last, first - 1, -1):
            stage = node % 5
            if _set_rates(rates, steps.table[step, node]) or node == last:
                factor(firings, rates, shift, -1, lower, band)
            by_change = by_known[stage]
            by_change[:] = 0.0
            for later in range(stage + 1, 5):
                for i in range(states):
                    by_change[i] += _COUPLING[later, stage] * by_known[later, i]
            _copy(weights if stage == 4 else by_change, solved)
            solve_right(band, lower, solved)
            if wanted:
                y, total = record[step, 2 + node], 0.0
                for firing in range(len(firings.source)):
                    source, case = index(firings.source[firing]), index(firings.case[firing])
                    gain = y[source] * (solved[firings.target[firing]] - solved[source])
                    slopes.rates[case] += gain
                    total += rates[case] * gain
                slopes.lengths[step] += total / steps.lengths[step]
                _move_varying(slopes.rates, slopes.table[step, node])
            for i in range(states):
                by_change[i] = shift * solved[i] - by_change[i]
            if stage == 0:
                weights[:] = 0.0
                for row in range(5):
                    for i in range(states):
                        weights[i] += by_known[row, i]
