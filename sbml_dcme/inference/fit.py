"""Maximum-likelihood estimates of parameters from counts per cell, and how far to trust them."""

import math
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import warn
from sbml_dcme.executors import as_executor, completed
from sbml_dcme.importer.model import load
from sbml_dcme.inference import posterior
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.maximum import Maximum, climb
from sbml_dcme.inference.optimiser import Limits, Optimum
from sbml_dcme.inference.profiles import Quantity, quantities
from sbml_dcme.inference.start import limits_of, scattered
from sbml_dcme.inference.states import Chains
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.fit import Estimates, Fit
from sbml_dcme.results.result import made_from

_QUICK, _STEPS_OF_A_COURSE = 2e6, 5
"""Intervals take less than about a minute if the search's evaluations times its states, its samples
and its parameters are so few. A snapshot costs about so many times as much as a steady state."""


def fit(
    source: Any,
    data: Any,
    parameters: Any,
    *,
    observe: Any = None,
    capture: Any = None,
    preequilibrate: Any = None,
    noise: Any = None,
    weights: str | None = None,
    columns: Any = None,
    time: str | None = "time",
    bounds: Any = None,
    starts: int = 1,
    seed: Any = None,
    executor: Any = None,
    tol: float = 1e-9,
    max_states: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """The values of some parameters under which the cells are most likely.

    Arguments that are not listed here are as for `log_likelihood`.

    Args:
        source: a path, an open file, SBML or Antimony text, a tellurium or libSBML object, or a
            `Model`.
        data: the cells, as for `log_likelihood`.
        parameters: the names of the parameters to free, which start from the model's values, or a
            mapping from names to starting values. They stay positive. The mapping may also hold a
            parameter that only `capture`, `noise` or `preequilibrate` names.
        bounds: limits of the search, as in {"koff": (1e-3, 1e3)}.
        starts: the number of local searches. All but the first start at random, from `seed`:
            between the bounds, or else within a factor of 10 of the first.
        executor: a `concurrent.futures` executor or a `dask.distributed.Client` for the starts.
        max_states: by default 20 times the states of the start, and at least 200,000.

    Warnings name what the data do not determine, standard errors that mislead, a second maximum
    that is as good, and a search that does not converge.
    """
    model = load(source)
    design = Design(observe, capture, preequilibrate, noise, weights, columns, time)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    experiment = Experiment(model, design.read(data, model), design, parameters)
    experiment.require_names()
    limits, start = limits_of(experiment, bounds, given=hasattr(parameters, "items"))
    origins = scattered(start, limits, starts, seed)
    likelihood = Likelihood(experiment, tol, Chains(max_states))
    with showing(progress):
        climbs = _climbs(likelihood, limits, origins, executor)
        maximum = Maximum(likelihood, limits, climbs)
    for doubt in maximum.doubts:
        warn(str(doubt), type(doubt))
    described = [_described(likelihood, *pair) for pair in zip(origins, climbs, strict=True)]
    inquiry = _Inquiry(maximum, described, progress)
    result = Fit(inquiry.estimates(), inquiry)
    return made_from(result, result.model, tol)


def _climbs(
    likelihood: Likelihood, limits: Limits, origins: list[Floats], executor: Any
) -> list[Optimum | Exception]:
    if executor is None:
        with stage("Fitting", unit="steps") as fitting, showing(False):
            return [climb(likelihood, limits, origin, fitting.advance) for origin in origins]
    climbs = {}
    work = partial(_climb_apart, likelihood, limits)
    with (
        stage("Fitting", len(origins), "starts") as fitting,
        closing(completed(as_executor(executor), work, origins)) as results,
    ):
        for place, result in results:
            climbs[place] = result
            fitting.advance()
    return [climbs[place] for place in range(len(origins))]


def _climb_apart(likelihood: Likelihood, limits: Limits, start: Floats) -> Optimum | Exception:
    """What an executor runs. Threads must not share chains."""
    apart = Likelihood(likelihood.experiment, likelihood.tol, likelihood.chains.apart())
    return climb(apart, limits, start)


def _described(likelihood: Likelihood, origin: Floats, end: Optimum | Exception) -> dict[str, Any]:
    reached = isinstance(end, Optimum)
    return {
        "start": likelihood.values_at(origin),
        "estimates": likelihood.values_at(end.position) if isinstance(end, Optimum) else None,
        "log_likelihood": end.value if isinstance(end, Optimum) else math.nan,
        "converged": isinstance(end, Optimum) and end.converged,
        "failure": None if reached else str(end),
    }


class _Inquiry:
    """What a `Fit` asks of its likelihood. `starts` says what became of each start."""

    def __init__(self, maximum: Maximum, starts: list[Any], progress: bool | None) -> None:
        self._maximum, self._starts, self._progress = maximum, starts, progress
        self._likelihood = maximum.likelihood

    @property
    def moves(self) -> int:
        return self._maximum.moves

    @property
    def is_quick(self) -> bool:
        maximum, likelihood = self._maximum, self._likelihood
        work = maximum.evaluations / len(self._starts) * len(likelihood.names)
        work *= maximum.states * len(maximum.comparison.keys)
        return work * (1 if likelihood.is_steady else _STEPS_OF_A_COURSE) < _QUICK

    def estimates(self) -> Estimates:
        maximum, experiment = self._maximum, self._likelihood.experiment
        values = self._likelihood.values_at(maximum.optimum.position)
        covariance = maximum.covariance()
        table = {"estimate": list(values.values()), "standard_error": np.sqrt(np.diag(covariance))}
        own = {name: value for name, value in values.items() if name in experiment.model.parameters}
        info = {
            "cells": self._likelihood.size,
            "method": maximum.method,
            "states": maximum.states,
            "evaluations": maximum.evaluations,
            "log_likelihood_error": maximum.error,
            "ridge": maximum.ridge,
            "conditions": list(experiment.setting_names),
            "unused_columns": list(experiment.cells.unused),
            "starts": self._starts,
        }
        return Estimates(
            pd.DataFrame(table, covariance.index),
            maximum.optimum.value,
            load(experiment.model, parameters=own),
            maximum.optimum.converged,
            info,
            covariance,
            maximum.comparison.histograms(),
            maximum.doubts,
        )

    def intervals(self, level: float, of: Any) -> pd.DataFrame:
        with showing(self._progress):
            return self._maximum.intervals(quantities(self._likelihood.experiment, of), level)

    def profile(self, name: str) -> pd.DataFrame:
        return self._maximum.profile(name, Quantity(self._likelihood.experiment, name, "name"))

    def goodness(self, seed: Any) -> pd.DataFrame:
        return self._maximum.goodness(seed)

    def posterior(self, draws: int, priors: Any, seed: Any) -> pd.DataFrame:
        maximum = self._maximum
        around = (maximum.limits, maximum.optimum.position, maximum.information.matrix)
        with showing(self._progress):
            return posterior.sample(
                self._likelihood, *around, draws=draws, priors=priors, seed=seed
            )
