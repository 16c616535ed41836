"""The processes that share a result. Usually that is just this one."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

Value = TypeVar("Value")


class Ranks:
    """One process by itself, with the steps that several MPI ranks must take together.

    Code that is written against this class runs unchanged under `mpiexec`, where it gets the
    subclass `Team`.
    """

    rank, size, is_root = 0, 1, True

    def together(self) -> AbstractContextManager[None]:
        """Work in which an error on any rank is raised on all."""
        return nullcontext()

    def wait(self) -> None:
        """Go on only once every rank has come here without an error."""

    def on_root(self, work: Callable[[], Value]) -> Value:
        """What `work` returns on rank 0, which alone does it."""
        return work()
