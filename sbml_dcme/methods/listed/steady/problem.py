"""A steady state to be solved: the model, the user's options, and the time spent on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from sbml_dcme.importer.model import Model
from sbml_dcme.meg.groups import Groups
from sbml_dcme.methods.listed.steady.reuse import Reuse
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.network import Network
from sbml_dcme.truncation.limits import Limits, limits_of


@dataclass
class SteadyProblem:
    """What is to be solved, and the seconds spent on it so far by stage.

    `network` is the model's, less what `keep` leaves out. `reuse` carries work from one problem to
    the next.
    """

    model: Model
    network: Network
    limits: Limits
    tol: float
    method: str = "auto"
    seconds: dict[str, float] = field(default_factory=dict)
    solves: int = 0
    reuse: Reuse | None = None

    @property
    def groups(self) -> Groups:
        """The network's moieties."""
        return self.limits.groups

    @property
    def given(self) -> tuple[int | None, ...]:
        """The user's size for each MEG, or None where the size is ours to choose."""
        return self.limits.given

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time spent inside to a stage."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started


def pose(problem: Problem, solver: str = "auto") -> SteadyProblem:
    """A problem with its limits checked. In a sweep it keeps its states for the next point."""
    reuse = None if problem.memory is None else problem.memory.setdefault(Reuse, Reuse())
    limits = limits_of(problem.network, problem.options)
    return SteadyProblem(problem.model, problem.network, limits, problem.tol, solver, reuse=reuse)
