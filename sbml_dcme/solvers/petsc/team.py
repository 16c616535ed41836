"""The MPI ranks of a run, which finish or fail as one.

A *collective* is a step that every rank must take. Each of ours begins with a *roll call*, which
asks whether any rank has failed. A rank that fails inside `together` answers the next roll call,
whichever step the others have reached, and then all of them raise its error.
"""

import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sbml_dcme.errors import ModelError, printable
from sbml_dcme.ranks import Ranks
from sbml_dcme.solvers.petsc.libraries import MPI

Value = TypeVar("Value")

_LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE")
_RAISED_ON_ALL = "raised_on_all_ranks"
_SPIN_SECONDS = 1e-3
_PATIENCE_SECONDS = 10.0


class Team(Ranks):
    """All ranks, as one of them sees them. Rank 0 is the *root*."""

    def __init__(self) -> None:
        self.comm = MPI.COMM_WORLD.Dup()
        self.rank: int = self.comm.rank
        self.size: int = self.comm.size
        self.is_root = self.rank == 0
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        self.ranks_on_node: int = node.size
        node.Free()
        self._calls = self.comm.Dup()

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """Work in which only the root prints."""
        with ExitStack() as stack:
            if not self.is_root:
                nowhere = stack.enter_context(open(os.devnull, "w", encoding="utf-8"))
                stack.enter_context(redirect_stdout(nowhere))
                stack.enter_context(redirect_stderr(nowhere))
            yield

    @contextmanager
    def together(self) -> Iterator[None]:
        """Work in which an error on any rank is raised on all."""
        try:
            yield
        except BaseException as error:
            if not hasattr(error, _RAISED_ON_ALL):
                self._roll_call(error)
            raise
        self._roll_call()

    @contextmanager
    def in_step(self) -> Iterator[None]:
        """Collectives that hold no roll call, such as PETSc's.

        A rank that fails alone in them cannot reach the others, so it ends the job.
        """
        self._roll_call()
        try:
            yield
        except BaseException as error:
            self._roll_call(error, _PATIENCE_SECONDS * (1 + self.rank / self.size))
        self._roll_call()

    def wait(self) -> None:
        """Go on only once every rank has come here without an error."""
        self._roll_call()

    def on_root(self, work: Callable[[], Value]) -> Value:
        """What `work` returns on the root, which alone does it."""
        value = work() if self.is_root else None
        self._roll_call()
        return self.comm.bcast(value)

    def gather(self, value: Value) -> list[Value]:
        """Each rank's value, in the order of the ranks."""
        self._roll_call()
        return self.comm.allgather(value)

    def sum(self, values: ArrayLike) -> Any:
        """The sum over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, MPI.SUM)

    def max(self, values: ArrayLike) -> Any:
        """The largest over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, MPI.MAX)

    def min(self, values: ArrayLike) -> Any:
        """The smallest over the ranks of a number, or of each entry of an array."""
        return self._reduce(values, MPI.MIN)

    def route(self, rows: NDArray[Any], owners: NDArray[Any]) -> NDArray[Any]:
        """Send each row to its owner. Returns the rows received, in the order of their senders."""
        if (owners[1:] < owners[:-1]).any():
            rows = rows[np.argsort(owners, kind="stable")]
        rows = np.ascontiguousarray(rows)
        width = int(np.prod(rows.shape[1:]))
        sent = np.bincount(owners, minlength=self.size)
        self._roll_call()
        counts = np.array(self.comm.alltoall(sent.tolist()))
        received = np.empty((counts.sum(), *rows.shape[1:]), rows.dtype)
        self._roll_call()
        self.comm.Alltoallv([rows, sent * width], [received, counts * width])
        return received

    def _reduce(self, values: ArrayLike, operation: Any) -> Any:
        result = np.array(values)
        self._roll_call()
        self.comm.Allreduce(MPI.IN_PLACE, result.reshape(-1), operation)
        return result if result.ndim else result.item()

    def _roll_call(self, error: BaseException | None = None, patience: float = np.inf) -> None:
        """Return if no rank has an error. Otherwise raise that of the lowest rank that has."""
        first = np.array([self.size if error is None else self.rank])
        request, started = self._calls.Iallreduce(MPI.IN_PLACE, first, MPI.MIN), time.monotonic()
        while not request.Test():
            try:
                waited = time.monotonic() - started
                if waited > patience:
                    self._abort(error)
                if waited > _SPIN_SECONDS:
                    time.sleep(min(waited / 20, 0.01))
            except KeyboardInterrupt as interrupt:
                self._abort(interrupt)
        if first[0] < self.size:
            ours = error if first[0] == self.rank else None
            theirs = self._calls.bcast(None if ours is None else _portable(ours), int(first[0]))
            shared = theirs if ours is None else ours
            setattr(shared, _RAISED_ON_ALL, True)
            raise shared

    def _abort(self, error: BaseException | None) -> None:
        message = f"sbml-dcme: error: Rank {self.rank} ends the job after {error!r}."
        print(printable(message), file=sys.__stderr__, flush=True)
        self.comm.Abort(1)


def _portable(error: BaseException) -> BaseException:
    """The error if another rank can unpickle it, and otherwise one with the same words."""
    try:
        copy = pickle.loads(pickle.dumps(error))
        if str(copy) == str(error):
            return copy
    except Exception:
        pass
    return RuntimeError(f"{type(error).__name__}: {error}")


@cache
def world() -> Team:
    """The team of all ranks. The first call is a collective."""
    launched = max(int(os.environ.get(name) or 1) for name in _LAUNCHER_SIZES)
    if launched > MPI.COMM_WORLD.size == 1:
        raise ModelError(
            f"mpiexec started {launched} ranks, but each finds itself alone. Use the mpiexec of "
            "the MPI library that mpi4py and PETSc were built with."
        )
    return Team()
