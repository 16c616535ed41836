"""From a passage on listed states to its `FirstPassage`.

Species that cannot affect the target are left out, unless `sizes` is given, and the target's states
become absorbing. States are added until the exits are negligible, also when they are weighted by
time. An escape that more states do not reduce is final only if it runs away along every route out
of the states (see `runaway.py`).
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sbml_dcme.arrays import Flags, Floats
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
from sbml_dcme.methods.start import Start, start_of
from sbml_dcme.network.evaluation import evaluate_on_states
from sbml_dcme.network.expression import Expr, symbols
from sbml_dcme.network.network import Network
from sbml_dcme.network.reduction import bearing_on
from sbml_dcme.network.target import read_target, stopped_at
from sbml_dcme.progress import is_showing, showing
from sbml_dcme.results.first_passage import FirstPassage
from sbml_dcme.results.result import made_from
from sbml_dcme.statespace.transitions import warn_of_starved_channels
from sbml_dcme.truncation.limits import Limits, limits_of

_NOTICEABLE = 1e-6
"""A start with a smaller error gives no warning, though it counts in the estimate."""


def solve_passage(problem: Problem) -> FirstPassage:
    """The passage on enough states, or its refusal."""
    network, target, tol = problem.network, problem.target, problem.tol
    times, condition = problem.times if len(problem.times) else None, read_target(target, network)
    whole, given = network, problem.options.get("initial_distribution")
    if "sizes" not in problem.options:
        network = bearing_on(network, symbols(condition))
    limits, start = limits_of(network, problem.options), start_of(network, given, whole)
    is_there = evaluate_on_states(condition, network.species, start.states) != 0
    if is_there.all():
        result = _at_once(network, target, times)
    else:
        order = np.flatnonzero(~is_there)[
            np.argsort(-start.probabilities[~is_there], kind="stable")
        ]
        chances = start.probabilities[order]
        outside = Start(start.states[order], chances / chances.sum())
        if network.depends_on_time:
            result = _varying(network, limits, target, condition, outside, times, tol)
        else:
            result = _constant(problem, network, limits, condition, outside, times)
    if given is None:
        return result
    return _from_distribution(result, network, start, is_there, tol)


def _constant(
    problem: Problem,
    network: Network,
    limits: Limits,
    condition: Expr,
    start: Start,
    times: Floats | None,
) -> FirstPassage:
    target, tol = problem.target, problem.tol
    moments, outcome = settle_passage(network, condition, start, limits, tol)
    cdf = partial(_cdf, moments, times, tol, is_showing())
    if outcome.shortage:
        best = None
        if "initial_distribution" not in problem.options:
            with collecting():
                best = made_from(_result(network, target, moments, cdf), problem.model, tol)
        raise refusal(outcome, tol, best)
    result = _result(network, target, moments, cdf)
    if times is not None and not moments.doubt:
        warn_of_error(result.cdf, tol)
    return result


def _from_distribution(
    later: FirstPassage, network: Network, start: Start, is_there: Flags, tol: float
) -> FirstPassage:
    """The passage of all cells, from that of those which do not start in the target.

    The start's error can hide states from which the way is long, so it leaves no bound on a mean.
    """
    share, inherited = float(start.probabilities[~is_there].sum()), start.bound + start.estimate
    there = float(start.probabilities[is_there].sum())
    probability, mean = min(1.0, there + share * later.probability), share * later.mean
    sd = math.hypot(later.sd, math.sqrt(there) * later.mean if there else 0.0) * math.sqrt(share)
    error = inherited / max(min(share or 1.0, np.nan_to_num(probability, nan=1.0)), 1e-300)
    if error > max(tol, _NOTICEABLE):
        warn(f"The relative error may be {min(1.0, error):.1e}. {start.cause}", AccuracyWarning)
    values = (probability, mean, sd, min(later.error_estimate + error, 1.0))
    note, bound = later.note, later.error_bound
    if inherited and not math.isnan(bound):
        note, bound = f"{note} The error of the start makes the whole an estimate.", math.nan
    cdf = partial(_cdf_from_distribution, later, start, there, share)
    return FirstPassage(network.name, later.target, values, note, cdf, later.info, bound)


def _cdf_from_distribution(
    later: FirstPassage, start: Start, there: float, share: float
) -> pd.DataFrame:
    table = later.cdf * share
    table["probability"] += there
    table.iloc[:, 2:] += start.bound
    if start.estimate:
        table["error_estimate"] = table.iloc[:, -1] + start.estimate
        table["error_bound"] = math.nan
    return table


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
    network: Network,
    limits: Limits,
    target: str,
    condition: Expr,
    start: Start,
    times: Floats | None,
    tol: float,
) -> FirstPassage:
    if times is None:
        raise ModelError(
            "This model depends on time, so a passage has only its probability by given times, "
            "and no mean.",
            remedies=[Remedy("Give them, as in times=[10, 100].", {"times": [10, 100]})],
        )
    table, record = varying_cdf(
        stopped_at(network, condition), limits, condition, start, times, tol
    )
    if network.integrated:  # nothing proves the numerical solution of a rate rule
        table = table.assign(error_bound=math.nan)
    note = "The model depends on time, so only the probability by each time is computed."
    info = _info(record.states, dict(zip(limits.groups.names, record.sizes, strict=False)), True)
    return FirstPassage(network.name, target, (math.nan,) * 4, note, table.copy, info)


def _info(states: int, sizes: dict[str, int], reachable: bool) -> dict[str, Any]:
    return {"states": states, "sizes": sizes, "reachable": reachable}
