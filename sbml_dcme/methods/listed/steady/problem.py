"""A steady state to be solved: the model, the user's options, and the time spent on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sbml_dcme.errors import NoSteadyStateError
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.meg.groups import Groups
from sbml_dcme.methods.listed.steady.reuse import Reuse
from sbml_dcme.methods.problem import kept_part
from sbml_dcme.network.expression import depends_on_time
from sbml_dcme.network.network import Network
from sbml_dcme.options import check_method, check_tol
from sbml_dcme.truncation.limits import Limits, check_limits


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


def pose(
    model: Model, tol: Any, sizes: Any, method: Any, max_states: Any, keep: Any = None
) -> SteadyProblem:
    """The problem, once the options are checked and the network does not depend on time."""
    tol, method = check_tol(tol), check_method(method)
    network = kept_part(network_of(model), keep)
    if network.depends_on_time:
        pairs = zip(network.channels, network.laws, strict=True)
        causes = [f"the rate of reaction {c.reaction}" for c, law in pairs if depends_on_time(law)]
        causes += [f"event {event.name}" for event in network.timed_events]
        raise NoSteadyStateError(
            f"There is no steady state to solve for: {causes[0]} depends on time. "
            "Use time_course (--time), or make it constant."
        )
    return SteadyProblem(model, network, check_limits(network, sizes, max_states), tol, method)
