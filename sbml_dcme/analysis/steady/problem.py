"""A steady state to be solved: the model, the user's options, and the time spent on it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from sbml_dcme.analysis.options import check_max_states, check_method, check_tol, given_sizes
from sbml_dcme.analysis.steady.reuse import Reuse
from sbml_dcme.errors import NoSteadyStateError
from sbml_dcme.importer.model import Model, network_of
from sbml_dcme.meg.groups import Groups
from sbml_dcme.meg.moieties import find_groups
from sbml_dcme.network.expression import depends_on_time
from sbml_dcme.network.network import Network


@dataclass
class Problem:
    """What is to be solved, and the seconds spent on it so far by stage.

    `given` has the user's size for each MEG, or None where the size is ours to choose. `reuse`
    carries work from one problem to the next.
    """

    model: Model
    groups: Groups
    given: list[int | None]
    tol: float
    method: str = "auto"
    max_states: int | None = None
    seconds: dict[str, float] = field(default_factory=dict)
    solves: int = 0
    reuse: Reuse | None = None

    @property
    def network(self) -> Network:
        """The model's network."""
        return network_of(self.model)

    @contextmanager
    def timing(self, stage: str) -> Iterator[None]:
        """Add the time spent inside to a stage."""
        started = time.perf_counter()
        try:
            yield
        finally:
            self.seconds[stage] = self.seconds.get(stage, 0.0) + time.perf_counter() - started


def pose(model: Model, tol: Any, sizes: Any, method: Any, max_states: Any) -> Problem:
    """The problem, once the options are checked and the network does not depend on time."""
    tol, method, max_states = check_tol(tol), check_method(method), check_max_states(max_states)
    network = network_of(model)
    if network.depends_on_time:
        pairs = zip(network.channels, network.laws, strict=True)
        causes = [f"the rate of reaction {c.reaction}" for c, law in pairs if depends_on_time(law)]
        causes += [f"event {event.name}" for event in network.timed_events]
        raise NoSteadyStateError(
            f"There is no steady state to solve for: {causes[0]} depends on time. "
            "Use time_course (--time), or make it constant."
        )
    groups = find_groups(network)
    return Problem(model, groups, given_sizes(sizes, network, groups), tol, method, max_states)
