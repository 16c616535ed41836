"""What follows from the rates on the lattice of a steady state: correlations, relaxation, flux."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from sbml_dcme.arrays import Floats, Integers
from sbml_dcme.errors import AccuracyWarning, ModelError, warn
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.coarse.halving import Answer
from sbml_dcme.methods.coarse.levels import Level
from sbml_dcme.methods.coarse.representation import Coarse
from sbml_dcme.methods.listed.steady.flux import flux_field
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import symbol
from sbml_dcme.results.questions import Question
from sbml_dcme.solvers import relaxation
from sbml_dcme.solvers.hitting import SolvedChain

_FAINT = 1e-200
"""A weight that keeps a node's rows in a table, and adds nothing."""


class Dynamics:
    """The `Dynamics` of a `law`. `solve` gives the answer behind it, as `saved` describes."""

    def __init__(self, law: Coarse, solve: Callable[[], Answer], saved: dict[str, Any]) -> None:
        self._law, self._solve, self._saved = law, solve, saved

    def saved(self) -> dict[str, Any]:
        """What it takes to repeat the solve."""
        return self._saved

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]:
        """At lags that are not negative."""
        values = self._law.values(signal.expression)[self._law.probabilities > 0]
        if np.ptp(values) == 0:
            raise ModelError(
                f"{signal.text[:80]!r} does not vary in this steady state, so it has no "
                "autocorrelation."
            )
        return self._of(relaxation.autocorrelation, signal, lags, relative=False)

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]:
        """At angular frequencies that are not negative."""
        values, error = self._of(relaxation.spectrum, signal, frequencies, relative=True)
        return values, error

    def flux(self, names: Sequence[str]) -> tuple[Integers, Floats]:
        """The rows of the marginal of some species, and the flux of each (columns) there."""
        law, level = self._law, self._answer.levels[0]
        if not set(names) <= set(law.network.species):
            raise ModelError("On a coarse lattice, a flux is only known for species. Name those.")
        solved, lattice = level.landscape, level.lattice
        assert solved is not None
        nodes, chances = level.laws[0][:2]
        noise = 2 * solved.solution.iteration_error, solved.exit_flow
        field = flux_field(solved.space, chances, noise, nodes, np.arange(len(nodes)))
        for axis, scale in lattice.axes.items():
            field[:, axis] *= scale.widths(nodes[:, axis])
        places, is_held = solved.space.locate(law.nodes), law.probabilities > 0
        columns, expressions = [], list(map(symbol, names))
        for name in names:
            own = (field @ lattice.to_counts[:, law.network.species.index(name)])[places]
            own[places < 0] = 0
            (counts, up), (_, down) = (
                law.totals(expressions, ((sign * own).clip(0) + _FAINT) * is_held)
                for sign in (1, -1)
            )
            columns.append(up - down)
        return np.column_stack(counts), np.column_stack(columns)

    @cached_property
    def _answer(self) -> Answer:
        return self._solve()

    def _of(
        self, function: Callable[..., Any], signal: Question, points: Floats, relative: bool
    ) -> tuple[Floats, float]:
        """A function of a signal on the finest two levels, extrapolated as the landscape is."""
        (fine, *errors), (coarse, *_) = (
            function(_chain(level), self._values(level, signal), points)
            for level in self._answer.levels[:2]
        )
        with np.errstate(invalid="ignore", divide="ignore"):
            change = np.nan_to_num(np.log(fine / coarse), posinf=0) if relative else fine - coarse
        added = self._answer.laws[0].factor * change
        error = min(1.0, float(np.abs(change).max(initial=0) + sum(errors)))
        if error > ROUGH:
            warn(
                f"The error of the {function.__name__} may be about {error:.1e}, as the steps are "
                "too coarse for it. Solve with a smaller `tol` or smaller `steps`.",
                AccuracyWarning,
            )
        return fine * np.exp(added) if relative else (fine + added).clip(-1, 1), error

    def _values(self, level: Level, signal: Question) -> Floats:
        law, (nodes, chances) = self._law, level.laws[0][:2]
        counts = level.lattice.counts(level.lattice.points(nodes)).clip(0)
        values = evaluate_on_states(law.bound(signal.expression), law.network.species, counts)
        for row in np.flatnonzero(~np.isfinite(values) & (chances > 0))[:1]:
            raise ModelError(
                f"{signal.text[:80]!r} is not finite at {law.network.describe_state(counts[row])}. "
                "Guard it with piecewise(...)."
            )
        return values


def _chain(level: Level) -> SolvedChain:
    solved = level.landscape
    assert solved is not None
    transitions = solved.transitions
    return SolvedChain(
        transitions.rates, transitions.leaving, solved.space.coordinates, solved.solution
    )
