"""Maximum-likelihood estimates of parameters from counts per cell, and how far to trust them."""

import math
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, DcmeError, ModelWarning, listing, warn
from sbml_dcme.executors import as_executor, completed
from sbml_dcme.importer.model import load
from sbml_dcme.inference import posterior
from sbml_dcme.inference.experiment import Design, Experiment
from sbml_dcme.inference.goodness import Comparison
from sbml_dcme.inference.information import Information
from sbml_dcme.inference.likelihood import Likelihood
from sbml_dcme.inference.optimiser import Limits, Search, Summit
from sbml_dcme.inference.profiles import Profiler, Quantity, quantities
from sbml_dcme.inference.start import first_evaluation, limits_of, scattered
from sbml_dcme.inference.states import Chains
from sbml_dcme.options import check_max_states, check_tol
from sbml_dcme.progress import showing, stage
from sbml_dcme.results.fit import Fit
from sbml_dcme.results.result import made_from

_VAGUE = 1.0
"""A standard error above this multiple of the estimate no longer describes its uncertainty."""

_SHARP = 0.1
"""Below this multiple it is trusted without a look at the profile."""

_FAR, _LEAST_DEPTH, _CHECKING_STEPS = 5, 3.0, 6
_SAME_PLACE = 0.02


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
        observe, capture, preequilibrate, noise, weights, columns, time, tol, progress: as for
            `log_likelihood`.
        max_states: by default 20 times the states of the start, and at least 200,000.

    Warnings name what the data do not determine, standard errors that mislead, a second maximum
    that is as good, and a search that does not converge.
    """
    model = load(source)
    design = Design(observe, capture, preequilibrate, noise, weights, columns, time)
    tol, max_states = check_tol(tol), check_max_states(max_states)
    experiment = Experiment(model, design.read(data, model), design, parameters)
    names = experiment.require_names()
    limits, start = limits_of(experiment, bounds, given=hasattr(parameters, "items"))
    origins = scattered(start, limits, starts, seed)
    likelihood = Likelihood(experiment, tol, Chains(max_states))
    with showing(progress):
        climbs = _climbs(likelihood, limits, origins, executor)
        summit = best_of(climbs)
        found = likelihood.best_at(summit.position)
        likelihood.chains.limit_growth(found.states)
        likelihood.issue_warnings(found)
        likelihood.add_curvature(found, tempered=False)
        comparison = Comparison(likelihood, found)
        information = Information(comparison.tallies, len(names))
        summit = summit._replace(value=found.value)
        inquiry = _Inquiry(likelihood, limits, summit, information, comparison, progress)
        doubts = inquiry.doubts(found.curvature)
        if not information.undetermined.any():
            doubts += [(one, ModelWarning) for one in rivalry(likelihood, summit, climbs)]
    for message, category in doubts:
        warn(message, category)
    estimates = likelihood.values_at(summit.position)
    covariance = inquiry.covariance()
    table = {"estimate": list(estimates.values()), "standard_error": np.sqrt(np.diag(covariance))}
    own = {name: value for name, value in estimates.items() if name in model.parameters}
    result = Fit(
        pd.DataFrame(table, covariance.index),
        found.value,
        load(experiment.model, parameters=own),
        converged=summit.converged,
        info={
            "cells": likelihood.size,
            "method": found.method,
            "states": found.states,
            "evaluations": sum(one.evaluations for one in climbs if isinstance(one, Summit)),
            "log_likelihood_error": found.error,
            "ridge": ridge_of(names, summit),
            "conditions": experiment.setting_names,
            "unused_columns": list(experiment.cells.unused),
            "starts": [_described(likelihood, *pair) for pair in zip(origins, climbs, strict=True)],
        },
        covariance=covariance,
        histograms=comparison.histograms(),
        inquiry=inquiry,
    )
    result._warnings = tuple(message for message, _ in doubts)
    return made_from(result, result.model, tol)


def climb(
    likelihood: Likelihood, limits: Limits, start: Floats, advance: Callable[[], object] = bool
) -> Summit | Exception:
    """The summit that a search from one start reaches, or why there is none."""
    likelihood = Likelihood(likelihood.experiment, likelihood.tol, likelihood.chains)
    try:
        likelihood.chains.limit_growth(None)
        first = first_evaluation(likelihood, limits, start)
        likelihood.chains.limit_growth(first.states)
        summit = Search(likelihood, limits, first).run(advance)
        if likelihood.chains.may_hide_modes:
            # The chain of the start knows nothing of a mode that has appeared on the way.
            likelihood = Likelihood(
                likelihood.experiment, likelihood.tol, likelihood.chains.forget()
            )
            last = likelihood.evaluate(summit.position, 1e-3, gradient=True)
            if abs(last.value - summit.value) > 1e-2:
                summit = Search(likelihood, limits, last).run(advance)
        return summit
    except DcmeError as error:
        return error


def best_of(climbs: list[Summit | Exception]) -> Summit:
    """The highest summit. If no start led to one, raises the reason of the first."""
    summits = [one for one in climbs if isinstance(one, Summit)]
    if not summits:
        raise next(one for one in climbs if isinstance(one, Exception))
    return max(summits, key=lambda summit: summit.value + 1e-3 * summit.converged)


def rivalry(likelihood: Likelihood, best: Summit, climbs: list[Summit | Exception]) -> list[str]:
    """Sentences on another summit that is nearly as high as the best, beyond a valley."""
    for other in climbs:
        if not isinstance(other, Summit) or other.value < best.value - _LEAST_DEPTH:
            continue
        ridges = best.ridge.any() and other.ridge.any()
        if ridges or np.abs(other.position - best.position).max() < _SAME_PLACE:
            continue
        with suppress(DcmeError):
            between = likelihood.evaluate((best.position + other.position) / 2, 0.1)
            if between.value < min(other.value, best.value - _LEAST_DEPTH / 2) - 0.2:
                values = likelihood.values_at(other.position).items()
                return [
                    "Another start reached a separate maximum that the data do not rule out: "
                    f"{listing((f'{name} = {value:.3g}' for name, value in values), 50)}. "
                    "Intervals and the posterior may cover only the one that is reported. Fit "
                    "each within `bounds` of its own."
                ]
    return []


def ridge_of(names: list[str], summit: Summit) -> str | None:
    """Where the parameters were heading, as in `koff, ks -> infinity`."""
    ends = {"infinity": summit.ridge > 0, "0": summit.ridge < 0}
    parts = [f"{listing(np.array(names)[on], 50)} -> {end}" for end, on in ends.items() if on.any()]
    return " and ".join(parts) or None


def shortfall(summit: Summit) -> str:
    """Sentences on a search that did not converge."""
    return (
        f"The fit did not converge: the maximum seems about {summit.distance:.2g} standard errors "
        "away. Fit again from the estimates, or with more `starts`."
        + (f" A step was refused: {summit.obstacle}" if summit.obstacle else "")
    )


def _climbs(
    likelihood: Likelihood, limits: Limits, origins: list[Floats], executor: Any
) -> list[Summit | Exception]:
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


def _climb_apart(likelihood: Likelihood, limits: Limits, start: Floats) -> Summit | Exception:
    """What an executor runs. Threads must not share chains."""
    apart = Likelihood(likelihood.experiment, likelihood.tol, likelihood.chains.apart())
    return climb(apart, limits, start)


def _described(likelihood: Likelihood, origin: Floats, end: Summit | Exception) -> dict[str, Any]:
    reached = isinstance(end, Summit)
    return {
        "start": likelihood.values_at(origin),
        "estimates": likelihood.values_at(end.position) if isinstance(end, Summit) else None,
        "log_likelihood": end.value if isinstance(end, Summit) else math.nan,
        "converged": isinstance(end, Summit) and end.converged,
        "failure": None if reached else str(end),
    }


@dataclass
class _Inquiry:
    """What a `Fit` asks of its likelihood."""

    likelihood: Likelihood
    limits: Limits
    summit: Summit
    information: Information
    comparison: Comparison
    progress: bool | None

    @property
    def _profiler(self) -> Profiler:
        return Profiler(self.likelihood, self.limits, self.summit, self.information.matrix)

    def intervals(self, level: float, of: Any) -> pd.DataFrame:
        with showing(self.progress):
            return self._profiler.intervals(quantities(self.likelihood.experiment, of), level)

    def profile(self, name: str) -> pd.DataFrame:
        return self._profiler.profile(name, Quantity(self.likelihood.experiment, name, "name"))

    def goodness(self, seed: Any) -> pd.DataFrame:
        return self.comparison.goodness(self.information.matrix, ~self.summit.held, seed)

    def posterior(self, draws: int, priors: Any, seed: Any) -> pd.DataFrame:
        around = (self.summit.position, self.information.matrix)
        with showing(self.progress):
            return posterior.sample(
                self.likelihood, self.limits, *around, draws=draws, priors=priors, seed=seed
            )

    def covariance(self) -> pd.DataFrame:
        values, names = np.exp(self.summit.position), self.likelihood.names
        table = self.information.inverse * np.outer(values, values)
        unknown = self.information.undetermined | (self.summit.ridge != 0)
        table[unknown], table[:, unknown] = math.nan, math.nan
        table[unknown, unknown] = math.inf
        return pd.DataFrame(table, pd.Index(names, name="parameter"), names)

    def doubts(self, scatter: Any) -> list[tuple[str, type[Warning]]]:
        """What a reader of the estimates must know. `scatter` is the curvature of the scores."""
        summit, names = self.summit, np.array(self.likelihood.names)
        flat = self.information.undetermined & (summit.ridge == 0)
        errors = np.sqrt(np.diag(self.information.inverse))
        known = ~self.information.undetermined & (summit.ridge == 0) & ~summit.held
        found = [flatness(names[flat])] if flat.any() else []
        if ridge := ridge_of(self.likelihood.names, summit):
            found.append(
                f"The likelihood has no maximum but a ridge: it keeps rising as {ridge}. The "
                "search stopped where nothing more is to gain, so those estimates mean nothing "
                "alone. `intervals` gives the limits that the data do set, also of a ratio."
            )
        if summit.held.any():
            found.append(
                f"The estimate of {listing(names[summit.held], 50)} lies at a limit of the search, "
                "and the likelihood is higher beyond it. Standard errors do not allow for that."
            )
        if (vague := known & (errors > _VAGUE)).any():
            found.append(
                f"The data barely determine {listing(names[vague], 50)}: the standard error is "
                "larger than the estimate. Use `intervals`; free fewer parameters, or add cells."
            )
        if summit.converged:
            found += self._misfit(scatter, known) if known.any() else []
            found = found or self._skew(errors)
        late = [] if summit.converged else [(shortfall(summit), AccuracyWarning)]
        return [*((message, ModelWarning) for message in found), *late]

    def _misfit(self, scatter: Floats, known: Any) -> list[str]:
        """White's sandwich: under a right model the scores scatter as the information says."""
        inverse = self.information.inverse
        ratio = (np.diag(inverse @ scatter @ inverse)[known] / np.diag(inverse)[known]).max()
        if not ratio > 2 + 20 / math.sqrt(self.likelihood.size):
            return []
        return [
            "The cells vary more than the model allows, so its standard errors and intervals are "
            f"too narrow, by a factor of up to about {math.sqrt(ratio):.2g}. `goodness` shows "
            "where the model fails."
        ]

    def _skew(self, errors: Floats) -> list[str]:
        """Whether the likelihood is still high where the standard error says that it is not."""
        profiler, names = self._profiler, self.likelihood.names
        for place in np.argsort(-errors)[: (errors > _SHARP).sum()]:
            one = Quantity(self.likelihood.experiment, names[place], "parameters")
            for factor in (1 + _FAR * errors[place], 1 - _FAR * errors[place]):
                if factor > 0 and profiler.depth_at(one, factor, _CHECKING_STEPS) < _LEAST_DEPTH:
                    value = factor * math.exp(self.summit.position[place])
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
