"""The choice of a candidate drift function, by a linear program over sample states.

The drift at a state is linear in the function's coefficients. The program asks for the most
negative drift at samples beyond the sizes, some of them very far. It only proposes: see `proof`.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Floats
from sbml_dcme.bounds.drift.domain import Domain
from sbml_dcme.bounds.drift.families import Family
from sbml_dcme.bounds.drift.function import DriftFunction

_MOST_OFFSETS = 128
_MOST_SAMPLES = 2500
_FIRST_ROWS = 200
_COARSE_GRID = (0, 1, 1e8, 1e20)
_FINE_GRID = (0, 0.05, 0.2, 0.4, 0.7, 1, 1.2, 1.6, 3, 10, 100, 1e4, 1e8)
"""Free counts to sample, as multiples of the first count beyond the sizes."""
_FAR = 100
_RESOLUTION = 2.0**38
_TOLERANCE = 1e-10
_LEAST_MARGIN = 1e-9
_KEPT_MARGIN = 0.8
"""The rest is traded for *slack*: a drift at the far samples that is negative beyond rounding."""


class Proposer:
    """The program for one family and one set of sizes."""

    def __init__(self, domain: Domain, sizes: Sequence[int], family: Family) -> None:
        self._domain, self._sizes, self._family = domain, sizes, family
        forms = family.forms
        self._steps = domain.network.changes @ forms.T
        self._first, self._second = family.products.T
        everywhere = np.arange(len(domain.configurations))
        self._offsets = len(everywhere) if len(everywhere) <= _MOST_OFFSETS else 0
        spans = (domain.states(everywhere, domain.room(sizes)) @ forms.T).max(axis=0)
        spans = np.maximum(spans, np.abs(self._steps).max(axis=0, initial=1))
        products = spans[self._first] * spans[self._second]
        self._spans = np.concatenate([spans, products, np.ones(self._offsets)])
        self._rows = np.zeros((0, len(self._spans)))
        self._farness = np.zeros(0)
        for grid in [_COARSE_GRID, _FINE_GRID] if len(family.products) else [_COARSE_GRID]:
            self.add(*self._samples(np.array(grid)))

    def add(self, configurations: NDArray[np.intp], free: Floats) -> None:
        """Ask for a negative drift at more states."""
        domain, steps, first, second = self._domain, self._steps, self._first, self._second
        with np.errstate(all="ignore"):
            rates = domain.rates(configurations, free)
            values = domain.states(configurations, free) @ self._family.forms.T
            flows = rates @ steps
            products = values[:, first] * flows[:, second] + values[:, second] * flows[:, first]
            products += rates @ (steps[:, first] * steps[:, second])
            rows = np.hstack([flows, products, self._switching(configurations, rates)])
        usable = np.isfinite(rows).all(axis=1)
        distances = (domain.levels(configurations, free) / np.add(self._sizes, 1)).max(axis=1)
        self._rows = np.vstack([self._rows, rows[usable] / self._spans])
        self._farness = np.append(self._farness, (distances / (distances + _FAR))[usable])

    def solve(self) -> tuple[DriftFunction, float] | None:
        """A function and the least of -QV over the samples, or None if none makes that positive."""
        best = _best_coefficients(self._rows, self._farness)
        if best is None:
            return None
        coefficients, margin = best
        whole: Floats = (_RESOLUTION * coefficients / self._spans).round()
        forms, count = self._family.forms, len(self._family.forms)
        linear, products, offsets = np.split(whole, [count, count + len(self._first)])
        square: Floats = (forms[self._first].T * products) @ forms[self._second]
        if not self._offsets:
            offsets = np.zeros(len(self._domain.configurations))
        function = DriftFunction(self._domain, square, linear @ forms, offsets)
        return function, _RESOLUTION * margin

    def _switching(self, configurations: NDArray[np.intp], rates: Floats) -> Floats:
        """The drift of each configuration's indicator."""
        drifts = np.zeros((len(rates), self._offsets))
        if self._offsets > 1:
            successors = self._domain.successors.T[configurations]
            rates = np.where(successors != configurations[:, None], rates, 0)
            rows = np.arange(len(rates))
            np.add.at(drifts, (rows[:, None], successors), rates)
            drifts[rows, configurations] -= rates.sum(axis=1)
        return drifts

    def _samples(self, grid: Floats) -> tuple[NDArray[np.intp], Floats]:
        """A grid, or part of it, whose points within the sizes are pushed out to just beyond."""
        domain = self._domain
        shape = (len(domain.configurations), *[len(grid)] * len(domain.free))
        total = int(np.prod(shape))
        chosen = np.random.default_rng(0).choice(total, min(total, _MOST_SAMPLES), replace=False)
        indices = np.stack(np.unravel_index(chosen, shape), axis=1)
        configurations = indices[:, 0]
        free = grid[indices[:, 1:]] * np.maximum(domain.room(self._sizes) + 1, 1)[configurations]
        base = domain.levels(configurations, 0 * free)
        spare = np.maximum(np.array(self._sizes) + 1 - base, 1)
        filled = ((domain.levels(configurations, free) - base) / spare).max(axis=1)
        free = np.ceil(free / filled.clip(1e-9, 1)[:, None] - 1e-6)
        free = free.clip(domain.lowest, domain.highest)
        beyond = domain.is_beyond(configurations, free, self._sizes)
        return configurations[beyond], free[beyond]


def _best_coefficients(rows: Floats, farness: Floats) -> tuple[Floats, float] | None:
    """Coefficients from -1 to 1, and a wide margin by which `rows @ coefficients` is negative."""
    norms = np.abs(rows).max(axis=1)
    if not (len(rows) and norms.all()):
        return None
    margin, slack = rows.shape[1], rows.shape[1] + 1
    scaled = np.column_stack([rows / norms[:, None], norms.min() / norms, farness])
    signatures = np.round(scaled @ np.sqrt(np.arange(2, slack + 3)), 5)
    program = _Program(scaled, np.sort(np.unique(signatures, return_index=True)[1])[:_FIRST_ROWS])
    program.limit(margin, 0, len(rows[0]))
    program.limit(slack, 0, 0)
    widest = program.maximise(margin)
    if widest is None:
        return None
    kept = _KEPT_MARGIN * widest.item(margin)
    program.limit(margin, kept, kept)
    program.limit(slack, 0, 1)
    safest = program.maximise(slack)
    best = widest if safest is None else safest
    return best[:margin], best[margin] * norms.min()


class _Program:
    """`rows @ x <= 0` with x from -1 to 1. The solver gets a row once an answer breaks it."""

    def __init__(self, rows: Floats, first: NDArray[np.intp]) -> None:
        import highspy

        self._rows, self._waiting = rows, np.ones(len(rows), bool)
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._solver = highspy.Highs()
        for option, value in (
            ("output_flag", False),
            ("presolve", "off"),
            ("small_matrix_value", 1e-12),
            ("primal_feasibility_tolerance", _TOLERANCE),
            ("simplex_scale_strategy", 0),
        ):
            self._solver.setOptionValue(option, value)
        self._solver.addVars(len(rows[0]), -np.ones(len(rows[0])), np.ones(len(rows[0])))
        self._enforce(first)

    def limit(self, variable: int, least: float, most: float) -> None:
        """Set a variable's range."""
        self._solver.changeColBounds(variable, least, most)

    def maximise(self, variable: int) -> Floats | None:
        """The x that maximises a variable, or None if that is not clearly positive."""
        self._solver.changeColCost(variable, -1.0)
        while True:
            self._solver.run()
            solution = np.array(self._solver.getSolution().col_value)
            if self._solver.getModelStatus() != self._optimal or solution[variable] < _LEAST_MARGIN:
                return None
            excess = np.where(self._waiting, self._rows @ solution, 0)
            worst = np.argsort(-excess)[: _FIRST_ROWS // 4]
            if excess[worst[0]] <= _TOLERANCE:
                return solution
            self._enforce(worst[excess[worst] > _TOLERANCE])

    def _enforce(self, chosen: NDArray[np.intp]) -> None:
        self._waiting[chosen] = False
        block, count = self._rows[chosen], len(chosen)
        rows, columns = np.nonzero(block)
        starts = np.searchsorted(rows, np.arange(count))
        limits = np.full(count, -np.inf), np.zeros(count)
        self._solver.addRows(count, *limits, len(rows), starts, columns, block[rows, columns])
