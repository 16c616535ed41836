"""How linear noise fluctuates about a stable fixed point.

A *signal* is an expression of the counts, here g'x for the independent species x. Its
autocovariance is g' exp(J t) C g, and its power is h' D h* with h = (iw - J')^-1 g. A channel's
share of its variance is the channel's part of the diffusion, weighted by the W that solves
J' W + W J = -g g'.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import expm

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import ModelError
from sbml_dcme.methods.lna.equations import Lyapunov
from sbml_dcme.methods.lna.representation import TwoMoments
from sbml_dcme.methods.lna.steady import FixedPoint, equations_of
from sbml_dcme.results.questions import Question

_MOST_CURVED = 0.05
"""The largest share of a signal's variance that may be no linear function of the counts."""

_FORGOTTEN = 1e4
"""After so many relaxation times nothing is left of a correlation."""


class Fluctuations:
    """The `Dynamics` of a steady state. Their error is known only for a linear network."""

    def __init__(self, law: TwoMoments) -> None:
        self._law = law

    def saved(self) -> dict[str, Any]:
        """The saved mean is all that they need."""
        return {"method": "lna"}

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]:
        """At lags that are not negative."""
        point, (slopes, error) = self._point, self._slopes(signal, "autocorrelation")
        start, lags = (
            point.covariance @ slopes,
            np.minimum(lags, _FORGOTTEN * point.relaxation_time),
        )
        values = np.array([slopes @ expm(point.jacobian * lag) @ start for lag in lags])
        return values / (slopes @ start), error

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]:
        """At angular frequencies that are not negative."""
        point, (slopes, error) = self._point, self._slopes(signal)
        turn = 1j * np.eye(len(slopes))
        responses = [np.linalg.solve(w * turn - point.jacobian.T, slopes) for w in frequencies]
        return np.array([(h @ point.diffusion @ h.conj()).real for h in responses]), error

    def noise_shares(self, signal: Question) -> tuple[Floats, float]:
        """By channel."""
        point, (slopes, error) = self._point, self._slopes(signal, "noise to share out")
        equations = point.equations
        changes, weights = equations.kicks(point.here)
        changes = changes[:, equations.reduction[0]]
        lasting = Lyapunov(point.jacobian.T)(np.outer(slopes, slopes))
        parts = np.maximum(weights * (changes @ lasting * changes).sum(axis=1), 0.0)
        shares = np.bincount(equations.channels, parts, len(equations.network.channels))
        return shares / shares.sum(), error

    @cached_property
    def _point(self) -> FixedPoint:
        equations = equations_of(self._law.network)
        with np.errstate(all="ignore"):
            point = FixedPoint(equations, self._law.means[equations.present])
        if not point.is_stable:
            raise ModelError(
                "This steady state is one of many in which the counts can come to rest, so its "
                "noise was made on the way there. Use time_course to see how."
            )
        return point

    def _slopes(self, signal: Question, lacking: str = "") -> tuple[Floats, float]:
        """The g of a signal, and the error of what follows. A constant one is `lacking` this."""
        point, text = self._point, repr(signal.text[:80])
        equations, fit = point.equations, self._law.regression([signal.expression])
        slopes = equations.reduction[1] @ fit.slopes[0, equations.present]
        variance, left = slopes @ point.covariance @ slopes, fit.left[0, 0]
        if not (math.isfinite(fit.means[0]) and left <= _MOST_CURVED * (variance + left)):
            raise ModelError(
                f"{text} is far from a linear function of the counts, so linear noise cannot "
                'follow it. Ask for a species, or solve with method="auto".'
            )
        if lacking and not variance > 1e-12 * np.square(fit.slopes).max(initial=0):
            raise ModelError(f"{text} does not vary in this steady state, so it has no {lacking}.")
        return slopes, 1e-9 if equations.is_linear and not left else math.nan
