"""Autocorrelation and spectrum, from new runs that start at the samples of a steady state."""

import math
from typing import Any

import numpy as np
from scipy import fft

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, ModelError, Remedy, warn
from sbml_dcme.methods.approximate import ROUGH
from sbml_dcme.methods.simulation.job import FEWEST_RUNS
from sbml_dcme.methods.simulation.sampling import COMFORTABLE
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.results.questions import Question
from sbml_dcme.results.sample import Sample
from sbml_dcme.simulation.runs import Simulator, TooManyFirings
from sbml_dcme.statespace.events import starting_states

_MOST_RUNS = 40_000
_MOST_COUNTS = 3e7
_DEVIATIONS = 2.6
"""Standard errors for 99% confidence."""
_STEPS_PER_SPACING, _SPACINGS = 16, 256
"""The least resolution and the length of a run for a spectrum."""
_MOST_POINTS = 1 << 16
_SPECTRUM_RUNS = 8, 256
_FRESH_START = 20
"""The spacings in which a run forgets the initial state."""


class Fluctuations:
    """The dynamics of a steady state from runs. The same question always gets the same answer.

    The `settings` have the `method`, `seed`, `fineness` and `budget` of the solve, its `spacing`,
    and the `work` of a run for each spacing.
    """

    def __init__(self, law: Sample, settings: dict[str, Any]) -> None:
        self._law, self._settings = law, settings

    def saved(self) -> dict[str, Any]:
        """The settings."""
        return self._settings

    def autocorrelation(self, signal: Question, lags: Floats) -> tuple[Floats, float]:
        """The correlation between the start of many short runs and their later times."""
        times, places = np.unique(np.append(0.0, lags), return_inverse=True)
        values = self._signal(signal, times, FEWEST_RUNS, _MOST_RUNS)
        gaps = values - values.mean(axis=1, keepdims=True)
        gaps /= np.maximum(gaps.std(axis=1, keepdims=True), 1e-300)
        correlations = (gaps * gaps[0]).mean(axis=1)
        influence = gaps * gaps[0] - correlations[:, None] * (gaps**2 + gaps[0] ** 2) / 2
        independent = min(values.shape[1], self._law.runs)
        error = _DEVIATIONS * influence.std(axis=1).max() / math.sqrt(independent)
        return correlations[places[1:]], self._judged("autocorrelation", error, 2 * ROUGH)

    def spectrum(self, signal: Question, frequencies: Floats) -> tuple[Floats, float]:
        """The transform of the autocovariance of long runs, with its error as a share of the peak.

        That error includes what a step twice as long, and a window twice as wide, would change.
        """
        length = _SPACINGS * self._settings["spacing"]
        points = _SPACINGS * _STEPS_PER_SPACING
        points = int(min(_MOST_POINTS, max(points, 2 * length * frequencies.max(initial=0))))
        step, lags = length / points, points // 2
        values = self._signal(signal, step * np.arange(points), *_SPECTRUM_RUNS).T
        power = np.abs(fft.rfft(values - values.mean(), 2 * points)) ** 2
        covariances = fft.irfft(power)[:, :lags] / (points - np.arange(lags))
        window = _memory(covariances)
        each = _transform(covariances, step, window, frequencies)
        spectrum, mean = each.mean(axis=0), covariances.mean(axis=0)[None]
        coarser = _transform(mean[:, ::2], 2 * step, window // 2, frequencies)[0]
        other = _transform(
            mean, step, 2 * window if 2 * window <= lags else window // 2, frequencies
        )
        errors = _DEVIATIONS * each.std(axis=0, ddof=1) / math.sqrt(len(each))
        errors = np.maximum(errors, np.abs(other[0] - spectrum)) + np.abs(coarser - spectrum) / 2
        error = errors.max(initial=0) / spectrum.max(initial=1e-300)
        return np.maximum(spectrum, 0.0), self._judged("spectrum", min(1.0, error), 5 * ROUGH)

    def _signal(self, signal: Question, times: Floats, fewest: int, most: int) -> Floats:
        """Its values by time and run, from as many runs as are comfortable."""
        law, settings = self._law, self._settings
        if np.ptp(law.values(signal.expression)) == 0:
            raise ModelError(f"{signal.text[:80]!r} does not vary in these runs.")
        random, simulator = np.random.default_rng([settings["seed"], 2]), Simulator(law.network)
        order, fineness = random.permutation(len(law.states)), settings["fineness"]
        states = law.states[np.resize(order, most)].astype(np.int64)
        if law.network.delays:  # The samples lack what was under way, so these runs begin afresh.
            states = starting_states(law.network, most, random)
            times = times + _FRESH_START * settings["spacing"]
        steps = int(settings["budget"] / fewest / simulator.work_per_firing) + 1
        try:
            price = simulator.run(states[:1], times, random, steps, fineness).work
        except TooManyFirings as error:
            raise ModelError(
                f"Runs of length {times[-1]:.3g} take too long.",
                remedies=[Remedy("Ask for shorter lags, or solve again with a larger `effort`.")],
            ) from error
        affordable = COMFORTABLE * settings["budget"] / price
        runs = max(fewest, int(min(most, affordable, _MOST_COUNTS / times.size / states.shape[1])))
        counts = simulator.run(states[:runs], times, random, 100 * steps, fineness).counts
        rows, species = counts.reshape(-1, counts.shape[2]), law.network.species
        return evaluate_on_states(law.bound(signal.expression), species, rows).reshape(-1, runs)

    def _judged(self, what: str, error: float, limit: float) -> float:
        """The error with the bias of the leaps, after a warning if that is above the limit."""
        error += self._law.bias
        if error > limit:
            warn(
                f"The {what} may be off by {error:.2g} of its largest value. Solve again with a "
                "larger `effort`.",
                AccuracyWarning,
            )
        return float(error)


def _memory(covariances: Floats) -> int:
    """Twice the first lag from which the autocovariance is lost in noise for as long again."""
    mean, lags = covariances.mean(axis=0), covariances.shape[1]
    noise = np.sqrt(covariances[:, lags // 2 :].var(axis=0).mean() / (len(covariances) - 1))
    lag = 4
    while 2 * lag < lags and np.abs(mean[lag : 2 * lag]).max() > 3.5 * noise:
        lag = math.ceil(1.2 * lag)
    return min(lags, 2 * lag)


def _transform(covariances: Floats, step: float, window: int, frequencies: Floats) -> Floats:
    """For each row, the transform of the line through its points, faded out by the window's end."""
    lags = np.arange(window)
    weights = np.minimum(1.0, 2 - 2 * lags / window) * np.where(lags, 2, 1)
    weighted = covariances[:, :window] * weights
    columns = [weighted @ np.cos(frequency * step * lags) for frequency in frequencies]
    return np.asarray(step * np.transpose(columns) * np.sinc(frequencies * step / (2 * np.pi)) ** 2)
