"""From a passage on listed states to its `FirstPassage`."""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Floats
from sbml_dcme.errors import AccuracyWarning, ModelError, ModelWarning, Remedy, collecting, warn
from sbml_dcme.methods.listed.passage.cdf import (
    cdf_table,
    constant_cdf,
    default_times,
    varying_cdf,
    warn_of_error,
)
from sbml_dcme.methods.listed.passage.moments import Moments, settle_passage
from sbml_dcme.methods.listed.refusal import refusal
from sbml_dcme.methods.problem import Problem
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.network.target import read_target, stopped_at
from sbml_dcme.progress import is_showing, showing
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.result import made_from
from sbml_dcme.statespace.events import starting_state
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.limits import Limits, limits_of


def solve_passage(problem: Problem) -> FirstPassage:
    """The passage on enough states, or its refusal."""
    network, target, tol = problem.network, problem.target, problem.tol
    times, condition = problem.times if len(problem.times) else None, read_target(target, network)
    if "sizes" not in problem.options:
        network = bearing_on(network, symbols(condition))
    limits = limits_of(network, problem.options)
    if evaluate_on_states(condition, network.species, starting_state(network)[None])[0] != 0:
        return _at_once(network, target, times)
    if network.depends_on_time:
        return _varying(network, limits, target, condition, times, tol)
    moments, outcome = settle_passage(network, condition, limits, tol)
    cdf = partial(_cdf, moments, times, tol, is_showing())
    if outcome.shortage:
        with collecting():
            best = made_from(_result(network, target, moments, cdf), problem.model, tol)
        raise refusal(outcome, tol, best)
    result = _result(network, target, moments, cdf)
    if times is not None and not moments.doubt:
        warn_of_error(result.cdf, tol)
    return result


def _result(network: Network, target: str, moments: Moments, cdf: Any) -> FirstPassage:
    passage, error = moments.passage, moments.error
    space, reachable = passage.space, bool(passage.inside.any())
    warn_of_starved_channels(space, passage.truncation.transitions)
    if moments.doubt:
        note, error = moments.doubt, error if reachable else 1.0
        warn(note, AccuracyWarning)
    elif not reachable:
        note = f"The target {target[:80]!r} can never be reached from the initial state."
        warn(f"{note} Check the condition, the initial counts and the rates.", ModelWarning)
    elif math.isinf(moments.mean):
        note = "The target may never be reached, so the mean time is infinite."
    else:
        note = "The target is reached for certain."
    sizes = dict(zip(space.groups.names, space.sizes, strict=True))
    values = (moments.probability, moments.mean, moments.sd, error)
    info = _info(len(space), sizes, reachable)
    bound = passage.bound.error(moments.probability, moments.mean)
    if math.isnan(bound):
        note = (
            f"{note} The error is an estimate, not a proved bound. {passage.bound.reason}".strip()
        )
    return FirstPassage(network.name, target, values, note, cdf, info, bound)


def _cdf(moments: Moments, times: Floats | None, tol: float, progress: bool | None) -> pd.DataFrame:
    passage, chosen = moments.passage, times is not None
    with showing(progress):
        if not passage.inside.any() and (times is None or not moments.doubt):
            times = default_times(0, 0) if times is None else times
            return cdf_table(times, 0.0, 0.0, np.where(times > 0, float(bool(moments.doubt)), 0.0))
        if times is None:
            finite = math.isfinite(moments.mean)
            times = default_times(*((moments.mean, moments.sd) if finite else passage.arrivals()))
        return constant_cdf(moments, times, tol, chosen)


def _at_once(network: Network, target: str, times: Floats | None) -> FirstPassage:
    cdf = partial(cdf_table, default_times(0, 0) if times is None else times, 1.0, 0.0, 0.0)
    note = "The target holds at the start, so the passage takes no time."
    return FirstPassage(network.name, target, (1, 0, 0, 0), note, cdf, _info(1, {}, True), 0.0)


def _varying(
    network: Network, limits: Limits, target: str, condition: Expr, times: Floats | None, tol: float
) -> FirstPassage:
    if times is None:
        raise ModelError(
            "This model depends on time, so a passage has only its probability by given times, "
            "and no mean.",
            remedies=[Remedy("Give them, as in times=[10, 100].", {"times": [10, 100]})],
        )
    table, record = varying_cdf(stopped_at(network, condition), limits, condition, times, tol)
    note = "The model depends on time, so only the probability by each time is computed."
    info = _info(record.states, dict(zip(limits.groups.names, record.sizes, strict=False)), True)
    return FirstPassage(network.name, target, (math.nan,) * 4, note, table.copy, info)


def _info(states: int, sizes: dict[str, int], reachable: bool) -> dict[str, Any]:
    return {"states": states, "sizes": sizes, "reachable": reachable}
