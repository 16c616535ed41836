"""What a method must offer."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, ClassVar

from sbml_dcme.methods.problem import Problem
from sbml_dcme.options import DEFAULT_TOL

if TYPE_CHECKING:
    from sbml_dcme.results.steady_state import SteadyState


class Method:
    """A way to solve models. Subclass it, and name the subclass in `registry.METHODS`.

    A subclass has a function for each task that it can do, which takes a `Problem`:

    - `steady_state` returns a `SteadyState`; `sweep` then works too, unless it `needs_ranks`.
    - `time_course` returns a `TimeCourse`, and `simulate` a `Simulation`.
    - `first_passage` returns a `FirstPassage`, and `quasi_stationary` a `QuasiStationary`.

    They are called only for problems without `obstacles`, and with no option beside those named in
    `options`, whose values they must check. An error above `problem.tol` needs an
    `AccuracyWarning`. A model that turns out too hard raises `StateSpaceTooLargeError`,
    `ConvergenceError` or `UnsuitableError`; the other methods that would do are then added to its
    remedies.

    `description` completes the advice 'Try method="name", which ...'. `default_tol` stands in for a
    `tol` that the user left out, and `advised_tol` is the least that such advice asks of it.

    The module of a method is imported to read these, so it leaves Numba and any optional library to
    its functions.
    """

    description: ClassVar[str]
    options: ClassVar[dict[str, tuple[str, ...]]] = {}
    """By task, the keywords that it takes beside `tol`, `keep`, `times` and `progress`."""
    default_tol: ClassVar[float] = DEFAULT_TOL
    advised_tol: ClassVar[float] = 0.0
    needs_ranks: ClassVar[bool] = False
    draws_cells: ClassVar[bool] = False
    """Whether it follows a network's `variation` itself. Others are given one cell at a time."""
    follows_delays: ClassVar[bool] = False
    """Unless it says so, a model with a delay is refused before the method sees it."""
    has_flux: ClassVar[bool] = False
    """Whether its steady states have a `flux`, so that the command can refuse before it solves."""

    def __init__(self, name: str) -> None:
        self.name = name

    def can_do(self, task: str) -> bool:
        """Whether the public function of this name takes the method."""
        if task == "sweep":
            return self.can_do("steady_state") and not self.needs_ranks
        return hasattr(self, task)

    def obstacles(self, problem: Problem) -> list[str]:
        """What in a problem it cannot deal with, each to follow 'cannot follow ...'. Quick."""
        return []

    def cost(self, problem: Problem) -> float:
        """A forecast of the work to reach `problem.tol`, where 1 is half a minute on two cores.

        It is infinite where the method is unlikely to succeed. A method is advised only where it
        is small. Making the forecast should take a second at most.
        """
        return math.inf

    def setting(self) -> AbstractContextManager[Any]:
        """What must hold while the model is read and solved, such as a limit on threads."""
        return nullcontext()

    def hints(self, points: Sequence[Callable[[], Problem]]) -> Iterable[Any]:
        """The `hint` of each point of a sweep along one parameter, given how to pose them."""
        return [None] * len(points)

    def reopen(self, result: "SteadyState", problem: Problem, saved: dict[str, Any]) -> None:
        """Let a steady state that was read `resume` its dynamics, from what those `saved`."""
