"""Measurements of SciPy and MKL Pardiso.

Each is handed, untimed, the equations with a likely state's probability fixed at 1, which is the
form that suits it best. Our own times include finding such a state.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.harness import Values, fastest
from benchmarks.problems import Problem
from sbml_dcme.arrays import Floats
from sbml_dcme.solvers.classes import closed_classes, likely_states

_Solver = Callable[[Any, Floats], Floats]

_PARDISO_ORDERINGS = (0, 2, 3)  # minimum degree, METIS, and threaded METIS


def splu(name: str, sizes: list[int]) -> Values:
    """SuperLU with a symmetric ordering and no pivoting."""

    def solve(matrix: Any, b: Floats) -> Floats:
        options = {"SymmetricMode": True}
        return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(b)

    return _best_of([solve], "csc", name, sizes)


def bicgstab(name: str, sizes: list[int], counts: list[int]) -> Values:
    """BiCGSTAB with the Jacobi preconditioner. The `counts` of the fixed state sway its speed."""

    def solve(matrix: Any, b: Floats) -> Floats:
        inverse = 1 / matrix.diagonal()
        jacobi = linalg.LinearOperator(matrix.shape, lambda vector: inverse * vector, dtype=float)
        x, status = linalg.bicgstab(matrix, b, rtol=1e-12, M=jacobi)
        if status:
            raise RuntimeError("no convergence")
        return x

    return _best_of([solve], "csr", name, sizes, counts)


def pardiso(name: str, sizes: list[int]) -> Values:
    """Pardiso on all cores without scaling, matching or refinement, in its fastest ordering."""
    import pypardiso

    def solver_with(ordering: int) -> _Solver:
        solver = pypardiso.PyPardisoSolver()
        for setting, value in {1: 1, 2: ordering, 10: 13}.items():
            solver.set_iparm(setting, value)

        def solve(matrix: Any, b: Floats) -> Floats:
            x = solver.solve(matrix, b)
            solver.free_memory(everything=True)
            return x

        return solve

    return _best_of(map(solver_with, _PARDISO_ORDERINGS), "csr", name, sizes)


def _best_of(
    solvers: Iterable[_Solver], layout: str, name: str, sizes: list[int], counts: Any = None
) -> Values:
    problem = Problem(name, sizes)
    space, rates = problem.build()
    (fixed,) = likely_states(rates, closed_classes(rates), space.start)
    if counts is not None:
        (fixed,) = space.locate([counts])
    others = np.arange(len(space)) != fixed
    b = rates[[fixed]].toarray()[0, others]
    matrix = sparse.csr_matrix((sparse.diags_array(rates.sum(axis=1)) - rates).T)
    matrix = matrix[others][:, others].asformat(layout)
    del rates
    runs = [fastest(lambda solve=solve: solve(matrix, b)) for solve in solvers]
    seconds, x = min(runs, key=lambda run: run[0])
    x = np.insert(x, fixed, 1.0)
    return {"seconds": seconds, **problem.accuracy_on(space, x / x.sum())}
