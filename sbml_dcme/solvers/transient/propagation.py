"""A whole run through time on one chain with constant rates."""

from typing import NamedTuple

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.progress import stage
from sbml_dcme.solvers.transient.chain import Budget, Chain
from sbml_dcme.solvers.transient.stepper import Stepper


class Run(NamedTuple):
    """A row of `values` for each time, with the errors of `Step` summed up to it."""

    values: Floats
    error: Floats
    rounding: Floats
    subtraction_free: bool


def propagate(
    chain: Chain, vector: Floats, times: Floats, tol: float, readings: Floats | None = None
) -> Run:
    """The vector at each of the sorted positive `times`, or its product with `readings`."""
    budget = Budget(tol, float(times[-1]))
    stepper = Stepper(0.0, budget)
    rows: list[Floats] = []
    errors: list[Floats] = []
    now, error, subtraction_free = 0.0, np.zeros(2), True
    with stage("Stepping through time", float(times[-1]), "time") as stepping:
        while len(rows) < len(times):
            step = stepper.step(chain, vector, now, times[len(rows) :])
            stepping.advance(step.end - now)
            now, vector = step.end, step.vectors[-1]
            error = error + np.array([step.error, step.rounding])
            subtraction_free &= step.method == "uniformization"
            passed = step.vectors[: int(np.searchsorted(times, now, side="right")) - len(rows)]
            rows.extend(passed if readings is None else passed @ readings)
            errors.extend([error] * len(passed))
            budget.steps += 1
    bounds, roundings = np.transpose(errors)
    return Run(np.array(rows), bounds, roundings, subtraction_free)
