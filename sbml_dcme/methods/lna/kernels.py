"""The compiled loops: the rate equations with their Jacobian, and the way to a fixed point.

`truncation/rate_equations.py` takes the same steps for many starts at once without compiled code.
Here the slopes are exact, and one path takes microseconds a step, which a sweep needs.
"""

import math
from typing import NamedTuple

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.compiling import lean_kernel, subroutine
from sbml_dcme.simulation.gillespie import run_instructions
from sbml_dcme.simulation.propensities import Places

AT_REST, MOVING, ESCAPED, UNDEFINED = range(4)

_FLOOR = 1e-12
"""Below this count a law goes on along its tangent, so that 0/0 and roots of 0 do no harm."""

_GAMMA = 1 - 0.5**0.5
_RELATIVE, _ABSOLUTE, _OVERSHOOT = 0.01, 1e-4, 1e-9
_QUIET, _QUIET_STEPS = 1e-6, 7
"""A path is at rest after so many steps, each longer than all before, that change it so little."""

_BOUNDLESS, _FOR_EVER = 1e30, 1e60


class Tables(NamedTuple):
    """A program whose first registers are the counts and the time, and what its outputs mean.

    The first `outputs` are the rates of the flows, whose `changes` are rows. Each row of `slopes`
    has a flow, a species, and the register of the derivative of the one by the other.
    """

    instructions: Places
    outputs: Integers
    slopes: Integers
    changes: Floats


class Workspace(NamedTuple):
    """The registers, and what `linearise` computes from them."""

    values: Floats
    outputs: Floats
    drift: Floats
    jacobian: Floats


@lean_kernel
def linearise(tables: Tables, work: Workspace, state: Floats, time: float) -> None:
    """Fill the workspace at a state. A slope that is not finite counts as 0."""
    species, changes = len(state), tables.changes
    for column in range(species):
        work.values[column], work.drift[column] = max(state[column], _FLOOR), 0.0
        for other in range(species):
            work.jacobian[column, other] = 0.0
    work.values[species] = time
    run_instructions(tables.instructions, 0, len(tables.instructions), work.values)
    for output in range(len(tables.outputs)):
        work.outputs[output] = work.values[tables.outputs[output]]
    for row in range(len(tables.slopes)):
        flow, read = tables.slopes[row, 0], tables.slopes[row, 1]
        slope = work.values[tables.slopes[row, 2]]
        if math.isfinite(slope):
            work.outputs[flow] += slope * min(state[read] - _FLOOR, 0.0)
            for moved in range(species):
                work.jacobian[moved, read] += changes[flow, moved] * slope
    for flow in range(len(changes)):
        for moved in range(species):
            work.drift[moved] += changes[flow, moved] * work.outputs[flow]


@subroutine
def _factor(matrix: Floats, pivots: Integers) -> None:
    """Gauss's elimination in place, which skips the many zeros."""
    for column in range(len(matrix)):
        pivot = column
        for row in range(column + 1, len(matrix)):
            if abs(matrix[row, column]) > abs(matrix[pivot, column]):
                pivot = row
        pivots[column] = pivot
        for later in range(column, len(matrix)):
            swapped = matrix[pivot, later]
            matrix[pivot, later], matrix[column, later] = matrix[column, later], swapped
        for row in range(column + 1, len(matrix)):
            if matrix[row, column] != 0.0:
                factor = matrix[row, column] / matrix[column, column]
                matrix[row, column] = factor
                for later in range(column + 1, len(matrix)):
                    matrix[row, later] -= factor * matrix[column, later]


@subroutine
def _solve(matrix: Floats, pivots: Integers, vector: Floats) -> None:
    for column in range(len(matrix)):
        vector[column], vector[pivots[column]] = vector[pivots[column]], vector[column]
        for row in range(column + 1, len(matrix)):
            vector[row] -= matrix[row, column] * vector[column]
    for row in range(len(matrix) - 1, -1, -1):
        for later in range(row + 1, len(matrix)):
            vector[row] -= matrix[row, later] * vector[later]
        vector[row] /= matrix[row, row]


@subroutine
def _move(start: Floats, length: float, slope: Floats, expansion: Floats, end: Floats) -> None:
    for column in range(len(start)):
        end[column] = start[column]
    for row in range(len(slope)):
        for column in range(len(start)):
            end[column] += length * slope[row] * expansion[row, column]


@lean_kernel
def relax(
    tables: Tables,
    work: Workspace,
    independent: Integers,
    expansion: Floats,
    states: Floats,
    times: Floats,
    matrix: Floats,
    stages: Floats,
    pivots: Integers,
) -> tuple[int, int]:
    """Follow the first row of `states` by Shampine and Reichelt's pair, into the other rows.

    Returns why it stopped, and the last row. Long steps are Newton's, so a fixed point is found to
    rounding, even an unstable one. The last three arguments are working space.
    """
    rank, last, quiet, length = len(independent), 0, 0, 0.0
    before, halfway, first, second, third = stages[0], stages[1], stages[2], stages[3], stages[4]
    for _ in range(2 * len(states)):
        now, new = states[last], states[last + 1]
        linearise(tables, work, now, 0.0)
        speed = 1 / _FOR_EVER
        for row in range(rank):
            first[row] = before[row] = work.drift[independent[row]]
            if not math.isfinite(before[row]):
                return UNDEFINED, last
            for column in range(rank):
                matrix[row, column] = 0.0
            for read in range(len(now)):
                slope = work.jacobian[independent[row], read]
                if slope != 0.0:
                    speed = max(speed, abs(slope))
                    for column in range(rank):
                        matrix[row, column] += slope * expansion[column, read]
            speed = max(speed, abs(before[row]) / (1 + now[independent[row]]))
        length = length or 0.1 / speed
        for row in range(rank):
            for column in range(rank):
                matrix[row, column] *= -_GAMMA * length
            matrix[row, row] += 1 + 1e-15 * abs(matrix[row, row])  # a little more, against ties
        _factor(matrix, pivots)
        _solve(matrix, pivots, first)
        _move(now, length / 2, first, expansion, new)
        linearise(tables, work, new, 0.0)
        for row in range(rank):
            halfway[row] = work.drift[independent[row]]
            second[row] = halfway[row] - first[row]
        _solve(matrix, pivots, second)
        for row in range(rank):
            second[row] += first[row]
        _move(now, length, second, expansion, new)
        linearise(tables, work, new, 0.0)
        for row in range(rank):
            third[row] = work.drift[independent[row]] - 2 * (first[row] - before[row])
            third[row] -= (6 + 2**0.5) * (second[row] - halfway[row])
        _solve(matrix, pivots, third)
        for row in range(rank):
            third[row] += first[row] - 2 * second[row]
        _solve(matrix, pivots, third)  # what a stiff species does not keep is no error
        _move(new, length / 6, third, expansion, work.drift)
        error, change, largest = 1e-9, 0.0, 0.0
        for column in range(len(now)):
            size = _ABSOLUTE + _RELATIVE * max(now[column], new[column])
            own = abs(work.drift[column] - new[column]) / size
            error = max(error, own if own < math.inf else 1e3, 8.0 * (new[column] < -_OVERSHOOT))
            change = max(change, abs(new[column] - now[column]) * _RELATIVE / size)
            new[column], largest = max(new[column], 0.0), max(largest, new[column])
        if error <= 1:
            quiet = quiet + 1 if change < _QUIET and length > times[last] else 0
            last += 1
            times[last] = times[last - 1] + length
            if quiet == _QUIET_STEPS:
                return AT_REST, last
            if largest > _BOUNDLESS or (times[last] > _FOR_EVER and not quiet):
                return ESCAPED, last
            if last == len(states) - 1:
                break
        length *= min(max(0.85 / error ** (1 / 3), 0.2), 10.0)
    return MOVING, last
