"""The method "tensor"."""

from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.problem import Problem, timed_part
from sbml_dcme.methods.tensor import representation  # noqa: F401  (`read` needs its kind)
from sbml_dcme.results.steady_state import SteadyState
from sbml_dcme.results.time_course import TimeCourse


class Tensor(Method):
    """Tensor trains. `tol` is the estimated error of any one species' marginal."""

    description = "suits many scarce species that each act on a few others"
    advised_tol = 1e-4

    def steady_state(self, problem: Problem) -> SteadyState:
        from sbml_dcme.methods.tensor.solve import tensor_steady_state

        return tensor_steady_state(problem.network, problem.tol)

    def time_course(self, problem: Problem) -> TimeCourse:
        from sbml_dcme.methods.tensor.solve import tensor_time_course

        return tensor_time_course(problem.network, problem.times, problem.tol)

    def obstacles(self, problem: Problem) -> list[str]:
        network = problem.network
        causes = [f"event {event.name}" for event in network.state_events + network.timed_events]
        causes += [f"the bursts of reaction {network.channels[c].reaction}" for c in network.bursts]
        if network.depends_on_time:
            causes.append(f"{timed_part(network)}, which depends on time")
        return causes if network.species else ["a model in which no species can change"]

    def cost(self, problem: Problem) -> float:
        from sbml_dcme.methods.tensor.solve import tensor_cost

        return tensor_cost(problem)
