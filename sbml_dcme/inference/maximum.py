"""The highest point of a likelihood that is known, and what a reader of its estimates must be told.

A search is local. Whenever a profile meets a higher point, the search goes on from there, and all
that was known of the old maximum is worked out anew.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Flags, Floats
from sbml_dcme.errors import AccuracyWarning, DcmeError, ModelWarning, collecting, listing
from sbml_dcme.inference.goodness import Comparison
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.optimiser import Limits, Optimum, Search
from sbml_dcme.inference.profiles import HigherPoint, Profiler, Quantity
from sbml_dcme.inference.start import first_evaluation

_VAGUE = 1.0
"""A standard error above this multiple of the estimate no longer describes its uncertainty."""

_SHARP = 0.1
"""Below this multiple it is trusted without a look at the profile."""

_FAR, _LEAST_DEPTH = 5, 3.0
"""So many standard errors away, the profile should have at least this depth."""

_SAME_PLACE = 0.02
_MOST_MOVES = 10

Answer = TypeVar("Answer")


def climb(
    likelihood: Likelihood,
    limits: Limits,
    start: Floats,
    advance: Callable[[], object] = bool,
    anchor: Floats | None = None,
) -> Optimum | Exception:
    """The optimum that a search from one start reaches, or why there is none.

    A ridge is measured from the `anchor`, by default the start.
    """
    likelihood = Likelihood(likelihood.experiment, likelihood.tol, likelihood.chains)
    try:
        likelihood.chains.limit_growth(None)
        first = first_evaluation(likelihood, limits, start)
        likelihood.chains.limit_growth(first.states)
        optimum = Search(likelihood, limits, first, anchor=anchor).run(advance)
        if likelihood.chains.may_hide_modes:
            # The chain of the start knows nothing of a mode that has appeared on the way.
            likelihood = Likelihood(
                likelihood.experiment, likelihood.tol, likelihood.chains.forget()
            )
            last = likelihood.evaluate(optimum.position, 1e-3, gradient=True)
            if abs(last.value - optimum.value) > 1e-2:
                optimum = Search(likelihood, limits, last).run(advance)
        return optimum
    except DcmeError as error:
        return error


def _best_of(climbs: list[Optimum | Exception]) -> Optimum:
    """The highest optimum. If no start led to one, raises the reason of the first."""
    optima = [one for one in climbs if isinstance(one, Optimum)]
    if not optima:
        raise next(one for one in climbs if isinstance(one, Exception))
    return max(optima, key=lambda optimum: optimum.value + 1e-3 * optimum.converged)


class Maximum:
    """The best `optimum` of some climbs, and the `method`, `states` and `error` of its value.

    `doubts` are the warnings that go with it. `moves` counts the times that it has been left for a
    higher one.
    """

    def __init__(
        self, likelihood: Likelihood, limits: Limits, climbs: list[Optimum | Exception]
    ) -> None:
        self.likelihood, self.limits, self._climbs = likelihood, limits, list(climbs)
        self.moves, self._may_move = 0, True
        self._settle(_best_of(climbs))
        self._ask(lambda _: None)

    @property
    def evaluations(self) -> int:
        """Those of all the climbs."""
        return sum(one.evaluations for one in self._climbs if isinstance(one, Optimum))

    @property
    def ridge(self) -> str | None:
        """Where the parameters were heading, as in `koff, ks -> infinity`."""
        names, ridge = np.array(self.likelihood.names), self.optimum.ridge
        ends = {"infinity": ridge > 0, "0": ridge < 0}
        parts = [f"{listing(names[on], 50)} -> {end}" for end, on in ends.items() if on.any()]
        return " and ".join(parts) or None

    def intervals(self, asked: dict[Any, Quantity], level: float) -> pd.DataFrame:
        """The estimate and the two ends for each quantity."""
        return self._ask(lambda profiler: profiler.intervals(asked, level))

    def profile(self, label: str, quantity: Quantity) -> pd.DataFrame:
        """Points of a quantity's profile."""
        return self._ask(lambda profiler: profiler.profile(label, quantity))

    def goodness(self, seed: Any) -> pd.DataFrame:
        """The distance of each sample from the model, and its p-value."""
        return self.comparison.goodness(self.information.matrix, ~self.optimum.held, seed)

    def covariance(self) -> pd.DataFrame:
        """That of the estimates. What the data do not determine has an infinite variance."""
        values, names = np.exp(self.optimum.position), self.likelihood.names
        table = self.information.inverse * np.outer(values, values)
        unknown = self.information.undetermined | (self.optimum.ridge != 0)
        table[unknown], table[:, unknown] = math.nan, math.nan
        table[unknown, unknown] = math.inf
        return pd.DataFrame(table, pd.Index(names, name="parameter"), names)

    def _settle(self, optimum: Optimum) -> None:
        likelihood = self.likelihood
        found = likelihood.best_at(optimum.position)
        self.method, self.states, self.error = found.method, found.states, found.error
        likelihood.chains.limit_growth(found.states)
        with collecting() as self.doubts:
            likelihood.issue_warnings(found)
        likelihood.add_curvature(found, tempered=False)
        self._scatter = found.curvature
        self.comparison = Comparison(likelihood, found)
        self.information = Information(self.comparison.tallies, len(likelihood.names))
        self.optimum, self._is_checked = optimum._replace(value=found.value), False

    def _ask(self, question: Callable[[Profiler], Answer]) -> Answer:
        """The answer, after moving to any higher point that it or the doubts lead to."""
        while True:
            around = (self.limits, self.optimum, self.information.matrix)
            profiler = Profiler(self.likelihood, *around, stop_if_higher=self._may_move)
            try:
                if not self._is_checked:
                    self.doubts += self._doubts(profiler)
                    self._is_checked = True
                return question(profiler)
            except HigherPoint as higher:
                self._move(higher.position)

    def _move(self, position: Floats) -> None:
        anchor = self.optimum.position - self.optimum.ridge
        optimum = climb(self.likelihood, self.limits, position, anchor=anchor)
        self._may_move = False
        if isinstance(optimum, Optimum) and optimum.value > self.optimum.value:
            self._climbs.append(optimum)
            self.moves += 1
            self._may_move = self.moves < _MOST_MOVES
            self._settle(optimum)

    def _doubts(self, profiler: Profiler) -> list[Warning]:
        optimum, names = self.optimum, np.array(self.likelihood.names)
        flat = self.information.undetermined & (optimum.ridge == 0)
        errors = np.sqrt(np.diag(self.information.inverse))
        known = ~self.information.undetermined & (optimum.ridge == 0) & ~optimum.held
        found = [flatness(names[flat])] if flat.any() else []
        if ridge := self.ridge:
            found.append(
                f"The likelihood has no maximum but a ridge: it keeps rising as {ridge}. The "
                "search stopped where nothing more is to gain, so those estimates mean nothing "
                "alone. `intervals` gives the limits that the data do set, also of a ratio."
            )
        if optimum.held.any():
            found.append(
                f"The estimate of {listing(names[optimum.held], 50)} lies at a limit of the "
                "search, and the likelihood is higher beyond it. Standard errors do not allow for "
                "that. Widen `bounds`, unless values beyond them are impossible."
            )
        if (vague := known & (errors > _VAGUE)).any():
            found.append(
                f"The data barely determine {listing(names[vague], 50)}: the standard error is "
                "larger than the estimate. Use `intervals`; free fewer parameters, or add cells."
            )
        if optimum.converged:
            found += self._misfit(known) if known.any() else []
            found = found or self._skew(profiler, errors)
        found += self.rivalry()
        late = [] if optimum.converged else [AccuracyWarning(self.shortfall())]
        return [*map(ModelWarning, found), *late]

    def shortfall(self) -> str:
        """Sentences on a search that did not converge."""
        distance, obstacle = self.optimum.distance, self.optimum.obstacle
        return (
            f"The fit did not converge: the maximum seems about {distance:.2g} standard errors "
            "away. Fit again from the estimates, or with more `starts`."
            + (f" A step was refused: {obstacle}" if obstacle else "")
        )

    def rivalry(self) -> list[str]:
        """Sentences on another optimum that is nearly as high as the best, beyond a valley."""
        best, likelihood = self.optimum, self.likelihood
        for other in () if self.information.undetermined.any() else self._climbs:
            if not isinstance(other, Optimum) or other.value < best.value - _LEAST_DEPTH:
                continue
            ridges = best.ridge.any() and other.ridge.any()
            if ridges or np.abs(other.position - best.position).max() < _SAME_PLACE:
                continue
            with suppress(DcmeError):
                between = likelihood.evaluate((best.position + other.position) / 2, 0.1)
                if between.value < min(other.value, best.value - _LEAST_DEPTH / 2) - 0.2:
                    values = likelihood.values_at(other.position).items()
                    return [
                        "The likelihood has a separate maximum that the data do not rule out: "
                        f"{listing((f'{name} = {value:.3g}' for name, value in values), 50)}. "
                        "Intervals and the posterior may cover only the one that is reported. Fit "
                        "each within `bounds` of its own."
                    ]
        return []

    def _misfit(self, known: Flags) -> list[str]:
        """White's sandwich: under a right model the scores scatter as the information says."""
        inverse, scatter = self.information.inverse, self._scatter
        assert scatter is not None
        ratio = (np.diag(inverse @ scatter @ inverse)[known] / np.diag(inverse)[known]).max()
        if not ratio > 2 + 20 / math.sqrt(self.likelihood.size):
            return []
        return [
            "The cells vary more than the model allows, so its standard errors and intervals are "
            f"too narrow, by a factor of up to about {math.sqrt(ratio):.2g}. `goodness` shows "
            "where the model fails."
        ]

    def _skew(self, profiler: Profiler, errors: Floats) -> list[str]:
        """Whether the likelihood is still high where the standard error says that it is not."""
        names = self.likelihood.names
        for place in np.argsort(-errors)[: (errors > _SHARP).sum()]:
            one = Quantity(self.likelihood.experiment, names[place], "parameters")
            for factor in (1 + _FAR * errors[place], 1 - _FAR * errors[place]):
                if factor > 0 and profiler.depth_at(one, factor) < _LEAST_DEPTH:
                    value = factor * math.exp(self.optimum.position[place])
                    return [
                        f"The standard errors understate the uncertainty: {names[place]} = "
                        f"{value:.3g} lies {_FAR} of them from its estimate, yet the data hardly "
                        "rule it out. Report `intervals` instead."
                    ]
        return []


def flatness(names: Any) -> str:
    """Sentences on the parameters that take part in a flat direction."""
    if len(names) == 1:
        return (
            f"The data say nothing of {names[0]}: the measured counts do not respond to it. "
            "Its estimate means nothing; do not free it."
        )
    return (
        f"The data cannot tell {listing(names, 50)} apart: they can change together without "
        "changing the likelihood, so their estimates mean nothing alone. Fix one of them at a "
        "known value, or add cells at other times or of other species."
    )
