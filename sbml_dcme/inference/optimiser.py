"""The search for the maximum likelihood, with SciPy's optimisers on the logarithms of parameters.

Fisher scoring inside a trust region does the work, so no trial is far from a point that was solved.
A trial that cannot be solved, or would need far more states than the start, is infinitely bad.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import DcmeError, ModelError, collecting
from sbml_dcme.importer.model import Model
from sbml_dcme.inference.cells import Cells
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.likelihood import impossibility, likelihood_of
from sbml_dcme.inference.outcomes import SMALLEST
from sbml_dcme.inference.start import Family, means_matched, states_allowed
from sbml_dcme.inference.steady_likelihood import SteadyLikelihood
from sbml_dcme.progress import Stage, showing

CONVERGED = 1e-2
"""The distance from the maximum, in standard errors, within which a fit has converged."""

_POLISHED = 1e-4
_NEGLIGIBLE_GAIN = 1e-7
_SHORT_STEP, _LONGEST_STEP = 0.3, 2.0
_SCORING_STEPS, _SECANT_STEPS = 40, 40
_MOST_REFUSALS = 8


@dataclass(frozen=True)
class Trial:
    """A solved position. It keeps the `marginals` of the measured species, and no state space."""

    position: Floats
    model: Model
    log_likelihood: float
    information: Information
    marginals: dict[float | None, dict[str, Any]]
    states: int
    sizes: tuple[int, ...]
    warnings: list[Warning]


class Search:
    """`best` is the best trial so far, and `obstacle` why the latest refused one was refused."""

    best: Trial

    def __init__(
        self, model: Model, cells: Cells, names: list[str], tol: float, max_states: int | None
    ) -> None:
        self._family, self._cells = Family(model, names), cells
        self._tol, self._max_states = tol, max_states
        self._trials: dict[bytes, Trial | None] = {}
        self._refusals, self.obstacle = 0, ""

    @property
    def evaluations(self) -> int:
        """The number of positions tried."""
        return len(self._trials)

    def run(self, progress: Stage) -> Trial:
        """The best trial that can be found. Raises what keeps the start from being solved."""
        self._progress = progress
        position = means_matched(self._family, self._cells, self._max_states, progress)
        self.best = self._trials[position.tobytes()] = self._solve(position)
        self._max_states = self._max_states or states_allowed(self.best.states)
        if self.best.information.distance > _POLISHED:
            self._score()
        if self.best.information.distance > CONVERGED and self._refusals < _MOST_REFUSALS:
            self._follow_secants()
        return self.best

    def _solve(self, position: Floats, known: tuple[int, ...] = ()) -> Trial:
        with collecting() as caught, showing(False):
            model = self._family.at(position)
            likelihood = likelihood_of(model, self._cells, self._tol, self._max_states, known)
            if (impossible := likelihood.logs < math.log(SMALLEST)).any():
                raise ModelError(impossibility(self._cells, impossible))
            information = Information(likelihood.tallies(self._family.names))
        marginals = {
            time: {name: distribution.marginal(name) for name in self._cells.species}
            for time, distribution in likelihood.distributions.items()
        }
        self._progress.advance()
        sizes = likelihood.proved_sizes if isinstance(likelihood, SteadyLikelihood) else ()
        value = float(likelihood.logs.sum())
        return Trial(
            position.copy(), model, value, information, marginals, likelihood.states, sizes, caught
        )

    def _trial(self, position: Floats) -> Trial | None:
        key = position.tobytes()
        if key not in self._trials:
            self._trials[key] = None
            step = np.linalg.norm(position - self.best.position)
            if step < 2 * _LONGEST_STEP:
                known = self.best.sizes if step < _SHORT_STEP else ()
                try:
                    trial = self._trials[key] = self._solve(position, known)
                except DcmeError as error:
                    self._refusals, self.obstacle = self._refusals + 1, str(error)
                else:
                    self.best = max(self.best, trial, key=lambda one: one.log_likelihood)
        return self._trials[key]

    def _loss(self, position: Floats) -> tuple[float, Floats]:
        if trial := self._trial(position):
            return -trial.log_likelihood, -trial.information.score
        return math.inf, np.zeros(len(position))

    def _score(self) -> None:
        """Newton's method in a trust region, with the Fisher information as the curvature."""
        previous = self.best

        def stop_when_done(_: Floats) -> None:
            nonlocal previous
            stalled = self.best.log_likelihood - previous.log_likelihood < _NEGLIGIBLE_GAIN
            previous = self.best
            arrived = self.best.information.distance <= (CONVERGED if stalled else _POLISHED)
            if arrived or self._refusals >= _MOST_REFUSALS:
                raise StopIteration

        optimize.minimize(
            self._loss,
            self.best.position,
            method="trust-exact",
            jac=True,
            hess=lambda position: (self._trial(position) or self.best).information.curvature,
            callback=stop_when_done,
            options={"max_trust_radius": _LONGEST_STEP, "gtol": 0, "maxiter": _SCORING_STEPS},
        )

    def _follow_secants(self) -> None:
        """BFGS, for data so unlike the model that the information is far from the curvature."""
        origin = self.best.position
        curvature = self.best.information.curvature + np.eye(len(origin))
        basis = np.linalg.cholesky(np.linalg.inv(curvature))

        def loss(scaled: Floats) -> tuple[float, Floats]:
            if self.evaluations > _SCORING_STEPS + 2 * _SECANT_STEPS:
                return math.inf, np.zeros(len(origin))
            value, gradient = self._loss(origin + basis @ scaled)
            return value, gradient @ basis

        options = {"gtol": _POLISHED, "maxiter": _SECANT_STEPS}
        with np.errstate(all="ignore"):
            optimize.minimize(loss, np.zeros(len(origin)), method="BFGS", jac=True, options=options)
