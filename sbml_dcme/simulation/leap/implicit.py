"""One linearly implicit step of the rate equations, under a given push.

With J the Jacobian of the flows that are leapt over and h the step, W is I - γhJ. The exact
solution of the linearised equations is approximated by three solves with W. That is of third order,
and damps what relaxes within the step, however stiff it is (it is L-stable). A fourth solve adds
what the curvature of the laws does, as in exponential Rosenbrock methods.

The step gives the extent of each flow, not only the new counts, so what the network conserves is
conserved to the molecule.
"""  # noqa: RUF002

from sbml_dcme.compiling import subroutine
from sbml_dcme.pointers import Pointer
from sbml_dcme.simulation.leap.flows import Flows
from sbml_dcme.simulation.leap.rates import Workspace, move, rate_of, response

GAMMA = 0.43586652150845899
"""The root of 6γ³ - 18γ² + 9γ - 1 that makes three solves of third order and stable."""  # noqa: RUF001

# The weights of the second and the third solve in the average change over the step: for a constant
# push, and for one that rises evenly from -1/2 to 1/2.
_SECOND, _THIRD = GAMMA * (1 - GAMMA), 0.5 + GAMMA * (GAMMA - 2)
_RISING_SECOND, _RISING_THIRD = -(GAMMA**2) / 2, GAMMA**2 / 2 - 1 / 12

_LINEAR_ERROR = 0.15
"""This times the second difference of the solves is their error over a relaxation time."""
_SMALLEST_PIVOT = 0.25
"""A smaller pivot means that something grows several times over within the step."""


@subroutine
def factorise(flows: Flows, work: Workspace, step: float, likely: float) -> bool:
    """Write W as L D U, with D inverted, and say whether the step is short enough for that.

    Exact flows count too if they are forecast to fire more often than `likely`, but only by their
    slopes in the species that do not leap, which are all that they respond to within a step.
    """
    matrix = work.matrix
    for entry in range(flows.size):
        matrix[entry] = 1.0 if entry < flows.species else 0.0
    for flow in range(flows.flows):
        if work.leapt[flow] or work.expected[flows.parent[flow]] > likely:
            entry = flows.entry_start[flow]
            for read in range(flows.read_start[flow], flows.read_start[flow + 1]):
                responds = work.leapt[flow] or not work.leaping[flows.reads[read]]
                slope = GAMMA * step * work.slopes[read] if responds else 0.0
                for moved in range(flows.move_start[flow], flows.move_start[flow + 1]):
                    matrix[flows.entries[entry]] -= slope * flows.moves[moved]
                    entry += 1
    for turn in range(flows.species):
        pivot = flows.pivots[turn]
        if not matrix[pivot] > _SMALLEST_PIVOT:
            return False
        inverse = matrix[pivot] = 1.0 / matrix[pivot]
        for entry in range(flows.upper_start[turn], flows.upper_start[turn + 1]):
            matrix[entry] *= inverse
        for update in range(flows.update_start[turn], flows.update_start[turn + 1]):
            product = matrix[flows.updates[3 * update + 1]] * matrix[flows.updates[3 * update + 2]]
            matrix[flows.updates[3 * update]] -= product
        for entry in range(flows.lower_start[turn], flows.lower_start[turn + 1]):
            matrix[entry] *= inverse
    return True


@subroutine
def solve(flows: Flows, matrix: Pointer, given: Pointer, result: Pointer) -> None:
    """Solve with W. The two vectors may be the same."""
    for species in range(flows.species):
        result[species] = given[species]
    for entry in range(flows.species, flows.first_upper):
        result[flows.rows[entry]] -= matrix[entry] * result[flows.columns[entry]]
    for species in range(flows.species):
        result[species] *= matrix[species]
    for entry in range(flows.size - 1, flows.first_upper - 1, -1):
        result[flows.rows[entry]] -= matrix[entry] * result[flows.columns[entry]]


@subroutine
def net_change(flows: Flows, work: Workspace, extents: Pointer, change: Pointer) -> None:
    """What these extents of the flows that are leapt over do to the counts."""
    for species in range(flows.species):
        change[species] = 0.0
    for flow in range(flows.flows):
        if work.leapt[flow]:
            move(flows, flow, extents[flow], change)


@subroutine
def integrate(flows: Flows, work: Workspace, time: float, step: float) -> None:
    """Take a step from `state`, with the linearisation at `point`.

    Before, `extents` are the firings at the rates of `point`, noise included, and `change` is what
    else moves the counts. After, `extents` are the firings of the step, `change` is all the change
    and `shift` its average over the step. `error` estimates the error of `change`.
    """
    first, second, third, shift = work.first, work.second, work.third, work.shift
    for species in range(flows.species):
        shift[species] = work.state[species] - work.point[species]
    rising = False
    for flow in range(flows.flows):
        if work.leapt[flow]:
            work.extents[flow] += step * response(flows, work, flow, shift)
            rising |= work.rises[flow] != 0.0
    net_change(flows, work, work.extents, first)
    for species in range(flows.species):
        first[species] += work.change[species]
    solve(flows, work.matrix, first, first)
    solve(flows, work.matrix, first, second)
    solve(flows, work.matrix, second, third)
    for species in range(flows.species):
        shift[species] = GAMMA * first[species] + _SECOND * second[species]
        shift[species] += _THIRD * third[species]
        work.error[species] = first[species] - 2 * second[species] + third[species]
    if rising:
        net_change(flows, work, work.rises, first)
        solve(flows, work.matrix, first, first)
        solve(flows, work.matrix, first, second)
        solve(flows, work.matrix, second, third)
        for species in range(flows.species):
            rise = _RISING_SECOND * second[species] + _RISING_THIRD * third[species]
            shift[species] += step * rise
    for flow in range(flows.flows):
        if work.leapt[flow]:
            work.extents[flow] += step * response(flows, work, flow, shift)
            move(flows, flow, work.extents[flow], work.change)
    solve(flows, work.matrix, work.error, work.error)
    _add_curvature(flows, work, time, step)


@subroutine
def _add_curvature(flows: Flows, work: Workspace, time: float, step: float) -> None:
    """Correct by how far the rates at the end are from their linearisation.

    That grows as the square of the time, so a third of it acts on average. The correction is also
    counted as the step's error.
    """
    distance, correction, missed = work.first, work.second, work.spare
    for species in range(flows.species):
        work.values[species] = max(0.0, work.state[species] + work.change[species])
        distance[species] = work.values[species] - work.point[species]
    work.values[flows.species] = time + step
    for flow in range(flows.flows):
        if work.leapt[flow]:
            linear = work.rates[flow] + response(flows, work, flow, distance) + work.ramps[flow] / 2
            missed[flow] = step / 3 * (rate_of(flows, work, flow) - linear)
    net_change(flows, work, missed, correction)
    solve(flows, work.matrix, correction, correction)
    for flow in range(flows.flows):
        if work.leapt[flow]:
            feedback = GAMMA * step * response(flows, work, flow, correction)
            work.extents[flow] += missed[flow] + feedback
    for species in range(flows.species):
        work.change[species] += correction[species]
        work.shift[species] += GAMMA * correction[species]
        work.error[species] = _LINEAR_ERROR * abs(work.error[species]) + abs(correction[species])
