"""Solves single cells by a method, until their mixture is that of all cells."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from sbml_dcme.errors import (
    AccuracyWarning,
    ConvergenceError,
    DcmeError,
    ModelWarning,
    NoSteadyStateError,
    Remedy,
    StateSpaceTooLargeError,
    UnsuitableError,
    collecting,
    warn,
)
from sbml_dcme.importer.model import network_of, one_cell
from sbml_dcme.methods.approximate import effort_of
from sbml_dcme.methods.contract import Method
from sbml_dcme.methods.mixture.quadrature import (
    RARE_RADIUS,
    Cells,
    Distance,
    Rule,
    Solved,
    TooManyCells,
    continuous_draws,
    settle,
)
from sbml_dcme.methods.mixture.starts import (
    StartMatters,
    check_forgotten,
    start_given,
    start_only,
    with_draws,
)
from sbml_dcme.methods.problem import Problem
from sbml_dcme.methods.start import Start
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.network.variation import described
from sbml_dcme.progress import showing, stage

_TOL_OF_TWO, _TOL_IF_SAMPLED = 1e-4, 0.02
"""What `tol` is by default with two continuous draws, and where cells are sampled."""
_MOST_CELLS, _MOST_IF_ASKED = 1200, 5000
"""The cells that may be solved by default, and for a `tol` that the user gave."""
_MOST_CELLS_PER_EFFORT = 160
_LEAST_COST = 1e-3
_GROWTH = 4
"""About so many times the cells of the first rule are solved in the end."""
_FEW_STATES, _MOST_GROWTH = 30_000, 30
"""A rare cell may have these states, or so many times those of the commonest cell."""
_ALL_STATES, _ALL_GROWTH = 2e6, 600
"""And all the cells together these, or so many times those."""
_LOOSEST, _SLACK = 1e-4, 0.02
"""A cell whose density is below this share of the peak's gets a looser `tol`, up to that."""

_NUMBER = re.compile(r"(?<![\w.])[-+]?\d[\d.,]*(e[-+]?\d+)?")


class Population:
    """The cells of a problem, which a method solves one by one. `tol` is that of their mixture.

    The draws in `joined` are left to each cell's start, unless all are to be kept `apart`.
    """

    def __init__(self, method: Method, problem: Problem, apart: bool = False) -> None:
        self.method, self.problem = method, replace(problem, hint=None, memory=None)
        if method.needs_ranks:
            raise UnsuitableError(f'method="{method.name}" cannot follow cells that differ.')
        self.joined = [] if apart else start_only(method, problem)
        network = with_draws(problem.network, problem.network.variation.draws.keys() - self.joined)
        self.tol, asked, self._unseen = problem.tol, problem.asked_tol, 0.0
        self._has_effort = "effort" in method.options.get(problem.task, ())
        self._most = _MOST_IF_ASKED if asked else _MOST_CELLS
        if self._has_effort:
            self._most = int(min(self._most, _MOST_CELLS_PER_EFFORT * max(1, effort_of(problem))))
        if len(continuous_draws(network)) > 1 and not asked:
            self.tol = max(self.tol, _TOL_OF_TWO)
        self._first, count = Rule.first(network, self.tol), math.inf
        with suppress(TooManyCells):
            count = math.inf if self._first.samples else len(self._first.cells().weights)
        if count > self._most:
            self._first, self.tol = self._first.sampled(), asked or max(self.tol, _TOL_IF_SAMPLED)
            count = len(self._first.cells().weights)
        self.expected = int(min(self._most, count * (_GROWTH if self._is_refined else 1)))
        self._results: dict[tuple[float, ...], tuple[Any, list[Warning]]] = {}
        self._caught: dict[tuple[float, ...], list[Warning]] = {}
        self._memory: dict[Any, Any] | None = None
        self._shortfall, self._states = "", list[int]()

    def cost(self) -> float:
        """As for `Method.cost`, from that of the commonest cell."""
        try:
            commonest, _ = self._posed(self._first.cells().values(0), 0.0, True)
        except StartMatters:
            return Population(self.method, self.problem, apart=True).cost()
        return self.expected * max(_LEAST_COST, self.method.cost(commonest))

    @property
    def _is_refined(self) -> bool:
        return bool(self._first.samples or continuous_draws(self.problem.network))

    def solve(
        self,
        take: Callable[[Any], Any],
        compare: Callable[[Sequence[Any]], Distance],
        is_bounded: bool,
    ) -> Solved:
        """`take` a part from each cell's result, and `compare` mixtures of these until they agree.

        `is_bounded` is as for `Rule.judged`; rare cells then also need less accuracy.
        """
        aim, self._shortfall, self._memory = self.tol / (4 if self._has_effort else 2), "", {}
        self._caught.clear()
        with stage("Solving cells", unit="cells") as solving, showing(False):

            def solve(cells: Cells, cell: int) -> Any:
                solving.advance()
                return self._part(cells, cell, take, is_bounded)

            solved = settle(self._first, solve, compare, aim, self._allows, is_bounded)
        self._memory = None
        cells = solved.cells._replace(weights=solved.cells.weights * (1 - self._unseen))
        return solved._replace(cells=cells, error=solved.error + self._unseen)

    def issue_warnings(self, solved: Solved, error: float) -> None:
        """Warn once of each kind of thing that enough cells met, and of an error above `tol`."""
        kinds: dict[str, tuple[Warning, int, set[int]]] = {}
        for cell, key in enumerate(solved.cells.keys):
            for one in self._caught[key]:
                kinds.setdefault(_NUMBER.sub("", str(one)), (one, cell, set()))[2].add(cell)
        is_met = error <= self.tol
        for first, cell, cells in kinds.values():
            share = solved.weights[sorted(cells)].sum()
            # An approximate method warns only of its error, which is part of the mixture's.
            if share > self.tol and not (
                is_met and self._has_effort and isinstance(first, AccuracyWarning)
            ):
                who = f"In {share:.0%} of the cells" if share > 0.01 else "In rare cells"
                warn(
                    f"{who}, such as with {described(solved.cells.drawn, cell)}: {first}",
                    type(first),
                )
        if not is_met and not math.isnan(error):
            warn(
                f"The estimated error of the mixture over cells is {error:.2g}, above "
                f"tol={self.tol:g}. {self._cause(solved, error)}",
                AccuracyWarning,
            )

    def _allows(self, cells: int) -> bool:
        most_states = max(_ALL_STATES, _ALL_GROWTH * self._states[0])
        return bool(cells <= self._most and cells * np.mean(self._states) <= most_states)

    def _cause(self, solved: Solved, error: float) -> str:
        if np.max(solved.error) < error / 2:
            return "Most of it is that of the single cells."
        if self._shortfall or solved.rule.radius == solved.rule.farthest:
            return self._shortfall or "Ever rarer cells still change it, so a mean may be infinite."
        more = (
            "Raise `effort`"
            if self._has_effort
            else f"Accept it with tol={min(0.5, 3 * error):.0e}"
        )
        return f"It comes from solving only {len(solved.parts):,} different cells. {more}."

    def _part(self, cells: Cells, cell: int, take: Callable[[Any], Any], is_bounded: bool) -> Any:
        """What is taken from a cell; None if a rare cell cannot be solved."""
        radius, key = float(cells.radii[cell]), tuple(cells.points[cell].tolist())
        try:
            with collecting() as caught:
                result, earlier = self._results.get(key) or (None, [])
                result = result or self._result(cells.values(cell), radius, is_bounded)
                if "period" in self.problem.options:  # each phase will be asked of the same cells
                    self._results[key] = result, [*earlier, *caught]
                part = take(result)
            self._caught[key] = [*earlier, *caught]
            return part
        except DcmeError as error:
            error.reason = f"In cells with {described(cells.drawn, cell)}: {error.reason}"
            if isinstance(error, StateSpaceTooLargeError):
                error.best = None
            hard = StateSpaceTooLargeError | ConvergenceError | UnsuitableError | NoSteadyStateError
            if radius < RARE_RADIUS or not isinstance(error, hard):
                raise
            self._shortfall = f"The rarest cells are left out. {error.reason}"
            if isinstance(error, NoSteadyStateError):
                warn(self._shortfall, ModelWarning)
            return None

    def _result(self, drawn: dict[str, float], radius: float, is_bounded: bool) -> Any:
        own, start = self._posed(drawn, radius, is_bounded)
        for obstacle in self.method.obstacles(own):
            raise UnsuitableError(f'method="{self.method.name}" cannot follow {obstacle}.')
        result = getattr(self.method, own.task)(own)
        if start and own.task == "steady_state":
            check_forgotten(result, start, network_of(own.model))
            self._unseen = max(self._unseen, start.bound)
        self._states.append(result.info.get("states", 0))
        return result

    def _posed(
        self, drawn: dict[str, float], radius: float, is_bounded: bool
    ) -> tuple[Problem, Start | None]:
        """The problem of one cell, with its share of error and effort; and any joined start."""
        problem, options = self.problem, dict(self.problem.options)
        start = None
        if self.joined:
            try:
                start, highest = start_given(problem, self.joined, drawn, self.tol / 10)
            except TooManyCells:
                raise StartMatters from None
            drawn = drawn | highest
            if problem.task != "steady_state":
                options["initial_distribution"] = start
        model = one_cell(problem.model, drawn)
        network = bearing_on(network_of(model), problem.network.species)
        if network.species != problem.network.species:
            raise UnsuitableError(
                "Other species bear on those in `keep` than in the median cell.",
                remedies=[Remedy("Solve for all species.", {"keep": None})],
            )
        if radius > RARE_RADIUS and "max_states" in self.method.options.get(problem.task, ()):
            options.setdefault("max_states", max(_FEW_STATES, _MOST_GROWTH * self._states[0]))
        if self._has_effort:
            options["effort"] = effort_of(problem) / self.expected
            own = replace(problem, asked_tol=problem.asked_tol and self.tol / 2)
            own = replace(own, tol=own.asked_tol or own.tol)
        else:
            tol = min(self.tol / 4, max(problem.tol / 4, _LOOSEST / 100))
            if is_bounded:
                tol = max(tol, min(_LOOSEST, tol * _SLACK * math.exp(radius**2 / 2)))
            own = replace(problem, asked_tol=tol, tol=tol)
        return replace(
            own, model=model, network=network, options=options, memory=self._memory
        ), start
