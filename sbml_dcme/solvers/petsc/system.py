"""The jump matrix of a chain as a PETSc matrix, and rough solves with it.

The *jump matrix* is M = I - P, where P holds the chance that a jump from one state leads to
another. The row of an absorbing state is 0. M is singular, so what is stored is M + s I for a tiny
s. That keeps every pivot of a preconditioner positive, and refinement with `apply` removes its
effect.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import sparse

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ConvergenceError
from sbml_dcme.progress import stage
from sbml_dcme.solvers.petsc.libraries import PETSc
from sbml_dcme.solvers.petsc.team import Team

LARGEST_INDEX = int(np.iinfo(PETSc.IntType).max)
_SHIFT = 2.0**-33
_OVERLAP = 8
_PLACE_IN_SOURCE = re.compile(r"^\[\d+\] (\S+\(\) at .*)?", re.MULTILINE)


class System:
    """A rank's rows of M, or of its transpose. Vectors are NumPy arrays of the rank's entries.

    `paces` has each state's total rate, or the largest of all for an absorbing state. `width` is
    the most entries in any row or column met so far.
    """

    def __init__(self, team: Team, rates: sparse.csr_array, first: int) -> None:
        """`rates` has this rank's rows, from row `first` on, and numbers its columns globally."""
        self.team, self.first, self.iterations = team, first, 0
        self._overlapping = False
        rows = rates.shape[0]
        totals = rates.sum(axis=1)
        self.paces = np.where(totals > 0, totals, team.max(totals.max(initial=0.0)) or 1.0)
        lengths = np.diff(rates.indptr)
        self.width = team.max(int(lengths.max(initial=0))) + 1
        rates.data /= -np.repeat(self.paces, lengths)
        places = np.arange(rows + 1, dtype=PETSc.IntType)
        diagonal = ((totals > 0) + _SHIFT, places[:-1] + first, places)
        stored = rates + sparse.csr_array(diagonal, rates.shape)
        indices = [x.astype(PETSc.IntType, copy=False) for x in (stored.indptr, stored.indices)]
        self._matrix, self._preconditioner = PETSc.Mat(), PETSc.PC()
        with self._in_petsc():
            size = (rows, rates.shape[1])
            self._matrix.createAIJ((size, size), csr=(*indices, stored.data), comm=team.comm)

    def transpose(self) -> None:
        """Replace the matrix by its transpose, never holding both with a preconditioner."""
        self.drop_preconditioner()
        with self._in_petsc():
            transposed = self._matrix.transpose(PETSc.Mat())
            self._matrix.destroy()
            self._matrix = transposed
            lengths = np.diff(transposed.getRowIJ()[0])
        self.width = max(self.width, self.team.max(int(lengths.max(initial=0))))

    def apply(self, vector: Floats) -> Floats:
        """The product with a vector, without the shift."""
        product = np.empty_like(vector)
        with self._in_petsc(), self._wrapped(vector, product) as pair:
            self._matrix.mult(*pair)
        product -= _SHIFT * vector
        return product

    def rounding(self, vector: Floats) -> Floats:
        """How far each entry of `apply(vector)` can be from the product in exact arithmetic."""
        sizes = np.abs(vector)
        return (self.width + 2) * np.finfo(float).eps * (2 * sizes - self.apply(sizes))

    def unit(self, index: int) -> Floats:
        """The vector that is 1 at the state with an index, and 0 elsewhere."""
        vector = np.zeros(len(self.paces))
        if 0 <= index - self.first < len(vector):
            vector[index - self.first] = 1.0
        return vector

    def solve(self, right: Floats, reduction: float, most: int, steady: bool = False) -> Floats:
        """An attempt to cut the residual by `reduction` in `most` iterations; check what it gives.

        The method is BiCGSTAB or, if `steady`, GMRES, which is slower but cannot break down. The
        preconditioner is ILU(0) on each rank's block. PETSc's options override all of this.
        """
        solution = np.zeros_like(right)
        with (
            self._in_petsc(),
            self._wrapped(right, solution) as pair,
            stage("Solving", unit="iterations") as solving,
        ):
            solver = self._solver_of_type("gmres" if steady else "bcgs")
            solver.setTolerances(rtol=reduction, atol=0.0, divtol=1e30, max_it=most)
            solver.setFromOptions()
            solver.setMonitor(lambda *_: solving.advance())
            solver.solve(*pair)
            self.iterations += solver.getIterationNumber()
            solver.destroy()
        return solution

    def overlap_blocks(self) -> None:
        """From now on extend each rank's block into its neighbours', at some cost in memory.

        Fast reactions between the states of two ranks are otherwise left to the Krylov method.
        """
        if self.team.size > 1 and not self._overlapping:
            self._overlapping = True
            self.drop_preconditioner()

    def drop_preconditioner(self) -> None:
        """Give its memory back. The next solve builds it again."""
        with self._in_petsc():
            self._preconditioner.destroy()

    def close(self) -> None:
        """Give all memory back. Every rank must come here, also after an error."""
        self.drop_preconditioner()
        with self._in_petsc():
            self._matrix.destroy()

    def _solver_of_type(self, name: str) -> Any:
        if not self._preconditioner:
            self._preconditioner.create(self.team.comm).setType(
                "asm" if self._overlapping else "bjacobi"
            )
            if self._overlapping:
                self._preconditioner.setASMOverlap(_OVERLAP)
            self._preconditioner.setOperators(self._matrix)
        solver = PETSc.KSP().create(self.team.comm)
        solver.setPC(self._preconditioner)
        solver.setType(name)
        if not PETSc.Options().hasName("ksp_type"):
            solver.setPCSide(PETSc.PC.Side.RIGHT)
        return solver

    @contextmanager
    def _wrapped(self, *arrays: Floats) -> Iterator[list[Any]]:
        sizes = self._matrix.getSizes()[0]
        vectors = [PETSc.Vec().createWithArray(x, sizes, comm=self.team.comm) for x in arrays]
        yield vectors
        for vector in vectors:
            vector.destroy()

    @contextmanager
    def _in_petsc(self) -> Iterator[None]:
        with self.team.in_step():
            try:
                yield
            except PETSc.Error as error:
                words = " ".join(_PLACE_IN_SOURCE.sub("", str(error)).split())
                raise ConvergenceError(f"PETSc failed: {words}") from error
