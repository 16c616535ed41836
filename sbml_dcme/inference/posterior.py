"""Draws from the posterior, by emcee's ensemble of walkers on the logarithms of the parameters."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import (
    AccuracyWarning,
    DcmeError,
    ModelError,
    ModelWarning,
    listing,
    warn,
)
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.optimiser import Limits
from sbml_dcme.inference.start import are_set
from sbml_dcme.options import is_number, random_numbers
from sbml_dcme.progress import stage

_AIM = 1e-2
_RANGE = math.log(1e6)
"""Without a limit or a prior, a parameter stays within this of its estimate."""

_ROUND, _FEWEST_STEPS, _EVALUATIONS_PER_DRAW = 100, 900, 25
_MIXED = 30
"""Chains have mixed if what is kept of them is this many autocorrelation times long."""


class _Density:
    """The logarithm of the posterior density at a position, up to a constant."""

    def __init__(self, likelihood: Likelihood, limits: Limits, top: Floats, priors: Any) -> None:
        if priors is not None and not isinstance(priors, Mapping):
            raise ModelError("`priors` must map parameters to SciPy distributions.")
        for name, prior in (priors or {}).items():
            if not hasattr(prior, "logpdf") or hasattr(prior, "freeze"):
                raise ModelError(
                    f"The prior of {name} must be a continuous SciPy distribution with its "
                    "parameters, such as scipy.stats.lognorm(1, scale=10)."
                )
        self._likelihood, self.refusals, self.obstacle = likelihood, 0, ""
        place_of = likelihood.experiment.place_of
        self.priors = {place_of(name, "priors"): prior for name, prior in (priors or {}).items()}
        self.open = ~are_set(limits) & [place not in self.priors for place in range(len(top))]
        self.limits = Limits(*np.where(self.open, [top - _RANGE, top + _RANGE], limits))

    def prior(self, place: int, level: float) -> float:
        """The log-density of a parameter's logarithm under its prior."""
        return float(self.priors[place].logpdf(math.exp(level))) + level

    def __call__(self, position: Floats) -> float:
        if (self.limits.clip(position) != position).any():
            return -math.inf
        prior = sum(self.prior(place, position[place]) for place in self.priors)
        if not math.isfinite(prior):
            return -math.inf
        try:
            return prior + self._likelihood.evaluate(position, _AIM, check=False).value
        except DcmeError as error:
            self.refusals, self.obstacle = self.refusals + 1, str(error)
            return -math.inf


def sample(
    likelihood: Likelihood,
    limits: Limits,
    top: Floats,
    curvature: Floats,
    *,
    draws: Any,
    priors: Any,
    seed: Any,
) -> pd.DataFrame:
    """Draws, from walkers that start around the maximum `top`. A third of each chain is dropped."""
    if not (is_number(draws) and 1 <= draws <= 1e8 and draws == int(draws)):
        raise ModelError(f"`draws` must be a positive whole number, not {repr(draws)[:60]}.")
    try:
        import emcee
    except ImportError:
        raise ModelError('A posterior needs emcee: pip install "sbml-dcme[posterior]".') from None
    density, random = _Density(likelihood, limits, top, priors), random_numbers(seed)
    likelihood.evaluate(top, _AIM / 10)  # leaves a mesh that is fine enough for the neighbourhood
    walkers = max(16, 4 * len(top))
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.StretchMove(), 0.2)]
    sampler = emcee.EnsembleSampler(walkers, len(top), density, moves=moves)
    sampler.random_state = np.random.RandomState(random.integers(2**32)).get_state()
    state = _first_positions(density, top, curvature, walkers, random)
    most = max(_FEWEST_STEPS, _EVALUATIONS_PER_DRAW * draws / walkers)
    with stage("Sampling", unit="steps") as sampling, np.errstate(invalid="ignore"):
        while True:
            for state in sampler.sample(state, iterations=_ROUND, skip_initial_state_check=True):  # noqa: B020, B007
                sampling.advance()
            kept = sampler.get_chain(discard=sampler.iteration // 3)
            lags = np.nan_to_num(emcee.autocorr.integrated_time(kept, tol=0), nan=math.inf)
            needed = max(_MIXED * lags.max(), draws / walkers * max(1, lags.max() / 2))
            if len(kept) >= needed or sampler.iteration >= most:
                break
    positions = kept.reshape(-1, len(top))
    paid = sampler.iteration * walkers / _EVALUATIONS_PER_DRAW
    _warn_of_doubts(np.array(likelihood.names), density, positions, len(kept) / lags, paid)
    chosen = random.choice(len(positions), int(draws), replace=False)
    return pd.DataFrame(np.exp(positions[chosen]), columns=likelihood.names)


def _first_positions(
    density: _Density, top: Floats, curvature: Floats, walkers: int, random: np.random.Generator
) -> Floats:
    centre = top.copy()
    for place, prior in density.priors.items():
        if not math.isfinite(density.prior(place, top[place])) and prior.median() > 0:
            centre[place] = math.log(prior.median())
    spread = np.linalg.cholesky(np.linalg.inv(curvature + np.eye(len(top))))
    found = []
    for attempt in range(60 * walkers):
        position = centre + spread @ random.normal(size=len(top)) * 0.9 ** (attempt / walkers)
        if math.isfinite(density(position)):
            found.append(position)
            if len(found) == walkers:
                return np.array(found)
    raise ModelError("The `priors` give no probability to positive values within the `bounds`.")


def _warn_of_doubts(
    names: Any, density: _Density, positions: Floats, lengths: Floats, draws: float
) -> None:
    """`lengths` are in autocorrelation times, and chains of that length go with so many `draws`."""
    if (slow := lengths < _MIXED).any():
        more = round(2 * draws * _MIXED / max(1.0, lengths.min()), -2)
        warn(
            f"The chains of {listing(names[slow], 20)} have not mixed: they are "
            f"{lengths.min():.0f} autocorrelation times long, not {_MIXED}. Narrow the `priors` "
            f"or `bounds`, fit fewer parameters, or ask for {more:,.0f} draws or more.",
            AccuracyWarning,
        )
    gaps = np.abs([positions.min(axis=0), positions.max(axis=0)] - np.array(density.limits))
    if (loose := (density.open & (gaps < _RANGE / 2)).any(axis=0)).any():
        warn(
            f"Neither the data nor a prior limit {listing(names[loose], 20)}, so the draws depend "
            "on an arbitrary range: a factor of a million from the estimate. Give `priors`, or fit "
            "with `bounds`.",
            ModelWarning,
        )
    if density.refusals:
        warn(
            f"The posterior leaves out {density.refusals:,} proposals at which the model could not "
            f"be solved. {density.obstacle}",
            AccuracyWarning,
        )
