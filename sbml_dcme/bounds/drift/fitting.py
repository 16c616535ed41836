"""The choice of a candidate drift function, by a linear program over sample states.

The drift at a state is linear in the weights of the basis functions. The program asks for the most
negative drift at samples outside a region, some of them very far, and for a positive V far away.
It only proposes: see `verification`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.bounds.drift.domain import Domain, Points
from sbml_dcme.bounds.drift.function import Basis, DriftFunction, Indicator
from sbml_dcme.bounds.drift.verification import DriftCondition
from sbml_dcme.linear_programs import new_solver
from sbml_dcme.network.evaluation import evaluate_on_states

_SAMPLES = (300, 30, 3000)
"""The least number of samples, how many more for each basis function, and the most."""
_FIRST_ROWS = 120
_DISTANCES = (1, 1, 1, 1.5, 3, 10, 100, 1e3, 1e5, 1e9, 1e18)
_EXPONENTS = (0, 0, 1 / 3, 1 / 2, 1, 1, 1)
"""A sample's counts are their scales times a distance to these powers, or else small."""
_FAR = 300
_SLACK = (1e-6, 2e-2)
"""Near and far, the drift must stay negative if each basis function's part is off by this share."""
_GROSS_SLACK = 1e-8
"""The same for each channel's part: the proof cannot count on two rates that cancel exactly."""
_STIFFNESS = 12
_TOLERANCE = 1e-9
_LEAST_WEIGHT = 1e-11
_MOST_NARROWINGS = 3
_MOST_CUTS = 12
_KEPT = 0.55
_PARENTS, _CHILDREN = 20, 10
_SPREADS = (0.8, 0.3, 0.1)
_STRETCHES = (1, 1, 1, 1, 0.3, 3, 100, 1e6)
_SMALL = 3
_SMALL_SHARES = (0.03, 3e-3, 1e-4, 1e-7)
_THRIFT = 0.6
"""The share of the margin that must be left when small weights are set to 0."""

_Spend = Callable[[float], None]


class Region(NamedTuple):
    """Where the core may lie: within `scales`, or in a part of that with these points outside it.

    `cost` is about the number of states that the proof would have to solve for by itself.
    """

    scales: Floats
    cost: float
    outside: Points | None = None


class Proposer:
    """The program for one basis and one region. `spend` is told of the simplex method's work."""

    def __init__(
        self, basis: Basis, region: Region, condition: DriftCondition, spend: _Spend
    ) -> None:
        self._basis, self._scales, self._condition, self._spend = (
            basis,
            region.scales,
            condition,
            spend,
        )
        domain, self._rng = basis.domain, np.random.default_rng(0)
        count = min(_SAMPLES[0] + _SAMPLES[1] * len(basis), _SAMPLES[2])
        samples = _samples(domain, region.scales, int(basis.table_lengths().max(initial=0)), count)
        near = Points(samples.configurations, np.minimum(samples.free, region.scales))
        self._spans = np.maximum(np.abs(basis.values(near)).max(axis=1, initial=0), 1.0)
        far = samples.select(self._distances(samples) > _FAR)
        signs = -basis.values(far).T
        signs = signs[np.isfinite(signs).all(axis=1)]
        self._rows = _Rows(signs, np.zeros(len(signs)), _SLACK[1] * np.abs(signs))
        self._points, self._stiffness = samples.select(slice(0)), 1
        self.add(samples)
        if region.outside is not None:
            self.add(region.outside)

    def add(self, points: Points) -> None:
        """Ask for a negative drift at more states."""
        points, rows = self._conditions(self._basis, points)
        self._rows = _Rows(*map(np.concatenate, zip(self._rows, rows, strict=True)))
        self._points = _joined(self._points, points)

    def stiffen(self) -> bool:
        """Ask for more slack, which makes a function easier to verify. False if that was done."""
        if self._stiffness > 1:
            return False
        self._stiffness = _STIFFNESS
        self._rows = self._rows._replace(slacks=self._rows.slacks * _STIFFNESS)
        return True

    def propose(self) -> tuple[DriftFunction, float] | None:
        """A function and its margin, with more samples where a search finds it wanting."""
        for _ in range(_MOST_CUTS):
            candidate = self.solve()
            if candidate is None or not len((broken := self._breaches(*candidate)).free):
                break
            self.add(broken)
        return candidate

    def solve(self) -> tuple[DriftFunction, float] | None:
        """A function and its margin at the samples, or None if none makes that positive.

        Functions of high degree that go unused can hide the others in a far row. So where a row
        fails, the program is solved again without them.
        """
        used, (drifts, integrands, slacks) = np.arange(len(self._basis)), self._rows
        if (
            not integrands.any()
        ):  # Nothing is demanded far away, so any function that grows will do.
            domain = self._basis.domain
            counts = [*self._basis.functions[: len(domain.free)], ((), Indicator())]
            return DriftFunction(Basis(domain, counts), np.ones(len(counts))), 1.0
        for _ in range(_MOST_NARROWINGS):
            spans = self._spans[used]
            rows = _Rows(drifts[:, used] / spans, integrands, slacks[:, used] / spans)
            best = _best_weights(*rows, self._spend)
            if best is None:
                return None
            kept, margin = np.abs(best[0]) > _LEAST_WEIGHT, best[1]
            used, weights = used[kept], (best[0] / self._spans[used])[kept]
            excess = _Rows(drifts[:, used], integrands, slacks[:, used]).excess(weights, margin)
            if kept.all() or not (excess > 0).any():
                break
        if not len(used):
            return None
        basis = Basis(self._basis.domain, [self._basis.functions[index] for index in used])
        return DriftFunction(basis, weights), margin

    def _breaches(self, function: DriftFunction, margin: float) -> Points:
        """Points beyond the scales at which the drift is too high, by a random local search."""
        points, rng, domain = self._points, self._rng, self._basis.domain
        for spread in (*_SPREADS, 0.0):
            points, rows = self._conditions(function.basis, points)
            excess = rows.excess(function.weights, margin)
            order = np.argsort(-excess)
            if not spread:
                break
            # Some of the worst, and some at random among the nearly worst, for variety.
            parents = np.r_[order[:_PARENTS], rng.permutation(order[: 8 * _PARENTS])[:_PARENTS]]
            children = points.select(parents.repeat(_CHILDREN))
            shape = children.free.shape
            stretch = rng.choice(_STRETCHES, (shape[0], 1)) ** (children.free > _SMALL)
            free = (children.free + 0.5) * stretch * np.exp(spread * rng.normal(size=shape))
            free *= rng.random(shape) > spread / 4
            free = np.floor(free).clip(domain.lowest, domain.highest)
            children = Points(children.configurations, free)
            children = children.select(self._distances(children) > 1)
            points = _joined(points.select(parents), children)
        broken = order[excess[order] > 0]
        return points.select(broken[:: len(broken) // (2 * _PARENTS) + 1])

    def _conditions(self, basis: Basis, points: Points) -> tuple[Points, "_Rows"]:
        """The points at which something is demanded, and their rows."""
        domain = basis.domain
        states = domain.states(*points)
        integrands, ends = (
            evaluate_on_states(part, domain.network.species, states) for part in self._condition
        )
        (drifts, gross), distances = basis.drifts(points), self._distances(points).clip(1)
        kept = (
            (ends == 0)
            & domain.respects_limits(points)
            & np.isfinite(gross.sum(axis=0) + integrands)
        )
        shares = _SLACK[0] + _SLACK[1] * ((distances - 1) / (distances + 1)) ** 2
        slacks = self._stiffness * (shares * np.abs(drifts) + _GROSS_SLACK * gross)
        return points.select(kept), _Rows(drifts.T[kept], integrands[kept], slacks.T[kept])

    def _distances(self, points: Points) -> Floats:
        return np.asarray((points.free / self._scales).max(axis=1, initial=0))


class _Rows(NamedTuple):
    """Conditions: columns of `drifts` and `slacks` by weight, and what multiplies the margin."""

    drifts: Floats
    integrands: Floats
    slacks: Floats

    def excess(self, weights: Floats, margin: float) -> Floats:
        """Positive where a condition fails even with less margin and slack, and at most about 1."""
        slack, needed = self.slacks @ np.abs(weights) / 4, _KEPT * margin * self.integrands
        sizes = np.abs(self.drifts) @ np.abs(weights) + slack + needed
        return (self.drifts @ weights + needed + slack) / (sizes + 1e-300)


def _joined(first: Points, second: Points) -> Points:
    return Points(
        np.r_[first.configurations, second.configurations], np.r_[first.free, second.free]
    )


def _samples(domain: Domain, scales: Floats, table: int, count: int) -> Points:
    """Seeded random points beyond the scales: just beyond, along the axes, and on far curves."""
    rng, shape = np.random.default_rng(0), (count, len(scales))
    if not len(scales):
        return Points(np.zeros(0, np.intp), np.zeros((0, 0)))
    distances = rng.choice(_DISTANCES, (count, 1))
    free = scales * distances ** rng.choice(_EXPONENTS, shape) * rng.random(shape) ** 1.5
    small = np.where(rng.random(shape) < 0.5, rng.integers(table + 4, size=shape), 0)
    free = np.where(rng.random(shape) < rng.choice([0.1, 0.5, 0.9], (count, 1)), small, free)
    rows, leading = np.arange(count), rng.integers(len(scales), size=count)
    free[rows, leading] = scales[leading] * distances[:, 0] + 1
    configurations = rng.integers(len(domain.configurations), size=count)
    points = Points(configurations, np.floor(free).clip(domain.lowest, domain.highest))
    for _ in range(_MOST_CUTS if len(domain.implied) else 0):
        beyond = ~domain.respects_limits(points)
        points.free[beyond] = np.floor(points.free[beyond] * rng.uniform(0.3, 1, shape)[beyond])
    return points.select((points.free > scales).any(axis=1))


def _best_weights(
    rows: Floats, integrands: Floats, slacks: Floats, spend: _Spend
) -> tuple[Floats, float] | None:
    """Weights whose sizes add up to at most 1, few of them not 0, and the margin that they give.

    The widest margin takes in any function that helps at the samples, however little, and such a
    function may do harm between them. So the small ones go, where that costs little margin.
    """
    norms = np.maximum(np.abs(rows), slacks).max(axis=1, initial=0)
    if not norms[integrands > 0].all():
        return None
    rows, integrands, slacks, norms = (
        part[norms > 0] for part in (rows, integrands, slacks, norms)
    )
    unit, rows = (norms[integrands > 0] / integrands[integrands > 0]).min(), rows / norms[:, None]
    program = _Program(rows, slacks / norms[:, None], unit * integrands / norms, spend)
    best = program.solve(np.ones(rows.shape[1], bool))
    if best is None:
        return None
    least = _THRIFT * best[1]
    for share in _SMALL_SHARES:
        sizes = np.abs(best[0])
        large = sizes > share * sizes.max()
        if large.sum() < np.count_nonzero(sizes):
            trial = program.solve(large)
            if trial is not None and trial[1] >= least:
                best = trial
                break
    return best[0], float(best[1] * unit)


class _Program:
    """The largest m with `rows @ w + padding @ |w| + m integrands <= 0`, where |w| adds up to 1.

    Its variables are w's positive parts, its negative parts, and m. The solver gets a row once an
    answer breaks it.
    """

    def __init__(self, rows: Floats, padding: Floats, integrands: Floats, spend: _Spend) -> None:
        import highspy

        self._spend = spend
        self._matrix = np.column_stack([padding + rows, padding - rows, integrands])
        self._waiting = np.ones(len(rows), bool)
        self._parts = parts = np.arange(2 * rows.shape[1], dtype=np.int32)
        self._optimal = highspy.HighsModelStatus.kOptimal
        self._solver = new_solver(
            presolve="off",
            small_matrix_value=1e-12,
            primal_feasibility_tolerance=_TOLERANCE / 10,
            dual_feasibility_tolerance=_TOLERANCE,
            simplex_scale_strategy=0,
            simplex_iteration_limit=3000,
        )
        self._solver.addVars(len(parts) + 1, np.zeros(len(parts) + 1), np.ones(len(parts) + 1))
        self._solver.changeColCost(len(parts), -1.0)
        self._solver.addRow(0.0, 1.0, len(parts), parts, np.ones(len(parts)))
        self._enforce(np.arange(0, len(rows), len(rows) // _FIRST_ROWS + 1))

    def solve(self, allowed: Flags) -> tuple[Floats, float] | None:
        """w, which is 0 where not allowed, and m; or None if m is not clearly positive."""
        solver, parts = self._solver, self._parts
        solver.changeColsBounds(len(parts), parts, 0.0 * parts, 1.0 * np.tile(allowed, 2))
        while True:
            solver.run()
            self._spend((solver.getInfo().simplex_iteration_count + 1) * solver.getNumNz())
            solution = np.array(solver.getSolution().col_value)
            if solver.getModelStatus() != self._optimal or solution[-1] < _TOLERANCE:
                return None
            excess = np.where(self._waiting, self._matrix @ solution, 0)
            worst = np.argsort(-excess)[: _FIRST_ROWS // 3]
            if excess[worst[0]] <= _TOLERANCE / 10:
                return np.subtract(*solution[:-1].reshape(2, -1)), solution[-1]
            self._enforce(worst[excess[worst] > _TOLERANCE / 10])

    def _enforce(self, chosen: NDArray[np.intp]) -> None:
        self._waiting[chosen] = False
        block, count = self._matrix[chosen], len(chosen)
        rows, columns = np.nonzero(block)
        starts = np.searchsorted(rows, np.arange(count))
        limits = np.full(count, -np.inf), np.zeros(count)
        self._solver.addRows(count, *limits, len(rows), starts, columns, block[rows, columns])
