"""Chooses between the direct and the multilevel solver, by their predicted time and memory.

The direct solver is exact, and its further solves are nearly free. So it is preferred wherever it
fits in memory and is quick, or not much slower.

It also takes over where the multilevel solver fails. Passage times choose in the same way.
"""

import math

import numpy as np
from scipy.sparse import csr_array

from sbml_dcme.errors import ConvergenceError
from sbml_dcme.machine import thread_count, usable_memory
from sbml_dcme.solvers.direct.cost import least_cost
from sbml_dcme.solvers.direct.plan import Plan, make_plan

# Seconds on one core. Only their ratio and their order of magnitude matter.
_PER_FLOP = 1e-10
_PER_TRANSITION = 1.2e-6

# The direct solver is chosen if it is within both the seconds and the factor of any one pair.
# The error bound's solves alone nearly double the multilevel solver's time.
_ALLOWANCES = ((1.0, math.inf), (4.0, 10.0), (math.inf, 3.0))
_HASTY = ((0.25, math.inf), (math.inf, 1.5))
_FEW_STATES = 3000
_LITTLE_MEMORY = 1 << 26


def choose(
    rates: csr_array, coordinates: np.ndarray, plan: object = None, hasty: bool = False
) -> Plan | None:
    """The direct solver's plan if it is the better one, or if `hasty` the quicker; else None."""
    if not (isinstance(plan, Plan) and plan.fits(rates)):
        if rates.shape[0] > _FEW_STATES and not _is_worthwhile(rates, *least_cost(rates), hasty):
            return None
        plan = make_plan(rates, coordinates)
    return plan if _is_worthwhile(rates, plan.flops, plan.bytes, hasty) else None


def _is_worthwhile(rates: csr_array, flops: float, memory: float, hasty: bool) -> bool:
    cores, multilevel = max(2, thread_count()), _PER_TRANSITION * max(1, rates.nnz)
    allowances = _HASTY if hasty else _ALLOWANCES
    allowed = max(min(seconds * cores, factor * multilevel) for seconds, factor in allowances)
    return flops * _PER_FLOP <= allowed and _fits(memory)


def _fits(memory: float) -> bool:
    return memory <= _LITTLE_MEMORY or memory <= usable_memory()


def last_resort(rates: csr_array, coordinates: np.ndarray, failure: ConvergenceError) -> Plan:
    """The direct solver's plan after the multilevel solver has failed, if it fits in memory."""
    if _fits(least_cost(rates)[1]) and _fits((plan := make_plan(rates, coordinates)).bytes):
        return plan
    raise failure
