"""The steady-state probability of each measured outcome, to a small relative error.

An *outcome* is a row of counts of the measured species. Meeting `tol` in total says little about an
outcome that is itself rarer than `tol`. So the sizes grow until the *exposure* of each observed
outcome is below `tol`: the expected number of firings that a size has blocked since the chain was
last at its reference, given that it is now at that outcome. It estimates the relative error.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sbml_dcme.analysis.steady.problem import Problem
from sbml_dcme.analysis.steady.result import result_of
from sbml_dcme.analysis.steady.sizing import choose_and_solve, proved_at
from sbml_dcme.analysis.studies.derivatives import ChangingFirings, response
from sbml_dcme.analysis.studies.slopes import slopes_of
from sbml_dcme.arrays import Floats
from sbml_dcme.errors import StateSpaceTooLargeError, collecting
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.outcomes import (
    NOTICEABLE,
    SMALLEST,
    Outcomes,
    Tally,
    measured_counts,
    warn_of_rare_cell,
)
from sbml_dcme.results.distribution import Distribution
from sbml_dcme.solvers.direct.system import DirectSystem

_MOST_ROUNDS = 30
_MOST_SEARCHES = 4
_MOST_SEARCHED_STATES = 100_000
_ROUNDING = 1e-11


class SteadyLikelihood:
    """The likelihood of cells without times. `logs` has the log-probability of each cell.

    `known` are the `proved_sizes` of the same cells at nearby values of the parameters.
    """

    def __init__(self, problem: Problem, cells: Cells, known: Sequence[int] = ()) -> None:
        self._problem, self._cells = problem, cells
        self._solve(list(known) or _covering_sizes(problem, cells), likely=bool(known))
        if self._truncation.solution.method == "direct" or self._turn_direct():
            self._settle()
        self._result = result_of(self._problem, self._truncation)

    def _turn_direct(self) -> bool:
        """Only elimination keeps the digits of tiny probabilities. Use it if a cell needs them."""
        truncation = self._truncation
        error = truncation.cautious_estimates.sum() + truncation.solution.iteration_error
        if np.fmin(error, truncation.bound.total) <= NOTICEABLE * self._chances.min():
            return False
        self._problem = replace(self._problem, method="direct")
        try:
            self._solve(list(truncation.space.sizes))
        except StateSpaceTooLargeError:
            warn_of_rare_cell(
                self._cells, self.logs, "the model is too large for the direct method"
            )
            return False
        return True

    def _settle(self) -> None:
        """Grow the sizes until every cell is found, or given up, and none is exposed."""
        searches = 0
        for _ in range(_MOST_ROUNDS):
            exposure = self._exposure()
            if np.isneginf(self.logs).any():
                searches += 1
                if searches > _MOST_SEARCHES or self.states > _MOST_SEARCHED_STATES:
                    return
                exposure = np.maximum(exposure, self._exit_rates().any(axis=0))
            if not (exposure > self._allowed).any():
                return
            self._solve(self._grown(exposure), likely=bool(self.proved_sizes))
        warn_of_rare_cell(self._cells, self.logs, "larger sizes did not settle it")

    @property
    def states(self) -> int:
        """The size of the state space."""
        return len(self._truncation.space)

    @property
    def proved_sizes(self) -> tuple[int, ...]:
        """The sizes, if there is a bound at them."""
        truncation = self._truncation
        return truncation.space.sizes if truncation.bound.total <= self._problem.tol else ()

    @property
    def distributions(self) -> dict[float | None, Distribution]:
        """The steady state, under the time None."""
        return {None: self._result}

    def tallies(self, names: Sequence[str]) -> list[Tally]:
        """The outcomes' probabilities with their exact derivatives by the logs of parameters."""
        truncation, network = self._truncation, self._problem.network
        slopes = slopes_of(network, names)
        changes = response(truncation, slopes, ChangingFirings(truncation.space)).changes
        changes *= [network.parameters[name] for name in names]
        outcomes = self._outcomes
        return [
            Tally(outcomes, outcomes.sum(truncation.solution.probabilities), outcomes.sum(changes))
        ]

    @property
    def _allowed(self) -> float:
        return max(self._problem.tol, _ROUNDING if self._underflows.any() else 0.0)

    def _solve(self, least: list[int], likely: bool = False) -> None:
        problem = self._problem
        try:
            proved = proved_at(problem, least) if likely else None
            truncation = proved or choose_and_solve(problem, least)
            if (np.array(truncation.space.sizes) < least).any():
                raise StateSpaceTooLargeError("Check the largest counts, or allow more states.")
        except StateSpaceTooLargeError as error:
            largest = self._cells.describe(int(self._cells.counts.max(axis=1).argmax()))
            raise StateSpaceTooLargeError(
                f"The states needed to cover the data, up to {largest}, do not fit. {error}"
            ) from None
        self._truncation, space, solution = truncation, truncation.space, truncation.solution
        shown = measured_counts(problem.network, space.states, self._cells.species)
        self._outcomes = Outcomes(shown, self._cells.counts)
        self._chances = self._outcomes.of_cells(solution.probabilities)
        possible = self._outcomes.of_cells((solution.classes >= 0).astype(float)) > 0
        self._underflows = possible & (self._chances < SMALLEST)
        with np.errstate(divide="ignore"):
            self.logs = np.log(self._chances)
        if self._underflows.any():
            self.logs[self._underflows] = self._wide_logs(np.zeros(len(space)))

    def _exit_rates(self) -> Floats:
        """The rate at which each MEG's size (columns) blocks firings from each state."""
        return self._truncation.transitions.exits.totals_by_meg(self.states)

    def _exposure(self) -> Floats:
        """For each MEG, the largest exposure of an observed outcome."""
        solution, rates = self._truncation.solution, self._exit_rates()
        exposure, usual = np.zeros(rates.shape[1]), self._chances >= SMALLEST
        if rates.any() and usual.any():
            with collecting():  # flows of one sign do not cancel, whatever `response` fears
                flows = solution.probabilities[:, None] * rates
                shifts = self._outcomes.of_cells(solution.response(flows, np.zeros_like(flows)))
            exposure = (np.abs(shifts[usual]) / self._chances[usual, None]).max(axis=0)
        if self._underflows.any():
            for meg in np.flatnonzero(rates.any(axis=0)):
                lost = self.logs[self._underflows] - self._wide_logs(rates[:, meg])
                exposure[meg] = max(exposure[meg], lost.max())
        return exposure

    def _wide_logs(self, exits: Floats) -> Floats:
        """The logs of outcomes too rare for a float, counting no path that takes one of `exits`."""
        space, solution = self._truncation.space, self._truncation.solution
        rates, references = self._truncation.transitions.rates, solution.references
        system = DirectSystem(rates, exits, space.coordinates, stops=references, plan=solution.plan)
        system.extended = True
        leaving = rates[references].T @ solution.probabilities[references]
        values, exponents = system.solve(leaving, left=True)
        with np.errstate(divide="ignore"):
            logs = np.log(values) + math.log(2) * np.asarray(exponents)
            logs[references] = np.log(solution.probabilities[references])
        return self._outcomes.logs_of_cells(logs)[self._underflows]

    def _grown(self, exposure: Floats) -> list[int]:
        sizes = list(self._truncation.space.sizes)
        for meg, tail in enumerate(self._truncation.tails):
            if exposure[meg] > self._allowed:
                most = sizes[meg] // 2 + 10
                needed = tail.levels_to_fall(100 * exposure[meg] / self._allowed, most)
                sizes[meg] += max(2, tail.jump, needed if exposure[meg] < 1 else most)
        return sizes


def _covering_sizes(problem: Problem, cells: Cells) -> list[int]:
    """The levels that the measured counts alone reach, with some room above."""
    network = problem.network
    counts = np.zeros((len(cells.counts), len(network.species)))
    for name, column in zip(cells.species, cells.counts.T, strict=True):
        if name in network.species:
            counts[:, network.species.index(name)] = column
    levels = (counts @ problem.groups.open_weights.T).max(axis=0)
    return [int(level + 4 * math.sqrt(level)) for level in levels]
