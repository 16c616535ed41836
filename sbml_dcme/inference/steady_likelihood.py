"""The steady state of a chain, as a likelihood needs it: to a small relative error everywhere.

Exits are blocked, or redirected. The *exposure* of a cell is the expected number of exits met since
the chain was last at its reference state, given that it now shows that cell's counts. It estimates
the relative error of the cell's probability, and each exit has a part in it.

No probability is too small, unless the chain is too large to eliminate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import StateSpaceTooLargeError
from sbml_dcme.inference.chain import ParametricChain
from sbml_dcme.inference.conditions import Laws, Values
from sbml_dcme.solvers.direct.system import DirectSystem
from sbml_dcme.solvers.stationary import Stationary, stationary
from sbml_dcme.solvers.transient.banded import banded_stationary, net_flow

_WIDEST_BAND = 1600
"""Up to this product of the two bandwidths, a band is eliminated faster than a general matrix."""


@dataclass
class Hints:
    """What one solve on a chain leaves for the next."""

    reference: int = -1
    plan: object = None
    method: str = "auto"


class Rest:
    """The steady `probabilities` under some laws."""

    def __init__(self, chain: ParametricChain, laws: Laws, values: Values) -> None:
        self._chain, self._laws, self._values = chain, laws, values
        self._rates = chain.rates(laws, values, at_rest=True)
        self._hints: Hints = chain.cache.setdefault(Hints, Hints())
        self._place, self._solution = np.arange(len(chain)), self._banded()
        if self._solution is None:
            self._solution = self._general()
        else:
            self._place = chain.implicit.place
        self.probabilities: Floats = self._solution.probabilities[self._place]
        self._hints.reference = int(self.probabilities.argmax())
        self.iteration_error: float = self._solution.iteration_error

    def _banded(self) -> Any:
        band = self._chain.implicit
        if math.prod(band.widths) > _WIDEST_BAND or not self._chain.space.is_box:
            return None
        known = self._hints.reference
        reference = band.place[known if known >= 0 else self._chain.space.start]
        return banded_stationary(band.firings, band.widths, self._rates, int(reference))

    def _general(self) -> Stationary:
        space, hints = self._chain.space, self._hints
        matrix = self._chain.matrix(self._rates)
        solution = stationary(
            matrix, space.coordinates, space.start, method=hints.method, plan=hints.plan, tol=1e-12
        )
        hints.plan = solution.plan
        return solution

    def exactly(self) -> "Rest":
        """The same by elimination, if that fits: it alone keeps tiny probabilities right."""
        if not self.iteration_error or self._hints.method != "auto":
            return self
        self._hints.method = "direct"
        try:
            return Rest(self._chain, self._laws, self._values)
        except StateSpaceTooLargeError:
            self._hints.method = "multilevel"
            return self

    @property
    def leaving(self) -> Floats:
        """The rate of the exits of each state."""
        exits = self._chain.exits
        return np.bincount(exits.source, self._rates[exits.case], exits.states).astype(float)

    def exposure(self, weights: Floats) -> tuple[float, Floats]:
        """The error of a goal with these derivatives by the probabilities, and its parts.

        The part of a state is what each unit of rate out of the chain would cause there.
        """
        leaving, weights = self.leaving, weights + weights @ self.probabilities
        placed = np.empty(len(weights))
        placed[self._place] = weights
        waits = self._solution.accumulated(placed)[self._place]
        # Even from the reference, the way back from beyond an exit takes a jump.
        firings = self._chain.firings
        totals = np.bincount(firings.source, self._rates[firings.case], len(weights))
        waits += weights / np.where(totals > 0, totals, np.inf)
        parts = self.probabilities * np.where(self.probabilities > 0, np.minimum(waits, 1e300), 0)
        return float(parts @ leaving), parts if self._chain.space.is_box else self.probabilities

    def changes(self, names: Sequence[str]) -> Floats:
        """The derivatives of the probabilities by the logarithms of parameters (columns)."""
        chain, solution = self._chain, self._solution
        is_general = isinstance(solution, Stationary)
        firings = chain.closed if is_general else chain.implicit.firings
        weights = [solution.probabilities]
        weights += [solution.sojourn] if is_general and solution.sojourn.any() else []
        flows = np.zeros((len(weights), len(chain), len(names)))
        for column, name in enumerate(names):
            slopes = chain.slopes(self._laws, self._values, name, at_rest=True)
            for flow, weight in zip(flows, weights, strict=True):
                flow[:, column] = net_flow(firings, slopes, weight)
        return solution.response(*flows)[self._place]

    def logs(self, killing: bool = False) -> Floats:
        """The log-probabilities, beyond a float's range too.

        With `killing`, a path does not count if it has met an exit since it left the reference.
        """
        chain, solution = self._chain, self._solution
        if not isinstance(solution, Stationary):
            return solution.logs(killing)[self._place]
        matrix, references = chain.matrix(self._rates), solution.references
        exits, coordinates = self.leaving * killing, chain.space.coordinates
        system = DirectSystem(matrix, exits, coordinates, stops=references, plan=solution.plan)
        system.extended = True
        leaving = matrix[references].T @ solution.probabilities[references]
        values, exponents = system.solve(leaving, left=True)
        with np.errstate(divide="ignore"):
            logs = np.log(values) + math.log(2) * (0 if exponents is None else exponents)
            logs[references] = np.log(solution.probabilities[references])
        return logs
