"""Linear programs, solved by HiGHS on the calling thread.

Left to itself, HiGHS starts threads for half the machine's cores, whatever share of them a job or a
worker has. Our programs are small, and gain nothing from those. SciPy's own copy of HiGHS has no
option for this, so all programs go through here.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sbml_dcme.arrays import Floats


class Answer(NamedTuple):
    """A best point, or None. `is_infeasible` says that there is no point at all."""

    point: Floats | None
    is_infeasible: bool


def new_solver(**options: Any) -> Any:
    """A silent `highspy.Highs` with these options, and no model."""
    import highspy

    solver = highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, **options}.items():
        solver.setOptionValue(option, value)
    if solver.run() == highspy.HighsStatus.kError:
        # The user has already run HiGHS here with more threads, and it refuses another number.
        solver.setOptionValue("threads", 0)
    return solver


def minimum(
    costs: Floats,
    matrix: Floats,
    lows: ArrayLike,
    highs: ArrayLike,
    least: float = 0.0,
    is_whole: bool = False,
    **options: Any,
) -> Answer:
    """The x with the lowest `costs @ x`, where `lows <= matrix @ x <= highs` and `x >= least`."""
    import highspy

    solver, count = new_solver(**options), len(costs)
    places = np.arange(count, dtype=np.int32)
    solver.addVars(count, np.full(count, least), np.full(count, np.inf))
    solver.changeColsCost(count, places, costs)
    solver.changeColsIntegrality(count, places, np.full(count, is_whole, np.uint8))
    rows, columns = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix))).astype(np.int32)
    entries = columns.astype(np.int32), matrix[rows, columns].astype(float)
    solver.addRows(len(matrix), lows, highs, len(rows), starts, *entries)
    solver.run()
    status, statuses = solver.getModelStatus(), highspy.HighsModelStatus
    point = np.array(solver.getSolution().col_value) if status == statuses.kOptimal else None
    return Answer(point, status == statuses.kInfeasible)
