"""The stationary distribution of a chain whose rows are spread over the ranks.

A small residual r = p Q says little: on a metastable chain any weighting of the modes has one. But
if h bounds the mean time from each state to one *reference* state, the chain has one closed class
and p is within sum(|r| h) of its distribution in total variation. So a second solve looks for h,
and a product with the matrix verifies it. Without a verified h there is no answer.

Where that bound is above a tenth of `tol`, further corrections give an estimate of the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError, Remedy
from sbml_dcme.solvers.petsc.system import System

_EPSILON = float(np.finfo(float).eps)
_ROUNDING_OF_SUMS = 32 * _EPSILON
_REDUCTION = 1e-9
"""The most that one Krylov solve is asked for, before the true residual is computed afresh."""

_FIRST_PATIENCE = 1000
_MOST_ROUNDS = 20
_MOST_SETBACKS = 3
_LOOSEST_PROOF = 1e-3
_SAFETY = 10
_STRONGER = 'PETSC_OPTIONS="-pc_type asm -pc_asm_overlap 30 -sub_pc_factor_levels 2"'
_OTHER_METHODS = (
    Remedy('Use method="direct" if the sizes fit one machine.', {"method": "direct"}),
    Remedy('With more states, method="multilevel" may still fit.', {"method": "multilevel"}),
)


@dataclass(frozen=True)
class Solution:
    """A rank's `probabilities`, and figures that are the same on all ranks.

    `bound` is the proved distance from the exact solution and `error` the estimated one.
    `longest_time` bounds the mean time from any state to the state with the index `reference`.
    """

    probabilities: Floats
    residual: float
    bound: float
    error: float
    reference: int
    longest_time: float
    iterations: int


def stationary(system: System, start: int, tol: float) -> Solution:
    """Solve from the state with the index `start`, or raise `ConvergenceError`.

    The unknowns are *flows*: each state's probability times its pace. The system ends as it began.
    """
    team = system.team
    with np.errstate(all="ignore"):
        system.transpose()
        flows, residual = _balanced_flows(system, start)
        imbalance = _imbalance(system, flows)
        place = int(flows.argmax()) if len(flows) else 0
        peak, reference = max(team.gather((flows.max(initial=0.0), system.first + place)))
        system.transpose()
        times = _hitting_times(system, reference, peak)
        bound = error = team.sum(imbalance @ times) + _ROUNDING_OF_SUMS
        if not bound < _LOOSEST_PROOF:
            raise _metastable()
        if bound > tol / _SAFETY:
            system.transpose()
            flows, error = _polished(system, flows, times, tol)
            bound = team.sum(_imbalance(system, flows) @ times) + _ROUNDING_OF_SUMS
            error = min(error, bound)
            system.transpose()
        system.drop_preconditioner()
    if not error <= tol:
        raise _out_of_reach(error, tol)
    # Lifting a negative entry to 0 removes as much error as scaling to a sum of 1 can add.
    probabilities = np.maximum(flows / system.paces, 0.0)
    probabilities /= team.sum(probabilities.sum())
    longest = team.max(times.max(initial=0.0))
    return Solution(probabilities, residual, bound, error, reference, longest, system.iterations)


def accumulated(system: System, rates: Floats, start: int, solution: Solution) -> float:
    """About the mean integral from `start` on, up to 1, of rates that are 0 in the closed class."""
    team, wanted = system.team, rates / system.paces
    scale = math.sqrt(team.sum(wanted @ wanted))
    if not scale:
        return 0.0
    with np.errstate(all="ignore"):
        totals, size = _potential(
            system, wanted, solution.reference, _EPSILON * scale, 1e-11 * scale
        )
    if not size <= 1e-9 * scale:
        return 1.0
    return min(1.0, max(0.0, team.sum(totals @ system.unit(start))))


def _balanced_flows(system: System, start: int) -> tuple[Floats, float]:
    """Flows that balance as well as rounding allows, and the share of them that does not."""

    def measure(flows: Floats) -> tuple[Floats, float]:
        flows /= system.team.sum(flows.sum())
        residual = _residual(system, flows)
        return residual, system.team.sum(np.abs(residual).sum())

    flows, size = _refined(system, system.unit(start), measure, 4 * _EPSILON, 100 * _EPSILON)
    if not size < 1e-10:
        raise ConvergenceError(
            f"PETSc's solver stopped at a residual of {size:.1e} after {system.iterations:,} "
            "iterations.",
            remedies=[Remedy(f"Choose a stronger one, as with {_STRONGER}."), *_OTHER_METHODS],
        )
    return _normalized(system, flows), size


def _hitting_times(system: System, reference: int, peak: float) -> Floats:
    """A verified bound on the mean time to the reference, whose flow is `peak`, from each state.

    If u is 0 at the reference and falls at a rate of at least c > 0 everywhere else, u / c is such
    a bound. The equation asks for a rate of 1, and for the one rise that makes it solvable.
    """
    team, at_reference = system.team, system.unit(reference) > 0
    wanted = 1 / system.paces
    wanted[at_reference] -= 1 / peak
    aim = 0.5 / team.max(system.paces.max(initial=0.0))
    times, _ = _potential(system, wanted, reference, aim, aim)
    falls = (system.apply(times) - system.rounding(times)) * system.paces
    slowest = team.min(np.nan_to_num(falls).min(where=~at_reference, initial=1.0))
    if not slowest > 0:
        raise _metastable()
    return np.abs(times) / slowest


def _potential(
    system: System, wanted: Floats, reference: int, aim: float, passable: float
) -> tuple[Floats, float]:
    """The vector with the product `wanted` and 0 at the reference, and its residual's norm."""
    team, at_reference = system.team, system.unit(reference) > 0

    def measure(vector: Floats) -> tuple[Floats, float]:
        vector -= team.sum(vector[at_reference].sum())
        residual = wanted - system.apply(vector)
        return residual, math.sqrt(team.sum(residual @ residual))

    return _refined(system, np.zeros_like(wanted), measure, aim, passable)


def _refined(
    system: System,
    vector: Floats,
    measure: Callable[[Floats], tuple[Floats, float]],
    aim: float,
    passable: float,
) -> tuple[Floats, float]:
    """Correct a vector until the size of its residual, both from `measure`, is at most `aim`.

    A round that does not halve the size is a setback. It ends the work if the size is `passable`;
    otherwise the next round takes overlapping blocks, the other Krylov method and more iterations.
    """
    residual, size = measure(vector)
    setbacks = 0
    for _ in range(_MOST_ROUNDS):
        if size <= aim or setbacks == _MOST_SETBACKS:
            break
        reduction = max(_REDUCTION, aim / size / 2)
        candidate = system.solve(residual, reduction, _FIRST_PATIENCE * 3**setbacks, setbacks == 1)
        candidate += vector
        new_residual, new_size = measure(candidate)
        halved = new_size < size / 2
        if new_size < size:
            vector, residual, size = candidate, new_residual, new_size
        if not halved:
            if size <= passable:
                break
            setbacks += 1
            system.overlap_blocks()
    return vector, size


def _polished(system: System, flows: Floats, times: Floats, tol: float) -> tuple[Floats, float]:
    """Where the proof falls short of `tol`: corrected flows, and an estimate of their error.

    The estimate is a multiple of the last correction, plus the most that its solve can have missed.
    """
    team, best = system.team, (flows, math.inf)
    for _ in range(_MOST_SETBACKS):
        residual = _residual(system, flows)
        correction = system.solve(residual, 1e-6, 3 * _FIRST_PATIENCE)
        missed = team.sum(np.abs(residual - system.apply(correction)) @ times)
        corrected = _normalized(system, flows + correction)
        change = team.sum((np.abs(corrected - flows) / system.paces).sum()) / 2
        flows, error = corrected, 2 * (_SAFETY * change + missed) + _ROUNDING_OF_SUMS
        if not error < best[1]:
            break
        best = flows, error
        if error <= tol / _SAFETY:
            break
    return best


def _residual(system: System, flows: Floats) -> Floats:
    """The net flow into each state. Its sum is rounding, which no correction could remove."""
    residual = -system.apply(flows)
    total, flow = system.team.sum([residual.sum(), flows.sum()])
    residual -= total / flow * flows
    return residual


def _imbalance(system: System, flows: Floats) -> Floats:
    """The most that the exact net flow into each state can be."""
    return np.abs(system.apply(flows)) + system.rounding(flows)


def _normalized(system: System, flows: Floats) -> Floats:
    return flows / system.team.sum((flows / system.paces).sum())


def _metastable() -> ConvergenceError:
    return ConvergenceError(
        'The method "petsc" cannot confirm its answer: some states reach the likeliest one very '
        "rarely or never. The model is metastable (it seldom switches between its modes) or has "
        "several possible outcomes, and this method could weigh them wrongly without noticing.",
        remedies=[
            *_OTHER_METHODS,
            Remedy(f"If it only has very fast reversible reactions, {_STRONGER} may help."),
        ],
    )


def _out_of_reach(error: float, tol: float) -> ConvergenceError:
    enough = 10.0 ** math.ceil(math.log10(_SAFETY * error))
    return ConvergenceError(
        f'The method "petsc" reaches an error of about {error:.1e} here, above tol={tol:g}. '
        "Rounding hides the rest, the more so if the model seldom switches between its modes.",
        remedies=[Remedy(f"Allow tol={enough:g}.", {"tol": enough}), *_OTHER_METHODS],
    )
