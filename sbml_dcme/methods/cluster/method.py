"""The method "petsc"."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import ClassVar

from sbml_dcme.machine import sharing_cores
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem
from sbml_dcme.results.steady_state import SteadyState


class Cluster(Method):
    """Listed states, spread over the MPI ranks that all make the same call."""

    description = "spreads the states over MPI ranks"
    options: ClassVar = {"steady_state": ("sizes", "max_states")}
    needs_ranks = True

    def steady_state(self, problem: Problem) -> SteadyState:
        from sbml_dcme.methods.cluster.steady_state import distributed_steady_state
        from sbml_dcme.methods.listed.steady.problem import pose

        return distributed_steady_state(pose(problem, self.name))

    def obstacles(self, problem: Problem) -> list[str]:
        channels = [problem.network.channels[place] for place in problem.network.bursts]
        return [f"the random bursts of reaction {channel.reaction}" for channel in channels]

    @contextmanager
    def setting(self) -> Iterator[None]:
        """Even a fault in reading the model ends all ranks."""
        from threadpoolctl import threadpool_limits

        from sbml_dcme.solvers.petsc.team import world

        team = world()
        # Threads of BLAS would fight over the ranks' cores.
        with team.quiet(), team.together(), threadpool_limits(1), sharing_cores(team.ranks_on_node):
            yield
